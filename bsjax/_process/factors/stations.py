"""The process at some times and sites, each given all the stations at the times nearest its own.

Between two lists of sites a field is a series with channels. So the transforms in space are taken
once for each pair of sites, and not for each pair of values.

Many sites leave room for few times. A target is then also given two anchor sites at ever more
distant times, which carry the long lags.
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

_PREDICTION_VALUES = 320  # a target is given as many times as hold so many values
_ENOUGH_TIMES = 32  # a window of fewer gets the anchors too
_PREDICTION_ANCHORS, _FAR_TIMES = 2, 48  # the latter on each side of the window


def _between(spectrum: Spectrum, left: Float[Array, "a E"], right: Float[Array, "b E"]) -> Spectrum:
    """The cross-spectrum in time, with a row for each left site and a column for each right one."""
    return spectrum.mapped(lambda term: term.in_time(left[:, None] - right[None]))


def _at_lags(series: Spectrum, lags: Float[Array, "*shape"]) -> Inexact[Array, "*shape a b"]:
    def of_spline(spline: Any) -> Array:
        basis = basis_transform(lags, *spline.knots, *spline.degrees)
        values = einsum("...m,mab->...ab", basis, spline.tensor)
        return values.real if spline.real else values

    return series.summed(of_spline)


def _gram(series: Spectrum, lags: Float[Array, "t u"]) -> Inexact[Array, "t*a u*b"]:
    blocks = _at_lags(series, lags)
    return blocks.swapaxes(1, 2).reshape(len(lags) * blocks.shape[2], -1)


def _correlation(spectrum: Spectrum, left: Float[Array, "a E"], right: Array) -> Array:
    """R, between sites at one time."""
    at_one_time = _at_lags(_between(spectrum, left, right), jnp.zeros((), left.dtype))
    return at_one_time / spectrum.variance()[0, 0].real


@compiled
def kriged_offsets(
    kernel: Kernel, variances: Float[Array, "2"], stations: Float[Array, "S E"], sites: Array
) -> KrigedOffsets:
    """Krige the stations' offsets to `sites`, given the variances of the offsets' two parts."""
    with setting(jnp, sites.dtype):
        both = jnp.concatenate([stations, sites])
        correlation = _correlation(kernel._spectrum(sites.dtype), both, stations)
        return KrigedOffsets.of(variances, stations, sites, correlation)


class StationTargets(Targets):
    """A quantity at some times and sites. β is followed by the stations' own offsets b."""

    # The nearest of the data's times and the rest, in steps. Their sum would lose digits.
    nearest: Int[Either, "t"]
    beyond: Float[Either, "t"]
    sites: Float[Either, "s E"]
    offsets: KrigedOffsets

    def design(self) -> Inexact[Array, "t s p+S"]:
        weights = self.offsets.weights
        by_time = jnp.broadcast_to(weights, (len(self.terms), *weights.shape))
        return jnp.concatenate([self.terms, by_time], -1)


