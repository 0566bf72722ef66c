"""A spectrum that is one tensor-product spline of matrices."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._kernels.spectrum import Term
from bsjax._linalg.arrays import (
    Either,
    is_concrete,
    map_chunks,
    map_for_platform,
    namespace,
    nan_unless,
    summed,
    with_precision,
)
from bsjax._linalg.boxes import interval_mean
from bsjax._linalg.portable import on_host
from bsjax._splines.bspline import (
    basis_values,
    pad_coefficients,
    snap_to_end_knots,
    spline_values,
    values_on_interval,
)
from bsjax._splines.far_field import grid_transform
from bsjax._splines.insertion import frequency_product, insertion_matrix
from bsjax._splines.knots import windows
from bsjax._splines.plane_table import FEWEST_PLANE_LAGS, evaluate_in_plane
from bsjax._splines.scattered import scattered_transform
from bsjax._splines.special import phasor
from bsjax._splines.tabulate import evaluate_band_limited
from bsjax._splines.tensor import contract_axis, contract_grid, contract_grid_real, contract_points
from bsjax._splines.transform import (
    Pieces,
    basis_pieces,
    basis_transform,
    complex_transform,
    constant_transform,
    join_parts,
    real_transform,
    spline_pieces,
    with_imaginary_parts,
)

# Scattered frequencies in several dimensions are taken in chunks of about this many numbers.
_PSD_CHUNK_VALUES = 2**20
_PAIR_CHUNK_VALUES = 2**20
# Concrete knots and lags give a constant matrix of at most so many entries. A larger one would take
# longer to make than its transform takes to compile or, on a grid, to run.
_LARGEST_CONSTANT, _LARGEST_GRID_CONSTANT = 2**21, 2**18


def _on_every_axis(*masks: Bool[Array, "_m"]) -> Bool[Array, "*basis"]:
    return jnp.stack(jnp.meshgrid(*masks, indexing="ij")).all(0)


class SplineSpectrum(Term):
    """S(ω) = Σ C_i B_i(ω)."""

    knots: tuple[Float[Either, "_K"], ...]
    tensor: Inexact[Array, "*basis M M"]
    delays: Float[Array, "M"] | None
    degrees: tuple[int, ...] = eqx.field(static=True)
    real: bool = eqx.field(static=True)
    # A peak's knots again, but with no derivative in its frequency. Through its intervals' widths
    # that would be a sum of huge terms that cancel.
    rigid_knots: tuple[Float[Either, "_K"], ...] | None = None

    @property
    def shape_knots(self) -> tuple[Float[Either, "_K"], ...]:
        """The knots, for what depends only on their differences."""
        return self.rigid_knots or self.knots

    @property
    def ndim(self) -> int:
        return len(self.knots)

    @property
    def channels(self) -> int:
        return self.tensor.shape[-1]

    @property
    def spline(self) -> "SplineSpectrum":
        return self

    @property
    def linear(self) -> "SplineSpectrum | None":
        return self if self.delays is None else None

    @property
    def breaks(self) -> tuple[Float[Array, "_K"], ...]:
        return self.knots

    @property
    def reach(self) -> Float[Either, "D"]:
        knots = on_host(self.knots)
        xp = namespace(knots)
        return xp.stack([xp.maximum(-own[0], own[-1]) for own in knots])

    @property
    def is_even(self) -> bool:
        """Whether its ACF needs only the real parts of its B-splines' transforms."""
        return self.real and self.ndim == 1 and not jnp.iscomplexobj(self.tensor)

    @property
    def delay_range(self) -> Float[Array, "..."] | None:
        return None if self.delays is None else namespace(self.delays).ptp(self.delays, axis=-1)

    def in_units(self, values: Float[Either, "M"], axes: Float[Either, "D"]) -> "SplineSpectrum":
        by_column = values.reshape((1,) * (self.tensor.ndim - 1) + (-1,))
        return dataclasses.replace(
            self,
            knots=tuple(knots * unit for knots, unit in zip(self.knots, axes, strict=True)),
            rigid_knots=None,
            tensor=self.tensor / by_column / by_column.swapaxes(-1, -2) / axes.prod(),
            delays=None if self.delays is None else self.delays / axes[0],
        )

    def _series(
        self, transform: Callable[["SplineSpectrum", Array | None], Float[Array, "C n"]]
    ) -> Inexact[Array, "n M M"]:
        """Run `transform(spectrum without delays, shift of the lags)`, which gives `_parts`."""

        def entries(tensor: Array, shift: Array | None) -> Array:
            parts = transform(dataclasses.replace(self, tensor=tensor, delays=None), shift)
            return parts if self.real else join_parts(parts)

        if self.delays is None:
            values = entries(self.tensor, None)
        else:
            by_entry = self.tensor.reshape(len(self.tensor), -1).T[..., None, None]
            shifts = (self.delays[None] - self.delays[:, None]).ravel()
            values = jax.lax.map(lambda pair: entries(*pair)[0], (by_entry, shifts))
        return values.T.reshape(-1, self.channels, self.channels)

    def _pieces(self) -> Pieces:
        """A series' entries, followed by their imaginary parts unless the process is real."""
        columns = self.tensor.reshape(len(self.tensor), -1)
        pieces = spline_pieces(self.knots[0], self.degrees[0], columns)
        return pieces if self.real else with_imaginary_parts(pieces)

    def _contracted(self, matrices: list[Array]) -> Inexact[Array, "*shape M M"]:
        """The ACF on a grid, from the transforms of each axis's B-splines."""
        if self.real and any(map(jnp.iscomplexobj, matrices)):
            return contract_grid_real(matrices, self.tensor)
        return contract_grid(matrices, self.tensor)

    def _most_constant_lags(self, axis: int, entries: int) -> int:
        knots = self.knots[axis]
        return entries // len(knots) if is_concrete(knots) and self.delays is None else 0

    def _constant(self, axis: int, tau: Float[Either, "n"]) -> Inexact[Array, "n m"]:
        """Transforms of one axis's B-splines at concrete lags, as `_contracted` takes them."""
        return constant_transform(tau, self.knots[axis], self.degrees[axis], self.is_even)

    def _parts(self, tau: Float[Either, "n"]) -> Float[Array, "C n"]:
        """The real transform of the `_pieces`."""
        if not (
            is_concrete(tau) and 0 < len(tau) <= self._most_constant_lags(0, _LARGEST_CONSTANT)
        ):
            return real_transform(self._pieces(), with_precision(tau, self.knots[0].dtype))
        values = self._contracted([self._constant(0, tau)]).reshape(len(tau), -1).T
        return values if self.real else jnp.concatenate([values.real, values.imag])

    def _field_acf(self, lags: Float[Array, "n D"]) -> Inexact[Array, "n M M"]:
        """The ACF in several dimensions. Each entry of several channels would need a table."""

        def directly(lags: Array) -> Array:
            return scattered_transform(lags, self.knots, self.degrees, self.tensor, self.real)

        if self.ndim > 2 or self.channels > 1 or len(lags) < FEWEST_PLANE_LAGS:
            return directly(lags)
        return evaluate_in_plane(
            lambda lags: directly(lags)[:, 0, 0],
            lambda matrices: self._contracted(matrices)[..., 0, 0],
            lags,
            self.knots,
            self.degrees,
            is_even=self.real,
        )[:, None, None]

    def acf(
        self, tau: Float[Either, "*shape D"], longest: float | None = None
    ) -> Inexact[Array, "*shape M M"]:
        lags = on_host(tau).reshape(-1, self.ndim)
        if self.ndim > 1:
            values = self._field_acf(jnp.asarray(lags))
        else:
            series = lags[:, 0]
            if self.is_even and self.channels == 1:  # an even function needs half the table
                series = namespace(series).where(series < 0, -series, series)
            reach = self.reach[0]
            most = self._most_constant_lags(0, _LARGEST_CONSTANT)

            def parts(own: SplineSpectrum, shift: Array | None) -> Array:
                if shift is not None:
                    return evaluate_band_limited(own._parts, series + shift, reach)
                return evaluate_band_limited(own._parts, series, reach, longest, most)

            values = self._series(parts)
        return values.reshape(tau.shape[:-1] + values.shape[1:])

    def acf_grid(
        self, shape: tuple[int, ...], spacing: Float[Either, "D"], start: Float[Either, "D"]
    ) -> Inexact[Array, "*shape M M"]:
        spacing, start = on_host((spacing, start))

        def constant(axis: int) -> Array | None:
            most = self._most_constant_lags(axis, _LARGEST_GRID_CONSTANT)
            if not (is_concrete(spacing, start) and 0 < shape[axis] <= most):
                return None
            return self._constant(axis, start[axis] + spacing[axis] * np.arange(float(shape[axis])))

        def computed(axis: int) -> Array:
            lags = start[axis] + spacing[axis] * jnp.arange(shape[axis], dtype=spacing.dtype)
            return basis_transform(lags, self.knots[axis], self.degrees[axis])

        matrices = [constant(axis) for axis in range(self.ndim)]
        if self.ndim > 1 or matrices[0] is not None:
            return self._contracted(
                [computed(axis) if own is None else own for axis, own in enumerate(matrices)]
            )
        step, first = jnp.asarray(spacing[0]), jnp.asarray(start[0])
        return self._series(
            lambda own, shift: grid_transform(
                own._pieces(), shape[0], step, first if shift is None else first + shift
            )
        )

    def box_acf_field(
        self,
        shape: tuple[int, ...],
        spacing: Float[Either, "D"],
        start: Float[Either, "D"],
        widths: Float[Either, "D 2"],
    ) -> Inexact[Array, "*shape M M"]:
        def averaged(axis: int) -> Array:
            lags = start[axis] + spacing[axis] * jnp.arange(shape[axis], dtype=spacing.dtype)
            knots, degree = self.knots[axis], self.degrees[axis]
            transforms = functools.partial(basis_transform, knots=knots, degree=degree)
            return interval_mean(transforms, lags, widths[axis], self.reach[axis])

        return self._contracted(list(map(averaged, range(self.ndim))))

    def _delayed(self, values: Inexact[Array, "n M M"], omega: Float[Array, "n"]) -> Array:
        if self.delays is None:
            return values
        shifts = self.delays[None] - self.delays[:, None]
        return values * phasor(omega[:, None, None] * shifts[None])

    def _spline(self, omega: Float[Array, "n D"]) -> Inexact[Array, "n M M"]:
        if self.ndim > 1:

            def evaluate(chunk: Array) -> Array:
                axes = zip(chunk.T, self.knots, self.degrees, strict=True)
                return contract_points([basis_values(*axis) for axis in axes], self.tensor)

            width = math.prod(self.tensor.shape[1:]) + len(self.tensor)
            return map_chunks(evaluate, omega, _PSD_CHUNK_VALUES // width)
        columns = self.tensor.reshape(len(self.tensor), -1)
        values = spline_values(omega[:, 0], self.knots[0], self.degrees[0], columns)
        return self._delayed(values.reshape(-1, self.channels, self.channels), omega[:, 0])

    def spline_grid(self, axes: list[Float[Array, "_n"]]) -> Inexact[Array, "*shape M M"]:
        if self.ndim == 1:
            return self._spline(axes[0][:, None])
        triples = zip(axes, self.knots, self.degrees, strict=True)
        return contract_grid([basis_values(*axis) for axis in triples], self.tensor)

    def on_intervals(
        self, intervals: list[Int[Array, "_n"]], offsets: list[Float[Array, "_n"]]
    ) -> Inexact[Array, "*shape M M"]:
        """`spline_grid` at `knots[interval] + offset`, which keeps a narrow line's digits."""
        values = self.tensor
        for axis, (interval, offset) in enumerate(zip(intervals, offsets, strict=True)):
            alive = values_on_interval(self.shape_knots[axis], self.degrees[axis], interval, offset)
            rows = pad_coefficients(jnp.moveaxis(values, axis, 0), self.degrees[axis])
            alive = alive.reshape(alive.shape + (1,) * (rows.ndim - 1))
            terms = (alive[:, r] * rows[interval + r] for r in range(alive.shape[1]))
            values = jnp.moveaxis(functools.reduce(jnp.add, terms), 0, axis)
        return self._delayed(values, self.knots[0][intervals[0]] + offsets[0])

    def psd(self, omega: Float[Array, "*shape D"]) -> Inexact[Array, "*shape M M"]:
        """For a series with no delays it runs on NumPy too."""
        frequencies = omega.reshape(-1, self.ndim)

        def spline(frequencies: Array) -> Array:
            axes = zip(frequencies.T, self.knots, strict=True)
            inside = [snap_to_end_knots(own, knots, knots.dtype) for own, knots in axes]
            return self._spline(namespace(inside).stack(inside, 1))

        values = spline(frequencies)
        if self.real:
            values = (values + spline(-frequencies).conj()) / 2
        return values.reshape(omega.shape[:-1] + values.shape[1:])

    def variance(self) -> Inexact[Array, "M M"]:
        if self.delays is not None:
            return self.acf(np.zeros(self.ndim, self.knots[0].dtype))
        total = self.tensor
        for knots, degree in zip(self.knots, self.degrees, strict=True):
            areas = (knots[degree + 1 :] - knots[: -degree - 1]) / (degree + 1)
            total = summed(areas.reshape(-1, *(1,) * (total.ndim - 1)) * total, 0)
        return total.real if self.real else total + 0j

    def _integral(
        self, lower: Float[Array, "D"], upper: Float[Array, "D"]
    ) -> Inexact[Array, "M M"]:
        """Integral of the spectrum over a box, which is empty if any side is negative."""
        axes = zip(self.knots, self.degrees, lower, jnp.maximum(lower, upper), strict=True)
        pieces = [basis_pieces(knots, degree, band) for knots, degree, *band in axes]
        if self.delays is None:
            areas = [own.weights[:, :, 0, 0].real.sum(1)[None] for own in pieces]
            return contract_points(areas, self.tensor)[0]
        shifts = (self.delays[None] - self.delays[:, None]).ravel()
        turned = jax.vmap(lambda own: complex_transform(own, shifts))(pieces[0])
        return (turned.reshape(self.tensor.shape) * self.tensor).sum(0)

    def band_variance(self, lower: Float[Array, "D"], upper: Float[Array, "D"]) -> Array:
        if not self.real:
            return self._integral(lower, upper)
        shared = jnp.minimum(upper, -lower)
        corners = jnp.stack([lower, -upper, -shared]), jnp.stack([upper, -lower, shared])
        box, mirror, both = jax.vmap(self._integral)(*corners).real
        return box + mirror - both

    def in_time(self, lags: Float[Array, "a b E"]) -> "SplineSpectrum":
        by_space = jnp.moveaxis(self.tensor[..., 0, 0], 0, -1)

        def of_pairs(lags: Array) -> Array:
            axes = zip(lags.T, self.knots[1:], self.degrees[1:], strict=True)
            return contract_points([basis_transform(*axis) for axis in axes], by_space)

        size = _PAIR_CHUNK_VALUES * len(by_space) // by_space.size
        pairs = map_for_platform(of_pairs, lags.reshape(-1, lags.shape[2]), size)
        tensor = pairs.T.reshape(-1, *lags.shape[:2])
        return SplineSpectrum(self.knots[:1], tensor, None, self.degrees[:1], self.real)

    def mirrored(self) -> "SplineSpectrum":
        """conj S(−ω), for a spline without delays."""
        knots, rigid = jax.tree.map(lambda own: -own[::-1], (self.knots, self.rigid_knots))
        tensor = jnp.flip(self.tensor, tuple(range(self.ndim))).conj()
        return dataclasses.replace(self, knots=knots, tensor=tensor, rigid_knots=rigid)

    def cut(self, lower: Float[Array, "D"], upper: Float[Array, "D"]) -> "SplineSpectrum":
        """Zero outside a box, which a real process joins to its mirror image.

        With the box's sides as knots of full multiplicity, each B-spline is inside or outside.
        """
        boxes = jnp.stack([lower, upper])[None]
        boxes = jnp.concatenate([boxes, -boxes[:, ::-1]]) if self.real else boxes
        all_knots, matrices, inside = [], [], []
        for knots, degree, sides in zip(self.knots, self.degrees, boxes.T, strict=True):
            ends = jnp.clip(sides.ravel(), knots[0], knots[-1])
            fine = jnp.sort(jnp.concatenate([knots, ends.repeat(degree + 1)]))
            all_knots.append(jnp.clip(fine, ends.min(), ends.max()))
            own = windows(all_knots[-1], degree)
            matrices.append(insertion_matrix(windows(knots, degree), own).T)
            inside.append(
                (sides[0, :, None] <= own[None, :, 0]) & (own[None, :, -1] <= sides[1, :, None])
            )
        is_kept = jax.vmap(_on_every_axis)(*inside).any(0)
        tensor = jnp.where(is_kept[..., None, None], contract_grid(matrices, self.tensor), 0)
        tensor = nan_unless(~jnp.isnan(boxes).any(), tensor)
        return dataclasses.replace(self, knots=tuple(all_knots), rigid_knots=None, tensor=tensor)

    def times_power(self, orders: tuple[int, ...], factor: complex) -> "SplineSpectrum":
        """factor · Π (2πω_d)^order_d · S: a spline of higher degree, which may be negative."""
        tensor = factor * self.tensor
        all_knots = list(self.knots)
        for axis, order in enumerate(orders):
            for done in range(order):
                fine = self.knots[axis].repeat(done + 2)
                matrix = frequency_product(all_knots[axis], self.degrees[axis] + done, fine)
                tensor = contract_axis(2 * math.pi * matrix.T, tensor, axis)
                all_knots[axis] = fine
        degrees = tuple(map(operator.add, self.degrees, orders))
        return dataclasses.replace(
            self, knots=tuple(all_knots), rigid_knots=None, tensor=tensor, degrees=degrees
        )
