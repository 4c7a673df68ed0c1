"""The compiled program of a sweep: observables, gradients and a status for one chunk of points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.linalg.fallback import QUICK, RETRY
from jaxou.linalg.isolation import masked
from jaxou.linalg.status import Solution, Status, first_failure
from jaxou.process.core import OBSERVABLES, OUProcess


@dataclass(frozen=True)
class Request:
    """What to compute at each point."""

    observables: tuple[str, ...]
    gradients: tuple[str, ...]
    method: str


def gradient_name(observable: str, parameter: str) -> str:
    return f"d_{observable}_d_{parameter}"


def evaluate(
    request: Request,
    build: Callable[[Array, Any], OUProcess],
    all_sizes: tuple[int, ...] | None,
    N: Array,
    points: Any,
) -> dict[str, Array]:
    """Every variable of the result, with the points on the first axis.

    With `all_sizes` the process is a chain, and a second axis runs over those sizes.
    """
    variables, statuses = {}, []
    for observable in request.observables:

        def solve(moved: dict[str, Array], name: str = observable) -> tuple[Array, Solution]:
            process: Any = build(N, points | moved if moved else points)
            if all_sizes:
                solution = process._entropy_production_by_size(all_sizes, request.method)
            else:
                solution = process._solve(name, request.method)
            return solution.value, solution

        one_number = not (OBSERVABLES[observable] or all_sizes)
        differentiate = _pull_back if one_number else _push_forward
        wrt = {name: points[name] for name in request.gradients}
        solution, gradients = differentiate(solve, wrt) if wrt else (solve({})[1], {})
        variables[observable], status, _ = masked(solution)
        statuses.append(status)
        for name, gradient in gradients.items():
            checked = masked(Solution(gradient, status, solution.residual))
            variables[gradient_name(observable, name)] = checked.value
            statuses.append(first_failure((checked.status != status, Status.NOT_CONVERGED)))
    status = first_failure(*statuses)
    if request.method == QUICK:  # the adjoint solve, too, may need the fallback
        retry = jnp.isin(jnp.stack(statuses), jnp.array([RETRY, Status.NOT_CONVERGED]))
        status = jnp.where(retry.any(axis=0), RETRY, status)
    return variables | {"status": status}


Solve = Callable[[dict[str, Array]], tuple[Array, Solution]]


def _pull_back(solve: Solve, wrt: dict[str, Array]) -> tuple[Solution, dict[str, Array]]:
    """Points are independent, so one reverse pass gives all their gradients."""
    value, pull, solution = jax.vjp(solve, wrt, has_aux=True)
    return solution, pull(jnp.ones_like(value))[0]


def _push_forward(solve: Solve, wrt: dict[str, Array]) -> tuple[Solution, dict[str, Array]]:
    """One forward pass for each component of each parameter, at all points at once."""
    value, push, solution = jax.linearize(solve, wrt, has_aux=True)
    still = jax.tree.map(jnp.zeros_like, wrt)
    gradients = {}
    for name, x in wrt.items():

        def along(direction: Array, name: str = name, x: Array = x) -> Array:
            return push(still | {name: jnp.broadcast_to(direction.reshape(x.shape[1:]), x.shape)})

        columns = jax.vmap(along, out_axes=-1)(jnp.eye(math.prod(x.shape[1:]), dtype=x.dtype))
        gradients[name] = columns.reshape(value.shape + x.shape[1:])
    return solution, gradients
