"""Periodograms and sample covariances for figures. They use NumPy, so nothing is compiled."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from scipy import fft

from bsjax._data.observations import Observations
from bsjax._data.tapers import cosine_taper

_POINTS_AT_ONCE = 4096  # bounds the memory of the table of waves, with a column for each point


@dataclasses.dataclass(frozen=True)
class Sample:
    """A fit's centred data in NumPy, from which a figure's periodogram and sample ACF are computed.

    It holds the values, their weights (lower for noisy values, and zero for missing ones), each
    channel's mean noise variance, the grid's spacing or else the points, and the data's extent.
    """

    values: Inexact[np.ndarray, "*shape M"]
    weights: Float[np.ndarray, "*shape M"]  # zero where missing; squares add up to one
    noise: Float[np.ndarray, "M"]  # averaged with the squared weights
    spacing: Float[np.ndarray, "D"] | None  # None at given points
    points: Float[np.ndarray, "n D"]  # empty on a grid
    span: Float[np.ndarray, "D"]  # the data's extent on each axis


def _normalised(weights: Float[np.ndarray, "*shape M"]) -> Float[np.ndarray, "*shape M"]:
    """Scale each channel's weights so that their squares add up to one."""
    energy = (weights**2).sum(tuple(range(weights.ndim - 1)))
    return weights / np.sqrt(np.where(energy > 0, energy, 1))


def record_to_show(data: Observations) -> Observations:
    """Reduce replicated data to the single series or field that a figure compares with the fit.

    Gridded replicates are laid end to end, with long gaps. Of replicates at scattered points, only
    the one with the most values is kept. Data from fixed stations keep all their replicates.
    """
    if data.spacing is not None or data.records == 1 or data.stations:
        return data.spread_out()
    return data.record(int(np.asarray(data.observed).reshape(data.records, -1).sum(1).argmax()))


def read_sample(data: Observations, variance: Float[np.ndarray, "M"]) -> Sample:
    """Copy a fit's data to NumPy in float64, with a weight for each value, for plotting.

    The weights are proportional to 1 / (`variance` + noise), where `variance` is each channel's
    fitted variance. They are zero at missing values, and each channel's squares add up to one.
    """
    values = np.asarray(data.values, complex if data.is_complex else float)
    noise = np.asarray(data.noise.variances, float)
    total = variance + noise
    weights = _normalised(np.asarray(data.observed) / np.where(total > 0, total, 1))
    mean_noise = (weights**2 * noise).reshape(-1, data.channels).sum(0)
    if data.spacing is None:
        points = np.asarray(data.points, float)
        span = np.ptp(points, axis=0)
        return Sample(
            values=values,
            weights=weights,
            noise=mean_noise,
            spacing=None,
            points=points,
            span=np.where(span > 0, span, 1),
        )
    spacing = np.asarray(data.spacing, float)
    return Sample(
        values=values,
        weights=weights,
        noise=mean_noise,
        spacing=spacing,
        points=np.empty((0, data.ndim)),
        span=spacing * data.shape,
    )


def grid_transform(
    sample: Sample,
) -> tuple[list[Float[np.ndarray, "_F"]], Complex[np.ndarray, "*F M"]]:
    """Return each axis's frequencies in rising order, and the tapered FFT of gridded data.

    The frequencies are a list with a vector for each axis. The FFT is one array over all their
    combinations, with a last axis for the channels. It is scaled so that its squared magnitude
    estimates the power spectral density.
    """
    assert sample.spacing is not None
    shape = sample.values.shape[:-1]
    axes = tuple(range(len(shape)))
    taper = functools.reduce(np.multiply.outer, [cosine_taper(count, 0.2) for count in shape])
    tapered = _normalised(sample.weights * taper[..., None]) * sample.values
    omega = [fft.fftshift(fft.fftfreq(n, d)) for n, d in zip(shape, sample.spacing, strict=True)]
    return omega, fft.fftshift(fft.fftn(tapered, axes=axes), axes) * np.sqrt(sample.spacing.prod())


