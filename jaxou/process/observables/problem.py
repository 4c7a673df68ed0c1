"""What a formula works with, and how a model replaces a formula by a cheaper one."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.base import runtime
from jaxou.base.status import Solution, Status, first_failure
from jaxou.linalg.matrices import outer, symmetric_part
from jaxou.process.definition.base import Process
from jaxou.stationary.options import Quantity

Subject = TypeVar("Subject", bound=Process, covariant=True)
Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Problem(Generic[Subject]):
    """A batch of processes, while one observable is traced.

    Formulas return plain arrays, and note here what can go wrong. The first failure that was noted
    for an item becomes its status, and its value may then be anything.
    """

    is_trial = False
    """Whether a formula may refuse hard items as ILL_CONDITIONED, to compile sooner."""

    def __init__(self, process: Subject, method: str) -> None:
        self.process, self.method, self.parity = process, method, process.parity
        self.n = process._n
        """The number of variables. In a sweep, the arrays may have padding beyond them."""
        self.known: dict[object, Any] = {}
        """The results of the formulas without arguments, so that each is computed once."""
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
        """The matrix with the identity in place of its padding."""
        return (
            matrix if isinstance(self.n, int) else jnp.where(outer(self.inside), matrix, self.one)
        )

    def check_memory(self, what: str, shape: tuple[int, ...], numbers: int) -> None:
        """Refuse to hold that many numbers for each of the times or states in an array's shape."""
        count, process = math.prod(shape), self.process
        runtime.check_memory(
            f"{what} at N = {process.N:,} and {count:,} times or states",
            count * numbers * process.dtype.itemsize,
            "Ask for fewer of them at once",
        )

    def require(self, status: Array) -> None:
        """Fail wherever this status is not OK."""
        self._checks.append(status)

    def refuse(self, failed: Array, status: Status) -> None:
        """Give this status to the items where `failed` is true."""
        self._checks.append((failed, status))

    def accept(self, solution: Solution) -> Array:
        """Return the value of a solution, and note its failures and its residual."""
        self.require(solution.status)
        self._residual = solution.residual if self._residual is None else self._residual
        return solution.value

    def solve(self, quantity: Quantity) -> Array:
        """Get S, Q, Φ or a current from the dense solver."""
        return self.accept(self.process._solve(quantity, self.method))

    @property
    def status(self) -> Array:
        """The first failure that has been noted for each item."""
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


class Shortcut(NamedTuple):
    """A model's own way to compute what a formula does."""

    function: Callable[..., Any]
    always: bool = False
    """Whether it also serves when the caller names a dense method."""
    all_sizes: Callable[..., Solution] | None = None
    """Given a process and increasing sizes up to its own, it returns the value at each size.

    The sizes are on the last axis. A sweep over N then takes one pass.
    """
    is_users: bool = False
    """Whether a user wrote it. It then gets no padding, and no subclass with another `__init__`."""


class Formula(Generic[Arguments, Result]):
    """A function of a problem, from B and D alone, for which a model may have a shortcut."""

    def __init__(self, general: Callable[Concatenate[Problem[Process], Arguments], Result]) -> None:
        self.general = general
        self._on_subspace: Callable[..., Result] | None = None

    def __call__(
        self, p: Problem[Process], /, *arguments: Arguments.args, **named: Arguments.kwargs
    ) -> Result:
        function: Callable[..., Result] = self.general
        if shortcut := self.shortcut_of(type(p.process), p.method):
            function = shortcut.function
        elif self._on_subspace and p.process.conserved is not None:
            function = self._on_subspace
        if arguments or named:
            return function(p, *arguments, **named)
        if self not in p.known:
            p.known[self] = function(p)
        return p.known[self]

    def shortcut_of(self, kind: type[Process], method: str) -> Shortcut | None:
        """The shortcut that this class has or inherits, or None if the general formula applies."""
        for model in kind._models():
            shortcut = vars(model).get("_shortcuts", {}).get(self)
            if shortcut and shortcut.is_users and kind.__init__ is not model.__init__:
                continue
            if shortcut and (shortcut.always or method == "auto"):
                return shortcut
        return None

    def shortcut(
        self,
        model: type[Process],
        *,
        always: bool = False,
        all_sizes: Callable[..., Solution] | None = None,
    ) -> Callable[[Function], Function]:
        """Use the decorated function for this model. `Shortcut` explains the options."""
        if not (isinstance(model, type) and issubclass(model, Process)):
            raise TypeError(f"a shortcut is for a subclass of OUProcess, not for {model!r:.60}")

        def register(function: Function) -> Function:
            formula = self._for_a_batch(function)
            shortcut = Shortcut(formula, always, all_sizes, is_users=formula is not function)
            model._shortcuts = {**vars(model).get("_shortcuts", {}), self: shortcut}
            if shortcut.is_users:
                model._takes_padding = False
                jax.clear_caches()  # a program that was compiled before would not use it
            return function

        return register

    def on_subspace(self, function: Function) -> Function:
        """Use the decorated function for a process with conservation laws."""
        self._on_subspace = function
        return function

    def _for_a_batch(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function
