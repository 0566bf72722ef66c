"""Turning a series whose times lie on a regular lattice into a grid with gaps.

A series is the same whether its missing values are NaN or absent rows, and in whatever order its
rows come. So it is always fitted as a grid, and `Frame.cells` maps back to the user's rows.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._data.layout import LIST
from bsjax._data.observations import Observations
from bsjax._data.reading import Joined
from bsjax._data.reading_noise import noise_for
from bsjax._data.rounded import Rounding, float_error, rounded_grid
from bsjax._linalg.algebra import segment_sum
from bsjax._linalg.arrays import Either, concrete, is_concrete, is_known_true, namespace
from bsjax._linalg.portable import on_host

# Any times lie on some lattice, if only that of their last digit. A lattice with more cells than
# this per time is ignored: the grid would cost more than the points, and be nearly all gaps.
_MOST_CELLS_PER_TIME = 10
# If up to this fraction of times have two readings, as when the clocks go back, each gets their
# mean. More repeats are a design that measures the noise, which only a fit at points can use.
_MOST_REPEATED_FRACTION = 0.1
# How far a time may lie from its cell, in steps, beyond the rounding error of its float type. It
# allows for times that were computed, and moves none noticeably.
_CELL_TOLERANCE = 1e-6


class _Lattice(NamedTuple):
    """An evenly spaced grid that holds a series' times, with the grid index of each data row."""

    step: float
    starts: Float[np.ndarray, "R"]  # of each record
    cells: Int[np.ndarray, "R n"]  # of each row, and −1 for a row without values
    rounding: Rounding | None  # if the times are labels that were written with too few digits


def _find_lattice(
    times: Float[np.ndarray, "R n"], is_used: Bool[np.ndarray, "R n"], seconds: float | None
) -> _Lattice | None:
    """Find an evenly spaced grid that holds the `times` marked by `is_used`, or return None.

    `times` has a row for each record. The grid's step is the shortest gap between times, and a grid
    with over ten points per time is rejected. `seconds` is the number of seconds in one unit of
    time. If it is given, a single record's times may also be grid times that were written with too
    few digits.
    """
    ordered = np.sort(np.where(is_used, times, np.nan))
    starts = np.nan_to_num(ordered[:, 0])
    gaps = np.diff(ordered)
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return None
    counts = np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
    if counts.mean() > _MOST_CELLS_PER_TIME:
        return None
    step = gaps.sum() / counts.sum()
    steps = (times - starts[:, None]) / step
    cells = np.where(is_used, np.round(steps), -1).astype(np.int32)
    tolerance = _CELL_TOLERANCE + min(4 * float_error(times[is_used]) / step, 1 / 8)
    if abs(steps - cells)[is_used].max() <= tolerance:
        return _Lattice(step, starts, cells, None)
    if len(times) > 1 or seconds is None:
        return None
    labels = np.unique(times[is_used])
    label_cells = np.append(0, np.cumsum(counts)).astype(np.int32)
    if (rounded := rounded_grid(labels, seconds, label_cells)) is None:
        return None
    rounding, start = rounded
    label_index = np.searchsorted(labels, times).clip(0, len(labels) - 1)
    cells = np.where(is_used, label_cells[label_index], -1)
    return _Lattice(rounding.step, np.array([start]), cells, rounding)


def _cell_means(
    rows: Inexact[Either, "n k"], is_seen: Bool[Either, "n #k"], cells: np.ndarray, count: int
) -> Inexact[Either, "count k"]:
    """Put `rows` on a grid of `count` points, averaging the entries that share a point.

    `cells` holds each row's grid index, or −1 to skip the row. Only the entries that `is_seen`
    marks are used, and a grid point with none gets NaN.
    """
    xp = namespace(rows, is_seen)
    is_seen = xp.broadcast_to(is_seen & (cells >= 0)[:, None], rows.shape)
    totals, counts = (
        segment_sum(xp.where(is_seen, summand, 0), cells.clip(0), count)
        for summand in (rows, xp.ones(rows.shape, rows.real.dtype))
    )
    return xp.where(counts > 0, totals / xp.maximum(counts, 1), np.nan)


