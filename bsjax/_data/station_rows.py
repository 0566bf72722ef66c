"""The rows of stations' observations, which run through sites, times and then records."""

import numpy as np
from jaxtyping import Float, Inexact, Int, Shaped

from bsjax._data.geometry.stations import Stations
from bsjax._data.observations import Observations
from bsjax._linalg.arrays import Either, concrete

_SCORE_DIGITS = 4  # so that rounding does not break the ties between sites on a lattice


def time_count(data: Observations) -> int:
    """T, in each record."""
    return data.record_shape[0] // data.stations


def by_site(data: Observations, rows: Shaped[Either, "n *rest"]) -> Shaped[Either, "times S *rest"]:
    """With one axis for the times of all records."""
    return rows.reshape(len(rows) // data.stations, data.stations, *rows.shape[1:])


def by_record(data: Observations, rows: Shaped[Either, "n *rest"]) -> Shaped[Either, "R T S *rest"]:
    """With an axis for each of the three."""
    return rows.reshape(data.records, time_count(data), data.stations, *rows.shape[1:])


def step_and_sites(data: Observations) -> tuple[Float[Either, ""], Float[Either, "S E"]]:
    """The step in time, and the places."""
    assert isinstance(data.geometry, Stations)
    return data.geometry.step_and_sites(data.records)


def regular_steps(data: Observations) -> Float[Either, "_D"] | None:
    """The exact step on each axis of a grid, or in time alone for stations. None at points."""
    exact = data.with_exact_places()
    return step_and_sites(exact)[0][None] if data.stations else exact.spacing


def anchor_sites(data: Observations, count: int) -> Int[np.ndarray, "count"]:
    """A few stations that stand for all: well observed, far apart, and the same in any order.

    A trace hides the gaps, and if it hides the places too, the first stations serve.
    """
    sites = concrete(step_and_sites(data.on_host())[1])
    if sites is None:
        return np.arange(min(count, data.stations))
    observed = concrete(data.observed)
    counts = np.ones(len(sites)) if observed is None else by_site(data, observed[:, 0]).sum(0)
    order = np.lexsort(sites.T)
    places, shares = ((sites - sites.mean(0)) / sites.std(0))[order], counts[order] / counts.max()
    scores = shares / (1 + (places**2).sum(1))  # the first lies near the middle
    distances = np.full(len(sites), np.inf)
    chosen = []
    for _ in range(min(count, len(sites))):
        chosen.append(scores.round(_SCORE_DIGITS).argmax())
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
        scores = shares**2 * (1 + distances)
        scores[chosen] = -1
    return order[np.array(chosen, int)]


def lagged_products(
    data: Observations, later: Inexact[Either, "n"], now: Inexact[Either, "n"], steps: int
) -> Inexact[Either, "S S"]:
    """For each pair of sites, the sum of later(t + steps) · conj now(t) within the records."""
    later = by_record(data, later)[:, steps:].reshape(-1, data.stations)
    now = by_record(data, now)[:, : time_count(data) - steps].reshape(-1, data.stations)
    return later.T @ now.conj()


def quiet_shares(data: Observations, variance: Float[Either, ""] | float) -> Float[Either, "n"]:
    """How much of each value's variance is not noise, if the rest is this. Zero where missing."""
    return data.observed[:, 0] * variance / (variance + data.noise.variances[:, 0])


def less_offsets(data: Observations, change: Inexact[Either, "S"]) -> Observations:
    """With this change in the stations' own means."""
    values = by_site(data, data.values) - by_site(data, data.observed) * change[:, None]
    site_means = data.frame.site_means._replace(offsets=data.frame.site_means.offsets + change)
    return data.replace(values=values.reshape(-1, 1)).with_frame(site_means=site_means)
