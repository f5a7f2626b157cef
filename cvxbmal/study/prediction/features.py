"""The numbers that a learner sees in the assisting columns. No response is used here."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.tables.dtypes import as_floats, is_numeric

# A level needs this many labelled rows to get a column of its own, and only so many levels do.
_LEAST_ROWS_OF_LEVEL, _MOST_LEVELS = 2, 60
# Products of a 0/1 feature with the others, as of a guess with its confidence, are made for up to this many features.
_MOST_CROSSED = 8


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
        """Return standardised features. The first `n_plain` are the columns themselves, and the rest transform them."""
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
                extra += _rescaled(values, known)
            else:
                made = []
            plain += made
        if len(self.known) <= _MOST_CROSSED // 2 and len(plain) <= 2 * _MOST_CROSSED:
            extra += [plain[i] * other for i in flags if i < len(plain) for j, other in enumerate(plain) if j != i]
        return np.column_stack(plain), np.column_stack(extra)


def _numbers(column: pd.Series) -> Floats | None:
    return as_floats(column) if is_numeric(column) else None


def _rescaled(values: Floats, known: Floats) -> list[Floats]:
    """Return the scale on which a column may act: the logit of a probability, or the log of a skewed amount."""
    distinct = np.unique(known)
    if len(distinct) < 5:
        return []
    if distinct[0] >= 0 and distinct[-1] <= 1:
        return [scipy.special.logit(np.clip(values, 1e-3, 1 - 1e-3))]
    if distinct[0] >= 0 and known.mean() > 1.1 * np.median(known):
        return [np.log(values + (distinct[1] / 2 if distinct[0] == 0 else 0.0))]
    return []
