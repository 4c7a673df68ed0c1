"""Which file to read, and what the reader is after."""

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
    """What the caller needs, which decides between the readings of a file."""

    kind: Literal["matrix", "profiles", "points"]
    usual: str
    """The variable or sheet to take among many."""
    fits: Callable[[LabelledArray], bool]
    parameters: Collection[str] | None = None
    """For points, the columns that must hold numbers, if they are known."""


@dataclass(frozen=True)
class Source:
    """A file, and how to read it."""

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
        """From FILE or FILE:VARIABLE. FILE may start with ~ or file://."""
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
