"""Every path of `acf` and `acf_grid` on one axis, against arbitrary precision."""

import jax
import numpy as np
import pytest

import bsjax
from tests import oracles

_COEFFICIENTS = np.array([0.0, 2.0, 0.01, 30.0, 1.0, 0.0, 5.0, 0.5])
# degree, real, dtype, bound
_CASES = [(degree, degree % 2 == 0, np.float64, 1e-12) for degree in [0, 1, 2, 3, 4, 5, 8]]
_CASES += [(3, False, np.float32, 2e-5)]
# `acf` interpolates a table for 2**14 lags in a short range. The last range is too long.
_RANGES = [(-12, 12), (0, 1e-6), (1e5 - 20, 1e5), (-320, -300), (-1e5, 1e5)]
# (spacing, start), all with lags that float32 holds exactly. Only the last two are far enough
# out for the far field of clustered knots, and the tiny spacing leaves no far field at all.
_GRIDS = [(1, 0), (4, -2001), (-3.5, 700), (96, -1e5), (-1, -500), (0, 0), (0, 5000), (2**-20, 0)]
_GRIDS += [(2**17, -(2**20)), (64, 2**24)]


def _kernels(degree, real, dtype):
    for knots in oracles.knot_families(degree).values():
        knots = knots.astype(dtype)
        yield (
            bsjax.SplineKernel(knots, _COEFFICIENTS.astype(dtype), degree=degree, real=real),
            knots,
        )


def _error(kernel, knots, tau, values):
    assert values.real.dtype == knots.dtype and np.iscomplexobj(values) != kernel.real
    exact = oracles.exact_acf_basis(tau, knots, kernel.degree) @ _COEFFICIENTS
    variance = oracles.areas(knots, kernel.degree) @ _COEFFICIENTS
    difference = np.abs(values - (exact.real if kernel.real else exact))
    return np.max(difference / variance / (1 + np.abs(tau) * np.abs(knots).max()))


@pytest.mark.parametrize(("degree", "real", "dtype", "bound"), _CASES)
def test_acf_is_within_its_error_bound(degree, real, dtype, bound, record_property):
    rng, errors = np.random.default_rng(0), []
    with jax.enable_x64(dtype == np.float64):
        for kernel, knots in _kernels(degree, real, dtype):
            for low, high in _RANGES:
                small = np.clip(np.r_[0, 1e-9, -np.geomspace(1e-2, 1e3, 6)], low, high)
                tau = np.r_[low, high, small, rng.uniform(low, high, 2**14 - 10)].astype(dtype)
                values = np.asarray(kernel.acf(tau))
                errors.append(_error(kernel, knots, tau[:14], values[:14]))
    record_property("error", float(np.max(errors)))
    assert np.max(errors) <= bound


@pytest.mark.parametrize(("degree", "real", "dtype", "bound"), _CASES)
def test_acf_grid_is_within_its_error_bound(degree, real, dtype, bound, record_property):
    count, errors = 1031, []  # a prime, so that the last row of the far field is ragged
    with jax.enable_x64(dtype == np.float64):
        for kernel, knots in _kernels(degree, real, dtype):
            lags = np.array(
                [start + step * np.arange(count, dtype=float) for step, start in _GRIDS]
            )
            grids = np.array([kernel.acf_grid(count, *grid) for grid in _GRIDS])
            for tau, values in zip(lags, grids, strict=True):
                # The far field is at its worst next to the patch of 256 lags around zero.
                chosen = np.argsort(np.abs(tau))[[0, 256, -1]]
                errors.append(_error(kernel, knots, tau[chosen], values[chosen]))
            # All the lags are compared with the direct transform as well.
            direct = np.asarray(kernel.acf(np.resize(lags, 2**14).astype(dtype)))[: lags.size]
            scale = oracles.areas(knots, degree) @ _COEFFICIENTS * (1 + np.abs(lags) / 2)
            errors.append(np.max(np.abs(grids - direct.reshape(lags.shape)) / scale))
    record_property("error", float(np.max(errors)))
    assert np.max(errors) <= bound


@pytest.mark.parametrize("spacing", [1.0, 0.3])
def test_a_line_keeps_its_phase_for_thousands_of_cycles_in_float32(spacing, float32):
    knots = np.float32([0.125 - 2.0**-16, 0.125 + 2.0**-16]) + np.float32(2.0**-20 * 12345)
    acf = bsjax.SplineKernel(knots, [2.0**15], degree=0).acf_grid(20_000, spacing)
    tau = float(np.float32(spacing)) * np.arange(20_000)
    expected = np.cos(2 * np.pi * knots.mean(dtype=float) * tau) * np.sinc(2.0**-15 * tau)
    np.testing.assert_allclose(acf, expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize(("degree", "real", "dtype", "bound"), _CASES[:4] + _CASES[-2:])
def test_scattered_lags_in_a_plane_are_within_the_error_bound(degree, real, dtype, bound):
    # One flat B-spline of unit area on the first axis leaves the second's transform.
    tau = np.r_[0, 1e-9, -np.geomspace(1e-2, 1e5, 12)].astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        for series, knots in _kernels(degree, real, dtype):
            axes, coefficients = (np.array([-0.5, 0.5], dtype), knots), series.coefficients[None]
            kernel = bsjax.TensorProductKernel(axes, coefficients, degree=(0, degree), real=real)
            values = np.asarray(kernel.acf(np.stack([0 * tau, tau], 1)))
            assert _error(series, knots, tau, values) <= bound


def test_a_batch_of_long_grids_with_and_without_a_line_and_their_gradients():
    smooth, index = np.linspace(-0.1, 0.6, 11), np.array([0, 255, 256, 4321, 49_999])
    knots = np.stack([smooth, np.r_[smooth[:4], 0.2 + 1e-5 * np.arange(4), smooth[8:]]])

    def some_lags(coefficients, knots):
        return bsjax.SplineKernel(knots, coefficients, degree=2).acf_grid(50_000)[index]

    slopes = jax.jit(jax.vmap(jax.jacrev(some_lags), (None, 0)))(1 + _COEFFICIENTS, knots)
    for found, member_knots in zip(slopes, knots, strict=True):
        expected = oracles.exact_acf_basis(index.astype(float), member_knots, 2).real
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14)
