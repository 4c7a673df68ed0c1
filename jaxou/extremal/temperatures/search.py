"""`jaxou.extremal_profile`: the search for the temperatures that make Φ least or greatest."""

import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxou.base.status import SolveError, SolveWarning, Status
from jaxou.base.types import ArrayLike
from jaxou.extremal import descent, newton
from jaxou.extremal.batches import stack, take
from jaxou.extremal.request import PHI, Goal, SearchOptions, Wanted, spoken
from jaxou.extremal.temperatures import corners
from jaxou.extremal.temperatures.conclusion import conclude
from jaxou.extremal.temperatures.constraints import Bounds, Constraints, Pinned
from jaxou.extremal.temperatures.landscape import Candidate, Evaluation, Landscape
from jaxou.extremal.temperatures.objective import ModelFunction, Objectives
from jaxou.extremal.temperatures.result import ExtremalProfile

if TYPE_CHECKING:
    import optax

_TIE = 1e-13
_THOROUGH = 3  # how many of the best candidates get the costlier corner moves


def extremal_profile(
    model: ModelFunction,
    T0: ArrayLike,
    goal: Goal = "min",
    pinned: Pinned | None = None,
    bounds: Bounds | None = None,
    mean: float | None = None,
    std: float | None = None,
    *,
    objective: Wanted = PHI,
    optimizer: "optax.GradientTransformation | None" = None,
    starts: int = 16,
    seed: int = 0,
    max_steps: int = 2000,
) -> ExtremalProfile:
    """Find the temperatures that minimise or maximise Φ, or another objective.

    Args:
        model: `RLNetwork`, `RCNetwork`, or any function from T to a process that JAX can trace.
        T0: the first start, which also gives the number of sites. It need not be feasible.
        goal: "min" or "max".
        pinned: the sites that keep their temperature in T0, or a mapping {site: temperature}.
        bounds: (lower, upper), each None, a number or one number per site; or one pair per site.
        mean, std: values for `T.mean()` and `T.std()`, over all sites.
        objective: the name of a scalar observable, such as "bath_entropy_production", or a function
            from one process to a number that JAX can trace. It may have any sign.
        optimizer: an optax optimiser with `init(x)` and `update(gradient, state, x)` for a plain
            array. It may also ask for `value`, `grad` and `value_fn`. By default, L-BFGS.
        starts: how many descents run, as one batch. All but the first few are random.
        seed: for the random starts.
        max_steps: the limit for each descent.

    Returns:
        The best profile found. If it is no optimum, because the objective keeps improving as a
        temperature goes to 0 or ∞ or because the search stalled, `converged` is False and a warning
        says so.

    Raises:
        SolveError: if no profile meets the constraints, or the process is invalid at all starts.
    """
    options = SearchOptions(goal, optimizer, starts, seed, max_steps)
    constraints = Constraints.check(T0, pinned, bounds, mean, std)
    result = search(Objectives(model, objective), {}, constraints, options)
    if not result.converged:
        warnings.warn(result.message, SolveWarning, stacklevel=2)
    return result


def search(
    objectives: Objectives,
    parameters: Mapping[str, object],
    constraints: Constraints,
    options: SearchOptions,
) -> ExtremalProfile:
    """Descend from every start, make corner moves, and polish the distinct ends."""
    objective = objectives(constraints.start, parameters)
    model = partial(objectives.build, parameters)
    if options.optimizer is not None:
        descent.check_optimizer(options.optimizer, objective.capacity)
    landscape = Landscape(objective, constraints, options.goal, options.starts)
    starts = landscape.visit(_starts(landscape, options))
    valid = np.isfinite(starts.phi)
    if not valid.any():
        _explain_invalid_starts(landscape, starts.T, objectives, model)
    landscape.calibrate(starts.phi[valid])
    local_loss = options.optimizer and landscape.local_loss()
    ends, paths = descent.descend(
        landscape, starts, options.max_steps, options.optimizer, local_loss
    )
    candidates = [Candidate(take(ends, i), paths[i]) for i in np.flatnonzero(valid)]
    candidates = _distinct(landscape, candidates, tolerance=3e-2)
    proved = options.goal == "max" and _move_between_maxima(landscape, candidates)
    paths = [candidate.history for candidate in candidates]
    ends, settled = newton.polish(landscape, stack([one.point for one in candidates]), paths)
    for i, candidate in enumerate(candidates):
        candidate.point, candidate.settled = take(ends, i), bool(settled[i])
    return conclude(
        landscape, _distinct(landscape, candidates, 1e-5), proved, objectives.name, model
    )


