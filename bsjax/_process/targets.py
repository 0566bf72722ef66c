"""The targets of a prediction, and how a factor's results become their means and variances.

A factor predicts both the data y and each column of the mean's design matrix X at the targets. The
part of X that it fails to predict carries the error of the mean's coefficients β into the
prediction, as in universal kriging.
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
    """The posterior means and variances that `predict`, `leave_one_out` and `one_step` return.

    Attributes:
        mean: The conditional mean. At t new points its shape is (t,), or (t, M) with M channels.
        variance: The conditional variance, of the same shape. Never negative.

    Example:
        >>> kernel = bsjax.PeakKernel(0.1, 0.01, 1.0)
        >>> prediction = bsjax.predict(kernel, np.ones(20), [20.0, 21.0], noise=0.1)
        >>> prediction.mean.shape, prediction.variance.shape
        ((2,), (2,))
    """

    mean: Inexact[Array, "..."]
    variance: Float[Array, "..."]


# The kriging means at the targets, of the data y and then of each column of the design matrix X;
# and the part of each target's prior variance that the data explain.
Explained = tuple[Inexact[Either, "t M 1+P"], Float[Either, "t M"]]
# The mean and covariance of all targets, with row = target · M + channel.
Joint = tuple[Inexact[Array, "t*M"], Inexact[Array, "t*M t*M"]]


@compiled
def _prior_variances(
    quantity: Quantity, widths: PairWidths | None, dtype: np.dtype
) -> Float[Array, "*t M"]:
    """Return the prior variance of `quantity` at a point, or of its mean over boxes of `widths`."""
    spectrum = quantity.spectrum(dtype)
    if widths is None:
        return diagonal(spectrum.variance())
    return diagonal(spectrum.box_acf(jnp.zeros(widths.shape[:-1], dtype), widths))


class Targets(eqx.Module):
    """What to predict and at which points, with the prior mean and its regression terms there."""

    quantity: Quantity
    points: Compensated  # measured from the start of the record; `Boxes` for means over boxes
    terms: Inexact[Either, "t M p"]  # the design matrix X; no columns if the mean is known
    uncertainty: Inexact[Either, "P P"]  # the error covariance of the mean's coefficients β
    level: Inexact[Either, "t M"] | MaybeNone  # the prior mean, which factors do not add

    def design(self) -> Inexact[Either, "t M P"]:
        """Return the design matrix at the targets: a column for each uncertain mean coefficient."""
        return self.terms

    def prediction(self, explained: Explained, extra_variances: Either = 0) -> Prediction:
        """Turn kriging results into each target's posterior mean and variance (universal kriging).

        `explained` holds the kriging means of the data and of each column of the mean's design
        matrix, and the reduction in variance due to the data. The returned variance is the prior
        variance minus that reduction, plus the variance due to the mean's uncertain coefficients,
        plus `extra_variances`. The returned mean does not include the prior mean.
        """
        dtype = explained[1].dtype
        prior = _prior_variances(self.quantity, pair_widths(self.points, self.points), dtype)
        prior, (means, reduction), design, uncertainty = on_host(
            (prior, explained, self.design(), self.uncertainty)
        )
        with setting(jnp, dtype):
            missed = design - means[..., 1:]
            mean_error = (missed @ uncertainty * missed.conj()).real.sum(-1)
            # At a noiseless observation the difference is zero, and rounding may take it below.
            variance = (
                namespace(prior, reduction).maximum(prior - reduction, 0)
                + mean_error
                + extra_variances
            )
        return Prediction(means[..., 0], variance)

    def joint(
        self, means: Inexact[Array, "t*M 1+P"], kriging_covariance: Inexact[Array, "t*M t*M"]
    ) -> Joint:
        """Return the targets' joint posterior mean and covariance, as in universal kriging.

        `means` are the kriging means of the data and of each column of the prior mean's design
        matrix. `kriging_covariance` is the posterior covariance if the mean's coefficients were
        known; this adds the effect of their uncertainty. The returned mean does not include the
        prior mean.
        """
        missed = self.design().reshape(means[:, 1:].shape) - means[:, 1:]
        covariance = kriging_covariance + matmul(matmul(missed, self.uncertainty), adjoint(missed))
        return means[:, 0], (covariance + adjoint(covariance)) / 2

    def draw_error(self, key: PRNGKeyArray, dtype: np.dtype) -> Inexact[Array, "P"]:
        """Draw the estimation error of the mean's regression coefficients, from its covariance.

        The draw is real or complex as `dtype` is, and is empty if the mean is known.
        """
        white = jax.random.normal(key, (len(self.uncertainty),), dtype)
        return matmul(square_root(self.uncertainty).astype(dtype), white) if len(white) else white
