"""The interface of every kernel: spectrum, ACF, validity, units and JAX transformations."""

import functools
import pathlib
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from tests import oracles

_FIRST, _SECOND = np.array([-0.3, -0.1, 0.05, 0.2, 0.45]), np.array([-0.05, 0.1, 0.25, 0.5])
# name: (knots, degrees, channels, real)
_SPECS = {
    "series": ((_FIRST,), (2,), None, True),
    "delayed": ((_FIRST,), (1,), 2, True),
    "field": ((_FIRST, _SECOND), (1, 0), 2, True),
    "complex volume": ((_FIRST, _SECOND, _SECOND), (1, 0, 0), None, False),
    "hierarchy": ((_FIRST,), (1,), None, True),
    "T-mesh": ((_FIRST, _FIRST), (1, 1), None, False),
}
_DELAYS = np.array([0.4, -1.1])
every_kernel = pytest.mark.parametrize("name", _SPECS)


def _arguments(name):
    knots, degrees, channels, _ = _SPECS[name]
    shape = tuple(len(axis) - k - 1 for axis, k in zip(knots, degrees, strict=True))
    matrices = oracles.random_semidefinite(np.random.default_rng(1), shape, channels or 1)
    return knots, matrices if channels else matrices[..., 0, 0].real, _DELAYS


def _build(name, knots, coefficients, delays):
    _, degrees, channels, real = _SPECS[name]
    if name == "series":
        return bsjax.SplineKernel(*knots, coefficients, degree=degrees[0], real=real)
    if name == "delayed":
        return bsjax.MultivariateKernel(
            *knots, coefficients, degree=degrees[0], real=real, delays=delays
        )
    kernel = bsjax.TensorProductKernel(knots, coefficients, degree=degrees, real=real)
    local = {"hierarchy": bsjax.HierarchicalKernel, "T-mesh": bsjax.TMeshKernel}
    return local[name](kernel) if name in local else kernel


def _refined(kernel, scale=1.0):
    if not hasattr(kernel, "refine"):
        return kernel
    lower = np.array([0.0, 0.1])[: kernel.ndim]
    return kernel.refine(scale * lower, scale * (lower + 0.02))


@functools.cache
def _kernel(name):
    return _refined(_build(name, *_arguments(name)))


def _psd(name, knots, coefficients, delays, omega):
    """The spectrum at (n, D) frequencies from SciPy's B-splines, as (n, M, M)."""
    _, degrees, channels, real = _SPECS[name]

    def spline(points):
        values = np.ones((len(points), 1))
        for axis in zip(points.T, knots, degrees, strict=True):
            values = (values[..., None] * oracles.scipy_basis(*axis)[:, None]).reshape(
                len(points), -1
            )
        return np.tensordot(values, coefficients.reshape(-1, channels or 1, channels or 1), 1)

    values = (spline(omega) + spline(-omega).conj()) / 2 if real else spline(omega)
    if name == "delayed":
        values = values * np.exp(-2j * np.pi * omega[..., None] * (delays[:, None] - delays))
    return values


def _rule(knots):
    return oracles.gauss_rule([np.r_[axis, -axis] for axis in knots], 12 if len(knots) < 3 else 7)


def _acf(name, arguments, tau):
    """∫ psd(ω) exp(2πiω·τ) dω at (n, D) lags, as (n, M, M)."""
    omega, weights = _rule(arguments[0])
    waves = np.exp(2j * np.pi * tau @ omega.T) * weights
    return np.tensordot(waves, _psd(name, *arguments, omega), 1)


def _points(kernel, count=6):
    return np.random.default_rng(2).uniform(-0.7, 0.7, (count, kernel.ndim))


def _plain(kernel, points):
    return points[..., 0] if kernel.ndim == 1 else points


def _trailing(kernel):
    return (kernel.channels,) * 2 if kernel.channels else ()


@every_kernel
def test_psd_is_the_spline(name):
    kernel = _kernel(name)
    omega = _points(kernel, 300)
    values = np.asarray(kernel.psd(_plain(kernel, omega)))
    assert values.shape == (300, *_trailing(kernel))
    assert np.iscomplexobj(values) == bool(kernel.channels)
    assert_allclose(values.ravel(), _psd(name, *_arguments(name), omega).ravel(), atol=1e-13)


