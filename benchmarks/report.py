"""The results as Markdown and as a figure."""

import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

from benchmarks.peers import PEERS
from jaxou.base import runtime
from jaxou.base.drawing import COLOURS
from jaxou.native.cpu import library

Results = dict[str, dict[int, Any]]


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.processor()


def _ratio(row: dict[str, Any]) -> float:
    return min(row["peers"].values()) / row["seconds"]


def _rounded(x: float) -> str:
    return f"{float(f'{x:.3g}'):,g}"


def _times(ratio: float) -> str:
    return f"{_rounded(ratio)}×"


def tables(results: Results) -> Iterator[str]:
    yield (
        f"Device: {runtime.device_name()}. Processor: {_processor()}. JAX {jax.__version__}, "
        f"float64. Back end: {library.backend()}. Peers: {', '.join(PEERS)}.\n"
    )
    yield (
        "| work | µs per item | fastest peer | ratio | on two cores | worst error | of DGEMM | "
        "compile | memory |"
    )
    yield "|---" * 9 + "|"
    for title, runs in results.items():
        if "peers" in (row := runs.get(1, {})):
            cells = [
                title,
                _rounded(1e6 * row["seconds"]),
                min(row["peers"], key=row["peers"].get),
                _times(_ratio(row)),
                _times(_ratio(runs[2])) if 2 in runs else "",
                f"{row['error']:.0e}" if row.get("error") else f"({row['disagreement']:.0e})",
                f"{row['gemm_fraction']:.0%}" if "gemm_fraction" in row else "",
                f"{row['compile']:.2f} s",
                f"{row['memory_MB']:.0f} MB",
            ]
            yield f"| {' | '.join(cells)} |"
    yield "\n| measurement | cores | result | |\n|---|---|---|---|"
    for title, runs in results.items():
        for cores, row in runs.items():
            if "value" in row:
                result = f"{row['value']:.3g} {row['unit']}"
                yield f"| {title} | {cores} | {result} | {row.get('note', '')} |"


def figure(results: Results) -> Figure:
    picture = Figure(figsize=(6.4, 4), layout="constrained")
    ax = picture.add_subplot(xlabel="$N$", ylabel="µs per Lyapunov equation, one core")
    rows = {int(k.split("= ")[1]): x[1] for k, x in results.items() if k.startswith("dense")}
    for name, colour in zip(["jaxou", *PEERS], COLOURS, strict=False):
        times = {N: ({"jaxou": x["seconds"]} | x["peers"]).get(name) for N, x in rows.items()}
        shown = {N: 1e6 * time for N, time in times.items() if time}
        ax.loglog([*shown], [*shown.values()], "o-", color=colour, label=name)
    ax.set_xticks([*rows], map(str, rows))
    ax.tick_params(axis="x", which="minor", bottom=False)
    ax.legend()
    return picture
