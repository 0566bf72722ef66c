"""Held-out predictions of the observed values: leave-one-out, and one step ahead."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._data.large_levels import delivered, predictions_survive_rounding
from bsjax._data.observations import Observations
from bsjax._data.station_rows import by_site
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import require_finite
from bsjax._linalg.arrays import Either, is_concrete
from bsjax._linalg.portable import on_device, on_host, setting
from bsjax._process.checking import leave_one_out_errors
from bsjax._process.innovations import one_step_errors
from bsjax._process.targets import Prediction


def _from_errors(
    kernel: Kernel,
    data: Observations,
    errors: Inexact[Either, "n M"],
    variances: Float[Either, "n M"],
    noise: Float[Array, "..."] | None,
) -> Prediction:
    """Turn held-out errors into predictions: each observed value minus its error.

    `data` holds residuals, so the mean is added back. `noise` is the noise variance of a single
    value. It is needed only if repeated values at one point were averaged into one, and then
    replaces the smaller noise of that average in `variances`.
    """
    if is_concrete(variances) and np.isnan(variances).all():
        require_finite(variances, kernel, data)
    frame = data.frame
    values, _, merged_noise = data.on_host().rows()
    terms = data.with_terms().term_rows()[:, 0]
    with setting(jnp, data.precision):
        means = frame.mean.level + terms @ frame.mean.coefficients + values - errors
        if data.stations:
            means = (by_site(data, means) + frame.site_means.offsets[:, None]).reshape(-1, 1)
        if frame.merged_into is not None:
            # Repeated values at one point were merged, and so are held out together. Each gets the
            # noise variance of a single value in place of that of their mean.
            rows, noise = on_host((frame.merged_into, noise))
            means, variances = means[rows], (variances - merged_noise + noise)[rows]
    return Prediction(means.reshape(data.values.shape), variances.reshape(data.values.shape))


def leave_one_out(
    kernel: Kernel, data: Observations, noise: Float[Array, "..."] | None = None
) -> Prediction:
    """Predict each observed value from all the others, with the noise in its variance.

    If the mean's coefficients are uncertain, they too are estimated without that value. Large data
    use only nearby values. `noise`, the noise variance of a single value, is needed only if
    repeated values at one point were averaged into one.
    """
    is_mean_known = data.frame.mean.covariance is None
    errors = leave_one_out_errors(kernel, data if is_mean_known else data.with_terms())
    return _from_errors(kernel, data, *errors, noise)


def one_step(
    kernel: Kernel, data: Observations, noise: Float[Array, "..."] | None = None
) -> Prediction:
    """Predict each observed value from those at earlier times, treating the mean as known.

    The variances include the noise. `noise`, the noise variance of a single value, is needed only
    if repeated values at one point were averaged into one.
    """
    if data.ndim > 1 and not data.stations:
        raise ValueError(
            f"one_step needs a series, but these data have {data.ndim} axes, and so no earlier "
            "values. Use leave_one_out, or hide the later times with NaN and predict them."
        )
    return _from_errors(kernel, data, *one_step_errors(kernel, data), noise)


def arranged_as_y(data: Observations, prediction: Prediction) -> Prediction:
    """Rearrange a prediction of each observation into the shape and order of the user's data y."""
    return Prediction._make(data.frame.arranged_as_y(part, np.nan) for part in prediction)


def as_given(data: Observations, prediction: Prediction) -> Prediction:
    """Give a prediction of each observation the shape, order and float type of the user's data y.

    If rounding to that type would spoil the means, they stay in float64 as NumPy arrays.
    """
    means, variances = arranged_as_y(data, prediction)
    survives_rounding = predictions_survive_rounding(data, *prediction)
    return Prediction(
        delivered(means, data, survives_rounding), on_device(variances, data.precision)
    )
