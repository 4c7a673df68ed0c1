"""Judge where a search has ended, and say what is proved."""

from itertools import compress

import jax.numpy as jnp
import numpy as np

from jaxou.base.status import Status
from jaxou.extremal import newton
from jaxou.extremal.request import PHI, Goal, spoken
from jaxou.extremal.temperatures.constraints import WALL
from jaxou.extremal.temperatures.landscape import Candidate, Landscape
from jaxou.extremal.temperatures.objective import ModelFunction
from jaxou.extremal.temperatures.result import ExtremalProfile, LocalOptimum


def conclude(
    landscape: Landscape, candidates: list[Candidate], proved: bool, name: str, model: ModelFunction
) -> ExtremalProfile:
    """Make the result from the distinct candidates, which come best first.

    `proved` says that every corner of the box was tried.
    """
    constraints, sites, negligible = landscape.constraints, landscape.sites, landscape.negligible
    goal: Goal = "min" if landscape.sign > 0 else "max"
    word = f"{goal}imum"

    def judge(candidate: Candidate) -> tuple[Status, float, str]:
        point = candidate.point
        vanished = point.phi <= negligible
        # Where Φ is zero, its slope is compared with the Φ of the starts.
        residual = newton.residual(point, landscape.typical if vanished else landscape.size(point))
        stationary = candidate.settled and residual <= 1e-7
        near = 2 if stationary and not vanished else np.sqrt(WALL)
        for limit, escaping in zip(
            ("0", "∞"), constraints.near_wall(point.T[:sites], near), strict=True
        ):
            if escaping.any():
                trend = "falling" if goal == "min" else "growing"
                reason = (
                    f"there is no {word}: {spoken(name)} keeps {trend} as T[{escaping.argmax()}] → "
                    f"{limit}, so it is unbounded or its limit is not reached. Give bounds"
                )
                return Status.NOT_ATTAINED, residual, reason
        if not stationary:
            reason = (
                f"the search stalled at a residual of {residual:.1e}, short of a {word}. The model "
                "may be invalid beyond this point; otherwise raise max_steps or starts"
            )
            return Status.NOT_CONVERGED, residual, reason
        return Status.OK, residual, f"a local {word}, the best that the starts found"

    def summarise(candidate: Candidate) -> LocalOptimum:
        T, value = candidate.point.T[:sites], float(candidate.point.phi)
        phi = value
        if name != PHI:
            phi = float(model(jnp.asarray(T)).entropy_production(full_output=True).value)
        return LocalOptimum(T, phi, candidate.starts, value)

    verdicts = [judge(candidate) for candidate in candidates]
    point, (status, residual, message) = candidates[0].point, verdicts[0]
    is_minimum = status == Status.OK and goal == "min"
    if status == Status.OK and proved:
        message = "the global maximum: it is at a corner, and every corner was tried"
    elif is_minimum and point.phi <= negligible:
        proved = True
        message = f"the global minimum: {spoken(name)} vanishes, and is never negative"
    elif is_minimum and landscape.objective.is_convex and constraints.is_box:
        proved, message = True, f"the global minimum: {spoken(name)} is convex in ln T"
    is_optimum = [verdict[0] == Status.OK for verdict in verdicts]
    optima = tuple(map(summarise, compress(candidates, is_optimum)))
    best = optima[0] if is_optimum[0] else summarise(candidates[0])
    T, loose = best.T, ~constraints.pinned
    return ExtremalProfile(
        T=T,
        entropy_production=best.entropy_production,
        objective=name,
        value=best.value,
        goal=goal,
        status=status,
        is_global=proved and status == Status.OK,
        message=message,
        residual=residual,
        gradient=landscape.sign * (point.gradient / landscape.region.stretch(point.T))[:sites],
        active={
            "pinned": np.flatnonzero(constraints.pinned).tolist(),
            "lower": np.flatnonzero(loose & (T <= constraints.lower)).tolist(),
            "upper": np.flatnonzero(loose & (T >= constraints.upper)).tolist(),
            "mean": constraints.mean,
            "std": constraints.std,
        },
        history=np.array(candidates[0].history),
        optima=optima,
    )
