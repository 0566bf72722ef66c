"""`fit` warns of an argument that has no effect, and says how to make it take effect."""

import warnings

import jax
import numpy as np
import optax
import pytest

import bsjax
from tests.fitting.examples import red, spline

Y = red(80)
NO_INNER_KNOT = bsjax.SplineKernel(bsjax.uniform_knots(0, 1), degree=1)


@pytest.mark.parametrize(
    ("kernel", "name", "value", "remedy"),
    [
        (None, "optimizer", optax.adam(1.0), "pass a kernel"),
        (None, "learn_knots", True, "pass a kernel"),
        (None, "taper", "hann", "method='debiased_whittle'"),
        (None, "taper", np.hanning(80), "method='debiased_whittle'"),
        (None, "neighbours", 10, "method='vecchia'"),
        (spline(), "taper", 0.5, "method='debiased_whittle'"),
        (NO_INNER_KNOT, "learn_knots", True, "interior knots"),
    ],
)
def test_an_unused_argument_warns_at_the_callers_line_and_changes_nothing(
    kernel, name, value, remedy
):
    with pytest.warns(UserWarning, match=f"{name} has no effect.*{remedy}") as caught:
        found = bsjax.fit(Y, kernel, **{name: value})
    assert [warning.filename for warning in caught] == [__file__]
    expected = bsjax.fit(Y, kernel)
    np.testing.assert_allclose(found.kernel.coefficients, expected.kernel.coefficients, rtol=1e-4)


def test_progress_under_a_trace_warns():
    with pytest.warns(UserWarning, match="progress has no effect under jit"):
        jax.eval_shape(lambda y: bsjax.fit(y, spline(), progress=True), Y)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"taper": None},
        {"taper": "hann", "method": "debiased_whittle"},
        {"neighbours": 10, "method": "vecchia"},
        {"kernel": spline(), "learn_knots": True, "optimizer": optax.adam(0.1)},
    ],
)
def test_an_argument_that_has_an_effect_gives_no_warning(options):
    with warnings.catch_warnings(action="error"):
        assert bsjax.fit(Y, **options).converged
