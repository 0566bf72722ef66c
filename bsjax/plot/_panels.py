"""The axes that a fit is drawn in: those of a new figure, or the user's own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bsjax.plot._canvas import pyplot


def _read_axes(axes: Any) -> list[Any]:
    listed = np.ravel(np.array(list(axes.values()) if isinstance(axes, dict) else axes, object))
    given = [own for own in listed if own is not None]
    if not given or not all(isinstance(own, pyplot().Axes) for own in given):
        raise TypeError(
            "axes must be a matplotlib Axes, or several as plt.subplots returns them, with None "
            f"for a panel to leave out; not {type(axes).__name__}."
        )
    return list(listed)


class Panels:
    """A context. If drawing fails, it closes its own figure, of which pyplot would show half."""

    def __init__(self, axes: Any) -> None:
        self.is_own = axes is None
        self.axes = [] if self.is_own else _read_axes(axes)
        if self.is_own:
            self.figure = pyplot().figure(layout="constrained")
        else:  # a subfigure's own `figure` is the whole one
            self.figure = next(own for own in self.axes if own is not None).figure.figure

    def __enter__(self) -> "Panels":
        return self

    def __exit__(self, kind: type | None, *_: Any) -> None:
        if kind is not None and self.is_own:
            pyplot().close(self.figure)

    def laid_out(self, lay_out: Callable[[Any], list[Any]]) -> list[Any]:
        """One Axes for each that `lay_out` adds to a figure. Those left out are never shown."""
        if self.is_own:
            self.axes = lay_out(self.figure)
            return self.axes
        spare = lay_out(pyplot().Figure())
        if len(self.axes) > len(spare):
            raise ValueError(
                f"axes has {len(self.axes)} entries, but this fit has {len(spare)} panels. Pass "
                "at most as many."
            )
        given = self.axes + [None] * (len(spare) - len(self.axes))
        self.axes = [own or other for own, other in zip(given, spare, strict=True)]
        return self.axes
