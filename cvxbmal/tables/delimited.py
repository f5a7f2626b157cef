"""Splitting a CSV file into cells of text, whatever its separator and preamble."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cvxbmal.core.errors import InputError, counted
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.threads import ordered_map
from cvxbmal.tables import decoding
from cvxbmal.tables.decoding import utf8_chunks
from cvxbmal.tables.header import column_names, header_position, require_few_columns

_SEPARATORS = "\t;,|"
_HEAD_BYTES = 1 << 20
_HEAD_RECORDS = 60


def read_cells(
    path: Path,
    name: str,
    header: bool,
    encoding: str | None,
    notes: list[str],
    monitor: Monitor,
    finish: Callable[[list[pa.ChunkedArray]], pa.Table],
) -> tuple[list[str], str, Iterator[pa.Table]]:
    """Return the names, the separator, and `finish` of each stretch's cells. Empty rows are not rows."""
    chunks = _whole_records(utf8_chunks(path, name, encoding, monitor))
    data = next(chunks, b"").removeprefix(codecs.BOM_UTF8)
    declared = re.match(rb'"?sep=(.)"?[^\r\n]*(\r\n?|\n)', data)
    if declared:
        data = data[declared.end() :]
    head = data[:_HEAD_BYTES].decode(errors="ignore")
    separator = declared[1].decode() if declared else max(_SEPARATORS, key=lambda mark: _regularity(head, mark))
    records = _records(head, separator)
    if not records:
        raise InputError(f"{name} is empty: it needs a header line and rows of data.")

    first = header_position([cells for cells, _ in records])
    names = records[first][0]
    require_few_columns(len(names), name)
    if first:
        notes.append(f"Skipped {counted(first, 'line')} above the header of {name}.")
    start = records[first][1] if header else records[first - 1][1] if first else 0

    def attempt(chunk: bytes) -> pa.Table | bytes | None:
        columns = _parse(chunk, separator, len(names))
        return chunk if columns is None else finish(columns) if len(columns[0]) else None

    def stretches(body: bytes) -> Iterator[pa.Table]:
        done = 0
        filled = (chunk for chunk in itertools.chain([body], chunks) if chunk and not chunk.isspace())
        for stretch in ordered_map(attempt, filled):
            if isinstance(stretch, bytes):
                raise InputError(_malformed(stretch.decode(), separator, len(names), name, done))
            if stretch is not None:
                done += len(stretch)
                yield stretch

    return column_names(names, header, name), separator, stretches(data[len(head[:start].encode()) :])


def _whole_records(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Cut the text again, at line ends that are not inside quotes."""
    held = b""
    for chunk in chunks:
        cut = _last_record_end(chunk, held.count(b'"')) if len(chunk) >= decoding.CHUNK_BYTES // 4 else 0
        if cut:
            yield b"".join([held, memoryview(chunk)[:cut]])
        held = chunk[cut:] if cut else held + chunk
    yield held.removesuffix(b"\x1a")


def _last_record_end(data: bytes, quotes_before: int) -> int:
    mark = b"\n" if b"\n" in data else b"\r"
    last = end = data.rfind(mark) + 1
    quotes = quotes_before + (data.count(b'"', 0, end) if b'"' in data else 0)
    for _ in range(1000):
        if quotes % 2 == 0 or not end:
            return end if end or len(data) < _HEAD_BYTES else last
        before, end = end, data.rfind(mark, 0, end - 1) + 1
        quotes -= data.count(b'"', end, before)
    return last  # a stray quote, such as one for inches, has spoiled the count


def _records(head: str, separator: str) -> list[tuple[list[str], int]]:
    """Return the first records that are not empty, each with the offset at which it ends."""
    stream = io.StringIO(head, newline="")
    reader = csv.reader(iter(stream.readline, ""), delimiter=separator, skipinitialspace=True)
    filled = ((cells, stream.tell()) for cells in reader if any(map(str.strip, cells)))
    records: list[tuple[list[str], int]] = []
    with contextlib.suppress(csv.Error):  # a giant cell, which the first records need not include
        records.extend(itertools.islice(filled, _HEAD_RECORDS))
    return records


def _regularity(head: str, separator: str) -> float:
    """Return the share of records that the separator splits into the same number of cells."""
    widths = [len(cells) for cells, _ in _records(head, separator)]
    width, count = Counter(reversed(widths)).most_common(1)[0] if widths else (1, 0)
    # Decimal commas split the rows of a one-column file, but not its header.
    if width == 1 or (separator == "," and width == 2 and widths[0] == 1 and _decimal_commas(head)):
        return 0.45 * (separator == ";")
    return count / len(widths)


def _decimal_commas(head: str) -> bool:
    return all(re.fullmatch(r"-?\d*(,\d+)?", line.strip()) for line in head.splitlines()[1:_HEAD_RECORDS])


def _parse(data: bytes, separator: str, width: int, block: int = 1 << 20) -> list[pa.ChunkedArray] | None:
    """Return the columns, or None if the text is malformed."""
    names = [str(j) for j in range(width)]

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        return "error" if row.text.strip(separator + " \t") else "skip"

    quoted = b'"' in data
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, block_size=block, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted, invalid_row_handler=on_ragged),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:  # small blocks are faster, but a row must fit in one
        return None if block > len(data) else _parse(data, separator, width, len(data) + 1)
    if quoted and data.count(b'"') % 2 and any(pc.any(pc.match_substring(c, "\n")).as_py() for c in table.columns):
        return None

    empty = pc.equal(pc.ascii_trim_whitespace(table.column(0)), "")
    if pc.any(empty).as_py():
        for column in table.columns[1:]:
            empty = pc.and_(empty, pc.equal(pc.utf8_trim_whitespace(column), ""))
        table = table.filter(pc.invert(empty))
    return list(table.columns)


def _malformed(body: str, separator: str, width: int, name: str, done: int) -> str:
    """Find the faulty row by a slow second reading, which only a bad file pays for."""
    reader = csv.reader(io.StringIO(body, newline=""), delimiter=separator, strict=True)
    row = done
    try:
        for row, cells in enumerate((cells for cells in reader if any(map(str.strip, cells))), done + 1):
            if len(cells) != width:
                return (
                    f"Row {row} of {name} has {counted(len(cells), 'cell')}, but the header has {width}: "
                    f"{separator.join(cells)[:80]!r}. Mend the row, and put quotes around any cell "
                    f"that contains {separator!r}."
                )
    except csv.Error:
        return f"Row {row + 1} of {name} has a quote that is not closed: close or remove it."
    return f"{name} is not well-formed CSV: save it again from a spreadsheet."
