"""Spline kernels in JAX: learn the covariance of a stationary process from data."""

from bsjax import interop, plot
from bsjax._data.estimates import empirical_acf, periodogram
from bsjax._data.variogram import Variogram, variogram
from bsjax._fitting.fit import fit
from bsjax._kernels.autoregression import Autoregression
from bsjax._kernels.kernel import Kernel, partition
from bsjax._kernels.multivariate import MultivariateKernel
from bsjax._kernels.outer import outer
from bsjax._kernels.peaks import PeakKernel
from bsjax._kernels.projection import project
from bsjax._kernels.radial import RadialKernel
from bsjax._kernels.refined import HierarchicalKernel, TMeshKernel
from bsjax._kernels.roughness import roughness
from bsjax._kernels.spline import SplineKernel
from bsjax._kernels.tensor_product import TensorProductKernel
from bsjax._likelihoods.functions import (
    gaussian_log_likelihood,
    vecchia_log_likelihood,
    whittle_log_likelihood,
)
from bsjax._process.conditional import Conditional
from bsjax._process.functions import predict, sample
from bsjax._process.gaussian_process import GaussianProcess
from bsjax._process.latent import Latent
from bsjax._process.targets import Prediction
from bsjax._results.components import Components
from bsjax._results.fit import Fit
from bsjax._results.peaks import Peaks
from bsjax._results.regression import Regression
from bsjax._saving.files import load, save
from bsjax._splines.bspline import bspline_basis
from bsjax._splines.knots import offset_log_knots, uniform_knots
from bsjax._splines.transform import acf_basis

__version__ = "0.4.0"

__all__ = [
    "Autoregression",
    "Components",
    "Conditional",
    "Fit",
    "GaussianProcess",
    "HierarchicalKernel",
    "Kernel",
    "Latent",
    "MultivariateKernel",
    "PeakKernel",
    "Peaks",
    "Prediction",
    "RadialKernel",
    "Regression",
    "SplineKernel",
    "TMeshKernel",
    "TensorProductKernel",
    "Variogram",
    "acf_basis",
    "bspline_basis",
    "empirical_acf",
    "fit",
    "gaussian_log_likelihood",
    "interop",
    "load",
    "offset_log_knots",
    "outer",
    "partition",
    "periodogram",
    "plot",
    "predict",
    "project",
    "roughness",
    "sample",
    "save",
    "uniform_knots",
    "variogram",
    "vecchia_log_likelihood",
    "whittle_log_likelihood",
]
