"""The one compiled program of a search: the objective and the constraints, with their gradients."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base import runtime
from jaxou.base.status import SolveError, Status, first_failure, gathered
from jaxou.extremal.batches import in_batches, marked
from jaxou.extremal.parameters.statement import Unknowns
from jaxou.extremal.request import Wanted, as_number, check_objective
from jaxou.process.core import OUProcess
from jaxou.process.failures.diagnosis import Explanations
from jaxou.process.observables.declaration import OBSERVABLES
from jaxou.process.observables.stationary import require_stationary_state
from jaxou.sweeping.plan.program import compiler_options
from jaxou.transforms.promotion import standard_promotion

_ROWS_ON_CPU = 64  # a smaller batch wastes less when few starts are still on their way
_ROLES = "objective", "constraint"
_MOST_PROGRAMS = 16
_PROGRAMS: dict[object, Callable[..., Any]] = {}


class Values(NamedTuple):
    """The objective and then each constrained quantity, for a batch of unknowns."""

    values: np.ndarray
    gradients: np.ndarray
    status: np.ndarray


class Quantities:
    """What a model's objective and constraints are at any values of the unknowns."""

    def __init__(
        self, model: Callable[..., Any], unknowns: Unknowns, wanted: Sequence[Wanted], rows: int
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a function that returns a process, not {model!r:.60}")
        for place, x in enumerate(wanted):
            check_objective(x, _ROLES[place > 0])
        self.model, self.unknowns, self.wanted = model, unknowns, wanted
        self._rows = min(rows, _ROWS_ON_CPU) if runtime.on_cpu() else rows
        try:
            self._program = _compiled(jax.vmap(self._at), (self._rows, len(unknowns.start)))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "the search needs gradients, so JAX must be able to trace the model, the objective "
                "and the constraints: use jax.numpy instead of NumPy, and no float() or `if` on a "
                "value"
            ) from error
        _, _, status, stability = self._run(unknowns.start[None])
        # A search that begins at an unstable process, say to raise the gap, may visit others.
        self._must_be_stable = bool(status[0] or stability[0] != Status.UNSTABLE)

    def __call__(self, v: np.ndarray) -> Values:
        """Evaluate each row of v. Where the status is not OK, the values may be NaN."""
        values, gradients, status, stability = self._run(v)
        unstable = self._must_be_stable & (stability == Status.UNSTABLE)
        values[unstable] = np.nan
        finite = np.isfinite(values).all(axis=1) & np.isfinite(gradients).all(axis=(1, 2))
        status[(status == 0) & ~finite] = Status.NOT_FINITE
        status[unstable] = Status.UNSTABLE
        return Values(values, gradients, status)

    def process(self, v: Any) -> OUProcess:
        process = self.model(**self.unknowns.parameters(v))
        if not isinstance(process, OUProcess):
            raise TypeError(f"the model must return one process, not {process!r:.60}")
        if process.batch_shape:
            raise TypeError(
                f"the model must return one process, not a batch of shape {process.batch_shape}. "
                "Only the limits of the constraints can be arrays of problems"
            )
        return process

    def explain_start(self, status: Status) -> NoReturn:
        """Raise an error that says why the start is invalid."""
        message = "the objective, a constraint or one of their gradients is not finite"
        if status != Status.NOT_FINITE:
            message = Explanations(self.process(jnp.asarray(self.unknowns.start))).get(
                status, status.name
            )
        raise SolveError(f"no valid start was found near the one given, where {message}", status)

    def _run(self, v: np.ndarray) -> list[np.ndarray]:
        with jax.disable_jit(False):
            return in_batches(self._program, self._rows, v)

    def _at(self, v: Array) -> tuple[Array, ...]:
        # Each quantity has its own backward pass. The compiler shares what they have in common.
        places = range(len(self.wanted))
        each = [jax.value_and_grad(partial(self._one, i), has_aux=True)(v) for i in places]
        stability = jnp.zeros((), jnp.int8)
        if not any(map(_needs_stability, self.wanted)):
            stability = require_stationary_state.solve("auto", self.process(v)).status
        return (
            marked(jnp.stack([value for (value, _), _ in each])),
            marked(jnp.stack([gradient for _, gradient in each])),
            first_failure(*(status for (_, status), _ in each)),
            stability,
        )

    def _one(self, place: int, v: Array) -> tuple[Array, Array]:
        wanted = self.wanted[place]
        with gathered("auto") as solutions:
            process = self.process(v)
            if isinstance(wanted, str):
                wanted = OBSERVABLES[wanted].as_called(type(process)).as_function()
            value = jnp.asarray(as_number(wanted(process), _ROLES[place > 0]), v.dtype)
        status = first_failure(*(x.status.max(initial=0) for x in solutions), process._validity())
        return jnp.where(status == 0, value, jnp.nan), status


def _compiled(function: Callable[..., Any], shape: tuple[int, int]) -> Callable[..., Any]:
    """Trace a function afresh, since it may read globals that change, but compile it only once."""
    with jax.disable_jit(False):
        lowered = jax.jit(standard_promotion(function)).lower(np.zeros(shape))
    text = lowered.as_text()
    if "callback" in text or "jax.const" in text:  # then the text is not the whole program
        return lowered.compile()
    key = hashlib.sha256(text.encode()).digest(), jnp.zeros(()).device
    _PROGRAMS[key] = _PROGRAMS.pop(key) if key in _PROGRAMS else lowered.compile(compiler_options())
    if len(_PROGRAMS) > _MOST_PROGRAMS:
        del _PROGRAMS[next(iter(_PROGRAMS))]
    return _PROGRAMS[key]


def _needs_stability(wanted: Wanted) -> bool:
    """Whether it is known to fail for an unstable process."""
    return (
        isinstance(wanted, str) and OBSERVABLES[wanted].solves and not OBSERVABLES[wanted].is_users
    )
