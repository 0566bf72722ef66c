"""Figures of fits and meshes. They need matplotlib, which the extra `plot` installs."""

from bsjax.plot._fit import plot_fit
from bsjax.plot._mesh import plot_mesh

__all__ = ["plot_fit", "plot_mesh"]
