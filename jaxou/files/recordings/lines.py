"""From a stream of text to blocks of lines that all have the same number of cells."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from typing import IO

from jaxou.base import runtime
from jaxou.files import limits, text
from jaxou.files.limits import RefusedError
from jaxou.files.recordings.columns import Kind
from jaxou.files.recordings.layout import Layout

BLOCK = 2**21
"""Characters that are read at once."""
_LONGEST_LINE = 2**21
_FOOTER = re.compile(r'\n(?:"?(total|sum|mean|average)s?"?[\t;,| ].*|```)\s*\Z', re.IGNORECASE)


def decoded(stream: IO[bytes], encoding: str | None) -> IO[str]:
    """What is neither marked nor UTF-8 at its start is read as Windows-1252."""
    head = stream.read(BLOCK)
    stream.seek(0)
    encoding = encoding or text.marked_encoding(head)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        encoding = encoding or "cp1252"
    try:
        return io.TextIOWrapper(stream, encoding or "utf-8", errors="backslashreplace")
    except LookupError:
        raise RefusedError(f"unknown encoding {encoding!r}") from None


def blocks(file: IO[str]) -> Iterator[str]:
    """Whole lines, without the last line end."""

    def line() -> str:
        if len(found := file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
            raise RefusedError("a line is too long; each line must be one sample")
        return found

    size = 0
    while block := file.read(BLOCK):
        if "\0" in block:
            raise RefusedError("this is not a text file")
        block += line()
        for _ in range(50 if block.count('"') % 2 else 0):  # a cell of several lines
            block += (rest := line())
            if rest.count('"') % 2 or len(block) > 4 * _LONGEST_LINE:
                break
        if (size := size + len(block)) > limits.MOST_RECORDED_TEXT:
            limit = runtime.format_bytes(limits.MOST_RECORDED_TEXT)
            raise RefusedError(f"the text of a recording is limited to {limit}; save it as .npy")
        yield block.strip("\ufeff\x1a").removesuffix("\n")


def joined(cells: Sequence[str], delimiter: str) -> str:
    def quoted(cell: str) -> str:
        return '"' + cell.replace('"', '""') + '"' if delimiter in cell or '"' in cell else cell

    return delimiter.join(map(quoted, cells))


class Mender:
    """Leaves out comments, and gives every other line the width of the table."""

    def __init__(self, layout: Layout, variables: Sequence[int]) -> None:
        self.layout, self.width, self.spaces = layout, len(layout.columns), layout.delimiter == " "
        self.delimiter = "\t" if self.spaces else layout.delimiter
        numeric = (j for j in variables if layout.columns[j].kind is Kind.NUMBERS)
        self.last_number = max(numeric, default=0)
        self.notes: dict[str, str] = {}
        if layout.stray:
            self.notes["stray"] = (
                f"line {layout.stray} looks like a sample, but the table is taken to start at "
                f"line {layout.start}"
            )

    def lines(self, block: str, first: int) -> tuple[list[str], Sequence[int]]:
        """The lines and their numbers. Most blocks need no look at single cells."""
        if footer := _FOOTER.search(block, max(len(block) - 10_000, 0)):
            block = block[: footer.start()]
            number = first + block.count("\n") + 1
            self.notes["footer"] = f"line {number} is taken for a footer, and not for a sample"
        lines = raw = block.split("\n")
        plain = "#" not in block and "%" not in block and "//" not in block
        if '"' in block:
            plain = plain and not self.spaces and not any(line.count('"') % 2 for line in lines)
        elif self.spaces:
            lines = ["\t".join(line.split()) for line in lines]
        if plain and all(lines) and {x.count(self.delimiter) for x in lines} == {self.width - 1}:
            return lines, range(first, first + len(lines))

        kept = {i: self._mended(x, first + i - 1) for i, x in text.lines_of(block)[0].items()}
        tabs = self.layout.delimiter == "\t"
        for i, line in enumerate(raw, start=1):
            if not line.strip() and (not self.layout.skips_blanks or (tabs and "\t" in line)):
                kept[i] = '""' + self.delimiter * (self.width - 1)
        return [kept[i] for i in sorted(kept)], [first + i - 1 for i in sorted(kept)]

    def _mended(self, line: str, number: int) -> str:
        width = self.width
        if "#" in line or "%" in line:
            bare = text.uncommented(line)
            is_in_a_cell = bare.count(self.delimiter) < line.count(self.delimiter) == width - 1
            line = line if is_in_a_cell and not self.spaces else bare
        if '"' not in line:
            line = "\t".join(line.split()) if self.spaces else line
            if line.count(self.delimiter) == width - 1:
                return line
        cells = text.cells_of(line, self.layout.delimiter)
        if any(cells[width:]) or (self.spaces and len(cells) < width):
            # Only a note at the end may be absent, or have delimiters in it.
            is_note = self.layout.columns[-1].kind in (Kind.TEXT, Kind.EMPTY)
            last = cells[width - 1 : width]
            if not is_note or len(cells) < width - 1 or any(map(text.is_number, last)):
                raise RefusedError(
                    f"line {number} has {len(cells)} cells, but most lines have {width}"
                )
        if len(cells) <= self.last_number:
            short = f"line {number} is short; in such lines the last cells count as empty"
            self.notes.setdefault("short", short)
        return joined((cells + [""] * width)[:width], self.delimiter) or '""'
