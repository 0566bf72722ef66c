"""Reading one record from `y`, `spacing` and `x`: finding its coordinates, checking its shape."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from bsjax._arguments import numeric
from bsjax._data.clocks import Clock, clock_for, coordinate_step
from bsjax._data.containers import Labels, Unindexed, Unwrapped, numbers_among_objects
from bsjax._data.layout import Layout
from bsjax._data.locations import clock_for_axis, read_points_and_labels
from bsjax._data.matching import check_labels, names_in
from bsjax._data.mistakes import check_index, check_not_date_digits
from bsjax._data.points import flip, origin_of, read_points
from bsjax._data.rounded import Rounding, rounded_grid
from bsjax._data.times import Workdays, as_times
from bsjax._limits import check_grid
from bsjax._linalg.arrays import concrete, nan_unless, precision_of

# A last dimension with fewer whole-number labels than this may be numbered channels, not an axis.
_SHORTEST_NUMBERED_AXIS = 8


class Placement(NamedTuple):
    """Where a record's values lie: an origin, with either a grid's spacing or scattered points."""

    origin: Any
    clocks: tuple[Clock | None, ...]
    spacing: Any = None
    points: Any = None
    reversed_axes: tuple[int, ...] = ()
    roundings: tuple[tuple[int, Rounding], ...] = ()


class Expected(NamedTuple):
    """What a kernel or an earlier fit requires of the data, such as their axes and channels.

    A field that is None requires nothing.
    """

    ndim: int | None = None
    channels: int | None = None
    dtype: np.dtype | None = None  # the lowest precision that the results may have
    has_sites: bool = False  # whether the channels stand for stations
    workdays: Workdays | None = None  # the business days of an earlier fit, to count dates in
    # The origin and direction of an earlier fit's grid, for data that take its spacing.
    grid: Placement | None = None


@dataclasses.dataclass(frozen=True)
class Record:
    """One series or field as read from the user's input: its values, coordinates and labels.

    It is the checked form from which `Observations` are built. It can also hold several replicates,
    joined end to end along the first axis.
    """

    values: Any  # (*grid, M) or (n, M), with NaN where missing
    spacing: Any  # (D,), or None at given points
    points: Any  # (n, D), or None on a grid
    origin: Any  # (D,): the grid's first point, or a point among the given ones
    has_channels: bool
    labels: Labels
    dtype: np.dtype  # of the results
    rounding: float  # machine epsilon of the input, before promotion to a kernel's precision
    reversed_axes: tuple[int, ...] = ()  # the axes that were flipped because their coordinate fell
    coordinates: tuple[Any, ...] = ()  # the labels along each dimension of y's container
    dimensions: tuple[str | None, ...] = ()  # the names of those dimensions
    x: Any = None  # as the user gave it
    has_sites: bool = False  # whether the channels stand for stations
    records: int = 1  # how many records of one shape lie end to end along the first axis

    @property
    def times(self) -> Any:
        """What placed the rows, as the user gave it: `x`, or else y's index. None if neither."""
        return next(iter(self.coordinates), None) if self.x is None else self.x

    @property
    def ndim(self) -> int:
        """Number of input dimensions, D."""
        return len(self.origin)

    @property
    def shape(self) -> tuple[int, ...]:
        """Shape of the values, without the channel axis."""
        return self.values.shape[:-1]

    @property
    def channels(self) -> int:
        """Number of channels, M, which is 1 if y had no channel axis."""
        return self.values.shape[-1]

    @property
    def is_complex(self) -> bool:
        """Whether the values are complex."""
        return self.values.dtype.kind == "c"

    def layout(self, form: str, shapes: tuple[tuple[int, ...], ...]) -> Layout:
        """Return a `Layout`, the note of how the user arranged y, so that results can match it.

        `form` says whether y was one record, a stack or a list, and `shapes` holds each record's
        shape. Whether y has a channel axis, and which axes were flipped, is taken from this record.
        """
        return Layout(form, shapes, self.has_channels, self.reversed_axes, rounding=self.rounding)


