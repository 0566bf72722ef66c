"""Subtracting a first estimate of the mean from a fit's data, and trimming empty margins."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from bsjax._data.checks import check_representable
from bsjax._data.observations import Observations, round_missing
from bsjax._data.site_means import SITE_VARIANCE_SHARE, SiteMeans, rough_site_means
from bsjax._data.spread import low_noise_mask, typical_square
from bsjax._data.station_rows import by_site, signal_shares, subtract_site_offsets
from bsjax._linalg.algebra import inverse
from bsjax._linalg.arrays import Either, adjoint, is_concrete, median, namespace
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import setting

# Residuals below this fraction of the largest value are only float64's rounding errors.
_NEGLIGIBLE_RESIDUAL = 1e-14
# A column of the design matrix is collinear if the earlier columns explain all but this fraction of
# its norm, or all but this many machine epsilons. Its coefficient would be mostly rounding.
_COLLINEAR_FRACTION, _COLLINEAR_EPSILONS = 1e-6, 16


def trimmed(data: Observations) -> Observations:
    """Cut off a grid's wholly missing margins, on axes where they are over a tenth of the length.

    A taper then falls off at the ends of the observed values. Smaller margins stay, so that data of
    one shape share compiled code. The data's mean must have no trend or covariates.
    """
    if data.spacing is None or not is_concrete(data.observed, data.spacing):
        return data
    cuts = []
    for axis, length in enumerate(data.shape):
        others = tuple(other for other in range(data.observed.ndim) if other != axis)
        seen = np.flatnonzero(data.observed.any(others))
        is_padded = seen[-1] + 1 - seen[0] < 0.9 * length
        cuts.append(slice(seen[0], seen[-1] + 1) if is_padded else slice(0, None))
    inner = data.map_rows(lambda rows: rows[*cuts])
    if inner.shape == data.shape:
        return data
    starts = tuple(int(cut.start) for cut in cuts)
    frame = data.frame
    return inner.replace(most_missing=round_missing(inner.observed)).with_frame(
        mean=dataclasses.replace(frame.mean, covariates=np.zeros((math.prod(inner.shape), 0))),
        origin=Compensated.split(frame.origin.total + data.spacing * starts, data.precision),
        layout=dataclasses.replace(frame.layout, trimmed=starts),
    )


def centred(data: Observations) -> Observations:
    """Subtract a first estimate of the mean from the data, and store it in the result's metadata.

    The constant is the known mean, or else a sample mean. Any trend and covariates are fitted by
    least squares, and each station gets its own offset. Concrete data are centred in float64, so
    that a large mean loses no digits. Raises if the residuals are zero, or too large or small to
    fit.
    """
    with setting(jnp, data.precision):
        residuals = _subtract_level(data)
        if data.frame.mean.varies:
            residuals = residuals.subtract_mean_change(_least_squares(residuals), None)
        if data.stations:
            residuals = _subtract_site_means(residuals)
    if data.frame.mean.varies and is_concrete(residuals.values):
        is_exact_fit = abs(residuals.values).max() < _NEGLIGIBLE_RESIDUAL * abs(data.values).max()
        if is_exact_fit:
            raise ValueError("trend and covariates explain y exactly, which leaves nothing to fit.")
    check_representable(residuals)
    return residuals


def _subtract_site_means(data: Observations) -> Observations:
    """Subtract each station's known mean from its values, or else a rough estimate of that mean.

    An estimate starts from the offsets in the data's metadata, which a station without values
    keeps. It also updates the coefficients of the mean that the stations share.
    """
    offsets = data.frame.site_means.offsets
    data = subtract_site_offsets(data.with_frame(site_means=SiteMeans(0 * offsets)), offsets)
    if not data.frame.mean.has_constant:
        return data
    values, observed, noise = (by_site(data, rows[:, 0]) for rows in data.rows())
    is_down = ~observed.any(0)
    counted = observed | is_down[None]  # the median of no values would warn
    squares = typical_square(values, low_noise_mask(values, counted, noise))
    typical = median(namespace(squares, is_down).where(is_down, np.nan, squares))
    weights = by_site(data, signal_shares(data, SITE_VARIANCE_SHARE * 2 * typical))
    change, offsets = rough_site_means(values, weights, by_site(data, data.terms[:, 0]))
    return subtract_site_offsets(data.subtract_mean_change(change, None), offsets)


def _subtract_level(data: Observations) -> Observations:
    """Subtract a constant from each channel: its known mean, or else its sample mean.

    If the known noise variance differs between values, the sample mean weights noisy ones less.
    """
    values, observed, noise = data.rows()
    level = data.frame.mean.level
    if data.frame.mean.has_constant:
        level = values.sum(0) / observed.sum(0)
    rows = values - level
    if data.frame.mean.has_constant:  # a second pass also takes what rounding left
        weights = observed
        if not data.noise.is_uniform:
            quiet = low_noise_mask(rows, observed, noise)
            weights = observed / (2 * typical_square(rows, quiet) + noise)
        correction = (weights * rows).sum(0) / weights.sum(0)
        level = level + correction
        rows = rows - correction
    values = namespace(rows, observed).where(observed, rows, 0).reshape(data.values.shape)
    return data.replace(values=values).with_frame(
        mean=dataclasses.replace(data.frame.mean, level=level)
    )


def _check_independent(
    terms: np.ndarray, observed: np.ndarray, names: tuple[str, ...], dtype: np.dtype
) -> None:
    """Raise unless the mean's design matrix `terms` has enough rows and no collinear columns.

    Each channel is checked on the rows where it is `observed`, to a tolerance set by `dtype`.
    `names` names the columns in the error.
    """
    tolerance = max(_COLLINEAR_FRACTION, _COLLINEAR_EPSILONS * float(np.finfo(dtype).eps))
    for channel, is_seen in enumerate(observed.T):
        seen_terms = terms[is_seen]
        where = f" in channel {channel}" * (observed.shape[1] > 1)
        if len(seen_terms) < len(names) + 3:
            raise ValueError(
                f"The mean has {len(names)} terms, too many for the {len(seen_terms)} observed "
                f"values{where}. Lower trend, or drop covariates."
            )
        norms = np.linalg.norm(seen_terms, axis=0)
        triangle: Any = np.linalg.qr(seen_terms / np.where(norms > 0, norms, 1), "r")
        for column in np.flatnonzero(abs(triangle.diagonal()) < tolerance)[:1]:
            weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
            others = [repr(names[i]) for i in np.flatnonzero(abs(weights) > tolerance**0.5)]
            fault = f"collinear with {', '.join(others)}" if others else "constant"
            raise ValueError(
                f"The mean's column {names[column]!r} is {fault} where y is observed{where}, so "
                "its coefficient cannot be estimated. Drop it from covariates, or lower trend."
            )


def _least_squares(data: Observations) -> Inexact[Either, "p M"]:
    """Return the ordinary least-squares estimate of the mean's coefficients, for each channel.

    It raises if concrete data do not determine them.
    """
    values, observed, _ = data.rows()
    terms = data.term_rows()[:, 0]
    if is_concrete(terms, observed):
        _check_independent(
            terms, observed, data.frame.mean.term_names(data.frame.labels), data.precision
        )
    designs = observed.T[:, :, None] * terms
    projections = adjoint(designs) @ values.T[..., None]
    return (inverse(adjoint(designs) @ designs) @ projections)[..., 0].T
