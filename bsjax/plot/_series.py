"""The figures of one series, and of several channels."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from bsjax._linalg.arrays import diagonal
from bsjax.plot._canvas import (
    add_legend,
    channel_name,
    frequency_label,
    lag_label,
    pyplot,
    set_log_scale,
    set_title,
)
from bsjax.plot._empirical import (
    Sample,
    lag_means,
    pool_by_frequency,
    read_sample,
    volume_per_point,
)
from bsjax.plot._model import (
    FitView,
    evaluate,
    frequencies,
    has_bands,
    is_logarithmic,
    lag_reach,
    lowest_frequency,
    ratio,
    variances,
    with_low_frequencies,
)
from bsjax.plot._panels import Panels
from bsjax.plot._periodogram import Periodogram, expected, periodogram

_DATA = "0.5"
_FIT = "tab:blue"
_IMAGINARY = "tab:orange"
_NOISE = "tab:red"
_MOST_DOTS = 1500  # a longer periodogram is pooled, as more dots would merge into a blot
_MOST_CHANNELS_WITH_DOTS = 4  # with more channels, their sample estimates would hide the curves
_LEAST_COHERENCE = 0.02  # below this squared coherence a phase means nothing, and is not drawn
_FEWEST_FOR_COHERENCE = 6  # frequencies pooled in each estimate; K of them leave a bias of 1 / K
_LONGEST_TITLE_NAMES = 32  # characters of channel names that fit in a panel's title
_CHANNEL_PANELS = "spectra", "auto", "coherence", "phase", "cross"
_Entries = list[tuple[Any, str]]


def _dots(ax: Any, x: np.ndarray, y: np.ndarray, colour: Any) -> Any:
    """Plot sample estimates as faint dots, and return their artist."""
    size = 2 if len(x) > 400 else 4
    return ax.plot(x, y, ".", color=colour, markersize=size, alpha=0.65, zorder=1.5)[0]


def _band(ax: Any, x: np.ndarray, bounds: np.ndarray, colour: Any) -> Any:
    """Shade a confidence band between `bounds`, and return its artist."""
    return ax.fill_between(x, *bounds, color=colour, alpha=0.22, linewidth=0)


def _frequencies(
    fit: FitView, sample: Sample, count: int
) -> tuple[FitView, np.ndarray, np.ndarray]:
    """Choose about `count` frequencies at which to draw a series' spectrum.

    Returns `fit` with its `log_frequency` decided, the frequencies, and the fitted spectrum at
    them.
    """
    omega = frequencies(fit, sample, 0, not fit.kernel.real, count)
    psd = evaluate(fit, fit.psd, omega)
    fit = fit._replace(log_frequency=is_logarithmic(fit, omega, diagonal(psd)))
    if fit.log_frequency:
        omega = with_low_frequencies(omega, lowest_frequency(sample, 0, omega))
        psd = evaluate(fit, fit.psd, omega)
    return fit, omega, psd


def _label_frequencies(ax: Any, fit: FitView, sample: Sample, omega: np.ndarray) -> None:
    if fit.log_frequency:
        set_log_scale(ax.set_xscale, lowest_frequency(sample, 0, omega), omega[0] < 0)
    ax.set_xlim(omega[0] if fit.log_frequency else min(omega[0], 0), omega[-1])
    ax.set_xlabel(frequency_label(fit))


def _draw_spectra(
    ax: Any,
    fit: FitView,
    sample: Sample,
    raw: Periodogram,
    omega: Float[np.ndarray, "F"],
    power: Float[np.ndarray, "F M"],
    colours: list[Any],
) -> _Entries:
    """Draw each channel's fitted spectrum, `power` at `omega`, over its periodogram from `raw`.

    It adds 95% bands, noise levels, the expected periodogram and marks at the peaks, where those
    apply. Returns the legend's (artist, text) pairs, which use the last channel's artists.
    """
    is_alone = len(colours) == 1
    is_log = bool(fit.log_frequency)
    most_dots = _MOST_DOTS // (4 if is_log else 1) if is_alone else 160 // len(colours) + 8
    bands = diagonal(evaluate(fit, fit.psd_interval, omega)) if has_bands(fit) else None
    expected_omega, expected_power = expected(fit, sample, omega, power)
    noise_level = sample.noise * volume_per_point(sample)
    differs_from_fit = sample.spacing is None or not np.allclose(
        expected_power, power, rtol=0.05, atol=0
    )
    if sample.spacing is None:
        expected_power = pool_by_frequency(
            expected_power, expected_omega, min(most_dots, 300), is_log
        )
        expected_omega = pool_by_frequency(
            expected_omega, expected_omega, min(most_dots, 300), is_log
        )
    centres = pool_by_frequency(raw.omega, raw.omega, most_dots, is_log)
    entries = {}
    levels = []
    for m, colour in enumerate(colours):
        dots = pool_by_frequency(raw.entry(m, m).real, raw.omega, most_dots, is_log)
        levels.append(dots[dots > 0])
        name = "periodogram" if len(dots) == len(raw.omega) else "pooled periodogram"
        entries[name] = _dots(ax, centres, dots, _DATA if is_alone else colour)
        (entries["fit"],) = ax.plot(omega, power[:, m], color=colour, linewidth=1.4, zorder=3)
        if bands is not None:
            entries["95% band"] = _band(ax, omega, bands[..., m], colour)
        if differs_from_fit and len(colours) <= _MOST_CHANNELS_WITH_DOTS:
            name = "fit with aliases" + (" and noise" if noise_level.any() else "")
            name = name if sample.spacing is None else "fit with noise"
            shade = "0.15" if is_alone else colour
            (entries[name],) = ax.plot(
                expected_omega, expected_power[:, m], "--", color=shade, linewidth=0.8
            )
        if noise_level[m] > 0:
            entries["noise"] = ax.axhline(
                noise_level[m], color=_NOISE if is_alone else colour, ls=":"
            )
    if len(fit.peaks):
        top = np.full(len(fit.peaks), 0.975)
        style = {"color": _IMAGINARY if is_alone else "0.15", "markersize": 5, "clip_on": False}
        (entries["peak"],) = ax.plot(
            fit.peaks, top, "v", transform=ax.get_xaxis_transform(), **style
        )
    # The limits follow the data and the fit: a band can span thirty orders of magnitude.
    typical = [np.quantile(level, 0.01) for level in levels if level.size]
    if typical:
        low = min(typical)
        high = max(power.max(), np.concatenate(levels).max())
        others = np.append(np.median(power, axis=0), noise_level)
        low = others[others > low / 1e3].min(initial=low)
        ax.set_ylim(low / 2, high * (high / low) ** 0.1 * 1.5)
        ax.set_yscale("log")
    ax.set_ylabel("power spectral density")
    _label_frequencies(ax, fit, sample, omega)
    return [(handle, name) for name, handle in entries.items()]


def draw_covariances(
    ax: Any,
    tau: Float[np.ndarray, "L"],
    curve: np.ndarray,
    bounds: np.ndarray | None,
    dots: tuple[np.ndarray, np.ndarray] | None,
    colour: Any = None,
) -> _Entries:
    """Draw a fitted covariance `curve` at the lags `tau`, and return the legend's entries.

    `bounds` is its 95% band, and `dots` is the pair (lags, sample covariances). Either may be None.
    Without a `colour`, the curve and the dots take the default colours for a single series.
    """
    parts: list[Any] = [(np.real, "-", colour or _FIT, "fit")]
    if np.iscomplexobj(curve):
        parts = [
            (np.real, "-", colour or _FIT, "fit, real part"),
            (np.imag, "--", colour or _IMAGINARY, "fit, imaginary part"),
        ]
    entries: dict[str, Any] = {}
    for part, style, shade, name in parts:
        if dots is not None:
            shown = dots[0] >= tau[0] * (1 + 1e-6)
            grey = _DATA if colour is None and len(parts) == 1 else shade
            entries.setdefault("empirical", _dots(ax, dots[0][shown], part(dots[1][shown]), grey))
        (entries[name],) = ax.plot(tau, part(curve), style, color=shade, linewidth=1.4)
        if bounds is not None:
            entries.setdefault("95% band", _band(ax, tau, part(bounds), shade))
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.margins(x=0.015)
    return [(handle, name) for name, handle in entries.items()]


def _sample_covariance(
    sample: Sample, r: int, s: int, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return lags out to `reach`, and the sample covariance of channels r and s at them."""
    # The lags span up to eight cycles, and bins wider than a tenth of a cycle would blur them.
    most = 200 if sample.spacing is not None else int(np.clip(len(sample.points), 10, 80))
    (lags,), means = lag_means(sample, r, s, np.array([reach]), most)
    return lags, means


