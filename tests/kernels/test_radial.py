"""Radial kernels, against quadrature of the Hankel transform and dense algebra."""

import ast
import io
import pathlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import bsjax
from tests.composition.test_latent import covariance, error

KNOTS = np.array([-0.1, -0.03, 0, 0.03, 0.1, 0.25, 0.5, 0.8, 1.0])
COEFFICIENTS = np.array([9.0, 6, 2, 0.5, 0.1, 0.03])
STRETCH = np.array([[1.0, 0.5], [0.0, 2.0]])
PLANE = bsjax.RadialKernel(KNOTS, COEFFICIENTS, degree=2, ndim=2, stretch=STRETCH)
POINTS = np.random.default_rng(0).uniform(0, 6, (40, 2))


def profile(radii, knots=KNOTS, coefficients=COEFFICIENTS, degree=2):
    windows = np.lib.stride_tricks.sliding_window_view(knots, degree + 2)
    splines = [BSpline.basis_element(window, extrapolate=False)(radii) for window in windows]
    return np.tensordot(coefficients, np.nan_to_num(splines), 1)


def hankel(distances, ndim, knots=KNOTS, coefficients=COEFFICIENTS, degree=2):
    edges = np.union1d(knots.clip(0), np.linspace(0, knots[-1], 2 + int(np.max(distances))))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    radii, weights = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    z = 2 * np.pi * np.multiply.outer(np.maximum(distances, 1e-12), radii)
    shell = (2 * np.pi) ** (ndim / 2) * scipy.special.jv(ndim / 2 - 1, z) / z ** (ndim / 2 - 1)
    return shell @ (weights * radii ** (ndim - 1) * profile(radii, knots, coefficients, degree))


def gram(x1, x2):
    return hankel(np.linalg.norm((x1[:, None] - x2) @ STRETCH.T, axis=-1), 2)


def reloaded(item):
    file = io.BytesIO()
    bsjax.save(file, item)
    return bsjax.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(("ndim", "degree"), [(1, 2), (2, 0), (2, 1), (2, 3), (3, 2), (5, 2)])
def test_the_acf_is_the_hankel_transform_at_any_lag(ndim, degree):
    rng = np.random.default_rng(0)
    coefficients = rng.uniform(size=len(KNOTS) - degree - 1)
    stretch = np.eye(ndim) + 0.3 * rng.normal(size=(ndim, ndim))
    kernel = bsjax.RadialKernel(KNOTS, coefficients, degree=degree, ndim=ndim, stretch=stretch)
    lags = np.append(0, np.geomspace(1e-6, 1e3, 40))[:, None] * rng.normal(size=(41, ndim))
    expected = hankel(np.linalg.norm(lags @ stretch.T, axis=1), ndim, KNOTS, coefficients, degree)
    found = kernel.acf(lags if ndim > 1 else lags[:, 0])
    assert_allclose(found, expected, atol=1e-7 * expected[0], rtol=0)
    assert_allclose(kernel.variance, expected[0], rtol=1e-7)


def test_many_far_lags_and_float32_agree():
    lags = np.linspace(0, 400, 2**18)[:, None] * [0.6, 0.8]
    expected = hankel(np.linalg.norm(lags[::4099] @ STRETCH.T, axis=1), 2)
    assert_allclose(PLANE.acf(lags)[::4099], expected, atol=1e-7 * expected[0], rtol=0)
    with jax.enable_x64(False):
        single = bsjax.RadialKernel(KNOTS, COEFFICIENTS, degree=2, ndim=2, stretch=STRETCH)
        assert_allclose(single.acf(lags[::4099]), expected, atol=3e-6 * expected[0], rtol=0)


def test_psd_acf_grid_sums_and_products_match_quadrature():
    omega = np.random.default_rng(0).uniform(-1, 1, (30, 2))
    radii = np.linalg.norm(omega @ np.linalg.inv(STRETCH), axis=1)
    assert_allclose(PLANE.psd(omega), profile(radii) / 2, atol=1e-12)
    grid = np.indices((3, 4)).reshape(2, -1).T * [0.5, 0.25]
    expected = gram(grid, np.zeros((1, 2))).reshape(3, 4)
    assert_allclose((PLANE + 2 * PLANE).acf_grid((3, 4), (0.5, 0.25)), 3 * expected, atol=1e-7)
    in_time = bsjax.SplineKernel([0.0, 0.5], degree=0)
    both = reloaded(bsjax.outer(in_time, PLANE))
    lags = np.insert(grid, 0, 0.4, 1)
    assert_allclose(both.acf(lags), in_time.acf(0.4) * expected.ravel(), atol=1e-7)


@given(st.lists(st.floats(-3, 3), min_size=10, max_size=10))
def test_any_leaves_make_a_covariance(values):
    leaves, structure = jax.tree.flatten(PLANE)
    parts = np.split(np.array(values), [leaves[0].size])
    pairs = zip(parts, leaves, strict=True)
    kernel = jax.tree.unflatten(structure, [part.reshape(leaf.shape) for part, leaf in pairs])
    assert np.linalg.eigvalsh(kernel.gram(POINTS)).min() >= -1e-7 * kernel.variance


