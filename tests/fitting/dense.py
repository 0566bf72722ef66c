"""Universal kriging and the restricted likelihood (REML), by dense algebra on a fitted kernel."""

import numpy as np
import scipy.interpolate
import scipy.linalg


def gram(kernel, a, b):
    """Gram matrix of a 1-D spline kernel by Gauss–Legendre quadrature, without bsjax's ACF."""
    knots, size = np.sort(np.asarray(kernel.knots, float)), kernel.channels or 1
    lags, index = np.unique(np.subtract.outer(a, b), return_inverse=True)
    turns = np.ptp(knots) * (np.abs(lags).max() + 50 * (size > 1))
    edges = np.union1d(knots, np.linspace(knots[0], knots[-1], int(turns / 2) + 2))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    omega, weights = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    coefficients = np.asarray(kernel.coefficients).reshape(-1, size, size)
    degree = kernel.degree
    padded = np.pad(coefficients, [(degree, degree), (0, 0), (0, 0)])
    values = scipy.interpolate.BSpline(np.pad(knots, degree, "edge"), padded, degree)(omega)
    if getattr(kernel, "delays", None) is not None:
        delays = np.asarray(kernel.delays)
        values = values * np.exp(2j * np.pi * omega[:, None, None] * (delays - delays[:, None]))
    acf = np.tensordot(np.exp(2j * np.pi * np.outer(lags, omega)) * weights, values, 1)
    blocks = (acf.real if kernel.real else acf)[index.reshape(len(a), len(b))]
    return blocks.swapaxes(1, 2).reshape(len(a) * size, -1)


class Dense:
    """Records (x, y, X) of one process, with y of shape (n,) or (n, M) and NaN for missing."""

    def __init__(self, kernel, records, noise=0.0, gram=gram):
        self.kernel, self.records, self.gram, self.size = (
            kernel,
            records,
            gram,
            kernel.channels or 1,
        )
        y = np.concatenate([np.ravel(y) for _, y, _ in records])
        self.is_seen = ~np.isnan(y)
        self.y = y[self.is_seen]
        self.X = np.kron(np.concatenate([X for *_, X in records]), np.eye(self.size))[self.is_seen]
        K = scipy.linalg.block_diag(*(gram(kernel, x, x) for x, *_ in records))
        K = K + np.diag(np.resize(np.asarray(noise), len(K)))
        self.K = K[np.ix_(self.is_seen, self.is_seen)]
        self.W = np.linalg.inv(self.K)
        self.covariance = np.linalg.inv(self.X.conj().T @ self.W @ self.X)
        self.beta = self.covariance @ self.X.conj().T @ self.W @ self.y
        self.residuals = self.y - self.X @ self.beta

    def log_likelihood(self, is_restricted=False):
        half = 0.5 if self.kernel.real else 1.0
        deviance = (
            np.linalg.slogdet(self.K)[1] + (self.residuals.conj() @ self.W @ self.residuals).real
        )
        deviance -= is_restricted * np.linalg.slogdet(self.covariance)[1]
        return -half * (deviance + len(self.y) * np.log(np.pi / half))

    def predict(self, x, X, record=0):
        cross = [
            self.gram(self.kernel, x, record_x) * (i == record)
            for i, (record_x, *_) in enumerate(self.records)
        ]
        cross, X = np.hstack(cross)[:, self.is_seen], np.kron(X, np.eye(self.size))
        missed = X - cross @ self.W @ self.X
        covariance = self.gram(self.kernel, x, x) - cross @ self.W @ cross.conj().T
        covariance += missed @ self.covariance @ missed.conj().T
        return X @ self.beta + cross @ self.W @ self.residuals, covariance

    def left_out(self, row):
        """The mean and variance of one observed value, by a fresh solve without it."""
        rest = np.arange(len(self.y)) != row
        K, X, cross = self.K[np.ix_(rest, rest)], self.X[rest], self.K[row, rest]
        system = np.block([[K, X], [X.conj().T, np.zeros((X.shape[1],) * 2)]])
        right = np.append(cross, self.X[row])
        weights = np.linalg.solve(system.T, right)
        return weights[: len(K)] @ self.y[rest], (self.K[row, row] - weights @ right.conj()).real

    def check(self, fit, tolerance=1e-5):
        """Assert that the fit's regression, likelihood and leave-one-out match dense algebra."""
        found, errors = fit.regression, np.sqrt(np.diag(self.covariance).real)
        np.testing.assert_allclose(np.ravel(found.standard_errors), errors, rtol=tolerance)
        np.testing.assert_allclose(
            (np.ravel(found.coefficients) - self.beta) / errors, 0, atol=tolerance
        )
        if fit.method == "gaussian":
            np.testing.assert_allclose(fit.log_likelihood, self.log_likelihood(), rtol=tolerance)
        mean, variance = (
            np.concatenate([np.ravel(part) for part in (p if isinstance(p, list) else [p])])
            for p in fit.leave_one_out()
        )
        assert np.array_equal(np.isfinite(mean), self.is_seen)
        for row in (0, 7, len(self.y) // 2, len(self.y) - 1):
            expected_mean, expected_variance = self.left_out(row)
            np.testing.assert_allclose(
                mean[self.is_seen][row], expected_mean, atol=tolerance * expected_variance**0.5
            )
            np.testing.assert_allclose(
                variance[self.is_seen][row], expected_variance, rtol=tolerance
            )

    def check_prediction(self, fit, x, X, tolerance=1e-5, is_joint=False, **options):
        mean, covariance = self.predict(x, X, options.get("replicate", 0))
        found, scale = fit.predict(x, **options), np.abs(covariance).max()
        np.testing.assert_allclose(np.ravel(found.mean), mean, atol=tolerance * scale**0.5)
        np.testing.assert_allclose(
            np.ravel(found.variance), np.diag(covariance).real, atol=tolerance * scale
        )
        if is_joint:
            np.testing.assert_allclose(
                fit.predict_covariance(x, **options), covariance, atol=tolerance * scale
            )
