"""Where a table ends: above any footnotes, and above rows that only sum up the others."""

import re
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import counted
from cvxbmal.tables.reading.cells import numbers, trimmed
from cvxbmal.tables.reading.records import Body, Record, is_value, shape_of

FOOT_RECORDS = 80

_MOST_SUMMARIES = 8
_FOOTNOTE = re.compile(
    r"[#*†‡©]|(sources?|notes?|quelle|fuente|generated|exported|printed|end of)\b|n ?=|\(?\d+ rows?\b"
)
TOTAL = re.compile(
    r"((grand|overall|column|sub) ?-?)?(totals?|sum|summe|gesamt(summe|ergebnis)?|insgesamt|somme|suma|soma|totale"
    r"|totaal"
    r"|razem|итого|合计|合計|σ)( \(.*\)| général| general)?:?"
)
_STATISTIC = re.compile(
    r"(all|overall|mean|average|avg|mittelwert|durchschnitt|moyenne|media|promedio|median|s\.?d\.?|std?\.? ?(dev\.?)?"
    r"|standard deviation|min(imum)?|max(imum)?|count|n):?"
)


def footnotes(records: Sequence[Record], body: Body, source: str, notes: list[str]) -> int:
    """Return how many of these last records are footnotes. A row that is cut short, or has only its id, is none."""
    last = len(records)
    while last and not _is_row(records[last - 1], body):
        last -= 1
    rows = Body.of([*body.rows, *records[:last]], body.width) if last < len(records) else body
    first = next((j for j in range(last, len(records)) if _is_footnote(records[j], rows)), len(records))
    if count := len(records) - first:
        notes.append(f"Skipped {counted(count, 'line')} below the last row of {source}, from {records[first]}.")
    return count


def _is_row(record: Record, body: Body) -> bool:
    values, words = body.census(record)
    if len(record.cells) != body.width or (_FOOTNOTE.match(record.keys[0]) and len(record.keys[0].split()) > 1):
        return False
    return values > len(words) if body.typed else record.filled > 1 or body.width == 1


def _is_footnote(record: Record, body: Body) -> bool:
    j, text = next(((j, key) for j, key in enumerate(record.keys) if key), (0, ""))
    others = [each.keys[j] for each in body.rows if j < body.width and each.keys != record.keys]
    if not text or is_value(text) or shape_of(text) in set(map(shape_of, others)):
        return bool(re.fullmatch(r"[-=_* ]{3,}", "".join(record.cells)))
    if _FOOTNOTE.match(text):
        return not any(map(_FOOTNOTE.match, others))
    if body.census(record)[0] > 1 or TOTAL.fullmatch(text) or _STATISTIC.fullmatch(text):
        return len(record.cells) != body.width and not text[0].isdigit() and record.after_gap
    longest = max((len(other.split()) for other in others), default=1)
    return (
        record.after_gap or len(text.split()) > longest + 1 or (":" in text and not any(":" in each for each in others))
    )


def summary_rows(
    last: pa.Table, column: Callable[[int], pa.ChunkedArray], size: int, source: str, notes: list[str]
) -> int:
    """Return how many of a table's rows, at its end, are totals or other summaries of those above.

    `last` holds the text of its last rows, and `column` gives a whole column. A row is dropped only if its numbers
    prove it to be one, so a row that is merely large is kept.
    """
    records = [Record(0, [cell or "" for cell in row]) for row in zip(*last.to_pydict().values(), strict=True)]
    body = Body.of(records[:-1] or records, last.num_columns)
    values = cache(lambda j: _numbers(column(j)))
    labelled = 0
    while labelled < min(_MOST_SUMMARIES, len(records) - 2) and _label(records[-1 - labelled], records):
        labelled += 1
    places = sorted(body.typed)[:50]
    # The first summary is the one to prove: the rows above it are all data.
    for count in range(labelled, 0, -1):
        record = records[-count]
        in_numbers = any(j in body.typed and not is_value(key) for j, key in enumerate(record.keys) if key)
        matches = [
            _is_statistic(values(j)[: size - count], values(j)[-count], record.keys[j])
            for j in places
            if is_value(record.keys[j])
        ]
        if in_numbers or not matches or 2 * sum(matches) >= len(matches):
            notes.append(f"Skipped {counted(count, 'row')} at the end of {source}, as totals or the like ({record}).")
            return count
    record = records[-1]
    if labelled and TOTAL.fullmatch(_label(record, records)):
        notes.append(
            f"The last row of {source} was kept, as it is not the sum of the others ({record}). If it is a total, "
            "delete it."
        )
    filled = [j for j in places if is_value(record.keys[j])]
    if size < 5 or not filled or body.recognises(record) or not (size == len(records) or _is_large(last, filled)):
        return 0
    sums = sum(_is_sum(values(j)[:-1], values(j)[-1], record.keys[j]) for j in filled)
    bare = record.filled == len(filled) < max(each.filled for each in body.rows)
    if 2 * sums >= len(filled) and sums >= 2 - bare:
        notes.append(f"Skipped the last row of {source}, which holds the totals of the others ({record}).")
        return 1
    return 0


def _label(record: Record, records: Sequence[Record]) -> str:
    for j, key in enumerate(record.keys):
        if (TOTAL.fullmatch(key) or _STATISTIC.fullmatch(key)) and sum(each.keys[j] == key for each in records) == 1:
            return key
    return ""


def _is_large(last: pa.Table, places: list[int]) -> bool:
    """A test on the last rows alone, which spares a clean file the sums of its columns."""
    sizes = (np.abs(np.nan_to_num(_numbers(last.column(j)))) for j in places)
    return any(size[-1] > 2 * size[:-1].max() for size in sizes)


def _numbers(cells: pa.ChunkedArray) -> Floats:
    cells = trimmed(pc.replace_substring_regex(cells.cast(pa.string()), "[$€£¥%]", ""))
    return min((numbers(cells, mark) for mark in ".,"), key=lambda found: found.null_count).to_numpy()


def _near(statistic: float, value: float, text: str) -> bool:
    """Whether the text is the statistic, as rounded for show."""
    places = re.search(r"[.,](\d+)\D*$", text)
    return bool(abs(statistic - value) <= 0.51 * 10.0 ** -(len(places[1]) if places else 0) + 1e-9 * abs(value))


def _is_sum(above: Floats, value: float, text: str) -> bool:
    """A sum that one row could as well have, as in a column of zeros and a 1, proves nothing."""
    above = above[np.isfinite(above)]
    fractional = re.search(r"[.,]\d\d", text)
    distinctive = abs(value) > np.abs(above).max(initial=0.0) or (
        fractional and value not in above and value not in -above
    )
    return bool(distinctive and len(above) > 3 and _near(above.sum(), value, text))


def _is_statistic(above: Floats, value: float, text: str) -> bool:
    if len(above := above[np.isfinite(above)]) < 2:
        return False
    found = [
        above.sum(),
        above.mean(),
        np.median(above),
        above.std(),
        above.std(ddof=1),
        above.min(),
        above.max(),
        len(above),
    ]
    return any(_near(statistic, value, text) for statistic in found) or abs(above.sum() - value) < 1e-3 * abs(value)
