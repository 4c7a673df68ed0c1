"""Cut a stream of text into blocks of lines that all have the same number of cells."""

import codecs
import io
from collections.abc import Iterator, Sequence
from typing import IO

from jaxou.base import runtime
from jaxou.files import limits
from jaxou.files.limits import RefusedError
from jaxou.files.text.cells import cells_of, joined, lines_of, uncommented
from jaxou.files.text.encoding import marked_encoding
from jaxou.files.text.numbers import is_number
from jaxou.recordings.cells import CellKind
from jaxou.recordings.columns import RecordedColumn

BLOCK = 2**21
"""This many characters are read at once."""
_LONGEST_LINE = 2**21


def decoded(stream: IO[bytes], encoding: str | None) -> IO[str]:
    """Open a stream as text. Without a byte-order mark it is UTF-8, or else Windows-1252."""
    head = stream.read(BLOCK)
    stream.seek(0)
    encoding = encoding or marked_encoding(head)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        encoding = encoding or "cp1252"
    try:
        return io.TextIOWrapper(stream, encoding or "utf-8", errors="backslashreplace")
    except LookupError:
        raise RefusedError(f"unknown encoding {encoding!r}") from None


def blocks(file: IO[str]) -> Iterator[str]:
    """Yield the text in blocks of whole lines, each without its last line end."""

    def line() -> str:
        if len(found := file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
            raise RefusedError("a line is too long; each line must be one sample")
        return found

    size = 0
    while block := file.read(BLOCK):
        if "\0" in block:
            raise RefusedError("this is not a text file")
        block += line()
        for _ in range(50 if block.count('"') % 2 else 0):  # a quoted cell may span lines
            block += (rest := line())
            if rest.count('"') % 2 or len(block) > 4 * _LONGEST_LINE:
                break
        if (size := size + len(block)) > limits.MOST_RECORDED_TEXT:
            limit = runtime.format_bytes(limits.MOST_RECORDED_TEXT)
            raise RefusedError(f"the text of a recording is limited to {limit}; save it as .npy")
        yield block.strip("\ufeff\x1a").removesuffix("\n")


class LineCleaner:
    """This leaves out comments, and gives every other line the width of the table.

    Unless `skips_blanks` is set, a blank line becomes a missing sample.
    """

    def __init__(
        self,
        columns: list[RecordedColumn],
        variables: list[int],
        delimiter: str,
        skips_blanks: bool,
    ) -> None:
        self.columns, self.width, self.skips_blanks = columns, len(columns), skips_blanks
        self.written_delimiter, self.spaces = delimiter, delimiter == " "
        self.delimiter = "\t" if self.spaces else delimiter
        numeric = (j for j in variables if columns[j].kind is CellKind.NUMBERS)
        self.last_number = max(numeric, default=0)
        self.first_short_line: int | None = None

    def lines(self, block: str, first: int) -> tuple[list[str], Sequence[int]]:
        """Return the lines of a block that starts at line `first`, and their numbers."""
        lines = raw = block.split("\n")
        plain = "#" not in block and "%" not in block and "//" not in block
        if '"' in block:
            plain = plain and not self.spaces and not any(line.count('"') % 2 for line in lines)
        elif self.spaces:
            lines = ["\t".join(line.split()) for line in lines]
        if plain and all(lines) and {x.count(self.delimiter) for x in lines} == {self.width - 1}:
            return lines, range(first, first + len(lines))

        kept = {i: self._cleaned(x, first + i - 1) for i, x in lines_of(block)[0].items()}
        tabs = self.written_delimiter == "\t"
        for i, line in enumerate(raw, start=1):
            if not line.strip() and (not self.skips_blanks or (tabs and "\t" in line)):
                kept[i] = '""' + self.delimiter * (self.width - 1)
        return [kept[i] for i in sorted(kept)], [first + i - 1 for i in sorted(kept)]

    def _cleaned(self, line: str, number: int) -> str:
        width = self.width
        if "#" in line or "%" in line:
            bare = uncommented(line)
            is_in_a_cell = bare.count(self.delimiter) < line.count(self.delimiter) == width - 1
            line = line if is_in_a_cell and not self.spaces else bare
        if '"' not in line:
            line = "\t".join(line.split()) if self.spaces else line
            if line.count(self.delimiter) == width - 1:
                return line
        cells = cells_of(line, self.written_delimiter)
        if any(cells[width:]) or (self.spaces and len(cells) < width):
            # Only a note at the end may be absent, or have delimiters in it.
            is_note = self.columns[-1].kind in (CellKind.TEXT, CellKind.EMPTY)
            last = cells[width - 1 : width]
            if not is_note or len(cells) < width - 1 or any(map(is_number, last)):
                raise RefusedError(
                    f"line {number} has {len(cells)} cells, but most lines have {width}"
                )
        if len(cells) <= self.last_number:
            self.first_short_line = self.first_short_line or number
        return joined((cells + [""] * width)[:width], self.delimiter) or '""'
