"""Reading independent records as one: padded to one shape, and end to end."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from bsjax._data.alike import check_alike, on_one_clock, points_of
from bsjax._data.containers import (
    Unwrapped,
    plain_values,
    unwrap,
)
from bsjax._data.layout import LIST, STACK
from bsjax._data.matching import check_labels, only_times
from bsjax._data.points import flip, origin_of
from bsjax._data.reading import DataArguments, Joined, covariate_rows, covariates_for, covariates_of
from bsjax._data.reading_noise import noise_for, spread_over_sites
from bsjax._data.record import Record, check_values, read_record
from bsjax._data.sharded import ShardedRecords
from bsjax._limits import check_grid
from bsjax._linalg.arrays import is_concrete, is_known_true, is_traced, namespace
from bsjax._linalg.portable import on_host

_SAME_STEP = 1e-6  # relative
_PER_RECORD = "x", "noise", "covariates"  # arguments that records may share, or have their own


def _is_for_each(value: Any, lengths: list[int], extra: int = 0) -> bool:
    """Whether `value` holds an entry for each record, as long as that record.

    The alternative is one value for all, with a row for each point and up to `extra` columns.
    """
    if isinstance(value, list | tuple):
        if value and all(np.ndim(own) and not isinstance(own, list | tuple) for own in value):
            if len(value) == len(lengths):
                return True
            if len(value) != lengths[0]:
                raise ValueError(
                    f"y has {len(lengths)} records, but a list of x, noise or covariates for them "
                    f"has {len(value)} entries."
                )
        if [len(own) if isinstance(own, list | tuple) else None for own in value] != lengths:
            return False
        shape: Any = len(value), len(value[0])
    else:
        shape = getattr(value, "shape", ())
    is_square = len(shape) == 2 and shape[0] == shape[1] <= extra
    return shape[:2] == (len(lengths), lengths[0]) and not is_square


def _is_noise_for_each(noise: Any, lengths: list[int], channels: int) -> bool:
    """A list of numbers is for the records, unless it could be for the channels."""
    is_listed = isinstance(noise, list | tuple) and len(noise) == len(lengths) != channels
    is_numbers = is_listed and all(np.ndim(own) == 0 for own in noise)
    return (is_numbers and len(lengths) not in lengths) or _is_for_each(noise, lengths, channels)


def _which_are_for_each(
    arguments: DataArguments, lengths: list[int], channels: int
) -> dict[str, bool]:
    is_own = {
        "x": _is_for_each(arguments.x, lengths, 3),
        "noise": _is_noise_for_each(arguments.noise, lengths, channels),
        "covariates": _is_for_each(arguments.covariates, lengths),
    }
    if arguments.expected.has_sites:  # an array with an axis more than a record's has one for each
        if hasattr(arguments.noise, "shape"):
            is_own["noise"] = len(arguments.noise.shape) == 3
        is_own["covariates"] |= len(getattr(arguments.covariates, "shape", ())) == 4
    return is_own


def _for_each(name: str, value: Any, is_own: bool, count: int) -> Any:
    """An argument's entry for each of so many records."""
    if is_own and len(value) not in {1, count}:
        raise ValueError(f"y has {count} records, but {name} has an entry for {len(value)}.")
    return value if is_own and len(value) == count else [value[0] if is_own else value] * count


def _stacked(arrays: list[Any], shape: tuple[int, ...], **padding: Any) -> Any:
    """The arrays, each padded to this shape, end to end."""
    xp = namespace(arrays := on_host(arrays))

    def padded(array: Any) -> Any:
        widths = [(0, size - own) for size, own in zip(shape, array.shape, strict=False)]
        return xp.pad(array, widths + [(0, 0)] * (array.ndim - len(shape)), **padding)

    return xp.concatenate([padded(array) for array in arrays])


