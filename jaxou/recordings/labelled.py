"""Find the runs, names and times in the objects of xarray, without importing it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxou.base.arguments import suggest
from jaxou.recordings.columns import is_count_name, is_run_name, is_time_name, unit_in
from jaxou.recordings.runs import Run


def unit_of(times: Any) -> str | None:
    """Find the unit in the attributes of a coordinate, or in a name such as `time (ms)`."""
    if unit := getattr(times, "attrs", {}).get("units"):
        return str(unit)
    return unit_in(getattr(times, "name", None))


def is_dated(labels: Any) -> bool:
    if labels.dtype.kind in "Mm" or hasattr(labels.dtype, "freq"):
        return True
    first = np.asarray(labels[:1]).ravel() if labels.dtype.kind == "O" and labels.ndim else ()
    return any(hasattr(label, "timetuple") for label in first)


def runs_of(x: Any, time: str | None, has_dt: bool) -> Iterator[Run]:
    """Yield the runs of a DataArray or a Dataset. `time` may name the coordinate of times."""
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
    found = [dim for dim in dims if dim in x.coords and is_dated(x[dim])]
    found = found or [*filter(is_time_name, dims)]
    if len(found) == 1:
        return found[0]
    rest = [dim for dim in dims if not is_run_name(dim)]
    if len(rest) == 1 or (rest and not found and not hasattr(x, "data_vars")):
        return rest[-2:][0]  # as in an array
    raise ValueError(f"it is not clear which of the dimensions {dims} is time; name it 'time'")


def _time_coordinate(x: Any, along: Any, has_dt: bool) -> Any:
    """Choose the times: dates first, then times, counts of frames, and the dimension itself."""

    def merit(name: Any) -> tuple[bool, ...]:
        named, own = is_time_name(name), name == along
        numeric = own and x[name].dtype.kind in ("f" if has_dt else "fiu")
        return is_dated(x[name]), named and not is_count_name(name), named, numeric

    found = [name for name, c in x.coords.items() if along in c.dims and any(merit(name))]
    return max(found, key=lambda name: (merit(name), name == along), default=None)


def _as_array(dataset: Any, along: Any) -> Any:
    """Put the variables that hold numbers along time side by side in one array."""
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
