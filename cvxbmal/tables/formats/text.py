"""CSV and its kin: parsed once, and kept in memory or in temporary files."""

import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.errors import counted
from cvxbmal.core.threads import ordered_map
from cvxbmal.tables import pieces
from cvxbmal.tables.codes import are_text_codes, as_integers, has_long
from cvxbmal.tables.formats.request import Contents, Request
from cvxbmal.tables.pieces import MemoryPiece, Piece
from cvxbmal.tables.reading.cells import plain_numbers, trimmed
from cvxbmal.tables.reading.decoding import NotUtf8Error, utf8_chunks
from cvxbmal.tables.reading.delimited import HEAD_BYTES, Splitter, last_lines, whole_records
from cvxbmal.tables.reading.foot import FOOT_RECORDS, footnotes, summary_rows
from cvxbmal.tables.reading.head import HEAD_RECORDS, Head, find_head
from cvxbmal.tables.reading.records import Record

Result = TypeVar("Result")


def read_text(request: Request) -> Contents:
    return decoded(request, lambda chunks, notes: _contents(chunks, request, notes))


def text_records(request: Request) -> tuple[list[Record], str]:
    """Return every record of a small file, and its separator."""

    def split(chunks: Iterator[bytes], _: list[str]) -> tuple[list[Record], str]:
        splitter, data = Splitter.of(b"".join(chunks).removesuffix(b"\x1a"))
        return [record for record, _ in splitter.records(splitter.tidied(data))], splitter.separator

    return decoded(request, split)


def decoded(request: Request, read: Callable[[Iterator[bytes], list[str]], Result]) -> Result:
    """Return what `read` makes of the text. Only a file that proves not to be UTF-8 is begun again."""
    notes: list[str] = []
    try:
        found = read(utf8_chunks(request.file, request.encoding, request.monitor), notes)
    except NotUtf8Error:
        notes = [f"{request.name} is not UTF-8, so it was read as Windows-1252. If text looks wrong, pass --encoding."]
        found = read(utf8_chunks(request.file, "cp1252", request.monitor), notes)
    request.notes.extend(notes)
    return found


def _contents(chunks: Iterator[bytes], request: Request, notes: list[str]) -> Contents:
    stretches, name = whole_records(chunks), request.name
    data, is_last = next(stretches)
    splitter, data = Splitter.of(data)
    data = splitter.tidied(data)
    most = HEAD_RECORDS + (0 if isinstance(request.header, bool) else request.header)
    size = HEAD_BYTES + 12 * max(data.find(b"\n"), 0)
    records = splitter.records(data[: data.rfind(b"\n", 0, size) + 1 or size] if len(data) > size else data, most)
    head = find_head([record for record, _ in records], request.header, name)
    notes += head.notes
    start = records[head.start][1] if head.start < len(records) else len(data)
    comments, headers, foot_notes = list[str](), list[int](), list[str]()

    def parse(stretch: tuple[bytes, bool]) -> pa.Table | bytes | None:
        text = splitter.tidied(stretch[0])
        text = _above_footnotes(text, splitter, head, name, foot_notes) if stretch[1] else text
        if not text or text.isspace():
            return None
        cells = splitter.columns(text, len(head.names), comments)
        return text if cells is None else _with_numbers(_without_headers(cells, head, headers))

    def tables() -> Iterator[pa.Table]:
        done = 0
        for found in ordered_map(parse, itertools.chain([(data[start:], is_last)], stretches)):
            if isinstance(found, bytes):
                raise splitter.malformed(found, len(head.names), name, done)
            if found is not None and len(found):
                done += len(found)
                yield found

    kept, sizes, parsed, in_memory = _stored(tables(), len(head.names), request)
    if comments:
        notes.append(f"Skipped {counted(len(comments), 'comment line')} among the rows of {name}.")
    if headers:
        notes.append(f"Skipped {counted(sum(headers), 'repeat')} of the header among the rows of {name}.")
    notes += foot_notes
    stored, before = [str(j) for j in range(len(head.names))], sum(sizes)
    if kept and isinstance(last := kept[-1], MemoryPiece):

        def column(j: int) -> pa.ChunkedArray:
            blocks = (block for piece in kept for block in piece.blocks([stored[j]]))
            return pa.chunked_array([chunk for block in blocks for chunk in block.column(0).chunks], pa.string())

        ending = last.table.select(stored).slice(max(0, sizes[-1] - FOOT_RECORDS))
        sizes[-1] -= summary_rows(ending, column, sum(sizes), name, notes)
        kept[-1] = MemoryPiece(last.table.slice(0, sizes[-1]))
    schema = pa.schema([(key, pa.string()) for key in stored])
    skipped = head.skipped if head.skipped or foot_notes or sum(sizes) < before else None
    return Contents(head.names, schema, kept, sizes, in_memory, parsed, splitter.separator, head.unfit, skipped)


def _above_footnotes(text: bytes, splitter: Splitter, head: Head, name: str, notes: list[str]) -> bytes:
    offset = last_lines(text, FOOT_RECORDS if head.body.width < 200 else 8)
    records = splitter.records(text[offset:])
    count = footnotes([record for record, _ in records], head.body, name, notes)
    return text[: offset + records[-count][1]] if count else text


def _without_headers(cells: pa.Table, head: Head, counts: list[int]) -> pa.Table:
    """Leave out the header where it comes again, as it does in files that were joined."""
    if head.header is None or len(head.header.cells) != cells.num_columns or cells.num_columns < 2:
        return cells
    again = pc.equal(cells.column(1), head.header.cells[1])
    if not pc.any(again).as_py():
        return cells
    for column, name in zip(cells.columns, head.header.cells, strict=True):
        again = pc.and_(again, pc.equal(pc.utf8_trim(column, '\ufeff"'), name))
    counts += filter(None, [pc.sum(again).as_py()])
    return cells.filter(pc.invert(again))


def _with_numbers(cells: pa.Table) -> pa.Table:
    """Return the cells, and beside each column that is plainly numbers, those numbers."""
    block = dict(zip(cells.column_names, cells.columns, strict=True))
    for name, column in list(block.items()):
        values = plain_numbers(column)
        if values is None and plain_numbers(trimmed(column[:100])) is not None:
            values = plain_numbers(column := trimmed(column))
        if values is not None and has_long(values):
            whole = as_integers(column)
            values = None if whole is None and are_text_codes(column[:100].drop_null().to_pylist()) else whole or values
        if values is not None:
            block[f"{name} parsed"] = values
    return pa.table(block)


def _stored(
    tables: Iterator[pa.Table], width: int, request: Request
) -> tuple[list[Piece], list[int], dict[str, str], bool]:
    """Return the pieces, their sizes, the columns that all hold parsed, and whether all are in memory. The last is."""
    parsed = {str(j): f"{j} parsed" for j in range(width)}
    kept: list[Piece] = []
    sizes, held = [], 0
    for table in tables:
        present, held = set(table.column_names), held + table.nbytes
        parsed = {key: copy for key, copy in parsed.items() if copy in present}
        if held > pieces.MOST_BYTES_IN_MEMORY:
            kept = [request.scratch.spill(piece.table) if isinstance(piece, MemoryPiece) else piece for piece in kept]
        kept.append(MemoryPiece(table))
        sizes.append(len(table))
    return kept, sizes, parsed, held <= pieces.MOST_BYTES_IN_MEMORY
