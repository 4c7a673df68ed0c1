"""The signature that `help` shows for an observable, and the kinds of its arguments."""

import inspect
from collections.abc import Iterable
from typing import Annotated, get_args, get_origin

from jaxou.base.types import MethodName
from jaxou.process.observables.arguments import STATES
from jaxou.transforms.devices import Kind


def kind_of(parameter: inspect.Parameter) -> Kind:
    """Whether an argument is a time, a number or a state, by its annotation or else by its name."""
    for declared in (parameter.annotation, *get_args(parameter.annotation)):
        if get_origin(declared) is Annotated and isinstance(get_args(declared)[1], Kind):
            return get_args(declared)[1]
    rank = STATES.get(parameter.name, 0)
    return Kind(rank, follows_batch=rank == 0)


def public_signature(arguments: Iterable[inspect.Parameter], solves: bool) -> inspect.Signature:
    """The signature of the method: self, the formula's arguments, `method` and `full_output`."""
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
