"""No factorisation reaches LAPACK as a batch, since batched calls can hang XLA's thread pool."""

import pathlib
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import bsjax
from bsjax._linalg import lapack
from tests.inference.oracles import white

BATCHES = """
import jax, numpy as np, bsjax

knots, points = bsjax.uniform_knots(6, 1), np.random.default_rng(0).uniform(0, 200, 200)
y, targets = np.sin(points), np.linspace(0, 200, 50)

def work(key, coefficients):
    kernel = bsjax.SplineKernel(knots, coefficients, degree=1)
    return (
        bsjax.sample(key, kernel, 200),
        bsjax.sample(key, kernel, x=points),
        bsjax.predict(kernel, y, targets, noise=0.1),
        bsjax.predict(kernel, y, targets, x=points, noise=0.1),
    )

batched = jax.jit(jax.vmap(work))
keys = jax.random.split(jax.random.key(0), 64)
coefficients = np.random.default_rng(1).uniform(0.5, 2, (64, 8))
for _ in range(30):
    results = jax.block_until_ready(batched(keys, coefficients))
print(all(np.isfinite(part).all() for part in jax.tree.leaves(results)))
"""


@pytest.mark.slow
def test_batches_of_draws_and_predictions_do_not_hang():
    done = subprocess.run(
        [sys.executable, "-c", BATCHES], capture_output=True, text=True, timeout=300, check=True
    )
    assert done.stdout.split() == ["True"]


def test_only_one_module_calls_jaxs_factorisations():
    call = re.compile(r"jax\.scipy\.linalg|lax\.linalg|(jnp|xp|\))\.linalg\.(?!norm)|p\.polyfit")
    package = pathlib.Path(bsjax.__file__).parent
    callers = {path.name for path in package.rglob("*.py") if call.search(path.read_text())}
    assert callers == {"lapack.py"}


def covariances(real):
    roots = white((3, 2, 5, 7), real)
    return roots @ roots.conj().swapaxes(-1, -2)


def projector(values, vectors):
    return values, vectors[..., :1] @ vectors[..., :1].conj().swapaxes(-1, -2)


# Each pair takes matrices and right-hand sides: bsjax's routine, and JAX's own.
ROUTINES = {
    "cholesky": (lambda a, b: lapack.cholesky(a), lambda a, b: jnp.linalg.cholesky(a)),
    "solve": (lambda a, b: lapack.cholesky_solve(lapack.cholesky(a), b), jnp.linalg.solve),
    "eigh": (lambda a, b: projector(*lapack.eigh(a)), lambda a, b: projector(*jnp.linalg.eigh(a))),
}


def with_two_derivatives(routine):
    def loss(matrices, right):
        results = routine((matrices + matrices.conj().swapaxes(-1, -2)) / 2, right)
        return sum(jnp.sin(part.real + part.imag).sum() for part in jax.tree.leaves(results))

    return lambda *arguments: jax.jvp(jax.value_and_grad(loss, (0, 1)), arguments, arguments)


@pytest.mark.parametrize(
    ("name", "real", "axes"),
    [
        ("cholesky", False, (0, 0)),
        ("eigh", False, (0, 0)),
        ("solve", False, (0, 0)),
        ("solve", True, (None, 0)),
        ("solve", True, (0, None)),
    ],
)
def test_batches_and_their_derivatives_match_jax_one_matrix_at_a_time(name, real, axes):
    stacks = covariances(real), white((3, 2, 5, 4), real, seed=1)
    arguments = [stack if axis == 0 else stack[0] for stack, axis in zip(stacks, axes, strict=True)]
    ours, theirs = (
        jax.jit(jax.vmap(with_two_derivatives(routine), axes)) for routine in ROUTINES[name]
    )
    results = (jax.tree.leaves(function(*arguments)) for function in (ours, theirs))
    for found, expected in zip(*results, strict=True):
        assert_allclose(found, expected, rtol=1e-8, atol=1e-9)
    batch_axes = re.findall(r'num_batch_dims = "(\d+)"', ours.lower(*arguments).as_text())
    assert set(batch_axes) == {"0"}
