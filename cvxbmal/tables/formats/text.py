"""CSV and its kin: parsed once, and kept in memory or in temporary files."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.threads import ordered_map
from cvxbmal.tables import pieces
from cvxbmal.tables.codes import are_text_codes, as_integers, has_long
from cvxbmal.tables.formats.interface import Contents, ReadOptions
from cvxbmal.tables.pieces import MemoryPiece, TablePiece
from cvxbmal.tables.reading.cells import plain_numbers, trimmed, with_gaps
from cvxbmal.tables.reading.decoding import NotUtf8Error, utf8_chunks
from cvxbmal.tables.reading.delimited import HEAD_BYTES, Dialect, last_lines, whole_records
from cvxbmal.tables.reading.foot import FOOT_RECORDS, footnotes, summary_rows
from cvxbmal.tables.reading.head import Head, find_head, head_length
from cvxbmal.tables.reading.records import Record, skip_notes
from cvxbmal.tables.reading.unpacking import Unpacked

Result = TypeVar("Result")

_TRIAL_CELLS = 1000


@dataclass(frozen=True)
class _Skipped:
    """What was left out of a stretch of text: how many comments and repeats of the header, and any footnotes."""

    comments: int
    headers: int
    foot_notes: list[str]


def read_text(file: Unpacked, options: ReadOptions) -> Contents:
    contents, notes = decoded(file, options, lambda chunks: _contents(chunks, file, options.header))
    return replace(contents, notes=notes + contents.notes)


def text_records(file: Unpacked, options: ReadOptions) -> tuple[list[Record], str, list[str]]:
    """Return every record of a small file, its separator, and notes."""
    text, notes = decoded(file, options, b"".join)
    dialect, data = Dialect.of(text.removesuffix(b"\x1a"))
    return [record for record, _ in dialect.records(dialect.tidied(data))], dialect.separator, notes


def decoded(
    file: Unpacked, options: ReadOptions, read: Callable[[Iterator[bytes]], Result]
) -> tuple[Result, list[str]]:
    """Return what `read` makes of the text, and notes. Only a file that proves not to be UTF-8 is begun again."""
    try:
        return read(utf8_chunks(file, options.encoding, options.monitor)), []
    except NotUtf8Error:
        note = f"{file.name} is not UTF-8, so it was read as Windows-1252. If text looks wrong, pass --encoding."
        return read(utf8_chunks(file, "cp1252", options.monitor)), [note]


def _contents(chunks: Iterator[bytes], file: Unpacked, header: bool | int) -> Contents:
    stretches, name = whole_records(chunks), file.name
    data, is_last = next(stretches)
    dialect, data = Dialect.of(data)
    head, data = _below_head(dialect.tidied(data), dialect, header, name)
    omissions: list[_Skipped] = []

    def tables() -> Iterator[pa.Table]:
        done, parse = 0, partial(_parsed, dialect, head, name)
        for found, omitted in ordered_map(parse, itertools.chain([(data, is_last)], stretches)):
            if isinstance(found, bytes):
                raise dialect.malformed(found, len(head.names), name, done)
            omissions.append(omitted)
            if len(found):
                done += len(found)
                yield found

    kept, sizes, parsed, in_memory = _stored(tables(), len(head.names), file)
    schema = pa.schema([(str(j), pa.string()) for j in range(len(head.names))])
    notes = [
        *head.notes,
        *skip_notes(sum(each.comments for each in omissions), "comment line", f"among the rows of {name}"),
        *skip_notes(sum(each.headers for each in omissions), "repeat", f"of the header among the rows of {name}"),
        *omissions[-1].foot_notes,
    ]
    summaries = 0
    if kept and isinstance(last := kept[-1], MemoryPiece):
        ending = last.table.select(schema.names).slice(max(0, sizes[-1] - FOOT_RECORDS))
        summaries, about_summaries = summary_rows(ending, partial(_whole_column, kept, parsed), sum(sizes), name)
        notes += about_summaries
        sizes[-1] -= summaries
        kept[-1] = MemoryPiece(last.table.slice(0, sizes[-1]))
    skipped = head.skipped if head.skipped or omissions[-1].foot_notes or summaries else None
    return Contents(head.names, schema, kept, sizes, in_memory, parsed, dialect.separator, head.unfit, skipped, notes)


def _below_head(data: bytes, dialect: Dialect, header: bool | int, name: str) -> tuple[Head, bytes]:
    """Return the start of the table, and the text from its first row on."""
    size = HEAD_BYTES + 12 * max(data.find(b"\n"), 0)
    top = data[: data.rfind(b"\n", 0, size) + 1 or size] if len(data) > size else data
    records = dialect.records(top, head_length(header))
    head = find_head([record for record, _ in records], header, name)
    return head, data[records[head.start][1] :] if head.start < len(records) else b""


def _parsed(dialect: Dialect, head: Head, name: str, stretch: tuple[bytes, bool]) -> tuple[pa.Table | bytes, _Skipped]:
    """Return the rows of a stretch, or its text if that is malformed."""
    text, is_last, notes = dialect.tidied(stretch[0]), stretch[1], list[str]()
    if is_last:
        offset = last_lines(text, FOOT_RECORDS if head.body.width < 200 else 8)
        records = dialect.records(text[offset:])
        count, notes = footnotes([record for record, _ in records], head.body, name)
        text = text[: offset + records[-count][1]] if count else text
    if not text or text.isspace():
        return pa.table({}), _Skipped(0, 0, notes)
    if (found := dialect.columns(text, len(head.names))) is None:
        return text, _Skipped(0, 0, notes)
    cells, comments = found
    rows = _without_headers(cells, head)
    return _with_numbers(rows), _Skipped(comments, len(cells) - len(rows), notes)


def _whole_column(kept: list[TablePiece], parsed: dict[str, str], j: int) -> pa.ChunkedArray:
    """Return a column's text, or its numbers if they need no more reading."""
    name = parsed.get(str(j), str(j))
    kind = pa.string() if name == str(j) else pa.float64()
    columns = (block.column(0).cast(kind, safe=False) for piece in kept for block in piece.blocks([name]))
    return pa.chunked_array([chunk for column in columns for chunk in column.chunks], kind)


