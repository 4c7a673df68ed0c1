"""A product of parameter values. It is never built whole: points are made a block at a time."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxou.base.arguments import as_numeric, as_size, common_dtype
from jaxou.base.types import ArrayLike
from jaxou.process.observables.arguments import STATES
from jaxou.profiles import Profile

Points = dict[str, Any]
Block = dict[str, slice]
"""A box in the grid: one slice for each dimension but N."""


@dataclass(frozen=True)
class Tabulated:
    """A parameter given by its values, which run along the first axis if it is swept."""

    values: np.ndarray
    axes: dict[str, np.ndarray]
    """The swept dimension with its coordinates, or nothing for a fixed parameter."""
    own_dims: tuple[str, ...] = ()
    """The dimensions that one value has, such as "site" for a temperature profile."""

    def own_shape(self, N: int | None) -> tuple[int, ...]:
        return self.values.shape[len(self.axes) :]

    def take(self, index: Mapping[str, np.ndarray], N: int | None) -> np.ndarray:
        return self.values[tuple(index[dim] for dim in self.axes)]


@dataclass(frozen=True)
class Profiles:
    """Temperatures given by a formula: one family with swept parameters, or a list of profiles."""

    members: Sequence[Profile]
    axes: dict[str, np.ndarray]
    own_dims: tuple[str, ...] = field(default=("site",), init=False)

    def own_shape(self, N: int | None) -> tuple[int, ...]:
        assert N is not None
        return (N + 1,)

    def take(self, index: Mapping[str, np.ndarray], N: int | None) -> np.ndarray:
        assert N is not None
        if "profile" in self.axes:
            needed, which = np.unique(index["profile"], return_inverse=True)
            return np.array([self.members[i](N) for i in needed])[which]
        (family,) = self.members
        chosen = {k: x[index[f"T_{k}"]] if x.ndim else x for k, x in family.parameters.items()}
        return family._at(N, chosen)


class Grid:
    """The parameters of a sweep, checked.

    Args:
        given: the caller's mapping. A `Column` in it belongs to a list of points.
        ranks: how many axes the model is known to want of some parameters. With that, a 1-D T is
            one profile, and a 2-D stiffness one matrix.
        floating: the parameters whose integer values are to be passed on as floats.
        arguments: the keys that are for the observables and not for the model.
    """

    def __init__(
        self,
        given: Mapping[str, Any],
        ranks: Mapping[str, int],
        floating: Collection[str],
        arguments: Collection[str],
    ) -> None:
        self._floating = {*floating, *arguments}
        self.arguments = [name for name in given if name in arguments]
        self.axes: dict[str, np.ndarray] = {}
        """The coordinates of each swept dimension, in the caller's order."""
        self.parameters: dict[str, Tabulated | Profiles] = {}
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
                rank = STATES.get(name, 0) if name in arguments else ranks.get(name, 0)
                self.parameters[name] = _parameter(name, value, rank)
                axes = self.parameters[name].axes
            for dim in (axes.keys() & self.axes.keys()) - {"point" if listed else ""}:
                raise ValueError(f"two parameters need the dimension {dim!r}; rename one")
            self.axes |= axes
        if self.has_profiles and "N" not in given:
            raise ValueError("T is a family of profiles, so the grid needs N, the number of loops")
        tables = {k: p.values for k, p in self.parameters.items() if isinstance(p, Tabulated)}
        raw = [x.values if isinstance(x, Column) else x for x in map(given.get, tables)]
        self.dtype = common_dtype(raw, list(tables.values()))

    @property
    def has_profiles(self) -> bool:
        return isinstance(self.parameters.get("T"), Profiles)

    @property
    def shape(self) -> dict[str, int]:
        """The length of each dimension but N."""
        return {dim: len(values) for dim, values in self.axes.items() if dim != "N"}

    def block_shape(self, limit: int) -> dict[str, int]:
        """The shape of a block of at most `limit` points that divides the grid about evenly."""
        shape = {}
        for dim, length in reversed(self.shape.items()):
            shape[dim] = math.ceil(length / math.ceil(length / max(limit, 1)))
            limit //= shape[dim]
        return dict(reversed(shape.items()))

    def indices(self, block: Block) -> dict[str, np.ndarray]:
        """Along each dimension, the positions of a block's points, in C order."""
        positions = (np.arange(cut.start, cut.stop) for cut in block.values())
        box = np.meshgrid(*positions, indexing="ij", copy=False)
        return {dim: i.ravel() for dim, i in zip(block, box, strict=True)}

    def corner(self, N: int | None) -> tuple[Points, Points]:
        """The model's parameters and the observables' arguments at the first point of the grid."""
        return self.take(dict.fromkeys(self.shape, np.zeros(1, int)), N, 1)

    def take(
        self, index: Mapping[str, np.ndarray], N: int | None, count: int
    ) -> tuple[Points, Points]:
        """The model's parameters and the observables' arguments at `count` positions."""
        points = {}
        for name, parameter in self.parameters.items():
            values = parameter.take(index, N)
            if values.dtype.kind == "f" or name in self._floating:
                values = values.astype(self.dtype, copy=False)
            elif values.dtype.kind in "iu":  # narrow integers would wrap around in a model
                values = values.astype(int)
            points[name] = np.broadcast_to(values, (count, *parameter.own_shape(N)))
        arguments = {name: points.pop(name) for name in self.arguments}
        return points, arguments


