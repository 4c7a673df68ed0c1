"""Launches, waits and bytes, read from the text of a program that is compiled for a GPU.

- Each fusion, copy and library call is one launch, although a library may start several kernels.
- The host waits for each test of a loop of unknown length, and for each branch.
- A launch reads its operands from device memory and writes its results there, each once. Of an
  operand that is only sliced, or updated in place, that part alone counts. Caches are ignored.
- There are no hard items. So their kernel reads only the statuses, and none goes to the CPU.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from benchmarks.gpu.trips import NAME

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_CONSTRUCTS = {"while", "conditional", "call"}
_READ_A_PART = {"slice", "dynamic-slice", "gather"}
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}  # which operand is the new part

_HEADER = re.compile(r"(ENTRY )?%(\S+) .*\{$")
_INSTRUCTION = re.compile(r" +(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\(([^)]*)\)(.*)")


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    @property
    def bytes(self) -> int:
        arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", self.shape)
        if self.operation == "custom-call":  # the last result of a library is its scratch memory
            arrays = arrays[:1] if "cublas" in self.attributes else arrays
        return sum(
            int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n)
            for bits, sizes in arrays
        )

    @property
    def origin(self) -> str:
        """The module and the function that made a loop or a branch."""
        return ["?", *re.findall(NAME, self.attributes)][-1]

    @property
    def branches(self) -> list[str]:
        keys = "false_computation", "true_computation", "branch_computations"
        return [name for key in keys for name in self.called(key)]

    def called(self, key: str) -> list[str]:
        match = re.search(rf"{key}=(\{{.*?\}}|%[^\s,]+)", self.attributes)
        return re.findall(r"%([^\s,}]+)", match[1]) if match else []


@dataclass(frozen=True)
class Cost:
    launches: float = 0
    waits: float = 0
    bytes: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            *(x + y for x, y in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __mul__(self, times: float) -> "Cost":
        return Cost(*(x * times for x in vars(self).values()))


class Program:
    def __init__(
        self, text: str, trips: Callable[[], Mapping[str, list[float]]], idle: Collection[str]
    ) -> None:
        """`trips` counts the portable code's loops, and `idle` names the kernels for hard items."""
        self._trips, self._idle = trips, idle
        self._computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if header := _HEADER.match(line):
                current = self._computations[header[2]] = {}
                if header[1]:
                    self._entry = header[2]
            elif match := _INSTRUCTION.match(line):
                name, shape, operation, operands, attributes = match.groups()
                listed = re.findall(r"%([^\s,]+)", operands) or [operands]
                current[name] = Instruction(name, shape, operation, listed, attributes)

    def cost(self, name: str | None = None) -> Cost:
        """Of the whole program, or of one of its computations."""
        scope = self._computations[name or self._entry]
        total = Cost()
        for x in scope.values():
            if x.operation in _CONSTRUCTS:
                total += Cost(waits=self._waits(x))
                total += sum((self.cost(part) * n for part, n in self._parts(x)), Cost())
            elif x.operation not in _FREE and not x.operation.endswith("-done"):
                total += Cost(1, 0, self._traffic(x, scope))
        return total

    def _parts(self, x: Instruction) -> list[tuple[str, float]]:
        """The computations that a construct runs, and how often."""
        if x.operation == "call":
            parts = [(x.called("to_apply")[0], 1.0)]
        elif x.operation == "conditional":
            parts = list(zip(x.branches, self._measured(x), strict=True))
        elif x.operation != "while":
            parts = []
        elif known := re.search(r'"known_trip_count":\{"n":"(\d+)"', x.attributes):
            parts = [(x.called("body")[0], float(known[1]))]
        else:
            trips = self._measured(x)[0]
            parts = [(x.called("body")[0], trips), (x.called("condition")[0], trips + 1)]
        return [(part, times) for part, times in parts if times]

    def _waits(self, x: Instruction) -> float:
        if x.operation == "while" and "known_trip_count" not in x.attributes:
            return self._measured(x)[0] + 1
        return x.operation == "conditional"

    def _measured(self, x: Instruction) -> list[float]:
        if x.origin == "host.settle":
            return [0]
        names = [match[0] for match in re.finditer(NAME, x.attributes)]
        if not names or names[-1] not in self._trips():
            raise LookupError(f"no count from the CPU for {x.name}{x.attributes:.400}")
        return self._trips()[names[-1]]

    def _traffic(self, x: Instruction, scope: Mapping[str, Instruction]) -> int:
        if any(name in x.attributes for name in self._idle):
            return x._replace(shape=re.findall(r"s8\[.*?\]", x.shape)[0]).bytes
        if x.operation not in ("fusion", "fusion-start"):
            inside = {name: scope[name] for name in x.operands if name in scope}
            return _moved(list(inside.values()), inside | {x.name: x}, x)
        inside = self._computations[x.called("calls")[0]]
        parameters = (y for y in inside.values() if y.operation == "parameter")
        inputs = [*{x.operands[int(y.operands[0])]: y for y in parameters}.values()]  # each once
        return _moved(inputs, inside, [*inside.values()][-1])


def _moved(inputs: list[Instruction], scope: Mapping[str, Instruction], root: Instruction) -> int:
    def read(x: Instruction) -> int:
        def by(user: Instruction) -> int:
            if user.operation == "bitcast" and user is not root:
                return read(user)
            if user.operands[0] == x.name and user.operation in (*_READ_A_PART, *_UPDATES):
                return user.bytes if user.operation in _READ_A_PART else 0
            return x.bytes

        users = (y for y in scope.values() if x.name in y.operands and y not in inputs)
        return min(x.bytes, sum(map(by, users)))

    def written(x: Instruction) -> int:
        if x.operation in ("tuple", "bitcast"):
            return sum(written(scope[name]) for name in x.operands)
        return (
            scope[x.operands[_UPDATES[x.operation]]].bytes if x.operation in _UPDATES else x.bytes
        )

    return sum(map(read, inputs)) + written(root)
