"""White measurement error, with a variance for each group of values or for each value."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from bsjax._linalg.arrays import Either, MaybeNone, namespace


class Noise(eqx.Module):
    """The known variances of the errors, and the groups of values that share an estimated one.

    Each channel is a group, unless `groups` divides it further: into stations, or by the labels
    that a user gave. Variances by group list all channels of the first, then of the second.
    """

    known: Float[Either, "G"] | Float[Either, "*shape M"]
    groups: Int[Either, "*shape M"] | MaybeNone = None  # the number of each value's group
    label_count: int = eqx.field(static=True, default=0)  # if the groups are a user's labels

    @property
    def is_by_group(self) -> bool:
        """Whether all values in a group have one known variance."""
        return self.known.ndim == 1

    @property
    def is_uniform(self) -> bool:
        """Whether each channel has one variance, at all points."""
        return self.is_by_group and self.groups is None

    @property
    def variances(self) -> Float[Either, "*#shape M"]:
        """The known variances, in a shape that broadcasts against the values."""
        return self._looked_up(self.known) if self.is_by_group else self.known

    def spread(self, variances: Float[Either, "G"]) -> Float[Either, "*#shape M"]:
        """Variances by group or by channel, in a shape that broadcasts against the values."""
        is_by_channel = self.groups is None or len(variances) == self.groups.shape[-1]
        return variances if is_by_channel else self._looked_up(variances)

    def _looked_up(self, by_group: Float[Either, "G"]) -> Float[Either, "*#shape M"]:
        if self.groups is None:
            return by_group
        channels = self.groups.shape[-1]
        places = self.groups * channels + np.broadcast_to(np.arange(channels), self.groups.shape)
        return namespace(by_group, self.groups).asarray(by_group)[places]

    def with_known(self, known: Float[Either, "..."]) -> "Noise":
        """The same groups with other known variances."""
        return dataclasses.replace(self, known=known)

    def plus(self, by_group: Float[Either, "G"]) -> "Noise":
        """This noise with one more variance added in each group."""
        added = by_group if self.is_by_group else self.spread(by_group)
        return self.with_known(self.known + namespace(added).broadcast_to(added, self.known.shape))

    def map_rows(self, function: Callable[[Any], Any]) -> "Noise":
        """Apply `function` to the arrays that have a row for each point."""
        return Noise(
            known=self.known if self.is_by_group else function(self.known),
            groups=None if self.groups is None else function(self.groups),
            label_count=self.label_count,
        )
