"""CSV and its kin: parsed once, and kept in memory or in temporary files."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.threads import ordered_map
from cvxbmal.tables import pieces
from cvxbmal.tables.codes import are_text_codes, as_integers, has_long
from cvxbmal.tables.formats.interface import Contents, ReadOptions
from cvxbmal.tables.pieces import MemoryPiece, Source, TablePiece, TemporaryFolder
from cvxbmal.tables.reading.cells import plain_numbers, trimmed, with_gaps
from cvxbmal.tables.reading.decoding import NotUtf8Error, is_verbatim, utf8_chunks
from cvxbmal.tables.reading.delimited import HEAD_BYTES, Dialect, last_lines, whole_records
from cvxbmal.tables.reading.foot import FOOT_RECORDS, footnotes, summary_rows
from cvxbmal.tables.reading.head import Head, find_head, head_length
from cvxbmal.tables.reading.records import Record, skip_notes
from cvxbmal.tables.reading.unpacking import Unpacked

Result = TypeVar("Result")

# These only tune speed. A cell's bytes include the four of its offset.
_TRIAL_CELLS, _SHORT_CELL_BYTES = 1000, 7


@dataclass(frozen=True)
class _Skipped:
    """What was left out of a stretch of text: how many comments and repeats of the header, and any footnotes."""

    comments: int
    headers: int
    foot_notes: list[str]


@dataclass(frozen=True)
class _Stretch:
    """Where the text of some rows lies in its file, and how it is split."""

    source: Source
    span: range
    dialect: Dialect
    head: Head

    def cells(self) -> pa.Table:
        with self.source.checked().open("rb") as file:
            file.seek(self.span.start)
            found = self.dialect.columns(self.dialect.tidied(file.read(len(self.span))), len(self.head.names))
        self.source.checked()
        if found is None:
            raise self.source.changed()
        return _without_headers(found[0], self.head)


@dataclass(frozen=True)
class _SparedPiece:
    """Spilled rows, without the text of the columns that were `parsed`. It is most of the bytes, and seldom wanted."""

    spilled: TablePiece
    parsed: frozenset[str]
    stretch: _Stretch

    def blocks(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        if self.parsed.isdisjoint(columns):
            return self.spilled.blocks(columns)
        cells = self.stretch.cells()
        if others := [name for name in columns if name not in cells.column_names]:
            numbers = pa.concat_tables(self.spilled.blocks(others))
            cells = pa.table([*cells.columns, *numbers.columns], [*cells.column_names, *numbers.column_names])
        return MemoryPiece(cells).blocks(columns)


def read_text(file: Unpacked, options: ReadOptions) -> Contents:
    contents, notes = _decoded(file, options, partial(_contents, file, options))
    return replace(contents, notes=notes + contents.notes)


def text_records(file: Unpacked, options: ReadOptions) -> tuple[list[Record], str, list[str]]:
    """Return every record of a small file, its separator, and notes."""
    text, notes = whole_text(file, options)
    dialect, data = Dialect.of(text.removesuffix(b"\x1a"))
    return [record for record, _ in dialect.records(dialect.tidied(data))], dialect.separator, notes


def whole_text(file: Unpacked, options: ReadOptions) -> tuple[bytes, list[str]]:
    return _decoded(file, options, lambda encoding: b"".join(utf8_chunks(file, encoding, options.monitor)))


def _decoded(file: Unpacked, options: ReadOptions, read: Callable[[str | None], Result]) -> tuple[Result, list[str]]:
    """Return what `read` makes of the file in its encoding, and notes. If it is not UTF-8, it is begun again."""
    try:
        return read(options.encoding), []
    except NotUtf8Error:
        note = f"{file.name} is not UTF-8, so it was read as Windows-1252. If text looks wrong, pass --encoding."
        return read("cp1252"), [note]


def _contents(file: Unpacked, options: ReadOptions, encoding: str | None) -> Contents:
    source = Source.of(file.path.resolve()) if is_verbatim(file, encoding) else None
    stretches, name = whole_records(utf8_chunks(file, encoding, options.monitor)), file.name
    first, is_last = next(stretches)
    dialect, data = Dialect.of(first)
    head, data = _below_head(dialect.tidied(data), dialect, options.header, name)
    omissions: list[_Skipped] = []

    def parse(stretch: tuple[bytes, bool]) -> tuple[pa.Table | bytes, _Skipped, int, bool]:
        return *_parsed(dialect, head, name, stretch), len(stretch[0]), stretch[1]

    def tables() -> Iterator[tuple[pa.Table, _Stretch | None]]:
        """Yield the rows of each stretch, and where it lies unless it has been decoded or has lost a head or a foot."""
        done, end = 0, 0
        for found, omitted, size, ends in ordered_map(parse, itertools.chain([(data, is_last)], stretches)):
            if isinstance(found, bytes):
                raise dialect.malformed(found, len(head.names), name, done)
            omissions.append(omitted)
            span = range(end, end := end + size if end else len(first))
            if len(found):
                done += len(found)
                yield found, _Stretch(source, span, dialect, head) if source and span.start and not ends else None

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
    tables: Iterator[tuple[pa.Table, _Stretch | None]], width: int, file: Unpacked
) -> tuple[list[TablePiece], list[int], dict[str, str], bool]:
    """Return the pieces, their sizes, the columns that all hold parsed, and whether all are in memory. The last is."""
    parsed = {str(j): f"{j} parsed" for j in range(width)}
    spilled: list[TablePiece] = []
    held: list[tuple[pa.Table, _Stretch | None]] = []
    sizes, total, fits = [], 0, True
    for table, stretch in tables:
        present, total = set(table.column_names), total + table.nbytes
        parsed = {key: copy for key, copy in parsed.items() if copy in present}
        forecast = total * stretch.source.stamp[0] / stretch.span.stop if stretch else total
        if not (fits := fits and forecast <= pieces.bytes_in_memory()):
            spilled, held = spilled + [_spilled(*each, parsed, file.scratch) for each in held], []
        held.append((table, stretch))
        sizes.append(len(table))
    return [*spilled, *(MemoryPiece(table) for table, _ in held)], sizes, parsed, fits


def _spilled(table: pa.Table, stretch: _Stretch | None, parsed: Iterable[str], scratch: TemporaryFolder) -> TablePiece:
    """A column of blanks or short codes is kept, as it costs little and may yet prove to be text."""
    long = [name for name in parsed if table[name].nbytes > _SHORT_CELL_BYTES * len(table)]
    if stretch is None or not long:
        return scratch.spill(table)
    return _SparedPiece(scratch.spill(table.drop_columns(long)), frozenset(long), stretch)