def volume_per_point(sample: Sample) -> Float[np.ndarray, "M"]:
    """Return the length (or area, or volume) of the domain per observation, for each channel.

    On a grid it is one cell's. Otherwise the observations are counted by their effective number
    under the weights. White noise has its variance times this as its level in the periodogram.
    """
    channels = sample.values.shape[-1]
    if sample.spacing is not None:
        return np.full(channels, sample.spacing.prod())
    return sample.span.prod() / np.maximum(sample.weights.sum(0) ** 2, 1)


def uneven_sums(
    turns: Float[np.ndarray, "n"], values: Inexact[np.ndarray, "n"], most: int
) -> Complex[np.ndarray, "F"]:
    """Return the non-uniform Fourier sums Σₙ values[n] exp(−2πi j turns[n]), for j = −most … most.

    `turns` holds each point's phase in cycles at j = 1. The sums are computed to about 1%, by
    spreading the values onto a fine grid and taking its FFT.
    """
    size = fft.next_fast_len(16 * most)
    below, share = np.divmod(turns % 1 * size, 1)
    grid = np.zeros(size, complex)
    np.add.at(grid, below.astype(int) % size, values * (1 - share))
    np.add.at(grid, (below.astype(int) + 1) % size, values * share)
    index = np.arange(-most, most + 1)
    return fft.fft(grid)[index] / np.sinc(index / size) ** 2


def plane_periodogram(
    sample: Sample, omega: list[Float[np.ndarray, "_F"]]
) -> Float[np.ndarray, "F0 F1"]:
    """Return the first channel's periodogram for points in a plane, on the grid `omega`."""
    weighted = (sample.weights * sample.values)[:, 0]
    sums = np.zeros((len(omega[0]), len(omega[1])), complex)
    for start in range(0, len(weighted), _POINTS_AT_ONCE):
        rows = slice(start, start + _POINTS_AT_ONCE)
        across, up = (
            np.exp(-2j * np.pi * np.outer(w, sample.points[rows, d])) for d, w in enumerate(omega)
        )
        sums += (across * weighted[rows]) @ up.T
    return np.abs(sums) ** 2 * volume_per_point(sample)[0]


def pool(values: np.ndarray, most: int, axis: int = 0) -> np.ndarray:
    """Average neighbouring values along `axis`, in at most `most` runs of nearly equal length."""
    count = values.shape[axis]
    runs = math.ceil(count / math.ceil(count / most))
    edges = np.arange(runs + 1) * count // runs
    sums = np.add.reduceat(np.moveaxis(values, axis, -1), edges[:-1], -1)
    return np.moveaxis(sums / np.diff(edges), -1, axis)


