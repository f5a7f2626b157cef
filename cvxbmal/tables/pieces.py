"""Pieces of a table. Each is small to describe, so it can be sent to a worker, and reads itself in blocks."""

import shutil
import socket
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from cvxbmal.core.errors import InputError
from cvxbmal.tables.memory import share_of_memory

BLOCK_ROWS = 131_072
PIECE_ROWS = 2 * BLOCK_ROWS
MOST_BYTES_IN_MEMORY = 1 << 29
# This only tunes speed. A block of Parquet has fewer than PIECE_ROWS rows if they would take more bytes than this.
_BLOCK_BYTES = 20 << 20


def bytes_in_memory() -> int:
    """Return how much of one table may be kept in memory."""
    return int(min(MOST_BYTES_IN_MEMORY, share_of_memory()))


@dataclass(frozen=True)
class Source:
    """A file that is read again at each pass, with the size and time that it had at the first.

    These show a change before any byte is read, and at no cost. Only a lazy frame, which has neither, needs the
    fingerprints of its values.
    """

    path: Path
    stamp: tuple[int, int]
    host: str = field(default_factory=socket.gethostname)

    @staticmethod
    def of(path: Path) -> "Source":
        status = path.stat()
        return Source(path, (status.st_size, status.st_mtime_ns))

    def checked(self) -> Path:
        size, changed = Source.of(_seen(self.path)).stamp
        # A worker may hold a copy of its own, made at another time.
        if size != self.stamp[0] or (self.host == socket.gethostname() and changed != self.stamp[1]):
            raise self.changed()
        return self.path

    def changed(self) -> InputError:
        return InputError(f"{self.path} changed while it was in use: run again, once it has been written.")


class TablePiece(Protocol):
    def blocks(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Yield these columns, some rows at a time. A column of text may come as a dictionary and its codes."""


@dataclass(frozen=True)
class MemoryPiece:
    table: pa.Table

    def blocks(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Long chunks are left whole, since their numbers can then be used where they lie."""
        batches = self.table.select(columns).to_batches(BLOCK_ROWS)
        return map(pa.Table.from_batches, _runs(batches, BLOCK_ROWS))


@dataclass(frozen=True)
class SpilledPiece:
    """Rows of a text file, parsed once and kept in a temporary Arrow file."""

    path: Path

    def blocks(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        import pyarrow.feather

        return MemoryPiece(pyarrow.feather.read_table(_seen(self.path), list(columns), False)).blocks(columns)


@dataclass(frozen=True)
class ParquetPiece:
    """Some row groups of one file.

    Attributes:
        keys: The columns that its folders' names hold.
        widths: About how many bytes a cell of each stored column takes, once it is read.
        coded: The columns of text that are read as they are stored, which is as codes into a dictionary.
        casts: The type of each column that other files of the folder store differently.
        is_alone: Whether it is all of a long table, so that there is no other piece for other threads to read.
    """

    source: Source
    groups: list[int]
    keys: dict[str, str | None]
    widths: dict[str, float]
    coded: frozenset[str]
    casts: dict[str, pa.DataType] = field(default_factory=dict)
    is_alone: bool = False

    def blocks(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        import pyarrow.parquet

        stored = [name for name in columns if name not in self.keys]
        size = max(1, min(PIECE_ROWS, int(_BLOCK_BYTES / max(1, sum(self.widths[name] for name in stored)))))
        try:
            with pyarrow.parquet.ParquetFile(
                self.source.checked(),
                metadata=footer_of(self.source),
                read_dictionary=list(self.coded.intersection(stored) - self.casts.keys()),
                buffer_size=1 << 16,
                pre_buffer=False,
            ) as file:
                for batches in _runs(file.iter_batches(size, self.groups, stored, use_threads=self.is_alone), size):
                    yield self._completed(batches, columns)
        except (OSError, pa.ArrowException) as error:
            self.source.checked()
            raise InputError(f"{self.source.path} is damaged ({error}): write it again.") from None

    def _completed(self, batches: list[pa.RecordBatch], columns: Sequence[str]) -> pa.Table:
        block = dict(zip(batches[0].schema.names, pa.Table.from_batches(batches).columns, strict=True))
        for name in self.keys.keys() & columns:
            key = pa.array([self.keys[name]], pa.string()).dictionary_encode()
            block[name] = pa.DictionaryArray.from_arrays(
                pa.repeat(key.indices[0], sum(map(len, batches))), key.dictionary, safe=False
            )
        return pa.table(block | {name: block[name].cast(self.casts[name]) for name in self.casts.keys() & block})


@lru_cache(maxsize=4)
def footer_of(source: Source) -> Any:
    """With thousands of row groups, a footer takes longer to read than a piece does."""
    import pyarrow.parquet

    return pyarrow.parquet.read_metadata(source.path)


def _runs(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[list[pa.RecordBatch]]:
    """Gather batches to at least half this size."""
    run, count = [], 0
    for batch in batches:
        run.append(batch)
        if 2 * (count := count + len(batch)) >= size:
            yield run
            run, count = [], 0
    if run:
        yield run


@dataclass(frozen=True)
class NpyPiece:
    """Rows of a .npy file. Each block is mapped afresh, so that the pages read do not pile up."""

    source: Source
    rows: range

    def blocks(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        for start in self.rows[::BLOCK_ROWS]:
            block = np.load(self.source.checked(), mmap_mode="r")[start : min(start + BLOCK_ROWS, self.rows.stop)]
            yield pa.table({name: array_column(block, name) for name in columns})


def array_column(array: np.ndarray, name: str) -> np.ndarray:
    """Return a copy of a named field, or of column x1, x2, ..., in this machine's byte order."""
    column = array[name] if array.dtype.names else array.reshape(len(array), -1)[:, int(name[1:]) - 1]
    return np.array(column, dtype=np.float32 if column.dtype.char == "e" else column.dtype.newbyteorder("="))


def _seen(path: Path) -> Path:
    if not path.exists():
        raise InputError(
            f"{path} is not there. On a cluster, every worker must see the table at the same path, "
            "and for a large CSV file TMPDIR too."
        )
    return path


class TemporaryFolder:
    """A private temporary folder, made when first needed and removed with this object or at exit."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._count = 0

    def new_path(self) -> Path:
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="cvxbmal-"))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._count += 1
        return self._folder / str(self._count)

    def spill(self, table: pa.Table) -> SpilledPiece:
        import pyarrow.feather

        try:
            pyarrow.feather.write_feather(table, path := self.new_path(), "uncompressed")
        except OSError as error:
            raise InputError(
                f"Cannot keep a parsed copy of the table ({error}): set TMPDIR to a larger disk."
            ) from None
        return SpilledPiece(path)
