"""The `Likelihood` interface, on NumPy and in JAX, against dense algebra and differences."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import bsjax
from bsjax._likelihoods import set_up
from bsjax._likelihoods.interface import Directions
from bsjax._likelihoods.solver import Solver
from bsjax._linalg.arrays import namespace
from tests.inference.likelihoods import (
    EXACT_PAIRS,
    block_vecchia,
    dataset,
    dense,
    run,
    toeplitz,
    whittle,
)
from tests.inference.oracles import CHANNELS, COMPLEX, FIELD, SMOOTH, scatter, white, with_gaps

EXACT = {
    "toeplitz": (toeplitz, dataset((21,), 2)),
    "complex toeplitz, in trials": (toeplitz, dataset((21,), real=False, records=3)),
    "dense field": (dense, dataset((4, 5), 2, real=False)),
    "dense trials": (dense, dataset((12,), ndim=2, records=3)),
    "dense unlike trials": (dense, dataset((12,), 2, ndim=1, records=3, is_alike=False)),
    "one block of vecchia": (block_vecchia, dataset((21,), 2, ndim=2)),
}
APPROXIMATE = {
    "block vecchia": (block_vecchia, dataset((400,), 2, ndim=1)),
    "block vecchia of unlike fields": (block_vecchia, dataset((15, 16), records=2, is_alike=False)),
    "whittle": (whittle, dataset((30,), real=False)),
    "whittle field": (whittle, dataset((6, 7), 2)),
    "whittle trials": (whittle, dataset((6, 8), records=3, gaps=0)),
}
libraries = pytest.mark.parametrize("library", ["numpy", "jax"])


def cases(table):
    return pytest.mark.parametrize(("make", "data"), table.values(), ids=table.keys())


def acf_at(lags, data, rate=0.4):
    """An exponential ACF with correlated channels. For complex data its phase rotates."""
    xp = namespace(lags)
    values = xp.exp(-rate * abs(lags).sum(-1))
    values = values * xp.exp(0.7j * lags[..., 0]) if data.is_complex else values
    return values[..., None, None] * (0.6 + 0.4 * np.eye(data.channels))


def lags_of(likelihood):
    lags = likelihood.lags
    xp = likelihood.xp
    indices = lags.along_axes(xp.arange(lags.size))
    return xp.stack([xp.asarray(n)[p] for n, p in zip(lags.nodes, indices, strict=True)], 1)


def evaluate(likelihood, rate=0.4, noise=0.1):
    data = likelihood.data
    acf = acf_at(lags_of(likelihood), data, rate)
    return likelihood.evaluate(acf, noise + likelihood.xp.zeros(data.channels))


def matrix(data, rate=0.4):
    """Covariance matrix of the observed values, without noise."""
    points = data.locations().reshape(data.records, -1, data.ndim)
    blocks = acf_at(points[:, :, None] - points[:, None], data, rate).swapaxes(2, 3)
    size = data.values.size // data.records
    kept = data.observed.ravel()
    return block_diag(*blocks.reshape(-1, size, size))[np.ix_(kept, kept)]


def rounding(data, library):
    """Tolerance. To find equal lags, NumPy code keeps 28 bits of each coordinate in a plane."""
    return 3e-8 if library == "numpy" and data.spacing is None and data.ndim > 1 else 1e-10


class Reference:
    """The restricted likelihood, from whole matrices."""

    def __init__(self, data):
        self.half = 1.0 if data.is_complex else 0.5
        self.y = data.values[data.observed]
        terms = np.kron(data.terms.reshape(-1, 2), np.eye(data.channels))[data.observed.ravel()]
        self.precision = np.linalg.inv(matrix(data) + 0.15 * np.eye(len(self.y)))
        weighted = self.precision @ terms
        self.covariance = np.linalg.inv(terms.T @ weighted)
        self.coefficients = self.covariance @ weighted.conj().T @ self.y
        self.projection = self.precision - weighted @ self.covariance @ weighted.conj().T
        self.weights = self.projection @ self.y
        deviance = (self.y.conj() @ self.weights).real - np.linalg.slogdet(self.precision)[1]
        self.plain = -self.half * (deviance + len(self.y) * np.log(np.pi / self.half))
        self.restricted = self.plain + self.half * np.linalg.slogdet(self.covariance)[1]


@libraries
@cases(EXACT)
def test_an_exact_likelihood_equals_dense_algebra(make, data, library):
    def answers(run_data):
        likelihood = make(run_data)
        evaluation = evaluate(likelihood)
        change = acf_at(lags_of(likelihood), data, rate=0.9)
        by_lag = [
            (part.conj() * change).real.sum()
            for part in (evaluation.slope, likelihood.precision_by_lag(evaluation))
        ]
        left_out = likelihood.leave_one_out(evaluation) if isinstance(likelihood, Solver) else None
        return evaluation.estimate, by_lag, evaluation.noise_slope.sum(), left_out

    estimate, (slope, trace), noise_slope, left_out = run(library, answers, data)
    reference = Reference(data)
    tolerance = rounding(data, library)
    assert_allclose(estimate.restricted, reference.restricted, rtol=tolerance)
    assert_allclose(estimate.log_likelihood, reference.plain, rtol=tolerance)
    assert_allclose(estimate.coefficients, reference.coefficients, atol=tolerance)
    assert_allclose(estimate.covariance, reference.covariance, atol=tolerance)

    change = matrix(data, rate=0.9)
    outer = reference.half * (
        np.outer(reference.weights, reference.weights.conj()) - reference.projection
    )
    assert_allclose(slope, np.trace(outer @ change).real, rtol=tolerance)
    assert_allclose(noise_slope, np.trace(outer).real, rtol=tolerance)
    assert_allclose(
        trace, reference.half * np.trace(reference.precision @ change).real, rtol=tolerance
    )
    if left_out is not None:
        errors, variances = (part.ravel()[data.observed.ravel()] for part in left_out)
        assert_allclose(variances, 1 / reference.projection.diagonal().real, rtol=tolerance)
        assert_allclose(errors, reference.weights * variances, atol=tolerance)


def directions(likelihood):
    """Two changes of the covariance: another exponential ACF, and white noise."""
    data = likelihood.data
    xp = likelihood.xp
    tables = [xp.exp(-0.9 * abs(nodes))[:, None] + 0j for nodes in likelihood.lags.nodes]
    if data.is_complex:
        tables[0] = tables[0] * xp.exp(0.7j * likelihood.lags.nodes[0])[:, None]
    matrices = np.stack([0.6 + 0.4 * np.eye(data.channels), np.eye(data.channels)])
    return Directions(tuple(tables), np.arange(2), matrices)


def information(make, data):
    likelihood = make(data)
    return likelihood.information(evaluate(likelihood), directions(likelihood))


@libraries
@cases(EXACT)
def test_the_average_information_equals_dense_algebra(make, data, library):
    reference = Reference(data)
    pushed = np.stack([matrix(data, rate=0.9) @ reference.weights, reference.weights], 1)
    expected = reference.half * (pushed.conj().T @ reference.projection @ pushed).real
    assert_allclose(
        run(library, functools.partial(information, make), data),
        expected,
        rtol=10 * rounding(data, library),
    )


@pytest.mark.parametrize(
    ("make", "library"),
    [(whittle, "numpy"), (whittle, "jax"), (block_vecchia, "numpy")],
)
def test_an_approximate_information_is_near_fishers(make, library):
    data = dataset((600,), gaps=0)
    covariance = matrix(data) + 0.15 * np.eye(600)
    data = data.replace(values=np.linalg.cholesky(covariance) @ white((600, 1)))
    ratios = [
        np.linalg.solve(covariance, change) for change in (matrix(data, rate=0.9), np.eye(600))
    ]
    expected = [[np.trace(a @ b) / 2 for a in ratios] for b in ratios]
    assert_allclose(run(library, functools.partial(information, make), data), expected, rtol=0.15)


@libraries
@cases(APPROXIMATE)
def test_an_approximate_slope_equals_differences(make, data, library):
    step = 1e-5

    def answers(run_data):
        likelihood = make(run_data)
        lags = lags_of(likelihood)
        rates = 0.4 + step * likelihood.xp.asarray([0, 1, -1, 0, 0])
        noises = 0.1 + step * likelihood.xp.asarray([0, 0, 0, 1, -1])

        def value_and_slopes(pair):
            evaluation = evaluate(likelihood, *pair)
            by_rate = -abs(lags).sum(-1)[:, None, None] * acf_at(lags, data)
            parts = evaluation.estimate.restricted, (evaluation.slope.conj() * by_rate).real.sum()
            return likelihood.xp.stack([*parts, evaluation.noise_slope.sum()])

        pairs = likelihood.xp.stack([rates, noises], 1)
        if library == "jax":
            return jax.lax.map(value_and_slopes, pairs)
        return np.stack([value_and_slopes(pair) for pair in pairs])

    rows = run(library, answers, data)
    assert_allclose(rows[0, 1:], (rows[1::2, 0] - rows[2::2, 0]) / (2 * step), rtol=1e-6)


@cases(EXACT | APPROXIMATE)
def test_numpy_and_jax_give_the_same_results(make, data):
    def answers(values):
        likelihood = make(data.replace(values=values))
        evaluation = evaluate(likelihood)
        average_information = likelihood.information(evaluation, directions(likelihood))
        return (
            evaluation[:3],
            likelihood.precision_by_lag(evaluation),
            likelihood.residual_spectrum(evaluation),
            average_information,
        )

    results = (jax.tree.leaves(run(library, answers, data.values)) for library in ("numpy", "jax"))
    for on_numpy, on_jax in zip(*results, strict=True):
        assert_allclose(on_jax, on_numpy, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("model", "shape"), [(CHANNELS, (24,)), (COMPLEX, (25,)), (FIELD, (6, 7))])
def test_whittle_is_the_same_from_the_acf_and_from_the_spectrum(model, shape):
    data = dataset(shape, model.channels, model.real, gaps=0)

    def both(data):
        likelihood = whittle(data)
        spectrum = model.kernel()._spectrum()
        noise = np.full(model.channels, 0.1)
        evaluation = likelihood.evaluate(likelihood.acf(spectrum), noise)
        return evaluation.estimate.restricted, likelihood.log_likelihood(spectrum, noise)

    assert_allclose(*run("jax", both, data), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("on_grid", [True, False])
def test_first_and_second_derivatives_in_every_argument_equal_differences(on_grid):
    x = scatter(150).ravel()
    y = with_gaps(white((150, 2)))
    noise = np.array([0.2, 0.3]) if on_grid else np.random.default_rng(0).uniform(0.2, 0.4, y.shape)
    moves = white(y.shape, seed=1), 0.1 * white(noise.shape, seed=2), 0.1 * white(150, seed=3)

    def value(steps):
        kernel = CHANNELS.kernel()
        kernel = kernel._replace(_packed=kernel._packed * (1 + steps[0]))
        place = {"spacing": 0.7 + steps[3]} if on_grid else {"x": x + steps[3] * moves[2]}
        variances = noise + steps[2] * moves[1]
        return bsjax.gaussian_log_likelihood(
            kernel, y + steps[1] * moves[0], noise=variances, **place
        )

    def squared(steps):  # differentiates both outputs of value_and_grad
        found, slope = jax.value_and_grad(value)(steps)
        return found * slope.sum(), (found, slope)

    run_at = jax.jit(jax.value_and_grad(squared, has_aux=True))
    (_, (_, slope)), second = run_at(np.zeros(4))
    for step, expected_slope, expected_second in zip(1e-5 * np.eye(4), slope, second, strict=True):
        (up, (above, _)), (down, (below, _)) = run_at(step)[0], run_at(-step)[0]
        assert_allclose(expected_slope, (above - below) / 2e-5, rtol=1e-5)
        assert_allclose(expected_second, (up - down) / 2e-5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("x", [None, np.float32(scatter(150).ravel())], ids=["grid", "points"])
def test_float32_second_derivatives_match_float64_with_x64_on(x):
    kernel = SMOOTH.kernel()
    y = with_gaps(white(150))

    def curvature(dtype):
        cast_kernel = jax.tree.map(lambda leaf: leaf.astype(dtype), kernel)

        def value(noise):
            return bsjax.gaussian_log_likelihood(cast_kernel, y.astype(dtype), x=x, noise=noise)

        return jax.grad(jax.grad(value))(dtype(0.3))

    assert curvature(np.float32).dtype == np.float32
    assert_allclose(curvature(np.float32), curvature(np.float64), rtol=1e-4)


def test_one_entry_in_the_table_adds_a_method_to_both_fits(monkeypatch):
    def always_dense(data, method, dither):
        return set_up.Dense.of(data, EXACT_PAIRS, dither)

    monkeypatch.setitem(set_up.LIKELIHOODS, "dense", set_up.MethodEntry(always_dense, "Dense"))
    y = np.convolve(white(82), [1, 1, 1], "valid")
    for kernel in (None, bsjax.SplineKernel(bsjax.uniform_knots(1, 1), degree=1)):
        added, known = (bsjax.fit(y, kernel, method=name) for name in ("dense", "gaussian"))
        assert added.method == "dense" and added.converged
        assert_allclose(added.log_likelihood, known.log_likelihood, rtol=1e-7)
