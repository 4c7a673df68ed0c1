"""A spec is a TOML file that names a model and its grid. It never runs code."""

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
from jaxou.cli.user_model import UserModel
from jaxou.extremal.temperatures.family import CONSTRAINTS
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
from jaxou.sweeping.plan.calls import ModelFunction, accepts, named_parameters
from jaxou.sweeping.plan.chunks import Plan
from jaxou.sweeping.run import Columns, Wanted, parse_memory

_THERMAL = RLNetwork, RCNetwork, BathSystem
_MODELS: dict[str, ModelFunction] = {
    model.__name__: model for model in (SpinRing, SpinChain, *_THERMAL)
}
_FAMILIES = {name: getattr(profiles, name) for name in profiles.__all__ if name.islower()}
_LONGEST_RANGE = 10**8
_SEARCH_KEYS = "goal", "objective", "pinned", "starts", "max_steps", "start", "constraints"

Number = Annotated[float, pydantic.Field(allow_inf_nan=False)]


class StrictTable(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


class Range(StrictTable):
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


class File(StrictTable):
    """A spec may refer to a table in another file, by a path relative to its own folder."""

    file: str
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    transposed: bool = False

    def source(self, folder: Path) -> Source:
        return Source.named(self.file, folder, decimal=self.decimal, encoding=self.encoding)


class Spec(StrictTable):
    """What every spec has: a model, and values for its parameters."""

    model: str
    grid: dict[str, Any] = {}
    _folder: Path = pydantic.PrivateAttr()
    _text: str = pydantic.PrivateAttr()
    _user: UserModel | None = pydantic.PrivateAttr()

    @classmethod
    def read(cls, path: Path, user: UserModel | None = None) -> Self:
        """Read a spec, perhaps for a user's model. A fault is a `ValueError` naming the key."""
        path = local_path(path)
        text = decode(path.read_bytes())
        try:
            spec = validate(cls, tomllib.loads(text) | ({"model": user.name} if user else {}), "")
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"this is not valid TOML: {error}") from None
        spec._folder, spec._text, spec._user = path.parent, text, user
        return spec

    @property
    def text(self) -> str:
        return self._text

    def model_function(self, choices: Collection[str] = tuple(_MODELS)) -> ModelFunction:
        """The user's model, or else the built-in one that the spec names."""
        if self._user:
            return self._user.function
        if self.model not in choices:
            raise ValueError(
                f"unknown model {self.model!r}. {suggest(self.model, choices)} For a model of "
                "your own, pass --model FILE.py:NAME."
            )
        return _MODELS[self.model]

    def observable(self, name: str) -> Wanted:
        """What a name stands for. With a user's model, it may be a function of the same file."""
        return self._user.observable(name) if self._user else name

    def grid_values(self, model: ModelFunction, extra: Iterable[str]) -> dict[str, object]:
        """The values under [grid], whose keys are the model's parameters or the `extra` ones."""
        keys = dict.fromkeys(["N", *named_parameters(model), *extra])
        for key in self.grid:
            if key not in keys and not accepts(model, key):
                above = key in type(self).model_fields
                advice = "Move it above the line [grid]." if above else suggest(key, keys)
                raise ValueError(f"unknown key 'grid.{key}' for {self.model}. {advice}")
        return {key: self.parameter(key, value) for key, value in self.grid.items()}

    def parameter(self, name: str, value: object, table: str = "grid") -> object:
        """Check the values of one parameter, expand its ranges, and read its file."""
        entries = value if isinstance(value, list) else [value]
        tables = any(isinstance(x, dict) and x.keys() & {"profile", "file"} for x in entries)
        if name in ("part", "observed") or (self._user and not (name == "T" and tables)):
            return _any_values(f"{table}.{name}", value)
        return _parameter(name, value, self._folder, table)


