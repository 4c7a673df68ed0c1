"""Check the parameters, bounds and constraints that a caller gives, and make arrays of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxou.base.arguments import as_numeric, check_choice
from jaxou.base.types import ArrayLike

Range = tuple[ArrayLike | None, ArrayLike | None]
"""(lower, upper), with None for no limit."""


@dataclass(frozen=True)
class Unknowns:
    """The numbers that the search may change, as one vector v.

    All entries of the parameters are `fixed + sign * v[source]`. So an entry with equal bounds is
    no unknown, and two entries that a symmetry ties share one.
    """

    shapes: dict[str, tuple[int, ...]]
    fixed: np.ndarray
    sign: np.ndarray
    source: np.ndarray
    names: list[str]
    """For each unknown its name, such as J[0, 1]. `start`, `lower` and `upper` are like it."""
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def check(
        cls,
        start: Mapping[str, ArrayLike],
        bounds: Mapping[str, Range] | None,
        symmetry: Mapping[str, int],
    ) -> Self:
        """`symmetry` is 1 for each matrix that stays symmetric, and −1 for an antisymmetric one."""
        if not (isinstance(start, Mapping) and start and all(isinstance(k, str) for k in start)):
            raise TypeError(
                'start must map the names of parameters to their values, as in {"K": 0.3}, '
                f"not {start!r:.60}"
            )
        bounds = _mapping("bounds", bounds, '{"K": (0, None)}')
        for name in bounds:
            check_choice("parameter in bounds", name, start)
        shapes, names, columns = {}, list[str](), []
        for name, value in start.items():
            x = _numbers(f"start[{name!r}]", value)
            if not np.isfinite(x).all():
                raise ValueError(f"start[{name!r}] must be finite")
            shapes[name] = x.shape
            entry = len(names) + np.arange(x.size).reshape(x.shape)
            names += [f"{name}{list(index) or ''}" for index in np.ndindex(x.shape)]
            lower, upper = _bounds(name, bounds.get(name, (None, None)), x.shape)
            sign = np.ones(x.shape)
            if mirror := symmetry.get(name):
                if (
                    x.ndim != 2
                    or len(x) != len(x.T)
                    or abs(x - mirror * x.T).max() > 1e-12 * abs(x).max()
                ):
                    kind = "a symmetric" if mirror > 0 else "an antisymmetric"
                    raise ValueError(f"start[{name!r}] must be {kind} matrix")
                sign = np.triu(sign, int(mirror < 0)) + mirror * np.tril(sign, -1)
                mirrored = (lower.T, upper.T) if mirror > 0 else (-upper.T, -lower.T)
                lower = np.where(sign, np.maximum(lower, mirrored[0]), 0)
                upper = np.where(sign, np.minimum(upper, mirrored[1]), 0)
                entry = np.minimum(entry, entry.T)
            columns.append([a.ravel() for a in (x, lower, upper, sign, entry)])
        x, lower, upper, sign, entry = map(np.concatenate, zip(*columns, strict=True))
        for i in np.flatnonzero((lower > upper) | np.isposinf(lower) | np.isneginf(upper)):
            raise ValueError(
                f"the bounds leave no room for {names[i]}: they are {lower[i]:g} and {upper[i]:g}"
            )
        free = lower < upper
        (own,) = np.nonzero(free & (entry == np.arange(len(x))))
        if not len(own):
            raise ValueError("there is nothing to optimise, since no parameter can change")
        return cls(
            shapes,
            np.where(free, 0, lower),
            sign * free,
            np.searchsorted(own, entry) * free,
            [names[i] for i in own],
            np.clip(x, lower, upper)[own],
            lower[own],
            upper[own],
        )

    def parameters(self, v: Any) -> dict[str, Any]:
        """The model's keyword arguments, from NumPy's or JAX's array v of shape (..., unknowns)."""
        entries, named, end = self.fixed + self.sign * v[..., self.source], {}, 0
        for name, shape in self.shapes.items():
            begin, end = end, end + math.prod(shape)
            named[name] = entries[..., begin:end].reshape(v.shape[:-1] + shape)
        return named


@dataclass(frozen=True)
class Limits:
    """The range of each constrained quantity, at each point of a front."""

    keys: list[Any]
    shape: tuple[int, ...]
    """The shape of the front, which is () for one problem."""
    lower: np.ndarray
    """Of shape (points, constraints), like `upper`, and infinite where there is no limit."""
    upper: np.ndarray

    @classmethod
    def check(cls, constraints: Mapping[Any, ArrayLike | Range] | None) -> Self:
        constraints = _mapping("constraints", constraints, '{"entropy_production": (None, 1)}')
        sides = []
        for key, given in constraints.items():
            what = f"the constraint on {getattr(key, '__name__', key)}"
            is_range = isinstance(given, tuple) or (
                isinstance(given, list) and any(x is None for x in given)
            )
            lower, upper = _range(what, given) if is_range else [_numbers(what, given)] * 2
            sides += [lower, upper]
            try:
                np.broadcast_shapes(*(x.shape for x in sides))
            except ValueError:
                shapes = ", ".join(dict.fromkeys(str(x.shape) for x in sides if x.ndim))
                raise ValueError(f"the limits of a front must broadcast, not be {shapes}") from None
            if np.isposinf(lower).any() or np.isneginf(upper).any():
                raise ValueError(f"{what} asks for an infinite value")
            if (lower > upper).all() and lower.size and upper.size:
                raise ValueError(f"{what} has its lower limit above its upper one")
        shape = np.broadcast_shapes(*(x.shape for x in sides))
        if not math.prod(shape):
            raise ValueError("a front needs at least one point, and its limits are empty")
        table = np.array([np.broadcast_to(x, shape) for x in sides])
        table = table.reshape(len(sides), math.prod(shape)).T
        return cls([*constraints], shape, table[:, ::2], table[:, 1::2])

    def at(self, points: np.ndarray) -> "Limits":
        """The limits at some points of the front."""
        return Limits(self.keys, points.shape, self.lower[points], self.upper[points])


def _mapping(name: str, value: Mapping[Any, Any] | None, example: str) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"{name} must be a mapping such as {example}, not {value!r:.60}")
    return value or {}


def _numbers(what: str, value: Any) -> np.ndarray:
    x = np.array(as_numeric(what, value, real=True), float)
    if np.isnan(x).any():
        raise ValueError(f"{what} holds NaN")
    return x


def _range(what: str, pair: Any) -> tuple[np.ndarray, np.ndarray]:
    if not (isinstance(pair, tuple | list) or np.ndim(pair)) or len(pair) != 2:
        raise ValueError(f"{what} must be (lower, upper), with None for no limit, not {pair!r:.60}")

    def side(given: Any, missing: float) -> np.ndarray:
        if isinstance(given, list | tuple):
            return np.array([side(x, missing) for x in given])
        return _numbers(what, missing if given is None else given)

    return side(pair[0], -np.inf), side(pair[1], np.inf)


def _bounds(name: str, pair: Range, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = _range(f"bounds[{name!r}]", pair)
    try:
        return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)
    except ValueError:
        raise ValueError(
            f"the bounds of {name} must be numbers or have its shape {shape}, not the shapes "
            f"{lower.shape} and {upper.shape}"
        ) from None