def read_spacing(spacing: Any, ndim: int | None) -> Any:
    """Read `spacing` as a vector with a positive step for each axis. None means a step of 1.

    A scalar is repeated for all `ndim` axes, or stands for one axis if `ndim` is None.
    """
    if as_times(spacing) is not None:
        raise TypeError("spacing must be a number, in the unit that you want; not a time span.")
    steps = numeric("spacing", 1.0 if spacing is None else spacing)
    if steps.ndim > 1 or steps.size == 0 or (steps.ndim == 1 and ndim not in {None, len(steps)}):
        raise ValueError(
            f"spacing must be a scalar or have one entry for each of the {ndim or 'D'} axes, "
            f"but its shape is {steps.shape}."
        )
    host = concrete(steps)
    if host is not None and not np.all((host > 0) & np.isfinite(host)):
        raise ValueError(f"spacing must be positive and finite, but it is {host}.")
    if host is None:
        steps = nan_unless((steps > 0) & (steps < np.inf), steps)
    else:
        steps = host.astype(np.float64)
    return steps if steps.ndim else steps.reshape(1).repeat(ndim or 1)


def _coordinate_values(
    coordinate: Any, workdays: Workdays | None = None
) -> tuple[np.ndarray | None, Clock | None]:
    """Return an index as numbers and, if it holds times, the `Clock` (rule) that converted them.

    Both are None for an index of text or categories. `workdays` is an earlier fit's business
    calendar, in which to count dates.
    """
    if (times := as_times(coordinate)) is not None:
        clock = clock_for(times._replace(workdays=workdays or times.workdays))
        return clock.numbers("y's index", times), clock
    is_plain = getattr(getattr(coordinate, "dtype", None), "name", "category") != "category"
    values = numbers_among_objects(np.asarray(coordinate)) if is_plain else None
    return values if values is not None and values.dtype.kind in "iuf" else None, None


def _empty_rows(y: Unwrapped) -> np.ndarray | None:
    """Return a mask of the rows of y that are all NaN, or None if y is traced."""
    values = concrete(y.values)
    return None if values is None else np.isnan(values).all(tuple(range(1, values.ndim)))


def _count_axes(y: Unwrapped, spacing: Any, ndim: int | None) -> int:
    """Return how many of y's dimensions are axes of the grid. One more may hold channels.

    The count is `ndim` if given, or else the length of `spacing`, or else it is inferred from y's
    labels. A bare array is a series.
    """
    if ndim is not None:
        return ndim
    if spacing is not None:
        return len(read_spacing(spacing, None))
    if y.coordinates is None or y.dimensions is None or y.dimensions[-1] is None:
        return 1
    first, last = (_coordinate_values(y.coordinates[end])[0] for end in (0, -1))
    if last is None or len(y.coordinates) == 1:
        return max(len(y.coordinates) - 1, 1)
    if first is None or (last.dtype.kind in "iu" and len(last) < _SHORTEST_NUMBERED_AXIS):
        raise ValueError(
            f"y with dimensions {y.dimensions} could be a field or hold channels. For a field, "
            "pass one spacing for each axis. Channels go last, labelled by text or not at all."
        )
    return len(y.coordinates)


