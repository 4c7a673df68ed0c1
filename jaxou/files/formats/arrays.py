"""Tell a file's format from its first bytes, and hand it to its reader, which loads only then."""

import contextlib
import gzip
import io
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import IO, TypeVar, cast

from jaxou.files import limits, tables
from jaxou.files.formats import npy, variables
from jaxou.files.formats.variables import Variables
from jaxou.files.limits import RefusedError
from jaxou.files.source import LabelledArray, Source, Wanted
from jaxou.files.text.cells import Row
from jaxou.files.text.encoding import decode

Taken = TypeVar("Taken")

_NOT_READ = "this format is not read; save it as .npy, .npz, .mat, HDF5, netCDF, .xlsx or CSV"
# These bytes start pickles, old or encrypted workbooks, bzip2, xz, Zstandard, Parquet and HDF4.
_OTHER_FORMATS = (
    *(b"\x80", b"\xd0\xcf\x11\xe0", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"),
    *(b"PAR1\x15", b"\x0e\x03\x13\x01"),
)


def read(source: Source, wanted: Wanted) -> list[LabelledArray]:
    """Return the possible readings of a file as an array, the likeliest first."""
    return read_with(source, wanted, lambda *given: [variables.table(*given)])


def read_with(
    source: Source, wanted: Wanted, take: Callable[[Variables, Source, Wanted], Taken]
) -> list[LabelledArray] | Taken:
    """Read text or a sheet as a table, or hand the variables of a binary file to `take`."""
    try:
        with (
            source.path.open("rb") as file,
            limits.reporting_damage(),
            opened(file, source, wanted.usual) as content,
        ):
            if isinstance(content, Mapping):
                return take(content, source, wanted)
            raw = b"" if isinstance(content, list) else _bounded(content)
        if isinstance(content, list):
            return [tables.TableReader(wanted, source.decimal).read(content)]
        return tables.parse(decode(raw, source.encoding), wanted, source.decimal)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


@contextlib.contextmanager
def opened(
    file: IO[bytes], source: Source, usual: str
) -> Iterator[Variables | list[Row] | IO[bytes]]:
    """Open a file as its named variables, the rows of a sheet, or a stream of text."""
    if not file.seekable():
        raise RefusedError("a pipe cannot be read; save its contents to a file")
    head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        yield npy.single(file)
    elif head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            yield _zipped(archive, source, usual)
    elif head.startswith((b"CDF\x01", b"CDF\x02")):
        from jaxou.files.formats import netcdf

        file.seek(0)
        with netcdf.classic(file) as found:
            yield found
    elif head.startswith(b"CDF\x05"):
        raise RefusedError("netCDF's format CDF-5 is not read; convert it with nccopy -k nc4")
    elif head.startswith(b"\x1f\x8b"):
        with gzip.GzipFile(fileobj=_as_text(file, source)) as stream:
            yield cast(IO[bytes], stream)
    elif _is_hdf5(file):
        from jaxou.files.formats import matlab, netcdf

        with (matlab if source.is_matlab else netcdf).hierarchical(source.path) as found:
            yield found
    elif source.is_matlab and head[:1] != b"#" and b"\0" in head:
        from jaxou.files.formats import matlab

        yield matlab.classic(file)
    elif head.startswith(_OTHER_FORMATS):
        raise RefusedError(_NOT_READ)
    else:
        yield _as_text(file, source)


def _zipped(archive: zipfile.ZipFile, source: Source, usual: str) -> Variables | list[Row]:
    if "xl/workbook.xml" in archive.namelist():
        from jaxou.files.formats import workbooks

        return workbooks.read(archive, source, usual)
    if found := npy.members(archive, source.path):
        return found
    raise RefusedError(_NOT_READ)


def _as_text(file: IO[bytes], source: Source) -> IO[bytes]:
    if source.variable:
        raise RefusedError("a text file has no variables to choose from")
    file.seek(0)
    return file


def _bounded(stream: IO[bytes]) -> bytes:
    raw = stream.read(limits.MOST_TEXT + 1)
    limits.check_text(len(raw), "unpacked text" if isinstance(stream, gzip.GzipFile) else "text")
    return raw


def _is_hdf5(file: IO[bytes]) -> bool:
    """Look for the signature of HDF5 at byte 0, 512, 1024, 2048 and so on."""
    offset, size = 0, file.seek(0, io.SEEK_END)
    while offset < size:
        file.seek(offset)
        if file.read(8) == b"\x89HDF\r\n\x1a\n":
            return True
        offset = max(512, 2 * offset)
    return False
