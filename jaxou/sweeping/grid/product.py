"""A product of parameter values. It is never built whole: points are made a block at a time."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxou.base.arguments import as_numeric, as_size, common_dtype
from jaxou.base.ranges import long_range
from jaxou.base.types import ArrayLike
from jaxou.process.observables.declaration import LAG
from jaxou.sweeping.grid.parameters import (
    Column,
    Index,
    Keys,
    Parameter,
    Profiles,
    Tabulated,
    is_key,
    keys_or_text,
    numbers_or_profiles,
)

Points = dict[str, Any]
Block = dict[str, slice]
"""A box in the grid: one slice for each dimension but N."""


class Grid:
    """The parameters of a sweep, checked.

    Args:
        given: the caller's mapping. A `Column` in it belongs to a list of points.
        ranks: how many axes some parameters are known to have at one point. With that, a 1-D T is
            one profile, and a 2-D stiffness one matrix.
        floating: the parameters whose integer values are to be passed on as floats.
        arguments: the keys that are for the observables and not for the model.
        averaged: the keys whose values need not be kept as coordinates.
    """

    def __init__(
        self,
        given: Mapping[str, Any],
        ranks: Mapping[str, int],
        floating: Collection[str],
        arguments: Collection[str],
        averaged: Collection[str] = (),
    ) -> None:
        self._floating = {*floating}
        self.arguments = [name for name in given if name in arguments]
        self.axes: dict[str, np.ndarray] = {}
        """The coordinates of each swept dimension, in the caller's order."""
        self.parameters: dict[str, Parameter] = {}
        """Every parameter but N."""
        self.sizes: list[int | None] = [None]
        """The values of N: along its own dimension, or along `point` if `listed_sizes`."""
        self.listed_sizes = isinstance(given.get("N"), Column)
        for name, value in given.items():
            listed = isinstance(value, Column)
            axes = {"point": value.labels} if listed else {}
            if name == "N":
                self.sizes = [*_sizes(value.values if listed else value)]
                axes = {"N": np.array(self.sizes)} if not listed and np.ndim(value) else axes
            else:
                other: Parameter | None = None
                if name in averaged and (seeds := long_range(value)):
                    other = Tabulated(seeds, {name: seeds})
                elif name not in (*floating, *arguments, *ranks):
                    other = keys_or_text(name, value)
                elif is_key(value.values if listed else value):
                    if name in floating or ranks.get(name):
                        raise TypeError(f"{name} must hold numbers, and not random keys")
                    other = keys_or_text(name, value)
                self.parameters[name] = other or numbers_or_profiles(
                    name, value, ranks.get(name, 0)
                )
                axes = self.parameters[name].axes
            for dim in (axes.keys() & self.axes.keys()) - {"point" if listed else ""}:
                raise ValueError(f"two parameters need the dimension {dim!r}; rename one")
            self.axes |= axes
        if self.has_profiles and "N" not in given:
            raise ValueError("T is a family of profiles, so the grid needs N, the number of loops")
        tables = {k: p.values for k, p in self.parameters.items() if isinstance(p, Tabulated)}
        tables = {name: x for name, x in tables.items() if x.dtype.kind != "U"}
        raw = [x.values if isinstance(x, Column) else x for x in map(given.get, tables)]
        self.dtype = common_dtype(raw, list(tables.values()))

    @property
    def has_profiles(self) -> bool:
        return isinstance(self.parameters.get("T"), Profiles)

    @property
    def shape(self) -> dict[str, int]:
        """The length of each dimension but N."""
        return {dim: len(values) for dim, values in self.axes.items() if dim != "N"}

    def block_shape(self, limit: int, dims: Collection[str]) -> dict[str, int]:
        """The shape of a block of at most `limit` points that divides some dimensions evenly."""
        shape = {}
        for dim, length in reversed([pair for pair in self.shape.items() if pair[0] in dims]):
            shape[dim] = math.ceil(length / math.ceil(length / max(limit, 1)))
            limit //= shape[dim]
        return dict(reversed(shape.items()))

    def indices(self, block: Block) -> dict[str, np.ndarray]:
        """Along each dimension, the positions of a block's points, in C order."""
        positions = (np.arange(cut.start, cut.stop) for cut in block.values())
        box = np.meshgrid(*positions, indexing="ij", copy=False)
        return {dim: i.ravel() for dim, i in zip(block, box, strict=True)}

    def corner(self, N: int | None, last: bool = False) -> tuple[Points, Points]:
        """The model's parameters and the observables' arguments at the first or the last point."""
        return self.take({dim: np.array([last * (n - 1)]) for dim, n in self.shape.items()}, N, 1)

    def take(self, index: Index, N: int | None, count: int) -> tuple[Points, Points]:
        """The model's parameters and the observables' arguments at `count` positions."""
        points = {}
        for name, parameter in self.parameters.items():
            if isinstance(parameter, Keys):
                points[name] = parameter.at(index, count)
                continue
            values = parameter.take(index, N)
            if values.dtype.kind == "f" or name in self._floating:
                values = values.astype(self.dtype, copy=False)
            elif values.dtype.kind in "iu" and values.itemsize < 8:  # they would wrap in a model
                values = values.astype(int)
            points[name] = np.broadcast_to(values, (count, *parameter.own_shape(N)))
        arguments = {name: points.pop(name) for name in self.arguments}
        times = [self.parameters[k] for k in "ts" if k in arguments and arguments[k].ndim == 1]
        if self.dtype == np.float32 and len(times) == 2:  # late times would lose their distance
            t, s = (x.take(index, N) for x in times if isinstance(x, Tabulated))
            arguments[LAG] = np.broadcast_to(np.subtract(t, s, dtype=float), count).astype("f4")
        return points, arguments


def block_extent(block: Block) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in block.values())


def _sizes(value: ArrayLike) -> list[int]:
    values = np.asarray(as_numeric("N", value, real=True))
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"N must be an integer or a 1-D sequence, not of shape {values.shape}")
    return [as_size("N", int(N) if N % 1 == 0 else N) for N in values.reshape(-1).tolist()]
