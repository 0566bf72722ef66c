"""The kernel that `to_tinygp` returns."""

from typing import Any

import tinygp
from jaxtyping import Array, Float

from bsjax._kernels.kernel import Kernel
from bsjax.interop._embedding import Embedded


class TinyGPKernel(tinygp.kernels.Kernel):
    """A bsjax kernel in tinygp. Not a `Stationary`, whose distances drop the sign of a lag."""

    _embedded: Embedded

    @property
    def kernel(self) -> Kernel:
        """The bsjax kernel, with the present parameters."""
        return self._embedded.kernel

    def evaluate(self, X1: Any, X2: Any) -> Float[Array, ""]:
        """The covariance of two single inputs, as sums and products of kernels ask for it."""
        return self._embedded.pair(X1, X2)

    def __call__(self, X1: Any, X2: Any = None) -> Float[Array, "..."]:
        """The covariance matrix, or without `X2` its diagonal."""
        # All lags in one call, so that they share a table.
        return self._embedded.variances(X1) if X2 is None else self._embedded.matrix(X1, X2)
