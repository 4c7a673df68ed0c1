"""Turn the bytes of a file into text, in whatever encoding a program saved them."""

import codecs
import re

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode_label(raw: bytes) -> str:
    """Decode a string from a binary file, as UTF-8 or else as Windows-1252."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def marked_encoding(raw: bytes) -> str | None:
    """Name the encoding that a byte-order mark or the zero bytes of UTF-16 reveal."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and 5 * raw[:200].count(0) > len(raw[:200]):
        return "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    return marked


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Decode text, with plain line ends. Without a mark it is UTF-8, or else Windows-1252."""
    marked = marked_encoding(raw)
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError:
        if encoding or marked:
            raise ValueError(f"this is not text in {encoding or marked}") from None
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("this is not a text file")
    return re.sub("\r+\n|\r", "\n", text).strip("\ufeff\x1a")
