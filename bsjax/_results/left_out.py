"""Predicting the outliers that a robust fit left out, for its `leave_one_out`."""

import numpy as np

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.boxes import widths_of, with_widths
from bsjax._linalg.compensated import Compensated
from bsjax._process.quantity import Quantity
from bsjax._process.stations import conditional_on
from bsjax._process.targets import Prediction


def with_outliers_predicted(
    kernel: Kernel, data: Observations, held_out: Prediction, noise: np.ndarray, in_float64: bool
) -> Prediction:
    """Fill in the leave-one-out predictions `held_out` at the outliers that a robust fit dropped.

    Each outlier is predicted from the values that were kept, and `noise` is added to its variance.
    `in_float64` solves in double precision on the CPU. No argument may be traced.
    """
    frame = data.frame
    sites = data.stations or 1  # all stations at one time are predicted together
    is_outlier = np.asarray(frame.outliers).reshape(data.records, -1, sites * data.channels)
    shape = *is_outlier.shape[:2], sites
    points = data.with_exact_places().locations().reshape(*shape, data.ndim)[:, :, 0]
    points = (points + frame.starts.total[:, None])[..., : 1 if data.stations else None]
    widths = widths_of(data.with_exact_places().places())
    covariates = frame.mean.covariates.reshape(*shape, len(frame.mean.names))
    covariates = covariates if data.stations else covariates[:, :, 0]
    means = np.zeros(is_outlier.shape, held_out.mean.dtype)
    variances = np.zeros(is_outlier.shape)
    for record in np.flatnonzero(is_outlier.any((1, 2))).tolist():
        rows = record, is_outlier[record].any(1)
        conditional = conditional_on(kernel, data, record, in_float64)._factorised(None)
        locations = with_widths(
            Compensated(points[rows]),
            None if widths is None else widths.reshape(points.shape)[rows],
        )
        targets = conditional._targets(Quantity.of(kernel), locations, covariates[rows])
        means[rows], variances[rows] = conditional._predict(targets)
    predicted = means.reshape(data.values.shape), variances.reshape(data.values.shape) + noise
    pairs = zip(predicted, held_out, strict=True)
    return Prediction._make(np.where(frame.outliers, *pair) for pair in pairs)
