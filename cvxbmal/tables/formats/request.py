"""What the reader of a format is given, and what it returns."""

from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from cvxbmal.core.monitor import Monitor
from cvxbmal.tables import pieces
from cvxbmal.tables.pieces import Piece, Scratch
from cvxbmal.tables.reading.unpacking import Unpacked


@dataclass(frozen=True)
class Request:
    """A file, the options for reading it, and where notes and temporary files go."""

    file: Unpacked
    header: bool | int
    sheet: str | None
    decimal: str | None
    encoding: str | None
    keep_case: bool
    monitor: Monitor
    scratch: Scratch
    notes: list[str]

    @property
    def path(self) -> Path:
        return self.file.path

    @property
    def name(self) -> str:
        return self.file.name


@dataclass(frozen=True)
class Contents:
    """A file's columns and the pieces that hold them.

    Attributes:
        names: Each column's name, which may be blank.
        schema: Each column's name in the pieces, and its type.
        parsed: For a column of text that the pieces also hold as numbers, that copy's name by the text's.
        unfit: The columns that the file itself marks as no predictors, each with the reason.
        skipped: As `Table` has it.
    """

    names: list[str]
    schema: pa.Schema
    pieces: list[Piece]
    sizes: list[int]
    in_memory: bool = True
    parsed: dict[str, str] = field(default_factory=dict)
    separator: str = ""
    unfit: dict[str, str] = field(default_factory=dict)
    skipped: int | None = None


def fits_in_memory(n_rows: int, n_columns: int) -> bool:
    """The columns and a model matrix of as many are held at once."""
    return 16 * n_rows * n_columns <= pieces.MOST_BYTES_IN_MEMORY
