"""Tell the columns of numbers in a table from columns of notes, of labels and of nothing."""

import collections
import re
from collections.abc import Callable
from typing import NamedTuple

from jaxou.files import text
from jaxou.files.source import Wanted
from jaxou.files.text import Row, is_counting, is_number, is_units
from jaxou.sweeping.grid.points import holds_notes, is_note_name, point_labels

INDEX_NAMES = ("", "index", "id", "n", "site", "unnamed: 0")
_REMARKS = re.compile(r"(note|comment|remark|description)s?", re.IGNORECASE)


class Layout(NamedTuple):
    body: list[Row]
    numbers: list[int]
    """The positions of the columns that must hold numbers."""
    names: list[str] | None
    labels: list[str] | None
    is_declared: bool
    """Whether the header says so, rather than only the contents."""


def layout(
    rows: list[Row], comment: str, delimiter: str, wanted: Wanted, whole: Callable[[Row], Row]
) -> Layout | None:
    """None for a plain table, which has at most a first column of labels.

    `whole` gives a row with the comment at its end left in.
    """
    header, body, core = _header_and_body(rows, text.cells_of(comment, delimiter), wanted)
    if not body or (wanted.kind == "points" and not header):
        return None
    if header:
        header, body = _aligned(header, body, core, delimiter, wanted, whole)
    width = max(len(header), *(len(row.cells) for row in body))
    if width * len(body) > 2 * sum(len(row.cells) for row in rows) + 10**6:
        return None  # one long line among many short ones
    names = header + [""] * (width - len(header))
    columns = [[_cell(row, j) for row in body] for j in range(width)]
    used = [j for j in range(width) if names[j] or any(columns[j])]
    index = used[:1] if _is_index(names[used[0]], columns[used[0]], bool(header), wanted) else []
    others = used[len(index) :]
    notes = [j for j in others if _is_notes(j, names, columns[j], core, wanted)]
    numbers = [j for j in others if j not in notes]
    if not numbers:
        return None
    if len(header) - 1 in notes:
        # Perhaps a stray delimiter has pushed a number under the heading of the notes.
        pushed = (row for row in body if is_number(_cell(row, len(header) - 1)))
        for row in (row for row in pushed if len(row.cells) > len(header)):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but the header has {len(header)}"
            )
    gaps = used[-1] - used[0] + 1 - len(used)
    mistyped = wanted.kind == "points" and not any(map(is_number, columns[numbers[0]]))
    if not (notes or gaps or mistyped):
        return None
    # With no header, a blank between two numbers may be a number that is missing.
    blank = numbers[-1] - numbers[0] >= len(numbers)
    if blank and not header and (wanted.kind == "profiles" or len(body) == 1):
        return None
    texts = [j for j in index if not is_counting(columns[j])] + notes
    if wanted.kind == "points":
        _check_named(body, [j for j in numbers if not names[j]])
        labels = _point_labels([columns[j] for j in texts], texts == index)
    else:
        complete = (columns[j] for j in texts if not _REMARKS.fullmatch(names[j]))
        labels = next((x for x in complete if all(x) and len({*x}) == len(x)), None)
    declared = wanted.kind == "points" or any(names[j] for j in notes)
    named = all(names[j] for j in numbers)
    return Layout(body, numbers, [names[j] for j in numbers] if named else None, labels, declared)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _header_and_body(
    rows: list[Row], comment: list[str], wanted: Wanted
) -> tuple[list[str], list[Row], list[int]]:
    """Also the core: the columns in which most rows have a number."""
    sample = [[j for j, cell in enumerate(row.cells) if is_number(cell)] for row in rows[-20:]]
    counts = collections.Counter(j for columns in sample for j in columns)
    core = sorted(j for j in counts if 2 * counts[j] > sum(map(bool, sample)))

    def hits(row: Row) -> int:
        return sum(is_number(_cell(row, j)) for j in core)

    def mentions(i: int) -> tuple[int, int]:
        cells = rows[i].cells
        return sum(cell in (wanted.parameters or ()) for cell in cells), -len(cells)

    def covers(cells: list[str]) -> bool:
        """One name may be missing: that of an index."""
        return sum(map(bool, cells)) >= max(len(core) - 1, 1) and len(cells) >= max(core[-1], 2)

    def below(top: int) -> list[Row]:
        after = range(top + 1, len(rows))
        return rows[next((i for i in after if not is_units(rows[i].cells)), len(rows)) :]

    wordy = [i for i, row in enumerate(rows[:100]) if not any(map(is_number, row.cells))]
    if wordy and mentions(top := max(wordy, key=mentions))[0]:
        return rows[top].cells, below(top), core
    if not core:
        return [], [], []
    start = next((i for i, row in enumerate(rows) if hits(row) == len(core)), len(rows) - 1)
    above = [i for i in wordy if i < start and not is_units(rows[i].cells)]
    if above and covers(rows[above[-1]].cells):
        return rows[above[-1]].cells, below(above[-1]), core
    while start and hits(row := rows[start - 1]):
        if row.cells[0] and not is_number(row.cells[0]) and len(row.cells) < len(rows[start].cells):
            break  # a title with a number in it
        start -= 1
    first, last = rows[start].cells, rows[-1].cells
    if not first[0] and last[0] and is_counting([*filter(is_number, first)]):  # as pandas writes
        return first, rows[start + 1 :], core
    return comment if wanted.kind == "points" and covers(comment) else [], rows[start:], core


