"""The shapes, coordinates and attributes of a sweep's result. docs/sweeps.md has the format."""

import json
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxou.base import runtime
from jaxou.base.status import Status
from jaxou.sweeping.grid.parameters import Profiles, Tabulated
from jaxou.sweeping.grid.product import Grid
from jaxou.sweeping.plan import identity
from jaxou.sweeping.plan.calls import model_name
from jaxou.sweeping.plan.chunks import Plan

FORMAT_VERSION = 1


def grid_coordinates(grid: Grid, averaged: Collection[str] = ()) -> dict[str, Any]:
    """The values of the parameters, swept or fixed, as xarray's coordinates."""
    coords: dict[str, Any] = {k: np.asarray(x) for k, x in grid.axes.items() if k not in averaged}
    if grid.listed_sizes and "point" not in averaged:
        coords["N"] = ("point", np.array(grid.sizes))
    if not grid.listed_sizes and "N" not in grid.axes and grid.sizes != [None]:
        coords["N"] = grid.sizes[0]
    for name, parameter in grid.parameters.items():
        is_kept = not any(dim in averaged for dim in parameter.axes)
        if isinstance(parameter, Tabulated) and is_kept and name not in coords:
            coords[name] = ((*parameter.axes, *parameter.own_dims), parameter.values)
    return coords


def coordinates(plan: Plan) -> dict[str, Any]:
    """The grid's coordinates, with variables and modes numbered from 1 and the rest from 0."""
    coords = grid_coordinates(plan.grid, plan.average)
    lengths = {dim: n for dims in plan.dimensions.values() for dim, n in dims.items()}
    for parameter in plan.grid.parameters.values():
        if isinstance(parameter, Tabulated):
            lengths |= zip(parameter.own_dims, parameter.own_shape(None), strict=True)
    for dim in ("site", *sorted(plan.result_dims)):
        if dim in lengths and dim not in coords:
            coords[dim] = (dim in ("row", "column", "mode")) + np.arange(lengths[dim])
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
    if plan.average:
        made |= {"average": ", ".join(plan.average), "draws": plan.draws}
    T = plan.grid.parameters.get("T")
    if isinstance(T, Profiles) and "profile" not in T.axes:
        made["temperature_profile"] = repr(T.members[0])
    return made


def status_attributes() -> dict[str, object]:
    """The meaning of each code, in the CF convention for flags."""
    return {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(code.name for code in Status),
    }
