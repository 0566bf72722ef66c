"""The interface of factors: one record's covariance matrix K, prepared for prediction."""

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
    """A predictor (kriging solver) for one realisation of data, built on their covariance matrix.

    Some subclasses factorise the whole matrix once, and keep its solves with the data and with the
    mean's design matrix. Others factorise only a part of it near each target.
    """

    kernel: Kernel
    data: Observations  # one record's residuals, without a frame; perhaps padded with gaps

    @abc.abstractmethod
    def predict(self, targets: Targets) -> Prediction:
        """Return each target's posterior mean and variance, with a last axis of channels.

        The means leave out the prior mean.
        """


def columns_of(data: Observations) -> Inexact[Array, "n M 1+p"]:
    """Stack the data and their mean's design matrix as columns, zero where data are missing."""
    terms = mean_columns(data.term_rows(), data.channels) * data.rows()[1][..., None]
    return jnp.concatenate([data.column(), terms], -1)


class SolvingFactor(Factor):
    """A predictor that can also solve linear systems with the covariance matrix of all its data."""

    @abc.abstractmethod
    def solve(self, values: Inexact[Array, "*shape M"]) -> Inexact[Array, "*shape M"]:
        """Multiply `values` by the inverse of the data's covariance matrix.

        `values` must have the shape of `data.values`, and be zero where the data are missing.
        """

    def draw_on_grid(
        self,
        key: PRNGKeyArray,
        targets: Targets,
        steps: Int[np.ndarray, "t D"],
        shape: tuple[int, ...],
    ) -> Inexact[Array, "t M"]:
        """Draw from the posterior at targets on the data's grid, without their covariance matrix.

        By Matheron's rule the draw is z + E[process | data − z − simulated noise]. Here z is a draw
        from the prior, plus the effect of a random error in the mean's coefficients. The prior mean
        itself is not added. `steps` are the targets' grid indices, which may lie outside the data.
        `shape` is the shape of the data before any padding.
        """
        data = self.data.map_rows(lambda rows: rows[: shape[0]])
        start = -np.minimum(steps.min(0), 0)
        full_shape = tuple((np.maximum(steps.max(0) + 1, shape) + start).tolist())
        indices = tuple((steps + start).T)
        field_key, noise_key, mean_key = jax.random.split(key, 3)
        prior_draw = on_grid(field_key, self.kernel, full_shape, data.geometry.coordinates)
        error = targets.draw_error(mean_key, prior_draw.dtype)
        at_data = add_noise(
            noise_key, prior_draw[*map(slice, start, start + shape)], data.noise.variances
        )
        at_data += einsum("nmp,p->nm", columns_of(data)[..., 1:], error).reshape(at_data.shape)
        residuals = jnp.where(data.observed, data.values - at_data, 0)
        kriged = _kriged(self, residuals, tuple(start.tolist()), full_shape)
        return (prior_draw + kriged)[indices] + einsum("tmp,p->tm", targets.terms, error)


class ExactFactor(SolvingFactor):
    """A predictor that can also give the exact joint posterior covariance of the target points."""

    @abc.abstractmethod
    def joint(self, targets: Targets) -> Joint:
        """Return the targets' joint posterior mean, less the prior mean, and their covariance."""


@compiled
def _kriged(
    factor: SolvingFactor, values: Array, start: tuple[int, ...], shape: tuple[int, ...]
) -> Inexact[Array, "*shape M"]:
    """Krige from `values` at the data's points to every point of a larger grid of this `shape`.

    `factor` holds the data's grid, and solves with their covariance matrix. The data's first point
    has the index `start` in the larger grid. Only the kriging mean is returned.
    """
    data = factor.data
    padding = [(0, len(data.values) - len(values))] + [(0, 0)] * data.ndim
    weights = factor.solve(jnp.pad(values, padding))[: len(values)]
    counts = tuple(whole + n - 1 for whole, n in zip(shape, values.shape, strict=False))
    first = jnp.asarray(1 - np.add(start, values.shape[:-1]), data.dtype) * data.spacing
    table = factor.kernel._spectrum(data.dtype).box_acf_grid(
        counts, data.spacing, first, data.grid_widths
    )
    return convolved(table, weights)
