"""What each case costs on an A100, as the compilers tell it, and the budgets for CI."""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import jax

from benchmarks.gpu import a100, kernels, trips
from benchmarks.gpu.cases import CASES, PEERS
from benchmarks.gpu.kernels import Resources, StandIn
from benchmarks.gpu.program import Program
from jaxou.native.cuda.launch import LaunchSettings

HEADER = """\
| case | items | launches | waits | data over the least | arithmetic over the least \
| registers | shared, kB | occupancy | compile, s | bound, ns per item |
|---|---|---|---|---|---|---|---|---|---|---|"""

_FEW = 128  # items whose arithmetic is counted


class Counts(NamedTuple):
    items: int
    launches: float
    waits: float
    moved: float
    """Bytes over those of the inputs and the outputs."""
    arithmetic: float | None
    """Operations over the least that the method needs, if jaxou's kernels do them."""
    bound: float
    """No A100 can take fewer seconds."""
    workspace: float
    seconds: float
    """For XLA to compile the program."""
    main: Resources | None
    """Of the kernel that takes the ordinary items."""
    kernel_seconds: float
    """To compile the slowest of its kernels."""


def count(title: str, whole: bool) -> Counts:
    """The budgets need neither the arithmetic nor the kernels for hard items, which take long."""
    make, items, _ = (CASES | PEERS)[title]
    work, device = make(items), StandIn(LaunchSettings(), hard_items=True)
    with trips.named(), device.on("cuda"):
        result, seconds = a100.build(work.function, work.arguments)
    idle = [name for name, kernel in device.kernels.items() if kernel.in_place]
    measure = cache(partial(trips.count, work.function, work.arguments))
    cost = Program(result.as_text(), measure, idle).cost()

    outputs = jax.tree.leaves(jax.eval_shape(work.function, *work.arguments))
    least = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(work.arguments) + outputs)
    wanted = [name for name in device.kernels if whole or name not in idle]
    found = {name: kernels.resources(device.kernels[name]) for name in wanted}
    main, arithmetic = None, None
    if found:
        main, few = [x for name, x in found.items() if name not in idle][-1], make(_FEW)
        arithmetic = kernels.operations(few) / few.flops if whole else None
    bound = max(cost.bytes / a100.BANDWIDTH, (arithmetic or 1) * work.flops / a100.FLOPS)
    return Counts(
        *(len(outputs[0]), cost.launches, cost.waits, cost.bytes / least, arithmetic, bound),
        *(result.memory_analysis().temp_size_in_bytes, seconds, main),
        max((x.seconds for x in found.values()), default=0),
    )


def row(title: str, x: Counts) -> str:
    cells = [title, *(f"{round(n):,}" for n in (x.items, x.launches, x.waits)), f"{x.moved:.1f}"]
    if x.main:
        cells += [
            f"{x.arithmetic:.1f}" if x.arithmetic else "",
            str(x.main.registers),
            f"{x.main.shared / 1000:.0f}",
        ]
        cells += [f"{x.main.occupancy:.0%}", f"{x.seconds:.1f} + {x.kernel_seconds:.0f}"]
    else:
        cells += ["", "", "", "", f"{x.seconds:.1f}"]
    return f"| {' | '.join(cells)} | {float(f'{1e9 * x.bound / x.items:.2g}'):,g} |"


def excesses(title: str, x: Counts) -> Iterator[str]:
    budget = CASES[title].budget
    assert budget is not None
    limits = {
        "launches": (x.launches, budget.launches),
        "waits": (x.waits, budget.waits),
        "times the least data": (x.moved, budget.moved),
        "bytes of workspace": (x.workspace, 4e9),
        "spilled bytes": (x.main.spilled if x.main else 0, 0),
    }
    for name, (found, most) in limits.items():
        if found > most:
            yield f"{title}: {found:.4g} {name}, and the budget is {most:.4g}"