def pool_by_frequency(
    values: np.ndarray, omega: Float[np.ndarray, "F"], most: int, is_log: bool, fewest: int = 1
) -> np.ndarray:
    """Average `values` in bins of neighbouring frequencies `omega`, to thin them for a plot.

    `omega` must rise. The bins are equal in size, and there are at most `most`. If `is_log`, there
    are at most about `most` / 2 on each side of zero, which start with `fewest` values and grow
    geometrically, to be evenly spaced on a log axis.
    """
    if not is_log:
        return pool(values, most)

    def ends(count: int) -> np.ndarray:
        runs = max(count // fewest, 1)
        bounds = np.geomspace(1, runs, max(most // 2, 2)).round().astype(int)
        return np.append(0, bounds * count // runs)

    negative = int((omega < 0).sum())
    edges = np.unique(np.append(negative - ends(negative), negative + ends(len(omega) - negative)))
    return (np.add.reduceat(values, edges[:-1]).T / np.diff(edges)).T


def _grid_products(first: np.ndarray, second: np.ndarray, lags: list[np.ndarray]) -> np.ndarray:
    """Return Σ_t first[t + τ] conj second[t] for two gridded arrays, at each lag τ in `lags`."""
    sizes = [fft.next_fast_len(n + int(k.max())) for n, k in zip(first.shape, lags, strict=True)]
    return fft.ifftn(fft.fftn(first, sizes) * fft.fftn(second, sizes).conj())[np.ix_(*lags)]


def _cell_products(
    cells: Int[np.ndarray, "n D"], first: np.ndarray, second: np.ndarray, lags: list[np.ndarray]
) -> np.ndarray:
    """Return the lagged sums Σ_t first[t + τ] conj second[t], for a sample ACF of scattered points.

    The points are binned on a grid: `cells` holds each one's integer grid index, and the lags τ
    count grid steps. Each column is summed separately, and only occupied bins take memory.
    """
    sizes = cells.max(0) + 1 + [k.max() for k in lags]
    strides = np.append(np.cumprod(sizes[:0:-1])[::-1], 1)
    keys, owner = np.unique(cells @ strides, return_inverse=True)
    later, earlier = np.zeros((2, len(keys), first.shape[1]), complex)
    np.add.at(later, owner, first)
    np.add.at(earlier, owner, second.conj())
    shifts = np.stack(np.meshgrid(*lags, indexing="ij"), -1) @ strides
    sums = []
    for shift in shifts.ravel():
        partner = np.minimum(np.searchsorted(keys, keys + shift), len(keys) - 1)
        exists = keys[partner] == keys + shift
        sums.append((later[partner[exists]] * earlier[exists]).sum(0))
    return np.transpose(sums).reshape(-1, *shifts.shape)


def lag_means(
    sample: Sample, r: int, s: int, reach: Float[np.ndarray, "D"], most: int
) -> tuple[list[Float[np.ndarray, "_L"]], Complex[np.ndarray, "*L"]]:
    """Return each axis's lags τ, and the sample covariance of channel r at t + τ with s at t.

    The lags are a list with a vector for each of the D axes. The covariance is one D-dimensional
    array, over all combinations of those lags. There are at most `most` lags on each side of zero,
    out to `reach`. A lag with too few pairs gets NaN. On a grid, lag zero includes the noise.
    Scattered points are binned into cells, and each value's product with itself is left out, which
    removes the noise.
    """
    weights = sample.weights[..., [r, s]]
    both = np.stack([weights * sample.values[..., [r, s]], weights], -1)
    first = both[..., 0, :]
    second = both[..., 1, :]
    if sample.spacing is None:
        steps = reach / most
        lags = [np.arange(-most, most + 1)] * len(reach)
        cells = np.round((sample.points - sample.points.min(0)) / steps).astype(np.int64)
        sums, pairs = _cell_products(cells, first, second, lags)
        if r == s:
            self_products = (np.abs(first) ** 2).sum(0)
            zero = (most,) * len(reach)
            sums[zero], pairs[zero] = sums[zero] - self_products[0], pairs[zero] - self_products[1]
        fewest_pairs = 7.5
    else:
        steps = sample.spacing
        fewest_pairs = 0.01
        ends = np.minimum(reach / steps + 1e-3, np.array(weights.shape[:-1]) - 1).astype(int)
        strides = np.maximum(-(-ends // most), 1)
        lags = [k * np.arange(-(n // k), n // k + 1) for n, k in zip(ends, strides, strict=True)]
        sums, pairs = (_grid_products(first[..., i], second[..., i], lags) for i in range(2))
    one_pair = math.prod(w.sum() / max(np.count_nonzero(w), 1) for w in np.moveaxis(weights, -1, 0))
    has_enough_pairs = pairs.real > fewest_pairs * one_pair
    means = np.where(
        has_enough_pairs, sums / np.where(has_enough_pairs, pairs.real, 1), complex(np.nan, np.nan)
    )
    return [k * step for k, step in zip(lags, steps, strict=True)], means
