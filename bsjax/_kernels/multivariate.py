"""The kernel of several series."""

import collections
import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from bsjax._arguments import flag, numeric, whole_number
from bsjax._data.points import per_axis
from bsjax._kernels.atom import read_coefficients
from bsjax._kernels.coefficients import check_coefficients
from bsjax._kernels.spline import OneAxisKernel
from bsjax._linalg.arrays import concrete, in_required_modes, matmul, precision_of, with_precision
from bsjax._splines.basis import Basis
from bsjax._splines.insertion import insertion_matrix
from bsjax._splines.knots import check_degree, check_knots, windows


def count_channels(channels: int | None, coefficients: Any, basis_ndim: int) -> int | None:
    """Return the number of channels: `channels` if given, else the coefficient matrices' size.

    Without `channels`, the result is None unless `coefficients` has two matrix axes after its first
    `basis_ndim` axes, which index the B-splines.
    """
    if channels is not None:
        return whole_number("channels", channels, 1)
    if coefficients is None:
        return None
    shape = numeric("coefficients", coefficients, allow_complex=True).shape
    return shape[-1] if len(shape) == basis_ndim + 2 else None


class MultivariateKernel(OneAxisKernel):
    """The kernel of M series (channels), whose cross-spectrum is a spline S(ω) = Σ C_i B_i(ω).

    The B_i are B-splines, and the coefficients C_i are Hermitian positive semi-definite matrices.
    Their imaginary parts let real series lead and lag each other. A singular C_i is allowed, but
    second derivatives are not accurate in a direction that raises its rank, unless it is singular
    only because some channels have zero power.

    Args:
        knots: A non-decreasing vector of frequencies, in cycles per unit.
        coefficients: Positive semi-definite matrices, of shape (m, M, M). None means identities.
        degree: The spline's degree.
        channels: The number of channels M. Needed when neither coefficients nor delays give it.
        real: True for a real process, with psd(ω) = ½[S(ω) + conj S(−ω)]. False for a proper
            complex process, with psd = S.
        delays: One trainable delay for each channel: X_r(t) becomes X_r(t − delays[r]).
        lead_lag: False keeps the coefficients real, in training too. Then only `delays` can
            make one real series lead another.

    Example:
        >>> kernel = bsjax.MultivariateKernel(bsjax.uniform_knots(2, 1), degree=1, channels=2)
        >>> kernel.acf(np.arange(3.0)).shape
        (3, 2, 2)
    """

    @in_required_modes
    def __init__(
        self,
        knots: ArrayLike,
        coefficients: ArrayLike | None = None,
        *,
        degree: int,
        channels: int | None = None,
        real: bool = True,
        delays: ArrayLike | None = None,
        lead_lag: bool = True,
    ) -> None:
        degree = check_degree(degree)
        dtype = precision_of(knots, coefficients, delays)
        size = count_channels(channels, coefficients, 1)
        if size is None and coefficients is None and delays is not None:
            size = numeric("delays", delays).size
        if size is None:
            raise ValueError(
                "The number of channels is unknown: pass channels=, or coefficients of shape "
                "(m, M, M). For one series, use SplineKernel."
            )
        if delays is not None and numeric("delays", delays).shape != (size,):
            raise ValueError(f"delays must have one entry for each of the {size} channels.")
        self._basis = Basis((check_knots(knots, degree, dtype),), (degree,))
        self._is_complex = flag("lead_lag", lead_lag)
        self._packed = read_coefficients(coefficients, self._basis, size, self._is_complex)
        self._delays = None if delays is None else per_axis("delays", delays, size, dtype)
        self.real = flag("real", real)
        self.channels = size

    @property
    def delays(self) -> Float[Array, "M"] | None:
        """Each channel's delay, or None for a kernel built without them."""
        return self._delays

    @classmethod
    @in_required_modes
    def from_pairs(
        cls,
        pairs: Mapping[tuple[int, int], tuple[ArrayLike, ArrayLike]],
        *,
        degree: int,
        real: bool = True,
    ) -> "MultivariateKernel":
        """Build a kernel from a spline with its own knots for each pair of channels.

        The splines are rewritten, unchanged, on the union of their knots. Every coefficient
        matrix there must be positive semi-definite.

        Args:
            pairs: `{(r, s): (knots, coefficients)}`, the cross-spectrum of channels r and s. Each
                (r, r) is needed. Give at most one of (r, s) and (s, r); a pair left out is zero.
                Knots must be concrete.
            degree: The degree of all the splines.
            real: True for a real process, and False for a proper complex one.

        Example:
            >>> pairs = {(0, 0): ([0.0, 0.5], [1.0]), (1, 1): ([0.0, 0.2, 0.5], [2.0, 1.0])}
            >>> pairs[0, 1] = ([0.0, 0.2], [0.5])
            >>> bsjax.MultivariateKernel.from_pairs(pairs, degree=0).coefficients.shape
            (2, 2, 2)
        """
        degree = check_degree(degree)
        size = _count_pair_channels(pairs)
        dtype = precision_of(*itertools.chain(*pairs.values()))
        splines = {key: _read_pair(key, *pair, degree, dtype) for key, pair in pairs.items()}
        union: collections.Counter[float] = collections.Counter()
        for knots, _ in splines.values():
            union |= collections.Counter(knots.tolist())
        common = np.array(sorted(union.elements()), dtype)
        zero = jnp.zeros(len(common) - degree - 1, np.promote_types(dtype, np.complex64))
        entries = [[zero] * size for _ in range(size)]
        for (r, s), (knots, coefficients) in splines.items():
            spread = insertion_matrix(windows(knots, degree), windows(common, degree))
            entries[r][s] = zero + matmul(coefficients, spread)
            entries[s][r] = jnp.conj(entries[r][s])
        matrices = jnp.stack([jnp.stack(row, -1) for row in entries], -2)
        try:
            check_coefficients(matrices, dtype)
        except ValueError as error:
            raise ValueError(
                "pairs do not make a valid covariance: on their common knots the spectrum's "
                "coefficients are not positive semi-definite. Shrink the cross-spectra, and keep "
                f"them where both channels have power. ({error})"
            ) from error
        return cls(common, matrices, degree=degree, real=real)


