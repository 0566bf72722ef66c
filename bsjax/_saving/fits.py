"""A fit as named NumPy arrays. Every later release must read these: see docs/saving.md."""

import json
import math
from typing import Any

import numpy as np

from bsjax._data.clocks import Clock
from bsjax._data.containers import Labels
from bsjax._data.dataset import Observations
from bsjax._data.layout import LIST, ONE, Layout
from bsjax._data.mean import Mean
from bsjax._data.points import in_three_parts
from bsjax._data.units import Units
from bsjax._kernels.kernel import Kernel
from bsjax._limits import MAX_DENSE_ROWS
from bsjax._linalg.portable import on_device
from bsjax._results.fit import Fit
from bsjax._results.kernel_errors import Recorded
from bsjax._results.mixture import Mixture
from bsjax._results.posterior import Errors, Peaks, Posterior
from bsjax._results.source import Estimated, Source
from bsjax._saving import kernels
from bsjax._saving.archive import Arrays, held, require, take

_CURVES = "acf", "psd"
_CLOCK = "unit", "month_anchor", "spans", "zone", "calendar", "at_midnight", "epoch"
_SCALARS = {"log_likelihood": "f", "converged": "b", "steps": "i", "degrees_of_freedom": "f"}


def _description(fit: Fit, source: Source) -> dict[str, Any]:
    data, labels, layout = source.data, source.labels, source.layout
    return {
        "automatic": isinstance(fit._solution, Posterior),
        "method": source.method,
        "parameters": fit._solution.size,
        "has_channel_axis": layout.has_channels,
        "estimated": source.estimated._asdict(),
        "names": {
            "channels": labels.channels,
            "axes": labels.axes,
            "covariates": source.mean.names,
        },
        "clocks": [own and dict(zip(_CLOCK, own, strict=True)) for own in labels.clocks],
        "form": layout.form,
        "shapes": layout.shapes,
        "reversed_axes": layout.reversed_axes,
        "trimmed": layout.trimmed,
        "records_alike": data.is_alike,
        "most_missing": data.most_missing,
        "powers": source.mean.powers,
    }


def _posterior_arrays(posterior: Posterior) -> dict[str, Any]:
    mixture, peaks = posterior.mixture, posterior.peaks
    arrays = {
        "model_value_units": posterior.units.values,
        "model_axis_units": posterior.units.axes,
        "model_coefficients": posterior.coefficients,
        "model_scales": mixture.scaled,
        "model_mixing": mixture.mixing,
        "model_frequencies": mixture.frequencies,
        "model_widths": mixture.widths,
        "model_delays": posterior.delays,
        "acf_hidden": posterior.hidden,
        "peak_frequency": peaks.frequency,
        "peak_width": peaks.width,
        "peak_variance": peaks.variance,
        "peak_log_evidence": peaks.log_evidence,
        "peaks_ran_out": peaks.ran_out,
    }
    arrays |= {f"model_knots_{d}": knots for d, knots in enumerate(mixture.knots)}
    for curve, errors in zip(_CURVES, posterior.errors, strict=True):
        arrays |= {f"{curve}_root": errors.main, f"{curve}_link_root": errors.links}
    return arrays


def to_arrays(fit: Fit) -> dict[str, Any]:
    """The arrays that stand for one concrete fit."""
    solution, own_data = fit._solution, fit._single().data
    arrays = kernels.to_arrays(fit.kernel)
    source = fit._single().gathered()
    data, mean, noise = source.data, source.mean, fit.noise
    own = {name: getattr(fit, name) for name in _SCALARS} | {
        "smoothing": np.atleast_1d(held("fit", fit.smoothing)),
        "whiteness": fit.whiteness,
        "constant": fit.mean,
        "noise": np.concatenate(
            [np.ravel(n) for n in (noise if isinstance(noise, list) else [noise])]
        ),
        "residuals": np.where(held("fit", data.observed), held("fit", data.values), np.nan),
        "residual_noise": data.noise,
        "spacing": data.spacing,
        "points": data.points,
        "origin": held("fit", source.origin).astype(np.float64).sum(0),
        "record_starts": held("fit", source.starts).astype(np.float64).sum(0),
        "sites": source.sites,
        "outliers": source.outliers,
        "mean_level": mean.level,
        "mean_coefficients": mean.coefficients,
        "mean_covariance": mean.covariance,
        "trend_centre": mean.centre,
        "trend_reach": mean.reach,
        "trend_zero": source.zero,
        "covariates": mean.covariates,
        "covariate_offsets": mean.offsets,
        "covariate_scales": mean.scales,
    }
    if isinstance(solution, Posterior):
        own |= _posterior_arrays(solution)
    elif solution.size <= MAX_DENSE_ROWS:
        acf, psd = solution.errors(own_data, False), solution.errors(own_data, True)
        own |= {"acf_root": acf.root, "psd_root": psd.root, "acf_hidden": acf.hidden}
    else:
        own["acf_hidden"] = solution.hidden_by_mean(own_data)
    arrays |= {name: held("fit", array) for name, array in own.items() if array is not None}
    return arrays | {"fit": json.dumps(_description(fit, source) | {"arrays": list(arrays)})}