def test_the_likelihood_and_its_gradient_in_the_stretch():
    y = np.sin(POINTS.sum(1))

    def log_prob(stretch):
        kernel = bsjax.RadialKernel(KNOTS, COEFFICIENTS, degree=2, ndim=2, stretch=stretch)
        return bsjax.GaussianProcess(kernel, x=POINTS, noise=0.1).log_prob(y)

    value_and_gradient = jax.jit(jax.value_and_grad(log_prob))
    value, slope = value_and_gradient(STRETCH)
    expected = scipy.stats.multivariate_normal.logpdf(
        y, cov=gram(POINTS, POINTS) + 0.1 * np.eye(40)
    )
    assert_allclose(value, expected, rtol=1e-7)
    step = 1e-5 * np.array([[1, -2], [3, 0.5]])
    change = value_and_gradient(STRETCH + step)[0] - value_and_gradient(STRETCH - step)[0]
    assert_allclose(2 * (slope * step).sum(), change, rtol=1e-5)


def test_tinygp_and_gpjax_take_a_radial_kernel():
    matrix = bsjax.interop.to_gpjax(PLANE).cross_covariance(POINTS, POINTS[:3])
    assert_allclose(matrix, gram(POINTS, POINTS[:3]), atol=1e-7)
    converted = bsjax.interop.to_tinygp(PLANE)
    assert_allclose(converted(POINTS, POINTS[:3]), gram(POINTS, POINTS[:3]), atol=1e-7)


def test_the_latent_map_has_its_covariance_and_refuses_a_larger_stretch():
    x = POINTS[:12] / 2
    process = bsjax.Latent(PLANE, x=x)
    assert process.size > 2 * len(x)
    assert error(covariance(process, PLANE), gram(x, x)) < 1e-4
    wider = eqx.tree_at(lambda kernel: kernel._stretch, PLANE, 1.5 * PLANE.stretch)
    with pytest.raises(ValueError, match="larger stretch"):
        process(wider, np.zeros(process.size))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stretch": [[1, 2], [2, 4]]}, "stretch is singular"),
        ({"stretch": [1, 2]}, "stretch must be a matrix"),
        ({"stretch": [[1, 0], [0, np.nan]]}, "stretch must be finite"),
        ({"ndim": 0}, "ndim"),
        ({"knots": KNOTS - 2}, "above zero"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        bsjax.RadialKernel(**({"knots": KNOTS, "degree": 2, "ndim": 2} | arguments))


def test_band_variance_and_traced_knots_are_refused():
    with pytest.raises(ValueError, match="no band"):
        PLANE.band_variance([0, 0], [1, 1])
    with pytest.raises(ValueError, match="knots must be concrete"):
        jax.jit(lambda knots: bsjax.RadialKernel(knots, degree=2, ndim=2))(jnp.asarray(KNOTS))


@pytest.mark.slow
def test_a_file_of_version_4_opens():
    fit = bsjax.load(pathlib.Path(__file__).parents[1] / "fixtures" / "v4_radial_groups.npz")
    kernel = fit.kernel
    expected = hankel(np.linalg.norm(kernel.stretch[:, 0]), 2, KNOTS, np.array(kernel.coefficients))
    assert_allclose(kernel.acf([1.0, 0.0]), expected, atol=1e-7)
    assert fit.noise[0] > fit.noise[1]
    assert "coarse: " in str(fit)
    assert "means over 0.1" in str(fit)


@pytest.mark.slow
def test_a_fit_finds_the_angle_and_the_ranges():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, (300, 2))
    turn = np.radians(30)
    stretch = np.diag([1 / 3, 1]) @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    distances = np.linalg.norm((x[:, None] - x) @ stretch.T, axis=-1) * 3**0.5
    y = np.linalg.cholesky((1 + distances) * np.exp(-distances) + 0.01 * np.eye(300)) @ rng.normal(
        size=300
    )
    start = bsjax.RadialKernel(
        bsjax.offset_log_knots(8, 2, upper=3.0, offset=0.1), degree=2, ndim=2
    )
    fit = bsjax.fit(y, start, x=x, smoothing="auto")
    _, scales, axes = np.linalg.svd(fit.kernel.stretch)
    assert 2 < scales[0] / scales[1] < 4.5
    assert abs(axes[1] @ [np.cos(turn), np.sin(turn)]) > np.cos(np.radians(8))
    assert "ranges" in str(fit) and "angle of" in str(fit)
    lower, upper = reloaded(fit).acf_interval([[0.0, 0.0], [1.0, 0.0]])
    assert_allclose([lower, upper], fit.acf_interval([[0.0, 0.0], [1.0, 0.0]]), rtol=1e-6)
    assert lower[0] < y.var() < upper[0]
    titles = [ax.get_title() for ax in fit.plot().axes if "Variogram along" in ax.get_title()]
    assert abs(axes[1] @ ast.literal_eval(titles[0].removeprefix("Variogram along "))) > 0.97


@pytest.mark.parametrize("extent", [5.0, 5000.0])
def test_a_large_gram_matrix_is_the_acf_of_every_pair(extent):
    kernel = bsjax.RadialKernel(
        bsjax.offset_log_knots(6, 2, upper=1.0), degree=2, ndim=2, stretch=[[1, 0.3], [0, 2.0]]
    )
    x = np.random.default_rng(0).uniform(0, extent, (520, 2))
    rows = kernel.gram(x)[:20]
    np.testing.assert_allclose(rows, kernel.acf(x[:20, None] - x[None]), atol=1e-8)
