"""Gaussian processes with spline spectra, in NumPy and SciPy alone."""

import dataclasses
import functools
import math

import numpy as np
from scipy.interpolate import BSpline

import bsjax

NODES, WEIGHTS = np.polynomial.legendre.leggauss(32)


def basis(omega, knots, degree):
    elements = (knots[i : i + degree + 2] for i in range(len(knots) - degree - 1))
    values = [
        BSpline.basis_element(element_knots, extrapolate=False)(omega) for element_knots in elements
    ]
    return np.nan_to_num(np.stack(values, -1))


def _by_quadrature(lags, knots, degree):
    turns = np.ptp(knots) * lags.max(initial=0)
    edges = np.union1d(knots, np.linspace(knots[0], knots[-1], int(turns / 5) + 2))
    half = np.diff(edges)[:, None] / 2
    omega, weights = (edges[:-1, None] + half * (1 + NODES)).ravel(), (half * WEIGHTS).ravel()
    waves = np.exp(2j * np.pi * np.outer(lags, omega))
    return waves @ (weights[:, None] * basis(omega, knots, degree))


def _by_divided_differences(lags, knots, degree):
    z = 2j * np.pi * lags[:, None]
    table = np.exp(z * knots) / z ** (degree + 1) * math.factorial(degree)
    for order in range(1, degree + 1):
        table = np.diff(table) / (knots[order:] - knots[:-order])
    return np.diff(table)


@functools.cache
def _transform(lags, knots, degree):
    lags, knots = np.frombuffer(lags), np.frombuffer(knots)
    # The closed form is well conditioned once a lag resolves the narrowest interval.
    near, far = np.split(lags, [np.searchsorted(lags, 0.2 / np.diff(knots).min())])
    return np.concatenate(
        [_by_quadrature(near, knots, degree), _by_divided_differences(far, knots, degree)]
    )


def transform(lags, knots, degree):
    distinct, index = np.unique(np.abs(lags).astype(float), return_inverse=True)
    values = _transform(distinct.tobytes(), knots.tobytes(), degree)[index]
    return np.where(lags[:, None] < 0, values.conj(), values)


@dataclasses.dataclass(frozen=True)
class Model:
    """NumPy reference for a spline kernel. `kernel()` builds its bsjax counterpart."""

    knots: tuple
    coefficients: np.ndarray
    degree: int
    real: bool = True
    delays: np.ndarray | None = None

    @property
    def ndim(self):
        return len(self.knots)

    @property
    def trailing(self):
        """The channel axis of the data, if they have one."""
        return self.coefficients.shape[self.ndim + 1 :]

    @property
    def channels(self):
        return (*self.trailing, 1)[0]

    def but(self, **changes):
        """A copy of this model with some fields changed."""
        return dataclasses.replace(self, **changes)

    def kernel(self):
        options = {"degree": self.degree, "real": self.real}
        if self.ndim > 1:
            return bsjax.TensorProductKernel(self.knots, self.coefficients, **options)
        if self.trailing:
            options["delays"] = self.delays
            return bsjax.MultivariateKernel(*self.knots, self.coefficients, **options)
        return bsjax.SplineKernel(*self.knots, self.coefficients, **options)

    def rescaled(self, y=1.0, x=1.0):
        """The model of y · X(t / x)."""
        return self.but(
            knots=tuple(knots / x for knots in self.knots),
            coefficients=self.coefficients * y**2 * x**self.ndim,
            delays=None if self.delays is None else self.delays * x,
        )

    def in_float32(self):
        kind = np.complex64 if np.iscomplexobj(self.coefficients) else np.float32
        return self.but(
            knots=tuple(knots.astype(np.float32) for knots in self.knots),
            coefficients=self.coefficients.astype(kind),
            delays=None if self.delays is None else self.delays.astype(np.float32),
        )

    def _combine(self, function, points):
        values = np.ones((len(points), 1))
        for column, knots in zip(points.T, self.knots, strict=True):
            factor = function(column, knots, self.degree)
            values = (values[:, :, None] * factor[:, None]).reshape(len(points), -1)
        matrices = self.coefficients.reshape(-1, self.channels, self.channels)
        return np.tensordot(values, matrices, 1)

    def acf(self, lags):
        """The ACF, of shape (n, M, M), at lags of shape (n,) or (n, D)."""
        lags = np.reshape(lags, (-1, self.ndim))
        values = self._combine(transform, lags)
        if self.delays is not None:
            for r, s in np.ndindex(self.channels, self.channels):
                shifted = lags - self.delays[r] + self.delays[s]
                values[:, r, s] = self._combine(transform, shifted)[:, r, s]
        return values.real if self.real else values

    def psd(self, omega):
        def spline(omega):
            values = self._combine(basis, omega)
            if self.delays is None:
                return values
            phase = np.exp(-2j * np.pi * omega * self.delays)
            return values * phase[:, :, None] * phase[:, None].conj()

        return (spline(omega) + spline(-omega).conj()) / 2 if self.real else spline(omega)

    def gram(self, x1, x2=None):
        x1, x2 = (np.reshape(x, (-1, self.ndim)) for x in (x1, x1 if x2 is None else x2))
        lags, index = (x1[:, None] - x2[None]).reshape(-1, self.ndim), slice(None)
        if self.ndim == 1:
            lags, index = np.unique(lags[:, 0], return_inverse=True)
        blocks = self.acf(lags)[index].reshape(len(x1), len(x2), self.channels, self.channels)
        return blocks.swapaxes(1, 2).reshape(len(x1) * self.channels, -1)

    def covariance(self, x, noise):
        """Covariance of the flattened data. `noise` is a scalar, per channel or per value."""
        gram = self.gram(x)
        return gram + np.diag(np.resize(noise, len(gram)))

    def draw(self, x, noise=0.0, seed=0):
        factor = np.linalg.cholesky(self.covariance(x, noise))
        return (factor @ white(len(factor), self.real, seed)).reshape(-1, *self.trailing)

    def log_likelihood(self, y, x, noise=0.0):
        return log_density(self.covariance(x, noise), y.ravel())

    def predict(self, y, x, x_new, noise):
        kept = ~np.isnan(y.ravel())
        cross = self.gram(x, x_new)[kept]
        weights = np.linalg.solve(self.covariance(x, noise)[np.ix_(kept, kept)], cross).conj()
        variance = np.diag(self.gram(x_new)).real - (weights * cross).sum(0).real
        mean = y.ravel()[kept] @ weights
        return mean.reshape(-1, *self.trailing), variance.reshape(-1, *self.trailing)


