"""Recognise the rows that sum a table up at its end, and the ``` that closes one in Markdown."""

import re
from collections.abc import Sequence

_WORD = r"(total|sum|mean|average)s?"
_LABEL = re.compile(rf"{_WORD}([ :].*)?", re.IGNORECASE)
LABELLED_LINE = re.compile(rf'\n[\t;,| ]*"?({_WORD})["\t;,|: ]', re.IGNORECASE)
"""This finds such a label at the start of a line, in text that is not yet split into cells."""


def footer_length(labels: Sequence[str]) -> int:
    """Count the rows of a table's footer, given the first cell of each of its rows.

    If a label such as `mean` also stands higher up, or comes twice, it labels rows of data.
    """
    end = start = len(labels) - (len(labels) > 1 and labels[-1] == "```")
    while start and _LABEL.fullmatch(labels[start - 1]):
        start -= 1
    repeats = len({*labels[start:end]}) < end - start
    is_data = not start or repeats or any(map(_LABEL.fullmatch, labels[:start]))
    return len(labels) - (end if is_data else start)
