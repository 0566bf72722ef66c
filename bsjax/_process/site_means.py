"""Stations' own means as a random field: their estimate, and what it says of other sites.

The offsets b have the prior covariance Σ = a R + c I, where R is the kernel's correlation between
the sites at one time. The evidence chooses a and c.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._data.site_means import SiteMeans
from bsjax._data.station_rows import by_site, subtract_site_offsets
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.choose import network_likelihood
from bsjax._likelihoods.interface import zero_noise
from bsjax._linalg.algebra import inverse, inverse_factor, softmax
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace, squared_magnitude
from bsjax._linalg.portable import library_for, map_rows, on_host, setting
from bsjax._process.checking import for_checking, kernel_acf

# All pairs of these are alike a priori: a / (a + c), and a + c over the offsets' mean square.
_SMOOTH_SHARES = np.array([0, 0.5, 0.9, 0.99])
_SPREADS = 2.0 ** np.arange(-8, 11)
_SAME_PLACE = 1e-5  # as a share of the sites' extent; it allows for rounding to float32


class _Offsets(NamedTuple):
    """What the data say of b, with β integrated out: a quadratic about the present estimate."""

    present: Inexact[Either, "S"]
    slope: Inexact[Either, "S"]
    curvature: Inexact[Either, "S S"]
    correlation: Inexact[Either, "S S"]  # R

    def given(self, variances: Float[Either, "k 2"]) -> tuple[Either, Either, Either]:
        """For each prior, an inverse root of b's precision, b's change, and the evidence over ½."""
        xp = namespace(self, variances)
        smooth, white = variances.T[..., None, None]
        identity = np.eye(len(self.present))
        of_prior = inverse_factor(smooth * self.correlation + white * identity)
        precision = adjoint(of_prior) @ of_prior
        rounding = 16 * xp.finfo(variances.dtype).eps * diagonal(self.curvature).max()
        root = inverse_factor(self.curvature + precision + rounding * identity)
        pull = root @ (self.slope - precision @ self.present)[..., None]
        squares = squared_magnitude(pull[..., 0]) - squared_magnitude(of_prior @ self.present)
        evidence = (squares + 2 * xp.log(diagonal(root) * diagonal(of_prior))).sum(1)
        return root, (adjoint(root) @ pull)[..., 0], evidence

    def variances(self, half: float) -> Float[Either, "2"]:
        """The posterior means of log (a + c) and of a's share, as a and c."""
        xp = namespace(self)
        square = (squared_magnitude(self.present) + 1 / diagonal(self.curvature).max()).mean()
        shares, spreads = (own.ravel() for own in np.meshgrid(_SMOOTH_SHARES, _SPREADS))
        priors = square * spreads[:, None] * np.column_stack([shares, 1 - shares])
        weights = softmax(half * map_rows(xp, lambda own: self.given(own)[2], priors, 1))
        share = weights @ shares
        return square * xp.exp(weights @ np.log(spreads)) * xp.stack([share, 1 - share])


def with_site_means(
    kernel: Kernel, data: Observations
) -> tuple[Observations, tuple[Either, Either]]:
    """The data less the offsets' posterior mean; and the change in β, with its covariance."""
    xp = library_for(kernel, data.without_frame(), data.frame.site_means)
    with setting(xp, data.precision):
        standard = for_checking(xp, data)
        (scale,) = standard.units.values
        network = network_likelihood(standard)
        acf = kernel_acf(kernel, network)
        at = network.evaluate(acf, zero_noise(standard))
        count = data.stations
        at_one_time = acf[network.pairs[:count, :count], 0, 0]
        # A's columns are Wr, and WX times the adjoint of `root`.
        sums = by_site(data, network.solved(at)[:, 0]).sum(0)
        root = inverse_factor(inverse(at.estimate.covariance))
        effects = -adjoint(sums[:, 1:] @ root)  # of b on β
        curvature = network.precision_by_site(at) - sums[:, 1:] @ adjoint(sums[:, 1:])
        present = on_host(data.frame.site_means.offsets, standard.dtype) / scale
        offsets = _Offsets(present, sums[:, 0], curvature, at_one_time / at_one_time[0, 0])
        if not data.frame.mean.has_constant:  # they are known, and only their spread is not
            known = np.eye(count) / xp.finfo(standard.dtype).eps
            offsets = offsets._replace(slope=0 * present, curvature=known)

        variances = offsets.variances(network.half)
        white, change, _ = (own[0] for own in offsets.given(variances[None]))
        both = xp.concatenate([effects, np.eye(count)]) @ adjoint(white)
        covariance = both @ adjoint(both) + xp.pad(at.estimate.covariance, (0, count))
        size = len(effects)
        rest = subtract_site_offsets(data.on_host(), scale * change)
        found = SiteMeans(
            rest.frame.site_means.offsets, scale**2 * covariance, scale**2 * variances
        )
        in_terms = scale * (at.estimate.coefficients + effects @ change)
        return rest.with_frame(site_means=found), (in_terms, found.covariance[:size, :size])


class KrigedOffsets(NamedTuple):
    """b at some sites is `weights` times the stations', and at a new site a part of its own."""

    weights: Inexact[Either, "s S"]
    is_new: Bool[Either, "s"]
    cross: Inexact[Either, "s S"]  # the prior covariance with the stations'
    variances: Float[Either, "2"]

    @classmethod
    def of(
        cls,
        variances: Float[Either, "2"],
        stations: Float[Either, "S E"],
        sites: Float[Either, "s E"],
        correlation: Inexact[Either, "S+s S"],
    ) -> "KrigedOffsets":
        """From R between the stations followed by these sites, and the stations."""
        xp = namespace(sites, correlation)
        smooth, white = variances
        is_same = (abs(sites[:, None] - stations) <= _SAME_PLACE * xp.ptp(stations, axis=0)).all(-1)
        own, cross = xp.split(smooth * correlation, [len(stations)])
        kriged = cross @ inverse(own + white * np.eye(len(stations)))
        counts = is_same.sum(1, keepdims=True)  # a place with several stations has their mean
        weights = xp.where(counts > 0, is_same / xp.maximum(counts, 1), kriged)
        return cls(weights, counts[:, 0] == 0, cross, variances)

    @classmethod
    def with_weights(cls, weights: Float[np.ndarray, "s S"]) -> "KrigedOffsets":
        """Those that have no part of their own."""
        return cls(weights, np.zeros(len(weights), bool), 0 * weights, np.zeros(2))

    def own_variances(self) -> Float[Either, "s"]:
        """Those of the sites' own parts."""
        return self.is_new * (self.variances.sum() - (self.weights * self.cross.conj()).real.sum(1))

    def own_covariance(
        self, sites: Float[Either, "s E"], correlation: Inexact[Either, "s s"]
    ) -> Inexact[Either, "s s"]:
        """The whole of it, from R between the sites."""
        is_same = (sites[:, None] == sites).all(-1)
        prior = self.variances[0] * correlation + self.variances[1] * is_same
        return self.is_new[:, None] * self.is_new * (prior - self.weights @ adjoint(self.cross))
