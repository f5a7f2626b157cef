"""The numbers in a column of labels, in any locale. A label is paid for, so none is ever guessed at in silence."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from cvxbmal.core.errors import InputError, listing
from cvxbmal.tables.batches.layout import as_arrow
from cvxbmal.tables.reading.cells import SIGNS, numbers, trimmed, undressed


def read_labels(
    cells: Sequence[str], rows: Sequence[int], decimal: str | None, marks: str, where: str, notes: list[str]
) -> list[float | str]:
    """Return each cell that is a number as one, and any other as it stands.

    `marks` are the decimal marks that the rest of the file leaves possible, and `rows` are for messages.
    """
    texts = trimmed(as_arrow([cell.strip().removeprefix("'") for cell in cells]))
    # Only one sign, at either end of a number, is dress. Brackets are a minus only around money.
    for sign in sorted(SIGNS, key=lambda sign: -sum(sign in cell for cell in cells))[:1]:
        ends = pc.match_substring_regex(texts, rf"^[(+-]?[{sign}][^{sign}]*$|^[^{sign}(]*[{sign}]$")
        texts = pc.if_else(ends, undressed(texts, sign), texts)
    spelled = [text or "" for text in texts.to_pylist()]
    point, comma = (numbers(texts, mark).to_numpy() for mark in ".,")
    values = np.where(np.isnan(point), comma, point)

    def quoted(which: np.ndarray) -> str:
        return listing([f"{cells[j].strip()!r} in row {rows[j]}" for j in np.flatnonzero(which).tolist()], most=30)

    # The marks that this column itself proves to be decimal.
    own = "".join(
        mark
        for mark, (a, b) in {".": (point, comma), ",": (comma, point)}.items()
        if np.any(~np.isnan(a) & np.isnan(b))
    )
    double = ~np.isnan(point + comma) & (point != comma)
    for mark, other in (".,", ",."):
        which = double & np.array([mark in text for text in spelled])
        if not which.any():
            continue
        whole = np.abs(values[~np.isnan(values) & ~double])
        hundreds = not own and whole.size and 100 <= whole.max() < 1000
        if decimal is not None:
            is_decimal = decimal == mark
        elif any(re.search(rf"[{mark}]\d{{3}}[.,]", text) for text in spelled):
            is_decimal = False
        elif own == mark or (not own and marks == mark and not hundreds):
            is_decimal = True
        elif hundreds and marks == other:
            is_decimal = False
            notes.append(
                f"In {where}, {quoted(which & (np.cumsum(which) == 1))} was read as thousands. If that is wrong, "
                f"pass --decimal {mark}"
            )
        else:
            raise InputError(
                f"In {where}, the {'point' if mark == '.' else 'comma'} could mark decimals or thousands in "
                f"{quoted(which)}: "
                "correct them, or pass --decimal , or --decimal . to say which is the decimal mark."
            )
        values[which] = (point if is_decimal == (mark == ".") else comma)[which]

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
    return [float(value) if found else cell for value, found, cell in zip(values, known, cells, strict=True)]
