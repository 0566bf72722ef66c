"""Knot helpers, and the checks on a knot vector."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bsjax
from tests.oracles import scipy_basis


def test_uniform_knots_are_those_of_the_papers_first_figure():
    assert_allclose(bsjax.uniform_knots(2, 1, upper=0.375), np.arange(-1, 5) / 8, atol=1e-16)


@given(st.integers(0, 9), st.integers(0, 7), st.floats(1e-3, 10))
def test_knots_are_mirrored_past_each_end(count, degree, offset):
    logarithmic = np.geomspace(offset, 2 + offset, count + 2) - offset
    for knots, breaks in [
        (bsjax.uniform_knots(count, degree, lower=-1, upper=2), np.linspace(-1, 2, count + 2)),
        (bsjax.offset_log_knots(count, degree, upper=2, offset=offset), logarithmic),
    ]:
        knots = np.asarray(knots)
        assert_allclose(np.diff(knots), np.pad(np.diff(breaks), degree, "symmetric"), atol=1e-13)
        assert knots[degree] == round(breaks[0]) and knots[-degree - 1] == 2
        assert_allclose(scipy_basis(np.linspace(knots[degree], 2), knots, degree).sum(1), 1)


def test_the_default_offset_is_a_fifth_of_the_range():
    expected = np.geomspace(2, 12, 5) - 2
    assert_allclose(bsjax.offset_log_knots(3, 0, upper=10), expected, atol=1e-14)


def test_traced_limits_give_the_same_knots_or_nan():
    def both(upper):
        return bsjax.uniform_knots(1, 3, upper=upper), bsjax.offset_log_knots(1, 3, upper=upper)

    compiled = jax.jit(lambda upper: jax.jvp(both, (upper,), (upper,)))
    knots, slopes = compiled(2.0)
    assert_allclose(knots, both(2.0), atol=1e-14)
    assert_allclose(slopes, knots, atol=1e-14)  # they are proportional to `upper`
    assert np.isnan(compiled(-1.0)[0]).all()


def test_knots_have_the_precision_of_their_limits():
    assert bsjax.uniform_knots(2, 1).dtype == np.float64
    assert bsjax.uniform_knots(2, 1, upper=np.float32(1)).dtype == np.float32
    assert bsjax.offset_log_knots(2, 1, upper=np.float32(1)).dtype == np.float32


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bsjax.uniform_knots(-1, 2), "n_interior must be at least 0"),
        (lambda: bsjax.uniform_knots(2.5, 2), "n_interior must be a whole number"),
        (lambda: bsjax.uniform_knots(2, -1), "degree must be at least 0"),
        (lambda: bsjax.uniform_knots(2, 21), "degree is 21, past the limit"),
        (lambda: bsjax.uniform_knots(2, 1, lower=1), "upper must be greater than lower"),
        (lambda: bsjax.uniform_knots(2, 1, upper=np.inf), "upper must be finite"),
        (lambda: bsjax.uniform_knots(2, 1, upper=[1, 2]), "upper must be a scalar"),
        (lambda: bsjax.offset_log_knots(2, 1, offset=0), "offset must be greater than zero"),
        (lambda: bsjax.offset_log_knots(2, 1, upper=-1), "upper must be greater than zero"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


_READERS = [
    lambda knots: bsjax.bspline_basis(0.1, knots, 1),
    lambda knots: bsjax.acf_basis(0.1, knots, 1),
    lambda knots: bsjax.SplineKernel(knots, degree=1),
    lambda knots: bsjax.MultivariateKernel(knots, degree=1, channels=2),
    lambda knots: bsjax.TensorProductKernel(([0, 1, 2], knots), degree=1),
]


@pytest.mark.parametrize(
    ("knots", "message"),
    [
        ([0, 2, 1], "knots.* must be sorted.*Sort them"),
        ([0, 1], "Too few knots.*at least 3"),
        ([1, 1, 1], "knots.* are all equal"),
        ([0, 1, np.nan], "knots.* must be finite"),
        ([[0, 1, 2]], "knots.* must be one-dimensional"),
        ([0, 1, 2j], "knots.* must be real"),
        (["a", "b", "c"], "knots.* must hold numbers"),
    ],
)
def test_bad_knots_are_refused_everywhere(knots, message):
    for read in _READERS:
        with pytest.raises((TypeError, ValueError), match=message):
            read(knots)


@pytest.mark.parametrize("knots", [[1, 1 + 1e-9, 1 + 2e-9], [0, 1, 1e40]])
def test_knots_that_float32_cannot_hold_are_refused(float32, knots):
    with pytest.raises(ValueError, match="knots.*float32"):
        bsjax.SplineKernel(knots, degree=1)


def test_unsorted_traced_knots_give_nan():
    values = jax.jit(lambda knots: [read(knots) for read in _READERS[:2]])(np.array([0.0, 2, 1]))
    assert np.isnan(values).all()
