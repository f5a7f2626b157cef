"""Tables that a program hands over: frames of pandas, Polars, Arrow or Dask, and arrays."""

import operator
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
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
from cvxbmal.tables.reading.cells import MOST_SPELLINGS, folded, merged_spellings, pooled, summed
from cvxbmal.tables.reading.names import numbered, require_distinct
from cvxbmal.tables.table import Table

_NUMBERS = {"boolean", "integer", "floating", "mixed-integer-float", "decimal"}
_Converter = Callable[[pd.Series], pd.Series]


@dataclass(frozen=True)
class FrameReader:
    """The reader of pieces that are pandas frames, or arrays (m, k).

    Attributes:
        names: The table's names for their columns.
        converters: For a column of objects or text, what gives it the type that all its cells allow.
    """

    names: list[str]
    converters: dict[str, _Converter] = field(default_factory=dict)

    def blocks(self, columns: Sequence[str], piece: Any, raw: bool = False) -> Iterator[pd.DataFrame]:
        frame = pd.DataFrame(piece, copy=False).set_axis(self.names, axis=1)[list(columns)]
        for start in range(0, len(frame), pieces.BLOCK_ROWS):
            yield frame.iloc[start : start + pieces.BLOCK_ROWS]

    def values(self, columns: Sequence[str], block: pd.DataFrame, labels: Collection[str] = ()) -> pd.DataFrame:
        changed = block
        for position, (name, dtype) in enumerate(block.dtypes.items()):
            if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf" or not dtype.isnative:
                changed = changed.copy(deep=False) if changed is block else changed
                changed.isetitem(position, self.converters.get(name, plain)(block.iloc[:, position]).array)
        return changed

    def cells(self, columns: Sequence[str], block: pd.DataFrame) -> pd.DataFrame:
        return block.astype(object).map(as_text)


def table_of(source: Any, monitor: Monitor | None = None) -> Table:
    """Return the table of a frame or an array. A memory map or a Dask collection is not read into memory."""
    data, notes = _frame_or_array(source)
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
    large = isinstance(data, np.memmap) and data.nbytes > pieces.bytes_in_memory()
    table = Table("the table", names, partitions, FrameReader(names), not (large or is_dask(data)), notes)
    dtypes = list(data.dtypes) if hasattr(data, "columns") else [data.dtype] * len(names)
    return replace(
        _with_types(table, dict(zip(names, dtypes, strict=True)), monitor or Monitor()), own=RowLabels.of(source)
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


def _frame_or_array(source: Any) -> tuple[Any, list[str]]:
    if isinstance(source, np.ndarray) and source.dtype.names:
        return pd.DataFrame(source), []
    if is_dask(source) or isinstance(source, pd.DataFrame | np.ndarray):
        return np.asarray(source) if type(source) is np.matrix else source, []
    if not (isinstance(source, Mapping) or hasattr(source, "__arrow_c_stream__")):
        raise InputError(f"table must be a frame, an array or a file's path, not {type(source).__name__}.")
    try:
        if isinstance(source, Mapping):
            return pd.DataFrame({name: _unrounded(with_gaps(column)) for name, column in source.items()}), []
        table = source.to_arrow() if hasattr(source, "to_arrow") else source
        table = table if isinstance(table, pa.Table) else pa.table(table)
    except (ValueError, TypeError, pa.ArrowException) as error:
        raise InputError(f"table must have columns of equal length ({error}).") from None
    return _frame_of_arrow(table)


def _frame_of_arrow(table: pa.Table) -> tuple[pd.DataFrame, list[str]]:
    notes = []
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
    return frame, notes


@dataclass(frozen=True)
class _CellKinds:
    """What some cells of a column hold: pandas' names for their kinds, and each text's count unless they are many."""

    kinds: frozenset[str]
    counts: Counter[str] | None

    @staticmethod
    def of(column: pd.Series) -> "_CellKinds":
        present = column.dropna()
        if present.empty:
            return _CellKinds(frozenset(), Counter())
        kind = pd.api.types.infer_dtype(present)
        if kind in ("bytes", "complex") or (kind == "mixed" and not all(map(pd.api.types.is_scalar, present))):
            return _CellKinds(frozenset(["other"]), None)
        if kind in _NUMBERS and are_text_codes([as_text(cell) for cell in present.head(100)]):
            return _CellKinds(frozenset(["codes"]), None)
        if kind in _NUMBERS or len(counts := present.value_counts()) > MOST_SPELLINGS:
            return _CellKinds(frozenset([kind]), None)
        return _CellKinds(frozenset([kind]), Counter({k: count for k, count in counts.items() if isinstance(k, str)}))

    def __add__(self, other: "_CellKinds") -> "_CellKinds":
        return _CellKinds(self.kinds | other.kinds, pooled(self.counts, other.counts))

    @property
    def n_levels(self) -> int | None:
        if self.kinds != {"string"} or self.counts is None:
            return None
        return len({folded(text) for text in self.counts if text.strip()})

    def converter(self, name: str) -> tuple[_Converter, list[str]]:
        """Text is treated as a file's is: blank is missing, and spellings are merged."""
        if self.kinds == {"codes"}:  # whole numbers that only text can hold
            return operator.methodcaller("map", as_text, na_action="ignore"), []
        if self.kinds and self.kinds <= _NUMBERS | {"codes"}:
            return from_objects, []
        counts = self.counts or dict[str, int]()
        texts = {text: count for text, count in counts.items() if text.strip()}
        merged, notes = merged_spellings(texts, name, "make the column categorical")
        return partial(_respelt, merged | dict.fromkeys(counts.keys() - texts.keys(), np.nan)), notes


def _respelt(spellings: Mapping[str, Any], column: pd.Series) -> pd.Series:
    column = plain(column)
    return column.mask(column.isin(list(spellings)), column.map(spellings)) if spellings else column


def _cell_kinds(table: Table, dtypes: dict[str, Any], monitor: Monitor) -> dict[str, _CellKinds]:
    """Return what each column of objects or text holds."""
    names = [name for name, dtype in dtypes.items() if is_flat(dtype) and pd.api.types.is_string_dtype(dtype)]
    found: list[Any] = names and table.reduce(
        lambda _, frame: [_CellKinds.of(column) for _, column in frame.items()],
        summed,
        names,
        "Reading the columns of text",
        monitor,
    )
    return dict(zip(names, found, strict=True))


def _with_types(table: Table, dtypes: dict[str, Any], monitor: Monitor) -> Table:
    """Return the table with its columns of objects typed, and without those of no use. A categorical is left alone."""
    unusable = [name for name, dtype in dtypes.items() if not is_flat(dtype)]
    converters, n_levels, notes = {}, dict[str, int](), list(table.notes)
    for name, found in _cell_kinds(table, dtypes, monitor).items():
        if "other" in found.kinds:
            unusable.append(name)
        else:
            converters[name], assumed = found.converter(name)
            notes += assumed
            n_levels |= {name: count} if (count := found.n_levels) else {}
    notes += map(left_out, unusable)
    columns = [name for name in table.columns if name not in unusable]
    return replace(
        table, columns=columns, reader=FrameReader(table.columns, converters), notes=notes, n_levels=n_levels
    )
