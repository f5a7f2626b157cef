"""Opening a table in any format. The format is told from the file's first bytes."""

import os
import shutil
import stat
import sys
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from cvxbmal.core.errors import InputError, announce
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.partitions import Partitions
from cvxbmal.tables.dtypes import is_flat, left_out
from cvxbmal.tables.formats.columnar import read_npy, read_parquet
from cvxbmal.tables.formats.request import Contents, Request
from cvxbmal.tables.formats.text import read_text
from cvxbmal.tables.formats.whole import read_sas, read_stata, read_workbook
from cvxbmal.tables.header import require_distinct, require_few_columns
from cvxbmal.tables.pieces import Scratch
from cvxbmal.tables.table import Table
from cvxbmal.tables.typed import ArrowReader, Column, is_text, settle

_SIGNATURES: dict[bytes, tuple[str, Callable[[Request], Contents]]] = {
    b"PAR1": ("Parquet", read_parquet),
    b"PK\x03\x04": ("a workbook", read_workbook),
    b"\xd0\xcf\x11\xe0": ("a workbook", read_workbook),
    b"\x93NUMPY": ("a NumPy array", read_npy),
    b"<stata_dta>": ("Stata data", read_stata),
    b"HEADER RECORD*": ("a SAS transport file", read_sas),
    **{bytes([version, order, 1, 0]): ("Stata data", read_stata) for version in range(108, 116) for order in (1, 2)},
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: bool = True,
    decimal: str | None = None,
    encoding: str | None = None,
    keep_case: bool = False,
) -> pd.DataFrame:
    """Read a table whole, as the command line does. What had to be assumed is raised as a `StudyWarning`.

    Args:
        path: CSV or TSV (compressed or not), Excel, Parquet (a file or a folder), Stata, SAS transport or .npy.
        sheet: Which sheet of a workbook, if several are filled.
        header: False if the first line is data. The columns are then x1, x2, ...
        decimal: "." or ",", where the cells leave the decimal mark unclear.
        encoding: The code page of a text file that is neither Unicode nor Windows-1252.
        keep_case: Whether to keep apart categories that differ only by case, such as AA and Aa.
    """
    table = open_table(Path(path), sheet=sheet, header=header, decimal=decimal, encoding=encoding, keep_case=keep_case)
    announce(table.notes)
    return table.frame


def open_table(
    path: Path,
    *,
    sheet: str | None = None,
    header: bool = True,
    decimal: str | None = None,
    encoding: str | None = None,
    keep_case: bool = False,
    first_sheet: bool = False,
    first_row: int = 0,
    on_dask: bool = False,
    monitor: Monitor | None = None,
) -> Table:
    """Return the table in a file, or on standard input if the path is "-". A large one is left in pieces."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    name, scratch, notes = "standard input" if str(path) == "-" else str(path), Scratch(), list[str]()
    monitor = monitor or Monitor()
    try:
        options = (header, sheet, first_sheet, decimal, encoding, keep_case)
        contents = _contents(request := Request(_seekable(path, scratch), name, *options, monitor, scratch, notes))
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}. Give the path of a table.") from None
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
        columns[title] = Column(stored.name, contents.parsed.get(stored.name))
        if is_text(stored.type):
            texts[title] = columns[title]
    settled, decimal = settle(partitions, texts, contents.separator == ";", request)
    reader, in_memory = ArrowReader(columns | settled), contents.in_memory and not on_dask
    table = Table(
        name, list(columns), partitions, reader, in_memory, notes, decimal, first_row, scratch, contents.unfit
    )
    for title in blank:  # a separator at the end of each line makes a column with nothing in it
        if not any(table.scan(lambda _, frame: frame.notna().any(axis=None), [title])):
            table.columns.remove(title)
    return table


def _seekable(path: Path, scratch: Scratch) -> Path:
    """Return the path, or that of a copy if it is a pipe, which can be read only once."""
    if str(path) != "-" and not stat.S_ISFIFO(path.stat().st_mode):
        return path
    with (copy := scratch.new_path()).open("wb") as target:
        if str(path) == "-":
            shutil.copyfileobj(sys.stdin.buffer, target)
        else:
            with path.open("rb") as source:
                shutil.copyfileobj(source, target)
    return copy


def _contents(request: Request) -> Contents:
    start = b"PAR1"
    if not request.path.is_dir():
        with request.path.open("rb") as file:
            start = file.read(16)
    kind, read = next((found for magic, found in _SIGNATURES.items() if start.startswith(magic)), ("", None))
    if request.sheet is not None and read is not read_workbook:
        raise InputError(f"{request.name} is not a workbook, so it has no sheets: leave out --sheet.")
    if read is None:
        return read_text(request)
    try:
        return read(request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        cause = str(error).partition("\n")[0]
        raise InputError(f"Cannot read {request.name} as {kind} ({cause}): save it again, or as CSV.") from None
