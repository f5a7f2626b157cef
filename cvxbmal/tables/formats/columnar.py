"""The formats that can be read in pieces where they lie: Parquet and .npy."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from cvxbmal.core.errors import InputError, listing
from cvxbmal.tables import pieces
from cvxbmal.tables.formats.interface import Contents, ReadOptions, fits_in_memory
from cvxbmal.tables.pieces import NpyPiece, ParquetPiece, Source, TablePiece
from cvxbmal.tables.reading.names import numbered
from cvxbmal.tables.reading.signatures import PARQUET, START_BYTES, format_of
from cvxbmal.tables.reading.unpacking import Unpacked


def read_parquet(file: Unpacked, options: ReadOptions) -> Contents:
    """Read the footers of a file, or of a folder's files in the natural order of their names."""
    root = file.path.resolve()
    files = _parquet_files(root, file.name)
    found: list[ParquetPiece] = []
    sizes, schemas, indexes = [], [], dict[str, str]()
    for path in files:
        with pyarrow.parquet.ParquetFile(path) as parquet:
            schema = parquet.schema_arrow
            counts = np.array([parquet.metadata.row_group(j).num_rows for j in range(parquet.num_row_groups)], int)
        indexes |= index_columns(schema)
        keys = {key: value for key, value in _folder_keys(path.parent, root) if key not in schema.names}
        schemas.append(pa.schema([*schema, *(pa.field(key, pa.string()) for key in keys)]))
        if set(schemas[-1].names) != set(schemas[0].names):
            raise InputError(f"{path} has other columns than {files[0]}: keep one table in the folder.")
        starts = (np.cumsum(counts) - counts) // pieces.PIECE_ROWS
        for start in np.unique(starts):
            found.append(ParquetPiece(Source.of(path), np.flatnonzero(starts == start).tolist(), keys))
            sizes.append(int(counts[starts == start].sum()))
    schema, casts = _common_schema(schemas, file.name)
    cast: list[TablePiece] = [replace(piece, casts=casts) for piece in found]
    return Contents(schema.names, schema, cast, sizes, fits_in_memory(sum(sizes), len(schema)), unfit=indexes)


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
    found: list[TablePiece] = [NpyPiece(Source.of(file.path.resolve()), rows) for rows in spans]
    return Contents(names, schema, found, list(map(len, spans)), fits_in_memory(len(array), len(names)))
