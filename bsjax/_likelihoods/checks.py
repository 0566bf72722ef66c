"""Checking data against a kernel, and explaining a result that is not finite."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bsjax._data.checks import check_squares
from bsjax._data.observations import Observations
from bsjax._data.reading import DataArguments, read_observations
from bsjax._data.record import Expected
from bsjax._kernels.flat import host_breaks
from bsjax._kernels.kernel import Kernel, check_kernel
from bsjax._kernels.spectrum import Term
from bsjax._linalg.arrays import Either, concrete, count_true, diagonal, is_known_true
from bsjax._linalg.boxes import check_width
from bsjax._linalg.compiling import quickly_compiled
from bsjax._linalg.portable import on_host
from bsjax._splines.knots import windows
from bsjax._splines.tensor import contract_grid

# How many frequencies are tested for power, at most. More would find narrower holes in a spectrum,
# but would slow the check of a large grid.
_MOST_PROBED_FREQUENCIES = 2**16

_UNCOVERED = (
    "The kernel's basis leaves observed frequencies with no power, and there is no noise. "
    "Extend the knots over the whole band up to the Nyquist frequency 0.5 / spacing, or pass a "
    "positive noise."
)
SIGNED_AXES = (
    " A complex kernel needs negative frequencies too, and a real field needs them on all axes "
    "but one, or half the plane is uncovered: use uniform_knots(..., lower=-upper). A RadialKernel "
    "must reach the corners of the band, at 0.5 √D / spacing."
)


def expected_by(kernel: Kernel, noise: Any) -> Expected:
    """Return the number of axes and channels that data for this kernel must have, and a dtype.

    The dtype is the narrowest float type to compute in, given those of the kernel and `noise`.
    """
    check_kernel(kernel)
    return Expected(kernel.ndim, kernel.channels or 1, kernel._precision(noise))


def check_realness(kernel: Kernel, data: Observations) -> None:
    """Raise if the data are complex and the kernel is not."""
    if data.is_complex and kernel.real:
        raise TypeError("y is complex, but the kernel is real. Build the kernel with real=False.")


def check_widths_for(kernel: Kernel, widths: Float[Either, "... D"] | None) -> None:
    """Raise if values are averaged over `widths` too wide for the kernel's highest frequency.

    Nothing is checked if either is traced.
    """
    breaks = None if widths is None else host_breaks(kernel)
    if breaks is not None:
        check_width(widths, np.array([abs(knots).max(initial=0) for knots in breaks]))


def suited_to(kernel: Kernel, data: Observations) -> Observations:
    """Check the data against the kernel, and make them complex if the kernel is."""
    check_realness(kernel, data)
    check_widths_for(kernel, data.widths)
    return data if kernel.real else data.replace(values=data.values + 0j)


def read_for_kernel(kernel: Kernel, y: Any, spacing: Any, x: Any, noise: Any) -> Observations:
    """Read zero-mean data, check them against the kernel, and move them to the device."""
    arguments = DataArguments(spacing, x, noise, expected=expected_by(kernel, noise))
    data = suited_to(kernel, read_observations(y, arguments))
    check_squares(data)
    return data.on_device()


@quickly_compiled
def _covers_band(
    kernel: Kernel, shape: tuple[int, ...], spacing: Float[Array, "D"], at_fourier: bool
) -> Bool[Array, "M"]:
    """Return for each channel whether the kernel has power at every frequency of this grid.

    Power at an alias counts, and a large grid is tested at fewer frequencies than it has. With
    `at_fourier` the Fourier frequencies are tested, since the plain Whittle likelihood fails on an
    isolated zero at one. Otherwise the frequencies halfway between them are.
    """
    spectrum = kernel._spectrum(spacing.dtype)
    tolerance = 8 * jnp.finfo(spacing.dtype).eps
    most = 2 * int(_MOST_PROBED_FREQUENCIES ** (1 / max(len(shape), 1.5)) / 2)

    def probes(count: int) -> Array:
        count = count if count <= most else most - count % 2
        return (jnp.arange(count, dtype=spacing.dtype) + (0 if at_fourier else 0.5)) / count

    frequencies = list(map(probes, shape))

    def coverage(term: Term, sign: int) -> Array:
        """Return an array that is positive where this summand of the spectrum has power.

        It has an entry for each tested frequency ω, and looks at `sign` × ω and its aliases.
        """
        spline = term.spline
        if spline is None:  # a radial term is centred on zero, so its two lowest aliases suffice
            axes = [
                jnp.append(cycles - 1, cycles) / step
                for cycles, step in zip(frequencies, spacing, strict=True)
            ]
            by_alias = diagonal(term.spline_grid(axes))
            by_alias = by_alias.reshape(
                *(size for cycles in frequencies for size in (2, len(cycles))), -1
            )
            return by_alias.sum(tuple(range(0, 2 * len(frequencies), 2)))
        matrices = []
        for omega, step, knots, k in zip(
            frequencies, spacing, spline.knots, spline.degrees, strict=True
        ):
            support = windows(knots, k) * step
            # A B-spline is nonzero at an end of its support only if it jumps there.
            lower = support[:, 0] + jnp.where(support[:, 0] == support[:, k], -tolerance, tolerance)
            upper = support[:, -1] - jnp.where(
                support[:, 1] == support[:, -1], -tolerance, tolerance
            )
            omega = sign * omega[:, None]
            has_alias = jnp.ceil(lower[None] - omega) <= jnp.floor(upper[None] - omega)
            matrices.append((has_alias & (support[:, -1] > support[:, 0])[None]).astype(step.dtype))
        return contract_grid(matrices, (diagonal(spline.tensor) > 0).astype(spacing.dtype))

    signs = [1, -1] if kernel.real else [1]
    counts: Any = sum(spectrum.summed(functools.partial(coverage, sign=sign)) for sign in signs)
    return count_true(~(counts > 0).reshape(-1, counts.shape[-1]), np.float32, 0) == 0


def is_explained(kernel: Kernel, data: Observations, at_fourier: bool) -> Bool[Either, ""]:
    """Return whether the kernel or the noise gives power to every frequency of gridded data.

    It is always true for scattered points. `at_fourier` tests the Fourier frequencies, as the plain
    Whittle likelihood needs, and otherwise those halfway between them are tested.
    """
    noise = on_host(data.noise.known)
    if data.spacing is None or is_known_true(noise.min() > 0):
        return np.bool_(True)
    has_noise = (noise > 0).reshape(-1, data.channels).any(0)
    return (on_host(_covers_band(kernel, data.shape, data.spacing, at_fourier)) | has_noise).all()


def require_explained(kernel: Kernel, verdict: Bool[Array, ""]) -> None:
    """Raise a ValueError if the kernel and noise leave some of a grid's frequencies without power.

    `verdict`, from `is_explained`, is False in that case. Nothing is raised if it is traced.
    """
    host = concrete(verdict)
    if host is not None and not host:
        raise ValueError(_UNCOVERED + (SIGNED_AXES if kernel.ndim > 1 or not kernel.real else ""))


def require_finite(
    result: Any, kernel: Kernel, data: Observations, at_fourier: bool = False
) -> None:
    """Raise, with the likely cause, if a concrete result from this kernel and data is not finite.

    `at_fourier` says that the result needed power at the exact Fourier frequencies, as the plain
    Whittle likelihood does.
    """
    host = concrete(result)
    if host is None or np.all(np.isfinite(host)):
        return
    if not np.all(np.isfinite(np.asarray(kernel.variance))):
        raise ValueError("The kernel holds NaN or infinite values, perhaps from a failed fit.")
    require_explained(kernel, is_explained(kernel, data, at_fourier))
    raise ValueError(
        f"The data's covariance is singular in {data.dtype}: the kernel gives some frequencies or "
        "channels next to no power, or points in x (nearly) repeat, and there is too little "
        "noise. Pass a positive noise"
        + (", or turn on float64 (jax_enable_x64)." if data.dtype == np.float32 else ".")
    )
