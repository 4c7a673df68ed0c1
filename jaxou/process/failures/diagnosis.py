"""Why one concrete process has no stationary state, found on the host after it has failed."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxou.base.status import Status
from jaxou.linalg.options import round_off
from jaxou.process.definition.base import Process
from jaxou.process.definition.explanations import EXPLANATIONS, with_arguments
from jaxou.process.failures.null_space import equilibrated, left_null_space

_LARGEST = 1024  # beyond this N, the search for the cause would take many seconds
_MOST_TERMS, _MOST_LAWS, _MOST_NUMBERS = 8, 4, 48


class Remedies(NamedTuple):
    """The advice that ends a message, worded for Python or for the command line."""

    negate: str
    """What to do if −B is stable and B is not."""
    declare: Callable[[Sequence[str] | None], str]
    """How to declare these laws, each given as a text of numbers, or None if there are too many."""


def _as_argument(laws: Sequence[str] | None) -> str:
    if laws is None:
        return "pass conserved=scipy.linalg.null_space(np.hstack([B, D]).T).T to OUProcess"
    return f"pass conserved=[{', '.join(f'[{law}]' for law in laws)}] to OUProcess"


_IN_PYTHON = Remedies("if your matrix is the drift (a Jacobian), pass its negative", _as_argument)


@dataclass(frozen=True)
class Explanations(Mapping[Status, str]):
    """The message for each status. Nothing is computed until one is asked for."""

    process: Process
    arguments: Collection[str] = ()
    remedies: Remedies = _IN_PYTHON

    def __getitem__(self, status: Status) -> str:
        process, general = self.process, with_arguments(self.process._explanations, self.arguments)
        if status == Status.SINGULAR_NOISE and process.parity is not None:
            return general[status].partition(". ")[0]  # without the advice to pass a parity
        traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(process))
        if traced or process.batch_shape:
            return general[status]
        if (own := process._diagnosis(status)) or process.N > _LARGEST:
            return own or general[status]
        if status == Status.UNSTABLE and general[status] == EXPLANATIONS[status]:
            return _instability(process, self.remedies) or general[status]
        if status == Status.UNSTABLE and process._for_zero_mode:
            B, remedies = np.asarray(process.B), Remedies("", lambda _: process._for_zero_mode)
            if np.isfinite(B).all() and len(still := left_null_space(B)):
                return _zero_mode(process, still, remedies)
        if status == Status.NOT_CONSERVED:
            return _broken_law(process) or general[status]
        L = process.conserved
        if status == Status.NOT_FINITE and L is not None and not np.isfinite(L).all():
            return "conserved holds NaN or an infinity; every entry must be finite"
        return general[status]

    def __iter__(self) -> Iterator[Status]:
        return iter(self.process._explanations)

    def __len__(self) -> int:
        return len(self.process._explanations)


def _instability(process: Process, remedies: Remedies) -> str | None:
    """Name the zero mode or the growing mode of B, or return None if there is no clear one."""
    B = np.asarray(process.B)
    if not np.isfinite(B).all():  # a model's may overflow
        return None
    still, declared = left_null_space(B), _rank(process.conserved)
    values = np.linalg.eigvals(B.astype(float))
    values = values[np.argsort(abs(values))[max(len(still), declared) :]]
    noise = 4 * process.N * np.finfo(B.dtype).eps * abs(values).max(initial=0)
    growing = values[values.real < -noise]
    growth = (
        f"the eigenvalue {complex_text(growing[growing.real.argmin()])}" if len(growing) else ""
    )

    if len(still) > declared:
        also = f". B also has {growth}, whose mode grows" if growth else ""
        return _zero_mode(process, still, remedies) + also
    if growth:
        advice = f". But −B is stable. The drift is −B x: {remedies.negate}"
        text = f"B is unstable: it has {growth}, whose mode grows, so there is no stationary state"
        return text + advice * (len(growing) == len(values))
    return None


def _zero_mode(process: Process, laws: np.ndarray, remedies: Remedies) -> str:
    """Say whether the left null vectors of B diffuse freely or are conserved, and what to do."""
    start = "B has a zero eigenvalue, which counts as unstable"
    noise = _misses(laws, process.D).max(axis=1)
    if noise.max() > round_off(process.dtype):
        mode = laws[noise.argmax()]
        return (
            f"{start}: {_combination(process, mode)} has noise and no restoring force, so it "
            "diffuses freely and there is no stationary state. Confine it, or use variables that "
            "leave it out, such as differences"
        )
    names = [_combination(process, law) for law in laws[:_MOST_LAWS]]
    names += [f"{len(laws) - _MOST_LAWS} more"] * (len(laws) > _MOST_LAWS)
    what = f"{', '.join(names[:-1])} and {names[-1]} are" if len(names) > 1 else f"{names[0]} is"
    numbers = [", ".join(f"{x + 0:.15g}" for x in law) for law in laws]
    return (
        f"{start}: {what} conserved, so the stationary state depends on the start. For the state "
        f"at given totals, {remedies.declare(numbers if laws.size <= _MOST_NUMBERS else None)}"
    )


def _broken_law(process: Process) -> str | None:
    """Name the declared conservation law that is violated most, if any is."""
    L, worst = np.asarray(process.conserved, float), []
    for name, matrix in ("B", process.B), ("D", process.D):
        share = _misses(L, matrix)
        row, column = map(int, np.unravel_index(share.argmax(), share.shape))
        worst.append((share[row, column], name, row, column))
    miss, name, row, column = max(worst)
    if miss <= round_off(process.dtype):
        return None
    return (
        f"{_combination(process, L[row])} is not conserved. A law l needs l B = 0 and l D = 0, but "
        f"in the column of {_name(process, column)}, l {name} is {miss:.2g} of the size of its "
        f"terms, where round-off explains {round_off(process.dtype):.0e}"
    )


def _misses(L: np.ndarray, matrix: jax.Array) -> np.ndarray:
    """Each entry of |L · matrix|, relative to the sum of the sizes of its terms."""
    values = np.asarray(matrix, float)
    terms = abs(L) @ abs(values)
    return abs(L @ values) / np.where(terms > 0, terms, 1)


def _rank(L: jax.Array | None) -> int:
    if L is None or not L.size:
        return 0
    scaled, _ = equilibrated(np.asarray(L, float))
    return int(np.linalg.matrix_rank(scaled, rtol=round_off(L.dtype)))


def _combination(process: Process, law: np.ndarray) -> str:
    """Write a linear combination of the variables as text, such as "x₁ − 2 x₃"."""
    terms = [
        ("− " if law[n] < 0 else "+ ") + f"{abs(law[n]):.6g} " * (size != "1") + _name(process, n)
        for n in map(int, np.flatnonzero(law))
        for size in [f"{abs(law[n]):.6g}"]
    ]
    shown = terms if len(terms) <= _MOST_TERMS else [*terms[:3], "+ …", terms[-1]]
    return " ".join(shown).removeprefix("+ ")


def _name(process: Process, n: int) -> str:
    if process._labels and isinstance(label := process._labels[n], str):
        return label if label.isprintable() else repr(label)
    return "x" + str(n + 1).translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))


def complex_text(z: complex) -> str:
    return (f"{z.real:.4g}" + f" ± {abs(z.imag):.4g}i" * bool(z.imag)).replace("-", "−", 1)
