"""Reading a column of text as numbers or categories."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.errors import InputError

MOST_SPELLINGS = 20_000
SIGNS = "$€£¥%"
MISSING_MARKS = ["", "na", "n/a", "#n/a", "nan", "null", "?", ".", "-", "<na>"]
# A spreadsheet's errors, which a workbook's reader gives as blanks.
MISSING_MARKS += ["#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!", "#nv", "#wert!"]
MISSING_MARKS += ["#zahl!", "#bezug!", "#valeur!", "#n/d", "#¡valor!", "#¡div/0!", "#n/b", "err:502", "err:504"]
TRUE = {"true", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro", "prawda", "pravda", "sant", "sand", "sann"}
TRUE |= {"tosi", "igaz", "doğru", "истина"}
FALSE = {"false", "falsch", "faux", "falso", "onwaar", "fałsz", "nepravda", "falskt", "falsk", "usann", "epätosi"}
FALSE |= {"hamis", "yanlış", "yanliş", "ложь"}
_MISSING = pa.array(MISSING_MARKS)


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


def undressed(cells: pa.ChunkedArray, sign: str) -> pa.ChunkedArray:
    """Return trimmed cells without the sign of a currency or a percentage. An accountant's brackets become a minus."""
    cells = pc.replace_substring_regex(cells, rf"[\s\x{{a0}}\x{{202f}}]*[{sign}][\s\x{{a0}}]*", "")
    return pc.replace_substring_regex(cells, r"^\((.*)\)$", r"-\1")


