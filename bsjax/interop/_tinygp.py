"""The kernel that `to_tinygp` returns."""

from typing import Any

import tinygp
from jaxtyping import Array, Float

from bsjax._kernels.kernel import Kernel
from bsjax.interop._embedding import Embedded


class TinyGPKernel(tinygp.kernels.Kernel):
    """A bsjax kernel as a tinygp kernel.

    It is not a `Stationary` kernel, since those see only distances, and lose the sign of a lag.
    """

    _embedded: Embedded

    @property
    def kernel(self) -> Kernel:
        """The bsjax kernel, with the current values of its parameters."""
        return self._embedded.kernel

    def evaluate(self, X1: Any, X2: Any) -> Float[Array, ""]:
        """Return the covariance of two single inputs. tinygp's sums and products call this."""
        return self._embedded.pair(X1, X2)

    def __call__(self, X1: Any, X2: Any = None) -> Float[Array, "..."]:
        """Return the covariance matrix of `X1` with `X2`, or without `X2` the variances at `X1`."""
        # Evaluate all lags in one call, so that they share a table of the ACF.
        return self._embedded.variances(X1) if X2 is None else self._embedded.matrix(X1, X2)
