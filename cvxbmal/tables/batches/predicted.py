"""Writing a table of numbers that comes a block at a time, as CSV or Parquet."""

import csv
import io
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError
from cvxbmal.core.threads import ordered_map
from cvxbmal.tables.batches.layout import ROW, encoded, inert
from cvxbmal.tables.batches.output import whole_file

_GROUP_CELLS = 1 << 21
PARQUET_SUFFIXES, TEXT_SUFFIXES = (".parquet", ".pq"), (".csv", ".txt", "")


def require_writable(path: Path) -> None:
    if path.suffix.lower() not in (*PARQUET_SUFFIXES, *TEXT_SUFFIXES):
        raise InputError(f"Predictions are written as CSV or Parquet: pass -o {path.with_suffix('.csv')}.")


def write_predictions(path: Path, names: list[str], blocks: Iterable[tuple[range, Floats]], force: bool) -> None:
    """Write each row's number, from 1, and its values. NaN is left blank."""
    names = [ROW, *(f"{name} (level)" if name == ROW else name for name in names)]
    with whole_file(path, force) as file:
        (_write_parquet if path.suffix.lower() in PARQUET_SUFFIXES else _write_csv)(file, names, blocks)


def _write_csv(file: IO[bytes], names: list[str], blocks: Iterable[tuple[range, Floats]]) -> None:
    """To spell the numbers takes longer than to predict them, so that is shared among threads too."""
    import pyarrow.csv

    def spelled(block: tuple[range, Floats]) -> pa.Buffer:
        text = pa.BufferOutputStream()
        pyarrow.csv.write_csv(_table(names, *block), text, pyarrow.csv.WriteOptions(include_header=False))
        return text.getvalue()

    csv.writer(header := io.StringIO(), lineterminator="\n").writerow(map(inert, names))
    file.write(encoded(header.getvalue()))
    file.writelines(ordered_map(spelled, blocks))


def _write_parquet(file: IO[bytes], names: list[str], blocks: Iterable[tuple[range, Floats]]) -> None:
    """Each row group is written while the next is predicted."""
    import pyarrow.parquet

    schema = pa.schema([(name, pa.float64() if j else pa.int64()) for j, name in enumerate(names)])
    # Row numbers pack into almost nothing, and predictions would hardly compress.
    packing = {"column_encoding": {ROW: "DELTA_BINARY_PACKED"}, "use_dictionary": False, "compression": "none"}
    with (
        pyarrow.parquet.ParquetWriter(file, schema, write_statistics=[ROW], **packing) as writer,
        ThreadPoolExecutor(1) as background,
    ):
        written = background.submit(lambda: None)
        for group in _grouped(_table(names, *block) for block in blocks):
            written.result()
            written = background.submit(writer.write_table, group)
        written.result()


def _table(names: list[str], rows: range, values: Floats) -> pa.Table:
    columns = (pa.array(each, from_pandas=bool(np.isnan(each.max()))) for each in values)
    return pa.table([np.arange(rows.start + 1, rows.stop + 1), *columns], names)


def _grouped(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Join small blocks, which would each be a row group of their own."""
    held, cells = [], 0
    for table in tables:
        held.append(table)
        if (cells := cells + table.num_rows * table.num_columns) >= _GROUP_CELLS:
            yield pa.concat_tables(held)
            held, cells = [], 0
    if held:
        yield pa.concat_tables(held)
