"""Tell the columns of numbers in a table from columns of notes, of labels and of nothing."""

import re
from collections.abc import Mapping

from jaxou.files.source import Wanted
from jaxou.files.text.cells import Row, cells_of
from jaxou.files.text.numbers import is_counting, is_number
from jaxou.files.text.outline import Outline
from jaxou.sweeping.grid.points import holds_notes, is_note_name, point_labels

_INDEX_NAMES = ("index", "id", "n", "site", "unnamed: 0")
_REMARKS = re.compile(r"(note|comment|remark|description)s?", re.IGNORECASE)


def find_notes(
    outline: Outline, wanted: Wanted
) -> tuple[list[int], list[str] | None, list[str] | None] | None:
    """Return the positions of the columns of numbers, their headings, and the rows' labels.

    The result is None for a plain table, which has at most a first column of labels.
    """
    header, body = outline.header, outline.body
    width = max(len(header), *(len(row.cells) for row in body))
    if width * len(body) > 2 * sum(len(row.cells) for row in body) + 10**6:
        return None  # one very long line among many short ones would fill the memory with blanks
    names = header + [""] * (width - len(header))
    columns = [[row.cell(j) for row in body] for j in range(width)]
    used = [j for j in range(width) if names[j] or any(columns[j])]
    index = [j for j in used[:1] if names[j] not in (wanted.parameters or ())]
    index = [j for j in index if is_index(names[j] if header else None, columns[j])]
    others = used[len(index) :]
    notes = [j for j in others if _is_notes(j, names, columns[j], outline.numeric, wanted)]
    numbers = [j for j in others if j not in notes]
    if not numbers:
        return None
    if len(header) - 1 in notes:
        # Perhaps a stray delimiter has pushed a number under the heading of the notes.
        pushed = (row for row in body if is_number(row.cell(len(header) - 1)))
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
        is_plain = index and texts == index
        labels = columns[index[0]] if is_plain else point_labels([columns[j] for j in texts])
    else:
        complete = (columns[j] for j in texts if not _REMARKS.fullmatch(names[j]))
        labels = next((x for x in complete if all(x) and len({*x}) == len(x)), None)
    named = all(names[j] for j in numbers)
    return numbers, [names[j] for j in numbers] if named else None, labels


def with_whole_notes(
    outline: Outline, wanted: Wanted, delimiter: str, lines: Mapping[int, str], margin: int
) -> list[Row]:
    """Return the body with each last note in one piece, even if it has delimiters, # or %."""
    header, last = outline.header, len(outline.header) - 1
    free = {j for j, x in enumerate(header) if x and x not in (wanted.parameters or ())}
    free -= {j for j in outline.numeric if j <= last and not is_note_name(header[j])}

    def whole(row: Row) -> Row:
        if len(row.cells) - 1 in free and delimiter != " " and lines:
            row = Row(row.line, trimmed(cells_of(lines[row.line], delimiter)[margin:]))
        head, tail = row.cells[:last], row.cells[last:]
        if len(tail) > 1 and last in free and delimiter in (",", " ") and not is_number(tail[0]):
            return Row(row.line, [*head, f"{delimiter.strip()} ".join(filter(None, tail))])
        return row

    return [whole(row) for row in outline.body]


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def is_index(name: str | None, cells: list[str]) -> bool:
    """Whether a first column labels the rows. Its `name` is None in a table with no header."""
    if name == "" or (name in _INDEX_NAMES and is_counting(cells)):
        return True
    return all(cell and not is_number(cell) for cell in cells)


def _is_notes(
    j: int, names: list[str], cells: list[str], numeric: list[int], wanted: Wanted
) -> bool:
    name = names[j]
    if wanted.kind == "points":
        return holds_notes(name, cells, wanted.parameters if name else None, is_number)
    if _REMARKS.fullmatch(name):
        return True
    # A mistyped column of a matrix could pass for labels, so labels must stand beside the numbers.
    beside = bool(numeric) and not numeric[0] <= j <= numeric[-1]
    stems = {re.sub(r"\d", "", names[i]) for i in numeric if i < len(names)}
    if not beside or (name and re.sub(r"\d", "", name) in stems):
        return False
    if is_note_name(name) or len(cells) == 1:
        return is_note_name(name)
    distinct = all(cells) and len({*cells}) == len(cells)
    return (distinct or bool(name)) and holds_notes(name, cells, None, is_number)


def _check_named(body: list[Row], unnamed: list[int]) -> None:
    for j in unnamed:
        row = next(row for row in body if row.cell(j))
        raise ValueError(
            f"line {row.line}, column {j + 1} has {row.cells[j]!r:.40}, but the header gives that "
            "column no name"
        )