def _starts(landscape: Landscape, options: SearchOptions) -> np.ndarray:
    """The starting profiles, in x: T0, a flat or alternating one, and then random ones."""
    constraints, rng = landscape.constraints, np.random.default_rng(options.seed)
    site, T0 = np.arange(landscape.sites), np.clip(constraints.start, *constraints.walls())
    rough = rng.normal(size=(options.starts, landscape.sites))
    smooth = np.cumsum(rough, axis=1) / np.sqrt(landscape.sites)
    shapes = np.where((np.arange(options.starts) % 2 == 0)[:, None], smooth, rough)
    zigzag = (-1.0) ** site
    special = [zigzag, -zigzag] if options.goal == "max" else [0 * site]
    shapes[1 : 1 + len(special)] = np.array(special)[: options.starts - 1]

    lower, upper = constraints.lower, constraints.upper
    level = np.clip(
        np.clip(constraints.scale, lower.max(), max(lower.max(), upper.min())), lower, upper
    )
    T = level * np.exp(min(float(landscape.region.unit), 1) * shapes)
    if options.goal == "max":
        boxed = (lower > 0) & np.isfinite(upper)
        lower, upper = constraints.walls()
        T = np.where(boxed, lower * (upper / lower) ** ((1 + np.tanh(2 * shapes)) / 2), T)
    T[0] = T0
    y = landscape.variables(T)
    if constraints.std:  # a uniform profile has no direction in which to spread
        y[:, : landscape.sites] += 1e-3 * rough * (np.ptp(T, axis=1, keepdims=True) == 0)
    return y


def _explain_invalid_starts(
    landscape: Landscape, T: np.ndarray, objectives: Objectives, model: ModelFunction
) -> None:
    """Raise an error that says why no start has a finite objective."""
    T, std = T[:, : landscape.sites], landscape.constraints.std
    feasible = np.isclose(T.std(axis=1), std, rtol=1e-9, atol=0) if std else np.ones(len(T), bool)
    if not feasible.any():
        nearest = T.std(axis=1)[abs(T.std(axis=1) - std).argmin()]
        raise SolveError(
            f"the constraints contradict each other: no profile with std = {std:g} was found "
            f"within the pins, the bounds, the mean and T > 0. The nearest has std = {nearest:g}",
            Status.INFEASIBLE,
        )
    objectives.of(model(jnp.asarray(T[feasible.argmax()])))  # raises, and names the cause
    message = f"{spoken(objectives.name)} or its gradient is not finite at any start"
    raise SolveError(message, Status.NOT_FINITE)


def _move_between_maxima(landscape: Landscape, candidates: list[Candidate]) -> bool:
    """Improve the candidates in place, and tell whether the best is proved to be the global one."""

    def place(T: np.ndarray) -> Evaluation:
        return take(landscape.visit(landscape.variables(T[None])), 0)

    def follow(candidate: Candidate, moves: Iterable[tuple[np.ndarray, float]]) -> None:
        path = list(moves)
        if path and np.isfinite((end := place(path[-1][0])).phi):
            candidate.history += [phi for _, phi in path[:-1]]
            candidate.move_to(end)

    for thorough in (False, True):
        candidates.sort(key=lambda candidate: -candidate.point.phi)
        for candidate in candidates[: _THOROUGH if thorough else None]:
            follow(
                candidate, corners.climb(landscape, candidate.point.T[: landscape.sites], thorough)
            )
    provable = landscape.objective.peaks_at_corners and landscape.constraints.is_box
    corner = corners.best_corner(landscape) if provable else None
    if corner is not None:
        best, point = max(candidates, key=lambda candidate: candidate.point.phi), place(corner)
        if point.phi > best.point.phi * (1 + 1e-13):
            candidates.append(Candidate(point, [*best.history, float(point.phi)], starts=0))
    return corner is not None


def _distinct(
    landscape: Landscape, candidates: list[Candidate], tolerance: float
) -> list[Candidate]:
    """Sort the candidates, best first, and merge those that are equal or mirror images."""
    kept: list[Candidate] = []
    unit, negligible = min(float(landscape.region.unit), 1), landscape.negligible

    def same(one: Evaluation, other: Evaluation) -> bool:
        if max(one.phi, other.phi) <= negligible:
            return True
        first, second = (np.log(point.T[: landscape.sites]) for point in (one, other))
        apart = min(abs(first - second).max(), abs(first - second[::-1]).max())
        level = abs(one.phi - other.phi) <= tolerance**1.5 * landscape.size(one)
        return bool(level and apart <= tolerance * unit)

    def rank(candidate: Candidate) -> tuple[float, float]:
        """Where Φ vanishes or an objective is flat, prefer the most moderate temperatures."""
        T = candidate.point.T[: landscape.sites] / landscape.constraints.scale
        loss = landscape.sign * max(float(candidate.point.phi), negligible)
        return max(loss, as_good_as_best), abs(np.log(T)).max()

    best = min((candidate.point for candidate in candidates), key=landscape.loss)
    tie = 0 if landscape.objective.is_dissipation else _TIE * landscape.size(best)
    as_good_as_best = landscape.loss(best) + tie

    for candidate in sorted(candidates, key=rank):
        twin = next((other for other in kept if same(other.point, candidate.point)), None)
        if twin is None:
            kept.append(candidate)
        else:
            twin.starts += candidate.starts
    return kept
