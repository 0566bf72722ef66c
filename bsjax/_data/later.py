"""Reading new data the way a fit's data were read, so that the fitted kernel applies to them."""

import dataclasses
from typing import Any

import numpy as np

from bsjax._data.checks import FEWEST_VALUES
from bsjax._data.containers import Labels
from bsjax._data.matching import check_axis
from bsjax._data.observations import Observations, are_alike
from bsjax._data.reading import DataArguments
from bsjax._data.sources import read_any
from bsjax._data.station_rows import regular_steps, step_and_sites
from bsjax._linalg.arrays import is_known_true
from bsjax._linalg.portable import on_host


def _was_placed_by_labels(earlier: Observations) -> bool:
    """Return whether a fit's data, `earlier`, took their coordinates from their own index.

    It is False for a bare array, and if the user passed `spacing` or `x`.
    """
    frame = earlier.frame
    if frame.wrapping is None:
        return False
    # Files of format 3 do not say. A grid with a given spacing has no clock and starts at zero.
    seems_spaced = frame.labels.clock is None and not on_host(frame.origin.rounded).any()
    passed = frame.wrapping.told
    return not (passed.get("has_spacing", seems_spaced) or passed["has_x"])


def _spacing_for(earlier: Observations, y: Any, x: Any, is_replicated: bool) -> Any:
    """Return the `spacing` with which to read new data y: the step of a fit's data, `earlier`.

    Returns None if `x` or y's own index gives the coordinates. Failing those, it raises if the
    fit's data were not given as a grid or as stations.
    """
    record = y[0] if is_replicated and isinstance(y, list | tuple) else y
    is_labelled = hasattr(record, "iloc") or hasattr(record, "coords") or hasattr(record, "columns")
    if x is not None or (is_labelled and _was_placed_by_labels(earlier)):
        return None
    exact = earlier.with_exact_places()
    if earlier.stations:
        return step_and_sites(exact)[0]
    if earlier.spacing is None or earlier.frame.cells is not None:
        raise ValueError("The fit's data lay at given points, so pass those of y as x=.")
    return exact.spacing


def _origin_for(earlier: Observations) -> Any:
    """Return where new data without coordinates start: where a fit's data, `earlier`, did.

    An axis of times starts at zero instead, since such data are predicted at plain numbers.
    """
    frame = earlier.frame
    origin = frame.origin.total
    if frame.layout.trimmed:
        cut = np.array(frame.layout.trimmed, origin.dtype)
        origin = origin - cut * earlier.with_exact_places().spacing
    return origin * np.array([clock is None for clock in frame.labels.clocks], origin.dtype)


def _check_index_has_meaning(earlier: Observations, later: Observations) -> None:
    """Raise if new data, `later`, were placed by an index that cannot be in a fit's coordinates.

    Such an index holds numbers where the fit's data, `earlier`, had times. Or it holds the row
    numbers 0, 1, 2, … where the fit's coordinates were not whole numbers.
    """
    clock = earlier.frame.labels.clock
    if later.frame.labels.clock:
        return
    steps = regular_steps(later)
    is_row_numbers = steps is not None and is_known_true(
        (steps[0] == 1) & (later.frame.origin.total[0] == 0)
    )
    has_fractions = is_known_true((earlier.geometry.coordinates.total[..., 0] % 1 > 0).any())
    if clock or (is_row_numbers and has_fractions):
        raise ValueError(
            f"y's rows are labelled by {'numbers' if clock else 'row numbers'}, but the fit's data "
            f"were placed by {'times' if clock else 'other coordinates'}. Index y like the fit's "
            "data, or pass its coordinates as x=, or plain values (to_numpy) for the fit's spacing."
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


def read_like(earlier: Observations, y: Any, given: DataArguments) -> Observations:
    """Read new data y the way a fit's data, `earlier`, were read, so that its kernel applies.

    `given` holds the arguments that the user passed with y. The new data get the fit's sites, trend
    degree and covariate names, and its grid unless they have coordinates of their own.
    """
    x, covariates = given.x, given.covariates
    frame = earlier.frame
    mean = frame.mean
    if bool(mean.names) != (covariates is not None):
        raise ValueError(
            f"The fit has the covariates {list(mean.names)}, so pass theirs for y as covariates=."
            if mean.names
            else "covariates were given, but the fit has none."
        )
    record_axes = len(frame.layout.shapes[0]) + frame.layout.has_channels
    axes = 1 + np.ndim(y[0]) if isinstance(y, list | tuple) and y else np.ndim(y)
    is_replicated = axes > (record_axes if x is None else 1 + frame.layout.has_channels)
    if (
        is_replicated
        and (max(map(len, y)) if isinstance(y, list | tuple) else np.shape(y)[1]) < FEWEST_VALUES
    ):
        raise ValueError(
            f"y has one more axis than the fit's data, of shape {frame.layout.shapes[0]}, and so "
            "would be many very short records. Drop that axis, or put the records on the first."
        )
    sites = None
    level = mean.level
    if earlier.stations:
        sites = step_and_sites(earlier.with_exact_places())[1] + frame.origin.total[1:]
        level = level + frame.site_means.offsets
    spacing = _spacing_for(earlier, y, x, is_replicated)
    arguments = given._replace(
        spacing=spacing,
        width=_width_for(earlier, given.width),
        mean=None if mean.has_constant else level,
        trend=mean.degree,
        expected=given.expected._replace(
            workdays=frame.labels.clock and frame.labels.clock.workdays,
            origin=None if spacing is None else _origin_for(earlier),
        ),
    )
    later = read_any(
        y,
        arguments,
        sites=sites,
        replicates=is_replicated,
        x_may_be_grid=earlier.spacing is not None,
    )
    labels = later.frame.labels
    _check_same_meaning(frame.labels, labels, earlier.stations > 0)
    if spacing is None and x is None:
        _check_index_has_meaning(earlier, later)
    names = later.frame.mean.names
    if len(names) != len(mean.names):
        raise ValueError(f"covariates must have the fit's columns, {list(mean.names)}.")
    check_axis("covariates", np.array(names), (np.array(mean.names),), "the fit", True)
    if not earlier.stations:
        return later
    axis_names = labels.axes[:1] + frame.labels.axes[1:]  # the sites were passed without names
    return later.with_frame(labels=dataclasses.replace(labels, axes=axis_names))
