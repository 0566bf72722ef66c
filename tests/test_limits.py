"""Every size that a user chooses is refused before it takes memory, with its limit named."""

import re
import tracemalloc

import jax
import numpy as np
import pytest

import bsjax

RNG = np.random.default_rng(0)
KNOTS = np.linspace(-0.5, 0.5, 5)
MANY_KNOTS = np.linspace(0, 0.5, 50_000)
SERIES = bsjax.SplineKernel(KNOTS, degree=1)
WIDE = bsjax.MultivariateKernel(KNOTS, degree=1, channels=60)
Y = RNG.normal(size=40_000)
GAPPY = np.where(RNG.random(len(Y)) < 0.5, np.nan, Y)
TIMES = RNG.uniform(0, 40_000, len(Y))
PLANE = RNG.uniform(0, 60, (len(Y), 2))
KEY = jax.random.key(0)


def field(ndim=2, knots=KNOTS):
    return bsjax.TensorProductKernel((knots,) * ndim, degree=1)


CALLS = {
    "neighbours in a plane": lambda: bsjax.vecchia_log_likelihood(
        field(), Y[:4000], x=PLANE[:4000], neighbours=3000
    ),
    "neighbours on a line": lambda: bsjax.vecchia_log_likelihood(
        SERIES, Y, x=TIMES, neighbours=10_000
    ),
    "neighbours of a fit": lambda: bsjax.fit(Y, x=PLANE, neighbours=3000),
    "neighbours of a kernel's fit": lambda: bsjax.fit(Y, field(), x=PLANE, neighbours=3000),
    "all as neighbours": lambda: bsjax.fit(Y, x=TIMES, neighbours=10**30),
    "neighbours of a target": lambda: bsjax.predict(SERIES, Y, [1.0], x=TIMES, neighbours=16_000),
    "neighbours of targets": lambda: bsjax.predict(
        SERIES, Y, PLANE.ravel(), x=TIMES, neighbours=4000
    ),
    "gap_neighbours": lambda: bsjax.gaussian_log_likelihood(SERIES, GAPPY, gap_neighbours=10**9),
    "four dimensions": lambda: bsjax.fit(Y[:100], x=RNG.random((100, 4))),
    "five dimensions": lambda: bsjax.fit(Y[:100], x=RNG.random((100, 5))),
    "dimensions of a grid": lambda: bsjax.fit(Y[:729].reshape((3,) * 6), spacing=[1] * 6),
    "dimensions and channels": lambda: bsjax.fit(Y[:3000].reshape(100, 30), x=RNG.random((100, 3))),
    "dimensions of a kernel": lambda: field(20),
    "dimensions of a kernel's fit": lambda: bsjax.fit(Y[:100], field(9), x=RNG.random((100, 9))),
    "dimensions of a projection": lambda: bsjax.project(lambda w: w[:, 0] ** 2, field(7)),
    "uniform knots": lambda: bsjax.uniform_knots(10**10, 1),
    "logarithmic knots": lambda: bsjax.offset_log_knots(10**10, 1),
    "degree": lambda: bsjax.uniform_knots(1, 10**9),
    "channels": lambda: bsjax.MultivariateKernel(KNOTS, degree=1, channels=10**6),
    "lags and channels": lambda: WIDE.acf(np.zeros(10**6)),
    "channels of a periodogram": lambda: bsjax.periodogram(np.ones((1000, 1000))),
    "channels of an ACF": lambda: bsjax.empirical_acf(np.ones((1000, 1000)), 3),
    "B-splines": lambda: bsjax.bspline_basis(TIMES, MANY_KNOTS, 1),
    "their transforms": lambda: bsjax.acf_basis(TIMES, MANY_KNOTS, 1),
    "knots of a projection": lambda: bsjax.project(abs, bsjax.SplineKernel(MANY_KNOTS, degree=1)),
    "a mesh": lambda: bsjax.HierarchicalKernel(field(2, MANY_KNOTS[:1500])),
    "refinement": lambda: bsjax.HierarchicalKernel(field(7)).refine([-1] * 7, [1] * 7),
    "trend": lambda: bsjax.fit(Y, trend=30_000),
    "trend in space": lambda: bsjax.fit(Y, field(4), x=RNG.random((len(Y), 4)), trend=25),
    "periods": lambda: bsjax.fit(Y, periods=np.arange(3, 10_000)),
    "max_frequency": lambda: bsjax.fit(Y[:100], x=TIMES[:100], max_frequency=1e12),
    "aliases": lambda: bsjax.whittle_log_likelihood(SERIES, Y[:64], spacing=1e10, debiased=False),
    "a grid of lags": lambda: SERIES.acf_grid(10**10),
    "a draw": lambda: bsjax.sample(KEY, SERIES, 10**10),
    "a draw's embedding": lambda: bsjax.sample(KEY, field(7), (16,) * 7),
    "a latent grid": lambda: bsjax.Latent(SERIES, 2**28),
    "a latent extent": lambda: bsjax.Latent(SERIES, 20_000, spacing=1e4),
}


@pytest.mark.parametrize("case", CALLS)
def test_a_size_past_its_limit_is_refused_before_it_takes_memory(case):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"limit of \d"):
            CALLS[case]()
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


def test_the_refusal_names_the_most_neighbours_that_pass():
    with pytest.raises(ValueError, match="at most") as refusal:
        CALLS["neighbours in a plane"]()
    most = int(re.search(r"at most (\d+)", str(refusal.value))[1])
    pairs = [4000 * (k + 1) * (k + 2) // 2 for k in (most, most + 1)]
    assert pairs[0] <= 2**28 < pairs[1]


def test_sizes_that_fit_in_a_few_gigabytes_are_taken():
    assert bsjax.HierarchicalKernel(field(2, MANY_KNOTS[:260])).coefficients.size == 258**2
    times = np.arange(10**6) ** 1.1
    value = jax.eval_shape(
        lambda y: bsjax.vecchia_log_likelihood(SERIES, y, x=times, neighbours=200), times
    )
    assert value.shape == ()


def test_more_neighbours_than_points_are_all_of_them():
    exact = bsjax.gaussian_log_likelihood(SERIES, Y[:12], x=TIMES[:12] / 4000, noise=0.1)
    found = bsjax.vecchia_log_likelihood(
        SERIES, Y[:12], x=TIMES[:12] / 4000, noise=0.1, neighbours=10**30
    )
    np.testing.assert_allclose(found, exact)


def test_max_steps_may_be_arbitrarily_large():
    assert bsjax.fit(Y[:64], max_steps=10**30).converged
