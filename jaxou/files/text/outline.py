"""Find the header and the rows of data in a table, below any titles, settings and units.

Matrices, profiles, points and recordings all come through `find_outline`. A recording is read
with `samples=True`: it may hold dates and missing values, and an instrument may have written rows
of numbers above it. In any other table, no row that starts with a number is passed over.
"""

import collections
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from jaxou.files.limits import RefusedError
from jaxou.files.text.cells import Row, cells_of
from jaxou.files.text.numbers import is_counting, is_number
from jaxou.recordings import dates
from jaxou.recordings.cells import MISSING, CellKind, marked_number
from jaxou.recordings.columns import is_time_name
from jaxou.sweeping.grid.points import is_note_name

_LETTER = re.compile(r"[^\W\d]")
_MISTYPED = re.compile(r"[-+−]?[\d.,]+\S?[\d.,]*")
_BRACKETED = re.compile(r"|-|\([^,]*\)|\[[^,]*\]")
UNIT = re.compile(r"[kmµμunp]?(s|m|V|A|N|K|Pa|Hz|g|rad)|sec|min|h|px|°C?|%|a\.?u\.?|[(\[].*|-|")


class Outline(NamedTuple):
    """An outline tells where the parts of a table are."""

    header: list[str]
    """Each heading stands at the position of its column. The list is empty if there are none."""
    body: list[Row]
    start: int
    """The body starts at this line, which may be blank."""
    width: int
    """Most rows have this many cells."""
    numeric: list[int]
    """In these columns most rows have a number or, in a recording, a date."""
    stray: int | None
    """This line, if any, stands above the body but looks like one of its rows."""
    header_line: int
    """This is the line of the row that holds the headings, or 0."""


def find_outline(
    rows: list[Row],
    comment: str,
    delimiter: str,
    *,
    samples: bool = False,
    parameters: Collection[str] | None = None,
) -> Outline:
    """Divide rows that are not empty into a header and a body.

    The last `comment` above the table is its header if it has no other, as NumPy's `savetxt`
    writes it. A row that names some of the model's `parameters` is always the header.
    """
    finder = _HeaderFinder(rows, delimiter, samples, parameters)
    header, body = finder.header_and_body()
    if not body:
        raise RefusedError("it holds no numbers below its header")
    above = [row for row in rows if row.line < body[0].line]
    names = finder.over_columns(header.cells, body) if header else finder.in_comment(comment, body)
    start = above[-1].line + 1 if header else body[0].line
    alike = (
        x.line for x in above if x is not header and [*map(finder.kind, x.cells)] == finder.usual
    )
    stray, line = next(alike, None), header.line if header else 0
    return Outline(names, body, start, finder.width, finder.numeric, stray, line)


def kind_of(cell: str) -> CellKind:
    """Tell what one cell of a recording holds."""
    if cell in MISSING:
        return CellKind.EMPTY
    return CellKind.NUMBERS if is_number(cell) else dates.kind_of(cell)


def commonest(kinds: Iterable[CellKind]) -> CellKind:
    """Tell what a column holds from what its cells hold. Numbers win a tie."""
    counts = collections.Counter(kind for kind in kinds if kind is not CellKind.EMPTY)
    return max(counts, key=lambda x: (counts[x], x is CellKind.NUMBERS), default=CellKind.EMPTY)


