"""The formats that can be read in pieces where they lie: Parquet and .npy."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from cvxbmal.core.errors import InputError
from cvxbmal.tables import pieces
from cvxbmal.tables.formats.request import Contents, Request, fits_in_memory
from cvxbmal.tables.header import numbered
from cvxbmal.tables.pieces import NpyPiece, ParquetPiece, Piece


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
        starts = np.cumsum([0, *counts[:-1]]) // pieces.PIECE_ROWS
        for start in np.unique(starts[: len(counts)]):
            groups = np.flatnonzero(starts == start).tolist()
            found.append(ParquetPiece(path, groups, keys))
            sizes.append(sum(counts[j] for j in groups))
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    schema = pa.schema([column for column in schema if not column.name.startswith(("__index_level", "__null_dask"))])
    return Contents(schema.names, schema, found, sizes, fits_in_memory(sum(sizes), len(schema)))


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
    spans = [range(len(array))[start : start + pieces.PIECE_ROWS] for start in range(0, len(array), pieces.PIECE_ROWS)]
    found: list[Piece] = [NpyPiece(request.path.resolve(), rows) for rows in spans]
    return Contents(names, schema, found, list(map(len, spans)), fits_in_memory(len(array), len(names)))
