"""The rows of stations' observations, which run through sites, times and then records."""

from jaxtyping import Float, Inexact, Shaped

from bsjax._data.geometry.stations import Stations
from bsjax._data.observations import Observations
from bsjax._linalg.arrays import Either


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
