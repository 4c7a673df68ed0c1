"""How a solve says that it failed: a code per item, an exception, or a warning."""

import contextlib
import enum
import warnings
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxou.base import interrupts, runtime


class Status(enum.IntEnum):
    """The outcome for one item of a batch. The numbers are stored in results and never change."""

    OK = 0
    NOT_FINITE = 1
    """An input holds NaN or an infinity."""
    UNSTABLE = 2
    """B has an eigenvalue whose real part is not positive."""
    SINGULAR = 3
    """The matrix equation has no unique solution, or the quantity needs S⁻¹ and S is singular."""
    NOT_SYMMETRIC = 4
    """D or S0 is not symmetric."""
    NOT_POSITIVE = 5
    """D or S0 has a negative eigenvalue, or a temperature, circuit element or time is too low."""
    NOT_CONVERGED = 6
    """The method did not reach its tolerance."""
    ILL_CONDITIONED = 7
    """Round-off would leave too few correct digits."""
    OVERFLOW = 8
    """The answer is too large for the floating-point type."""
    CRITICAL = 9
    """The ring is exactly at its critical point, where the covariance diverges."""
    SINGULAR_NOISE = 10
    """The quantity needs D⁻¹, and D is singular."""
    MIXED_PARITY = 11
    """D or a conservation law couples an even variable to an odd one, or a parity is not ±1."""
    NOT_DIAGONAL = 12
    """The quantity needs a diagonal D."""
    INFEASIBLE = 13
    """Nothing meets the constraints."""
    NOT_ATTAINED = 14
    """The objective keeps improving as a parameter or a temperature runs off: it has no optimum."""
    NOT_RUN = 15
    """A stored sweep has not reached this point yet."""
    NOT_CONSERVED = 16
    """B or D changes a quantity that was declared as conserved, or x is off the subspace."""


INFINITE = np.int8(-2)
"""The status of an item whose right answer is +∞. Callers see that value with `Status.OK`."""


class Solution(NamedTuple):
    """A result with one status and one error measure per item.

    `value` is NaN wherever `status` is not `Status.OK`. `residual` is the backward error of a
    dense solve, the relative error estimate of a quadrature, and 0 for a closed form.
    """

    value: Array
    status: Array
    residual: Array

    def __repr__(self) -> str:
        if not isinstance(self.status, Array) or isinstance(self.status, jax.core.Tracer):
            status = repr(self.status)
        elif self.status.ndim == 0:
            status = Status(int(self.status)).name
        else:
            status = f"<{format_counts(count_statuses(self.status))}>"
        return f"Solution(value={self.value!r}, status={status}, residual={self.residual!r})"


def tangent_of(solution: Solution, tangent: Array) -> Solution:
    """The tangent of a `Solution` whose status and residual are constant, for derivative rules."""
    return Solution(tangent, zero_from_primal(solution.status), jnp.zeros_like(solution.residual))


class SolveError(ValueError):
    """One concrete problem has no answer. `status` holds the cause."""

    def __init__(self, message: str, status: Status) -> None:
        super().__init__(message, status)
        self.status = status

    def __str__(self) -> str:
        return str(self.args[0])


class SolveWarning(RuntimeWarning):
    """Some items of a batch have no answer and are NaN."""


def first_failure(*checks: Array | tuple[Array, Status | np.int8]) -> Array:
    """Per item, the first code that is not OK. A check is codes, or a pair (failed, code)."""
    status = jnp.zeros((), jnp.int8)
    for check in reversed(checks):
        failed, code = (check[0], np.int8(check[1])) if isinstance(check, tuple) else (check, check)
        status = jnp.where(failed, code, status)
    return status


def per_item(flags: Array, like: Array) -> Array:
    """Append axes to one flag per item, so that it broadcasts against the items of `like`."""
    return flags.reshape(flags.shape + (1,) * (like.ndim - flags.ndim))