def place_on_grid(
    y: Unwrapped, spacing: Any, ndim: int, workdays: Workdays | None = None
) -> Placement:
    """Find the origin and steps of y's grid, from `spacing` or else from y's own coordinates.

    A series with an uneven index and no `spacing` gets scattered points in place of a grid.
    `workdays` is an earlier fit's business calendar, in which to count dates.
    """
    steps = read_spacing(spacing, ndim)
    origin = np.zeros(ndim)
    clocks: list[Clock | None] = [None] * ndim
    reversed_axes = []
    roundings = []
    for axis, coordinate in enumerate((y.coordinates or ())[:ndim]):
        check_index(coordinate)
        values, clock = _coordinate_values(coordinate, None if axis else workdays)
        if axis and clock and values is not None:
            values = values + clock.epoch
            clock = clock_for_axis(clock, axis)
        if isinstance(coordinate, Unindexed) and spacing is None:
            raise ValueError(
                f"y's axis {axis} has the coordinates {coordinate.names} but no index. If one "
                "places the data, make it the index (swap_dims) or pass it as x=; else drop them."
            )
        if values is None:
            if coordinate is not None and spacing is None:
                raise TypeError(
                    f"y's axis {axis} is labelled by text, which gives no spacing. Convert it "
                    "(pandas.to_datetime), pass plain values (with spacing= or x= if needed), or "
                    "transpose y if these are channels."
                )
            continue
        if spacing is None:
            check_not_date_digits("y's index", values[:, None])
        step = coordinate_step(coordinate, values, clock)
        start = values.min()
        scale = clock.seconds if clock else 1.0
        if step is None and scale and (grid := rounded_grid(values, scale)):
            rounding, start = grid
            step = rounding.step
            roundings.append((axis, rounding))
        if step is None and (ndim > 1 or spacing is not None):
            raise ValueError(
                f"y's coordinate on axis {axis} is not evenly spaced, so it is not a grid. Reindex "
                "y to a regular grid with NaN in the gaps, or give the points by x=, not spacing=."
                + (" If these are channels, label them by text." if axis else "")
            )
        if step is None:
            points = read_points("y's index", values, is_empty=_empty_rows(y))
            return Placement(origin_of(points), (clock,), points=points)
        if step < 0:
            reversed_axes.append(axis)
        if spacing is None:
            steps[axis] = abs(step)
            origin[axis] = start
            clocks[axis] = clock
    return Placement(
        origin,
        tuple(clocks),
        spacing=steps,
        reversed_axes=tuple(reversed_axes),
        roundings=tuple(roundings) if spacing is None else (),
    )


def check_starts_at_zero(coordinates: tuple[Any, ...], conflict: str, remedy: str) -> None:
    """Raise if one of y's numeric `coordinates` is to be ignored, and does not start at 0.

    A point to predict at could then be meant as a coordinate or as a row. For the error, `conflict`
    says why the coordinates would be ignored, and `remedy` how to use them.
    """
    for values, clock in map(_coordinate_values, coordinates):
        if values is not None and clock is None and values.min() != 0:
            raise ValueError(
                f"y's coordinates start at {values.min()}, but {conflict}. {remedy}, or pass plain "
                "values (to_numpy)."
            )


def _check_layout(
    shape: tuple[int, ...], axes: int, channels: int | None, points: int | None
) -> None:
    """Raise if the data's `shape` does not fit the expected numbers of axes, channels and points.

    `channels` and `points` may be None, for any number. A shape that looks transposed is refused
    too.
    """
    if len(shape) not in {axes, axes + 1}:
        raise ValueError(
            f"y has shape {shape}, but the data have {axes} "
            f"{'axis' if axes == 1 else 'axes'} and at most one more for channels. "
            "For a field, pass one spacing for each axis; at given points, one row for each point. "
            "Trials go to fit(replicates=True) or GaussianProcess.log_prob as (trials, times, "
            "channels)."
        )
    y_channels = shape[axes] if len(shape) > axes else 1
    size = math.prod(shape[:axes])
    is_wide = y_channels > size if channels is None else shape[0] == channels != y_channels
    if len(shape) > axes and (is_wide or (points is not None and shape[0] != points == y_channels)):
        raise ValueError(
            f"y has shape {shape} and looks transposed: channels go on the last axis. Pass "
            "y.T if its rows are channels, or one spacing for each axis if it is a field. For "
            "trials, use fit(replicates=True); with channels they go as (trials, times, channels)."
        )
    if points is not None and shape[0] != points:
        raise ValueError(f"x has {points} points, but y has {shape[0]} rows; they must match.")
    if channels not in {None, y_channels}:
        raise ValueError(
            f"y of shape {shape} has {y_channels} channels, but the kernel has {channels}. If y "
            "is a batch of series, put them on the first axis, and use GaussianProcess.log_prob, "
            "fit(replicates=True) or jax.vmap. Related series need a kernel with channels=, and a "
            "field needs a TensorProductKernel."
        )


