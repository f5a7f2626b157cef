"""Deciding, over a whole file, whether each column of text holds numbers or categories, and reading it so."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.partitions import Partitions, reduced
from cvxbmal.tables.codes import are_text_codes, as_integers, has_long
from cvxbmal.tables.dtypes import as_text, from_arrow
from cvxbmal.tables.formats.request import Request
from cvxbmal.tables.pieces import Piece
from cvxbmal.tables.reading.cells import (
    Tally,
    categories,
    check_thousands,
    decimal_mark,
    is_sign,
    merged_spellings,
    numbers,
    trimmed,
    undressed,
)
from cvxbmal.tables.reading.foot import TOTAL

_FEW_AMOUNTS = 10


@dataclass(frozen=True)
class Column:
    """How one column of a file is read.

    Attributes:
        stored: The name under which the pieces hold its cells.
        parsed: The name under which they hold it as numbers, if it was parsed when the file was read.
        decimal: The decimal mark, if it is text that spells numbers.
        merged: The spellings to replace, if it is text that does not.
        signs: Whether that text includes +, so that - is a category.
        dress: The sign of a currency or a percentage that its numbers have.
    """

    stored: str
    parsed: str | None = None
    decimal: str | None = None
    merged: dict[str, str] | None = None
    signs: bool = False
    dress: str | None = None

    def bare(self, block: pa.Table) -> pa.ChunkedArray:
        cells = block[self.stored].cast(pa.string())
        return cells if self.dress is None else undressed(trimmed(cells), self.dress)

    def values(self, block: pa.Table) -> object:
        cells = block[self.parsed or self.stored]
        if self.decimal is not None:
            cells = numbers(texts := trimmed(self.bare(block)), self.decimal)
            cells = (as_integers(texts) or cells) if has_long(cells) else cells
            cells = pc.divide(cells, 100.0) if self.dress == "%" else cells
        elif self.merged is not None:
            cells = categories(cells.cast(pa.string()), self.merged, self.signs)
        return from_arrow(cells)


@dataclass(frozen=True)
class ArrowReader:
    columns: dict[str, Column]

    def blocks(self, columns: Sequence[str], piece: Piece, raw: bool = False) -> Iterator[pa.Table]:
        wanted = [self.columns[name] for name in columns]
        return piece.blocks([column.stored if raw else column.parsed or column.stored for column in wanted])

    def values(self, columns: Sequence[str], block: pa.Table) -> pd.DataFrame:
        return pd.DataFrame({name: self.columns[name].values(block) for name in columns}, copy=False)

    def cells(self, columns: Sequence[str], block: pa.Table) -> pd.DataFrame:
        stored = {name: block[self.columns[name].stored] for name in columns}
        texts = {name: _listed(cells) for name, cells in stored.items()}
        return pd.DataFrame(
            {
                name: cells if is_text(stored[name].type) and None not in cells else list(map(as_text, cells))
                for name, cells in texts.items()
            },
            dtype=object,
        )


def _listed(cells: pa.ChunkedArray) -> list[object]:
    if pa.types.is_float32(cells.type):  # widened, 0.1 would gain digits that it never had
        return list(cells.to_numpy())
    try:
        return cells.to_pandas().tolist() if isinstance(cells.type, pa.BaseExtensionType) else cells.to_pylist()
    except (ValueError, OverflowError):  # a date or a time that Python cannot hold
        return cells.cast(pa.string()).to_pylist()


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def settle(
    partitions: Partitions, texts: Mapping[str, Column], separator: str, request: Request
) -> tuple[dict[str, Column], str]:
    """Return how to read these columns of text, and the decimal mark."""
    decimal, notes, monitor, semicolons = request.decimal, request.notes, request.monitor, separator == ";"
    parsed = {name: column for name, column in texts.items() if column.parsed}
    tallies = _tallies(partitions, {name: column for name, column in texts.items() if name not in parsed}, monitor)
    # A few different amounts, such as 5% and 10%, may as well be categories.
    dresses = {
        name: sign
        for name, tally in tallies.items()
        for sign, count in tally.dressed.items()
        if count == tally.present and (tally.spellings is None or len(tally.spellings) > _FEW_AMOUNTS)
    }
    tallies |= _tallies(partitions, {name: replace(texts[name], dress=sign) for name, sign in dresses.items()}, monitor)
    doubt = any(t.is_mostly_numbers and not t.plain for t in tallies.values())
    if decimal is None and parsed and separator in ("\t", "|"):
        head = next(partitions.pieces[0].blocks([column.stored for column in parsed.values()]))[:200]
        for name, cells in zip(parsed, head.columns, strict=True):
            if cell := _among_hundreds(cells):
                raise InputError(
                    f"In column {name!r} of {request.name}, the point in {cell!r} could mark decimals or thousands: "
                    "pass --decimal , or --decimal . to say which is the decimal mark."
                )
    if semicolons and parsed and not doubt:  # the first rows usually prove that points are decimal
        head = next(partitions.pieces[0].blocks([column.stored for column in parsed.values()]))[:200]
        doubt = semicolons = all(tally.point == tally.both for tally in map(Tally.of, head.columns))
    if decimal == "," or (decimal is None and doubt):  # 1.200 may be twelve hundred after all
        tallies |= _tallies(partitions, parsed, monitor)
    decimal = decimal or decimal_mark(tallies, request.name, semicolons)
    columns = dict(texts)
    for name, tally in tallies.items():
        stored, spellings = texts[name].stored, tally.spellings or dict[str, int]()
        fits = (tally.point if decimal == "." else tally.comma) == tally.present
        if fits and request.decimal is None:
            check_thousands(tally, decimal, separator == ";", f"column {name!r} of {request.name}", notes)
        if are_text_codes(spellings):
            columns[name] = Column(stored, merged={})
        elif not (fits or tally.plain):
            merged = {} if request.keep_case else merged_spellings(spellings, name, notes, "pass --keep-case")
            columns[name] = Column(stored, merged=merged, signs=any(map(is_sign, spellings)))
            for text in [text for text in spellings if TOTAL.fullmatch(text.casefold().rpartition(" ")[2])][:1]:
                if len(spellings) > 2 and 4 * spellings[text] < tally.present:
                    notes.append(
                        f"Column {name!r} has {text!r} among its rows. If such rows are subtotals, delete them."
                    )
        elif not texts[name].parsed or (fits and decimal == ","):
            columns[name] = Column(stored, decimal=decimal if fits else ".", dress=dresses.get(name))
            if name in dresses:
                how = "as fractions of 1" if dresses[name] == "%" else f"as numbers, without their {dresses[name]}"
                notes.append(f"The cells of column {name!r} were read {how}.")
    return columns, decimal


def _among_hundreds(cells: pa.ChunkedArray) -> str | None:
    """Return a cell such as 1.100, if every point in the column is like its, and the other cells reach the hundreds."""
    dotted = pc.match_substring_regex(cells, r"^[1-9]\d{0,2}\.\d{3}$")
    if (
        not pc.any(dotted).as_py()
        or pc.any(pc.match_substring_regex(others := cells.filter(pc.invert(dotted)), r"\.|\d{4}")).as_py()
    ):
        return None
    return cells.filter(dotted)[0].as_py() if pc.any(pc.match_substring_regex(others, r"\d{3}")).as_py() else None


def _tallies(partitions: Partitions, columns: Mapping[str, Column], monitor: Monitor) -> dict[str, Tally]:
    if not columns:
        return {}
    stored = [column.stored for column in columns.values()]

    total = reduced(
        partial(partitions.scan, lambda piece: piece.blocks(stored)),
        lambda _, block: [Tally.of(column.bare(block)) for column in columns.values()],
        lambda parts: [reduce(Tally.__add__, each) for each in zip(*parts, strict=True)],
        "Reading the columns of text",
        len(partitions),
        monitor,
    )
    return dict(zip(columns, total, strict=True))
