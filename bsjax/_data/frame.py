"""What leads from observations back to the user's input. Compiled code never sees it."""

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
    """The origin, labels and container of the data, and all that was taken out of their values."""

    origin: Compensated  # of shape (D,), in the user's coordinates
    starts: Compensated  # of shape (R, D): where each record starts, from the origin
    labels: Labels = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    wrapping: Wrapping | None = None  # y's container, unless y was a bare array
    mean: Mean | MaybeNone = None  # what has been subtracted from the values
    site_means: SiteMeans | MaybeNone = None  # what has been subtracted from each station's too
    # If y's times lay on a lattice, the place on that grid of each row of each record; or −1.
    cells: tuple[Int[Either, "_n"], ...] | MaybeNone = None
    lattice_step: Float[Either, "1"] | MaybeNone = None  # of a fit's times that stayed points
    noise_labels: tuple[str, ...] = eqx.field(static=True, default=())  # of the `noise_groups`
    merged_into: Int[Either, "n"] | MaybeNone = None  # each value's row, if repeats were averaged
    outliers: Bool[Either, "*shape M"] | MaybeNone = None  # the values that were left out
    sharded: ShardedRecords | MaybeNone = None  # all records, if the observations are a sample

    def replace(self, **fields: Any) -> "Frame":
        """A copy with other values in some fields."""
        return replaced(self, **fields)

    def start_of(self, record: Any) -> Compensated:
        """Where the record of this number starts. Sharded records all start together."""
        return on_host(self.starts)[record if self.sharded is None else 0]

    def arranged_as_y(self, array: Shaped[Either, "*shape M"], fill: Any) -> Any:
        """An entry for each value of the observations, arranged as the user's y was."""
        arranged = self.layout.restored(array, fill)
        if self.cells is None:
            return arranged
        xp = namespace(arranged, cells := on_host(self.cells))
        records = zip([arranged] if self.layout.form == ONE else arranged, cells, strict=True)
        each = [xp.concatenate([own, xp.full_like(own[:1], fill)])[rows] for own, rows in records]
        return self.layout.in_form(each)

    def packed(self, dtype: np.dtype) -> "Frame":
        """The frame as JAX arrays of this precision, in which a large mean keeps its digits.

        That is how a result holds it. The means' arrays are of no use until it is `unpacked`.
        """
        mean, site_means = with_remainders((self.mean, self.site_means), dtype)
        local = self.replace(mean=mean, site_means=site_means, sharded=None)
        return on_device(local, dtype).replace(sharded=self.sharded)

    def unpacked(self) -> "Frame":
        """Undo `packed`. Concrete means are then in float64 on the host."""
        mean, site_means = without_remainders((self.mean, self.site_means))
        return self.replace(mean=mean, site_means=site_means)
