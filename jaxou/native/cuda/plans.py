"""Which kernels serve a task on a GPU, how their threads form teams, and the memory they need.

The sizes of the workspaces follow the C++. The emulation stops if one of them is too small.
"""

import math
from typing import NamedTuple

from jaxou.native.task import Task

WARP = 32

_LARGEST_ALWAYS = 32  # a dense size that is served even if its matrices do not fit in shared memory
_MODEL_SHARE = 48 * 1024  # bytes for a warp; with more, a core would hold too few warps
_BY_DOUBLING = (0, 3)  # the methods "auto" and "doubling"
_SKEW, _CURRENT, _ENTROPY = 1, 3, 4  # of `Quantity` in core/stationary/process.h

# Up to each dense size, the rows and columns of a team. A thread then has about eight entries of a
# matrix, and loads less than one number from shared memory for each product that it adds.
_TEAMS = {4: (2, 2), 8: (4, 2), 12: (4, 4), 16: (8, 4), 24: (8, 8), 32: (16, 8), 64: (16, 16)}


class CudaKernel(NamedTuple):
    """One function of kernels.h, as it is compiled."""

    name: str
    parameters: tuple[int | bool, ...]
    """The parameters of the C++ template, after the type of the entries."""
    team: tuple[int, int]
    shared: int = 0
    """The size of a team's workspace in numbers, if that lies in shared memory, or else 0."""
    fixed: bool = False
    """Whether the compiler is told the task's shapes and options."""
    rolled: bool = False
    """Whether its passes over a matrix stay loops, which shortens a long compilation."""
    refines: bool = False
    """Whether this is the dense kernel for any size, whose long code has to compile quickly."""

    @property
    def threads(self) -> int:
        """The number of threads in a team."""
        return math.prod(self.team)

    def shared_of_team(self) -> int:
        """How many numbers a team has in shared memory, padded against conflicts of banks."""
        if self.threads == 1:
            return self.shared | 1
        needed = self.threads + self.shared
        return needed + (self.threads // 2 - needed) % 16

    def block(self, itemsize: int) -> int:
        """The number of threads in a block. Small blocks fill a core's shared memory better."""
        roomy = self.shared_of_team() * itemsize * 128 // self.threads <= 24 * 1024
        return self.threads if self.threads > WARP else 128 if roomy else WARP

    def shared_bytes(self, itemsize: int) -> int:
        """The bytes of shared memory that a block needs."""
        return self.shared_of_team() * itemsize * self.block(itemsize) // self.threads


class Launch(NamedTuple):
    kernel: CudaKernel
    scratch: int = 0
    """The size of a team's workspace in numbers, if that lies in device memory."""


class NetworkTables(NamedTuple):
    """The launch that fills the tables which a network's kernel reads."""

    size: int
    options: tuple[int, ...]
    launch: Launch = Launch(CudaKernel("network_tables", (), (16, 16)))


class Launches(NamedTuple):
    first: Launch
    again: Launch | None = None
    """The launch for the items that the first one leaves unsettled."""
    tables: NetworkTables | None = None
    needs_cpu: bool = False
    """Whether items may still be unsettled at the end."""


def plan(task: Task, shared_memory: int) -> Launches | None:
    """The launches on a GPU with that many bytes for a block, or None if it has no such kernel."""
    if task.dtype.kind != "f":
        return None
    if task.name in ("solve", "stationary"):
        return _dense(task, shared_memory - 1024)  # Warp keeps a word for each thread
    if task.name == "chain":
        return _chain(task)
    return _network(task) if task.name in ("network", "heat") else None


def _placed(kernel: CudaKernel, workspace: int, task: Task, most: int) -> Launch:
    """Put the workspace in shared memory if a block then needs at most `most` bytes."""
    in_shared = kernel._replace(shared=workspace)
    fits = in_shared.shared_bytes(task.dtype.itemsize) <= most
    return Launch(in_shared) if fits else Launch(kernel, workspace)


def _dense(task: Task, shared_memory: int) -> Launches | None:
    """A kernel for this very size takes the ordinary items, and one for any size the hard ones."""
    rows, columns = task.operands[1].shape
    N, third = max(rows, columns), len(task.operands) > 2
    if task.options[0] not in _BY_DOUBLING or N > max(_TEAMS):
        return None
    if task.name == "solve":
        matrices, alone, always_refines = 10 if third else 6, 3 if third else 4, False
        known: tuple[int, ...] = (2 if third else 3 if task.options[1] else 1,)  # its `Kind`
    else:
        _, quantity, is_model = task.options
        matrices, alone = (14 if quantity > _ENTROPY else 12 if quantity == _ENTROPY else 10), 3
        alone -= quantity > _ENTROPY
        always_refines = (third and not is_model) or quantity in (_SKEW, _CURRENT)
        known = quantity, len(task.results)
    team = next(team for most, team in _TEAMS.items() if most >= N)
    if matrices > 10:  # a core then holds so few items that it needs more threads for each
        team = (2 * team[0], team[1]) if team[0] == team[1] else (team[0], 2 * team[1])
        team = min(team, _TEAMS[64])
    quick = CudaKernel(task.name, (N, False, *known), team, fixed=True, rolled=matrices > 12)
    first = _placed(quick, (matrices * N + 18) * (N | 1), task, shared_memory)
    if rows == columns <= alone:  # a thread keeps such an item in its registers
        first = Launch(quick._replace(team=(1, 1), shared=N * N, rolled=False))
    if N > _LARGEST_ALWAYS and first.scratch:
        return None
    team = (4, 2) if N <= 8 else (8, 4) if N <= 16 else (16, 8)
    thorough = CudaKernel(
        task.name, (0, not always_refines, *known), team, rolled=True, refines=True
    )
    last = Launch(thorough, (48 * N + 32) * (N | 1))
    return (
        Launches(last, needs_cpu=True) if always_refines else Launches(first, last, needs_cpu=True)
    )


def _chain(task: Task) -> Launches:
    """A team's threads hold the 16 nodes of a block. Similar numbers of sizes share a kernel."""
    order, _, dense, _ = task.options
    sizes = max(8, 2 ** (task.operands[2].shape[0] - 1).bit_length())
    workspace = 2 * (1 + 3**order) * (sizes + 1) + 16 * 17 + 83
    kernel = CudaKernel("chain", (order,), (16, 1))
    return Launches(_placed(kernel, workspace, task, _MODEL_SHARE), needs_cpu=dense > 0)


def _network(task: Task) -> Launches:
    """Each thread sums up to 12 rows of a product at once. See core/models/network_tables.h."""
    (sites,) = task.operands[0].shape
    threads = next((x for x in (2, 4, 8, 16) if 12 * x >= sites), WARP)
    strips = -(-sites // (12 * threads))
    height = max(3, -(-sites // (strips * threads)))
    rows, rounds = strips * threads * height, -(-(sites // 2) // threads)
    size = 5 * sites + 3 * rows * ((sites + 1) // 2) + 2 * threads**2 * rounds * (rounds + 1)
    if task.name == "heat":
        kernel, vectors, back = CudaKernel("heat", (height,), (threads, 1)), 4, True
    else:
        back = bool(task.options[0])
        kernel, vectors = CudaKernel("network", (height, back), (threads, 1)), 12 if back else 9
    first = _placed(kernel, vectors * (rows + 2) + 2, task, _MODEL_SHARE)
    return Launches(first, tables=NetworkTables(size, (threads, height, back)))
