"""Find the numbers in a text table, among its titles, headers and labels."""

import collections
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxou.files import text
from jaxou.files.text import Row, is_number

_UNIT = re.compile(r"|-|\([^,]*\)|\[[^,]*\]")
_INDEX_NAMES = ("", "index", "id", "n", "site", "unnamed: 0")


class Table(NamedTuple):
    values: np.ndarray
    rows: list[str] | None = None
    columns: list[str] | None = None


def parse(content: str, fits: Callable[[Table], bool], decimal: str | None = None) -> list[Table]:
    """For each delimiter that works, the first reading that fits; or else the plainest reading.

    Numbers that only count rows or columns may be labels or data, so the caller's needs decide.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    readings, comment = text.split(content)
    fitting, others, errors = [], [], []
    for rows in readings:
        try:
            plain = _table(rows, comment, decimal, ";" in content)
        except ValueError as error:
            errors.append(error)
            continue
        others.append(plain)
        fitting += [table for table in _with_numeric_labels(plain) if fits(table)][:1]
    if decimal and len(fitting) > 1:  # split at commas, or whole
        return [fitting[decimal == ","]]
    if not fitting and errors:
        raise errors[0]
    return fitting or others[:1]


def is_counting(labels: list[str]) -> bool:
    """Whether labels only number the rows or columns, as pandas, R and MATLAB do by default."""
    matches = [re.fullmatch(r"(?:V|X|Var|\[,?)?(\d+)(?:\.0*)?,?\]?", label) for label in labels]
    numbers = [int(match[1]) if match else -1 for match in matches]
    return numbers in ([*range(len(labels))], [*range(1, len(labels) + 1)])


def _table(rows: list[Row], comment: str, decimal: str | None, semicolons: bool) -> Table:
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        raise ValueError("it holds no numbers")
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in numeric)
    rows = [Row(line, _trimmed(cells[margin:])) for line, cells in rows]
    lengths = [len(row.cells) for row in reversed(rows) if any(map(is_number, row.cells))]
    counts = collections.Counter(lengths)
    width = max(counts, key=lambda length: (counts[length], length))

    named = not any(map(is_number, rows[-1].cells[:1]))
    start = next((i for i, x in enumerate(rows) if not _is_heading(x, width, named)), len(rows))
    headings = [row.cells for row in rows[:start] if not all(map(_UNIT.fullmatch, row.cells))]
    header, body = headings[-1] if headings else [], rows[start:]
    if not body:
        raise ValueError(f"line {rows[-1].line} has text among its numbers")
    if _is_numeric_header(body, width):
        header, body = body[0].cells, body[1:]
    elif len(header) == 1 < width - 1 and start > 1 and rows[start - 2].cells[:1] == [""]:
        header = rows[start - 2].cells  # pandas puts the name of the index on a row of its own
    header = header or text.cells_of(comment, next((d for d in "\t;," if d in comment), " "))
    width = max(width, len(header)) if start and len(body) == 1 else width

    first = [row.cells[0] if row.cells else "" for row in body]
    short = start + (header is rows[start].cells) > 0 and len(header) == width - 1
    labelled = width > 1 and (
        all(cell and not is_number(cell) for cell in first)
        or (len(header) == width and header[0] == "")
        or (short and (is_counting(first) or first == header))
        or (len(header) == width and header[0] in _INDEX_NAMES and is_counting(first))
        or (len(header) == width and header[1:] == first)
    )
    cells = (cell for row in body for cell in row.cells[labelled:])
    mark = decimal or text.decimal_mark(cells, semicolons)
    values = np.array([_numbers(row, labelled, width, mark, margin) for row in body])
    columns = header[labelled:] if len(header) == width else header
    return Table(
        values, first if labelled else None, columns if len(columns) == width - labelled else None
    )


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _is_heading(row: Row, width: int, labelled: bool) -> bool:
    """A title or a header, and not a row of numbers with a typing error."""
    words = [cell for cell in row.cells if cell and not is_number(cell)]
    if len(words) == sum(map(bool, row.cells)):
        return width > 1 or not re.match(r"[-+−]?[\d.,]+\S?[\d.,]*$", "".join(words))
    if row.cells[0] == "":
        return bool(words)
    return row.cells[0] in words and len(row.cells) != width and (len(words) > 1 or not labelled)


def _is_numeric_header(body: list[Row], width: int) -> bool:
    """A first row of numbers with a gap or a name in the corner, that repeats the first column."""
    cells, first = body[0].cells, [row.cells[0] for row in body[1:] if row.cells]
    if len(body) < 2:
        return False
    if len(cells) == width - 1:
        return (is_counting(cells) and is_counting(first)) or cells == first
    if len(cells) != width or is_number(cells[0]):
        return False
    return cells[1:] == first or (is_counting(cells[1:]) and (cells[0] == "" or is_counting(first)))


def _numbers(row: Row, skip: int, width: int, mark: str, margin: int) -> list[float]:
    if len(row.cells) > width:
        raise ValueError(f"line {row.line} has {len(row.cells)} cells, but most lines have {width}")
    numbers = []
    for column in range(skip, width):
        cell = row.cells[column] if column < len(row.cells) else None
        number = text.to_number(cell, mark) if cell else None
        if number is None:
            where = f"line {row.line}, column {margin + column + 1}"
            if cell is None:
                raise ValueError(f"{where} is empty or missing; most lines have {width} cells")
            if is_number(cell):
                raise ValueError(
                    f"{where} has {cell!r}, but the decimal mark elsewhere is {mark!r}"
                )
            raise ValueError(
                f"{where} has {cell!r:.40}, not a number" if cell else f"{where} is empty"
            )
        numbers.append(number)
    return numbers


def _with_numeric_labels(table: Table) -> Iterator[Table]:
    """The table, then without a first row, a first column or both, where those only count."""

    def labels(numbers: np.ndarray) -> list[str] | None:
        names = [f"{x:g}" for x in numbers]
        # Too many diagonals start with 1 for a lone 1 to be a label.
        return names if is_counting(names) and names != ["1"] else None

    values, rows, columns = table
    yield table
    if columns is None and len(values) > 1 and (top := labels(values[0])):
        yield Table(values[1:], rows and rows[1:], top)
    if rows is None and values.shape[1] > 1:
        if side := labels(values[:, 0]):
            yield Table(values[:, 1:], side, columns and columns[1:])
        if columns is None and (top := labels(values[0, 1:])) and (side := labels(values[1:, 0])):
            yield Table(values[1:, 1:], side, top)
