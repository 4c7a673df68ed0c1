"""Read numbers from cells, with a decimal point or comma and with separators of thousands."""

import re
from collections.abc import Iterable

_DASHES = str.maketrans(dict.fromkeys("−–—‒‐‑﹣－", "-"))
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?P<digits>\d+(?:[.,'’ \xa0\u202f]\d+)*\.?|[.,]\d+)"
    r"(?:[eEdDqQ](?P<power>[-+]?\d+)|(?P<bare>[-+]\d{3}))?"
)
_SPECIAL = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2}(\D)\d{3}(\1\d{3})*")


class Exact(str):
    """This is a number that a workbook stores as one, so no decimal mark applies to it."""


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either a decimal point or a decimal comma."""
    match = _NUMBER.fullmatch(cell.translate(_DASHES))
    if match is None:
        return bool(_SPECIAL.fullmatch(cell.translate(_DASHES)))
    return any(_plain(match["digits"], mark) for mark in ".,")


def is_counting(labels: list[str]) -> bool:
    """Whether labels only number the rows or columns, as pandas, R and MATLAB do by default."""
    matches = [re.fullmatch(r"(?:V|X|Var|\[,?)?(\d+)(?:\.0*)?,?\]?", label) for label in labels]
    numbers = [int(match[1]) if match else -1 for match in matches]
    return numbers in ([*range(len(labels))], [*range(1, len(labels) + 1)])


def decimal_mark(cells: Iterable[str], comma_is_likely: bool) -> str:
    """Find the decimal mark of these cells, or raise an error if they are ambiguous."""
    votes, ambiguous = {".": 0, ",": 0}, None
    for cell in cells:
        if type(cell) is not Exact and (match := _NUMBER.fullmatch(cell.translate(_DASHES))):
            point, comma = (_plain(match["digits"], mark) for mark in ".,")
            if (point is None) != (comma is None):
                votes["." if point else ","] += 1
            elif point != comma and "," in cell:
                ambiguous = cell
    if ambiguous and not any(votes.values()):
        if not comma_is_likely:
            raise ValueError(
                f"{ambiguous!r} could have a decimal comma or a thousands separator; say which "
                "with the option decimal"
            )
        return ","
    return "," if votes[","] > votes["."] else "."


def to_number(cell: str, mark: str) -> float | None:
    if type(cell) is Exact:
        return float(cell)
    cell = cell.translate(_DASHES)
    if _SPECIAL.fullmatch(cell):
        return float(cell)
    match = _NUMBER.fullmatch(cell)
    digits = match and _plain(match["digits"], mark)
    # Fortran drops the letter from an exponent of three digits, but always writes a point.
    if not match or not digits or (match["bare"] and mark not in cell):
        return None
    return float(f"{match['sign']}{digits}e{match['power'] or match['bare'] or 0}")


def _plain(digits: str, mark: str) -> str | None:
    """Rewrite digits with a point and no grouping, or return None if the mark does not fit."""
    whole, _, fraction = digits.partition(mark)
    if fraction and not fraction.isdigit():
        return None
    if whole and not whole.isdigit():
        if not _GROUPED.fullmatch(whole):
            return None
        whole = re.sub(r"\D", "", whole)
    return f"{whole or 0}.{fraction or 0}"
