"""A table, in memory or in pieces. Its users reach it only through `scan`, `take` and `cells`."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Ints
from cvxbmal.core.errors import InputError, suggest
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.matching import RowLabels
from cvxbmal.core.pools.partitions import Combine, Partitions, reduced
from cvxbmal.tables.codes import joined
from cvxbmal.tables.memory import share_of_memory
from cvxbmal.tables.pieces import Source, bytes_in_memory

Result = TypeVar("Result")


class Reader(Protocol):
    """How the pieces of one table are read. A block has a length and a method `take`."""

    def blocks(self, columns: Sequence[str], piece: Any, raw: bool = False) -> Iterator[Any]: ...

    def values(self, columns: Sequence[str], block: Any, labels: Collection[str] = ()) -> pd.DataFrame:
        """Return a column of numbers wherever every cell of the table's column is one or is missing."""

    def cells(self, columns: Sequence[str], block: Any) -> pd.DataFrame:
        """Return the cells of a `raw` block as text, as they stood."""


@dataclass(frozen=True, eq=False)
class Table:
    """Rows and named columns, in memory or in pieces.

    Attributes:
        name: What messages call it.
        in_memory: Whether it is small enough to be handled whole.
        notes: What the reader had to assume or change, for the user.
        first_row: The number that messages give its first row.
        keeps: Whatever must live as long as the table does.
        unfit: The columns that its file marks as no predictors, each with the reason.
        own: The labels of the frame that it came from, if it did.
        skipped: How many lines between its file's header and its first row were left out. It is None unless
            some were, there or below its last row.
        sources: The files that it is read from again and again.
        n_levels: How many different values each column of text has, where that is known.
    """

    name: str
    columns: list[str]
    partitions: Partitions
    reader: Reader
    in_memory: bool
    notes: list[str] = field(default_factory=list)
    decimal: str = "."
    first_row: int = 0
    keeps: object = None
    unfit: dict[str, str] = field(default_factory=dict)
    own: RowLabels | None = None
    skipped: int | None = None
    sources: Sequence[Source] = ()
    n_levels: dict[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.partitions)

    def require_columns(self, names: Sequence[str]) -> None:
        for name in names:
            if name not in self.columns:
                raise InputError(f"The table has no column {name!r}. {suggest(name, self.columns)}")

    def scan(
        self,
        visit: Callable[[range, pd.DataFrame], Result],
        columns: Sequence[str],
        step: int = 1,
        combine: Combine[Result] | None = None,
        labels: Collection[str] = (),
    ) -> Iterator[Result]:
        """Yield `visit(positions, frame)` for each block, as `Pool.scan` does.

        Text among the `labels` may come as a categorical, in any order, which spares making a string of each cell.
        """
        reader, columns = self.reader, list(columns) or self.columns[:1]
        return self.partitions.scan(
            partial(reader.blocks, columns),
            lambda rows, block: visit(rows, reader.values(columns, block, labels)),
            step,
            combine,
            self._places(columns),
        )

    def reduce(
        self,
        visit: Callable[[range, pd.DataFrame], Result],
        combine: Combine[Result],
        columns: Sequence[str],
        stage: str,
        monitor: Monitor,
        labels: Collection[str] = (),
    ) -> Result:
        """Return `combine` of what `visit` makes of every block."""
        return reduced(partial(self.scan, columns=columns, labels=labels), visit, combine, stage, len(self), monitor)

    def has_room_for(self, row_bytes: float) -> bool:
        """Whether to keep so much of each row in memory. Of a table that is there already, little need be copied."""
        room = share_of_memory() if self.in_memory else bytes_in_memory() / 2  # the other half is for the blocks
        return row_bytes * len(self) <= room and not self.partitions.on_dask

    def confirm(self, rows: Ints) -> None:
        """Raise an error if a file has changed, or a lazy piece that holds some of these rows."""
        for source in self.sources:
            source.checked()
        self.partitions.confirm(rows)

    def _places(self, columns: Sequence[str]) -> list[int] | None:
        """Return where a lazy frame's pieces hold these columns, so that only they are checked for changes."""
        names = getattr(self.reader, "names", None)
        return None if names is None or self.partitions.ledger is None else [names.index(name) for name in columns]

    @property
    def labels(self) -> RowLabels:
        return self.own or RowLabels(_no_index, self._column)

    def _column(self, name: Any) -> pd.Series | None:
        return self.read([name])[name] if name in self.columns else None

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        """Return whole columns."""
        return stacked(list(self.scan(lambda _, frame: frame, columns)))[list(columns)].reset_index(drop=True)

    @cached_property
    def frame(self) -> pd.DataFrame:
        return self.read(self.columns)

    def take(self, rows: Ints, columns: Sequence[str]) -> pd.DataFrame:
        """Return the values in these rows, which index the result."""
        if "frame" in vars(self):  # it has been read whole already
            return self.frame[list(columns)].iloc[rows]
        return self._take(rows, list(columns) or self.columns[:1], self.reader.values, raw=False)

    def cells(self, rows: Ints) -> pd.DataFrame:
        """Return the text of these rows, as it stood."""
        return self._take(rows, self.columns, self.reader.cells, raw=True)

    def _take(self, rows: Ints, columns: list[str], convert: Callable[..., pd.DataFrame], raw: bool) -> pd.DataFrame:
        distinct, places = np.unique(rows, return_inverse=True)
        parts = self.partitions.take(
            partial(self.reader.blocks, columns, raw=raw),
            lambda block, at: convert(columns, block.take(at)),
            distinct if len(rows) else np.arange(1),
            self._places(columns),
        )
        return stacked(parts).iloc[places].set_axis(rows)


def _no_index() -> None:
    return None


def stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join blocks, keeping their index. A categorical stays one, though each block knows only its own categories."""
    whole = pd.concat(frames)
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and not isinstance(whole[name].dtype, pd.CategoricalDtype):
            parts = [frame[name] for frame in frames]
            if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
                levels = dict.fromkeys(level for part in parts for level in part.cat.categories)
                whole[name] = pd.Categorical(whole[name], list(levels), dtype.ordered)
        elif whole[name].dtype.kind == "f" and any(frame[name].dtype.kind in "iu" for frame in frames):
            whole[name] = joined([frame[name] for frame in frames], whole[name]).array
    return whole
