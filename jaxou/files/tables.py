"""Read a matrix, profiles or points from a text table or a sheet, with their labels."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxou.files import notes
from jaxou.files.source import LabelledArray, Wanted
from jaxou.files.text.cells import Row, cells_of, lines_of, uncommented
from jaxou.files.text.delimiters import find_delimiters
from jaxou.files.text.footers import footer_length
from jaxou.files.text.numbers import decimal_mark, is_counting, is_number, to_number
from jaxou.files.text.outline import Outline, find_outline


def parse(content: str, wanted: Wanted, decimal: str | None = None) -> list[LabelledArray]:
    """Return each delimiter's reading that fits `wanted`, or else one that does not fit.

    Numbers that only count rows or columns may be labels or data, so the caller's needs decide.
    """
    lines, comment = lines_of(content)
    readings, errors = {}, []
    for delimiter in find_delimiters(lines.values(), decimal):
        rows = [Row(n, cells_of(uncommented(line), delimiter)) for n, line in lines.items()]
        reader = TableReader(wanted, decimal, delimiter, comment, lines)
        try:
            readings[delimiter] = reader.read(rows)
        except ValueError as error:
            errors.append(error)
    fitting = {delimiter: table for delimiter, table in readings.items() if wanted.fits(table)}
    if decimal and len(fitting) > 1:
        return [
            table for delimiter, table in fitting.items() if (delimiter == ",") != (decimal == ",")
        ]
    if not fitting and errors:
        raise errors[0]
    return [*fitting.values()] or [*readings.values()][:1]


class TableReader:
    """This turns rows of cells into numbers. A sheet has no delimiter, comment or `lines`."""

    def __init__(
        self,
        wanted: Wanted,
        decimal: str | None,
        delimiter: str = "\t",
        comment: str = "",
        lines: Mapping[int, str] | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        self.wanted, self.decimal, self.delimiter = wanted, decimal, delimiter
        self.comment, self.lines = comment, lines or {}
        self.margin = 0

    def read(self, rows: list[Row]) -> LabelledArray:
        """Read the table without its footer, unless the rows that look like one are data."""
        self.margin = self._margin(rows)
        rows = [x for n, cells in rows if (x := Row(n, notes.trimmed(cells[self.margin :]))).cells]
        top = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
        end = len(rows) - footer_length([row.cells[0] for row in rows[top:]])
        if not (footer := [row for row in rows[end:] if row.cells != ["```"]]):
            return self._table(rows[:end])
        with contextlib.suppress(ValueError):
            whole = self._table(rows[:end] + footer)
            is_square = len({*whole.values.shape}) == 1 and self.wanted.kind == "matrix"
            if is_square and self.wanted.fits(whole):
                return whole
        table = self._table(rows[:end])
        # Below other labels, `mean` may name a case like them. Below numbers it cannot.
        is_labelled = not all(is_number(row.cells[0]) for row in rows[:end][-len(table.values) :])
        is_total = self.wanted.fits(table) and any(_adds_up(row, table) for row in footer)
        if is_labelled and not is_total:
            whole = self._table(rows[:end] + [x for x in footer if any(map(is_number, x.cells))])
            return whole if self.wanted.fits(whole) else table
        return table

    def _margin(self, rows: list[Row]) -> int:
        """Count the empty columns to the left of the table, in which only titles may stand."""
        inside = [row for row in rows if any(map(is_number, row.cells))]
        if inside and self.wanted.kind == "points":  # a parameter may head an empty column
            line, count = inside[0].line, sum(map(bool, inside[0].cells))
            inside += [x for x in rows if x.line < line and sum(map(bool, x.cells)) > count]
        return min((next(j for j, x in enumerate(row.cells) if x) for row in inside), default=0)

    def _table(self, rows: list[Row]) -> LabelledArray:
        """Read the rows. Except in points, notes are looked for only if a plain reading fails."""
        wanted, fault = self.wanted, None
        outline = find_outline(rows, self.comment, self.delimiter, parameters=wanted.parameters)
        if wanted.kind != "points" or not outline.header:
            try:
                return self._fitting(self._plain(outline))
            except ValueError as error:
                if wanted.kind == "points":
                    raise
                fault = error
        body = notes.with_whole_notes(outline, wanted, self.delimiter, self.lines, self.margin)
        found = notes.find_notes(outline._replace(body=body), wanted)
        if found is None:
            if fault:
                raise fault
            return self._fitting(self._plain(outline))
        columns, names, labels = found
        table = self._fitting(LabelledArray(self._numbers(body, columns), None, names))
        # A matrix that is square with all its columns has a faulty column, not a spare one.
        if fault and not wanted.fits(table) and len(body) == max(len(x.cells) for x in body):
            raise fault
        return table._replace(rows=labels and labels[-len(table.values) :])

    def _plain(self, outline: Outline) -> LabelledArray:
        """Read a table of numbers with at most a first column of labels."""
        header, body, width = outline.header, outline.body, outline.width
        width = max(width, len(header)) if len(body) == 1 and not self.comment else width
        first, is_headed = [row.cells[0] for row in body], len(header) == width
        labelled = width > 1 and (
            notes.is_index(header[0] if is_headed else None, first)
            or (is_headed and header[1:] == first)
        )
        values = self._numbers(body, range(labelled, width), width)
        names = header[labelled:] if is_headed else header
        is_named = len(names) == width - labelled
        return LabelledArray(values, first if labelled else None, names if is_named else None)

    def _numbers(self, body: list[Row], columns: Sequence[int], width: int = 0) -> np.ndarray:
        """Read the numbers in these columns. If `width` is given, no row may have more cells."""
        cells = (row.cell(j) for row in body for j in columns)
        semicolons = any(";" in line for line in self.lines.values())
        mark = self.decimal or decimal_mark(cells, semicolons)

        def number(row: Row, j: int) -> float:
            if (found := to_number(cell := row.cell(j), mark)) is not None:
                return found
            fault = f"has {cell!r:.40}, not a number" if cell else "is empty"
            if j >= len(row.cells):
                fault = f"is empty or missing; most lines have {columns[-1] + 1} cells"
            elif is_number(cell):
                fault = f"has {cell!r}, but the decimal mark elsewhere is {mark!r}"
            raise ValueError(f"line {row.line}, column {self.margin + j + 1} {fault}")

        values = []
        for row in body:
            if 0 < width < len(row.cells):
                raise ValueError(
                    f"line {row.line} has {len(row.cells)} cells, but most lines have {width}"
                )
            values.append([number(row, j) for j in columns])
        return np.array(values)

    def _fitting(self, table: LabelledArray) -> LabelledArray:
        return next(filter(self.wanted.fits, _with_numeric_labels(table)), table)


def _adds_up(row: Row, table: LabelledArray) -> bool:
    """Whether a row is labelled as a total, and each of its numbers is the sum of a column."""
    sums, cells = table.values.sum(axis=0), [*filter(is_number, row.cells)]

    def is_sum(cell: str) -> bool:
        readings = np.array([to_number(cell, mark) for mark in ".,"], float)
        return bool(np.isclose(readings[:, None], sums, rtol=1e-3, atol=0).any())

    is_total = row.cells[0].lower().startswith(("total", "sum"))
    return is_total and len(table.values) > 1 and bool(cells) and all(map(is_sum, cells))


def _with_numeric_labels(table: LabelledArray) -> Iterator[LabelledArray]:
    """Yield the table, and then without a first row or column that only counts 0, 1, 2, …."""

    def labels(numbers: np.ndarray) -> list[str] | None:
        names = [f"{x:g}" for x in numbers]
        # Too many diagonals start with 1 for a lone 1 to be a label.
        return names if is_counting(names) and names != ["1"] else None

    values, rows, columns = table
    yield table
    if columns is None and len(values) > 1 and (top := labels(values[0])):
        yield LabelledArray(values[1:], rows and rows[1:], top)
    if rows is None and values.shape[1] > 1:
        if side := labels(values[:, 0]):
            yield LabelledArray(values[:, 1:], side, columns and columns[1:])
        if columns is None and (top := labels(values[0, 1:])) and (side := labels(values[1:, 0])):
            yield LabelledArray(values[1:, 1:], side, top)