def count_statuses(status: Any) -> dict[Status, int]:
    """How many items have each status that occurs."""
    codes = np.asarray(status)
    if not codes.any():
        return {Status.OK: codes.size} if codes.size else {}
    counts = {code: int(np.count_nonzero(codes == code.value)) for code in Status}
    return {code: count for code, count in counts.items() if count}


def format_counts(counts: Mapping[Status, int]) -> str:
    """Format the counts of statuses, as in '12 UNSTABLE, 1 NOT_FINITE'."""
    return ", ".join(f"{count:,} {code.name}" for code, count in counts.items())


def failures(counts: Mapping[Status, int]) -> dict[Status, int]:
    return {code: count for code, count in sorted(counts.items()) if code != Status.OK}


def warn_of_failures(counts: Mapping[Status, int], advice: str, stacklevel: int) -> None:
    """Warn once, with counts by cause, if any item failed."""
    if failed := failures(counts):
        warnings.warn(
            f"{sum(failed.values()):,} of {sum(counts.values()):,} items failed and are NaN: "
            f"{format_counts(failed)}. {advice}",
            SolveWarning,
            stacklevel=stacklevel + 1,
        )


class _TracedFormula(NamedTuple):
    """The state of a user's formula for an observable, while JAX traces it."""

    trace: object
    method: str
    solutions: list[Solution]


_FORMULA: ContextVar[_TracedFormula | None] = ContextVar("formula", default=None)
_core: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
_trace = _core.get_opaque_trace_state


@contextlib.contextmanager
def gathered(method: str) -> Iterator[list[Solution]]:
    """Collect the solutions that `deliver` returns in this block, with `method` as the default.

    A user's formula gets its status from them. Solutions inside a further JAX transformation are
    not collected, since their arrays cannot leave it.
    """
    solutions: list[Solution] = []
    token = _FORMULA.set(_TracedFormula(_trace(), method, solutions))
    try:
        yield solutions
    finally:
        _FORMULA.reset(token)


def default_method() -> str:
    """The method that "auto" stands for. Inside a user's formula, it is that of the caller."""
    return formula.method if (formula := _FORMULA.get()) else "auto"


def untried_settings(status: Status, dtype: np.dtype, method: str) -> str:
    """The end of an explanation, with the settings that may help and are not in use."""
    inexact, settings = status in (Status.ILL_CONDITIONED, Status.NOT_CONVERGED), []
    if dtype == np.float32 and (inexact or status == Status.OVERFLOW):
        settings += ["float64" + " (JAX_ENABLE_X64=1)" * (runtime.precision() == "float32")]
    if inexact and method != "auto":
        settings += ["method='auto'"]
    return f". Try {' and '.join(settings)}" if settings else ""


def deliver(
    solution: Solution,
    full_output: bool,
    explanations: Mapping[Status, str],
    stacklevel: int = 3,
    method: str = "auto",
) -> Array | Solution:
    """Hand a solution to the caller: raise for one concrete failure, warn for a concrete batch."""
    is_concrete = not isinstance(solution.value, jax.core.Tracer)
    if is_concrete and (not full_output or runtime.on_cpu()):
        interrupts.wait_for(solution.value)
    if full_output:
        return solution
    if (formula := _FORMULA.get()) and formula.trace == _trace():
        formula.solutions.append(solution)
    elif is_concrete:
        status = np.asarray(solution.status)
        if np.count_nonzero(status):
            if status.ndim == 0:
                code = Status(int(status))
                advice = untried_settings(code, solution.residual.dtype, method)
                raise SolveError(explanations[code] + advice, code)
            advice = "Pass full_output=True for each item's status."
            warn_of_failures(count_statuses(status), advice, stacklevel)
    return solution.value


def exact(value: Array, status: Array) -> Solution:
    """Wrap the value of a closed form as a `Solution`, with a residual of 0."""
    return Solution(value, status, jnp.zeros(status.shape, value.real.dtype))
