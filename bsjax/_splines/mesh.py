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

Cell = tuple[int, ...]
# A basis function: on each axis, the positions of its knots (see `LocalFunctions`).
Function = tuple[tuple[float, ...], ...]


@functools.lru_cache(maxsize=256)
def _halved(is_open: tuple[bool, ...], times: int) -> np.ndarray:
    """The positions of one axis's knots after halving each non-empty interval."""
    runs = [i + np.arange(2**times if o else 1) / 2**times for i, o in enumerate(is_open)]
    return np.concatenate([*runs, [len(is_open)]])


def frequencies(base: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The frequencies at these positions among one axis's base knots."""
    return np.interp(positions, np.arange(len(base)), base)


@dataclasses.dataclass(frozen=True)
class Mesh(abc.ABC):
    """Which cells are split at each level. Level 0 is the tensor grid."""

    degrees: tuple[int, ...]
    is_open: tuple[tuple[bool, ...], ...]  # [axis][base interval]: whether its knots differ
    split: tuple[frozenset[Cell], ...] = ()

    @abc.abstractmethod
    def halvings(self, level: int) -> tuple[int, ...]:
        """How many times each axis has been halved at this level."""

    @abc.abstractmethod
    def refine(self, cells: Iterable[tuple[int, Cell]]) -> Self:
        """The mesh with these (level, cell) leaves half as wide on every axis."""

    @abc.abstractmethod
    def functions(self) -> list[Function]:
        """The basis. Saved files rely on its order, which must never change."""

    @abc.abstractmethod
    def transfer(self, old: list[Function], base: list[np.ndarray]) -> np.ndarray:
        """The non-negative (new, old) matrix that writes an earlier basis in this one."""

    def lines(self, level: int) -> list[np.ndarray]:
        """The knot positions of this level's full grid, on each axis."""
        return [_halved(*pair) for pair in zip(self.is_open, self.halvings(level), strict=True)]

    def split_at(self, level: int) -> frozenset[Cell]:
        """The cells of this level that are split."""
        return self.split[level] if level < len(self.split) else frozenset()

    def children(self, level: int, cell: Cell) -> Iterator[Cell]:
        """The cells of the next level inside this one."""
        axes = zip(cell, self.lines(level), self.lines(level + 1), strict=True)
        ends = (np.searchsorted(fine, coarse[i : i + 2]) for i, coarse, fine in axes)
        return itertools.product(*(range(*pair) for pair in ends))

    def parent(self, level: int, cell: Cell) -> Cell:
        """The cell of the previous level that holds this one."""
        axes = zip(cell, self.lines(level), self.lines(level - 1), strict=True)
        return tuple(int(np.searchsorted(coarse, fine[i], "right")) - 1 for i, fine, coarse in axes)

    def around(self, level: int, cell: Cell) -> Iterator[Cell]:
        """The cells of this level within half a B-spline's width of this one."""
        axes = zip(cell, self.degrees, self.lines(level), strict=True)
        return itertools.product(
            *(
                range(max(i - (k + 1) // 2, 0), min(i + (k + 1) // 2 + 1, len(lines) - 1))
                for i, k, lines in axes
            )
        )

    def cells(self, level: int) -> set[Cell]:
        """The cells that exist at this level, split or not."""
        if level == 0:
            return set(itertools.product(*(range(len(axis)) for axis in self.is_open)))
        return {c for cell in self.split_at(level - 1) for c in self.children(level - 1, cell)}

    def added_cells(self) -> int:
        """At most how many more leaves it has than level 0, without listing them."""
        return sum(
            len(cells) * (2 ** (sum(self.halvings(level + 1)) - sum(self.halvings(level))) - 1)
            for level, cells in enumerate(self.split)
        )

    def leaves(self) -> list[tuple[int, Cell]]:
        """The (level, cell) pairs that are not split. They tile the grid."""
        levels = range(len(self.split) + 1)
        return [(n, cell) for n in levels for cell in sorted(self.cells(n) - self.split_at(n))]

    def boxes(self) -> np.ndarray:
        """A (leaves, D, 2) array: the positions of each leaf's ends on each axis."""
        return np.array(
            [
                [lines[i : i + 2] for i, lines in zip(cell, self.lines(level), strict=True)]
                for level, cell in self.leaves()
            ]
        )

    def with_split(self, added: dict[int, set[Cell]]) -> Self:
        """The mesh with these cells split as well."""
        depth = max([len(self.split), *(level + 1 for level, cells in added.items() if cells)])
        split = tuple(self.split_at(n) | frozenset(added.get(n, ())) for n in range(depth))
        return dataclasses.replace(self, split=split)

    def local_functions(self) -> LocalFunctions:
        """The basis, in the form that a `Basis` holds."""
        axes = [np.array(axis) for axis in zip(*self.functions(), strict=True)]
        positions = [np.unique(axis) for axis in axes]
        indices = [np.searchsorted(p, axis) for p, axis in zip(positions, axes, strict=True)]
        return LocalFunctions(
            tuple(tuple(axis.tolist()) for axis in positions),
            tuple(tuple(map(tuple, axis.tolist())) for axis in indices),
        )
