"""The Levinson recursion for block Toeplitz matrices: O(n²M³) time, O(nM²) memory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._arrays import adjoint
from bsjax._linalg.hermitian import inverse, multiply, whitener

# Early orders run on shorter arrays. Each stage compiles apart, so scalars, which
# seldom come here, have one.
_STAGES = 4
_SHORTEST_STAGE = 256


class Predictors(NamedTuple):
    """The errors Σ_k filter[k] X(t − k) of predicting a window's last and first values."""

    forward: Inexact[Array, "n M M"]
    backward: Inexact[Array, "n M M"]
    forward_variance: Inexact[Array, "M M"]
    backward_variance: Inexact[Array, "M M"]
    log_determinants: Float[Array, "n"]  # of the forward variance, at every order


def levinson(acf: Inexact[Array, "n M M"]) -> Predictors:
    """The predictors of order n − 1. NaN if `acf` is not positive definite."""
    count, size, _ = acf.shape
    # Filters are (M, lags · M) matrices. Column block c of `lags` is acf(count − 1 − c)ᵀ.
    lags = jnp.pad(acf[::-1].reshape(-1, size).T, [(0, 0), (0, count * size)])

    def step(p: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        forward, backward, variances, history = state
        window = jax.lax.dynamic_slice_in_dim(lags, (count - 1 - p) * size, forward.shape[1], 1)
        mismatch = jax.lax.dot_general(forward, window, (((1,), (1,)), ((), ())), "highest")
        both = jnp.stack([mismatch, adjoint(mismatch)])
        gains = multiply(both, inverse(variances[::-1]))
        shifted = jnp.pad(backward[:, :-size], [(0, 0), (size, 0)])
        variances = variances - multiply(gains, both[::-1])
        return (
            forward - multiply(gains[0], shifted),
            shifted - multiply(gains[1], forward),
            variances,
            jax.lax.dynamic_update_index_in_dim(history, variances[0], p, 0),
        )

    identity = jnp.eye(size, dtype=acf.dtype)
    state = (identity, identity, jnp.stack([acf[0]] * 2), jnp.broadcast_to(acf[0], acf.shape))
    stages = 1 if size == 1 else min(_STAGES, max(count // _SHORTEST_STAGE, 1))
    done = 1
    for stage in range(1, stages + 1):
        length = count * stage // stages
        room = [(0, 0), (0, (length - done) * size)]
        state = (jnp.pad(state[0], room), jnp.pad(state[1], room), *state[2:])
        state = jax.lax.fori_loop(done, length, step, state)
        done = length
    forward, backward = (jnp.swapaxes(f.reshape(size, count, size), 0, 1) for f in state[:2])
    return Predictors(forward, backward, state[2][0], state[2][1], whitener(state[3])[1])
