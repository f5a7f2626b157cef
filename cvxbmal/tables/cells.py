"""Reading a column of text as numbers or categories."""

from collections.abc import Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.errors import InputError

_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "null", "?", ".", "-", "<na>"])


def _grammar(point: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '’\x{{a0}}\x{{202f}}]\d{{3}})+)"
    return rf"^[+\-−]?({whole}([{point}]\d*)?|[{point}]\d+|(?i:inf|infinity))([eE][+-]?\d+)?$"


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def trimmed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the cells without surrounding spaces, and with the usual marks for missing made null."""
    if pc.any(pc.starts_with(cells, ' "')).as_py():  # a space hides the quotes from the parser
        cells = pc.replace_substring_regex(cells, r'^ "\s*(.*?)"\s*$', r"\1")
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), _MISSING), None, cells)


def plain_numbers(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Return the column as numbers if every cell is one as a program would write it."""
    try:
        pc.cast(cells[:100], pa.float64())  # a failure is much cheaper to find here
        return pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        return None


def decimal_mark(columns: Sequence[tuple[str, pa.ChunkedArray]], source: str) -> str:
    """Return the file's decimal mark, from cells that can be read only one way."""
    unclear = None
    votes = dict.fromkeys(_NUMBER, 0)
    with_commas = [(name, cells) for name, cells in columns if pc.any(pc.match_substring(cells, ",")).as_py()]
    for name, cells in columns if with_commas else ():
        point, comma = (pc.match_substring_regex(cells, pattern) for pattern in _NUMBER.values())
        if 2 * _count(pc.or_(point, comma)) <= len(cells) - cells.null_count:
            continue
        votes["."] += _count(pc.and_not(point, comma))
        votes[","] += _count(pc.and_not(comma, point))
        either = cells.filter(pc.and_(pc.and_(point, comma), pc.match_substring(cells, ",")))
        unclear = unclear or (len(either) and (name, either[0].as_py()))
    if unclear and not any(votes.values()):
        raise InputError(
            f"In column {unclear[0]!r} of {source}, the comma in {unclear[1]!r} could mark decimals or "
            "thousands: pass --decimal , or --decimal . to say which is the decimal mark."
        )
    return max(votes, key=votes.__getitem__)


def numbers(cells: pa.ChunkedArray, decimal: str) -> pa.ChunkedArray:
    """Return the cells that are numbers as such, and the others as null."""
    if decimal == "." and (plain := plain_numbers(cells)) is not None:
        return plain
    cells = pc.if_else(pc.match_substring_regex(cells, _NUMBER[decimal]), cells, None)
    cells = pc.replace_substring_regex(pc.replace_substring(cells, "−", "-"), rf"[^\w+\-{decimal}]", "")
    return pc.cast(pc.replace_substring(cells, ",", "."), pa.float64())


def categories(cells: pa.ChunkedArray, name: str, notes: list[str]) -> pd.Series:
    """Return the column as text, with spellings that differ only by case or spaces made the commonest one."""
    text = cells.to_pandas()
    spellings: dict[str, str] = {}
    merged = {}
    for spelling in text.value_counts().index:
        usual = spellings.setdefault(folded(spelling), spelling)
        if usual != spelling:
            merged[spelling] = usual
    if not merged:
        return text
    variant, usual = next(iter(merged.items()))
    more = f", and {len(merged) - 1:,} more like it" if len(merged) > 1 else ""
    notes.append(f"In column {name!r}, {variant!r} was read as {usual!r}{more}.")
    return text.map(merged).fillna(text)


def folded(text: str) -> str:
    return " ".join(text.casefold().split())


def _count(flags: pa.ChunkedArray) -> int:
    return pc.sum(flags).as_py() or 0
