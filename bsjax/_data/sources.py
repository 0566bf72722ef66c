"""Reading a fit's data, whether they are one record, replicates or stations."""

from collections.abc import Callable
from typing import Any

from bsjax._data.lattice import on_lattice
from bsjax._data.matching import check_labels
from bsjax._data.mistakes import check_no_counter
from bsjax._data.noise_groups import with_noise_groups
from bsjax._data.observations import Observations
from bsjax._data.reading import DataArguments, Joined, as_observations, read_single
from bsjax._data.reading_noise import noise_for
from bsjax._data.record import Record
from bsjax._data.replicates import join_replicates
from bsjax._data.stations import read_stations
from bsjax._data.widths import (
    WIDTH_SHAPES,
    Widths,
    checked_rows,
    in_coordinate_units,
    is_shared,
    read_widths,
)
from bsjax._data.wrapping import Wrapping
from bsjax._linalg.arrays import namespace
from bsjax._linalg.portable import on_host


def _read_widths(width: Any, record: Record, as_covariates: Callable[[Any], Joined]) -> Widths:
    """Read a fit's `width` argument: the size of the region over which each value is an average.

    A width per value must be flipped, padded and joined as the values were. The callback
    `as_covariates` does that, by reading the data again with the widths passed as covariates.
    """
    if is_shared(width, record.ndim):
        return read_widths(width, (), record.labels.clocks)
    clock = record.labels.clock if record.ndim == 1 else None
    is_by_record = record.records > 1 and isinstance(width, list | tuple)
    if not is_by_record:  # time spans lose their labels when they become numbers
        check_labels("width", width, record.coordinates[: len(record.shape)], record.dimensions)
    numbers = [
        in_coordinate_units("width", part, clock) for part in (width if is_by_record else [width])
    ]
    try:
        rows = as_covariates(numbers if is_by_record else numbers[0]).covariates
    except ValueError as error:
        raise ValueError(f"{WIDTH_SHAPES} {str(error).replace('covariates', 'width')}") from None
    assert rows is not None
    values = on_host(record.values).reshape(len(rows.values), -1)
    return checked_rows(rows.values, record.ndim, ~namespace(values).isnan(values).all(1))


def read_any(
    y: Any,
    arguments: DataArguments,
    *,
    sites: Any,
    replicates: bool,
    x_may_be_grid: bool,
    may_stay_sharded: bool = False,
) -> Observations:
    """Read a fit's data into `Observations`: one record, replicates, or series at fixed `sites`.

    The result remembers y's container and labels. A series whose index is evenly spaced but for
    gaps becomes a grid. So does such a series at `arguments.x`, if `x_may_be_grid`. Values that
    average regions of different widths stay a list of points. If `may_stay_sharded`, replicates
    that are split between devices can stay there.
    """
    groups, width = arguments.noise_groups, arguments.width
    if sites is not None:
        if width is not None:
            raise ValueError(
                "width cannot be combined with sites. Pass the values as points, with a row of "
                "(time, place) for each in x=."
            )
        return read_stations(y, sites, arguments, replicates)

    def join(**changes: Any) -> Joined:
        changed = arguments._replace(**changes)
        if replicates:
            return join_replicates(y, changed, may_stay_sharded and groups is width is None)
        return read_single(y, changed)

    joined = join()
    check_no_counter(joined.record)
    widths = None
    if width is not None:
        widths = _read_widths(width, joined.record, lambda rows: join(covariates=rows))

    def as_grid_if_possible(joined: Joined) -> Joined:
        may_be_grid = (x_may_be_grid or arguments.x is None) and (
            widths is None or widths.ndim == 1
        )
        return on_lattice(joined, has_noise_groups=groups is not None) if may_be_grid else joined

    joined = as_grid_if_possible(joined)
    wrapping = Wrapping.of(y, joined.record.labels, joined.layout, arguments.spacing, arguments.x)
    data = as_observations(joined, arguments, widths).with_frame(wrapping=wrapping)
    if groups is None:
        return data
    try:
        numbered = as_grid_if_possible(join(noise=groups.numbers))
        numbers = noise_for(numbered.record, numbered.noise)
    except ValueError:
        raise ValueError(
            "noise_groups must be one label for all of y, or one for each of its rows or values. "
            "But it has another length or shape, or lacks a label where y has a value."
        ) from None
    by_row = numbers if numbers.ndim == 1 else numbers.reshape(data.values.shape)
    return with_noise_groups(data, groups.names, by_row)
