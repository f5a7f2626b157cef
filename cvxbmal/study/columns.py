"""Which columns of a table make sense as predictors."""

import datetime
import re

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Ints
from cvxbmal.core.errors import listing
from cvxbmal.tables.dtypes import is_numeric

_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?([ T].*)?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?( .*)?|\d\d?[- ][A-Za-z]{3}[- ]\d+"
)
_ID_NAME = re.compile(r"(?i:(.*[ _.])?(id|seqn|index|row|identifier)|unnamed: \d+)|.*[a-z](ID|Id)")
_DECORATED = r"[<>≤≥=~$€£(+\- ]*[\d., ]*\d ?[%€)]?"
_MOST_LEVELS = 200


def unfit_as_predictor(name: str, column: pd.Series) -> str | None:
    """Return why a column is left out of the default model, or None if it belongs there."""
    present = column.dropna()
    if present.empty:
        return "is empty"
    if is_numeric(column):
        labels_rows = _ID_NAME.fullmatch(name) and present.is_unique and (present % 1 == 0).all()
        return "looks like an identifier" if labels_rows else None
    if holds_dates(column):
        return "holds dates"
    levels = present.nunique()
    if stray_word(column) is None and (levels > _MOST_LEVELS or levels > max(10, len(present) / 2)):
        return f"has {levels:,} different values, like an identifier or free text"
    return None


def holds_dates(column: pd.Series) -> bool:
    if is_numeric(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    first = column.dropna().head(100)
    return column.dtype.kind in "mM" or (len(first) > 0 and all(map(_is_date, first)))


def _is_date(cell: object) -> bool:
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta) or bool(_DATE.fullmatch(str(cell)))


def lone_levels(frame: pd.DataFrame) -> list[str]:
    """Return a note for each column with a category that only one row has, since that row is sure to be chosen."""
    notes = []
    for name in (name for name in frame.columns if not (is_numeric(frame[name]) or holds_dates(frame[name]))):
        counts = frame[name].value_counts()
        if lone := [repr(level) for level in counts.index[counts == 1]]:
            notes.append(f"In column {name!r}, only one row has {listing(lone, most=3)}: check for a typing error.")
    return notes


def stray_word(column: pd.Series) -> int | None:
    """Return the position of the first cell that is not a number, in text that is mostly numbers."""
    if is_numeric(column) or column.dtype.kind in "mM" or isinstance(column.dtype, pd.CategoricalDtype):
        return None
    found, present = words(column), column.notna().to_numpy()
    if 2 * len(found) >= np.count_nonzero(present):
        # Many different numbers, bare or as in 15% or <5, are measurements too.
        numbers = pd.Series(column.dropna().unique()).astype(str).str.fullmatch(_DECORATED)
        if numbers.sum() <= max(10, len(numbers) / 2):
            return None
    return int(found[0]) if found.size else int(present.argmax())


def words(column: pd.Series) -> Ints:
    """Return the positions of the cells of text that do not look like numbers."""
    codes, spellings = pd.factorize(column)
    numeric = np.asarray(spellings.astype(str).str.fullmatch(r"[+-]?[\d., ]*\d([eE][+-]?\d+)?"), dtype=bool)
    return np.flatnonzero(~np.append(numeric, True)[codes])
