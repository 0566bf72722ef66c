"""A basis of products of B-splines, one factor for each axis."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.arrays import Either, einsum, namespace
from bsjax._linalg.portable import in_place_of, on_host
from bsjax._splines.insertion import insertion_matrix
from bsjax._splines.knots import windows


class LocalFunctions(NamedTuple):
    """The basis functions of a locally refined mesh, each with its own knots on every axis.

    A knot is stored as a fractional index into the unrefined knots: 2.25 lies a quarter of the way
    from knot 2 to knot 3. So this object can be static under `jit`, and stays valid when the
    unrefined knots move.
    """

    positions: tuple[tuple[float, ...], ...]  # for each axis, every knot in use, in order
    indices: tuple[tuple[tuple[int, ...], ...], ...]  # [axis][function]: indices into positions


def knots_at(base: Float[Array, "K"], positions: np.ndarray) -> Float[Array, "..."]:
    """Return the frequencies at fractional indices `positions` into the `base` knots.

    Position 2.25 lies a quarter of the way from knot 2 to knot 3.
    """
    below = np.floor(positions).astype(int)
    lower = base[below]
    upper = base[np.minimum(below + 1, len(base) - 1)]
    return lower + (positions - below).astype(base.dtype) * (upper - lower)


def _sorted(knots: Float[Either, "K"]) -> Float[Either, "K"]:
    return namespace(knots).sort(knots)


class Basis(eqx.Module):
    """A basis of products of B-splines, with one factor for each axis.

    It is the full tensor product of the axes' B-splines, unless `local` lists the functions of a
    locally refined mesh.
    """

    raw_knots: tuple[Float[Array, "_K"], ...]  # in any order: sorted when read
    degrees: tuple[int, ...] = eqx.field(static=True)
    local: LocalFunctions | None = eqx.field(static=True, default=None)

    @property
    def base_knots(self) -> tuple[Float[Array, "_K"], ...]:
        """Each axis's sorted knots, before any local refinement.

        Concrete knots are sorted on the host, so that they stay concrete under `jit`.
        """
        return tuple(in_place_of(knots, _sorted(on_host(knots))) for knots in self.raw_knots)

    @property
    def knots(self) -> tuple[Float[Array, "_K"], ...]:
        """Each axis's sorted knots, including those that local refinement added."""
        if self.local is None:
            return self.base_knots
        pairs = zip(self.base_knots, self.local.positions, strict=True)
        return tuple(knots_at(base, np.array(positions)) for base, positions in pairs)

    def host_knots(self, axis: int) -> Float[np.ndarray, "K"]:
        """Return all the knots of one axis as a NumPy array, which may be unsorted.

        Unlike `knots`, this runs no JAX operation, unless the basis is locally refined.
        """
        return np.asarray((self.raw_knots if self.local is None else self.knots)[axis])

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of B-splines on each axis, or just (functions,) if locally refined."""
        if self.local is not None:
            return (len(self.local.indices[0]),)
        pairs = zip(self.raw_knots, self.degrees, strict=True)
        return tuple(knots.shape[-1] - degree - 1 for knots, degree in pairs)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return math.prod(self.shape)

    def knot_indices(self) -> list[np.ndarray]:
        """Return each basis function's knots, as indices into each axis's sorted `self.knots`.

        The result has one array of shape (functions, degree + 2) for each axis.
        """
        if self.local is not None:
            return [np.array(indices) for indices in self.local.indices]
        firsts = np.indices(self.shape).reshape(len(self.shape), -1)
        return [i[:, None] + np.arange(k + 2) for i, k in zip(firsts, self.degrees, strict=True)]

    def local_knots(self) -> list[Float[Array, "size _k"]]:
        """Return each basis function's knots: one (functions, degree + 2) array for each axis."""
        return [knots[i] for knots, i in zip(self.knots, self.knot_indices(), strict=True)]

    def centres(self) -> Float[Array, "size D"]:
        """Return each basis function's Greville point, the mean of its inner knots on each axis.

        The spline's value at that frequency is close to the function's coefficient.
        """
        inner = [knots[:, 1:-1] if knots.shape[1] > 2 else knots for knots in self.local_knots()]
        return jnp.stack([knots.mean(1) for knots in inner], -1)

    def to_tensor(self, coefficients: Inexact[Array, "size M M"]) -> Inexact[Array, "... M M"]:
        """Convert a flat list of this basis's coefficients to a tensor with an axis per dimension.

        The result gives the same spline in the full tensor product of the B-splines on
        `self.knots`. For a locally refined basis that takes knot insertion, and otherwise only a
        reshape.
        """
        matrix_shape = coefficients.shape[1:]
        if self.local is None:
            return coefficients.reshape(self.shape + matrix_shape)
        tensor = coefficients
        factors = [
            insertion_matrix(local, windows(knots, degree))
            for local, knots, degree in zip(
                self.local_knots(), self.knots, self.degrees, strict=True
            )
        ]
        for factor in factors[:0:-1]:
            tensor = factor.reshape(factor.shape + (1,) * (tensor.ndim - 1)) * tensor[:, None]
        return einsum("ai,a...->i...", factors[0], tensor)
