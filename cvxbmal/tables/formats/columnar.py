"""The formats that can be read in pieces where they lie: Parquet and .npy."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from cvxbmal.core.errors import InputError, listing
from cvxbmal.tables import pieces
from cvxbmal.tables.dtypes import is_text
from cvxbmal.tables.formats.interface import Contents, ReadOptions, fits_in_memory
from cvxbmal.tables.pieces import NpyPiece, ParquetPiece, Source, TablePiece
from cvxbmal.tables.reading.names import numbered
from cvxbmal.tables.reading.signatures import PARQUET, START_BYTES, format_of
from cvxbmal.tables.reading.unpacking import Unpacked

# This only tunes speed. Text that is stored in fewer bytes a cell is codes into a short dictionary.
_CODE_BYTES = 3


def read_parquet(file: Unpacked, options: ReadOptions) -> Contents:
    """Read the footers of a file, or of a folder's files in the natural order of their names."""
    root = file.path.resolve()
    sources = list(map(Source.of, _parquet_files(root, file.name)))
    found: list[ParquetPiece] = []
    sizes, schemas, indexes = [], [], dict[str, str]()
    for source in sources:
        with pyarrow.parquet.ParquetFile(source.path, metadata=(footer := pieces.footer_of(source))) as parquet:
            schema = parquet.schema_arrow
        counts = np.array([footer.row_group(j).num_rows for j in range(footer.num_row_groups)], int)
        indexes |= index_columns(schema)
        keys = {key: value for key, value in _folder_keys(source.path.parent, root) if key not in schema.names}
        schemas.append(pa.schema([*schema, *(pa.field(key, pa.string()) for key in keys)]))
        if set(schemas[-1].names) != set(schemas[0].names):
            raise InputError(f"{source.path} has other columns than {sources[0].path}: keep one table in the folder.")
        if not counts.any():
            continue
        widths, coded = _storage(footer.row_group(int(counts.argmax())), schema)
        starts = (np.cumsum(counts) - counts) // pieces.PIECE_ROWS
        for start in np.unique(starts):
            found.append(ParquetPiece(source, np.flatnonzero(starts == start).tolist(), keys, widths, coded))
            sizes.append(int(counts[starts == start].sum()))
    schema, casts = _common_schema(schemas, file.name)
    is_alone, in_memory = len(sizes) == 1 and sizes[0] > pieces.PIECE_ROWS, fits_in_memory(sum(sizes), len(schema))
    cast: list[TablePiece] = [replace(piece, casts=casts, is_alone=is_alone) for piece in found]
    return Contents(schema.names, schema, cast, sizes, in_memory, unfit=indexes, sources=sources)


def _storage(group: Any, schema: pa.Schema) -> tuple[dict[str, float], frozenset[str]]:
    """Judge by one row group each column's width, and which are text in codes."""
    widths, coded = dict.fromkeys(schema.names, 8.0), set()
    texts = {each.name for each in schema if is_text(each.type)}
    for chunk in map(group.column, range(group.num_columns)):
        name, size = chunk.path_in_schema, chunk.total_uncompressed_size
        if name in texts and size < _CODE_BYTES * group.num_rows and chunk.has_dictionary_page:
            coded.add(name)
        elif name in texts:
            widths[name] += size / group.num_rows
    return widths, frozenset(coded)


def _parquet_files(root: Path, name: str) -> list[Path]:
    files = [root] if root.is_file() else sorted(filter(_is_data, root.rglob("*")), key=_natural_order)
    files = [path for path in files if not any(part[0] in "._" for part in path.relative_to(root).parts)]
    if not files:
        raise InputError(f"{name} is a folder with no Parquet files in it: give the path of a table.")
    return files


def _common_schema(schemas: list[pa.Schema], source: str) -> tuple[pa.Schema, dict[str, pa.DataType]]:
    """Return the schema of a folder, and the type of each column that its files store in different ways."""
    names = [name for name in schemas[0].names if not is_unnamed_index(name)]
    kinds = {name: {each.field(name).type for each in schemas} for name in names}
    casts = {name: _common_type(name, kinds[name], source) for name in names if len(kinds[name]) > 1}
    return pa.schema([(name, casts.get(name, schemas[0].field(name).type)) for name in names]), casts


def index_columns(schema: pa.Schema) -> dict[str, str]:
    listed = (schema.pandas_metadata or {}).get("index_columns", ())
    return {name: "was the index of a pandas frame" for name in listed if isinstance(name, str)}


def is_unnamed_index(name: str) -> bool:
    return name.startswith(("__index_level", "__null_dask"))


def _common_type(name: str, kinds: set[pa.DataType], source: str) -> pa.DataType:
    """Return the type that holds a column which the files of a folder store in different ways."""
    if not all(map(pa.types.is_dictionary, kinds)):
        kinds = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds}
    try:
        return pa.unify_schemas([pa.schema([(name, kind)]) for kind in kinds], promote_options="permissive")[0].type
    except pa.ArrowException:
        spelled = listing(sorted(map(str, kinds)))
        raise InputError(f"The files of {source} store column {name!r} as {spelled}: save it as one type.") from None


def _is_data(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(START_BYTES)
    return path.suffix == ".parquet" or (start.startswith(b"PAR1") and format_of(start, str(path)) == PARQUET)


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path))


def _folder_keys(folder: Path, root: Path) -> Iterator[tuple[str, str | None]]:
    for part in folder.relative_to(root).parts if root.is_dir() else ():
        key, equals, value = part.partition("=")
        if equals:
            yield unquote(key), None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)


def read_npy(file: Unpacked, options: ReadOptions) -> Contents:
    array = np.load(file.path, mmap_mode="r", allow_pickle=False)
    if array.ndim not in (1, 2) or not array.size or (not array.dtype.names and array.dtype.kind not in "biuf"):
        raise InputError(f"{file.name} holds {array.dtype} of shape {array.shape}: save real numbers (N, k).")
    names = list(array.dtype.names or numbered(array[0].size))
    schema = pa.table({name: pieces.array_column(array[:1], name) for name in names}).schema
    spans = [range(len(array))[start : start + pieces.PIECE_ROWS] for start in range(0, len(array), pieces.PIECE_ROWS)]
    source, in_memory = Source.of(file.path.resolve()), fits_in_memory(len(array), len(names))
    found: list[TablePiece] = [NpyPiece(source, rows) for rows in spans]
    return Contents(names, schema, found, list(map(len, spans)), in_memory, sources=[source])
