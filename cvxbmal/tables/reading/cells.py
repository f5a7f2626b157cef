"""Reading a column of text as numbers or categories."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.errors import InputError

MOST_SPELLINGS = 20_000
SYMBOLS = "$€£¥%"
MISSING_MARKS = ["", "na", "n/a", "#n/a", "nan", "null", "?", ".", "-", "<na>"]
# A spreadsheet's errors, which a workbook's reader gives as blanks.
MISSING_MARKS += ["#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!", "#nv", "#wert!"]
MISSING_MARKS += ["#zahl!", "#bezug!", "#valeur!", "#n/d", "#¡valor!", "#¡div/0!", "#n/b", "err:502", "err:504"]
TRUE = {"true", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro", "prawda", "pravda", "sant", "sand", "sann"}
TRUE |= {"tosi", "igaz", "doğru", "истина"}
FALSE = {"false", "falsch", "faux", "falso", "onwaar", "fałsz", "nepravda", "falskt", "falsk", "usann", "epätosi"}
FALSE |= {"hamis", "yanlış", "yanliş", "ложь"}
_MISSING, _WRITTEN = pa.array(MISSING_MARKS), pa.array(["", "NA", "N/A", "#N/A", "NULL", "null", ".", "?"])


def _grammar(point: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '’\x{{a0}}\x{{202f}}]\d{{3}})+)"
    return rf"^[+\-−]?({whole}([{point}]\d*)?|[{point}]\d+|(?i:inf|infinity))([eE][+-]?\d+)?$"


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
# Text that does not match this is no number, with any decimal mark or symbol.
_LIKE_A_NUMBER = r"^[^a-df-zA-DF-Z]*$|(?i:inf|nan)"


def trimmed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the cells without surrounding spaces, and with the usual marks for missing made null."""
    if pc.any(pc.starts_with(cells, ' "')).as_py():  # a space hides the quotes from the parser
        cells = pc.replace_substring_regex(cells, r'^ "\s*(.*?)"\s*$', r"\1")
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), _MISSING), None, cells)


