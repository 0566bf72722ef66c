"""Bad input that `fit` refuses before it starts to optimise."""

import jax
import numpy as np
import pytest

import bsjax
from bsjax._data.checks import is_informative
from tests.inference.likelihoods import plain_observations
from tests.inference.oracles import BAND, CHANNELS, FIELD, SMOOTH, white

Y, PLANE = white(40), white((12, 10))
KERNEL = SMOOTH.kernel()
HALF_PLANE = bsjax.TensorProductKernel([np.linspace(-0.1, 0.6, 8)] * 2, degree=1)


@pytest.mark.parametrize("kernel", [None, KERNEL], ids=["automatic", "given"])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "empty"),
        ([1.0, 2.0, 4.0], "too short"),
        ([1.0, np.nan, np.nan, 2.0, np.nan], "mostly missing"),
        (np.full(40, 0.1), "constant"),
        (np.full(40, np.nan), "all missing"),
        (np.append(Y, np.inf), "infinite"),
    ],
)
def test_refuses_uninformative_data(y, message, kernel):
    with pytest.raises(ValueError, match=message):
        bsjax.fit(y, kernel)


@pytest.mark.parametrize("kernel", [None, CHANNELS.kernel()], ids=["automatic", "given"])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.column_stack([Y, np.ones(40)]), "channel 1 is constant"),
        (np.column_stack([Y, Y]), r"channels \[0, 1\] are identical"),
        (np.column_stack([Y, 5 - 1e6 * Y]), "linearly dependent"),
        (white((2, 40)), "transposed"),
    ],
)
def test_refuses_degenerate_channels(y, message, kernel):
    with pytest.raises(ValueError, match=message):
        bsjax.fit(y, kernel)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exact"}, "method must be"),
        ({"method": "whittle", "x": np.arange(40.0) ** 2}, "grid"),
        ({"method": "gaussian", "taper": "hann"}, "taper applies"),
        ({"noise": "auto"}, "noise must be"),
        ({"noise": -1.0}, "non-negative"),
        ({"noise": np.ones(3)}, "noise must be"),
        ({"mean": np.nan}, "mean must be finite"),
        ({"mean": Y}, "trend"),
        ({"smoothing": -1.0}, "smoothing must be"),
        ({"smoothing": "gcv"}, "smoothing must be"),
        ({"optimizer": "adam"}, "Optax"),
        ({"max_steps": -1}, "max_steps"),
        ({"max_steps": 2.5}, "max_steps"),
        ({"neighbours": 0}, "neighbours"),
        ({"refine": 1}, "for fields"),
        ({"x": np.zeros(40)}, "x is constant"),
        ({"kernel": None, "warm_start": True}, "needs a kernel"),
        ({"kernel": 1.0}, "bsjax kernel"),
        ({"kernel": BAND.kernel()}, "no power"),
        ({"y": Y + 1j}, "real=False"),
        ({"y": PLANE, "kernel": HALF_PLANE}, "half the plane"),
    ],
)
@pytest.mark.filterwarnings("ignore:The basis covers")
def test_refuses_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bsjax.fit(**{"y": Y, "kernel": KERNEL} | options)


@pytest.mark.filterwarnings("error")
def test_warns_of_a_half_plane_basis_that_noise_would_hide():
    with pytest.raises(UserWarning, match="one sign of frequency"):
        bsjax.fit(PLANE, HALF_PLANE, noise=0.1)


@pytest.mark.parametrize(
    ("second", "noise", "expected"),
    [(Y[::-1], 0.0, True), (3 * Y + 1, 0.0, False), (Y, 0.1, True), (np.ones(40), 0.1, False)],
)
def test_degenerate_channels_are_flagged_where_they_cannot_raise(second, noise, expected):
    y = np.column_stack([Y, second])
    data = plain_observations(y, np.isfinite(y), np.full(2, noise), np.ones(1), None, None)
    assert is_informative(data) == expected


def test_errors_that_need_no_values_are_raised_under_jit():
    with pytest.raises(ValueError, match="too short"):
        jax.jit(bsjax.fit)(Y[:3])
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda y: bsjax.fit(y, FIELD.kernel(), refine=1))(PLANE)


def test_dependent_float32_channels_are_refused_with_a_float64_kernel():
    y = np.float32(np.random.default_rng(0).normal(size=(100, 1)) * np.array([[1, 3]]) + 1000)
    kernel = bsjax.MultivariateKernel(bsjax.uniform_knots(1, 1), degree=1, channels=2)
    with pytest.raises(ValueError, match="linearly dependent"):
        bsjax.fit(y, kernel)
