"""From the first lines of a recording to its delimiter, its header and the kinds of its columns."""

import collections
import functools
import re
from typing import NamedTuple

import numpy as np

from jaxou.files import text
from jaxou.files.limits import RefusedError
from jaxou.files.recordings import dates
from jaxou.files.recordings.columns import Column, Kind
from jaxou.files.text import Row
from jaxou.recordings.labelled import is_time_name, unit_in

MISSING = frozenset(
    ["", "-", "--", "–", "—", ".", "?", "NA", "na", "N/A", "n/a", "<NA>", "NaT", "NaN", "nan",
     "None", "null", "NULL", "missing", "#N/A", "#DIV/0!", "#VALUE!", "#NUM!"]
)  # fmt: skip
_SAMPLE = 20_000
"""Cells that are looked at one by one."""
_LETTER = re.compile(r"[^\W\d]")
_UNIT = re.compile(r"[kmµμunp]?(s|m|V|A|N|K|Pa|Hz|g|rad)|sec|min|h|px|°C?|%|a\.?u\.?|[(\[].*|-|")


class Layout(NamedTuple):
    delimiter: str
    decimal: str
    start: int
    """The first line below the header."""
    columns: list[Column]
    skips_blanks: bool
    """In a single column, a blank line is an empty cell, unless every other line is blank."""
    stray: int | None
    """A line above the table that could be a sample."""


