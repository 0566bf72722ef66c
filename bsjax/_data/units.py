"""The data as the automatic model sees them: free of units, repeats and lags between channels."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from bsjax._automatic.pilots.autoregression import Autoregressions
from bsjax._data.dataset import Observations
from bsjax._linalg.arrays import Either
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.neighbours import nearest_neighbours
from bsjax._linalg.portable import namespace, segment_sum

# Points that are closer than this share of a typical gap are at one site.
_SAME_SITE = 1e-6
# A gap below this share of the long ones says nothing about the useful sampling rate.
_SHORTEST_GAP = 1e-3
_FLOOR_ROUNDINGS = 1.5
_LEAST_ROUNDING = 1e-9  # with a lower floor, rounding in K⁻¹ would swamp the likelihood's slope
_LONGEST_DELAY = 1 / 4  # of the record
_FALSE_DELAYS = 1e-3  # the chance that independent channels get one


class Units(NamedTuple):
    """One of each channel's values and of each axis's coordinates, in the data's own units."""

    values: Float[Either, "M"]
    axes: Float[Either, "D"]


class Standard(NamedTuple):
    """The data for the model, and the way back."""

    data: Observations  # free of units, and with the channels aligned
    raw: Observations  # in their own units and places, but with each site once
    units: Units
    terms: Inexact[Either, "n *#M p"]  # the mean's, for `data`
    sites: Int[Either, "n"] | None  # the row that stands for each, if any were merged
    delays: Int[Either, "M"] | None
    known_noise: Float[Either, "*#shape M"]  # of one value: as given, or as repeats show it


def _typical_gap(data: Observations) -> Float[Either, "D"]:
    """The median distance to the next point, with each axis measured by its own spread."""
    if data.ndim > 1:
        counts = data.observed.reshape(data.records, -1).sum(1)
        data = data.record(counts.argmax() if namespace(counts) is np else 0)
    points, is_used = data.locations(), data.observed.any(-1)
    xp = namespace(points)
    is_used = is_used if namespace(is_used) is xp else xp.ones(len(points), bool)
    spread = xp.std(points, 0, where=is_used[:, None])
    scaled = xp.where(is_used[:, None], points / spread, np.nan)
    if data.ndim == 1:
        gaps = xp.diff(xp.sort(scaled.reshape(data.records, -1)))
    else:
        # A site that is listed again and again counts once.
        order = xp.lexsort((*points.T, is_used))
        is_new = xp.append(True, (xp.diff(points[order], axis=0) != 0).any(1))
        is_first = is_used & (is_new | ~xp.roll(is_used[order], 1))[xp.argsort(order)]
        nearest = xp.asarray(nearest_neighbours(points, points, is_first, 2))
        gaps = xp.linalg.norm(scaled[nearest] - scaled[:, None], axis=-1).max(1)
        gaps = xp.where(is_first, gaps, np.nan)
    gaps = xp.where(gaps > 0, gaps, np.nan)
    is_long = gaps > _SHORTEST_GAP * xp.nanquantile(gaps, 0.9)
    return spread * xp.nanmedian(xp.where(is_long, gaps, np.nan))


def in_own_units(data: Observations, is_weighted: bool) -> tuple[Observations, Units]:
    """In units of each channel's deviation, in which noisy values count little, and of a gap."""
    xp, (values, observed, noise) = namespace(data.values), data.rows()
    largest = abs(values).max(0)  # squares could overflow
    squares, noise = abs(values / largest) ** 2, noise / largest / largest
    weights = observed
    if is_weighted:
        typical = xp.nanmedian(xp.where(observed & (squares > 0), squares, np.nan), 0)
        weights = observed / (2 * typical + noise) ** 2
    scale = largest * xp.sqrt((weights * squares).sum(0) / weights.sum(0))
    axes: Any = _typical_gap(data) if data.spacing is None else data.spacing
    spacing: Any = None if data.spacing is None else np.ones(data.ndim)
    points = None if data.points is None else data.points / axes
    noise = data.noise / scale / scale
    plain = dataclasses.replace(
        data, values=data.values / scale, noise=noise, spacing=spacing, points=points
    )
    return plain, Units(scale, axes)


def _without_repeats(
    data: Observations, covariates: Inexact[Either, "n k"]
) -> tuple[Observations, Float[Either, "M"], Int[Either, "n"] | None]:
    """Each site's mean in its first row, the variance between the values at one site, and that row.

    A site is a point of one record, with the same covariates.

    The noise is then that variance over the number of values, plus an estimated part that a
    site's values share. Rows that are merely listed twice have none of the first kind.
    """
    points, (values, observed, _) = data.locations(), data.rows()
    on_points, xp, count = namespace(points, covariates), namespace(values), len(points)
    records = np.arange(count)[:, None] // data.record_shape[0]
    cells = on_points.round(points / (_SAME_SITE * _typical_gap(data)))
    cells = on_points.concatenate([cells, covariates.real, covariates.imag, records], 1)
    order = on_points.lexsort(cells.T)
    is_new = on_points.append(True, (on_points.diff(cells[order], axis=0) != 0).any(1))
    if on_points is np and is_new.all():
        return data, np.zeros(data.channels), None
    rank = on_points.argsort(order)
    sites, is_first = (on_points.cumsum(is_new) - 1)[rank], is_new[rank]
    counts = segment_sum(xp.asarray(observed * 1.0), sites, count)[sites]
    means = segment_sum(values, sites, count)[sites] / xp.maximum(counts, 1)
    is_kept = is_first[:, None] & (counts > 0)
    squares = xp.where(observed, abs(values - means) ** 2, 0).sum(0)
    within = squares / xp.maximum(observed.sum(0) - is_kept.sum(0), 1)
    noise = within / xp.maximum(counts, 1)
    most = None if data.most_missing is None else values.size
    merged = dataclasses.replace(
        data, values=xp.where(is_kept, means, 0), observed=is_kept, noise=noise, most_missing=most
    )
    firsts = on_points.maximum.accumulate(on_points.where(is_new, np.arange(count), 0))
    return merged, within, order[firsts[rank]]


