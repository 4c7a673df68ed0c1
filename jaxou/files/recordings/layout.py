"""Work out from the first and the last lines of a recording where its samples are."""

import collections
import functools
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxou.files.limits import RefusedError
from jaxou.files.recordings import preamble
from jaxou.files.text.cells import Row, cells_of, lines_of, uncommented
from jaxou.files.text.delimiters import find_delimiters
from jaxou.files.text.footers import footer_length
from jaxou.files.text.numbers import decimal_mark, is_number, to_number
from jaxou.files.text.outline import commonest, find_outline, kind_of
from jaxou.recordings import calendar
from jaxou.recordings.cells import MISSING, CellKind, as_numbers, marked_number
from jaxou.recordings.columns import RecordedColumn, unit_in

_HEAD_CELLS = 20_000
_HEAD_LINES = 2000
_PREFIXED = re.compile(r"[GMkcmµμunp]?(V( ?[AD]C)?|A|W|N|Pa|Hz|Ω|[Oo]hm|bar)")


class NumberReader:
    """This reads the cells of one column, which may all have a unit, or brackets for a minus."""

    def __init__(self, first_cells: Sequence[str], decimal: str) -> None:
        self.decimal = decimal
        plain = [x for x in first_cells if is_number(x)]
        marked = [*filter(None, (marked_number(x) for x in first_cells if not is_number(x)))]
        counts = collections.Counter(["#"] * len(plain) + [x.marks for x in marked if x.is_unit])
        self.marks = max(counts, key=counts.__getitem__, default="#")
        self.unit = self.marks.replace("#", "")
        self.has_minus = any(x[0] in "-−" for x in plain + [x.number for x in marked])
        self.has_met_brackets = False

    def read(self, cell: str) -> float | None:
        """Return the number in a cell, NaN if it is missing, or None if it is not as the others."""
        if cell in MISSING:
            return np.nan
        if (value := to_number(cell, self.decimal)) is not None:
            return value if not self.unit or not value or np.isnan(value) else None
        found = marked_number(cell)
        if not found or found.marks != self.marks or (found.is_bracketed and self.has_minus):
            return None
        self.has_met_brackets |= found.is_bracketed
        return to_number("-" * found.is_bracketed + found.number, self.decimal)

    def fault(self, cell: str) -> str:
        """Say why a cell cannot be read."""
        found = marked_number(cell)
        if found and self.unit and found.marks != self.marks:
            return f"but the other cells are in {self.unit}"
        if found and found.is_bracketed and self.has_minus:
            return "but other cells have a minus sign, so it is not clear what the brackets mean"
        if is_number(cell) or (found and found.marks == self.marks and is_number(found.number)):
            return f"but the decimal mark elsewhere is {self.decimal!r}"
        return "not a number"


