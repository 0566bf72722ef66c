"""The `ParameterMap` of a given kernel, whose parameters are the kernel's own numbers."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from bsjax._kernels import flat
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.peaks import PeakKernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._linalg.arrays import (
    Either,
    is_concrete,
    map_chunks,
    matmul,
)
from bsjax._linalg.compiling import compiled, quickly_compiled
from bsjax._linalg.jacobians import by_direction
from bsjax._linalg.portable import on_host, setting
from bsjax._results.coefficient_draws import drawn_coefficients
from bsjax._results.components import Components
from bsjax._results.posterior import Curve, ParameterMap, Roots, with_mean_uncertainty


def _vector_parts(kernel: Kernel, matrices: Inexact[Array, "m M M"], has_knots: bool) -> list[Any]:
    """List a kernel's parameter arrays, in the order in which `natural_vector` flattens them."""
    imaginary = matrices.imag if flat.has_complex_coefficients(kernel) else None
    return [matrices.real, imaginary, flat.positions(kernel), flat.bases(kernel) * has_knots]


def natural_vector(kernel: Kernel, matrices: Inexact[Array, "m M M"], has_knots: bool) -> Array:
    """Flatten a kernel's parameters into one vector, with `matrices` as its coefficient matrices.

    The order is: the matrices' real parts, any imaginary parts, the other parameters (such as the
    channels' delays and the peaks' frequencies and widths), and the knots if `has_knots`.
    """
    return ravel_pytree(_vector_parts(kernel, matrices, has_knots))[0]


def _at_vector(
    kernel: Kernel, vector: Float[Array, "N"], has_knots: bool
) -> tuple[Kernel, Inexact[Array, "m M M"]]:
    """Unflatten a parameter vector of `natural_vector` into a kernel and its coefficient matrices.

    The kernel takes the vector's other parameters, such as delays, peak frequencies and any knots.
    It keeps its old coefficients, since the new ones may not be semidefinite.
    """
    _, unravel = ravel_pytree(_vector_parts(kernel, flat.decoded_coefficients(kernel), has_knots))
    real, imaginary, positions, bases = unravel(vector)
    kernel = flat.at_positions(kernel, positions)
    kernel = flat.with_bases(kernel, bases) if has_knots else kernel
    return kernel, real if imaginary is None else jax.lax.complex(real, imaginary)


def _optimum(kernel: Kernel, roots: Roots) -> tuple[Float[Array, "N"], bool]:
    """Return the fitted kernel's parameters as one vector, and whether that includes its knots.

    The knots are included if they were fitted. That is inferred from the number of columns in
    `roots.main`, a matrix square root of the parameters' posterior covariance.
    """
    matrices = flat.decoded_coefficients(kernel)
    has_knots = roots.main.shape[1] > natural_vector(kernel, matrices, False).size
    return natural_vector(kernel, matrices, has_knots), has_knots


def _standard_errors(
    function: Callable[[Array], Inexact[Array, "n M M"]], vector: Array, root: Float[Array, "R N"]
) -> tuple[Inexact[Array, "n M M"], Inexact[Array, "n M M"]]:
    """Return `function(vector)` and its standard errors by the delta method.

    `vector` has the covariance rootᵀ root. For complex values, the real and imaginary parts of an
    error are the errors of the real and imaginary parts.
    """
    values, push = jax.linearize(function, vector)
    scale = jnp.abs(values).max() + jnp.finfo(vector.dtype).tiny  # squares could overflow
    changes = by_direction(push, root, 16 * values.size) / scale
    errors = jnp.linalg.norm(changes.real, axis=0)
    if jnp.iscomplexobj(values):
        errors = jax.lax.complex(errors, jnp.linalg.norm(changes.imag, axis=0))
    return values, scale * errors


def _curve_of(spectrum: Spectrum, curve: Curve) -> Inexact[Array, "n M M"]:
    """Evaluate the ACF or the (perhaps folded) power spectrum, whichever `curve` asks for."""
    if curve.folding is not None:
        return curve.folding.psd(spectrum, curve.points)
    return spectrum.psd(curve.points) if curve.is_psd else spectrum.acf(curve.points)


@compiled
def _kernel_values(kernel: Kernel, curve: Curve) -> Inexact[Array, "n M M"]:
    return _curve_of(kernel._spectrum(curve.points.dtype), curve)


class KernelMap(ParameterMap):
    """The spectrum of a user-given kernel as a function of its parameters, for intervals and draws.

    The parameters are flattened by `natural_vector`, and JAX takes the derivatives in them.
    """

    def values(self, kernel: Kernel, curve: Curve) -> Either:
        points, folding = on_host((curve.points, curve.folding))
        # A summary needs only a series' spectrum and the variance. NumPy gives them uncompiled.
        if is_concrete(kernel, curve) and kernel._linear_basis:
            with setting(np, points.dtype):
                if curve.is_psd and kernel.ndim == 1:
                    shifts = (
                        np.zeros((1, 1)) if folding is None else folding.shifts() / folding.steps
                    )
                    return on_host(kernel._host_spectrum()).psd(points + shifts[:, None]).sum(0)
                if not (curve.is_psd or np.any(points)):
                    return on_host(kernel._host_spectrum()).variance()[None].repeat(len(points), 0)
        return on_host(_kernel_values(kernel, curve))

    @quickly_compiled
    def standard_errors(
        self, kernel: Kernel, roots: Roots, curve: Curve
    ) -> tuple[Inexact[Either, "n M M"], Inexact[Either, "n M M"]]:
        vector, has_knots = _optimum(kernel, roots)

        def in_chunk(chunk: Array) -> tuple[Array, Array]:
            def function(vector: Array) -> Array:
                moved, matrices = _at_vector(kernel, vector, has_knots)
                return _curve_of(moved._spectrum(vector.dtype, matrices), curve.with_points(chunk))

            values, errors = _standard_errors(function, vector, roots.main)
            return values, with_mean_uncertainty(errors, roots, curve.is_psd)

        # Each point has an M × M derivative along every row of the root, so bound their memory.
        chunk_size = 2**23 // (len(roots.main) * len(roots.hidden) ** 2)
        return map_chunks(in_chunk, curve.points, min(chunk_size, 8192))

    def components(self, kernel: Kernel) -> Components:
        channels = (kernel.channels,) if kernel.channels else ()
        frequencies = np.zeros((0, kernel.ndim), kernel._precision())
        empty = PeakKernel(
            frequencies, 0, np.zeros((0, *channels), frequencies.dtype), real=kernel.real
        )
        peaks = [part for part in kernel.parts if isinstance(part, PeakKernel)]
        others = [part for part in kernel.parts if not isinstance(part, PeakKernel)]
        return Components(
            *(functools.reduce(operator.add, parts or [empty]) for parts in (others, peaks))
        )

    @compiled
    def draw(
        self,
        kernel: Kernel,
        roots: Roots,
        is_penalised: Bool[Array, ""],
        resolution: Float[Array, "D"],
        key: PRNGKeyArray,
    ) -> Kernel:
        vector, has_knots = _optimum(kernel, roots)
        changes = jax.vmap(lambda row: _at_vector(kernel, row, has_knots)[1])(roots.main)
        normal = jax.random.normal(key, roots.main.shape[:1], vector.dtype)
        coefficients = drawn_coefficients(kernel, changes, normal, is_penalised, resolution)
        moved = _at_vector(kernel, vector + matmul(normal, roots.main), has_knots)[0]
        return flat.with_matrices(moved, coefficients)
