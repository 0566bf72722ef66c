"""Each station's offset from the shared mean: estimating it, and kriging it to other sites.

The offsets b are a random field with the prior covariance a R + c I, where R is the kernel's
correlation between the sites at one time. The variances a and c, of the spatially smooth part and
of the independent part, are estimated from the marginal likelihood (the evidence).

New data with a station that is down say nothing of that station's offset. The field is then the
change from an earlier fit's offsets, whose error covariance is added to the prior's.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._data.site_means import SiteMeans
from bsjax._data.station_rows import by_site, subtract_site_offsets
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.interface import zero_noise
from bsjax._likelihoods.set_up import network_likelihood
from bsjax._linalg.algebra import inverse, inverse_factor, softmax
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace, squared_magnitude
from bsjax._linalg.portable import library_for, map_rows, on_host, setting
from bsjax._process.checking import for_checking, kernel_acf

# The variances a and c are averaged over all pairs of the next two arrays' entries, which are
# equally likely a priori. This one is the smooth share a / (a + c), from independent offsets to
# nearly smooth ones. It stops short of 1, so that the prior covariance is never singular.
_SMOOTH_SHARES = np.array([0, 0.5, 0.9, 0.99])
# The total a + c, as a multiple of the offsets' mean square. The range is wide, to let the data
# decide; each pair costs two Cholesky factors.
_SPREADS = 2.0 ** np.arange(-8, 11)
# A site this near a station, as a share of the stations' extent, is that station. The margin allows
# for coordinates that were rounded to float32.
_SAME_PLACE = 1e-5


class _Offsets(NamedTuple):
    """The log-likelihood of the constants by which stations' means differ from their shared mean.

    It is a quadratic in those offsets, stored as its slope and curvature at their current estimate.
    The coefficients of the shared mean are integrated out.
    """

    present: Inexact[Either, "S"]  # the current estimate, less the prior mean
    slope: Inexact[Either, "S"]
    curvature: Inexact[Either, "S S"]
    correlation: Inexact[Either, "S S"]  # the kernel's correlation between the stations
    carried_covariance: Inexact[Either, "S S"]  # of an earlier fit's offsets, or zero

    def given(self, variances: Float[Either, "k 2"]) -> tuple[Either, Either, Either]:
        """Compute the posterior of stations' offsets from their shared mean, for several priors.

        Each row (a, c) of `variances` gives the prior covariance a R + c I, where R is the kernel's
        correlation between the stations. For each prior this returns the inverse Cholesky factor of
        the posterior precision matrix, the posterior mean minus the offsets' current estimate, and
        the log marginal likelihood up to a constant. For real data that last result must still be
        halved.
        """
        xp = namespace(self, variances)
        smooth, white = variances.T[..., None, None]
        identity = np.eye(len(self.present))
        prior = smooth * self.correlation + white * identity + self.carried_covariance
        prior_whitener = inverse_factor(prior)
        precision = adjoint(prior_whitener) @ prior_whitener
        rounding = 16 * xp.finfo(variances.dtype).eps * diagonal(self.curvature).max()
        root = inverse_factor(self.curvature + precision + rounding * identity)
        pull = root @ (self.slope - precision @ self.present)[..., None]
        squares = squared_magnitude(pull[..., 0]) - squared_magnitude(prior_whitener @ self.present)
        evidence = (squares + 2 * xp.log(diagonal(root) * diagonal(prior_whitener))).sum(1)
        return root, (adjoint(root) @ pull)[..., 0], evidence

    def variances(self, half: float) -> Float[Either, "2"]:
        """Estimate the prior variances (a, c) of the stations' offsets from their shared mean.

        The offsets have the covariance a R + c I, where R is the kernel's correlation between the
        stations. The estimates of log(a + c) and a / (a + c) are posterior means over a grid of
        values. `half` is the factor in the Gaussian log-density: ½ for real data, and 1 for complex
        data.
        """
        xp = namespace(self)
        square = (squared_magnitude(self.present) + 1 / diagonal(self.curvature).max()).mean()
        shares, spreads = (grid.ravel() for grid in np.meshgrid(_SMOOTH_SHARES, _SPREADS))
        priors = square * spreads[:, None] * np.column_stack([shares, 1 - shares])
        weights = softmax(half * map_rows(xp, lambda chunk: self.given(chunk)[2], priors, 1))
        share = weights @ shares
        return square * xp.exp(weights @ np.log(spreads)) * xp.stack([share, 1 - share])


def carried_site_means(earlier: Observations, data: Observations) -> SiteMeans:
    """Return what a fit of the stations `earlier` passes on about their offsets to new `data`.

    It is the fit's estimate if a station has no values in `data`. Otherwise it is all zeros, and
    the new data alone decide the offsets.
    """
    is_any_down = ~by_site(data, data.observed[:, 0]).any(0).all()
    return SiteMeans._make(is_any_down * part for part in on_host(earlier.frame.site_means))


def with_site_means(
    kernel: Kernel, data: Observations, carried: SiteMeans | None = None
) -> tuple[Observations, tuple[Either, Either]]:
    """Estimate how far each station's mean lies from the mean that all share, and subtract that.

    These offsets are random effects, estimated under `kernel`. Returns the data less the offsets,
    which are kept in the data's `frame.site_means`. Also returns a pair: the correction to the
    shared mean's regression coefficients, and those coefficients' covariance. `carried` holds an
    earlier fit's offsets, to serve as their prior.
    """
    count = data.stations
    carried = carried or SiteMeans(np.zeros(count), np.zeros((count, count)), np.zeros(2))
    xp = library_for(kernel, data.without_frame(), data.frame.site_means, carried)
    with setting(xp, data.precision):
        standard = for_checking(xp, data)
        (scale,) = standard.units.values
        network = network_likelihood(standard)
        acf = kernel_acf(kernel, network)
        evaluation = network.evaluate(acf, zero_noise(standard))
        at_one_time = acf[network.pairs[:count, :count], 0, 0]
        # With the precision matrix W, the residuals r and the design matrix X, the solved columns
        # are W r and then W X times the adjoint of `root`. Each is summed over the times of each
        # site.
        sums = by_site(data, network.solved(evaluation)[:, 0]).sum(0)
        root = inverse_factor(inverse(evaluation.estimate.covariance))
        effects = -adjoint(sums[:, 1:] @ root)  # how each offset moves the mean's coefficients
        curvature = network.precision_by_site(evaluation) - sums[:, 1:] @ adjoint(sums[:, 1:])
        carried = on_host(carried, standard.dtype)
        present = (on_host(data.frame.site_means.offsets, standard.dtype) - carried.offsets) / scale
        offsets = _Offsets(
            present=present,
            slope=sums[:, 0],
            curvature=curvature,
            correlation=at_one_time / at_one_time[0, 0],
            carried_covariance=carried.covariance[-count:, -count:] / scale**2,
        )
        # With a given mean the offsets are known, and only their variances are estimated.
        if not data.frame.mean.has_constant:
            certainty = np.eye(count) / xp.finfo(standard.dtype).eps
            offsets = offsets._replace(slope=0 * present, curvature=certainty)

        variances = offsets.variances(network.half)
        posterior_root, change, _ = (part[0] for part in offsets.given(variances[None]))
        joint_root = xp.concatenate([effects, np.eye(count)]) @ adjoint(posterior_root)
        covariance = joint_root @ adjoint(joint_root) + xp.pad(
            evaluation.estimate.covariance, (0, count)
        )
        size = len(effects)
        residuals = subtract_site_offsets(data.on_host(), scale * change)
        site_means = SiteMeans(
            offsets=residuals.frame.site_means.offsets,
            covariance=scale**2 * covariance,
            variances=scale**2 * variances + carried.variances,
        )
        coefficient_change = scale * (evaluation.estimate.coefficients + effects @ change)
        return residuals.with_frame(site_means=site_means), (
            coefficient_change,
            site_means.covariance[:size, :size],
        )


class KrigedOffsets(NamedTuple):
    """Kriging weights that give the offset of the mean at target sites from those at the stations.

    A site's offset is the constant by which its mean differs from the mean that all sites share. It
    is estimated as `weights` times the stations' offsets. At a site with no station, that estimate
    has a kriging error.
    """

    weights: Inexact[Either, "s S"]
    is_new: Bool[Either, "s"]
    cross: Inexact[Either, "s S"]  # the prior covariance of the sites' and stations' offsets
    variances: Float[Either, "2"]  # of the offsets' smooth part and independent part

    @classmethod
    def of(
        cls,
        variances: Float[Either, "2"],
        stations: Float[Either, "S E"],
        sites: Float[Either, "s E"],
        correlation: Inexact[Either, "S+s S"],
    ) -> "KrigedOffsets":
        """Compute the weights that krige the stations' offsets from their shared mean to `sites`.

        The offsets' prior covariance is a R + c I, where (a, c) are the `variances`. R is
        `correlation`, with rows for the stations and then the sites, and columns for the stations.
        A site that coincides with a station takes that station's offset.
        """
        xp = namespace(sites, correlation)
        smooth, white = variances
        is_same = (abs(sites[:, None] - stations) <= _SAME_PLACE * xp.ptp(stations, axis=0)).all(-1)
        among_stations, cross = xp.split(smooth * correlation, [len(stations)])
        kriged = cross @ inverse(among_stations + white * np.eye(len(stations)))
        counts = is_same.sum(1, keepdims=True)  # a place with several stations has their mean
        weights = xp.where(counts > 0, is_same / xp.maximum(counts, 1), kriged)
        return cls(weights, counts[:, 0] == 0, cross, variances)

    @classmethod
    def with_weights(cls, weights: Float[np.ndarray, "s S"]) -> "KrigedOffsets":
        """Set the sites' offsets from the shared mean to exactly `weights` times the stations'."""
        return cls(weights, np.zeros(len(weights), bool), 0 * weights, np.zeros(2))

    def kriging_variances(self) -> Float[Either, "s"]:
        """Return the kriging variance of each target site's constant offset from the shared mean.

        It is zero for a site that coincides with a station.
        """
        return self.is_new * (self.variances.sum() - (self.weights * self.cross.conj()).real.sum(1))

    def kriging_covariance(
        self, sites: Float[Either, "s E"], correlation: Inexact[Either, "s s"]
    ) -> Inexact[Either, "s s"]:
        """Return the covariance of the kriging errors in the `sites`' offsets from the shared mean.

        `correlation` is the kernel's correlation between the `sites` at equal times.
        """
        is_same = (sites[:, None] == sites).all(-1)
        prior = self.variances[0] * correlation + self.variances[1] * is_same
        return self.is_new[:, None] * self.is_new * (prior - self.weights @ adjoint(self.cross))
