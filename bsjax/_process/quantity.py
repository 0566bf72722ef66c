"""What a prediction is of: the process or one of its parts, or a derivative of either."""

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

_HIGHEST_DERIVATIVE = 4  # its variance takes a spline of eight degrees more
_EXCESS = 0.05  # the share of a component's variance that may lie above the kernel's spectrum
_USABLE_RANGE = 0.7  # of the exponents, which leaves some for the variance itself
_MOST_PROBES = 2**20


class Quantity(eqx.Module):
    """g = ∂ᵏf′, where f′ is the process f itself or a part that is independent of the rest."""

    kernel: Kernel  # of f′
    orders: tuple[int, ...] = eqx.field(static=True)  # k, on each axis
    is_component: bool = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel, component: Any = None, derivative: Any = 0) -> "Quantity":
        """From a user's arguments, for the process that has this kernel."""
        if component is not None:
            _check_component(kernel, component)
        own = kernel if component is None else component
        orders = _read_orders(derivative, kernel.ndim)
        _check_range(own, orders)
        return cls(own, orders, component is not None)

    @property
    def is_process(self) -> bool:
        """Whether g is f."""
        return not (self.is_component or any(self.orders))

    def mean_at(
        self,
        mean: Mean,
        points: Float[Either, "t D"],
        covariates: Inexact[Either, "t k"],
        widths: Any = None,
    ) -> tuple[Inexact[Either, "t p"], Inexact[Either, "t M"]]:
        """The terms of g's mean at these points, and that mean. A component has none."""
        if any(self.orders):
            terms = mean.term_derivatives(points, self.orders, widths)
        else:
            terms = mean.terms(points, covariates, widths)
        terms = 0 * terms if self.is_component else terms
        return terms, self.is_process * mean.level + terms @ mean.coefficients

    def _times_power(self, dtype: np.dtype, times: int, factor: complex) -> Spectrum:
        spectrum = self.kernel._spectrum(dtype)
        orders = tuple(times * order for order in self.orders)
        if not any(orders):
            return spectrum
        return spectrum.mapped(lambda term: term.times_power(orders, factor))

    def cross(self, dtype: np.dtype) -> Spectrum:
        """The spectrum whose ACF at x − x′ is the covariance of f(x) with g(x′): (−2πiω)ᵏ S."""
        return self._times_power(dtype, 1, [1, -1j, -1, 1j][sum(self.orders) % 4])

    def own(self, dtype: np.dtype) -> Spectrum:
        """The spectrum of the predicted quantity g: (2πω)²ᵏ S."""
        return self._times_power(dtype, 2, 1)


def _read_orders(derivative: Any, ndim: int) -> tuple[int, ...]:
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
    """Raise if a derivative's variance would leave the range of the precision."""
    breaks = flat.host_breaks(kernel) if any(orders) else None
    if breaks is None:
        return
    dtype = kernel._precision()
    rates = np.array([2 * np.pi * abs(own).max() or 1 for own in breaks], float)
    if abs(2 * np.log(rates) @ orders) > _USABLE_RANGE * np.log(np.finfo(dtype).max):
        raise ValueError(
            f"In the unit of these coordinates, the variance of derivative={orders} is out of the "
            f"range of {dtype}. Use a unit nearer to the data's step, or float64."
        )


@compiled
def _excess(
    kernel: Kernel, component: Kernel, middles: list[Array], widths: list[Array]
) -> Float[Array, "M"]:
    """The share of each channel's variance in the component that lies above the kernel's psd."""
    omega = jnp.stack(jnp.meshgrid(*middles, indexing="ij"), -1)
    whole, part = (diagonal(own._spectrum(omega.dtype).psd(omega)) for own in (kernel, component))
    rule = [own[None] for own in widths]
    return (contract_grid(rule, jnp.maximum(part - whole, 0)) / contract_grid(rule, part)).ravel()


def _check_component(kernel: Kernel, component: Any) -> None:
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
    middles = [(own[:-1] + np.diff(own) / 2)[::stride] for own in edges]
    excess = concrete(
        _excess(kernel, component, middles, [np.diff(own)[::stride] for own in edges])
    )
    if excess is not None and np.any(excess > _EXCESS):
        raise ValueError(
            f"component is not a part of the kernel: {np.nanmax(excess):.0%} of its variance lies "
            "above the kernel's spectrum. Take it from this fit's components, or from its "
            "kernel's parts or bands."
        )
