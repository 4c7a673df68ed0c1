"""Describe which file to read, what is wanted from it, and what was found."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jaxou.base.paths import local_path


class LabelledArray(NamedTuple):
    values: np.ndarray
    rows: list[str] | None = None
    columns: list[str] | None = None


class Wanted(NamedTuple):
    """What the caller needs decides between the possible readings of a file."""

    kind: Literal["matrix", "profiles", "points"]
    usual: str
    """This variable or sheet is taken if there are several and the user names none."""
    fits: Callable[[LabelledArray], bool]
    parameters: Collection[str] | None = None
    """In a table of points, columns with these names must hold numbers."""


@dataclass(frozen=True)
class Source:
    """A source is a file, with the options that say how to read it."""

    path: Path
    variable: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    @classmethod
    def named(
        cls,
        name: str,
        folder: Path = Path(),
        *,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "Source":
        """Parse FILE or FILE:VARIABLE, where FILE may start with ~ or file://."""
        # Left whole, data.h5:/group/B would pass for a URL.
        inside = re.fullmatch(r"([^:]+\.\w+):(/(?!/).*)", name)
        whole = folder / local_path(f"{inside[1]}:" if inside else name)
        whole = Path(f"{whole}{inside[2]}") if inside else whole
        if not whole.exists():
            colons = [inside.end(1)] if inside else [i for i, c in enumerate(name) if c == ":"]
            for colon in reversed(colons):
                path = folder / local_path(name[:colon])
                if inside or path.is_file():
                    return cls(path, name[colon + 1 :], decimal, encoding)
        return cls(whole, None, decimal, encoding)

    def __str__(self) -> str:
        return f"{self.path}:{self.variable}" if self.variable else str(self.path)

    @property
    def is_matlab(self) -> bool:
        with self.path.open("rb") as file:
            return file.read(6) == b"MATLAB" or self.path.suffix.lower() == ".mat"
