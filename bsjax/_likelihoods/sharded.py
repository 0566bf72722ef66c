"""A likelihood over records that are split between devices.

Each device solves for its own records, and only sums pass between them. The curvature, which need
not be exact, comes from a sample of the records that all devices have.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._data.sharded import Sharded
from bsjax._likelihoods.interface import Directions, Evaluation, Objective, Solving
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import on_host


class Split(Objective):
    """`sample`'s likelihood, for all records."""

    sample: Solving
    whole: Sharded  # as they were given
    mean: Inexact[Either, "n M"]  # what was taken from each record, and then divided it
    scale: Float[Either, "M"]
    terms: Inexact[Either, "n p"]
    dither: Float[Either, ""]

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        regression, slope, noise_slope = on_host(_evaluate(self, acf, noise))
        return Evaluation(regression, slope, noise_slope, (acf, noise))

    def _in_sample(self, at: Evaluation) -> Evaluation:
        return self.sample.evaluate(*at.factors)

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        return self.data.copies * self.sample.information(self._in_sample(at), directions)

    def precision(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        return self.data.copies * self.sample.precision(self._in_sample(at))

    def residual_spectrum(self, at: Evaluation) -> tuple[Float[Either, "*F"], Float[Either, "*F"]]:
        return self.sample.residual_spectrum(self._in_sample(at))


@eqx.filter_jit
def _evaluate(split: Split, acf: Array, noise: Array) -> tuple[Any, ...]:
    axes = split.whole.axes

    def on_device(records: Array, split: Split, acf: Array, noise: Array) -> tuple[Any, ...]:
        like, count = split.data, len(records)
        values = (records.reshape(count, *split.mean.shape) - split.mean[None]) / split.scale
        values = values.reshape(-1, *like.values.shape[1:]).astype(like.values.dtype)
        # Records that were taken to be alike, and are not, give NaN.
        observed = ~jnp.isnan(values) | like.is_alike

        def repeated(array: Array) -> Array:
            return jnp.tile(array[: like.record_shape[0]], (count,) + (1,) * (array.ndim - 1))

        data = dataclasses.replace(
            like,
            values=jnp.where(observed, values, 0),
            observed=observed,
            noise=like.noise if like.has_uniform_noise else repeated(like.noise),
            points=None if like.points is None else repeated(like.points),
            records=count,
        )
        own = dataclasses.replace(
            split.sample.holding(data, split.terms, split.dither), mesh_axes=axes
        )
        at = own.evaluate(acf, noise)
        return at.regression, *jax.lax.psum((at.slope, at.noise_slope), axes)

    none: Any = None
    return split.whole.reduced(on_device, dataclasses.replace(split, whole=none), acf, noise)
