"""Fits saved by release e704452 give the same results, and refits reach the same optimum."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from tests.fitting.recorded_fits import CASES, answers
from tests.kernels.test_saving import FIXTURES

FOLDER = FIXTURES / "v2_recorded_fits"


@pytest.fixture(autouse=True)
def _unfolded(monkeypatch):
    """Turn folding off: release e704452 gave intervals on the spectrum without aliases."""
    read = bsjax.Fit._read_curve

    def without_folding(fit, name, points):
        curve, shape = read(fit, name, points)
        return dataclasses.replace(curve, folding=None), shape

    monkeypatch.setattr(bsjax.Fit, "_read_curve", without_folding)


def check(fit, name, tolerance):
    with np.load(FOLDER / "answers.npz") as recorded:
        for key, found in answers(fit, CASES[name]).items():
            expected = recorded[f"{name}/{key}"]
            scale = np.nanmax(abs(expected))
            # One target is an observation, where a draw varies by the root of rounding error.
            key_tolerance = max(tolerance, 1e-6) if key == "sample" else tolerance
            assert_allclose(
                found, expected, rtol=key_tolerance, atol=key_tolerance * scale, err_msg=key
            )


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_answers_as_it_did(name):
    check(bsjax.load(FOLDER / f"{name}.npz"), name, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.kernel])
def test_a_given_kernel_keeps_its_optimum(name):
    check(CASES[name].fit(), name, 1e-4)
