"""Chosen entries of a block Toeplitz inverse, and the slope of their weighted sum.

With the times u and v counted back from the end, T⁻¹[u, v] = Σ_{t ≤ u} g_tᴴ J g_{t+v−u},
for the Gohberg–Semencul filters g and their signs J. A table holds that sum at every stride-th u,
for the lags v − u that are needed, from one correlation by FFT for each stride. A matrix product
adds the terms that follow the last tabulated u.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._linalg.arrays import Either, einsum, map_chunks, take, varying_like
from bsjax._linalg.fourier import Fourier, conjugate_transpose, fast_length, product
from bsjax._linalg.toeplitz import ToeplitzInverse

# One value of the table takes about as long as this many terms of the matrix product.
_TABLE_COST = 384
# Fixed overheads, in the same units: of a row of the table, and of gathering a filter tap.
_ROW_OVERHEAD, _TAP_OVERHEAD = 512, 128
_LARGEST_INVERSE_TABLE = 2**22
_MOST_STRIDES = 512
_CORRELATED_AT_ONCE = 2**16  # filter taps
_CHUNK_STEPS = 128
# Places are in the flattened array, as they then compile to less.
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Entries(NamedTuple):
    """The entries of T⁻¹ between all pairs of rows in each of W windows."""

    inverse: ToeplitzInverse
    is_pair: Bool[Array, "W w w"]
    back: Int[Array, "W w"]  # u
    channel: Int[Array, "W w"]
    span: int  # exceeds the lag between any two rows of a window
    stride: int

    @classmethod
    def of(cls, inverse: ToeplitzInverse, rows: Int[Array, "W w"], span: int) -> "Entries":
        """For rising rows that count time · M + channel, and are past the end where unused."""
        _, size, count = inverse.filters.shape
        is_used = rows < size * count
        time = jax.lax.div(rows, np.int32(size))
        table_cost = _TABLE_COST * size * count * (span + _ROW_OVERHEAD)
        balanced = math.sqrt(table_cost / (rows.size * (rows.shape[1] + _TAP_OVERHEAD)))
        least = count / min(_MOST_STRIDES, _LARGEST_INVERSE_TABLE / (span * size**2))
        return cls(
            inverse=inverse,
            is_pair=is_used[..., None] & is_used[:, None],
            back=jnp.where(is_used, inverse.length.astype(rows.dtype) - 1 - time, 0),
            channel=rows - time * size,
            span=span,
            stride=min(math.ceil(max(balanced, least)), count),
        )

    @property
    def _starts(self) -> Int[np.ndarray, "strides"]:
        """The times u that are tabulated."""
        return np.arange(0, self.inverse.filters.shape[-1], self.stride, dtype=np.int32)

    def _in_table(self, lowest: int) -> Int[Array, "W w w"]:
        """Each pair's place in a table of shape (strides, M, M, lags), from the lag `lowest` on."""
        size = len(self.inverse.acf)
        row = jax.lax.div(self.back, np.int32(self.stride)) * size + self.channel
        lags = jnp.clip(self.back[:, None] - self.back[..., None], lowest, self.span - 1) - lowest
        return (row[..., None] * size + self.channel[:, None]) * (self.span - lowest) + lags

    def _correlate(
        self, short: Inexact[Array, "k r _s"], long: Inexact[Array, "k c _l"]
    ) -> Inexact[Array, "r c _lags"]:
        """Σ_t short_tᴴ long_{t+lag}, at each lag for which all those terms exist."""
        fourier = Fourier(fast_length(max(long.shape[-1], 8)), not jnp.iscomplexobj(long), blocks=2)
        cross = product(conjugate_transpose(fourier.forward(short)), fourier.forward(long))
        return fourier.backward(cross, long.shape[-1] - short.shape[-1] + 1)

    def _for_each_stride(
        self, function: Callable[..., Array], lowest: int, *rows: Array
    ) -> Inexact[Array, "strides ..."]:
        """`function(taps, *rows)`, for the taps that a stride's times reach by the table's lags."""
        beyond = self.stride + self.span - 1
        padded = jnp.pad(self.inverse.filters, [(0, 0), (0, 0), (-lowest, beyond)])

        def of_stride(start: Array, *rows: Array) -> Array:
            return function(jax.lax.dynamic_slice_in_dim(padded, start, beyond - lowest, 2), *rows)

        at_once = _CORRELATED_AT_ONCE // (beyond * len(self.inverse.acf) ** 2)
        return map_chunks(lambda chunk: jax.vmap(of_stride)(*chunk), (self._starts, *rows), at_once)

    @property
    def _is_earlier(self) -> Float[np.ndarray, "strides strides"]:
        """One where the column's stride ends before the row's begins, and else zero."""
        return np.tri(len(self._starts), k=-1, dtype=self.inverse.signs.dtype)

    def _with_rest(
        self, total: Array, add: Callable[[Array, Array, Either, Array], Array]
    ) -> Array:
        """`add(total, taps, places, is_untabulated)` for chunks of the terms past the table's.

        The taps are g_{u−s} for some steps s, and `places` are theirs in the flattened filters.
        """
        filters = self.inverse.filters
        starts = np.arange(0, filters.size, filters[0].size, dtype=np.int32)[None, None, :, None]

        def chunk(total: Array, steps: Either) -> tuple[Array, None]:
            steps = steps[None, None, None]
            back = self.back[..., None, None]
            places = starts + self.channel[..., None, None] * filters.shape[-1]
            places += jnp.maximum(back - steps, 0)
            taps = jnp.where(steps <= back, take(filters.ravel(), places), 0)
            return add(total, taps, places, steps <= jax.lax.rem(back, np.int32(self.stride))), None

        chunks = -(-self.stride // _CHUNK_STEPS)
        steps = np.arange(chunks * -(-self.stride // chunks), dtype=np.int32).reshape(chunks, -1)
        if chunks == 1:
            return chunk(total, steps[0])[0]
        return jax.lax.scan(jax.checkpoint(chunk), varying_like(total, self.back, filters), steps)[
            0
        ]

    def lower_triangles(self) -> Inexact[Array, "W w w"]:
        """The entries on and below the diagonal, with the identity in the unused rows.

        Those above it are of no use, since the table has no negative lags.
        """
        signs = self.inverse.signs

        def of_stride(taps: Array) -> Array:
            return self._correlate(signs[:, None, None] * taps[..., : self.stride], taps)

        def add_rest(total: Array, taps: Array, places: Either, is_untabulated: Array) -> Array:
            left = jnp.where(is_untabulated, signs[None, None, :, None] * jnp.conj(taps), 0)
            return total + einsum("wikd,wjkd->wij", left, taps)

        table = einsum("cd,dabl->cabl", self._is_earlier, self._for_each_stride(of_stride, 0))
        total = self._with_rest(take(table.ravel(), self._in_table(0)), add_rest)
        return jnp.where(self.is_pair, total, jnp.eye(total.shape[-1], dtype=bool)[None])

    def slope(self, weights: Inexact[Array, "W w w"]) -> Inexact[Array, "2*M M n"]:
        """h with Σ conj(weights) d matrices = 2 Re Σ conj(h) d filters, for Hermitian weights."""
        filters = self.inverse.filters
        _, size, count = filters.shape
        lowest = 1 - self.span
        weights = jnp.where(self.is_pair, weights, 0)
        shape = len(self._starts), size, size, self.span - lowest
        table = jnp.zeros(math.prod(shape), filters.dtype)
        table = table.at[self._in_table(lowest)].add(weights, **_IN_BOUNDS).reshape(shape)

        def of_stride(taps: Array, by_lag: Array) -> Array:
            return self._correlate(by_lag.swapaxes(0, 1), taps.swapaxes(0, 1))

        def add_rest(total: Array, taps: Array, places: Either, is_untabulated: Array) -> Array:
            sums = einsum("wij,wjkd->wikd", jnp.conj(weights), taps)
            return total.at[places].add(jnp.where(is_untabulated, sums, 0), **_IN_BOUNDS)

        later = einsum("dc,dabl->cabl", self._is_earlier, table)
        by_stride = self._for_each_stride(of_stride, lowest, later)
        coarse = by_stride.transpose(2, 1, 0, 3).reshape(2 * size, size, -1)[..., :count]
        total = self._with_rest(coarse.ravel(), add_rest).reshape(filters.shape)
        return self.inverse.signs[:, None, None] * total
