"""Which terms are collinear, exactly or but for the rounding of the table's numbers.

How a column was rounded is read from its values, so it is the same in every format and after any widening. Each number
is then moved within its rounding, and a term is compared with how far that moves the best combination of earlier ones.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import EPS, Floats
from cvxbmal.core.errors import InputError, listing
from cvxbmal.core.linalg.information import triangular_root
from cvxbmal.core.linalg.rank import DEPENDENT, column_norms
from cvxbmal.study.matrix.encoding import Encoding
from cvxbmal.study.matrix.formula import columns_in
from cvxbmal.tables.dtypes import as_floats, is_numeric

ROUNDING_ROWS = 2000
# What is left of a term counts as rounding if it is within this many times the rounding's own size.
_FLOAT32_MARGIN = 3.0
_DECIMAL_MARGIN = 1.5
# Numbers that span fewer steps than this are settings or counts, and so exact.
_LEAST_STEPS = 20
# Below this share of its length, what is left of a term is float64's rounding and nothing more.
_EXACT = 64 * EPS


@dataclass(frozen=True)
class Rounding:
    """The step to which each value of a column was rounded, as a float32 and in decimal digits. It is 0 if not."""

    binary: Floats
    decimal: Floats

    @staticmethod
    def of(values: Floats) -> "Rounding":
        size = np.where(np.isfinite(values), np.abs(values), 0.0)
        if not (size[size > 0].min(initial=1.0) > 1e-30 and 0 < size.max() < 1e30):
            return Rounding(0 * size, 0 * size)
        short = size.astype(np.float32)
        whole, widened = not np.any(size % 1), np.array_equal(short, size)
        tolerance = size * (np.finfo(np.float32).eps if widened and not whole else 4 * EPS)
        leading = 10.0 ** np.floor(np.log10(np.where(size > 0, size, 1.0)))

        def coarsest(unit: Floats | float, most: int) -> Floats | float:
            steps = (unit * 10.0**-places for places in range(most))
            return next(
                (step for step in steps if np.all(np.abs(np.round(size / step) * step - size) <= tolerance)), 0.0
            )

        digits = coarsest(leading, 13)
        decimal = np.maximum(coarsest(1.0, 13), 0.0 if whole else digits) * (size > 0)
        # A float32 that was printed has eight digits or nine, and they are the fewest that give it back.
        printed = (
            not whole
            and np.max(digits / leading) < 5e-7
            and np.array_equal(short[:200].astype(str).astype(float), size[:200])
        )
        binary = np.spacing(short).astype(np.float64) * (size > (2**24 if whole else 0)) * (widened or printed)
        if np.array_equal(size.astype(np.float16) if size.max() < 6e4 else 0, size) and not whole:
            decimal = np.maximum(decimal, np.spacing(size.astype(np.float16)))
        return Rounding(
            binary, decimal * (np.ptp(values[np.isfinite(values)]) >= _LEAST_STEPS * np.median(decimal[size > 0]))
        )


def independent_terms(encoding: Encoding, root: Floats, rows: pd.DataFrame) -> tuple[list[int], list[str]]:
    """Return the columns that add something to earlier ones, given the root of their mean products and some rows."""
    names, k = encoding.names, len(root)
    lengths = np.where((lengths := column_norms(root)) > 0, lengths, 1.0)
    spreads = column_norms(root[1:]) if () in encoding.terms else lengths
    if np.all(np.abs(root.diagonal()) > np.maximum(0.3 * spreads, 1e-4 * lengths)):
        return list(range(k)), []
    # Gram-Schmidt on the root. The noises, and the identity that records each combination, are carried along.
    stack = np.vstack([root / lengths, *(noise / lengths for noise in _noises(encoding, rows)), np.eye(k)]).T.copy()
    basis, kept = np.zeros_like(stack), list[int]()
    exact, blurred, doubtful = list[str](), list[str](), []
    sources = _sources(encoding)
    for j, column in enumerate(stack):
        for _ in range(2):  # the second round makes it accurate
            column = column - (basis[: len(kept), :k] @ column[:k]) @ basis[: len(kept)]
        left, binary, decimal = np.linalg.norm(column.reshape(4, k)[:3], axis=1)
        if left <= max(DEPENDENT, _FLOAT32_MARGIN * binary):
            (exact if left <= _EXACT * np.abs(column[3 * k :]).sum() else blurred).append(repr(names[j]))
            continue
        basis[len(kept)] = column / left
        kept.append(j)
        if left <= _DECIMAL_MARGIN * decimal:
            others = [
                i for i in kept[:-1] if i in sources and abs(column[3 * k + i]) * spreads[i] > 3 * left * lengths[i]
            ]
            if len(set().union(*(sources[i] for i in (*others, j)))) > 1:  # powers of one column share its rounding
                doubtful.append((repr(names[j]), listing([repr(names[i]) for i in others], most=4)))
    return kept, _notes(exact, blurred, doubtful)


def _sources(encoding: Encoding) -> dict[int, set[str]]:
    """Return the table's columns behind each column of the matrix, but for the intercept."""
    return {j: set(columns_in([term])) for term, columns in encoding.places().items() for j in columns}


