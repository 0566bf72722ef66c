"""What is predicted: the process itself, one of its components, or a derivative of either."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._arguments import whole_number
from bsjax._data.mean import Mean
from bsjax._kernels import flat
from bsjax._kernels.kernel import Kernel, check_alike, check_kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._linalg.arrays import Either, concrete, diagonal, is_concrete
from bsjax._linalg.compiling import compiled
from bsjax._splines.tensor import contract_grid

# Each order of derivative raises the degree of the spline for its variance by two, and so its cost.
_HIGHEST_DERIVATIVE = 4
# A component is refused if more than this share of its variance lies above the kernel's spectrum.
# The margin lets through one that is a part of the kernel only approximately.
_EXCESS = 0.05
# A derivative scales the variance by a power of the frequency. That factor may use this share of
# the floating-point exponent's range, which leaves the rest for the variance itself.
_USABLE_RANGE = 0.7
# The most frequencies at which a component is compared with the kernel, to bound time and memory.
_MOST_PROBES = 2**20


class Quantity(eqx.Module):
    """What to predict: a process, an independent summand of it, or a derivative of either."""

    kernel: Kernel  # of the process or the component, before any derivative is taken
    orders: tuple[int, ...] = eqx.field(static=True)  # the derivative's order on each axis
    is_component: bool = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel, component: Any = None, derivative: Any = 0) -> "Quantity":
        """Check a user's arguments, and describe what to predict from `kernel`'s process.

        `component` is the kernel of one summand of the process, or None for all of it. `derivative`
        is the order of differentiation on each axis.
        """
        if component is not None:
            _check_component(kernel, component)
        predicted_kernel = kernel if component is None else component
        orders = _read_orders(derivative, kernel.ndim)
        _check_range(predicted_kernel, orders)
        return cls(predicted_kernel, orders, component is not None)

    @property
    def is_process(self) -> bool:
        """Whether the quantity is the whole process itself, and not a component or a derivative."""
        return not (self.is_component or any(self.orders))

    def mean_at(
        self,
        mean: Mean,
        points: Float[Either, "t D"],
        covariates: Inexact[Either, "t k"],
        widths: Any = None,
    ) -> tuple[Inexact[Either, "t p"], Inexact[Either, "t M"]]:
        """Return the design matrix of this quantity's prior mean at `points`, and that mean.

        `mean` is the process's regression mean, and `covariates` are its regressors at `points`.
        With `widths`, results are averages over boxes of those sizes. For a derivative the
        regressors are differentiated. A component (one summand of the process) has no mean, so both
        results are zero.
        """
        if any(self.orders):
            terms = mean.term_derivatives(points, self.orders, widths)
        else:
            terms = mean.terms(points, covariates, widths)
        terms = 0 * terms if self.is_component else terms
        return terms, self.is_process * mean.level + terms @ mean.coefficients

    def _times_power(self, dtype: np.dtype, times: int, factor: complex) -> Spectrum:
        """Return the kernel's spectrum times factor · Π_d (2πω_d)^(times · k_d).

        Here k_d is the order of the predicted derivative on axis d. With no derivative the spectrum
        is returned unchanged.
        """
        spectrum = self.kernel._spectrum(dtype)
        orders = tuple(times * order for order in self.orders)
        if not any(orders):
            return spectrum
        return spectrum.mapped(lambda term: term.times_power(orders, factor))

    def cross_spectrum(self, dtype: np.dtype) -> Spectrum:
        """Return the cross-spectrum between the process and the quantity to be predicted.

        Its Fourier transform at x − x′ is the covariance of the process at x with the quantity at
        x′. If the quantity is the k-th derivative of a process or summand with the spectrum S, the
        cross-spectrum is (−2πiω)ᵏ S.
        """
        return self._times_power(dtype, 1, [1, -1j, -1, 1j][sum(self.orders) % 4])

    def spectrum(self, dtype: np.dtype) -> Spectrum:
        """Return the quantity's spectrum: the kernel's, times (2πω)²ᵏ for a k-th derivative."""
        return self._times_power(dtype, 2, 1)


def _read_orders(derivative: Any, ndim: int) -> tuple[int, ...]:
    """Check a user's `derivative`, and return its order on each axis."""
    listed = list(derivative) if np.ndim(derivative) == 1 else [derivative]
    orders = tuple(whole_number("derivative", order, 0) for order in listed)
    if orders == (0,):
        return (0,) * ndim
    if len(orders) != ndim:
        raise ValueError(
            f"derivative must have an order for each of the {ndim} axes, as in "
            f"{(1,) + (0,) * (ndim - 1)}, but it is {derivative}."
        )
    if max(orders) > _HIGHEST_DERIVATIVE:
        raise ValueError(
            f"derivative is {derivative}, past the limit of {_HIGHEST_DERIVATIVE} on an axis."
        )
    return orders


def _check_range(kernel: Kernel, orders: tuple[int, ...]) -> None:
    """Raise if the variance of a derivative of these orders could overflow or underflow."""
    breaks = flat.host_breaks(kernel) if any(orders) else None
    if breaks is None:
        return
    dtype = kernel._precision()
    rates = np.array([2 * np.pi * abs(knots).max() or 1 for knots in breaks], float)
    if abs(2 * np.log(rates) @ orders) > _USABLE_RANGE * np.log(np.finfo(dtype).max):
        raise ValueError(
            f"In the unit of these coordinates, the variance of derivative={orders} is out of the "
            f"range of {dtype}. Use a unit nearer to the data's step, or float64."
        )


@compiled
def _excess(
    kernel: Kernel, component: Kernel, middles: list[Array], widths: list[Array]
) -> Float[Array, "M"]:
    """Return the share of the component's variance that lies above the kernel's spectrum.

    There is one share for each channel. It is integrated by the midpoint rule, over cells with
    these `middles` and `widths` on each axis.
    """
    omega = jnp.stack(jnp.meshgrid(*middles, indexing="ij"), -1)
    whole, part = (diagonal(one._spectrum(omega.dtype).psd(omega)) for one in (kernel, component))
    rule = [axis_widths[None] for axis_widths in widths]
    return (contract_grid(rule, jnp.maximum(part - whole, 0)) / contract_grid(rule, part)).ravel()


def _check_component(kernel: Kernel, component: Any) -> None:
    """Raise unless `component` could be the kernel of one summand of the process with `kernel`.

    The two must have the same axes and channels, and at most 5% of the component's variance may lie
    above the kernel's spectrum. The spectra are compared only if both kernels are concrete.
    """
    check_kernel(component, "component")
    check_alike(kernel, component, "component must be a part of the kernel, but the two")
    component._check_single()
    if not is_concrete(kernel, component):
        return
    dtype = kernel._precision()
    pairs = zip(flat.concrete_breaks(kernel), flat.concrete_breaks(component), strict=True)
    edges = [
        np.unique(np.concatenate([*pair, *map(np.negative, pair)]).astype(dtype)) for pair in pairs
    ]
    stride = math.ceil((math.prod(map(len, edges)) / _MOST_PROBES) ** (1 / kernel.ndim))
    middles = [(axis_edges[:-1] + np.diff(axis_edges) / 2)[::stride] for axis_edges in edges]
    excess = concrete(
        _excess(kernel, component, middles, [np.diff(axis_edges)[::stride] for axis_edges in edges])
    )
    if excess is not None and np.any(excess > _EXCESS):
        raise ValueError(
            f"component is not a part of the kernel: {np.nanmax(excess):.0%} of its variance lies "
            "above the kernel's spectrum. Take it from this fit's components, or from its "
            "kernel's parts or bands."
        )
