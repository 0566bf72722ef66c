"""The restricted likelihood of any kernel, through the automatic model's objectives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.interface import Evaluation, Objective
from bsjax._likelihoods.lags import Lags
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import namespace, on_host, setting
from bsjax._splines.transform import portable_basis_transform

_LARGEST_TABLE = 2**21  # a series' basis is not tabulated on the host past this many entries


def acf_at(spectrum: Spectrum, lags: Lags, axes: Float[Either, "D"]) -> Inexact[Either, "L M M"]:
    """At lags that are in units of `axes`. On NumPy it seldom compiles."""
    xp, size = namespace(spectrum, lags, axes), spectrum.channels
    is_large = xp is jnp or lags.size * len(spectrum.tensor) > _LARGEST_TABLE
    if spectrum.ndim == 1 and (is_large or spectrum.delays is not None):
        return on_host(jax.jit(Spectrum.acf)(spectrum, lags.nodes[0][:, None] * axes))
    parts = zip(lags.nodes, spectrum.knots, spectrum.degrees, axes, strict=True)
    tables = tuple(portable_basis_transform(n, knots * u, k) / u for n, knots, k, u in parts)
    acf = lags.combine(tables, spectrum.tensor.reshape(-1, size**2)).reshape(-1, size, size)
    return acf.real if spectrum.real else acf


class Restricted(eqx.Module):
    """An objective, with the units that make it one of a kernel."""

    objective: Objective
    scale: Float[Array, "M"]
    axes: Float[Array, "D"]
    learn_noise: bool = eqx.field(static=True)

    def _inputs(self, spectrum: Spectrum, noise: Float[Array, "..."]) -> tuple[Array, Array]:
        acf = acf_at(spectrum, self.objective.lags, self.axes) / self.scale / self.scale[:, None]
        added = noise / self.scale / self.scale if self.learn_noise else 0 * self.scale
        return jnp.asarray(acf, self.objective.data.values.dtype), added

    def evaluate(self, spectrum: Spectrum, noise: Float[Array, "..."]) -> Evaluation:
        """In the objective's own units."""
        with setting(jnp, np.dtype(self.scale.dtype)):
            return self.objective.evaluate(*self._inputs(spectrum, noise))

    def log_likelihood(self, spectrum: Spectrum, noise: Float[Array, "..."]) -> Float[Array, ""]:
        """Up to a constant. It has first derivatives only, which are the objective's own slopes."""
        with setting(jnp, np.dtype(self.scale.dtype)):
            acf, added = self._inputs(spectrum, noise)
            fixed = jax.lax.stop_gradient((acf, added))
            at = self.objective.evaluate(*fixed)
            change = (at.slope.conj() * (acf - fixed[0])).real.sum()
            return at.regression.restricted + change + at.noise_slope @ (added - fixed[1])
