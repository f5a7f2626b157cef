"""Deciding, over a whole file, whether each column of text holds numbers or categories, and reading it so."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.partitions import Partitions, reduced
from cvxbmal.tables import pieces
from cvxbmal.tables.codes import are_text_codes, as_integers, has_long
from cvxbmal.tables.dtypes import as_text, from_arrow, is_text
from cvxbmal.tables.formats.interface import ReadOptions
from cvxbmal.tables.pieces import TablePiece
from cvxbmal.tables.reading.cells import (
    MOST_SPELLINGS,
    Tally,
    categories,
    check_thousands,
    decimal_mark,
    factorized,
    is_sign,
    merged_spellings,
    numbers,
    summed,
    trimmed,
    unclear_mark,
    without_symbol,
)
from cvxbmal.tables.reading.foot import subtotal_notes

_FEW_AMOUNTS, _FEW_SPELLINGS = 10, 5000


@dataclass(frozen=True)
class ColumnType:
    """How one column of a file is read.

    Attributes:
        stored: The name under which the pieces hold its cells.
        parsed: The name under which they hold it as numbers, if it was parsed when the file was read.
        decimal: The decimal mark, if it is text that spells numbers.
        merged: The spellings to replace, if it is text that does not.
        signs: Whether that text includes +, so that - is a category.
        symbol: The symbol of a currency or a percentage that its numbers have.
        n_levels: How many categories it has, if that is known.
    """

    stored: str
    parsed: str | None = None
    decimal: str | None = None
    merged: dict[str, str] | None = None
    signs: bool = False
    symbol: str | None = None
    n_levels: int | None = None

    def bare(self, block: pa.Table) -> pa.ChunkedArray:
        cells = block[self.stored]
        return cells if self.symbol is None else without_symbol(trimmed(cells.cast(pa.string())), self.symbol)

    def values(self, block: pa.Table, as_codes: bool = False) -> Any:
        """Return its cells. Text of few spellings is a categorical, if it is wanted `as_codes`."""
        cells = block[self.parsed or self.stored]
        if self.decimal is not None:
            cells = numbers(texts := trimmed(self.bare(block).cast(pa.string())), self.decimal)
            cells = (as_integers(texts) or cells) if has_long(cells) else cells
            cells = pc.divide(cells, 100.0) if self.symbol == "%" else cells
        elif self.merged is not None:
            spellings, codes = factorized(cells)
            if as_codes and len(spellings) <= _FEW_SPELLINGS:
                places, dtype = _levels(tuple(spellings.to_pylist()), tuple(self.merged.items()), self.signs)
                return pd.Categorical.from_codes(places.take(codes).to_numpy(), dtype=dtype, validate=False)
            cells = categories(spellings, self.merged, self.signs).take(codes)
        return from_arrow(cells)


@lru_cache(maxsize=64)
def _levels(spellings: tuple[str | None, ...], merged: tuple[tuple[str, str], ...], signs: bool) -> tuple[Any, Any]:
    """Return each spelling's code, and the categories. Most blocks have the spellings of the one before."""
    texts = categories(pa.chunked_array([spellings], pa.string()), dict(merged), signs)
    coded = pd.Categorical(from_arrow(texts))
    return pa.array(coded.codes), coded.dtype


@dataclass(frozen=True)
class ArrowReader:
    columns: dict[str, ColumnType]

    def blocks(self, columns: Sequence[str], piece: TablePiece, raw: bool = False) -> Iterator[pa.Table]:
        wanted = [self.columns[name] for name in columns]
        return piece.blocks([column.stored if raw else column.parsed or column.stored for column in wanted])

    def values(self, columns: Sequence[str], block: pa.Table, labels: Collection[str] = ()) -> pd.DataFrame:
        return pd.DataFrame({name: self.columns[name].values(block, name in labels) for name in columns}, copy=False)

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


def infer_types(
    partitions: Partitions, texts: Mapping[str, ColumnType], separator: str, source: str, options: ReadOptions
) -> tuple[dict[str, ColumnType], str, list[str]]:
    """Return how to read these columns of text, the decimal mark, and notes on what was assumed."""
    tally_all = partial(_tallies, partitions, monitor=options.monitor)
    parsed = {name: column for name, column in texts.items() if column.parsed}
    tallies = tally_all({name: column for name, column in texts.items() if name not in parsed})
    amounts = {name: replace(texts[name], symbol=symbol) for name in tallies if (symbol := _symbol_of(tallies[name]))}
    tallies |= tally_all(amounts)
    decimal, semicolons = options.decimal, separator == ";"
    in_doubt = decimal == ","
    if decimal is None:
        in_doubt, semicolons = _doubts(partitions, parsed, tallies, separator, source)
    if in_doubt:
        tallies |= tally_all(parsed)
    decimal = decimal or decimal_mark(tallies, source, semicolons)

    columns, notes = {**texts, **amounts}, []
    for name, tally in tallies.items():
        if options.decimal is None and tally.fits(decimal):
            notes += check_thousands(tally, decimal, separator == ";", f"column {name!r} of {source}")
        columns[name], assumed = _typed(name, columns[name], tally, decimal, options.keep_case)
        notes += assumed
    return columns, decimal, notes


