"""Turn the name that a user gives for a file into a path on this machine."""

import os
import re
import urllib.parse
import urllib.request
from pathlib import Path

# A Path has lost one of the two slashes, and a single letter is a drive.
_URL = re.compile(r"(?P<scheme>[A-Za-z][\w+.-]+(::[\w+.-]+)*):/(?P<rest>.*)", re.DOTALL)


def local_path(name: str | os.PathLike[str]) -> Path:
    """Expand ~, and accept file://. Other URLs are refused, and #, ? and ; are only characters."""
    text = os.fspath(name)
    url = _URL.fullmatch(text)
    if url is None:
        return Path(os.path.expanduser(text))  # noqa: PTH111, which fails on "~draft.csv"
    host, _, rest = (
        url["rest"][1:].partition("/") if url["rest"][:1] == "/" else ("", "", url["rest"])
    )
    if url["scheme"].lower() != "file" or host.lower() not in ("", "localhost"):
        raise ValueError(
            f"{text} is a URL, and jaxou works only with files on this machine or on a mounted "
            "file system; give a path"
        )
    return Path(urllib.request.url2pathname("/" + urllib.parse.quote(rest, safe="/:%")))