def _check_sites(shape: tuple[int, ...], sites: int | None) -> None:
    """Raise unless y's shape is (times, sites), with this many sites."""
    if shape[1:] == (sites,):
        return
    remedy = " Transpose y." * (len(shape) == 2 and shape[0] == sites)
    remedy += " If its first axis holds records, pass replicates=True." * (shape[2:] == (sites,))
    raise ValueError(
        f"sites has {sites} rows, so y, or with replicates=True each of its records, must have the "
        f"shape (times, {sites}). But its shape is {shape}.{remedy}"
    )


def check_values(values: Any) -> None:
    """Raise if concrete values include an infinity or are all missing."""
    host = concrete(values)
    if host is None:
        return
    if np.any(np.isinf(host)):
        raise ValueError("y has infinite values. Mark missing values with NaN.")
    if np.all(np.isnan(host)):
        raise ValueError("y is all missing (NaN); there is nothing to use.")


def read_record(y: Unwrapped, spacing: Any, x: Any, expected: Expected) -> Record:
    """Read one series or field y as a `Record`, on a grid of this `spacing` or at points `x`.

    It checks the coordinates, and the shape against what a kernel or an earlier fit requires
    (`expected`). Infinite or missing values are left for `check_values`.
    """
    ndim, channels, least_dtype, has_sites, workdays, grid = expected
    if spacing is not None and x is not None:
        raise ValueError("Pass spacing for a grid or x for given points, not both.")
    values = y.values
    if values.size == 0:
        raise ValueError(f"y is empty: its shape is {values.shape}.")
    check_grid("y", values.size, "Split it, or average it to a coarser grid.")
    if has_sites:
        _check_sites(values.shape, channels)
    if x is None:
        axes = _count_axes(y, spacing, ndim)
        _check_layout(values.shape, axes, channels, None)
        placement = place_on_grid(y, spacing, axes, workdays)
        if grid is not None:
            indexes = y.coordinates or (None,) * axes
            unlabelled = tuple(axis for axis in grid.reversed_axes if indexes[axis] is None)
            placement = placement._replace(
                origin=grid.origin, reversed_axes=placement.reversed_axes + unlabelled
            )
        axis_names = (y.dimensions or (None,) * axes)[:axes]
    else:
        check_labels("x", x, (y.coordinates or ())[:1])
        axes = 1
        points, point_labels = read_points_and_labels(x, ndim, is_empty=_empty_rows(y))
        check_not_date_digits("x", points)
        _check_layout(values.shape, 1, channels, len(points))
        placement = Placement(origin_of(points), point_labels.clocks, points=points)
        axis_names = point_labels.axes
    has_channels = values.ndim > axes
    channel_labels = y.coordinates[-1] if has_channels and y.coordinates else None
    channel_labels = None if isinstance(channel_labels, Unindexed) else channel_labels
    dtype = precision_of(values, x if hasattr(x, "dtype") else None, spacing)
    host = concrete(values)
    values = values if host is None else host
    values = values if has_channels else values[..., None]
    channel_names = (y.name if not has_channels else None,) * values.shape[-1]
    channel_names = (
        channel_names if channel_labels is None else tuple(names_in(channel_labels).tolist())
    )
    return Record(
        values=flip(values, placement.reversed_axes) if placement.reversed_axes else values,
        spacing=placement.spacing,
        points=placement.points,
        origin=placement.origin,
        has_channels=has_channels,
        labels=Labels(channel_names, axis_names, placement.clocks, placement.roundings),
        dtype=dtype if least_dtype is None else np.promote_types(dtype, least_dtype),
        rounding=float(np.finfo(dtype).eps),
        reversed_axes=placement.reversed_axes,
        coordinates=y.coordinates or (),
        dimensions=y.dimensions or (),
        x=x,
        has_sites=has_sites,
    )
