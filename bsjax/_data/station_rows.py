"""Helpers for stations' observations, whose rows are ordered by record, then time, then site."""

import numpy as np
from jaxtyping import Float, Inexact, Int, Shaped

from bsjax._data.geometry.stations import Stations
from bsjax._data.observations import Observations
from bsjax._linalg.arrays import Either, concrete

# Anchors' scores are rounded, so that floating-point error does not break ties on a lattice.
_SCORE_DIGITS = 4


def time_count(data: Observations) -> int:
    """Return the number of times in each record of stations' data."""
    return data.record_shape[0] // data.stations


def by_site(data: Observations, rows: Shaped[Either, "n *rest"]) -> Shaped[Either, "times S *rest"]:
    """Reshape an array with a row per value to (times, sites, ...), with the records end to end."""
    return rows.reshape(len(rows) // data.stations, data.stations, *rows.shape[1:])


def by_record(data: Observations, rows: Shaped[Either, "n *rest"]) -> Shaped[Either, "R T S *rest"]:
    """Reshape an array with a row per value to (records, times, sites, ...)."""
    return rows.reshape(data.records, time_count(data), data.stations, *rows.shape[1:])


def step_and_sites(data: Observations) -> tuple[Float[Either, ""], Float[Either, "S E"]]:
    """Return the stations' time step and the coordinates of their sites."""
    assert isinstance(data.geometry, Stations)
    return data.geometry.step_and_sites(data.records)


def regular_steps(data: Observations) -> Float[Either, "_D"] | None:
    """Return a grid's step on each axis, stations' time step, or None for scattered points."""
    exact = data.with_exact_places()
    return step_and_sites(exact)[0][None] if data.stations else exact.spacing


def anchor_sites(data: Observations, count: int) -> Int[np.ndarray, "count"]:
    """Choose `count` stations to represent the network: well observed and far apart.

    Returns their indices. The choice does not depend on the order of the stations. If the mask of
    missing values is traced, all count as equally well observed. If the sites' coordinates are
    traced, the first stations are taken.
    """
    sites = concrete(step_and_sites(data.on_host())[1])
    if sites is None:
        return np.arange(min(count, data.stations))
    observed = concrete(data.observed)
    counts = np.ones(len(sites)) if observed is None else by_site(data, observed[:, 0]).sum(0)
    order = np.lexsort(sites.T)
    standardised, coverage = (
        ((sites - sites.mean(0)) / sites.std(0))[order],
        counts[order] / counts.max(),
    )
    scores = coverage / (1 + (standardised**2).sum(1))  # the first lies near the middle
    distances = np.full(len(sites), np.inf)
    chosen = []
    for _ in range(min(count, len(sites))):
        chosen.append(scores.round(_SCORE_DIGITS).argmax())
        distances = np.minimum(
            distances, np.linalg.norm(standardised - standardised[chosen[-1]], axis=1)
        )
        scores = coverage**2 * (1 + distances)
        scores[chosen] = -1
    return order[np.array(chosen, int)]


def lagged_products(
    data: Observations, later: Inexact[Either, "n"], now: Inexact[Either, "n"], steps: int
) -> Inexact[Either, "S S"]:
    """Return the sums for a sample covariance between all pairs of sites, at a lag of `steps`.

    Entry (i, j) is Σ later_i(t + steps) · conj now_j(t), over the times t of every record. `later`
    and `now` have an entry for each of the stations' values.
    """
    later = by_record(data, later)[:, steps:].reshape(-1, data.stations)
    now = by_record(data, now)[:, : time_count(data) - steps].reshape(-1, data.stations)
    return later.T @ now.conj()


def signal_shares(data: Observations, variance: Float[Either, ""] | float) -> Float[Either, "n"]:
    """Return a weight for each of the stations' values: the signal's share of its total variance.

    `variance` is the signal's variance. The weight is `variance` / (`variance` + the value's noise
    variance), or zero if the value is missing.
    """
    return data.observed[:, 0] * variance / (variance + data.noise.variances[:, 0])


def subtract_site_offsets(data: Observations, change: Inexact[Either, "S"]) -> Observations:
    """Subtract `change` from each station's values, and add it to that station's stored offset."""
    values = by_site(data, data.values) - by_site(data, data.observed) * change[:, None]
    site_means = data.frame.site_means._replace(offsets=data.frame.site_means.offsets + change)
    return data.replace(values=values.reshape(-1, 1)).with_frame(site_means=site_means)