@dataclass(frozen=True)
class Column:
    """One parameter of a list of points, with the labels of the points."""

    values: ArrayLike
    labels: np.ndarray


def block_extent(block: Block) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in block.values())


def _sizes(value: ArrayLike) -> list[int]:
    values = np.asarray(as_numeric("N", value, real=True))
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"N must be an integer or a 1-D sequence, not of shape {values.shape}")
    return [as_size("N", int(N) if N % 1 == 0 else N) for N in values.reshape(-1).tolist()]


def _parameter(name: str, value: Any, rank: int) -> Tabulated | Profiles:
    """Decide from its name and its shape which axis of a parameter is swept."""
    if isinstance(value, Column):
        values = np.array(as_numeric(name, value.values, real=True))
        own = [f"{name}_axis{i}" for i in range(values.ndim - 1)]
        return Tabulated(
            values, {"point": value.labels}, ("site",) if own == ["T_axis0"] else (*own,)
        )
    if rank and name != "T" and as_numeric(name, value).ndim:
        return _arrays(name, value, rank)
    members = list(value) if isinstance(value, list | tuple) else [value]
    if any(isinstance(member, Profile) for member in members):
        if name != "T":
            raise ValueError(f"only T can be a temperature profile, not {name}")
        return _family(value) if isinstance(value, Profile) else _profile_list(members)

    values = np.array(as_numeric(name, value, real=True))
    if values.size == 0:
        raise ValueError(f"{name} is empty; it needs at least one value")
    if name == "T" and rank and values.ndim not in (1, 2):
        raise ValueError(
            "T must be one profile (1-D), several (2-D), or come from jaxou.profiles; "
            f"it has shape {values.shape}"
        )
    if name == "T" and values.ndim == 2:
        return Tabulated(values, {"profile": np.arange(len(values))}, ("site",))
    if name == "T" and rank:
        return Tabulated(values, {}, ("site",))
    if values.ndim < 2:
        return Tabulated(values, {name: values} if values.ndim else {})
    own_dims = tuple(f"{name}_axis{i}" for i in range(values.ndim - 1))
    return Tabulated(values, {f"{name}_index": np.arange(len(values))}, own_dims)


def _arrays(name: str, value: ArrayLike, rank: int) -> Tabulated:
    """A parameter that is one fixed vector or matrix, or a stack of them to sweep over."""
    values = np.array(as_numeric(name, value, real=True))
    own_dims = (f"{name}_row", f"{name}_column")[:rank]
    if values.ndim - len(own_dims) not in (0, 1):
        kind = "vector" if len(own_dims) == 1 else "matrix"
        raise ValueError(f"{name} must be a number, one {kind} or a stack, not {values.shape}")
    stacked = values.ndim > len(own_dims)
    return Tabulated(values, {f"{name}_index": np.arange(len(values))} if stacked else {}, own_dims)


def _family(profile: Profile) -> Profiles:
    return Profiles([profile], {f"T_{k}": x for k, x in profile.parameters.items() if x.ndim})


def _profile_list(profiles: Sequence[Any]) -> Profiles:
    """Make one dimension of a list of profiles, with an entry for each set of parameters."""
    if not all(isinstance(profile, Profile) for profile in profiles):
        raise ValueError("T must list either profiles from jaxou.profiles or arrays, not both")
    members = [
        Profile(p.name, dict(zip(p.parameters, map(np.asarray, choice), strict=True)), p._formula)
        for p in profiles
        for choice in itertools.product(*(x.reshape(-1) for x in p.parameters.values()))
    ]
    return Profiles(members, {"profile": np.array([repr(member) for member in members])})
