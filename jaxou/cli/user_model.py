"""`--model FILE.py:NAME`, the only way in which a command runs a user's code."""

import hashlib
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple

import typer

from jaxou.base.arguments import check_choice
from jaxou.base.paths import local_path

_MODULE = "__model__"  # no worker of a cluster can import this, so its functions travel whole

ModelOption = Annotated[
    str | None,
    typer.Option(
        "--model",
        metavar="FILE.py:NAME",
        help="Run this Python file, and take its function NAME as the model.",
    ),
]


class UserModel(NamedTuple):
    """A function that returns a process, and the file that it comes from."""

    function: Callable[..., Any]
    name: str
    digest: str
    """A hash of the file, which changes with any edit."""
    definitions: Mapping[str, Callable[..., Any]]
    """The functions and classes that the file itself defines."""

    def observable(self, name: str) -> str | Callable[..., Any]:
        """What a spec means by a name: a function of the file, or else a known observable."""
        return self.definitions.get(name, name)


def load_model(reference: str | None) -> UserModel | None:
    """Run the file as a module, which may import its neighbours, and take the model from it."""
    if reference is None:
        return None
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise ValueError(f"--model needs FILE.py:NAME, such as beads.py:chain, not {reference!r}")
    path = local_path(file)
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    sys.path.append(str(path.resolve().parent))
    try:
        scope = runpy.run_path(str(path), run_name=_MODULE)
    except Exception as error:  # the user's code may raise anything
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise ValueError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from None
    callables = {key: x for key, x in scope.items() if callable(x)}
    defined = {k: x for k, x in callables.items() if getattr(x, "__module__", None) == _MODULE}
    if name not in callables:
        check_choice(f"function in {path}:", name, defined)
    return UserModel(callables[name], name, digest, defined)
