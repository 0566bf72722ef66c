"""bsjax kernels inside the real tinygp and GPJax."""

import pathlib
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import bsjax
from bsjax.interop import to_gpjax, to_tinygp

KNOTS = np.array([-0.25, 0, 0.25, 0.5, 0.75])
NOISE = 0.25
TIMES = np.random.default_rng(0).uniform(0, 20, (12, 1))


def series():
    return bsjax.SplineKernel(KNOTS, [3.0, 1.0, 0.2], degree=1)


def lagged():
    matrices = np.array([[2, 1 - 0.8j], [1 + 0.8j, 1]]) * np.array([3, 1, 0.2])[:, None, None]
    return bsjax.MultivariateKernel(KNOTS, matrices, degree=1, delays=[0, 1.5])


def field():
    return bsjax.TensorProductKernel((KNOTS - 0.25, KNOTS), np.diag([1.0, 2, 5]), degree=1)


class TinyGP:
    convert = staticmethod(to_tinygp)

    def __init__(self):
        self.library = pytest.importorskip("tinygp")

    def log_likelihood(self, kernel, x, y):
        return self.library.GaussianProcess(kernel, x, diag=NOISE).log_probability(y)

    def predict(self, kernel, x, y, x_new):
        process = self.library.GaussianProcess(kernel, x, diag=NOISE)
        posterior = process.condition(y, x_new, diag=0.0).gp
        return posterior.mean, posterior.variance

    def matrix(self, kernel, x1, x2):
        return kernel(x1, x2)

    def train(self, kernel, x, y, optimizer, steps):
        def step(carry, _):
            gradient = jax.grad(lambda k: -self.log_likelihood(k, x, y))(carry[0])
            updates, state = optimizer.update(gradient, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (kernel, optimizer.init(kernel)), length=steps)[0][0]


class GPJax:
    convert = staticmethod(to_gpjax)

    def __init__(self):
        self.library = pytest.importorskip("gpjax")

    def _model(self, kernel, x, y):
        gpx = self.library
        prior = gpx.gps.Prior(mean_function=gpx.mean_functions.Zero(), kernel=kernel, jitter=0.0)
        likelihood = gpx.likelihoods.Gaussian(obs_stddev=NOISE**0.5)
        return prior * likelihood, gpx.Dataset(X=jnp.asarray(x), y=jnp.asarray(y)[:, None])

    def log_likelihood(self, kernel, x, y):
        return self.library.objectives.conjugate_mll(*self._model(kernel, x, y))

    def predict(self, kernel, x, y, x_new):
        model, data = self._model(kernel, x, y)
        posterior = model.condition(data)(jnp.asarray(x_new), covariance="diagonal")
        return posterior.mean, posterior.variance

    def matrix(self, kernel, x1, x2):
        return kernel.cross_covariance(x1, x2)

    def train(self, kernel, x, y, optimizer, steps):
        model, data = self._model(kernel, x, y)
        model, _ = self.library.fit(
            model=model,
            objective=lambda *pair: -self.library.objectives.conjugate_mll(*pair),
            train_data=data,
            optim=optimizer,
            num_iters=steps,
            verbose=False,
        )
        return model.prior.kernel


@pytest.fixture(params=[TinyGP, GPJax])
def host(request):
    """Each GP library that hosts a bsjax kernel, behind one small interface."""
    return request.param()


def case(kernel):
    """Points and values for bsjax, and the same data as the host library's rows."""
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 6, (12, kernel.ndim))
    if kernel.channels is None:
        y = rng.normal(size=12)
        return x, y, x, y
    y = rng.normal(size=(12, 2))
    y[rng.permutation(12)[:6], np.arange(6) % 2] = np.nan
    point, channel = rng.permutation(np.argwhere(~np.isnan(y))).T
    return x, y, np.column_stack([x[point], channel]), y[point, channel]


@pytest.mark.parametrize("make", [series, lagged, field])
def test_likelihoods_equal_ours(host, make):
    kernel = make()
    x, y, rows, values = case(kernel)
    found = jax.jit(host.log_likelihood)(host.convert(kernel), rows, values)
    expected = bsjax.gaussian_log_likelihood(kernel, y, x=x, noise=NOISE)
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_predictions_across_channels_equal_ours(host):
    x, y, rows, values = case(lagged())
    targets = np.array([[1.0, 0], [1.0, 1], [7.0, 0], [7.0, 1]])
    mean, variance = jax.jit(host.predict)(host.convert(lagged()), rows, values, targets)
    expected = bsjax.predict(lagged(), y, [1.0, 7.0], x=x, noise=NOISE)
    np.testing.assert_allclose(mean, expected.mean.ravel(), rtol=1e-9)
    np.testing.assert_allclose(variance, expected.variance.ravel(), rtol=1e-9)


