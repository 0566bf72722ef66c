"""Covariances between means over boxes, as for values that average an exposure or a month.

The covariance of the means over two intervals is the mean of the ACF at τ + u − v, where u and v
are uniform over the intervals. The density of u − v is a trapezoid, and a box is one such interval
on each axis. An ACF has no frequency past its kernel's last knot, so a Gauss rule with enough nodes
gives that mean to about 1e-7 of the variance.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial import chebyshev, legendre, polynomial

from bsjax._linalg.arrays import (
    Either,
    any_in_batch,
    is_concrete,
    namespace,
    nan_unless,
    run_if,
    varying_like,
)
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import map_rows, on_device, on_host, without_derivative

_NODES = 6  # of each Gauss rule
# In cycles of the highest frequency. One rule serves while the two widths add up to at most the
# first number. Longer trapezoids are cut into panels, each at most as long as the second.
_ONE_RULE_CYCLES, _PANEL_CYCLES = 1.01, 0.7
_RULE_DEGREE = 20  # of the polynomials that give a trapezoid's rule, to 1e-8
_PANELS_PER_GROUP = 32  # a traced loop has room for this many groups of this many panels
MAX_WIDTH_CYCLES = 200  # so that all panels fit into that loop
# Lags that are evaluated at once. Each chunk counts its own panels, which pays on the host.
_DEVICE_CHUNK, _HOST_CHUNK = 2**23, 2**13

# The widths of the two boxes between whose centres a lag lies. A point has the width zero.
PairWidths = Float[Either, "*#shape 2"]
_Rule = tuple[Float[Either, "K n"], Float[Either, "K n"]]  # offsets from each lag, and weights


class Boxes(Compensated):
    """The centres of boxes, with the width of each box along each axis."""

    widths: Float[Either, "*shape"]

    def __init__(self, centres: Compensated, widths: Float[Either, "*#shape"]) -> None:
        self.parts = centres.parts
        self.widths = namespace(widths).broadcast_to(widths, centres.rounded.shape)

    def exact(self) -> "Boxes":
        return Boxes(Compensated(*self.parts).exact(), on_host(self.widths, np.float64))

    def on_device(self, dtype: np.dtype) -> "Boxes":
        return Boxes(Compensated(*self.parts).on_device(dtype), on_device(self.widths, dtype))


def with_widths(centres: Compensated, widths: Float[Either, "*#shape"] | None) -> Compensated:
    """Return boxes of these widths about the centres, or the centres alone for no widths."""
    return centres if widths is None else Boxes(centres, on_host(widths))


def widths_of(places: Any) -> Float[Either, "*shape"] | None:
    """Return the widths of boxes, or None for plain points."""
    return places.widths if isinstance(places, Boxes) else None


def pair_widths(first: Any, second: Any) -> PairWidths | None:
    """Stack the widths of two arrays of boxes or points. Return None if both hold points."""
    widths = on_host([widths_of(first), widths_of(second)])
    if widths[0] is None and widths[1] is None:
        return None
    xp = namespace(widths)
    dtype = xp.result_type(*jax.tree.leaves(widths))
    both = xp.broadcast_arrays(*(np.zeros((), dtype) if one is None else one for one in widths))
    return xp.stack(both, -1)


def check_width(widths: Float[Either, "... D"] | None, reach: Float[Either, "D"]) -> None:
    """Refuse concrete boxes that span too many cycles of a kernel's highest frequency."""
    if widths is None or not is_concrete(widths, reach):
        return
    cycles = (np.asarray(widths) * np.asarray(reach)).max(initial=0)
    if cycles > MAX_WIDTH_CYCLES:
        raise ValueError(
            f"width spans {cycles:,.0f} cycles of the kernel's highest frequency, past the limit "
            f"of {MAX_WIDTH_CYCLES}. Give width in the unit of the coordinates, or use a kernel "
            "with a narrower band."
        )


