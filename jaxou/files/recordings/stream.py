"""Read a recording from text or a sheet block by block, keeping only the wanted numbers."""

import functools
import io
import re
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import pandas

from jaxou.files import limits
from jaxou.files.limits import RefusedError
from jaxou.files.recordings.lines import LineCleaner, blocks, decoded
from jaxou.files.source import Source
from jaxou.files.text.cells import Row, cells_of, joined, lines_of, uncommented
from jaxou.files.text.delimiters import find_delimiters
from jaxou.files.text.footers import LABELLED_LINE, footer_length
from jaxou.files.text.numbers import Exact, decimal_mark, is_number, to_number
from jaxou.files.text.outline import Outline, commonest, find_outline, kind_of
from jaxou.recordings import dates
from jaxou.recordings.columns import (
    MISSING,
    CellKind,
    ColumnChoice,
    RecordedColumn,
    choose,
    name_of,
    unit_in,
)
from jaxou.recordings.runs import SampleTable

_HEAD_CELLS = 20_000
_HEAD_LINES = 2000
_TAIL_LINES = 2000
# Before version 3.1, pandas' default parser loses the digits after many leading zeros.
_ROUNDS = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _ROUNDS else {}


def from_text(stream: IO[bytes], source: Source, choice: ColumnChoice) -> SampleTable:
    with decoded(stream, source.encoding) as file:
        return _read(file, choice, source.decimal, None)


def from_sheet(rows: list[Row], source: Source, choice: ColumnChoice) -> SampleTable:
    typed = (cell for row in rows for cell in row.cells if type(cell) is not Exact)
    mark = source.decimal or decimal_mark(typed, False)
    lines = [""] * (rows[-1].line if rows else 0)
    for line, cells in rows:
        written = [x.replace(".", mark) if type(x) is Exact else x for x in cells]
        lines[line - 1] = joined(written, "\t")
    # Every row gets every cell, so that a blank row is a missing sample.
    tabs = max((line.count("\t") for line in lines), default=0)
    padded = "\n".join(line + "\t" * (tabs - line.count("\t")) for line in lines)
    return _read(io.StringIO(padded), choice, mark, "\t")


def _read(
    file: IO[str], choice: ColumnChoice, decimal: str | None, delimiter: str | None
) -> SampleTable:
    rest = blocks(file)
    head = next(rest, "").split("\n")
    lines, comment = lines_of("\n".join(head[:_HEAD_LINES]))
    delimiter = delimiter or find_delimiters(lines.values(), decimal)[0]
    outline = find_outline([*_first_rows(lines, delimiter)], comment, delimiter, samples=True)
    table = _GrowingTable(outline, lines, choice, delimiter, decimal)
    line, held = outline.start, ["\n".join(head[outline.start - 1 :])]
    for block in rest:  # the last two blocks are held back, since a footer may start in either
        held.append(block)
        if len(held) > 2:
            table.add(held[0], line)
            line += held.pop(0).count("\n") + 1
    table.add_last("\n".join(held), line)
    return table.finished()


def _first_rows(lines: dict[int, str], delimiter: str) -> Iterator[Row]:
    """Yield enough rows to tell the header and what each column holds."""
    size = 0
    for count, (number, line) in enumerate(lines.items()):
        if any(cells := cells_of(uncommented(line), delimiter)):
            yield Row(number, cells)
        if (size := size + len(cells)) > _HEAD_CELLS and count > 200:
            return


def _columns(
    outline: Outline, delimiter: str, decimal: str | None
) -> tuple[list[RecordedColumn], str]:
    """Describe the columns as the first rows show them, and find the decimal mark."""
    header, body = outline.header, outline.body
    width = max(outline.width, len(header) or (delimiter != " ") * len(body[0].cells))
    table = [[row.cell(j) for row in body] for j in range(width)]
    kind = functools.cache(kind_of)
    kinds = [commonest(map(kind, cells)) for cells in table]
    numeric = (x for j in range(width) if kinds[j] is CellKind.NUMBERS for x in table[j])
    try:
        mark = decimal or decimal_mark(numeric, delimiter == ";")
    except ValueError as error:
        raise RefusedError(str(error)) from None

    def numbers(j: int) -> np.ndarray:
        return np.array([to_number(cell, mark) for cell in table[j]], float)

    names = header + [""] * (width - len(header))
    return [
        RecordedColumn(name, kinds[j], functools.partial(numbers, j), unit_in(name))
        for j, name in enumerate(names)
    ], mark