class Layout:
    """This describes a table of samples, as the first lines of its text show it."""

    def __init__(self, head: list[str], delimiter: str | None, decimal: str | None) -> None:
        lines = lines_of("\n".join(head[:_HEAD_LINES]))[0]
        lines = {n: x for n, x in lines.items() if not x.startswith("@")}  # settings of a plot
        self.delimiter = delimiter or find_delimiters(_above_text([*lines.values()]), decimal)[0]
        rows = [*_first_rows(lines, self.delimiter)]
        outline = find_outline(rows, "", self.delimiter, samples=True)
        self.start, self.stray, body = outline.start, outline.stray, outline.body
        self.above = [line.strip() for line in head[: body[0].line - 1] if 0 < len(line) < 20_000]
        """These are the lines above the samples."""
        header, self.header_line = outline.header, head[outline.header_line - 1].strip()
        if not header:
            comments = head[: body[0].line - 1]
            header, line = preamble.headings(comments, outline.width, self.delimiter)
            self.header_line = line.strip()

        width = max(outline.width, len(header) or (self.delimiter != " ") * len(body[0].cells))
        kinds = [commonest(loose_kind(row.cell(j)) for row in body) for j in range(width)]
        self.kinds, names = kinds, header + [""] * (width - len(header))
        self.margin = next(j for j, x in enumerate(kinds) if names[j] or x is not CellKind.EMPTY)
        self.titles = {x for x in self.above if re.search(r"(?<![\d.])[^\W\d]", x)}
        """These lines come again where files were joined, or a simulation was restarted."""
        body = body[: len(body) - len(self.footer(body, ""))] or body
        body = [row for row in body if lines[row.line].strip() not in self.titles] or body
        cells = [[row.cell(j) for row in body] for j in range(width)]
        numbers = (x for j in range(width) if kinds[j] is CellKind.NUMBERS for x in cells[j])
        try:
            self.decimal = decimal or decimal_mark(map(_bare, numbers), self.delimiter == ";")
        except ValueError as error:
            raise RefusedError(str(error)) from None
        self.readers = [
            NumberReader(column * (kind is CellKind.NUMBERS), self.decimal)
            for column, kind in zip(cells, kinds, strict=True)
        ]

        @functools.cache
        def peek(j: int) -> np.ndarray:
            if kinds[j] is CellKind.TEXT:
                return as_numbers(cells[j])
            return np.array([*map(self.readers[j].read, cells[j])], float)

        self.columns = [
            RecordedColumn(name, kinds[j], functools.partial(peek, j), unit)
            for j, name in enumerate(names)
            for unit in [self.readers[j].unit or unit_in(name)]
        ]
        self.mixed_units = {j - 1: _mixed_units({*x}) for j, x in enumerate(cells)}
        """A meter that changes its range may write V or mV in the column after the number."""
        # In a single column a blank line is a missing sample, unless every other line is blank.
        self.skips_blanks = width > 1 or not any(row.line + 1 in lines for row in body)

    def footer(self, rows: list[Row], label: str) -> list[Row]:
        """Find the last rows that are no samples: remarks, and above them sums and means.

        `label` is a word such as `mean`, if a row higher up starts with one.
        """
        end, width = len(rows), len(self.kinds)
        for i, row in reversed([*enumerate(rows)]):
            if self._is_remark(row) or (width > 2 and self.missing_value(row) is not None):
                end = i
            elif 2 * len(row.cells) > width:
                break
        labels = [next(filter(None, row.cells[: self.margin + 1]), "") for row in rows[:end]]
        return rows[end - footer_length([label, "", *labels]) :]

    def months_to_come(self, last: Row) -> str:
        """Fill up the last row of a table that has a year in each row and blanks between cells."""
        year, *others = self.columns
        if self.delimiter != " " or year.kind is not CellKind.NUMBERS:
            return ""
        is_yearly = calendar.months_in([x.name for x in others], year.name, year.peek())
        return " nan" * (len(self.columns) - len(last.cells)) if is_yearly else ""

    def missing_value(self, row: Row) -> float | None:
        """Read a number such as −99.99 that stands alone below a table, to mark missing values."""
        is_alone = not any(row.cells[1:]) and preamble.NINES.fullmatch(row.cells[0])
        return float(row.cells[0]) if is_alone else None

    def _is_remark(self, row: Row) -> bool:
        """Whether a row has words in place of numbers, and is not just a sample with a fault."""
        others = CellKind.TEXT, CellKind.EMPTY
        pairs = [(row.cell(j), x) for j, x in enumerate(self.kinds) if x not in others]
        fits = [loose_kind(cell) is kind for cell, kind in pairs]
        has_words = any(
            loose_kind(x) is CellKind.TEXT and not re.fullmatch(r"\S*[.,]\d\S*|\d\S*", x)
            for x, _ in pairs
        )
        starts_as_sample = fits[:1] == [True] and len(row.cells) == len(self.kinds)
        return has_words and not starts_as_sample and 2 * sum(fits) < len(fits)


@functools.lru_cache(4096)
def loose_kind(cell: str) -> CellKind:
    """Tell what a cell holds, counting a number with a unit or other marks as a number."""
    kind = kind_of(cell)
    return CellKind.NUMBERS if kind is CellKind.TEXT and marked_number(cell) else kind


def _mixed_units(words: set[str]) -> str:
    """Name two of these words that are one unit with different prefixes, if there are such."""
    units = sorted(filter(_PREFIXED.fullmatch, words), key=lambda x: (len(x), x))[:20]
    pairs = (
        f"{a} and {b}" for a, b in itertools.combinations(units, 2) if b[1:] in (a, a[1:] or a)
    )
    return next(pairs, "")


def _bare(cell: str) -> str:
    return found.number if not is_number(cell) and (found := marked_number(cell)) else cell


def _above_text(lines: list[str]) -> list[str]:
    """Leave out the lines of text at the end, if the rows above them start with numbers."""
    numeric = [i for i, line in enumerate(lines) if re.match(r"[\s\"(+-]*\d\S*[\s,;|]", line)]
    return lines[: numeric[-1] + 1] if 2 * len(numeric) > len(lines) else lines


def _first_rows(lines: dict[int, str], delimiter: str) -> Iterator[Row]:
    """Yield enough rows to tell the header and what each column holds."""
    size = 0
    for count, (number, line) in enumerate(lines.items()):
        if any(cells := cells_of(uncommented(line), delimiter)):
            yield Row(number, cells)
        if (size := size + len(cells)) > _HEAD_CELLS and count > 200:
            return
