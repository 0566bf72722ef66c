"""Hierarchical B-splines, in any number of dimensions."""

import collections
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np

from bsjax._splines.insertion import insertion_matrix
from bsjax._splines.knots import windows
from bsjax._splines.mesh import Cell, Function, Mesh, frequencies


class Hierarchy(Mesh):
    """A mesh for hierarchical B-splines, in which each level halves the cells along every axis.

    A B-spline of some level is in the basis when its support lies inside the cells of that level,
    and not wholly inside those that are split further. Such a basis is linearly independent.
    """

    def halvings(self, level: int) -> tuple[int, ...]:
        return (level,) * len(self.degrees)

    def refine(self, cells: Iterable[tuple[int, Cell]]) -> Self:
        added: dict[int, set[Cell]] = collections.defaultdict(set)
        for level, cell in cells:
            # Splitting the neighbours too admits every finer B-spline that is non-zero on the cell.
            added[level].update(self.around(level, cell))
        for level in range(max(added, default=0), 0, -1):  # regions must nest
            added[level - 1].update(self.parent(level, cell) for cell in added[level])
        return self.with_split(added)

    def _support(self, first: Cell) -> Iterator[Cell]:
        """Iterate over the cells covered by the B-spline whose lowest corner is in cell `first`."""
        pairs = zip(first, self.degrees, strict=True)
        return itertools.product(*(range(i, i + degree + 1) for i, degree in pairs))

    def functions(self) -> list[Function]:
        functions = []
        for level in range(len(self.split) + 1):
            region = self.cells(level)
            finer = self.split_at(level)
            lines = self.lines(level)
            for first in sorted(region):
                support = set(self._support(first))
                if support <= region and not support <= finer:
                    axes = zip(first, self.degrees, lines, strict=True)
                    functions.append(tuple(tuple(a[i : i + k + 2].tolist()) for i, k, a in axes))
        return functions

    def transfer(self, old: list[Function], base: list[np.ndarray]) -> np.ndarray:
        rows = {function: row for row, function in enumerate(self.functions())}

        @functools.cache
        def halve(axis: int, positions: tuple[float, ...]) -> list[tuple[tuple[float, ...], float]]:
            """Write the B-spline with these knot `positions` as a sum of the next level's.

            Returns the knot positions and the weight of each finer B-spline.
            """
            middles = [
                (a + b) / 2 for a, b in itertools.pairwise(positions) if self.is_open[axis][int(a)]
            ]
            finer = windows(np.sort([*positions, *middles]), self.degrees[axis])
            weights = insertion_matrix(
                frequencies(base[axis], np.array([positions])), frequencies(base[axis], finer)
            )
            return list(zip(map(tuple, finer.tolist()), weights[0], strict=True))

        matrix = np.zeros((len(rows), len(old)))
        pending = [(column, function, 1.0) for column, function in enumerate(old)]
        while pending:  # a function that has left the basis passes its weight to its children
            column, function, weight = pending.pop()
            if function in rows:
                matrix[rows[function], column] += weight
                continue
            for factors in itertools.product(*itertools.starmap(halve, enumerate(function))):
                child, weights = zip(*factors, strict=True)
                if child != function and math.prod(weights) > 0:
                    pending.append((column, child, weight * math.prod(weights)))
        return matrix
