"""Reading replicates: independent records are padded to one shape and joined end to end."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from bsjax._data.alike import check_alike, on_common_clock, record_points
from bsjax._data.containers import (
    Unwrapped,
    plain_values,
    unwrap,
)
from bsjax._data.layout import LIST, STACK
from bsjax._data.matching import check_labels, times_or_none
from bsjax._data.points import flip, origin_of
from bsjax._data.reading import DataArguments, Joined, covariate_rows, covariates_for, covariates_of
from bsjax._data.reading_noise import noise_for, spread_over_sites
from bsjax._data.record import Record, check_values, read_record
from bsjax._data.sharded import ShardedRecords
from bsjax._data.widths import centred_on_periods
from bsjax._limits import check_grid
from bsjax._linalg.arrays import is_concrete, is_known_true, is_traced, namespace
from bsjax._linalg.portable import on_host

_SAME_STEP = 1e-6  # records' steps count as equal within this relative tolerance, for rounding
_PER_RECORD = "x", "noise", "covariates"  # given either once for all records, or once per record


def _is_per_record(value: Any, lengths: list[int], most_columns: int = 0) -> bool:
    """Return whether the argument `value`, such as x, has a separate entry for each replicate.

    The alternative is one array that all replicates share, with a row for each point. `lengths`
    holds the replicates' lengths. A square array could be either, and counts as shared if it has at
    most `most_columns` columns.
    """
    if isinstance(value, list | tuple):
        if value and all(np.ndim(entry) and not isinstance(entry, list | tuple) for entry in value):
            if len(value) == len(lengths):
                return True
            if len(value) != lengths[0]:
                raise ValueError(
                    f"y has {len(lengths)} records, but a list of x, noise or covariates for them "
                    f"has {len(value)} entries."
                )
        if [len(entry) if isinstance(entry, list | tuple) else None for entry in value] != lengths:
            return False
        shape: Any = len(value), len(value[0])
    else:
        shape = getattr(value, "shape", ())
    is_square = len(shape) == 2 and shape[0] == shape[1] <= most_columns
    return shape[:2] == (len(lengths), lengths[0]) and not is_square


def _is_noise_per_record(noise: Any, lengths: list[int], channels: int) -> bool:
    """Return whether `noise` has a separate entry for each replicate, given their `lengths`.

    A list with one number per replicate does, unless its length also equals the number of
    `channels` or a replicate's length, which makes it ambiguous.
    """
    is_listed = isinstance(noise, list | tuple) and len(noise) == len(lengths) != channels
    is_numbers = is_listed and all(np.ndim(entry) == 0 for entry in noise)
    return (is_numbers and len(lengths) not in lengths) or _is_per_record(noise, lengths, channels)


def _which_are_per_record(
    arguments: DataArguments, lengths: list[int], channels: int
) -> dict[str, bool]:
    """Return, for each of x, noise and covariates, whether it was given separately per record."""
    is_per_record = {
        "x": _is_per_record(arguments.x, lengths, 3),
        "noise": _is_noise_per_record(arguments.noise, lengths, channels),
        "covariates": _is_per_record(arguments.covariates, lengths),
    }
    if arguments.expected.has_sites:  # per-record arrays have one more axis than one record's
        if hasattr(arguments.noise, "shape"):
            is_per_record["noise"] = len(arguments.noise.shape) == 3
        is_per_record["covariates"] |= len(getattr(arguments.covariates, "shape", ())) == 4
    return is_per_record


def _entry_per_record(name: str, value: Any, is_per_record: bool, count: int) -> Any:
    """Return an argument as `count` entries, one per record, repeating it if it is shared."""
    if is_per_record and len(value) not in {1, count}:
        raise ValueError(f"y has {count} records, but {name} has an entry for {len(value)}.")
    entries = value if is_per_record else [value]
    return entries if len(entries) == count else [entries[0]] * count


def _pad_and_join(arrays: list[Any], shape: tuple[int, ...], **padding: Any) -> Any:
    """Pad each array's leading axes to `shape`, and concatenate the arrays along the first axis."""
    xp = namespace(arrays := on_host(arrays))

    def padded(array: Any) -> Any:
        widths = [(0, size - length) for size, length in zip(shape, array.shape, strict=False)]
        return xp.pad(array, widths + [(0, 0)] * (array.ndim - len(shape)), **padding)

    return xp.concatenate([padded(array) for array in arrays])


