"""Faults in the user's input become one line on standard error, with no traceback."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import typer

from jaxou.base.paths import local_path
from jaxou.sweeping.plan.identity import DifferentResultError


@contextlib.contextmanager
def reported(source: Path | None = None) -> Iterator[None]:
    """Print a fault, after the name of the file it comes from, and exit with status 2."""
    try:
        yield
    except DifferentResultError as error:
        _fail(f"{error}. Choose another path, or replace it with --force.")
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError as error:
        _fail(f"out of memory. {error}")
    except (TypeError, ValueError) as error:
        _fail(f"{source}: {error}" if source else str(error))


def as_path(name: str) -> Path:
    """Convert an argument that names a file to a path, or report why it is none."""
    with reported():
        return local_path(name)


def printable(line: str) -> str:
    """Escape control characters, so that those from a file cannot act on the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in line)


def _fail(message: str) -> None:
    typer.echo(f"error: {printable(message)}", err=True)
    raise typer.Exit(2)
