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

# The nodes in each Gauss rule. More would cover more cycles, but a lag in D dimensions takes this
# number to the power D evaluations of the ACF.
_BOX_NODES = 6
# Lengths in cycles of the highest frequency, which keep the error at about 1e-7. One Gauss rule is
# enough while the two widths add up to at most the first. A longer trapezoid is cut into panels,
# each at most as long as the second.
_ONE_RULE_CYCLES, _PANEL_CYCLES = 1.01, 0.7
# The degree of the polynomials that give a trapezoid's nodes and weights to 1e-8, from its shape.
_RULE_DEGREE = 20
# A traced number of panels is summed by two nested loops of this fixed length, since reverse mode
# needs a fixed length. Unused groups are skipped whole.
_PANELS_PER_GROUP = 32
# The widest box, in cycles of the highest frequency. All its panels still fit in those two loops.
MAX_WIDTH_CYCLES = 200
# The most evaluations at once in JAX and in NumPy, which bounds the memory. Each chunk takes only
# as many panels as its own widths need, so small chunks save time in NumPy.
_DEVICE_CHUNK, _HOST_CHUNK = 2**23, 2**13

# The widths of the two boxes whose centres are a lag apart. A point has the width zero.
PairWidths = Float[Either, "*#shape 2"]
_Rule = tuple[Float[Either, "K n"], Float[Either, "K n"]]  # offsets from each lag, and weights


class Boxes(Compensated):
    """Locations of values that are averages over a box, such as an exposure or a pixel.

    It holds each box's centre, and its width along each input axis.
    """

    widths: Float[Either, "*shape"]

    def __init__(self, centres: Compensated, widths: Float[Either, "*#shape"]) -> None:
        self.parts = centres.parts
        self.widths = namespace(widths).broadcast_to(widths, centres.rounded.shape)

    def exact(self) -> "Boxes":
        return Boxes(Compensated(*self.parts).exact(), on_host(self.widths, np.float64))

    def on_device(self, dtype: np.dtype) -> "Boxes":
        return Boxes(Compensated(*self.parts).on_device(dtype), on_device(self.widths, dtype))


def with_widths(centres: Compensated, widths: Float[Either, "*#shape"] | None) -> Compensated:
    """Return the locations of values averaged over boxes of these widths about `centres`.

    If `widths` is None the values are at points, and `centres` is returned as it is.
    """
    return centres if widths is None else Boxes(centres, on_host(widths))


def widths_of(points: Any) -> Float[Either, "*shape"] | None:
    """Return the widths of the boxes (exposures or pixels) over which the data are averaged.

    `points` holds the data's locations. Plain points, with no averaging, give None.
    """
    return points.widths if isinstance(points, Boxes) else None


def pair_widths(first: Any, second: Any) -> PairWidths | None:
    """Stack the averaging widths of two arrays of locations, on a new last axis of length 2.

    A plain point has the width zero. Return None if both arrays hold only plain points.
    """
    widths = on_host([widths_of(first), widths_of(second)])
    if widths[0] is None and widths[1] is None:
        return None
    xp = namespace(widths)
    dtype = xp.result_type(*jax.tree.leaves(widths))
    both = xp.broadcast_arrays(*(np.zeros((), dtype) if one is None else one for one in widths))
    return xp.stack(both, -1)


