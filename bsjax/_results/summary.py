"""The summary that `print(fit)` shows."""

import math
from typing import Any

import numpy as np

from bsjax._data.containers import Labels, printable
from bsjax._data.durations import duration_in_words, singular
from bsjax._data.layout import ONE
from bsjax._data.station_rows import step_and_sites
from bsjax._kernels import flat
from bsjax._linalg.portable import on_host
from bsjax._results.cautions import NOT_WHITE, cautions

# Longer lists are cut short, so that a summary fits on a screen.
_MOST_LISTED_PEAKS = 8
_MOST_LISTED_SITES = 12
_CERTAIN = 0.99  # a peak's probability is shown only below this, as two decimals say no more
_NEXT_LINE = "\n" + " " * 18  # continues a row under its text, past the column of labels


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:.4g}" for value in np.ravel(values))


def _by_column(fit: Any, values: Any) -> str:
    """Format `values`, one per channel or station. Over 12 stations get a range and a median."""
    values = np.asarray(values)
    if fit._data.stations <= _MOST_LISTED_SITES:
        return _numbers(values)
    lowest, middle, highest = np.sort(values)[[0, len(values) // 2, -1]]
    return f"from {lowest:.4g} to {highest:.4g} between the sites, with median {middle:.4g}"


def _noise(fit: Any) -> str:
    """Describe the noise variance of each noise group, channel or station, for the fit's summary.

    If each observation has its own variance, the text is just "per observation".
    """
    if names := fit._data.frame.noise_labels:
        pairs = zip(names, np.asarray(fit.noise), strict=True)
        return "; ".join(f"{printable(name)}: {_numbers(variance)}" for name, variance in pairs)
    is_uniform = getattr(fit.noise, "shape", None) == fit.mean.shape
    return _by_column(fit, fit.noise) if is_uniform else "per observation"


def _period(fit: Any, frequency: Any) -> str:
    """Describe a peak's position: by its period and frequency, or in a field by its frequencies."""
    frequency = frequency[0] if fit._data.stations else frequency
    if np.ndim(frequency):
        return f"frequencies ({_numbers(frequency)})"
    clock = fit._data.frame.labels.clock
    per = f" per {singular(clock.unit)}" if clock else ""
    return f"period {duration_in_words(1 / abs(frequency), clock)} (frequency {frequency:.5g}{per})"


def _units(labels: Labels) -> str:
    """Name the units of the kernel's lags and frequencies, or return "" if the data had no times.

    The summary may state a spacing or a period in another unit that reads better.
    """
    if not any(labels.units):
        return ""
    where = " on axis {}" * (len(labels.units) > 1)
    units = ", ".join(unit + where.format(axis) for axis, unit in enumerate(labels.units) if unit)
    return f"{units}, for lags, frequencies and slopes"


def _delays(delays: Any, labels: Labels) -> str:
    """List the channels' delays, with a unit if the data came with times."""
    if labels.clock is None:
        return _numbers(delays)
    return ", ".join(duration_in_words(delay, labels.clock) for delay in np.ravel(delays))


def _highest_frequency(fit: Any, variances: np.ndarray) -> str:
    """Describe the frequency at which a series' fitted spectrum is highest, for the fit's summary.

    With several channels, each spectrum is divided by its entry in `variances`, and they are
    summed.
    """
    kernel = fit.kernel
    knots = np.sort(flat.concrete_breaks(kernel)[0])
    omega = np.linspace(knots[:-1], knots[1:], 33, dtype=knots.dtype).ravel()
    omega = np.abs(omega) if kernel.real else omega
    power = np.asarray(fit._curve("omega", omega)).real
    if kernel.channels is not None:
        power = (np.einsum("wmm->wm", power) / variances).sum(1)
    # A grid cannot tell a frequency from its aliases; given points have no such limit.
    data = fit._data.on_host()
    is_seen = True if data.spacing is None else np.abs(omega) <= 0.5 / data.spacing[0]
    frequency = float(omega[np.argmax(np.where(is_seen, power, 0))])
    is_zero = abs(frequency) * np.ptp(data.locations()) < 1
    return "at frequency 0" if is_zero else _period(fit, frequency)


def _doubt(fit: Any, peaks: Any, row: int) -> str:
    """Describe the probability that peak `row` has the right frequency, and its likeliest alias.

    The text is for the fit's summary, and is "" if the peak is all but certain.
    """
    if not peaks.probability[row] < _CERTAIN:
        return ""
    rival = peaks.rival[row]
    other = f", or else {_period(fit, rival)}" if np.all(np.isfinite(rival)) else ""
    return f"; probability {peaks.probability[row]:.2f}{other}"


def _peaks(fit: Any, variances: np.ndarray) -> str:
    """Describe the largest peaks, one to a line. `variances` holds each channel's variance."""
    peaks = on_host(fit.peaks)
    count = fit.peaks.count
    shares = 100 * (peaks.variance.reshape(len(peaks.frequency), -1) / variances).mean(1)
    lines = [
        f"{_period(fit, peaks.frequency[row])}: {shares[row]:.3g}% of the variance"
        + f", log-evidence {peaks.log_evidence[row]:.1f}{_doubt(fit, peaks, row)}"
        * fit._is_automatic
        for row in range(min(count, _MOST_LISTED_PEAKS))
    ]
    if count > len(lines):
        lines.append(f"and {count - len(lines)} more in fit.peaks")
    return _NEXT_LINE.join(lines)


def _data(fit: Any) -> str:
    """Describe the fitted data: their size, spacing and channels, and how many are missing."""
    data = fit._data
    frame = data.frame
    labels = frame.labels
    layout = frame.layout
    shapes = [data.shape] if layout.form == ONE else sorted(layout.shapes, key=math.prod)
    shown = [shape[:1] for shape in sorted(layout.shapes)] if data.stations else shapes
    ends = (" × ".join(f"{size:,}" for size in shape) for shape in (shown[0], shown[-1]))
    text = "" if layout.form == ONE else f"{len(shapes):,} records of "
    text += " to ".join(dict.fromkeys(ends))
    text += " complex" if data.is_complex and not data.stations else ""
    if data.stations:
        step = duration_in_words(float(step_and_sites(data.with_exact_places())[0]), labels.clock)
        text += f" times of step {step}" + ", complex" * data.is_complex
        text += f", at {data.stations} sites in {data.ndim - 1}-D"
    elif data.spacing is None:
        text += f" values at given points in {data.ndim}-D"
    else:
        steps = map(duration_in_words, np.asarray(data.spacing), labels.clocks)
        text += " values, spacing " + ", ".join(steps)
    if data.widths is not None:
        by_axis = zip(np.asarray(data.widths).reshape(-1, data.ndim).T, labels.clocks, strict=True)
        ranges = (
            " to ".join(
                duration_in_words(end, clock) for end in np.unique([min(widths), max(widths)])
            )
            for widths, clock in by_axis
        )
        text += ", means over " + " × ".join(ranges)
    text += f", {data.channels} channels" if fit.kernel.channels else ""
    outliers = 0 if frame.outliers is None else int(np.sum(np.asarray(frame.outliers)))
    missing = sum(map(math.prod, shapes)) * data.channels - outliers
    missing -= int(np.sum(data.counts()))
    kind = "missing" if frame.merged_into is None else "missing or repeated"
    text += f", {missing:,} {kind}" if missing else ""
    return text + ("" if frame.outliers is None else f", {outliers:,} left out by robust=True")


def _mean_terms(fit: Any) -> str:
    """Describe each term of the mean by its coefficient and standard error, one to a line."""
    regression = on_host(fit.regression)
    rows = zip(regression.names, regression.coefficients, regression.standard_errors, strict=True)
    return _NEXT_LINE.join(
        f"{printable(name)}: {_numbers(coefficient)} ± {_numbers(error)}"
        for name, coefficient, error in rows
    )


def summarise(fit: Any) -> str:
    """Return the text that `print(fit)` shows. Rows with nothing to say are left out."""
    kernel = fit.kernel
    labels = fit._data.frame.labels
    is_finite = bool(np.isfinite(np.asarray(fit.log_likelihood)))
    delays = [atom._delays for atom in kernel._atoms() if atom._delays is not None]
    is_automatic = fit._is_automatic
    has_peaks = fit.peaks.count > 0
    has_stations = fit._data.stations > 0
    names = [printable(name) for name in labels.channels if name is not None]
    if has_stations and len(names) > _MOST_LISTED_SITES:
        names[_MOST_LISTED_SITES - 1 : -1] = ["…"]
    zero = np.zeros(() if kernel.ndim == 1 else kernel.ndim, fit.log_likelihood.dtype)
    variances = np.diag(np.atleast_2d(np.asarray(fit._curve("tau", zero)))).real
    rows = {
        "data": _data(fit),
        "grid": labels.roundings_in_words(),
        "names": ", ".join(names),
        "axes": ", ".join(printable(name) for name in labels.axes if name is not None),
        "units": _units(labels),
        "kernel": kernel._in_words() + (", chosen automatically" if is_automatic else ""),
        "method": fit.method,
        "smoothing": _numbers(fit.smoothing)
        + (", by the evidence" if fit._posterior.estimated.smoothing else ""),
        "converged": f"{'yes' if fit.converged else 'NO'}, after {int(fit.steps)} steps",
        "log-likelihood": f"{float(fit.log_likelihood):.2f}",
        "AIC, BIC": f"{float(fit.aic):.1f}, {float(fit.bic):.1f} "
        f"({float(fit.degrees_of_freedom):.1f} effective degrees of freedom)",
        "mean": _mean_terms(fit) if fit._data.frame.mean.varies else _by_column(fit, fit.mean),
        "site means": _by_column(fit, fit.mean)
        if has_stations and fit._data.frame.mean.varies
        else "",
        "variance": _numbers(variances),
        "noise": _noise(fit),
        "delays": "; ".join(_delays(atom_delays, labels) for atom_delays in delays),
        "peak": _highest_frequency(fit, variances)
        if kernel.ndim == 1 and is_finite and not has_peaks
        else "",
        "peaks": _peaks(fit, variances) if has_peaks else "",
    }
    lines = list(rows.items())
    if is_finite:
        p_value = float(fit.whiteness)
        warnings = list(cautions(fit, p_value))
        verdict = "no structure found, but see below" if warnings else "residuals look white"
        verdict = verdict if p_value >= NOT_WHITE else "structure is left in the residuals"
        lines += [
            ("whiteness", f"p = {p_value:.2g}: {verdict}"),
            *(("caution", warning) for warning in warnings),
        ]
    return "\n".join(["bsjax fit", *(f"  {key:<15} {text}" for key, text in lines if text)])