def test_lead_and_lag_survive_sums_and_products(host):
    """Channel 1 repeats channel 0 three steps later."""
    kernel = bsjax.MultivariateKernel(KNOTS, np.ones((3, 2, 2)), degree=1, delays=[0, 3])
    converted = host.convert(kernel)
    later, origin = jnp.array([[3.0, 1], [-3.0, 1]]), jnp.array([[0.0, 0]])
    # Three hats of half-width 0.25, at the lags 0 and −6.
    expected = np.array([0.75, 0.25 * np.sinc(1.5) ** 2 * np.cos(12 * np.pi * KNOTS[1:-1]).sum()])
    np.testing.assert_allclose(host.matrix(converted, later, origin)[:, 0], expected)
    combined = host.matrix(converted * converted + converted, later, origin)
    np.testing.assert_allclose(combined[:, 0], expected**2 + expected)


@pytest.mark.parametrize("learn_knots", [False, True])
def test_training_moves_knots_only_on_request(host, learn_knots):
    x, y, *_ = case(series())
    optimizer = optax.adamw(0.01, weight_decay=0.1)  # decay moves leaves that have no gradient
    start = host.convert(series(), learn_knots=learn_knots)
    trained = host.train(start, x, y, optimizer, 20).kernel
    assert jax.tree.structure(trained) == jax.tree.structure(series())
    assert np.array_equal(trained.knots, KNOTS) != learn_knots
    before, after = (
        bsjax.gaussian_log_likelihood(kernel, y, x=x, noise=NOISE) for kernel in (series(), trained)
    )
    assert after > before


def test_gradients_through_a_traced_conversion(host):
    x, y, *_ = case(series())
    theirs = jax.jit(jax.grad(lambda k: host.log_likelihood(host.convert(k), x, y)))(series())
    ours = jax.grad(lambda k: bsjax.gaussian_log_likelihood(k, y, x=x, noise=NOISE))(series())
    (knots, codes), (_, expected) = jax.tree.leaves(theirs), jax.tree.leaves(ours)
    assert not np.any(knots)
    np.testing.assert_allclose(codes, expected, rtol=1e-9)


def test_the_kernel_comes_back_and_equal_conversions_share_compiled_code(host):
    kernel = bsjax.HierarchicalKernel(field())
    assert eqx.tree_equal(host.convert(kernel).kernel, kernel)
    assert jax.tree.structure(host.convert(kernel)) == jax.tree.structure(host.convert(kernel))
    single = bsjax.SplineKernel(np.float32(KNOTS / 3), degree=1)
    assert eqx.tree_equal(host.convert(single).kernel, single)


def test_bad_kernels_and_channel_columns_are_refused(host):
    with pytest.raises(ValueError, match="complex.*only real data"):
        host.convert(bsjax.SplineKernel(KNOTS, degree=1, real=False))
    with pytest.raises(TypeError, match="bsjax kernel"):
        host.convert(KNOTS)
    with pytest.raises(ValueError, match="batch"):
        host.convert(jax.tree.map(lambda leaf: leaf[None], series()))
    kernel, good = host.convert(lagged()), np.array([[0.0, 0]])
    with pytest.raises(ValueError, match="last one for the channel"):
        host.matrix(kernel, TIMES, TIMES)
    bad = np.array([[0, 2], [0, -1], [0, 0.5], [0, np.nan]])
    for row in bad:
        with pytest.raises(ValueError, match="whole number from 0 to 1"):
            host.matrix(kernel, row[None], good)
    assert np.isnan(jax.jit(host.matrix)(kernel, bad, good)).all()


