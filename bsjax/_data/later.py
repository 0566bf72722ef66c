"""Reading new data the way a fit's data were read, so that the fitted kernel applies to them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from bsjax._data.checks import FEWEST_VALUES
from bsjax._data.containers import Labels, Unwrapped, unwrap
from bsjax._data.covariates import are_named
from bsjax._data.frame import Frame
from bsjax._data.matching import check_axis
from bsjax._data.observations import Observations, are_alike
from bsjax._data.reading import DataArguments
from bsjax._data.record import Placement, check_starts_at_zero
from bsjax._data.sources import read_any
from bsjax._data.station_rows import regular_steps, step_and_sites
from bsjax._linalg.arrays import is_known_true, namespace
from bsjax._linalg.portable import on_host, setting


def _grid_axes(earlier: Observations) -> int:
    """Return how many of y's axes were located by a grid or by an index in a fit's data."""
    return len(earlier.frame.layout.shapes[0]) - bool(earlier.stations)


def _has_row_for_each_step(earlier: Observations) -> bool:
    """Return whether a fit's data were given as a complete grid or as stations."""
    return bool(earlier.stations) or (earlier.spacing is not None and earlier.frame.cells is None)


def _was_placed_by_labels(earlier: Observations) -> bool:
    """Return whether a fit's data, `earlier`, are in the coordinates of an index.

    That index is their own, or that of the fit that was conditioned on them. The result is False if
    the user passed `spacing` or `x`, or only ever bare arrays.
    """
    frame = earlier.frame
    passed = frame.wrapping.told if frame.wrapping else {}
    if passed.get("has_x", not _has_row_for_each_step(earlier)):
        return False
    # Bare arrays and files of format 3 do not say whether a spacing was passed. A grid with a given
    # spacing has no clock and starts at zero.
    has_origin = is_known_true(frame.origin.total[: _grid_axes(earlier)].any())
    return bool(frame.labels.clock) or has_origin or not passed.get("has_spacing", True)


def _grid_of(earlier: Observations) -> Placement:
    """Return the grid of a fit's data, `earlier`, for new data that have no coordinates.

    An axis of times becomes one of numbers from 0, so that no date is assumed for such data.
    """
    if not _has_row_for_each_step(earlier):
        raise ValueError("The fit's data lay at given points, so pass those of y as x=.")
    frame = earlier.frame
    axes = _grid_axes(earlier)
    steps = regular_steps(earlier)
    origin = frame.origin.total[:axes]
    if frame.layout.trimmed:
        origin = origin - np.array(frame.layout.trimmed, origin.dtype) * steps
    origin = origin * np.array([not clock for clock in frame.labels.clocks[:axes]], origin.dtype)
    return Placement(origin, (None,) * axes, steps, reversed_axes=frame.layout.reversed_axes)


def _records_and_indexes(
    earlier: Observations, y: Any, has_x: bool
) -> tuple[bool, tuple[Any, ...]]:
    """Return whether new data y are several records, and the first record's index on each axis.

    y holds several records if it has one more axis than a record of the fit's data, `earlier`. A
    plain array has no indexes, and an xarray dimension without coordinates has the index None.
    """
    layout = earlier.frame.layout
    is_listed = isinstance(y, list | tuple) and len(y) > 0
    first = y[0] if is_listed else y
    is_container = any(hasattr(first, name) for name in ("iloc", "coords", "columns"))
    first = unwrap("y", first) if is_container else Unwrapped(first)
    shape = (len(y),) * is_listed + np.shape(first.values)
    is_replicated = len(shape) > (1 if has_x else len(layout.shapes[0])) + layout.has_channels
    if is_replicated and (max(map(len, y)) if is_listed else shape[1]) < FEWEST_VALUES:
        raise ValueError(
            f"y has one more axis than the fit's data, of shape {layout.shapes[0]}, and so "
            "would be many very short records. Drop that axis, or put the records on the first."
        )
    indexes = (first.coordinates or ())[is_replicated and not is_listed :]
    return is_replicated, indexes[: _grid_axes(earlier)]


def _check_indexes(earlier: Observations, later: Observations, indexes: tuple[Any, ...]) -> None:
    """Raise if new data, `later`, were placed by `indexes` that cannot be in a fit's coordinates.

    Such an index holds numbers where the fit's data, `earlier`, had times. Or it is absent or
    pandas' default, and the fit's data did not start at one of its rows or take whole steps.
    """
    for axis, index in enumerate(indexes):
        start, length = earlier.frame.origin.total[axis], later.frame.layout.shapes[0][axis]
        has_fractions = (earlier.geometry.coordinates.total[..., axis] % 1 > 0).any()
        is_range = hasattr(index, "stop")
        is_default = index is None or (is_range and (index.start, index.step) == (0, 1))
        is_mistaken = is_default and is_known_true(
            has_fractions | (start % 1 > 0) | (start < 0) | (start >= length)
        )
        had_times = earlier.frame.labels.clocks[axis] is not None
        if later.frame.labels.clocks[axis] is None and (had_times or is_mistaken):
            raise ValueError(
                f"y's axis {axis} is labelled by {'numbers' if had_times else 'row numbers'}, but "
                f"the fit's data were placed by {'times' if had_times else 'other coordinates'}. "
                "Index y like the fit's data, or pass its coordinates as x=, or plain values "
                "(to_numpy) for the fit's grid."
            )


