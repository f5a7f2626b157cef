"""The typed formats that are read whole: Feather, JSON lines, Stata, SAS and SPSS."""

import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.json

from cvxbmal.core.errors import InputError, listing
from cvxbmal.tables.dtypes import as_text
from cvxbmal.tables.formats.columnar import index_columns, is_unnamed_index
from cvxbmal.tables.formats.request import Contents, Request
from cvxbmal.tables.formats.text import decoded
from cvxbmal.tables.formats.workbook import column_of
from cvxbmal.tables.pieces import MemoryPiece
from cvxbmal.tables.reading.unpacking import JSON_ADVICE, not_read

_SAS_DATES = re.compile(
    r"DATE(TIME|AMPM)?|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQ)[BCDNPS]?|[BE]8601\w+|IS8601\w+|MONYY|YYMON|JULIAN|TOD|TIME"
    r"|TIMEAMPM|HHMM|W(EEK|ORD)DAT[EX]|NLDAT\w+|DTDATE"
)


def read_feather(request: Request) -> Contents:
    with request.path.open("rb") as file:
        streamed = file.peek(4).startswith(b"\xff")
        table = pa.ipc.open_stream(file).read_all() if streamed else pyarrow.feather.read_table(file)
    table = table.drop_columns([name for name in table.column_names if is_unnamed_index(name)])
    return replace(_whole(table, table.column_names), unfit=index_columns(table.schema))


def read_json_lines(request: Request) -> Contents:
    def parsed(chunks: Iterator[bytes], _: list[str]) -> pa.Table:
        data = b"".join(chunks).removeprefix(b"\xef\xbb\xbf")
        if b"\n" not in data.strip():
            raise not_read(request.name, *JSON_ADVICE)
        try:
            return pyarrow.json.read_json(pa.BufferReader(data))
        except pa.ArrowInvalid:  # a fault, or a key with numbers in some lines and text in others
            rows = [
                _json_object(line, number, request.name)
                for number, line in enumerate(data.splitlines(), 1)
                if line.strip()
            ]
        keys = dict.fromkeys(key for row in rows for key in row)
        cells = {key: [row.get(key) for row in rows] for key in keys}
        nested = {key for key in keys if any(isinstance(cell, list | dict) for cell in cells[key])}
        return pa.table(
            {key: pa.array([[]] * len(rows)) if key in nested else column_of(cells[key], None) for key in keys}
        )

    table = decoded(request, parsed)
    return _whole(table, table.column_names)


def _json_object(line: bytes, number: int, name: str) -> dict[str, object]:
    try:
        found = json.loads(line)
    except ValueError:
        found = None
    if not isinstance(found, dict):
        raise InputError(f"Line {number} of {name} is not a JSON object: mend it, so that each line holds one row.")
    return found


def read_spss(request: Request) -> Contents:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(f"{request.name} is SPSS data, which needs a reader: pip install 'cvxbmal[spss]'.") from None
    frame, about = pyreadstat.read_sav(str(request.path), encoding=request.encoding)
    for name, labels in about.variable_value_labels.items():
        # Labels on only some values, such as the ends of a scale, leave it a number.
        if len(set(labels.values())) == len(labels) and frame[name].dropna().isin(list(labels)).all():
            used = [labels[code] for code in sorted(frame[name].dropna().unique())]
            ordered = about.variable_measure.get(name) == "ordinal"
            frame[name] = pd.Categorical(frame[name].map(labels), used, ordered)
        elif named := [f"{as_text(code)} ({labels[code]})" for code in labels if (frame[name] == code).any()]:
            request.notes.append(
                f"In column {name!r}, the labelled {listing(named, most=4)} were read as they are stored."
            )
    return _of_frame(frame)


def read_stata(request: Request) -> Contents:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame = pd.read_stata(request.path, convert_categoricals=False)
        with pd.read_stata(request.path, iterator=True) as reader:
            labelled = reader.read() if _has_distinct_labels(reader.value_labels()) else frame
    for name in labelled.select_dtypes("category"):
        # Labels on only some values, such as "refused" for 99, are words among numbers, and are treated as such.
        if not all(isinstance(level, str) for level in labelled[name].cat.categories):
            labelled[name] = labelled[name].astype(object).map(as_text)
    return _of_frame(labelled)


def _has_distinct_labels(labels: dict[str, dict[float, str]]) -> bool:
    return all(len(set(each.values())) == len(each) for each in labels.values())


def read_sas(request: Request) -> Contents:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pd.read_sas(request.path, format="xport", encoding=request.encoding or "latin-1", iterator=True) as reader:
            frame, formats = reader.read(), [field["nform"].decode("latin-1").upper() for field in reader.fields]
    dates = {name: "holds dates" for name, shown in zip(frame, formats, strict=True) if _SAS_DATES.fullmatch(shown)}
    return replace(_of_frame(frame.replace(2.0**-260, 0.0)), unfit=dates)  # pandas makes that of the format's zero


def _of_frame(frame: pd.DataFrame) -> Contents:
    return _whole(pa.Table.from_pandas(frame, preserve_index=False), list(frame.columns))


def _whole(table: pa.Table, names: list[str]) -> Contents:
    return Contents(names, table.schema, [MemoryPiece(table)], [len(table)])
