"""The figure of a field: maps of its spectrum and its autocovariance."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._linalg.arrays import diagonal
from bsjax.plot._canvas import (
    add_legend,
    channel_name,
    frequency_label,
    lag_label,
    set_log_scale,
    set_title,
)
from bsjax.plot._empirical import (
    Sample,
    grid_transform,
    lag_means,
    plane_periodogram,
    pool,
    read_sample,
    volume_per_point,
)
from bsjax.plot._model import (
    FitView,
    evaluate,
    frequencies,
    has_bands,
    lag_reach,
    lowest_frequency,
    ratio,
    variances,
    with_low_frequencies,
)
from bsjax.plot._panels import Panels
from bsjax.plot._series import draw_covariances
from bsjax.plot._stations import draw_stations
from bsjax.plot._variograms import draw_variograms

# Each channel on each plane of two axes takes a row of the figure, so these bound its height.
_MOST_CHANNELS = 4
_MOST_PLANES = 6
_HALF = 40  # lags on each side of zero in a map; more would be smoother, but slower to evaluate
_DECADES = 6  # of power in the colour scale; with more, the strong parts would all look alike


class _Slice(NamedTuple):
    """A kernel's spectrum and ACF on the plane of two axes, at zero on all other axes.

    `plane` holds the two axes' indices, and `omega` and `tau` a vector of frequencies and of lags
    for each. `psd` and `acf` hold a matrix over the channels at every combination of those.
    """

    plane: tuple[int, int]
    omega: list[Float[np.ndarray, "_F"]]
    lowest: list[float]  # the frequency at which each axis starts, if it is logarithmic
    psd: Inexact[np.ndarray, "F0 F1 M M"]
    tau: list[Float[np.ndarray, "L"]]
    acf: Inexact[np.ndarray, "L L M M"]


def _on_plane(ndim: int, plane: tuple[int, int], along: list[np.ndarray]) -> np.ndarray:
    """Return a 2-D grid of points in `ndim` dimensions, for a slice through the origin.

    The two axes in `plane` take the two vectors of coordinates in `along`. All others are zero.
    """
    points = np.zeros((len(along[0]), len(along[1]), ndim))
    points[..., plane[0]] = along[0][:, None]
    points[..., plane[1]] = along[1][None]
    return points


def _slice(fit: FitView, sample: Sample, plane: tuple[int, int]) -> _Slice:
    """Evaluate the fit's spectrum and ACF on 2-D grids over the two axes in `plane`, for plotting.

    All other coordinates are zero. The data `sample` limits the range of frequencies and lags.
    """
    kernel = fit.kernel
    omega = [frequencies(fit, sample, axis, True, 160) for axis in plane]
    lowest = [lowest_frequency(sample, *per_axis) for per_axis in zip(plane, omega, strict=True)]
    if fit.log_frequency:
        omega = [
            with_low_frequencies(*per_axis, 30) for per_axis in zip(omega, lowest, strict=True)
        ]
    psd = evaluate(fit, fit.psd, _on_plane(kernel.ndim, plane, omega))
    total = ratio(diagonal(psd), variances(fit)).sum(-1)
    marginals = total @ np.gradient(omega[1]), np.gradient(omega[0]) @ total
    tau = [
        lag_reach(sample, *per_axis) * np.arange(-_HALF, _HALF + 1) / _HALF
        for per_axis in zip(plane, omega, marginals, strict=True)
    ]
    acf = evaluate(fit, fit.acf, _on_plane(kernel.ndim, plane, tau))
    return _Slice(plane=plane, omega=omega, lowest=lowest, psd=psd, tau=tau, acf=acf)


def _draw_map(
    ax: Any, along: list[np.ndarray], values: np.ndarray, title: str, unit: str, **colours: Any
) -> Any:
    """Draw `values` as a colour map, with a colour bar labelled `unit`, and return the `QuadMesh`.

    `along` holds the coordinates of the grid's two axes.
    """
    mesh = ax.pcolormesh(*along, values.T, shading="nearest", rasterized=True, **colours)
    ax.figure.colorbar(mesh, ax=ax, label=unit)
    set_title(ax, title)
    return mesh


def _log_colours(power: np.ndarray) -> dict[str, Any]:
    """Return the `pcolormesh` options of a logarithmic colour scale for `power`."""
    high = power.max() if power.max() > 0 else 1.0
    low = np.clip(power.min(), high / 10**_DECADES, high / 10)
    return {"norm": "log", "vmin": low, "vmax": high, "cmap": "viridis"}


def _diverging_colours(values: np.ndarray, least: float = 0.0) -> dict[str, Any]:
    """Return the `pcolormesh` options of a colour scale centred on zero, out to `least` or more."""
    most = max(np.abs(values).max(), least) or 1.0
    return {"vmin": -most, "vmax": most, "cmap": "RdBu_r"}


def _label(row: Any, fit: FitView, cut: _Slice, spectral: int) -> None:
    """Label the axes of a `row` of colour maps of the 2-D slice `cut`, by frequency or by lag.

    `spectral` is the number of maps at the start of the row that are over frequency. Those get log
    axes if the figure uses them.
    """
    for column, ax in enumerate(row):
        label = frequency_label if column < spectral else lag_label
        ax.set(xlabel=label(fit, cut.plane[0]), ylabel=label(fit, cut.plane[1]))
        if column < spectral and fit.log_frequency:
            for set_scale, lowest in zip((ax.set_xscale, ax.set_yscale), cut.lowest, strict=True):
                set_log_scale(set_scale, lowest, is_signed=True)


def _draw_channel(row: Any, fit: FitView, cut: _Slice, channel: int) -> None:
    """Draw maps of one channel's fitted spectrum, ACF and non-separability in a `row` of axes.

    `cut` holds the spectrum and ACF on a 2-D slice. The third map is the autocorrelation minus the
    product of its profiles along the two axes.
    """
    power = cut.psd[..., channel, channel].real
    acf = cut.acf[..., channel, channel]
    name = "" if fit.data.stations else channel_name(fit.labels, channel)
    variance = acf[_HALF, _HALF].real
    suffix = (f" of {name}" if name else "") + (", slice through 0" if fit.kernel.ndim > 2 else "")
    part = "" if fit.kernel.real else "real part of "
    scale = _log_colours(power)
    power = np.maximum(power, scale["vmin"])
    _draw_map(row[0], cut.omega, power, f"Spectrum{suffix}", "power spectral density", **scale)
    _draw_map(
        row[1],
        cut.tau,
        acf.real,
        f"Autocovariance{suffix}",
        f"{part}autocovariance",
        **_diverging_colours(acf),
    )
    # The separable surrogate is the product of the ACF's profiles along the two axes.
    correlation = ratio(acf, variance)
    excess = (correlation - np.outer(correlation[:, _HALF], correlation[_HALF])).real
    title = "Difference from the separable surrogate"
    _draw_map(
        row[2],
        cut.tau,
        excess,
        title,
        f"{part}difference / variance",
        **_diverging_colours(excess, 0.01),
    )
    if len(fit.peaks) and fit.kernel.ndim == 2:
        peaks = np.concatenate([fit.peaks, -fit.peaks]) if fit.kernel.real else fit.peaks
        row[0].plot(*peaks.T, "o", color="tab:red", fillstyle="none", markersize=9)
    _label(row, fit, cut, 1)


def _draw_pair(row: Any, fit: FitView, cut: _Slice, channel: int) -> None:
    """Draw maps of the squared coherence, phase and cross-covariance of `channel` with channel 0.

    They go in a `row` of three axes. `cut` holds the fitted spectrum and ACF on a 2-D slice.
    """
    cross = cut.psd[..., channel, 0]
    power = diagonal(cut.psd)
    names = f"{channel_name(fit.labels, channel)}, {channel_name(fit.labels, 0)}"
    coherence = ratio(np.abs(cross) ** 2, power[..., channel] * power[..., 0])
    scale = {"vmin": 0, "vmax": 1, "cmap": "magma"}
    _draw_map(row[0], cut.omega, coherence, f"Coherence: {names}", "squared coherence", **scale)
    scale = {"vmin": -np.pi, "vmax": np.pi, "cmap": "twilight_shifted"}
    _draw_map(row[1], cut.omega, np.angle(cross), f"Phase: {names}", "phase (radians)", **scale)
    acf = cut.acf[..., channel, 0].real
    unit = "cross-covariance" if fit.kernel.real else "real part of cross-covariance"
    _draw_map(row[2], cut.tau, acf, f"Cross-covariance: {names}", unit, **_diverging_colours(acf))
    _label(row, fit, cut, 2)


def _draw_data(row: Any, fit: FitView, sample: Sample, cut: _Slice) -> None:
    """Draw a 2-D field's periodogram and sample ACF in the first two of a `row` of three axes.

    They use the colour scales of the fitted spectrum and ACF in `cut`. The third panel compares the
    fitted and the sample ACF along the field's first axis.
    """
    if sample.spacing is None:
        omega = [np.linspace(axis[0], axis[-1], 192) for axis in cut.omega]
        power = plane_periodogram(sample, omega)
        most = int(np.sqrt(len(sample.points)))
    else:
        omega, transform = grid_transform(sample)
        power = np.abs(transform[..., 0]) ** 2
        most = _HALF
    scale = _log_colours(cut.psd.real)
    pooled = np.maximum(pool(pool(power, 96), 96, 1), scale["vmin"])
    omega = [pool(axis, 96) for axis in omega]
    mesh = _draw_map(row[0], omega, pooled, "Periodogram", "power spectral density", **scale)
    noise_level = sample.noise[0] * volume_per_point(sample)[0]
    if scale["vmin"] < noise_level < scale["vmax"]:
        mesh.colorbar.ax.axhline(noise_level, color="tab:red")
        mesh.colorbar.set_label("power spectral density (red: noise)")

    reach = np.array([axis[-1] for axis in cut.tau])
    acf = cut.acf[..., 0, 0]
    lags, means = lag_means(sample, 0, 0, reach, int(np.clip(most, 3, _HALF)))
    unit = "autocovariance" if fit.kernel.real else "real part of autocovariance"
    _draw_map(row[1], lags, means.real, "Empirical autocovariance", unit, **_diverging_colours(acf))
    _label(row[:2], fit, cut, 1)

    tau = cut.tau[0][_HALF:]
    dots = (lags[0], means[:, len(lags[1]) // 2])
    points = np.stack([tau, 0 * tau], -1)
    bounds = evaluate(fit, fit.acf_interval, points)[..., 0, 0] if has_bands(fit) else None
    add_legend(row[2], draw_covariances(row[2], tau, acf[_HALF:, _HALF], bounds, dots))
    row[2].set(xlabel=lag_label(fit), ylabel="autocovariance")
    set_title(row[2], "Along the first axis")


def draw_field(panels: Panels, fit: FitView) -> None:
    """Draw the figure of a fit in two or more dimensions, as rows of three panels.

    Each channel gets a row of maps for each pair of axes, up to four channels and six rows. Further
    rows show pairs of channels, or compare the fit with the data.
    """
    data = fit.data
    sample = read_sample(data, variances(fit))
    channels = range(min(data.channels, _MOST_CHANNELS))
    planes = list(itertools.combinations(range(data.ndim), 2))[: _MOST_PLANES // len(channels)]
    has_data = data.ndim == 2 and data.channels == 1 and not data.stations
    count = len(planes) * len(channels) + len(channels) - 1 + has_data + (data.spacing is None)

    def add_axes(figure: Any) -> list[Any]:
        figure.set_size_inches(13, 3.4 * count)
        return list(figure.subplots(count, 3, gridspec_kw={"wspace": 0.06, "hspace": 0.06}).flat)

    axes = panels.laid_out(add_axes)
    rows = (axes[start : start + 3] for start in range(0, len(axes), 3))
    if data.stations:
        draw_stations(next(rows), fit)
    cuts = [_slice(fit, sample, plane) for plane in planes]
    for cut, channel in itertools.product(cuts, channels):
        _draw_channel(next(rows), fit, cut, channel)
    for channel in channels[1:]:
        _draw_pair(next(rows), fit, cuts[0], channel)
    if has_data:
        _draw_data(next(rows), fit, sample, cuts[0])
    if data.spacing is None and not data.stations:
        draw_variograms(next(rows), fit)
