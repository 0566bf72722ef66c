"""Small data sets, and each `Likelihood` set up for them in either array library."""

import jax
import jax.numpy as jnp
import numpy as np

from bsjax._data.geometry.grid import Grid
from bsjax._data.geometry.points import Points
from bsjax._data.noise import Noise
from bsjax._data.observations import Observations
from bsjax._likelihoods.block_vecchia import BlockVecchia
from bsjax._likelihoods.dense import Dense
from bsjax._likelihoods.toeplitz import Toeplitz
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import setting
from tests.inference.oracles import white

EXACT_PAIRS = 2**30


def plain_observations(values, observed, noise, spacing, points, most_missing, **fields):
    """`Observations` on a grid of this spacing, or at these points."""
    geometry = Grid(Compensated(spacing)) if points is None else Points(Compensated(points))
    return Observations(values, observed, Noise(noise), geometry, most_missing, **fields)


def dataset(shape, channels=1, real=True, ndim=None, records=1, is_alike=True, gaps=0.1):
    """Random data whose mean has a constant and a covariate; scattered if `ndim` is set."""
    rng = np.random.default_rng(1)

    def for_each_record(draw):
        parts = [draw()] * records if is_alike else [draw() for _ in range(records)]
        return np.concatenate(parts)

    observed = for_each_record(lambda: rng.random((*shape, channels)) > gaps)
    points = ndim and for_each_record(lambda: rng.uniform(0, 20, (*shape, ndim)))
    covariate = rng.normal(size=(*observed.shape[:-1], 1, 1))
    return plain_observations(
        values=white(observed.shape, real=real) * observed,
        observed=observed,
        noise=np.full(channels, 0.05),
        spacing=None if ndim else np.ones(len(shape)),
        points=points,
        most_missing=int((~observed).sum()),
        terms=np.concatenate([np.ones_like(covariate), covariate], -1),
        records=records,
        is_alike=is_alike,
    )


def toeplitz(data):
    return Toeplitz.of(data, gap_capacity=data.most_missing)


def dense(data):
    return Dense.of(data, EXACT_PAIRS)


def block_vecchia(data):
    return BlockVecchia.of(data, 20, EXACT_PAIRS)


def whittle(data):
    return Whittle.of(data, tuple(map(np.ones, data.record_shape))).reweighted(1.0, True)


def run(library, function, data):
    """`function(data)` on NumPy, or under `jit` with all the data's arrays traced."""
    xp = {"numpy": np, "jax": jnp}[library]

    def in_setting(data):
        with setting(xp, np.dtype(float)):
            return function(data)

    return jax.tree.map(np.asarray, (in_setting if xp is np else jax.jit(in_setting))(data))