@every_kernel
def test_acf_grid_is_the_transform_of_the_psd(name):
    kernel = _kernel(name)
    shape, spacing, start = (a[: kernel.ndim] for a in [(4, 3, 2), (0.5, -0.7, 1), (-1, 0.7, 0)])
    tau = oracles.product_grid(
        [a + d * np.arange(n) for a, d, n in zip(start, spacing, shape, strict=True)]
    )
    values = np.asarray(kernel.acf_grid(shape, spacing, start))
    assert values.shape == shape + _trailing(kernel)
    assert np.iscomplexobj(values) != kernel.real
    expected = _acf(name, _arguments(name), tau.reshape(-1, kernel.ndim))
    assert_allclose(values.ravel(), expected.ravel(), rtol=0, atol=1e-12)


@every_kernel
def test_gram_has_one_row_for_each_point_and_channel(name):
    kernel = _kernel(name)
    x, size = _points(kernel), kernel.channels or 1
    blocks = _acf(name, _arguments(name), (x[:, None] - x).reshape(36, -1))
    expected = blocks.reshape(6, 6, size, size).swapaxes(1, 2).reshape(6 * size, -1)
    matrix = np.asarray(kernel.gram(x))
    assert_allclose(matrix, expected, rtol=0, atol=1e-12)
    np.testing.assert_array_equal(matrix, matrix.conj().T)


@pytest.mark.parametrize("name", ["delayed", "field"])
def test_variance_is_the_integral_of_the_psd(name):
    kernel = _kernel(name)
    expected = _acf(name, _arguments(name), np.zeros((1, kernel.ndim)))
    assert_allclose(kernel.variance, expected.reshape(_trailing(kernel)), rtol=0, atol=1e-13)


@every_kernel
def test_any_leaves_make_a_valid_covariance(name):
    kernel, rng = _kernel(name), np.random.default_rng(3)
    leaves, structure = jax.tree.flatten(kernel)
    assert all(leaf.dtype == np.float64 for leaf in leaves)
    for size in [0.0, 1e-3, 1.0, 30.0, 1e4]:
        for rounding in [np.asarray, np.round]:  # rounding makes knots collide
            values = [jnp.asarray(rounding(size * rng.normal(size=a.shape))) for a in leaves]
            matrix = np.asarray(jax.tree.unflatten(structure, values).gram(_points(kernel)))
            assert np.linalg.eigvalsh(matrix)[0] >= -1e-11 * np.abs(matrix).max()


@pytest.mark.parametrize("name", ["delayed", "hierarchy", "T-mesh"])
def test_a_kernel_is_built_and_differentiated_under_jit(name):
    arguments, rng = _arguments(name), np.random.default_rng(4)
    tau = np.r_[np.zeros((1, len(arguments[0]))), _points(_kernel(name), 2)]
    weights = rng.normal(size=(3, *_trailing(_kernel(name))))

    def loss(arguments, tau):
        kernel = _build(name, *arguments)
        return (weights * (1 + 2j) * kernel.acf(_plain(kernel, tau))).real.sum()

    def reference(arguments, tau):
        return ((weights * (1 + 2j)).ravel() @ _acf(name, arguments, tau).ravel()).real

    value, gradient = jax.jit(jax.value_and_grad(loss, (0, 1)))(arguments, tau)
    assert_allclose(value, reference(arguments, tau), rtol=1e-10)
    leaves, structure = jax.tree.flatten((arguments, tau))
    for index, (leaf, slope) in enumerate(zip(leaves, jax.tree.leaves(gradient), strict=True)):
        move = rng.normal(size=leaf.shape)
        if np.iscomplexobj(leaf):
            move = oracles.random_semidefinite(rng, leaf.shape[:-2], leaf.shape[-1])
        up, down = (
            reference(
                *structure.unflatten([*leaves[:index], leaf + h * move, *leaves[index + 1 :]])
            )
            for h in (1e-6, -1e-6)
        )
        assert_allclose(np.sum(np.asarray(slope) * move).real, (up - down) / 2e-6, 1e-6, 1e-8)


def test_the_likelihood_sees_the_spectrum_and_not_the_class():
    series = _kernel("series")
    field = bsjax.TensorProductKernel((_FIRST,), series.coefficients, degree=2)
    x, y = np.random.default_rng(5).normal(size=(2, 6))
    matrix = _acf("series", _arguments("series"), (x[:, None] - x).reshape(-1, 1)).real
    matrix = matrix.reshape(6, 6) + 0.1 * np.eye(6)
    expected = -(np.linalg.slogdet(2 * np.pi * matrix)[1] + y @ np.linalg.solve(matrix, y)) / 2
    for kernel in [series, bsjax.HierarchicalKernel(field).refine(0.0, 0.1)]:
        assert_allclose(bsjax.gaussian_log_likelihood(kernel, y, x=x, noise=0.1), expected)


