"""Which columns of a table make sense as predictors."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from cvxbmal.core.errors import InputError, suggest

_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?([ T].*)?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?( .*)?|\d\d?[- ][A-Za-z]{3}[- ]\d+"
)
_ID_NAME = re.compile(r"(?i:(.*[ _.])?(id|seqn|index|row|identifier)|unnamed: \d+)|.*[a-z](ID|Id)")
_MOST_LEVELS = 200


def require_columns(names: Iterable[str], frame: pd.DataFrame) -> None:
    for name in names:
        if name not in frame.columns:
            raise InputError(f"The table has no column {name!r}. {suggest(name, map(str, frame.columns))}")


def is_numeric(column: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(column))


def unfit_as_predictor(name: str, column: pd.Series) -> str | None:
    """Return why a column is left out of the default model, or None if it belongs there."""
    present = column.dropna()
    if present.empty:
        return "is empty"
    if is_numeric(column):
        labels_rows = _ID_NAME.fullmatch(name) and present.is_unique and (present % 1 == 0).all()
        return "looks like an identifier" if labels_rows else None
    if column.dtype.kind in "mM" or all(_DATE.fullmatch(str(cell)) for cell in present.head(100)):
        return "holds dates"
    levels = present.nunique()
    if stray_word(column) is None and (levels > _MOST_LEVELS or levels > max(10, len(present) / 2)):
        return f"has {levels:,} different values, like an identifier or free text"
    return None


def stray_word(column: pd.Series) -> int | None:
    """Return the position of the first cell that is not a number, in text that is mostly numbers."""
    if is_numeric(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return None
    codes, spellings = pd.factorize(column)
    numeric = np.asarray(spellings.astype(str).str.fullmatch(r"[+-]?\d*[\d., ]*\d([eE][+-]?\d+)?"), dtype=bool)
    words = np.flatnonzero((codes >= 0) & ~np.append(numeric, True)[codes])
    if 2 * len(words) >= np.count_nonzero(codes >= 0) or not numeric.any():
        return None
    return int(words[0]) if words.size else int(np.argmax(codes >= 0))
