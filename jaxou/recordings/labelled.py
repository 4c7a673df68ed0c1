"""Find the runs, names and times in the objects of xarray, without importing it."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxou.base.arguments import suggest
from jaxou.recordings import axes
from jaxou.recordings.columns import is_count_name, is_time_name, listed, unit_in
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


def runs_of(x: Any, time: str | None, has_dt: bool, is_alone: bool) -> Iterator[Run]:
    """Yield the runs of a DataArray or a Dataset. `time` may name the coordinate of times.

    Unless x `is_alone`, other runs may have a variable that it lacks, so only a grid loses cells.
    """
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
    runs = [x.dims[i] for i in axes.run_axes(x.dims, x.dims.index(along))]
    for doubt in axes.doubts(x.dims, x.dims.index(along)):
        warnings.warn(doubt, stacklevel=1)
    others = [dim for dim in x.dims if dim not in (along, *runs)]
    x = x.transpose(*runs, along, *others)
    shape = (*x.shape[: len(runs) + 1], math.prod(x.sizes[dim] for dim in others))
    values, names = x.values.reshape(shape), _names(x, others)
    if (others if is_alone else others[1:]) and values.dtype.kind == "f":
        empty = np.isnan(values).all(axis=tuple(range(len(runs) + 1)))
        if empty.any() and not empty.all():
            every = np.array(names or [f"x{n}" for n in range(len(empty))], object)
            warnings.warn(
                f"these are left out, since every value is missing: {listed([*every[empty]])}",
                stacklevel=1,
            )
            values, names = values[..., ~empty], tuple(every[~empty])
    run_labels = [x.get_index(dim).tolist() for dim in runs]
    for index in itertools.product(*(range(x.sizes[dim]) for dim in runs)):
        one = x[index]
        times = None if time is None else one[time]
        keys = [labels[i] for labels, i in zip(run_labels, index, strict=True)]
        label = axes.run_label(keys) if any(dim in x.coords for dim in runs) else None
        yield Run(values[index], names, times, unit_of(times), label=label)


def _names(x: Any, dims: list[Any]) -> tuple[str, ...] | None:
    """Name the variables that lie along these dimensions."""
    if not dims:
        return None if x.name is None else (str(x.name),)
    if not dims[1:]:
        return tuple(map(str, x[dims[0]].values)) if dims[0] in x.coords else None
    return tuple(axes.cell_names({dim: x[dim].values.tolist() for dim in dims}))


def _time_dimension(x: Any) -> Any:
    dims = [*x.dims]
    found = [dim for dim in dims if dim in x.coords and is_dated(x[dim])]
    found = found or [*filter(is_time_name, dims)]
    if len(found) == 1:
        return found[0]
    rest = [dim for dim in dims if not axes.is_run_dimension(dim)]
    axis = axes.time_by_order(dims)
    if axis is not None and (len(rest) == 1 or (rest and not (found or hasattr(x, "data_vars")))):
        return dims[axis]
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
        if {*dims} != {*dataset[names[0]].dims} or sum(
            not axes.is_run_dimension(d) for d in dims
        ) > 1:
            raise ValueError(
                f"the variables must all lie along {along!r}, or all along 'run' and {along!r}, "
                f"but {name} has the dimensions {dims}. Select among them, or rename a dimension"
            )
    return dataset[names].to_dataarray("the variables")