@functools.cache
def _trapezoid_polynomials() -> Float[np.ndarray, "degree+1 K"]:
    """Polynomials in 2ρ² − 1 for the positive nodes of a Gauss rule, and then for their weights.

    The rule is for the density on [−1, 1] that is flat on [−ρ, ρ] and falls to zero at the ends.
    """
    half = _NODES // 2
    orders = np.arange(_NODES)

    def rule(square: float) -> np.ndarray:
        even_moments = np.cumsum(square**orders) / ((2 * orders + 1) * (orders + 1))
        hankel = even_moments[np.add.outer(range(half), range(half))]
        orthogonal = np.append(np.linalg.solve(hankel, -even_moments[half:]), 1)
        roots = np.sort(polynomial.polyroots(orthogonal).real)
        weights = np.linalg.solve(np.vander(roots, increasing=True).T, even_moments[:half])
        return np.append(np.sqrt(roots), weights / 2)

    points = chebyshev.chebpts1(_RULE_DEGREE + 1)
    terms = chebyshev.chebfit(points, [rule((point + 1) / 2) for point in points], _RULE_DEGREE)
    return np.stack([chebyshev.cheb2poly(column) for column in terms.T], 1)


def _trapezoid_rule(widths: Float[Either, "n 2"]) -> _Rule:
    """Return one Gauss rule for the whole trapezoid of each pair of widths."""
    xp = namespace(widths)
    total = widths[:, 0] + widths[:, 1]
    flat_share = (widths[:, 0] - widths[:, 1]) / xp.where(total > 0, total, 1)
    shape = (2 * flat_share**2 - 1)[None]
    highest_first = _trapezoid_polynomials().astype(widths.dtype)[::-1, :, None]
    values = functools.reduce(lambda value, term: value * shape + term, highest_first)
    nodes, weights = xp.split(values, 2)
    return xp.concatenate([-nodes, nodes]) * total[None] / 2, xp.concatenate([weights, weights])


