"""`Latent` maps white noise to values that have the kernel's covariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from tests.composition.cases import CASES, KNOTS, linear, matrices
from tests.inference.oracles import white


def covariance(process, kernel):
    """Covariance of the latent map's output, from the map's Jacobian."""

    def parts(z):
        values = process(kernel, z).ravel()
        return values.real, values.imag

    real, imaginary = map(np.asarray, jax.jit(jax.jacrev(parts))(np.zeros(process.size)))
    matrix = real.astype(float) + 1j * imaginary
    if not kernel.real:
        assert_allclose(matrix @ matrix.T, 0, atol=1e-4)
    return matrix @ matrix.conj().T


def error(found, expected):
    """Largest error of a covariance matrix, on the scale of correlations."""
    deviations = np.sqrt(np.diag(expected).real)
    return abs((found - expected) / deviations / deviations[:, None]).max()


@pytest.mark.parametrize("name", CASES)
def test_the_covariance_is_that_of_quadrature(name):
    case = CASES[name]()
    x = case.points(15) / case.kernel.ndim**2
    assert error(covariance(bsjax.Latent(case.kernel, x=x), case.kernel), case.gram(x, x)) < 1e-4


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-10])
def test_each_b_spline_alone_meets_the_tolerance(tolerance):
    knots, x = np.array([0, 0, 0.1, 0.1001, 0.1002, 0.3, 0.3, 0.5]), np.r_[0, 300 * white(10) ** 2]
    process = bsjax.Latent(bsjax.SplineKernel(knots, degree=1), x=x, tolerance=tolerance)
    for coefficients in np.eye(6):
        kernel = bsjax.SplineKernel(knots, coefficients, degree=1)
        assert error(covariance(process, kernel), np.asarray(kernel.gram(x))) < tolerance


def test_a_sharp_line_far_from_the_origin_in_float32(float32):
    kernel = linear()[0] + bsjax.PeakKernel([0.4321], [0.0], [50.0])
    x = 1.7e9 + np.random.default_rng(0).integers(0, 8000, 30) / 8
    assert error(covariance(bsjax.Latent(kernel, x=x), kernel), np.asarray(kernel.gram(x))) < 1e-4


def test_values_on_a_grid_have_the_grids_shape_and_covariance():
    kernel = bsjax.TensorProductKernel(
        (KNOTS, KNOTS - 0.25), matrices(16).reshape(4, 4, 2, 2), degree=1
    )
    process = bsjax.Latent(kernel, (4, 3), spacing=(0.5, 2.0))
    assert process(kernel, white(process.size)).shape == (4, 3, 2)
    x = np.indices((4, 3)).reshape(2, -1).T * [0.5, 2.0]
    assert error(covariance(process, kernel), np.asarray(kernel.gram(x))) < 1e-4
    single = bsjax.Latent(linear()[0], 1)
    assert_allclose(covariance(single, linear()[0]), linear()[0].variance, rtol=1e-4)


def model(parameters):
    background = bsjax.SplineKernel(KNOTS, jnp.exp(parameters[:4]), degree=1)
    return background + bsjax.PeakKernel(*parameters[4:])


def test_gradients_equal_finite_differences_as_a_peak_moves():
    start, x = np.array([0, 1, 0, -1, 0.2, 0.01, 1.0]), 20 * white(30)
    process = bsjax.Latent(model(start), x=x, tolerance=1e-9)
    moved = np.r_[start + [0, 0, 0, 0, 0.1, -0.005, 1], white(process.size)]
    assert error(covariance(process, model(moved[:7])), np.asarray(model(moved[:7]).gram(x))) < 1e-9
    value = jax.jit(jax.value_and_grad(lambda v: jnp.sin(process(model(v[:7]), v[7:])).sum()))
    step = 1e-7 * white(len(moved), seed=1)
    assert_allclose(
        value(moved + step)[0] - value(moved - step)[0], 2 * value(moved)[1] @ step, rtol=1e-5
    )


@pytest.mark.parametrize(
    "coefficients", [np.array([0, 0, 1.0, 0]), np.multiply.outer([0, 1.0, 1, 0], np.ones((2, 2)))]
)
def test_value_and_gradient_are_finite_for_a_zero_or_singular_spectrum(coefficients, float32):
    kind = bsjax.SplineKernel if coefficients.ndim == 1 else bsjax.MultivariateKernel

    def total(coefficients):  # concrete knots let a Latent be built under a trace
        kernel = kind(KNOTS, coefficients, degree=1)
        process = bsjax.Latent(kernel, 20)
        return process(kernel, white(process.size)).sum()

    assert all(
        np.isfinite(result).all() for result in jax.jit(jax.value_and_grad(total))(coefficients)
    )


def test_mismatched_kernels_and_bad_arguments_are_refused():
    kernel = bsjax.PeakKernel(0.1, 0.001, 1.0)
    process = bsjax.Latent(kernel, 500)
    z = white(process.size)
    for other in (bsjax.PeakKernel(0.1, 0.02, 1.0), bsjax.PeakKernel(0.45, 0.001, 1.0)):
        with pytest.raises(ValueError, match="than this Latent was set up for"):
            process(other, z)
        assert np.isnan(jax.jit(lambda traced_kernel: process(traced_kernel, z))(other)).all()
    for call, message in [
        (lambda: process(linear()[0], z), "not built like"),
        (lambda: process(kernel, z[1:]), "z must have shape"),
        (lambda: bsjax.Latent(kernel), "Pass shape"),
        (lambda: bsjax.Latent(kernel, 5, tolerance=1e-14), "tolerance must lie"),
        (lambda: bsjax.Latent(kernel, x=np.linspace(0, 1e12, 20_000)), "smaller extent"),
        (
            lambda: jax.jit(lambda traced_kernel: bsjax.Latent(traced_kernel, 5).size)(kernel),
            "concrete knots",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_pure_lines_frequency_has_its_gradient_in_float32(float32):
    process = bsjax.Latent(bsjax.PeakKernel(0.1, 0.0, 1.0), 100)
    z = white(process.size)
    value = jax.jit(jax.value_and_grad(lambda f: process(bsjax.PeakKernel(f, 0.0, 1.0), z)[45]))
    assert_allclose(value(0.09)[1], (value(0.091)[0] - value(0.089)[0]) / 0.002, rtol=0.01)


def test_a_few_points_far_apart_cost_little():
    kernel = bsjax.SplineKernel(bsjax.uniform_knots(2, 1), degree=1)
    x = np.r_[np.linspace(0, 3e7, 10), np.linspace(0.3, 3e7 - 1, 10)]
    process = bsjax.Latent(kernel, x=x)
    assert process.size == 20
    root = jax.jacobian(lambda z: process(kernel, z))(np.zeros(20))
    np.testing.assert_allclose(root @ root.T, kernel.gram(x), atol=1e-4 * kernel.variance)
