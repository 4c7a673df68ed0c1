"""How an observable is refused: beforehand for its size, or afterwards for its status."""

import math
from collections import ChainMap
from collections.abc import Collection, Mapping

import jax
import numpy as np

from jaxou.base import interrupts, runtime
from jaxou.base.arguments import check_fixed_shape
from jaxou.base.status import Solution, Status
from jaxou.linalg.options import check_kronecker_memory, kronecker_unknowns
from jaxou.process.definition.base import Process
from jaxou.process.definition.explanations import EXPLANATIONS
from jaxou.process.failures.diagnosis import Explanations


def check_workspace(name: str, method: str, process: Process, has_shortcut: bool) -> None:
    """Refuse an observable whose workspace cannot fit on the device."""
    N, items = process.N, math.prod(process.batch_shape)
    check_fixed_shape("the process", (*process.batch_shape, N))
    if method == "kronecker":
        check_kronecker_memory(kronecker_unknowns((N, N), True), process.dtype)
    # Much of the workspace is needed for one tile of a batch at a time.
    numbers = process._workspace(name, method) * max(1, items // 4)
    needed = (numbers + process._shared_workspace()) * process.dtype.itemsize
    remedy = "Use jaxou.sweep, which works in chunks" if items > 4 else "Use a smaller N"
    if not has_shortcut:
        remedy += (
            ", or a quantity that a model gives without matrices under method='auto', such as "
            "a spin model's entropy_production"
        )
    scope = f" for {items:,} items" if items > 1 else ""
    runtime.check_memory(f"{name} at N = {N:,}", needed, remedy, scope)


def fails_throughout(process: Process, solution: Solution) -> bool:
    """Whether this is one concrete process, with no answer at any of the points asked for."""
    if process.batch_shape or isinstance(solution.value, jax.core.Tracer):
        return False
    interrupts.wait_for(solution.status)
    return bool(solution.status.size and np.asarray(solution.status).all())


def explanations_for(
    name: str, method: str, process: Process, arguments: Collection[str], is_users: bool
) -> Mapping[Status, str]:
    """The message for each status of an observable with these arguments."""
    explanations: Mapping[Status, str] = Explanations(process, arguments)
    if method != "auto":  # a model's own message is about its own method
        general = {Status.NOT_CONVERGED: EXPLANATIONS[Status.NOT_CONVERGED]}
        explanations = ChainMap(general, explanations)  # type: ignore[arg-type]
    if is_users:
        own = {x: f"{name} has the status {x.name}" for x in Status}
        overflow = {Status.OVERFLOW: f"{name} is not finite: it gave NaN, or overflowed"}
        explanations = ChainMap(overflow, explanations, own)  # type: ignore[arg-type]
    return explanations
