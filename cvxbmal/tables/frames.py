"""Tables that a program hands over: frames of pandas, Polars, Arrow or Dask, and arrays."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxbmal.core.arrays import with_gaps
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.lazy import dask_partitions, is_dask
from cvxbmal.core.pools.matching import RowLabels
from cvxbmal.core.pools.partitions import Partitions
from cvxbmal.tables import pieces
from cvxbmal.tables.codes import LONG, are_text_codes, as_numbers, has_long
from cvxbmal.tables.dtypes import as_text, convertible, from_objects, is_flat, left_out, plain
from cvxbmal.tables.reading.cells import MOST_SPELLINGS, merged_spellings
from cvxbmal.tables.reading.names import numbered, require_distinct
from cvxbmal.tables.table import Table

_NUMBERS = {"boolean", "integer", "floating", "mixed-integer-float", "decimal"}


@dataclass(frozen=True)
class FrameReader:
    """The reader of pieces that are pandas frames, or arrays (m, k).

    Attributes:
        names: The table's names for their columns.
        numbers: The columns of objects that are all numbers.
        codes: Those of whole numbers that only text can hold.
        spellings: For a column of text, what to put in place of each variant or blank.
    """

    names: list[str]
    numbers: frozenset[str] = frozenset()
    codes: frozenset[str] = frozenset()
    spellings: dict[str, dict[str, Any]] = field(default_factory=dict)

    def blocks(self, columns: Sequence[str], piece: Any, raw: bool = False) -> Iterator[pd.DataFrame]:
        frame = pd.DataFrame(piece, copy=False).set_axis(self.names, axis=1)[list(columns)]
        for start in range(0, len(frame), pieces.BLOCK_ROWS):
            yield frame.iloc[start : start + pieces.BLOCK_ROWS]

    def values(self, columns: Sequence[str], block: pd.DataFrame) -> pd.DataFrame:
        changed = block
        for position, (name, dtype) in enumerate(block.dtypes.items()):
            if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf" or not dtype.isnative:
                changed = changed.copy(deep=False) if changed is block else changed
                changed.isetitem(position, self._column(name, block.iloc[:, position]).array)
        return changed

    def _column(self, name: str, column: pd.Series) -> pd.Series:
        if name in self.numbers:
            return from_objects(column)
        if name in self.codes:
            return column.map(as_text, na_action="ignore")
        column = plain(column)
        if spellings := self.spellings.get(name):
            return column.mask(column.isin(list(spellings)), column.map(spellings))
        return column

    def cells(self, columns: Sequence[str], block: pd.DataFrame) -> pd.DataFrame:
        return block.astype(object).map(as_text)


def table_of(source: Any, monitor: Monitor | None = None) -> Table:
    """Return the table of a frame or an array. A memory map or a Dask collection is not read into memory."""
    notes: list[str] = []
    data = _frame_or_array(source, notes)
    if data.ndim != 2:
        raise InputError(f"table must have rows and columns, but has shape {data.shape}.")
    names = [str(name) for name in data.columns] if hasattr(data, "columns") else numbered(data.shape[1])
    require_distinct(names, "the table")
    if is_dask(data):
        partitions = dask_partitions(data)
    else:
        data = _inferred(data) if isinstance(data, pd.DataFrame) else data
        slices = [data[start : start + pieces.PIECE_ROWS] for start in range(0, len(data), pieces.PIECE_ROWS)]
        partitions = Partitions(slices, [len(piece) for piece in slices])
    if not len(partitions):
        raise InputError("The table has no rows.")
    large = isinstance(data, np.memmap) and data.nbytes > pieces.MOST_BYTES_IN_MEMORY
    table = Table("the table", names, partitions, FrameReader(names), not (large or is_dask(data)), notes)
    dtypes = list(data.dtypes) if hasattr(data, "columns") else [data.dtype] * len(names)
    return replace(
        _settled(table, dict(zip(names, dtypes, strict=True)), monitor or Monitor()), own=RowLabels.of(source)
    )


def _inferred(frame: pd.DataFrame) -> pd.DataFrame:
    """Give columns of objects their types, unless that would make floats of long codes."""
    typed = frame.infer_objects()
    for j, (before, after) in enumerate(zip(frame.dtypes, typed.dtypes, strict=True)):
        if before.kind == "O" and after.kind == "f" and has_long(typed.iloc[:, j]):
            typed.isetitem(j, frame.iloc[:, j])
    return typed


def _unrounded(cells: Any) -> Any:
    """pandas would make floats of a list of long codes that has a gap."""
    long = isinstance(cells, list) and any(
        isinstance(cell, int | np.integer) and abs(int(cell)) >= LONG for cell in cells
    )
    return np.array(cells, dtype=object) if long else cells


def _frame_or_array(source: Any, notes: list[str]) -> Any:
    if isinstance(source, np.ndarray):
        return (
            pd.DataFrame(source) if source.dtype.names else np.asarray(source) if type(source) is np.matrix else source
        )
    if is_dask(source) or isinstance(source, pd.DataFrame):
        return source
    if not (isinstance(source, Mapping) or hasattr(source, "__arrow_c_stream__")):
        raise InputError(f"table must be a frame, an array or a file's path, not {type(source).__name__}.")
    try:
        if isinstance(source, Mapping):
            return pd.DataFrame({name: _unrounded(with_gaps(column)) for name, column in source.items()})
        table = source.to_arrow() if hasattr(source, "to_arrow") else source
        table = table if isinstance(table, pa.Table) else pa.table(table)
    except (ValueError, TypeError, pa.ArrowException) as error:
        raise InputError(f"table must have columns of equal length ({error}).") from None
    for j, stored in reversed(list(enumerate(table.schema))):
        if is_flat(stored.type):
            table = table.set_column(j, stored.name, convertible(table.column(j)))
        else:
            notes.append(left_out(stored.name))
            table = table.remove_column(j)
    frame = table.to_pandas()
    for name, cells in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(cells.type) and cells.null_count and name in frame:
            frame[name] = as_numbers(cells)
    return frame


@dataclass(frozen=True)
class _Contents:
    """What some cells of a column hold: pandas' names for their kinds, and each text's count unless they are many."""

    kinds: frozenset[str]
    counts: Counter[str] | None

    @staticmethod
    def of(column: pd.Series) -> "_Contents":
        present = column.dropna()
        if present.empty:
            return _Contents(frozenset(), Counter())
        kind = pd.api.types.infer_dtype(present)
        if kind in ("bytes", "complex") or (kind == "mixed" and not all(map(pd.api.types.is_scalar, present))):
            return _Contents(frozenset(["other"]), None)
        if kind in _NUMBERS and are_text_codes([as_text(cell) for cell in present.head(100)]):
            return _Contents(frozenset(["codes"]), None)
        if kind in _NUMBERS or len(counts := present.value_counts()) > MOST_SPELLINGS:
            return _Contents(frozenset([kind]), None)
        return _Contents(frozenset([kind]), Counter({k: count for k, count in counts.items() if isinstance(k, str)}))

    def __add__(self, other: "_Contents") -> "_Contents":
        counts = None if self.counts is None or other.counts is None else self.counts + other.counts
        return _Contents(self.kinds | other.kinds, counts if len(counts or ()) <= MOST_SPELLINGS else None)


def _settled(table: Table, dtypes: dict[str, Any], monitor: Monitor) -> Table:
    """Treat text as a file's is: blank is missing, and spellings are merged. A categorical is left alone."""
    unusable = [name for name, dtype in dtypes.items() if not is_flat(dtype)]
    objects = [
        name
        for name, dtype in dtypes.items()
        if name not in unusable and (dtype == np.dtype(object) or pd.api.types.is_string_dtype(dtype))
    ]
    found: list[Any] = objects and table.reduce(
        lambda _, frame: [_Contents.of(column) for _, column in frame.items()],
        lambda parts: [reduce(_Contents.__add__, each) for each in zip(*parts, strict=True)],
        objects,
        "Reading the columns of text",
        monitor,
    )
    numbers, codes, spellings = set(), set(), {}
    for name, contents in zip(objects, found, strict=True):
        if "other" in contents.kinds:
            unusable.append(name)
        elif contents.kinds == {"codes"}:
            codes.add(name)
        elif contents.kinds and contents.kinds <= _NUMBERS | {"codes"}:
            numbers.add(name)
        elif contents.counts:
            texts = {text: count for text, count in contents.counts.items() if text.strip()}
            merged = merged_spellings(texts, name, table.notes, "make the column categorical")
            spellings[name] = merged | dict.fromkeys(contents.counts.keys() - texts.keys(), np.nan)
    table.notes.extend(map(left_out, unusable))
    reader = FrameReader(table.columns, frozenset(numbers), frozenset(codes), spellings)
    return replace(table, columns=[name for name in table.columns if name not in unusable], reader=reader)