def _read_records(y: Any, arguments: DataArguments) -> tuple[list[Record], Any, list[Any]]:
    """Read each record of y separately. Returns the records, their noise and their covariates.

    The records and the covariates are lists, with an entry for each record. The noise is one array
    of channel variances if all records share that, and otherwise such a list.
    """
    unwrapped = [unwrap(f"y's record {number}", record) for number, record in enumerate(y)]
    if not unwrapped or not all(record.values.ndim for record in unwrapped):
        raise ValueError("With replicates=True, y must be a list of records, or a stack of them.")
    lengths = [len(record.values) for record in unwrapped]
    for name in _PER_RECORD:
        value = getattr(arguments, name)
        lacking = [entry is None for entry in value] if isinstance(value, list | tuple) else []
        if len(lacking) == len(unwrapped) and any(lacking):
            raise ValueError(
                f"{name} is None for record {lacking.index(True)}. Give it for every record."
            )

    channels = unwrapped[0].values.shape[-1] if unwrapped[0].values.ndim > 1 else 1
    is_per_record = _which_are_per_record(arguments, lengths, channels)
    entries = [
        _entry_per_record(name, getattr(arguments, name), is_per_record[name], len(unwrapped))
        for name in _PER_RECORD
    ]
    records = []
    noises = []
    tables = []
    for number, (record, x, noise, covariates) in enumerate(zip(unwrapped, *entries, strict=True)):
        try:
            read = read_record(record, arguments.spacing, x, arguments.expected)
            records.append(centred_on_periods(read, arguments.width))
            noises.append(noise_for(records[-1], noise))
            tables.append(covariates_for(records[-1], covariates))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In record {number}: {error}") from error
    records = on_common_clock(records)
    check_alike(records)
    is_shared = not is_per_record["noise"] and all(noise.ndim == 1 for noise in noises)
    return records, noises[0] if is_shared else noises, tables


def _join_records(
    records: list[Record], shape: tuple[int, ...], has_spacing: bool
) -> tuple[Record, Float[np.ndarray, "R D"]]:
    """Pad replicates to `shape`, and join them end to end as one `Record`.

    Also returns the coordinates at which each starts, relative to the first. The result is a grid
    only if all are grids with the same spacing, which is certain if the user passed one
    (`has_spacing`).
    """
    first = records[0]
    is_grid = all(record.spacing is not None for record in records) and (
        has_spacing
        or np.allclose([record.spacing for record in records], first.spacing, _SAME_STEP, 0)
    )
    if not is_grid and first.spacing is not None and first.ndim > 1:
        raise ValueError("y's records are fields with different spacings. Pass their points as x=.")
    check_grid("y, with its records padded to one shape,", len(records) * math.prod(shape), "")
    joined = dataclasses.replace(
        first,
        values=_pad_and_join(
            [1.0 * record.values for record in records], shape, constant_values=np.nan
        ),
        dtype=np.result_type(*{record.dtype for record in records}),
        reversed_axes=(),
        coordinates=first.coordinates[-1:] * first.has_channels,
        records=len(records),
    )
    starts = np.zeros((len(records), first.ndim))
    if is_grid:
        return joined, starts + [record.origin - first.origin for record in records]
    point_sets = [record_points(record) for record in records]
    origin = origin_of(_pad_and_join(point_sets, shape, mode="edge"))
    if is_concrete(point_sets):
        # Move the records to one origin: if they lie far apart, float32 would lose the small
        # distances within each.
        origin = point_sets[0].min(0)
        starts += [points.min(0) - origin for points in point_sets]
        point_sets = [points - start for points, start in zip(point_sets, starts, strict=True)]
    all_points = _pad_and_join(point_sets, shape, mode="edge")
    return dataclasses.replace(joined, spacing=None, points=all_points, origin=origin), starts


def _read_list(y: Any, arguments: DataArguments, form: str) -> Joined:
    """Read the replicates in y one at a time and join them, so their lengths and points may differ.

    `form` notes whether the user gave y as a list or as a stacked array, for results to match.
    """
    records, noise, tables = _read_records(y, arguments)
    first = records[0]
    shapes = tuple(record.shape for record in records)
    shape = tuple(np.max(shapes, 0).tolist())
    joined, starts = _join_records(records, shape, arguments.spacing is not None)
    check_values(joined.values)
    if isinstance(noise, list):
        pairs = zip(noise, records, strict=True)
        noise = _pad_and_join(
            [namespace(part).broadcast_to(part, record.values.shape) for part, record in pairs],
            shape,
        )
    covariates = tables[0]
    if covariates is not None:
        columns = [flip(table.columns(covariates.names), first.reversed_axes) for table in tables]
        covariates = covariate_rows(covariates._replace(values=_pad_and_join(columns, shape)), ())
    return Joined(joined, noise, covariates, first.layout(form, shapes), starts)


