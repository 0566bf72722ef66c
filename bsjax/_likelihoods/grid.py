"""A grid has far fewer lags than pairs of points, so its covariances are looked up."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from bsjax._data.dataset import Observations
from bsjax._kernels.spectrum import Spectrum


def grid_acf(spectrum: Spectrum, data: Observations) -> Inexact[Array, "*lags M M"]:
    """The ACF at every lag between two points of a grid, with lag zero in the middle."""
    assert data.spacing is not None
    last = jnp.asarray(data.shape, data.dtype) - 1
    return spectrum.acf_grid(
        tuple(2 * n - 1 for n in data.shape), data.spacing, -last * data.spacing
    )


def lag_positions(shape: tuple[int, ...]) -> Int[Array, "n"]:
    """Numbers for a grid's points, whose differences count from the middle of a flat `grid_acf`."""
    lags = tuple(2 * count - 1 for count in shape)
    return jnp.ravel_multi_index(tuple(jnp.indices(shape)), lags, mode="clip").ravel()