def _count_pair_channels(pairs: Mapping[tuple[int, int], Any]) -> int:
    """Check the `pairs` argument of `from_pairs`, and return the number of channels."""
    if not isinstance(pairs, Mapping) or not all(
        isinstance(part, tuple | list) and len(part) == 2 for item in pairs.items() for part in item
    ):
        raise TypeError("pairs must map each pair of channels (r, s) to (knots, coefficients).")
    size = 1 + max((whole_number("A channel", c, 0) for key in pairs for c in key), default=0)
    for r in range(size):
        if (r, r) not in pairs:
            raise ValueError(f"pairs lacks {(r, r)}: every channel needs its own spectrum.")
    for r, s in pairs:
        if r != s and (s, r) in pairs:
            raise ValueError(f"pairs has both {(r, s)} and {(s, r)}, its conjugate; give one.")
    return size


def _read_pair(
    key: tuple[int, int], knots: Any, coefficients: Any, degree: int, dtype: np.dtype
) -> tuple[Any, Any]:
    """Check the knots and coefficients of the channel pair `key`, and return both as arrays."""
    values = concrete(check_knots(knots, degree, dtype, f"knots of pair {key}"))
    if values is None:
        raise ValueError(
            "from_pairs needs concrete knots, since their union sets the number of coefficients. "
            "Pass knots that are not traced."
        )
    array = numeric(f"coefficients of pair {key}", coefficients, allow_complex=key[0] != key[1])
    if array.shape != (len(values) - degree - 1,):
        raise ValueError(
            f"Pair {key} needs len(knots) − degree − 1 = {len(values) - degree - 1} "
            f"coefficients, but their shape is {array.shape}."
        )
    return values, with_precision(array, dtype)
