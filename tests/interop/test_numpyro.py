"""A `GaussianProcess` as a NumPyro distribution."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from bsjax.interop import to_numpyro
from tests.inference.oracles import BAND, SMOOTH, grid, scatter, white, with_gaps

numpyro = pytest.importorskip("numpyro")
distributions = numpyro.distributions
Y = with_gaps(2 * SMOOTH.draw(grid(100), 0.025)) + 3


def model(y=None):
    scale = numpyro.sample("scale", distributions.LogNormal(0, 2))
    mean = numpyro.sample("mean", distributions.Normal(0, 10))
    process = bsjax.GaussianProcess(scale * SMOOTH.kernel(), 100, noise=0.1, mean=mean)
    numpyro.sample("y", to_numpyro(process), obs=y)


@pytest.mark.slow
def test_nuts_finds_the_posterior_and_predictive_draws_data():
    sampler = numpyro.infer.NUTS(model)
    chain = numpyro.infer.MCMC(sampler, num_warmup=100, num_samples=150, progress_bar=False)
    chain.run(jax.random.key(0), Y)
    posterior = chain.get_samples()
    assert abs(np.log(posterior["scale"] / 4).mean()) < 3 * (2 / 85) ** 0.5
    assert abs(posterior["mean"].mean() - 3) < 3 * posterior["mean"].std()
    draws = numpyro.infer.Predictive(model, posterior)(jax.random.key(1))["y"]
    assert draws.shape == (150, 100)
    assert_allclose(draws.var(1).mean(), np.nanvar(Y), rtol=0.3)


def test_a_bad_concrete_draw_is_rejected():
    singular = to_numpyro(bsjax.GaussianProcess(BAND.kernel(), 40))
    assert singular.log_prob(white(40)) == -np.inf


def test_a_batch_of_processes_is_a_batched_distribution():
    x = np.stack([scatter(20, seed=seed) for seed in range(3)])
    y, scales = with_gaps(white((2, 3, 20))), jnp.array([1.0, 2.0, 3.0])
    panel = to_numpyro(
        jax.vmap(lambda scale, x: bsjax.GaussianProcess(scale * SMOOTH.kernel(), x=x, noise=0.1))(
            scales, x
        )
    )
    assert (panel.batch_shape, panel.event_shape) == ((3,), (20,))
    expected = [
        [
            SMOOTH.rescaled(y=scales[i].item() ** 0.5).log_likelihood(records[i], x[i], 0.1)
            for i in range(3)
        ]
        for records in y
    ]
    assert_allclose(jax.jit(lambda panel: panel.log_prob(y))(panel), expected)
    draws = jax.jit(lambda key: panel.sample(key, (500,)))(jax.random.key(0))
    assert_allclose(draws.var((0, 2)), scales * SMOOTH.acf(0.0).item() + 0.1, rtol=0.15)


def test_a_kernel_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"GaussianProcess\(kernel, shape\)"):
        to_numpyro(SMOOTH.kernel())


@pytest.mark.slow
def test_a_draw_with_a_peak_too_wide_for_its_latent_is_rejected():
    latent = bsjax.Latent(bsjax.PeakKernel([0.2], [0.01], [1.0]), 30)

    def counts():
        width = numpyro.sample("width", distributions.LogNormal(-3.6, 1))  # mostly too wide
        z = numpyro.sample("z", distributions.Normal().expand([latent.size]))
        log_rate = eqx.filter_jit(latent)(bsjax.PeakKernel([0.2], width[None], [1.0]), z)
        poisson = distributions.Poisson(jnp.exp(log_rate), validate_args=False)
        numpyro.sample("y", poisson, obs=np.ones(30))

    for seed in range(3):
        key = jax.random.key(seed)
        found = numpyro.infer.util.initialize_model(
            key, counts, init_strategy=numpyro.infer.init_to_sample
        )
        assert np.isfinite(found.param_info.potential_energy)
        assert np.exp(found.param_info.z["width"]) < 0.02