def _optional(arrays: Arrays, name: str, *kinds_and_shape: Any) -> Any:
    return take(arrays, name, *kinds_and_shape) if name in arrays else None


def _read_data(arrays: Arrays, told: dict[str, Any], kernel: Kernel) -> Observations:
    size, spacing = kernel.channels or 1, _optional(arrays, "spacing", "f", kernel.ndim)
    axes = [None] * (1 if spacing is None else kernel.ndim)
    values = take(arrays, "residuals", "f" if kernel.real else "c", *axes, size, may_be_nan=True)
    records, is_uniform = len(told["shapes"]), np.ndim(arrays["residual_noise"]) == 1
    require(records and len(values) % records == 0, "residuals do not divide into the records")
    return Observations(
        np.nan_to_num(values),
        ~np.isnan(values),
        take(arrays, "residual_noise", "f", *((size,) if is_uniform else values.shape)),
        spacing,
        take(arrays, "points", "f", len(values), kernel.ndim) if spacing is None else None,
        told["most_missing"],
        records,
        bool(told["records_alike"]),
    )


def _read_source(
    arrays: Arrays, told: dict[str, Any], data: Observations, dtype: np.dtype
) -> Source:
    names, ndim, size, count = told["names"], data.ndim, data.channels, math.prod(data.shape)
    powers, columns = tuple(map(tuple, told["powers"])), len(names["covariates"])
    terms = len(powers) + columns
    mean = Mean(
        powers,
        tuple(names["covariates"]),
        take(arrays, "trend_centre", "f", ndim),
        take(arrays, "trend_reach", "f", ndim),
        take(arrays, "covariate_offsets", "fc", columns),
        take(arrays, "covariate_scales", "f", columns),
        take(arrays, "covariates", "fc", count, columns),
        take(arrays, "record_starts", "f", data.records, ndim),
        take(arrays, "mean_level", "fc", size),
        take(arrays, "mean_coefficients", "fc", terms, size),
        _optional(arrays, "mean_covariance", "fc", terms * size, terms * size),
    )
    clocks = tuple(own and Clock(*(own[key] for key in _CLOCK)) for own in told["clocks"])
    require(len(clocks) == len(names["axes"]) == ndim, "the clocks and names do not fit the axes")
    shapes, has_channels = tuple(map(tuple, told["shapes"])), told["has_channel_axis"]
    return Source(
        data,
        mean,
        in_three_parts(take(arrays, "origin", "f", ndim), dtype),
        in_three_parts(mean.starts, dtype),
        take(arrays, "trend_zero", "f", ndim),
        data.observed.reshape(count, size).sum(0),
        _optional(arrays, "sites", "i", count),
        _optional(arrays, "outliers", "b", *data.values.shape),
        None,
        Labels(tuple(names["channels"]), tuple(names["axes"]), clocks),
        Layout(
            told["form"], shapes, has_channels, tuple(told["reversed_axes"]), tuple(told["trimmed"])
        ),
        told["method"],
        Estimated(*(told["estimated"][name] for name in Estimated._fields)),
    )


