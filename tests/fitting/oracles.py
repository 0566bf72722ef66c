"""Maximum likelihood for covariances that are linear in their parameters, in NumPy and SciPy."""

import numpy as np
from scipy.optimize import minimize

from tests.inference.oracles import log_density


def unit_grams(model, x):
    """The covariance matrix of each B-spline of a model without channels."""
    units = np.eye(model.coefficients.size).reshape(-1, *model.coefficients.shape)
    return np.stack([model.but(coefficients=unit).gram(x) for unit in units])


def _value_and_gradient(weights, grams, y, noise):
    kept = ~np.isnan(y)
    covariance = np.tensordot(weights, grams, 1) + np.diag(np.resize(noise, len(y)))
    inverse = np.linalg.inv(covariance[np.ix_(kept, kept)])
    solved = inverse @ y[kept]
    excess = np.outer(solved, solved.conj()) - inverse
    slope = np.einsum("ij,pji->p", excess, grams[:, kept][:, :, kept]).real
    return log_density(covariance, y), slope / (1 if np.iscomplexobj(grams) else 2)


def _maximise(function, start, bounds=None):
    def negated(point):
        value, slope = function(point)
        return -value, -slope

    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000}
    result = minimize(negated, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return result.x, -result.fun


def dense_optimum(grams, y, noise=0.0):
    """The likeliest non-negative weights of these matrices, and their log-likelihood."""
    start, bounds = np.ones(len(grams)), [(1e-10, None)] * len(grams)
    return _maximise(
        lambda weights: _value_and_gradient(weights, grams, y.ravel(), noise), start, bounds
    )


def penalised_optimum(grams, y, smoothing):
    """The likeliest weights under a penalty on the differences of their logarithms."""
    differences = np.diff(np.eye(len(grams)), axis=0)

    def function(logs):
        value, slope = _value_and_gradient(np.exp(logs), grams, y, 0.0)
        pull = smoothing * differences.T @ differences @ logs
        return value - logs @ pull / 2, slope * np.exp(logs) - pull

    return np.exp(_maximise(function, np.zeros(len(grams)))[0])


def matrix_optimum(model, x, y, lead_lag=True):
    """The highest log-likelihood over positive semi-definite coefficients."""
    shape, parts = model.coefficients.shape, np.array([1, 1j] if lead_lag else [1])
    units = np.eye(model.coefficients.size).reshape(-1, *shape)
    units = np.concatenate([part * units for part in parts])
    units = (units + units.conj().swapaxes(-1, -2)) / 2
    grams = np.stack([model.but(coefficients=unit).gram(x) for unit in units])

    def flat(matrices):
        return np.concatenate([(matrices / part).real.ravel() for part in parts])

    def matrices_of(vector):
        return np.tensordot(parts, vector.reshape(-1, *shape), 1)

    def function(vector):
        root = matrices_of(vector)
        value, slope = _value_and_gradient(
            flat(root @ root.conj().swapaxes(-1, -2)), grams, y.ravel(), 0.0
        )
        return value, flat(2 * matrices_of(slope) @ root)

    return _maximise(function, flat(np.broadcast_to(np.eye(shape[-1]), shape)))[1]


def whittle_optimum(design, periodogram):
    """The likeliest weights of a real series' spectra, given at every Fourier frequency."""

    def function(weights):
        expected = weights @ design
        value = -(np.log(2 * np.pi * expected) + periodogram / expected).sum() / 2
        return value, design @ ((periodogram - expected) / expected**2) / 2

    return _maximise(function, np.ones(len(design)), [(1e-10, None)] * len(design))


def inverse_information(grams, weights):
    """The inverse of the expected Hessian of a real Gaussian log-likelihood in the weights."""
    whitened = np.linalg.solve(np.tensordot(weights, grams, 1), grams)
    return np.linalg.inv(np.einsum("pij,qji->pq", whitened, whitened) / 2)
