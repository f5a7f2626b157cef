"""Deciding, over a whole file, whether each column of text holds numbers or categories, and reading it so."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import pandas as pd
import pyarrow as pa

from cvxbmal.core.monitor import Monitor
from cvxbmal.core.partitions import Partitions, reduced
from cvxbmal.tables.cells import Tally, categories, decimal_mark, merged_spellings, numbers, trimmed
from cvxbmal.tables.dtypes import as_text, convertible, plain
from cvxbmal.tables.formats.request import Request
from cvxbmal.tables.pieces import Piece


@dataclass(frozen=True)
class Column:
    """Attributes:
    stored: The name under which the pieces hold its cells.
    parsed: The name under which they hold it as numbers, if it was parsed when the file was read.
    decimal: The decimal mark, if it is text that spells numbers.
    merged: The spellings to replace, if it is text that does not.
    signs: Whether that text includes +, so that - is a category.
    """

    stored: str
    parsed: str | None = None
    decimal: str | None = None
    merged: dict[str, str] | None = None
    signs: bool = False

    def values(self, block: pa.Table) -> object:
        cells = block[self.parsed or self.stored]
        if self.decimal is not None:
            cells = numbers(trimmed(cells.cast(pa.string())), self.decimal)
        elif self.merged is not None:
            cells = categories(cells.cast(pa.string()), self.merged, self.signs)
        elif pa.types.is_boolean(cells.type) or pa.types.is_decimal(cells.type) or pa.types.is_null(cells.type):
            cells = cells.cast(pa.float64())
        numeric = pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)
        return cells.to_numpy() if numeric else plain(convertible(cells).to_pandas())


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
    partitions: Partitions, texts: Mapping[str, Column], semicolons: bool, request: Request
) -> tuple[dict[str, Column], str]:
    """Return how to read these columns of text, and the decimal mark."""
    decimal, notes, monitor = request.decimal, request.notes, request.monitor
    parsed = {name: column for name, column in texts.items() if column.parsed}
    tallies = _tallies(partitions, {name: column for name, column in texts.items() if name not in parsed}, monitor)
    doubt = any(t.is_mostly_numbers and not t.plain for t in tallies.values())
    if semicolons and parsed and not doubt:  # the first rows usually prove that points are decimal
        head = next(partitions.pieces[0].blocks([column.stored for column in parsed.values()]))[:200]
        doubt = semicolons = all(tally.point == tally.both for tally in map(Tally.of, head.columns))
    if decimal == "," or (decimal is None and doubt):  # 1.200 may be twelve hundred after all
        tallies |= _tallies(partitions, parsed, monitor)
    decimal = decimal or decimal_mark(tallies, request.name, semicolons)
    columns = dict(texts)
    for name, tally in tallies.items():
        stored, spellings = texts[name].stored, tally.spellings or dict[str, int]()
        if decimal == "," and tally.comma == tally.present:
            columns[name] = Column(stored, decimal=",")
            if tally.plain and tally.dotted and request.decimal is None:
                notes.append(
                    f"{request.name} has decimal commas, so in column {name!r}, {tally.dotted!r} was read as "
                    f"{tally.dotted.replace('.', '')}. If that is wrong, write it with a comma."
                )
        elif tally.plain or (decimal == "." and tally.point == tally.present):
            columns[name] = texts[name] if texts[name].parsed else Column(stored, decimal=".")
        else:
            merged = {} if request.keep_case else merged_spellings(spellings, name, notes, "pass --keep-case")
            columns[name] = Column(stored, merged=merged, signs="+" in spellings)
    return columns, decimal


def _tallies(partitions: Partitions, columns: Mapping[str, Column], monitor: Monitor) -> dict[str, Tally]:
    if not columns:
        return {}
    stored = [column.stored for column in columns.values()]

    total = reduced(
        partial(partitions.scan, lambda piece: piece.blocks(stored)),
        lambda _, block: [Tally.of(block[name].cast(pa.string())) for name in stored],
        lambda parts: [reduce(Tally.__add__, each) for each in zip(*parts, strict=True)],
        "Reading the columns of text",
        len(partitions),
        monitor,
    )
    return dict(zip(columns, total, strict=True))
