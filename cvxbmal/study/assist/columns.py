"""The assisting columns, and the numbers that a learner sees in them. No response is used here."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError
from cvxbmal.study.matrix.columns import stray_word
from cvxbmal.tables.dates import as_seconds
from cvxbmal.tables.dtypes import as_floats, is_numeric
from cvxbmal.tables.table import Table

# A level needs this many labelled rows to get a column of its own, and only so many levels do.
_LEAST_ROWS_OF_LEVEL, _MOST_LEVELS = 2, 60
# Products of a 0/1 feature with the others, as of a guess with its confidence, are made for up to this many features.
_MOST_CROSSED = 8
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
    def of(table: Table, names: str | Sequence[str] | None, response: str | None) -> "Assistant | None":
        listed = [] if names is None else [names] if isinstance(names, str) else list(names)
        if not all(isinstance(name, str) for name in listed) or hasattr(names, "iloc"):
            raise InputError("assist must be the names of columns of the table: add the values to it as a column.")
        if response in listed:
            raise InputError(
                f"Column {response!r} is the response, so it cannot assist: name columns that are known for every row."
            )
        table.require_columns(listed)
        if not listed:
            return None
        found = Assistant(table, list(dict.fromkeys(listed)))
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


@dataclass(frozen=True)
class Features:
    """The map from assisting columns to features, fixed on the labelled rows' values.

    Attributes:
        known: For a column of numbers its sorted values, and for any other its commoner levels.
        kept: The features that vary.
    """

    known: dict[str, Floats | pd.Index]
    kept: Ints | None = None
    centre: Floats | float = 0.0
    spread: Floats | float = 1.0
    n_plain: int = 0

    @staticmethod
    def of(frame: pd.DataFrame) -> "Features":
        known: dict[str, Floats | pd.Index] = {}
        for name, column in frame.items():
            if (values := _numbers(column)) is not None:
                known[name] = np.sort(values[np.isfinite(values)])
            else:
                counts = column.astype(object).value_counts()
                known[name] = counts.index[counts >= _LEAST_ROWS_OF_LEVEL][:_MOST_LEVELS]
        plain, extra = Features(known).unscaled(frame)
        both = np.hstack([plain, extra])
        kept = np.flatnonzero(np.ptp(both, axis=0) > 0)
        return Features(
            known, kept, both[:, kept].mean(axis=0), both[:, kept].std(axis=0), int(np.sum(kept < plain.shape[1]))
        )

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Return standardised features. The first `n_plain` are the columns themselves, and the rest bend them."""
        return (np.hstack(self.unscaled(frame))[:, self.kept] - self.centre) / self.spread

    def unscaled(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        plain, extra, flags = [np.zeros(len(frame))], [np.zeros(len(frame))], []
        for name, known in self.known.items():
            if isinstance(known, pd.Index):
                codes = known.get_indexer(frame[name].astype(object))
                made = [1.0 * (codes == j) for j in range(len(known))]
                flags += [len(plain)] * (len(known) <= 3)
            elif len(known):
                values = _numbers(frame[name])
                values = np.full(len(frame), np.nan) if values is None else values
                blank = ~np.isfinite(values)
                # Nothing is known of how the response behaves beyond the labelled rows.
                values = np.where(blank, np.median(known), np.clip(values, known[0], known[-1]))
                made = [values, 1.0 * blank]
                flags += [len(plain)] * (len(np.unique(known)) == 2)
                extra += _bends(values, known)
            else:
                made = []
            plain += made
        if len(self.known) <= _MOST_CROSSED // 2 and len(plain) <= 2 * _MOST_CROSSED:
            extra += [plain[i] * other for i in flags if i < len(plain) for j, other in enumerate(plain) if j != i]
        return np.column_stack(plain), np.column_stack(extra)


def _numbers(column: pd.Series) -> Floats | None:
    return as_floats(column) if is_numeric(column) else None


def _bends(values: Floats, known: Floats) -> list[Floats]:
    """Return the scale on which a column may act: the logit of a probability, or the log of a skewed amount."""
    distinct = np.unique(known)
    if len(distinct) < 5:
        return []
    if distinct[0] >= 0 and distinct[-1] <= 1:
        return [scipy.special.logit(np.clip(values, 1e-3, 1 - 1e-3))]
    if distinct[0] >= 0 and known.mean() > 1.1 * np.median(known):
        return [np.log(values + (distinct[1] / 2 if distinct[0] == 0 else 0.0))]
    return []
