"""A cheaper likelihood that stands in for a given kernel's own, for its start and its curvature.

Only the fit's own likelihood decides the optimum.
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
from bsjax._likelihoods.choose import Method, network_likelihood, with_long_lags
from bsjax._likelihoods.interface import KernelModel, Likelihood
from bsjax._likelihoods.network.anchored import Anchored
from bsjax._likelihoods.network.base import Network
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.vecchia.likelihood import set_up_vecchia
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._linalg.arrays import namespace
from bsjax._linalg.portable import on_host

_L = TypeVar("_L", bound=Likelihood)

# At given points the proxy sees at most this many runs of this many points.
_PROXY_RUNS = 16
_PROXY_RUN_LENGTH = 128
_PROXY_NEIGHBOURS = 30
_PROXY_NEIGHBOURS_IN_SPACE = 20


class Proxy(NamedTuple):
    """A likelihood whose Fisher information is cheap."""

    likelihood: Whittle | Vecchia | Network | Anchored
    weight: Float[Array, ""] | None = None  # how many times its own data it stands for

    def fisher(self, model: KernelModel, vector: Float[Array, "P"]) -> Float[Array, "P P"]:
        """The information of all the data."""
        own = self.likelihood.fisher(model, vector)
        return own if self.weight is None else self.weight * own


def with_knots_if_fixed(
    likelihood: _L, spectrum: Spectrum, learn_knots: bool, known: StepsTable | None
) -> _L:
    """With the basis transformed once, if the ACF is linear in all that the fit moves."""
    if learn_knots or spectrum.linear is None:
        return likelihood
    return likelihood.with_fixed_knots(spectrum.linear, known)


def pooled_whittle(
    data: Observations, taper: Taper, aliases: int | None, spectrum: Spectrum
) -> Whittle:
    """With a few bins for each knot interval of a single spline. Peaks would move out of theirs."""
    whittle = Whittle.of(data, taper, aliases=aliases)
    if spectrum.spline is None:
        return whittle
    return whittle.pooled(spectrum.spline, 8 if data.ndim == 1 else 3)


def _grid_proxy(spectrum: Spectrum, data: Observations, method: Method) -> Whittle:
    """The pooled Whittle likelihood of a complete grid, with the information of the real one."""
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
        # An observation tells of the spectrum's shape through its observed neighbours.
        pairs = (data.observed[1:] & data.observed[:-1]).mean(dtype=data.dtype)
        share = jnp.maximum(pairs, data.observed.mean(dtype=data.dtype) / 4)
    return whittle.reweighted(share * data.copies, method.has_constant)


def _dense_part(data: Observations) -> Observations:
    """Observed points that lie as densely as the whole, still concrete if they were."""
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
        places = (starts[:, None] + np.arange(_PROXY_RUN_LENGTH, dtype=np.int32)[None]).ravel()
        chosen = xp.where(is_used, points[:, 0], np.inf).argsort()[places]
    else:
        middle = points[points.argsort(0)[count // 2], np.arange(data.ndim)]
        distances = (((points - middle[None]) / points.std(0, keepdims=True)) ** 2).sum(1)
        chosen = xp.where(is_used, distances, np.inf).argsort()[:kept]
    return data.map_rows(
        lambda rows: namespace(rows, chosen).asarray(rows)[chosen], most_missing=None
    )


def proxy_at_points(data: Observations) -> Vecchia | Network | Anchored:
    """Vecchia's likelihood of a part of the data. Set up outside `jit`, it is much cheaper."""
    if data.stations:
        return with_long_lags(network_likelihood(data), is_automatic=False)
    most = _PROXY_NEIGHBOURS if data.ndim == 1 else _PROXY_NEIGHBOURS_IN_SPACE
    return set_up_vecchia(_dense_part(data), math.ceil(most / math.sqrt(data.channels)))


def make_proxy(
    spectrum: Spectrum,
    data: Observations,
    method: Method,
    *,
    part: Vecchia | Network | Anchored | None,
    learn_knots: bool,
    known: StepsTable | None,
) -> Proxy:
    """Vecchia's likelihood of a `part` of the data if there is one, and else Whittle's."""
    if part is None:
        whittle = _grid_proxy(spectrum, data, method)
        return Proxy(with_knots_if_fixed(whittle, spectrum, learn_knots, known))
    weight = data.observed.sum(dtype=data.dtype) / part.data.observed.sum(dtype=data.dtype)
    return Proxy(with_knots_if_fixed(part, spectrum, learn_knots, None), weight * data.copies)
