"""What lets a table that is not in memory be treated as one that is.

Which columns make sense is settled on representative rows: a sample of the table, together with a row for every
distinct text.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, Ints, is_member
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.partitions import Combine, Result, merged
from cvxbmal.core.pools.pool import Pool, Traits, block_rows
from cvxbmal.core.pools.scans import Rows, uniform_by_row
from cvxbmal.core.wide import MOST_DIMENSIONS
from cvxbmal.study.matrix.columns import words
from cvxbmal.study.matrix.encoding import Encoding
from cvxbmal.tables.dtypes import is_numeric
from cvxbmal.tables.table import Table, stacked

SAMPLE_ROWS = 20_000
_SALT = 0x5EED


def sampled(rows: range, n_rows: int) -> Ints:
    """Return the places in a block of the rows in the table's sample, which has one from each equal stretch."""
    stride = max(1, n_rows // SAMPLE_ROWS)
    stretches = np.arange(rows.start // stride, rows.stop // stride + 1)
    places = stretches * stride + (uniform_by_row(stretches, _SALT) * stride).astype(np.intp) - rows.start
    return places[(places >= 0) & (places < len(rows))]


def representative_rows(table: Table, columns: list[str], monitor: Monitor) -> pd.DataFrame:
    """Return rows that stand for the table, indexed by position."""
    head = table.take(np.arange(min(len(table), SAMPLE_ROWS)), columns)[columns]
    if all(is_numeric(head[name]) and head[name].notna().any() for name in columns):
        return head
    n_rows = len(table)

    def telling(frame: pd.DataFrame) -> pd.DataFrame:
        keep = uniform_by_row(frame.index.to_numpy(), _SALT) < SAMPLE_ROWS / n_rows
        for _, column in frame.items():
            keep[np.flatnonzero(column.notna())[:1]] = True
            if not is_numeric(column):
                keep[np.flatnonzero(~column.duplicated())[: MOST_DIMENSIONS + 2]] = keep[words(column)[:1]] = True
        return frame[keep]

    return table.reduce(
        lambda rows, frame: telling(frame.set_axis(rows)),
        lambda parts: telling(stacked(parts)),
        columns,
        "Finding the levels",
        monitor,
    )


def first_complete(table: Table, columns: list[str], monitor: Monitor) -> pd.DataFrame:
    """Return the first rows that lack none of these columns."""
    return table.reduce(
        lambda rows, frame: frame.set_axis(rows).dropna().head(SAMPLE_ROWS),
        lambda parts: stacked(parts).head(SAMPLE_ROWS),
        columns,
        "Looking for complete rows",
        monitor,
    )


class TablePool(Pool):
    """The model matrix of a table, built a block at a time. `sample` is kept in memory."""

    def __init__(self, table: Table, encoding: Encoding, sample: Rows) -> None:
        self._table, self._columns, self._encoding, self._sample = table, encoding.columns, encoding, sample
        self._shape, self.traits = (len(table), 1, len(encoding.names)), Traits(held=sample.indices, in_pieces=True)

    def confirm(self, indices: Ints, factors: Floats | None) -> None:
        if self._table.in_memory:  # its owner may have written to it, and to read some rows again is cheap
            super().confirm(indices, factors)
        else:  # that would take a pass, so each piece is checked as it is read
            self._table.partitions.confirm(indices)

    def scan(
        self,
        visit: Callable[[range, Floats], Result],
        step: int = 1,
        combine: Combine[Result] | None = None,
        width: int = 0,
    ) -> Iterator[Result]:
        encoding, size = self._encoding, block_rows(2 * max(width, self.shape[2]))

        def work(rows: range, frame: pd.DataFrame) -> list[Result]:
            return [visit(part, X[:, None]) for part, X, _ in matrices(encoding, size, rows, frame)]

        for results in self._table.scan(work, self._columns, step, combine and partial(_merged_groups, combine)):
            yield from results

    def _read(self, rows: Ints) -> Floats:
        held = self._sample.indices
        if is_member(rows, held).all():
            return self._sample.factors[np.searchsorted(held, rows)]
        return self._encoding.matrix(rows, self._table.take(rows, self._columns))[0][:, None]


def _merged_groups(combine: Combine[Result], groups: list[list[Result]]) -> list[Result]:
    return merged(combine, *groups)


def matrices(encoding: Encoding, size: int, rows: range, frame: pd.DataFrame) -> Iterator[tuple[range, Floats, Ints]]:
    """Yield the positions, matrix and incomplete rows of each `size` rows of a block."""
    for start, (X, lacking) in zip(range(0, len(frame), size), encoding.matrices(rows, frame, size), strict=True):
        yield rows[start : start + size], X, rows.start + start + np.flatnonzero(lacking)
