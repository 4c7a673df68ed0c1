"""Find the character that separates the cells of a text table."""

import itertools
import re
from collections.abc import Collection

from jaxou.files.text.cells import cells_of, uncommented
from jaxou.files.text.footers import footer_length
from jaxou.files.text.numbers import is_number
from jaxou.recordings.cells import marked_number


def find_delimiters(lines: Collection[str], decimal: str | None) -> list[str]:
    """Find the delimiter of these lines, where " " stands for any run of blanks.

    If the commas could be either delimiters or decimal marks, there are two, the likelier first.
    """
    filled = [line for line in lines if re.search(r"\w", line)]
    tail = [uncommented(line) for line in filled[-20:]]
    tail = tail[: len(tail) - footer_length([re.split("[\t;,|]", x)[0] for x in tail])]
    wordy = [i for i, line in enumerate(tail[:-1]) if not re.search(r"(?<![^\W\d])\d", line)]
    header, body = (tail[wordy[-1]], tail[wordy[-1] + 1 :]) if wordy else ("", tail)

    def with_numbers(delimiter: str) -> int:
        rows = (cells_of(line, delimiter) for line in body)
        return sum(any(map(is_number, row)) or _all_have_units(row) for row in rows)

    def share_of_numbers(delimiter: str) -> float:
        cells = [cell for line in body for cell in cells_of(line, delimiter) if cell]
        return sum(map(is_number, cells)) / max(len(cells), 1)

    commas = [cells_of(line, " ") for line in body if "," in line]
    decimals = [words for words in commas if all(is_number(x) for x in words if "," in x)]
    spaced = 2 * sum(len(words) > 1 for words in decimals) > len(commas)
    marks = "\t;|" if spaced and not re.search(r",\S", header) else "\t;|,"
    best = max((d for d in marks if any(d in x for x in lines)), key=with_numbers, default=" ")
    if 2 * with_numbers(best) <= with_numbers(" "):
        # A delimiter on every line counts, even if it sets few numbers apart.
        best = next((d for d in "\t;|" if tail and all(d in line for line in tail)), " ")
    elif best == "\t" and share_of_numbers(" ") == 1 > share_of_numbers("\t"):
        best = " "  # the columns are aligned with both tabs and spaces
    if best not in ", " or not commas or len(decimals) < len(commas):
        return [best]
    if best == " ":  # `run 1,5` could be the label `run 1` and the number 5
        is_split = all(is_number(line.rpartition(",")[2].strip()) for line in body)
        return [" ", ","] if is_split and share_of_numbers(",") >= share_of_numbers(" ") else [" "]
    if not all(is_number(line.strip()) or not line.strip('" ') for line in body[1:]):
        return [","]
    # This is one column with decimal commas, or two columns of whole numbers.
    heading = ["", *itertools.takewhile(lambda line: not is_number(line.strip()), lines)][-1]
    if decimal != "," and re.search(r",[^\s\d]", heading):
        return [","]
    is_one = (
        decimal == ","
        or (heading and "," not in heading)
        or any(re.search(r",0\d", line) for line in lines)
    )
    return [";", ","] if is_one else [",", ";"]


def _all_have_units(cells: list[str]) -> bool:
    return len(cells) > 1 and all(x and x.is_unit for x in map(marked_number, cells))