def find(head: str, decimal: str | None, delimiter: str | None) -> Layout:
    lines, comment = text.lines_of(head)
    if not lines:
        raise RefusedError("it holds no numbers")
    delimiter = delimiter or _delimiter(lines, decimal)
    rows, size = [], 0
    for number, line in lines.items():
        cells = text.cells_of(text.uncommented(line), delimiter)
        rows += [Row(number, cells)] * any(cells)
        if (size := size + len(cells)) > _SAMPLE and len(rows) > 200:
            break
    kinds = functools.cache(_kind)
    filled = [row for row in rows if Kind.NUMBERS in map(kinds, row.cells)]
    if not filled:
        raise RefusedError("it holds no numbers")
    filled = filled[len(filled) // 2 :]
    lengths = collections.Counter(len(row.cells) for row in filled)
    width = max(lengths, key=lambda length: (lengths[length], length))
    usual = [_commonest([kinds(_cell(row, j)) for row in filled]) for j in range(width)]

    header, body = _header_and_body(rows, usual, delimiter)
    if not body:
        raise RefusedError("it holds no numbers below its header")
    start = body[0].line
    if header is None:
        names = _from_comment(comment, delimiter, width)
        width = width if delimiter == " " else max(width, len(body[0].cells))
    else:
        names = _over_columns(header.cells, usual, body, delimiter)
        above = max(row.line for row in rows if row.line < start)
        start = above + 1
    names += [""] * (width - len(names))

    table = [[_cell(row, j) for row in body] for j in range(len(names))]
    found = [_commonest([*map(kinds, cells)]) for cells in table]
    numeric = (x for j, cells in enumerate(table) if found[j] is Kind.NUMBERS for x in cells)
    try:
        mark = decimal or text.decimal_mark(numeric, delimiter == ";")
    except ValueError as error:
        raise RefusedError(str(error)) from None
    columns = [
        Column(name, kind, functools.partial(_numbers, cells, mark), unit_in(name))
        for name, kind, cells in zip(names, found, table, strict=True)
    ]
    spaced = not any(row.line + 1 in lines for row in body)
    preamble = (row for row in rows if row.line < start and row is not header)
    stray = next((row.line for row in preamble if [*map(kinds, row.cells)] == usual), None)
    return Layout(delimiter, mark, start, columns, len(columns) > 1 or spaced, stray)


def _delimiter(lines: dict[int, str], decimal: str | None) -> str:
    last = [text.uncommented(line) for line in [*lines.values()][-50:]]
    delimiter = text.delimiter_among_words(lines)
    if delimiter == " ":  # a delimiter on every line counts, though it parts few numbers
        delimiter = next((d for d in "\t;|" if all(d in line for line in last)), " ")
    if delimiter == "," and all(text.is_number(x.strip()) or not x.strip('" ') for x in last[1:]):
        # One column with decimal commas, or two of whole numbers?
        top = next(iter(lines.values()))
        headed = "," not in top and not text.is_number(top.strip())
        if decimal == "," or headed or any(re.search(r",0\d", line) for line in lines.values()):
            return ";"
    return delimiter


def _cell(row: Row, j: int) -> str:
    return row.cells[j] if j < len(row.cells) else ""


def _kind(cell: str) -> Kind:
    if cell in MISSING:
        return Kind.EMPTY
    if text.is_number(cell):
        return Kind.NUMBERS
    return dates.kind_of(cell) if re.search(r"\d", cell) else Kind.TEXT


def _commonest(kinds: list[Kind]) -> Kind:
    counts = collections.Counter(kind for kind in kinds if kind is not Kind.EMPTY)
    return max(counts, key=lambda kind: (counts[kind], kind is Kind.NUMBERS), default=Kind.EMPTY)


def _numbers(cells: list[str], mark: str) -> np.ndarray:
    return np.array([text.to_number(cell, mark) for cell in cells], float)


def _header_and_body(
    rows: list[Row], usual: list[Kind], delimiter: str
) -> tuple[Row | None, list[Row]]:
    """Titles, settings and units may stand around the header."""
    core = [j for j, kind in enumerate(usual) if kind not in (Kind.TEXT, Kind.EMPTY)]

    def words(row: Row) -> set[str]:
        """Where most rows have numbers or dates."""
        return {x for j in core if _kind(x := _cell(row, j)) not in (usual[j], Kind.EMPTY)}

    def numbers(row: Row) -> int:
        return sum(_kind(_cell(row, j)) is usual[j] for j in core)

    def is_data(row: Row) -> bool:
        return not words(row) and (delimiter != " " or len(row.cells) >= len(usual))

    def is_wordy(row: Row) -> bool:
        return any(not re.search(r"\d\W\d", word) for word in words(row))

    def merit(row: Row) -> tuple[int, ...]:
        named = not all(map(_UNIT.fullmatch, row.cells))
        fits = len(row.cells) <= len(usual)
        return (
            len(words(row)),
            fits,
            row.line < top,
            named,
            any(map(is_time_name, row.cells)),
            order * row.line,
        )

    # Of equal rows, the first of a wide table is its header; in a narrow one it may be a title.
    order = -1 if len(core) > 2 and delimiter != " " else 1
    run = next((i for i in range(len(rows)) if all(map(is_data, rows[i : i + 3]))), len(rows))
    top = next(filter(is_data, rows), rows[-1]).line
    covering = [
        row
        for row in rows[:run]
        if not row.cells[0].startswith("@")  # the settings of an .xvg file
        if any(map(_LETTER.search, words(row))) and sum(map(bool, row.cells)) >= len(core) - 1
        # Numbers may be headings, as in `time,1,2`, but not in a row with a typing error.
        if not numbers(row) or (row.line < top and _is_name(row))
        if delimiter != " " or len(row.cells) <= len(usual) or not numbers(row)
    ]
    covering = [row for row in covering if len(core) > 2 or len(row.cells) >= len(usual) - 1]
    if header := max(covering, key=merit, default=None):
        below = [row for row in rows if row.line > header.line]
        skipped = (i for i, row in enumerate(below) if numbers(row) or not is_wordy(row))
        return header, below[next(skipped, len(below)) :]
    while run and (is_data(row := rows[run - 1]) or 2 * numbers(row) >= max(len(core), 2)):
        if len(row.cells) != len(usual) or _is_name(row):
            break
        run -= 1
    if _counts_columns(rows[run:]):
        return rows[run], rows[run + 1 :]
    return None, rows[run:]


def _is_name(row: Row) -> bool:
    """Whether a row starts as a header or a title does."""
    return bool(re.match(r"[^\W\d]+($|\D)", row.cells[0])) and not re.search(r"\.\d", row.cells[0])


def _counts_columns(rows: list[Row]) -> bool:
    """The header 0, 1, 2 … that pandas writes."""
    cells = rows[0].cells if len(rows) > 1 else []
    corner = cells[:1] == [""]
    if cells[corner:] != [*map(str, range(len(cells) - corner))] or len(cells) == corner:
        return False
    return corner or not all(re.fullmatch(r"-?\d*", x) for row in rows[1:20] for x in row.cells)


def _over_columns(
    names: list[str], usual: list[Kind], body: list[Row], delimiter: str
) -> list[str]:
    if delimiter == " ":  # a unit belongs to the name before it
        names = re.sub(r"\0(?=[(\[])", " ", "\0".join(names)).split("\0")
    if len(names) == len(usual) - 1:
        if delimiter == " " and Kind.CLOCK in usual[1:]:  # one heading for a date and its hour
            j = usual.index(Kind.CLOCK, 1)
            return [*names[:j], "", *names[j:]]
        first = [row.cells[0] for row in body]
        unnamed = usual[0] is not Kind.NUMBERS or all(map(str.isdecimal, first))
        if unnamed and usual[-1] is Kind.NUMBERS:  # R gives its row names no heading
            return ["", *names]
    if delimiter == " " and len(names) != len(usual):
        return []
    return [*names]


def _from_comment(comment: str, delimiter: str, width: int) -> list[str]:
    """The header that NumPy's `savetxt` writes."""
    for mark in (delimiter, ",", " "):
        names = text.cells_of(comment.strip(), mark)
        if len(names) == width and not any(text.is_number(x) or "=" in x for x in names):
            return names
    return []
