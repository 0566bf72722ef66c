"""T-splines on a two-dimensional mesh that graded refinement keeps analysis-suitable."""

import collections
import itertools
from collections.abc import Iterable
from typing import Self

import numpy as np

from bsjax._splines.insertion import insertion_matrix
from bsjax._splines.mesh import Cell, Function, Mesh, frequencies

# An anchor is the vertex, edge or cell at the centre of one T-spline. It is stored as its first and
# last mesh line on each axis, which are equal where it has no extent.
_Anchor = tuple[tuple[int, int], ...]


class TMesh(Mesh):
    """A two-dimensional mesh for T-splines, in which successive levels halve the two axes in turn.

    A cell is split only when its neighbours within half a B-spline's width are as fine as it is.
    Then no horizontal T-junction's extension meets a vertical one's, which makes the basis linearly
    independent and each refined space contain the one before.
    """

    def halvings(self, level: int) -> tuple[int, ...]:
        return (level + 1) // 2, level // 2

    def refine(self, cells: Iterable[tuple[int, Cell]]) -> Self:
        added: dict[int, set[Cell]] = collections.defaultdict(set)
        for level, cell in cells:
            added[level].add(cell)
            added[level + 1].update(self.children(level, cell))
        for level in range(max(added, default=0), 0, -1):
            needed = {other for cell in added[level] for other in self.around(level, cell)}
            added[level - 1].update(self.parent(level, cell) for cell in needed)
        return self.with_split(added)

    def _anchors(self, boxes: np.ndarray) -> list[_Anchor]:
        """List the T-splines' anchors (centres), given the mesh lines that bound each cell.

        The anchors are vertices if both degrees are odd, cells if both are even, and otherwise
        edges.
        """
        anchors: set[_Anchor] = set()
        for box in boxes.tolist():
            choices = [
                [(low, low), (high, high)] if degree % 2 else [(low, high)]
                for (low, high), degree in zip(box, self.degrees, strict=True)
            ]
            anchors.update(itertools.product(*choices))
        # An edge between cells of different size counts as its shorter parts.
        shortest: dict[tuple[int, ...], _Anchor] = {}
        for anchor in sorted(anchors):
            shortest.setdefault(tuple(low for low, _ in anchor), anchor)
        return list(shortest.values())

    def functions(self) -> list[Function]:
        positions = self.boxes()
        lines = [np.unique(positions[:, axis]) for axis in (0, 1)]
        boxes = np.stack([np.searchsorted(lines[a], positions[:, a]) for a in (0, 1)], 1)
        # has_edge[axis][i, j]: line i of that axis is drawn across gap j of the other.
        has_edge = [np.zeros((len(lines[a]), len(lines[1 - a]) - 1), bool) for a in (0, 1)]
        for box, axis in itertools.product(boxes, (0, 1)):
            has_edge[axis][box[axis], slice(*box[1 - axis])] = True

        def knots_along(anchor: _Anchor, axis: int) -> tuple[float, ...]:
            """Return the knot positions along `axis` of the T-spline centred on `anchor`.

            They are the anchor's own mesh lines, and the nearest ones that a ray from it crosses.
            """
            low, high = anchor[axis]
            start, stop = anchor[1 - axis]
            if start == stop:
                is_crossed = has_edge[axis][:, max(start - 1, 0) : start + 1].any(1)
            else:
                is_crossed = has_edge[axis][:, start:stop].all(1)
            crossed = np.flatnonzero(is_crossed)
            each_side = (self.degrees[axis] + 1) // 2
            before = crossed[crossed < low][::-1][:each_side][::-1]
            after = crossed[crossed > high][:each_side]
            return tuple(lines[axis][[*before, *sorted({low, high}), *after]].tolist())

        candidates = [(knots_along(a, 0), knots_along(a, 1)) for a in self._anchors(boxes)]
        # An anchor near the boundary finds too few knots, and so has no function.
        complete = tuple(degree + 2 for degree in self.degrees)
        return [function for function in candidates if tuple(map(len, function)) == complete]

    def transfer(self, old: list[Function], base: list[np.ndarray]) -> np.ndarray:
        # On an analysis-suitable mesh the dual functionals are products of one-dimensional ones.
        new = self.functions()
        matrix = np.ones((len(old), len(new)))
        for axis, knots in enumerate(base):
            coarse, fine = (
                frequencies(knots, np.array([function[axis] for function in functions]))
                for functions in (old, new)
            )
            is_within = (coarse[:, :1] <= fine[:, 0]) & (fine[:, -1] <= coarse[:, -1:])
            matrix *= np.where(is_within, insertion_matrix(coarse, fine), 0)
        return matrix.T
