"""Split text into lines and cells, and leave out its comments."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxou.files.text.numbers import is_number

# Excel's error values, such as #N/A, do not start a comment.
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?]|#{3,}[,;\t])|%|//)")
_LAST_WORDS = re.compile(r"\s+[#%]\s.*")
_OPEN_QUOTE = re.compile(r'(^|[\t;,| ])"([^"]|"")*$')
_CLOSE_QUOTE = re.compile(r'([^"]|"")*"($|[\t;,| ])')


class Row(NamedTuple):
    """A row has its cells and the number of its line in the file, counted from 1."""

    line: int
    cells: list[str]

    def cell(self, j: int) -> str:
        """Return the cell in column j, which is empty if the row ends before it."""
        return self.cells[j] if j < len(self.cells) else ""


def lines_of(text: str) -> tuple[dict[int, str], str]:
    """Number the lines that are not blank or comments, and find the last comment above them."""
    lines: dict[int, str] = {}
    comment, raw, resume = "", text.split("\n"), 0
    for i, line in enumerate(raw):
        if i < resume:
            continue
        if (remark := comment_in(line)) is not None:
            comment = comment if lines else remark
        elif line.strip() and not re.fullmatch(r'"?sep=."?', line.strip()):
            # A quoted cell may span several lines.
            if line.count('"') % 2 and _OPEN_QUOTE.search(line[-1000:]):
                ends = (j for j in range(i + 1, min(i + 50, len(raw))) if raw[j].count('"') % 2)
                if (end := next(ends, None)) and _CLOSE_QUOTE.match(raw[end][:1000]):
                    line, resume = " ".join(raw[i : end + 1]), end + 1
            lines[i + 1] = line
    return lines, comment


def comment_in(line: str) -> str | None:
    """Return the text of a line that is a comment, and None for any other."""
    return line[match.end() :] if (match := _COMMENT.match(line)) else None


def uncommented(line: str) -> str:
    return line if '"' in line else _LAST_WORDS.sub("", line)


def is_remark(cells: list[str]) -> bool:
    """Whether a row of a sheet is a comment. With numbers in it, #1 is only a label."""
    return bool(_COMMENT.match(cells[0])) and not any(map(is_number, cells))


def cells_of(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"\s+", " ", line.strip()) if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def joined(cells: Sequence[str], delimiter: str) -> str:
    def quoted(cell: str) -> str:
        return '"' + cell.replace('"', '""') + '"' if delimiter in cell or '"' in cell else cell

    return delimiter.join(map(quoted, cells))
