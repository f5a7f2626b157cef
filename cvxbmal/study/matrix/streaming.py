"""What lets a long table be treated as one that is held whole.

Which columns make sense is settled on its first rows. Only a column that they leave in doubt is read through.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, Ints, is_member
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.partitions import Combine, Result, merged
from cvxbmal.core.pools.pool import Pool, Traits, block_rows
from cvxbmal.core.pools.scans import Rows, uniform_by_row
from cvxbmal.core.threads import ordered_map
from cvxbmal.core.wide import MOST_DIMENSIONS
from cvxbmal.study.matrix.columns import may_label_rows, words
from cvxbmal.study.matrix.encoding import Encoding, FactorValues, only_bare
from cvxbmal.tables.codes import codes_of, places_among
from cvxbmal.tables.dates import holds_dates
from cvxbmal.tables.dtypes import is_numeric
from cvxbmal.tables.table import Table, stacked

SAMPLE_ROWS = 20_000
_SALT = 0x5EED
# More levels than this are too many for any model.
_MOST_LEVELS = MOST_DIMENSIONS + 2
# This only tunes speed. Rows so near to one that must be fetched cost little more.
_NEARBY = 100_000


def sampled(rows: range, n_rows: int, size: int) -> Ints:
    """Return the places in a block of a sample of the table, with one row from each of `size` equal stretches."""
    stride = max(1, n_rows // size)
    stretches = np.arange(rows.start // stride, rows.stop // stride + 1)
    places = stretches * stride + (uniform_by_row(stretches, _SALT) * stride).astype(np.intp) - rows.start
    return places[(places >= 0) & (places < len(rows))]


def telling_cells(
    table: Table, head: pd.DataFrame, declared: Collection[str], monitor: Monitor
) -> dict[str, pd.Series]:
    """Return cells that stand for each column, indexed by position. `declared` are those that C(...) makes categories.

    If the `head` does not settle a column, they are a sample, with two of each level that has two, and its first word.
    """
    seen, common = dict(head.items()), {}
    categories = [name for name, cells in seen.items() if name in declared or not is_numeric(cells)]
    for name in (name for name in categories if name in declared or not holds_dates(seen[name])):
        counts = seen[name].value_counts().loc[lambda each: each > 0]
        n_words = 0 if is_numeric(seen[name]) else len(words(counts.index.to_series()))
        has_all = n_words == table.n_levels.get(name) and (counts > 1).all()
        if not (has_all or (len(counts) > _MOST_LEVELS and (n_words or is_numeric(seen[name])))):
            common[name] = counts.index[counts > 1]
    columns = [name for name in seen if name in common or (name not in categories and may_label_rows(name, seen[name]))]
    if not columns:
        return seen
    wanted = [
        sampled(range(len(table)), len(table), SAMPLE_ROWS),
        *(_telling(head[name], common[name][:0]) for name in common),
    ]
    always = np.unique(np.concatenate(wanted))

    def thinned(frame: pd.DataFrame, places: Ints) -> pd.DataFrame:
        more = [_telling(cells, common.get(name)) for name, cells in frame.items()]
        return frame.take(np.unique(np.concatenate([places, *more])))

    def visit(rows: range, frame: pd.DataFrame) -> pd.DataFrame:
        low, high = np.searchsorted(always, [rows.start, rows.stop])
        frame = thinned(frame.set_axis(rows), always[low:high] - rows.start)
        coded = [name for name, dtype in frame.dtypes.items() if dtype == "category" and texts[name] != "category"]
        return frame.astype({name: texts[name] for name in coded}) if coded else frame

    def combine(parts: list[pd.DataFrame]) -> pd.DataFrame:
        frame = stacked(parts)
        return thinned(frame, np.flatnonzero(is_member(frame.index.to_numpy(), always)))

    texts = head.dtypes.to_dict()
    return seen | dict(table.reduce(visit, combine, columns, "Finding the levels", monitor, columns).items())


def _telling(cells: pd.Series, common: pd.Index | None) -> Ints:
    """Return the places of the first and last of each level that is not `common`, or else of the first number."""
    if common is None:
        return np.array([cells.notna().argmax()])
    codes, distinct = codes_of(cells)
    if (is_common := places_among(common, distinct) >= 0).all():
        return np.arange(0)
    places = np.flatnonzero(np.append(~is_common, False).take(codes))
    found = pd.Index(codes[places])
    first, last = (places[~found.duplicated(end)] for end in ("first", "last"))
    if len(first) <= _MOST_LEVELS:
        return np.concatenate([first, last])
    return first[:_MOST_LEVELS] if is_numeric(cells) else np.append(first[:_MOST_LEVELS], words(cells)[:1])


def representative_rows(
    table: Table, head: pd.DataFrame, seen: Mapping[str, pd.Series], declared: Collection[str]
) -> pd.DataFrame:
    """Return the `head`, and rows for each level that its complete rows lack and each column that is empty there."""
    complete, wanted = head.notna().all(axis=1), [np.arange(0)]
    for name, cells in seen.items():
        if name in declared or not is_numeric(cells):
            cells = cells.dropna()
            absent = cells[~cells.isin(head.loc[complete, name].unique())]
            positions = pd.Series(absent.index)
            first = positions.groupby(codes_of(absent)[0]).transform("min")
            wanted.append(positions[positions < first + _NEARBY].to_numpy())
        elif head[name].isna().all():
            wanted.append(cells.dropna().index.to_numpy())
    rows = np.setdiff1d(np.concatenate(wanted), head.index).astype(np.intp)
    return stacked([head, table.take(rows, list(head.columns))[head.columns]]) if len(rows) else head


def first_complete(table: Table, columns: list[str], monitor: Monitor) -> pd.DataFrame:
    """Return the first rows that lack none of these columns."""
    return table.reduce(
        lambda rows, frame: frame.set_axis(rows).dropna().head(SAMPLE_ROWS),
        lambda parts: stacked(parts).head(SAMPLE_ROWS),
        columns,
        "Looking for complete rows",
        monitor,
    )


class _EncodedPool(Pool):
    """The model matrix of a table, which is built a block at a time."""

    def __init__(self, table: Table, encoding: Encoding) -> None:
        self._table, self._encoding, self._shape = table, encoding, (len(table), 1, len(encoding.names))


class KeptPool(_EncodedPool):
    """A table whose factors are kept in memory, in the blocks that they were read in."""

    def __init__(self, table: Table, encoding: Encoding, blocks: Sequence[FactorValues]) -> None:
        super().__init__(table, encoding)
        self._blocks, self._starts = blocks, np.cumsum([0, *(len(block.lacking) for block in blocks)])

    def confirm(self, indices: Ints, factors: Floats | None) -> None:
        if any(source.path.exists() for source in self._table.sources):  # one that was deleted is not needed
            self._table.confirm(indices)
        super().confirm(indices, factors)  # the owner of an array may have written to it

    def scan(
        self,
        visit: Callable[[range, Floats], Result],
        step: int = 1,
        combine: Combine[Result] | None = None,
        width: int = 0,
    ) -> Iterator[Result]:
        spans = map(range, self._starts[:-1], self._starts[1:])
        jobs = [
            (rows[at], found, at)
            for rows, found in zip(spans, self._blocks, strict=True)
            for at in parts_of(rows, self._encoding, width, step)
        ]
        return ordered_map(lambda job: visit(job[0], self._encoding.filled(*job[1:])[:, None]), jobs)

    def _read(self, rows: Any) -> Floats:
        X, holders = np.empty((len(rows), self.shape[2])), np.searchsorted(self._starts, rows, side="right") - 1
        order = np.argsort(holders, kind="stable")
        for places in filter(len, np.split(order, np.flatnonzero(np.diff(holders[order])) + 1)):
            j = holders[places[0]]
            X[places] = self._encoding.filled(self._blocks[j], rows[places] - self._starts[j])
        return X[:, None]


class StreamedPool(_EncodedPool):
    """A table that is read again at each scan. Only its `sample` is kept in memory."""

    def __init__(self, table: Table, encoding: Encoding, sample: Rows) -> None:
        super().__init__(table, encoding)
        self._sample, self.traits = sample, Traits(held=sample.indices, in_pieces=True)

    def confirm(self, indices: Ints, factors: Floats | None) -> None:
        self._table.confirm(indices)
        if self._table.in_memory and not self._table.sources:  # to read some rows again is cheap
            super().confirm(indices, factors)

    def scan(
        self,
        visit: Callable[[range, Floats], Result],
        step: int = 1,
        combine: Combine[Result] | None = None,
        width: int = 0,
    ) -> Iterator[Result]:
        encoding, merge = self._encoding, combine and partial(_merged_groups, combine)

        def work(rows: range, frame: pd.DataFrame) -> list[Result]:
            found = encoding.evaluated(rows, frame)
            return [visit(rows[at], encoding.filled(found, at)[:, None]) for at in parts_of(rows, encoding, width)]

        for results in self._table.scan(work, encoding.columns, step, merge, only_bare(encoding.terms)):
            yield from results

    def _read(self, rows: Ints) -> Floats:
        held = self._sample.indices
        if is_member(rows, held).all():
            return self._sample.factors[np.searchsorted(held, rows)]
        return self._encoding.matrix(rows, self._table.take(rows, self._encoding.columns))[0][:, None]


def _merged_groups(combine: Combine[Result], groups: list[list[Result]]) -> list[Result]:
    return merged(combine, *groups)


def parts_of(rows: range, encoding: Encoding, width: int = 0, step: int = 1) -> list[slice]:
    """Return the places in a block of every `step`-th row of the table, in equal parts whose matrix suits the cache."""
    places = range(-rows.start % step, len(rows), step)
    count = -(-len(places) // block_rows(max(width, len(encoding.all_names))))
    parts = (places[len(places) * j // count : len(places) * (j + 1) // count] for j in range(count))
    return [slice(part.start, part.stop, step) for part in parts]
