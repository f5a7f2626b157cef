"""Whether a cell that a batch copied is still the table's, after whatever a spreadsheet did to how it looks."""

import datetime
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.tables.dates import WrittenDate
from cvxbmal.tables.dtypes import as_text
from cvxbmal.tables.reading.cells import MISSING_MARKS, folded, numbers, trimmed, truth

_DAY_ZERO = datetime.date(1899, 12, 30)
# A spreadsheet keeps this many digits of a number.
_DIGITS = 15


def same_cells(original: pa.ChunkedArray, copy: pa.ChunkedArray, decimal: str) -> Bools:
    """A whole number, a date and a text must be the same. A fraction may have been rounded to the digits shown."""
    percent = [pc.fill_null(pc.match_substring(cells, "%"), False).to_numpy() for cells in (original, copy)]
    original, copy = (trimmed(pc.replace_substring_regex(cells, "[$€£¥%]", "")) for cells in (original, copy))
    copy = pc.replace_substring_regex(copy, r"^\(([\d.,]+)\)$", r"-\1")
    value, texts = (
        pc.coalesce(numbers(original, decimal), numbers(original, ".")).to_numpy(),
        [text or "" for text in copy.to_pylist()],
    )
    same = np.zeros(len(value), dtype=bool)
    for mark in ".,":
        found, rounding = numbers(copy, mark).to_numpy(), np.array([_half_unit(text, mark) for text in texts])
        same |= _near(found, value, rounding) | _near(found, value * 100.0 ** (1 * percent[1] - percent[0]), rounding)
    for j in np.flatnonzero(same & (np.abs(value) >= 10.0**_DIGITS)):
        same[j] = not _other_code(original[j].as_py(), texts[j])
    for j in np.flatnonzero(~same):
        was, now = (_plain(cells[j].as_py()) for cells in (original, copy))
        same[j] = was == now or _same_truth(was, now) or (np.isnan(value[j]) and _same_date(was, now))
    return same


def _plain(text: str | None) -> str:
    text = folded(re.sub(r"[\x00-\x08\x0e-\x1f]|_x000._", "", text or "").lstrip("'"))
    return "" if text in MISSING_MARKS else text


def _other_code(was: str, now: str) -> bool:
    """Whether two long whole numbers differ in digits that no rounding, by a spreadsheet or to a float, would give."""
    if not (was.isdecimal() and now.isdecimal()) or int(was) == int(now):
        return False
    return len(now.strip("0")) > _DIGITS and now not in (f"{float(was):.0f}", as_text(float(was)))


def _near(copy: Floats, value: Floats, rounding: Floats) -> Bools:
    with np.errstate(all="ignore"):
        fraction, apart = value % 1 != 0, np.abs(copy - value)
        allowed = np.maximum(rounding * (1 + 1e-6), 1e-12 * fraction)
        # Some programs keep six digits of a fraction, or a float32's seven, and may leave none after the point.
        allowed[fraction] = np.maximum(allowed, np.minimum(1e-5 * np.abs(value), 0.5))[fraction]
        long = np.abs(value) >= 10.0**_DIGITS
        return (copy == value) | (
            apart <= np.where(long, np.maximum(allowed, np.abs(value) * 10.0 ** (1 - _DIGITS)), allowed)
        )


def _half_unit(text: str, mark: str) -> float:
    """Return how far a number may be from this rounded form of it. A whole number is taken to be exact."""
    found = re.fullmatch(rf"[^eE]*?(?:[{mark}](\d{{1,20}}))?(?:[eE]([+-]?\d{{1,2}}))?", text)
    if found is None or not found[1]:
        return 0.0
    return 0.5 * 10.0 ** (int(found[2] or 0) - len(found[1]))


def _same_truth(was: str, now: str) -> bool:
    first, second = ({"0": False, "1": True}.get(text, truth(text)) for text in (was, now))
    return first is not None and first == second


def _same_date(was: str, now: str) -> bool:
    """Whether both can be the same date and time."""
    first, second = WrittenDate.of(was), _from_serial(now) or WrittenDate.of(now)
    if first is None or second is None or not (first.numbers or first.seconds is not None):
        return False
    early, late = first.seconds, second.seconds
    if early is not None and late is not None and abs(early - late) >= (60 if late % 60 == 0 else 2):
        return False
    return _same_day(first, second) if first.numbers or second.numbers else late is not None


def _same_day(first: WrittenDate, second: WrittenDate) -> bool:
    if len(first.numbers) == len(second.numbers) == 3:
        return bool(_days(first) & _days(second))
    few, many = sorted(([part % 100 for part in each.numbers] for each in (first, second)), key=len)
    return len(few) >= 2 and all(few.count(part) <= many.count(part) for part in few)


def _from_serial(text: str) -> WrittenDate | None:
    """Return the date that a spreadsheet keeps as this count of days."""
    if not re.fullmatch(r"(0|[1-9]\d{1,4})([.,]\d+)?", text):
        return None
    days = float(text.replace(",", "."))
    day = _DAY_ZERO + datetime.timedelta(int(days))
    return WrittenDate([day.year, day.month, day.day] * (days >= 1), round(days % 1 * 86400) if days % 1 else None)


def _days(written: WrittenDate) -> set[tuple[int, int, int]]:
    """A spreadsheet may show a year without its century."""
    return {(year % 100, month, day) for year, month, day in written.readings()}
