"""The shapes, coordinates and attributes of a sweep's result. docs/sweeps.md has the format."""

import json
from typing import Any

import jax
import numpy as np

from jaxou.base import runtime
from jaxou.base.status import Status
from jaxou.sweeping.grid.product import Grid, Tabulated
from jaxou.sweeping.plan import identity
from jaxou.sweeping.plan.calls import model_name
from jaxou.sweeping.plan.chunks import Plan

FORMAT_VERSION = 1


def grid_coordinates(grid: Grid) -> dict[str, Any]:
    """The values of the parameters, swept or fixed, as xarray's coordinates."""
    coords: dict[str, Any] = dict(grid.axes)
    if grid.listed_sizes:
        coords["N"] = ("point", np.array(grid.sizes))
    if "N" not in coords and grid.sizes != [None]:
        coords["N"] = grid.sizes[0]
    for name, parameter in grid.parameters.items():
        if isinstance(parameter, Tabulated) and name not in coords:
            coords[name] = ((*parameter.axes, *parameter.own_dims), parameter.values)
    return coords


def coordinates(plan: Plan) -> dict[str, Any]:
    """The grid's coordinates, with the variables numbered from 1 and the baths from 0."""
    coords = grid_coordinates(plan.grid)
    lengths = {dim: n for dims in plan.dimensions.values() for dim, n in dims.items()}
    for parameter in plan.grid.parameters.values():
        if isinstance(parameter, Tabulated):
            lengths |= zip(parameter.own_dims, parameter.own_shape(None), strict=True)
    for dim, first in [("site", 0), ("bath", 0), ("row", 1), ("column", 1), ("mode", 1)]:
        if dim in lengths and dim not in coords:
            coords[dim] = first + np.arange(lengths[dim])
    return coords


def provenance(precision: str) -> dict[str, object]:
    """The attributes that every result has."""
    return {
        "jaxou_format": FORMAT_VERSION,
        "precision": precision,
        "device": runtime.device_name(),
        "jaxou_version": runtime.VERSION,
        "jax_version": jax.__version__,
    }


def attributes(plan: Plan) -> dict[str, object]:
    """The attributes that record how a sweep's result was made."""
    made = provenance(plan.precision.name)
    made |= {"model": model_name(plan.model), "method": plan.outputs.method}
    made["spec"] = json.dumps(identity.describe(plan))
    T = plan.grid.parameters.get("T")
    if T is not None and not isinstance(T, Tabulated) and "profile" not in T.axes:
        made["temperature_profile"] = repr(T.members[0])
    return made


def status_attributes() -> dict[str, object]:
    """The meaning of each code, in the CF convention for flags."""
    return {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(code.name for code in Status),
    }
