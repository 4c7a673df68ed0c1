"""Read a recording from text or a sheet block by block, keeping only the wanted numbers."""

import bisect
import collections
import io
import re
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import pandas
from pandas.api.types import union_categoricals

from jaxou.files import limits
from jaxou.files.limits import RefusedError
from jaxou.files.recordings import preamble
from jaxou.files.recordings.layout import Layout, loose_kind
from jaxou.files.recordings.lines import LineCleaner, blocks, decoded
from jaxou.files.source import Source
from jaxou.files.text.cells import Row, cells_of, joined, lines_of
from jaxou.files.text.footers import LABELLED_LINE
from jaxou.files.text.numbers import Exact, decimal_mark
from jaxou.recordings import dates
from jaxou.recordings.cells import MISSING, CellKind
from jaxou.recordings.columns import ColumnChoice, choose, names_of
from jaxou.recordings.table import SampleTable
from jaxou.sweeping.grid.points import is_note_name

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
    layout = Layout(head, delimiter, decimal)
    table = _GrowingTable(layout, choice)
    line, held = layout.start, ["\n".join(head[layout.start - 1 :])]
    for block in rest:  # the last two blocks are held back, since a footer may start in either
        held.append(block)
        if len(held) > 2:
            table.add(held[0], line)
            line += held.pop(0).count("\n") + 1
    table.add_last("\n".join(held), line)
    return table.finished()


