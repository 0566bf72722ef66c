"""Prediction from a network of stations: each target uses all stations at the nearest times.

Between two lists of sites, a space-time field is a series with a channel for each site. So the
transforms in space are taken once for each pair of sites, and not for each pair of values.

With many stations, a window can afford only a few times. A target is then also conditioned on two
stations, the anchors, at ever more distant times. These carry the information at long lags.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from bsjax._data.observations import Observations
from bsjax._data.station_rows import anchor_sites, by_site, step_and_sites, time_count
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.choose import FEWEST_EARLIER_TIMES
from bsjax._likelihoods.vecchia.space import CHUNK_ENTRIES
from bsjax._limits import MAX_NEIGHBOUR_ENTRIES, check_neighbours
from bsjax._linalg.arrays import Either, adjoint, einsum, map_for_platform, namespace
from bsjax._linalg.compiling import compiled
from bsjax._linalg.dense import checked_cholesky, krige, observed_covariance
from bsjax._linalg.hermitian import square_root
from bsjax._linalg.lapack import solve_lower
from bsjax._linalg.portable import setting
from bsjax._process.factors.base import Factor
from bsjax._process.quadrature import draw_by_quadrature
from bsjax._process.sampling import add_noise
from bsjax._process.site_means import KrigedOffsets
from bsjax._process.targets import Joint, Prediction, Targets
from bsjax._splines.transform import basis_transform

# By default a target's window has as many times as hold this many values. More are more accurate,
# but each target time takes a Cholesky factor of this size.
_PREDICTION_VALUES = 320
# A default window of fewer times sees too little of the long lags, and gets the anchors too.
_ENOUGH_TIMES = 32
# The number of anchor stations, and of their times on each side of the window. Together they add
# 192 values to each Cholesky factor.
_PREDICTION_ANCHORS, _FAR_TIMES = 2, 48


def _between(spectrum: Spectrum, left: Float[Array, "a E"], right: Float[Array, "b E"]) -> Spectrum:
    """Turn a space–time spectrum into the cross-spectra of the time series at pairs of sites.

    The result has a row for each site in `left`, and a column for each site in `right`.
    """
    return spectrum.mapped(lambda term: term.in_time(left[:, None] - right[None]))


def _at_lags(series: Spectrum, lags: Float[Array, "*shape"]) -> Inexact[Array, "*shape a b"]:
    """Return cross-covariances between sites at time `lags`, from the cross-spectra `series`."""

    def of_spline(spline: Any) -> Array:
        basis = basis_transform(lags, *spline.knots, *spline.degrees)
        values = einsum("...m,mab->...ab", basis, spline.tensor)
        return values.real if spline.real else values

    return series.summed(of_spline)


def _gram(series: Spectrum, lags: Float[Array, "t u"]) -> Inexact[Array, "t*a u*b"]:
    """Build the covariance matrix between sites, for a matrix of time `lags`.

    `series` is the sites' cross-spectrum in time. Rows and columns both run over times, and within
    each time over sites.
    """
    blocks = _at_lags(series, lags)
    return blocks.swapaxes(1, 2).reshape(len(lags) * blocks.shape[2], -1)


def _correlation(spectrum: Spectrum, left: Float[Array, "a E"], right: Array) -> Array:
    """Return the spatial correlation at time lag zero between each `left` and each `right` site."""
    at_one_time = _at_lags(_between(spectrum, left, right), jnp.zeros((), left.dtype))
    return at_one_time / spectrum.variance()[0, 0].real


@compiled
def kriged_offsets(
    kernel: Kernel, variances: Float[Array, "2"], stations: Float[Array, "S E"], sites: Array
) -> KrigedOffsets:
    """Return the weights that krige the stations' offsets from their shared mean to target `sites`.

    An offset is the constant by which a site's mean differs from the shared one. The offsets have
    the prior covariance a R + c I, where (a, c) are the `variances` and R is `kernel`'s spatial
    correlation at time lag zero.
    """
    with setting(jnp, sites.dtype):
        both = jnp.concatenate([stations, sites])
        correlation = _correlation(kernel._spectrum(sites.dtype), both, stations)
        return KrigedOffsets.of(variances, stations, sites, correlation)


class StationTargets(Targets):
    """What to predict from a network of stations: every combination of some times and some sites.

    Its design matrix has a column for each regression coefficient of the mean that all sites share,
    and then one for each station's constant offset from that mean.
    """

    # Each target time is the index of the data's nearest time, plus a remainder in steps. The two
    # are kept apart because their sum would lose digits.
    nearest: Int[Either, "t"]
    beyond: Float[Either, "t"]
    sites: Float[Either, "s E"]
    offsets: KrigedOffsets

    def design(self) -> Inexact[Array, "t s p+S"]:
        weights = self.offsets.weights
        by_time = jnp.broadcast_to(weights, (len(self.terms), *weights.shape))
        return jnp.concatenate([self.terms, by_time], -1)


def prediction_times(data: Observations, neighbours: int | None) -> int:
    """Return the number of consecutive times in the window of station data that predicts a target.

    That is `neighbours`, or a default that falls as the stations grow in number, and at most the
    data's number of times. Raises if the window would take too much memory.
    """
    usual = max(_PREDICTION_VALUES // data.stations, 2 * FEWEST_EARLIER_TIMES - 1)
    times = min(neighbours or usual, time_count(data))
    check_neighbours(
        times, lambda count: (count * data.stations) ** 2, MAX_NEIGHBOUR_ENTRIES, usual
    )
    return times


class StationFactor(Factor):
    """Predicts each target from all the stations, in a window of times around the target.

    Nothing is factorised until the targets are known.
    """

    width: int = eqx.field(static=True)  # the number of times in a window
    anchors: Int[Either, "K"]  # the stations that are also used at distant times; often none

    @classmethod
    def of(
        cls, kernel: Kernel, data: Observations, neighbours: int | None = None
    ) -> "StationFactor":
        """Prepare to predict each target from all stations at the `neighbours` times nearest to it.

        If `neighbours` is None, a default is used, which is smaller the more stations there are. If
        that default is short, two of the stations are also used at distant times, to cover long
        lags.
        """
        width = prediction_times(data, neighbours)
        is_short = neighbours is None and width < min(_ENOUGH_TIMES, time_count(data))
        anchors = anchor_sites(data, _PREDICTION_ANCHORS * is_short).astype(np.int32)
        return cls(kernel, data, width, anchors)

    @property
    def _step(self) -> Float[Array, ""]:
        return step_and_sites(self.data)[0]

    @property
    def _stations(self) -> Float[Array, "S E"]:
        return step_and_sites(self.data)[1]

    def _offset_covariance(self, targets: StationTargets) -> Inexact[Array, "s s"]:
        """Return the covariance of the kriging errors in the target sites' constant offsets.

        A site's offset is the difference between its own mean and the mean that all sites share.
        """
        sites = targets.sites
        correlation = _correlation(self.kernel._spectrum(sites.dtype), sites, sites)
        return targets.offsets.kriging_covariance(sites, correlation)

    def _far_times(self, first: Int[Array, "*batch"], last: Array) -> Int[Array, "*batch F"]:
        """Return the time indices outside a prediction's window at which a few stations are used.

        The window, in which all stations are used, is `first` … `last`. The returned times cover
        long lags: they lie on both sides, ever further apart, and some may fall outside the data.
        There are none if no stations were chosen for this (`self.anchors` is empty).
        """
        outside = time_count(self.data) - self.width
        count = min(_FAR_TIMES, outside) if len(self.anchors) else 0
        steps = np.arange(1, count + 1)
        offsets = (steps + (outside - count) * (steps / max(count, 1)) ** 3).astype(np.int32)
        offsets = offsets.reshape((1,) * first.ndim + (-1,))
        return jnp.concatenate([first[..., None] - offsets, last[..., None] + offsets], -1)

    def _conditioning_set(
        self, near: Int[Array, "*batch k"], far: Int[Array, "*batch F"]
    ) -> tuple[Array, ...]:
        """Gather the data for a prediction: all stations at `near` times, and a few at `far` times.

        The times are indices. Returns a matrix whose columns are the values, the mean's regressors
        and an indicator for each station; then the mask of observed values, and their noise
        variances.
        """
        data = self.data
        count = data.stations
        rows = jnp.concatenate(
            [
                jnp.add.outer(count * times, sites).reshape(*times.shape[:-1], -1)
                for times, sites in ((near, jnp.arange(count)), (far, self.anchors))
            ],
            -1,
        )
        is_inside = (rows >= 0) & (rows < len(data.values))
        rows = jnp.where(is_inside, rows, 0)
        values, observed, noise = (array[rows] for array in data.rows())
        observed = observed & is_inside[..., None]
        indicators = jnp.eye(count, dtype=values.dtype)[rows % count]
        columns = jnp.concatenate([values, data.term_rows()[rows, 0], indicators], -1)
        return observed * columns, observed[..., 0], noise[..., 0]

    def _covariances(self, spectrum: Spectrum, sites: Float[Array, "s E"]) -> Callable[..., Array]:
        """Return a function from time lags to the covariance of a prediction's data with `sites`.

        Those data form two groups: all stations at times near the target, and a few chosen stations
        (`self.anchors`) at distant times. For each group the function takes a matrix of lags in
        time steps, with a row for each of the group's times and a column for each time at `sites`.
        """
        groups = [self._stations] + [self._stations[self.anchors]] * bool(len(self.anchors))
        series = [_between(spectrum, group, sites) for group in groups]

        def at_lags(*lags: Float[Array, "_k u"]) -> Inexact[Array, "given u*s"]:
            pairs = zip(series, lags, strict=False)
            return jnp.concatenate(
                [_gram(spectrum_of_group, self._step * steps) for spectrum_of_group, steps in pairs]
            )

        return at_lags

    def _data_covariance(
        self, near: Int[Array, "k"], far: Int[Array, "F"]
    ) -> Inexact[Array, "given given"]:
        """Return the covariance matrix, without noise, of the data that a prediction uses.

        Those data are all stations at the time indices `near`, followed by a few chosen stations
        (`self.anchors`) at the time indices `far`.
        """
        spectrum = self.kernel._spectrum(self.data.dtype)
        groups = [(near, self._stations)] + [(far, self._stations[self.anchors])] * bool(len(far))
        columns = [
            self._covariances(spectrum, sites)(near[:, None] - times, far[:, None] - times)
            for times, sites in groups
        ]
        return jnp.concatenate(columns, 1)

    @compiled
    def predict(self, targets: StationTargets) -> Prediction:  # type: ignore[override]
        def predict(chunk: tuple[Array, ...]) -> Prediction:
            nearest, beyond, terms = chunk
            near = window_times(self.data, nearest, self.width)
            far = self._far_times(near[:, 0], near[:, -1])
            columns, observed, noise = self._conditioning_set(near, far)
            lags = (times - nearest[:, None] - beyond[:, None] for times in (near, far))
            cross = observed[..., None] * jax.vmap(with_targets)(*(lag[..., None] for lag in lags))
            explained = krige(observed_covariance(gram, noise, observed), cross, columns)
            in_chunk = dataclasses.replace(targets, terms=terms)
            return in_chunk.prediction(explained, targets.offsets.kriging_variances())

        with setting(jnp, self.data.dtype):
            window = jnp.arange(self.width)
            gram = self._data_covariance(window, self._far_times(window[0], window[-1]))
            with_targets = self._covariances(
                targets.quantity.cross_spectrum(self.data.dtype), targets.sites
            )
            size = CHUNK_ENTRIES // (len(gram) * max(len(gram), len(targets.sites)))
            return map_for_platform(predict, (targets.nearest, targets.beyond, targets.terms), size)

    @compiled
    def joint(self, targets: StationTargets, near: Int[Array, "k"]) -> Joint:
        """Return the targets' joint posterior mean, less the prior mean, and their covariance.

        They are conditioned on all stations at the time indices `near`, and perhaps on a few
        stations at more distant times.
        """
        dtype = self.data.dtype
        nearest, beyond, sites = targets.nearest, targets.beyond, targets.sites
        with setting(jnp, dtype):
            far = self._far_times(near.min(), near.max())
            columns, observed, noise = self._conditioning_set(near, far)
            lower = checked_cholesky(
                observed_covariance(self._data_covariance(near, far), noise, observed)
            )
            with_targets = self._covariances(targets.quantity.cross_spectrum(dtype), sites)
            cross = with_targets(*(times[:, None] - nearest - beyond for times in (near, far)))
            gains = solve_lower(lower, observed[:, None] * cross)
            lags = self._step * (nearest[:, None] - nearest + (beyond[:, None] - beyond))
            prior = _gram(_between(targets.quantity.spectrum(dtype), sites, sites), lags)
            prior += jnp.tile(self._offset_covariance(targets), (len(nearest), len(nearest)))
            means = adjoint(gains) @ solve_lower(lower, columns)
            return targets.joint(means, prior - adjoint(gains) @ gains)

    @compiled
    def draw_on_grid(
        self, key: PRNGKeyArray, targets: StationTargets, start: int, length: int
    ) -> Inexact[Array, "t s"]:
        """Draw from the posterior at target times on the data's grid, by Matheron's rule.

        The draw is z plus the kriging mean of (data − z − simulated noise). Here z is a draw from
        the prior, plus random errors in the estimated means. The prior mean itself is not added.
        The targets must lie on a grid of `length` times, on which the data begin at the index
        `start`.
        """
        data = self.data
        count = data.stations
        field_key, mean_key, noise_key, offset_key = jax.random.split(key, 4)
        with setting(jnp, data.dtype):
            sites = jnp.concatenate([self._stations, targets.sites])
            series = _between(self.kernel._spectrum(data.dtype), sites, sites)
            prior_draw = draw_by_quadrature(field_key, series, (length,), self._step[None])
            prior_draw = prior_draw if data.is_complex else math.sqrt(2) * prior_draw.real
            error = targets.draw_error(mean_key, prior_draw.dtype)
            at_data = prior_draw[start : start + time_count(data), :count] + error[-count:]
            at_data = (at_data.ravel() + data.term_rows()[:, 0] @ error[:-count])[:, None]
            residuals = data.values - add_noise(noise_key, at_data, data.noise.variances)
            given_residuals = dataclasses.replace(self, data=data.replace(values=residuals))
            times = start + targets.nearest + jnp.round(targets.beyond).astype(jnp.int32)
            white = jax.random.normal(offset_key, (len(targets.sites),), prior_draw.dtype)
            at_targets = prior_draw[times, count:] + targets.design() @ error
            at_targets += square_root(self._offset_covariance(targets)) @ white
            return at_targets + given_residuals.predict(targets).mean


def window_times(
    data: Observations, nearest: Int[Either, "t"], width: int
) -> Int[Either, "t width"]:
    """Return the indices of a window of `width` successive times around each index in `nearest`.

    A window is shifted to stay between the data's first and last observed times, if it fits there.
    """
    xp = namespace(nearest, data.observed)
    is_seen = by_site(data, data.observed).any((1, 2))
    end = len(is_seen) - is_seen[::-1].argmax()
    firsts = xp.clip(nearest - width // 2, is_seen.argmax(), end - width)
    return (xp.maximum(firsts, 0)[:, None] + np.arange(width)).astype(nearest.dtype)
