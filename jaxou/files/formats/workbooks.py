"""Read the cells of one sheet of an .xlsx workbook. Formulas are never evaluated."""

import bisect
import contextlib
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import column_index_from_string
from openpyxl.utils.datetime import to_excel

from jaxou.files import limits
from jaxou.files.formats.variables import choose
from jaxou.files.limits import RefusedError
from jaxou.files.source import Source
from jaxou.files.text.cells import Row, is_remark
from jaxou.files.text.numbers import Exact, is_number

_LAST_ROW = 2**20


def read(archive: zipfile.ZipFile, source: Source, usual: str) -> list[Row]:
    """Return the rows of the chosen sheet that are neither empty nor comments."""
    parts = _unpacked(archive)
    with _opened(parts, values=True) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        shown = (k for k, x in sheets.items() if x.sheet_state == "visible")
        likely = [] if source.variable else [k for k in shown if _has_numbers(sheets[k])]
        name = choose(sheets, likely or sheets, source, usual, "sheet")
        # Programs that cannot calculate save no result, or save 0 and ask for a recalculation.
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        rows, unsaved = [], set()
        for line, cells in _cells(sheets[name]):
            words = [_as_text(_value(cell, book.epoch)) for cell in cells]
            if any(words) and not is_remark(words):
                rows.append(Row(line, words))
            unsaved |= {
                (line, cell.column)
                for cell in cells
                if cell is not EMPTY_CELL and cell.data_type == "n"
                if cell.value is None or (stale and cell.value == 0)
            }
    _fill_merged(rows, _markup(parts, name))
    if unsaved:
        _check_formulas(parts, name, unsaved)
    return rows


def _unpacked(archive: zipfile.ZipFile) -> bytes:
    """Copy the workbook without compression, so that no part can be larger than it claims."""
    limits.check_text(sum(part.file_size for part in archive.infolist()), "an unpacked workbook")
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as plain:
        for part in archive.infolist():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise RefusedError("the file is damaged (it is not packed as a workbook is)")
            with archive.open(part) as stream:
                plain.writestr(part.filename, stream.read(part.file_size + 1))
    return copy.getvalue()


def _opened(parts: bytes, values: bool) -> contextlib.closing[Any]:
    options = {"read_only": True, "data_only": values, "keep_links": False}
    return contextlib.closing(openpyxl.load_workbook(io.BytesIO(parts), **options))


def _cells(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    sheet.reset_dimensions()  # some programs declare too few rows
    count = 0
    for line, cells in enumerate(sheet.iter_rows(), start=1):
        count += len(cells)
        if count > limits.MOST_NUMBERS or line > _LAST_ROW:
            raise RefusedError(
                f"the sheet is over the limit of {limits.MOST_NUMBERS:,} cells, blank ones "
                f"included, or of {_LAST_ROW:,} rows"
            )
        if cells:
            yield line, cells


def _has_numbers(sheet: Any) -> bool:
    return any(is_number(_as_text(x.value)) for _, cells in _cells(sheet) for x in cells)


def _check_formulas(parts: bytes, name: str, unsaved: set[tuple[int, int]]) -> None:
    with _opened(parts, values=False) as book:
        for line, cells in _cells(book[name]):
            for cell in cells:
                if cell.data_type == "f" and (line, cell.column) in unsaved:
                    raise RefusedError(
                        f"the formula in {cell.coordinate} has no saved result; open the workbook "
                        "in a spreadsheet, recalculate it and save it"
                    )


def _markup(parts: bytes, name: str) -> bytes:
    """Return the XML of a sheet, since openpyxl skips merged cells when it reads row by row."""
    reader = ExcelReader(io.BytesIO(parts), read_only=True, keep_links=False)
    reader.read_manifest()
    reader.read_workbook()
    paths = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    return bytes(reader.archive.read(paths[name]))


def _fill_merged(rows: list[Row], sheet: bytes) -> None:
    """Repeat a cell that is merged with those below it in each of their rows that has numbers."""
    lines, filled = [row.line for row in rows], dict[int, int]()
    merged = re.findall(rb'mergeCell ref="([A-Z]{1,3})(\d+):[A-Z]+(\d+)"', sheet)
    for top, bottom, letters in sorted((int(a), int(b), x) for x, a, b in merged):
        j, first = column_index_from_string(letters.decode()) - 1, bisect.bisect_left(lines, top)
        if lines[first : first + 1] == [top] and top > filled.get(j, 0):
            filled[j] = bottom
            for row in rows[first + 1 : bisect.bisect(lines, bottom)]:
                if j < len(row.cells) and Exact in map(type, row.cells):
                    row.cells[j] = rows[first].cell(j)


def _value(cell: Any, epoch: datetime.datetime) -> object:
    """Return a cell's value. A time of day past 24 hours is a duration, and no date in 1900."""
    value = cell.value
    is_early = isinstance(value, datetime.datetime) and value.year <= epoch.year + 1
    if is_early and not re.search(r"[dy]", re.sub(r"\[.*?\]", "", cell.number_format.lower())):
        return datetime.timedelta(milliseconds=round(86400e3 * to_excel(value, epoch)))
    return value


def _as_text(value: object) -> str:
    if type(value) in (int, float):
        return Exact(repr(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else " ".join(str(value).split())
