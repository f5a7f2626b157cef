"""CSV and its kin: parsed once, and kept in memory or in temporary files."""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet

from cvxbmal.tables import pieces
from cvxbmal.tables.cells import plain_numbers, trimmed
from cvxbmal.tables.decoding import NotUtf8Error
from cvxbmal.tables.delimited import read_cells
from cvxbmal.tables.formats.request import Contents, Request
from cvxbmal.tables.pieces import MemoryPiece, Piece, Scratch


def read_text(request: Request) -> Contents:
    """Parse the file once. Only a file that proves not to be UTF-8 is begun again."""
    for encoding in [request.encoding] if request.encoding else [None, "cp1252"]:
        notes: list[str] = []
        try:
            names, separator, stretches = read_cells(
                request.path, request.name, request.header, encoding, notes, request.monitor, _with_numbers
            )
            contents = replace(_stored(names, stretches, request.scratch), separator=separator)
        except NotUtf8Error:
            request.notes.append(
                f"{request.name} is not UTF-8, so it was read as Windows-1252. If text looks wrong, pass --encoding."
            )
        else:
            break
    request.notes.extend(notes)
    return contents


def _with_numbers(columns: list[pa.ChunkedArray]) -> pa.Table:
    """Return the cells, and beside each column that is plainly numbers, those numbers."""
    block = {str(j): cells for j, cells in enumerate(columns)}
    for j, cells in enumerate(columns):
        values = plain_numbers(cells)
        if values is None and plain_numbers(trimmed(cells[:100])) is not None:
            values = plain_numbers(trimmed(cells))
        if values is not None:
            block[f"{j} parsed"] = values
    return pa.table(block)


def _stored(names: list[str], stretches: Iterator[pa.Table], scratch: Scratch) -> Contents:
    stored = [str(j) for j in range(len(names))]
    parsed = {key: f"{key} parsed" for key in stored}
    kept: list[Piece] = []
    sizes, held = [], 0
    for table in stretches:
        present = set(table.column_names)
        parsed = {key: copy for key, copy in parsed.items() if copy in present}
        kept.append(MemoryPiece(table))
        sizes.append(len(table))
        held += table.nbytes
        if held > pieces.MOST_BYTES_IN_MEMORY:
            kept = [scratch.spill(piece.table) if isinstance(piece, MemoryPiece) else piece for piece in kept]
    schema = pa.schema([(key, pa.string()) for key in stored])
    return Contents(names, schema, kept, sizes, held <= pieces.MOST_BYTES_IN_MEMORY, parsed)
