"""The errors of predicting each value of a series from the values at earlier times.

With the values in order of time and K = L Lᴴ, they are y = L w for white w. A value's error is the
part of its row of L w that belongs to its own time.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.block_vecchia import BlockVecchia
from bsjax._likelihoods.blocks import BlockData, host_positions, partition_into_blocks
from bsjax._likelihoods.interface import zero_noise
from bsjax._likelihoods.toeplitz import Toeplitz
from bsjax._linalg.algebra import factor_and_whiten
from bsjax._linalg.arrays import Either, namespace, run_if, squared_magnitude
from bsjax._linalg.portable import library_for, map_rows, setting
from bsjax._process.checking import for_checking, kernel_acf

Errors = tuple[Inexact[Either, "n M"], Float[Either, "n M"]]  # and their variances

_SHORTEST_TOEPLITZ = 400  # values; a shorter series does not repay that solver's compilation
# Other data are exact up to twice the first number of values. Past that, each block of the second
# number is given the block before it, and blocks shrink to keep their entries within the third.
_HALF_OF_EXACT, _BLOCK_VALUES, _BLOCK_ENTRIES = 1_024, 256, 2**25
_FEWEST_BLOCK_POINTS, _FEWEST_BLOCK_TIMES = 16, 3  # the latter for stations
_FACTORISED_AT_ONCE = 2**20  # entries


def _block_length(data: Observations) -> int:
    """How many points a block has of its own, and as many earlier ones."""
    records = 1 if data.is_alike else data.records
    size = data.values.size // data.records
    affordable = _BLOCK_ENTRIES // (4 * records * size)
    is_exact = size <= 2 * _HALF_OF_EXACT and size <= 4 * affordable
    values = _HALF_OF_EXACT if is_exact else min(_BLOCK_VALUES, affordable)
    return max(
        -(-values // data.channels), _FEWEST_BLOCK_POINTS, _FEWEST_BLOCK_TIMES * data.stations
    )


def _by_blocks(kernel: Kernel, data: Observations) -> Errors:
    """For any series or stations, from a Cholesky factor of each block of successive points."""
    xp = data.xp
    length = _block_length(data)

    def blocks_of(points: Float[Either, "n D"]) -> Int[Either, "B s"]:
        order = namespace(points).argsort(points[:, 0], stable=True)
        if len(order) <= 2 * length:
            return order[None]
        places = np.arange(0, len(order), length)[:, None] + np.arange(-length, length)
        is_inside = (places >= 0) & (places < len(order))
        return namespace(order).where(is_inside, order[places * is_inside], -1)

    blocks = BlockVecchia(
        **partition_into_blocks(data, blocks_of, _BLOCK_ENTRIES), is_surrounded=False
    )
    acf = kernel_acf(kernel, blocks)
    times = (
        xp.asarray(host_positions(data)[..., 0]).ravel()[blocks.members].repeat(data.channels, 1)
    )
    is_own = np.arange(times.shape[1]) >= blocks.neighbour_rows

    def errors_in(chunk: tuple[BlockData, Either]) -> Inexact[Either, "B N alike 2"]:
        block, times = chunk
        lower, white = factor_and_whiten(block.matrices(acf), block.columns)
        at_own_time = lower * (times[:, :, None] == times[:, None])
        errors = at_own_time @ white
        variances = squared_magnitude(at_own_time).sum(-1, keepdims=True) + 0 * errors.real
        return xp.stack([errors, variances], -1) * (is_own & block.observed)[..., None, None]

    rows = blocks.by_block(zero_noise(data)), times
    found = blocks.by_point(map_rows(xp, errors_in, rows, _FACTORISED_AT_ONCE // len(is_own) ** 2))
    return found[..., 0], found[..., 1].real


def _by_schur(kernel: Kernel, data: Observations) -> Errors:
    """For a series on a grid with no gaps, exactly and in O(n log² n) time."""
    toeplitz = Toeplitz.of(data, room=0)
    return toeplitz.one_step_errors(kernel_acf(kernel, toeplitz))


def one_step_errors(kernel: Kernel, data: Observations) -> Errors:
    """Each residual's error when it is predicted from earlier times. NaN where it is missing."""
    xp = library_for(kernel, data.without_frame())
    with setting(xp, data.precision):
        data = for_checking(xp, data.replace(terms=None))
        is_long = data.values.size // data.records > _SHORTEST_TOEPLITZ
        if data.most_missing or not (data.is_stationary_series and is_long):
            errors, variances = _by_blocks(kernel, data)
        else:
            errors, variances = found = _by_schur(kernel, data)
            if data.most_missing is None:  # a trace hides whether there are gaps
                has_gaps = jnp.asarray(~data.observed.all())
                errors, variances = run_if(has_gaps, lambda: _by_blocks(kernel, data), found)
        scale = xp.where(data.rows()[1], data.units.values, np.nan)
        return errors * scale, variances * scale**2
