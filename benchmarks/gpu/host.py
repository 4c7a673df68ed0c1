"""The time that the host spends on each point of a sweep, if the device took none at all."""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import jaxou
from jaxou.sweeping.plan.program import Program

HEADER = "| sweep | in memory, ns per point | to a store, ns per point |\n|---|---|---|"


def _chain(points: int) -> dict[str, Any]:
    side = int((points / 127) ** 0.5)
    K, V = np.linspace(0.05, 0.5, side), np.linspace(-1.8, 1.8, side)
    grid = {"N": range(2, 129), "K": K, "V": V}
    return {"model": jaxou.SpinChain, "grid": grid, "gradients": ["K", "V"]}


def _one_chain(points: int) -> dict[str, Any]:
    side = int(points**0.5)
    grid = {"N": 100, "K": np.linspace(0.05, 0.5, side), "V": np.linspace(-1.8, 1.8, side)}
    return {"model": jaxou.SpinChain, "grid": grid}


SWEEPS = {"chain Φ and gradient, all N from 2 to 128": _chain, "chain Φ, N = 100": _one_chain}


def row(title: str, points: int) -> str:
    """The best of a few runs, with the chunks planned for a quarter of an A100's memory."""
    sweep = partial(jaxou.sweep, **SWEEPS[title](points), memory=10**10, progress=False)
    compute, remembered = Program.__call__, {}

    def at_once(program: Program, *inputs: Any) -> dict[str, np.ndarray]:
        """Every batch gets the results of the first."""
        if program not in remembered:
            remembered[program] = compute(program, *inputs)
        return remembered[program]

    def nanoseconds(store: Path | None) -> float:
        start = time.perf_counter()
        result = sweep(store=store)
        return 1e9 * (time.perf_counter() - start) / result["status"].size

    with (
        mock.patch.object(Program, "__call__", at_once),
        mock.patch("jaxou.base.runtime.on_cpu", return_value=False),
        tempfile.TemporaryDirectory() as folder,
    ):
        in_memory = min(nanoseconds(None) for _ in range(4))
        stored = min(nanoseconds(Path(folder, f"{k}.zarr")) for k in range(3))
    return f"| {title} | {in_memory:.1f} | {stored:.0f} |"
