"""Chosen entries of a block Toeplitz inverse, and the slope of their weighted sum.

Counting u and v back from the end, T⁻¹[u, v] = Σ_{t ≤ u} g_tᴴ J g_{t+v−u}, for the filters g and
their signs J. FFTs tabulate that sum at every stride-th u, and a matrix product adds the rest.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from bsjax._linalg.arrays import Either, adjoint, einsum, take
from bsjax._linalg.fourier import Fourier, conjugate_transpose, product
from bsjax._linalg.toeplitz import ToeplitzInverse

# One value of a tabulated row of T⁻¹ takes about as long as this many terms of a matrix product.
_TABLE_COST = 256
_LARGEST_INVERSE_TABLE = 2**22
_CHUNK_STEPS = 128
# Places are in the flattened array, as they then compile to less.
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Entries(NamedTuple):
    """Those among each window's rising rows."""

    inverse: ToeplitzInverse
    is_pair: Bool[Array, "W w w"]
    back: Int[Array, "W w"]  # u
    channel: Int[Array, "W w"]
    strides: int
    stride: np.int32

    @classmethod
    def of(cls, inverse: ToeplitzInverse, rows: Int[Array, "W w"]) -> "Entries":
        """For rows that count time · M + channel, and are past the end where unused."""
        _, size, count = inverse.filters.shape
        is_used = rows < size * count
        time = jax.lax.div(rows, np.int32(size))
        balanced = math.sqrt(rows.size * rows.shape[1] / _TABLE_COST) / size
        strides = max(int(min(balanced, _LARGEST_INVERSE_TABLE / (count * size**2), count)), 1)
        return cls(
            inverse=inverse,
            is_pair=is_used[..., None] & is_used[:, None],
            back=jnp.where(is_used, inverse.length.astype(rows.dtype) - 1 - time, 0),
            channel=rows - time * size,
            strides=strides,
            stride=np.int32(-(-count // strides)),
        )

    def _early(self, values: Inexact[Array, "2*M #strides M n"]) -> Array:
        """Zero from each tabulated u on."""
        ends = self.stride * np.arange(self.strides, dtype=np.int32)
        is_early = jnp.arange(values.shape[-1], dtype=np.int32)[None] < ends[:, None]
        return jnp.where(is_early[None, :, None], values, 0)

    def _in_table(self, width: int) -> Int[Array, "W w w"]:
        """Each pair's place in a table of shape (strides, M, M, width), whose lags wrap round."""
        size = len(self.inverse.acf)
        row = jax.lax.div(self.back, self.stride) * size + self.channel
        lags = jax.lax.rem(self.back[:, None] - self.back[..., None] + width, np.int32(width))
        return (row[..., None] * size + self.channel[:, None]) * width + lags

    def _with_rest(
        self, total: Array, add: Callable[[Array, Array, Either, Array], Array]
    ) -> Array:
        """`add(total, taps, places, is_own)` for chunks of the times that the table leaves out.

        The taps are g_{u−s} for some steps s, and `is_own` says where u − s is not in the table.
        """
        filters = self.inverse.filters
        starts = np.arange(0, filters.size, filters[0].size, dtype=np.int32)[None, None, :, None]

        def chunk(total: Array, steps: Either) -> tuple[Array, None]:
            steps = steps[None, None, None]
            back = self.back[..., None, None]
            places = starts + self.channel[..., None, None] * filters.shape[-1]
            places += jnp.maximum(back - steps, 0)
            taps = jnp.where(steps <= back, take(filters.ravel(), places), 0)
            return add(total, taps, places, steps <= jax.lax.rem(back, self.stride)), None

        chunks = -(-self.stride // _CHUNK_STEPS)
        steps = np.arange(chunks * -(-self.stride // chunks), dtype=np.int32).reshape(chunks, -1)
        if chunks == 1:
            return chunk(total, steps[0])[0]
        return jax.lax.scan(jax.checkpoint(chunk), total, steps)[0]

    def matrices(self) -> Inexact[Array, "W w w"]:
        """With the identity in the unused rows."""
        filters, signs = self.inverse.filters, self.inverse.signs
        count = filters.shape[-1]
        fourier = Fourier(count, not jnp.iscomplexobj(filters))
        early = self._early((filters * signs[:, None, None])[:, None]).reshape(
            len(filters), -1, count
        )
        table = product(conjugate_transpose(fourier.forward(early)), fourier.forward(filters))
        coarse = take(fourier.backward(table).ravel(), self._in_table(count))

        def add(total: Array, taps: Array, places: Either, is_own: Array) -> Array:
            own = jnp.where(is_own, signs[None, None, :, None] * jnp.conj(taps), 0)
            return total + einsum("wikd,wjkd->wij", own, taps)

        total = self._with_rest(coarse, add)
        index = jnp.arange(self.back.shape[1], dtype=np.int32)[None]
        # The table's negative lags have wrapped round.
        total = jnp.where(index[..., None] >= index[:, None], total, adjoint(total))
        return jnp.where(self.is_pair, total, index[..., None] == index[:, None])

    def slope(self, weights: Inexact[Array, "W w w"]) -> Inexact[Array, "2*M M n"]:
        """h with Σ conj(weights) d matrices = 2 Re Σ conj(h) d filters, for Hermitian weights."""
        filters = self.inverse.filters
        _, size, count = filters.shape
        fourier = Fourier(2 * count, not jnp.iscomplexobj(filters))
        weights = jnp.where(self.is_pair, weights, 0)
        table = jnp.zeros(self.strides * size**2 * 2 * count, filters.dtype)
        table = table.at[self._in_table(2 * count)].add(weights, **_IN_BOUNDS)
        table = conjugate_transpose(fourier.forward(table.reshape(-1, size, 2 * count)))
        sums = fourier.backward(product(self.inverse.responses, table))[..., :count]
        coarse = self._early(sums.reshape(2 * size, self.strides, size, count)).sum(1)

        def add(total: Array, taps: Array, places: Either, is_own: Array) -> Array:
            sums = einsum("wij,wjkd->wikd", jnp.conj(weights), taps)
            return total.at[places].add(jnp.where(is_own, sums, 0), **_IN_BOUNDS)

        total = self._with_rest(coarse.ravel(), add).reshape(filters.shape)
        return self.inverse.signs[:, None, None] * total