def _notes(exact: list[str], blurred: list[str], doubtful: list[tuple[str, str]]) -> list[str]:
    notes = []
    if exact:
        notes.append(f"Dropped {listing(exact)}: constant, or collinear with earlier terms.")
    if blurred:
        notes.append(
            f"Dropped {listing(blurred)}: collinear with earlier terms, but for what cannot be told from rounding. "
            "If that part is real, centre the columns and store them with more digits."
        )
    for name, others_named in doubtful[:1]:
        more = f", and so are {len(doubtful) - 1:,} more terms" if len(doubtful) > 1 else ""
        notes.append(
            f"{name} is collinear with {others_named} but for the rounding of the table's numbers{more}. It was kept, "
            "so rows are chosen and fitted for that rounding. Unless the difference is real, leave one of them out."
        )
    return notes


def _noises(encoding: Encoding, rows: pd.DataFrame) -> list[Floats]:
    """Return the roots of the mean products of the changes that each kind of rounding makes in the terms."""
    rows = rows.iloc[:: 1 + len(rows) // ROUNDING_ROWS]
    numbers = {name: as_floats(column) for name, column in rows.items() if is_numeric(column)}
    roundings = {name: Rounding.of(values) for name, values in numbers.items()}
    rng, k = np.random.default_rng(0), len(encoding.names)
    # A uniform error has the variance of this one of fixed size, which has no luck in it.
    signs = {name: rng.choice([-1.0, 1.0], len(rows)) / np.sqrt(12) for name in numbers}

    def matrix(steps: dict[str, Floats], share: float) -> Floats:
        moved = {name: np.clip(x + share * signs[name] * steps[name], x.min(), x.max()) for name, x in numbers.items()}
        frame = pd.DataFrame(dict(rows.items()) | moved, rows.index)
        return encoding.filled(encoding.evaluated(rows.index, rows, frame))

    def noise(steps: dict[str, Floats]) -> Floats:
        if not any(step.any() for step in steps.values()):
            return np.zeros((k, k))
        try:
            still, half, full = (matrix(steps, share) for share in (0.0, 0.5, 1.0))
        except InputError:  # a function that needs its numbers as they are
            return np.zeros((k, k))
        with np.errstate(all="ignore"):  # a jump, as at the edge of I(x > 1), is no rounding error
            smooth = np.abs(full - 2 * half + still) < np.abs(full - still) / 4
            return triangular_root(np.where(smooth, full - still, 0.0)) / np.sqrt(len(rows))

    return [noise({name: getattr(each, kind) for name, each in roundings.items()}) for kind in ("binary", "decimal")]
