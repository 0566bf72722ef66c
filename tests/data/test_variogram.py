"""The variogram, against a sum over all pairs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bsjax

RNG = np.random.default_rng(0)
FIELD = 1e6 + np.where(RNG.random((9, 12)) < 0.2, np.nan, RNG.normal(size=(9, 12)).cumsum(0))
POINTS = np.indices(FIELD.shape).reshape(2, -1).T * [1.0, 0.5]
EDGES = np.array([0, 0.4, 1.0, 2.2, 3.7])


@pytest.mark.parametrize("direction", [None, (1, 0), (-1, 2)])
def test_grids_and_points_give_the_mean_over_pairs(direction):
    first, second = np.triu_indices(FIELD.size, 1)
    lags, half_squares = (
        POINTS[first] - POINTS[second],
        (FIELD.flat[first] - FIELD.flat[second]) ** 2 / 2,
    )
    distances = np.hypot(*lags.T)
    is_used = ~np.isnan(half_squares)
    if direction:
        angles = np.arctan2(*lags.T[::-1]) - np.arctan2(*direction[::-1])
        is_used &= abs(np.sin(angles)) < np.sin(np.pi / 8)
    bins = [
        is_used & (distances > a) & (distances <= b) for a, b in zip(EDGES, EDGES[1:], strict=False)
    ]
    for y, layout in [(FIELD, {"spacing": (1.0, 0.5)}), (FIELD.ravel(), {"x": POINTS})]:
        distance, semivariance, pairs = bsjax.variogram(
            y, bins=EDGES, direction=direction, **layout
        )
        assert_array_equal(pairs, [in_bin.sum() for in_bin in bins])
        for found, by_pair in [(distance, distances), (semivariance, half_squares)]:
            assert_allclose(
                found, [by_pair[in_bin].mean() if in_bin.any() else np.nan for in_bin in bins]
            )


def test_many_points_are_sampled():
    found = bsjax.variogram(3 * RNG.normal(size=20_000), x=RNG.uniform(size=(20_000, 2)), bins=5)
    assert found.pairs.sum() < 10**7
    assert_allclose(found.semivariance, 9, rtol=0.06)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bins": [2, 1]}, "bins must"),
        ({"direction": 30}, "direction must be a vector"),
        ({"direction": (1, 0), "tolerance": -1}, "tolerance"),
        ({"spacing": None, "y": FIELD.T}, "one channel"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        bsjax.variogram(**({"y": FIELD, "spacing": (1, 1)} | arguments))
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(bsjax.variogram)(FIELD)
