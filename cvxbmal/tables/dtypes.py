"""The many types that a column arrives in, as the few that a model knows: numbers, categories, text and dates."""

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxbmal.core.arrays import Floats
from cvxbmal.tables.codes import as_integers, as_numbers, has_long


def as_floats(column: pd.Series) -> Floats:
    """Return numbers in the one type that arithmetic is done in. In int8, the square of an age overflows."""
    return column.to_numpy(dtype=np.float64)


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def is_flat(kind: Any) -> bool:
    """Whether a type of Arrow, pandas or NumPy can hold a real number, a date or a text."""
    kind = getattr(kind, "pyarrow_dtype", kind)
    if not isinstance(kind, pa.DataType):
        return kind.kind not in "cSV"
    if pa.types.is_dictionary(kind):
        return is_flat(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return kind.extension_name == "pandas.period"
    return not (pa.types.is_nested(kind) or pa.types.is_interval(kind) or "binary" in str(kind))


def left_out(name: str) -> str:
    return f"Left out column {name!r}, which holds neither numbers nor text."


def convertible(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return dates and times that Python cannot hold, such as a date at infinity, in a type that NumPy can."""
    if pa.types.is_date(cells.type) or pa.types.is_time(cells.type):
        try:
            cells.to_pandas()
        except (ValueError, OverflowError, pa.ArrowException):
            if pa.types.is_date(cells.type):
                return cells.cast(pa.timestamp("ms"))
            counts = cells.cast(pa.int64() if cells.type.bit_width == 64 else pa.int32())
            return counts.cast(pa.int64()).cast(pa.duration(cells.type.unit))
    if pa.types.is_dictionary(cells.type) and pa.types.is_unsigned_integer(cells.type.index_type):
        return cells.cast(pa.dictionary(pa.int32(), cells.type.value_type, cells.type.ordered))
    return cells


def from_arrow(cells: pa.ChunkedArray) -> Any:
    """Return a column of Arrow in the types that `plain` gives. True and false become 1 and 0."""
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_null
    return as_numbers(cells) if any(test(cells.type) for test in tests) else plain(convertible(cells).to_pandas())


def _to_arrow(column: pd.Series) -> pa.ChunkedArray:
    cells = pa.array(column)
    return pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells


def from_objects(column: pd.Series) -> pd.Series:
    """Return a column of Python's numbers as floats, or as integers if they are long ones."""
    floats = column.to_numpy(dtype=np.float64, na_value=np.nan)
    whole = as_integers(pa.chunked_array([[as_text(cell) or None for cell in column]])) if has_long(floats) else None
    return pd.Series(floats if whole is None else as_numbers(whole), column.index)


def plain(column: pd.Series) -> pd.Series:
    """Return a column of an extension type in NumPy's, but for categories, dates, and long codes with gaps."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return column if dtype.isnative else pd.Series(column.to_numpy().astype(dtype.newbyteorder("=")), column.index)
    if dtype.kind in "iu" and has_long(column):
        return pd.Series(as_numbers(_to_arrow(column)), column.index)
    if dtype.kind in "biuf":
        return pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan), column.index)
    if isinstance(dtype, pd.ArrowDtype):
        return pd.Series(from_arrow(_to_arrow(column))).set_axis(column.index)
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(dtype, pd.IntervalDtype):
        return column.astype("category")
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mM" or str(dtype) == "str":
        return column
    return pd.Series(column.to_numpy(dtype=object, na_value=np.nan), column.index, dtype=object)


def as_text(value: object) -> str:
    """Return a typed cell as a CSV file would hold it."""
    if pd.isna(value):
        return ""
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{Decimal(str(value)):f}" if 1e16 <= abs(float(value)) < 1e21 else str(value).removesuffix(".0")
