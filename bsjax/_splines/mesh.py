"""Meshes made by halving the cells of a tensor grid, and the bases that live on them.

All of this runs on the host: the shape of a basis cannot depend on traced values.
"""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np

from bsjax._splines.basis import LocalFunctions

Cell = tuple[int, ...]  # a cell's index along each axis, in the full grid of its level
# A basis function: on each axis, the positions of its knots (see `LocalFunctions`).
Function = tuple[tuple[float, ...], ...]


@functools.lru_cache(maxsize=256)
def _halved(is_open: tuple[bool, ...], times: int) -> np.ndarray:
    """Return one axis's knots after halving each non-empty knot interval `times` times.

    The knots are given as fractional indices into the unrefined knots. `is_open` marks the
    unrefined intervals that have a non-zero width.
    """
    runs = [i + np.arange(2**times if o else 1) / 2**times for i, o in enumerate(is_open)]
    return np.concatenate([*runs, [len(is_open)]])


def frequencies(base: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the frequencies at fractional indices `positions` into one axis's `base` knots."""
    return np.interp(positions, np.arange(len(base)), base)


@dataclasses.dataclass(frozen=True)
class Mesh(abc.ABC):
    """A tensor grid of knot intervals, some of whose cells are recursively split into finer ones.

    Level 0 is the unrefined grid, and `split[level]` holds the cells of that level that are split.
    Knots are given as fractional indices into the unrefined knots, so a mesh does not depend on
    their values.
    """

    degrees: tuple[int, ...]
    is_open: tuple[tuple[bool, ...], ...]  # [axis][base interval]: whether its knots differ
    split: tuple[frozenset[Cell], ...] = ()

    @abc.abstractmethod
    def halvings(self, level: int) -> tuple[int, ...]:
        """Return how many times the cells of a refinement `level` have been halved on each axis."""

    @abc.abstractmethod
    def refine(self, cells: Iterable[tuple[int, Cell]]) -> Self:
        """Return a finer mesh, in which the given (level, cell) pairs are halved on every axis.

        Cells around them are split too, as far as the mesh's kind of spline basis requires.
        """

    @abc.abstractmethod
    def functions(self) -> list[Function]:
        """List the basis functions of this mesh, each as its knots on every axis.

        The knots are fractional indices into the unrefined knots. Saved files rely on the order of
        the list, which must never change.
        """

    @abc.abstractmethod
    def transfer(self, old: list[Function], base: list[np.ndarray]) -> np.ndarray:
        """Return the matrix that converts a coarser mesh's coefficients to those of this mesh.

        `old` lists the coarser mesh's basis functions, and `base` has each axis's unrefined knots.
        The matrix has the shape (new, old), and no negative entry.
        """

    def lines(self, level: int) -> list[np.ndarray]:
        """Return each axis's knots at a refinement `level`, as if the whole mesh were that fine.

        They are given as fractional indices into the unrefined knots.
        """
        return [_halved(*pair) for pair in zip(self.is_open, self.halvings(level), strict=True)]

    def split_at(self, level: int) -> frozenset[Cell]:
        """Return the cells of `level` that are split into finer ones."""
        return self.split[level] if level < len(self.split) else frozenset()

    def children(self, level: int, cell: Cell) -> Iterator[Cell]:
        """Iterate over the cells of the next finer level that lie inside `cell`."""
        axes = zip(cell, self.lines(level), self.lines(level + 1), strict=True)
        ends = (np.searchsorted(fine, coarse[i : i + 2]) for i, coarse, fine in axes)
        return itertools.product(*(range(*pair) for pair in ends))

    def parent(self, level: int, cell: Cell) -> Cell:
        """Return the cell of the next coarser level that contains `cell`."""
        axes = zip(cell, self.lines(level), self.lines(level - 1), strict=True)
        return tuple(int(np.searchsorted(coarse, fine[i], "right")) - 1 for i, fine, coarse in axes)

    def around(self, level: int, cell: Cell) -> Iterator[Cell]:
        """Iterate over the cells of a refinement `level` within half a B-spline's width of `cell`.

        They include `cell` itself, and cells that the mesh would have only if it were refined
        there.
        """
        axes = zip(cell, self.degrees, self.lines(level), strict=True)
        return itertools.product(
            *(
                range(max(i - (k + 1) // 2, 0), min(i + (k + 1) // 2 + 1, len(lines) - 1))
                for i, k, lines in axes
            )
        )

    def cells(self, level: int) -> set[Cell]:
        """Return the cells that exist at a refinement `level`, whether split further or not."""
        if level == 0:
            return set(itertools.product(*(range(len(axis)) for axis in self.is_open)))
        return {c for cell in self.split_at(level - 1) for c in self.children(level - 1, cell)}

    def added_cells(self) -> int:
        """Return an upper bound on how many cells splitting has added, without listing them."""
        return sum(
            len(cells) * (2 ** (sum(self.halvings(level + 1)) - sum(self.halvings(level))) - 1)
            for level, cells in enumerate(self.split)
        )

    def leaves(self) -> list[tuple[int, Cell]]:
        """List the (level, cell) pairs of the cells that are not split. They tile the grid."""
        levels = range(len(self.split) + 1)
        return [(n, cell) for n in levels for cell in sorted(self.cells(n) - self.split_at(n))]

    def boxes(self) -> np.ndarray:
        """Return the lower and upper ends of each unsplit cell, in the shape (cells, axes, 2).

        The ends are fractional indices into the unrefined knots.
        """
        return np.array(
            [
                [lines[i : i + 2] for i, lines in zip(cell, self.lines(level), strict=True)]
                for level, cell in self.leaves()
            ]
        )

    def with_split(self, added: dict[int, set[Cell]]) -> Self:
        """Return a copy of the mesh in which the cells `added[level]` are split as well."""
        depth = max([len(self.split), *(level + 1 for level, cells in added.items() if cells)])
        split = tuple(self.split_at(n) | frozenset(added.get(n, ())) for n in range(depth))
        return dataclasses.replace(self, split=split)

    def local_functions(self) -> LocalFunctions:
        """Return the knots of each of this mesh's basis functions, in a compact, hashable form."""
        axes = [np.array(axis) for axis in zip(*self.functions(), strict=True)]
        positions = [np.unique(axis) for axis in axes]
        indices = [np.searchsorted(p, axis) for p, axis in zip(positions, axes, strict=True)]
        return LocalFunctions(
            tuple(tuple(axis.tolist()) for axis in positions),
            tuple(tuple(map(tuple, axis.tolist())) for axis in indices),
        )
