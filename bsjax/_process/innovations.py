"""One-step-ahead errors (innovations): each value of a series predicted from earlier times.

Put the values y in order of time, and let L be the Cholesky factor of their covariance matrix, so
that y = L w for white noise w. A value's error is the part of its row of L w that comes from the
entries of w at the same time.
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

Errors = tuple[Inexact[Either, "n M"], Float[Either, "n M"]]  # errors and their variances

# A series of up to this many values does not repay the Toeplitz solver's compilation.
_SHORTEST_TOEPLITZ = 400
# Without the Toeplitz solver, a record of up to 2 · _HALF_OF_EXACT values is one exact block. A
# longer one is cut into blocks of _BLOCK_VALUES values, each conditioned on the block before it.
# Longer blocks are more accurate but slower. They shrink so that all their matrices together hold
# at most _BLOCK_ENTRIES entries, which bounds the memory.
_HALF_OF_EXACT, _BLOCK_VALUES, _BLOCK_ENTRIES = 1_024, 256, 2**25
# Blocks never shrink below this many points, or for stations this many times, since the first value
# in a block would then be predicted from too little of the past.
_FEWEST_BLOCK_POINTS, _FEWEST_BLOCK_TIMES = 16, 3
_FACTORISED_AT_ONCE = 2**20  # matrix entries in one chunk of blocks, which bounds the memory


def _block_length(data: Observations) -> int:
    """Choose how many successive points get their one-step-ahead errors from one Cholesky factor.

    Each such block is conditioned on the same number of points just before it, and on no earlier
    ones.
    """
    records = 1 if data.is_alike else data.records
    size = data.values.size // data.records
    affordable = _BLOCK_ENTRIES // (4 * records * size)
    is_exact = size <= 2 * _HALF_OF_EXACT and size <= 4 * affordable
    values = _HALF_OF_EXACT if is_exact else min(_BLOCK_VALUES, affordable)
    return max(
        -(-values // data.channels), _FEWEST_BLOCK_POINTS, _FEWEST_BLOCK_TIMES * data.stations
    )


def _by_blocks(kernel: Kernel, data: Observations) -> Errors:
    """Compute one-step-ahead errors and their variances, by a Cholesky factor per block of times.

    Each block is conditioned only on the block before it, so the result is approximate if there are
    more than two. The data may be any series, or a network of stations.
    """
    xp = data.xp
    length = _block_length(data)

    def blocks_of(points: Float[Either, "n D"]) -> Int[Either, "B s"]:
        order = namespace(points).argsort(points[:, 0], stable=True)
        if len(order) <= 2 * length:
            return order[None]
        ranks = np.arange(0, len(order), length)[:, None] + np.arange(-length, length)
        is_inside = (ranks >= 0) & (ranks < len(order))
        return namespace(order).where(is_inside, order[ranks * is_inside], -1)

    blocks = BlockVecchia(
        **partition_into_blocks(data, blocks_of, _BLOCK_ENTRIES), is_surrounded=False
    )
    acf = kernel_acf(kernel, blocks)
    times = (
        xp.asarray(host_positions(data)[..., 0]).ravel()[blocks.members].repeat(data.channels, 1)
    )
    is_predicted = np.arange(times.shape[1]) >= blocks.neighbour_rows

    def errors_in(chunk: tuple[BlockData, Either]) -> Inexact[Either, "B N alike 2"]:
        block, times = chunk
        lower, white = factor_and_whiten(block.matrices(acf), block.columns)
        same_time_factor = lower * (times[:, :, None] == times[:, None])
        errors = same_time_factor @ white
        variances = squared_magnitude(same_time_factor).sum(-1, keepdims=True) + 0 * errors.real
        return xp.stack([errors, variances], -1) * (is_predicted & block.observed)[..., None, None]

    rows = blocks.by_block(zero_noise(data)), times
    by_point = blocks.by_point(
        map_rows(xp, errors_in, rows, _FACTORISED_AT_ONCE // len(is_predicted) ** 2)
    )
    return by_point[..., 0], by_point[..., 1].real


def _by_schur(kernel: Kernel, data: Observations) -> Errors:
    """Compute exact one-step-ahead errors and their variances, for a gridded series without gaps.

    The Schur algorithm for Toeplitz matrices takes O(n log² n) time for n points.
    """
    toeplitz = Toeplitz.of(data, gap_capacity=0)
    return toeplitz.one_step_errors(kernel_acf(kernel, toeplitz))


def one_step_errors(kernel: Kernel, data: Observations) -> Errors:
    """Return the error of predicting each value from earlier times, and that error's variance.

    The data's mean is taken as known and already subtracted. Both results are NaN where the value
    is missing. Long data use only a window of recent values, unless they are a series on a grid
    with uniform noise and no gaps.
    """
    xp = library_for(kernel, data.without_frame())
    with setting(xp, data.precision):
        data = for_checking(xp, data.replace(terms=None))
        is_long = data.values.size // data.records > _SHORTEST_TOEPLITZ
        if data.most_missing or not (data.is_stationary_series and is_long):
            errors, variances = _by_blocks(kernel, data)
        else:
            errors, variances = without_gaps = _by_schur(kernel, data)
            if data.most_missing is None:  # a trace hides whether there are gaps
                has_gaps = jnp.asarray(~data.observed.all())
                errors, variances = run_if(has_gaps, lambda: _by_blocks(kernel, data), without_gaps)
        observed, scale = data.rows()[1], data.units.values[None]
        # NaN is selected and not multiplied in, since that would make every gradient NaN.
        return (
            xp.where(observed, errors * scale, np.nan),
            xp.where(observed, variances * scale**2, np.nan),
        )
