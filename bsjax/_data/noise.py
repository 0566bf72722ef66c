"""White measurement error (the nugget), with a variance per group of values or per value."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from bsjax._linalg.arrays import Either, MaybeNone, namespace


class Noise(eqx.Module):
    """The white measurement noise: its known variances, and which values share an unknown one.

    Values that share a variance form a group. Each channel is a group, unless `groups` divides it
    further: into stations, or by the user's labels. In a vector with a variance for each group, the
    channels vary fastest.
    """

    known: Float[Either, "G"] | Float[Either, "*shape M"]
    groups: Int[Either, "*shape M"] | MaybeNone = None  # the number of each value's group
    # How many distinct labels the user gave in `noise_groups`, or zero.
    label_count: int = eqx.field(static=True, default=0)

    @property
    def is_by_group(self) -> bool:
        """Whether `known` holds one noise variance per channel, station or label, not per value."""
        return self.known.ndim == 1

    @property
    def is_uniform(self) -> bool:
        """Whether each channel has one variance, at all points."""
        return self.is_by_group and self.groups is None

    @property
    def variances(self) -> Float[Either, "*#shape M"]:
        """The known variances, in a shape that broadcasts against the values."""
        return self._by_value(self.known) if self.is_by_group else self.known

    def spread(self, variances: Float[Either, "G"]) -> Float[Either, "*#shape M"]:
        """Expand noise `variances` to a shape that broadcasts against the data's values.

        There is one for each channel, or one for each group of values, such as a station's.
        """
        is_by_channel = self.groups is None or len(variances) == self.groups.shape[-1]
        return variances if is_by_channel else self._by_value(variances)

    def _by_value(self, by_group: Float[Either, "G"]) -> Float[Either, "*#shape M"]:
        if self.groups is None:
            return by_group
        channels = self.groups.shape[-1]
        index = self.groups * channels + np.broadcast_to(np.arange(channels), self.groups.shape)
        return namespace(by_group, self.groups).asarray(by_group)[index]

    def with_known(self, known: Float[Either, "..."]) -> "Noise":
        """Return noise with the same groups and other known variances."""
        return dataclasses.replace(self, known=known)

    def plus(self, by_group: Float[Either, "G"]) -> "Noise":
        """Return a copy with `by_group` added to the known noise variances.

        It has an entry for each group of values that share a variance, such as a channel or
        station.
        """
        added = by_group if self.is_by_group else self.spread(by_group)
        return self.with_known(self.known + namespace(added).broadcast_to(added, self.known.shape))

    def map_rows(self, function: Callable[[Any], Any]) -> "Noise":
        """Return a copy with `function` applied to any per-value variances and group numbers."""
        return Noise(
            known=self.known if self.is_by_group else function(self.known),
            groups=None if self.groups is None else function(self.groups),
            label_count=self.label_count,
        )