def _channel_delays(data: Observations) -> Int[Either, "M"]:
    """The steps by which each channel of a gridded series follows the earliest.

    Each is tied to the earlier channel and the lag at which their whitened values agree best, if
    that is more than chance. A spline could not follow the phase of a long lag.
    """
    xp, length, counts = namespace(data.values), len(data.values), data.observed.sum(0)
    size, most = fast_length(2 * length), int(_LONGEST_DELAY * length)
    lags, white = np.fft.ifftshift(np.arange(-most, most + 1)), []
    for transform, count in zip(xp.fft.fft(data.values, size, 0).T, counts, strict=True):
        models = Autoregressions.fit(
            abs(transform[:, None, None]) ** 2, length, count, data.is_complex
        )
        own = xp.fft.ifft(transform * xp.exp(-models.log_spectrum(size) / 2))[:length]
        # Signs are deaf to the spikes that whitening makes of a record's ends and gaps.
        white.append(xp.sign(own if data.is_complex else own.real))
    transforms = xp.fft.fft(xp.stack(white, 1) * data.observed, size, 0)
    delays: list[Any] = [0]
    for channel in range(1, data.channels):
        cross = xp.fft.ifft(transforms[:, channel, None] * transforms[:, :channel].conj(), axis=0)
        scores = abs(cross[lags]) ** 2 / xp.minimum(counts[channel], counts[:channel])
        lag, other = xp.unravel_index(scores.argmax(), scores.shape)
        is_found = scores.max() > 2 * math.log(scores.size / _FALSE_DELAYS)
        delays.append(xp.where(is_found, xp.asarray(delays)[other] + xp.asarray(lags)[lag], 0))
    found = xp.asarray(delays)
    return xp.minimum(found - found.min(), most)


def _aligned(
    data: Observations, terms: Inexact[Either, "n p"], delays: Int[Either, "M"]
) -> tuple[Observations, Inexact[Either, "_n M p"]]:
    """The series and its mean's terms, with each channel moved back by its delay."""
    xp, length = namespace(data.values), len(data.values)
    extra = int(delays.max()) if xp is np else int(_LONGEST_DELAY * length)
    rows = np.arange(length + extra)[:, None] + delays - delays.max()
    is_inside = (rows >= 0) & (rows < length)

    def moved(array: Either) -> Either:
        return xp.take_along_axis(xp.asarray(array), xp.clip(rows, 0, length - 1), 0)

    observed = moved(data.observed) & is_inside
    shifted = dataclasses.replace(
        data,
        values=moved(data.values) * observed,
        observed=observed,
        noise=data.noise if data.has_uniform_noise else moved(data.noise),
        most_missing=int((~observed).sum()) if xp is np else None,
    )
    return shifted, xp.asarray(terms)[xp.clip(rows, 0, length - 1)]


def standardise(
    raw: Observations, terms: Either, covariates: Either, learn_noise: bool, may_align: bool
) -> Standard:
    """From centred data, their mean's terms, and the covariates among those."""
    noise, is_weighted, delays, sites = raw.noise, not raw.has_uniform_noise, None, None
    if learn_noise and raw.spacing is None and raw.copies == 1:
        raw, noise, sites = _without_repeats(raw, covariates)
        if isinstance(raw.values, np.ndarray) and not np.all(
            np.abs(raw.values).max(0) > 1e-9 * noise**0.5
        ):
            raise ValueError(
                "y has the same mean at every point of x, so it has no covariance to fit."
            )
    elif (
        raw.spacing is None
        and not learn_noise
        and namespace(raw) is np
        and not raw.noise.any()
        and _without_repeats(raw, covariates[:, :0])[1].any()
    ):
        raise ValueError(
            "The data's covariance is singular: points in x repeat with other values, and the "
            "noise is zero. Pass a positive noise or noise='estimate'."
        )
    data, units = in_own_units(raw, is_weighted)
    if (
        may_align
        and not data.is_replicated
        and data.channels > 1
        and data.ndim == 1
        and data.spacing is not None
    ):
        delays = _channel_delays(data)
        delays = None if isinstance(delays, np.ndarray) and not delays.any() else delays
    data, terms = (data, terms) if delays is None else _aligned(data, terms, delays)
    return Standard(data, raw, units, terms, sites, delays, noise)


def white_floor(data: Observations, dtype: np.dtype) -> Any:
    """The share of white noise that keeps the data's covariance clear of singularity in `dtype`.

    Rounding each lag's covariance moves an eigenvalue by about eps times the ACF's norm.
    """
    xp, eps, squares = namespace(data.values), float(np.finfo(dtype).eps), float(len(data.values))
    if data.spacing is not None:
        power = abs(xp.fft.fftn(data.values, axes=tuple(range(data.ndim)))) ** 2
        power = power.reshape(-1, data.channels)
        squares = ((power / power.mean(0)) ** 2).mean(0).max()
    return max(_FLOOR_ROUNDINGS * eps, _LEAST_ROUNDING) * squares**0.5
