"""Spectral lines of a gridded series, and the B-spline that each one gets."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

KNOTS_PER_LINE = 5
_KNOT_GAP = 0.5  # in Fourier spacings


class Lines(NamedTuple):
    """Sinusoids, in cycles per sample. The entries that were not found have no covariance."""

    turns: Float[Array, "L"]
    covariances: Complex[Array, "L M M"]
    is_found: Bool[Array, "L"]

    def _layout(self, length: int) -> tuple[float, Float[Array, "L"], Bool[Array, "L"]]:
        """The gap between a line's knots, their middle, and whether they meet the band's edge."""
        gap = max(_KNOT_GAP / length, 4 * float(jnp.finfo(self.turns.dtype).eps))
        is_at_edge = jnp.abs(self.turns) > 0.5 - 2.5 * gap
        middles = jnp.where(is_at_edge, jnp.sign(self.turns) * (0.5 - 3 * gap), self.turns)
        return gap, middles, is_at_edge

    def knots(self, length: int) -> Float[Array, "L 5"]:
        """Those of one cubic B-spline for each line, inside the band."""
        gap, middles, _ = self._layout(length)
        return middles[:, None] + (gap * np.arange(-2, 3)).astype(middles.dtype)[None]

    def shares(self, knots: Float[Array, "K"], length: int) -> Float[Array, "m L"]:
        """For each line, coefficients of unit area on the B-splines that lie within its knots."""
        gap, middles, is_at_edge = self._layout(length)
        offsets = jnp.abs(knots[:, None] - middles[None])
        is_inside = jnp.maximum(offsets[:-4], offsets[4:]) < 2.5 * gap
        # The repeated end knots make narrower B-splines, of which the nearest serves.
        centres = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        distances = jnp.abs(centres[:, None] - self.turns[None])
        is_nearest = distances == distances.min(0, keepdims=True)
        is_inside = jnp.where(is_at_edge[None], is_nearest, is_inside) & self.is_found[None]
        areas = (is_inside * (knots[4:] - knots[:-4])[:, None] / 4).sum(0, keepdims=True)
        return is_inside / jnp.where(areas > 0, areas, 1)


class Separated(NamedTuple):
    """A series without its lines, and those."""

    rest: Inexact[Array, "n M"]
    lines: Lines