def _symbol_of(tally: Tally) -> str | None:
    """Return the symbol that every cell has. A few different amounts, such as 5% and 10%, may as well be categories."""
    if tally.spellings is not None and len(tally.spellings) <= _FEW_AMOUNTS:
        return None
    return next((symbol for symbol, count in tally.with_symbol.items() if count == tally.present), None)


def _doubts(
    partitions: Partitions, parsed: Mapping[str, ColumnType], tallies: Mapping[str, Tally], separator: str, source: str
) -> tuple[bool, bool]:
    """Return whether a 1.200 that was parsed may be twelve hundred after all, and whether semicolons suggest so."""
    in_doubt, semicolons = any(t.is_mostly_numbers and not t.plain for t in tallies.values()), separator == ";"
    if not parsed or separator not in ("\t", "|", ";") or (semicolons and in_doubt):
        return in_doubt, semicolons
    head = next(partitions.pieces[0].blocks([column.stored for column in parsed.values()]))[:200]
    if semicolons:  # the first rows usually prove that points are decimal
        unproved = all(tally.point == tally.both for tally in map(Tally.of, head.columns))
        return unproved, unproved
    for name, cells in zip(parsed, head.columns, strict=True):
        if cell := _among_hundreds(cells):
            raise unclear_mark(f"column {name!r} of {source}", cell)
    return in_doubt, False


def _typed(name: str, column: ColumnType, tally: Tally, decimal: str, keep_case: bool) -> tuple[ColumnType, list[str]]:
    """Return how to read one column: as codes, as categories, as it was parsed, or as numbers."""
    spellings, fits = tally.spellings or dict[str, int](), tally.fits(decimal)
    if are_text_codes(spellings):
        return ColumnType(column.stored, merged={}), []
    if not (fits or tally.plain):
        merged, notes = ({}, []) if keep_case else merged_spellings(spellings, name, "pass --keep-case")
        notes += subtotal_notes(name, spellings)
        signs = any(map(is_sign, spellings))
        n_levels = None if signs else len(spellings) - len(merged)
        return ColumnType(column.stored, merged=merged, signs=signs, n_levels=n_levels), notes
    if column.parsed and not (fits and decimal == ","):
        return column, []
    how = "as fractions of 1" if column.symbol == "%" else f"as numbers, without their {column.symbol}"
    notes = [f"The cells of column {name!r} were read {how}."] if column.symbol else []
    return replace(column, parsed=None, decimal=decimal if fits else "."), notes


def _among_hundreds(cells: pa.ChunkedArray) -> str | None:
    """Return a cell such as 1.100, if every point in the column is like its, and the other cells reach the hundreds."""
    dotted = pc.match_substring_regex(cells, r"^[1-9]\d{0,2}\.\d{3}$")
    if (
        not pc.any(dotted).as_py()
        or pc.any(pc.match_substring_regex(others := cells.filter(pc.invert(dotted)), r"\.|\d{4}")).as_py()
    ):
        return None
    return cells.filter(dotted)[0].as_py() if pc.any(pc.match_substring_regex(others, r"\d{3}")).as_py() else None


def _tallies(partitions: Partitions, columns: Mapping[str, ColumnType], monitor: Monitor) -> dict[str, Tally]:
    """Tally every cell, but of a long column of names or remarks only the first."""

    def read(piece: TablePiece) -> Iterator[pa.Table]:
        return piece.blocks([column.stored for column in rest.values()])

    def tallied(_: object, block: pa.Table) -> list[Tally]:
        return [Tally.of(column.bare(block)) for column in rest.values()]

    rest, found = dict(columns), dict[str, Tally]()
    if rest and len(partitions) > pieces.PIECE_ROWS:
        first = tallied(None, next(read(partitions.first))[: 2 * MOST_SPELLINGS])
        found = dict(zip(rest, first, strict=True))
        rest = {name: column for name, column in rest.items() if not found[name].is_free_text}
    if rest:
        stage = "Reading the columns of text"
        total = reduced(partial(partitions.scan, read), tallied, summed, stage, len(partitions), monitor)
        found |= zip(rest, total, strict=True)
    return found
