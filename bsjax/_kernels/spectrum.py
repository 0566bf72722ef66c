"""The one form that every kernel takes for computing: a tensor-product spline of matrices."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.arrays import adjoint, map_chunks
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
    join_parts,
    real_transform,
    spline_pieces,
    with_imaginary_parts,
)

# Scattered frequencies in several dimensions are taken in chunks of about this many numbers.
_PSD_CHUNK_VALUES = 2**20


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
    def reach(self) -> Float[Array, "D"]:
        """The largest absolute frequency on each axis."""
        return jnp.stack([jnp.maximum(-knots[0], knots[-1]) for knots in self.knots])

    def _series(self, transform: Callable[[Pieces, Array], Array]) -> Inexact[Array, "n M M"]:
        """Run a one-dimensional `transform(pieces, shift of the lags)` for every entry."""
        columns = self.tensor.reshape(len(self.tensor), -1)
        pieces = spline_pieces(self.knots[0], self.degrees[0], columns)

        def entries(weights: Array, shift: Array) -> Array:
            chosen = pieces._replace(weights=weights)
            if self.real:
                return transform(chosen, shift)
            return join_parts(transform(with_imaginary_parts(chosen), shift))

        if self.delays is None:
            values = entries(pieces.weights, jnp.zeros((), pieces.lower.dtype))
        else:
            by_entry = jnp.moveaxis(pieces.weights, -1, 0)[..., None]
            shifts = (self.delays[None] - self.delays[:, None]).ravel()
            values = jax.lax.map(lambda pair: entries(*pair)[0], (by_entry, shifts))
        return values.T.reshape(-1, self.channels, self.channels)

    def acf(self, tau: Float[Array, "*shape D"]) -> Inexact[Array, "*shape M M"]:
        """The autocovariance at any lags."""
        lags = tau.reshape(-1, self.ndim)
        if self.ndim > 1:
            values = scattered_transform(lags, self.knots, self.degrees, self.tensor, self.real)
        else:
            series = lags[:, 0]
            if self.real and self.channels == 1:  # an even function needs half the table
                series = jnp.where(series < 0, -series, series)
            values = self._series(
                lambda pieces, shift: evaluate_band_limited(
                    functools.partial(real_transform, pieces), series + shift, self.reach[0]
                )
            )
        return values.reshape(tau.shape[:-1] + values.shape[1:])

    def acf_grid(
        self, shape: tuple[int, ...], spacing: Float[Array, "D"], start: Float[Array, "D"]
    ) -> Inexact[Array, "*shape M M"]:
        """The autocovariance at the lags `start + spacing · index`."""
        if self.ndim == 1:
            return self._series(
                lambda pieces, shift: grid_transform(pieces, shape[0], spacing[0], start[0] + shift)
            )
        matrices = [
            basis_transform(first + step * jnp.arange(count, dtype=step.dtype), knots, degree)
            for first, step, count, knots, degree in zip(
                start, spacing, shape, self.knots, self.degrees, strict=True
            )
        ]
        return (contract_grid_real if self.real else contract_grid)(matrices, self.tensor)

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
        """The two-sided spectral density."""
        frequencies = omega.reshape(-1, self.ndim)
        values = self._spline(frequencies)
        if self.real:
            values = (values + jnp.conj(self._spline(-frequencies))) / 2
        return values.reshape(omega.shape[:-1] + values.shape[1:])

    def variance(self) -> Inexact[Array, "M M"]:
        """The autocovariance at lag zero."""
        return self.acf(jnp.zeros(self.ndim, self.knots[0].dtype))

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
            blocks = self.acf(x1[:, None] - (x1 if x2 is None else x2)[None])
        return jnp.swapaxes(blocks, 1, 2).reshape(
            len(x1) * self.channels, blocks.shape[1] * self.channels
        )
