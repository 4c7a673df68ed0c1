"""The cases of a sweep: the values of N and of the other parameters that may change the size."""

import itertools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxou.sweeping.grid.parameters import Index
from jaxou.sweeping.grid.product import Grid, Points


class Case(NamedTuple):
    """What is the same for all the points of one batch."""

    N: int | None
    positions: tuple[tuple[str, int], ...] = ()
    """For each dimension along which a held parameter varies, the first place with its value."""


class Cases:
    """All the cases of a grid, in which the parameters `held` are constant within a batch."""

    def __init__(self, grid: Grid, held: Collection[str]) -> None:
        self.grid, self.held = grid, tuple(held)
        columns: dict[str, list[np.ndarray]] = {}
        if grid.listed_sizes:
            columns["point"] = [np.array(grid.sizes)]
        for parameter in (grid.parameters[name] for name in held):
            for dim in parameter.axes:
                columns.setdefault(dim, []).append(np.asarray(parameter.values))  # type: ignore[union-attr]
        self._first = {
            dim: first_equal(np.stack([*map(first_equal, values)], axis=1))
            for dim, values in columns.items()
        }
        self._distinct = {dim: np.unique(first).tolist() for dim, first in self._first.items()}
        places = [*itertools.product(*self._distinct.values())]
        sizes = [None] if grid.listed_sizes else dict.fromkeys(grid.sizes)
        self.all = [self._case(N, place) for place in places for N in sizes]

    @property
    def dims(self) -> Collection[str]:
        """The dimensions along which the case changes, apart from N."""
        return self._first.keys()

    def most_in(self, block_shape: Mapping[str, int]) -> int:
        """The largest number of cases that a block of this shape can hold."""
        return math.prod(min(block_shape[dim], len(x)) for dim, x in self._distinct.items())

    def split(self, index: Index, N: int | None) -> dict[Case, np.ndarray | slice]:
        """The rows of each case among some points. N is their size, unless the points list one."""
        places = [first[index[dim]] for dim, first in self._first.items()]
        if all((x == x[0]).all() for x in places):
            return {self._case(N, tuple(int(x[0]) for x in places)): slice(None)}
        distinct, which = np.unique(places, axis=1, return_inverse=True)
        return {
            self._case(N, place): np.flatnonzero(which == i)
            for i, place in enumerate(distinct.T.tolist())
        }

    def values(self, case: Case) -> Points:
        """The held parameters in one case, each as an array with no axis of points."""
        index = {dim: np.array(i) for dim, i in case.positions}
        return {name: self.grid.parameters[name].take(index, case.N) for name in self.held}  # type: ignore[union-attr]

    def _case(self, N: int | None, place: Collection[int]) -> Case:
        positions = dict(zip(self._first, place, strict=True))
        N = self.grid.sizes[positions["point"]] if self.grid.listed_sizes else N
        varying = {dim for name in self.held for dim in self.grid.parameters[name].axes}
        return Case(N, tuple(pair for pair in positions.items() if pair[0] in varying))


def first_equal(values: np.ndarray) -> np.ndarray:
    """For each row, the position of the first one that equals it."""
    axis = 0 if values.ndim > 1 else None
    _, first, which = np.unique(values, return_index=True, return_inverse=True, axis=axis)
    return first[which.ravel()]
