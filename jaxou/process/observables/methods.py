"""An observable as a method of a process: its signature, and its type for a type checker."""

import inspect
from collections.abc import Iterable
from typing import Literal, Protocol, overload

from jax import Array

from jaxou.base.status import Solution
from jaxou.base.types import ArrayLike, MethodName


class Method(Protocol):
    @overload
    def __call__(self, *, method: MethodName = ..., full_output: Literal[False] = ...) -> Array: ...
    @overload
    def __call__(self, *, method: MethodName = ..., full_output: Literal[True]) -> Solution: ...
    @overload
    def __call__(self, *, method: MethodName = ..., full_output: bool) -> Array | Solution: ...


class MethodWithArguments(Protocol):
    @overload
    def __call__(
        self,
        *arguments: ArrayLike | None,
        method: MethodName = ...,
        full_output: Literal[False] = ...,
        **named: ArrayLike | None,
    ) -> Array: ...
    @overload
    def __call__(
        self,
        *arguments: ArrayLike | None,
        method: MethodName = ...,
        full_output: Literal[True],
        **named: ArrayLike | None,
    ) -> Solution: ...
    @overload
    def __call__(
        self,
        *arguments: ArrayLike | None,
        method: MethodName = ...,
        full_output: bool,
        **named: ArrayLike | None,
    ) -> Array | Solution: ...


def public_signature(arguments: Iterable[inspect.Parameter], solves: bool) -> inspect.Signature:
    """From the arguments of a formula."""
    make, keyword = inspect.Parameter, inspect.Parameter.KEYWORD_ONLY
    parameters = [make("self", make.POSITIONAL_OR_KEYWORD)]
    for x in arguments:
        parameters += [x.replace(annotation=_Name("ArrayLike" + " | None" * (x.default is None)))]
    parameters += [make("method", keyword, default="auto", annotation=MethodName)] * solves
    parameters += [make("full_output", keyword, default=False, annotation=bool)]
    return inspect.Signature(parameters, return_annotation=_Name("Array | Solution"))


class _Name(str):
    """An annotation that `help` shows as it is written."""

    def __repr__(self) -> str:
        return str(self)
