"""Tables that a program hands over: frames of pandas, Polars, Arrow or Dask, and arrays."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxbmal.core.errors import InputError
from cvxbmal.core.partitions import Partitions, is_dask, row_partitions, with_known_shape
from cvxbmal.tables import pieces
from cvxbmal.tables.cells import MOST_SPELLINGS, merged_spellings
from cvxbmal.tables.header import numbered, require_distinct
from cvxbmal.tables.table import Table


class FrameReader:
    """A piece is a pandas frame, or an array (m, k). `names` are the table's names for its columns."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def blocks(self, columns: Sequence[str], piece: Any, raw: bool = False) -> Iterator[pd.DataFrame]:
        frame = pd.DataFrame(piece, copy=False).set_axis(self.names, axis=1)[list(columns)]
        for start in range(0, len(frame), pieces.BLOCK_ROWS):
            yield frame.iloc[start : start + pieces.BLOCK_ROWS]

    def values(self, columns: Sequence[str], block: pd.DataFrame) -> pd.DataFrame:
        return _plain(block)

    def cells(self, columns: Sequence[str], block: pd.DataFrame) -> pd.DataFrame:
        return block.astype(object).map(as_text)


def as_text(value: object) -> str:
    """Return a typed cell as a CSV file would hold it."""
    if pd.isna(value):
        return ""
    return str(value).removesuffix(".0") if isinstance(value, float | np.floating) else str(value)


def table_of(source: Any) -> Table:
    """Return the table of a frame or an array. A memory map or a Dask collection is not read into memory."""
    data = source
    if not is_dask(source) and not isinstance(source, pd.DataFrame | np.ndarray):
        if not (isinstance(source, Mapping) or hasattr(source, "__arrow_c_stream__")):
            raise InputError(f"table must be a frame, an array or a file's path, not {type(source).__name__}.")
        try:
            data = pd.DataFrame(source) if isinstance(source, Mapping) else _from_arrow(source)
        except (ValueError, pa.ArrowException) as error:
            raise InputError(f"table must have columns of equal length ({error}).") from None
    if data.ndim != 2:
        raise InputError(f"table must have rows and columns, but has shape {data.shape}.")
    names = [str(name) for name in data.columns] if hasattr(data, "columns") else numbered(data.shape[1])
    require_distinct(names, "the table")
    notes: list[str] = []
    if is_dask(data):
        partitions = _dask_partitions(data)
    else:
        if isinstance(data, pd.DataFrame):
            data = _tidied(_plain(data.infer_objects().set_axis(names, axis=1), whole=True), notes)
            names = list(data.columns)
        size = pieces.PIECE_ROWS
        slices = [data[start : start + size] for start in range(0, len(data), size)]
        partitions = Partitions(slices, [len(piece) for piece in slices])
    if not len(partitions):
        raise InputError("The table has no rows.")
    large = isinstance(data, np.memmap) and data.nbytes > pieces.MOST_BYTES_IN_MEMORY
    return Table("the table", names, partitions, FrameReader(names), not (large or is_dask(data)), notes)


def _tidied(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Treat text as a file's is: blank is missing, and spellings are merged. A categorical is left alone."""
    for name, column in frame.items():
        if str(column.dtype) not in ("str", "object") or column.isna().all():
            continue
        if not pd.api.types.is_scalar(column.dropna().iloc[0]):
            notes.append(f"Left out column {name!r}, which holds neither numbers nor text.")
            frame = frame.drop(columns=name)
        elif len(counts := column.value_counts()) <= MOST_SPELLINGS:
            texts = {text: count for text, count in counts.items() if isinstance(text, str) and text.strip()}
            merged = merged_spellings(texts, name, notes, "make the column categorical")
            blank = [text for text in counts.index if isinstance(text, str) and not text.strip()]
            if merged or blank:
                frame = frame.copy(deep=False)
                frame[name] = (
                    column.map(merged).fillna(column).mask(column.isin(blank))
                    if merged
                    else column.mask(column.isin(blank))
                )
    return frame


def _from_arrow(source: Any) -> pd.DataFrame:
    table = source.to_arrow() if hasattr(source, "to_arrow") else pa.table(source)
    return table.to_pandas()


def _dask_partitions(data: Any) -> Partitions:
    if hasattr(data, "map_partitions"):
        return Partitions(data.to_delayed(), data.map_partitions(len).compute().tolist(), on_dask=True)
    return row_partitions(with_known_shape(data))


def _plain(frame: pd.DataFrame, whole: bool = False) -> pd.DataFrame:
    """Return the frame in the types that formulaic knows. A `whole` column of objects may prove to be numbers."""
    changed = frame
    for position, dtype in enumerate(frame.dtypes):
        column = frame.iloc[:, position] if not isinstance(dtype, np.dtype) or dtype.kind == "O" else None
        if column is None:
            continue
        kinds = ("boolean", "integer", "floating", "mixed-integer-float", "decimal")
        if dtype.kind in "biuf" or (whole and pd.api.types.infer_dtype(column) in kinds):
            changed = changed.copy(deep=False)
            changed.isetitem(position, column.to_numpy(dtype=np.float64, na_value=np.nan))
        elif pd.api.types.is_string_dtype(dtype) and str(dtype) not in ("str", "object"):
            changed = changed.copy(deep=False)
            changed.isetitem(position, column.to_numpy(dtype=object, na_value=np.nan))
    return changed
