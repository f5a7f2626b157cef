"""Which columns of a table make sense as predictors."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import listing
from cvxbmal.core.wide import MOST_DIMENSIONS
from cvxbmal.study.matrix.factors import Factor
from cvxbmal.tables.codes import are_text_codes, has_long
from cvxbmal.tables.dates import encodes_dates, holds_dates
from cvxbmal.tables.dtypes import as_floats, is_numeric

_ID_NAME = re.compile(r"(?i:(.*[ _.])?(id|seqn|mrn|identifier|uid|pid|eid|ssn)|(id|mrn)[ _.]\w+)|.*[a-z](ID|Id)")
_COUNTER_NAME = re.compile(
    r"(?i)(.*[ _.])?(index|idx|row|no\.?|nr\.?|key|serial)|unnamed: \d+|\.\.\.1|#|row[ _.]?(names?|num(ber)?|id)"
    r"|(obs(ervation)?|record|case|subject|patient|participant|respondent|sample|specimen|instance)([ _.]?(num(ber)?"
    r"|#))?"
)
_QUANTITY_NAME = re.compile(
    r"(?i)(.*[ _.])?(age|dose|year|month|week|day|hour|minute|time|temp(erature)?|depth|dist(ance)?|conc(entration)?"
    r"|level|rank|size|count|position|x|t)s?\d?([ _.(].*)?"
)
# Among fewer rows than this, whole numbers may run in order by chance.
_LEAST_ROWS = 12
_DECORATED = r"[<>≤≥=~$€£(+\- ]*[\d., ]*\d ?[%€)\-]?"
_MOST_LEVELS = 200


def unfit_as_predictor(name: str, column: pd.Series, is_first: bool = False) -> str | None:
    """Return why a column is left out of the default model, or None if it belongs there. Its index is its positions."""
    present = column.dropna()
    if present.empty:
        return "is empty"
    if is_numeric(column):
        return _unfit_numbers(name, present, is_first) if _are_whole(present) else None
    if holds_dates(column, in_words=True):
        return "holds dates"
    levels = present.nunique()
    most = max(10, len(present) / (5 if _ID_NAME.fullmatch(name) else 2))
    if stray_word(column) is None and levels > min(_MOST_LEVELS, most):
        count = f"{levels:,}" if levels <= MOST_DIMENSIONS else f"over {MOST_DIMENSIONS:,}"
        return f"has {count} different values, like an identifier or free text"
    return None


def may_label_rows(name: str, head: pd.Series) -> bool:
    """Whether these first numbers of a column leave it open that it is no predictor."""
    if not _are_whole(present := head.dropna()):
        return present.empty
    named = _ID_NAME.fullmatch(name) or _COUNTER_NAME.fullmatch(name)
    return bool(named or unfit_as_predictor(name, head, is_first=True) or doubt_about(name, head))


def _are_whole(present: pd.Series) -> bool:
    return present.dtype.kind != "b" and all(
        np.array_equal(x, np.floor(x)) for x in map(as_floats, (present.head(50), present))
    )


def _unfit_numbers(name: str, present: pd.Series, is_first: bool) -> str | None:
    values = as_floats(present)
    if (_ID_NAME.fullmatch(name) and present.nunique() > min(10, len(present) - 1)) or (
        _COUNTER_NAME.fullmatch(name)
        and present.is_unique
        and (" " not in name.strip(":0123456789 ") or np.ptp(values) < 10 * len(values))
    ):
        return "looks like an identifier"
    counts = len(values) >= _LEAST_ROWS and np.ptp(offset := values - present.index) == 0 and offset[0] in (0, 1)
    if counts and is_first and not _QUANTITY_NAME.fullmatch(name):
        return "only counts the rows"
    return "holds dates" if encodes_dates(name, values) else None


def doubt_about(name: str, column: pd.Series) -> str | None:
    """Return why a column of whole numbers may only label the rows, where that is not sure enough to leave it out."""
    if not is_numeric(column) or len(present := column.dropna()) < _LEAST_ROWS or not _are_whole(present):
        return None
    values, levels = as_floats(present), present.nunique()
    if _ID_NAME.fullmatch(name) and levels > 2:
        return f"has the name of an identifier. For categories, write C({name})"
    if _QUANTITY_NAME.fullmatch(name):
        return None
    if levels == len(values) and name.lower().endswith("id"):
        return "has the name of an identifier"
    if (numbered := _what_is_numbered(values, levels)) is not None:
        return f"numbers {numbered}"
    if levels > len(values) / 5 and _COUNTER_NAME.fullmatch(name) and not name.lower().endswith("index"):
        return "has the name of an identifier"
    return "has a different long number in each row" if levels == len(values) and _look_like_codes(values) else None


def _what_is_numbered(values: Floats, levels: int) -> str | None:
    steps = np.diff(values)
    if levels == len(values) and (np.ptp(values) < 1.2 * levels or (np.all(steps > 0) and np.median(steps) < 5)):
        return "the rows"
    in_runs = levels >= _LEAST_ROWS and values.min() > 2100 and np.all((steps == 0) | (steps == 1))
    return "groups of rows" if in_runs else None


def _look_like_codes(values: Floats) -> bool:
    low, high = values.min(), values.max()
    return bool(low >= 1e5 and len(f"{low:.0f}") == len(f"{high:.0f}") and high - low < 0.05 * low)


def lone_levels(seen: Mapping[str, pd.Series]) -> list[str]:
    """Return a note for each column with a category that only one row has, since that row is sure to be chosen."""
    notes = []
    for name in (name for name, cells in seen.items() if not (is_numeric(cells) or holds_dates(cells))):
        counts = seen[name].value_counts()
        if np.count_nonzero(counts) <= MOST_DIMENSIONS and (lone := list(map(repr, counts.index[counts == 1]))):
            notes.append(f"In column {name!r}, only one row has {listing(lone, most=3)}: check for a typing error.")
    return notes


def rounded_codes(levels: Mapping[Factor, pd.Index]) -> list[str]:
    """Return a note for each factor whose levels are floats too large to have kept every digit of a code."""
    return [
        f"The levels of {factor.name} are stored as floats, which keep only 15 digits, so long codes may have merged. "
        "Store them as integers or text."
        for factor, found in levels.items()
        if found.dtype == np.float64 and has_long(found[np.isfinite(found)])
    ]


def stray_word(column: pd.Series) -> int | None:
    """Return the position of the first cell that is not a number, in text that is mostly numbers."""
    if is_numeric(column) or column.dtype.kind in "mM" or isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if are_text_codes([str(cell) for cell in column.dropna().head(100)]):
        return None
    found, present = words(column), column.notna().to_numpy()
    if 2 * len(found) >= np.count_nonzero(present):
        # Many different numbers, bare or as in 15%, <5 or a ledger's 12-, are measurements too.
        numbers = pd.Series(column.dropna().unique()).astype(str).str.normalize("NFKC").str.fullmatch(_DECORATED)
        if numbers.sum() <= max(10, len(numbers) / 2):
            return None
    return int(found[0]) if found.size else int(present.argmax())


def words(column: pd.Series) -> Ints:
    """Return the positions of the cells of text that do not look like numbers."""
    codes, spellings = pd.factorize(column)
    numeric = np.asarray(spellings.astype(str).str.fullmatch(r"[+-]?[\d., ]*\d([eE][+-]?\d+)?"), dtype=bool)
    return np.flatnonzero(~np.append(numeric, True)[codes])
