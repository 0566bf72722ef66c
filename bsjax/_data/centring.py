"""Preparing a fit's data: trimming their margins and taking out a first estimate of their mean."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._arguments import numeric
from bsjax._data.checks import check_informative, check_representable
from bsjax._data.containers import check_same_order, plain_values
from bsjax._data.dataset import Observations, noise_for, with_checked_noise
from bsjax._data.layout import Layout
from bsjax._data.mean import Mean, design, least_squares
from bsjax._data.points import measured_from
from bsjax._data.record import Data
from bsjax._data.replicates import Records
from bsjax._data.sharded import Sharded
from bsjax._fitting.options import Options
from bsjax._likelihoods.choose import objective_for
from bsjax._likelihoods.interface import Objective, Solving
from bsjax._likelihoods.sharded import Split
from bsjax._linalg.arrays import Either, concrete, median
from bsjax._linalg.portable import namespace, on_host, setting

_EXPLAINED = 1e-14  # the share of y within which its mean leaves only rounding


class Prepared(NamedTuple):
    """Checked observations less a mean, and the way back."""

    data: Observations
    origin: Float[Either, "D"]
    zero: Float[Either, "D"]  # where the user's coordinates are zero, from the origin
    mean: Mean
    terms: Inexact[Either, "n p"]
    layout: Layout
    sharded: Sharded | None
    counts: Float[Either, "M"]  # of observed values, on all devices

    def objective(
        self,
        data: Observations,
        terms: Inexact[Either, "n *#M p"],
        scale: Float[Either, "M"],
        options: Options,
        dither: Any,
        is_exact: bool = False,
    ) -> Objective:
        """For `data`, which are these over `scale`, and for any records on other devices."""
        if self.sharded is None:
            return objective_for(data, terms, options, dither, is_exact)
        terms, dither = terms[: math.prod(data.record_shape)], namespace(dither).asarray(dither)
        sample = objective_for(data, terms, options, dither, is_exact)
        assert isinstance(sample, Solving)
        taken = self.mean.level + terms @ self.mean.coefficients
        parts = sample, self.sharded, taken, scale, terms, dither
        return Split(sample.data, sample.lags, sample.reach, *parts)


def prepare(
    records: Records,
    options: Options,
    dtype: np.dtype,
    is_complex: bool,
    working: np.dtype | None = None,
) -> Prepared:
    """The results must fit in `dtype`. The observations have that precision, or else `working`."""
    data, layout, sharded = records.data, records.layout, records.sharded
    check_same_order("mean", records.mean, data.coordinates)
    variances = noise_for(data, 0.0 if records.noise is None else records.noise, working or dtype)
    known = concrete(variances)
    check_informative(data, known is None or bool(known.any()))
    if variances.ndim == 1 and options.may_trim and options.is_plain:
        data, trimmed = _trim_padding(data)
        layout = dataclasses.replace(layout, trimmed=trimmed)
    if records.excluded is not None:
        values = namespace(data.values, records.excluded).where(
            records.excluded, np.nan, data.values
        )
        data = dataclasses.replace(data, values=values)
        check_informative(data, True, " without its outliers")
    size = np.nanmax(abs(1.0 * data.values)) if isinstance(data.values, np.ndarray) else 0
    data, level = _centre(data, records.mean, variances)

    with setting(jnp, working or dtype):
        data, mean, terms, zero = _less_terms(data, records, options, level, dtype)
    rows = data.values
    if mean.varies and isinstance(rows, np.ndarray) and np.nanmax(abs(rows)) < _EXPLAINED * size:
        raise ValueError("trend and covariates explain y exactly, which leaves nothing to fit.")
    check_representable(data, dtype)

    found = with_checked_noise(data, variances, is_complex)
    counts = on_host(found.observed if sharded is None else sharded.counts()[0])
    counts = counts.reshape(-1, data.channels).sum(0)
    if sharded is not None:
        is_complete = namespace(counts) is np and counts.sum() == sharded.values.size
        copies = len(sharded.values) / data.records
        found = dataclasses.replace(found, is_alike=bool(is_complete), copies=copies)
    return Prepared(found, data.origin, zero, mean, terms, layout, sharded, counts)


def _less_terms(
    data: Data, records: Records, options: Options, level: Any, dtype: np.dtype
) -> tuple[Data, Mean, Inexact[Either, "n p"], Float[Either, "D"]]:
    """Centred data less the ordinary least-squares estimate of the rest of their mean."""
    locations, rows = _locations(data), data.values.reshape(-1, data.channels)
    covariates = records.covariates
    if covariates is not None and covariates.values.dtype.kind == "c" and not data.is_complex:
        raise TypeError("covariates are complex, but y is real.")
    is_dated = np.array([own is not None and not own.is_span for own in data.labels.clocks])
    zero = locations.min(0) + records.starts.min(0)
    zero = namespace(zero).where(is_dated, zero, -1.0 * data.origin)
    is_used = np.ones(len(rows), bool)
    if covariates is not None and records.sharded is None:
        is_used = ~namespace(rows).isnan(rows).all(1)
    vanishing = None if options.learn_mean else zero
    mean = design(locations, is_used, records.starts, options.trend, covariates, level, vanishing)
    terms = mean.at_data(locations)
    if mean.varies:
        first = least_squares(terms, rows, mean.term_names(data.labels), dtype)
        mean, rows = mean.moved(first, None), rows - terms @ first
    return dataclasses.replace(data, values=rows.reshape(data.values.shape)), mean, terms, zero


def _locations(data: Data) -> Float[Either, "n D"]:
    """Every point, from the start of its record."""
    if data.spacing is None:
        is_host = isinstance(data.points, np.ndarray)
        return (
            data.points - data.origin
            if is_host
            else measured_from(data.origin, data.points, data.dtype)
        )
    shape = data.records, len(data.values) // data.records, *data.shape[1:]
    return np.indices(shape, float)[1:].reshape(data.ndim, math.prod(shape)).T * data.spacing


def _trim_padding(data: Data) -> tuple[Data, tuple[int, ...]]:
    """Drop a grid's wholly missing margins if they are a real part of it, and say where it starts.

    A taper belongs at the ends of the observations. Slight margins stay, so that data of one
    shape share compiled code.
    """
    if not (isinstance(data.values, np.ndarray) and isinstance(data.spacing, np.ndarray)):
        return data, ()
    observed, cuts = ~np.isnan(data.values), []
    for axis in range(data.ndim):
        seen = np.flatnonzero(observed.any(tuple(a for a in range(observed.ndim) if a != axis)))
        is_padded = seen[-1] + 1 - seen[0] < 0.9 * data.shape[axis]
        cuts.append(slice(seen[0], seen[-1] + 1) if is_padded else slice(0, None))
    values, starts = data.values[tuple(cuts)], tuple(int(cut.start) for cut in cuts)
    trimmed = dataclasses.replace(data, values=values, origin=data.origin + data.spacing * starts)
    return trimmed, starts if values.shape != data.values.shape else ()


def _spread(xp: Any, rows: Any) -> Any:
    """Each channel's typical squared deviation, which a few wild values do not move."""
    squares = sum((p - median(p)[None]) ** 2 for p in (rows.real, rows.imag))
    typical = median(squares)[None]
    return xp.where(typical > 0, typical, xp.nanmean(squares, 0, keepdims=True))


