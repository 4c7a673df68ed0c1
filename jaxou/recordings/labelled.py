"""The runs, names and times in the objects of pandas and xarray, which are never imported here."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxou.base.arguments import suggest

_TIME = re.compile(
    r"(t|POSITION_T|(?i:(elapsed|valid)?[ _]?(time|date|datetime|timestamp|frame|step|year)s?))"
    r"([ _.-]?(?i:index|stamp|utc|number|s|ms|us|ns|sec|seconds|min|h|days))?\s*([(\[].*[)\]])?"
)
_RUN = re.compile(
    r"(run|track|trial|trajectory|path|member|ensemble|reali[sz]ation|replica|repeat|particle)s?"
    r"([ _]?id)?|id of track",
    re.IGNORECASE,
)
_UNIT = re.compile(r".*?(?:[(\[]\s*(.+?)\s*[)\]]|[ _](s|ms|us|ns|sec|seconds|min|h|days))")


class Run(NamedTuple):
    """One run as it was given."""

    values: Any
    names: tuple[str, ...] | None = None
    times: Any = None
    unit: str | None = None
    skips_rows: bool = False
    """Whether an index that only numbers the rows shows that some were dropped or moved."""


def is_time_name(name: object) -> bool:
    """A capital T is a temperature."""
    return bool(_TIME.fullmatch(str(name).strip()))


def is_count_name(name: object) -> bool:
    """Of two names for time, one that only counts."""
    return bool(re.search("frame|step|index|year", str(name), re.IGNORECASE))


def is_run_name(name: object) -> bool:
    return bool(_RUN.fullmatch(str(name).strip()))


def unit_of(times: Any) -> str | None:
    """From the attributes of a coordinate, or from a name such as `time (ms)`."""
    if unit := getattr(times, "attrs", {}).get("units"):
        return str(unit)
    return unit_in(getattr(times, "name", None))


def unit_in(name: object) -> str | None:
    if match := _UNIT.fullmatch(str(name)):
        return match[1] or match[2]
    word = str(name).lower().removesuffix("s")
    return word if word in ("frame", "step", "year") else None


def is_labelled(x: Any) -> bool:
    return hasattr(x, "iloc") or hasattr(x, "coords")


def runs_of(x: Any, time: str | None, has_dt: bool) -> list[Run]:
    """`time` names the column or the coordinate that holds the times."""
    return [*(_pandas(x, time, has_dt) if hasattr(x, "iloc") else _xarray(x, time, has_dt))]


def _is_dated(labels: Any) -> bool:
    if labels.dtype.kind in "Mm" or hasattr(labels.dtype, "freq"):
        return True
    first = np.asarray(labels[:1]).ravel() if labels.dtype.kind == "O" and labels.ndim else ()
    return any(hasattr(label, "timetuple") for label in first)


def _pandas(x: Any, time: str | None, has_dt: bool) -> Iterator[Run]:
    frame = x if x.ndim == 2 else x.to_frame("x0" if x.name is None else x.name)
    dated = [name for name, dtype in frame.dtypes.items() if dtype.kind in "Mm"]
    if time is None and len(dated) == 1 and not _is_dated(frame.index):
        time = dated[0]
    if time is not None and time not in frame.index.names:
        if time not in frame.columns:
            raise ValueError(f"x has no column {time!r}. {suggest(time, [*map(str, frame)])}")
        frame = frame.set_index(time, append=is_run_name(frame.index.names[0]))
    if wrong := [str(name) for name, column in frame.items() if not _holds_numbers(column)]:
        raise TypeError(f"the columns {', '.join(wrong)} do not hold real numbers; leave them out")
    names = tuple(" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns)
    if all(dtype == np.float64 for dtype in frame.dtypes):
        values = frame.to_numpy()
    else:
        values = frame.astype("Float64").to_numpy(float, na_value=np.nan)

    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    ranks = [(x.name == time is not None, _is_dated(x), is_time_name(x.name)) for x in levels]
    last = max(range(len(levels)), key=lambda i: (ranks[i], i))
    index = levels[last]
    # Integers with no name only number the rows.
    named = index.name is not None and index.dtype.kind in "iu" and not has_dt
    is_time = any(ranks[last]) or index.dtype.kind == "f" or named
    groups: Any = [slice(None)]
    if others := [level for i, level in enumerate(levels) if i != last]:
        groups = frame.groupby(others, sort=False, dropna=False, observed=True).indices.values()
    for rows in groups:
        own = index[rows]
        skips = not is_time and own.dtype.kind in "iu" and len(np.unique(np.diff(own))) > 1
        yield Run(values[rows], names, own if is_time else None, unit_of(index), skips)


def _holds_numbers(column: Any) -> bool:
    dtype = column.dtype if column.dtype != object else column.convert_dtypes().dtype
    return dtype.kind in "biuf"


def _xarray(x: Any, time: str | None, has_dt: bool) -> Iterator[Run]:
    if time is not None:
        if time not in x.coords and time not in getattr(x, "data_vars", ()):
            raise ValueError(
                f"x has no coordinate {time!r}. {suggest(time, [*map(str, x.coords)])}"
            )
        x = x if time in x.coords else x.set_coords(time)
    along = x[time].dims[-1] if time is not None and x[time].ndim else _time_dimension(x)
    if hasattr(x, "data_vars"):
        x = _as_array(x, along)
    time = _time_coordinate(x, along, has_dt) if time is None else time
    others = sorted((dim for dim in x.dims if dim != along), key=lambda dim: not is_run_name(dim))
    if len(others) > 2:
        raise ValueError(f"x must have at most the dimensions (run, time, variable), not {x.dims}")
    run = others.pop(0) if len(others) == 2 or any(map(is_run_name, others)) else None
    names: tuple[str, ...] | None
    if not others:
        names = None if x.name is None else (str(x.name),)
    else:
        names = tuple(map(str, x[others[0]].values)) if others[0] in x.coords else None
    for one in [x] if run is None else x.transpose(run, ...):
        times = None if time is None else one[time]
        yield Run(one.transpose(along, ...).values, names, times, unit_of(times))


def _time_dimension(x: Any) -> Any:
    dims = [*x.dims]
    found = [dim for dim in dims if dim in x.coords and _is_dated(x[dim])]
    found = found or [*filter(is_time_name, dims)]
    if len(found) == 1:
        return found[0]
    rest = [dim for dim in dims if not is_run_name(dim)]
    if len(rest) == 1 or (rest and not found and not hasattr(x, "data_vars")):
        return rest[-2:][0]  # as in an array
    raise ValueError(f"it is not clear which of the dimensions {dims} is time; name it 'time'")


def _time_coordinate(x: Any, along: Any, has_dt: bool) -> Any:
    """Dates come first, then times, then counts of frames, then the dimension's own numbers."""

    def merit(name: Any) -> tuple[bool, ...]:
        named, own = is_time_name(name), name == along
        numeric = own and x[name].dtype.kind in ("f" if has_dt else "fiu")
        return _is_dated(x[name]), named and not is_count_name(name), named, numeric

    found = [name for name, c in x.coords.items() if along in c.dims and any(merit(name))]
    return max(found, key=lambda name: (merit(name), name == along), default=None)


def _as_array(dataset: Any, along: Any) -> Any:
    """The variables that hold numbers along time, side by side."""
    bounds = {c.attrs.get("bounds", c.encoding.get("bounds")) for c in dataset.coords.values()}
    names = [
        name
        for name, variable in dataset.data_vars.items()
        if along in variable.dims and variable.dtype.kind in "biufc" and name not in bounds
    ]
    if not names:
        raise ValueError(f"x has no variable with numbers along {along!r}")
    if len(names) == 1:
        return dataset[names[0]]
    for name in names:
        dims = dataset[name].dims
        if {*dims} != {*dataset[names[0]].dims} or sum(not is_run_name(d) for d in dims) > 1:
            raise ValueError(
                f"the variables must all lie along {along!r}, or all along 'run' and {along!r}, "
                f"but {name} has the dimensions {dims}. Select among them, or rename a dimension"
            )
    return dataset[names].to_dataarray("the variables")
