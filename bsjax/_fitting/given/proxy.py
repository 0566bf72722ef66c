"""The proxy: a cheap likelihood that gives a given kernel's starting values and curvature.

It is a binned Whittle likelihood on a grid, and Vecchia's likelihood of a subset at given points.
Only the fit's real likelihood decides the optimum.
"""

import math
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._data.observations import Observations
from bsjax._data.tapers import Taper, read_taper
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.basis_tables import StepsTable
from bsjax._likelihoods.choose import Method
from bsjax._likelihoods.interface import KernelModel, Likelihood
from bsjax._likelihoods.network.anchored import Anchored
from bsjax._likelihoods.network.base import Network
from bsjax._likelihoods.set_up import network_likelihood, with_long_lags
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.vecchia.likelihood import set_up_vecchia
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._linalg.arrays import namespace
from bsjax._linalg.portable import on_host

_L = TypeVar("_L", bound=Likelihood)

# At given points the proxy sees at most 16 runs of 128 points, each conditioned on 30 neighbours in
# a series or 20 in space. Larger numbers would give a closer curvature, but the fit recomputes it
# in every round.
_PROXY_RUNS = 16
_PROXY_RUN_LENGTH = 128
_PROXY_NEIGHBOURS = 30
_PROXY_NEIGHBOURS_IN_SPACE = 20


class Proxy(NamedTuple):
    """A cheap likelihood whose Fisher information stands in for that of the real likelihood."""

    likelihood: Whittle | Vecchia | Network | Anchored
    weight: Float[Array, ""] | None = None  # the size of all the data over that of its subset

    def fisher(self, model: KernelModel, vector: Float[Array, "P"]) -> Float[Array, "P P"]:
        """Return the Fisher information in `vector`, which `model` maps to a spectrum and noise.

        If this likelihood covers only a subset of the data, the result is scaled up to all of them.
        """
        information = self.likelihood.fisher(model, vector)
        return information if self.weight is None else self.weight * information


def with_knots_if_fixed(
    likelihood: _L, spectrum: Spectrum, learn_knots: bool, basis_table: StepsTable | None
) -> _L:
    """Return the likelihood with its B-splines' ACFs precomputed, if the fit cannot change them.

    That needs a spectrum that is one spline without delays, and knots that are not learnt.
    `basis_table` holds the ACFs at a grid's lags if they are already computed.
    """
    if learn_knots or spectrum.linear is None:
        return likelihood
    return likelihood.with_fixed_knots(spectrum.linear, basis_table)


def pooled_whittle(
    data: Observations, taper: Taper, aliases: int | None, spectrum: Spectrum
) -> Whittle:
    """Set up a Whittle likelihood whose frequencies are averaged in a few bins per knot interval.

    Only a `spectrum` that is a single spline is binned, because a fitted peak would move out of its
    bins. `aliases` is how many the plain likelihood folds back, or None for the debiased one.
    """
    whittle = Whittle.of(data, taper, aliases=aliases)
    if spectrum.spline is None:
        return whittle
    return whittle.pooled(spectrum.spline, 8 if data.ndim == 1 else 3)


def _grid_proxy(spectrum: Spectrum, data: Observations, method: Method) -> Whittle:
    """Return a cheap, binned Whittle likelihood with about the gridded data's Fisher information.

    It treats the grid as complete, and is weighted down for gaps and up for replicates.
    """
    complete = data.replace(
        values=data.values / jnp.sqrt(data.observed.mean(dtype=data.dtype)),
        observed=jnp.ones_like(data.observed),
        most_missing=0,
    )
    # Leakage shapes a Whittle likelihood's curvature, so its proxy keeps the same taper. The exact
    # likelihood sees between sharp lines, where a lighter taper than Hann's would leak.
    if len(method.taper) < data.ndim or method.is_restricted:
        whittle = pooled_whittle(
            complete, read_taper("hann", data.shape, data.dtype), None, spectrum
        )
    else:
        whittle = pooled_whittle(complete, method.taper, method.aliases, spectrum)
    share: Any = 1.0
    if data.most_missing != 0 and len(data.values) > 1:
        # An observation informs the spectrum's shape through its observed neighbours, so count
        # pairs.
        pairs = (data.observed[1:] & data.observed[:-1]).mean(dtype=data.dtype)
        share = jnp.maximum(pairs, data.observed.mean(dtype=data.dtype) / 4)
    return whittle.reweighted(share * data.copies, method.has_constant)


def _dense_subset(data: Observations) -> Observations:
    """Return a subset of the points with the same local density, for a cheap likelihood.

    In a series it is evenly spread runs of consecutive observed points. In space it is the points
    nearest the middle. Small data are returned whole, and concrete data stay concrete.
    """
    count = len(data.points)
    kept = _PROXY_RUNS * _PROXY_RUN_LENGTH
    if count <= kept:
        return data
    points = on_host(data.points)
    is_used = on_host(data.observed).any(1)
    xp = namespace(points, is_used)
    if data.ndim == 1:
        last = xp.maximum(is_used.sum(), kept) - _PROXY_RUN_LENGTH
        starts = (last * np.arange(_PROXY_RUNS, dtype=np.int32)) // (_PROXY_RUNS - 1)
        ranks = (starts[:, None] + np.arange(_PROXY_RUN_LENGTH, dtype=np.int32)[None]).ravel()
        chosen = xp.where(is_used, points[:, 0], np.inf).argsort()[ranks]
    else:
        middle = points[points.argsort(0)[count // 2], np.arange(data.ndim)]
        distances = (((points - middle[None]) / points.std(0, keepdims=True)) ** 2).sum(1)
        chosen = xp.where(is_used, distances, np.inf).argsort()[:kept]
    return data.map_rows(
        lambda rows: namespace(rows, chosen).asarray(rows)[chosen], most_missing=None
    )


def proxy_at_points(data: Observations) -> Vecchia | Network | Anchored:
    """Set up a cheap likelihood for off-grid data, for a fit's preconditioner and starting values.

    It is Vecchia's likelihood, of a subset of scattered points or of all the data from stations.
    Call this outside `jit` where possible, since concrete points are much cheaper to set up.
    """
    if data.stations:
        return with_long_lags(network_likelihood(data), is_automatic=False)
    neighbours = _PROXY_NEIGHBOURS if data.ndim == 1 else _PROXY_NEIGHBOURS_IN_SPACE
    return set_up_vecchia(_dense_subset(data), math.ceil(neighbours / math.sqrt(data.channels)))


def make_proxy(
    spectrum: Spectrum,
    data: Observations,
    method: Method,
    *,
    point_proxy: Vecchia | Network | Anchored | None,
    learn_knots: bool,
    basis_table: StepsTable | None,
) -> Proxy:
    """Return the cheap likelihood that gives a fit's Fisher information and starting values.

    Off a grid it is `point_proxy`, weighted up from its subset to all the data. If that is None it
    is a binned Whittle likelihood. `basis_table` has the B-splines' ACFs, if precomputed.
    """
    if point_proxy is None:
        whittle = _grid_proxy(spectrum, data, method)
        return Proxy(with_knots_if_fixed(whittle, spectrum, learn_knots, basis_table))
    weight = data.observed.sum(dtype=data.dtype) / point_proxy.data.observed.sum(dtype=data.dtype)
    return Proxy(
        with_knots_if_fixed(point_proxy, spectrum, learn_knots, None), weight * data.copies
    )
