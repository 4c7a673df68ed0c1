"""Sweep specs: TOML files that name a built-in model and its grid. They never run code."""

import codecs
import inspect
import json
import math
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
import pydantic

from jaxou import profiles
from jaxou.linalg.arguments import check_choice, suggest
from jaxou.process.observables import ARGUMENT_RANKS, OBSERVABLES
from jaxou.sweeping.builders import BUILT_IN
from jaxou.sweeping.plan import Plan
from jaxou.sweeping.run import parse_memory

_MODELS = {model.__name__: model for model in BUILT_IN}
_FAMILIES = {name: getattr(profiles, name) for name in profiles.__all__ if name.islower()}
_LONGEST_RANGE = 10**8

Number = Annotated[float, pydantic.Field(allow_inf_nan=False)]


class _Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


class Range(_Table):
    """Values from start to stop, both included: `num` of them, or `step` apart."""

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
        """The values. Whole numbers step by 1 by default, and are rounded on a log scale."""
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


class SweepSpec(_Table):
    """The contents of a spec file."""

    model: str
    observables: list[str] = ["entropy_production"]
    gradients: list[str] = []
    method: str = "auto"
    memory: str | None = None
    grid: dict[str, Any]

    @pydantic.field_validator("observables", "gradients", mode="before")
    @classmethod
    def _one_name(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    def plan(self) -> Plan:
        """Check what the spec asks for, and lay the sweep out."""
        check_choice("model", self.model, _MODELS)
        model = _MODELS[self.model]
        keys = dict.fromkeys(["N", *inspect.signature(model).parameters])
        for name in self.observables:
            check_choice("observable", name, OBSERVABLES)
            keys |= dict.fromkeys(OBSERVABLES[name].arguments)
        for key in self.grid:
            if key not in keys:
                above = key in SweepSpec.model_fields
                advice = "Move it above the line [grid]." if above else suggest(key, keys)
                raise ValueError(f"unknown key 'grid.{key}' for {self.model}. {advice}")
        grid = {key: _parameter(key, value) for key, value in self.grid.items()}
        memory = parse_memory(self.memory)
        return Plan(model, grid, self.observables, self.gradients, self.method, memory)

    def identity(self) -> str:
        """The spec as JSON, without what does not affect the result."""
        return json.dumps(self.model_dump(exclude={"memory"}))


def read_spec(path: Path) -> SweepSpec:
    """Read a spec. A fault in it is a `ValueError` that names the key."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Keys and values are ASCII, so a byte of a legacy code page is in a comment or is a fault.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    try:
        table = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"this is not valid TOML: {error}") from None
    return _validate(SweepSpec, table, "")


Parsed = TypeVar("Parsed", bound=_Table)


def _validate(kind: type[Parsed], table: dict[str, Any], where: str) -> Parsed:
    try:
        return kind.model_validate(table)
    except pydantic.ValidationError as error:
        # A misspelt key also leaves the right one missing, and the misspelling is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key = ".".join(filter(None, [where, *map(str, fault["loc"][:1])]))
    if fault["type"] == "extra_forbidden":
        name = str(fault["loc"][0])
        parameter = not where and name in ("N", "K", "V", "T", "R", "L", "C")
        advice = "Put it under [grid]." if parameter else suggest(name, kind.model_fields)
        raise ValueError(f"unknown key {key!r}. {advice}")
    if fault["type"] == "missing":
        raise ValueError(f"the key {key!r} is missing")
    if fault["type"] == "value_error":
        raise ValueError(f"{key}: {fault['ctx']['error']}")
    raise ValueError(f"{key}: {fault['msg'].replace('Input', 'it')}, not {fault['input']!r:.60}")


def _parameter(name: str, value: Any) -> Any:
    if name == "T":
        return _temperatures(value)
    if ARGUMENT_RANKS.get(name) and isinstance(value, list) and value and type(value[0]) is list:
        return [_parameter(name, row) for row in value]
    return _values(f"grid.{name}", value)


def _values(key: str, value: Any) -> Any:
    """A number, a list of numbers or a range."""
    if isinstance(value, dict):
        return _validate(Range, value, key).values(key, whole=key.endswith((".N", ".seed")))
    for entry in value if isinstance(value, list) else [value]:
        if type(entry) not in (int, float) or not math.isfinite(entry):
            raise ValueError(
                f"{key} must be a finite number, a list of them, or a range such as "
                f"{{ start = 0, stop = 1, num = 11 }}; found {entry!r:.60}"
            )
    return value


def _temperatures(value: Any) -> Any:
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