class _HeaderFinder:
    """This compares the first rows of a table with its last ones, which are surely data."""

    def __init__(
        self, rows: list[Row], delimiter: str, samples: bool, parameters: Collection[str] | None
    ) -> None:
        self.rows, self.delimiter, self.spaces = rows, delimiter, delimiter == " "
        self.samples, self.parameters = samples, parameters
        self.kind = functools.cache(_kind_among(rows) if samples else _number_or_text)
        last = [row for row in rows if CellKind.NUMBERS in map(self.kind, row.cells)]
        if not last:
            raise RefusedError("it holds no numbers")
        last = last[len(last) // 2 :] if samples else last[-20:]
        lengths = collections.Counter(len(row.cells) for row in last)
        self.width = max(lengths, key=lambda length: (lengths[length], length))
        self.usual = [commonest(self.kind(x.cell(j)) for x in last) for j in range(self.width)]
        others = CellKind.TEXT, CellKind.EMPTY
        self.numeric = [j for j, kind in enumerate(self.usual) if kind not in others]

    def header_and_body(self) -> tuple[Row | None, list[Row]]:
        rows = self.rows
        named = [row for row in rows[:100] if self._mentions(row.cells)] if self.parameters else []
        if named := [row for row in named if not any(map(is_number, row.cells))]:
            top = max(named, key=lambda row: (self._mentions(row.cells), -len(row.cells)))
            return top, [*itertools.dropwhile(_is_units, rows[rows.index(top) + 1 :])]
        first = self._first_sample() if self.samples else self._first_with_numbers()
        header = self._best_header(rows[:first])
        if header:
            below = (i for i in range(rows.index(header) + 1, first) if self._is_kept(rows[i]))
            first = next(below, first)
        while self.samples and not header and first and self._is_faulty_sample(rows[first - 1]):
            first -= 1
        is_headed = header and (self.samples or len(header.cells) == self.width > 2)
        if not is_headed and self._starts_with_numeric_header(rows[first:]):
            return rows[first], rows[first + 1 :]
        return header, rows[first:]

    def over_columns(self, names: list[str], body: list[Row]) -> list[str]:
        """Put each heading at the position of its column."""
        if self.spaces:  # a unit belongs to the name before it
            names = re.sub(r"\0(?=[(\[])", " ", "\0".join(names)).split("\0")
        if len(names) == self.width - 1:
            if self.spaces and CellKind.CLOCK in self.usual[1:]:  # a date and its hour share one
                j = self.usual.index(CellKind.CLOCK, 1)
                return [*names[:j], "", *names[j:]]
            if self._lacks_first_heading(names, body):
                return ["", *names]
        if (
            self.samples
            and self.spaces
            and len(names) == len(self.numeric)
            and self.numeric[0] == 0
        ):
            headings = dict(zip(self.numeric, names, strict=True))  # the words between are units
            return [headings.get(j, "") for j in range(self.width)]
        return [] if self.samples and self.spaces and len(names) != self.width else [*names]

    def in_comment(self, comment: str, body: list[Row]) -> list[str]:
        """Take the headings from a comment that has one for each column or names parameters."""
        marks = [x for x in (self.delimiter, *"\t;,") if x in comment]
        splits = [cells_of(comment.strip(" "), mark) for mark in (*marks, " ")]
        splits = [x for x in splits if not any(is_number(name) or "=" in name for name in x)]
        for names in splits:
            if len(names) == self.width:
                return names
        for names in splits:
            if len(names) == self.width - 1 > 0 and self._lacks_first_heading(names, body):
                return ["", *names]
        return next((x for x in splits if self._mentions(x) >= max(len(self.numeric), 1)), [])

    def _mentions(self, cells: list[str]) -> int:
        return sum(cell in (self.parameters or ()) for cell in cells)

    def _words(self, row: Row) -> set[str]:
        """Collect the text that a row has where most rows have numbers or dates."""
        cells = ((row.cell(j), self.usual[j]) for j in self.numeric)
        return {x for x, usual in cells if x and self.kind(x) not in (usual, CellKind.EMPTY)}

    def _numbers(self, row: Row) -> int:
        """Count the numbers or dates that a row has where most rows have them."""
        return sum(self.kind(row.cell(j)) is self.usual[j] for j in self.numeric)

    def _is_data(self, row: Row) -> bool:
        return not self._words(row) and (not self.spaces or len(row.cells) >= self.width)

    def _is_kept(self, row: Row) -> bool:
        """Whether a row below the header is data, and not units or a second header."""
        if self._numbers(row) or not self.samples:
            return bool(self._numbers(row))
        return all(re.search(r"\d\W\d", word) for word in self._words(row))

    def _is_faulty_sample(self, row: Row) -> bool:
        """Whether a row just above the samples is one of them, perhaps with a typing error."""
        alike = self._is_data(row) or 2 * self._numbers(row) >= max(len(self.numeric), 2)
        return alike and len(row.cells) == self.width and not _starts_with_name(row)

    def _first_sample(self) -> int:
        """Find the first three rows of data in succession."""
        rows, is_indented = self.rows, self.usual[0] is CellKind.EMPTY

        def is_sample(row: Row) -> bool:
            return self._is_data(row) and not (is_indented and _starts_with_name(row))

        starts = (i for i in range(len(rows)) if all(map(is_sample, rows[i : i + 3])))
        return next(starts, len(rows))

    def _first_with_numbers(self) -> int:
        """Find the first row that is neither a title nor a header."""
        rows, full, labelled = self.rows, len(self.numeric), 0 not in self.numeric
        ends_in_notes = self.width - 1 not in self.numeric
        complete = next((i for i, row in enumerate(rows) if self._numbers(row) == full), 0)
        wordy = [i for i in range(complete) if not any(map(is_number, rows[i].cells))]

        def is_heading(i: int, row: Row) -> bool:
            words = [cell for cell in row.cells if cell and not is_number(cell)]
            if len(words) == sum(map(bool, row.cells)):
                return self.width > 1 or not _MISTYPED.fullmatch("".join(words))
            if row.cells[0] not in words:
                return not row.cells[0] and bool(self._words(row))
            numbers, is_short = self._numbers(row), len(row.cells) < self.width
            if ends_in_notes and numbers < full and (is_short or not numbers):
                return True
            is_labelled_row = labelled and (len(words) == 1 or i == complete)
            is_title = len(row.cells) != self.width and not is_labelled_row
            return is_title or i < max(wordy, default=0)

        return next((i for i, row in enumerate(rows) if not is_heading(i, row)), len(rows))

    def _best_header(self, above: list[Row]) -> Row | None:
        """Choose, of the rows above the data, the one that best names the columns."""
        count, top = len(self.numeric), next(filter(self._is_data, self.rows), self.rows[-1]).line
        # Of equal rows, the first of a wide table is its header; in a narrow one it may be a title.
        order = -1 if self.samples and count > 2 and not self.spaces else 1

        def could_be(row: Row) -> bool:
            if sum(map(bool, row.cells)) < count - 1:
                return False
            if not self.samples:
                return not _is_units(row) and not (row.cells[0] and self._numbers(row))
            # Numbers may be headings, as in `time,1,2`, but not in a row with a typing error.
            fits = not self.spaces or len(row.cells) <= self.width
            return (
                any(map(_LETTER.search, self._words(row)))
                and (not self._numbers(row) or (row.line < top and _starts_with_name(row) and fits))
                and (count > 2 or len(row.cells) >= self.width - 1)
            )

        def merit(row: Row) -> tuple[int, ...]:
            if not self.samples:  # pandas may put the name of the index alone below the header
                return len(row.cells) > 1 or self.width < 3, row.line
            named = not all(map(UNIT.fullmatch, row.cells))
            fits, timed = len(row.cells) <= self.width, any(map(is_time_name, row.cells))
            return len(self._words(row)), fits, row.line < top, named, timed, order * row.line

        return max(filter(could_be, above), key=merit, default=None)

    def _starts_with_numeric_header(self, body: list[Row]) -> bool:
        """Whether the first row only numbers the columns, or repeats the labels of the rows."""
        if len(body) < 2:
            return False
        cells, first = body[0].cells, [row.cell(0) for row in body[1:]]
        corner = not cells[0]
        if self.samples:  # pandas writes 0, 1, 2, …, which could also be a sample of whole numbers
            whole = all(re.fullmatch(r"-?\d*", x) for row in body[1:20] for x in row.cells)
            counts = cells[corner:] == [*map(str, range(len(cells) - corner))]
            return counts and (corner or not whole)
        if len(cells) == self.width - 1:
            return (is_counting(cells) and is_counting(first)) or cells == first
        if len(cells) != self.width or is_number(cells[0]):
            return False
        numbers = [*filter(is_number, cells)] if corner and first[-1] else cells[1:]
        return cells[1:] == first or (is_counting(numbers) and (corner or is_counting(first)))

    def _lacks_first_heading(self, names: list[str], body: list[Row]) -> bool:
        """Whether the one column without a heading is the first, as with the row names of R."""
        first, known = [row.cells[0] for row in body], self.parameters
        if self.samples:
            is_label = self.usual[0] is not CellKind.NUMBERS or all(map(str.isdecimal, first))
            return is_label and self.usual[-1] is CellKind.NUMBERS
        is_label = is_counting(first) or first == names or not any(map(is_number, first))
        if not is_label or any(len(row.cells) != self.width for row in body):
            return False
        # It may also be a last column of notes. The headings of notes must stand over text.
        notes = [is_note_name(x) or (known is not None and x not in known) for x in names]
        if not names[0] or (notes[0] and 1 in self.numeric):
            return False
        return any(j == len(names) or notes[j] for j in self.numeric)


def _kind_among(rows: list[Row]) -> Callable[[str], CellKind]:
    """Make a `kind_of` for which `1.5 V` is a number if the last rows are written so.

    A heading such as `450 nm` then remains text.
    """

    def marks(cell: str) -> str | None:
        found = marked_number(cell) if kind(cell) is CellKind.TEXT else None
        return found and found.marks

    kind = functools.cache(kind_of)
    usual = {"#", *(marks(x) for row in rows[len(rows) // 2 :] for x in row.cells)} - {None}
    return lambda cell: CellKind.NUMBERS if marks(cell) in usual else kind(cell)


def _number_or_text(cell: str) -> CellKind:
    return CellKind.NUMBERS if is_number(cell) else CellKind.TEXT


def _is_units(row: Row) -> bool:
    return all(map(_BRACKETED.fullmatch, row.cells))


def _starts_with_name(row: Row) -> bool:
    """Whether a row starts as a header or a title does."""
    return bool(re.match(r"[^\W\d]+($|\D)", row.cells[0])) and not re.search(r"\.\d", row.cells[0])
