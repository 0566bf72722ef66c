"""A small network of stations with a known covariance, and dense algebra for it."""

import numpy as np

STEP = 0.5


def covariance(lags):
    """Covariance of a field that drifts toward higher x as it decays."""
    t, x, y = np.moveaxis(lags, -1, 0)
    return np.exp(-abs(t) / 1.5 - np.hypot(x - 12 * t, y) ** 2 / 70**2)


def points(times, sites):
    return np.c_[np.repeat(times, len(sites)), np.tile(sites, (len(times), 1))]


def draw(rng, length, sites):
    """Draw the field at these sites, by circulant embedding in time."""
    steps = np.fft.fftfreq(4 * length) * 4 * length
    lags = np.zeros((len(steps), len(sites), len(sites), 3))
    lags[..., 0] = STEP * steps[:, None, None]
    lags[..., 1:] = sites[:, None] - sites
    variances, vectors = np.linalg.eigh(np.fft.fft(covariance(lags), axis=0))
    white = rng.normal(size=(*variances.shape, 2)) @ [1, 1j] * np.sqrt(np.maximum(variances, 0))
    waves = np.einsum("wij,wj->wi", vectors, white)
    return np.fft.ifft(waves, axis=0, norm="ortho").real[:length]


def with_gaps(rng, y):
    """y with scattered gaps, a site that starts late, and times with no values at all."""
    y = np.where(rng.random(y.shape) < 0.1, np.nan, y)
    y[: len(y) // 3, 1] = np.nan
    y[len(y) // 2 : len(y) // 2 + 2] = np.nan
    return y


def log_density(matrix, y):
    is_seen = ~np.isnan(y)
    matrix, y = matrix[np.ix_(is_seen, is_seen)], y[is_seen]
    half = 1 if np.iscomplexobj(y) else 0.5
    squares = (y.conj() @ np.linalg.solve(matrix, y)).real
    return -half * (np.linalg.slogdet(np.pi / half * matrix)[1] + squares)


def conditioned(fit, y, sites, targets, terms=None, records=0):
    """Universal kriging at targets, with the fit's prior on the sites' means.

    `records` has the record number of each row of y. Rows keep their times across records, and
    the targets belong to record 0.
    """
    both = np.r_[points(STEP * np.arange(len(y)), sites), targets]
    numbers = np.pad(np.broadcast_to(records, len(y)).repeat(len(sites)), (0, len(targets)))
    site_points = np.pad(both[:, 1:], [(0, 0), (1, 0)])
    smooth, white = np.asarray(fit._single().frame.site_means.variances)
    matrix = np.asarray(fit.kernel.gram(both)) * (numbers[:, None] == numbers)
    matrix = matrix + np.asarray(smooth * fit.kernel.gram(site_points) / fit.kernel.variance)
    matrix = matrix + white * (site_points[:, None] == site_points).all(-1)
    seen = np.flatnonzero(~np.isnan(y.ravel()))
    noise = np.concatenate(fit.noise) if isinstance(fit.noise, list) else fit.noise
    data_covariance = matrix[np.ix_(seen, seen)] + np.diag(
        np.broadcast_to(noise, y.shape).ravel()[seen]
    )
    cross = matrix[seen, y.size :]
    terms = np.ones((len(both), 1)) if terms is None else terms
    bordered = np.block(
        [[data_covariance, terms[seen]], [terms[seen].T, np.zeros(2 * terms.shape[1:])]]
    )
    right = np.r_[cross, terms[y.size :].T]
    weights = np.linalg.solve(bordered, right)
    mean = weights[: len(seen)].conj().T @ y.ravel()[seen]
    return mean, matrix[y.size :, y.size :] - weights.conj().T @ right
