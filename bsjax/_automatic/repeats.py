"""Values that were taken at one site, as their mean."""

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.noise import Noise
from bsjax._data.observations import Observations
from bsjax._data.units import SAME_SITE, typical_gap
from bsjax._linalg.algebra import segment_sum
from bsjax._linalg.arrays import Either, is_concrete, is_known_true, namespace


def _merged(
    data: Observations, covariates: Inexact[Either, "n k"]
) -> tuple[Observations, Float[Either, "M"]]:
    """Each site's mean in its first row, and the variance between the values at one site.

    A site is a point of one record, with the same widths and covariates.

    The noise is then that variance over the number of values, plus an estimated part that a
    site's values share. Rows that are merely listed twice have none of the first kind.
    """
    points = data.locations()
    values, observed, _ = data.rows()
    widths = np.zeros((len(points), 0)) if data.widths is None else data.widths
    on_points = namespace(points, covariates, widths)
    xp = namespace(values)
    count = len(points)
    records = np.arange(count)[:, None] // data.record_shape[0]
    cells = on_points.round(points / (SAME_SITE * typical_gap(data)))
    cells = on_points.concatenate([cells, widths, covariates.real, covariates.imag, records], 1)
    order = on_points.lexsort(cells.T)
    is_new = on_points.append(True, (on_points.diff(cells[order], axis=0) != 0).any(1))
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
    """The data with each site once if the noise is estimated, and the known noise of one value."""
    if data.noise.label_count:  # the readings at one site may be of different groups
        return data, Noise(np.zeros(data.noise_groups))
    if data.spacing is not None or data.stations:
        return data, data.noise
    if learn_noise and data.copies == 1:  # records on other devices cannot be merged
        merged, noise = _merged(data, data.frame.mean.covariates)
        if is_known_true((abs(merged.values).max(0) <= 1e-9 * noise**0.5).any()):
            raise ValueError(
                "y has the same mean at every point of x, so it has no covariance to fit."
            )
        return merged, Noise(noise)
    is_noiseless = (
        not learn_noise and is_concrete(data.without_frame()) and not data.noise.known.any()
    )
    if is_noiseless and _merged(data, data.frame.mean.covariates[:, :0])[1].any():
        raise ValueError(
            "The data's covariance is singular: points in x repeat with other values, and the "
            "noise is zero. Pass a positive noise or noise='estimate'."
        )
    return data, data.noise
