"""The typed formats that are read whole: Feather, JSON lines, Stata, SAS and SPSS."""

import contextlib
import io
import json
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.json

from cvxbmal.core.errors import InputError, listing
from cvxbmal.tables.codes import has_long
from cvxbmal.tables.dtypes import as_text
from cvxbmal.tables.formats.columnar import index_columns, is_unnamed_index
from cvxbmal.tables.formats.interface import Contents, ReadOptions
from cvxbmal.tables.formats.text import whole_text
from cvxbmal.tables.formats.workbook import column_of
from cvxbmal.tables.reading.signatures import JSON_ADVICE, not_read
from cvxbmal.tables.reading.unpacking import Unpacked

_CARD = 80
_SAS_DATES = re.compile(
    r"DATE(TIME|AMPM)?|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQ)[BCDNPS]?|[BE]8601\w+|IS8601\w+|MONYY|YYMON|JULIAN|TOD|TIME"
    r"|TIMEAMPM|HHMM|W(EEK|ORD)DAT[EX]|NLDAT\w+|DTDATE"
)


def read_feather(file: Unpacked, options: ReadOptions) -> Contents:
    with file.path.open("rb") as stream:
        is_version_1 = stream.peek(4).startswith(b"FEA1")
        table = pyarrow.feather.read_table(stream) if is_version_1 else _arrow_batches(stream, file)
    table = table.drop_columns([name for name in table.column_names if is_unnamed_index(name)])
    return replace(Contents.of(table), unfit=index_columns(table.schema))


def _arrow_batches(stream: io.BufferedReader, file: Unpacked) -> pa.Table:
    """Read Arrow's file or stream, whose batches may be compressed."""
    streamed = stream.peek(4).startswith(b"\xff")
    reader = pa.ipc.open_stream(stream) if streamed else pa.ipc.open_file(stream)
    batches, size = [], 0
    for batch in reader if streamed else map(reader.get_batch, range(reader.num_record_batches)):
        # A dictionary is shared by the batches, so it is not counted with each.
        size += sum(getattr(cells, "indices", cells).nbytes for cells in batch.columns)
        file.require_within_limit(size)
        batches.append(batch)
    return pa.Table.from_batches(batches, reader.schema)


def read_json_lines(file: Unpacked, options: ReadOptions) -> Contents:
    data, notes = whole_text(file, options)
    return replace(Contents.of(_json_table(data.removeprefix(b"\xef\xbb\xbf"), file.name)), notes=notes)


def _json_table(data: bytes, name: str) -> pa.Table:
    if b"\n" not in data.strip() and b"\r" not in data.strip():
        raise not_read(name, *JSON_ADVICE)
    with contextlib.suppress(pa.ArrowInvalid):
        table = pyarrow.json.read_json(pa.BufferReader(data))
        if not any(pa.types.is_floating(cells.type) and has_long(cells) for cells in table.columns):
            return table
    # There is a fault, a key with numbers in some lines and text in others, or a number that a float may round.
    rows = [_json_object(line, number, name) for number, line in enumerate(data.splitlines(), 1) if line.strip()]
    keys = dict.fromkeys(key for row in rows for key in row)
    return pa.table({key: _json_column([row.get(key) for row in rows]) for key in keys})


def _json_column(cells: list[object]) -> pa.Array:
    nested = any(isinstance(cell, list | dict) for cell in cells)
    return pa.array([[]] * len(cells)) if nested else column_of(cells, None)


def _json_object(line: bytes, number: int, name: str) -> dict[str, object]:
    try:
        found = json.loads(line)
    except ValueError:
        found = None
    if not isinstance(found, dict):
        raise InputError(f"Line {number} of {name} is not a JSON object: mend it, so that each line holds one row.")
    return found


def read_spss(file: Unpacked, options: ReadOptions) -> Contents:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(f"{file.name} is SPSS data, which needs a reader: pip install 'cvxbmal[spss]'.") from None
    frame, about = pyreadstat.read_sav(str(file.path), encoding=options.encoding)
    ordered = [name for name, measure in about.variable_measure.items() if measure == "ordinal"]
    return _labelled(frame, about.variable_value_labels, ordered)


def read_stata(file: Unpacked, options: ReadOptions) -> Contents:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pd.read_stata(file.path, convert_categoricals=False, iterator=True) as reader:
            frame, sets = reader.read(), reader.value_labels()
            titles = reader._lbllist  # noqa: SLF001  # nothing public says which set of labels each column has
    labels = {name: sets[title] for name, title in zip(frame, titles, strict=True) if title in sets}
    return _labelled(frame, labels, list(labels))


def _labelled(frame: pd.DataFrame, value_labels: Mapping[str, Mapping[Any, str]], ordered: list[str]) -> Contents:
    """Make categories of each column whose values all have labels of their own.

    Labels on only some values, such as the ends of a scale, leave it a number.
    """
    notes = []
    for name, labels in value_labels.items():
        codes = sorted(frame[name].dropna().unique())
        used = {code: labels[code] for code in codes if code in labels}
        if len(set(used.values())) == len(codes):
            frame[name] = pd.Categorical(frame[name].map(used), list(used.values()), name in ordered)
        elif used:
            named = listing([f"{as_text(code)} ({label})" for code, label in used.items()], most=4)
            notes.append(f"In column {name!r}, the labelled {named} were read as they are stored.")
    return replace(_of_frame(frame), notes=notes)


def read_sas(file: Unpacked, options: ReadOptions) -> Contents:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        content = file.path.read_bytes()
        encoding = options.encoding or "latin-1"
        with pd.read_sas(io.BytesIO(content), format="xport", encoding=encoding, iterator=True) as reader:
            reader.nobs = _sas_rows(content, reader.record_start, reader.record_length, file.name)
            frame, formats = reader.read(), [field["nform"].decode("latin-1").upper() for field in reader.fields]
    dates = {name: "holds dates" for name, shown in zip(frame, formats, strict=True) if _SAS_DATES.fullmatch(shown)}
    return replace(_of_frame(frame.replace(2.0**-260, 0.0)), unfit=dates)  # pandas makes that of the format's zero


def _sas_rows(content: bytes, start: int, width: int, name: str) -> int:
    """Count the rows, which blanks pad to a whole card of 80 bytes. pandas would take blank cells for padding too."""
    if content.find(b"HEADER RECORD*******MEMBER  HEADER RECORD", start) >= 0:
        raise InputError(f"{name} holds several data sets: export the one table to a file of its own.")
    count = (len(content) - start) // width
    if content[start + count * width :].strip(b" \0"):
        raise InputError(f"{name} ends in the middle of a row: copy or export it again.")
    while count and len(content) - (last := start + (count - 1) * width) < _CARD and not content[last:].strip(b" \0"):
        count -= 1
    if not count:
        raise InputError(f"{name} has a header but no rows of data.")
    return count


def _of_frame(frame: pd.DataFrame) -> Contents:
    return Contents.of(pa.Table.from_pandas(frame, preserve_index=False))
