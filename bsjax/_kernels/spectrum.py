"""The one form that every kernel takes for computing: a tensor-product spline of matrices."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.arrays import (
    Either,
    adjoint,
    is_concrete,
    map_chunks,
    namespace,
    summed,
    with_precision,
)
from bsjax._linalg.portable import on_host
from bsjax._splines.bspline import basis_values, spline_values
from bsjax._splines.far_field import grid_transform
from bsjax._splines.scattered import scattered_transform
from bsjax._splines.special import phasor
from bsjax._splines.tabulate import evaluate_band_limited
from bsjax._splines.tensor import contract_grid, contract_grid_real, contract_points
from bsjax._splines.transform import (
    Pieces,
    basis_pieces,
    basis_transform,
    complex_transform,
    constant_transform,
    join_parts,
    real_transform,
    spline_pieces,
    with_imaginary_parts,
)

# Scattered frequencies in several dimensions are taken in chunks of about this many numbers.
_PSD_CHUNK_VALUES = 2**20
# Concrete knots and lags give a constant matrix of at most so many entries. A larger one would take
# longer to make than its transform takes to compile or, on a grid, to run.
_LARGEST_CONSTANT, _LARGEST_GRID_CONSTANT = 2**21, 2**18


class Spectrum(eqx.Module):
    """S(ω) = Σ C_i B_i(ω), and the process that it defines.

    Points always have a last axis of length D, and values end in (M, M), even when those are 1.
    """

    knots: tuple[Float[Array, "_K"], ...]
    tensor: Inexact[Array, "*basis M M"]
    delays: Float[Array, "M"] | None
    degrees: tuple[int, ...] = eqx.field(static=True)
    real: bool = eqx.field(static=True)

    @property
    def ndim(self) -> int:
        """D."""
        return len(self.knots)

    @property
    def channels(self) -> int:
        """M."""
        return self.tensor.shape[-1]

    @property
    def reach(self) -> Float[Either, "D"]:
        """The largest absolute frequency on each axis."""
        knots = on_host(self.knots)
        xp = namespace(knots)
        return xp.stack([xp.maximum(-own[0], own[-1]) for own in knots])

    def _series(
        self, transform: Callable[["Spectrum", Array | None], Float[Array, "C n"]]
    ) -> Inexact[Array, "n M M"]:
        """Run `transform(spectrum without delays, shift of the lags)`, which gives `_parts`."""

        def entries(tensor: Array, shift: Array | None) -> Array:
            parts = transform(dataclasses.replace(self, tensor=tensor, delays=None), shift)
            return parts if self.real else join_parts(parts)

        if self.delays is None:
            values = entries(self.tensor, None)
        else:
            by_entry = self.tensor.reshape(len(self.tensor), -1).T[..., None, None]
            shifts = (self.delays[None] - self.delays[:, None]).ravel()
            values = jax.lax.map(lambda pair: entries(*pair)[0], (by_entry, shifts))
        return values.T.reshape(-1, self.channels, self.channels)

    def _pieces(self) -> Pieces:
        """A series' entries, followed by their imaginary parts unless the process is real."""
        columns = self.tensor.reshape(len(self.tensor), -1)
        pieces = spline_pieces(self.knots[0], self.degrees[0], columns)
        return pieces if self.real else with_imaginary_parts(pieces)

    def _contracted(self, matrices: list[Array]) -> Inexact[Array, "*shape M M"]:
        """The ACF on a grid, from the transforms of each axis's B-splines."""
        if self.real and any(map(jnp.iscomplexobj, matrices)):
            return contract_grid_real(matrices, self.tensor)
        return contract_grid(matrices, self.tensor)

    def _most_constant_lags(self, axis: int, entries: int) -> int:
        knots = self.knots[axis]
        return entries // len(knots) if is_concrete(knots) and self.delays is None else 0

    def _constant(self, axis: int, tau: Float[Either, "n"]) -> Inexact[Array, "n m"]:
        """That axis's matrix for `_contracted`."""
        is_even = self.real and self.ndim == 1 and not jnp.iscomplexobj(self.tensor)
        return constant_transform(tau, self.knots[axis], self.degrees[axis], is_even)

    def _parts(self, tau: Float[Either, "n"]) -> Float[Array, "C n"]:
        """The real transform of the `_pieces`."""
        if not (
            is_concrete(tau) and 0 < len(tau) <= self._most_constant_lags(0, _LARGEST_CONSTANT)
        ):
            return real_transform(self._pieces(), with_precision(tau, self.knots[0].dtype))
        values = self._contracted([self._constant(0, tau)]).reshape(len(tau), -1).T
        return values if self.real else jnp.concatenate([values.real, values.imag])

    def acf(
        self, tau: Float[Either, "*shape D"], longest: float | None = None
    ) -> Inexact[Array, "*shape M M"]:
        """The autocovariance at any lags. A series' may be known to lie between 0 and `longest`."""
        lags = on_host(tau).reshape(-1, self.ndim)
        if self.ndim > 1:
            values = scattered_transform(
                jnp.asarray(lags), self.knots, self.degrees, self.tensor, self.real
            )
        else:
            series = lags[:, 0]
            if self.real and self.channels == 1:  # an even function needs half the table
                series = namespace(series).where(series < 0, -series, series)
            reach = self.reach[0]
            most = self._most_constant_lags(0, _LARGEST_CONSTANT)

            def parts(own: Spectrum, shift: Array | None) -> Array:
                if shift is not None:
                    return evaluate_band_limited(own._parts, series + shift, reach)
                return evaluate_band_limited(own._parts, series, reach, longest, most)

            values = self._series(parts)
        return values.reshape(tau.shape[:-1] + values.shape[1:])

    def acf_grid(
        self, shape: tuple[int, ...], spacing: Float[Either, "D"], start: Float[Either, "D"]
    ) -> Inexact[Array, "*shape M M"]:
        """The autocovariance at the lags `start + spacing · index`."""
        spacing, start = on_host((spacing, start))

        def constant(axis: int) -> Array | None:
            most = self._most_constant_lags(axis, _LARGEST_GRID_CONSTANT)
            if not (is_concrete(spacing, start) and 0 < shape[axis] <= most):
                return None
            return self._constant(axis, start[axis] + spacing[axis] * np.arange(float(shape[axis])))

        def computed(axis: int) -> Array:
            lags = start[axis] + spacing[axis] * jnp.arange(shape[axis], dtype=spacing.dtype)
            return basis_transform(lags, self.knots[axis], self.degrees[axis])

        matrices = [constant(axis) for axis in range(self.ndim)]
        if self.ndim > 1 or matrices[0] is not None:
            return self._contracted(
                [computed(axis) if own is None else own for axis, own in enumerate(matrices)]
            )
        step, first = jnp.asarray(spacing[0]), jnp.asarray(start[0])
        return self._series(
            lambda own, shift: grid_transform(
                own._pieces(), shape[0], step, first if shift is None else first + shift
            )
        )

    def _delayed(self, values: Inexact[Array, "n M M"], omega: Float[Array, "n"]) -> Array:
        if self.delays is None:
            return values
        shifts = self.delays[None] - self.delays[:, None]
        return values * phasor(omega[:, None, None] * shifts[None])

    def _spline(self, omega: Float[Array, "n D"]) -> Inexact[Array, "n M M"]:
        if self.ndim > 1:

            def evaluate(chunk: Array) -> Array:
                axes = zip(chunk.T, self.knots, self.degrees, strict=True)
                return contract_points([basis_values(*axis) for axis in axes], self.tensor)

            width = math.prod(self.tensor.shape[1:]) + len(self.tensor)
            return map_chunks(evaluate, omega, _PSD_CHUNK_VALUES // width)
        columns = self.tensor.reshape(len(self.tensor), -1)
        values = spline_values(omega[:, 0], self.knots[0], self.degrees[0], columns)
        return self._delayed(values.reshape(-1, self.channels, self.channels), omega[:, 0])

    def spline_grid(self, axes: list[Float[Array, "_n"]]) -> Inexact[Array, "*shape M M"]:
        """S, not yet symmetrised, on the product of these frequencies."""
        if self.ndim == 1:
            return self._spline(axes[0][:, None])
        triples = zip(axes, self.knots, self.degrees, strict=True)
        return contract_grid([basis_values(*axis) for axis in triples], self.tensor)

    def psd(self, omega: Float[Array, "*shape D"]) -> Inexact[Array, "*shape M M"]:
        """The two-sided spectral density. For a series with no delays it runs on NumPy too."""
        frequencies = omega.reshape(-1, self.ndim)
        values = self._spline(frequencies)
        if self.real:
            values = (values + self._spline(-frequencies).conj()) / 2
        return values.reshape(omega.shape[:-1] + values.shape[1:])

    def variance(self) -> Inexact[Array, "M M"]:
        """The autocovariance at lag zero."""
        if self.delays is not None:
            return self.acf(np.zeros(self.ndim, self.knots[0].dtype))
        total = self.tensor
        for knots, degree in zip(self.knots, self.degrees, strict=True):
            areas = (knots[degree + 1 :] - knots[: -degree - 1]) / (degree + 1)
            total = summed(areas.reshape(-1, *(1,) * (total.ndim - 1)) * total, 0)
        return total.real if self.real else total + 0j

    def _integral(
        self, lower: Float[Array, "D"], upper: Float[Array, "D"]
    ) -> Inexact[Array, "M M"]:
        """That of S over a box, which is empty if any side is negative."""
        axes = zip(self.knots, self.degrees, lower, jnp.maximum(lower, upper), strict=True)
        pieces = [basis_pieces(knots, degree, band) for knots, degree, *band in axes]
        if self.delays is None:
            areas = [own.weights[:, :, 0, 0].real.sum(1)[None] for own in pieces]
            return contract_points(areas, self.tensor)[0]
        shifts = (self.delays[None] - self.delays[:, None]).ravel()
        turned = jax.vmap(lambda own: complex_transform(own, shifts))(pieces[0])
        return (turned.reshape(self.tensor.shape) * self.tensor).sum(0)

    def band_variance(self, lower: Float[Array, "D"], upper: Float[Array, "D"]) -> Array:
        """The integral of `psd` over a box, which a real process joins to its mirror image."""
        if not self.real:
            return self._integral(lower, upper)
        shared = jnp.minimum(upper, -lower)
        corners = jnp.stack([lower, -upper, -shared]), jnp.stack([upper, -lower, shared])
        box, mirror, both = jax.vmap(self._integral)(*corners).real
        return box + mirror - both

    def between_pairs(self, x: Float[Array, "n D"]) -> Inexact[Array, "n n M M"]:
        """The ACF of all pairs, from each point's lags to the half that follow it in a circle."""
        count = len(x)
        index = jnp.arange(len(x), dtype=jnp.int32)
        half = self.acf(x[:, None] - x[(index[:, None] + index[None, : count // 2 + 1]) % count])
        ahead = (index[None] - index[:, None]) % count
        is_own = ahead <= count // 2
        blocks = half[
            jnp.where(is_own, index[:, None], index[None]), jnp.minimum(ahead, count - ahead)
        ]
        return jnp.where(is_own[..., None, None], blocks, adjoint(blocks))

    def gram(
        self, x1: Float[Array, "a D"], x2: Float[Array, "b D"] | None = None
    ) -> Inexact[Array, "aM bM"]:
        """The covariance matrix, with row = point · M + channel."""
        if x2 is None and self.ndim > 1 and len(x1) > 1:
            blocks = self.between_pairs(x1)
        else:
            blocks = self.acf(jnp.asarray(x1)[:, None] - (x1 if x2 is None else x2)[None])
        return jnp.swapaxes(blocks, 1, 2).reshape(
            len(x1) * self.channels, blocks.shape[1] * self.channels
        )
