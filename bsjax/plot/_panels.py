"""The axes that a fit is drawn in: those of a new figure, or the user's own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bsjax.plot._canvas import pyplot


def _read_axes(axes: Any) -> list[Any]:
    """Return the user's `axes` as a flat list of Axes and None, or raise if it is anything else."""
    listed = np.ravel(np.array(list(axes.values()) if isinstance(axes, dict) else axes, object))
    given = [ax for ax in listed if ax is not None]
    if not given or not all(isinstance(ax, pyplot().Axes) for ax in given):
        raise TypeError(
            "axes must be a matplotlib Axes, or several as plt.subplots returns them, with None "
            f"for a panel to leave out; not {type(axes).__name__}."
        )
    return list(listed)


class Panels:
    """A context manager that holds the figure and axes to draw in: new ones, or the user's.

    If drawing fails, it closes a figure that it made, which pyplot would otherwise show half drawn.
    """

    def __init__(self, axes: Any) -> None:
        self.is_new_figure = axes is None
        self.axes = [] if self.is_new_figure else _read_axes(axes)
        if self.is_new_figure:
            self.figure = pyplot().figure(layout="constrained")
        else:  # the second `.figure` leads from a subfigure to the whole figure
            self.figure = next(ax for ax in self.axes if ax is not None).figure.figure

    def __enter__(self) -> "Panels":
        return self

    def __exit__(self, kind: type | None, *_: Any) -> None:
        if kind is not None and self.is_new_figure:
            pyplot().close(self.figure)

    def laid_out(self, lay_out: Callable[[Any], list[Any]]) -> list[Any]:
        """Return an Axes for each panel. `lay_out(figure)` must create and list all the panels.

        If the user passed axes, those are used in order instead. A panel that gets none of them is
        drawn in a spare figure that is never shown.
        """
        if self.is_new_figure:
            self.axes = lay_out(self.figure)
            return self.axes
        spare = lay_out(pyplot().Figure())
        if len(self.axes) > len(spare):
            raise ValueError(
                f"axes has {len(self.axes)} entries, but this fit has {len(spare)} panels. Pass "
                "at most as many."
            )
        given = self.axes + [None] * (len(spare) - len(self.axes))
        self.axes = [ax or hidden for ax, hidden in zip(given, spare, strict=True)]
        return self.axes