def _aligned(
    header: list[str],
    body: list[Row],
    core: list[int],
    delimiter: str,
    wanted: Wanted,
    whole: Callable[[Row], Row],
) -> tuple[list[str], list[Row]]:
    """The header over its columns, and each note in one piece."""
    if _lacks_index_heading(header, body, core, wanted):
        return ["", *header], body
    parameters, last = wanted.parameters or (), len(header) - 1
    free = {j for j, x in enumerate(header) if x and x not in parameters}
    free -= {j for j in core if j <= last and not is_note_name(header[j])}

    def mended(row: Row) -> Row:
        row = whole(row) if len(row.cells) - 1 in free and delimiter != " " else row
        head, tail = row.cells[:last], row.cells[last:]
        if len(tail) > 1 and last in free and delimiter in (",", " ") and not is_number(tail[0]):
            return Row(row.line, [*head, f"{delimiter.strip()} ".join(filter(None, tail))])
        return row

    return header, [mended(row) for row in body]


def _lacks_index_heading(
    header: list[str], body: list[Row], core: list[int], wanted: Wanted
) -> bool:
    """R gives its row names no heading. A last column of notes may have none either."""
    first, parameters = [row.cells[0] for row in body], wanted.parameters
    if not header[0] or any(len(row.cells) != len(header) + 1 for row in body):
        return False
    if not is_counting(first) and any(map(is_number, first)):
        return False
    wordy = [is_note_name(x) or (parameters is not None and x not in parameters) for x in header]
    if wordy[0] and 1 in core:
        return False
    return len(header) in core or any(wordy[j] and j in core for j in range(len(header)))


def _is_index(name: str, cells: list[str], headed: bool, wanted: Wanted) -> bool:
    """Whether a first column labels the rows, as it would in a plain table."""
    if name in (wanted.parameters or ()):
        return False
    if headed and (not name or (name in INDEX_NAMES and is_counting(cells))):
        return True
    return all(cell and not is_number(cell) for cell in cells)


def _is_notes(j: int, names: list[str], cells: list[str], core: list[int], wanted: Wanted) -> bool:
    name = names[j]
    if wanted.kind == "points":
        return holds_notes(name, cells, wanted.parameters if name else None, is_number)
    if _REMARKS.fullmatch(name):
        return True
    # No name tells a mistyped column of a matrix from labels, so the rest must leave no doubt.
    beside = bool(core) and not core[0] <= j <= core[-1]
    stems = {re.sub(r"\d", "", names[i]) for i in core if i < len(names)}
    if not beside or (name and re.sub(r"\d", "", name) in stems):
        return False
    if is_note_name(name) or len(cells) == 1:
        return is_note_name(name)
    distinct = all(cells) and len({*cells}) == len(cells)
    return (distinct or bool(name)) and holds_notes(name, cells, None, is_number)


def _check_named(body: list[Row], unnamed: list[int]) -> None:
    for j in unnamed:
        row = next(row for row in body if _cell(row, j))
        raise ValueError(
            f"line {row.line}, column {j + 1} has {row.cells[j]!r:.40}, but the header gives that "
            "column no name"
        )


def _point_labels(columns: list[list[str]], only_index: bool) -> list[str] | None:
    if only_index:
        return columns[0] if columns else None
    return point_labels(columns)
