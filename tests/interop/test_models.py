"""Kernels inside NumPyro and Equinox models, on series whose spectrum is known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import bsjax

EDGES = np.linspace(0, 0.5, 5)
SIZE = 1024


def simulate(levels, seed):
    """A series by NumPy alone, whose two-sided spectrum is `levels / 2` between EDGES."""
    band = np.minimum((np.fft.rfftfreq(8 * SIZE) * 8).astype(int), 3)
    white = np.random.default_rng(seed).normal(size=8 * SIZE)
    return np.fft.irfft(np.fft.rfft(white) * np.sqrt(levels[band] / 2))[:SIZE]


TRUTH = np.array([8.0, 3.0, 1.0, 2.0])
# Each band has SIZE / 8 exponential ordinates, which gives its log-level this standard error.
ERROR = (SIZE / 8) ** -0.5


@pytest.mark.slow
def test_nuts_recovers_a_spectrum():
    numpyro = pytest.importorskip("numpyro")

    def model(y):
        logs = numpyro.sample("logs", numpyro.distributions.Normal(0, 3).expand([4]))
        kernel = bsjax.SplineKernel(EDGES, jnp.exp(logs), degree=0)
        numpyro.factor("y", bsjax.whittle_log_likelihood(kernel, y))

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=150, num_samples=300, progress_bar=False
    )
    chain.run(jax.random.key(0), simulate(TRUTH, 0), extra_fields=["diverging"])
    logs = np.asarray(chain.get_samples()["logs"])
    assert not np.any(chain.get_extra_fields()["diverging"])
    np.testing.assert_allclose(logs.mean(0), np.log(TRUTH), atol=4 * ERROR)
    np.testing.assert_allclose(logs.std(0), ERROR, rtol=0.3)


@eqx.filter_jit
def train(parameters, loss):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 300))

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (eqx.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (parameters, optimizer.init(parameters)), length=300)[0][0]


def test_a_kernel_trains_as_a_field_of_a_module():
    class Model(eqx.Module):
        kernel: bsjax.Kernel
        mean: jax.Array

    y = simulate(TRUTH, 1) + 2
    trainable, frozen = bsjax.partition(bsjax.SplineKernel(EDGES, degree=0))

    def loss(model):
        return -bsjax.whittle_log_likelihood(eqx.combine(model.kernel, frozen), y - model.mean)

    model = train(Model(trainable, jnp.zeros(())), loss)
    kernel = eqx.combine(model.kernel, frozen)
    np.testing.assert_array_equal(kernel.knots, EDGES)
    np.testing.assert_allclose(np.log(kernel.coefficients), np.log(TRUTH), atol=4 * ERROR)
    np.testing.assert_allclose(model.mean, 2, atol=4 * np.sqrt(TRUTH[0] / 2 / SIZE))


def test_a_network_gives_the_coefficients():
    class Model(eqx.Module):
        network: eqx.nn.MLP

        def __call__(self, covariate):
            return bsjax.SplineKernel(EDGES, jnp.exp(self.network(covariate)), degree=0)

    covariates, truths = np.array([-1.0, 1.0]), np.stack([TRUTH, TRUTH[::-1]])
    ys = np.stack([simulate(levels, seed) for seed, levels in enumerate(truths, 2)])
    network = eqx.nn.MLP("scalar", 4, 8, 1, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(Model(network), eqx.is_array)

    def loss(weights):
        kernels = jax.vmap(eqx.combine(weights, rest))(covariates)
        return -jax.vmap(bsjax.whittle_log_likelihood)(kernels, ys).mean()

    model = eqx.combine(train(weights, loss), rest)
    found = [model(covariate).coefficients for covariate in jnp.asarray(covariates)]
    np.testing.assert_allclose(np.log(found), np.log(truths), atol=4 * ERROR)
