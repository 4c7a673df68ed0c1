"""`jaxou.optimize`: the best parameters of a model under constraints, and fronts of trade-offs."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxou.base.status import SolveWarning, Status
from jaxou.base.types import ArrayLike
from jaxou.extremal import descent, newton
from jaxou.extremal.batches import length, put, take
from jaxou.extremal.parameters import verdict
from jaxou.extremal.parameters.position import Position
from jaxou.extremal.parameters.quantities import Quantities
from jaxou.extremal.parameters.region import FeasibleSet
from jaxou.extremal.parameters.result import Optimum
from jaxou.extremal.parameters.scales import natural_scales
from jaxou.extremal.parameters.starts import draw_starts
from jaxou.extremal.parameters.statement import Limits, Range, Unknowns
from jaxou.extremal.parameters.terrain import Terrain
from jaxou.extremal.request import Goal, SearchOptions, Wanted
from jaxou.models.baths import BathSystem
from jaxou.process.core import OUProcess
from jaxou.sweeping.plan.calls import ModelFunction, bare_model, model_name

_MAX_STEPS = 2000
_POLISHED = 3  # how many of the best ends of each problem get Newton's method
_DRAWS = 16
_FIELDS = "status", "converged", "message", "residual"
_RESTARTS = 3
_SYMMETRY: dict[Any, dict[str, int]] = {BathSystem: {"reversible": -1}, OUProcess: {"D": 1}}


def optimize(
    model: ModelFunction,
    start: Mapping[str, ArrayLike],
    objective: Wanted,
    goal: Goal = "min",
    *,
    bounds: Mapping[str, Range] | None = None,
    constraints: Mapping[Any, ArrayLike | Range] | None = None,
    starts: int = 16,
    seed: int = 0,
) -> Optimum:
    """Find the parameters of a model that minimise or maximise an objective under constraints.

    Args:
        model: a function from the parameters, given by keyword, to one process. JAX must be able
            to trace it. Fix any other arguments with `functools.partial`.
        start: the first value of each parameter, a number or an array, in any units. It need not
            meet the constraints.
        objective: the name of a scalar observable, or a function from one process to a number.
        goal: "min" or "max".
        bounds: for any parameter `(lower, upper)`, each None, a number or an array of its shape.
            Equal bounds fix an entry.
        constraints: for any scalar observable or function, the value that it must have, or a tuple
            `(lower, upper)` with None for no limit. An array in place of a number gives a front:
            one problem for each entry, all solved as one batch.
        starts: how many descents run for each problem. All but the first begin at random.
        seed: for the random starts.

    Returns:
        The best parameters found. Where they do not meet the conditions for an optimum,
        `converged` is False, `message` says why, and there is a warning.

    Raises:
        SolveError: if the process is invalid at the start and everywhere near it.
    """
    options = SearchOptions(goal, None, starts, seed, _MAX_STEPS)
    unknowns = Unknowns.check(start, bounds, symmetry_of(model))
    result = search(model, unknowns, objective, Limits.check(constraints), options)
    if not np.all(result.converged):
        warnings.warn(result._failures(), SolveWarning, stacklevel=2)
    return result


def symmetry_of(model: ModelFunction) -> dict[str, int]:
    """Which arguments of a built-in class must stay symmetric (1) or antisymmetric (−1)."""
    return next((dict(x) for kind, x in _SYMMETRY.items() if bare_model(model) is kind), {})


@np.errstate(all="ignore")  # NaN and ∞ stand for invalid trials and for missing limits
def search(
    model: ModelFunction,
    unknowns: Unknowns,
    objective: Wanted,
    limits: Limits,
    options: SearchOptions,
) -> Optimum:
    """Solve every problem of the front, and once more those that began in poor units."""
    wanted = [objective, *limits.keys]
    quantities = Quantities(model, unknowns, wanted, len(limits.lower) * options.starts)
    names, scales = _names(wanted), natural_scales(quantities, limits, unknowns.start)
    found = _solve(FeasibleSet(quantities, limits, unknowns.start, scales), options, names)
    for _ in range(_RESTARTS):
        # A search may have ended so far below its start that its variables are too coarse.
        shrunk = ((found.v != 0) & (abs(found.v) < scales[0] / 100)).any(axis=1)
        suspect = np.flatnonzero(shrunk & ~np.isin(found.status, [Status.OK, Status.NOT_ATTAINED]))
        finer = scales.copy()
        for i in suspect:
            finer[:, i] = natural_scales(quantities, limits.at(np.array([i])), found.v[i])[:, 0]
        if not (rows := np.flatnonzero((finer[0] < scales[0] / 100).any(axis=1))).size:
            break
        region = FeasibleSet(quantities, limits.at(rows), found.v[rows], finer[:, rows])
        again, scales = _solve(region, options, names), finer
        better = np.isnan(found.loss[rows]) | (again.loss < found.loss[rows])
        put(found, rows[better], take(again, better))
    return _result(quantities, limits, found, names, options.goal)


class _Found(NamedTuple):
    """The best end of each problem, in the caller's units, and the verdict on it."""

    v: np.ndarray
    loss: np.ndarray
    value: np.ndarray
    levels: np.ndarray
    multipliers: np.ndarray
    status: np.ndarray
    message: np.ndarray
    residual: np.ndarray


