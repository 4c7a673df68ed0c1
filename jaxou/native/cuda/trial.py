"""Try a kernel on a few items before it is trusted with a user's, and compare with the CPU."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxou.native.cpu import direct
from jaxou.native.task import UNSETTLED, Task

_ITEMS = 37  # more than a warp has threads, and no whole number of blocks
_FOR_THE_CPU = 3  # the item that needs Schur's method, or a chain's dense solve


def mismatch(function: Callable[..., Any], task: Task, device: Any) -> str | None:
    """How `function(task, *operands)` on a device differs from the CPU's kernel, if it does.

    The function gives the results after the first launch, after all, and after the CPU's help.
    """
    task, operands = _examples(task)

    def on_device() -> Sequence[Sequence[np.ndarray]]:
        with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
            return jax.device_get(
                jax.jit(partial(function, task))(*jax.device_put(operands, device))
            )

    # The caller is in the middle of compiling. A new thread knows nothing of its traces and meshes.
    with ThreadPoolExecutor(1) as pool:
        first, last, found = pool.submit(on_device).result()
    expected = direct.run(task, operands)

    statuses = [k for k, slot in enumerate(task.results) if slot.dtype == np.int8]
    for k in statuses:
        if others := np.count_nonzero(found[k] != expected[k]):
            return f"{others} of {expected[k].size} statuses differ from the CPU's"
    # A value is promised to 1e-9 on each side. The gradients of the hard items are less exact.
    tolerances = (2e-9, 1e-6) if task.dtype == np.float64 else (2e-2, 2e-2)
    for k, pair in enumerate(zip(found, expected, strict=True)):
        is_residual = statuses == [k - 1] and task.name != "network"
        if not is_residual and (worst := difference(*pair)) > tolerances[k > 0]:
            return f"a result differs from the CPU's by {worst:.1e}"
    # A faulty kernel may also pass its items on, and then the CPU gives the right answers slowly.
    early, late = ((x[-2] == UNSETTLED).reshape(_ITEMS, -1).any(axis=1) for x in (first, last))
    is_solved = (expected[-2] == 0).reshape(_ITEMS, -1).all(axis=1)
    if early.sum() > _ITEMS // 4 or np.delete(late & is_solved, _FOR_THE_CPU).any():
        return "it passes on items that it should solve itself"
    return None


def difference(found: np.ndarray, expected: np.ndarray) -> float:
    """The worst difference relative to an item's largest entry, or ∞ if only one side is NaN."""
    if (np.isnan(found) != np.isnan(expected)).any():
        return np.inf
    found, expected = (
        np.nan_to_num(x.astype(float)).reshape(len(x), -1) for x in (found, expected)
    )
    size = abs(expected).max(axis=1)
    return float((abs(found - expected).max(axis=1) / np.where(size > 0, size, 1)).max())


def _examples(task: Task) -> tuple[Task, list[np.ndarray]]:
    """Ordinary items, an invalid one, and one for each way of treating a hard item."""
    rng = np.random.default_rng(0)
    if task.name == "chain":
        task = task._replace(options=(task.options[0], 1024, 6, 6))
        K, V = rng.uniform(0.05, 0.45, _ITEMS), rng.uniform(-1.5, 1.5, _ITEMS)
        K[1], K[2], V[2], V[3] = np.nan, 3, 0, 1e3 if task.dtype == np.float64 else 1
        operands = [K, V, np.linspace(6, 2, task.operands[2].shape[0])[::-1]]
    elif task.name in ("network", "heat"):
        T = rng.uniform(1, 10, (_ITEMS, *task.operands[0].shape))
        T[1], T[2] = np.nan, 3
        elements = rng.uniform(1, 2, (len(task.operands) - 3, _ITEMS))
        operands = [T, *elements, np.array(T.shape[1] - 1), np.array(1)]
    else:
        operands = _dense_examples(rng, task)
    return task, [x.astype(slot.dtype) for x, slot in zip(operands, task.operands, strict=True)]


def _dense_examples(rng: np.random.Generator, task: Task) -> list[np.ndarray]:
    def near_one(size: int) -> np.ndarray:
        return np.eye(size) + rng.uniform(-0.4, 0.4, (_ITEMS, size, size)) / size

    rows, columns = task.operands[1].shape
    a, b, q = near_one(rows), near_one(columns), near_one(max(rows, columns))[:, :rows, :columns]
    # The last variable of item 2 is slow, which needs refinement, and that of item 3 is unstable.
    for side in (a, b):
        side[2, -1], side[2, -1, -1], side[3, -1, -1] = 0, np.finfo(task.dtype).eps ** 0.4, -3
    a[1, 0, 0] = np.nan
    if task.name == "solve":
        is_discrete = task.options[1]
        return [np.eye(rows) - a if is_discrete else a, q, b][: len(task.operands)]
    D, is_model = (q + q.mT) / 2, task.options[2]
    if len(task.operands) == 2:
        return [a, D]
    if is_model:
        return [a, D, (a @ D - D @ a.mT) / 2]
    parity = np.broadcast_to((-1.0) ** np.arange(rows), (_ITEMS, 1, rows))
    return [a, D * (parity == parity.mT), parity]
