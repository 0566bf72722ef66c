"""`Frame`: what maps observations back to the user's input. Compiled code never sees it."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from bsjax._data.containers import Labels
from bsjax._data.layout import ONE, Layout
from bsjax._data.mean import Mean
from bsjax._data.sharded import ShardedRecords
from bsjax._data.site_means import SiteMeans
from bsjax._data.wrapping import Wrapping
from bsjax._linalg.arrays import Either, MaybeNone, namespace, replaced
from bsjax._linalg.compensated import Compensated, with_remainders, without_remainders
from bsjax._linalg.portable import on_device, on_host


class Frame(eqx.Module):
    """The metadata needed to report results in the user's own coordinates, labels and container.

    It holds the origin of the user's coordinates, the labels, shape and container of their data y,
    and the means that were subtracted from y.
    """

    origin: Compensated  # of shape (D,), in the user's coordinates
    starts: Compensated  # of shape (R, D): where each record starts, from the origin
    labels: Labels = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    wrapping: Wrapping | None = None  # y's container, unless y was a bare array
    mean: Mean | MaybeNone = None  # what has been subtracted from the values
    site_means: SiteMeans | MaybeNone = None  # what has also been subtracted at each station
    # If y's times were moved onto a grid: for each record, the grid index of each of y's rows, or
    # −1 for a row without values.
    cells: tuple[Int[Either, "_n"], ...] | MaybeNone = None
    # The step of the lattice on which the times lie, if a fit kept them as given points.
    lattice_step: Float[Either, "1"] | MaybeNone = None
    # The distinct labels of `noise_groups`.
    noise_labels: tuple[str, ...] = eqx.field(static=True, default=())
    # If values at repeated points were averaged, the row that holds the mean for each value.
    merged_into: Int[Either, "n"] | MaybeNone = None
    outliers: Bool[Either, "*shape M"] | MaybeNone = None  # the values that were left out
    sharded: ShardedRecords | MaybeNone = None  # all records, if the observations are a sample

    def replace(self, **fields: Any) -> "Frame":
        """Return a copy with the given fields replaced."""
        return replaced(self, **fields)

    def start_of(self, record: Any) -> Compensated:
        """Return the coordinates at which replicate number `record` starts, relative to `origin`.

        Replicates that are sharded between devices all start at the same point.
        """
        return on_host(self.starts)[record if self.sharded is None else 0]

    def arranged_as_y(self, array: Shaped[Either, "*shape M"], fill: Any) -> Any:
        """Rearrange an internal per-observation array into the shape and row order of the user's y.

        Entries of y that have no observation get `fill`.
        """
        arranged = self.layout.restored(array, fill)
        if self.cells is None:
            return arranged
        xp = namespace(arranged, cells := on_host(self.cells))
        records = zip([arranged] if self.layout.form == ONE else arranged, cells, strict=True)
        by_row = [
            xp.concatenate([grid, xp.full_like(grid[:1], fill)])[rows] for grid, rows in records
        ]
        return self.layout.in_form(by_row)

    def packed(self, dtype: np.dtype) -> "Frame":
        """Convert this metadata to JAX arrays of the float type `dtype`, for a `Fit` to store.

        Each mean that was subtracted from the data is stored as its value rounded to `dtype` and
        the rounding error, so that a large mean keeps its digits. Call `unpacked` before using the
        means.
        """
        mean, site_means = with_remainders((self.mean, self.site_means), dtype)
        local = self.replace(mean=mean, site_means=site_means, sharded=None)
        return on_device(local, dtype).replace(sharded=self.sharded)

    def unpacked(self) -> "Frame":
        """Return the metadata stored in a `Fit`, with the data's means at full precision again.

        `packed` stored each mean as a rounded value and its rounding error, and this adds the two.
        Concrete means come back in float64.
        """
        mean, site_means = without_remainders((self.mean, self.site_means))
        return self.replace(mean=mean, site_means=site_means)
