"""The first stage of reading a file, its bytes: what is wrapped around the table, and what format is inside."""

import bz2
import contextlib
import gzip
import lzma
import re
import shutil
import stat
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from cvxbmal.core.errors import InputError, listing
from cvxbmal.tables.pieces import Scratch

TEXT, WORKBOOK, PARQUET = "text", "a workbook", "Parquet"

_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ZIP = "a zip archive"
_JSON_START = rb"(\xef\xbb\xbf)?\s*"
_READ = {
    rb"PAR1": PARQUET,
    rb"PK(\x03\x04|\x05\x06)": _ZIP,
    rb"\xd0\xcf\x11\xe0": WORKBOOK,
    rb"\x93NUMPY": "a NumPy array",
    rb"ARROW1|FEA1|\xff\xff\xff\xff": "Feather",
    rb"<stata_dta>|[\x6c-\x73][\x01\x02]\x01\x00": "Stata data",
    rb"HEADER RECORD\*+LIBRARY": "a SAS transport file",
    rb"\$FL[23]": "SPSS data",
    _JSON_START + rb'\{[ \t]*"[^"\n]*"[ \t]*:': "JSON lines",
}
_CSV = "save it as CSV or Parquet"
JSON_ADVICE = "JSON, of which only one object to a line is read", "save it as JSON lines or CSV"
_NOT_READ = {
    _JSON_START + rb"(\[\s*[\[{]|\{\s*\n)": JSON_ADVICE,
    rb"HEADER RECORD\*+LIBV8": ("a SAS transport file of version 8, and only version 5 is read", _CSV),
    rb"\0{12}\xc2\xea\x81\x60": ("a SAS data set (sas7bdat)", "export it as a transport file or CSV"),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "export it with the XPORT engine, or as CSV"),
    rb"RD[XAB]\d\n|[XB]\n\0\0\0": ("R data (RDS or RData)", "save it with write.csv"),
    rb"MATLAB \d": ("a MATLAB file", "save it with writetable"),
    rb"\x89HDF|CDF[\x01\x02\x05]": ("an HDF5 or netCDF file", _CSV),
    rb"SQLite format 3": ("an SQLite database", "export the table as CSV"),
    rb".{8}DUCK": ("a DuckDB database", "export the table as Parquet"),
    rb"\0\x01\0\0Standard (Jet|ACE)": ("an Access database", "export the table as CSV"),
    rb"\x80[\x02-\x05]": ("a Python pickle, which could run code", _CSV),
    rb"ORC[\0-\x20\x80-\xff]": ("an ORC file", _CSV),
    rb"Obj\x01": ("an Avro file", _CSV),
    rb"%PDF-": ("a PDF document", "copy its table into a spreadsheet"),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture", "give the path of a table"),
    rb"(?i:" + _JSON_START + rb"<(\?xml|!doctype|html|table))": (
        "XML or HTML",
        "open it in a spreadsheet, and save it as CSV",
    ),
    rb"(?i:(%[^\n]*\n|\s)*@relation\s)": ("an ARFF file", _CSV),
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": ("a 7z, rar or tar archive", "unpack it first"),
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18": ("compressed by Zstandard or LZ4", "unpack it first"),
}
_BESIDE_A_TABLE = re.compile(r"(?i)(^|/)(__MACOSX/|\.|readme|licen[cs]e|codebook)|\.(md|pdf|docx?|html?|png|names)$")
_MOST_WRAPPERS = 4


def unpacked(path: Path, name: str, scratch: Scratch, notes: list[str]) -> tuple[Path, str]:
    """Return a file that holds the table, and the name of its format. Compressed text stays so, to be streamed."""
    if path.is_dir() and str(path) != "-":
        return path, PARQUET
    path = _seekable(path, scratch)
    for _ in range(_MOST_WRAPPERS):
        with opened(path, name) as (stream, file):
            start = stream.read(512)
            kind = _format_of(start, name)
            if stream is not file and (kind != TEXT or _compression(start)):
                stream.seek(0)
                path = _copied(stream, scratch)
                continue
        if kind != _ZIP:
            return path, kind
        if (member := _member(path, name, scratch, notes)) is None:
            return path, WORKBOOK
        path = member
    raise InputError(f"{name} is an archive within an archive, many times over: unpack it first.")


@contextlib.contextmanager
def opened(path: Path, name: str) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Yield the content with any compression undone, and the file itself, whose position tells the progress."""
    with path.open("rb") as file:
        unpack = _compression(file.peek(16))
        try:
            yield file if unpack is None else unpack(file), file
        except (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
            raise _damaged(name, error) from None


def not_read(name: str, what: str, remedy: str) -> InputError:
    return InputError(f"{name} is {what}: {remedy}.")


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(f"{name} is damaged or cut short ({error}): copy or compress it again.")


def _compression(start: bytes) -> Callable[[Any], Any] | None:
    return next((unpack for magic, unpack in _COMPRESSIONS.items() if re.match(magic, start)), None)


def _format_of(start: bytes, name: str) -> str:
    for magic, advice in _NOT_READ.items():
        if re.match(magic, start, re.DOTALL):
            raise not_read(name, *advice)
    return next((kind for magic, kind in _READ.items() if re.match(magic, start)), TEXT)


def _member(path: Path, name: str, scratch: Scratch, notes: list[str]) -> Path | None:
    """Return a copy of the one table in a zip archive, or None if the archive is itself a workbook."""
    try:
        with zipfile.ZipFile(path) as archive:
            files = [each.filename for each in archive.infolist() if not each.is_dir()]
            if "word/document.xml" in files or any(each.endswith(".iwa") for each in files):
                raise not_read(name, "a Word or Numbers document", "save its table as CSV or Excel")
            if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}.intersection(files):
                return None
            tables = files if len(files) == 1 else [each for each in files if not _BESIDE_A_TABLE.search(each)]
            if len(tables) != 1:
                held = listing([repr(each) for each in tables or files]) or "no file"
                raise InputError(f"{name} is a zip archive that holds {held}: unpack it, and name the one table.")
            if len(files) > 1:
                notes.append(f"Of the files in {name}, {tables[0]!r} was read.")
            with archive.open(tables[0]) as stream:
                return _copied(stream, scratch)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise _damaged(name, error) from None
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"Cannot unpack {name} ({error}): unpack it first.") from None


def _seekable(path: Path, scratch: Scratch) -> Path:
    """Return the path, or that of a copy if it is a pipe, which can be read only once."""
    if str(path) == "-":
        return _copied(sys.stdin.buffer, scratch)
    if not stat.S_ISFIFO(path.stat().st_mode):
        return path
    with path.open("rb") as source:
        return _copied(source, scratch)


def _copied(stream: IO[bytes], scratch: Scratch) -> Path:
    with (copy := scratch.new_path()).open("wb") as target:
        shutil.copyfileobj(stream, target)
    return copy