def with_gaps(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the cells with the marks for missing that programs write made null. It is far quicker than `trimmed`."""

    def marked(chunk: pa.Array) -> pa.Array:
        short = pc.less_equal(pc.binary_length(chunk), 4)
        present = pc.replace_with_mask(pc.invert(short), short, pc.invert(pc.is_in(chunk.filter(short), _WRITTEN)))
        return pa.Array.from_buffers(chunk.type, len(chunk), [present.buffers()[1], *chunk.buffers()[1:]])

    is_plain = not (cells.null_count or any(chunk.offset for chunk in cells.chunks))
    return pa.chunked_array(map(marked, cells.chunks), cells.type) if is_plain else cells


def without_symbol(cells: pa.ChunkedArray, symbol: str) -> pa.ChunkedArray:
    """Return trimmed cells without a currency's symbol or a percent sign. An accountant's brackets become a minus."""
    cells = pc.replace_substring_regex(cells, rf"[\s\x{{a0}}\x{{202f}}]*[{symbol}][\s\x{{a0}}]*", "")
    return pc.replace_substring_regex(cells, r"^\((.*)\)$", r"-\1")


def plain_numbers(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Return the column as numbers if every cell is one as a program would write it."""
    try:
        pc.cast(cells[:100], pa.float64())  # a failure is much cheaper to find here
        return pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        return None


def factorized(cells: pa.ChunkedArray) -> tuple[pa.ChunkedArray, pa.Array]:
    """Return texts, of which the last is null, and each cell's place among them. Some may be unused, or come twice."""
    is_coded = pa.types.is_dictionary(cells.type)
    cells = cells if is_coded else pc.dictionary_encode(cells.cast(pa.string()))
    cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    texts, codes = cells.dictionary.cast(pa.string()), cells.indices
    codes = codes.cast(pa.int32()).fill_null(len(texts)) if codes.null_count else codes
    return pa.chunked_array([texts, pa.nulls(1, pa.string())]), codes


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
        with_symbol: For each symbol of a currency or a percentage, how many cells are numbers but for it.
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
    with_symbol: Counter[str]
    spellings: Counter[str] | None

    @staticmethod
    def of(cells: pa.ChunkedArray) -> "Tally":
        values, codes = factorized(cells)
        values, counts = trimmed(values), np.bincount(codes.to_numpy(), minlength=len(values))
        used = pc.is_valid(values).to_numpy() & (counts > 0)
        values, counts = values.filter(used), counts[used]
        present, spellings = int(counts.sum()), None
        if len(values) <= MOST_SPELLINGS:
            spellings = Counter[str]()
            for value, count in zip(values.to_pylist(), counts.tolist(), strict=True):
                spellings[value] += count
        # Most columns are all digits or all words, and need none of the patterns below.
        if pc.all(pc.ascii_is_decimal(values), min_count=0).as_py():
            digits = pc.max(pc.binary_length(values)).as_py() or 0
            return Tally(
                present, True, present, present, present, None, None, frozenset(), digits, Counter(), spellings
            )
        if not pc.any(pc.match_substring_regex(values, _LIKE_A_NUMBER)).as_py():
            return Tally(present, False, 0, 0, 0, None, None, frozenset(), 0, Counter(), spellings)
        point, comma = (pc.match_substring_regex(values, pattern).to_numpy() for pattern in _NUMBER.values())
        unclear, dotted = (values.filter(point & comma & pc.match_substring(values, mark).to_numpy()) for mark in ",.")
        clear = values.filter(point != comma)
        grouping = [mark for mark in ",." if pc.any(pc.match_substring_regex(clear, rf"[{mark}]\d{{3}}[.,]")).as_py()]
        whole = values.filter(point & comma & ~pc.match_substring_regex(values, "[.,]").to_numpy())
        leading = pc.replace_substring_regex(
            pa.chunked_array([*clear.chunks, *whole.chunks], pa.string()), r"^\D+|[.,].*", ""
        )
        with_symbol, words = Counter[str](), values.filter(~(point | comma))
        for symbol in (each for each in SYMBOLS if pc.any(pc.match_substring(words, each)).as_py()):
            bare = without_symbol(words, symbol)
            fits = pc.or_(*(pc.match_substring_regex(bare, pattern) for pattern in _NUMBER.values()))
            with_symbol[symbol] = int(counts[~(point | comma)][fits.to_numpy()].sum())
        return Tally(
            present,
            plain_numbers(values) is not None,
            int(counts[point].sum()),
            int(counts[comma].sum()),
            int(counts[point & comma].sum()),
            unclear[0].as_py() if len(unclear) else None,
            dotted[0].as_py() if len(dotted) else None,
            frozenset(grouping),
            pc.max(pc.utf8_length(leading)).as_py() or 0,
            with_symbol,
            spellings,
        )

    def __add__(self, other: "Tally") -> "Tally":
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
            self.with_symbol + other.with_symbol,
            pooled(self.spellings, other.spellings),
        )

    def fits(self, decimal: str) -> bool:
        """Whether every cell is a number with this decimal mark."""
        return (self.point if decimal == "." else self.comma) == self.present

    @property
    def is_mostly_numbers(self) -> bool:
        return 2 * (self.point + self.comma - self.both) > self.present

    @property
    def is_free_text(self) -> bool:
        """Whether these cells are so many different words that no others could change how the column is read."""
        return self.spellings is None and not (self.plain or self.is_mostly_numbers or self.with_symbol)


def summed(blocks: list[list[Any]]) -> list[Any]:
    """Return each column's tally, from those of each block."""
    return [sum(column[1:], column[0]) for column in zip(*blocks, strict=True)]


def pooled(first: Counter[str] | None, second: Counter[str] | None) -> Counter[str] | None:
    """Return the sum of two counts of spellings. None stands for too many."""
    return None if first is None or second is None or len(both := first + second) > MOST_SPELLINGS else both


