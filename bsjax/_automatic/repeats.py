"""Replace repeated measurements at one point by their mean, so that a duplicate row counts once."""

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.noise import Noise
from bsjax._data.observations import Observations
from bsjax._data.units import SAME_SITE, typical_gap
from bsjax._linalg.algebra import segment_sum
from bsjax._linalg.arrays import Either, is_concrete, is_known_true, namespace


def _merge_repeats(
    data: Observations, covariates: Inexact[Either, "n k"]
) -> tuple[Observations, Float[Either, "M"]]:
    """Average repeated measurements at one site. Return the data and the variance within sites.

    Rows share a site if they have the same record, point, averaging widths and covariates. The
    site's mean goes in its first row, and its other rows become missing, so no shape changes.

    Each mean gets a known noise variance: the pooled within-site variance over its number of
    values. That is zero for exact duplicates, which then have only the nugget that the fit
    estimates.
    """
    points = data.locations()
    values, observed, _ = data.rows()
    widths = np.zeros((len(points), 0)) if data.widths is None else data.widths
    on_points = namespace(points, covariates, widths)
    xp = namespace(values)
    count = len(points)
    records = np.arange(count)[:, None] // data.record_shape[0]
    # Sort the rows by site, and number the sites in that order.
    keys = on_points.round(points / (SAME_SITE * typical_gap(data)))
    keys = on_points.concatenate([keys, widths, covariates.real, covariates.imag, records], 1)
    order = on_points.lexsort(keys.T)
    is_new = on_points.append(True, (on_points.diff(keys[order], axis=0) != 0).any(1))
    if is_known_true(is_new.all()):
        return data, np.zeros(data.channels)
    rank = on_points.argsort(order)
    sites = (on_points.cumsum(is_new) - 1)[rank]
    is_first = is_new[rank]
    counts = segment_sum(xp.asarray(observed * 1.0), sites, count)[sites]
    means = segment_sum(values, sites, count)[sites] / xp.maximum(counts, 1)
    is_kept = is_first[:, None] & (counts > 0)
    squares = xp.where(observed, abs(values - means) ** 2, 0).sum(0)
    within = squares / xp.maximum(observed.sum(0) - is_kept.sum(0), 1)
    noise = within / xp.maximum(counts, 1)
    most = None if data.most_missing is None else values.size
    firsts = on_points.maximum.accumulate(on_points.where(is_new, np.arange(count), 0))
    merged = data.with_frame(merged_into=order[firsts[rank]]).replace(
        values=xp.where(is_kept, means, 0),
        observed=is_kept,
        noise=Noise(noise),
        most_missing=most,
    )
    return merged, within


def without_repeats(data: Observations, learn_noise: bool) -> tuple[Observations, Noise]:
    """Average repeated measurements at scattered points, if the noise is estimated (`learn_noise`).

    Returns the data, and the known noise variance of a single measurement, which after averaging is
    the variance among repeats. Grids, station data, data with labelled noise groups and records
    split between devices are not averaged. It raises a ValueError if all points have the same mean,
    or if repeats differ although the noise is given as zero.
    """
    if data.noise.label_count:  # the values at one point may belong to different noise groups
        return data, Noise(np.zeros(data.noise_groups))
    if data.spacing is not None or data.stations:
        return data, data.noise
    if learn_noise and data.copies == 1:  # records on other devices cannot be merged
        merged, noise = _merge_repeats(data, data.frame.mean.covariates)
        if is_known_true((abs(merged.values).max(0) <= 1e-9 * noise**0.5).any()):
            raise ValueError(
                "y has the same mean at every point of x, so it has no covariance to fit."
            )
        return merged, Noise(noise)
    is_noiseless = (
        not learn_noise and is_concrete(data.without_frame()) and not data.noise.known.any()
    )
    if is_noiseless and _merge_repeats(data, data.frame.mean.covariates[:, :0])[1].any():
        raise ValueError(
            "The data's covariance is singular: points in x repeat with other values, and the "
            "noise is zero. Pass a positive noise or noise='estimate'."
        )
    return data, data.noise
