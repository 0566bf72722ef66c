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

# A spline may jump at zero and at the Nyquist frequency, where the folded spectrum would count both
# sides of the jump. So a frequency is kept this many rounding errors away from them.
_MARGIN = 16


class Folding(eqx.Module):
    """The settings for folding (aliasing) a spectrum into the Nyquist band of a sampling grid.

    They are the grid's spacing on each axis, and how many aliases to add up.
    """

    steps: Float[Either, "D"]
    # The number of aliases on each side of the Nyquist band, for each axis. None for an axis that
    # is not a grid, such as the stations' coordinates.
    counts: tuple[int | None, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, steps: Float[Either, "_D"], ndim: int, breaks: Any) -> "Folding":
        """Set up the aliasing of a kernel's spectrum by a grid with spacings `steps`.

        The grid covers the first of the kernel's `ndim` axes. `breaks` holds the kernel's knots on
        each axis, which decide how many aliases to add up, or is None if they are traced. With
        traced knots or steps, a fixed number of aliases is used.
        """
        host_steps = concrete(steps)
        counts = [TRACED_ALIASES] * len(steps)
        if host_steps is not None and breaks is not None:
            reaches = np.nan_to_num([abs(knots).max() for knots in breaks[: len(steps)]])
            counts = np.floor(reaches * host_steps + 0.51).astype(int).tolist()
            advice = "Give the knots in cycles per unit of spacing."
            check_size("The knots span {} aliases", math.prod(counts), MAX_ALIASES, advice)
        others = ndim - len(steps)
        padded = namespace(steps).pad(steps, (0, others), constant_values=1)
        return cls(padded, (*counts, *[None] * others))

    @property
    def _is_folded(self) -> np.ndarray:
        """Whether each axis is sampled on a regular grid, so that the spectrum aliases on it."""
        return np.array([count is not None for count in self.counts])

    def shifts(self) -> np.ndarray:
        """List the offset of every alias, in multiples of the sampling frequency on each axis."""
        ranges = (range(-(count or 0), (count or 0) + 1) for count in self.counts)
        return np.array(list(itertools.product(*ranges)))

    def in_band(self, omega: Float[Either, "n D"], dtype: np.dtype) -> Float[Either, "n D"]:
        """Map each frequency to its alias between minus and plus the Nyquist frequency.

        The result stays a few rounding errors of `dtype` away from zero and from the Nyquist
        frequency, where a spline may jump.
        """
        xp = namespace(omega, self.steps)
        margin = _MARGIN * float(np.finfo(dtype).eps)
        steps = self.steps[None].astype(omega.dtype)
        lowest = omega - xp.round(omega * steps * (1 - margin)) / steps
        sizes = xp.clip(abs(lowest), margin / steps, (1 - margin) / (2 * steps))
        return xp.where(self._is_folded[None], xp.copysign(sizes, lowest), omega)

    def psd(self, spectrum: Spectrum, omega: Float[Array, "n D"]) -> Inexact[Array, "n M M"]:
        """Return the density of `spectrum` summed over all the aliases of each frequency.

        `omega` must lie in the Nyquist band, as `in_band` returns it. The result is NaN if the
        spectrum reaches past the number of aliases that this object was set up to add.
        """
        steps = jnp.asarray(self.steps, omega.dtype)
        needed = jax.lax.stop_gradient(jnp.floor(spectrum.reach * steps + 0.5))
        shifts = self.shifts().astype(omega.dtype)

        @jax.checkpoint
        def add(total: Array, shift: Array) -> tuple[Array, None]:
            def with_alias() -> Array:
                return total + spectrum.psd(omega + (shift / steps)[None])

            return run_if((abs(shift) <= needed).all(), with_alias, total), None

        template = jax.eval_shape(spectrum.psd, omega)
        zero = varying_like(jnp.zeros(template.shape, template.dtype), spectrum, omega)
        has_all_aliases = ((needed <= shifts.max(0)) | ~self._is_folded).all()
        return nan_unless(has_all_aliases, jax.lax.scan(add, zero, jnp.asarray(shifts))[0])
