"""The types of the observables as methods, which tell a type checker the names of the arguments.

Each gives an array, or a `Solution` if `full_output` is true. tests/process/test_methods.py checks
that these agree with the formulas.
"""

from collections.abc import Callable, Iterable
from typing import Any, Literal, Protocol, TypedDict, TypeVar, Unpack, overload

from jax import Array

from jaxou.base.status import Solution
from jaxou.base.types import ArrayLike, MethodName

Bound = TypeVar("Bound", covariant=True)
Function = TypeVar("Function", bound=Callable[..., Any])
Optional = ArrayLike | None
Selection = ArrayLike | Iterable[Any]


class Unbound(Protocol):
    """An observable as a function of a process, which a model can give a shortcut."""

    def __call__(self, process: Any, /, *arguments: Any, **named: Any) -> Any: ...
    def shortcut(self, model: type) -> Callable[[Function], Function]: ...


class Method(Protocol[Bound]):
    """A class attribute that has the type `Bound` on a process, and `Unbound` on the class."""

    @overload
    def __get__(self, process: None, owner: type, /) -> Unbound: ...
    @overload
    def __get__(self, process: object, owner: type, /) -> Bound: ...


# The keywords of a call that returns an array, a `Solution`, or either. Those that end in `By`
# also have `method`.
Plain = TypedDict("Plain", {"full_output": Literal[False]}, total=False)  # noqa: UP013
Full = TypedDict("Full", {"full_output": Literal[True]})  # noqa: UP013
Either = TypedDict("Either", {"full_output": bool})  # noqa: UP013


class PlainBy(Plain, total=False):
    method: MethodName


class FullBy(Full, total=False):
    method: MethodName


class EitherBy(Either, total=False):
    method: MethodName


class Stationary(Protocol):
    @overload
    def __call__(self, **options: Unpack[PlainBy]) -> Array: ...
    @overload
    def __call__(self, **options: Unpack[FullBy]) -> Solution: ...
    @overload
    def __call__(self, **options: Unpack[EitherBy]) -> Array | Solution: ...


class OfFriction(Protocol):
    @overload
    def __call__(self, **options: Unpack[Plain]) -> Array: ...
    @overload
    def __call__(self, **options: Unpack[Full]) -> Solution: ...
    @overload
    def __call__(self, **options: Unpack[Either]) -> Array | Solution: ...


class AtState(Protocol):
    @overload
    def __call__(self, x: ArrayLike, **options: Unpack[PlainBy]) -> Array: ...
    @overload
    def __call__(self, x: ArrayLike, **options: Unpack[FullBy]) -> Solution: ...
    @overload
    def __call__(self, x: ArrayLike, **options: Unpack[EitherBy]) -> Array | Solution: ...


class WithTolerance(Protocol):
    @overload
    def __call__(self, rtol: Optional = None, **options: Unpack[PlainBy]) -> Array: ...
    @overload
    def __call__(self, rtol: Optional = None, **options: Unpack[FullBy]) -> Solution: ...
    @overload
    def __call__(self, rtol: Optional = None, **options: Unpack[EitherBy]) -> Array | Solution: ...


class AtFrequency(Protocol):
    @overload
    def __call__(self, omega: ArrayLike, **options: Unpack[PlainBy]) -> Array: ...
    @overload
    def __call__(self, omega: ArrayLike, **options: Unpack[FullBy]) -> Solution: ...
    @overload
    def __call__(self, omega: ArrayLike, **options: Unpack[EitherBy]) -> Array | Solution: ...


class AtLag(Protocol):
    @overload
    def __call__(self, tau: ArrayLike, **options: Unpack[PlainBy]) -> Array: ...
    @overload
    def __call__(self, tau: ArrayLike, **options: Unpack[FullBy]) -> Solution: ...
    @overload
    def __call__(self, tau: ArrayLike, **options: Unpack[EitherBy]) -> Array | Solution: ...


class Response(Protocol):
    @overload
    def __call__(self, tau: ArrayLike, **options: Unpack[Plain]) -> Array: ...
    @overload
    def __call__(self, tau: ArrayLike, **options: Unpack[Full]) -> Solution: ...
    @overload
    def __call__(self, tau: ArrayLike, **options: Unpack[Either]) -> Array | Solution: ...


class AtTime(Protocol):
    @overload
    def __call__(self, t: ArrayLike, **options: Unpack[Plain]) -> Array: ...
    @overload
    def __call__(self, t: ArrayLike, **options: Unpack[Full]) -> Solution: ...
    @overload
    def __call__(self, t: ArrayLike, **options: Unpack[Either]) -> Array | Solution: ...


