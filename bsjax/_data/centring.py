"""Taking a first estimate of the mean from a fit's data, and trimming their margins."""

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

_EXPLAINED = 1e-14  # the share of y within which its mean leaves only rounding
# A column is collinear if the others leave less than this share of its norm, or a few roundings.
_COLLINEAR, _ROUNDINGS = 1e-6, 16


def trimmed(data: Observations) -> Observations:
    """Without a grid's wholly missing margins, if they are a real part of it.

    A taper belongs at the ends of the observations. Slight margins stay, so that data of one
    shape share compiled code. The mean must be a constant.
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
    """Less the mean's level, and the ordinary least-squares estimate of its other terms.

    Concrete data are centred in float64, so a large offset costs float32 no digits.
    """
    with setting(jnp, data.precision):
        rest = _less_level(data)
        if data.frame.mean.varies:
            rest = rest.subtract_mean_change(_least_squares(rest), None)
        if data.stations:
            rest = _less_site_means(rest)
    if data.frame.mean.varies and is_concrete(rest.values):
        is_explained = abs(rest.values).max() < _EXPLAINED * abs(data.values).max()
        if is_explained:
            raise ValueError("trend and covariates explain y exactly, which leaves nothing to fit.")
    check_representable(rest)
    return rest


def _less_site_means(data: Observations) -> Observations:
    """Less those that are known, or else a first estimate, which moves β too."""
    offsets = data.frame.site_means.offsets
    data = data.with_frame(site_means=SiteMeans(0 * offsets))
    if data.frame.mean.has_constant:
        values, observed, noise = (by_site(data, own[:, 0]) for own in data.rows())
        squares = typical_square(values, low_noise_mask(values, observed, noise))
        weights = signal_shares(data, SITE_VARIANCE_SHARE * 2 * median(squares))
        terms = by_site(data, data.terms[:, 0])
        change, offsets = rough_site_means(values, by_site(data, weights), terms)
        data = data.subtract_mean_change(change, None)
    return subtract_site_offsets(data, offsets)


def _less_level(data: Observations) -> Observations:
    """Less the known mean, or else the sample mean, in which noisy values count little."""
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
        rest = (weights * rows).sum(0) / weights.sum(0)
        level = level + rest
        rows = rows - rest
    values = namespace(rows, observed).where(observed, rows, 0).reshape(data.values.shape)
    return data.replace(values=values).with_frame(
        mean=dataclasses.replace(data.frame.mean, level=level)
    )


def _check_independent(
    terms: np.ndarray, observed: np.ndarray, names: tuple[str, ...], dtype: np.dtype
) -> None:
    least = max(_COLLINEAR, _ROUNDINGS * float(np.finfo(dtype).eps))
    for channel, is_seen in enumerate(observed.T):
        own = terms[is_seen]
        where = f" in channel {channel}" * (observed.shape[1] > 1)
        if len(own) < len(names) + 3:
            raise ValueError(
                f"The mean has {len(names)} terms, too many for the {len(own)} observed values"
                f"{where}. Lower trend, or drop covariates."
            )
        norms = np.linalg.norm(own, axis=0)
        triangle: Any = np.linalg.qr(own / np.where(norms > 0, norms, 1), "r")
        for column in np.flatnonzero(abs(triangle.diagonal()) < least)[:1]:
            weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
            others = [repr(names[i]) for i in np.flatnonzero(abs(weights) > least**0.5)]
            fault = f"collinear with {', '.join(others)}" if others else "constant"
            raise ValueError(
                f"The mean's column {names[column]!r} is {fault} where y is observed{where}, so "
                "its coefficient cannot be estimated. Drop it from covariates, or lower trend."
            )


def _least_squares(data: Observations) -> Inexact[Either, "p M"]:
    """The ordinary estimate of β. Concrete data raise if it has none."""
    values, observed, _ = data.rows()
    terms = data.term_rows()[:, 0]
    if is_concrete(terms, observed):
        _check_independent(
            terms, observed, data.frame.mean.term_names(data.frame.labels), data.precision
        )
    own = observed.T[:, :, None] * terms
    return (inverse(adjoint(own) @ own) @ (adjoint(own) @ values.T[..., None]))[..., 0].T
