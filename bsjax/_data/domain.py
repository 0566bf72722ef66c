"""`Domain`: the locations of a `GaussianProcess`, which are known before any values are."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._arguments import numeric
from bsjax._data.containers import Labels, Unwrapped, plain_values, unwrap
from bsjax._data.frame import Frame
from bsjax._data.geometry.base import Geometry
from bsjax._data.geometry.grid import Grid
from bsjax._data.layout import ONE, Layout
from bsjax._data.locations import read_points_and_labels
from bsjax._data.matching import labels_of
from bsjax._data.mean import Mean
from bsjax._data.points import differences, origin_of, read_shape
from bsjax._data.reading import geometry_of
from bsjax._data.record import check_starts_at_zero, check_values, place_on_grid, read_spacing
from bsjax._data.widths import half_periods, read_widths
from bsjax._limits import check_grid
from bsjax._linalg.arrays import Either, MaybeNone, concrete, with_precision
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_device


class _LabelDigest(NamedTuple):
    """A summary of the labels along one axis of an argument, or of its dimensions' names."""

    argument: str
    identity: int  # axes that share it are taken to be the same axis
    order: int

    @classmethod
    def of(cls, argument: str, labels: Any) -> "_LabelDigest":
        """Summarise a pandas index, or a tuple of names.

        Of dates only the number and the ranks count. So they may be shifted, as to the middles of
        intervals, and processes on other dates share compiled code.
        """
        if hasattr(type(labels), "day_of_year"):
            return cls(argument, len(labels), hash(labels.argsort(kind="stable").tobytes()))
        return cls(argument, hash(frozenset(labels)), hash(tuple(labels)))