def _without_headers(cells: pa.Table, head: Head) -> pa.Table:
    """Leave out the header where it comes again, as it does in files that were joined."""
    if head.header is None or len(head.header.cells) != cells.num_columns or cells.num_columns < 2:
        return cells
    again = pc.equal(cells.column(1), head.header.cells[1])
    if not pc.any(again).as_py():
        return cells
    for column, name in zip(cells.columns, head.header.cells, strict=True):
        again = pc.and_(again, pc.equal(pc.utf8_trim(column, '\ufeff"'), name))
    return cells.filter(pc.invert(again))


def _with_numbers(cells: pa.Table) -> pa.Table:
    """Return the cells, and beside each column that is plainly numbers, those numbers. Categories become codes.

    The numbers are in one chunk, with NaN for a gap, so that NumPy can use them where they lie.
    """
    block = dict(zip(cells.column_names, cells.columns, strict=True))
    for name, column in list(block.items()):
        values, texts = plain_numbers(column), column
        if values is None and plain_numbers(trimmed(column[:100])) is not None:
            values = plain_numbers(texts := with_gaps(column)) or plain_numbers(texts := trimmed(column))
        if values is not None and has_long(values := pa.chunked_array([values.to_numpy()])):
            whole = as_integers(texts)
            values = None if whole is None and are_text_codes(texts[:100].drop_null().to_pylist()) else whole or values
        if values is not None:
            block[f"{name} parsed"] = values
        elif 2 * len(column[:_TRIAL_CELLS].unique()) < _TRIAL_CELLS < len(column):
            block[name] = column.combine_chunks().dictionary_encode()
    return pa.table(block)


def _stored(
    tables: Iterator[pa.Table], width: int, file: Unpacked
) -> tuple[list[TablePiece], list[int], dict[str, str], bool]:
    """Return the pieces, their sizes, the columns that all hold parsed, and whether all are in memory. The last is."""
    parsed = {str(j): f"{j} parsed" for j in range(width)}
    kept: list[TablePiece] = []
    sizes, held, room = [], 0, pieces.bytes_in_memory()
    room = 0 if file.path.stat().st_size > room else room  # the cells take no less than their text
    for table in tables:
        present, held = set(table.column_names), held + table.nbytes
        parsed = {key: copy for key, copy in parsed.items() if copy in present}
        if held > room:
            kept = [file.scratch.spill(piece.table) if isinstance(piece, MemoryPiece) else piece for piece in kept]
        kept.append(MemoryPiece(table))
        sizes.append(len(table))
    return kept, sizes, parsed, held <= room