def _read_posterior(arrays: Arrays, kernel: Kernel, whiteness: Any) -> Posterior:
    ndim, size = kernel.ndim, kernel.channels or 1
    knots = tuple(take(arrays, f"model_knots_{d}", "f", None) for d in range(ndim))
    frequencies = take(arrays, "model_frequencies", "f", None, ndim)
    peaks = len(frequencies)
    count = math.prod(len(own) - 4 for own in knots) + peaks
    scaled, mixing, coefficients = (
        take(arrays, f"model_{name}", "fc", count, size, size)
        for name in ("scales", "mixing", "coefficients")
    )
    links, changes = count * (size > 1), count * size + 2 * peaks * ndim
    acf, psd = (
        Errors(
            take(arrays, f"{curve}_root", "f", None, changes, may_be_nan=True),
            take(arrays, f"{curve}_link_root", "f", links, links, may_be_nan=True),
        )
        for curve in _CURVES
    )
    axes = (ndim,) * (ndim > 1)
    return Posterior(
        Units(
            take(arrays, "model_value_units", "f", size),
            take(arrays, "model_axis_units", "f", ndim),
        ),
        Mixture(knots, scaled, mixing, frequencies, take(arrays, "model_widths", "f", peaks, ndim)),
        coefficients,
        _optional(arrays, "model_delays", "f", size),
        (acf, psd),
        take(arrays, "acf_hidden", "f", size),
        Peaks(
            take(arrays, "peak_frequency", "f", peaks, *axes),
            take(arrays, "peak_width", "f", peaks, *axes),
            take(arrays, "peak_variance", "f", peaks, *(size,) * bool(kernel.channels)),
            take(arrays, "peak_log_evidence", "f", peaks, may_be_nan=True),
            take(arrays, "peaks_ran_out", "b"),
        ),
        whiteness,
    )


def _read_noise(arrays: Arrays, layout: Layout, kernel: Kernel) -> Any:
    size = kernel.channels or 1
    noise, last = take(arrays, "noise", "f", None), (size,) * layout.has_channels
    if len(noise) == size:
        return noise if kernel.channels else noise[0]
    ends = size * np.cumsum([math.prod(shape) for shape in layout.shapes])
    parts = zip(np.split(noise, ends[:-1]), layout.shapes, strict=True)
    each = [own.reshape(shape + last) for own, shape in parts]
    return each if layout.form == LIST else each[0] if layout.form == ONE else np.stack(each)


def _read_fit(arrays: Arrays, kernel: Kernel) -> Fit:
    told, dtype = json.loads(str(take(arrays, "fit", "U"))), kernel._packed.dtype
    for name in told["arrays"]:  # or one that is optional could be lost in silence
        require(name in arrays, f"{name} is missing")
    data = _read_data(arrays, told, kernel)
    source, size = _read_source(arrays, told, data, dtype), data.channels
    whiteness = take(arrays, "whiteness", "f", may_be_nan=True)
    solution: Posterior | Recorded
    if told["automatic"]:
        solution = _read_posterior(arrays, kernel, whiteness)
    else:
        roots = None
        if "acf_root" in arrays:
            acf, psd = (
                take(arrays, f"{c}_root", "f", None, None, may_be_nan=True) for c in _CURVES
            )
            roots = acf, psd
        hidden = take(arrays, "acf_hidden", "f", size)
        solution = Recorded(roots, hidden, whiteness, int(told["parameters"]))
    smoothing = take(arrays, "smoothing", "f", None)
    fields: dict[str, Any] = {
        name: take(arrays, name, kind, may_be_nan=True) for name, kind in _SCALARS.items()
    } | {
        "mean": take(arrays, "constant", "fc", *(size,) * bool(kernel.channels)),
        "noise": _read_noise(arrays, source.layout, kernel),
        "smoothing": smoothing[0] if len(smoothing) == 1 else smoothing,
        "_solution": solution,
        "_source": source,
    }
    return Fit(kernel, **on_device(fields, dtype))


def from_arrays(arrays: Arrays, kernel: Kernel) -> Fit:
    """The fit of this kernel, at its precision. A ValueError says what is inconsistent."""
    try:
        return _read_fit(arrays, kernel)
    except (KeyError, TypeError) as error:
        raise ValueError(f"the fit's description lacks or misstates {error}") from error
