"""`jaxou.optimize`: the best parameters of a model under constraints, and fronts of trade-offs."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxou.base.status import SolveWarning, Status
from jaxou.base.types import ArrayLike
from jaxou.extremal import descent, newton
from jaxou.extremal.batches import length, put, take
from jaxou.extremal.parameters import verdict
from jaxou.extremal.parameters.position import Position, Sample
from jaxou.extremal.parameters.quantities import Quantities
from jaxou.extremal.parameters.region import FeasibleSet
from jaxou.extremal.parameters.result import Optimum
from jaxou.extremal.parameters.statement import Limits, Range, Unknowns
from jaxou.extremal.parameters.terrain import Terrain
from jaxou.extremal.request import Goal, SearchOptions, Wanted
from jaxou.models.baths import BathSystem
from jaxou.process.core import OUProcess
from jaxou.sweeping.plan.calls import ModelFunction, bare_model, model_name

_MAX_STEPS = 2000
_POLISHED = 3  # how many of the best ends of each problem get Newton's method
_DRAWS = 16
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
    """Descend from every start of every problem, polish the best ends, and judge them."""
    wanted, count = [objective, *limits.keys], len(limits.lower)
    quantities = Quantities(model, unknowns, wanted, count * options.starts)
    region = FeasibleSet(quantities, limits)
    draws = _draws(region, max(options.starts, _DRAWS), options.seed)
    region.typical = _median(abs(draws.levels), count)
    spread = draws.value - _median(draws.value, count)[draws.problem]
    terrain = Terrain(region, 1 if options.goal == "min" else -1, _median(abs(spread), count))

    first = terrain.visit(draws.problem, draws.x)
    failure = np.where(np.isnan(first.loss), _rank(region, first), -1)
    first = take(first, _best(first.problem, failure, options.starts))
    ends, _ = descent.descend(terrain, first, options.max_steps)
    ends = take(ends, _best(ends.problem, _rank(region, ends), _POLISHED))
    names, verdicts = _names(wanted), {}
    if (feasible := np.flatnonzero(np.isfinite(ends.loss))).size:
        polished, _ = newton.polish(terrain, take(ends, feasible), [[] for _ in feasible])
        exact = terrain.step(polished, polished.correction())
        closer = length(exact.correction()) < length(polished.correction()) / 100
        closer &= length(exact.reduced) < length(polished.reduced) + 1e-9 * terrain.size(polished)
        put(
            polished,
            closer & np.isfinite(exact.loss),
            take(exact, closer & np.isfinite(exact.loss)),
        )
        put(ends, feasible, polished)
        verdicts = dict(zip(feasible, verdict.judge(terrain, polished, names[0]), strict=True))
    # An optimum that is confirmed wins over an end that is better only by round-off.
    confirmed = np.isin(range(len(ends.x)), [i for i, x in verdicts.items() if not x.status])
    ends.loss[confirmed] -= 1e-9 * np.maximum(terrain.size(ends), abs(ends.value))[confirmed]
    winners = _best(ends.problem, _rank(region, ends), 1)
    judged = [verdicts.get(i) or verdict.infeasible(terrain, take(ends, i), names) for i in winners]
    return _result(terrain, take(ends, winners), judged, names, options.goal)


def _draws(region: FeasibleSet, count: int, seed: int) -> Sample:
    """Points about the start, for each problem. An invalid one is drawn again, nearer to it.

    Even the first is a little off the start, where every gradient may vanish by symmetry.
    """
    rng, (problems, n) = np.random.default_rng(seed), region.start.shape
    boxed = region.upper - region.lower < 20
    reach = np.where(boxed, np.inf, 2 + region.extent)
    lower = np.maximum(region.lower, region.start - reach) - region.start
    upper = np.minimum(region.upper, region.start + reach) - region.start
    problem, draw = np.divmod(np.arange(problems * count), count)
    share = np.where(draw == 0, 1e-3, 0.5 ** ((draw - 1) % 3))[:, None]
    at = region.sample(problem, region.start[problem])
    shrink = np.where(at.status == 0, 0.5, 0.95)[:, None]
    rows = np.arange(len(problem))
    for _ in range(30):
        i, random = problem[rows], rng.random((count, n))[draw[rows]]
        offset = lower[i] + (upper[i] - lower[i]) * random
        trial = region.sample(i, region.start[i] + share[rows] * offset)
        put(at, rows[trial.status == 0], take(trial, trial.status == 0))
        if not (rows := rows[trial.status != 0]).size:
            break
        share *= shrink
    if (at.status != 0).reshape(problems, count).all(axis=1).any():
        region.quantities.explain_start(Status(int(at.status.max())))
    return at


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
        is_own = name.isidentifier() and (name not in names or wanted[names.index(name)] == x)
        names.append(name if is_own else f"constraint_{place}" if place else "objective")
    return names


def _result(
    terrain: Terrain, best: Position, verdicts: list[verdict.Verdict], names: list[str], goal: Goal
) -> Optimum:
    region, limits = terrain.region, terrain.region.limits
    status = np.array([x.status for x in verdicts], np.int8)
    v = region.unknowns_at(best.problem, best.x).reshape(*limits.shape, -1)
    build: Callable[[Any], OUProcess] = region.quantities.process
    for _ in limits.shape:
        build = jax.vmap(build)

    def shaped(values: Any) -> Any:
        array = np.reshape(values, limits.shape)
        return array if limits.shape else array.item()

    def by_key(columns: np.ndarray) -> dict[Any, Any]:
        return dict(zip(limits.keys, map(shaped, columns.T), strict=True))

    prices = np.where(status[:, None] == 0, -terrain.sign * best.multipliers + 0.0, np.nan)
    return Optimum(
        parameters={k: x[()] for k, x in region.unknowns.parameters(v).items()},
        value=shaped(np.where(status == Status.INFEASIBLE, np.nan, best.value)),
        process=build(jax.numpy.asarray(v)),
        constraints=by_key(best.levels),
        multipliers=by_key(prices),
        status=shaped(status) if limits.shape else verdicts[0].status,
        message=shaped([x.message for x in verdicts]),
        residual=shaped([x.residual for x in verdicts]),
        objective=names[0],
        goal=goal,
        _names=names[1:],
        _limits=(limits.lower, limits.upper),
        _model=model_name(region.quantities.model),
    )
