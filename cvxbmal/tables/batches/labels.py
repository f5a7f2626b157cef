"""The numbers in a column of labels, in any locale. A label is paid for, so none is ever guessed at in silence."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.core.errors import InputError, listing
from cvxbmal.tables.batches.layout import as_arrow
from cvxbmal.tables.reading.cells import SYMBOLS, numbers, trimmed, without_symbol

_Quote = Callable[[Bools], str]
"""Lists some of the cells, with their rows."""


def read_labels(
    cells: Sequence[str], rows: Sequence[int], decimal: str | None, marks: str, where: str
) -> tuple[list[float | str], list[str]]:
    """Return each cell that is a number as one, and any other as it stands; and notes.

    `marks` are the decimal marks that the rest of the file leaves possible, and `rows` are for messages.
    """

    def quoted(which: Bools) -> str:
        return listing([f"{cells[j].strip()!r} in row {rows[j]}" for j in np.flatnonzero(which).tolist()], most=30)

    values, notes = _numbers(_bare(cells), decimal, marks, where, quoted)
    known, percent = ~np.isnan(values), np.array(["%" in cell for cell in cells])
    if (known & percent).any():
        if (bare := known & ~percent & (values != 0)).any():
            raise InputError(f"In {where}, some cells are percentages, but not {quoted(bare)}: write them all one way.")
        values /= 100
        notes.append(f"The percentages in {where} were read as fractions of 1.")
    size = np.abs(np.where(known, values, 0.0))
    large = (size >= 1000) & (size % 1 == 0)
    if large.any() and (size % 1).any() and np.all(size[~large] < 100) and np.allclose(size, size.round(2)):
        notes.append(
            f"In {where}, check {quoted(large)}: the others are below 100, and a spreadsheet in another locale "
            "makes 2185 of 2.185."
        )
    return [float(value) if found else cell for value, found, cell in zip(values, known, cells, strict=True)], notes


def _bare(cells: Sequence[str]) -> pa.ChunkedArray:
    """Take off the commonest symbol, where it is at either end of a number. Brackets are a minus only around money."""
    texts = trimmed(as_arrow([cell.strip().removeprefix("'") for cell in cells]))
    symbol = max(SYMBOLS, key=lambda each: sum(each in cell for cell in cells))
    ends = pc.match_substring_regex(texts, rf"^[(+-]?[{symbol}][^{symbol}]*$|^[^{symbol}(]*[{symbol}]$")
    return pc.if_else(ends, without_symbol(texts, symbol), texts)


def _numbers(
    texts: pa.ChunkedArray, decimal: str | None, marks: str, where: str, quoted: _Quote
) -> tuple[Floats, list[str]]:
    """Read each cell by whichever decimal mark it can have. One such as 2,185 is read as the other cells show."""
    readings = {mark: numbers(texts, mark).to_numpy() for mark in ".,"}
    point, comma = readings.values()
    values, notes = np.where(np.isnan(point), comma, point), []
    ambiguous = ~np.isnan(point + comma) & (point != comma)
    proved = "".join(mark for mark in ".," if np.any(~np.isnan(readings[mark]) & np.isnan(point + comma)))
    hundreds = not proved and 100 <= np.abs(values[~np.isnan(values) & ~ambiguous]).max(initial=0) < 1000
    for mark, other in (".,", ",."):
        which = ambiguous & pc.fill_null(pc.match_substring(texts, mark), False).to_numpy()
        if not which.any():
            continue
        if decimal is not None:
            chosen = decimal
        elif pc.any(pc.match_substring_regex(texts, rf"[{mark}]\d{{3}}[.,]")).as_py():
            chosen = other
        elif (proved or marks) == mark and not hundreds:
            chosen = mark
        elif hundreds and marks == other:
            chosen, first = other, which & (np.cumsum(which) == 1)
            notes.append(f"In {where}, {quoted(first)} was read as thousands. If that is wrong, pass --decimal {mark}")
        else:
            raise InputError(
                f"In {where}, the {'point' if mark == '.' else 'comma'} could mark decimals or thousands in "
                f"{quoted(which)}: correct them, or pass --decimal , or --decimal . to say which is the decimal mark."
            )
        values[which] = readings[chosen][which]
    return values, notes
