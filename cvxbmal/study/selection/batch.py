"""`Batch`: the public result of choosing."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError, floor_to
from cvxbmal.study.sample.settings import Settings
from cvxbmal.study.sample.stored import entries_of
from cvxbmal.tables.batches.layout import Draw, Wanted, batch_bytes
from cvxbmal.tables.batches.output import check_destination, write_whole
from cvxbmal.tables.batches.returned import BatchFile
from cvxbmal.tables.table import Table


@dataclass(frozen=True)
class Origin:
    """The study that a batch was chosen for, with what is to be labelled, and the number of the round."""

    table: Table | None
    settings: Settings
    wanted: Wanted
    number: int


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Rows to label.

    Attributes:
        indices: Their positions in the table, sorted. A row is listed once for each use.
        kind: "pilot" (at random, as evenly as any limits allow), "optimal", or "robust" (with optimised chances).
        efficiency: A proven lower bound, or None for a pilot. For an optimal batch it is on its efficiency if the model
            holds. For a robust one it is on the best forecast that any chances allow over its own: of variance. Given a
            margin, it is for either kind on the least cost over its own.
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
    _origin: Origin
    _repeats: bool = False

    def save(self, path: str | os.PathLike[str], *, blind: bool = False, hide: str | Sequence[str] = ()) -> None:
        """Write the batch file, which `Study.label`, `Study.resume` and the command read once it is filled in.

        It replaces no file but a batch that no one has begun to fill in.

        Args:
            blind: Put its lines in random order, and leave out the assisting columns and any known response.
            hide: More columns to leave out.
        """
        if not len(self):
            raise InputError("The batch is empty, so there is nothing to save: check len(batch) first.")
        require_csv(path := Path(path))
        if path.is_file() and not _is_unfilled(path):
            raise InputError(f"{path} already exists and may hold labels: choose another name, or delete it first.")
        check_destination(path, [], force=True)
        write_batch(self, path, blind, [hide] if isinstance(hide, str) else list(hide or ()), force=True)

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        proof = "" if self.efficiency is None else f", efficiency>={floor_to(self.efficiency, 6):.6f}"
        return f"Batch(kind={self.kind!r}, n={len(self)}{proof})"


def draw_of(batch: Batch) -> Draw:
    table = batch._origin.table
    return Draw(batch.kind, batch._origin.number, len(batch), batch._repeats, None if table is None else len(table))


def table_behind(batch: Batch) -> Table | None:
    return batch._origin.table


def swaying(batch: Batch) -> list[str]:
    """Return the columns that could sway whoever labels it."""
    wanted = batch._origin.wanted
    return [*batch._origin.settings.assist, *[str(wanted.response)] * wanted.knows_response]


def write_batch(batch: Batch, path: Path, blind: bool, hide: Sequence[str], force: bool) -> None:
    origin, table = batch._origin, batch._origin.table
    assert table is not None
    table.require_columns(hide)
    hidden, settings = {*hide, *(swaying(batch) if blind else ())}, entries_of(origin.settings)
    content = batch_bytes(
        table, batch.indices, draw_of(batch), batch.probabilities, origin.wanted, settings, hidden, blind
    )
    write_whole(path, content, force)


def require_csv(path: Path, remedy: str = "name it") -> None:
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".dta", ".gz", ".tsv"):
        raise InputError(f"A batch is written as CSV, which spreadsheets open: {remedy} {path.with_suffix('.csv')}.")


def _is_unfilled(path: Path) -> bool:
    with contextlib.suppress(InputError):
        return BatchFile.of(path).is_unfilled
    return False