def _panel_rule(
    widths: Float[Either, "n 2"], panel: Any, ramp_panels: Any, flat_panels: Any
) -> _Rule:
    """Return Legendre's rule on one panel. The ramps' panels come first, then the flat top's."""
    xp = namespace(widths, panel, ramp_panels)
    nodes, weights = (part.astype(widths.dtype)[:, None] for part in legendre.leggauss(_NODES))
    shorter, longer = xp.minimum(*widths.T)[None], xp.maximum(*widths.T)[None]
    ramp_share = xp.where(longer > 0, shorter / xp.where(longer > 0, longer, 1), 1)
    is_ramp = panel < 2 * ramp_panels
    count = xp.where(is_ramp, ramp_panels, xp.maximum(flat_panels, 1))
    along = (xp.where(is_ramp, panel // 2, panel - 2 * ramp_panels) + (nodes + 1) / 2) / count
    on_ramp = (1 - panel % 2 * 2) * ((longer + shorter) / 2 - along * shorter)
    offsets = xp.where(is_ramp, on_ramp, (along - 0.5) * (longer - shorter))
    return offsets, xp.where(is_ramp, ramp_share * along, 1 - ramp_share) * weights / (2 * count)


def _sum_of_panels(on_panel: Callable[[Any], Either], count: Any, zero: Either) -> Either:
    """Add up `on_panel` of 0, …, count − 1, in a loop that reverse mode can differentiate."""
    if isinstance(zero, np.ndarray):
        return sum(map(on_panel, np.arange(count, dtype=count.dtype)), zero)

    def loop(add: Callable[[Any, Any], Any], total: Any, starts: Any) -> Any:
        @jax.checkpoint
        def step(total: Any, start: Any) -> tuple[Any, None]:
            return run_if(start < count, lambda: add(total, start), total), None

        return jax.lax.scan(step, total, starts)[0]

    def add_panel(total: Any, panel: Any) -> Any:
        return total + on_panel(panel)

    if is_concrete(count):
        return loop(add_panel, zero, np.arange(count, dtype=count.dtype))
    steps = np.arange(_PANELS_PER_GROUP, dtype=count.dtype)
    return loop(lambda total, at: loop(add_panel, total, at + steps), zero, steps * len(steps))


def _mean_along_axis(
    function: Callable[[Float[Either, "K n"]], Inexact[Either, "K n ..."]],
    widths: Float[Either, "n 2"],
    reach: Float[Either, ""],
    xp: Any,
) -> Inexact[Either, "n ..."]:
    """Average a function of the offsets from each lag, along one axis."""

    def weighted(offsets: Either, weights: Either) -> Either:
        values = function(offsets)
        weights = weights.reshape(weights.shape + (1,) * (values.ndim - 2))
        return functools.reduce(xp.add, values * weights.astype(values.real.dtype))

    cycles = without_derivative(widths * reach)
    counting = namespace(cycles)
    is_short = cycles.sum(1).max(initial=0) <= _ONE_RULE_CYCLES

    def by_one_rule() -> Either:
        return weighted(*_trapezoid_rule(widths))

    def by_panels() -> Either:
        is_allowed = cycles.max() <= 1.01 * MAX_WIDTH_CYCLES  # `check_width` rounds differently
        ramp, top = (
            counting.where(is_allowed, counting.ceil(lengths.max() / _PANEL_CYCLES), 0)
            for lengths in (cycles.min(1), counting.ptp(cycles, axis=1))
        )
        ramp = counting.maximum(ramp, 1)
        zero: Any = np.zeros(())
        if xp is not np:
            like = jax.eval_shape(by_one_rule)
            zero = varying_like(jnp.zeros(like.shape, like.dtype), widths, reach)
        total = _sum_of_panels(
            lambda panel: weighted(*_panel_rule(widths, panel, ramp, top)), 2 * ramp + top, zero
        )
        return nan_unless(is_allowed, total)

    if is_concrete(is_short):
        return by_one_rule() if is_short else by_panels()
    return jax.lax.cond(any_in_batch(~is_short), jax.checkpoint(by_panels), by_one_rule)


def box_mean(
    function: Callable[[Float[Either, "rows D"]], Inexact[Either, "rows ..."]],
    lags: Float[Either, "n D"],
    widths: Float[Either, "#n D 2"] | None,
    reach: Float[Either, "D"],
    xp: Any = jnp,
) -> Inexact[Either, "n ..."]:
    """Average a function of the lag, such as an ACF, over the pair of boxes at each lag.

    Args:
        function: Gives a row of results for each lag, in arrays of the library `xp`.
        lags: Between the boxes' centres.
        widths: Of the two boxes on each axis. None stands for points.
        reach: The function's highest frequency on each axis.
        xp: `numpy` or `jax.numpy`.
    """
    if widths is None:
        return function(lags)
    lags, widths, reach = on_host((lags, widths, reach))
    widths = widths.astype(lags.dtype)
    ndim = lags.shape[1]

    def from_axis(axis: int, rows: tuple[Either, Either]) -> Either:
        lags, widths = rows
        if axis == ndim:
            return function(lags)

        def at_offsets(offsets: Either) -> Either:
            moved = lags[None] + offsets[..., None] * (np.arange(ndim) == axis)[None, None]
            tiled = namespace(widths).tile(widths, (_NODES, 1, 1))
            values = from_axis(axis + 1, (moved.reshape(-1, ndim), tiled))
            return values.reshape(_NODES, len(lags), *values.shape[1:])

        return _mean_along_axis(at_offsets, widths[:, axis], reach[axis], xp)

    rows = lags, namespace(widths).broadcast_to(widths, (*lags.shape, 2))
    at_once = (_HOST_CHUNK if xp is np else _DEVICE_CHUNK) // _NODES**ndim
    if len(lags) <= at_once:  # concrete lags stay concrete
        return from_axis(0, rows)
    return map_rows(xp, functools.partial(from_axis, 0), rows, at_once, in_threads=True)


def interval_mean(
    function: Callable[[Float[Either, "rows"]], Inexact[Either, "rows ..."]],
    lags: Float[Either, "n"],
    widths: PairWidths | None,
    reach: Float[Either, ""],
    xp: Any = jnp,
) -> Inexact[Either, "n ..."]:
    """`box_mean` along one axis, for lags and widths that have no axis of length D."""
    if widths is None:
        return function(lags)
    widths, reach = on_host((widths, reach))
    by_axis = lags[:, None], widths.reshape(-1, 1, 2), reach.reshape(1)
    return box_mean(lambda rows: function(rows[:, 0]), *by_axis, xp)
