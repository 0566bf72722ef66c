"""Composite kernels (sums, peaks, products and bands) support the whole kernel interface."""

import io
import pathlib

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bsjax
from tests.composition.cases import CASES, KNOTS, linear, lines, matrices
from tests.inference.oracles import white

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"
each_case = pytest.mark.parametrize("name", CASES)
some_cases = pytest.mark.parametrize("name", ["sum", "channels", "band", "outer"])


def dense_log_likelihood(case, points, y, noise):
    gram = case.gram(points, points) + noise * np.eye(y.size)
    half = 0.5 if case.kernel.real else 1
    squares = (y.ravel().conj() @ np.linalg.solve(gram, y.ravel())).real
    return -half * (np.linalg.slogdet(gram)[1] + squares + y.size * np.log(np.pi / half))


def grid(kernel):
    shape = (40,) if kernel.ndim == 1 else (6, 5)
    return shape, np.indices(shape, float).reshape(kernel.ndim, -1).T.squeeze()


@each_case
def test_every_method_equals_quadrature(name):
    case = CASES[name]()
    kernel, x = case.kernel, case.points(12)
    shape, lags = grid(kernel)
    omega = (x - 10) / 17.1
    expected = case.acf(0.5 * lags - 3)
    assert_allclose(kernel.acf_grid(shape, 0.5, -3.0).reshape(expected.shape), expected, atol=1e-10)
    assert_allclose(kernel.gram(x), case.gram(x, x), atol=1e-10)
    assert_allclose(kernel.psd(omega), case.psd(omega), atol=1e-9)
    assert_allclose(kernel.variance, case.acf(0 * x[:1])[0], atol=1e-10)
    lower, upper = np.squeeze([[0.07] * kernel.ndim, [0.305] * kernel.ndim])
    assert_allclose(
        kernel.band_variance(lower, upper), kernel.band(lower, upper).variance, atol=1e-10
    )


@each_case
def test_likelihoods_equal_dense_algebra(name):
    case = CASES[name]()
    shape, grid_points = grid(case.kernel)
    y, x = case.data(*shape), case.points(12)
    found = bsjax.gaussian_log_likelihood(case.kernel, y, noise=0.1)
    assert_allclose(found, dense_log_likelihood(case, grid_points, y, 0.1), rtol=1e-9)
    found = bsjax.vecchia_log_likelihood(case.kernel, case.data(12), x=x, noise=0.1)
    assert_allclose(found, dense_log_likelihood(case, x, case.data(12), 0.1), rtol=1e-9)


@pytest.mark.parametrize("name", ["sum", "band", "outer"])
def test_whittles_likelihoods_equal_their_sums(name):
    case = CASES[name]()
    shape, grid_points = grid(case.kernel)
    y = case.data(*shape)
    waves = np.exp(
        -2j * np.pi * np.atleast_2d(grid_points.T).T / shape @ np.atleast_2d(grid_points.T)
    )
    power = abs(waves @ y.ravel()) ** 2 / y.size
    expected_periodogram = (
        np.einsum("fi,ij,fj->f", waves, case.gram(grid_points, grid_points), waves.conj()).real
        / y.size
    )
    aliases = np.indices((3,) * len(shape)).reshape(len(shape), -1).T - 1
    omega = [grid_points / np.squeeze(shape) + alias.squeeze() for alias in aliases]
    folded = np.mean(
        [sum(case.psd(frequency + side) for frequency in omega) for side in (-1e-12, 1e-12)], 0
    )
    for is_debiased, expected in [(True, expected_periodogram + 0.1), (False, folded + 0.1)]:
        found = bsjax.whittle_log_likelihood(case.kernel, y, noise=0.1, debiased=is_debiased)
        assert_allclose(
            found, -(np.log(2 * np.pi * expected) + power / expected).sum() / 2, rtol=1e-7
        )