def plain_numbers(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Return the column as numbers if every cell is one as a program would write it."""
    try:
        pc.cast(cells[:100], pa.float64())  # a failure is much cheaper to find here
        return pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        return None


@dataclass(frozen=True)
class Tally:
    """What some cells of one column could be.

    Attributes:
        present: How many are not missing.
        plain: Whether all of those are numbers as a program would write them.
        point: How many are numbers if the decimal mark is a point.
        comma: How many are if it is a comma.
        both: How many are either way.
        unclear: One of those with a comma in it, which is a different number each way.
        dotted: One of those with a point in it.
        grouping: The marks that some cell proves to separate thousands, as the comma in 1,200.5 does.
        digits: The most digits before the decimal mark, in a number that has one reading.
        dressed: For each sign of a currency or a percentage, how many cells are numbers but for it.
        spellings: How often each text occurs, or None if there are too many.
    """

    present: int
    plain: bool
    point: int
    comma: int
    both: int
    unclear: str | None
    dotted: str | None
    grouping: frozenset[str]
    digits: int
    dressed: Counter[str]
    spellings: Counter[str] | None

    @staticmethod
    def of(cells: pa.ChunkedArray) -> "Tally":
        values, counts = pc.value_counts(cells).flatten()
        values = trimmed(pa.chunked_array([values]))
        values, counts = values.drop_null(), counts.filter(pc.is_valid(values)).to_numpy()
        point, comma = (pc.match_substring_regex(values, pattern).to_numpy() for pattern in _NUMBER.values())
        unclear, dotted = (values.filter(point & comma & pc.match_substring(values, mark).to_numpy()) for mark in ",.")
        clear = values.filter(point != comma)
        grouping = [mark for mark in ",." if pc.any(pc.match_substring_regex(clear, rf"[{mark}]\d{{3}}[.,]")).as_py()]
        whole = values.filter(point & comma & ~pc.match_substring_regex(values, "[.,]").to_numpy())
        leading = pc.replace_substring_regex(
            pa.chunked_array([*clear.chunks, *whole.chunks], pa.string()), r"^\D+|[.,].*", ""
        )
        dressed, words = Counter[str](), values.filter(~(point | comma))
        for sign in (sign for sign in SIGNS if pc.any(pc.match_substring(words, sign)).as_py()):
            bare = undressed(words, sign)
            fits = pc.or_(*(pc.match_substring_regex(bare, pattern) for pattern in _NUMBER.values()))
            dressed[sign] = int(counts[~(point | comma)][fits.to_numpy()].sum())
        spellings: Counter[str] | None = None
        if len(values) <= MOST_SPELLINGS:
            spellings = Counter()
            for value, count in zip(values.to_pylist(), counts.tolist(), strict=True):
                spellings[value] += count
        return Tally(
            int(counts.sum()),
            plain_numbers(values) is not None,
            int(counts[point].sum()),
            int(counts[comma].sum()),
            int(counts[point & comma].sum()),
            unclear[0].as_py() if len(unclear) else None,
            dotted[0].as_py() if len(dotted) else None,
            frozenset(grouping),
            pc.max(pc.utf8_length(leading)).as_py() or 0,
            dressed,
            spellings,
        )

    def __add__(self, other: "Tally") -> "Tally":
        spellings = None if self.spellings is None or other.spellings is None else self.spellings + other.spellings
        return Tally(
            self.present + other.present,
            self.plain and other.plain,
            self.point + other.point,
            self.comma + other.comma,
            self.both + other.both,
            self.unclear or other.unclear,
            self.dotted or other.dotted,
            self.grouping | other.grouping,
            max(self.digits, other.digits),
            self.dressed + other.dressed,
            spellings if len(spellings or ()) <= MOST_SPELLINGS else None,
        )

    @property
    def is_mostly_numbers(self) -> bool:
        return 2 * (self.point + self.comma - self.both) > self.present


def decimal_mark(tallies: Mapping[str, Tally], source: str, semicolons: bool) -> str:
    """Return the file's decimal mark, from cells that can be read only one way.

    A file separated by semicolons may well come from a land of decimal commas, so there even 1.234 is unclear.
    """
    numeric = {name: tally for name, tally in tallies.items() if tally.is_mostly_numbers}
    points, commas = sum(t.point - t.both for t in numeric.values()), sum(t.comma - t.both for t in numeric.values())
    for name, tally in numeric.items():
        if (cell := tally.unclear or (tally.dotted if semicolons else None)) and not points + commas:
            raise InputError(
                f"In column {name!r} of {source}, the {'comma' if tally.unclear else 'point'} in {cell!r} could "
                "mark decimals or thousands: pass --decimal , or --decimal . to say which is the decimal mark."
            )
    return "," if commas > points else "."


def check_thousands(tally: Tally, decimal: str, semicolons: bool, where: str, notes: list[str]) -> None:
    """Note a cell such as 1,055 that is to be read as thousands, or refuse it if its column speaks against that."""
    other, cell = (",", tally.unclear) if decimal == "." else (".", tally.dotted)
    if cell is None or other in tally.grouping:
        return
    has_fractions = (
        tally.point > tally.both or tally.dotted if decimal == "." else tally.comma > tally.both or tally.unclear
    )
    if (has_fractions and tally.digits < 3) or (semicolons and other == ","):
        raise InputError(
            f"In {where}, {cell!r} could be {cell.replace(other, '')} or a fraction, as other numbers have "
            f"{decimal!r} for a decimal mark: correct it, or pass --decimal , or --decimal . to say which it is."
        )
    notes.append(
        f"In {where}, {cell!r} was read as {cell.replace(other, '')}, since other numbers have {decimal!r} for a "
        f"decimal mark. If that is wrong, pass --decimal {other}"
    )


def numbers(cells: pa.ChunkedArray, decimal: str) -> pa.ChunkedArray:
    """Return the cells that are numbers as such, and the others as null."""
    if decimal == "." and (plain := plain_numbers(cells)) is not None:
        return plain
    cells = pc.if_else(pc.match_substring_regex(cells, _NUMBER[decimal]), cells, None)
    cells = pc.replace_substring_regex(pc.replace_substring(cells, "−", "-"), rf"[^\w+\-{decimal}]", "")
    return pc.cast(pc.replace_substring(cells, ",", "."), pa.float64())


def merged_spellings(counts: Mapping[str, int], name: str, notes: list[str], remedy: str) -> dict[str, str]:
    """Map each spelling that differs from another only by case, spaces or Unicode form to the commonest of them."""
    usual: dict[str, str] = {}
    merged = {}
    for spelling in sorted(counts, key=lambda text: (-counts[text], text)):
        if usual.setdefault(folded(spelling), spelling) != spelling:
            merged[spelling] = usual[folded(spelling)]
    if merged:
        variant, common = next(iter(merged.items()))
        more = f", and {len(merged) - 1:,} more like it" if len(merged) > 1 else ""
        notes.append(f"In column {name!r}, {variant!r} was read as {common!r}{more}. If they differ, {remedy}.")
    return merged


def categories(cells: pa.ChunkedArray, merged: Mapping[str, str], signs: bool) -> pa.ChunkedArray:
    """Return the cells trimmed, and in their usual spelling. Among `signs`, a dash is a minus and not a gap."""
    coded = pc.dictionary_encode(cells.combine_chunks())
    texts = trimmed(spellings := pa.chunked_array([coded.dictionary]))
    if signs:
        texts = pc.if_else(pc.equal(pc.utf8_trim_whitespace(spellings), "-"), "-", texts)
    if merged:
        texts = pa.chunked_array([[merged.get(text, text) for text in texts.to_pylist()]], pa.string())
    return texts.take(coded.indices)


def is_sign(cell: object) -> bool:
    """Whether it is a grade such as + or ++, beside which a dash is a minus and not a gap."""
    return isinstance(cell, str) and "+" in cell and not cell.strip("+-±/() '")


def truth(text: str) -> bool | None:
    """Return what a spreadsheet's TRUE or FALSE means, in any of its languages, and None for other text."""
    word = folded(text)
    return True if word in TRUE else False if word in FALSE else None


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
