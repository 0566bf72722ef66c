"""A fit in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bsjax._data.containers import printable
from bsjax._fitting.objective.leakage import has_leaky_gaps
from bsjax._fitting.result.posterior import Posterior
from bsjax._linalg.portable import on_host

_MOST_LISTED_PEAKS = 8


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:.4g}" for value in np.ravel(values))


def _period(fit: Any, frequency: Any) -> str:
    if np.ndim(frequency):
        return f"frequencies ({_numbers(frequency)})"
    unit = f" {fit._labels.units[0]}" if fit._labels.units[0] else ""
    return f"period {1 / abs(frequency):.6g}{unit} (frequency {frequency:.5g})"


def _highest(fit: Any, variances: np.ndarray) -> str:
    """Where a series' spectrum is highest."""
    kernel, basis = fit.kernel, fit.kernel._basis
    knots = np.sort(np.asarray((basis.raw_knots if basis.local is None else basis.knots)[0]))
    omega = np.linspace(knots[:-1], knots[1:], 33, dtype=knots.dtype).ravel()
    omega = np.abs(omega) if kernel.real else omega
    power = np.asarray(fit._curve("omega", omega)).real
    if kernel.channels is not None:
        power = (np.einsum("wmm->wm", power) / variances).sum(1)
    # A grid cannot tell a frequency from its aliases; given points have no such limit.
    data = on_host(fit._solution.data)
    is_seen = True if data.spacing is None else np.abs(omega) <= 0.5 / data.spacing[0]
    frequency = float(omega[np.argmax(np.where(is_seen, power, 0))])
    is_zero = abs(frequency) * np.ptp(data.locations()) < 1
    return "at frequency 0" if is_zero else _period(fit, frequency)


def _peaks(fit: Any, variances: np.ndarray) -> str:
    """A line for each of the largest."""
    peaks, count = on_host(fit.peaks), fit.peaks.count
    shares = 100 * (peaks.variance.reshape(len(peaks.frequency), -1) / variances).mean(1)
    rows = zip(peaks.frequency, shares, peaks.log_evidence, strict=True)
    lines = [
        f"{_period(fit, frequency)}: {share:.3g}% of the variance, log-evidence {evidence:.1f}"
        for frequency, share, evidence in list(rows)[: min(count, _MOST_LISTED_PEAKS)]
    ]
    if count > len(lines):
        lines.append(f"and {count - len(lines)} more in fit.peaks")
    return ("\n" + " " * 18).join(lines)


def _data(fit: Any) -> str:
    data, labels = fit._solution.data, fit._labels
    text = " × ".join(f"{size:,}" for size in data.shape)
    text += " complex" if data.is_complex else ""
    if data.spacing is None:
        text += f" values at given points in {data.ndim}-D"
        text += f", in {labels.units[0]}" if labels.units[0] else ""
    else:
        steps = zip(np.asarray(data.spacing), labels.units, strict=True)
        text += " values, spacing " + ", ".join(f"{s:.6g} {u or ''}".strip() for s, u in steps)
    text += f", {data.channels} channels" if fit._solution.plan.has_channels else ""
    missing = int(np.sum(~np.asarray(data.observed)))
    is_merged = fit._solution.plan.learn_noise and not data.has_uniform_noise
    kind = "missing or repeated" if is_merged else "missing"
    return text + (f", {missing:,} {kind}" if missing else "")


def _cautions(fit: Any) -> Iterator[str]:
    if fit._solution.plan.is_whittle and has_leaky_gaps(fit._solution.data):
        yield (
            "the gaps hide the spectrum's weak parts, and their intervals are too narrow; "
            "method='vecchia' sees them"
        )
    if fit.peaks.ran_out:
        yield "the data have more peaks than there was room for, which is least under jit or vmap"


def summarise(fit: Any) -> str:
    """The text that printing a fit shows."""
    plan, kernel, labels = fit._solution.plan, fit.kernel, fit._labels
    is_finite = bool(np.isfinite(np.asarray(fit.log_likelihood)))
    count = " × ".join(map(str, kernel._basis.shape))
    is_automatic, has_peaks = isinstance(fit._solution, Posterior), fit.peaks.count > 0
    zero = np.zeros(() if kernel.ndim == 1 else kernel.ndim, fit.log_likelihood.dtype)
    variances = np.diag(np.atleast_2d(np.asarray(fit._curve("tau", zero)))).real
    rows = {
        "data": _data(fit),
        "names": ", ".join(printable(name) for name in labels.channels if name is not None),
        "axes": ", ".join(printable(name) for name in labels.axes if name is not None),
        "kernel": f"{type(kernel).__name__}, {count} B-splines of degree {kernel.degree}"
        + (", chosen automatically" if is_automatic else ""),
        "method": fit.method,
        "smoothing": _numbers(fit.smoothing)
        + (", by the evidence" if plan.learn_smoothing else ""),
        "converged": f"{'yes' if fit.converged else 'NO'}, after {int(fit.steps)} steps",
        "log-likelihood": f"{float(fit.log_likelihood):.2f}",
        "AIC, BIC": f"{float(fit.aic):.1f}, {float(fit.bic):.1f} "
        f"({float(fit.degrees_of_freedom):.1f} effective degrees of freedom)",
        "mean": _numbers(fit.mean),
        "variance": _numbers(variances),
        "noise": _numbers(fit.noise) if fit.noise.shape == fit.mean.shape else "per observation",
        "delays": "" if kernel._delays is None else _numbers(kernel._delays),
        "peak": _highest(fit, variances)
        if kernel.ndim == 1 and is_finite and not has_peaks
        else "",
        "peaks": _peaks(fit, variances) if has_peaks else "",
    }
    if is_finite:
        p_value = float(fit.whiteness)
        verdict = (
            "residuals look white" if p_value >= 0.01 else "structure is left in the residuals"
        )
        rows["whiteness"] = f"p = {p_value:.2g}: {verdict}"
    lines = [*rows.items(), *(("caution", text) for text in _cautions(fit))]
    return "\n".join(["bsjax fit", *(f"  {key:<15} {text}" for key, text in lines if text)])
