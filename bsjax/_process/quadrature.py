"""Drawing a field on a grid as a sum of random waves at the nodes of a quadrature rule.

The frequency axis is cut into cells as narrow as the grid's Fourier spacing, and cut again at each
knot. Across a cell, the phase at any lag of the grid changes by at most one cycle, so a dozen Gauss
nodes integrate the ACF to rounding. The weights are positive, so any spectrum can be drawn, even
one whose covariance matrix is singular. The waves at the same Gauss node of all the uncut cells are
evenly spaced in frequency, and so are summed by one FFT.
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

# The Gauss nodes in each cell that integrate one cycle to rounding. The spline's degree adds more.
_GAUSS_NODES = {"float32": 6, "float64": 10}
# Delays between channels lengthen the lags, and may be traced. So a kernel with delays gets
# narrower cells, which allow for a delay of this many grid steps, or of the grid's length if that
# is more.
_DRAWN_DELAY_STEPS = 2**14


class _CellRule(NamedTuple):
    """A composite Gauss rule along one frequency axis, for drawing a gridded field from sinusoids.

    The axis is cut into equal intervals, called cells, and frequencies are measured in cell widths.
    A band is a run of `cells` cells, as wide as the grid's sampling frequency.
    """

    length: int  # the number of grid points on this axis
    cells: int  # the number of cells in a band, which is the FFT's length
    knots: Float[Array, "K"]
    order: int  # the number of Gauss nodes in a cell

    @property
    def bands(self) -> Int[Array, ""]:
        """The number of bands, each as wide as the sampling frequency, that cover all the knots."""
        return ((self.knots[-1] - jnp.floor(self.knots[0])) // self.cells + 1).astype(jnp.int32)

    def nodes(self, band: Array, index: Array) -> tuple[Array, Array, Array]:
        """Return the frequency and weight of Gauss node number `index` in each interval of a band.

        The frequency axis is cut into bands as wide as the sampling frequency, and each band into
        equal intervals (cells), whose width is the unit here. The results first list the cells of
        band number `band`, with zero weight for any that contains a knot. They then list the pieces
        into which the knots cut such cells, in all bands; these have weight only when `band` is 0.
        A third result is the node's position within its interval, from 0 to 1.
        """
        offsets, weights = np.polynomial.legendre.leggauss(self.order)
        offset = jnp.asarray((offsets + 1) / 2, self.knots.dtype)[index]
        weight = jnp.asarray(weights / 2, self.knots.dtype)[index]
        knot_cells = jnp.floor(self.knots)
        whole = knot_cells[0] + band * self.cells + jnp.arange(self.cells, dtype=knot_cells.dtype)
        is_cut = (
            knot_cells[jnp.minimum(jnp.searchsorted(knot_cells, whole), len(knot_cells) - 1)]
            == whole
        )
        previous = jnp.maximum(jnp.append(self.knots[:1], self.knots[:-1]), knot_cells)
        is_last_in_cell = jnp.append(knot_cells[1:] > knot_cells[:-1], True)
        starts = jnp.append(previous, self.knots)
        widths = jnp.append(self.knots - previous, is_last_in_cell * (knot_cells + 1 - self.knots))
        nodes = jnp.append(whole + offset, starts + widths * offset)
        return nodes, weight * jnp.append(~is_cut, widths * (band == 0)), offset

    def synthesise(self, amplitudes: Array, nodes: Array, offset: Array) -> Array:
        """Sum complex sinusoids at the frequencies `nodes` onto the grid, along the first axis.

        The value at step t is Σ_q amplitudes[q] exp(2πi t nodes[q] / N), where N = `self.cells` is
        the FFT's length. The first N nodes must be successive integers plus `offset`, and are
        summed by one FFT. The rest may lie anywhere.
        """
        whole, cut = jnp.split(amplitudes.reshape(len(nodes), -1), [self.cells])
        steps = jnp.arange(self.length, dtype=nodes.dtype)
        first = jnp.floor(self.knots[0]).astype(jnp.int32) % self.cells
        waves = jnp.fft.ifft(jnp.roll(whole, first, 0), axis=0)[: self.length] * self.cells
        waves = waves * phasor(steps * offset / self.cells)[:, None]
        # Writing t = a · block + b splits the wave of each cut cell into two short factors.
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
    """Draw a proper complex Gaussian field with this spectrum on a grid, as a sum of random waves.

    The waves lie at the nodes of a quadrature rule. If `box` is given, each value is the field's
    average over a box with those sides. The draw is NaN if a delay between channels is longer than
    the rule allows for.
    """
    delays = [stack.delay_range for stack in spectrum.stacks() if stack.delay_range is not None]
    degrees = spectrum.highest_degrees
    delay_steps = max(shape[0], _DRAWN_DELAY_STEPS) if delays else 0
    rules = []
    for length, step, knots, degree in zip(shape, spacing, spectrum.breaks, degrees, strict=True):
        cells = fast_length(length + delay_steps)
        order = _GAUSS_NODES[step.dtype.name] + (degree + 1) // 2
        rules.append(_CellRule(length, cells, knots * step * cells, order))
    dtype = np.promote_types(spacing.dtype, np.complex64)

    def add_waves(term: Array, total: Array) -> Array:
        rest = term
        chosen = []  # each axis's nodes, weights and offset, in cells
        for rule in rules:
            rest, node_number = jnp.divmod(rest, rule.bands * rule.order)
            chosen.append(rule.nodes(*jnp.divmod(node_number, rule.order)))
        widths = [1 / (rule.cells * step) for rule, step in zip(rules, spacing, strict=True)]
        omega = [axis[0] * width for axis, width in zip(chosen, widths, strict=True)]
        density = spectrum.spline_grid(omega)
        weights = math.prod(
            jnp.ix_(*(axis[1] * width for axis, width in zip(chosen, widths, strict=True)))
        )
        white = jax.random.normal(jax.random.fold_in(key, term), (*density.shape[:-1], 1), dtype)
        waves = multiply(square_root(density), white)[..., 0] * jnp.sqrt(weights)[..., None]
        if box is not None:
            gains = (jnp.sinc(nodes * side) for nodes, side in zip(omega, box, strict=True))
            waves *= jnp.asarray(math.prod(jnp.ix_(*gains)))[..., None]
        for d, (rule, (nodes, _, offset)) in enumerate(zip(rules, chosen, strict=True)):
            waves = jnp.moveaxis(rule.synthesise(jnp.moveaxis(waves, d, 0), nodes, offset), 0, d)
        return total + waves

    terms = jnp.asarray(math.prod(rule.bands * rule.order for rule in rules), jnp.int32)
    field = jax.lax.fori_loop(0, terms, add_waves, jnp.zeros((*shape, spectrum.channels), dtype))
    field = nan_unless(jnp.isfinite(spectrum.reach.sum()), field)
    for delay in delays:
        field = nan_unless(delay.max() <= delay_steps * spacing[0], field)
    return field
