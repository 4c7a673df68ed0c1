"""What the observables ask of a process. A model answers from its own parameters."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Solution, Status, first_failure
from jaxou.linalg.cholesky import factor
from jaxou.linalg.matrices import MATRIX, mixes_parities
from jaxou.process.definition.explanations import EXPLANATIONS
from jaxou.process.definition.pytree import Parameters, fill_padding
from jaxou.stationary.options import Quantity
from jaxou.stationary.primitive import ProcessArrays, solve_stationary
from jaxou.transforms.promotion import standard_promotion

_MORE_MATRICES = {
    "observed_entropy_production": 200,
    "transfer_entropy": 60,
    "most_precise_current": 36,
}
"""The observables that hold more than 16 matrices for each item, with how many they hold."""


def dense_workspace(observable: str, N: int, has_laws: bool) -> int:
    """Roughly how many numbers one item holds in the general formula of an observable."""
    return (_MORE_MATRICES.get(observable, 16) + 8 * has_laws) * N**2


class Constructor(NamedTuple):
    """What sweeps and searches may assume about the arguments of a class.

    A subclass may take other arguments, so it does not inherit this.
    """

    axes: Mapping[str, str] = {}
    """For each argument that may have labels, a letter per axis, such as "nn" for a matrix."""
    ranks: Mapping[str, int] = {}
    """How many axes an argument has at one point of a grid, if it is no number."""
    any_size: bool = False
    """Whether the process of size n is the first n variables of a larger one (`_restricted`)."""


class Process(Parameters):
    """B, D, the parity and the conservation laws, with the methods that a model may replace."""

    _constructor: ClassVar[Constructor]
    _shortcuts: ClassVar[Mapping[Any, Any]]
    """The faster formulas that were registered for this class itself, by the one they replace."""
    _takes_padding: ClassVar[bool] = True
    """Whether a sweep may pad it to a larger size. A user's code would not expect that."""
    _can_be_padded: ClassVar[bool] = True
    """Whether processes of different sizes can have one pytree structure at all."""
    _changes_matrices: ClassVar[bool]
    """Whether this subclass overrides B, D, the parity or the laws of the model it inherits."""
    _from_structure: ClassVar[tuple[str, ...]] = (
        *("_validity", "_solve", "_workspace", "_shared_workspace"),
        *("_explanations", "_diagnosis", "_for_zero_mode", "_baths", "_for_search"),
    )
    """The attributes that rely on a model's own B and D, which such a subclass must not inherit."""

    _ranks: ClassVar[Mapping[str, int]] = {"B": 2, "D": 2, "parity": 1, "conserved": 2}
    _explanations: ClassVar[Mapping[Status, str]] = EXPLANATIONS
    _for_zero_mode: ClassVar[str] = ""
    """The advice to give if B has a zero eigenvalue, in a model with its own error messages."""

    def __init_subclass__(cls) -> None:
        """A subclass that gives a model other matrices starts again from the general methods."""
        super().__init_subclass__()
        parent = next(base for base in cls.__bases__ if issubclass(base, Process))
        cls._changes_matrices = "_ranks" not in vars(cls) and any(
            inspect.getattr_static(cls, name) is not inspect.getattr_static(parent, name)
            for name in ("B", "D", "parity", "conserved")
        )
        if cls._changes_matrices:
            cls._takes_padding = False
            for name in {*cls._from_structure} - {*vars(cls)}:
                owners = [base for base in cls.__mro__ if name in vars(base)]
                if owners:
                    setattr(cls, name, vars(owners[-1])[name])

    @classmethod
    def _models(cls) -> Iterator[type["Process"]]:
        """This class and its bases, nearest first, as far as they have the same B and D."""
        for model in cls.__mro__:
            if issubclass(model, Process):
                yield model
            if vars(model).get("_changes_matrices"):
                return

    @property
    def B(self) -> Array:
        """The friction matrix, of shape (..., N, N)."""
        return self._arrays["B"]

    @property
    def D(self) -> Array:
        """The diffusion matrix, of shape (..., N, N)."""
        return self._arrays["D"]

    @property
    def parity(self) -> Array | None:
        """The sign of each variable under time reversal, or None if all are even."""
        return self._arrays.get("parity")

    @property
    def conserved(self) -> Array | None:
        """The conservation laws L, of shape (..., k, N), or None."""
        return self._arrays.get("conserved")

    def _validity(self) -> Array:
        """The status of each item's parameters. It does not ask whether B is stable."""
        noise = factor(lax.stop_gradient(self.D)).status
        if self.conserved is not None:  # the signs of D are judged on the subspace
            noise = jnp.where(noise == Status.NOT_POSITIVE, 0, noise)
        return first_failure(
            (~jnp.isfinite(self.B).all(axis=MATRIX), Status.NOT_FINITE),
            noise,
            (mixes_parities(self.D, self.parity), Status.MIXED_PARITY),
        )

    def _diagnosis(self, status: Status) -> str | None:
        """A model's own account of why one concrete process has this status, if it has one."""
        return None

    def _own_axes(self, dims: Sequence[str]) -> dict[str, int]:
        """The names and lengths of the axes for which an observable's `dims` stand."""
        return {dim: self._bath_count if dim.endswith("bath") else self.N for dim in dims}

    def _operand(self, observable: object, method: str) -> Self:
        """The process as an observable's program takes it, perhaps with its shared arrays apart."""
        return self

    def _solve(self, quantity: Quantity, method: str) -> Solution:
        """Get S, Q, Φ or a current from the dense solver."""
        return solve_stationary(quantity, method, ProcessArrays(self.B, self.D, self.parity))

    def _workspace(self, observable: str, method: str) -> int:
        """Roughly how many numbers one item holds while the observable is computed."""
        return dense_workspace(observable, self.N, self.conserved is not None)

    def _shared_workspace(self) -> int:
        """How many more numbers a batch holds once, whatever its size."""
        return 0

    @property
    def _bath_count(self) -> int:
        return 0

    def _with_idle_baths(self, count: int) -> Self:
        """Add uncoupled baths up to that count. Padding a network has added them already."""
        return self

    @standard_promotion
    def _padded(self, N: int) -> Self:
        """The same process, padded to N variables."""
        batch, extra = [(0, 0)] * len(self.batch_shape), (0, N - self.N)
        arrays = {
            k: fill_padding(jnp.pad(self._arrays[k], [*batch, extra, extra]), self.N) for k in "BD"
        }
        if self.parity is not None:
            arrays["parity"] = jnp.pad(self.parity, [*batch, extra], constant_values=1)
        if self.conserved is not None:  # the number of laws may depend on the size too
            more = (0, max(N - self.conserved.shape[-2], 0))
            arrays["conserved"] = jnp.pad(self.conserved, [*batch, more, extra])
        return self._replace(N, None, **arrays)._restricted(self.N)
