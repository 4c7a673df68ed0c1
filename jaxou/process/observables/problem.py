"""What a formula works with, and how a model replaces a formula by a cheaper one."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.base.status import Solution, Status, first_failure
from jaxou.linalg.matrices import outer, symmetric_part
from jaxou.process.definition.base import Process
from jaxou.stationary.options import Quantity

Subject = TypeVar("Subject", bound=Process, covariant=True)
Special = TypeVar("Special", bound=Process)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Problem(Generic[Subject]):
    """A batch of processes, while one observable is traced.

    Formulas return plain arrays, and note here what can go wrong. The first failure that was noted
    for an item becomes its status, and its value may then be anything.
    """

    def __init__(self, process: Subject, method: str) -> None:
        self.process, self.method, self.parity = process, method, process.parity
        self.n = process._n
        """The number of variables. In a sweep, the arrays may have padding beyond them."""
        self.known: dict[object, Any] = {}
        self._checks: list[Array | tuple[Array, Status]] = []
        self._residual: Array | None = None

    @cached_property
    def B(self) -> Array:
        return self.process.B

    @cached_property
    def D(self) -> Array:
        return symmetric_part(self.process.D)

    @cached_property
    def one(self) -> Array:
        return jnp.eye(self.process.N, dtype=self.process.dtype)

    @cached_property
    def inside(self) -> Array:
        """Which variables are not padding."""
        return jnp.arange(self.process.N) < self.n

    def invertible(self, matrix: Array) -> Array:
        """With 1 in place of its padding."""
        return (
            matrix if isinstance(self.n, int) else jnp.where(outer(self.inside), matrix, self.one)
        )

    def require(self, status: Array) -> None:
        """Fail wherever this status is not OK."""
        self._checks.append(status)

    def refuse(self, failed: Array, status: Status) -> None:
        self._checks.append((failed, status))

    def accept(self, solution: Solution) -> Array:
        """The value of a solution, whose failures become the problem's."""
        self.require(solution.status)
        self._residual = solution.residual if self._residual is None else self._residual
        return solution.value

    def solve(self, quantity: Quantity) -> Array:
        """From the dense solvers."""
        return self.accept(self.process._solve(quantity, self.method))

    @property
    def status(self) -> Array:
        """Of each item, so far."""
        return first_failure(*self._checks)

    def answer(
        self, formula: Callable[["Problem[Subject]"], Array], shape: tuple[int, ...]
    ) -> Solution:
        """Run a formula for items of that shape. In it, `@` has full precision on a GPU too."""
        with jax.default_matmul_precision("highest"):
            value = formula(self)
        status = jnp.broadcast_to(self.status, shape)
        residual = jnp.zeros((), self.process.dtype) if self._residual is None else self._residual
        return Solution(value, status, jnp.broadcast_to(residual, shape))


class Formula(Generic[Arguments, Result]):
    """A function of a problem, from B and D alone, for which a model may have a shortcut."""

    def __init__(self, general: Callable[Concatenate[Problem[Process], Arguments], Result]) -> None:
        self.general = general
        self._shortcuts: dict[type, tuple[Callable[..., Result], bool]] = {}
        self._on_subspace: Callable[..., Result] | None = None

    def __call__(
        self, p: Problem[Process], /, *arguments: Arguments.args, **named: Arguments.kwargs
    ) -> Result:
        function: Callable[..., Result] = self.general
        for model in reversed(type(p.process).__mro__):
            shortcut, always = self._shortcuts.get(model, (function, False))
            function = shortcut if always or p.method == "auto" else function
        if self._on_subspace and p.process.conserved is not None:
            function = self._on_subspace
        if arguments or named:
            return function(p, *arguments, **named)
        if self not in p.known:
            p.known[self] = function(p)
        return p.known[self]

    def shortcut(
        self, model: type[Special], *, always: bool = False
    ) -> Callable[[Callable[Concatenate[Problem[Special], Arguments], Result]], None]:
        """Use the decorated function for this model, if the method is "auto" or `always`."""

        def register(function: Callable[..., Result]) -> None:
            self._shortcuts[model] = function, always

        return register

    def on_subspace(self, function: Callable[..., Result]) -> None:
        """Use the decorated function for a process with conservation laws."""
        self._on_subspace = function
