"""Figures of meshes, and of fits through `Fit.plot`.

They need matplotlib, which the extra `plot` installs.
"""

from bsjax.plot._mesh import plot_mesh

__all__ = ["plot_mesh"]