class AtTwoTimes(Protocol):
    @overload
    def __call__(self, t: ArrayLike, s: ArrayLike, **options: Unpack[Plain]) -> Array: ...
    @overload
    def __call__(self, t: ArrayLike, s: ArrayLike, **options: Unpack[Full]) -> Solution: ...
    @overload
    def __call__(
        self, t: ArrayLike, s: ArrayLike, **options: Unpack[Either]
    ) -> Array | Solution: ...


class Mean(Protocol):
    @overload
    def __call__(self, t: ArrayLike, x0: ArrayLike, **options: Unpack[Plain]) -> Array: ...
    @overload
    def __call__(self, t: ArrayLike, x0: ArrayLike, **options: Unpack[Full]) -> Solution: ...
    @overload
    def __call__(
        self, t: ArrayLike, x0: ArrayLike, **options: Unpack[Either]
    ) -> Array | Solution: ...


class Covariance(Protocol):
    @overload
    def __call__(self, t: ArrayLike, S0: Optional = None, **options: Unpack[Plain]) -> Array: ...
    @overload
    def __call__(self, t: ArrayLike, S0: Optional = None, **options: Unpack[Full]) -> Solution: ...
    @overload
    def __call__(
        self, t: ArrayLike, S0: Optional = None, **options: Unpack[Either]
    ) -> Array | Solution: ...


class Correlation(Protocol):
    @overload
    def __call__(
        self, t: ArrayLike, s: ArrayLike, S0: Optional = None, **options: Unpack[Plain]
    ) -> Array: ...
    @overload
    def __call__(
        self, t: ArrayLike, s: ArrayLike, S0: Optional = None, **options: Unpack[Full]
    ) -> Solution: ...
    @overload
    def __call__(
        self, t: ArrayLike, s: ArrayLike, S0: Optional = None, **options: Unpack[Either]
    ) -> Array | Solution: ...


class Transient(Protocol):
    @overload
    def __call__(
        self, t: ArrayLike, x0: ArrayLike, S0: Optional = None, **options: Unpack[PlainBy]
    ) -> Array: ...
    @overload
    def __call__(
        self, t: ArrayLike, x0: ArrayLike, S0: Optional = None, **options: Unpack[FullBy]
    ) -> Solution: ...
    @overload
    def __call__(
        self, t: ArrayLike, x0: ArrayLike, S0: Optional = None, **options: Unpack[EitherBy]
    ) -> Array | Solution: ...


class OfCurrent(Protocol):
    @overload
    def __call__(self, weights: Optional = None, **options: Unpack[PlainBy]) -> Array: ...
    @overload
    def __call__(self, weights: Optional = None, **options: Unpack[FullBy]) -> Solution: ...
    @overload
    def __call__(
        self, weights: Optional = None, **options: Unpack[EitherBy]
    ) -> Array | Solution: ...


class AtTilt(Protocol):
    @overload
    def __call__(
        self, k: ArrayLike, weights: Optional = None, **options: Unpack[PlainBy]
    ) -> Array: ...
    @overload
    def __call__(
        self, k: ArrayLike, weights: Optional = None, **options: Unpack[FullBy]
    ) -> Solution: ...
    @overload
    def __call__(
        self, k: ArrayLike, weights: Optional = None, **options: Unpack[EitherBy]
    ) -> Array | Solution: ...


class AtRate(Protocol):
    @overload
    def __call__(
        self, j: ArrayLike, weights: Optional = None, **options: Unpack[PlainBy]
    ) -> Array: ...
    @overload
    def __call__(
        self, j: ArrayLike, weights: Optional = None, **options: Unpack[FullBy]
    ) -> Solution: ...
    @overload
    def __call__(
        self, j: ArrayLike, weights: Optional = None, **options: Unpack[EitherBy]
    ) -> Array | Solution: ...


class OfPart(Protocol):
    @overload
    def __call__(self, part: Selection, **options: Unpack[PlainBy]) -> Array: ...
    @overload
    def __call__(self, part: Selection, **options: Unpack[FullBy]) -> Solution: ...
    @overload
    def __call__(self, part: Selection, **options: Unpack[EitherBy]) -> Array | Solution: ...


class OfSeen(Protocol):
    @overload
    def __call__(self, observed: Selection, **options: Unpack[PlainBy]) -> Array: ...
    @overload
    def __call__(self, observed: Selection, **options: Unpack[FullBy]) -> Solution: ...
    @overload
    def __call__(self, observed: Selection, **options: Unpack[EitherBy]) -> Array | Solution: ...