def decimal_mark(tallies: Mapping[str, Tally], source: str, semicolons: bool) -> str:
    """Return the file's decimal mark, from cells that can be read only one way.

    A file separated by semicolons may well come from a land of decimal commas, so there even 1.234 is unclear.
    """
    numeric = {name: tally for name, tally in tallies.items() if tally.is_mostly_numbers}
    points, commas = sum(t.point - t.both for t in numeric.values()), sum(t.comma - t.both for t in numeric.values())
    for name, tally in numeric.items():
        if (cell := tally.unclear or (tally.dotted if semicolons else None)) and not points + commas:
            raise unclear_mark(f"column {name!r} of {source}", cell)
    return "," if commas > points else "."


def unclear_mark(where: str, cell: str) -> InputError:
    return InputError(
        f"In {where}, the {'comma' if ',' in cell else 'point'} in {cell!r} could mark decimals or thousands: "
        "pass --decimal , or --decimal . to say which is the decimal mark."
    )


def check_thousands(tally: Tally, decimal: str, semicolons: bool, where: str) -> list[str]:
    """Note a cell such as 1,055 that is to be read as thousands, or refuse it if its column speaks against that."""
    other, cell = (",", tally.unclear) if decimal == "." else (".", tally.dotted)
    if cell is None or other in tally.grouping:
        return []
    has_fractions = (
        tally.point > tally.both or tally.dotted if decimal == "." else tally.comma > tally.both or tally.unclear
    )
    if (has_fractions and tally.digits < 3) or (semicolons and other == ","):
        raise InputError(
            f"In {where}, {cell!r} could be {cell.replace(other, '')} or a fraction, as other numbers have "
            f"{decimal!r} for a decimal mark: correct it, or pass --decimal , or --decimal . to say which it is."
        )
    return [
        f"In {where}, {cell!r} was read as {cell.replace(other, '')}, since other numbers have {decimal!r} for a "
        f"decimal mark. If that is wrong, pass --decimal {other}"
    ]


def numbers(cells: pa.ChunkedArray, decimal: str) -> pa.ChunkedArray:
    """Return the cells that are numbers as such, and the others as null."""
    if decimal == "." and (plain := plain_numbers(cells)) is not None:
        return plain
    cells = pc.if_else(pc.match_substring_regex(cells, _NUMBER[decimal]), cells, None)
    cells = pc.replace_substring_regex(pc.replace_substring(cells, "−", "-"), rf"[^\w+\-{decimal}]", "")
    return pc.cast(pc.replace_substring(cells, ",", "."), pa.float64())


def merged_spellings(counts: Mapping[str, int], name: str, remedy: str) -> tuple[dict[str, str], list[str]]:
    """Map each spelling that differs from another only by case, spaces or Unicode form to the commonest of them."""
    usual: dict[str, str] = {}
    merged = {}
    for spelling in sorted(counts, key=lambda text: (-counts[text], text)):
        if usual.setdefault(folded(spelling), spelling) != spelling:
            merged[spelling] = usual[folded(spelling)]
    if not merged:
        return {}, []
    variant, common = next(iter(merged.items()))
    more = f", and {len(merged) - 1:,} more like it" if len(merged) > 1 else ""
    return merged, [f"In column {name!r}, {variant!r} was read as {common!r}{more}. If they differ, {remedy}."]


def categories(spellings: pa.ChunkedArray, merged: Mapping[str, str], signs: bool) -> pa.ChunkedArray:
    """Return the texts trimmed, and in their usual spelling. Among `signs`, a dash is a minus and not a gap."""
    texts = trimmed(spellings)
    if signs:
        texts = pc.if_else(pc.equal(pc.utf8_trim_whitespace(spellings), "-"), "-", texts)
    if merged:
        texts = pa.chunked_array([[merged.get(text, text) for text in texts.to_pylist()]], pa.string())
    return texts


def is_sign(cell: object) -> bool:
    """Whether it is a grade such as + or ++, beside which a dash is a minus and not a gap."""
    return isinstance(cell, str) and "+" in cell and not cell.strip("+-±/() '")


def truth(text: str) -> bool | None:
    """Return what a spreadsheet's TRUE or FALSE means, in any of its languages, and None for other text."""
    word = folded(text)
    return True if word in TRUE else False if word in FALSE else None


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
