"""The second stage of reading a text file: splitting it into cells, whatever its separator."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cvxbmal.core.errors import InputError, counted
from cvxbmal.tables.reading import decoding
from cvxbmal.tables.reading.records import Record, is_value, usual_width

SPACES = " "
HEAD_BYTES = 1 << 20

_SEPARATORS = "\t;,|"
_TRIAL_RECORDS = 200
_QUOTED = rb'"(?:[^"\\]|\\.)*"'


@dataclass(frozen=True)
class Dialect:
    """How a file is split. Where the separator is `SPACES`, any run of spaces and tabs is one."""

    separator: str

    @staticmethod
    def of(start: bytes) -> tuple["Dialect", bytes]:
        """Return the dialect for a file, and its start with any declaration of a separator made an empty line."""
        start = start.removeprefix(codecs.BOM_UTF8)
        if declared := re.match(rb'"?sep=(.)"?[^\r\n]*(?=[\r\n])', start):
            return Dialect(declared[1].decode()), start[declared.end() :]
        head = start[: HEAD_BYTES // 4] if b"\n" in start[: HEAD_BYTES // 32] else start[: 4 * HEAD_BYTES]
        return max(map(Dialect, [*_SEPARATORS, SPACES]), key=lambda each: each.regularity(head)), start

    def regularity(self, head: bytes) -> float:
        """Return about the share of rows that it splits into the same number of cells."""
        records = [each for each, _ in self.records(self.tidied(head), _TRIAL_RECORDS) if not each.is_comment]
        if not records or (width := usual_width(records)) == 1:
            return 0.45 * (self.separator == ";")  # one column, whose commas may be decimal
        like = [j for j, each in enumerate(records) if len(each.cells) == width]
        rows = records[like[0] : like[-1] + 1]
        share = len(like) / len(rows) * min(1.0, 3 * len(like) / len(records))
        above = records[like[0] - 1].cells if like[0] else None
        if self.separator == SPACES:
            return 0.9 * share * _spaces_make_columns([records[j] for j in like], above, head)
        if self.separator == "," and _splits_decimals([rows[0], *rows[-20:]], above):
            return 0.0
        return share

    def tidied(self, data: bytes) -> bytes:
        """Return the text with one space between cells, and R's escaped quotes as CSV has them."""
        if self.separator != SPACES:
            return data
        if b'"' in data:
            data = re.sub(
                _QUOTED + rb"|[ \t]+",
                lambda found: found[0].replace(b'\\"', b'""') if found[0][:1] == b'"' else b" ",
                data,
            )
        else:
            data = re.sub(rb"[ \t]{2,}|\t", b" ", data)
        return (
            data.replace(b"\n ", b"\n").replace(b" \n", b"\n").replace(b" \r", b"\r").replace(b"\r ", b"\r").strip(b" ")
        )

    def records(self, data: bytes, most: int | None = None) -> list[tuple[Record, int]]:
        """Return the first records that are not empty, each with the offset in bytes at which it starts."""
        lines, ends = io.StringIO(data.decode(errors="ignore"), newline=""), [0]

        def counting() -> Iterator[str]:
            for line in iter(lines.readline, ""):
                ends.append(ends[-1] + len(line.encode()))
                yield line.replace("\ufeff", "")

        reader, found = csv.reader(counting(), delimiter=self.separator, skipinitialspace=False), []
        line, gap = 0, False
        with contextlib.suppress(csv.Error):  # a giant cell, which the first records need not include
            for cells in reader:
                if any(cell.startswith(' "') for cell in cells):  # a space hides the quotes from the parser
                    cells = [re.sub(r'^ "(.*)"\s*$', r"\1", cell) for cell in cells]
                if filled := any(map(str.strip, cells)):
                    found.append((Record(line + 1, cells, gap), ends[line]))
                if len(found) == most:
                    break
                line, gap = reader.line_num, not filled
        return found

    def columns(self, data: bytes, width: int, block: int = 1 << 20) -> tuple[pa.Table, int] | None:
        """Return the cells and a count of the comments, or None if the text is malformed. Empty rows are dropped."""
        names, comments = [str(j) for j in range(width)], []

        def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
            if comment := (
                row.text.lstrip().startswith("#") and row.actual_columns != width - 1
            ) or row.text.startswith("# "):
                comments.append(row.text)
            return "skip" if comment or not row.text.strip(self.separator + " \t") else "error"

        quotes = _quotes(data)
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, block_size=block, use_threads=False),
                pyarrow.csv.ParseOptions(
                    delimiter=self.separator, newlines_in_values=quotes > 0, invalid_row_handler=on_ragged
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:  # small blocks are faster, but a row must fit in one
            return None if block > len(data) else self.columns(data, width, len(data) + 1)
        if quotes % 2 and any(pc.any(pc.match_substring(c, "\n")).as_py() for c in table.columns):
            return None
        empty = pc.equal(pc.ascii_trim_whitespace(table.column(0)), "")
        if pc.any(empty).as_py():
            rows = np.flatnonzero(empty.to_numpy())
            for column in table.columns[1:]:
                rows = rows[pc.equal(pc.utf8_trim_whitespace(column.take(rows)), "").to_numpy()] if len(rows) else rows
            table = table.take(np.delete(np.arange(len(table)), rows)) if len(rows) else table
        return table, len(comments)

    def malformed(self, data: bytes, width: int, name: str, done: int) -> InputError:
        """Find the faulty row by a slow second reading, which only a bad file pays for."""
        reader = csv.reader(io.StringIO(data.decode(), newline=""), delimiter=self.separator, strict=True)
        row, rows = done, (cells for cells in reader if any(map(str.strip, cells)) and not cells[0].startswith("# "))
        try:
            for row, cells in enumerate(rows, done + 1):
                if len(cells) != width:
                    return InputError(
                        f"Row {row} of {name} has {counted(len(cells), 'cell')}, but the header has {width}: "
                        f"{self.separator.join(cells)[:80]!r}. Mend the row, and put quotes around any cell that "
                        f"contains {self.separator!r}. If the header is on another line, pass --header LINE."
                    )
        except csv.Error:
            return InputError(f"Row {row + 1} of {name} has a quote that is not closed: close or remove it.")
        return InputError(f"{name} is not well-formed CSV: save it again from a spreadsheet.")


def _spaces_make_columns(rows: list[Record], above: list[str] | None, head: bytes) -> bool:
    """Words in one column of text, a date and its time, and cells after ", " are not columns."""
    keys = [key for each in rows[-5:] for key in each.keys]
    if len(rows[0].cells) == 2:
        unnamed = above is not None and len(above) == 1 and not head.lstrip().startswith(b'"')
        if unnamed or (len(rows) > 3 and len(set(keys[1::2])) == 1 and not is_value(keys[1])):
            return False
    has_values = any(map(is_value, keys)) or b'" "' in head
    return has_values and not any(key.endswith((",", ";")) or key == "|" for key in keys)


def _splits_decimals(rows: list[Record], above: list[str] | None) -> bool:
    """Whether the commas split rows of numbers but not their header, in a file of one column or of spaces."""
    lines = [",".join(each.cells) for each in rows]
    between_digits = all(not re.search(r"(?<!\d),|,(?!\d)", line) for line in lines)
    if not between_digits or any(re.search(r"\d,\d+[,.]\d", line) for line in lines):
        return False
    return len(above or "ab") == 1 or all(re.search(r"\d,\d+[ \t]+\S", line) for line in lines)


def whole_records(chunks: Iterator[bytes]) -> Iterator[tuple[bytes, bool]]:
    """Cut the text again, at line ends that are not inside quotes. Yield each stretch, and whether it is the last.

    The first and the last are long enough to hold all that may lie above and below the table.
    """
    ready, held = b"", b""
    for chunk in chunks:
        cut = _last_record_end(chunk, held.count(b'"')) if len(chunk) >= decoding.CHUNK_BYTES // 4 else 0
        if cut and len(ready) >= min(HEAD_BYTES, 8 * decoding.CHUNK_BYTES):
            yield ready, False
            ready = b""
        if cut:
            ready = b"".join([ready, held, memoryview(chunk)[:cut]])
        held = chunk[cut:] if cut else held + chunk
    yield (ready + held).removesuffix(b"\x1a"), True


def _quotes(data: bytes, end: int | None = None) -> int:
    """Count them ten times as fast as `bytes.count`, and without stopping the other threads."""
    codes = np.frombuffer(data if b'"' in data else b"", np.uint8)[:end]
    return sum(
        int(np.count_nonzero(codes[at : at + HEAD_BYTES] == ord('"'))) for at in range(0, len(codes), HEAD_BYTES)
    )


def _last_record_end(data: bytes, quotes_before: int) -> int:
    mark = b"\n" if b"\n" in data else b"\r"
    last = end = data.rfind(mark) + 1
    quotes = quotes_before + _quotes(data, end)
    for _ in range(1000):
        if quotes % 2 == 0 or not end:
            return end if end or len(data) < HEAD_BYTES else last
        before, end = end, data.rfind(mark, 0, end - 1) + 1
        quotes -= data.count(b'"', end, before)
    return last  # a stray quote, such as one for inches, has spoiled the count


def last_lines(data: bytes, count: int) -> int:
    """Return the offset of about the last `count` lines, at a line end that is not inside quotes."""
    mark, start = b"\n" if b"\n" in data else b"\r", len(data)
    for passed in itertools.count():
        start = data.rfind(mark, 0, max(0, start - 1)) + 1
        if not start or (passed >= count and (data.count(b'"', start) % 2 == 0 or passed > 2 * count)):
            break
    return start