def _solve(region: FeasibleSet, options: SearchOptions, names: list[str]) -> _Found:
    """Descend from every start of every problem, polish the best ends, and judge them."""
    count = len(region.start)
    draws = draw_starts(region, max(options.starts, _DRAWS), options.seed)
    region.typical = _median(abs(draws.levels), count)
    spread = draws.value - _median(draws.value, count)[draws.problem]
    terrain = Terrain(region, 1 if options.goal == "min" else -1, _median(abs(spread), count))

    first = terrain.visit(draws.problem, draws.x)
    failure = np.where(np.isnan(first.loss), _rank(region, first), -1)
    first = take(first, _best(first.problem, failure, options.starts))
    ends, _ = descent.descend(terrain, first, options.max_steps)
    ends = take(ends, _best(ends.problem, _rank(region, ends), _POLISHED))
    verdicts = {}
    if (feasible := np.flatnonzero(np.isfinite(ends.loss))).size:
        polished = _polished(terrain, take(ends, feasible))
        put(ends, feasible, polished)
        verdicts = dict(zip(feasible, verdict.judge(terrain, polished, names[0]), strict=True))
    # An optimum that is confirmed wins over an end that is better only by round-off.
    confirmed = np.isin(range(len(ends.x)), [i for i, x in verdicts.items() if not x.status])
    ends.loss[confirmed] -= 1e-9 * np.maximum(terrain.size(ends), abs(ends.value))[confirmed]
    winners = _best(ends.problem, _rank(region, ends), 1)
    judged = [verdicts.get(i) or verdict.infeasible(terrain, take(ends, i), names) for i in winners]
    best, (status, message, residual) = take(ends, winners), zip(*judged, strict=True)
    return _Found(
        region.unknowns_at(best.problem, best.x),
        best.loss,
        best.value,
        best.levels,
        -terrain.sign * best.multipliers + 0.0,
        np.array(status, np.int8),
        np.array(message, object),
        np.array(residual),
    )


def _polished(terrain: Terrain, points: Position) -> Position:
    """Apply Newton's method, and then meet the constraints to round-off where that does no harm."""
    points, _ = newton.polish(terrain, points, [[] for _ in points.x])
    exact = terrain.step(points, points.correction())
    closer = np.isfinite(exact.loss) & (
        length(exact.correction()) < length(points.correction()) / 100
    )
    closer &= length(exact.reduced) < length(points.reduced) + 1e-9 * terrain.size(points)
    put(points, closer, take(exact, closer))
    return points


def _median(values: np.ndarray, problems: int) -> np.ndarray:
    """The median over the valid draws of each problem."""
    return np.nanmedian(values.reshape(problems, len(values) // problems, *values.shape[1:]), 1)


def _rank(region: FeasibleSet, points: Position) -> np.ndarray:
    """Each point's place in the order of the loss, and after those in the order of violation."""
    low, high = region.limits.lower[points.problem], region.limits.upper[points.problem]
    excess = abs(points.levels - np.clip(points.levels, low, high))
    violation = length(excess / region.size(points))
    return np.lexsort([violation, points.loss]).argsort()


def _best(problem: np.ndarray, rank: np.ndarray, count: int) -> np.ndarray:
    """The rows with the lowest ranks in each problem."""
    return np.lexsort([rank, problem]).reshape(problem.max() + 1, -1)[:, :count].ravel()


def _names(wanted: list[Wanted]) -> list[str]:
    """A name for the objective and for each constraint. A lambda is named after its place."""
    names: list[str] = []
    for place, x in enumerate(wanted):
        name = x if isinstance(x, str) else getattr(x, "__name__", "")
        is_taken = name in _FIELDS or (name in names and wanted[names.index(name)] != x)
        is_own = name.isidentifier() and not is_taken
        names.append(name if is_own else f"constraint_{place}" if place else "objective")
    return names


def _result(
    quantities: Quantities, limits: Limits, best: _Found, names: list[str], goal: Goal
) -> Optimum:
    status, v = best.status, best.v.reshape(*limits.shape, -1)
    build: Callable[[Any], OUProcess] = quantities.process
    for _ in limits.shape:
        build = jax.vmap(build)

    def shaped(values: Any) -> Any:
        array = np.reshape(values, limits.shape)
        return array if limits.shape else array.item()

    def by_key(columns: np.ndarray) -> dict[Any, Any]:
        return dict(zip(limits.keys, map(shaped, columns.T), strict=True))

    prices = np.where(status[:, None] == 0, best.multipliers, np.nan)
    return Optimum(
        parameters={k: x[()] for k, x in quantities.unknowns.parameters(v).items()},
        value=shaped(np.where(status == Status.INFEASIBLE, np.nan, best.value)),
        process=build(jax.numpy.asarray(v)),
        constraints=by_key(best.levels),
        multipliers=by_key(prices),
        status=shaped(status) if limits.shape else Status(status[0]),
        message=shaped(best.message),
        residual=shaped(best.residual),
        objective=names[0],
        goal=goal,
        _names=names[1:],
        _limits=(limits.lower, limits.upper),
        _model=model_name(quantities.model),
    )
