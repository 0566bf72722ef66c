"""What the Toeplitz, dense and Vecchia solvers all offer, against dense algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bsjax._likelihoods.checks import observe_for_kernel, read_for_kernel
from bsjax._likelihoods.dense import Dense
from bsjax._likelihoods.solver_toeplitz import Toeplitz
from bsjax._likelihoods.vecchia.likelihood import set_up_vecchia
from tests.inference.oracles import CHANNELS, COMPLEX, FIELD, grid, scatter, white, with_gaps


def whole_vecchia(data):
    return set_up_vecchia(data, 30)


@pytest.mark.parametrize(
    ("make", "model", "x"),
    [
        pytest.param(Toeplitz.of, CHANNELS, None, id="toeplitz"),
        pytest.param(Toeplitz.of, COMPLEX, None, id="complex toeplitz"),
        pytest.param(Dense, COMPLEX, scatter(21), id="dense"),
        pytest.param(whole_vecchia, CHANNELS, scatter(21), id="vecchia on a line"),
        pytest.param(whole_vecchia, FIELD, scatter(21, 2), id="vecchia in a plane"),
    ],
)
def test_determinant_solves_replicates_and_the_periodogram(make, model, x):
    kernel, points = model.kernel(), grid(21) if x is None else x.reshape(21, -1)
    y = with_gaps(model.draw(points, 0.2))
    solver = make(observe_for_kernel(kernel, read_for_kernel(kernel, y, None, x), 0.2))
    replicates = white((2, len(solver.data.values), model.channels, 3), model.real)

    @jax.jit
    def run(solver, replicates):
        spectrum, noise = kernel._spectrum(), solver.data.noise
        return (
            *jax.vmap(lambda x: tuple(solver.terms(spectrum, noise, x)), 0, (None, 0))(replicates),
            solver.solve(spectrum, noise, replicates[0]),
            solver.precision_by_lag(spectrum.acf(solver.lags()), noise),
        )

    log_determinant, products, solved, by_lag = map(np.asarray, run(solver, replicates))
    kept = ~np.isnan(y.ravel())
    inverse = np.linalg.inv(model.covariance(points, 0.2)[np.ix_(kept, kept)])
    columns, solved = replicates[:, :21].reshape(2, -1, 3)[:, kept], solved[:21].reshape(-1, 3)
    assert_allclose(log_determinant, -np.linalg.slogdet(inverse)[1], rtol=1e-11)
    assert_allclose(products, columns.conj().swapaxes(1, 2) @ inverse @ columns, atol=1e-10)
    assert_allclose(solved[kept], inverse @ columns[0], atol=1e-11)
    assert not solved[~kept].any()

    omega, shape = np.full(model.ndim, 0.13), white(model.channels, real=False)
    wave = np.outer(np.exp(2j * np.pi * points @ omega), shape).ravel()[kept]
    turns = np.asarray(solver.lags()) @ omega
    change = np.exp(2j * np.pi * turns)[..., None, None] * np.outer(shape, shape.conj())
    assert_allclose((by_lag.conj() * change).real.sum(), wave.conj() @ inverse @ wave, rtol=1e-10)