class _GrowingTable:
    """This collects the columns in use, from one block of text after another."""

    def __init__(self, layout: Layout, choice: ColumnChoice) -> None:
        self.layout, self.choice, self.columns = layout, choice, layout.columns
        self.roles = roles = choose(layout.columns, choice)
        self.cleaner = LineCleaner(
            layout.columns, roles.variables, layout.delimiter, layout.skips_blanks
        )
        self.notes: list[str] = []
        if layout.stray:
            self.notes.append(
                f"line {layout.stray} looks like a sample, but the table is taken to start at "
                f"line {layout.start}"
            )
        self.missing = preamble.missing_values(layout.above, layout.decimal)
        self.label = ""
        """A label such as `mean` on an earlier row shows that the last rows are no footer."""
        self.values, self.size = np.empty((0, len(self.roles.variables))), 0
        self.time: list[list[np.ndarray]] = [[] for _ in self.roles.time]
        self.track: list[list[Any]] = [[] for _ in roles.track]
        self.restarts: list[int] = []
        self.worded: set[int] = set()
        """These columns start empty and turn out to hold notes."""
        self.counts = {
            j: collections.Counter[CellKind]()
            for j, (name, kind, *_) in enumerate(layout.columns)
            if kind in (CellKind.TEXT, CellKind.EMPTY) and j not in roles.time + roles.track
            if not (choice.columns or is_note_name(name))
        }
        """These estimate what the whole file holds in the columns that start with no numbers."""

    def add(self, block: str, first: int) -> None:
        """Read a block of text that starts at line `first` of the file."""
        self._look_for_label(block)
        block, headers = self._without_headers(block, first)
        lines, numbers = self.cleaner.lines(block, first)
        self.restarts += [self.size + bisect.bisect(numbers, line) for line in headers]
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
        for labels, j in zip(self.track, track, strict=True):
            labels.append(self._labels(frame[j]))
        stride = 1 + len(lines) // 199
        for line in lines[::stride] if self.counts else ():
            cells = cells_of(line, self.cleaner.delimiter)
            for j, counts in self.counts.items():
                counts[loose_kind("".join(cells[j : j + 1]))] += stride

    def add_last(self, block: str, first: int) -> None:
        """Read the end of the file, without its footer."""
        lines, delimiter = block.split("\n"), self.cleaner.written_delimiter
        cut = max(len(lines) - _TAIL_LINES, 0)
        self._look_for_label("\n".join(lines[:cut]))
        tail = lines_of("\n".join(lines[cut:]))[0]
        rows = [
            Row(cut + n, cells) for n, x in tail.items() if any(cells := cells_of(x, delimiter))
        ]
        if footer := self.layout.footer(rows, self.label):
            top = first + footer[0].line - 1
            self.notes.append(
                f"line {top} is taken for a footer, and not for a sample"
                + ", and so is all below it" * bool(footer[1:])
            )
            self.missing += filter(None, map(self.layout.missing_value, footer))
            self.missing += preamble.missing_values(lines[top - first :], self.layout.decimal)
        if last := rows[: len(rows) - len(footer)][-1:]:
            lines[last[0].line - 1] += self.layout.months_to_come(last[0])
        if kept := lines[: footer[0].line - 1 if footer else None]:
            self.add("\n".join(kept), first)

    def finished(self) -> SampleTable:
        if not self.size:
            raise RefusedError("it holds no numbers below its header")
        self.values.resize((self.size, self.values.shape[1]), refcheck=False)
        if short := self.cleaner.first_short_line:
            self.notes.append(f"line {short} is short; in such lines the last cells count as empty")
        names = names_of(self.columns)
        for j, counts in self.counts.items():
            is_left_out = j in self.worded or j not in self.roles.variables
            if is_left_out and 2 * counts[CellKind.NUMBERS] > counts[CellKind.TEXT]:
                raise RefusedError(
                    f"the column {names[j]} has both words and many numbers; empty the cells with "
                    f"words, or name the variables with {self.choice.option('columns')}"
                )
        for j, x in zip(self.roles.variables, self.values.T, strict=True):
            if units := self.layout.mixed_units.get(j):
                raise RefusedError(f"the column {names[j]} is in both {units}; convert it to one")
            if self.layout.readers[j].has_met_brackets:
                below, above = x[x < 0], x[x >= 0]
                if below.size and above.size and above.min() - below.max() > np.ptp(above):
                    raise RefusedError(
                        f"the column {names[j]} has ({-below.max():g}) in brackets, which would be "
                        "far from its other values if it were negative; remove the brackets"
                    )
                self.notes.append(f"in the column {names[j]}, numbers in brackets are negative")
        for mark in dict.fromkeys(self.missing):
            if (found := self.values == mark).any():
                self.values[found] = np.nan
                self.notes.append(f"{mark:g} stands for a missing value, as the file declares")
        time = [np.concatenate(parts) for parts in self.time]
        track = [_as_labels(union_categoricals(parts)) for parts in self.track]
        step = preamble.step(self.layout.above, self.layout.decimal)
        return SampleTable(
            self.columns, self.roles, self.values, time, track, self.notes, self.restarts, step
        )

    def _without_headers(self, block: str, first: int) -> tuple[str, list[int]]:
        """Make comments of the lines where the top of the file comes again, and number them."""
        header = self.layout.header_line
        keyword = preamble.keyword(header)
        if header not in self.layout.titles or (keyword or header) not in block:
            return block, []
        lines, found = block.split("\n"), []
        for i, line in enumerate(x.strip().lstrip("\ufeff") for x in lines):
            if line in self.layout.titles:
                lines[i] = "#"
                found += [first + i] * (line == header)
            elif keyword and line.startswith(keyword) and line.split() != header.split():
                raise RefusedError(f"line {first + i} names other columns; split the file there")
        return "\n".join(lines), found

    def _look_for_label(self, block: str) -> None:
        if not self.label and self.columns[0].kind in (CellKind.TEXT, CellKind.EMPTY):
            self.label = found[1] if (found := LABELLED_LINE.search(f"\n{block}")) else ""

    def _parse(self, lines: list[str], wanted: list[int], as_text: list[int]) -> Any:
        frame = pandas.read_csv(
            io.BytesIO("\n".join(lines).encode() + b"\n"),
            sep=self.cleaner.delimiter,
            decimal=self.layout.decimal,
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
        reader = self.layout.readers[j]
        if j in self.worded:
            return np.full(len(cells), np.nan)
        if cells.dtype.kind in "iuf" and not reader.unit:
            return cells.to_numpy(float)
        codes, written = pandas.factorize(self._parse(lines, [j], [j])[j].str.strip())
        values = [*map(reader.read, written)]
        if None not in values:
            return np.array([*values, np.nan], float)[codes]
        if j in self.roles.variables and not self.choice.columns:
            before = self.values[: self.size, self.roles.variables.index(j)]
            is_empty = self.columns[j].kind is CellKind.EMPTY and np.isnan(before).all()
            if is_empty and np.isnan(np.array(values, float)).all():
                self.worded.add(j)
                return np.full(len(cells), np.nan)
        wrong = values.index(None)
        cell, line = written[wrong], numbers[int(np.argmax(codes == wrong))]
        fault = reader.fault(cell)
        if j in self.roles.time and fault == "not a number":
            fault += " or a date"
        elif (
            fault == "not a number"
            and np.isnan(self.columns[j].peek().astype(float)).all()
            and not self.choice.columns
        ):
            fault += f"; if it is no variable, name the others with {self.choice.option('columns')}"
        raise self._fault(line, j, cell, fault)

    def _dates(self, cells: Any, _: list[str], numbers: Sequence[int]) -> np.ndarray:
        readings = dates.parse(cells)
        for i in np.flatnonzero(np.isnat(readings).all(axis=1) & cells.notna().to_numpy()):
            if cells.iloc[i].strip() not in MISSING:
                raise self._fault(numbers[int(i)], cells.name, cells.iloc[i], "not a date")
        return readings

    def _labels(self, cells: Any) -> Any:
        """Read a column of tracks. Among numbers, a word such as NA or None means no track."""
        absent = MISSING if self.columns[cells.name].kind is CellKind.NUMBERS else {""}
        codes, written = pandas.factorize(cells.fillna(""))
        # pandas writes the track 1 as 1.0 once its column has a gap.
        labels = [re.sub(r"(?<=\d)\.0$", "", x.strip()) for x in written]
        known = pandas.Index([*dict.fromkeys(x for x in labels if x not in absent)], object)
        return pandas.Categorical.from_codes(known.get_indexer(labels)[codes], known)

    def _fault(self, line: int, j: int, cell: str, fault: str) -> RefusedError:
        name = names_of(self.columns)[j]
        return RefusedError(f"line {line}, column {name} has {cell!r:.40}, {fault}")


def _as_labels(tracks: Any) -> Any:
    """Turn the labels of tracks into whole numbers, if they all are."""
    is_whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", x) for x in tracks.categories)
    return tracks.rename_categories(int) if is_whole else tracks
