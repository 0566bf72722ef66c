"""Intervals for a given kernel, by the delta method from the covariance of its own numbers."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Inexact

from bsjax._data.dataset import Observations
from bsjax._kernels.kernel import Kernel, natural_matrices
from bsjax._kernels.spectrum import Spectrum
from bsjax._limits import check_dense
from bsjax._linalg.arrays import map_chunks
from bsjax._linalg.jacobians import by_direction
from bsjax._results.intervals import bounds_from
from bsjax._splines.basis import Basis


class KernelErrors(NamedTuple):
    """What is uncertain about a fitted kernel."""

    root: Float[Array, "R N"]  # R, where RᵀR is the covariance of `natural_vector`
    hidden: Float[Array, "M"]  # the variance that the mean may hide, at every lag


class Recorded(eqx.Module):
    """A given kernel's optimum as a file holds it, with its errors already worked out."""

    roots: tuple[Array, Array] | None  # for the ACF and the spectrum, unless they are too large
    hidden: Float[Array, "M"]
    whiteness: Float[Array, ""]
    size: int = eqx.field(static=True)  # the number of parameters

    def errors(self, data: Observations, of_psd: bool) -> KernelErrors:
        """As `Solution.errors`."""
        check_dense(self.size, self.size, "Intervals need a kernel with fewer coefficients.")
        assert self.roots is not None
        return KernelErrors(self.roots[of_psd], self.hidden * (not of_psd))

    def hidden_by_mean(self, data: Observations) -> Float[Array, "M"]:
        """As `Solution.hidden_by_mean`."""
        return self.hidden


def _parts(kernel: Kernel, matrices: Inexact[Array, "m M M"], has_knots: bool) -> list[Array]:
    none = matrices.real[:0]
    delays = none if kernel._delays is None else kernel._delays
    imaginary = matrices.imag if kernel._is_complex else none
    return [matrices.real, imaginary, delays, *kernel._basis.raw_knots * has_knots]


def natural_vector(kernel: Kernel, matrices: Inexact[Array, "m M M"], has_knots: bool) -> Array:
    """The coefficients' real parts and any imaginary parts, any delays, and the knots if asked."""
    return jnp.concatenate([part.ravel() for part in _parts(kernel, matrices, has_knots)])


def _spectrum_at(kernel: Kernel, vector: Float[Array, "N"], has_knots: bool) -> Spectrum:
    """Undo `natural_vector`."""
    like = _parts(kernel, natural_matrices(kernel), has_knots)
    pieces = jnp.split(vector, np.cumsum([part.size for part in like])[:-1])
    real, imaginary, delays, *knots = (
        p.reshape(o.shape) for p, o in zip(pieces, like, strict=True)
    )
    if kernel._delays is not None:
        kernel = kernel._replace(_delays=delays)
    if has_knots:
        kernel = kernel._replace(
            _basis=Basis(tuple(knots), kernel._basis.degrees, kernel._basis.local)
        )
    return kernel._spectrum(
        vector.dtype, jax.lax.complex(real, imaginary) if kernel._is_complex else real
    )


def _standard_errors(
    function: Callable[[Array], Inexact[Array, "n M M"]], vector: Array, root: Float[Array, "R N"]
) -> tuple[Inexact[Array, "n M M"], Inexact[Array, "n M M"]]:
    """The values, and the standard errors of their real and imaginary parts as one number."""
    values, push = jax.linearize(function, vector)
    scale = jnp.abs(values).max() + jnp.finfo(vector.dtype).tiny  # squares could overflow
    changes = by_direction(push, root, 16 * values.size) / scale
    errors = jnp.linalg.norm(changes.real, axis=0)
    if jnp.iscomplexobj(values):
        errors = jax.lax.complex(errors, jnp.linalg.norm(changes.imag, axis=0))
    return values, scale * errors


@eqx.filter_jit
def kernel_interval(
    kernel: Kernel, errors: KernelErrors, points: Float[Array, "n D"], level: Array, of_psd: bool
) -> tuple[Inexact[Array, "n M M"], Inexact[Array, "n M M"]]:
    """Pointwise bounds on the ACF, or on the spectrum with its powers on a log scale."""
    matrices, deviations = natural_matrices(kernel), jnp.sqrt(errors.hidden)
    has_knots = errors.root.shape[1] > natural_vector(kernel, matrices, False).size

    def bounds(chunk: Array) -> tuple[Array, Array]:
        def function(vector: Array) -> Array:
            spectrum = _spectrum_at(kernel, vector, has_knots)
            return spectrum.psd(chunk) if of_psd else spectrum.acf(chunk)

        vector = natural_vector(kernel, matrices, has_knots)
        values, own = _standard_errors(function, vector, errors.root)
        real = jnp.hypot(own.real, jnp.outer(deviations, deviations)[None])
        own = jax.lax.complex(real, own.imag) if jnp.iscomplexobj(own) else real
        return bounds_from(values, (ndtri((1 + level) / 2)).astype(own.dtype) * own, of_psd)

    size = 2**23 // (len(errors.root) * len(deviations) ** 2)
    return map_chunks(bounds, points, min(size, 8192))