def _width_for(earlier: Observations, width: Any) -> Any:
    """Return the width of the region that each new value averages, or None for point values.

    It is `width` if given, and otherwise the width in a fit's data, `earlier`. Raises if it is not
    given and those data had several widths.
    """
    if width is not None or earlier.widths is None:
        return width
    rows = on_host(earlier.widths).reshape(-1, earlier.ndim)
    if not are_alike(len(rows), rows):
        raise ValueError("The fit had a width for each value, so pass those of y as width=.")
    return rows[0]


def _check_same_meaning(earlier: Labels, later: Labels, has_sites: bool) -> None:
    """Raise if new data count time in another unit than a fit's, or order their columns otherwise.

    `earlier` holds the labels of the fit's data, and `later` those of the new data.
    """
    for fit_unit, y_unit in zip(earlier.units, later.units, strict=True):
        if y_unit and not fit_unit:
            raise ValueError("y is placed by times, but the fit's data were placed by numbers.")
        if (
            fit_unit
            and y_unit
            and fit_unit.removeprefix("calendar ") != y_unit.removeprefix("calendar ")
        ):
            raise ValueError(
                f"y's times count in {y_unit}, but the fit's kernel counts in {fit_unit}. Pass "
                "times that are spaced like the fit's, with the same freq, or numbers in "
                f"{fit_unit} as x=."
            )
    for names, wanted in ((later.channels, earlier.channels), (later.axes, earlier.axes)):
        if len(names) > 1 and all(names) and all(wanted):
            are_columns = not (has_sites and names is later.channels)
            check_axis("y", np.array(names), (np.array(wanted),), "the fit", are_columns)


def _with_names_of(earlier: Frame, later: Observations) -> Observations:
    """Give the axes, channels and covariates of new data a fit's names, where they have none.

    Later input with labels is then still matched by name. `earlier` is the fit's metadata.
    """
    labels, mean = later.frame.labels, later.frame.mean
    if len(mean.names) != len(earlier.mean.names):
        raise ValueError(f"covariates must have the fit's columns, {list(earlier.mean.names)}.")
    check_axis("covariates", np.array(mean.names), (np.array(earlier.mean.names),), "the fit", True)

    def filled(names: tuple[str | None, ...], old: tuple[str | None, ...]) -> tuple[Any, ...]:
        return tuple(name or old_name for name, old_name in zip(names, old, strict=True))

    labels = dataclasses.replace(
        labels,
        channels=filled(labels.channels, earlier.labels.channels),
        axes=filled(labels.axes, earlier.labels.axes),
    )
    names = mean.names if are_named(mean.names) else earlier.mean.names
    return later.with_frame(labels=labels, mean=dataclasses.replace(mean, names=names))


def _with_trend_zero_of(earlier: Frame, later: Observations) -> Observations:
    """Make the trend of new data vanish where a fit's did, if the user gave the mean at that point.

    That point is the first date on an axis of times, which differs between the two sets of data.
    """
    frame = later.frame
    if frame.mean.has_constant or not frame.mean.degree:
        return later
    clocks = zip(earlier.labels.clocks, frame.labels.clocks, strict=True)
    epochs = np.array([old.epoch - new.epoch if old and new else 0 for old, new in clocks])
    is_dated = np.array([clock is not None for clock in frame.labels.clocks])
    with setting(jnp, later.precision):
        zero = earlier.origin.total - frame.origin.total + on_host(earlier.mean.zero) + epochs
        zero = namespace(zero, frame.mean.zero).where(is_dated, zero, frame.mean.zero)
        return later.with_frame(mean=frame.mean.vanishing_at(zero)).with_terms()


def read_like(earlier: Observations, y: Any, given: DataArguments) -> Observations:
    """Read new data y the way a fit's data, `earlier`, were read, so that its kernel applies.

    `given` holds the arguments that the user passed with y. The new data get the fit's sites and
    form of the mean, and also its grid and names unless they have their own.
    """
    frame = earlier.frame
    mean = frame.mean
    if bool(mean.names) != (given.covariates is not None):
        raise ValueError(
            f"The fit has the covariates {list(mean.names)}, so pass theirs for y as covariates=."
            if mean.names
            else "covariates were given, but the fit has none."
        )
    has_x = given.x is not None
    is_replicated, indexes = _records_and_indexes(earlier, y, has_x)
    has_index = any(index is not None for index in indexes)
    is_placed_by_index = not has_x and has_index and _was_placed_by_labels(earlier)
    grid = None if has_x or is_placed_by_index else _grid_of(earlier)
    if grid is not None and frame.wrapping is None:
        check_starts_at_zero(indexes, "the fit's values had none", "Fit labelled data")
    sites = None
    level = mean.level
    if earlier.stations:
        sites = step_and_sites(earlier.with_exact_places())[1] + frame.origin.total[1:]
        level = level + frame.site_means.offsets
    arguments = given._replace(
        spacing=grid and grid.spacing,
        width=_width_for(earlier, given.width),
        mean=None if mean.has_constant else level,
        trend=mean.degree,
        expected=given.expected._replace(
            workdays=frame.labels.clock and frame.labels.clock.workdays, grid=grid
        ),
    )
    later = read_any(
        y,
        arguments,
        sites=sites,
        replicates=is_replicated,
        x_may_be_grid=earlier.spacing is not None,
    )
    _check_same_meaning(frame.labels, later.frame.labels, earlier.stations > 0)
    if is_placed_by_index:
        _check_indexes(earlier, later, indexes)
    return _with_trend_zero_of(frame, _with_names_of(frame, later))
