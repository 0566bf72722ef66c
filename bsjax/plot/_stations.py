"""Stations' sample covariances beside the fit's."""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.observations import Observations
from bsjax._data.station_rows import (
    by_site,
    lagged_products,
    signal_shares,
    step_and_sites,
    time_count,
)
from bsjax.plot._canvas import add_legend, lag_label, set_title
from bsjax.plot._model import FitView, evaluate, has_bands
from bsjax.plot._series import draw_covariances

_SHOWN_STEPS = 30
_SHOWN_SITES = 60


def _sample_covariances(fit: FitView, data: Observations, steps: int) -> Inexact[np.ndarray, "S S"]:
    """Between each site so many steps later and each site now, without the noise."""
    weights = signal_shares(data, float(fit.kernel.variance.real))
    weighted = weights * data.values[:, 0]
    totals = lagged_products(data, weights, weights, steps)
    noise = by_site(data, weights**2 * data.noise.variances[:, 0]).sum(0)
    sums = lagged_products(data, weighted, weighted, steps) - (steps == 0) * np.diag(noise)
    return (sums / np.where(totals > 0, totals, np.nan))[:_SHOWN_SITES, :_SHOWN_SITES]


def _draw_in_time(ax: Any, fit: FitView, data: Observations) -> None:
    step, _ = step_and_sites(data)
    most = min(_SHOWN_STEPS, time_count(data) // 2)
    means = [np.nanmean(_sample_covariances(fit, data, own).diagonal()) for own in range(most + 1)]
    tau = step * np.linspace(0, most, 4 * most + 1)
    points = np.outer(tau, np.arange(data.ndim) == 0)
    curve = evaluate(fit, fit.acf, points)[:, 0, 0]
    bounds = evaluate(fit, fit.acf_interval, points)[..., 0, 0] if has_bands(fit) else None
    add_legend(ax, draw_covariances(ax, tau, curve, bounds, (tau[::4], np.array(means))))
    ax.set(xlabel=lag_label(fit), ylabel="autocovariance")
    set_title(ax, "At one site")


def _draw_pairs(ax: Any, along: Float[np.ndarray, "P"], empirical: Any, fitted: Any) -> None:
    entries = [
        (ax.plot(along, empirical.real, ".", color="0.45", alpha=0.65)[0], "empirical"),
        (ax.plot(along, fitted.real, "+", color="tab:blue")[0], "fit"),
    ]
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    add_legend(ax, entries)


def draw_stations(row: Any, fit: FitView) -> None:
    """In time; between pairs of sites; and which site of a pair leads."""
    data = fit.data.on_host(np.float64)
    _draw_in_time(row[0], fit, data)
    step, sites = step_and_sites(data)
    pairs = np.triu_indices(min(len(sites), _SHOWN_SITES), 1)
    lags = sites[pairs[0]] - sites[pairs[1]]
    now, later, earlier = (
        evaluate(fit, fit.acf, np.insert(lags, 0, own * step, 1))[:, 0, 0] for own in (0, 1, -1)
    )
    _draw_pairs(row[1], np.linalg.norm(lags, axis=1), _sample_covariances(fit, data, 0)[pairs], now)
    row[1].set(xlabel="distance", ylabel="covariance")
    set_title(row[1], "Between sites, at one time")

    leads = (later - earlier).real
    axis = int(abs(leads @ (lags / sites.std(0))).argmax())
    signs = np.sign(lags[:, axis])
    sample = _sample_covariances(fit, data, 1)
    _draw_pairs(row[2], abs(lags[:, axis]), signs * (sample - sample.T)[pairs], signs * leads)
    row[2].set(xlabel=lag_label(fit, 1 + axis), ylabel="covariance a step later, less earlier")
    set_title(row[2], "Travel: above zero, toward higher values")
