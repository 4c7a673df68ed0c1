"""The shapes, coordinates and attributes of a sweep's result. docs/sweeps.md has the format."""

from typing import Any

import jax
import numpy as np

from jaxou import runtime
from jaxou.linalg.status import Status
from jaxou.sweeping.builders import model_name
from jaxou.sweeping.grid import Table
from jaxou.sweeping.plan import Plan

FORMAT_VERSION = 1


def dimensions(plan: Plan) -> dict[str, dict[str, int]]:
    """For each variable, its dimensions and their lengths."""
    by_size = [plan.own_sizes(N) for N in plan.variables]
    grid = {dim: len(values) for dim, values in plan.grid.axes.items()}
    return {
        name: grid | {dim: max(sizes[dim] for sizes in by_size) for dim in dims}
        for name, dims in plan.own_dims.items()
    }


def coordinates(plan: Plan) -> dict[str, Any]:
    """The swept values, the fixed ones, and the paper's numbering of variables and resistors."""
    grid = plan.grid
    coords: dict[str, Any] = dict(grid.axes)
    if "N" not in coords and grid.sizes != [None]:
        coords["N"] = grid.sizes[0]
    lengths = {dim: n for dims in dimensions(plan).values() for dim, n in dims.items()}
    for name, parameter in grid.parameters.items():
        if isinstance(parameter, Table) and name not in coords:
            coords[name] = ((*parameter.axes, *parameter.own_dims), parameter.values)
            lengths |= zip(parameter.own_dims, parameter.own_shape(None), strict=True)
    for dim, first in [("site", 0), ("row", 1), ("column", 1), ("mode", 1)]:
        if dim in lengths and dim not in coords:
            coords[dim] = first + np.arange(lengths[dim])
    return coords


def attributes(plan: Plan) -> dict[str, Any]:
    """What made the result."""
    made = {
        "jaxou_format": FORMAT_VERSION,
        "model": model_name(plan.model),
        "method": plan.request.method,
        "precision": plan.grid.dtype.name,
        "device": runtime.device_name(),
        "jaxou_version": runtime.VERSION,
        "jax_version": jax.__version__,
    }
    T = plan.grid.parameters.get("T")
    if T is not None and not isinstance(T, Table) and "profile" not in T.axes:
        made["temperature_profile"] = repr(T.members[0])
    return made


def status_attributes() -> dict[str, Any]:
    """The meaning of each code, in the CF convention for flags."""
    return {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(code.name for code in Status),
    }
