"""A user's Optax optimiser, in the coordinates of a fit."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

_REFUSED = {
    "LookaheadState": "lookahead, which needs two copies of the parameters",
    "SAMState": "sam, whose uphill steps keep it from the optimum",
    "SophiaState": "sophia, which needs second derivatives",
}
# Steps that end this near their start, as a share of their length, have gone round in circles.
_CIRCLING_STEPS, _CIRCLING_SHARE, _SLOWING = 40, 0.1, 0.3


def check_optimiser(optimizer: Any) -> None:
    """Raise unless a fit can use it."""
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
    """A factor on the steps. Those of a fixed length, as rmsprop's are, would never settle."""

    factor: Float[Array, ""]
    mark: Float[Array, "P"]  # where the latest run of steps began
    travelled: Float[Array, ""]

    def after(
        self, position: Float[Array, "P"], step: Float[Array, "P"], count: Int[Array, ""]
    ) -> "Pace":
        """Once the step of this number has led to `position`."""
        travelled = self.travelled + jnp.linalg.norm(step)
        is_due = count % _CIRCLING_STEPS == 0
        is_circling = jnp.linalg.norm(position - self.mark) < _CIRCLING_SHARE * travelled
        return Pace(
            jnp.where(is_due & is_circling, _SLOWING * self.factor, self.factor),
            jnp.where(is_due, position, self.mark),
            jnp.where(is_due, 0, travelled),
        )


def proposed(
    optimizer: Any,
    state: Any,
    position: Float[Array, "P"],
    loss: Float[Array, ""],
    gradient: Float[Array, "P"],
    loss_at: Callable[[Array], Array],
) -> tuple[Float[Array, "P"], Any]:
    """The optimiser's next step and state.

    It is told the loss above its expected minimum, ½‖gradient‖² where the Hessian is the identity.
    That has no units, and is what Polyak's step assumes.
    """
    excess = (gradient**2).sum() / 2
    step, new = optax.with_extra_args_support(optimizer).update(
        gradient,
        state,
        position,
        value=excess,
        grad=gradient,
        value_fn=lambda at: loss_at(at) - loss + excess,
    )
    return step.astype(position.dtype), optax.tree.cast_like(new, state)
