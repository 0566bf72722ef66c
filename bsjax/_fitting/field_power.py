"""Giving a field back the variance that smoothing takes from its peaks.

The penalty lowers peaks and raises valleys by like factors. The likelihood counts the two alike,
but the variance lies in the peaks. So the automatic model rescales those to match the data.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bsjax._arrays import diagonal, matmul, squared_magnitude
from bsjax._data.observations import Observations
from bsjax._fitting.chart import Chart
from bsjax._kernels.spectrum import Spectrum
from bsjax._splines.tensor import contract_points
from bsjax._splines.transform import basis_transform

_LARGEST_CUT = 0.5


def _variance_of_mean(spectrum: Spectrum, data: Observations) -> Float[Array, "M"]:
    """That of the average over the whole grid."""
    assert data.spacing is not None
    rows = []
    for length, step, knots, degree in zip(
        data.shape, data.spacing, spectrum.knots, spectrum.degrees, strict=True
    ):
        lags = jnp.arange(length, dtype=data.dtype)
        weights = (2 * (length - lags) / length**2).at[0].divide(2)
        rows.append(matmul(weights[None], basis_transform(step * lags, knots, degree).real))
    return diagonal(contract_points(rows, spectrum.tensor)[0])


def match_field_power(
    chart: Chart, vector: Float[Array, "P"], data: Observations, is_centred: bool
) -> Chart:
    """The chart in which `vector` expects each channel's sample variance. For a gridded field."""
    spectrum, noise = chart.model(vector)
    powers = diagonal(spectrum.tensor).reshape(-1, data.channels)
    powers = powers / powers.max(0, keepdims=True)
    # Near one for the coefficients that hold most of the variance, and near zero in the tails.
    typical = (powers**2).sum(0, keepdims=True) / powers.sum(0, keepdims=True)
    heights = powers / (powers + typical / 4)

    def expected(scales: Float[Array, "m M"]) -> Float[Array, "M"]:
        tensor = spectrum.tensor * scales.reshape(*spectrum.tensor.shape[:-1], 1)
        scaled = eqx.tree_at(lambda old: old.tensor, spectrum, tensor)
        return diagonal(scaled.variance()) - is_centred * _variance_of_mean(scaled, data)

    whole, of_peaks = jax.vmap(expected)(jnp.stack([jnp.ones_like(heights), heights]))
    lacking = data.average(squared_magnitude(data.values)) - data.average(noise) - whole
    change = jnp.maximum(lacking / of_peaks, -_LARGEST_CUT)
    return chart.with_gains(1 + change[None] * heights)
