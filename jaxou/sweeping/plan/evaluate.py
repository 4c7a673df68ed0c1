"""The compiled program of a sweep: observables, gradients and a status for one chunk of points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.base.status import INFINITE, Solution, Status, first_failure
from jaxou.process.core import OUProcess
from jaxou.process.observables.arguments import from_number
from jaxou.process.observables.declaration import LAG, Observable
from jaxou.transforms.isolation import masked


@dataclass(frozen=True)
class Outputs:
    """What to compute at each point."""

    observables: tuple[tuple[str, Observable[...]], ...]
    """Each with the name of its result."""
    gradients: tuple[str, ...]
    method: str

    @property
    def wanted(self) -> dict[str, Observable[...]]:
        return dict(self.observables)

    @property
    def arguments(self) -> dict[str, int]:
        """The arguments that the observables themselves take, such as times, with their ranks."""
        kinds = (pair for wanted in self.wanted.values() for pair in wanted.arguments.items())
        return {key: kind.rank for key, kind in kinds}

    def by(self, observable: Observable[...]) -> tuple[str, ...]:
        """The parameters that one observable is differentiated by."""
        unused = self.arguments.keys() - {*observable.arguments}
        smooth = observable.dtype is not bool
        return tuple(key for key in self.gradients if smooth and key not in unused)


def gradient_name(observable: str, parameter: str) -> str:
    return f"d_{observable}_d_{parameter}"


def evaluate(
    outputs: Outputs,
    arrays: frozenset[str],
    build: Callable[[Array, Any], OUProcess],
    all_sizes: tuple[int, ...] | None,
    N: Array,
    points: Any,
    arguments: dict[str, Array],
) -> dict[str, Array]:
    """Every variable of the result, with the points on the first axis.

    `points` is for the model and `arguments` for the observables. `arrays` names the results that
    are no real numbers. With `all_sizes` the model gives those sizes in one pass, and a second axis
    runs over them.
    """

    def solve(wanted: Observable[...], moved: dict[str, Array]) -> tuple[Array, Solution]:
        parameters = {key: x for key, x in moved.items() if key not in arguments}
        process = build(N, points | parameters if parameters else points)
        shortcut = wanted.shortcut_of(type(process), outputs.method)
        if all_sizes and shortcut and shortcut.all_sizes:
            solution = shortcut.all_sizes(process, all_sizes)
        else:
            wanted = wanted.as_called(type(process))
            solution = at_points(wanted, outputs.method, process, arguments | moved)
        return solution.value, solution

    variables, statuses = {}, []
    for name, wanted in outputs.observables:
        wrt = {key: (arguments if key in arguments else points)[key] for key in outputs.by(wanted)}
        differentiate = _push_forward if name in arrays or all_sizes else _pull_back
        raw, gradients = (
            differentiate(partial(solve, wanted), wrt) if wrt else (solve(wanted, {})[1], {})
        )
        variables[name], status, _ = masked(raw)
        statuses.append(status)
        for key, gradient in gradients.items():
            unbounded = (raw.status == INFINITE, Status.NOT_CONVERGED)
            checked = masked(Solution(gradient, first_failure(status, unbounded), raw.residual))
            variables[gradient_name(name, key)] = checked.value
            statuses.append(first_failure((checked.status != status, Status.NOT_CONVERGED)))
    return variables | {"status": first_failure(*statuses)}


def at_points(
    wanted: Observable[...], method: str, process: OUProcess, given: dict[str, Array]
) -> Solution:
    """One observable, where each process of the batch has one value of each argument."""
    arguments = {
        key: from_number(x, wanted.arguments[key].rank, process) if x.ndim == 1 else x
        for key, x in given.items()
        if key in wanted.arguments
    }
    if LAG in given and {"t", "s"} <= arguments.keys() and not wanted.is_users:
        arguments[LAG] = given[LAG]
    if given:  # the model may have no swept parameter, and then it builds only one process
        process = process._broadcast((len(next(iter(given.values()))),))
    return wanted.solve(method, process, arguments)


Solve = Callable[[dict[str, Array]], tuple[Array, Solution]]


def _pull_back(solve: Solve, wrt: dict[str, Array]) -> tuple[Solution, dict[str, Array]]:
    """Differentiate a scalar. Points are independent, so one reverse pass gives all gradients."""
    value, pull, solution = jax.vjp(solve, wrt, has_aux=True)
    return solution, pull(jnp.ones_like(value))[0]


def _push_forward(solve: Solve, wrt: dict[str, Array]) -> tuple[Solution, dict[str, Array]]:
    """Differentiate an array, by a forward pass for each component of each parameter."""
    value, push, solution = jax.linearize(solve, wrt, has_aux=True)
    still = jax.tree.map(jnp.zeros_like, wrt)
    gradients = {}
    for name, x in wrt.items():

        def along(direction: Array, name: str = name, x: Array = x) -> Array:
            return push(still | {name: jnp.broadcast_to(direction.reshape(x.shape[1:]), x.shape)})

        columns = jax.vmap(along, out_axes=-1)(jnp.eye(math.prod(x.shape[1:]), dtype=x.dtype))
        gradients[name] = columns.reshape(value.shape + x.shape[1:])
    return solution, gradients
