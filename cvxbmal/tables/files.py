"""Opening a table in any format. A file goes through four stages, each of which notes what it assumed.

1. Bytes: `unpacking` undoes compression, `signatures` tells the format, and `decoding` makes text UTF-8.
2. Cells: `delimited` splits text, and the modules of `formats` read the rest.
3. Extent: `head` and `foot` find where the table starts and ends, in text and in sheets.
4. Types: `typed` decides, over the whole file, whether each column of text holds numbers.
"""

import contextlib
import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from cvxbmal.core.errors import InputError, announce
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.partitions import Partitions
from cvxbmal.tables.codes import are_text_codes
from cvxbmal.tables.dtypes import is_flat, is_text, left_out
from cvxbmal.tables.formats.interface import Contents, ReadOptions
from cvxbmal.tables.reading.names import require_distinct, require_few_columns
from cvxbmal.tables.reading.signatures import PARQUET, TEXT, WORKBOOK
from cvxbmal.tables.reading.typed import ArrowReader, ColumnType, infer_types
from cvxbmal.tables.reading.unpacking import Unpacked, unpacked
from cvxbmal.tables.table import Table

# The module of `formats`, and its function, for each format. A module is loaded only for a file that needs it.
_READERS = {
    TEXT: ("text", "read_text"),
    WORKBOOK: ("workbook", "read_workbook"),
    PARQUET: ("columnar", "read_parquet"),
    "a NumPy array": ("columnar", "read_npy"),
    "Feather": ("whole", "read_feather"),
    "JSON lines": ("whole", "read_json_lines"),
    "Stata data": ("whole", "read_stata"),
    "a SAS transport file": ("whole", "read_sas"),
    "SPSS data": ("whole", "read_spss"),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: bool | int = True,
    decimal: str | None = None,
    encoding: str | None = None,
    keep_case: bool = False,
) -> pd.DataFrame:
    """Read a table whole, as the command line does. What had to be assumed is raised as a `StudyWarning`.

    Args:
        path: Delimited text, a workbook, Parquet (a file or a folder), Feather, JSON lines, Stata, SAS transport,
            SPSS or .npy. It may be compressed or zipped.
        sheet: Which sheet of a workbook, if several are filled.
        header: The line of the file, or row of the sheet, that holds the names, counted from 1. By default it is
            found. False if there is none: the columns are then x1, x2, ...
        decimal: "." or ",", where the cells leave the decimal mark unclear.
        encoding: The code page of a text file that is neither Unicode nor Windows-1252.
        keep_case: Whether to keep apart categories that differ only by case, such as AA and Aa.
    """
    table = open_table(Path(path), sheet=sheet, header=header, decimal=decimal, encoding=encoding, keep_case=keep_case)
    announce(table.notes)
    return table.frame


def open_table(
    path: Path, *, first_row: int = 0, on_dask: bool = False, monitor: Monitor | None = None, **reading: Any
) -> Table:
    """Return the table in a file, or on standard input if the path is "-". A large one is left in pieces.

    `reading` are the options of `read_table`.
    """
    options = ReadOptions(**reading, monitor=monitor or Monitor())
    with opened(path) as file:
        contents = read_contents(file, options)
    return table_from(contents, file, options, first_row, on_dask)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Unpacked]:
    """Yield the file, unpacked. Whatever goes wrong in reading it gets a plain error."""
    name, kind = "standard input" if str(path) == "-" else str(path), TEXT
    try:
        file = unpacked(path, name)
        kind = file.kind
        yield file
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        if kind != TEXT:
            cause = str(error).partition("\n")[0]
            raise InputError(f"Cannot read {name} as {kind} ({cause}): save it again, or as CSV.") from None
        if isinstance(error, OSError):
            raise InputError(f"Cannot read {name}: {error.strerror or error}. Give the path of a table.") from None
        raise


def read_contents(file: Unpacked, options: ReadOptions) -> Contents:
    if options.sheet is not None and file.kind != WORKBOOK:
        raise InputError(f"{file.name} is not a workbook, so it has no sheets: leave out --sheet.")
    if options.header > 1 and file.kind not in (TEXT, WORKBOOK):
        raise InputError(f"{file.name} is {file.kind}, which keeps its own names: leave out --header.")
    module, function = _READERS[file.kind]
    return getattr(importlib.import_module(f"cvxbmal.tables.formats.{module}"), function)(file, options)


def table_from(
    contents: Contents, file: Unpacked, options: ReadOptions, first_row: int = 0, on_dask: bool = False
) -> Table:
    name, notes = file.name, [*file.notes, *contents.notes]
    require_few_columns(len(contents.names), name)
    require_distinct(contents.names, name)
    partitions = Partitions(contents.pieces, contents.sizes, on_dask)
    if not len(partitions):
        raise InputError(f"{name} has a header but no rows of data.")

    columns, texts, blank = {}, {}, []
    for position, (title, stored) in enumerate(zip(contents.names, contents.schema, strict=True), 1):
        if not is_flat(stored.type):
            notes.append(left_out(title))
            continue
        if not title:
            blank.append(title := f"Unnamed: {position}")
        columns[title] = ColumnType(stored.name, contents.parsed.get(stored.name))
        if is_text(stored.type) or _holds_text_codes(stored, partitions):
            texts[title] = columns[title]
    inferred, decimal, assumed = infer_types(partitions, texts, contents.separator, name, options)
    reader, in_memory = ArrowReader(columns | inferred), contents.in_memory and not on_dask
    table = Table(
        name,
        list(columns),
        partitions,
        reader,
        in_memory,
        notes + assumed,
        decimal,
        first_row,
        file.scratch,
        contents.unfit,
        skipped=contents.skipped,
        sources=contents.sources,
        n_levels={title: column.n_levels for title, column in inferred.items() if column.n_levels},
    )
    for title in blank:  # a separator at the end of each line makes a column with nothing in it
        if not any(table.scan(lambda _, frame: frame.notna().any(axis=None), [title])):
            table.columns.remove(title)
    return table


def _holds_text_codes(stored: pa.Field, partitions: Partitions) -> bool:
    """Whether it is a column of decimals that starts with codes too long for any integer."""
    if not pa.types.is_decimal(stored.type) or stored.type.scale or stored.type.precision < 20:
        return False
    cells = next(partitions.first.blocks([stored.name])).column(0)
    return are_text_codes(cells.drop_null()[:100].cast(pa.string()).to_pylist())
