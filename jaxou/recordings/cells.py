"""Tell what a cell holds, including a number that has brackets, a unit or other marks."""

import enum
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MISSING = frozenset(
    ["", "-", "--", "–", "—", ".", "?", "NA", "na", "N/A", "n/a", "<NA>", "NaT", "NaN", "nan",
     "None", "null", "NULL", "missing", "#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "MM",
     *("*" * n for n in range(3, 25))]
)  # fmt: skip
_DIGITS = r"(?:\d+(?:[.,'’ \xa0\u202f]\d+)*\.?|[.,]\d+)(?:[eE][-+]?\d+)?"
_MARKED = re.compile(
    # A word before the number must be set apart, and the number must have a fraction, so that
    # `ID12` and `run 1` stay labels.
    r"(?P<sign>[-+−]?)(?P<before>[^\w\s+−.,#-]{0,3} ?|[^\W\d][\w.]{0,11} ?[ (=](?=-?\d+[.,]\d))"
    rf"(?P<number>[-+−]?{_DIGITS})"
    rf"(?P<error>(?:\s*(?:±|\+/?-|[-+/(])\s*{_DIGITS}\)?)?)"
    r"\s*(?P<after>(?:[^\d\s]{1,16}\d?(?: [^\d\s]{1,8}\d?){0,2}\)?)?)"
)
_INSIDE = re.compile(r"-?\d+[.,]\d+|(?<![\w-])-?\d+\b")


class CellKind(enum.Enum):
    """This tells what a cell, or most of a column, holds."""

    NUMBERS = enum.auto()
    DATES = enum.auto()
    CLOCK = enum.auto()
    """These are times of day, or durations."""
    TEXT = enum.auto()
    EMPTY = enum.auto()
    """A column that starts empty may still have values further down."""
    COORDINATE = enum.auto()
    """These are numbers that a netCDF file marks as labels."""


class MarkedNumber(NamedTuple):
    """This is a cell such as `1.5 V`, `$1.50`, `1.5-` or `(1.5)`, taken apart."""

    number: str
    marks: str
    """This is the cell with # in place of the number, as in `#V`, without enclosing brackets."""
    is_bracketed: bool

    @property
    def is_unit(self) -> bool:
        """Whether the marks only give a unit, unlike those of `<0.1`, `1.5±0.2` or `1/2`."""
        return bool(re.fullmatch(r"([$€£¥]|[A-Z]{3})?#(([^\W\d]|[%‰°$€£¥/]).*)?", self.marks))


def marked_number(cell: str) -> MarkedNumber | None:
    """Take apart a cell that is mainly a number, or return None for any other."""
    bare, brackets = re.subn(r"^(\W?)\((.+)\)(?=\D*$)", r"\1\2", cell[:80])
    if not (match := _MARKED.fullmatch(re.sub(r"^([\d.,]+)-$", r"-\1", bare.strip()))):
        return None
    marks = f"{match['before'].strip()}#{'±' * bool(match['error'])}{match['after']}"
    return MarkedNumber(match["sign"] + match["number"], marks, bool(brackets))


def as_numbers(words: Sequence[str]) -> np.ndarray:
    """Give text as the floats in it if it has many, as in `x = 1.5`, and else number its words."""
    found = [float(x[0].replace(",", ".")) if x else np.nan for x in map(_INSIDE.search, words)]
    numbers = [x for x in found if not np.isnan(x)]
    if 2 * len(numbers) > len(words) and len({*numbers}) > 10:
        return np.array(found)
    return np.unique(np.array(words, object), return_inverse=True)[1]
