"""Adapters for tinygp, GPJax and NumPyro. None of them is imported until it is needed."""

import importlib
from typing import TYPE_CHECKING, Any

from bsjax._kernels.kernel import Kernel
from bsjax._process.gaussian_process import GaussianProcess
from bsjax.interop._embedding import embed

if TYPE_CHECKING:
    from bsjax.interop._gpjax import GPJaxKernel
    from bsjax.interop._numpyro import ProcessDistribution
    from bsjax.interop._tinygp import TinyGPKernel

__all__ = ["to_gpjax", "to_numpyro", "to_tinygp"]


def to_tinygp(kernel: Kernel, *, learn_knots: bool = False) -> "TinyGPKernel":
    """Wrap `kernel` as a `tinygp.kernels.Kernel`, whose leaves are its trainable parameters.

    Its inputs have shape (n,) or (n, D). With channels they have a further last column that
    holds each row's channel, or are a tuple `(points, channels)`. Its attribute `kernel` gives
    the bsjax kernel back, after training too. In float32, subtract an origin from large inputs
    such as epoch seconds: tinygp rounds them in sums and products of kernels.

    Args:
        kernel: Any kernel of a real process.
        learn_knots: Whether the knots are trainable too.

    Example:
        >>> kernel = bsjax.SplineKernel(bsjax.uniform_knots(1, 1), degree=1)
        >>> x = jnp.arange(3.0)
        >>> bsjax.interop.to_tinygp(kernel)(x, x).shape
        (3, 3)
    """
    return _adapter("tinygp").TinyGPKernel(embed(kernel, learn_knots, "tinygp"))


def to_gpjax(
    kernel: Kernel, *, learn_knots: bool = False, active_dims: list[int] | slice | None = None
) -> "GPJaxKernel":
    """Wrap `kernel` as a `gpjax.kernels.AbstractKernel`, which `gpjax.fit` can train.

    Its inputs have shape (n, D). With channels they have a further last column that holds each
    row's channel, and `y` stays one column. Its attribute `kernel` gives the bsjax kernel back,
    after training too. In float32, subtract an origin from large inputs such as epoch seconds.

    Args:
        kernel: Any kernel of a real process.
        learn_knots: Whether the knots are trainable too.
        active_dims: The columns of wider inputs that it reads, as for GPJax's own kernels.

    Example:
        >>> kernel = bsjax.SplineKernel(bsjax.uniform_knots(1, 1), degree=1)
        >>> x = jnp.arange(3.0)[:, None]
        >>> bsjax.interop.to_gpjax(kernel).cross_covariance(x, x).shape
        (3, 3)
    """
    return _adapter("gpjax").GPJaxKernel(embed(kernel, learn_knots, "GPJax"), active_dims)


def to_numpyro(process: GaussianProcess) -> "ProcessDistribution":
    """Wrap `process` as a NumPyro `Distribution`, for `sample(..., obs=y)` and `Predictive`.

    NaN in the observations is missing. Where a drawn kernel makes the covariance singular, the
    log-density is −inf, so that a sampler rejects the draw.

    Args:
        process: A `GaussianProcess`, or a batch of them as `jax.vmap` builds it.

    Example:
        >>> kernel = bsjax.SplineKernel(bsjax.uniform_knots(1, 1), degree=1)
        >>> bsjax.interop.to_numpyro(bsjax.GaussianProcess(kernel, 20)).event_shape
        (20,)
    """
    if not isinstance(process, GaussianProcess):
        raise TypeError(
            f"to_numpyro takes a bsjax.GaussianProcess, not {type(process).__name__}. For a "
            "kernel, pass GaussianProcess(kernel, shape) or GaussianProcess(kernel, x=x)."
        )
    return _adapter("numpyro").ProcessDistribution(process)


def _adapter(library: str) -> Any:
    """Import bsjax's adapter for `library`, or raise an error that says how to install it."""
    try:
        importlib.import_module(library)
    except ImportError as error:
        raise ImportError(
            f"to_{library} needs {library}, which could not be imported ({error}). Install it "
            f"with: pip install 'bsjax[{library}]'"
        ) from error
    return importlib.import_module(f"bsjax.interop._{library}")
