"""Small simulated data sets and kernels that many tests share."""

import numpy as np
from scipy.signal import lfilter

import bsjax


def red(*shape, seed=0):
    """Red noise: an AR(1) process along the first axis."""
    return lfilter([1], [1, -0.6], np.random.default_rng(seed).normal(size=shape), axis=0)


def with_gaps(y, share=0.1):
    return np.where(np.random.default_rng(1).random(y.shape) < share, np.nan, y)


def scattered(*shape):
    """Uniform random points, about one per unit of length or area."""
    return np.random.default_rng(2).uniform(0, shape[0] ** (1 / np.prod(shape[1:])), shape)


def spline(real=True):
    knots = bsjax.uniform_knots(2, 1, lower=0.0 if real else -0.5)
    return bsjax.SplineKernel(knots, degree=1, real=real)


def pair(**options):
    return bsjax.MultivariateKernel(bsjax.uniform_knots(1, 1), degree=1, channels=2, **options)


def plane():
    knots = bsjax.uniform_knots(1, 1, lower=-0.5), bsjax.uniform_knots(1, 1)
    return bsjax.TensorProductKernel(knots, degree=1)


def lagged_pair(count):
    """Two channels, of which the second repeats the first nine steps later, with noise."""
    first = red(count + 9)
    return np.stack([first[9:], first[:-9] + 0.5 * red(count, seed=1)], 1)


def wave(count):
    """Red noise plus a sinusoid of period 12."""
    return red(count) + 3 * np.sin(np.arange(count) * np.pi / 6)