def _read_each(y: Any, arguments: DataArguments) -> tuple[list[Record], Any, list[Any]]:
    """The records; their noise, as a list if it is not one for all; and their covariates."""
    found = [unwrap(f"y's record {number}", own) for number, own in enumerate(y)]
    if not found or not all(own.values.ndim for own in found):
        raise ValueError("With replicates=True, y must be a list of records, or a stack of them.")
    lengths = [len(own.values) for own in found]
    for name in _PER_RECORD:
        value = getattr(arguments, name)
        lacking = [own is None for own in value] if isinstance(value, list | tuple) else []
        if len(lacking) == len(found) and any(lacking):
            raise ValueError(f"{name} is None for record {lacking.index(True)}; all need theirs.")

    channels = found[0].values.shape[-1] if found[0].values.ndim > 1 else 1
    is_own = _which_are_for_each(arguments, lengths, channels)
    listed = [
        _for_each(name, getattr(arguments, name), is_own[name], len(found)) for name in _PER_RECORD
    ]
    records = []
    noises = []
    tables = []
    for number, (own, x, noise, covariates) in enumerate(zip(found, *listed, strict=True)):
        try:
            records.append(read_record(own, arguments.spacing, x, arguments.expected))
            noises.append(noise_for(records[-1], noise))
            tables.append(covariates_for(records[-1], covariates))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In record {number}: {error}") from error
    records = on_one_clock(records)
    check_alike(records)
    is_shared = not is_own["noise"] and all(own.ndim == 1 for own in noises)
    return records, noises[0] if is_shared else noises, tables


def _joined(
    records: list[Record], shape: tuple[int, ...], has_spacing: bool
) -> tuple[Record, Float[np.ndarray, "R D"]]:
    """The records end to end, and where each starts."""
    first = records[0]
    is_grid = all(own.spacing is not None for own in records) and (
        has_spacing or np.allclose([own.spacing for own in records], first.spacing, _SAME_STEP, 0)
    )
    if not is_grid and first.spacing is not None and first.ndim > 1:
        raise ValueError("y's records are fields with different spacings. Pass their points as x=.")
    check_grid("y, with its records padded to one shape,", len(records) * math.prod(shape), "")
    joined = dataclasses.replace(
        first,
        values=_stacked([1.0 * own.values for own in records], shape, constant_values=np.nan),
        dtype=np.result_type(*{own.dtype for own in records}),
        reversed_axes=(),
        coordinates=first.coordinates[-1:] * first.has_channels,
        records=len(records),
    )
    starts = np.zeros((len(records), first.ndim))
    if is_grid:
        return joined, starts + [own.origin - first.origin for own in records]
    places = [points_of(own) for own in records]
    origin = origin_of(_stacked(places, shape, mode="edge"))
    if is_concrete(places):
        # Records may lie further apart than float32 can hold beside the gaps within them.
        origin = places[0].min(0)
        starts += [own.min(0) - origin for own in places]
        places = [own - start for own, start in zip(places, starts, strict=True)]
    points = _stacked(places, shape, mode="edge")
    return dataclasses.replace(joined, spacing=None, points=points, origin=origin), starts


def _read_list(y: Any, arguments: DataArguments, form: str) -> Joined:
    records, noise, tables = _read_each(y, arguments)
    first = records[0]
    shapes = tuple(own.shape for own in records)
    shape = tuple(np.max(shapes, 0).tolist())
    joined, starts = _joined(records, shape, arguments.spacing is not None)
    check_values(joined.values)
    if isinstance(noise, list):
        pairs = zip(noise, records, strict=True)
        noise = _stacked(
            [namespace(v).broadcast_to(v, own.values.shape) for v, own in pairs], shape
        )
    covariates = tables[0]
    if covariates is not None:
        columns = [flip(own.columns(covariates.names), first.reversed_axes) for own in tables]
        covariates = covariate_rows(covariates._replace(values=_stacked(columns, shape)), ())
    return Joined(joined, noise, covariates, first.layout(form, shapes), starts)


