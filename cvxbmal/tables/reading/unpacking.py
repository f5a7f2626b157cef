"""The first stage of reading a file, its bytes: undoing whatever is wrapped around the table, within a limit."""

import bz2
import contextlib
import copy
import gzip
import lzma
import re
import stat
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from cvxbmal.core.errors import InputError, listing
from cvxbmal.tables.pieces import TemporaryFolder
from cvxbmal.tables.reading.signatures import PARQUET, START_BYTES, TEXT, WORKBOOK, ZIP, format_of, not_read

# A file may unpack to this many bytes however small it is, and beyond that to this many times its size.
FREE_BYTES, MOST_RATIO = 1 << 28, 500

_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_BESIDE_A_TABLE = re.compile(r"(?i)(^|/)(__MACOSX/|\.|readme|licen[cs]e|codebook)|\.(md|pdf|docx?|html?|png|names)$")
_MOST_WRAPPERS = 4
_COPY_BYTES = 1 << 20


@dataclass(frozen=True)
class Unpacked:
    """A file that holds the table. Compressed text stays so, to be streamed.

    Attributes:
        name: What messages call the file that it came from.
        packed: That file's size. The limit is set by it, so that the ratios of nested archives do not multiply.
        scratch: Where copies of it are kept.
        kind: The name of its format.
    """

    path: Path
    name: str
    packed: int
    scratch: TemporaryFolder
    kind: str = TEXT
    notes: tuple[str, ...] = ()

    def require_within_limit(self, size: int, share: float = 1.0) -> None:
        """Refuse `size` bytes from this `share` of the file, if they are too many."""
        if size > max(FREE_BYTES, MOST_RATIO * self.packed * share):
            raise InputError(
                f"{self.name} unpacks to over {FREE_BYTES >> 20} MiB and over {MOST_RATIO} times its size, which is "
                "the limit. If you trust it, unpack it yourself, or save its table as plain CSV or Parquet."
            )

    def chunks(self, size: int, look_ahead: bool = True) -> Iterator[tuple[bytes, float]]:
        """Yield the content with any compression undone, and the share of the file that has been read."""
        done, stored = 0, max(1, self.path.stat().st_size)
        with self.path.open("rb") as file, _undamaged(self.name):
            unpack = _compression(file.peek(16))
            for chunk in _read(file if unpack is None else unpack(file), size):
                done, share = done + len(chunk), file.tell() / stored
                self.require_within_limit(done, share)
                if look_ahead and done > MOST_RATIO * self.packed * share:
                    # It may be heading for the limit, and unpacking finds that out far sooner than parsing would.
                    look_ahead = not sum(1 for _ in self.chunks(_COPY_BYTES, look_ahead=False))
                yield chunk, share


def unpacked(path: Path, name: str) -> Unpacked:
    scratch = TemporaryFolder()
    if path.is_dir() and str(path) != "-":
        return Unpacked(path, name, 0, scratch, PARQUET)
    path = _seekable(path, scratch)
    file = Unpacked(path, name, path.stat().st_size, scratch)
    for _ in range(_MOST_WRAPPERS):
        start, _ = next(file.chunks(START_BYTES, look_ahead=False), (b"", 0.0))
        kind = format_of(start, name)
        if is_compressed(file.path) and (kind != TEXT or _compression(start)):
            content = (chunk for chunk, _ in file.chunks(_COPY_BYTES))
            file = replace(file, path=_copied(content, scratch))
        elif kind != ZIP:
            return replace(file, kind=kind)
        elif (file := _unzipped(file)).kind == WORKBOOK:
            return file
    raise InputError(f"{name} is an archive within an archive, many times over: unpack it first.")


@contextlib.contextmanager
def _undamaged(name: str) -> Iterator[None]:
    try:
        yield
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name} is damaged or cut short ({error}): copy or compress it again.") from None


def _compression(start: bytes) -> Callable[[Any], Any] | None:
    return next((unpack for magic, unpack in _COMPRESSIONS.items() if re.match(magic, start)), None)


def is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return _compression(file.read(16)) is not None


def _unzipped(file: Unpacked) -> Unpacked:
    """Return a copy of the one table in a zip archive, or the archive itself if it is a workbook."""
    name = file.name
    try:
        with _undamaged(name), zipfile.ZipFile(file.path) as archive:
            files = [each.filename for each in archive.infolist() if not each.is_dir()]
            if "word/document.xml" in files or any(each.endswith(".iwa") for each in files):
                raise not_read(name, "a Word or Numbers document", "save its table as CSV or Excel")
            if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}.intersection(files):
                for _ in _members(file, archive, archive.infolist()):
                    pass  # only measured, since the workbook's reader would unpack any amount
                return replace(file, kind=WORKBOOK)
            table = _only_table(files, name)
            notes = [f"Of the files in {name}, {table!r} was read."] if len(files) > 1 else []
            path = _copied(_members(file, archive, [archive.getinfo(table)]), file.scratch)
            return replace(file, path=path, notes=(*file.notes, *notes))
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"Cannot unpack {name} ({error}): unpack it first.") from None


def _only_table(files: list[str], name: str) -> str:
    tables = files if len(files) == 1 else [each for each in files if not _BESIDE_A_TABLE.search(each)]
    if len(tables) != 1:
        held = listing([repr(each) for each in tables or files]) or "no file"
        raise InputError(f"{name} is a zip archive that holds {held}: unpack it, and name the one table.")
    return tables[0]


def _members(file: Unpacked, archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> Iterator[bytes]:
    """Yield their content. The sizes that they declare allow a refusal at once, but are not trusted."""
    file.require_within_limit(sum(member.file_size for member in members))
    done = 0
    for member in map(copy.copy, members):
        method, member.file_size = member.compress_type, sys.maxsize
        # zipfile bounds what one read of deflate unpacks to. For LZMA a short read does, but for bzip2 nothing would.
        size = zipfile.ZipExtFile.MIN_READ_SIZE if method == zipfile.ZIP_LZMA else _COPY_BYTES
        if method == zipfile.ZIP_BZIP2:
            member.compress_type = zipfile.ZIP_STORED
            del member.CRC  # it is that of the unpacked bytes, and bzip2 has its own
        with archive.open(member) as stream:
            for chunk in _read(bz2.BZ2File(stream) if method == zipfile.ZIP_BZIP2 else stream, size):
                file.require_within_limit(done := done + len(chunk))
                yield chunk


def _seekable(path: Path, scratch: TemporaryFolder) -> Path:
    """Return the path, or that of a copy if it is a pipe, which can be read only once."""
    if str(path) == "-":
        return _copied(_read(sys.stdin.buffer), scratch)
    if not stat.S_ISFIFO(path.stat().st_mode):
        return path
    with path.open("rb") as source:
        return _copied(_read(source), scratch)


def _read(stream: IO[bytes] | bz2.BZ2File, size: int = _COPY_BYTES) -> Iterator[bytes]:
    return iter(partial(stream.read, size), b"")


def _copied(chunks: Iterable[bytes], scratch: TemporaryFolder) -> Path:
    with (path := scratch.new_path()).open("wb") as target:
        target.writelines(chunks)
    return path
