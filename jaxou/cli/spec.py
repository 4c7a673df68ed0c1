"""A spec is a TOML file that names a built-in model and its grid. It never runs code."""

import inspect
import math
import tomllib
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
import pydantic

from jaxou import profiles
from jaxou.base.arguments import check_choice, suggest
from jaxou.base.paths import local_path
from jaxou.extremal.temperatures.family import CONSTRAINTS, family_grid
from jaxou.extremal.temperatures.objective import PHI, Objectives
from jaxou.extremal.temperatures.search import SearchOptions
from jaxou.files.inputs import read_points, read_profiles
from jaxou.files.source import Source
from jaxou.files.text.encoding import decode
from jaxou.models.baths import BathSystem
from jaxou.models.networks import RCNetwork, RLNetwork
from jaxou.models.spins.chain import SpinChain
from jaxou.models.spins.ring import SpinRing
from jaxou.process.observables.arguments import STATES
from jaxou.process.observables.declaration import OBSERVABLES
from jaxou.sweeping.grid.points import open_parameters, with_points
from jaxou.sweeping.grid.product import Grid
from jaxou.sweeping.plan.calls import ModelFunction
from jaxou.sweeping.plan.chunks import Plan
from jaxou.sweeping.run import Columns, parse_memory

_THERMAL = RLNetwork, RCNetwork, BathSystem
_MODELS: dict[str, ModelFunction] = {
    model.__name__: model for model in (SpinRing, SpinChain, *_THERMAL)
}
_FAMILIES = {name: getattr(profiles, name) for name in profiles.__all__ if name.islower()}
_LONGEST_RANGE = 10**8

Number = Annotated[float, pydantic.Field(allow_inf_nan=False)]


