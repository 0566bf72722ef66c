"""The kernel that `to_gpjax` returns."""

from typing import Any

import paramax
from gpjax.kernels import AbstractKernel
from gpjax.kernels.computations import AbstractKernelComputation
from jaxtyping import Array, Float

from bsjax._kernels.kernel import Kernel
from bsjax.interop._embedding import Embedded


class _WholeMatrix(AbstractKernelComputation):
    """A GPJax compute engine that builds a covariance matrix in one call, not pair by pair."""

    def _cross_covariance(self, kernel: Any, x: Any, y: Any) -> Float[Array, "a b"]:
        return paramax.unwrap(kernel._embedded).matrix(kernel.slice_input(x), kernel.slice_input(y))


# The engine is static and compared by identity: a new one for each kernel would recompile.
_ENGINE = _WholeMatrix()


class GPJaxKernel(AbstractKernel):
    """A bsjax kernel as a GPJax kernel.

    The channel is a column of the input, since GPJax's multi-output engine cannot represent lags
    between channels.
    """

    _embedded: Embedded

    def __init__(self, embedded: Embedded, active_dims: list[int] | slice | None) -> None:
        super().__init__(active_dims=active_dims, n_dims=embedded.columns, compute_engine=_ENGINE)
        self._embedded = embedded

    @property
    def kernel(self) -> Kernel:
        """The bsjax kernel, with the current values of its parameters."""
        return paramax.unwrap(self._embedded).kernel

    def __call__(self, x: Any, y: Any) -> Float[Array, ""]:
        """Return the covariance of two single inputs."""
        return paramax.unwrap(self._embedded).pair(self.slice_input(x), self.slice_input(y))