def _read_stack(
    found: Unwrapped, arguments: DataArguments, sharded: ShardedRecords | None = None
) -> Joined:
    """As `_read_list`, for records with the same points, in a few operations on whole arrays."""
    values = on_host(found.values)
    count = len(values)
    labels = (part and part[1:] for part in (found.dimensions, found.coordinates))
    first = Unwrapped(values[0], found.name, *labels)
    one = read_record(first, arguments.spacing, arguments.x, arguments.expected)
    turned = tuple(axis + 1 for axis in one.reversed_axes)

    def joined(array: Any, is_for_each: bool) -> Any:
        array = on_host(array)
        if not is_for_each:
            array = namespace(array).broadcast_to(array, (count, *array.shape))
        return flip(array, turned).reshape(-1, *array.shape[2:])

    record = dataclasses.replace(
        one,
        values=joined(values.reshape(count, *one.values.shape), True),
        points=None if one.points is None else joined(one.points, False),
        reversed_axes=(),
        coordinates=one.coordinates[-1:] * one.has_channels,
        records=count,
    )
    if sharded is None:
        check_values(record.values)
    noise = arguments.noise
    given = plain_values("noise", noise)
    if one.has_sites:
        given = spread_over_sites(noise, values.shape)
    if given.shape in {values.shape, (count, *one.shape)}:
        noise = joined(given.reshape(count, *one.shape, -1), True)
        noise = namespace(noise).broadcast_to(noise, record.values.shape)
    elif given.shape not in {(), (one.channels,)}:
        unmasked = dataclasses.replace(one, values=np.zeros(one.values.shape), reversed_axes=())
        noise = joined(noise_for(unmasked, noise), False)
    covariates = arguments.covariates
    if covariates is not None:
        has_axis = np.ndim(covariates) > len(one.shape)
        is_own = _which_are_for_each(arguments, [one.shape[0]] * count, one.channels)
        is_for_each = has_axis and is_own["covariates"]
        rows = covariates_of(one, covariates, (count,) * is_for_each)
        covariates = covariate_rows(rows._replace(values=joined(rows.values, is_for_each)), ())
    total = count if sharded is None else len(sharded.values)
    layout = one.layout(STACK, (one.shape,) * total)
    return Joined(record, noise, covariates, layout, np.zeros((count, one.ndim)), sharded)


def _read_sharded(sharded: ShardedRecords, arguments: DataArguments) -> Joined:
    """A sample of the records, which refers to all."""
    counts, infinite = sharded.count_values()
    if is_known_true(infinite):
        check_values(np.array(np.inf))
    sample = Unwrapped(sharded.run(np.int32(0)))
    return _read_stack(sample, arguments, dataclasses.replace(sharded, counts=counts))


def _check_trials(shape: tuple[int, ...], channels: int | None) -> None:
    """Raise for a stack of series whose channels come before their times."""
    _, rows, columns = shape
    if rows < columns if channels is None else rows == channels != columns:
        raise ValueError(
            f"y has shape {shape} and looks transposed: trials go as (trials, times, channels). "
            "Pass y.swapaxes(1, 2), or one spacing for each axis if the records are fields."
        )


def join_replicates(y: Any, arguments: DataArguments, may_stay_sharded: bool) -> Joined:
    """Independent records, from a list or a stack."""
    if isinstance(y, list | tuple):
        return _read_list(y, arguments, LIST)
    found = unwrap("y", y, is_placed=False)
    shape = found.values.shape
    if len(shape) < 2 or not math.prod(shape):
        raise ValueError(
            f"With replicates=True, y's first axis holds the records, but its shape is {shape}."
        )
    expected = arguments.expected
    is_series = expected.ndim in {None, 1} and np.size(arguments.spacing) == 1
    if len(shape) == 3 and is_series and found.coordinates is None and not expected.has_sites:
        _check_trials(shape, expected.channels)
    coordinates = found.coordinates or ()
    for name in _PER_RECORD:
        times = (only_times(arguments.x),) * (name == "covariates")
        check_labels(name, getattr(arguments, name), coordinates + times, found.dimensions)
    channels = shape[-1] if len(shape) > 2 else 1
    is_own = _which_are_for_each(arguments, [shape[1]] * shape[0], channels)
    sharded = ShardedRecords.of(y) if may_stay_sharded and not any(is_own.values()) else None
    if sharded is not None:
        return _read_sharded(sharded, arguments)
    if not (is_traced(found.values) or is_concrete(found.values)):
        raise ValueError(
            "y is split between processes. It must then be split along its first axis, its records "
            "must share x, noise and covariates, and robust and the Whittle methods are not open."
        )
    is_listed = any(
        is_own[name] and isinstance(getattr(arguments, name), list | tuple) for name in _PER_RECORD
    )
    if is_own["x"] or is_listed:
        return _read_list(y, arguments, STACK)
    return _read_stack(found, arguments)
