"""A spectrum that is one tensor-product spline, with a matrix for each coefficient."""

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

# Scattered frequencies in several dimensions are evaluated in chunks of about this many numbers,
# which bounds the memory.
_PSD_CHUNK_VALUES = 2**20
# `in_time` takes pairs of sites in chunks of about this many numbers, which bounds the memory.
_PAIR_CHUNK_VALUES = 2**20
# If knots and lags are concrete, the B-splines' ACFs are computed once as a constant matrix, of at
# most this many entries at scattered lags and on a grid. A larger one would take longer to make
# than the transform takes to compile or, on a grid, to run.
_LARGEST_CONSTANT, _LARGEST_GRID_CONSTANT = 2**21, 2**18


def _on_every_axis(*masks: Bool[Array, "_m"]) -> Bool[Array, "*basis"]:
    """Combine a mask of the B-splines on each axis into a mask of their tensor products.

    A product is marked if its B-spline on every axis is marked.
    """
    return jnp.stack(jnp.meshgrid(*masks, indexing="ij")).all(0)


class SplineSpectrum(Term):
    """A spectrum S(ω) = Σ C_i B_i(ω) of tensor-product B-splines B_i, with matrices C_i.

    A real process has the density ½[S(ω) + conj S(−ω)]. A series may have a delay for each channel.
    """

    knots: tuple[Float[Either, "_K"], ...]
    tensor: Inexact[Array, "*basis M M"]
    delays: Float[Array, "M"] | None
    degrees: tuple[int, ...] = eqx.field(static=True)
    real: bool = eqx.field(static=True)
    # For a peak, a copy of the knots that has no derivative with respect to the peak's frequency.
    # The widths of the knot intervals do not depend on that frequency, but autodiff would get their
    # zero derivative as a sum of huge terms that cancel.
    rigid_knots: tuple[Float[Either, "_K"], ...] | None = None

    @property
    def shape_knots(self) -> tuple[Float[Either, "_K"], ...]:
        """The knots, for formulas that use only their differences, such as a B-spline's shape.

        They equal `knots` in value. If the spline is a spectral peak, the gradient in the peak's
        frequency is stopped: the differences do not depend on it, but autodiff would reach that
        zero by cancelling huge terms.
        """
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
        return xp.stack([xp.maximum(-axis_knots[0], axis_knots[-1]) for axis_knots in knots])

    @property
    def is_even(self) -> bool:
        """Whether this is the spectrum of a real process on one axis, with real coefficients.

        Its ACF then needs only the real parts of the B-splines' Fourier transforms.
        """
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

    def _series_acf(
        self, transform: Callable[["SplineSpectrum", Array | None], Float[Array, "C n"]]
    ) -> Inexact[Array, "n M M"]:
        """Return a one-axis spline's ACF matrix at each lag, allowing for delays between channels.

        `transform(spectrum, shift)` evaluates the ACF of a spectrum without delays, at the wanted
        lags plus `shift` (None for no shift). It returns a row for each matrix entry: the real
        parts, and then for a complex process the imaginary parts. With delays it is run once for
        each pair of channels.
        """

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
        """Return a one-axis spline's polynomial pieces, whose Fourier transform is the ACF.

        There is a set of pieces for each pair of channels. Only the real part of the transform gets
        computed, so a complex process has a second set, which yields the ACF's imaginary part.
        """
        columns = self.tensor.reshape(len(self.tensor), -1)
        pieces = spline_pieces(self.knots[0], self.degrees[0], columns)
        return pieces if self.real else with_imaginary_parts(pieces)

    def _contracted(self, matrices: list[Array]) -> Inexact[Array, "*shape M M"]:
        """Return the ACF on a grid of lags, by weighting the B-splines' ACFs by the coefficients.

        `matrices` holds, for each axis, the ACF of each B-spline (column) at each lag (row).
        """
        if self.real and any(map(jnp.iscomplexobj, matrices)):
            return contract_grid_real(matrices, self.tensor)
        return contract_grid(matrices, self.tensor)

    def _most_constant_lags(self, axis: int, entries: int) -> int:
        """Return the largest number of lags for which to precompute one axis's B-spline ACFs.

        Those ACFs form a matrix of lags by B-splines, computed at trace time, which may hold at
        most `entries` numbers. The result is zero if the knots are traced or the channels have
        delays, since nothing can then be precomputed.
        """
        knots = self.knots[axis]
        return entries // len(knots) if is_concrete(knots) and self.delays is None else 0

    def _constant_basis_acf(self, axis: int, tau: Float[Either, "n"]) -> Inexact[Array, "n m"]:
        """Compute the ACF (Fourier transform) of each B-spline of one axis, at trace time.

        The knots and the lags `tau` must be concrete. If `is_even`, only real parts are returned.
        """
        return constant_transform(tau, self.knots[axis], self.degrees[axis], self.is_even)

    def _acf_parts(self, tau: Float[Either, "n"]) -> Float[Array, "C n"]:
        """Evaluate a one-axis ACF at the lags `tau`, as a real row for each pair of channels.

        The channels' delays are ignored. For a complex process, rows of the imaginary parts follow
        those of the real parts.
        """
        if not (
            is_concrete(tau) and 0 < len(tau) <= self._most_constant_lags(0, _LARGEST_CONSTANT)
        ):
            return real_transform(self._pieces(), with_precision(tau, self.knots[0].dtype))
        values = self._contracted([self._constant_basis_acf(0, tau)]).reshape(len(tau), -1).T
        return values if self.real else jnp.concatenate([values.real, values.imag])

    def _field_acf(self, lags: Float[Array, "n D"]) -> Inexact[Array, "n M M"]:
        """Evaluate the ACF at scattered lags in several dimensions.

        In two dimensions with one channel and many lags, it is interpolated from a table on a grid.
        Otherwise it is computed directly at each lag.
        """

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

            def parts(undelayed: SplineSpectrum, shift: Array | None) -> Array:
                if shift is not None:
                    return evaluate_band_limited(undelayed._acf_parts, series + shift, reach)
                return evaluate_band_limited(undelayed._acf_parts, series, reach, longest, most)

            values = self._series_acf(parts)
        return values.reshape(tau.shape[:-1] + values.shape[1:])

    def acf_grid(
        self, shape: tuple[int, ...], spacing: Float[Either, "D"], start: Float[Either, "D"]
    ) -> Inexact[Array, "*shape M M"]:
        spacing, start = on_host((spacing, start))

        def constant(axis: int) -> Array | None:
            most = self._most_constant_lags(axis, _LARGEST_GRID_CONSTANT)
            if not (is_concrete(spacing, start) and 0 < shape[axis] <= most):
                return None
            return self._constant_basis_acf(
                axis, start[axis] + spacing[axis] * np.arange(float(shape[axis]))
            )

        def computed(axis: int) -> Array:
            lags = start[axis] + spacing[axis] * jnp.arange(shape[axis], dtype=spacing.dtype)
            return basis_transform(lags, self.knots[axis], self.degrees[axis])

        matrices = [constant(axis) for axis in range(self.ndim)]
        if self.ndim > 1 or matrices[0] is not None:
            return self._contracted(
                [computed(axis) if basis is None else basis for axis, basis in enumerate(matrices)]
            )
        step, first = jnp.asarray(spacing[0]), jnp.asarray(start[0])
        return self._series_acf(
            lambda undelayed, shift: grid_transform(
                undelayed._pieces(), shape[0], step, first if shift is None else first + shift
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
        """Multiply cross-spectral matrices at `omega` by the phase shifts of any channel delays."""
        if self.delays is None:
            return values
        shifts = self.delays[None] - self.delays[:, None]
        return values * phasor(omega[:, None, None] * shifts[None])

    def _spline(self, omega: Float[Array, "n D"]) -> Inexact[Array, "n M M"]:
        """Evaluate the spline S(ω) at scattered frequencies, not symmetrised with conj S(−ω).

        The result includes the phase shifts of any channel delays.
        """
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
        """Evaluate the spline on a grid of frequencies, given as `knots[interval] + offset`.

        `intervals` and `offsets` hold an array for each axis. The B-splines are evaluated from the
        offsets without forming that sum, so a narrow peak far from zero keeps its digits. The
        result includes the phases of any channel delays, but not a real process's mirror image.
        """
        values = self.tensor
        for axis, (interval, offset) in enumerate(zip(intervals, offsets, strict=True)):
            nonzero_splines = values_on_interval(
                self.shape_knots[axis], self.degrees[axis], interval, offset
            )
            rows = pad_coefficients(jnp.moveaxis(values, axis, 0), self.degrees[axis])
            nonzero_splines = nonzero_splines.reshape(
                nonzero_splines.shape + (1,) * (rows.ndim - 1)
            )
            terms = (
                nonzero_splines[:, r] * rows[interval + r] for r in range(nonzero_splines.shape[1])
            )
            values = jnp.moveaxis(functools.reduce(jnp.add, terms), 0, axis)
        return self._delayed(values, self.knots[0][intervals[0]] + offsets[0])

    def psd(self, omega: Float[Array, "*shape D"]) -> Inexact[Array, "*shape M M"]:
        """Evaluate the two-sided spectral density at the frequencies `omega`.

        With one axis and no delays, this also runs on NumPy.
        """
        frequencies = omega.reshape(-1, self.ndim)

        def spline(frequencies: Array) -> Array:
            axes = zip(frequencies.T, self.knots, strict=True)
            inside = [snap_to_end_knots(along, knots, knots.dtype) for along, knots in axes]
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
        """Integrate the spline over the box of frequencies from `lower` to `upper`.

        The phases of any channel delays are included, but a real process's mirror image is not. The
        result is zero if `upper` is below `lower` on any axis.
        """
        axes = zip(self.knots, self.degrees, lower, jnp.maximum(lower, upper), strict=True)
        pieces = [basis_pieces(knots, degree, band) for knots, degree, *band in axes]
        if self.delays is None:
            areas = [piece.weights[:, :, 0, 0].real.sum(1)[None] for piece in pieces]
            return contract_points(areas, self.tensor)[0]
        shifts = (self.delays[None] - self.delays[:, None]).ravel()
        delayed_areas = jax.vmap(lambda piece: complex_transform(piece, shifts))(pieces[0])
        return (delayed_areas.reshape(self.tensor.shape) * self.tensor).sum(0)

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
        """Return the mirror image conj S(−ω) of this spline S, which must have no delays."""
        knots, rigid = jax.tree.map(lambda vector: -vector[::-1], (self.knots, self.rigid_knots))
        tensor = jnp.flip(self.tensor, tuple(range(self.ndim))).conj()
        return dataclasses.replace(self, knots=knots, tensor=tensor, rigid_knots=rigid)

    def cut(self, lower: Float[Array, "D"], upper: Float[Array, "D"]) -> "SplineSpectrum":
        """Return this spectrum set to zero outside the frequencies from `lower` to `upper`.

        A real process also keeps that band's mirror image at −ω. The band's ends are inserted as
        knots of full multiplicity, so that each B-spline lies wholly inside or wholly outside.
        """
        boxes = jnp.stack([lower, upper])[None]
        boxes = jnp.concatenate([boxes, -boxes[:, ::-1]]) if self.real else boxes
        all_knots, matrices, inside = [], [], []
        for knots, degree, sides in zip(self.knots, self.degrees, boxes.T, strict=True):
            ends = jnp.clip(sides.ravel(), knots[0], knots[-1])
            fine = jnp.sort(jnp.concatenate([knots, ends.repeat(degree + 1)]))
            all_knots.append(jnp.clip(fine, ends.min(), ends.max()))
            supports = windows(all_knots[-1], degree)
            matrices.append(insertion_matrix(windows(knots, degree), supports).T)
            inside.append(
                (sides[0, :, None] <= supports[None, :, 0])
                & (supports[None, :, -1] <= sides[1, :, None])
            )
        is_kept = jax.vmap(_on_every_axis)(*inside).any(0)
        tensor = jnp.where(is_kept[..., None, None], contract_grid(matrices, self.tensor), 0)
        tensor = nan_unless(~jnp.isnan(boxes).any(), tensor)
        return dataclasses.replace(self, knots=tuple(all_knots), rigid_knots=None, tensor=tensor)

    def times_power(self, orders: tuple[int, ...], factor: complex) -> "SplineSpectrum":
        """Multiply the spectrum by factor · Π_d (2πω_d)^orders[d], to differentiate its ACF.

        The product is exactly a spline of higher degree, whose values may be negative.
        """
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
