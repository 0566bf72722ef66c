"""Giving a line that the record cannot resolve the variance that it has in the data.

A pure tone puts all its energy into one mode. The narrowest B-spline spreads its variance over
several, so the likelihood settles on a fraction of the tone's variance, and hardly cares which.
The ACF does. So the automatic model rescales such lines, and nothing else, to match the data.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._arrays import diagonal
from bsjax._data.estimates import lagged_products
from bsjax._data.observations import Observations
from bsjax._data.tapers import parzen
from bsjax._fitting.chart import Chart
from bsjax._linalg.fourier import fast_length
from bsjax._splines.basis import Basis

# Powers are compared under a lag window over this part of the record: about 7 Fourier spacings.
_WINDOW_FRACTION = 4
# A peak that stands this many times above its own blurred image starts to count as a line,
# and counts wholly at the second value.
_RESOLVED, _UNRESOLVED = 1.3, 2.2


def match_line_power(chart: Chart, vector: Float[Array, "P"], data: Observations) -> Chart:
    """The chart in which `vector` has its unresolved lines rescaled. For a gridded series."""
    assert data.spacing is not None
    (step,), (spectrum, noise) = data.spacing, chart.model(vector)
    count = max(len(data.values) // _WINDOW_FRACTION, 1)
    lags, size = jnp.arange(count, dtype=data.dtype), fast_length(16 * count)
    centres = Basis(spectrum.knots, spectrum.degrees).centres()

    def products(values: Array) -> Array:
        return lagged_products(values[..., None], [np.arange(count)])[..., 0, 0]

    pairs = products(data.observed.astype(data.dtype))
    acf = jnp.diagonal(spectrum.acf(step * lags[:, None]), axis1=1, axis2=2)
    expected = (acf.at[0].add(data.average(noise)) * pairs).astype(data.values.dtype)
    window = parzen(lags / count).at[0].set(0.5)[:, None] * 2 * step / pairs[:1]
    blurred = jnp.fft.fft(jnp.stack([products(data.values), expected]) * window[None], size, 1).real
    place = centres[:, 0] * step * size
    below, part = jnp.floor(place).astype(jnp.int32), (place % 1)[None, :, None]
    seen, fitted = blurred[:, below % size] * (1 - part) + blurred[:, (below + 1) % size] * part

    # A line's flanks go with its summit, which is the highest point within the window's reach.
    is_near = jnp.abs(place[:, None] - place[None]) * count < size / 2
    sharpness = diagonal(spectrum.psd(centres)) / fitted
    sharpness = jnp.where(is_near[..., None], sharpness[None], 0).max(1) * (sharpness > 0.1)
    weight = jnp.clip((sharpness - _RESOLVED) / (_UNRESOLVED - _RESOLVED), 0, 1)
    return chart.with_gains(jnp.where((seen > 0) & (fitted > 0), (seen / fitted) ** weight, 1))