class _StrictTable(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


class Range(_StrictTable):
    """A range runs from start to stop, both included, in `num` values or `step` apart."""

    start: Number
    stop: Number
    num: Annotated[int, pydantic.Field(ge=1, le=_LONGEST_RANGE)] | None = None
    step: Number | None = None
    spacing: Literal["linear", "log"] = "linear"

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.num is not None and self.step is not None:
            raise ValueError("give num or step, not both")
        if self.spacing == "log" and (self.num is None or not self.start * self.stop > 0):
            raise ValueError('spacing = "log" needs num, and a start and a stop of the same sign')
        if self.num is None:
            if self.step == 0 or (self.stop - self.start) * (self.step or 1) < 0:
                raise ValueError(f"a step of {self.step or 1:g} does not lead from start to stop")
            if (self.stop - self.start) / (self.step or 1) > _LONGEST_RANGE:
                raise ValueError(f"the range has more than {_LONGEST_RANGE:,} values")
        return self

    def values(self, key: str, whole: bool) -> np.ndarray:
        """Expand the range. Whole numbers step by 1 by default, and are rounded on a log scale."""
        values: np.ndarray
        if self.spacing == "log":
            values = np.geomspace(self.start, self.stop, self.num or 1)
            return np.array([*dict.fromkeys(np.rint(values))]) if whole else values
        if self.num is not None:
            values = np.linspace(self.start, self.stop, self.num)
        elif self.step is None and not whole:
            raise ValueError(f"{key}: a range needs num or step")
        else:
            step = self.step or 1
            count = math.floor((self.stop - self.start) / step + 1e-9) + 1
            values = self.start + step * np.arange(count)
        # Put each value on the decimal that was meant, so that sel(K=0.3) finds it.
        largest = max(abs(self.start), abs(self.stop))
        digits = 14 - math.floor(math.log10(largest)) if largest else 0
        tidy = np.array([round(x, digits) for x in values.tolist()]) + 0.0
        ends = np.isin(values, [self.start, self.stop])
        return np.where(ends, values, tidy)


class File(_StrictTable):
    """A spec may refer to a table in another file, by a path relative to its own folder."""

    file: str
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    transposed: bool = False

    def source(self, folder: Path) -> Source:
        return Source.named(self.file, folder, decimal=self.decimal, encoding=self.encoding)


class _Spec(_StrictTable):
    model: str
    grid: dict[str, Any] = {}
    _folder: Path = pydantic.PrivateAttr()
    _text: str = pydantic.PrivateAttr()

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a spec. A fault in it is a `ValueError` that names the key."""
        path = local_path(path)
        text = decode(path.read_bytes())
        try:
            spec = _validate(cls, tomllib.loads(text), "")
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"this is not valid TOML: {error}") from None
        spec._folder, spec._text = path.parent, text
        return spec

    @property
    def text(self) -> str:
        return self._text

    def _values(self, model: ModelFunction, extra: Iterable[str]) -> dict[str, object]:
        keys = dict.fromkeys(["N", *inspect.signature(model).parameters, *extra])
        for key in self.grid:
            if key not in keys:
                above = key in type(self).model_fields
                advice = "Move it above the line [grid]." if above else suggest(key, keys)
                raise ValueError(f"unknown key 'grid.{key}' for {self.model}. {advice}")
        return {key: _parameter(key, value, self._folder) for key, value in self.grid.items()}


class SweepSpec(_Spec):
    """This is the spec that `jaxou sweep` runs."""

    observables: list[str] = ["entropy_production"]
    gradients: list[str] = []
    method: str = "auto"
    memory: str | None = None
    points: dict[str, Any] | None = None

    @pydantic.field_validator("observables", "gradients", mode="before")
    @classmethod
    def _one_name(cls, value: object) -> object:
        return [value] if isinstance(value, str) else value

    @pydantic.field_validator("points", mode="before")
    @classmethod
    def _file_name(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str) else value

    def plan(self) -> Plan:
        """Check what the spec asks for, and lay the sweep out."""
        check_choice("model", self.model, _MODELS)
        for name in self.observables:
            check_choice("observable", name, OBSERVABLES)
        model = _MODELS[self.model]
        arguments = [k for name in self.observables for k in OBSERVABLES[name].arguments]
        grid = self._values(model, arguments)
        given = with_points(grid, self._points(open_parameters(model, grid, arguments)), model)
        return Plan(
            model, given, self.observables, self.gradients, self.method, parse_memory(self.memory)
        )

    def _points(self, parameters: Collection[str] | None) -> Columns | None:
        if self.points is None:
            return None
        if "file" in self.points:
            source = _validate(File, self.points, "points").source(self._folder)
            return read_points(source, parameters)

        def column(name: str, value: object) -> object:
            words = isinstance(value, list) and {*map(type, value)} == {str}
            if words and name not in (parameters or ()):
                return value
            return _parameter(name, value, self._folder, "points")

        return {name: column(name, value) for name, value in self.points.items()}


class OptimizeSpec(_Spec):
    """This is the spec that `jaxou optimize` runs."""

    goal: Literal["min", "max"] = "min"
    objective: str = PHI
    pinned: list[int] = []
    starts: int = 16
    seed: int = 0
    max_steps: int = 2000

    def problem(self) -> tuple[Objectives, Grid, SearchOptions]:
        """Build the objective, the family of problems and the options of the search."""
        check_choice("model", self.model, [model.__name__ for model in _THERMAL])
        model = _MODELS[self.model]
        grid = family_grid(model, self._values(model, CONSTRAINTS))
        options = SearchOptions(self.goal, None, self.starts, self.seed, self.max_steps)
        return Objectives(model, self.objective), grid, options


Parsed = TypeVar("Parsed", bound=_StrictTable)


def _validate(kind: type[Parsed], table: dict[str, Any], where: str) -> Parsed:
    try:
        return kind.model_validate(table)
    except pydantic.ValidationError as error:
        # A misspelt key also leaves the right one missing, and the misspelling is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key = ".".join(filter(None, [where, *map(str, fault["loc"][:1])]))
    if fault["type"] == "extra_forbidden":
        name = str(fault["loc"][0])
        parameter = not where and name in (*"NKVRLC", *BathSystem._ranks, *CONSTRAINTS)
        advice = "Put it under [grid]." if parameter else suggest(name, kind.model_fields)
        advice = "Give lower and upper under [grid]." if name == "bounds" else advice
        if kind is SweepSpec and name in OptimizeSpec.model_fields:
            advice = "It belongs in a spec for `jaxou optimize`."
        if kind is OptimizeSpec and name in SweepSpec.model_fields:
            advice = "It belongs in a spec for `jaxou sweep`."
        raise ValueError(f"unknown key {key!r}. {advice}")
    if fault["type"] == "missing":
        raise ValueError(f"the key {key!r} is missing")
    if fault["type"] == "value_error":
        raise ValueError(f"{key}: {fault['ctx']['error']}")
    raise ValueError(f"{key}: {fault['msg'].replace('Input', 'it')}, not {fault['input']!r:.60}")


def _parameter(name: str, value: object, folder: Path, table: str = "grid") -> object:
    if name == "T" and isinstance(value, dict) and "file" in value:
        file = _validate(File, value, f"{table}.T")
        return read_profiles(file.source(folder), file.transposed)
    if name == "T":
        return _temperatures(value)
    takes_rows = name in (*STATES, "lower", "upper", *BathSystem._ranks)
    if takes_rows and isinstance(value, list) and value and type(value[0]) is list:
        return [_parameter(name, row, folder, table) for row in value]
    return _values(f"{table}.{name}", value)


def _values(key: str, value: object) -> object:
    """Check a number or a list of numbers, or expand a range."""
    if isinstance(value, dict):
        return _validate(Range, value, key).values(key, whole=key.endswith((".N", ".seed")))
    entries: list[Any] = value if isinstance(value, list) else [value]
    for entry in entries:
        if type(entry) not in (int, float) or not math.isfinite(entry):
            raise ValueError(
                f"{key} must be a finite number, a list of them, or a range such as "
                f"{{ start = 0, stop = 1, num = 11 }}; found {entry!r:.60}"
            )
    return value


def _temperatures(value: object) -> object:
    if isinstance(value, dict):
        return _profile("grid.T", value)
    if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
        return [_profile(f"grid.T[{i}]", entry) for i, entry in enumerate(value)]
    if isinstance(value, list) and value and all(isinstance(entry, list) for entry in value):
        if len({len(entry) for entry in value}) > 1:
            raise ValueError("grid.T: all profiles in the list must have the same length")
        return [_values(f"grid.T[{i}]", entry) for i, entry in enumerate(value)]
    if isinstance(value, list) and all(type(entry) in (int, float) for entry in value):
        return _values("grid.T", value)
    raise ValueError(
        "grid.T must be a list of temperatures, a profile such as "
        f'{{ profile = "linear", left = 1, right = 10 }}, or a list of either; found {value!r:.60}'
    )


def _profile(key: str, table: dict[str, Any]) -> profiles.Profile:
    arguments = dict(table)
    if "profile" not in arguments:
        raise ValueError(f"the key '{key}.profile' is missing. {suggest('', _FAMILIES)}")
    name = arguments.pop("profile")
    check_choice(f"{key}.profile", name, _FAMILIES)
    parameters = inspect.signature(_FAMILIES[name]).parameters
    for argument in arguments:
        if argument not in parameters:
            raise ValueError(f"unknown key '{key}.{argument}'. {suggest(argument, parameters)}")
    for argument, parameter in parameters.items():
        if argument not in arguments and parameter.default is parameter.empty:
            raise ValueError(f"the key '{key}.{argument}' is missing")
    values = {argument: _values(f"{key}.{argument}", x) for argument, x in arguments.items()}
    try:
        return _FAMILIES[name](**values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{key}.{error}") from None