@some_cases
def test_gradients_under_jit_and_vmap_equal_finite_differences(name):
    case = CASES[name]()
    trainable, frozen = bsjax.partition(case.kernel)
    vector, unravel = jax.flatten_util.ravel_pytree(trainable)
    y = case.data(*grid(case.kernel)[0])

    def value(vector):
        return bsjax.gaussian_log_likelihood(eqx.combine(unravel(vector), frozen), y, noise=0.1)

    step = 1e-7 * white(len(vector))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(
        vector[None] + np.outer([1, -1], step)
    )
    assert_allclose(values[0] - values[1], slopes.sum(0) @ step, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape", "count"),
    [("sum", (300,), 100), ("channels", (600,), 10), ("outer", (50, 30), 2)],
)
def test_draws_have_the_covariance(name, shape, count):
    case = CASES[name]()
    keys = jax.random.split(jax.random.key(0), count)
    draws = np.asarray(jax.vmap(lambda key: bsjax.sample(key, case.kernel, shape, noise=0.1))(keys))
    grid_points = np.indices(shape, float).reshape(len(shape), -1).T.squeeze()
    factor = np.linalg.cholesky(case.gram(grid_points, grid_points) + 0.1 * np.eye(draws[0].size))
    errors = np.linalg.solve(factor, draws.reshape(len(keys), -1).T)
    assert scipy.stats.kstest(errors.ravel(), "norm").pvalue > 1e-3
    assert_allclose(errors.var(), 1, atol=3 * (2 / errors.size) ** 0.5)


@each_case
def test_a_saved_kernel_is_the_same(name):
    kernel, file = CASES[name]().kernel, io.BytesIO()
    bsjax.save(file, kernel)
    assert eqx.tree_equal(bsjax.load(io.BytesIO(file.getvalue())), kernel)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="rounded"):
        variance = np.asarray(bsjax.load(io.BytesIO(file.getvalue())).variance)
    assert_allclose(variance, kernel.variance, rtol=1e-5, atol=1e-6)


def test_a_file_of_the_third_format_opens():
    kernel = bsjax.load(FIXTURES / "v3_composite.npz")
    case = CASES["outer"]()
    x = case.points(5)
    assert_allclose(kernel.parts[0].gram(x), case.gram(x, x), atol=1e-10)
    assert_allclose(kernel.parts[1].variance, case.kernel.band_variance([0, 0], [0.2, np.inf]))


@pytest.mark.parametrize("library", ["tinygp", "gpjax"])
@pytest.mark.parametrize("name", ["sum", "band", "outer"])
def test_adapters_take_composite_kernels_and_expose_only_trainable_leaves(library, name):
    pytest.importorskip(library)
    case = CASES[name]()
    adapter, x = getattr(bsjax.interop, f"to_{library}")(case.kernel), case.points(6)
    found = (
        adapter(x, x) if library == "tinygp" else adapter.cross_covariance(*[x.reshape(6, -1)] * 2)
    )
    assert_allclose(found, case.gram(x, x), atol=1e-10)
    decayed = jax.tree.map(lambda leaf: 0.9 * leaf, adapter).kernel
    assert eqx.tree_equal(bsjax.partition(decayed)[1], bsjax.partition(case.kernel)[1])


@given(st.integers(0, 2**32 - 1))
def test_any_leaves_make_a_valid_covariance(seed):
    rng = np.random.default_rng(seed)
    kernel = jax.tree.map(
        lambda leaf: rng.normal(size=leaf.shape), CASES["band"]().kernel + lines()[0]
    )
    values = np.linalg.eigvalsh(kernel.gram(np.arange(20.0)))
    assert values.min() >= -1e-10 * values.max()


@pytest.mark.slow
def test_a_sum_lists_its_parts_and_a_multiple_keeps_its_class():
    first, second = linear()[0], lines()[0]
    total = np.float64(2) * (first + second) + first * jnp.asarray(3.0)
    assert list(map(type, total.parts)) == [
        bsjax.SplineKernel,
        bsjax.PeakKernel,
        bsjax.SplineKernel,
    ]
    assert_allclose(total.parts[1].coefficients, [4.0, 1.0])
    assert_allclose((total.parts[1].frequency, total.parts[1].width), [[0.08, 0.31], [1e-4, 0.01]])
    assert total.degree == 3 and total.knots.shape == (22,) and total.coefficients.shape == (10,)
    assert (0 * first).variance == 0 and (2 * first).parts[0].degree == 1
    for scale in (0.0, 2.0):
        assert_allclose(jax.grad(lambda factor: (factor * second).variance)(scale), 2.5)
    assert np.isnan(jax.jit(lambda factor: (factor * first).variance)(-1.0))


def test_a_pure_line_keeps_its_phase_in_float32_and_empty_peaks_are_zero(float32):
    tau = np.arange(0, 20_000, 7.0)
    line = bsjax.PeakKernel(0.0805, 0, 2.0)
    expected = 2 * np.cos(2 * np.pi * float(line.frequency[0]) * tau)
    assert_allclose(line.acf(tau), expected, atol=1e-5)
    assert_allclose(line.band(0.05, 0.1).acf(tau), expected, atol=1e-3)
    for empty in (bsjax.PeakKernel([], [], []), bsjax.PeakKernel([0.0], [0.0], [0.0])):
        assert_array_equal(empty.acf(tau), 0)
        assert empty.band_variance(0, 1) == 0 and empty.psd(0.0) == 0
    assert_allclose(bsjax.PeakKernel(0.0, 0, 2.0).band_variance(0, 1), 2, rtol=1e-5)


