"""Each file format, read into pieces of Arrow columns."""

import datetime
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from cvxbmal.core.errors import InputError, counted, listing, suggest
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.threads import ordered_map
from cvxbmal.tables import pieces
from cvxbmal.tables.cells import plain_numbers, trimmed
from cvxbmal.tables.decoding import NotUtf8Error
from cvxbmal.tables.delimited import read_cells
from cvxbmal.tables.frames import as_text
from cvxbmal.tables.header import column_names, header_position, numbered
from cvxbmal.tables.pieces import MemoryPiece, NpyPiece, ParquetPiece, Piece, Scratch

_PIECE_ROWS = 8 * pieces.BLOCK_ROWS


@dataclass(frozen=True)
class Request:
    """A file, the options for reading it, and where notes and temporary files go."""

    path: Path
    name: str
    header: bool
    sheet: str | None
    first_sheet: bool
    decimal: str | None
    encoding: str | None
    keep_case: bool
    monitor: Monitor
    scratch: Scratch
    notes: list[str]


@dataclass(frozen=True)
class Contents:
    """Attributes:
    names: Each column's name, which may be blank.
    schema: Each column's name in the pieces, and its type.
    parsed: For a column of text that the pieces also hold as numbers, that copy's name by the text's.
    """

    names: list[str]
    schema: pa.Schema
    pieces: list[Piece]
    sizes: list[int]
    in_memory: bool = True
    parsed: dict[str, str] = field(default_factory=dict)
    separator: str = ""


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


def read_workbook(request: Request) -> Contents:
    from python_calamine import CalamineWorkbook

    with request.path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    if request.sheet is not None and request.sheet not in book.sheet_names:
        raise InputError(f"{request.name} has no sheet {request.sheet!r}. {suggest(request.sheet, book.sheet_names)}")
    sheets = {name: book.get_sheet_by_name(name) for name in ([request.sheet] if request.sheet else book.sheet_names)}
    filled = [name for name, sheet in sheets.items() if sheet.height][: 1 if request.first_sheet else None]
    if len(filled) > 1:
        raise InputError(f"{request.name} has the sheets {listing([repr(name) for name in filled])}: pass --sheet.")
    rows = [row for name in filled for row in sheets[name].to_python() if any(str(cell).strip() for cell in row)]
    if not rows:
        raise InputError(f"{request.name} is empty: it needs a header line and rows of data.")
    head = [list(map(as_text, row)) for row in rows[:60]]
    if first := header_position(head):
        request.notes.append(f"Skipped {counted(first, 'line')} above the header of {request.name}.")
    names, body = column_names(head[first], request.header, request.name), rows[first + request.header :]
    return _whole(pa.table({str(j): _sheet_column([row[j] for row in body]) for j in range(len(names))}), names)


def _sheet_column(cells: list[Any]) -> pa.Array:
    if all(cell == "" or type(cell) in (int, float) for cell in cells):
        return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
    return pa.array([cell.isoformat() if isinstance(cell, datetime.date) else as_text(cell) for cell in cells])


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
        frame = pd.read_sas(request.path, format="xport", encoding=request.encoding or "latin-1")
    return _of_frame(frame.replace(2.0**-260, 0.0))  # which is what pandas makes of the format's zero


def _of_frame(frame: pd.DataFrame) -> Contents:
    return _whole(pa.Table.from_pandas(frame, preserve_index=False), list(frame.columns))


def _whole(table: pa.Table, names: list[str]) -> Contents:
    return Contents(names, table.schema, [MemoryPiece(table)], [len(table)])


def read_parquet(request: Request) -> Contents:
    """Read the footers of a file, or of a folder's files in the natural order of their names."""
    root = request.path.resolve()
    files = [root] if root.is_file() else sorted(filter(_is_data, root.rglob("*")), key=_natural_order)
    files = [path for path in files if not any(part[0] in "._" for part in path.relative_to(root).parts)]
    if not files:
        raise InputError(f"{request.name} is a folder with no Parquet files in it: give the path of a table.")
    found: list[Piece] = []
    sizes, schemas = [], []
    for path in files:
        with pyarrow.parquet.ParquetFile(path) as file:
            schema, counts = (
                file.schema_arrow,
                [file.metadata.row_group(j).num_rows for j in range(file.num_row_groups)],
            )
        keys = {key: value for key, value in _folder_keys(path.parent, root) if key not in schema.names}
        schemas.append(pa.schema([*schema, *(pa.field(key, pa.string()) for key in keys)]))
        if schemas[-1].names != schemas[0].names:
            raise InputError(f"{path} has other columns than {files[0]}: keep one table in the folder.")
        starts = np.cumsum([0, *counts[:-1]]) // _PIECE_ROWS
        for start in np.unique(starts[: len(counts)]):
            groups = np.flatnonzero(starts == start).tolist()
            found.append(ParquetPiece(path, groups, keys))
            sizes.append(sum(counts[j] for j in groups))
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    schema = pa.schema([column for column in schema if not column.name.startswith(("__index_level", "__null_dask"))])
    return Contents(schema.names, schema, found, sizes, _fits(sum(sizes), len(schema)))


def _is_data(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1" or path.suffix == ".parquet"


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path))


def _folder_keys(folder: Path, root: Path) -> Iterator[tuple[str, str | None]]:
    for part in folder.relative_to(root).parts if root.is_dir() else ():
        key, equals, value = part.partition("=")
        if equals:
            yield unquote(key), None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)


def read_npy(request: Request) -> Contents:
    array = np.load(request.path, mmap_mode="r", allow_pickle=False)
    if array.ndim not in (1, 2) or not array.size or (not array.dtype.names and array.dtype.kind not in "biuf"):
        raise InputError(f"{request.name} holds {array.dtype} of shape {array.shape}: save real numbers (N, k).")
    names = list(array.dtype.names or numbered(array[0].size))
    schema = pa.table({name: pieces.array_column(array[:1], name) for name in names}).schema
    spans = [range(len(array))[start : start + _PIECE_ROWS] for start in range(0, len(array), _PIECE_ROWS)]
    found: list[Piece] = [NpyPiece(request.path.resolve(), rows) for rows in spans]
    return Contents(names, schema, found, list(map(len, spans)), _fits(len(array), len(names)))


def _fits(n_rows: int, n_columns: int) -> bool:
    """The columns and a model matrix of as many are held at once."""
    return 16 * n_rows * n_columns <= pieces.MOST_BYTES_IN_MEMORY
