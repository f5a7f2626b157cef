"""Whether a cell that a batch copied is still the table's, after whatever a spreadsheet did to how it looks."""

import datetime
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.tables.reading.cells import MISSING_MARKS, folded, numbers, trimmed, truth

_ENGLISH = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: number for number, name in enumerate(_ENGLISH, 1)} | {
    # The other spellings in German, French, Spanish, Italian, Dutch and Portuguese.
    **{"ene": 1, "gen": 1, "fév": 2, "fev": 2, "mär": 3, "mrz": 3, "mrt": 3, "avr": 4, "abr": 4, "mai": 5, "mag": 5},
    **{"mei": 5, "giu": 6, "lug": 7, "aoû": 8, "ago": 8, "set": 9, "okt": 10, "ott": 10, "out": 10, "dez": 12},
    **{"déc": 12, "dic": 12},
}
_CLOCK = re.compile(r"(?:^|(?<=[ t:]))(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)?(?: ?(?:z|utc|[+-]\d\d:?\d\d))?$")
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
    for j in np.flatnonzero(~same):
        was, now = (_plain(cells[j].as_py()) for cells in (original, copy))
        same[j] = was == now or _same_truth(was, now) or (np.isnan(value[j]) and _same_date(was, now))
    return same


def _plain(text: str | None) -> str:
    text = folded(re.sub(r"[\x00-\x08\x0e-\x1f]|_x000._", "", text or "").lstrip("'"))
    return "" if text in MISSING_MARKS else text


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
    """Whether both can be the same date and time. A spreadsheet also takes text such as 1-2 or MAR1 for a date."""
    (first, early), (second, late) = _split(was), _split(now)
    if re.fullmatch(r"(0|[1-9]\d{1,4})([.,]\d+)?", now) and (first or early is not None):  # a count of days
        days = float(now.replace(",", "."))
        day = _DAY_ZERO + datetime.timedelta(int(days))
        second, late = [day.year, day.month, day.day] * (days >= 1), round(days % 1 * 86400) if days % 1 else None
    if first is None or second is None or not (first or early is not None):
        return False
    if early is not None and late is not None and abs(early - late) >= (60 if late % 60 == 0 else 2):
        return False
    if len(first) == len(second) == 3:
        return bool(_days(first) & _days(second))
    few, many = sorted(([part % 100 for part in parts] for parts in (first, second)), key=len)
    return all(few.count(part) <= many.count(part) for part in few) and (
        len(few) >= 2 or (not many and late is not None)
    )


def _split(text: str) -> tuple[list[int] | None, int | None]:
    """Return the numbers of a date, with a month's name made one, or None if it is no date; and the time in seconds."""
    seconds = None
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        text, seconds = text[: clock.start()].rstrip(" t:"), 3600 * hour + 60 * int(clock[2]) + int(clock[3] or 0)
    words = re.findall(r"\d+|[^\W\d]+", text)
    words = words[1:] if len(words) == 4 and not words[0].isdecimal() else words
    parts = [int(word) if word.isdecimal() else _month(word) for word in words]
    if None in parts or len(parts) not in (0, 2, 3):
        return None, seconds
    found = [part for part in parts if part is not None]
    if len(found) == 3 and (named := [j for j, word in enumerate(words) if not word.isdecimal()]):
        month, (a, b) = found[named[0]], found[: named[0]] + found[named[0] + 1 :]
        year, day = (a, b) if a > 31 else (b, a)
        found = [year if year > 99 else 2000 + year, month, day]
    return found, seconds


def _month(word: str) -> int | None:
    return {"juin": 6, "juil": 7}.get(word[:4]) or _MONTHS.get(word[:3])


def _days(parts: list[int]) -> set[tuple[int, ...]]:
    """Return each year (without its century), month and day that the numbers could be. A year in front is ISO's."""
    orders = [(0, 1, 2)] if parts[0] > 31 else [(2, 1, 0), (2, 0, 1), *[(0, 1, 2)] * (parts[2] <= 31)]
    return {(parts[y] % 100, parts[m], parts[d]) for y, m, d in orders}