def test_tinygp_takes_vectors_and_tuples():
    host = TinyGP()
    times, channels = TIMES[:, 0], np.arange(12) % 2
    np.testing.assert_allclose(to_tinygp(series())(times, times), series().gram(times))
    rows = 2 * np.arange(12) + channels
    expected = np.asarray(lagged().gram(times))[np.ix_(rows, rows)]
    kernel, x = host.convert(lagged()), (times, channels)
    np.testing.assert_allclose(kernel(x, x), expected)
    np.testing.assert_allclose((2.0 * kernel)(x, x), 2 * expected)
    np.testing.assert_allclose(kernel(x), np.diag(expected))


def test_a_sum_in_tinygp_shares_one_table_of_the_acf():
    tinygp = pytest.importorskip("tinygp")
    kernel = bsjax.interop.to_tinygp(bsjax.SplineKernel(bsjax.uniform_knots(8, 2), degree=2))

    def memory(build):
        gradient = jax.jit(jax.grad(lambda kernel, x: build(kernel)(x, x).sum()))
        program = gradient.lower(kernel, np.linspace(0, 50, 500)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(lambda term: tinygp.kernels.Exp(3.0) + term) < 2 * memory(lambda term: term)


def test_gpjax_multiplies_a_bsjax_kernel_by_a_kernel_on_another_column():
    gpx, x = GPJax().library, np.column_stack([TIMES[::-1], TIMES])
    product = to_gpjax(series(), active_dims=[1]) * gpx.kernels.RBF(active_dims=[0])
    expected = series().gram(x[:, 1]) * np.exp(-((x[:, :1] - x[:, :1].T) ** 2) / 2)
    np.testing.assert_allclose(product.gram(x).as_matrix(), expected, atol=1e-12)
    alone = to_gpjax(series(), active_dims=[1])
    np.testing.assert_allclose(alone.gram(x).as_matrix(), series().gram(x[:, 1]), atol=1e-12)


def test_a_checkpoint_loads_only_onto_its_own_knots(host, tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "model", host.convert(series()))
    same, other = (host.convert(bsjax.SplineKernel(s * KNOTS, degree=1)) for s in (1, 2))
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "model", same).kernel, series())
    with pytest.raises(RuntimeError, match="digest_of_knots"):
        eqx.tree_deserialise_leaves(tmp_path / "model", other)


def test_no_leaf_is_empty(host):
    for kernel in (series(), lagged(), field()):
        assert all(leaf.size for leaf in jax.tree.leaves(host.convert(kernel)))


def test_a_released_checkpoint_loads_among_other_leaves(host):
    path = pathlib.Path(__file__).parents[1] / "fixtures" / "adapter_e704452.eqx"
    same, other = (host.convert(bsjax.SplineKernel(s * KNOTS, degree=1)) for s in (1, 2))
    loaded, after = eqx.tree_deserialise_leaves(path, (same, jnp.zeros(2)))
    np.testing.assert_allclose(loaded.kernel.coefficients, [3.0, 1.0, 0.2])
    np.testing.assert_array_equal(after, [4.0, 5.0])
    assert all(leaf.size for leaf in jax.tree.leaves(loaded))
    with pytest.raises(RuntimeError, match="digest_of_knots"):
        eqx.tree_deserialise_leaves(path, (other, jnp.zeros(2)))


def test_gpjax_can_freeze_the_whole_kernel():
    host = GPJax()
    frozen = pytest.importorskip("paramax").non_trainable(to_gpjax(series()))
    x, y, *_ = case(series())
    assert eqx.tree_equal(host.train(frozen, x, y, optax.sgd(0.1), 2).kernel, series())


@pytest.mark.parametrize(("convert", "name"), [(to_tinygp, "tinygp"), (to_gpjax, "gpjax")])
def test_a_missing_library_names_its_extra(convert, name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=rf"bsjax\[{name}\]"):
        convert(series())


@pytest.mark.slow
def test_importing_bsjax_imports_neither_tinygp_nor_gpjax():
    code = "import sys, bsjax; bsjax.interop.to_gpjax; print({'tinygp', 'gpjax'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_released_adapters_checkpoint_loads_into_a_kernel():
    template = bsjax.SplineKernel(bsjax.uniform_knots(4, 1).clip(max=0.5), degree=1)
    trainable, frozen = bsjax.partition(template)
    path = pathlib.Path(__file__).parents[1] / "fixtures" / "adapter_a646817.eqx"
    kernel = eqx.combine(eqx.tree_deserialise_leaves(path, trainable), frozen)
    np.testing.assert_allclose(kernel.coefficients, np.arange(1.0, 7))
