"""Conditional distributions from a whole covariance matrix, in NumPy."""

import numpy as np
import scipy.linalg


def posterior_at(model, y, x, x_new, noise):
    """The flattened mean and the covariance at new points."""
    kept = ~np.isnan(y.ravel())
    cross = model.gram(x, x_new)[kept]
    weights = np.linalg.solve(model.covariance(x, noise)[np.ix_(kept, kept)], cross).conj().T
    return weights @ y.ravel()[kept], model.gram(x_new) - weights @ cross


def _shaped_as_y(y, kept, *parts):
    results = np.full((len(parts), y.size), np.nan, y.dtype)
    results[:, kept] = parts
    return results.reshape(-1, *y.shape)


def dense_leave_one_out(covariance, y):
    """Each value's mean and variance given all the other values."""
    kept = np.flatnonzero(~np.isnan(y.ravel()))
    values = y.ravel()[kept]
    precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
    variances = 1 / precision.diagonal().real
    return _shaped_as_y(y, kept, values - variances * (precision @ values), variances)


def dense_one_step(covariance, y, times):
    """Each value's mean and variance given the values at earlier times."""
    times = np.ravel(times).repeat(y.size // len(times))
    kept = np.flatnonzero(~np.isnan(y.ravel()))
    kept = kept[np.argsort(times[kept], kind="stable")]
    covariance = covariance[np.ix_(kept, kept)]
    lower = np.linalg.cholesky(covariance)
    white = scipy.linalg.solve_triangular(lower, y.ravel()[kept], lower=True)
    earlier = lower * (times[kept] < times[kept, None])
    return _shaped_as_y(
        y, kept, earlier @ white, covariance.diagonal() - (abs(earlier) ** 2).sum(1)
    )
