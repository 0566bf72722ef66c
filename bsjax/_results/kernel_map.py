"""A given kernel's map from parameters to a kernel. They are the kernel's own numbers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._kernels.kernel import Kernel, host_spectrum, natural_matrices
from bsjax._kernels.spectrum import Spectrum
from bsjax._linalg.arrays import Either, is_concrete, map_chunks
from bsjax._linalg.compiling import quickly_compiled
from bsjax._linalg.jacobians import by_direction
from bsjax._linalg.portable import on_host, setting
from bsjax._results.posterior import ParameterMap, Roots, with_hidden
from bsjax._splines.basis import Basis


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


@quickly_compiled
def _kernel_errors(
    kernel: Kernel, roots: Roots, points: Float[Array, "n D"], of_psd: bool
) -> tuple[Inexact[Array, "n M M"], Inexact[Array, "n M M"]]:
    matrices = natural_matrices(kernel)
    has_knots = roots.main.shape[1] > natural_vector(kernel, matrices, False).size

    def in_chunk(chunk: Array) -> tuple[Array, Array]:
        def function(vector: Array) -> Array:
            spectrum = _spectrum_at(kernel, vector, has_knots)
            return spectrum.psd(chunk) if of_psd else spectrum.acf(chunk)

        vector = natural_vector(kernel, matrices, has_knots)
        values, errors = _standard_errors(function, vector, roots.main)
        return values, with_hidden(errors, roots, of_psd)

    size = 2**23 // (len(roots.main) * len(roots.hidden) ** 2)
    return map_chunks(in_chunk, points, min(size, 8192))


class KernelMap(ParameterMap):
    """The parameters are the kernel's `natural_vector`, and JAX finds the derivatives in them."""

    def curve(self, kernel: Kernel, points: Float[Either, "n D"], of_psd: bool) -> Either:
        if is_concrete(kernel, points) and kernel._delays is None:  # a summary compiles nothing
            with setting(np, points.dtype):
                if of_psd and kernel.ndim == 1:
                    return on_host(host_spectrum(kernel)).psd(on_host(points))
                if not (of_psd or np.any(points)):
                    return on_host(host_spectrum(kernel)).variance()[None].repeat(len(points), 0)
        at = points[:, 0] if kernel.ndim == 1 else points
        size = kernel.channels or 1
        return on_host(kernel.psd(at) if of_psd else kernel.acf(at)).reshape(-1, size, size)

    def standard_errors(
        self, kernel: Kernel, roots: Roots, points: Float[Either, "n D"], of_psd: bool
    ) -> tuple[Inexact[Either, "n M M"], Inexact[Either, "n M M"]]:
        return _kernel_errors(kernel, roots, points, of_psd)
