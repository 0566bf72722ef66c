"""Selected entries of the inverse of a block Toeplitz matrix T, and their gradient.

With the times u and v counted back from the end, T⁻¹[u, v] = Σ_{t ≤ u} g_tᴴ J g_{t+v−u}, where g
holds the Gohberg–Semencul filters and J their signs. A table holds that sum at every stride-th u,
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
_LARGEST_INVERSE_TABLE = 2**22  # entries of the table, which bounds its memory
_MOST_STRIDES = 512  # the running sum over strides is a matrix product, quadratic in their number
_CORRELATED_AT_ONCE = 2**16  # filter taps in one batch of FFTs, which bounds its memory
_CHUNK_STEPS = 128  # untabulated terms added at a time, which bounds the taps that are gathered
# Scatters index a flattened array and skip bounds checks, because that compiles to less code.
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Entries(NamedTuple):
    """Selected square blocks of an inverse Toeplitz matrix, computed without forming all of it.

    Each block lies at one set of rows and the same columns, such as a run of missing values. The
    inverse is tabulated at every `stride`-th time, and the entries are completed from that table.
    """

    inverse: ToeplitzInverse
    is_pair: Bool[Array, "W w w"]
    from_end: Int[Array, "W w"]  # each row's time, counted back from the end of the series
    channel: Int[Array, "W w"]
    span: int  # exceeds the lag between any two rows of a window
    stride: int

    @classmethod
    def of(cls, inverse: ToeplitzInverse, rows: Int[Array, "W w"], span: int) -> "Entries":
        """Select the blocks `T⁻¹[r][:, r]` of the inverse Toeplitz matrix, for each r in `rows`.

        Each r is an ascending vector of row indices, time · channels + channel, padded with indices
        past the end of the matrix. `span` exceeds the time lag between any two rows of a block. The
        entries will come from a table of T⁻¹ at evenly spaced times, and this chooses the fastest
        spacing (`stride`) that fits in memory.
        """
        _, size, count = inverse.filters.shape
        is_used = rows < size * count
        time = jax.lax.div(rows, np.int32(size))
        table_cost = _TABLE_COST * size * count * (span + _ROW_OVERHEAD)
        fastest_stride = math.sqrt(table_cost / (rows.size * (rows.shape[1] + _TAP_OVERHEAD)))
        least_stride = count / min(_MOST_STRIDES, _LARGEST_INVERSE_TABLE / (span * size**2))
        return cls(
            inverse=inverse,
            is_pair=is_used[..., None] & is_used[:, None],
            from_end=jnp.where(is_used, inverse.length.astype(rows.dtype) - 1 - time, 0),
            channel=rows - time * size,
            span=span,
            stride=min(math.ceil(max(fastest_stride, least_stride)), count),
        )

    @property
    def _starts(self) -> Int[np.ndarray, "strides"]:
        """The times at which the Toeplitz inverse's rows are tabulated, counted from the end."""
        return np.arange(0, self.inverse.filters.shape[-1], self.stride, dtype=np.int32)

    def _table_indices(self, min_lag: int) -> Int[Array, "W w w"]:
        """Return where each selected entry of the Toeplitz inverse is looked up in a table.

        The table holds the inverse's rows at every `stride`-th time. It has the shape (tabulated
        times, channels, channels, lags), with lags from `min_lag`, and is indexed flattened.
        """
        size = len(self.inverse.acf)
        row = jax.lax.div(self.from_end, np.int32(self.stride)) * size + self.channel
        lags = jnp.clip(self.from_end[:, None] - self.from_end[..., None], min_lag, self.span - 1)
        columns = lags - min_lag
        return (row[..., None] * size + self.channel[:, None]) * (self.span - min_lag) + columns

    def _correlate(
        self, short: Inexact[Array, "k r _s"], long: Inexact[Array, "k c _l"]
    ) -> Inexact[Array, "r c _lags"]:
        """Return Σ_t short[t]ᴴ long[t + lag] by FFT, at each lag where `short` fits in `long`."""
        fourier = Fourier(fast_length(max(long.shape[-1], 8)), not jnp.iscomplexobj(long), blocks=2)
        cross = product(conjugate_transpose(fourier.forward(short)), fourier.forward(long))
        return fourier.backward(cross, long.shape[-1] - short.shape[-1] + 1)

    def _for_each_stride(
        self, function: Callable[..., Array], min_lag: int, *rows: Array
    ) -> Inexact[Array, "strides ..."]:
        """Cut the time axis into runs of `stride` steps, and stack `function(taps, *rows)` of each.

        `taps` is the slice of the Toeplitz inverse's Gohberg–Semencul filters that covers the run,
        extended by −`min_lag` steps before it and `span` − 1 after. Each array in `rows` has one
        row per run.
        """
        beyond = self.stride + self.span - 1
        padded = jnp.pad(self.inverse.filters, [(0, 0), (0, 0), (-min_lag, beyond)])

        def of_stride(start: Array, *rows: Array) -> Array:
            return function(jax.lax.dynamic_slice_in_dim(padded, start, beyond - min_lag, 2), *rows)

        at_once = _CORRELATED_AT_ONCE // (beyond * len(self.inverse.acf) ** 2)
        return map_chunks(lambda chunk: jax.vmap(of_stride)(*chunk), (self._starts, *rows), at_once)

    @property
    def _is_earlier(self) -> Float[np.ndarray, "strides strides"]:
        """The strictly lower triangular matrix of ones, with a row for each run of `stride` times.

        Multiplying by it gives each run the sum over all earlier runs: an exclusive cumulative sum.
        """
        return np.tri(len(self._starts), k=-1, dtype=self.inverse.signs.dtype)

    def _add_untabulated(
        self, total: Array, add: Callable[[Array, Array, Either, Array], Array]
    ) -> Array:
        """Add to `total` the terms of the Toeplitz inverse's selected entries that no table holds.

        An entry is a running sum over time of products of Gohberg–Semencul filter taps, and is
        tabulated only at every `stride`-th time. For each chunk of the remaining terms, this calls
        `add(total, taps, indices, is_untabulated)`. `taps` are the filter taps that lead up to each
        selected row's time, `indices` locate them in the flattened filters, and `is_untabulated`
        marks those since the last tabulated time.
        """
        filters = self.inverse.filters
        starts = np.arange(0, filters.size, filters[0].size, dtype=np.int32)[None, None, :, None]

        def chunk(total: Array, steps: Either) -> tuple[Array, None]:
            steps = steps[None, None, None]
            from_end = self.from_end[..., None, None]
            indices = starts + self.channel[..., None, None] * filters.shape[-1]
            indices += jnp.maximum(from_end - steps, 0)
            taps = jnp.where(steps <= from_end, take(filters.ravel(), indices), 0)
            is_untabulated = steps <= jax.lax.rem(from_end, np.int32(self.stride))
            return add(total, taps, indices, is_untabulated), None

        chunks = -(-self.stride // _CHUNK_STEPS)
        steps = np.arange(chunks * -(-self.stride // chunks), dtype=np.int32).reshape(chunks, -1)
        if chunks == 1:
            return chunk(total, steps[0])[0]
        total = varying_like(total, self.from_end, filters)
        return jax.lax.scan(jax.checkpoint(chunk), total, steps)[0]

    def lower_triangles(self) -> Inexact[Array, "W w w"]:
        """Return the selected blocks of the inverse Toeplitz matrix, valid in the lower triangle.

        The diagonal is valid too. The upper triangle would need negative lags, which are not
        tabulated. Unused rows are those of the identity.
        """
        signs = self.inverse.signs

        def of_stride(taps: Array) -> Array:
            return self._correlate(signs[:, None, None] * taps[..., : self.stride], taps)

        def add_terms(total: Array, taps: Array, indices: Either, is_untabulated: Array) -> Array:
            left = jnp.where(is_untabulated, signs[None, None, :, None] * jnp.conj(taps), 0)
            return total + einsum("wikd,wjkd->wij", left, taps)

        table = einsum("cd,dabl->cabl", self._is_earlier, self._for_each_stride(of_stride, 0))
        total = self._add_untabulated(take(table.ravel(), self._table_indices(0)), add_terms)
        return jnp.where(self.is_pair, total, jnp.eye(total.shape[-1], dtype=bool)[None])

    def slope(self, weights: Inexact[Array, "W w w"]) -> Inexact[Array, "2*M M n"]:
        """Return the gradient of a weighted sum of the selected entries of the Toeplitz inverse.

        The gradient is in the inverse's Gohberg–Semencul filters. For Hermitian `weights`, the
        result h satisfies Σ conj(weights) · d(entries) = 2 Re Σ conj(h) · d(filters).
        """
        filters = self.inverse.filters
        _, size, count = filters.shape
        min_lag = 1 - self.span
        weights = jnp.where(self.is_pair, weights, 0)
        shape = len(self._starts), size, size, self.span - min_lag
        table = jnp.zeros(math.prod(shape), filters.dtype)
        table = table.at[self._table_indices(min_lag)].add(weights, **_IN_BOUNDS).reshape(shape)

        def of_stride(taps: Array, by_lag: Array) -> Array:
            return self._correlate(by_lag.swapaxes(0, 1), taps.swapaxes(0, 1))

        def add_terms(total: Array, taps: Array, indices: Either, is_untabulated: Array) -> Array:
            sums = einsum("wij,wjkd->wikd", jnp.conj(weights), taps)
            return total.at[indices].add(jnp.where(is_untabulated, sums, 0), **_IN_BOUNDS)

        later = einsum("dc,dabl->cabl", self._is_earlier, table)
        by_stride = self._for_each_stride(of_stride, min_lag, later)
        coarse = by_stride.transpose(2, 1, 0, 3).reshape(2 * size, size, -1)[..., :count]
        total = self._add_untabulated(coarse.ravel(), add_terms).reshape(filters.shape)
        return self.inverse.signs[:, None, None] * total
