"""Reading all that a fit takes for each observation, from one record or from many."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bsjax._data.alike import check_alike, on_one_clock, points_of
from bsjax._data.containers import (
    Unwrapped,
    check_same_order,
    check_same_times,
    plain_values,
    unwrap,
)
from bsjax._data.covariates import Covariates, read_covariates
from bsjax._data.dataset import noise_for
from bsjax._data.layout import LIST, ONE, STACK, Layout
from bsjax._data.points import flip, origin_of
from bsjax._data.record import Data, check_values, read_data, read_unwrapped
from bsjax._data.sharded import Sharded
from bsjax._limits import check_grid
from bsjax._linalg.arrays import Either, concrete, is_traced
from bsjax._linalg.portable import namespace, on_host

_SAME_STEP = 1e-6  # relative


class Records(NamedTuple):
    """A fit's input. Records have one shape, with NaN for padding, and lie end to end."""

    data: Data
    noise: Any  # as `noise_for` takes it
    covariates: Covariates | None  # with a row for each point of `data`
    layout: Layout
    starts: Float[Either, "R D"]  # of each record, from the data's origin
    sharded: Sharded | None = None  # then `data` are only some of these records
    excluded: Any = None  # a mask of the values to take as missing
    mean: Any = None  # if it is known, as it was given

    def arrays(self) -> tuple[Any, ...]:
        """All that may be traced."""
        data = self.data
        places = data.spacing, data.points
        return data.values, places, self.noise, self.covariates, self.excluded, self.mean


def _rows(found: Covariates | None, reversed_axes: tuple[int, ...]) -> Covariates | None:
    if found is None:
        return None
    values = flip(found.values, reversed_axes)
    return found._replace(values=values.reshape(math.prod(values.shape[:-1]), values.shape[-1]))


def _covariates(covariates: Any, data: Data) -> Covariates | None:
    if covariates is None:
        return None
    check_same_order("covariates", covariates, data.coordinates, data.dimensions)
    check_same_times("covariates", covariates, (*data.coordinates, data.x))
    return read_covariates(covariates, data.shape)


def read_record(
    y: Any, spacing: Any, x: Any, noise: Any, covariates: Any, *expected: int | None
) -> Records:
    """One record, checked against a kernel's D and M if those are `expected`."""
    data = read_data(y, spacing, x, *expected)
    layout = Layout(ONE, (data.shape,), data.has_channels, data.reversed_axes)
    rows = _rows(_covariates(covariates, data), data.reversed_axes)
    return Records(data, noise, rows, layout, np.zeros((1, data.ndim)))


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


def _stacked(arrays: list[Any], shape: tuple[int, ...], **padding: Any) -> Any:
    """The arrays, each padded to this shape, end to end."""
    xp = namespace(arrays := on_host(arrays))

    def padded(array: Any) -> Any:
        widths = [(0, size - own) for size, own in zip(shape, array.shape, strict=False)]
        return xp.pad(array, [*widths, (0, 0)], **padding)

    return xp.concatenate([padded(array) for array in arrays])


def _read_list(
    y: Any, spacing: Any, x: Any, noise: Any, covariates: Any, expected: tuple, form: str
) -> Records:
    found = [unwrap(f"y's record {number}", own) for number, own in enumerate(y)]
    if not found or not all(own.values.ndim for own in found):
        raise ValueError("With replicates=True, y must be a list of records, or a stack of them.")
    lengths = [len(own.values) for own in found]
    for name, value in {"x": x, "noise": noise, "covariates": covariates}.items():
        lacking = [own is None for own in value] if isinstance(value, list | tuple) else []
        if len(lacking) == len(found) and any(lacking):
            raise ValueError(f"{name} is None for record {lacking.index(True)}; all need theirs.")

    def each(value: Any, is_for_each: bool) -> Any:
        return value if is_for_each else [value] * len(found)

    records, noises, tables, noise = [], [], [], 0.0 if noise is None else noise
    channels = found[0].values.shape[-1] if found[0].values.ndim > 1 else 1
    for number, (own, points, variances, table) in enumerate(
        zip(
            found,
            each(x, _is_for_each(x, lengths, 3)),
            each(noise, _is_noise_for_each(noise, lengths, channels)),
            each(covariates, _is_for_each(covariates, lengths)),
            strict=True,
        )
    ):
        try:
            records.append(read_unwrapped(own, spacing, points, *expected))
            noises.append(on_host(noise_for(records[-1], variances, records[-1].dtype)))
            tables.append(_covariates(table, records[-1]))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In record {number}: {error}") from error
    records = on_one_clock(records)
    check_alike(records)
    first = records[0]
    layout = Layout(
        form, tuple(own.shape for own in records), first.has_channels, first.reversed_axes
    )

    is_grid = all(own.spacing is not None for own in records) and (
        spacing is not None
        or np.allclose([own.spacing for own in records], first.spacing, _SAME_STEP, 0)
    )
    if not is_grid and first.spacing is not None and first.ndim > 1:
        raise ValueError("y's records are fields with different spacings. Pass their points as x=.")
    shape = tuple(np.max(layout.shapes, 0).tolist())
    check_grid("y, with its records padded to one shape,", len(found) * math.prod(shape), "")
    values = _stacked([1.0 * own.values for own in records], shape, constant_values=np.nan)
    data = dataclasses.replace(
        first,
        values=values,
        dtype=np.result_type(*{own.dtype for own in records}),
        reversed_axes=(),
        coordinates=first.coordinates[-1:] * first.has_channels,
        records=len(records),
    )
    starts = np.zeros((len(records), first.ndim))
    if is_grid:
        starts += [own.origin - first.origin for own in records]
    else:
        places = [points_of(own) for own in records]
        origin = origin_of(_stacked(places, shape, mode="edge"))
        if all(isinstance(own, np.ndarray) for own in places):
            # Records may lie further apart than float32 can hold beside the gaps within them.
            origin = places[0].min(0)
            starts += [own.min(0) - origin for own in places]
            places = [own - start for own, start in zip(places, starts, strict=True)]
        points = _stacked(places, shape, mode="edge")
        data = dataclasses.replace(data, spacing=None, points=points, origin=origin)
    if any(own.ndim > 1 for own in noises) or _is_noise_for_each(noise, lengths, channels):
        pairs = zip(noises, records, strict=True)
        noise = _stacked([v * np.ones(own.values.shape, v.dtype) for v, own in pairs], shape)
    rows = tables[0]
    if rows is not None:
        columns = [flip(own.columns(rows.names), first.reversed_axes) for own in tables if own]
        rows = _rows(rows._replace(values=_stacked(columns, shape)), ())
    return Records(data, noise, rows, layout, starts)


