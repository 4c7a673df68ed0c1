"""The specs of `jaxou optimize`: a search over temperatures, or with [start] over parameters."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pydantic
import xarray

from jaxou.base.arguments import check_choice, suggest
from jaxou.cli.spec import Range, Spec, validate
from jaxou.cli.summary import summary
from jaxou.extremal.parameters import search
from jaxou.extremal.parameters.statement import Limits, Unknowns
from jaxou.extremal.request import PHI, SearchOptions, check_objective
from jaxou.extremal.temperatures import family
from jaxou.extremal.temperatures.objective import Objectives
from jaxou.sweeping.plan import identity
from jaxou.sweeping.plan.calls import ModelFunction, accepts, constructor_of, named_parameters

_OF_PARAMETERS = "start", "bounds", "constraints", "symmetric"


class ReadySearch(NamedTuple):
    """A search that has been checked, and is ready to run."""

    description: dict[str, Any]
    """All that its result depends on, for JSON."""
    run: Callable[[], tuple[xarray.Dataset, str]]
    """It returns the result, and the text to print."""


class OptimizeSpec(Spec):
    """This is the spec that `jaxou optimize` runs."""

    goal: Literal["min", "max"] = "min"
    objective: str = PHI
    pinned: list[int] = pydantic.Field(default_factory=list)
    starts: int = 16
    seed: int = 0
    max_steps: int = 2000
    start: dict[str, Any] | None = None
    bounds: Any = None
    constraints: dict[str, Any] | None = None
    symmetric: list[str] | None = None

    def problem(self) -> ReadySearch:
        """Check what the spec asks for."""
        options = SearchOptions(self.goal, None, self.starts, self.seed, self.max_steps)
        task = self._over_temperatures if self.start is None else self._over_parameters
        description, run = task(options)
        code = {"model file": self._user.digest} if self._user else {}
        return ReadySearch(
            self.model_dump(exclude={"grid", *_OF_PARAMETERS}) | description | code, run
        )

    def _over_temperatures(self, options: SearchOptions) -> ReadySearch:
        if self.bounds is not None:
            raise ValueError("bounds needs [start]. Give lower and upper under [grid].")
        if self.constraints or self.symmetric or self.model in ("SpinRing", "SpinChain"):
            raise ValueError("the table [start] is missing, with the parameters to optimise")
        model = self.model_function(["RLNetwork", "RCNetwork", "BathSystem"])
        grid = family.family_grid(model, self.grid_values(model, family.CONSTRAINTS))
        objectives = Objectives(model, self.observable(self.objective))

        def run() -> tuple[xarray.Dataset, str]:
            if math.prod(map(len, grid.axes.values())) > 1:
                dataset = family.solve_family(objectives, grid, self.pinned, options, None)
                return dataset, "\n".join(summary(dataset))
            point = family.point_of(grid, (0,) * len(grid.axes))
            result = family.solve_point(objectives, point, self.pinned, options)
            return result.to_dataset(), repr(result)

        return ReadySearch(identity.describe_grid(grid), run)

    def _over_parameters(self, options: SearchOptions) -> ReadySearch:
        if self.pinned:
            raise ValueError("pinned is for temperature profiles; with [start], give equal bounds")
        if not isinstance(self.bounds, dict | None):
            raise ValueError(
                "bounds must be a table, with { lower = …, upper = … } for a parameter"
            )
        model = self.model_function()
        fixed, start = self._arguments(model, "grid"), self._arguments(model, "start")
        for name in fixed.keys() & start.keys():
            raise ValueError(f"{name} is fixed under [grid], so it cannot be under [start] too")
        for name, x in named_parameters(model).items():
            if x.default is x.empty and name not in fixed | start:
                raise ValueError(f"{self.model} needs {name}, under [grid] or [start]")
        symmetry = search.symmetry_of(model) | dict.fromkeys(self.symmetric or [], 1)
        for name in self.symmetric or []:
            check_choice("parameter in symmetric", name, start)
        bounds = {k: _limits(f"bounds.{k}", x) for k, x in (self.bounds or {}).items()}
        given = {k: _limits(f"constraints.{k}", x) for k, x in (self.constraints or {}).items()}
        unknowns = Unknowns.check(start, bounds, symmetry)
        limits = Limits.check({self.observable(name): x for name, x in given.items()})
        check_objective(objective := self.observable(self.objective))
        for key in limits.keys:
            check_objective(key, "constraint")

        def run() -> tuple[xarray.Dataset, str]:
            result = search.search(partial(model, **fixed), unknowns, objective, limits, options)
            return result.to_dataset(), repr(result)

        return ReadySearch(
            {name: repr(getattr(self, name)) for name in ("grid", *_OF_PARAMETERS)}, run
        )

    def _arguments(self, model: ModelFunction, table: str) -> dict[str, Any]:
        """The values in one table, of which each is one argument of the model."""
        arguments: dict[str, Any] = {}
        for name, given in getattr(self, table).items():
            if name == "N" and table == "start":
                raise ValueError("N cannot be optimised. Put it under [grid].")
            if not accepts(model, name):
                if name == "N":  # the length of a profile
                    continue
                advice = suggest(name, named_parameters(model))
                raise ValueError(f"unknown key '{table}.{name}' for {self.model}. {advice}")
            value: Any = self.parameter(name, given, table)
            if callable(value):
                if "N" not in self.grid:
                    raise ValueError(f"{table}.{name} is a profile, so it needs N under [grid]")
                value = value(self.grid["N"])
            value = _array(f"{table}.{name}", value) if isinstance(value, list) else value
            if not self._user and np.ndim(value) > constructor_of(model).ranks.get(name, 0):
                raise ValueError(
                    f"{table}.{name} must be one value. Only the limits under [constraints] can "
                    "be swept"
                )
            arguments[name] = value
        return arguments


def _limits(key: str, value: object) -> Any:
    """Read numbers, a range, or a table that has either as its `lower` and its `upper`."""
    if isinstance(value, dict) and not value.keys() & Range.model_fields.keys():
        for side in value:
            check_choice(f"key of {key}", side, ["lower", "upper"])
        return tuple(
            _array(f"{key}.{side}", value[side]) if side in value else None
            for side in ("lower", "upper")
        )
    return _array(key, value)


def _array(key: str, value: object) -> np.ndarray:
    if isinstance(value, dict):
        return validate(Range, value, key).values(key, whole=False)
    entries = np.array(value, object)
    if not all(type(x) in (int, float) for x in entries.flat):
        raise ValueError(
            f"{key} must be a number or a rectangular array of them, not {value!r:.60}"
        )
    return np.array(value)
