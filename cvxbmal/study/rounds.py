"""Batches, and the rounds of labelled rows that they become."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError, floor_to
from cvxbmal.study.responses import Outcome, Values
from cvxbmal.tables.batches.layout import GIVEN, Draw
from cvxbmal.tables.dtypes import as_text


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Rows to label.

    Attributes:
        indices: Their positions in the table, sorted. A row is listed once for each use.
        kind: "pilot" (uniformly at random), "optimal", or "robust" (at random, with optimised probabilities).
        efficiency: For an optimal batch, a proven lower bound on its efficiency if the model holds. Else None.
        standard_errors: A forecast for the fit to these rows and those already labelled. NaN where the
            model needs coefficients and has none. Until a dispersion can be estimated, it is taken as 1.
        probabilities: For a random batch, the chance that each of its rows had. Else None.
        notes: What the user should know about it.
    """

    indices: Ints
    kind: str
    efficiency: float | None
    standard_errors: pd.Series
    probabilities: Floats | None
    notes: tuple[str, ...]
    _number: int
    _table: Any = field(compare=False)
    _repeats: bool = False

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        proof = "" if self.efficiency is None else f", efficiency>={floor_to(self.efficiency, 6):.6f}"
        return f"Batch(kind={self.kind!r}, n={len(self)}{proof})"


def draw_of(batch: Batch) -> Draw:
    return Draw(batch.kind, batch._number, len(batch), batch._repeats)


def table_behind(batch: Batch) -> Any:
    return batch._table


@dataclass(frozen=True)
class Round:
    """The rows of one draw that have a response, with their rows X of the model matrix, and which use each is."""

    draw: Draw
    rows: Ints
    probabilities: Floats
    values: Values
    X: Floats
    uses: Ints

    def __getitem__(self, which: Ints) -> "Round":
        return Round(self.draw, *(column[which] for column in self.columns))

    @property
    def columns(self) -> tuple[Any, ...]:
        return self.rows, self.probabilities, self.values, self.X, self.uses

    @property
    def is_random(self) -> bool:
        return self.draw.kind in ("pilot", "robust")


def joined(rounds: Sequence[Round], draw: Draw = GIVEN) -> Round:
    columns = zip(*(each.columns for each in rounds), strict=True)
    return Round(draw, *map(np.concatenate, columns))


def with_round(rounds: Sequence[Round], new: Round, outcome: Outcome) -> tuple[Round, ...]:
    """Return the rounds, in order, with more labels. A row labelled twice belongs to the first batch that drew it.

    In a batch that allows repeats, each use is a run of its own, whatever other batches hold.
    """
    kept = []
    for old in rounds:
        later = max(old.draw, new.draw, key=lambda draw: draw.number)
        if later.repeats and old.draw != new.draw:
            kept.append(old)
            continue
        _, here, there = np.intersect1d(old.rows + 1j * old.uses, new.rows + 1j * new.uses, return_indices=True)
        for j in outcome.differ(old.values[here], new.values[there])[:1]:
            raise InputError(
                f"Row {old.rows[here[j]] + outcome.first_row} has two responses, {as_text(old.values[here[j]])!r} and "
                f"{as_text(new.values[there[j]])!r}: correct one of them."
            )
        if old.draw == GIVEN or GIVEN.number < new.draw.number < old.draw.number:
            old = old[np.delete(np.arange(len(old.rows)), here)]
        else:
            new = new[np.delete(np.arange(len(new.rows)), there)]
        if old.draw == new.draw:  # the same batch, filled in further
            new = joined([old, new], new.draw)
        else:
            kept.append(old)
    return tuple(sorted((each for each in (*kept, new) if len(each.rows)), key=lambda each: each.draw.number))