def _centre(data: Data, mean: Any, noise: Any) -> tuple[Data, Any]:
    """The data less their mean, and that mean for each channel.

    Concrete data are centred in float64, so a large offset costs float32 no digits.
    """
    variances = concrete(noise)
    is_host = isinstance(data.values, np.ndarray) and variances is not None
    if mean is not None:
        mean = numeric("mean", plain_values("mean", mean), allow_complex=data.is_complex)
        if mean.shape not in {(), (data.channels,)}:
            raise ValueError(
                f"mean must be None, a scalar or one value for each of the {data.channels} "
                f"channels, but its shape is {mean.shape}. For a mean that varies, pass trend= or "
                "covariates=."
            )
        known = concrete(mean)
        if known is not None and not np.all(np.isfinite(known)):
            raise ValueError(f"mean must be finite, but it is {known}.")
        is_host = is_host and known is not None
    xp: Any = np if is_host else jnp
    rows = xp.asarray(data.values).reshape(-1, data.channels)
    rows = rows.astype(np.promote_types(rows.dtype, np.float64 if is_host else data.dtype))
    if mean is not None:
        level = xp.broadcast_to(xp.asarray(mean), (1, data.channels))
        centred = rows - level
    else:
        level = xp.nanmean(rows, 0, keepdims=True)
        centred, weights = rows - level, ~xp.isnan(rows)
        if noise.ndim > 1:  # observations with large errors count little
            weights = weights / (2 * _spread(xp, centred) + xp.asarray(noise).reshape(rows.shape))
        rest = xp.nansum(weights * centred, 0, keepdims=True) / weights.sum(0, keepdims=True)
        level, centred = level + rest, centred - rest
    return dataclasses.replace(data, values=centred.reshape(data.values.shape)), level[0]
