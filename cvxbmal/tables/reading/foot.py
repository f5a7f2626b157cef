"""Where a table ends: above any footnotes, and above rows that only sum up the others."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError
from cvxbmal.tables.reading.cells import numbers, trimmed
from cvxbmal.tables.reading.records import Body, Record, is_value, shape_of, skip_notes

FOOT_RECORDS = 80

_MOST_SUMMARIES = 12
_FOOTNOTE = re.compile(
    r"[#*†‡©]|(sources?|notes?|quelle|fuente|generated|exported|printed|end of)\b|n ?=|\(?\d+ rows?\b"
)
_TOTAL = re.compile(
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


def footnotes(records: Sequence[Record], body: Body, source: str) -> tuple[int, list[str]]:
    """Return how many of these last records are footnotes. A row that is cut short, or has only its id, is none."""
    _require_no_second_table(records, body, source)
    last = len(records)
    while last and not _is_row(records[last - 1], body):
        last -= 1
    rows = Body.of([*body.rows, *records[:last]], body.width) if last < len(records) else body
    for j in range(last, len(records)):
        if _is_footnote(records[j], rows):
            count = len(records) - j
            return count, skip_notes(count, "line", f"below the last row of {source}, from {records[j]}")
    return 0, []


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
    if body.census(record)[0] > 1 or _names_a_summary(text):
        return len(record.cells) != body.width and not text[0].isdigit() and record.after_gap
    return record.after_gap or _is_remark(text, others)


def _is_remark(text: str, others: list[str]) -> bool:
    """Whether it has more words than the other cells of its column, or a colon that they lack."""
    longest = max((len(other.split()) for other in others), default=1)
    return len(text.split()) > longest + 1 or (":" in text and not any(":" in each for each in others))


def subtotal_notes(name: str, counts: Mapping[str, int]) -> list[str]:
    """Return a note if a rare category of this column is named like a total."""
    text = next((text for text in counts if _TOTAL.fullmatch(text.casefold().rpartition(" ")[2])), None)
    if text is None or len(counts) <= 2 or 4 * counts[text] >= sum(counts.values()):
        return []
    return [f"Column {name!r} has {text!r} among its rows. If such rows are subtotals, delete them."]


def summary_rows(
    last: pa.Table, column: Callable[[int], pa.ChunkedArray], size: int, source: str
) -> tuple[int, list[str]]:
    """Return how many of a table's rows, at its end, are totals or other summaries of those above.

    `last` holds the text of its last rows, and `column` gives a whole column. The first such row must be proved by
    its numbers, so a row that is merely large, or merely labelled, is kept.
    """
    records = [Record(0, [cell or "" for cell in row]) for row in zip(*last.to_pydict().values(), strict=True)]
    if proved := max(_proved_summaries(records, last, cache(lambda j: _numbers(column(j))), size), default=0):
        return proved, skip_notes(proved, "row", f"at the end of {source}, as totals or the like ({records[-proved]})")
    if len(records) > 2 and _TOTAL.fullmatch(_label(records[-1], records)):
        return 0, [
            f"The last row of {source} was kept, as it is not the sum of the others ({records[-1]}). "
            "If it is a total, delete it."
        ]
    return 0, []


def _proved_summaries(
    records: list[Record], last: pa.Table, values: Callable[[int], Floats], size: int
) -> Iterator[int]:
    """Yield the place, counted from the end, of each record that sums up the rows above it."""
    body, reach = Body.of(records[:-1] or records, last.num_columns), min(_MOST_SUMMARIES, len(records) - 2)
    rows = Body.of(records[: max(len(records) - reach, len(records) // 2)], last.num_columns)
    for count in range(1, reach + 1):
        record, label = records[-count], _label(records[-count], records)
        if not label and rows.recognises(record):
            return
        if 0 in body.typed and label == record.keys[0] and _TOTAL.fullmatch(label):
            yield count
        elif label or size == len(records) or _stands_out(record, rows, body, last if count == 1 else None):
            cells = [(values(j)[: size - count], values(j)[-count], record.keys[j]) for j in _valued(record, body)]
            if _is_summary(label, cells, record.filled < body.width):
                yield count


def _is_summary(label: str, cells: list[tuple[Floats, float, str]], has_blanks: bool) -> bool:
    """Each cell comes with the numbers above it, its value and its text."""
    cells = [(above[np.isfinite(above)], value, text) for above, value, text in cells if np.isfinite(above).sum() > 1]

    def matches(statistic: Callable[[Floats], Any], telling: Callable[[Floats, float, str], bool] | None = None) -> int:
        return sum(
            _near(statistic(above), value, text) and (telling is None or telling(above, value, text))
            for above, value, text in cells
        )

    if _TOTAL.fullmatch(label):
        return 2 * (matches(np.sum) + matches(np.mean)) >= len(cells)
    named = (statistic for pattern, statistic in _STATISTICS.items() if re.fullmatch(f"({pattern}):?", label))
    if label and 2 * max(matches(next(named)), matches(np.sum)) > len(cells):
        return True
    found = matches(np.sum, _is_telling_sum) + matches(np.mean, _is_telling_mean)
    return 2 * found >= len(cells) and found >= 2 - (has_blanks and len(cells) == 1)


def _names_a_summary(key: str) -> bool:
    return bool(_TOTAL.fullmatch(key) or _STATISTIC.fullmatch(key))


def _label(record: Record, records: Sequence[Record]) -> str:
    for j, key in enumerate(record.keys):
        if _names_a_summary(key) and sum(each.keys[j] == key for each in records) == 1:
            return key
    return ""


def _valued(record: Record, body: Body) -> list[int]:
    """Return the places of the record's numbers, in enough columns to judge it by."""
    return [j for j in sorted(body.typed)[:50] if is_value(record.keys[j])]


def _stands_out(record: Record, rows: Body, body: Body, last: pa.Table | None) -> bool:
    """A test on the last rows alone, which spares a clean file the sums of its columns.

    A record stands out by its blanks. The very last one of the table `last` also does by its text, or by its size.
    """
    if record.filled < min((each.filled for each in rows.rows), default=0):
        return True
    if last is None:
        return False
    has_text = any(rows.texts[j] for j in range(rows.width) if j not in body.typed)
    sizes = (np.abs(np.nan_to_num(_numbers(last.column(j)))) for j in _valued(record, body))
    return has_text or any(size[-1] > 2 * size[:-1].max() for size in sizes)


def _numbers(cells: pa.ChunkedArray) -> Floats:
    if pa.types.is_floating(cells.type):
        return cells.to_numpy()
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
