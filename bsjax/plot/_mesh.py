"""Drawing the mesh of a locally refined kernel."""

from typing import TYPE_CHECKING

import numpy as np

from bsjax._kernels.refined import HierarchicalKernel, TMeshKernel
from bsjax.plot._canvas import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_mesh(kernel: HierarchicalKernel | TMeshKernel, ax: "Axes | None" = None) -> "Axes":
    """Draw the outlines of a refined kernel's cells in the frequency plane.

    In over two dimensions, the cells are projected on the first two axes.

    Args:
        kernel: A hierarchical or T-mesh kernel.
        ax: The Axes to draw on, perhaps over a map of the spectrum. None makes a figure.

    Returns:
        The Axes, with the first axis's frequency across and the second's up.

    Example:
        >>> knots = bsjax.uniform_knots(1, 1)
        >>> kernel = bsjax.HierarchicalKernel(bsjax.TensorProductKernel((knots, knots), degree=1))
        >>> bsjax.plot.plot_mesh(kernel).get_xlabel()
        'axis 0 frequency (cycles per unit)'
    """
    if not isinstance(kernel, HierarchicalKernel | TMeshKernel):
        raise TypeError(
            f"kernel must be a HierarchicalKernel or a TMeshKernel, not {type(kernel).__name__}. "
            "For the cells of a TensorProductKernel, pass HierarchicalKernel(kernel)."
        )
    plt = pyplot()
    from matplotlib.collections import PolyCollection

    cells = np.unique(np.asarray(kernel.cells)[:, :2], axis=0)
    heights = cells[:, 1] if kernel.ndim > 1 else np.tile([0.0, 1.0], (len(cells), 1))
    corners = np.stack([cells[:, 0, [0, 1, 1, 0]], heights[:, [0, 0, 1, 1]]], -1)
    if ax is None:
        size = (5.5, 5 if kernel.ndim > 1 else 1.5)
        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
        ax.margins(0)
        ax.yaxis.set_visible(kernel.ndim > 1)
    ax.add_collection(
        PolyCollection(list(corners), facecolors="none", edgecolors="0.2", linewidths=0.5)
    )
    ax.autoscale_view()
    ax.set_xlabel(ax.get_xlabel() or "axis 0 frequency (cycles per unit)")
    if kernel.ndim > 1:
        ax.set_ylabel(ax.get_ylabel() or "axis 1 frequency (cycles per unit)")
    return ax
