"""What the reader of a format is given, and what it returns."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.tables import pieces
from cvxbmal.tables.pieces import Source, TablePiece


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_table`, and where progress is reported."""

    sheet: str | None = None
    header: bool | int = True
    decimal: str | None = None
    encoding: str | None = None
    keep_case: bool = False
    monitor: Monitor = field(default_factory=Monitor)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if (header := self.header) and (not isinstance(header, numbers.Integral | np.bool_) or header < 0):
            raise InputError(f"header must be True, False or the number of a line, counted from 1, not {header!r}.")
        object.__setattr__(
            self, "header", bool(header) if not header or isinstance(header, bool | np.bool_) else int(header)
        )


@dataclass(frozen=True)
class Contents:
    """A file's columns and the pieces that hold them.

    Attributes:
        names: Each column's name, which may be blank.
        schema: Each column's name in the pieces, and its type.
        parsed: For a column of text that the pieces also hold as numbers, that copy's name by the text's.
        unfit: The columns that the file itself marks as no predictors, each with the reason.
        skipped, notes, sources: As `Table` has them.
    """

    names: list[str]
    schema: pa.Schema
    pieces: list[TablePiece]
    sizes: list[int]
    in_memory: bool = True
    parsed: dict[str, str] = field(default_factory=dict)
    separator: str = ""
    unfit: dict[str, str] = field(default_factory=dict)
    skipped: int | None = None
    notes: list[str] = field(default_factory=list)
    sources: Sequence[Source] = ()

    @staticmethod
    def of(table: pa.Table) -> "Contents":
        parts = [table.slice(start, pieces.PIECE_ROWS) for start in range(0, len(table) or 1, pieces.PIECE_ROWS)]
        return Contents(table.column_names, table.schema, list(map(pieces.MemoryPiece, parts)), list(map(len, parts)))


def fits_in_memory(n_rows: int, n_columns: int) -> bool:
    """The columns and a model matrix of as many are held at once."""
    return 16 * n_rows * n_columns <= pieces.bytes_in_memory()