def test_no_likelihood_or_sampler_asks_for_a_kernels_class():
    package = pathlib.Path(bsjax.__file__).parent
    sources = [*package.glob("_likelihoods/**/*.py"), *package.glob("_process/**/*.py")]
    asks = re.compile(r"isinstance\([^)]*\wKernel\b")
    assert sources and [path.name for path in sources if asks.search(path.read_text())] == []


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["series", "delayed", "T-mesh"])
def test_rescaling_rescales_the_answer_and_nothing_else(name, dtype):
    knots, coefficients, delays = _arguments(name)
    x = _points(_kernel(name))
    expected = np.asarray(_kernel(name).gram(x))
    with jax.enable_x64(dtype == np.float64):
        for length, size in [(1e6, 1e6), (1e6, 1e-6), (1e-6, 1e6), (1e-6, 1e-6)]:
            density = coefficients * size**2 * length ** len(knots)
            kernel = _build(name, [axis / length for axis in knots], density, delays * length)
            matrix = np.asarray(_refined(kernel, 1 / length).gram(x * length))
            assert matrix.real.dtype == dtype
            bound = (1e-12 if dtype == np.float64 else 2e-5) * np.abs(expected).max()
            assert_allclose(matrix / size**2, expected, rtol=0, atol=bound)


@every_kernel
def test_partition_freezes_the_knots_unless_asked(name):
    kernel = _kernel(name)
    knots = sum(len(axis) for axis in _SPECS[name][0])
    rest = kernel.coefficients.size + (2 if name == "delayed" else 0)
    for learn_knots, sizes in [(False, [rest, knots]), (True, [rest + knots, 0])]:
        parts = bsjax.partition(kernel, learn_knots=learn_knots)
        assert [sum(leaf.size for leaf in jax.tree.leaves(part)) for part in parts] == sizes
        joined = eqx.combine(*parts)
        assert jax.tree.structure(joined) == jax.tree.structure(kernel)
        np.testing.assert_array_equal(joined.coefficients, kernel.coefficients)


def test_kernels_are_batched_by_vmap():
    scales = np.array([1.0, 0.0, 3.0])
    batch = jax.vmap(lambda s: bsjax.SplineKernel(_FIRST, s * jnp.ones(4), degree=0))(scales)
    assert_allclose(jax.vmap(lambda kernel: kernel.variance)(batch), 0.75 * scales)
    with pytest.raises(ValueError, match="batch of kernels"):
        batch.acf(0.0)


def test_results_have_the_shape_and_precision_of_their_inputs():
    kernel = bsjax.SplineKernel(_FIRST.astype(np.float32), degree=1)
    for method in [kernel.acf, kernel.psd]:
        for points, dtype in [
            (0.5, np.float32),
            (np.zeros((2, 0, 3), int), np.float32),
            (np.zeros((2, 3)), np.float64),
        ]:
            result = jax.eval_shape(functools.partial(method, points))
            assert (result.shape, result.dtype) == (np.shape(points), dtype)
    assert jax.eval_shape(lambda: kernel.acf_grid(2000, 0.5)).dtype == np.float32
    assert jax.eval_shape(_kernel("field").acf, np.zeros((0, 2))).shape == (0, 2, 2)


def test_gram_between_two_sets_of_epoch_seconds_in_float32(float32):
    x1, x2 = np.array([0.0, 1.0, 3.0]), np.array([2.0, -1.0])
    expected = np.sinc(x1[:, None] - x2) / 2
    kernel = bsjax.SplineKernel([0, 0.5], degree=0)
    assert_allclose(kernel.gram(1.7e9 + x1, 1.7e9 + x2), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: _kernel("field").acf(np.zeros(3)), r"tau must have shape \(\.\.\., 2\)"),
        (lambda: _kernel("field").psd(0.0), r"omega must have shape \(\.\.\., 2\)"),
        (lambda: _kernel("series").acf(1j), "tau must be real"),
        (lambda: _kernel("field").acf_grid(4), "shape must have one size for each"),
        (lambda: _kernel("series").acf_grid(0), "shape must be at least 1"),
        (lambda: _kernel("series").acf_grid(4, np.nan), "spacing must be finite"),
        (lambda: _kernel("series").acf_grid(4, 1, [0, 0]), "start must be a scalar"),
        (lambda: _kernel("series").acf_grid(2**29), "past the grid limit"),
        (lambda: _kernel("series").gram(np.zeros(20_000)), "dense .* past the limit"),
        (lambda: _kernel("series").gram([0, np.inf]), "x1 must be finite"),
        (lambda: _kernel("field").gram(np.zeros((2, 5))), r"x1 must have shape \(n, 2\)"),
        (lambda: _kernel("series").coherence(0.1), "need a kernel with channels"),
        (lambda: bsjax.partition("kernel"), "kernel must be a bsjax kernel"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
