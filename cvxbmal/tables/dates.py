"""Dates and times: recognising them in text, taking them apart, and placing them on one scale of seconds."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats

_ENGLISH = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: number for number, name in enumerate(_ENGLISH, 1)} | {
    # The other spellings in German, French, Spanish, Italian, Dutch and Portuguese.
    **{"ene": 1, "gen": 1, "fév": 2, "fev": 2, "mär": 3, "mrz": 3, "mrt": 3, "avr": 4, "abr": 4, "mai": 5, "mag": 5},
    **{"mei": 5, "juin": 6, "giu": 6, "juil": 7, "lug": 7, "aoû": 8, "ago": 8, "set": 9, "okt": 10, "ott": 10},
    **{"out": 10, "dez": 12, "déc": 12, "dic": 12},
}
_MONTH = rf"({'|'.join(_MONTHS)})[^\W\d]*\.?"
_IN_FIGURES = re.compile(
    r"(?i)(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d\d?[- ][a-z]{3}[- ]\d+)([ t].*)?"
)
_IN_WORDS = re.compile(
    rf"(?i)([a-z]+,? )?(\d\d?\.?[- /]?{_MONTH}[- /,]*\d{{2,4}}|{_MONTH} \d\d?([a-z]{{2}})?,? \d{{4}})([ :t,].*)?"
)
_CLOCK = re.compile(
    r"(?:^|(?<=[ t:]))(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)? ?(?P<half>[ap]m)?"
    r"(?: ?(?:z|utc|(?P<sign>[+-])(?P<hours_ahead>\d\d):?(?P<minutes_ahead>\d\d)))?$"
)
_ISO_8601 = r"\d{4}-\d\d(-\d\d.*)?"
_DURATION = r"-?\d+ days?(,? \+?\d\d?:\d\d:\d\d(\.\d+)?)?"
_EPOCH = datetime.date(1970, 1, 1)
_DAY = 86_400


def is_date(text: str, in_words: bool = False) -> bool:
    """Whether it is written as a date. One `in_words`, such as 5 March 2024, may as well be a title or a category."""
    return bool(_IN_FIGURES.fullmatch(text) or (in_words and _IN_WORDS.fullmatch(text)))


def is_time(text: str) -> bool:
    """Whether it starts as a time of day or a duration does."""
    return bool(re.match(r"\d\d?:\d\d", text))


def encodes_dates(name: str, values: Floats) -> bool:
    """Whether whole numbers stand for dates: as 20240305 does, as seconds at midnight, or as days under such a name."""
    low, high = values.min(), values.max()
    if low >= 19_000_101 and high <= 21_001_231:
        days = pd.to_datetime(values[:1000].astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
        return bool(days.notna().all())
    named = re.search(r"(?i)(?<!to.)(date|datum|dt)$|^date|dob|timestamp", name) and 10_000 < low > high / 3
    return bool(named or (low > 1e8 and not np.any(values % _DAY)))


def holds_dates(column: pd.Series, in_words: bool = False) -> bool:
    """Whether a column holds dates, times or durations, typed or as text. It is judged by its first cells."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "mM"
    if isinstance(column.dtype, pd.CategoricalDtype) and not in_words:
        return False
    first, typed = column.dropna().head(100), datetime.date | datetime.time | datetime.timedelta
    return len(first) > 0 and all(isinstance(cell, typed) or is_date(str(cell), in_words) for cell in first)


@dataclass(frozen=True)
class WrittenDate:
    """A date, a time of day, or both, as a cell has them.

    Attributes:
        numbers: The date's two or three, if any: as they stood, or year, month and day if the month has a name.
        seconds: The time since midnight, if there is one.
        ahead: By how many seconds its zone is ahead of UTC.
    """

    numbers: list[int]
    seconds: int | None = None
    ahead: int = 0

    @staticmethod
    def of(text: str) -> "WrittenDate | None":
        """Take apart text in lower case. Like a spreadsheet, it takes even 1-2 or mar1 for a date."""
        seconds, ahead = None, 0
        if clock := _CLOCK.search(text):
            hour = int(clock["hour"]) % 12 + 12 * (clock["half"] == "pm") if clock["half"] else int(clock["hour"])
            seconds = 3600 * hour + 60 * int(clock["minute"]) + int(clock["second"] or 0)
            if sign := clock["sign"]:
                ahead = 3600 * int(sign + clock["hours_ahead"]) + 60 * int(sign + clock["minutes_ahead"])
            text = text[: clock.start()].rstrip(" t:")
        numbers = _date_numbers(text)
        return None if numbers is None else WrittenDate(numbers, seconds, ahead)

    def readings(self) -> list[tuple[int, int, int]]:
        """Return each year, month and day that three numbers could be, day first and then month first."""
        a, b, c = self.numbers
        found = [(a, b, c)] if a > 31 else [(c, b, a), (c, a, b), *[(a, b, c)] * (c <= 31)]
        return [(_with_century(year), month, day) for year, month, day in found]


def _date_numbers(text: str) -> list[int] | None:
    words = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(words) == 4 and not words[0].isdecimal():  # the day of the week
        del words[0]
    numbers = [int(word) if word.isdecimal() else _MONTHS.get(word[:4], _MONTHS.get(word[:3], -1)) for word in words]
    if -1 in numbers or len(numbers) not in (0, 2, 3):
        return None
    if len(numbers) == 3 and (named := [j for j, word in enumerate(words) if not word.isdecimal()]):
        month = numbers.pop(named[0])
        year, day = numbers if numbers[0] > 31 else numbers[::-1]
        return [_with_century(year), month, day]
    return numbers


def _with_century(year: int) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    return year if year > 99 else year + (1900 if year >= 69 else 2000)


def as_seconds(column: pd.Series, day_first: bool = False) -> Floats:
    """Return dates as seconds since 1970 in UTC, and times and durations as seconds. Any other cell is NaN."""
    if column.dtype.kind == "M":
        instants = column if column.dt.tz is None else column.dt.tz_convert(None)
        return (instants.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if column.dtype.kind == "m":
        return column.to_numpy() / np.timedelta64(1, "s")
    codes, distinct = pd.factorize(column)
    texts, seconds = pd.Series(distinct).astype(str).str.strip(), np.full(len(distinct) + 1, np.nan)
    iso, durations = (np.flatnonzero(texts.str.fullmatch(pattern)) for pattern in (_ISO_8601, _DURATION))
    seconds[iso] = as_seconds(pd.to_datetime(texts.iloc[iso], format="ISO8601", errors="coerce", utc=True))
    seconds[durations] = as_seconds(pd.to_timedelta(texts.iloc[durations], errors="coerce"))
    rest = np.flatnonzero(np.isnan(seconds[:-1]))
    seconds[rest] = [_seconds_of(text.casefold(), day_first) for text in texts.iloc[rest]]
    return seconds[codes]


def _seconds_of(text: str, day_first: bool) -> float:
    written = WrittenDate.of(text) if is_date(text, in_words=True) or _CLOCK.fullmatch(text) else None
    if written is None or len(written.numbers) == 2:
        return np.nan
    time = (written.seconds or 0) - written.ahead
    if not written.numbers:
        return time
    readings = written.readings()
    try:
        day = datetime.date(*readings[0 if day_first or len(readings) == 1 else 1])
    except ValueError:
        return np.nan
    return _DAY * (day - _EPOCH).days + time