class _GrowingTable:
    """This collects the columns in use, from one block of text after another."""

    def __init__(
        self,
        outline: Outline,
        head: dict[int, str],
        choice: ColumnChoice,
        delimiter: str,
        decimal: str | None,
    ) -> None:
        columns, self.decimal = _columns(outline, delimiter, decimal)
        self.columns, self.choice, self.roles = columns, choice, choose(columns, choice)
        # In a single column a blank line is a missing sample, unless every other line is blank.
        skips_blanks = len(columns) > 1 or not any(row.line + 1 in head for row in outline.body)
        self.cleaner = LineCleaner(columns, self.roles.variables, delimiter, skips_blanks)
        self.notes: list[str] = []
        if outline.stray:
            self.notes.append(
                f"line {outline.stray} looks like a sample, but the table is taken to start at "
                f"line {outline.start}"
            )
        self.label = ""
        """A label such as `mean` on an earlier row shows that the last rows are no footer."""
        self.values, self.size = np.empty((0, len(self.roles.variables))), 0
        self.time: list[list[np.ndarray]] = [[] for _ in self.roles.time]
        self.track: list[np.ndarray] = []
        self.track_numbers: dict[tuple[str, ...], int] = {}
        self.worded: set[int] = set()
        """These columns start empty and turn out to hold notes."""

    def add(self, block: str, first: int) -> None:
        """Read a block of text that starts at line `first` of the file."""
        self._look_for_label(block)
        lines, numbers = self.cleaner.lines(block, first)
        if not lines:
            return
        variables, time, track = self.roles
        end, columns = self.size + len(lines), self.columns
        limits.check_size((end, len(variables + time + track)), what="its size")
        dated = [j for j in time if columns[j].kind in (CellKind.DATES, CellKind.CLOCK)]
        frame = self._parse(lines, variables + time + track, dated + track)
        if end > len(self.values):  # the array grows in place, where the system can do that
            self.values.resize((end + end // 16, len(variables)), refcheck=False)
        for n, j in enumerate(variables):
            self.values[self.size : end, n] = self._numbers(frame[j], lines, numbers)
        self.size = end
        for parts, j in zip(self.time, time, strict=True):
            read = self._dates if j in dated else self._numbers
            parts.append(read(frame[j], lines, numbers))
        if track:
            self.track.append(self._tracks(frame[track]))

    def add_last(self, block: str, first: int) -> None:
        """Read the end of the file, without its footer."""
        lines, delimiter = block.split("\n"), self.cleaner.written_delimiter
        cut = max(len(lines) - _TAIL_LINES, 0)
        self._look_for_label("\n".join(lines[:cut]))
        tail = lines_of("\n".join(lines[cut:]))[0]
        rows = [
            Row(cut + n, cells) for n, x in tail.items() if any(cells := cells_of(x, delimiter))
        ]
        margin = next(
            j for j, x in enumerate(self.columns) if x.name or x.kind is not CellKind.EMPTY
        )
        labels = [next(filter(None, row.cells[: margin + 1]), "") for row in rows]
        footer = rows[len(rows) - footer_length([self.label, "", *labels]) :]
        for row in footer:
            self.notes.append(
                f"line {first + row.line - 1} is taken for a footer, and not for a sample"
            )
        if kept := lines[: footer[0].line - 1 if footer else None]:
            self.add("\n".join(kept), first)

    def finished(self) -> SampleTable:
        if not self.size:
            raise RefusedError("it holds no numbers below its header")
        self.values.resize((self.size, self.values.shape[1]), refcheck=False)
        if short := self.cleaner.first_short_line:
            self.notes.append(f"line {short} is short; in such lines the last cells count as empty")
        time = [np.concatenate(parts) for parts in self.time]
        track = np.concatenate(self.track) if self.track else None
        return SampleTable(self.columns, self.roles, self.values, time, track, self.notes)

    def _look_for_label(self, block: str) -> None:
        if not self.label and self.columns[0].kind in (CellKind.TEXT, CellKind.EMPTY):
            self.label = found[1] if (found := LABELLED_LINE.search(f"\n{block}")) else ""

    def _parse(self, lines: list[str], wanted: list[int], as_text: list[int]) -> Any:
        frame = pandas.read_csv(
            io.BytesIO("\n".join(lines).encode() + b"\n"),
            sep=self.cleaner.delimiter,
            decimal=self.decimal,
            header=None,
            names=range(len(self.columns)),
            usecols=wanted,
            dtype=dict.fromkeys(as_text, object),
            # NA may well be the name of a track.
            na_values={j: [""] if j in self.roles.track else MISSING for j in wanted},
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )
        if len(frame) != len(lines):
            raise RefusedError("a quotation mark in it is never closed")
        return frame

    def _numbers(self, cells: Any, lines: list[str], numbers: Sequence[int]) -> np.ndarray:
        j = cells.name
        if j in self.worded:
            return np.full(len(cells), np.nan)
        if cells.dtype.kind in "iuf":
            return cells.to_numpy(float)
        codes, written = pandas.factorize(self._parse(lines, [j], [j])[j].str.strip())
        values = ["nan" if x in MISSING else to_number(x, self.decimal) for x in written]
        if None not in values:
            return np.array([*values, np.nan], float)[codes]
        if j in self.roles.variables and not self.choice.columns:
            before = self.values[: self.size, self.roles.variables.index(j)]
            if not any(isinstance(x, float) for x in values) and np.isnan(before).all():
                self.worded.add(j)
                return np.full(len(cells), np.nan)
        wrong = values.index(None)
        cell, line = written[wrong], numbers[int(np.argmax(codes == wrong))]
        fault = "not a number" + " or a date" * (j in self.roles.time)
        if is_number(cell):
            fault = f"but the decimal mark elsewhere is {self.decimal!r}"
        raise self._fault(line, j, cell, fault)

    def _dates(self, cells: Any, _: list[str], numbers: Sequence[int]) -> np.ndarray:
        readings = dates.parse(cells)
        for i in np.flatnonzero(np.isnat(readings).all(axis=1) & cells.notna().to_numpy()):
            if cells.iloc[i].strip() not in MISSING:
                raise self._fault(numbers[int(i)], cells.name, cells.iloc[i], "not a date")
        return readings

    def _tracks(self, cells: Any) -> np.ndarray:
        groups = cells.fillna("").groupby([*cells.columns], sort=False)
        codes = groups.ngroup().to_numpy()
        labels = groups.head(1).itertuples(index=False)
        # pandas writes the track 1 as 1.0 once its column has a gap.
        keys = [tuple(re.sub(r"(?<=\d)\.0$", "", x.strip()) for x in label) for label in labels]
        known = self.track_numbers
        return np.array([known.setdefault(k, len(known)) if all(k) else np.nan for k in keys])[
            codes
        ]

    def _fault(self, line: int, j: int, cell: str, fault: str) -> RefusedError:
        name = name_of(self.columns, j)
        return RefusedError(f"line {line}, column {name} has {cell!r:.40}, {fault}")
