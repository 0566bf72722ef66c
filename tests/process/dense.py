"""Conditional distributions from a whole covariance matrix, in NumPy."""

import numpy as np
import scipy.linalg


def given_data(model, y, x, x_new, noise):
    """The flattened mean and the covariance at new points."""
    kept = ~np.isnan(y.ravel())
    cross = model.gram(x, x_new)[kept]
    weights = np.linalg.solve(model.covariance(x, noise)[np.ix_(kept, kept)], cross).conj().T
    return weights @ y.ravel()[kept], model.gram(x_new) - weights @ cross


def _like(y, kept, *parts):
    results = np.full((len(parts), y.size), np.nan, y.dtype)
    results[:, kept] = parts
    return results.reshape(-1, *y.shape)


def from_the_others(covariance, y):
    """Each value's mean and variance given all the other values."""
    kept = np.flatnonzero(~np.isnan(y.ravel()))
    values = y.ravel()[kept]
    precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
    variances = 1 / precision.diagonal().real
    return _like(y, kept, values - variances * (precision @ values), variances)


def from_earlier_times(covariance, y, times):
    """Each value's mean and variance given the values at earlier times."""
    times = np.ravel(times).repeat(y.size // len(times))
    kept = np.flatnonzero(~np.isnan(y.ravel()))
    kept = kept[np.argsort(times[kept], kind="stable")]
    covariance = covariance[np.ix_(kept, kept)]
    lower = np.linalg.cholesky(covariance)
    white = scipy.linalg.solve_triangular(lower, y.ravel()[kept], lower=True)
    earlier = lower * (times[kept] < times[kept, None])
    return _like(y, kept, earlier @ white, covariance.diagonal() - (abs(earlier) ** 2).sum(1))
