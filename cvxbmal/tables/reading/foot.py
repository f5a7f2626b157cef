"""Where a table ends: above any footnotes, and above rows that only sum up the others."""

import re
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError, counted
from cvxbmal.tables.reading.cells import numbers, trimmed
from cvxbmal.tables.reading.records import Body, Record, is_value, shape_of

FOOT_RECORDS = 80

_MOST_SUMMARIES = 12
_FOOTNOTE = re.compile(
    r"[#*†‡©]|(sources?|notes?|quelle|fuente|generated|exported|printed|end of)\b|n ?=|\(?\d+ rows?\b"
)
TOTAL = re.compile(
    r"((grand|overall|column|sub) ?-?)?(totals?|sum|summe|gesamt(summe|ergebnis)?|insgesamt|somme|suma|soma|totale"
    r"|totaal"
    r"|razem|итого|合计|合計|σ)( \(.*\)| général| general)?:?"
)
_STATISTICS: dict[str, Callable[[Floats], Any]] = {
    r"(mean|average)s?( .*)?|avg|all|overall|mittelwert|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde": np.mean,
    r"median": np.median,
    r"s\.?d\.?|std?\.? ?(dev\.?)?|standard deviation": partial(np.std, ddof=1),
    r"min(imum)?": np.min,
    r"max(imum)?": np.max,
    r"count|n": len,
}
_STATISTIC = re.compile(f"({'|'.join(_STATISTICS)}):?")
# Without a label, sums or means count as proof only over this many rows, or different values.
_LEAST_FOR_PROOF = 8


def footnotes(records: Sequence[Record], body: Body, source: str, notes: list[str]) -> int:
    """Return how many of these last records are footnotes. A row that is cut short, or has only its id, is none."""
    _require_no_second_table(records, body, source)
    last = len(records)
    while last and not _is_row(records[last - 1], body):
        last -= 1
    rows = Body.of([*body.rows, *records[:last]], body.width) if last < len(records) else body
    first = next((j for j in range(last, len(records)) if _is_footnote(records[j], rows)), len(records))
    if count := len(records) - first:
        notes.append(f"Skipped {counted(count, 'line')} below the last row of {source}, from {records[first]}.")
    return count


def _require_no_second_table(records: Sequence[Record], body: Body, source: str) -> None:
    """Refuse a heading after a gap, if rows of another kind follow it."""
    gaps = [j for j, record in enumerate(records) if record.after_gap and j]
    if len(gaps) != 1 or not body.typed or 0 in body.typed or body.census(heading := records[gaps[0]])[0]:
        return
    above, below = Body.of(records[: gaps[0]], body.width), records[gaps[0] + 1 :]
    rows = [each for each in below if _is_row(each, body) and not _label(each, records)]
    if (
        len(rows) > 1
        and all(map(above.recognises, above.rows[-5:]))
        and not any(map(above.recognises, [heading, *rows]))
    ):
        raise InputError(
            f"{source} seems to have a second table below the first, under {heading}: delete it, or move it."
        )


def _is_row(record: Record, body: Body) -> bool:
    values, words = body.census(record)
    remark = _FOOTNOTE.match(record.keys[0]) and len(record.keys[0].split()) > 1
    full = record.filled == body.width > 2 or (values == len(body.typed) > 0 and ":" not in record.keys[0])
    if len(record.cells) != body.width or (remark and not full):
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

    `last` holds the text of its last rows, and `column` gives a whole column. The first such row must be proved by
    its numbers, so a row that is merely large, or merely labelled, is kept.
    """
    records = [Record(0, [cell or "" for cell in row]) for row in zip(*last.to_pydict().values(), strict=True)]
    body, values = Body.of(records[:-1] or records, last.num_columns), cache(lambda j: _numbers(column(j)))
    places, proved, reach = sorted(body.typed)[:50], 0, min(_MOST_SUMMARIES, len(records) - 2)
    rows = Body.of(records[: max(len(records) - reach, len(records) // 2)], last.num_columns)
    has_text = any(rows.texts[j] for j in range(rows.width) if j not in body.typed)
    for count in range(1, reach + 1):
        record, label = records[-count], _label(records[-count], records)
        if not label and rows.recognises(record):
            break
        filled = [j for j in places if is_value(record.keys[j])]
        stands_out = (
            label or record.filled < min((each.filled for each in rows.rows), default=0) or (has_text and count == 1)
        )
        if stands_out or size == len(records) or (count == 1 and _is_large(last, filled)):
            cells = [(values(j)[: size - count], values(j)[-count], record.keys[j]) for j in filled]
            in_numbers = 0 in body.typed and label == record.keys[0] and TOTAL.fullmatch(label)
            proved = count if in_numbers or _is_summary(label, cells, record.filled < body.width) else proved
    if proved:
        notes.append(
            f"Skipped {counted(proved, 'row')} at the end of {source}, as totals or the like ({records[-proved]})."
        )
    elif reach > 0 and TOTAL.fullmatch(_label(records[-1], records)):
        notes.append(
            f"The last row of {source} was kept, as it is not the sum of the others ({records[-1]}). "
            "If it is a total, delete it."
        )
    return proved


def _is_summary(label: str, cells: list[tuple[Floats, float, str]], has_blanks: bool) -> bool:
    """Each cell comes with the numbers above it, its value and its text."""
    cells = [(above[np.isfinite(above)], value, text) for above, value, text in cells if np.isfinite(above).sum() > 1]

    def matches(statistic: Callable[[Floats], Any], telling: Callable[[Floats, float, str], bool] | None = None) -> int:
        return sum(
            _near(statistic(above), value, text) and (telling is None or telling(above, value, text))
            for above, value, text in cells
        )

    if TOTAL.fullmatch(label):
        return 2 * (matches(np.sum) + matches(np.mean)) >= len(cells)
    named = (statistic for pattern, statistic in _STATISTICS.items() if re.fullmatch(f"({pattern}):?", label))
    if label and 2 * max(matches(next(named)), matches(np.sum)) > len(cells):
        return True
    found = matches(np.sum, _is_telling_sum) + matches(np.mean, _is_telling_mean)
    return 2 * found >= len(cells) and found >= 2 - (has_blanks and len(cells) == 1)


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


def _near(statistic: Any, value: float, text: str) -> bool:
    """Whether the text is the statistic, as rounded for show."""
    places = re.search(r"[.,](\d+)\D*$", text)
    return bool(abs(statistic - value) <= 0.51 * 10.0 ** -(len(places[1]) if places else 0) + 1e-9 * abs(value))


def _is_telling_sum(above: Floats, value: float, text: str) -> bool:
    """A sum that one row could as well have, as in a column of zeros and a 1, or in a small design, proves nothing."""
    fractional = bool(re.search(r"[.,]\d", text)) and abs(value) not in np.abs(above)
    return len(above) > 3 and (fractional or (len(above) >= _LEAST_FOR_PROOF and abs(value) > 2 * np.abs(above).max()))


def _is_telling_mean(above: Floats, value: float, text: str) -> bool:
    """The centre point of a design is a mean too, and a row may be near one by chance."""
    places = re.search(r"[.,](\d+)\D*$", text)
    precise = places is not None and 10.0 ** -len(places[1]) < above.std() / 100
    return precise and value not in above and len(np.unique(above)) >= _LEAST_FOR_PROOF
