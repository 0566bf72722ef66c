"""The covariance matrix K of one record, prepared so that targets can be predicted from it."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int, PRNGKeyArray

from bsjax._data.mean import mean_columns
from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.arrays import einsum
from bsjax._linalg.compiling import compiled
from bsjax._process.factors.field_solve import convolved
from bsjax._process.sampling import add_noise, on_grid
from bsjax._process.targets import Joint, Prediction, Targets


class Factor(eqx.Module):
    """K, with its solve of the data and of their mean's columns. It is written in plain JAX."""

    kernel: Kernel
    data: Observations  # one record's residuals, without a frame; perhaps padded with gaps

    @abc.abstractmethod
    def predict(self, targets: Targets) -> Prediction:
        """Each target's mean and variance, with a last axis of channels."""


def columns_of(data: Observations) -> Inexact[Array, "n M 1+p"]:
    """The values y and the mean's columns X, with zeros where y is missing."""
    terms = mean_columns(data.term_rows(), data.channels) * data.rows()[1][..., None]
    return jnp.concatenate([data.column(), terms], -1)


class SolvingFactor(Factor):
    """A factor that can solve with the whole of K."""

    @abc.abstractmethod
    def solve(self, values: Inexact[Array, "*shape M"]) -> Inexact[Array, "*shape M"]:
        """K⁻¹ times values that are shaped like `data` and are zero where those are missing."""

    def draw_on_grid(
        self,
        key: PRNGKeyArray,
        targets: Targets,
        steps: Int[np.ndarray, "t D"],
        shape: tuple[int, ...],
    ) -> Inexact[Array, "t M"]:
        """A conditional draw at these steps of the data's grid, which has this shape unpadded.

        By Matheron's rule it is z + E[process | data − z − noise], for a free draw z that includes
        a draw of the error in the mean. No matrix is formed for the targets.
        """
        data = self.data.map_rows(lambda rows: rows[: shape[0]])
        start = -np.minimum(steps.min(0), 0)
        whole = tuple((np.maximum(steps.max(0) + 1, shape) + start).tolist())
        places = tuple((steps + start).T)
        field_key, noise_key, mean_key = jax.random.split(key, 3)
        free = on_grid(field_key, self.kernel, whole, data.geometry.coordinates)
        error = targets.draw_error(mean_key, free.dtype)
        at_data = add_noise(
            noise_key, free[*map(slice, start, start + shape)], data.noise.variances
        )
        at_data += einsum("nmp,p->nm", columns_of(data)[..., 1:], error).reshape(at_data.shape)
        rest = jnp.where(data.observed, data.values - at_data, 0)
        kriged = _kriged(self, rest, tuple(start.tolist()), whole)
        return (free + kriged)[places] + einsum("tmp,p->tm", targets.terms, error)


class ExactFactor(SolvingFactor):
    """A factor that gives the joint covariance of targets, given all its data."""

    @abc.abstractmethod
    def joint(self, targets: Targets) -> Joint:
        """The mean and covariance of all targets."""


@compiled
def _kriged(
    factor: SolvingFactor, values: Array, start: tuple[int, ...], shape: tuple[int, ...]
) -> Inexact[Array, "*shape M"]:
    """The mean given `values` on a grid of this shape, in which they begin at `start`."""
    data = factor.data
    padding = [(0, len(data.values) - len(values))] + [(0, 0)] * data.ndim
    weights = factor.solve(jnp.pad(values, padding))[: len(values)]
    counts = tuple(whole + n - 1 for whole, n in zip(shape, values.shape, strict=False))
    first = jnp.asarray(1 - np.add(start, values.shape[:-1]), data.dtype) * data.spacing
    table = factor.kernel._spectrum(data.dtype).box_acf_grid(
        counts, data.spacing, first, data.grid_widths
    )
    return convolved(table, weights)