def _repeated_fraction(values: Inexact[Either, "n M"] | None, cells: Int[np.ndarray, "n"]) -> float:
    """Return how often a time is repeated with different values, as a fraction of distinct times.

    `cells` holds each row's index on the grid of times. If `values` is traced or None, every repeat
    counts as different.
    """
    order = np.argsort(cells, stable=True)
    is_repeat = (np.diff(cells[order]) == 0) & (cells[order][1:] >= 0)
    if values is not None and is_concrete(values):
        is_repeat &= (abs(np.diff(values[order], axis=0)) > 0).any(1)
    return is_repeat.sum() / len(np.unique(cells))


def with_lattice_step(data: Observations) -> Observations:
    """Note the time step in the data's metadata, if a series' given times lie on a regular grid.

    The step is stored as `frame.lattice_step`, so that `Fit.psd` can fold the spectrum about its
    Nyquist frequency. Grids, fields and traced times are returned unchanged.
    """
    if data.ndim > 1 or data.points is None or not is_concrete(data.geometry):
        return data
    times = data.places().total.reshape(data.records, -1)
    lattice = _find_lattice(times, np.ones(times.shape, bool), seconds=None)
    return data.with_frame(lattice_step=lattice and np.array([lattice.step]))


def on_lattice(joined: Joined, has_noise_groups: bool = False) -> Joined:
    """Turn a series whose times are evenly spaced but for gaps into a grid with NaN in the gaps.

    Values at a repeated time are averaged. The data are returned unchanged if over a tenth of the
    times have conflicting repeats, or if any does and the noise is known or divided into groups. So
    are fields, sharded records, and times that are traced, irregular or very sparse on their grid.
    """
    record = joined.record
    times = None if record.points is None else concrete(record.points)
    if times is None or record.ndim > 1 or joined.sharded is not None:
        return joined
    values = 1.0 * on_host(record.values, np.float64)
    is_seen = ~namespace(values).isnan(values)
    is_used = is_seen.any(1) if is_concrete(is_seen) else np.ones(len(times), bool)
    clock = record.labels.clock
    times, is_used = (array.reshape(record.records, -1) for array in (times, is_used))
    lattice = _find_lattice(times, is_used, clock.seconds if clock else 1.0)
    if lattice is None:
        return joined
    lengths = np.maximum(lattice.cells.max(1), 0) + 1
    firsts = lengths.max() * np.arange(record.records)[:, None]
    cells = np.where(lattice.cells < 0, -1, firsts + lattice.cells).ravel()
    noise = on_host(noise_for(record, joined.noise))
    # Readings whose errors are known or grouped each have their own weight, so none is averaged.
    is_weighted = has_noise_groups or not is_known_true((noise == 0).all())
    most_repeated = 0 if is_weighted else _MOST_REPEATED_FRACTION
    if _repeated_fraction(None if has_noise_groups else values, cells) > most_repeated:
        return joined

    def on_grid(rows: Any, is_seen: Any) -> Any:
        return _cell_means(rows, is_seen, cells, record.records * lengths.max())

    covariates = joined.covariates
    if covariates is not None:
        is_any_seen = is_seen.any(1, keepdims=True)
        covariates = covariates._replace(values=on_grid(covariates.values, is_any_seen))
    roundings = () if lattice.rounding is None else ((0, lattice.rounding),)
    grid = dataclasses.replace(
        record,
        values=on_grid(values, is_seen),
        spacing=np.array([lattice.step]),
        points=None,
        origin=lattice.starts[:1],
        labels=dataclasses.replace(record.labels, roundings=roundings),
    )
    layout = joined.layout
    lengths = lengths if layout.form == LIST else np.full_like(lengths, lengths.max())
    rows = zip(lattice.cells, layout.shapes, strict=True)
    return Joined(
        record=grid,
        noise=noise if noise.ndim == 1 else on_grid(noise, is_seen),
        covariates=covariates,
        layout=dataclasses.replace(
            layout, shapes=tuple((length,) for length in lengths.tolist()), reversed_axes=()
        ),
        starts=joined.starts + (lattice.starts - lattice.starts[0])[:, None],
        cells=tuple(
            np.flip(record_cells[:count], layout.reversed_axes) for record_cells, (count,) in rows
        ),
    )