def _add_key(ax: Any, entries: _Entries, panels: Panels, is_grey: bool = False) -> None:
    """Add a legend of (artist, text) `entries` to `ax`, with all its symbols grey if `is_grey`.

    If `panels` made a new figure, the legend goes below the axes, where it hides no peak. In axes
    that the user passed, it goes inside.
    """
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "frameon": False}
    place = (
        below | {"ncols": 3 if len(entries) != 4 else 2}
        if panels.is_new_figure
        else {"loc": "best"}
    )
    legend = add_legend(ax, entries, **place)
    for handle in legend.legend_handles if is_grey else ():
        handle.set_color("0.3")


def _series_axes(figure: Any) -> list[Any]:
    figure.set_size_inches(10, 4)
    return list(figure.subplots(1, 2))


def draw_series(panels: Panels, fit: FitView) -> None:
    """Draw the figure of one series: its spectrum and its autocovariance."""
    left, right = panels.laid_out(_series_axes)
    sample = read_sample(fit.data, variances(fit))
    fit, omega, psd = _frequencies(fit, sample, 800)
    power = diagonal(psd)
    raw = periodogram(fit, sample)
    _add_key(left, _draw_spectra(left, fit, sample, raw, omega, power, [_FIT]), panels)

    reach = lag_reach(sample, 0, omega, power[:, 0])
    tau = np.linspace(0, reach, 401)
    curve = evaluate(fit, fit.acf, tau)[:, 0, 0]
    bounds = evaluate(fit, fit.acf_interval, tau)[..., 0, 0] if has_bands(fit) else None
    entries = draw_covariances(right, tau, curve, bounds, _sample_covariance(sample, 0, 0, reach))
    if sample.noise[0] > 0:
        (mark,) = right.plot(0, curve[0].real + sample.noise[0], "x", color=_NOISE)
        entries.append((mark, "variance + noise"))
    right.set(xlabel=lag_label(fit), ylabel="autocovariance")
    _add_key(right, entries, panels)
    name = channel_name(fit.labels, 0)
    set_title(left, f"Spectrum of {name}" if name else "Spectrum")
    set_title(right, f"Autocovariance of {name}" if name else "Autocovariance")


