"""A study's table and its labels so far."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, Ints, is_member
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.matrix.formula import by_group, factors_in, parse
from cvxbmal.study.matrix.model_matrix import ModelMatrix, model_matrix_of
from cvxbmal.study.matrix.safety import require_safe
from cvxbmal.study.sample.assistant import Assistant
from cvxbmal.study.sample.responses import Response, Values, checked_levels
from cvxbmal.study.sample.rounds import Blanks, Round, joined, with_round
from cvxbmal.study.sample.settings import Settings
from cvxbmal.tables.batches.labels import read_labels
from cvxbmal.tables.batches.layout import GIVEN, Draw, uses_of
from cvxbmal.tables.dtypes import is_numeric
from cvxbmal.tables.reading.cells import SYMBOLS
from cvxbmal.tables.table import Table, stacked


@dataclass(frozen=True, eq=False)
class Sample:
    """A study's model matrix and its rounds so far.

    Attributes:
        table: None for a resampled model matrix, which has no table behind it.
        notes: What had to be assumed or left out in reading the table and the labels, and in building the model.
    """

    settings: Settings
    table: Table | None
    matrix: ModelMatrix
    response: Response
    assistant: Assistant | None = None
    rounds: tuple[Round, ...] = ()
    blanks: tuple[Blanks, ...] = ()
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(table: Table, settings: Settings, monitor: Monitor) -> "Sample":
        formula = parse(settings.formula, table, settings.exclude)
        for factor in () if settings.source is None else filter(None, [formula.transform, *factors_in(formula.terms)]):
            require_safe(factor, str(settings.source))
        response = Response(
            settings.family,
            settings.link,
            settings.levels,
            formula.response,
            formula.transform,
            table.first_row,
            settings.keep_case,
            formula.has_offset,
        )
        formula = by_group(formula, settings.formula is None) if settings.family == "mean" else formula
        if formula.transform is not None and response.is_categorical:
            raise InputError("A response with categories must be a plain column on the left of ~: name it alone.")
        matrix, notes = model_matrix_of(table, formula, response.name == "ordinal", monitor, settings.ridge)
        assistant = Assistant.of(table, settings.assist, response.column)
        sample = Sample(settings, table, matrix, response, assistant, notes=(*table.notes, *formula.notes, *notes))
        return _with_responses_in(table, sample) if response.column in table.columns else sample

    def noting(self, *notes: str) -> "Sample":
        return replace(self, notes=(*self.notes, *notes))

    def with_labels(self, draw: Draw, rows: Ints, probabilities: Floats | None, responses: Any) -> "Sample":
        """Add responses as people write them. `probabilities` is None for rows that were not drawn at random."""
        chances = np.ones(len(rows)) if probabilities is None else probabilities
        uses = uses_of(rows) if draw.repeats else np.ones_like(rows)
        return self.with_values(draw, rows, chances, uses, *self.response.read(responses, rows))

    def with_values(
        self, draw: Draw, rows: Ints, chances: Floats, uses: Ints, answered: Ints, values: Values
    ) -> "Sample":
        """Add the lines of a batch, of which those at the places `answered` have these checked responses."""
        self.require_predictors(labelled := rows[answered])
        new = Round(draw, labelled, chances[answered], values, self.matrix.take(labelled), uses[answered])
        blanks = self.blanks
        if new.is_random and len(answered) < len(rows):
            blanks = (*blanks, Blanks(draw, np.delete(rows, answered), np.delete(chances, answered)))
        return replace(self, rounds=with_round(self.rounds, new, self.response), blanks=blanks)

    def require_predictors(self, rows: Ints) -> None:
        if (lacking := rows[is_member(rows, self.matrix.missing)]).size:
            raise InputError(
                f"Row {lacking[0] + self.response.first_row} is in the sample but lacks a predictor: "
                "remove it, or fill that in."
            )

    @cached_property
    def labelled(self) -> Round:
        """All the rounds as one."""
        empty = Round(GIVEN, np.arange(0), np.zeros(0), np.zeros(0), np.zeros((0, self.matrix.width)), np.arange(0))
        return joined([empty, *self.rounds])

    @cached_property
    def coded(self) -> tuple[Floats, list[str]]:
        """The responses as the family takes them, and the names of the categories among them."""
        return self.response.coded(self.labelled.values, self.labelled.rows)

    @cached_property
    def unavailable(self) -> Ints:
        return np.union1d(self.matrix.missing, self.labelled.rows)

    @cached_property
    def _rows_when_drawn(self) -> int:
        """The most rows that the table had when any batch was chosen."""
        sizes = [each.draw.n_rows for each in self.rounds if each.draw != GIVEN]
        return max((size or len(self.matrix.pool) for size in sizes), default=len(self.matrix.pool))

    @property
    def growth(self) -> str | None:
        """A sentence on the rows that have been added since the last batch, if any have."""
        then, now = self._rows_when_drawn, len(self.matrix.pool)
        return f"The table has grown from {then:,} to {now:,} rows since the last batch." if then < now else None

    def first(self, n_rows: int | None) -> "Sample":
        """Return the sample as if the table ended after so many rows, unless a later one has a label."""
        if n_rows is None or n_rows >= len(self.matrix.pool) or self.labelled.rows.max(initial=-1) >= n_rows:
            return self
        missing = np.union1d(self.matrix.missing, np.arange(n_rows, len(self.matrix.pool)))
        return replace(self, matrix=replace(self.matrix, missing=missing))

    def as_drawn(self) -> "Sample":
        """Return the sample without the rows that came too late to have any chance."""
        return self.first(self._rows_when_drawn)

    @property
    def is_about_table(self) -> bool:
        return self.settings.about == "table"

    @property
    def n_unlabelled(self) -> int:
        return len(self.matrix.pool) - len(self.unavailable)


def _with_responses_in(table: Table, sample: Sample) -> Sample:
    """Return the sample with the responses that the table's own column holds."""
    response, notes = sample.response, list[str]()
    given = stacked(list(table.scan(lambda rows, frame: frame.set_axis(rows).dropna(), [str(response.column)])))
    given = given.iloc[~is_member(given.index.to_numpy(), sample.matrix.missing), 0]
    ranked = isinstance(given.dtype, pd.CategoricalDtype) and (given.cat.ordered or response.name == "multinomial")
    if response.is_categorical and response.levels is None and ranked and len(given.cat.categories) > 1:
        levels, keep_case = checked_levels(list(given.cat.categories), response.name)
        sample = replace(sample, response=replace(response, levels=levels, keep_case=keep_case))
    rows = given.index.to_numpy(dtype=np.intp)
    is_text = len(rows) and not (response.is_categorical or is_numeric(given))
    if is_text and given.astype(str).str.contains(f"[{SYMBOLS}]").all():
        where = f"column {response.column!r}"
        given, notes = read_labels(list(map(str, given)), (rows + table.first_row).tolist(), table.decimal, "", where)
    return sample.noting(*notes).with_labels(GIVEN, rows, None, given)
