"""The kinds of value that one parameter of a sweep can have, and which of their axes is swept."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxou.base.arguments import as_numeric
from jaxou.base.types import ArrayLike
from jaxou.profiles import Profile

Index = Mapping[str, np.ndarray]
"""The positions of some points along each dimension."""


@dataclass(frozen=True)
class Column:
    """One parameter of a list of points, with the labels of the points."""

    values: ArrayLike
    labels: np.ndarray


@dataclass(frozen=True)
class Tabulated:
    """A parameter given by its numbers or texts, which run along the first axis if it is swept."""

    values: np.ndarray
    axes: dict[str, np.ndarray]
    """The swept dimension with its coordinates, or nothing for a fixed parameter."""
    own_dims: tuple[str, ...] = ()
    """The dimensions that one value has, such as "site" for a temperature profile."""

    def own_shape(self, N: int | None) -> tuple[int, ...]:
        return self.values.shape[len(self.axes) :]

    def take(self, index: Index, N: int | None) -> np.ndarray:
        return self.values[index[next(iter(self.axes))]] if self.axes else self.values


@dataclass(frozen=True)
class Keys:
    """JAX's random keys, kept as their integers."""

    values: np.ndarray
    axes: dict[str, np.ndarray]
    generator: str | None
    """The name of the keys' implementation, or None for the plain arrays of `PRNGKey`."""
    own_dims: tuple[str, ...] = ()

    def own_shape(self, N: int | None) -> tuple[int, ...]:
        return ()

    def at(self, index: Index, count: int) -> Any:
        """The keys of `count` points, in the form in which the caller gave them."""
        rows: Any = self.values[tuple(index[dim] for dim in self.axes)]
        rows = np.broadcast_to(rows, (count, rows.shape[-1]))
        return jax.random.wrap_key_data(rows, impl=self.generator) if self.generator else rows


@dataclass(frozen=True)
class Profiles:
    """Temperatures given by a formula: one family with swept parameters, or a list of profiles."""

    members: Sequence[Profile]
    axes: dict[str, np.ndarray]
    own_dims: tuple[str, ...] = field(default=("site",), init=False)

    def own_shape(self, N: int | None) -> tuple[int, ...]:
        assert N is not None
        return (N + 1,)

    def take(self, index: Index, N: int | None) -> np.ndarray:
        assert N is not None
        if "profile" in self.axes:
            needed, which = np.unique(index["profile"], return_inverse=True)
            return np.array([self.members[i](N) for i in needed])[which]
        (family,) = self.members
        chosen = {k: x[index[f"T_{k}"]] if x.ndim else x for k, x in family.parameters.items()}
        return family._at(N, chosen)


Parameter = Tabulated | Keys | Profiles


def is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def keys_or_text(name: str, given: Any) -> Keys | Tabulated | None:
    """The parameter if it holds random keys or text, and otherwise None."""
    value: Any = given.values if isinstance(given, Column) else given
    if isinstance(value, list | tuple) and value and all(map(is_key, value)):
        value = jax.numpy.stack(value)
    first: Any = value[0] if isinstance(value, list | tuple) and value else value
    dtype = getattr(first, "dtype", None)

    def axes(shape: tuple[int, ...], labels: np.ndarray | None = None) -> dict[str, np.ndarray]:
        if len(shape) > 1 or 0 in shape:
            raise ValueError(f"{name} must be one value or a 1-D sequence, not of shape {shape}")
        if isinstance(given, Column):
            return {"point": given.labels}
        return {name: np.arange(shape[0]) if labels is None else labels} if shape else {}

    if is_key(value):
        numbers = np.array(jax.random.key_data(value))
        return Keys(numbers, axes(value.shape), str(jax.random.key_impl(value)))
    may_be_keys = isinstance(first, jax.Array) or "key" in name.lower()
    if may_be_keys and dtype == np.uint32 and first.shape[-1:] == (2,):
        return Keys(np.array(value), axes(np.shape(value)[:-1]), None)
    if isinstance(first, str) or getattr(dtype, "kind", "") in ("O", "T", "U"):
        cells = np.asarray(value, object)
        if all(isinstance(cell, str) for cell in cells.flat):
            words = np.array(cells.tolist(), str)
            return Tabulated(words, axes(words.shape, words))
    return None


def numbers_or_profiles(name: str, value: Any, rank: int) -> Tabulated | Profiles:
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
        for choice in itertools.product(*(np.ravel(x) for x in p.parameters.values()))
    ]
    return Profiles(members, {"profile": np.array([repr(member) for member in members])})