def _colours(count: int) -> list[Any]:
    """Return a distinct colour for each of `count` channels."""
    maps = pyplot().colormaps
    if count > 20:
        return [tuple(colour) for colour in maps["turbo"](np.linspace(0, 1, count))]
    return [*maps["tab20"].colors[::2], *maps["tab20"].colors[1::2]][:count]


def _delay(omega: Float[np.ndarray, "F"], cross: Complex[np.ndarray, "F"]) -> float:
    """Estimate the absolute time delay between two channels, from their cross-spectrum `cross`.

    It is the weighted mean slope of the phase against the frequency `omega`, over 2π.
    """
    turns = cross[1:] * cross[:-1].conj()
    slope = ratio(np.abs(turns) @ np.angle(turns), np.abs(turns) @ np.diff(omega))
    return float(abs(slope) / (2 * np.pi))


def _draw_pair(
    axes: dict[str, Any],
    omega: Float[np.ndarray, "F"],
    psd: Complex[np.ndarray, "F M M"],
    raw: Periodogram | None,
    is_log: bool,
    pair: tuple[int, int],
    colour: Any,
) -> Any:
    """Draw the squared coherence and the phase of a `pair` of channels, from the fitted `psd`.

    Estimates from the periodogram `raw` are added as dots, unless it is None. They are averaged in
    bins that suit a log frequency axis if `is_log`. Returns the coherence's line, for a legend.
    """
    r, s = pair
    coherence = ratio(np.abs(psd[:, r, s]) ** 2, (psd[:, r, r] * psd[:, s, s]).real)
    (line,) = axes["coherence"].plot(omega, coherence, color=colour, linewidth=1.4)
    phase = np.where(coherence > _LEAST_COHERENCE, np.angle(psd[:, r, s]), np.nan)
    phase[1:][np.abs(np.diff(phase)) > np.pi] = np.nan  # no line across the wrap
    axes["phase"].plot(omega, phase, color=colour, linewidth=1.4)
    if raw is not None:
        # A raw coherence is always one, and pooling K values leaves a bias of about 1 / K.
        most = int(np.clip(len(raw.omega) // _FEWEST_FOR_COHERENCE, 1, 40))
        centres, cross, first, second = (
            pool_by_frequency(values, raw.omega, most, is_log, _FEWEST_FOR_COHERENCE)
            for values in (raw.omega, raw.entry(r, s), raw.entry(r, r), raw.entry(s, s))
        )
        _dots(axes["coherence"], centres, ratio(np.abs(cross) ** 2, (first * second).real), colour)
        _dots(axes["phase"], centres, np.angle(cross), colour)
    return line


def _channel_axes(figure: Any) -> list[Any]:
    figure.set_size_inches(12, 7.6)
    top, bottom = figure.subfigures(2, 1)
    return [*top.subplots(1, 2), *bottom.subplots(1, 3, gridspec_kw={"wspace": 0.05})]


def draw_channels(panels: Panels, fit: FitView) -> None:
    """Draw the figure of a series with several channels.

    The top row has spectra and autocorrelations, and the bottom row has squared coherence, phase
    and cross-correlation.
    """
    axes = dict(zip(_CHANNEL_PANELS, panels.laid_out(_channel_axes), strict=True))
    variance = variances(fit)
    count = fit.data.channels
    sample = read_sample(fit.data, variance)
    names = [channel_name(fit.labels, m) for m in range(count)]
    colours = _colours(count)
    pairs = [(r, s) for s, r in itertools.combinations(range(count), 2) if s == 0 or count <= 3]
    has_dots = count <= _MOST_CHANNELS_WITH_DOTS

    fit, omega, psd = _frequencies(fit, sample, 500)
    raw = periodogram(fit, sample)
    key = _draw_spectra(axes["spectra"], fit, sample, raw, omega, diagonal(psd), colours)
    if panels.is_new_figure:
        _add_key(axes["spectra"], key, panels, is_grey=True)

    reach = max(lag_reach(sample, 0, omega, power) for power in diagonal(psd).T)
    delay = max(_delay(omega, psd[:, r, s]) for r, s in pairs)
    reach = min(max(reach, 1.5 * delay), sample.span[0] / 2)
    tau = reach * np.arange(-200, 201) / 200
    curves = evaluate(fit, fit.acf, tau)
    scale = np.sqrt(np.outer(variance, variance))
    bands = evaluate(fit, fit.acf_interval, tau) if has_bands(fit) else None

    def draw(ax: Any, r: int, s: int, shown: slice, colour: Any) -> _Entries:
        bounds = None if bands is None else ratio(bands[:, shown, r, s], scale[r, s])
        dots = _sample_covariance(sample, r, s, reach) if has_dots else None
        dots = dots and (dots[0], ratio(dots[1], scale[r, s]))
        curve = ratio(curves[shown, r, s], scale[r, s])
        return draw_covariances(ax, tau[shown], curve, bounds, dots, colour)

    channel_entries = []
    pair_entries = []
    for m, colour in enumerate(colours):
        key = draw(axes["auto"], m, m, slice(200, None), colour)
        channel_entries.append((key[has_dots][0], names[m]))
    if panels.is_new_figure:
        _add_key(axes["auto"], key, panels, is_grey=True)
    for r, s in pairs:
        colour = colours[r] if s == 0 else "0.3"
        shown = raw if has_dots else None
        line = _draw_pair(axes, omega, psd, shown, bool(fit.log_frequency), (r, s), colour)
        pair_entries.append((line, f"{names[r]}, {names[s]}"))
        draw(axes["cross"], r, s, slice(None), colour)
    columns = -(-count // 16)
    for panel_names, entries, title in [
        (_CHANNEL_PANELS[:2], channel_entries, None),
        (_CHANNEL_PANELS[2:], pair_entries, "r, s"),
    ]:
        if panels.is_new_figure:
            beside = {"loc": "outside right center", "frameon": False}
            add_legend(axes[panel_names[0]].figure, entries, ncols=columns, title=title, **beside)
        else:  # the user may have asked for any one panel, so each gets a legend
            for name in panel_names:
                add_legend(axes[name], entries, ncols=columns, title=title, loc="best")
    for name in ("coherence", "phase"):
        _label_frequencies(axes[name], fit, sample, omega)
    _label_channels(axes, fit)


def _label_channels(axes: dict[str, Any], fit: FitView) -> None:
    axes["coherence"].set(ylabel="squared coherence", ylim=(0, 1.02))
    phase_limit = np.clip(np.abs(axes["phase"].get_ylim()).max(), 0.1, 3.3)
    axes["phase"].set(ylabel="phase (radians)", ylim=(-phase_limit, phase_limit))
    if phase_limit > np.pi:
        axes["phase"].set_yticks(np.pi * np.arange(-2, 3) / 2, ["−π", "−π/2", "0", "π/2", "π"])
    axes["auto"].set(xlabel=lag_label(fit), ylabel="autocovariance / variance")
    axes["cross"].set(xlabel=lag_label(fit), ylabel="cross-covariance / √variances")
    axes["cross"].axvline(0, color="0.8", linewidth=0.8, zorder=0)
    names = ", ".join(channel_name(fit.labels, m) for m in range(fit.data.channels))
    suffix = (
        f" of {names}" if any(fit.labels.channels) and len(names) <= _LONGEST_TITLE_NAMES else ""
    )
    titles = {
        "spectra": f"Spectra{suffix}",
        "auto": f"Autocovariances{suffix}",
        "coherence": "Coherence",
        "phase": "Phase: falls if r follows s",
        "cross": "Cross-covariance: r at t + lag, s at t",
    }
    for name, title in titles.items():
        set_title(axes[name], title)