class SweepSpec(Spec):
    """This is the spec that `jaxou sweep` runs."""

    observables: list[str] = ["entropy_production"]
    gradients: list[str] = []
    average: list[str] = []
    method: str = "auto"
    memory: str | None = None
    points: dict[str, Any] | None = None

    @pydantic.field_validator("observables", "gradients", "average", mode="before")
    @classmethod
    def _one_name(cls, value: object) -> object:
        return [value] if isinstance(value, str) else value

    @pydantic.field_validator("points", mode="before")
    @classmethod
    def _file_name(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str) else value

    def plan(self) -> Plan:
        """Check what the spec asks for, and lay the sweep out."""
        model = self.model_function()
        wanted = {name: self.observable(name) for name in self.observables}
        if self._user:  # its functions and methods may take any argument
            arguments = [*self.grid]
        else:
            for name in self.observables:
                check_choice("observable", name, OBSERVABLES)
            arguments = [k for name in self.observables for k in OBSERVABLES[name].arguments]
        grid = self.grid_values(model, arguments)
        parameters = open_parameters(model, grid, None if self._user else arguments)
        given = with_points(grid, self._points(parameters), model)
        memory = parse_memory(self.memory)
        return Plan(model, given, wanted, self.gradients, self.method, memory, self.average)

    def _points(self, parameters: Collection[str] | None) -> Columns | None:
        if self.points is None:
            return None
        if "file" in self.points:
            source = validate(File, self.points, "points").source(self._folder)
            return read_points(source, parameters)

        def column(name: str, value: object) -> object:
            words = isinstance(value, list) and {*map(type, value)} == {str}
            if words and name not in (parameters or ()):
                return value
            return self.parameter(name, value, "points")

        return {name: column(name, value) for name, value in self.points.items()}


Parsed = TypeVar("Parsed", bound=StrictTable)


def validate(kind: type[Parsed], table: dict[str, Any], where: str) -> Parsed:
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
        if kind is SweepSpec and name in _SEARCH_KEYS:
            advice = "It belongs in a spec for `jaxou optimize`."
        if kind is not SweepSpec and not where and name in SweepSpec.model_fields:
            advice = "It belongs in a spec for `jaxou sweep`."
        raise ValueError(f"unknown key {key!r}. {advice}")
    if fault["type"] == "missing":
        raise ValueError(f"the key {key!r} is missing")
    if fault["type"] == "value_error":
        raise ValueError(f"{key}: {fault['ctx']['error']}")
    raise ValueError(f"{key}: {fault['msg'].replace('Input', 'it')}, not {fault['input']!r:.60}")


def _parameter(name: str, value: object, folder: Path, table: str = "grid") -> object:
    if name == "T" and isinstance(value, dict) and "file" in value:
        file = validate(File, value, f"{table}.T")
        return read_profiles(file.source(folder), file.transposed)
    if name == "T":
        return _temperatures(value)
    takes_rows = name in (*STATES, "weights", "lower", "upper", *BathSystem._ranks)
    if takes_rows and isinstance(value, list) and value and type(value[0]) is list:
        return [_parameter(name, row, folder, table) for row in value]
    return _values(f"{table}.{name}", value)


def _values(key: str, value: object) -> object:
    """Check a number or a list of numbers, or expand a range."""
    if isinstance(value, dict):
        span = validate(Range, value, key)
        seeds = _integers(value) if key.endswith(".seed") else None
        return seeds or span.values(key, whole=key.endswith((".N", ".seed")))
    entries: list[Any] = value if isinstance(value, list) else [value]
    for entry in entries:
        if type(entry) not in (int, float) or not math.isfinite(entry):
            raise ValueError(
                f"{key} must be a finite number, a list of them, or a range such as "
                f"{{ start = 0, stop = 1, num = 11 }}; found {entry!r:.60}"
            )
    return value


def _any_values(key: str, value: object) -> object:
    """The values of a parameter of a user's model, which may also be text, or arrays."""
    if isinstance(value, list):
        return [
            _any_values(key, x) if not isinstance(x, dict) else _values(key, [x]) for x in value
        ]
    if not isinstance(value, dict):
        return value if isinstance(value, str | bool) else _values(key, value)
    span, whole = validate(Range, value, key), key.endswith((".N", ".seed"))
    if (integers := _integers(value)) is not None:
        return integers
    values = span.values(key, whole)
    return values.astype(int) if whole and not (values % 1).any() else values


def _integers(table: dict[str, Any]) -> range | None:
    """A checked range that steps through integers, as one that takes no memory."""
    if "num" in table or any(type(x) is not int for x in table.values()):
        return None
    step = table.get("step", 1)
    return range(table["start"], table["stop"] + (1 if step > 0 else -1), step)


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
