"""Support for Optax optimisers in the fit of a given kernel."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

# Optimisers that cannot work here, by the name of their state's class.
_REFUSED = {
    "LookaheadState": "lookahead, which needs two copies of the parameters",
    "SAMState": "sam, whose uphill steps keep it from the optimum",
    "SophiaState": "sophia, which needs second derivatives",
}
# If a run of 40 steps ends within a tenth of its path's length from its start, the optimiser is
# circling the optimum, and later steps shrink by the last factor. A shorter run or a larger share
# would settle sooner, but could slow an optimiser that is still making progress.
_CIRCLING_STEPS, _CIRCLING_SHARE, _SLOWING = 40, 0.1, 0.3


def check_optimiser(optimizer: Any) -> None:
    """Raise a TypeError unless `optimizer` is an Optax optimiser that `fit` can use."""
    if not (hasattr(optimizer, "update") and hasattr(optimizer, "init")):
        raise TypeError("optimizer must be an Optax optimiser, such as optax.adam(0.05).")
    with warnings.catch_warnings(action="ignore"):
        state = jax.eval_shape(optimizer.init, jax.ShapeDtypeStruct((2,), jnp.float32))
    for part in jax.tree.leaves(state, lambda part: type(part).__name__ in _REFUSED):
        if type(part).__name__ in _REFUSED:
            raise TypeError(
                f"optimizer cannot be Optax's {_REFUSED[type(part).__name__]}. Use another, such "
                "as optax.adam(0.05), or None for L-BFGS."
            )


class Pace(NamedTuple):
    """A factor that shrinks an optimiser's steps when they go round in circles.

    Without it, steps of a fixed length, as rmsprop's are, would never settle at the optimum.
    """

    factor: Float[Array, ""]
    mark: Float[Array, "P"]  # where the latest run of steps began
    travelled: Float[Array, ""]  # the length of the path since then

    def after(
        self, position: Float[Array, "P"], step: Float[Array, "P"], count: Int[Array, ""]
    ) -> "Pace":
        """Update the step-size factor after step number `count`, which led to `position`.

        At fixed intervals it shrinks if the net displacement is small beside the distance
        travelled.
        """
        travelled = self.travelled + jnp.linalg.norm(step)
        ends_run = count % _CIRCLING_STEPS == 0
        is_circling = jnp.linalg.norm(position - self.mark) < _CIRCLING_SHARE * travelled
        return Pace(
            jnp.where(ends_run & is_circling, _SLOWING * self.factor, self.factor),
            jnp.where(ends_run, position, self.mark),
            jnp.where(ends_run, 0, travelled),
        )


def propose_step(
    optimizer: Any,
    state: Any,
    position: Float[Array, "P"],
    loss: Float[Array, ""],
    gradient: Float[Array, "P"],
    loss_at: Callable[[Array], Array],
) -> tuple[Float[Array, "P"], Any]:
    """Return an Optax optimiser's next step and its new state.

    The loss that the optimiser sees, as `value` and through `loss_at`, is shifted to equal
    ½‖gradient‖² at `position`. With a Hessian near the identity its minimum is then about zero, as
    Polyak's step size assumes.
    """
    excess = (gradient**2).sum() / 2
    step, new_state = optax.with_extra_args_support(optimizer).update(
        gradient,
        state,
        position,
        value=excess,
        grad=gradient,
        value_fn=lambda point: loss_at(point) - loss + excess,
    )
    return step.astype(position.dtype), optax.tree.cast_like(new_state, state)
