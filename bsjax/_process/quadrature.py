"""Drawing a field on a grid as a sum of random waves at the nodes of a quadrature rule.

The frequency axis is cut into cells as narrow as the grid's Fourier spacing, and again at each
knot. Over a cell, no lag of the grid turns by more than one cycle, so a dozen Gauss nodes
integrate the ACF to rounding. The weights are positive, so any spectrum can be drawn, even one
whose covariance matrix is singular. The nodes of the whole cells make one FFT for each offset.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from bsjax._kernels.spectrum import Spectrum
from bsjax._linalg.arrays import einsum, nan_unless
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.hermitian import multiply, square_root
from bsjax._splines.special import phasor

_GAUSS_NODES = {"float32": 6, "float64": 10}
# With delays the cells are narrower, to leave room for this many steps of delay at least.
_DELAY_ROOM = 2**14


class _Rule(NamedTuple):
    """The rule on one axis. Frequencies are counted in cells; a band is one sampling period."""

    length: int
    cells: int
    knots: Float[Array, "K"]
    order: int

    @property
    def bands(self) -> Int[Array, ""]:
        return ((self.knots[-1] - jnp.floor(self.knots[0])) // self.cells + 1).astype(jnp.int32)

    def nodes(self, band: Array, index: Array) -> tuple[Array, Array, Array]:
        """The nodes and weights at one Gauss offset: whole cells first, then those cut by knots."""
        offsets, weights = np.polynomial.legendre.leggauss(self.order)
        offset = jnp.asarray((offsets + 1) / 2, self.knots.dtype)[index]
        weight = jnp.asarray(weights / 2, self.knots.dtype)[index]
        homes = jnp.floor(self.knots)
        whole = homes[0] + band * self.cells + jnp.arange(self.cells, dtype=homes.dtype)
        is_cut = homes[jnp.minimum(jnp.searchsorted(homes, whole), len(homes) - 1)] == whole
        previous = jnp.maximum(jnp.append(self.knots[:1], self.knots[:-1]), homes)
        is_last_in_cell = jnp.append(homes[1:] > homes[:-1], True)
        starts = jnp.append(previous, self.knots)
        widths = jnp.append(self.knots - previous, is_last_in_cell * (homes + 1 - self.knots))
        nodes = jnp.append(whole + offset, starts + widths * offset)
        return nodes, weight * jnp.append(~is_cut, widths * (band == 0)), offset

    def synthesise(self, amplitudes: Array, nodes: Array, offset: Array) -> Array:
        """Σ_q amplitudes[q] exp(2πi t nodes[q] / cells) for t < length, along the first axis."""
        whole, cut = jnp.split(amplitudes.reshape(len(nodes), -1), [self.cells])
        steps = jnp.arange(self.length, dtype=nodes.dtype)
        first = jnp.floor(self.knots[0]).astype(jnp.int32) % self.cells
        waves = jnp.fft.ifft(jnp.roll(whole, first, 0), axis=0)[: self.length] * self.cells
        waves = waves * phasor(steps * offset / self.cells)[:, None]
        # t = a · block + b splits each remaining wave into two short factors.
        block = math.isqrt(self.length)
        turns = nodes[self.cells :] / self.cells
        coarse, fine = (phasor(jnp.outer(t, turns)) for t in (steps[::block], steps[:block]))
        rest = einsum("bq,aqc->abc", fine, coarse[:, :, None] * cut[None])
        total = waves + rest.reshape(-1, cut.shape[1])[: self.length]
        return total.reshape(self.length, *amplitudes.shape[1:])


def draw_by_quadrature(
    key: PRNGKeyArray,
    spectrum: Spectrum,
    shape: tuple[int, ...],
    spacing: Float[Array, "D"],
    box: Float[Array, "D"] | None = None,
) -> Complex[Array, "*shape M"]:
    """A proper complex Gaussian field with the spectrum S, averaged over any `box`."""
    delays = [own.delay_range for own in spectrum.stacks() if own.delay_range is not None]
    degrees = spectrum.highest_degrees
    room = max(shape[0], _DELAY_ROOM) if delays else 0
    rules = []
    for length, step, knots, degree in zip(shape, spacing, spectrum.breaks, degrees, strict=True):
        cells = fast_length(length + room)
        order = _GAUSS_NODES[step.dtype.name] + (degree + 1) // 2
        rules.append(_Rule(length, cells, knots * step * cells, order))
    dtype = np.promote_types(spacing.dtype, np.complex64)

    def add_waves(term: Array, total: Array) -> Array:
        rest = term
        chosen = []
        for rule in rules:
            rest, place = jnp.divmod(rest, rule.bands * rule.order)
            chosen.append(rule.nodes(*jnp.divmod(place, rule.order)))
        widths = [1 / (rule.cells * step) for rule, step in zip(rules, spacing, strict=True)]
        density = spectrum.spline_grid([c[0] * w for c, w in zip(chosen, widths, strict=True)])
        weights = math.prod(jnp.ix_(*(c[1] * w for c, w in zip(chosen, widths, strict=True))))
        white = jax.random.normal(jax.random.fold_in(key, term), (*density.shape[:-1], 1), dtype)
        waves = multiply(square_root(density), white)[..., 0] * jnp.sqrt(weights)[..., None]
        if box is not None:
            gains = (
                jnp.sinc(c[0] * w * side) for c, w, side in zip(chosen, widths, box, strict=True)
            )
            waves *= jnp.asarray(math.prod(jnp.ix_(*gains)))[..., None]
        for d, (rule, (nodes, _, offset)) in enumerate(zip(rules, chosen, strict=True)):
            waves = jnp.moveaxis(rule.synthesise(jnp.moveaxis(waves, d, 0), nodes, offset), 0, d)
        return total + waves

    terms = jnp.asarray(math.prod(rule.bands * rule.order for rule in rules), jnp.int32)
    field = jax.lax.fori_loop(0, terms, add_waves, jnp.zeros((*shape, spectrum.channels), dtype))
    field = nan_unless(jnp.isfinite(spectrum.reach.sum()), field)
    for own in delays:
        field = nan_unless(own.max() <= room * spacing[0], field)
    return field