def check_width(widths: Float[Either, "... D"] | None, reach: Float[Either, "D"]) -> None:
    """Raise if the data's averaging intervals span too many cycles for quadrature to handle.

    `widths` holds the intervals' lengths, such as exposure times. The cycles are those of `reach`,
    the kernel's highest frequency on each axis. Traced values are not checked.
    """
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
    """Fit polynomials that give the Gauss quadrature rule for a trapezoidal density of any shape.

    The density lies on [−1, 1], is flat on [−ρ, ρ], and falls linearly to zero at the ends. Each
    column holds the coefficients of a polynomial in 2ρ² − 1, lowest power first. The columns give
    the rule's positive nodes, and then those nodes' weights.
    """
    half = _BOX_NODES // 2
    orders = np.arange(_BOX_NODES)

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
    """Return one Gauss rule for averaging over u − v, with u and v uniform on two intervals.

    That difference has a trapezoidal density. Returns the nodes and the weights, each with a column
    for each pair of interval lengths in `widths`.
    """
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
    """Return Gauss–Legendre nodes and weights on panel number `panel` of a composite quadrature.

    The quadrature averages over u − v, with u and v uniform on two intervals of lengths `widths`.
    That difference has a trapezoidal density. Its two sloping sides have `ramp_panels` panels each,
    which are numbered first and alternate between the sides. The flat top has `flat_panels` more.
    """
    xp = namespace(widths, panel, ramp_panels)
    nodes, weights = (part.astype(widths.dtype)[:, None] for part in legendre.leggauss(_BOX_NODES))
    shorter, longer = xp.minimum(*widths.T)[None], xp.maximum(*widths.T)[None]
    ramp_share = xp.where(longer > 0, shorter / xp.where(longer > 0, longer, 1), 1)
    is_ramp = panel < 2 * ramp_panels
    count = xp.where(is_ramp, ramp_panels, xp.maximum(flat_panels, 1))
    along = (xp.where(is_ramp, panel // 2, panel - 2 * ramp_panels) + (nodes + 1) / 2) / count
    on_ramp = (1 - panel % 2 * 2) * ((longer + shorter) / 2 - along * shorter)
    offsets = xp.where(is_ramp, on_ramp, (along - 0.5) * (longer - shorter))
    return offsets, xp.where(is_ramp, ramp_share * along, 1 - ramp_share) * weights / (2 * count)


def _sum_of_panels(on_panel: Callable[[Any], Either], count: Any, zero: Either) -> Either:
    """Return the sum of `on_panel(i)` over the quadrature panels i = 0, …, `count` − 1.

    The sum starts from the array `zero`. Reverse mode can differentiate it even if `count` is
    traced.
    """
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
    return loop(
        lambda total, first: loop(add_panel, total, first + steps), zero, steps * len(steps)
    )


def _mean_along_axis(
    function: Callable[[Float[Either, "K n"]], Inexact[Either, "K n ..."]],
    widths: Float[Either, "n 2"],
    reach: Float[Either, ""],
    xp: Any,
) -> Inexact[Either, "n ..."]:
    """Average `function(u − v)` over u and v uniform on two centred intervals of one axis.

    `widths` holds the two intervals' lengths for each lag. `reach`, the function's highest
    frequency, sets the number of quadrature nodes. The result is NaN if an interval spans more than
    about `MAX_WIDTH_CYCLES` cycles of it.
    """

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
            template = jax.eval_shape(by_one_rule)
            zero = varying_like(jnp.zeros(template.shape, template.dtype), widths, reach)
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
    widths: Float[Either, "#n D 2"],
    reach: Float[Either, "D"],
    xp: Any = jnp,
) -> Inexact[Either, "n ..."]:
    """Average a function of the lag, such as an ACF, over all pairs of points in two boxes.

    A box is an interval on each input axis, such as an exposure or a pixel. For an ACF the result
    is the covariance of the process's averages over the two boxes. A box wider than about
    `MAX_WIDTH_CYCLES` cycles of `reach` gives NaN.

    Args:
        function: Gives a row of results for each lag, in arrays of the library `xp`.
        lags: The lags between the boxes' centres.
        widths: The sides of the two boxes, on each axis.
        reach: The function's highest frequency on each axis.
        xp: `numpy` or `jax.numpy`.
    """
    lags, widths, reach = on_host((lags, widths, reach))
    widths = widths.astype(lags.dtype)
    ndim = lags.shape[1]

    def from_axis(axis: int, rows: tuple[Either, Either]) -> Either:
        lags, widths = rows
        if axis == ndim:
            return function(lags)

        def at_offsets(offsets: Either) -> Either:
            moved = lags[None] + offsets[..., None] * (np.arange(ndim) == axis)[None, None]
            tiled = namespace(widths).tile(widths, (_BOX_NODES, 1, 1))
            values = from_axis(axis + 1, (moved.reshape(-1, ndim), tiled))
            return values.reshape(_BOX_NODES, len(lags), *values.shape[1:])

        return _mean_along_axis(at_offsets, widths[:, axis], reach[axis], xp)

    rows = lags, namespace(widths).broadcast_to(widths, (*lags.shape, 2))
    at_once = (_HOST_CHUNK if xp is np else _DEVICE_CHUNK) // _BOX_NODES**ndim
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
    """Average a function of a scalar lag, such as an ACF, over a pair of intervals at each lag.

    The intervals' centres are `lags` apart, and `widths` holds both lengths. `reach` is the
    function's highest frequency. If `widths` is None, the function is just evaluated at the lags.
    """
    if widths is None:
        return function(lags)
    widths, reach = on_host((widths, reach))
    by_axis = lags[:, None], widths.reshape(-1, 1, 2), reach.reshape(1)
    return box_mean(lambda rows: function(rows[:, 0]), *by_axis, xp)
