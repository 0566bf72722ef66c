"""Converting a fit to named NumPy arrays and a JSON description.

Every later release must be able to read these: see docs/saving.md.
"""

import json
from typing import Any

import numpy as np

from bsjax._data.gathering import gathered
from bsjax._data.observations import Observations
from bsjax._limits import MAX_DENSE_ROWS
from bsjax._linalg.portable import on_host
from bsjax._results.diagnostics import sample_mean_variance
from bsjax._results.fit import Fit
from bsjax._results.mixture_map import MixtureMap
from bsjax._results.peaks import Peaks
from bsjax._results.posterior import Posterior
from bsjax._saving import composites
from bsjax._saving.archive import to_numpy

_CURVES = "acf", "psd"
# The JSON keys of a `Clock`'s fields, in their order.
CLOCK_KEYS = "unit", "month_anchor", "spans", "zone", "calendar", "at_midnight", "epoch", "workdays"
# The scalar fields of a `Fit`, with the kinds of their NumPy dtypes.
SCALARS = {"log_likelihood": "f", "converged": "b", "steps": "i", "degrees_of_freedom": "f"}


def _description(posterior: Posterior, data: Observations) -> dict[str, Any]:
    """Return everything about a fit that is not an array, as a dictionary for JSON."""
    labels = data.frame.labels
    layout = data.frame.layout
    estimated = posterior.estimated
    return {
        "automatic": posterior.is_automatic,
        "conditioned": posterior.is_carried,
        "method": posterior.method,
        "parameters": posterior.size,
        "has_channel_axis": layout.has_channels,
        "estimated": {
            "mean": data.frame.mean.has_constant,
            "noise": estimated.noise,
            "smoothing": estimated.smoothing,
        },
        "names": {
            "channels": labels.channels,
            "axes": labels.axes,
            "covariates": data.frame.mean.names,
        },
        "clocks": [clock and dict(zip(CLOCK_KEYS, clock, strict=True)) for clock in labels.clocks],
        "roundings": [{"axis": axis, **rounding._asdict()} for axis, rounding in labels.roundings],
        "form": layout.form,
        "shapes": layout.shapes,
        "reversed_axes": layout.reversed_axes,
        "trimmed": layout.trimmed,
        "records_alike": data.is_alike,
        "most_missing": data.most_missing,
        "powers": data.frame.mean.powers,
        "stations": data.stations,
        "noise_groups": data.frame.noise_labels,
        "container": data.frame.wrapping and data.frame.wrapping.told,
    }


def _mixture_arrays(parameters: MixtureMap, peaks: Peaks) -> dict[str, Any]:
    """Return the named arrays that store the parameters and peaks of a spectrum `fit` chose."""
    mixture = parameters.mixture
    arrays = {
        "model_value_units": parameters.units.values,
        "model_axis_units": parameters.units.axes,
        "model_coefficients": parameters.coefficients,
        "model_scales": mixture.scaled,
        "model_mixing": mixture.mixing,
        "model_frequencies": mixture.frequencies,
        "model_widths": mixture.widths,
        "model_delays": parameters.delays,
        "peak_frequency": peaks.frequency,
        "peak_width": peaks.width,
        "peak_variance": peaks.variance,
        "peak_log_evidence": peaks.log_evidence,
        "peak_probability": peaks.probability,
        "peak_rival": peaks.rival,
        "peaks_ran_out": peaks.ran_out,
    }
    return arrays | {f"model_knots_{d}": knots for d, knots in enumerate(mixture.knots)}


def _posterior_arrays(fit: Fit) -> dict[str, Any]:
    """Return the named arrays that a loaded fit needs for intervals and kernel draws.

    They are mainly square roots of the parameters' posterior covariance. Those are left out for a
    user-supplied kernel with too many parameters for a dense matrix.
    """
    posterior = fit._posterior
    data = fit._single()
    arrays = {}
    if isinstance(posterior.parameter_map, MixtureMap):
        arrays = _mixture_arrays(posterior.parameter_map, posterior.peaks)
    elif posterior.size > MAX_DENSE_ROWS:
        return {"acf_hidden": sample_mean_variance(fit.kernel, data.without_frame())}
    for curve in _CURVES:
        roots = posterior.roots_for(fit.kernel, data, of_psd=curve == "psd")
        arrays |= {f"{curve}_root": roots.main, f"{curve}_link_root": roots.links}
    return arrays | {"acf_hidden": roots.hidden}


def to_arrays(fit: Fit) -> dict[str, Any]:
    """Return the named arrays that store one concrete fit, with its kernel and its data."""
    data = fit._single()
    arrays = composites.to_arrays(fit.kernel)
    data = gathered(data)
    mean = data.frame.mean
    exact = data.with_exact_places()
    noise = fit.noise
    fit_arrays = {name: getattr(fit, name) for name in SCALARS} | {
        "smoothing": np.atleast_1d(to_numpy("fit", fit.smoothing)),
        "whiteness": fit.whiteness,
        "constant": fit.mean,
        "noise": np.concatenate(
            [np.ravel(n) for n in (noise if isinstance(noise, list) else [noise])]
        ),
        "residuals": np.where(to_numpy("fit", data.observed), to_numpy("fit", data.values), np.nan),
        "residual_noise": on_host(data.noise).variances,
        "residual_groups": data.noise.groups if data.frame.noise_labels else None,
        "spacing": exact.spacing,
        "points": exact.points,
        "widths": exact.widths,
        "origin": data.frame.origin.total,
        "record_starts": data.frame.starts.total,
        "sites": data.frame.merged_into,
        "outliers": data.frame.outliers,
        "container_bits": data.frame.wrapping and data.frame.wrapping.bits,
        "mean_level": mean.level,
        "mean_coefficients": mean.coefficients,
        "mean_covariance": mean.covariance,
        "trend_centre": mean.centre,
        "trend_reach": mean.reach,
        "trend_zero": mean.zero,
        "covariates": mean.covariates,
        "covariate_offsets": mean.offsets,
        "covariate_scales": mean.scales,
    }
    fit_arrays |= _posterior_arrays(fit)
    if (cells := data.frame.cells) is not None:
        fit_arrays |= {
            "cells": np.concatenate(cells),
            "record_rows": np.array(list(map(len, cells))),
        }
    if data.stations:
        offsets, covariance, variances = data.frame.site_means
        fit_arrays |= {
            "site_offsets": offsets,
            "site_covariance": covariance,
            "site_variances": variances,
        }
    arrays |= {
        name: to_numpy("fit", array) for name, array in fit_arrays.items() if array is not None
    }
    return arrays | {
        "fit": json.dumps(_description(fit._posterior, data) | {"arrays": list(arrays)})
    }


def is_of_version_4(fit: Fit) -> bool:
    """Return whether saving a fit's data needs version 4 of the file format.

    It does if the data's rows were moved onto a grid with gaps, if their times follow a business
    calendar, or if the values have noise groups or averaging widths.
    """
    frame = fit._data.frame
    is_business = (
        "business" in clock.unit + clock.anchor for clock in frame.labels.clocks if clock
    )
    has_arrays = frame.cells is not None or fit._data.widths is not None
    return has_arrays or any(is_business) or bool(frame.noise_labels)
