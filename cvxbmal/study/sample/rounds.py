"""Rounds of labelled rows, each with the draw that it came from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError
from cvxbmal.study.sample.responses import Response, Values
from cvxbmal.tables.batches.layout import GIVEN, Draw
from cvxbmal.tables.dtypes import as_text

ELSEWHERE = "elsewhere"
"""The kind of a random draw that we did not make. Those of its labels that are in the table are round 0."""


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
        return self.draw.kind in ("pilot", "robust", ELSEWHERE)

    @property
    def is_even(self) -> bool:
        """Whether all its rows had the same chance, to the digits that a batch file keeps."""
        return bool(np.ptp(self.probabilities) <= 1e-8 * self.probabilities[0])

    @property
    def chances(self) -> Floats:
        """Each row's chance of being drawn and then answered, if the lines that are blank are so at random."""
        return self.probabilities * min(1.0, len(self.rows) / max(self.draw.size, 1))

    def rows_stood_for(self) -> tuple[float, float]:
        """Return the Horvitz–Thompson estimate of how many rows it was drawn from, and its standard error."""
        weights = 1 / self.chances
        return float(weights.sum()), float(np.sqrt(len(weights)) * weights.std())


@dataclass(frozen=True)
class Blanks:
    """Rows of a draw that came back with no response."""

    draw: Draw
    rows: Ints
    probabilities: Floats


def joined(rounds: Sequence[Round], draw: Draw = GIVEN) -> Round:
    columns = zip(*(each.columns for each in rounds), strict=True)
    return Round(draw, *map(np.concatenate, columns))


def with_round(rounds: Sequence[Round], new: Round, response: Response) -> tuple[Round, ...]:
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
        for j in response.differ(old.values[here], new.values[there])[:1]:
            raise InputError(
                f"Row {old.rows[here[j]] + response.first_row} has two responses, {as_text(old.values[here[j]])!r} and "
                f"{as_text(new.values[there[j]])!r}: correct one of them."
            )
        if old.draw == GIVEN or old.draw.number == 0 < new.draw.number or 0 < new.draw.number < old.draw.number:
            old = old[np.delete(np.arange(len(old.rows)), here)]
        else:
            new = new[np.delete(np.arange(len(new.rows)), there)]
        if old.draw == new.draw:  # the same batch, filled in further
            new = joined([old, new], new.draw)
        else:
            kept.append(old)
    return tuple(sorted((each for each in (*kept, new) if len(each.rows)), key=lambda each: each.draw.number))
