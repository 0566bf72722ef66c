"""The spectrum that a grid sees: Σ_a psd(ω + a / spacing), summed over all aliases of ω."""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._kernels.spectrum import Spectrum
from bsjax._limits import MAX_ALIASES, TRACED_ALIASES, check_size
from bsjax._linalg.arrays import Either, concrete, namespace, nan_unless, run_if, varying_like

# In roundings. A spline may jump at zero and at the Nyquist frequency, and `psd` counts both sides
# of such a jump. So a frequency is moved this far inside the band.
_MARGIN = 16


class Folding(eqx.Module):
    """A grid's steps, and how many aliases of a frequency may hold power."""

    steps: Float[Either, "D"]
    # On each side of the band. None for an axis that is no grid, as the space of stations is not.
    counts: tuple[int | None, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, steps: Float[Either, "_D"], ndim: int, breaks: Any) -> "Folding":
        """For steps on the first axes, and a kernel with these knots, which are None if traced."""
        known = concrete(steps)
        counts = [TRACED_ALIASES] * len(steps)
        if known is not None and breaks is not None:
            reaches = np.nan_to_num([abs(own).max() for own in breaks[: len(steps)]])
            counts = np.floor(reaches * known + 0.51).astype(int).tolist()
            advice = "Give the knots in cycles per unit of spacing."
            check_size("The knots span {} aliases", math.prod(counts), MAX_ALIASES, advice)
        others = ndim - len(steps)
        padded = namespace(steps).pad(steps, (0, others), constant_values=1)
        return cls(padded, (*counts, *[None] * others))

    @property
    def _is_folded(self) -> np.ndarray:
        return np.array([count is not None for count in self.counts])

    def shifts(self) -> np.ndarray:
        """Every alias, as a number of sampling frequencies on each axis."""
        ranges = (range(-(count or 0), (count or 0) + 1) for count in self.counts)
        return np.array(list(itertools.product(*ranges)))

    def in_band(self, omega: Float[Either, "n D"], dtype: np.dtype) -> Float[Either, "n D"]:
        """The lowest alias of each frequency, for knots of this precision."""
        xp = namespace(omega, self.steps)
        margin = _MARGIN * float(np.finfo(dtype).eps)
        steps = self.steps[None].astype(omega.dtype)
        lowest = omega - xp.round(omega * steps * (1 - margin)) / steps
        sizes = xp.clip(abs(lowest), margin / steps, (1 - margin) / (2 * steps))
        return xp.where(self._is_folded[None], xp.copysign(sizes, lowest), omega)

    def psd(self, spectrum: Spectrum, omega: Float[Array, "n D"]) -> Inexact[Array, "n M M"]:
        """The folded spectrum at frequencies that are `in_band`. NaN if the aliases are too few."""
        steps = jnp.asarray(self.steps, omega.dtype)
        needed = jax.lax.stop_gradient(jnp.floor(spectrum.reach * steps + 0.5))
        shifts = self.shifts().astype(omega.dtype)

        @jax.checkpoint
        def add(total: Array, shift: Array) -> tuple[Array, None]:
            def with_alias() -> Array:
                return total + spectrum.psd(omega + (shift / steps)[None])

            return run_if((abs(shift) <= needed).all(), with_alias, total), None

        like = jax.eval_shape(spectrum.psd, omega)
        zero = varying_like(jnp.zeros(like.shape, like.dtype), spectrum, omega)
        is_whole = ((needed <= shifts.max(0)) | ~self._is_folded).all()
        return nan_unless(is_whole, jax.lax.scan(add, zero, jnp.asarray(shifts))[0])