def _read_stack(
    found: Unwrapped, spacing: Any, x: Any, noise: Any, covariates: Any, expected: tuple
) -> Records:
    """As `_read_list`, for records with the same points, in a few operations on whole arrays."""
    values = on_host(found.values)
    count, xp = len(values), namespace(values)
    labels = (part and part[1:] for part in (found.dimensions, found.coordinates))
    one = read_unwrapped(Unwrapped(values[0], found.name, *labels), spacing, x, *expected)
    turned, lengths = tuple(axis + 1 for axis in one.reversed_axes), [one.shape[0]] * count

    def joined(array: Any, is_for_each: bool) -> Any:
        array = on_host(array)
        array = (
            array if is_for_each else namespace(array).broadcast_to(array, (count, *array.shape))
        )
        return flip(array, turned).reshape(-1, *array.shape[2:])

    data = dataclasses.replace(
        one,
        values=joined(xp.reshape(values, (count, *one.values.shape)), True),
        points=None if one.points is None else joined(one.points, False),
        reversed_axes=(),
        coordinates=one.coordinates[-1:] * one.has_channels,
        records=count,
    )
    given = plain_values("noise", 0.0 if noise is None else noise)
    if given.shape in {values.shape, (count, *one.shape)}:
        noise = joined(given.reshape(count, *one.shape, -1), True)
        noise = namespace(noise).broadcast_to(noise, data.values.shape)
    elif given.shape not in {(), (one.channels,)}:
        unmasked = dataclasses.replace(one, values=np.zeros(one.values.shape), reversed_axes=())
        noise = joined(noise_for(unmasked, noise, one.dtype), False)
    rows = None
    if covariates is not None:
        is_for_each = _is_for_each(covariates, lengths) and np.ndim(covariates) > len(one.shape)
        rows = read_covariates(covariates, (count,) * is_for_each + one.shape)
        rows = _rows(rows._replace(values=joined(rows.values, is_for_each)), ())
    layout = Layout(STACK, (one.shape,) * count, one.has_channels, one.reversed_axes)
    return Records(data, noise, rows, layout, np.zeros((count, one.ndim)))


def read_replicates(
    y: Any, spacing: Any, x: Any, noise: Any, covariates: Any, may_split: bool, *expected: Any
) -> Records:
    """Independent records. Those that are split between devices stay so, if they may."""
    expected = expected or (None, None)
    if isinstance(y, list | tuple):
        records = _read_list(y, spacing, x, noise, covariates, expected, LIST)
        check_values(records.data.values)
        return records
    found = unwrap("y", y, is_placed=False)
    shape = found.values.shape
    if len(shape) < 2 or not math.prod(shape):
        raise ValueError(
            f"With replicates=True, y's first axis holds the records, but its shape is {shape}."
        )
    for name, value in {"x": x, "noise": noise, "covariates": covariates}.items():
        check_same_order(name, value, found.coordinates or (), found.dimensions)
    check_same_times("covariates", covariates, (*(found.coordinates or ()), x))
    lengths, channels = [shape[1]] * shape[0], shape[-1] if len(shape) > 2 else 1
    own = _is_for_each(x, lengths, 3), _is_noise_for_each(noise, lengths, channels)
    own += (_is_for_each(covariates, lengths),)  # type: ignore[assignment]
    sharded = Sharded.of(y) if may_split and not any(own) else None
    if sharded is not None:
        if concrete(sharded.counts()[1]):
            check_values(np.array(np.inf))
        sample = Unwrapped(sharded.run(np.int32(0)))
        records = _read_stack(sample, spacing, x, noise, covariates, expected)
        layout = dataclasses.replace(records.layout, shapes=records.layout.shapes[:1] * len(y))
        return records._replace(layout=layout, sharded=sharded)
    if isinstance(y, jax.Array) and not is_traced(y) and concrete(y) is None:
        raise ValueError(
            "y is split between processes. It must then be split along its first axis, its records "
            "must share x, noise and covariates, and robust and the Whittle methods are not open."
        )
    pairs = zip(own, (x, noise, covariates), strict=True)
    if own[0] or any(is_own and isinstance(value, list | tuple) for is_own, value in pairs):
        records = _read_list(y, spacing, x, noise, covariates, expected, STACK)
    else:
        records = _read_stack(found, spacing, x, noise, covariates, expected)
    check_values(records.data.values)
    return records
