"""An order of the channels, or of the stations, that ignores the one they came in.

The model writes each channel as a regression on the earlier ones, so its priors depend on their
order. Sorting them by what they hold makes the fit the same for any. Stations' order matters
less, through the dither and the probes of the information.
"""

import numpy as np
from jaxtyping import Int

from bsjax._automatic.newton import Optimum
from bsjax._data.observations import Observations
from bsjax._data.station_rows import by_site, step_and_sites
from bsjax._linalg.arrays import Either, namespace


def channel_order(standard: Observations) -> Int[Either, "M"]:
    """The most observed first, and then by a moment, which no unit or order of points changes."""
    is_sharded = standard.frame.sharded is not None  # other devices hold their records as they are
    if standard.channels == 1 or is_sharded:
        return np.arange(standard.channels)
    values, observed, _ = standard.rows()
    xp = namespace(values, observed)
    return xp.lexsort(((abs(values) ** 4).sum(0), -xp.asarray(observed).sum(0)))


def in_order(standard: Observations, order: Int[Either, "M"]) -> Observations:
    """The data with their channels so, but not their units or their mean."""
    if len(order) == 1:
        return standard

    def taken(array: Either) -> Either:
        return namespace(array, order).asarray(array)[..., order]

    return standard.replace(
        values=taken(standard.values),
        observed=taken(standard.observed),
        noise=standard.noise.with_known(taken(standard.noise.known)),
    )


def unordered(best: Optimum, order: Int[Either, "M"]) -> Optimum:
    """The model and the mean of data that were `in_order`, for the channels as they came."""
    xp = namespace(best, order)
    back = xp.argsort(order)
    model, parameters, *_ = best.start
    model = model._replace(
        background=model.background._replace(factors=model.background.factors[:, back]),
        peaks=model.peaks._replace(factors=model.peaks.factors[:, back]),
    )
    noise = parameters.noise.reshape(-1, len(order))[:, back].ravel()
    estimate = best.estimate
    terms = xp.arange(len(estimate.coefficients)).reshape(-1, len(order))[:, back].ravel()
    return best._replace(
        start=best.start._replace(model=model, parameters=parameters._replace(noise=noise)),
        estimate=estimate._replace(
            coefficients=estimate.coefficients[terms],
            covariance=estimate.covariance[terms][:, terms],
        ),
    )


def with_sites_sorted(standard: Observations) -> tuple[Observations, Int[Either, "noise_groups"]]:
    """With any stations in the order of their places; and where each one's noise has gone."""
    if not standard.stations:
        return standard, np.arange(standard.channels)
    sites = step_and_sites(standard)[1]
    order = namespace(sites).lexsort(sites.T)

    def taken(rows: Either) -> Either:
        return by_site(standard, namespace(rows, order).asarray(rows))[:, order].reshape(rows.shape)

    # The likelihood numbers its noise groups in the new order of the sites.
    known = standard.noise.known
    is_by_site = standard.noise.is_by_group
    known = namespace(known, order).asarray(known)[order] if is_by_site else taken(known)
    return standard.map_rows(taken).replace(noise=standard.noise.with_known(known)), order.argsort()
