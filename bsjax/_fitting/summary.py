"""A fit in words."""

from typing import Any

import numpy as np

from bsjax._fitting.leakage import has_leaky_gaps


def printable(text: str) -> str:
    """A user's name, with line breaks and terminal codes spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:.4g}" for value in np.ravel(values))


def _peak(fit: Any) -> str:
    """Where a series' spectrum is highest, with the period in the data's unit."""
    knots, kernel = np.asarray(fit.kernel._basis.knots[0]), fit.kernel
    omega = np.linspace(knots[:-1], knots[1:], 33, dtype=knots.dtype).ravel()
    omega = np.abs(omega) if kernel.real else omega
    power = np.asarray(kernel.psd(omega)).real
    if kernel.channels is not None:
        power = (np.einsum("wmm->wm", power) / np.diag(np.asarray(kernel.variance).real)).sum(1)
    # A grid cannot tell a frequency from its aliases; given points have no such limit.
    spacing = fit._solution.data.spacing
    is_seen = True if spacing is None else np.abs(omega) <= 0.5 / float(spacing[0])
    frequency = float(omega[np.argmax(np.where(is_seen, power, 0))])
    span = np.ptp(np.asarray(fit._solution.data.locations()))
    if abs(frequency) * span < 1:
        return "at frequency 0"
    unit = fit._labels.units[0]
    return (
        f"period {1 / abs(frequency):.5g}{' ' + unit if unit else ''} (frequency {frequency:.5g})"
    )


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
    return text + (f", {missing:,} missing" if missing else "")


def summarise(fit: Any) -> str:
    """The text that printing a fit shows."""
    plan, kernel, labels = fit._solution.plan, fit.kernel, fit._labels
    is_finite = bool(np.isfinite(np.asarray(fit.log_likelihood)))
    count = " × ".join(map(str, kernel._basis.shape))
    rows = {
        "data": _data(fit),
        "names": ", ".join(printable(name) for name in labels.channels if name is not None),
        "axes": ", ".join(printable(name) for name in labels.axes if name is not None),
        "kernel": f"{type(kernel).__name__}, {count} B-splines of degree {kernel.degree}"
        + (", chosen automatically" if plan.is_automatic else ""),
        "method": fit.method,
        "smoothing": _numbers(fit.smoothing)
        + (", by the evidence" if plan.learn_smoothing else ""),
        "converged": f"{'yes' if fit.converged else 'NO'}, after {int(fit.steps)} steps",
        "log-likelihood": f"{float(fit.log_likelihood):.2f}",
        "AIC, BIC": f"{float(fit.aic):.1f}, {float(fit.bic):.1f} "
        f"({float(fit.degrees_of_freedom):.1f} effective degrees of freedom)",
        "mean": _numbers(fit.mean),
        "variance": _numbers(np.diag(np.atleast_2d(np.asarray(kernel.variance))).real),
        "noise": _numbers(fit.noise) if fit._solution.data.has_uniform_noise else "per observation",
        "delays": "" if kernel._delays is None else _numbers(kernel._delays),
        "peak": _peak(fit) if kernel.ndim == 1 and is_finite else "",
    }
    if is_finite:
        p_value = float(fit.whiteness)
        verdict = (
            "residuals look white" if p_value >= 0.01 else "structure is left in the residuals"
        )
        rows["whiteness"] = f"p = {p_value:.2g}: {verdict}"
    if plan.is_whittle and has_leaky_gaps(fit._solution.data):
        rows["caution"] = (
            "the gaps hide the spectrum's weak parts, and their intervals are too narrow; "
            "method='vecchia' sees them"
        )
    return "\n".join(["bsjax fit", *(f"  {key:<15} {text}" for key, text in rows.items() if text)])
