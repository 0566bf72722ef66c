"""Reading a fit's data, whether they are one record, replicates or stations."""

from typing import Any

from bsjax._data.lattice import on_lattice
from bsjax._data.mistakes import check_no_counter
from bsjax._data.noise_groups import with_noise_groups
from bsjax._data.observations import Observations
from bsjax._data.reading import DataArguments, Joined, as_observations, read_single
from bsjax._data.reading_noise import noise_for
from bsjax._data.replicates import join_replicates
from bsjax._data.stations import read_stations
from bsjax._data.wrapping import Wrapping


def read_any(
    y: Any,
    arguments: DataArguments,
    *,
    sites: Any,
    replicates: bool,
    x_may_be_grid: bool,
    may_stay_sharded: bool = False,
) -> Observations:
    """The observations, with a frame that remembers y's container.

    A series whose index lies on a lattice becomes a grid. So does one at `x`, if allowed.
    """
    if sites is not None:
        return read_stations(y, sites, arguments, replicates)
    groups = arguments.noise_groups

    def read(arguments: DataArguments) -> Joined:
        if replicates:
            joined = join_replicates(y, arguments, may_stay_sharded and groups is None)
        else:
            joined = read_single(y, arguments)
        check_no_counter(joined.record)
        if x_may_be_grid or arguments.x is None:
            return on_lattice(joined, has_noise_groups=groups is not None)
        return joined

    joined = read(arguments)
    wrapping = Wrapping.of(y, joined.record.labels, joined.layout, arguments.spacing, arguments.x)
    data = as_observations(joined, arguments).with_frame(wrapping=wrapping)
    if groups is None:
        return data
    try:
        numbered = read(arguments._replace(noise=groups.numbers))
        numbers = noise_for(numbered.record, numbered.noise)
    except ValueError:
        raise ValueError(
            "noise_groups must be one label for all of y, or one for each of its rows or values. "
            "But it has another length or shape, or lacks a label where y has a value."
        ) from None
    return with_noise_groups(data, groups.names, numbers)
