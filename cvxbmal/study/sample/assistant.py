"""The assisting columns: known for every row, and read alike from any table."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError
from cvxbmal.study.matrix.columns import stray_word
from cvxbmal.tables.dates import as_seconds
from cvxbmal.tables.dtypes import is_numeric
from cvxbmal.tables.table import Table

# A column with more different words than this is no category.
_MOST_LEVELS = 60
# What a column holds is judged from this many rows. It holds dates if this share of its different cells are.
_TRIAL_ROWS, _SHARE_OF_DATES = 20_000, 0.9
# Databases write the years 1 and 9999 for "always" and "never". As numbers they would dwarf every real date.
_REAL_DATES = np.array(["0002-01-01", "9999-01-01"], dtype="datetime64[s]").astype(float)


@dataclass(frozen=True, eq=False)
class Assistant:
    """Columns of a table that are known for every row, and help to predict the response.

    Attributes:
        learnt: What was learnt from each set of labels so far, which later rounds need again.
    """

    table: Table
    names: list[str]
    learnt: dict[bytes, Any] = field(default_factory=dict)

    @staticmethod
    def of(table: Table, names: Sequence[str], unknown: Sequence[str]) -> "Assistant | None":
        for name in (name for name in names if name in unknown):
            raise InputError(
                f"Column {name!r} is the response or is costly, so it cannot assist: name other columns, which are "
                "known for every row."
            )
        table.require_columns(names)
        if not names:
            return None
        found = Assistant(table, list(names))
        found.refuse_stray_words()
        return found

    def refuse_stray_words(self) -> None:
        for name, column in self._head.items():
            row = stray_word(column) if column.nunique() > _MOST_LEVELS and name not in self._dates else None
            if row is not None and pd.to_numeric(column, errors="coerce").dropna().mod(1).any():  # else, codes
                raise InputError(
                    f"Assisting column {name!r} is mostly numbers, but row {row + self.table.first_row} has "
                    f"{column.iloc[row]!r}: correct or blank such cells."
                )

    @cached_property
    def _head(self) -> pd.DataFrame:
        return self.table.take(np.arange(min(len(self.table), _TRIAL_ROWS)), self.names)

    @cached_property
    def _dates(self) -> dict[str, bool]:
        """The columns of dates, times or durations, each with whether its day comes before its month.

        Where no cell shows that, the month is taken to. A wrong guess can cost precision, but biases nothing.
        """
        found = {}
        for name, column in self._head.items():
            if is_numeric(column) or isinstance(column.dtype, pd.CategoricalDtype):
                continue
            by_month, by_day = _either_way(column)
            if not len(by_day) or max(np.isfinite(by_month).mean(), np.isfinite(by_day).mean()) < _SHARE_OF_DATES:
                continue
            if len(self.table) > _TRIAL_ROWS and not np.array_equal(by_month, by_day, equal_nan=True):
                spread = np.linspace(0, len(self.table) - 1, _TRIAL_ROWS).astype(np.intp)  # the table may be sorted
                by_month, by_day = _either_way(self.table.take(spread, [name])[name])
            found[name] = bool(np.isfinite(by_day).sum() > np.isfinite(by_month).sum())
        return found

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self._with_seconds(self.table.read(self.names))

    def take(self, rows: Ints) -> pd.DataFrame:
        """Return these rows, with dates as seconds."""
        return self._frame.iloc[rows] if self.table.in_memory else self._with_seconds(self.table.take(rows, self.names))

    def _with_seconds(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy(deep=False)
        for name, day_first in self._dates.items():
            seconds = as_seconds(frame[name], day_first)
            frame[name] = np.where((seconds >= _REAL_DATES[0]) & (seconds < _REAL_DATES[1]), seconds, np.nan)
        return frame


def _either_way(column: pd.Series) -> tuple[Floats, Floats]:
    """Return the seconds of its different cells, if the month comes first and if the day does."""
    distinct = column.dropna().drop_duplicates()
    return as_seconds(distinct, day_first=False), as_seconds(distinct, day_first=True)