def prediction_times(data: Observations, neighbours: int | None) -> int:
    """How many of the stations' times a target is given."""
    usual = max(_PREDICTION_VALUES // data.stations, 2 * FEWEST_EARLIER_TIMES - 1)
    times = min(neighbours or usual, time_count(data))
    check_neighbours(times, lambda own: (own * data.stations) ** 2, MAX_NEIGHBOUR_ENTRIES, usual)
    return times


class StationFactor(Factor):
    """A window of times around each target. Nothing is factorised until the targets are known."""

    width: int = eqx.field(static=True)  # the times in a window
    anchors: Int[Either, "K"]  # sites, of which there may be none

    @classmethod
    def of(
        cls, kernel: Kernel, data: Observations, neighbours: int | None = None
    ) -> "StationFactor":
        """For one record with its terms, and windows of `neighbours` times or of the usual."""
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

    def _within(self, sites: Float[Array, "a E"]) -> Spectrum:
        return _between(self.kernel._spectrum(self.data.dtype), sites, sites)

    def _of_new_offsets(self, targets: StationTargets) -> Inexact[Array, "s s"]:
        """Covariance of the part of new sites' offsets that the stations' do not explain."""
        sites = targets.sites
        correlation = _correlation(self.kernel._spectrum(sites.dtype), sites, sites)
        return targets.offsets.own_covariance(sites, correlation)

    def _far_times(self, first: Int[Array, "*batch"], last: Array) -> Int[Array, "*batch F"]:
        """The anchors' times before and after a window. Some may lie outside the record."""
        room = time_count(self.data) - self.width
        count = min(_FAR_TIMES, room) if len(self.anchors) else 0
        steps = np.arange(1, count + 1)
        offsets = (steps + (room - count) * (steps / max(count, 1)) ** 3).astype(np.int32)
        offsets = offsets.reshape((1,) * first.ndim + (-1,))
        return jnp.concatenate([first[..., None] - offsets, last[..., None] + offsets], -1)

    def _given(
        self, near: Int[Array, "*batch k"], far: Int[Array, "*batch F"]
    ) -> tuple[Array, ...]:
        """The values and what multiplies β and b; which of them are observed; and their noise."""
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
        values, observed, noise = (own[rows] for own in data.rows())
        observed = observed & is_inside[..., None]
        indicators = jnp.eye(count, dtype=values.dtype)[rows % count]
        columns = jnp.concatenate([values, data.term_rows()[rows, 0], indicators], -1)
        return observed * columns, observed[..., 0], noise[..., 0]

    def _covariances(self, spectrum: Spectrum, sites: Float[Array, "s E"]) -> Callable[..., Array]:
        """A function from the lags of the near and the far times, to the covariance with sites."""
        groups = [self._stations] + [self._stations[self.anchors]] * bool(len(self.anchors))
        series = [_between(spectrum, own, sites) for own in groups]

        def at(*lags: Float[Array, "_k u"]) -> Inexact[Array, "given u*s"]:
            pairs = zip(series, lags, strict=False)
            return jnp.concatenate([_gram(own, self._step * steps) for own, steps in pairs])

        return at

    def _own_gram(
        self, near: Int[Array, "k"], far: Int[Array, "F"]
    ) -> Inexact[Array, "given given"]:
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
            columns, observed, noise = self._given(near, far)
            lags = (own - nearest[:, None] - beyond[:, None] for own in (near, far))
            cross = observed[..., None] * jax.vmap(with_targets)(*(own[..., None] for own in lags))
            explained = krige(observed_covariance(gram, noise, observed), cross, columns)
            in_chunk = dataclasses.replace(targets, terms=terms)
            return in_chunk.prediction(explained, targets.offsets.own_variances())

        with setting(jnp, self.data.dtype):
            window = jnp.arange(self.width)
            gram = self._own_gram(window, self._far_times(window[0], window[-1]))
            with_targets = self._covariances(targets.quantity.cross(self.data.dtype), targets.sites)
            size = CHUNK_ENTRIES // (len(gram) * max(len(gram), len(targets.sites)))
            return map_for_platform(predict, (targets.nearest, targets.beyond, targets.terms), size)

    @compiled
    def joint(self, targets: StationTargets, near: Int[Array, "k"]) -> Joint:
        """The mean and covariance of all targets, given all sites at these times."""
        dtype = self.data.dtype
        nearest, beyond, sites = targets.nearest, targets.beyond, targets.sites
        with setting(jnp, dtype):
            far = self._far_times(near.min(), near.max())
            columns, observed, noise = self._given(near, far)
            lower = checked_cholesky(
                observed_covariance(self._own_gram(near, far), noise, observed)
            )
            with_targets = self._covariances(targets.quantity.cross(dtype), sites)
            cross = with_targets(*(own[:, None] - nearest - beyond for own in (near, far)))
            gains = solve_lower(lower, observed[:, None] * cross)
            lags = self._step * (nearest[:, None] - nearest + (beyond[:, None] - beyond))
            prior = _gram(_between(targets.quantity.own(dtype), sites, sites), lags)
            prior += jnp.tile(self._of_new_offsets(targets), (len(nearest), len(nearest)))
            means = adjoint(gains) @ solve_lower(lower, columns)
            return targets.joint(means, prior - adjoint(gains) @ gains)

    @compiled
    def draw_on_grid(
        self, key: PRNGKeyArray, targets: StationTargets, start: int, length: int
    ) -> Inexact[Array, "t s"]:
        """By Matheron's rule, z + `predict`(data − z − noise), for a free draw z of all that errs.

        The targets must lie on a grid of this length, on which the data begin at `start`.
        """
        data = self.data
        count = data.stations
        field_key, mean_key, noise_key, offset_key = jax.random.split(key, 4)
        with setting(jnp, data.dtype):
            both = self._within(jnp.concatenate([self._stations, targets.sites]))
            free = draw_by_quadrature(field_key, both, (length,), self._step[None])
            free = free if data.is_complex else math.sqrt(2) * free.real
            error = targets.draw_error(mean_key, free.dtype)
            at_data = free[start : start + time_count(data), :count] + error[-count:]
            at_data = (at_data.ravel() + data.term_rows()[:, 0] @ error[:-count])[:, None]
            rest = data.values - add_noise(noise_key, at_data, data.noise.variances)
            given_rest = dataclasses.replace(self, data=data.replace(values=rest))
            times = start + targets.nearest + jnp.round(targets.beyond).astype(jnp.int32)
            white = jax.random.normal(offset_key, (len(targets.sites),), free.dtype)
            at_targets = free[times, count:] + targets.design() @ error
            at_targets += square_root(self._of_new_offsets(targets)) @ white
            return at_targets + given_rest.predict(targets).mean


def window_times(
    data: Observations, nearest: Int[Either, "t"], width: int
) -> Int[Either, "t width"]:
    """A record's times around each of these, without its empty margins if there are enough."""
    xp = namespace(nearest, data.observed)
    is_seen = by_site(data, data.observed).any((1, 2))
    end = len(is_seen) - is_seen[::-1].argmax()
    firsts = xp.clip(nearest - width // 2, is_seen.argmax(), end - width)
    return (xp.maximum(firsts, 0)[:, None] + np.arange(width)).astype(nearest.dtype)
