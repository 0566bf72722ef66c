"""The likelihood that a fit maximises, and a cheaper one that guides it.

The guide gives the starting values and the curvature. Only the objective decides the optimum.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._data.dataset import Observations
from bsjax._data.tapers import Taper, read_taper, window
from bsjax._fitting.options import Options
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.vecchia.likelihood import set_up_vecchia
from bsjax._likelihoods.whittle.likelihood import Whittle, set_up_whittle
from bsjax._linalg.arrays import concrete
from bsjax._linalg.portable import namespace, on_host
from bsjax._splines.tensor import contract_points
from bsjax._splines.transform import basis_pieces, basis_transform, real_transform

# A transformed basis is kept only up to this many real numbers.
_LARGEST_TABLE = 2**26
# At given points the guide sees at most this many runs of this many points.
_GUIDE_RUNS, _GUIDE_RUN_LENGTH = 16, 128
_GUIDE_NEIGHBOURS, _GUIDE_NEIGHBOURS_IN_SPACE = 30, 20


def _table(lags: Float[Array, "n"], knots: Float[Array, "K"], degree: int, is_even: bool) -> Array:
    if not is_even:
        return basis_transform(lags, knots, degree)
    return jax.lax.map(lambda p: real_transform(p, lags)[0], basis_pieces(knots, degree)).T


class ByLags(eqx.Module):
    """A likelihood that reads the ACF at fixed lags, with the basis there transformed once."""

    likelihood: Any  # a solver
    tables: list[Inexact[Array, "lags _m"]] | None
    weight: Float[Array, ""] | float  # how many times the data that it stands for

    @classmethod
    def of(
        cls, likelihood: Any, spectrum: Spectrum, options: Options, weight: Any = 1.0
    ) -> "ByLags":
        lags = likelihood.lags().reshape(-1, spectrum.ndim)
        is_even = spectrum.real and spectrum.ndim == spectrum.channels == 1
        entries = len(lags) * sum(spectrum.tensor.shape[:-2]) * (1 if is_even else 2)
        is_dense_grid = (
            likelihood.data.spacing is not None and len(lags) > likelihood.data.values.size
        )
        is_large = entries > _LARGEST_TABLE or (is_dense_grid and spectrum.ndim > 1)
        if is_large or not is_fixed(spectrum, options):
            return cls(likelihood, None, weight)
        # On a grid the lags are counted in steps, so that they are whole numbers.
        spacing = likelihood.data.spacing
        steps = jnp.ones_like(lags[0]) if spacing is None else spacing
        lags = lags if spacing is None else jnp.round(lags / steps[None])
        tables = [
            _table(own, knots * step, degree, is_even) / step
            for own, knots, degree, step in zip(
                lags.T, spectrum.knots, spectrum.degrees, steps, strict=True
            )
        ]
        return cls(likelihood, tables, weight)

    def _source(self, spectrum: Spectrum) -> Spectrum | Array:
        if self.tables is None:
            return spectrum
        acf = contract_points(self.tables, spectrum.tensor)
        shape = jax.eval_shape(lambda: self.likelihood.lags()).shape[:-1]
        return (acf.real if spectrum.real else acf).reshape(shape + acf.shape[1:])

    def log_likelihood(self, spectrum: Spectrum, noise: Float[Array, "..."]) -> Array:
        return self.likelihood.log_likelihood(self._source(spectrum), self._own(noise))

    def features(self, spectrum: Spectrum, noise: Float[Array, "..."]) -> Array:
        return self.likelihood.features(self._source(spectrum), self._own(noise)) * self.weight**0.5

    def _own(self, noise: Float[Array, "..."]) -> Float[Array, "..."]:
        # Noise for each observation is never fitted, and a subset of the data has its own.
        return noise if noise.ndim == 1 else self.likelihood.data.noise


def variance_inflation(data: Observations, taper: Taper) -> Float[Array, ""]:
    """How much a taper raises the variance of a smooth average of the periodogram."""
    axes = tuple(range(data.ndim))
    return ((window(taper, data.observed) ** 4).sum(axes) * data.observed.sum(axes)).mean()


def reweighted(whittle: Whittle, factor: Any, drop_zero: bool = False) -> Whittle:
    """The likelihood to a power, and without frequency zero if the mean was taken out of it."""
    weights = whittle.weights * factor
    weights = weights.at[(0,) * weights.ndim].set(0) if drop_zero else weights
    return eqx.tree_at(lambda old: old.weights, whittle, weights)


def is_fixed(spectrum: Spectrum, options: Options) -> bool:
    """Whether the ACF is linear in all that the fit moves, so the basis is transformed once."""
    return not options.learn_knots and spectrum.delays is None


def _bins_per_interval(data: Observations) -> int:
    """How finely a pooled periodogram resolves each knot interval."""
    return 8 if data.ndim == 1 else 3


def whittle_objective(
    spectrum: Spectrum, data: Observations, options: Options, is_pooled: bool
) -> tuple[Whittle, Float[Array, "..."]]:
    """The likelihood weighted for fitting, and the weights with which it is reported."""
    bins = _bins_per_interval(data) if is_pooled else None
    whittle = set_up_whittle(spectrum, data, options.taper, options.aliases, bins)
    whittle = whittle.with_fixed_knots(spectrum) if is_fixed(spectrum, options) else whittle
    # Tapering correlates neighbouring frequencies. Tempering makes the curvature honest again.
    factor = 1 / variance_inflation(data, options.taper)
    return reweighted(whittle, factor, options.learn_mean), whittle.weights


def _grid_guide(spectrum: Spectrum, data: Observations, options: Options) -> Whittle:
    """The pooled Whittle likelihood of a complete grid, with the information of the real one."""
    complete = Observations(
        data.values / jnp.sqrt(data.observed.mean(dtype=data.dtype)),
        jnp.ones_like(data.observed),
        data.noise,
        data.spacing,
        None,
        0,
    )
    # Leakage shapes a Whittle likelihood's curvature, so its guide keeps the same taper. The exact
    # likelihood sees between sharp lines, where a lighter taper than Hann's would leak.
    taper, aliases = options.taper, options.aliases
    if len(taper) < data.ndim:
        taper, aliases = read_taper("hann", data.shape, data.dtype), None
    guide = set_up_whittle(spectrum, complete, taper, aliases, _bins_per_interval(data))
    share: Any = 1.0
    if data.most_missing != 0 and len(data.values) > 1:
        # An observation tells of the spectrum's shape through its observed neighbours.
        pairs = (data.observed[1:] & data.observed[:-1]).mean(dtype=data.dtype)
        share = jnp.maximum(pairs, data.observed.mean(dtype=data.dtype) / 4)
    guide = reweighted(guide, share * data.copies, options.learn_mean)
    return guide.with_fixed_knots(spectrum) if is_fixed(spectrum, options) else guide


def _guide_points(data: Observations) -> Observations:
    """Observed points that lie as densely as the whole, still concrete if they were."""
    assert data.points is not None
    count, kept = len(data.points), _GUIDE_RUNS * _GUIDE_RUN_LENGTH
    if count <= kept:
        return data
    points: Any = data.points if concrete(data.points) is None else concrete(data.points)
    is_used = on_host(data.observed).any(1)
    xp = namespace(points, is_used)
    if data.ndim == 1:
        last = xp.maximum(is_used.sum(), kept) - _GUIDE_RUN_LENGTH
        starts = (last * np.arange(_GUIDE_RUNS, dtype=np.int32)) // (_GUIDE_RUNS - 1)
        places = (starts[:, None] + np.arange(_GUIDE_RUN_LENGTH, dtype=np.int32)[None]).ravel()
        chosen = xp.where(is_used, points[:, 0], np.inf).argsort()[places]
    else:
        middle = points[points.argsort(0)[count // 2], np.arange(data.ndim)]
        distances = (((points - middle[None]) / points.std(0, keepdims=True)) ** 2).sum(1)
        chosen = xp.where(is_used, distances, np.inf).argsort()[:kept]
    with jax.ensure_compile_time_eval():
        noise = data.noise if data.has_uniform_noise else data.noise[chosen]
        values, observed = data.values[chosen], data.observed[chosen]
        return Observations(values, observed, noise, None, data.points[chosen], None)


def guide_at_points(data: Observations) -> Vecchia:
    """Vecchia's likelihood of a part of the data. Set up outside `jit`, it is much cheaper."""
    most = _GUIDE_NEIGHBOURS if data.ndim == 1 else _GUIDE_NEIGHBOURS_IN_SPACE
    return set_up_vecchia(_guide_points(data), math.ceil(most / math.sqrt(data.channels)))


def make_guide(
    spectrum: Spectrum, data: Observations, options: Options, part: Vecchia | None
) -> Whittle | ByLags:
    """A likelihood with cheap Fisher information: Vecchia's of a `part`, or else Whittle's."""
    if part is None:
        return _grid_guide(spectrum, data, options)
    weight = data.observed.sum(dtype=data.dtype) / part.data.observed.sum(dtype=data.dtype)
    return ByLags.of(part, spectrum, options, weight * data.copies)


def working_size(guide: Whittle | ByLags) -> int:
    """Roughly how many numbers one derivative of the guide's features holds at a time."""
    if isinstance(guide, Whittle):
        is_by_design = guide.design is not None and guide.joint_weights is None
        return 0 if is_by_design else 16 * math.prod(guide.shape) * guide.periodogram.shape[-1] ** 2
    vecchia = guide.likelihood
    return len(vecchia.order) * ((vecchia.count + 1) * vecchia.data.channels) ** 2 // 8