def _read_stack(
    y: Unwrapped, arguments: DataArguments, sharded: ShardedRecords | None = None
) -> Joined:
    """Read a stacked array of replicates that share their coordinates, and join them end to end.

    If y is only a sample of replicates that are split between devices, `sharded` holds them all.
    """
    values = on_host(y.values)
    count = len(values)
    labels = (part and part[1:] for part in (y.dimensions, y.coordinates))
    first_y = Unwrapped(values[0], y.name, *labels)
    first = read_record(first_y, arguments.spacing, arguments.x, arguments.expected)
    first = centred_on_periods(first, arguments.width)
    flipped_axes = tuple(axis + 1 for axis in first.reversed_axes)

    def end_to_end(array: Any, has_record_axis: bool) -> Any:
        array = on_host(array)
        if not has_record_axis:
            array = namespace(array).broadcast_to(array, (count, *array.shape))
        return flip(array, flipped_axes).reshape(-1, *array.shape[2:])

    record = dataclasses.replace(
        first,
        values=end_to_end(values.reshape(count, *first.values.shape), True),
        points=None if first.points is None else end_to_end(first.points, False),
        reversed_axes=(),
        coordinates=first.coordinates[-1:] * first.has_channels,
        records=count,
    )
    if sharded is None:
        check_values(record.values)
    noise = arguments.noise
    variances = plain_values("noise", noise)
    if first.has_sites:
        variances = spread_over_sites(noise, values.shape)
    if variances.shape in {values.shape, (count, *first.shape)}:
        noise = end_to_end(variances.reshape(count, *first.shape, -1), True)
        noise = namespace(noise).broadcast_to(noise, record.values.shape)
    elif variances.shape not in {(), (first.channels,)}:
        unmasked = dataclasses.replace(first, values=np.zeros(first.values.shape), reversed_axes=())
        noise = end_to_end(noise_for(unmasked, noise), False)
    covariates = arguments.covariates
    if covariates is not None:
        has_axis = np.ndim(covariates) > len(first.shape)
        is_per_record = _which_are_per_record(arguments, [first.shape[0]] * count, first.channels)
        has_record_axis = has_axis and is_per_record["covariates"]
        rows = covariates_of(first, covariates, (count,) * has_record_axis)
        covariates = covariate_rows(
            rows._replace(values=end_to_end(rows.values, has_record_axis)), ()
        )
    total = count if sharded is None else len(sharded.values)
    layout = first.layout(STACK, (first.shape,) * total)
    return Joined(record, noise, covariates, layout, np.zeros((count, first.ndim)), sharded)


def _read_sharded(sharded: ShardedRecords, arguments: DataArguments) -> Joined:
    """Read a sample of records that are split between devices, keeping a reference to them all."""
    counts, infinite = sharded.count_values()
    if is_known_true(infinite):
        check_values(np.array(np.inf))
    sample = Unwrapped(sharded.run(np.int32(0)))
    return _read_stack(sample, arguments, dataclasses.replace(sharded, counts=counts))


def _check_trials(shape: tuple[int, ...], channels: int | None) -> None:
    """Raise if a stack of series looks transposed, as (records, channels, times).

    The right order is (records, times, channels).
    """
    _, rows, columns = shape
    if rows < columns if channels is None else rows == channels != columns:
        raise ValueError(
            f"y has shape {shape} and looks transposed: trials go as (trials, times, channels). "
            "Pass y.swapaxes(1, 2), or one spacing for each axis if the records are fields."
        )


def join_replicates(y: Any, arguments: DataArguments, may_stay_sharded: bool) -> Joined:
    """Read independent records from a list or a stacked array, and join them end to end.

    If `may_stay_sharded`, a stack that is split between devices can stay there, and only a sample
    of its records is read.
    """
    if isinstance(y, list | tuple):
        return _read_list(y, arguments, LIST)
    unwrapped = unwrap("y", y, is_placed=False)
    shape = unwrapped.values.shape
    if len(shape) < 2 or not math.prod(shape):
        raise ValueError(
            f"With replicates=True, y's first axis holds the records, but its shape is {shape}."
        )
    expected = arguments.expected
    is_series = expected.ndim in {None, 1} and np.size(arguments.spacing) == 1
    if len(shape) == 3 and is_series and unwrapped.coordinates is None and not expected.has_sites:
        _check_trials(shape, expected.channels)
    coordinates = unwrapped.coordinates or ()
    for name in _PER_RECORD:
        times = (times_or_none(arguments.x),) * (name == "covariates")
        check_labels(name, getattr(arguments, name), coordinates + times, unwrapped.dimensions)
    channels = shape[-1] if len(shape) > 2 else 1
    is_per_record = _which_are_per_record(arguments, [shape[1]] * shape[0], channels)
    sharded = ShardedRecords.of(y) if may_stay_sharded and not any(is_per_record.values()) else None
    if sharded is not None:
        return _read_sharded(sharded, arguments)
    if not (is_traced(unwrapped.values) or is_concrete(unwrapped.values)):
        raise ValueError(
            "y is split between processes. It must then be split along its first axis, its records "
            "must share x, noise and covariates, and robust and the Whittle methods cannot be used."
        )
    is_listed = any(
        is_per_record[name] and isinstance(getattr(arguments, name), list | tuple)
        for name in _PER_RECORD
    )
    if is_per_record["x"] or is_listed:
        return _read_list(y, arguments, STACK)
    return _read_stack(unwrapped, arguments)
