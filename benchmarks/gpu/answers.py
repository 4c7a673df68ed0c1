"""The answers of a device beside those of the CPU, on ordinary, hard and invalid items."""

import sys
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks.gpu.cases import CASES, Work
from jaxou.base import runtime
from jaxou.native.cuda import loader
from jaxou.native.cuda.trial import difference

_FEWER = 256  # times the items that are counted
_TOLERANCE = 1e-8  # each side promises 1e-9 for a value, and a gradient takes two solves


def agree(titles: list[str], rehearse: bool) -> bool:
    """Print a table, and tell whether every status and every number agrees."""
    if runtime.on_cpu() and not rehearse:
        sys.exit("JAX sees no GPU. Install the extra cuda13, and look at `jaxou info`.")
    device = loader.Loader(jax.local_devices(), insist=True)
    print(f"{device} on {runtime.device_name()}, against the CPU's own back end.\n")
    print("| case | items | refused | other statuses | worst difference | |\n" + "|---" * 6 + "|")
    verdicts = []
    for title in titles:
        make, items, _ = CASES[title]
        work = _with_hard_items(make(items // _FEWER // (8 if rehearse else 1) + 3))
        (status, *found), (expected_status, *expected) = _both(work, device)
        others = (status != expected_status).sum()
        worst = max(map(difference, found, expected))
        verdicts.append(not others and worst <= _TOLERANCE)
        cells = f"{len(status):,} | {(status != 0).sum():,} | {others:,} | {worst:.1e}"
        print(f"| {title} | {cells} | {'agrees' if verdicts[-1] else 'DIFFERS'} |", flush=True)
    print()
    return all(verdicts)


def _with_hard_items(work: Work) -> Work:
    first, *others = work.arguments
    if not np.ndim(first):  # a sweep's chunk stays as it is planned
        return work
    first = first.copy()
    if first.ndim == 3:
        gap = np.linalg.eigvals(first[2]).real.min()
        first[2] -= (gap - 1e-6) * np.eye(first.shape[-1])
    first[0], first[1] = np.nan, -20 * first[1]
    return work._replace(arguments=(first, *others))


def _both(work: Work, device: loader.Loader) -> list[list[np.ndarray]]:
    """The status and the numbers, from the device and from the CPU."""
    function = jax.jit(work.function)
    with mock.patch.object(loader, "for_platform", return_value=device):
        found = function(*work.arguments)
    jax.clear_caches()
    expected = function(*jax.device_put(work.arguments, jax.devices("cpu")[0]))
    jax.clear_caches()
    return [[*map(np.asarray, _leaves(x))] for x in (found, expected)]


def _leaves(results: Any) -> list[Any]:
    if isinstance(results, dict):
        return [results["status"], *(x for name, x in results.items() if name != "status")]
    solution, gradients = (results, ()) if hasattr(results, "status") else results
    return [solution.status, solution.value, *gradients]