class Domain(eqx.Module):
    """The grid or the points on which a process is observed, and its number of channels.

    It also holds the coordinates' origin, the widths of any boxes that the values average over, and
    the labels of the axes and channels. It holds no values.
    """

    geometry: Geometry  # on the device
    origin: Compensated
    widths: Float[Either, "*n D"] | MaybeNone  # of the boxes that the values average, on the device
    shape: tuple[int, ...] = eqx.field(static=True)  # without channels
    channels: int | None = eqx.field(static=True)  # None for values without a channel axis
    labels: Labels = eqx.field(static=True)
    has_default_spacing: bool = eqx.field(static=True)  # whether the user left `spacing` out
    digests: tuple[_LabelDigest, ...] = eqx.field(static=True, default=())  # of labelled arguments

    @classmethod
    def read(
        cls,
        shape: Any,
        spacing: Any,
        x: Any,
        width: Any,
        ndim: int,
        channels: int | None,
        dtype: np.dtype,
    ) -> "Domain":
        """Build and check the grid or the points of a Gaussian process, from the user's arguments.

        Either `shape` and `spacing` give a grid, or `x` gives points. `width` is the size of the
        region that each value averages, or None. `ndim`, `channels` and `dtype` are the kernel's.
        """
        if (shape is None) == (x is None) or (x is not None and spacing is not None):
            raise ValueError(
                "Pass shape (and spacing) for a grid, or x= for given points; one, and not both."
            )
        if np.size(shape) > ndim + 1:
            raise ValueError(f"shape needs {ndim} sizes, one for each axis. Pass points as x=.")
        if x is None:
            shape = read_shape(shape, ndim)
            check_grid("shape", math.prod(shape) * (channels or 1) ** 2, "Use a smaller grid.")
            origin, labels = np.zeros(ndim), Labels((), (None,) * ndim, (None,) * ndim)
            geometry = geometry_of(read_spacing(spacing, ndim), None, dtype)
        else:
            points, labels = read_points_and_labels(x, ndim)
            if not len(points):
                raise ValueError("x is empty; there is nowhere to place the process.")
            if (halves := half_periods(x, labels, width)) is not None:
                points = points + halves
            shape, origin = (len(points),), origin_of(points)
            geometry = geometry_of(None, differences(points, origin, dtype), dtype)
        parts = on_device(Compensated.split(origin, dtype), dtype)
        widths = on_device(read_widths(width, shape, labels.clocks), dtype)
        geometry = geometry.on_device(dtype)
        domain = cls(geometry, parts, widths, shape, channels, labels, spacing is None)
        return domain.matched_with("x", x).matched_with("width", width)

    @property
    def precision(self) -> np.dtype:
        """The float dtype of the coordinates."""
        return self.origin.rounded.dtype

    @property
    def values_shape(self) -> tuple[int, ...]:
        """Shape of one realisation of the process, always with a last axis of channels."""
        return *self.shape, self.channels or 1

    @property
    def event_shape(self) -> tuple[int, ...]:
        """Shape of one realisation of the process, with a channel axis if the kernel has one."""
        return self.values_shape if self.channels else self.shape

    def frame(self, y: Any, mean: Mean) -> Frame:
        """Return the metadata (a `Frame`) for the values y that are observed on this domain.

        It holds the origin of the coordinates, their labels, the values' shape and the process's
        `mean`, which are needed to report results in the user's own coordinates. On a grid, y's
        numeric coordinates must start at 0, and an xarray y gives the axes their names.
        """
        labels, ndim = self.labels, len(self.shape)
        if isinstance(self.geometry, Grid):
            check_starts_at_zero(
                (unwrap("y", y).coordinates or ())[:ndim],
                conflict="this process's grid starts at 0",
                remedy="Build the process with y's coordinates as x=",
            )
            if hasattr(y, "dims"):
                labels = dataclasses.replace(labels, axes=tuple(map(str, y.dims[:ndim])))
        layout = Layout(ONE, (self.shape,), self.channels is not None, ())
        starts = Compensated(np.zeros((1, self.geometry.ndim)))
        return Frame(self.origin, starts, labels, layout, mean=mean)

    def matched_with(self, name: str, data: Any) -> "Domain":
        """Check the labels of the argument `name` against earlier arguments', and remember them.

        Arguments are paired by position, so it raises if `data` has their labels in another order.
        """
        dimensions = tuple(getattr(data, "dims", ()))[-len(self.event_shape) :]
        axes = filter(len, [dimensions, *labels_of(data)])
        digests = tuple(_LabelDigest.of(name, labels) for labels in axes)
        for digest in digests:
            alike = [other for other in self.digests if other.identity == digest.identity]
            if alike and all(other.order != digest.order for other in alike):
                whose = alike[0].argument
                raise ValueError(
                    f"{name} has {whose}'s labels in another order. Reindex or transpose it like "
                    f"{whose}, or pass plain values (to_numpy) to match them by position."
                )
        return dataclasses.replace(self, digests=self.digests + digests)

    def read_parameter(
        self, name: str, value: Any, dtype: np.dtype, allow_complex: bool = False
    ) -> Inexact[Either, "..."]:
        """Read a process's `mean` or `noise`: a scalar, or a number per channel or per value.

        An array with a number per value gets a last axis of channels. A concrete parameter stays on
        the host in float64, so that a large mean keeps its digits.
        """
        array = numeric(name, plain_values(name, value), allow_complex=allow_complex)
        if array.shape == self.shape != self.values_shape[-1:]:
            array = array[..., None].repeat(self.values_shape[-1], -1)
        if array.shape not in {(), self.values_shape[-1:], self.values_shape}:
            raise ValueError(
                f"{name} must be a scalar, one number for each channel, or one for each value of "
                f"the shape {self.event_shape}, but its shape is {array.shape}."
            )
        host = concrete(array)
        return with_precision(array, dtype) if host is None else host * np.ones((), np.float64)

    def read_values(self, y: Any) -> Inexact[Either, "... M"]:
        """Check y against this domain, and return its values with a last axis of channels.

        Any leading axes of y are independent records.
        """
        if self.digests:
            self.matched_with("y", y)
        unwrapped = unwrap("y", y, is_placed=isinstance(self.geometry, Grid))
        shape, event = unwrapped.values.shape, self.event_shape
        if shape[-len(event) :] != event or not math.prod(shape):
            is_transposed = (
                sorted(shape[-len(event) :]) == sorted(event) or shape[: len(event)] == event
            )
            remedy = "Mark missing values with NaN, and pad shorter records with it."
            if is_transposed:
                remedy = "Transpose y: independent records go first, and channels last."
            raise ValueError(
                f"y has shape {shape}, but it must end in this process's shape, {event}. {remedy}"
            )
        if isinstance(self.geometry, Grid):
            self._check_on_grid(unwrapped, len(shape) - len(event))
        check_values(unwrapped.values)
        return unwrapped.values if self.channels else unwrapped.values[..., None]

    def _check_on_grid(self, y: Unwrapped, leading_axes: int) -> None:
        """Raise unless y's coordinate labels form an increasing regular grid that suits this one.

        A `spacing` from the user overrides the labels' step, as in `fit`. The default spacing
        must not silently do so.
        """
        coordinates = y.coordinates and y.coordinates[leading_axes:]
        ndim = len(self.shape)
        record = Unwrapped(y.values, coordinates=coordinates)
        placement = place_on_grid(record, np.ones(ndim), ndim)
        if placement.reversed_axes:
            raise ValueError(
                f"y's coordinates fall along axis {placement.reversed_axes[0]}, but this process's "
                "grid rises. Sort y by them."
            )
        if not self.has_default_spacing:
            return
        _, clocks, steps, *_ = place_on_grid(record, None, ndim)
        if not np.allclose(steps, 1):
            unit = f" {clocks[0].unit}" if ndim == 1 and clocks[0] else ""
            raise ValueError(
                f"y's coordinates have the step {steps}{unit}, but this process's grid has the "
                "default spacing of 1. Build the process with that step as spacing=, or with "
                "spacing=1 if the kernel counts in rows, or with y's coordinates as x=."
            )
