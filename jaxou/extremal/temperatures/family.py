"""`jaxou.extremal_sweep`: a family of extremal problems, labelled like a sweep."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxou.base.arguments import check_choice
from jaxou.base.progress import progress_bar
from jaxou.base.status import SolveError, count_statuses, warn_of_failures
from jaxou.extremal.request import PHI, Goal, SearchOptions, Wanted
from jaxou.extremal.temperatures.constraints import Constraints, Pinned
from jaxou.extremal.temperatures.objective import ModelFunction, Objectives
from jaxou.extremal.temperatures.result import ExtremalProfile
from jaxou.extremal.temperatures.search import search
from jaxou.sweeping.grid.product import Grid, Points
from jaxou.sweeping.plan import builders, calls, labels

if TYPE_CHECKING:
    import optax
    import xarray

CONSTRAINTS = ("lower", "upper", "mean", "std")
_KEPT = {
    "T": (np.nan, True),
    "entropy_production": (np.nan, False),
    "status": (np.int8(0), False),
    "converged": (False, False),
    "is_global": (False, False),
    "residual": (np.nan, False),
}
"""The variables of the result, each with its fill value and whether it has an axis of sites."""


def extremal_sweep(
    model: ModelFunction,
    grid: Mapping[str, object],
    goal: Goal = "min",
    pinned: Pinned | None = None,
    *,
    objective: Wanted = PHI,
    optimizer: "optax.GradientTransformation | None" = None,
    starts: int = 16,
    seed: int = 0,
    max_steps: int = 2000,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Run `extremal_profile` at every point of a grid.

    The grid is that of `sweep`. Its T is the first start and gives the pinned temperatures, so
    `profiles.linear(1, [2, 5, 10])` sweeps the ratio of the ends. It may also hold N, the bounds
    `lower` and `upper`, `mean`, `std`, and the model's other parameters.

    Returns:
        A Dataset with `T` (padded with NaN where N is swept), `entropy_production`, `status`,
        `converged`, `is_global` and `residual`. Any other objective is there too, by its name or
        as `objective`. A problem with no answer is NaN.
    """
    options = SearchOptions(goal, optimizer, starts, seed, max_steps)
    objectives = Objectives(model, objective)
    result = solve_family(objectives, family_grid(model, grid), pinned, options, progress)
    warn_of_failures(
        count_statuses(result["status"]), "The variable `status` says which.", stacklevel=2
    )
    return result


def point_of(grid: Grid, index: tuple[int, ...]) -> Points:
    at = {dim: np.array([i]) for dim, i in zip(grid.axes, index, strict=True)}
    points, _ = grid.take(at, grid.sizes[at["N"][0] if "N" in at else 0], 1)
    return {name: x[0] for name, x in points.items()}


def solve_point(
    objectives: Objectives, point: Points, pinned: Pinned | None, options: SearchOptions
) -> ExtremalProfile:
    """Search at one point of the grid, which holds T, the constraints and other parameters."""
    lower, upper, mean, std = (point.get(name) for name in CONSTRAINTS)
    constraints = Constraints.check(point["T"], pinned, (lower, upper), mean, std)
    parameters = {name: x for name, x in point.items() if name not in ("T", *CONSTRAINTS)}
    return search(objectives, parameters, constraints, options)


def solve_family(
    objectives: Objectives,
    grid: Grid,
    pinned: Pinned | None,
    options: SearchOptions,
    progress: bool | None,
) -> "xarray.Dataset":
    import xarray

    kept = _KEPT | {objectives.name: (np.nan, False)}
    shape = tuple(len(values) for values in grid.axes.values())
    sites = max(grid.parameters["T"].own_shape(N)[0] for N in grid.sizes)
    arrays = {k: np.full(shape + (sites,) * per_site, fill) for k, (fill, per_site) in kept.items()}
    with progress_bar(math.prod(shape), progress) as bar:
        for index in np.ndindex(shape):
            point = point_of(grid, index)
            try:
                result = solve_point(objectives, point, pinned, options)
            except SolveError as error:
                arrays["status"][index] = error.status
            else:
                for name in ("status", "converged", "is_global", "residual"):
                    arrays[name][index] = getattr(result, name)
                if result.converged:
                    arrays["entropy_production"][index] = result.entropy_production
                    arrays[objectives.name][index] = result.value
                    arrays["T"][index][: len(result.T)] = result.T
            bar.update()

    variables = {k: ([*grid.axes] + ["site"] * kept[k][1], x) for k, x in arrays.items()}
    coordinates = labels.grid_coordinates(grid) | {"site": np.arange(sites)}
    coordinates.pop("T", None)  # the start, which would hide the result
    made = {"model": calls.model_name(objectives.model), "goal": options.goal}
    made["objective"] = objectives.name
    dataset = xarray.Dataset(variables, coordinates, labels.provenance("float64") | made)
    dataset["status"].attrs = labels.status_attributes()
    return dataset


def other_parameters(model: ModelFunction) -> list[str]:
    """The names of the model's parameters, all but the temperatures."""
    names = [*calls.named_parameters(model)]
    is_named = "T" in calls.constructor_of(model).ranks
    return [name for name in names if name != "T"] if is_named else names[1:]


def family_grid(model: ModelFunction, given: Mapping[str, object]) -> Grid:
    """Check the keys of a family's grid against the model, and build the grid."""
    if not isinstance(given, Mapping) or "T" not in given:
        raise ValueError("the grid must be a mapping with T, the first start of each search")
    known = ["N", "T", *CONSTRAINTS, *other_parameters(model)]
    for name in given:
        check_choice("key of the grid", name, known)
    ranks, own = {**calls.constructor_of(model).ranks, "T": 1}, calls.named_parameters(model)
    needed = [k for k in other_parameters(model) if k in ranks and own[k].default is own[k].empty]
    if not {*needed} <= given.keys():
        raise ValueError(f"{calls.model_name(model)} needs {' and '.join(needed)} in the grid")
    grid = Grid(builders.in_label_order(model, given), ranks, floating=[*given], arguments=())
    if grid.sizes != [None] and not grid.has_profiles:
        raise ValueError("to sweep N, give T as a family from jaxou.profiles")
    return grid
