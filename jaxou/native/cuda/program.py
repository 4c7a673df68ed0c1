"""The launches of a plan, as a function of JAX arrays."""

import math
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array

from jaxou.native.cuda import host
from jaxou.native.cuda.launch import Compiled, LaunchSettings, compiled, launch
from jaxou.native.cuda.plans import Launches, NetworkTables
from jaxou.native.task import Slot, Task


def run(plan: Launches, task: Task, settings: LaunchSettings, *operands: Array) -> Sequence[Array]:
    """The task's results, for operands with any leading axes."""
    batch = operands[0].shape[: operands[0].ndim - len(task.operands[0].shape)]
    items = math.prod(batch)
    if items == 0:
        return [jnp.zeros(batch + slot.shape, slot.dtype) for slot in task.results]
    given = [x.reshape(-1, *slot.matrix) for x, slot in zip(operands, task.operands, strict=True)]
    if plan.tables:
        filling, task = _with_tables(plan.tables, task)
        profile = jnp.zeros_like(given[0][:1])  # only its length matters
        given += launch(plan.tables.launch, filling, settings, 1, [profile, *given[-2:]])
    results = launch(plan.first, task, settings, items, given)
    if plan.again:
        results = launch(plan.again, task, settings, items, given, results)
    if plan.needs_cpu:
        results = host.settle(task, given, results)
    return [x.reshape(batch + slot.shape) for x, slot in zip(results, task.results, strict=True)]


def kernels(plan: Launches, task: Task, settings: LaunchSettings) -> Iterator[Compiled]:
    """The kernels that `run` launches, in order."""
    if plan.tables:
        filling, task = _with_tables(plan.tables, task)
        yield compiled(plan.tables.launch.kernel, filling, settings)
    for step in filter(None, [plan.first, plan.again]):
        yield compiled(step.kernel, task, settings)


def _with_tables(tables: NetworkTables, task: Task) -> tuple[Task, Task]:
    """The task of filling a network's tables, and the network's own with them as an operand."""
    slot = Slot((tables.size,), task.dtype, shared=True)
    temperatures, *_, loops, power = task.operands
    filling = Task("network_tables", (temperatures, loops, power), (slot,), tables.options)
    return filling, task._replace(operands=(*task.operands, slot))
