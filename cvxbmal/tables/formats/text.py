"""CSV and its kin: parsed once, and kept in memory or in temporary files."""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet

from cvxbmal.core.threads import ordered_map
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
                request.path, request.name, request.header, encoding, notes, request.monitor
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


def _stored(names: list[str], stretches: Iterator[list[pa.ChunkedArray]], scratch: Scratch) -> Contents:
    stored = [str(j) for j in range(len(names))]
    parsed = {key: f"{key} parsed" for key in stored}
    kept: list[Piece] = []
    sizes, held = [], 0

    def parse(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
        found = plain_numbers(cells)
        return (
            found if found is not None or plain_numbers(trimmed(cells[:100])) is None else plain_numbers(trimmed(cells))
        )

    for columns in stretches:
        block = dict(zip(stored, columns, strict=True))
        for key, values in zip(list(parsed), list(ordered_map(parse, [block[key] for key in parsed], 1)), strict=True):
            if values is None:
                del parsed[key]
            else:
                block[parsed[key]] = values
        table = pa.table(block)
        kept.append(MemoryPiece(table))
        sizes.append(len(table))
        held += table.nbytes
        if held > pieces.MOST_BYTES_IN_MEMORY:
            kept = [scratch.spill(piece.table) if isinstance(piece, MemoryPiece) else piece for piece in kept]
    schema = pa.schema([(key, pa.string()) for key in stored])
    return Contents(names, schema, kept, sizes, held <= pieces.MOST_BYTES_IN_MEMORY, parsed)
