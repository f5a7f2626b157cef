"""Splitting a CSV file into cells of text, whatever its encoding, separator and preamble."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cvxbmal.core.errors import InputError, counted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;,|"
_HEAD_BYTES = 1 << 20
_HEAD_RECORDS = 60


def read_cells(path: Path, header: bool, notes: list[str]) -> tuple[list[str], list[pa.ChunkedArray]]:
    """Return the column names and the columns, as they stand in the file. Empty rows are not rows."""
    try:
        data = _as_utf8(path.read_bytes(), path, notes)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the path of a CSV file.") from None
    declared = re.match(rb'"?sep=(.)"?[^\r\n]*(\r\n?|\n)', data)
    if declared:
        data = data[declared.end() :]
    head = data[:_HEAD_BYTES].decode(errors="ignore")
    separator = declared[1].decode() if declared else max(_SEPARATORS, key=lambda mark: _regularity(head, mark))
    records = _records(head, separator)
    if not records:
        raise InputError(f"{path} is empty: it needs a header line and rows of data.")

    first = _header_position([cells for cells, _ in records])
    if first:
        notes.append(f"Skipped {counted(first, 'line')} above the header of {path.name}.")
    names = [name.strip() for name in records[first][0]]
    start = records[first][1] if header else records[first - 1][1] if first else 0
    columns = _parse(data, len(head[:start].encode()), separator, len(names), path)
    return names if header else [f"x{j + 1}" for j in range(len(names))], columns


def _as_utf8(data: bytes, path: Path, notes: list[str]) -> bytes:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) < len(head) / 4 or min(even, odd) > len(head) / 20:
            raise InputError(f"{path} is not a text file: save it as CSV.")
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        if encoding is not None:
            data = data.decode(encoding).encode()
        elif not data.isascii():
            data.decode()
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"{path} is damaged at byte {error.start}: save it again as UTF-8.") from None
        notes.append(f"{path.name} is not UTF-8, so it was read as Windows-1252. If text looks wrong, save as UTF-8.")
        data = data.decode("cp1252", errors="backslashreplace").encode()
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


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


def _header_position(records: list[list[str]]) -> int:
    """Return how many records come before the header. A title fills one cell, or far fewer than a row."""
    width = Counter(len(cells) for cells in reversed(records)).most_common(1)[0][0]
    for position, cells in enumerate(records[:-1]):
        filled = sum(bool(cell.strip()) for cell in cells)
        index_first = width == 2 == len(cells) and not cells[0].strip()
        if width == 1 or index_first or filled > max(1, width // 3):
            return position
    return 0


def _parse(data: bytes, start: int, separator: str, width: int, path: Path) -> list[pa.ChunkedArray]:
    names = [str(j) for j in range(width)]

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        return "error" if row.text.strip(separator + " \t") else "skip"

    if not data[start : start + _HEAD_BYTES].strip():
        raise InputError(f"{path} has a header but no rows of data.")
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:]),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 22),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, invalid_row_handler=on_ragged),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        raise InputError(_malformed(data[start:].decode(), separator, width, path, error)) from None
    if data.count(b'"', start) % 2 and any(pc.any(pc.match_substring(c, "\n")).as_py() for c in table.columns):
        raise InputError(_malformed(data[start:].decode(), separator, width, path, "a quote is never closed"))

    empty = pc.equal(pc.utf8_trim_whitespace(table.column(0)), "")
    if pc.any(empty).as_py():
        for column in table.columns[1:]:
            empty = pc.and_(empty, pc.equal(pc.utf8_trim_whitespace(column), ""))
        table = table.filter(pc.invert(empty))
    if not len(table):
        raise InputError(f"{path} has a header but no rows of data.")
    return list(table.columns)


def _malformed(body: str, separator: str, width: int, path: Path, cause: object) -> str:
    """Find the faulty row by a slow second reading, which only a bad file pays for."""
    reader = csv.reader(io.StringIO(body, newline=""), delimiter=separator, strict=True)
    row = 0
    try:
        for row, cells in enumerate((cells for cells in reader if any(map(str.strip, cells))), 1):
            if len(cells) != width:
                return (
                    f"Row {row} of {path} has {counted(len(cells), 'cell')}, but the header has {width}: "
                    f"{separator.join(cells)[:80]!r}. Mend the row, and put quotes around any cell "
                    f"that contains {separator!r}."
                )
    except csv.Error:
        return f"Row {row + 1} of {path} has a quote that is not closed: close or remove it."
    return f"{path} is not well-formed CSV ({cause}): save it again from a spreadsheet."
