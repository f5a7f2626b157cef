"""`Batch`: the public result of choosing."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import floor_to
from cvxbmal.tables.batches.layout import Draw


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Rows to label.

    Attributes:
        indices: Their positions in the table, sorted. A row is listed once for each use.
        kind: "pilot" (at random, as evenly as any limits allow), "optimal", or "robust" (with optimised chances).
        efficiency: A proven lower bound, or None for a pilot. For an optimal batch it is on its efficiency if the model
            holds. For a robust one it is on the best forecast that any chances allow over its own: of variance, or of
            cost given a margin.
        standard_errors: A forecast for the fit to these rows and those already labelled. NaN where the
            model needs coefficients and has none. Until a dispersion can be estimated, it is taken as 1.
        probabilities: For a random batch, the chance that each of its rows had. Else None.
        notes: What the user should know about it.
        cost: The sum of `cost`, or else of the first budget's costs, or else the number of rows.
        margins: A forecast of how far each 95% interval will reach from its estimate. Where a margin was asked for, it
            allows for the uncertainty of the labels so far.
    """

    indices: Ints
    kind: str
    efficiency: float | None
    standard_errors: pd.Series
    probabilities: Floats | None
    notes: tuple[str, ...]
    cost: float
    margins: pd.Series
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
