"""Writing a table of numbers that comes a block at a time, as CSV or Parquet."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError
from cvxbmal.tables.batches.layout import ROW, encoded, inert
from cvxbmal.tables.batches.output import whole_file

_GROUP_ROWS = 1 << 19
_PARQUET, _TEXT = (".parquet", ".pq"), (".csv", ".txt", "")


def require_writable(path: Path) -> None:
    if path.suffix.lower() not in (*_PARQUET, *_TEXT):
        raise InputError(f"Predictions are written as CSV or Parquet: pass -o {path.with_suffix('.csv')}.")


def write_predictions(path: Path, names: list[str], blocks: Iterable[tuple[range, Floats]], force: bool) -> None:
    """Write each row's number, from 1, and its values. NaN is left blank."""
    import pyarrow.csv
    import pyarrow.parquet

    names = [ROW, *(f"{name} (level)" if name == ROW else name for name in names)]
    schema = pa.schema([(name, pa.float64() if j else pa.int64()) for j, name in enumerate(names)])
    with whole_file(path, force) as file:
        if path.suffix.lower() in _PARQUET:
            # Row numbers pack into almost nothing, and predictions would hardly compress.
            packing = {ROW: "DELTA_BINARY_PACKED"}
            options = {"use_dictionary": False, "compression": "none", "write_statistics": [ROW]}
            writer = pyarrow.parquet.ParquetWriter(file, schema, column_encoding=packing, **options)
        else:
            csv.writer(header := io.StringIO(), lineterminator="\n").writerow(map(inert, names))
            file.write(encoded(header.getvalue()))
            writer = pyarrow.csv.CSVWriter(file, schema, write_options=pyarrow.csv.WriteOptions(include_header=False))
        with writer:
            for rows, values in _grouped(blocks):
                columns = [pa.array(each, from_pandas=True) for each in (np.arange(rows.start, rows.stop) + 1, *values)]
                writer.write_table(pa.table(columns, schema=schema))


def _grouped(blocks: Iterable[tuple[range, Floats]]) -> Iterator[tuple[range, Floats]]:
    """Join small blocks, which would each be a row group of their own."""
    start, stop, held = 0, 0, []
    for rows, values in blocks:
        stop = rows.stop
        held.append(values)
        if (stop - start) * len(values) >= 3 * _GROUP_ROWS:
            yield range(start, stop), np.hstack(held)
            start, held = stop, []
    if held:
        yield range(start, stop), np.hstack(held)
