"""The distribution that `to_numpyro` returns."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from bsjax._devices import on_any_mesh
from bsjax._process.gaussian_process import GaussianProcess


@on_any_mesh
def _log_prob(process: GaussianProcess, y: Array) -> Float[Array, "..."]:
    """Return the log-density of `y`, or −inf where the covariance is singular."""
    # A sampler rejects a draw at −inf, while an error would end its search for a starting point.
    value = process._log_prob(y)[0]
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


class ProcessDistribution(Distribution):
    """A `GaussianProcess` as a NumPyro distribution. A batch from `vmap` sets its batch shape."""

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("process",)

    def __init__(self, process: GaussianProcess) -> None:
        self.process = process
        batch_shape = process._domain.origin.rounded.shape[:-1]
        super().__init__(batch_shape=batch_shape, event_shape=process.shape)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        """All real arrays of the event's shape."""
        return constraints.independent(constraints.real, len(self.event_shape))

    def _for_each_process(self, function: Callable[..., Array], leading_axes: int) -> Any:
        """Return `function(process, array)` vectorised over this distribution's batch axes.

        In `array` and in the result, the batch axes come after the first `leading_axes` axes.
        """
        for _ in self.batch_shape:
            function = jax.vmap(function, (0, leading_axes), leading_axes)
        return function

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Inexact[Array, "..."]:
        """Draw data from the process, with its mean and noise included."""
        keys = jax.random.split(key, (math.prod(sample_shape), *self.batch_shape))
        draw = jax.vmap(on_any_mesh(GaussianProcess._sample), (None, 0))
        draws = self._for_each_process(draw, 1)(self.process, keys)
        return draws.reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "..."]:
        """Return the log-density of the data `value`, or −inf where the covariance is singular."""
        leading_axes = jnp.ndim(value) - len(self.shape())
        if self.batch_shape and leading_axes < 0:  # all processes are given the same data
            value, leading_axes = jnp.broadcast_to(value, self.shape()), 0
        return self._for_each_process(_log_prob, leading_axes)(self.process, value)