def white(shape, real=True, seed=0):
    """White Gaussian noise of unit variance."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape)
    return values if real else (values + 1j * rng.normal(size=shape)) / np.sqrt(2)


def log_density(covariance, y):
    kept = ~np.isnan(y)
    covariance, y = covariance[np.ix_(kept, kept)], y[kept]
    factor = np.linalg.cholesky(covariance)
    deviance = 2 * np.log(np.diag(factor).real).sum()
    deviance += (y.conj() @ np.linalg.solve(covariance, y)).real
    if np.iscomplexobj(covariance):
        return -deviance - len(y) * np.log(np.pi)
    return -(deviance + len(y) * np.log(2 * np.pi)) / 2


def grid(shape, spacing=1.0):
    shape = np.atleast_1d(shape)
    return np.indices(shape).reshape(len(shape), -1).T * np.asarray(spacing, float)


def scatter(count, ndim=1, width=8.0, seed=1):
    points = np.random.default_rng(seed).uniform(0, width, (count, ndim))
    return points[:, 0] if ndim == 1 else points


def with_gaps(y, share=0.15, seed=2):
    return np.where(np.random.default_rng(seed).random(y.shape) < share, np.nan, y)


def slope(function, step=1e-4):
    """The derivative at zero, by a fourth-order difference."""
    near, far = (function(h) - function(-h) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def _matrices(shape, size):
    factors = white((*shape, size, size), real=False, seed=3)
    return factors @ factors.conj().swapaxes(-1, -2) + 0.2 * np.eye(size)


_HALF = np.array([-0.1, 0.0, 0.1, 0.22, 0.35, 0.5, 0.65])
_SIGNED = np.array([-0.8, -0.5, -0.15, 0.1, 0.5, 0.8])
_SHORT = np.array([-0.2, 0.0, 0.2, 0.5, 0.8])

SMOOTH = Model((_HALF,), np.array([4.0, 2.5, 1.0, 0.4, 0.3]), 1)
LINE = Model(
    (np.array([-0.2, 0.0, 0.2, 0.2002, 0.2004, 0.5, 0.8]),), np.array([0.1, 0.1, 1e4, 0.1, 0.1]), 1
)
BAND = Model((np.linspace(0.05, 0.2, 7),), np.array([9.0, 20.0, 12.0, 15.0, 6.0]), 1)
JUMPS = Model((np.array([0.0, 0.1, 0.25, 0.3, 0.5]),), np.array([50.0, 0.01, 8.0, 0.2]), 0)
COMPLEX = Model((_SIGNED,), np.array([0.3, 0.5, 3.0, 0.8]), 1, real=False)
CHANNELS = Model((_HALF,), _matrices((5,), 2), 1)
DELAYS = CHANNELS.but(delays=np.array([0.4, 3.0]))
FIELD = Model((_SIGNED, _SHORT), np.exp(white((4, 3), seed=4)), 1)
FIELD_CHANNELS = Model((_SIGNED, _SHORT), _matrices((4, 3), 2), 1)
COMPLEX_FIELD = Model((_SIGNED, _SIGNED), np.exp(white((4, 4), seed=5)), 1, real=False)
