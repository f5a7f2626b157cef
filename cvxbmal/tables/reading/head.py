"""Where a table starts: below any comments, metadata or title, at its header, and past a second header or its units.

The rows further down show which columns hold numbers. The data starts at the first record that has numbers there, and
the header is the record above it that is most like a list of names.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError, counted
from cvxbmal.tables.reading.names import numbered, require_distinct, require_few_columns
from cvxbmal.tables.reading.records import Body, Record, is_value, shape_of, skip_notes, usual_width

_HEAD_RECORDS = 400

_UNIT = re.compile(
    r"[(\[].*[)\]]|<[a-z]+>|[^ ]{0,8}[/%°²³$€£][^ ]{0,8}|[kmµμnpcd]?(g|m|l|s|mol|pa|hz|v|w|j|bar)|mm ?hg|bpm|ppm|ppb"
    r"|iu|kcal"
    r"|(year|yr|month|week|day|hour|hr|min|minute|sec|second|unit|count|lb|point|degree|percent)s?|usd|eur|gbp"
    r"|deg ?[cf]"
    r"|(int|float|double|integer|numeric|number|string|text|character|factor|bool|boolean|continuous|discrete)\d*"
    r"|[ymd]{2,4}[-/.].*"
)
_NO_NUMBER = re.compile(
    r"unknown|unk|missing|pending|refused|none|control|baseline|blank|placebo|trace|n\.?[dr]\.?|b[dl][lq]|lo[dq]|not .*"
)
_HEADS_A_COLUMN = re.compile(
    r"id|name|sample|subject|site|group|class|label|type|country|region|well|spectrum|.*[ _]id"
)


@dataclass(frozen=True)
class Head:
    """The start of a table.

    Attributes:
        names: Its columns' names, of which some may be blank.
        start: The place among the records of its first row.
        header: The record that holds the names, if one does.
        skipped: How many records of the rows' own width lie between the header and the first row.
        row_names: Whether the first column is R's row names, for which the header has no cell.
    """

    names: list[str]
    start: int
    body: Body
    header: Record | None = None
    skipped: int = 0
    row_names: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def unfit(self) -> dict[str, str]:
        return {"Unnamed: 1": "holds R's row names"} if self.row_names else {}


def head_length(header: bool | int) -> int:
    """Return how many records `find_head` needs."""
    return _HEAD_RECORDS + (0 if isinstance(header, bool) else header)


def find_head(records: Sequence[Record], header: bool | int, source: str) -> Head:
    """`header` is True to look for one, False if there is none, or else the number of its line."""
    if not records:
        raise InputError(f"{source} is empty: it needs a header line and rows of data.")
    given = None if isinstance(header, bool) else _place_of(records, header, source)
    below = records if given is None else records[given + 1 :] or records
    require_few_columns(width := usual_width(below), source)
    like = _likely_rows(below, width)
    body = Body.of(like[max(len(like) // 3, len(like) > 1) :], width)
    if header is False:
        start = next(
            (j for j, each in enumerate(records) if _fills_a_row(each, width) and not _is_preamble(each, body)), 0
        )
        return Head(numbered(width), start, body, notes=_skipped_above(records[:start], "first row", source))

    start = _first_row(records, body, 0 if given is None else given + 1)
    place = given if given is not None else _header_place(records, start, body, source)
    start = max(start, place + 1) if body.typed or given is not None else place + 1
    start = _past_annotations(records, place + 1, start, body)
    names, row_names = _fitted(_names(records, place, body), width, like)
    require_distinct(names, source)
    notes = _skipped_above(records[:place], "header", source)
    if extra := records[place + 1 : start]:
        notes.append(
            f"Skipped {counted(len(extra), 'line')} below the header of {source}, as a second header or units "
            f"({extra[0]}). Pass --header LINE to take the names from another line."
        )
    return Head(names, start, body, records[place], len(extra), row_names, notes)


def _likely_rows(records: Sequence[Record], width: int) -> list[Record]:
    like = [each for each in records if len(each.cells) == width and not each.is_comment] or list(records)
    wide = [each for each in like if any(each.keys[2:]) and each.keys[0][-1:] != ":"]  # a sheet pads its metadata
    return like[like.index(wide[0]) :] if len(wide) > 3 else like


def _fitted(names: list[str], width: int, rows: Sequence[Record]) -> tuple[list[str], bool]:
    """Return the names padded or trimmed to the rows' width, and whether the first column is R's row names."""
    if len(names) == width - 1:
        row_names = any(each.keys[-1] for each in rows)
        return ["", *names] if row_names else [*names, ""], row_names
    while len(names) > width and not names[-1]:
        names = names[:-1]
    return names, False


def _place_of(records: Sequence[Record], line: int, source: str) -> int:
    for place, record in enumerate(records):
        if record.line == line:
            return place
    raise InputError(f"Line {line} of {source} is empty or past its end: give the header's line, counted from 1.")


def _skipped_above(records: Sequence[Record], what: str, source: str) -> list[str]:
    return skip_notes(len(records), "line", f"above the {what} of {source}, from {records[0]}") if records else []


def _fills_a_row(record: Record, width: int) -> bool:
    """A title fills one cell, or far fewer than a row."""
    index_first = width == 2 and not record.cells[0].strip()
    return len(record.cells) == width and (width == 1 or index_first or record.filled > max(1, width // 3))


def _is_preamble(record: Record, body: Body) -> bool:
    """Whether it is a comment, or a title or a setting in the first two cells of a wider table."""
    first = record.keys[0]
    if record.is_comment or (first.endswith(":") and record.filled <= 2):
        return not body.recognises(record)
    narrow = not any(map(str.strip, record.cells[2:])) and any(any(each.keys[2:]) for each in body.rows)
    return narrow and bool(first) and not is_value(first) and not body.recognises(record)


def _first_row(records: Sequence[Record], body: Body, least: int) -> int:
    """Return the place of the first record that has values, and no strange words, where the rows have values."""

    def is_row(record: Record) -> bool:
        values, words = body.census(record)
        return len(record.cells) == body.width and values > 0 and not words and not _is_preamble(record, body)

    start = next((j for j in range(least, len(records)) if is_row(records[j])), least)
    # Metadata may have numbers too, as in "Gain,2". It comes before a header, which has none where the rows do.
    for j in range(start + 1, min(start + 60, len(records) - 1) if not least else 0):
        if _heads_the_rows(records[j], records[start:j], body):
            return _first_row(records, body, j + 1)
    return start


def _heads_the_rows(record: Record, above: Sequence[Record], body: Body) -> bool:
    """Whether it is a header, and the records above it are metadata."""
    values, words = body.census(record)
    named = len(record.cells) == body.width == record.filled and not values and len(set(words)) == len(body.typed)
    if not named or any(is_value(each.keys[0]) for each in above):
        return False
    if words and record.after_gap and not any(map(body.recognises, [*above, record])):
        return True
    return 0 in body.typed and all(each.keys[0] for each in above)


def _header_place(records: Sequence[Record], start: int, body: Body, source: str) -> int:
    if not body.typed:
        return _header_over_text(records, body, source)
    first = records[start]
    plain = [j for j in range(start) if _could_name(records[j], body) and not _is_preamble(records[j], body)]
    if not any(_is_good_header(records[j], body) for j in plain) and _names_with_numbers(first, body):
        return start
    if places := plain or _commented_header(records, start, body):
        place = _likeliest_header(records, places, body)
        _require_names(records[place], first, body, source)
        _require_one_table(records[:place], source)
        return place
    if start == 1 and records[0].filled > 2 and not records[0].is_comment:
        return 0  # a header with too few or too many names, which the first row will show
    raise _no_header(first, source)


def _header_over_text(records: Sequence[Record], body: Body, source: str) -> int:
    """With no numbers to go by, the first full record is the header, unless all its cells come again below."""
    place = next((j for j, each in enumerate(records) if _could_name(each, body) and not each.is_comment), 0)
    first = records[place]
    others = [each.keys for each in records[place:] if len(each.cells) == len(first.cells) and each.keys != first.keys]
    telling = len(others) > 3 and body.width > 2 and max(map(len, first.keys)) > 1
    if telling and all(key in column for key, column in zip(first.keys, zip(*others, strict=True), strict=True)):
        raise _no_header(first, source)
    return place


def _commented_header(records: Sequence[Record], start: int, body: Body) -> list[int]:
    """A comment just above the rows can be the header, as NumPy writes it, if nothing else is."""
    last = records[start - 1]
    return [start - 1] if start and _could_name(last, body) and _fits_exactly(last, body) else []


def _is_good_header(record: Record, body: Body) -> bool:
    return _is_complete(record, body) and _likeness_to_names(record, body) > 0.3


def _likeliest_header(records: Sequence[Record], places: list[int], body: Body) -> int:
    places = [j for j in places if not _is_odd_row(records[j], body)] or places[:1]
    places = [j for j in places if _is_complete(records[j], body)] or places[-1:]
    gap = max((j for j in places if records[j].after_gap), default=0)
    return max((j for j in places[::-1] if j >= gap), key=lambda j: round(_likeness_to_names(records[j], body), 1))


def _require_names(header: Record, first: Record, body: Body, source: str) -> None:
    """Refuse a header that is only a title, or a row of data."""
    if _is_title(header, body) and any(map(is_value, header.cells[-1].split())):
        raise _no_header(first, source)
    values, words = body.census(header)
    like_a_row = any(map(_NO_NUMBER.fullmatch, words)) or body.recognises(header)
    if values > len(words) and like_a_row and not _is_ordered(header, body, True):
        raise _no_header(header, source)


def _fits_exactly(record: Record, body: Body) -> bool:
    names = _uncommented(record, body)
    if len(names) == body.width - 1 and not record.is_comment:  # two names, over R's row names or a last separator
        firsts = [each.keys[0] for each in body.rows]
        named = len(set(firsts)) == len(firsts) or not any(each.keys[-1] for each in body.rows)
        return named and _likeness_to_names(record, body) >= 0.3
    return len(names) == body.width == sum(bool(name.strip()) for name in names) and record.keys[0][-1:] != ":"


def _is_odd_row(record: Record, body: Body) -> bool:
    """Whether it is a row of data, though it has words or blanks for some numbers."""
    values, words = body.census(record)
    return values >= len(words) or body.recognises(record) or any(map(_NO_NUMBER.fullmatch, words))


def _could_name(record: Record, body: Body) -> bool:
    cells = _uncommented(record, body)
    values, words = body.census(Record(0, cells))
    short = (
        len(cells) == body.width - 1 and all(map(str.strip, cells)) and (body.width > 2 or len(cells[0].split()) == 1)
    )
    padded = len(cells) > body.width and not any(map(str.strip, cells[body.width :]))
    full = _fills_a_row(Record(0, cells[: body.width] if padded else cells), body.width)
    return (full and bool(words or not values)) or (short and not values)


def _uncommented(record: Record, body: Body) -> list[str]:
    if not record.is_comment:
        return record.cells
    if record.cells[0].strip() == "#" and len(record.cells) == body.width + 1:
        return [cell.removesuffix(",") for cell in record.cells[1:]]
    one_format = len(body.typed) == body.width and len({len(key.partition(".")[2]) for key in body.rows[-1].keys}) == 1
    bare = re.fullmatch(r"# (\w+)", record.cells[0]) if one_format else None  # as NumPy's savetxt writes them
    return [bare[1], *record.cells[1:]] if bare else record.cells


def _is_complete(record: Record, body: Body) -> bool:
    """Whether it has a name of its own for each column that holds anything, but perhaps the first."""
    names = [cell.strip() for cell in record.cells]
    needed = [j for j in range(1, len(names)) if j < body.width and any(each.keys[j] for each in body.rows)]
    return all(names[j] for j in needed) and len(set(filter(None, names))) == record.filled


def _is_title(record: Record, body: Body) -> bool:
    """Whether a comma with a space after it, which the rows do not have, has split a sentence."""
    spaced_rows = any(cell.startswith(" ") for each in body.rows[:5] for cell in each.cells[1:])
    return not spaced_rows and " " in record.keys[0] and all(cell[:1] in " " for cell in record.cells[1:])


def _likeness_to_names(record: Record, body: Body) -> float:
    cells = [(cell, key) for cell, key in zip(record.cells, record.keys, strict=True) if cell.strip()]

    def likeness(cell: str, key: str) -> float:
        if not key or is_value(key) or _UNIT.fullmatch(key) or key[0] == "{" or key[-1] == ":":
            return 0.0
        return (0.9 if " " in key else 1.0) - (len(key) > 24 or key[-1] == "?") / 2

    return (
        sum(likeness(*pair) for pair in cells) / len(cells)
        - (len(record.cells) != body.width) / 2
        - _is_title(record, body)
    )


def _names_with_numbers(record: Record, body: Body) -> bool:
    """Whether a record with numbers in it is a header all the same, as one of years or wavelengths is."""
    texts = [j for j in range(body.width) if j not in body.typed and record.keys[j]]
    blank_corner = not record.cells[0].strip() and all(each.keys[0] for each in body.rows)
    if not (texts or blank_corner) or body.recognises(record) or not _is_complete(record, body):
        return False
    # A text that is unlike all others in its column is a name.
    if any(2 * len(set(map(shape_of, body.texts[j]))) <= body.texts[j].total() for j in texts) and _is_ordered(
        record, body, False
    ):
        return True
    return _is_ordered(record, body, True)


def _is_ordered(record: Record, body: Body, regular: bool) -> bool:
    """Whether its numbers rise or fall, and if `regular`, are also evenly spaced or unlike those below them."""
    places = [j for j in sorted(body.typed) if j < len(record.keys) and is_value(record.keys[j])]
    try:
        numbers = np.array([float(record.keys[j].replace(",", ".")) for j in places])
    except ValueError:  # dates, or numbers with units, over columns of plain numbers
        return not any(_shaped_as_column(record, body, j) for j in places)
    unlike = not np.any(numbers % 1) and all(_has_fractions(body, j) for j in places)
    if not _is_monotonic(numbers):
        return unlike and len(places) > 2
    if unlike or _are_years_or_even(numbers):
        return True
    return not regular and (len(numbers) > 4 or any(map(_HEADS_A_COLUMN.fullmatch, record.keys)))


def _shaped_as_column(record: Record, body: Body, j: int) -> bool:
    return any(shape_of(record.keys[j]) == shape_of(each.keys[j]) for each in body.rows)


def _has_fractions(body: Body, j: int) -> bool:
    return bool(np.mean([bool(re.search(r"[.,]\d", each.keys[j])) for each in body.rows]) > 0.7)


def _is_monotonic(numbers: Floats) -> bool:
    steps = np.diff(numbers)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def _are_years_or_even(numbers: Floats) -> bool:
    years = np.all((numbers % 1 == 0) & (numbers > 1800) & (numbers < 2200))
    return bool(years) or (len(numbers) > 2 and all(abs(b - a) <= 0.1 * abs(a) for a, b in pairwise(np.diff(numbers))))


def _no_header(first: Record, source: str) -> InputError:
    return InputError(
        f"Line {first.line} of {source} looks like data, not names ({first}): pass --no-header if it is data, "
        f"or --header {first.line} if it is the header."
    )


def _require_one_table(skipped: Sequence[Record], source: str) -> None:
    for width, run in groupby((each for each in skipped if not each.is_comment), key=lambda each: len(each.cells)):
        rows = [each for each in run if sum(map(is_value, each.keys)) > 1]
        if width > 2 and len(rows) > 3:
            raise InputError(
                f"{source} has rows of numbers from line {rows[0].line}, and then other rows under a new header: "
                "keep one table in the file, or pass --header LINE for the last."
            )


def _past_annotations(records: Sequence[Record], least: int, start: int, body: Body) -> int:
    """Return the place of the first row. Between the header and `start`, only units and the like are not rows."""
    imports = [j for j in range(least, min(least + 3, len(records))) if records[j].cells[0].startswith('{"ImportId"')]
    least = imports[-1] + 1 if imports else least
    return next((j for j in range(least, start) if not _is_annotation(records[j], body)), max(start, least))


def _is_annotation(record: Record, body: Body) -> bool:
    """Whether it is a rule, a comment, a line of units, or a second header."""
    values, words = body.census(record)
    rule = all(re.fullmatch(r"[-=_:+ ]*", cell) for cell in record.cells) and "--" in "".join(record.cells)
    if rule or (record.is_comment and not values):
        return True
    named = not values and len(words) > 1 and not any(map(_NO_NUMBER.fullmatch, words))
    units = len(words) > values and all(map(_UNIT.fullmatch, words))
    return len(record.cells) == body.width and (units or named) and not body.recognises(record)


def _names(records: Sequence[Record], place: int, body: Body) -> list[str]:
    """Return the header's names. Where they are blank or repeated, those of the line above complete them."""
    names = [cell.strip() for cell in _uncommented(records[place], body)]
    upper = records[place - 1] if place and not records[place].after_gap else None
    if (
        upper is None
        or (_is_complete(records[place], body) and names[0])
        or len(upper.cells) != len(names)
        or upper.filled < 2
    ):
        return names
    groups, group = [], ""
    for cell in upper.cells:
        groups.append(group := cell.strip() or group)
    return [
        f"{group} {name}".strip() if name and names.count(name) > 1 else name or cell.strip()
        for group, name, cell in zip(groups, names, upper.cells, strict=True)
    ]
