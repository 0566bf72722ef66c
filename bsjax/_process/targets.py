"""What a prediction asks for, and how the answers of a factor become that prediction.

Let a factor predict y and each column of the mean's X at the targets. An error in the mean's
coefficients β then shows in as much of X as was not predicted, which is universal kriging.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from bsjax._linalg.arrays import Either, MaybeNone, adjoint, diagonal, matmul, namespace
from bsjax._linalg.boxes import PairWidths, pair_widths
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled
from bsjax._linalg.hermitian import square_root
from bsjax._linalg.portable import on_host, setting
from bsjax._process.quantity import Quantity


class Prediction(NamedTuple):
    """Conditional means and variances.

    Attributes:
        mean: The conditional mean. At t new points its shape is (t,), or (t, M) with channels.
        variance: The conditional variance, of the same shape. Never negative.
    """

    mean: Inexact[Array, "..."]
    variance: Float[Array, "..."]


# The targets' means given each column of [y, X], and the variances that the data explain.
Explained = tuple[Inexact[Either, "t M 1+P"], Float[Either, "t M"]]
# The mean and covariance of all targets, with row = target · M + channel.
Joint = tuple[Inexact[Array, "t*M"], Inexact[Array, "t*M t*M"]]


@compiled
def _prior_variances(
    quantity: Quantity, widths: PairWidths | None, dtype: np.dtype
) -> Float[Array, "*t M"]:
    """The quantity's variance at a point, or that of its mean over each box."""
    spectrum = quantity.own(dtype)
    if widths is None:
        return diagonal(spectrum.variance())
    return diagonal(spectrum.box_acf(jnp.zeros(widths.shape[:-1], dtype), widths))


class Targets(eqx.Module):
    """A quantity at some points, and what the mean is made of there."""

    quantity: Quantity
    points: Compensated  # from the start of the record; `Boxes` for means over boxes
    terms: Inexact[Either, "t M p"]  # X, which has no columns if the mean counts as known
    uncertainty: Inexact[Either, "P P"]  # the covariance of the error in β
    level: Inexact[Either, "t M"] | MaybeNone  # the mean, which factors leave out

    def design(self) -> Inexact[Either, "t M P"]:
        """The columns that multiply β at the targets."""
        return self.terms

    def prediction(self, explained: Explained, own_variances: Either = 0) -> Prediction:
        """Each target's mean and variance. `own_variances` are those that no data could explain.

        Concrete input is taken on the host, so that a new number of targets compiles nothing here.
        """
        dtype = explained[1].dtype
        prior = _prior_variances(self.quantity, pair_widths(self.points, self.points), dtype)
        prior, (means, known), design, uncertainty = on_host(
            (prior, explained, self.design(), self.uncertainty)
        )
        with setting(jnp, dtype):
            missed = design - means[..., 1:]
            of_mean = (missed @ uncertainty * missed.conj()).real.sum(-1)
            # At a noiseless observation the difference is zero, and rounding may take it below.
            variance = namespace(prior, known).maximum(prior - known, 0) + of_mean + own_variances
        return Prediction(means[..., 0], variance)

    def joint(self, means: Inexact[Array, "t*M 1+P"], left: Inexact[Array, "t*M t*M"]) -> Joint:
        """The joint mean and covariance, from the covariance that is `left` if β is known."""
        missed = self.design().reshape(means[:, 1:].shape) - means[:, 1:]
        covariance = left + matmul(matmul(missed, self.uncertainty), adjoint(missed))
        return means[:, 0], (covariance + adjoint(covariance)) / 2

    def draw_error(self, key: PRNGKeyArray, dtype: np.dtype) -> Inexact[Array, "P"]:
        """One draw of the error in β, as real or complex numbers of this type."""
        white = jax.random.normal(key, (len(self.uncertainty),), dtype)
        return matmul(square_root(self.uncertainty).astype(dtype), white) if len(white) else white