@pytest.mark.slow
def test_plane_waves_and_bands_of_a_field_match_their_formulas():
    wave = bsjax.PeakKernel([[0.1, -0.2]], [[0.01, 0.02]], [3.0])
    tau = white((9, 2)) * 4
    envelope = np.prod(np.sinc(3**0.5 * tau * [0.01, 0.02]) ** 4, 1)
    assert_allclose(wave.acf(tau), 3 * envelope * np.cos(2 * np.pi * tau @ [0.1, -0.2]), atol=1e-12)
    field = wave + bsjax.TensorProductKernel((KNOTS, KNOTS - 0.25), degree=1)
    omega = white((200, 2)) / 4
    is_inside = [
        ((frequency > [0.02, -0.22]) & (frequency < [0.4, 0.1])).all(1)
        for frequency in (omega, -omega)
    ]
    expected = np.any(is_inside, 0) * field.psd(omega)
    assert_allclose(field.band([0.02, -0.22], [0.4, 0.1]).psd(omega), expected, atol=1e-9)
    assert_allclose(field.band(-np.inf, np.inf).acf(tau), field.acf(tau), atol=1e-12)
    assert field.band(2, 3).variance == 0


def test_a_bands_variance_grows_by_the_density_at_its_end():
    kernel = linear()[0]
    slope = jax.grad(lambda upper: kernel.band(0.05, upper).variance)(0.23)
    assert_allclose(slope, 2 * kernel.psd(0.23))
    slope = jax.grad(lambda f: bsjax.PeakKernel(f, 0.0, 1.0).band(0, 0.3).acf(3.0))(0.1)
    assert_allclose(slope, -6 * np.pi * np.sin(0.6 * np.pi), rtol=1e-4)


def test_roughness_is_the_sum_of_squared_differences():
    logs = white((4, 4))
    field = bsjax.TensorProductKernel((KNOTS, KNOTS), np.exp(logs), degree=1)
    assert_allclose(bsjax.roughness(field), sum((np.diff(logs, axis=a) ** 2).sum() for a in (0, 1)))
    expected = (np.diff(np.log([3.0, 2.0, 1.0, 0.5])) ** 2).sum()
    assert_allclose(bsjax.roughness(7 * linear()[0] + lines()[0] + linear()[0]), 2 * expected)
    pair, scaled = (
        bsjax.roughness(
            bsjax.MultivariateKernel(KNOTS, matrices(4) * np.outer(units, units), degree=1)
        )
        for units in ([1, 1], [1e3, 1e-2])
    )
    assert_allclose(pair, scaled)


SERIES = bsjax.SplineKernel(KNOTS, degree=1)
PAIR = bsjax.MultivariateKernel(KNOTS, degree=1, channels=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SERIES + bsjax.outer(SERIES, SERIES), "number of axes: 1 and 2"),
        (lambda: SERIES + PAIR, "channels: None and 2"),
        (lambda: SERIES + linear(False)[0], "whether they are real"),
        (lambda: SERIES + 0.1, "noise="),
        (lambda: -2.0 * SERIES, "not negative"),
        (lambda: SERIES * np.ones(2), "one finite number"),
        (lambda: SERIES * SERIES, "bsjax.outer"),
        (lambda: SERIES.band(0.3, 0.1), "lower must not exceed"),
        (lambda: SERIES.band([0.1, 0.2], 0.3), "one for each"),
        (lambda: bsjax.outer(SERIES, 2.0), "second must be a bsjax kernel"),
        (lambda: bsjax.outer(SERIES, linear(False)[0]), "two real kernels"),
        (lambda: bsjax.outer(CASES["channels"]().kernel, SERIES), "first has delays"),
        (lambda: bsjax.PeakKernel([0.1], [-1.0], [1.0]), "width must be"),
        (lambda: bsjax.PeakKernel([0.1], [0.1], [-1.0]), "variance must be non-negative"),
        (lambda: bsjax.PeakKernel([0.1, 0.2], 0.1, [1.0]), r"variance must have shape \(2,\)"),
        (lambda: bsjax.PeakKernel([np.nan], 0.1, 1.0), "frequency must be finite"),
        (lambda: bsjax.partition(SERIES.band(0, 1))[0].variance, "half of a partition"),
        (lambda: bsjax.project(np.exp, SERIES + SERIES), "one spline"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
