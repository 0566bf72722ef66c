"""The process at some times and sites, each given all the stations at the times nearest its own.

Between two lists of sites a field is a series with channels. So the transforms in space are taken
once for each pair of sites, and not for each pair of values.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from bsjax._data.observations import Observations
from bsjax._data.station_rows import by_site, step_and_sites, time_count
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._likelihoods.vecchia.space import CHUNK_ENTRIES
from bsjax._linalg.arrays import Either, adjoint, einsum, map_for_platform, namespace
from bsjax._linalg.compiling import compiled
from bsjax._linalg.dense import checked_cholesky, krige, observed_covariance
from bsjax._linalg.hermitian import square_root
from bsjax._linalg.lapack import solve_lower
from bsjax._linalg.portable import setting
from bsjax._prediction.predict import Prediction
from bsjax._prediction.quadrature import draw_by_quadrature
from bsjax._prediction.quantity import Quantity
from bsjax._prediction.sampling import add_noise
from bsjax._prediction.site_means import KrigedOffsets
from bsjax._splines.tensor import contract_points
from bsjax._splines.transform import basis_transform


def _between(spectrum: Spectrum, left: Float[Array, "a E"], right: Float[Array, "b E"]) -> Spectrum:
    """The cross-spectrum in time, with a row for each left site and a column for each right one."""
    lags = (left[:, None] - right[None]).reshape(-1, left.shape[1])

    def of_spline(spline: SplineSpectrum) -> SplineSpectrum:
        by_space = jnp.moveaxis(spline.tensor[..., 0, 0], 0, -1)

        def of_pairs(lags: Array) -> Array:
            axes = zip(lags.T, spline.knots[1:], spline.degrees[1:], strict=True)
            return contract_points([basis_transform(*axis) for axis in axes], by_space)

        pairs = map_for_platform(of_pairs, lags, CHUNK_ENTRIES * len(by_space) // by_space.size)
        tensor = pairs.T.reshape(-1, len(left), len(right))
        return SplineSpectrum(spline.knots[:1], tensor, None, spline.degrees[:1], spline.real)

    return spectrum.mapped(of_spline)


def _at_lags(series: Spectrum, lags: Float[Array, "*shape"]) -> Inexact[Array, "*shape a b"]:
    def of_spline(spline: SplineSpectrum) -> Array:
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


class StationTargets(NamedTuple):
    """Where a quantity is wanted, and what the mean is made of there."""

    # The nearest of the data's times and the rest, in steps. Their sum would lose digits.
    nearest: Int[Either, "t"]
    beyond: Float[Either, "t"]
    sites: Float[Either, "s E"]
    terms: Inexact[Either, "t s p"]
    offsets: KrigedOffsets


class GivenStations(NamedTuple):
    """A quantity at targets, given residuals. It leaves out the mean, but not the mean's error."""

    kernel: Kernel
    quantity: Quantity
    data: Observations  # one record, which is `bare` and has its terms
    covariance: Inexact[Array, "p+S p+S"]  # of the errors in β and b
    targets: StationTargets

    @property
    def _step(self) -> Float[Array, ""]:
        return step_and_sites(self.data)[0]

    @property
    def _stations(self) -> Float[Array, "S E"]:
        return step_and_sites(self.data)[1]

    def _within(self, sites: Float[Array, "a E"]) -> Spectrum:
        return _between(self.kernel._spectrum(self.data.dtype), sites, sites)

    def _of_new_offsets(self) -> Inexact[Array, "s s"]:
        sites = self.targets.sites
        correlation = _correlation(self.kernel._spectrum(sites.dtype), sites, sites)
        return self.targets.offsets.own_covariance(sites, correlation)

    def _design(self, terms: Inexact[Array, "t s p"]) -> Inexact[Array, "t s p+S"]:
        """What multiplies β and b at targets."""
        weights = self.targets.offsets.weights
        return jnp.concatenate([terms, jnp.broadcast_to(weights, (len(terms), *weights.shape))], -1)

    def _observations(self, times: Int[Array, "*batch k"]) -> tuple[Array, Array, Array]:
        """At these times: the values and what multiplies β and b; which are observed; the noise."""
        data = self.data
        count = data.stations
        rows = (count * times[..., None] + jnp.arange(count)).reshape(*times.shape[:-1], -1)
        values, observed, noise = (own[rows] for own in data.rows())
        indicators = jnp.eye(count, dtype=values.dtype)[rows % count]
        columns = jnp.concatenate([values, data.term_rows()[rows, 0], indicators], -1)
        return observed * columns, observed[..., 0], noise[..., 0]

    def _own_gram(self, times: Int[Array, "k"]) -> Inexact[Array, "k*S k*S"]:
        lags = self._step * (times[:, None] - times)
        return _gram(self._within(self._stations), lags)

    def _cross(self) -> Spectrum:
        return _between(self.quantity.cross(self.data.dtype), self._stations, self.targets.sites)

    def _predicted(self, width: int) -> Prediction:
        data = self.data
        targets = self.targets
        gram = self._own_gram(jnp.arange(width))
        series = self._cross()
        prior = self.quantity.own(data.dtype).variance()[0, 0].real

        def predict(chunk: tuple[Array, ...]) -> Prediction:
            nearest, beyond, terms = chunk
            times = window_times(data, nearest, width)
            columns, observed, noise = self._observations(times)
            cross = _at_lags(series, self._step * (times - nearest[:, None] - beyond[:, None]))
            cross = observed[..., None] * cross.reshape(*observed.shape, -1)
            means, explained = krige(observed_covariance(gram, noise, observed), cross, columns)
            # An error in β or b shows in as much of its column as the data do not predict.
            missed = self._design(terms) - means[..., 1:]
            of_mean = (missed @ self.covariance * missed.conj()).real.sum(-1)
            return Prediction(means[..., 0], jnp.maximum(prior - explained + of_mean, 0))

        size = CHUNK_ENTRIES // (len(gram) * max(len(gram), len(targets.sites)))
        mean, variance = map_for_platform(predict, (*targets[:2], targets.terms), size)
        return Prediction(mean, variance + targets.offsets.own_variances())

    @compiled
    def predict(self, width: int) -> Prediction:
        """With a row for each time, which is given so many of the data's."""
        with setting(jnp, self.data.dtype):
            return self._predicted(width)

    @compiled
    def joint(self, times: Int[Array, "k"]) -> tuple[Inexact[Array, "t*s"], Array]:
        """The mean and the covariance, given the data at these times."""
        data = self.data
        nearest, beyond, sites, terms, _ = self.targets
        with setting(jnp, data.dtype):
            columns, observed, noise = self._observations(times)
            factor = checked_cholesky(observed_covariance(self._own_gram(times), noise, observed))
            cross = _gram(self._cross(), self._step * (times[:, None] - nearest - beyond))
            gains = solve_lower(factor, observed[:, None] * cross)
            means = adjoint(gains) @ solve_lower(factor, columns)
            missed = self._design(terms).reshape(len(means), -1) - means[:, 1:]

            lags = self._step * (nearest[:, None] - nearest + (beyond[:, None] - beyond))
            covariance = _gram(_between(self.quantity.own(data.dtype), sites, sites), lags)
            covariance -= adjoint(gains) @ gains
            covariance += missed @ self.covariance @ adjoint(missed)
            covariance += jnp.tile(self._of_new_offsets(), (len(nearest), len(nearest)))
            return means[:, 0], (covariance + adjoint(covariance)) / 2

    @compiled
    def draw_on_grid(
        self, key: PRNGKeyArray, width: int, start: int, length: int
    ) -> Inexact[Array, "t s"]:
        """By Matheron's rule, z + `predict`(data − z − noise), for a free draw z of all that errs.

        The targets must lie on a grid of this length, on which the data begin at `start`.
        """
        data = self.data
        nearest, beyond, sites, terms, _ = self.targets
        keys = jax.random.split(key, 4)

        def normal(key: PRNGKeyArray, covariance: Array) -> Array:
            white = jax.random.normal(key, covariance.shape[:1], data.values.dtype)
            return square_root(covariance) @ white

        with setting(jnp, data.dtype):
            both = jnp.concatenate([self._stations, sites])
            free = draw_by_quadrature(keys[0], self._within(both), (length,), self._step[None])
            free = free if data.is_complex else math.sqrt(2) * free.real
            error = normal(keys[1], self.covariance)
            of_terms, of_sites = jnp.split(error, [terms.shape[-1]])
            count = data.stations
            at_data = free[start : start + time_count(data), :count] + of_sites
            at_data = (at_data.ravel() + data.term_rows()[:, 0] @ of_terms)[:, None]
            rest = data.replace(
                values=data.values - add_noise(keys[2], at_data, data.noise.variances)
            )
            at_targets = free[start + nearest + jnp.round(beyond).astype(nearest.dtype), count:]
            at_targets += self._design(terms) @ error
            at_targets += normal(keys[3], self._of_new_offsets())
            return at_targets + self._replace(data=rest)._predicted(width).mean


def window_times(
    data: Observations, nearest: Int[Either, "t"], width: int
) -> Int[Either, "t width"]:
    """A record's times around each of these, without its empty margins if there are enough."""
    xp = namespace(nearest, data.observed)
    is_seen = by_site(data, data.observed).any((1, 2))
    end = len(is_seen) - is_seen[::-1].argmax()
    firsts = xp.clip(nearest - width // 2, is_seen.argmax(), end - width)
    return (xp.maximum(firsts, 0)[:, None] + np.arange(width)).astype(nearest.dtype)
