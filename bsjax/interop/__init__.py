"""bsjax inside tinygp, GPJax and NumPyro. None of them is imported until it is needed."""

import importlib
from typing import Any

from bsjax._kernels.kernel import Kernel
from bsjax._process.gaussian_process import GaussianProcess
from bsjax.interop._embedding import embed

__all__ = ["to_gpjax", "to_numpyro", "to_tinygp"]


def to_tinygp(kernel: Kernel, *, learn_knots: bool = False) -> Any:
    """A `tinygp.kernels.Kernel` with this covariance, whose leaves are the trainable parameters.

    Its inputs have shape (n,) or (n, D). With channels they have a further last column that
    holds each row's channel, or are a tuple `(points, channels)`. Its attribute `kernel` gives
    the bsjax kernel back, after training too. In float32, subtract an origin from large inputs
    such as epoch seconds: tinygp rounds them in sums and products of kernels.

    Args:
        kernel: Any kernel of a real process.
        learn_knots: Whether the knots are trainable too.
    """
    return _adapter("tinygp").TinyGPKernel(embed(kernel, learn_knots, "tinygp"))


def to_gpjax(
    kernel: Kernel, *, learn_knots: bool = False, active_dims: list[int] | slice | None = None
) -> Any:
    """A `gpjax.kernels.AbstractKernel` with this covariance, which `gpjax.fit` can train.

    Its inputs have shape (n, D). With channels they have a further last column that holds each
    row's channel, and `y` stays one column. Its attribute `kernel` gives the bsjax kernel back,
    after training too. In float32, subtract an origin from large inputs such as epoch seconds.

    Args:
        kernel: Any kernel of a real process.
        learn_knots: Whether the knots are trainable too.
        active_dims: The columns of wider inputs that it reads, as for GPJax's own kernels.
    """
    return _adapter("gpjax").GPJaxKernel(embed(kernel, learn_knots, "GPJax"), active_dims)


def to_numpyro(process: GaussianProcess) -> Any:
    """A `numpyro.distributions.Distribution`, for `sample(..., obs=y)` and for `Predictive`.

    NaN in the observations is missing. Where a drawn kernel makes the covariance singular, the
    log-density is −inf, so that a sampler rejects the draw.

    Args:
        process: A `GaussianProcess`, or a batch of them as `jax.vmap` builds it.
    """
    if not isinstance(process, GaussianProcess):
        raise TypeError(
            f"to_numpyro takes a bsjax.GaussianProcess, not {type(process).__name__}. For a "
            "kernel, pass GaussianProcess(kernel, shape) or GaussianProcess(kernel, x=x)."
        )
    return _adapter("numpyro").ProcessDistribution(process)


def _adapter(library: str) -> Any:
    try:
        importlib.import_module(library)
    except ImportError as error:
        raise ImportError(
            f"to_{library} needs {library}, which could not be imported ({error}). Install it "
            f"with: pip install 'bsjax[{library}]'"
        ) from error
    return importlib.import_module(f"bsjax.interop._{library}")
