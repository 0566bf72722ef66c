"""A bsjax kernel in the form that other libraries want: scalar-valued, with trainable leaves."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bsjax._arguments import flag, numeric
from bsjax._data.points import read_point_pair
from bsjax._kernels import flat
from bsjax._kernels.kernel import Kernel, check_kernel, gram_at, partition
from bsjax._limits import check_dense
from bsjax._linalg.arrays import (
    concrete,
    in_required_modes,
    is_concrete,
    map_chunks,
    nan_unless,
)
from bsjax._linalg.compensated import Compensated
from bsjax.interop._batching import at_once
from bsjax.interop._digest import Digest

_FEATURE_VALUES = 2**23  # entries of the all-channel Gram matrix built at once, to bound memory


class Embedded(eqx.Module):
    """A bsjax kernel as the scalar function k(x1, x2) that tinygp and GPJax expect.

    With several channels, an input's last column says which channel it belongs to.

    Values that must not be trained (fixed knots, and the frequency limits of a `band`) are static
    fields and not leaves, since weight decay moves a leaf even when its gradient is zero. If they
    are traced they cannot be static, so their gradient is stopped instead.
    """

    parameters: Kernel
    # The dtype and values of each frozen leaf; then the frozen part's tree structure and shapes.
    fixed_knots: tuple[tuple[str, tuple[float, ...]], ...] | None = eqx.field(static=True)
    fixed_form: Any = eqx.field(static=True)
    learn_knots: bool = eqx.field(static=True)
    digest_of_knots: Digest | None = None

    @property
    def kernel(self) -> Kernel:
        """The whole bsjax kernel, with the current values of its parameters."""
        if self.fixed_knots is None:
            trainable, frozen = partition(self.parameters, self.learn_knots)
            return eqx.combine(trainable, jax.lax.stop_gradient(frozen))
        structure, shapes = self.fixed_form
        pairs = zip(self.fixed_knots, shapes, strict=True)
        with jax.ensure_compile_time_eval():
            leaves = [
                jnp.asarray(np.array(values, dtype).reshape(shape))
                for (dtype, values), shape in pairs
            ]
        return eqx.combine(self.parameters, jax.tree.unflatten(structure, leaves))

    @property
    def columns(self) -> int:
        """The number of columns in an input: one per axis, plus one if there are channels."""
        return self.parameters.ndim + (self.parameters.channels is not None)

    @in_required_modes
    def matrix(self, x1: Any, x2: Any) -> Float[Array, "a b"]:
        """Return the covariance of each row of `x1` with each row of `x2`."""
        points1, channels1 = self._read(x1)
        points2, channels2 = self._read(x2)
        kernel = self.kernel
        size = self.parameters.channels
        if size is None:
            return kernel.gram(points1, points2)
        dtype = kernel._precision(points1, points2)
        rows, columns = read_point_pair(points1, points2, kernel.ndim, dtype)
        r, r_is_valid = self._index(channels1)
        s, s_is_valid = self._index(channels2)
        check_dense(len(r), len(s), "Use bsjax's own Whittle or Vecchia likelihood.")

        # Each pair's own entry of its M × M block.
        def pick(chunk: tuple[Compensated, Array]) -> Array:
            blocks = gram_at(kernel, chunk[0], columns).reshape(len(chunk[0]), size, len(s), size)
            row_blocks = jnp.take_along_axis(blocks, chunk[1][:, None, None, None], 1)[:, 0]
            return jnp.take_along_axis(row_blocks, s[None, :, None], 2)[..., 0]

        picked = map_chunks(pick, (rows, r), _FEATURE_VALUES // max(len(s) * size**2, 1))
        return nan_unless(r_is_valid[:, None] & s_is_valid[None], picked)

    @in_required_modes
    def variances(self, x: Any) -> Float[Array, "n"]:
        """Return the variance at each row of `x`, which is the diagonal of `matrix(x, x)`."""
        points, channels = self._read(x)
        variance = self.kernel.variance
        if channels is None:
            return jnp.broadcast_to(variance, len(points))
        index, is_valid = self._index(channels)
        return nan_unless(is_valid, jnp.diagonal(variance)[index])

    @in_required_modes
    def pair(self, x1: Any, x2: Any) -> Float[Array, ""]:
        """Return the covariance of two single inputs. Under `vmap`, all lags share one ACF call."""
        rows = jax.tree.map(lambda x: numeric("X", x)[None], (x1, x2))
        (points1, channel1), (points2, channel2) = map(self._read, rows)
        kernel = self.parameters
        dtype = kernel._precision(points1, points2)
        first, second = read_point_pair(points1, points2, kernel.ndim, dtype)
        assert second is not None
        matrix = at_once(Embedded._acf, self, (first - second)[0])
        if channel1 is None:
            return matrix[0, 0]
        (r, r_is_valid), (s, s_is_valid) = self._index(channel1), self._index(channel2)
        return nan_unless(r_is_valid & s_is_valid, matrix[r, s])[0]

    @in_required_modes
    def _acf(self, lags: Float[Array, "*shape D"]) -> Float[Array, "*shape M M"]:
        return self.kernel._spectrum(lags.dtype).acf(lags)

    def _read(self, x: Any) -> tuple[Any, Any]:
        """Check the inputs `x`, and split them into the points and each point's channel.

        The channels are None for a kernel without channels.
        """
        has_channels = self.parameters.channels is not None
        if has_channels and isinstance(x, tuple) and len(x) == 2:
            points = numeric("X[0]", x[0])
            channels = numeric("X[1]", x[1])
            if channels.ndim != 1 or channels.shape != points.shape[:1]:
                raise ValueError(
                    "X = (points, channels) needs one channel for each point, but their shapes "
                    f"are {points.shape} and {channels.shape}."
                )
            return points, channels
        array = numeric("X", x)
        rows = array[:, None] if array.ndim == 1 else array
        if isinstance(x, tuple) or rows.shape[1:] != (self.columns,):
            raise ValueError(
                f"X must be an array of shape (n, {self.columns}), with a column for each axis"
                f"{' and a last one for the channel' if has_channels else ''}, but it is a "
                f"{type(x).__name__} of shape {array.shape}."
            )
        return (rows[:, :-1], rows[:, -1]) if has_channels else (rows, None)

    def _index(self, channels: Any) -> tuple[Int[Array, "n"], Array]:
        """Return `channels` as integer indices, and a mask of the valid ones.

        JAX would silently clamp an invalid index. Concrete invalid channels raise an error.
        """
        size = self.parameters.channels or 1
        host = concrete(channels)
        if host is not None and not np.isin(host, np.arange(size)).all():
            raise ValueError(
                f"The channel, which comes last in X, must be a whole number from 0 to {size - 1}, "
                f"but X holds {host[~np.isin(host, np.arange(size))][0]}."
            )
        index = jnp.clip(jnp.asarray(channels).astype(jnp.int32), 0, size - 1)
        return index, index == channels


def embed(kernel: Kernel, learn_knots: bool, library: str) -> Embedded:
    """Wrap `kernel` as the scalar covariance function that tinygp and GPJax expect.

    Its knots are trainable only if `learn_knots`. Raises for a batch of kernels, and for a complex
    process with an error that names `library`.
    """
    check_kernel(kernel)
    if not kernel.real:
        raise ValueError(
            f"kernel is of a complex process (real=False), but {library} handles only real data. "
            "Use bsjax's own likelihoods, or model the real and imaginary parts as two channels."
        )
    kernel._check_single()
    learn_knots = flag("learn_knots", learn_knots)
    trainable, frozen = partition(kernel, learn_knots)
    leaves, structure = jax.tree.flatten(frozen)
    if not leaves or not is_concrete(leaves):
        return Embedded(kernel, None, None, learn_knots)
    fixed = tuple(
        (leaf.dtype.name, tuple(np.ravel(leaf).tolist())) for leaf in map(np.asarray, leaves)
    )
    forms = (part for basis in flat.bases(kernel) for part in (basis.degrees, basis.local))
    return Embedded(
        parameters=trainable,
        fixed_knots=fixed,
        fixed_form=(structure, tuple(leaf.shape for leaf in leaves)),
        learn_knots=learn_knots,
        digest_of_knots=Digest.of(repr((fixed, *forms)), kernel._precision()),
    )
