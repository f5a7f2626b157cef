"""What lets a table that is not in memory be treated as one that is.

Levels, and which columns make sense, are settled on a stand-in: a sample of the table together with a
row for every distinct value and extreme that could matter.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from cvxbmal.core.arrays import EPS, Floats, Ints, is_member
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.partitions import Combine, Result
from cvxbmal.core.pool import MOST_PARAMETERS, Pool
from cvxbmal.core.scans import Rows, uniform_by_row
from cvxbmal.study.columns import is_numeric, words
from cvxbmal.study.encoding import Encoding, evaluated
from cvxbmal.tables.table import Table

SAMPLE_ROWS = 20_000
_SALT = 0x5EED


def sampled(rows: range, n_rows: int) -> Ints:
    """Return the places in a block of the rows in the table's sample, which has one from each equal stretch."""
    stride = max(1, n_rows // SAMPLE_ROWS)
    stretches = np.arange(rows.start // stride, rows.stop // stride + 1)
    places = stretches * stride + (uniform_by_row(stretches, _SALT) * stride).astype(np.intp) - rows.start
    return places[(places >= 0) & (places < len(rows))]


def stand_in(table: Table, columns: list[str], coded: set[str], monitor: Monitor) -> pd.DataFrame:
    """Return rows that stand for the table, indexed by position. `coded` are the columns used in Python code."""
    head = table.take(np.arange(min(len(table), SAMPLE_ROWS)), columns)
    if not coded and all(is_numeric(head[name]) and head[name].notna().any() for name in columns):
        return head
    n_rows = len(table)

    def telling(frame: pd.DataFrame) -> pd.DataFrame:
        keep = uniform_by_row(frame.index.to_numpy(), _SALT) < SAMPLE_ROWS / n_rows
        for name, column in frame.items():
            present = np.flatnonzero(column.notna())
            keep[present[:1]] = True
            if name in coded or not is_numeric(column):
                keep[np.flatnonzero(~column.duplicated())[: MOST_PARAMETERS + 2]] = True
            if not is_numeric(column):
                keep[words(column)[:1]] = True
            elif name in coded and present.size:
                keep[[column.argmin(), column.argmax()]] = True
        return frame[keep]

    def combine(parts: list[tuple[int, pd.DataFrame]]) -> tuple[int, pd.DataFrame]:
        return parts[-1][0], telling(pd.concat([part for _, part in parts]))

    parts: list[tuple[int, pd.DataFrame]] = []
    for part in table.scan(lambda rows, frame: (rows.stop, telling(frame.set_axis(rows))), columns, 1, combine):
        parts = [*parts, part] if len(parts) < 8 else [combine([*parts, part])]
        monitor.report("Finding the levels", part[0] / n_rows)
    return combine(parts)[1]


def require_row_by_row(encoding: Encoding, frame: pd.DataFrame) -> None:
    """Refuse a term such as I(x - x.mean()), which would mean something else in every block."""
    parts = np.array_split(np.arange(len(frame)), min(3, len(frame)))
    pieced = np.concatenate([evaluated(encoding.spec, frame.iloc[rows]) for rows in parts])
    differs = ~np.isclose(pieced, np.asarray(evaluated(encoding.spec, frame)), 1e-10, 1e-12, equal_nan=True).all(axis=0)
    if differs.any():
        raise InputError(
            f"Term {encoding.names[differs.argmax()]!r} depends on other rows, and this table is read in blocks: "
            "use center() or scale(), or compute the column beforehand."
        )


def fix_scaling(encoding: Encoding, table: Table, columns: list[str], frame: pd.DataFrame) -> None:
    """Move each center() and scale() from the stand-in's mean and spread to those of the whole table."""
    for code, state in encoding.spec.transform_state.items():
        found = re.fullmatch(r"(center|scale|standardize)\(([^,]*)\)", code)
        if found is None:
            continue
        try:
            spec = evaluated(SimpleFormula([Term([Factor(code, eval_method="python")])]), frame).model_spec
        except InputError:
            raise InputError(f"Cannot fix {code} on a table read in blocks: give the column a plain name.") from None
        count, total, squares = np.sum(list(table.scan(partial(_moments, spec), columns)), axis=0)
        mean, unit = total / count, 1.0 if state["scale"] is None else state["scale"]
        state["center"] = state["center"] + mean * unit
        if state["scale"] is not None:
            state["scale"] = unit * np.sqrt((squares - count * mean**2) / (count - state["ddof"]))


def _moments(spec: object, _: range, frame: pd.DataFrame) -> Floats:
    complete = frame.dropna()
    values = np.asarray(evaluated(spec, complete), dtype=np.float64) if len(complete) else np.zeros(0)
    return np.array([len(values), values.sum(), np.square(values).sum()])


class TablePool(Pool):
    """The model matrix of a table, built a block at a time. `sample` is kept in memory."""

    def __init__(self, table: Table, columns: Sequence[str], encoding: Encoding, sample: Rows) -> None:
        self._table, self._columns, self._encoding, self._sample = table, columns, encoding, sample
        self._shape, self._precision, self._held = (len(table), 1, len(encoding.names)), EPS, sample.indices

    def scan(
        self,
        visit: Callable[[range, Floats], Result],
        step: int = 1,
        combine: Combine[Result] | None = None,
        width: int = 0,
    ) -> Iterator[Result]:
        encoding, size = self._encoding, self._block_rows(2 * max(width, self.shape[2]))

        def merge(groups: list[list[Result]]) -> list[Result]:
            results = [result for group in groups for result in group]
            return results if combine is None else [combine(results)]

        def work(rows: range, frame: pd.DataFrame) -> list[Result]:
            return [visit(part, X[:, None]) for part, X, _ in matrices(encoding, size, rows, frame)]

        for results in self._table.scan(work, self._columns, step, merge if combine else None):
            yield from results

    def _read(self, rows: Ints) -> Floats:
        held = self._sample.indices
        if is_member(rows, held).all():
            return self._sample.factors[np.searchsorted(held, rows)]
        return self._encoding.matrix(rows, self._table.take(rows, self._columns))[0][:, None]


def matrices(encoding: Encoding, size: int, rows: range, frame: pd.DataFrame) -> Iterator[tuple[range, Floats, Ints]]:
    """Yield the positions, matrix and incomplete rows of each `size` rows of a block."""
    for start, (X, lacking) in zip(range(0, len(frame), size), encoding.matrices(rows, frame, size), strict=True):
        yield rows[start : start + size], X, rows.start + start + np.flatnonzero(lacking)
