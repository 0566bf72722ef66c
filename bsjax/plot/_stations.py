"""Panels that compare the sample covariances of stations with the fitted ones."""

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

_SHOWN_STEPS = 30  # the longest lag drawn, in time steps; each lag costs a pass over the data
_SHOWN_SITES = 60  # each pair of sites is a dot, so more sites would fill the panel


def _sample_covariances(fit: FitView, data: Observations, steps: int) -> Inexact[np.ndarray, "S S"]:
    """Return the sample covariance of each site, `steps` time steps later, with each site now.

    The noise variance is subtracted at lag zero. Only the first 60 sites are included.
    """
    weights = signal_shares(data, float(fit.kernel.variance.real))
    weighted = weights * data.values[:, 0]
    totals = lagged_products(data, weights, weights, steps)
    noise = by_site(data, weights**2 * data.noise.variances[:, 0]).sum(0)
    sums = lagged_products(data, weighted, weighted, steps) - (steps == 0) * np.diag(noise)
    return (sums / np.where(totals > 0, totals, np.nan))[:_SHOWN_SITES, :_SHOWN_SITES]


def _draw_in_time(ax: Any, fit: FitView, data: Observations) -> None:
    """Draw the fitted ACF in time, and the sample ACF averaged over the sites."""
    step, _ = step_and_sites(data)
    max_lag = min(_SHOWN_STEPS, time_count(data) // 2)
    means = [
        np.nanmean(_sample_covariances(fit, data, lag).diagonal()) for lag in range(max_lag + 1)
    ]
    tau = step * np.linspace(0, max_lag, 4 * max_lag + 1)
    points = np.outer(tau, np.arange(data.ndim) == 0)
    curve = evaluate(fit, fit.acf, points)[:, 0, 0]
    bounds = evaluate(fit, fit.acf_interval, points)[..., 0, 0] if has_bands(fit) else None
    add_legend(ax, draw_covariances(ax, tau, curve, bounds, (tau[::4], np.array(means))))
    ax.set(xlabel=lag_label(fit), ylabel="autocovariance")
    set_title(ax, "At one site")


def _draw_pairs(ax: Any, along: Float[np.ndarray, "P"], empirical: Any, fitted: Any) -> None:
    """Plot an `empirical` and a `fitted` statistic for each pair of sites, against `along`.

    `along` holds each pair's separation. Only the real parts are drawn.
    """
    entries = [
        (ax.plot(along, empirical.real, ".", color="0.45", alpha=0.65)[0], "empirical"),
        (ax.plot(along, fitted.real, "+", color="tab:blue")[0], "fit"),
    ]
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    add_legend(ax, entries)


def draw_stations(row: Any, fit: FitView) -> None:
    """Draw three panels for stations: the ACF in time, the covariance in space, and its asymmetry.

    The last shows which site of each pair leads the other in time, as when a pattern travels across
    the network. It uses the space axis on which that is clearest.
    """
    data = fit.data.on_host(np.float64)
    _draw_in_time(row[0], fit, data)
    step, sites = step_and_sites(data)
    pairs = np.triu_indices(min(len(sites), _SHOWN_SITES), 1)
    lags = sites[pairs[0]] - sites[pairs[1]]
    now, later, earlier = (
        evaluate(fit, fit.acf, np.insert(lags, 0, lag * step, 1))[:, 0, 0] for lag in (0, 1, -1)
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
