"""A study's table and its labels so far."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxbmal.core.arrays import Floats, Ints, is_member, union
from cvxbmal.core.errors import InputError, listing
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.matrix.formula import by_group, factors_in, parse
from cvxbmal.study.matrix.model_matrix import ModelMatrix, if_costly, model_matrix_of
from cvxbmal.study.matrix.safety import require_safe
from cvxbmal.study.sample.assistant import Assistant
from cvxbmal.study.sample.columns import EQUAL, checked_chances, clusters_in, responses_in
from cvxbmal.study.sample.costly import Costly
from cvxbmal.study.sample.responses import Response, Values
from cvxbmal.study.sample.rounds import ELSEWHERE, Blanks, Round, joined, with_round
from cvxbmal.study.sample.settings import Settings
from cvxbmal.tables.batches.layout import GIVEN, Draw, Wanted, uses_of
from cvxbmal.tables.table import Table

_IN_TABLE = Draw(ELSEWHERE, 0, 0)


@dataclass(frozen=True, eq=False)
class Sample:
    """A study's model matrix and its rounds so far.

    Attributes:
        table: None for a resampled model matrix, which has no table behind it.
        costly: What is known of any predictors that are found by labelling. The matrix has stand-ins for the rest.
        clusters: The number of each row's cluster, if there are any.
        notes: What had to be assumed or left out in reading the table and the labels, and in building the model.
    """

    settings: Settings
    table: Table | None
    matrix: ModelMatrix
    response: Response
    assistant: Assistant | None = None
    costly: Costly | None = None
    clusters: Ints | None = None
    rounds: tuple[Round, ...] = ()
    blanks: tuple[Blanks, ...] = ()
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(table: Table, settings: Settings, monitor: Monitor) -> "Sample":
        described = [name for name in (settings.cluster, settings.probabilities) if name is not None]
        named = replace(table, columns=list(dict.fromkeys([*table.columns, *settings.costly])))
        formula = parse(settings.formula, named, settings.exclude, described)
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
        assistant = Assistant.of(table, settings.assist, [*filter(None, [response.column]), *settings.costly])
        if set(settings.costly) - {response.column}:
            costly, response, notes = Costly.of(table, formula, response, settings)
            matrix, more = costly.matrix(np.arange(0), np.zeros(0), monitor)
        else:
            costly, notes = None, []
            matrix, more = model_matrix_of(table, formula, response.name == "ordinal", monitor, settings.ridge)
        clusters = None if settings.cluster is None else clusters_in(table, settings.cluster, matrix.missing)
        notes = [*table.notes, *formula.notes, *notes, *more, *_about_offset(matrix, response)]
        return _with_labels_in(
            table, Sample(settings, table, matrix, response, assistant, costly, clusters).noting(*notes)
        )

    def noting(self, *notes: str) -> "Sample":
        return replace(self, notes=(*self.notes, *notes))

    def with_labels(self, draw: Draw, rows: Ints, probabilities: Floats | None, labels: Any) -> "Sample":
        """Add responses as people write them, or with costly predictors, a mapping of each thing that is labelled.

        `probabilities` is None for rows that were not drawn at random.
        """
        chances = np.ones(len(rows)) if probabilities is None else probabilities
        uses = uses_of(rows) if draw.repeats else np.ones_like(rows)
        if self.costly is None:
            return self.with_values(draw, rows, chances, uses, *self.response.read(labels, rows))
        costly = self.costly.with_cells(rows, labels)
        return replace(self, costly=costly).with_values(draw, rows, chances, uses, *costly.complete(rows)).recoded()

    def with_values(
        self, draw: Draw, rows: Ints, chances: Floats, uses: Ints, answered: Ints, values: Values
    ) -> "Sample":
        """Add the lines of a batch, of which those at the places `answered` have these checked responses."""
        self.require_predictors(labelled := rows[answered])
        new = Round(draw, labelled, chances[answered], values, self.matrix.take(labelled), uses[answered])
        blanks, rounds = self.blanks, with_round(self.rounds, new, self.response)
        if new.is_random and len(answered) < len(rows):
            blanks = (*blanks, Blanks(draw, np.delete(rows, answered), np.delete(chances, answered)))
        if self.settings.probabilities == EQUAL and rounds and rounds[0].draw == _IN_TABLE:
            count = len(rounds[0].rows)  # those that a batch has claimed were put in the table later
            rounds = (replace(rounds[0], probabilities=np.full(count, count / self.matrix.n_usable)), *rounds[1:])
        return replace(self, rounds=rounds, blanks=blanks)

    def recoded(self) -> "Sample":
        """Return the sample with the levels and the scaling that the costly predictors have shown so far."""
        if self.costly is None or not self.rounds:
            return self
        weights = np.concatenate([len(each.rows) / each.chances / np.sum(1 / each.chances) for each in self.rounds])
        matrix, notes = self.costly.matrix(self.labelled.rows, weights, Monitor())
        rounds = tuple(replace(each, X=matrix.take(each.rows)) for each in self.rounds)
        return replace(self, matrix=matrix, rounds=rounds).noting(*(note for note in notes if note not in self.notes))

    def drawn_elsewhere(self, rows: Ints, probabilities: Any) -> tuple["Sample", Draw, Floats]:
        """Return the sample with any notes, and the next round's draw and chances, for rows that we did not draw."""
        assert self.table is not None
        self.require_predictors(rows)
        earlier = np.concatenate([rows[:0], *(each.rows for each in self.rounds if each.draw != GIVEN)])
        is_new, available = (
            ~np.isin(rows, earlier),
            self.n_unlabelled + len(np.intersect1d(self.labelled.rows, np.setdiff1d(rows, earlier))),
        )
        chances, notes = checked_chances(probabilities, self.table, rows, is_new, available)
        return self.noting(*notes), Draw(ELSEWHERE, self.next_round, int(is_new.sum())), chances

    def about_blank_column(self) -> str:
        """Suggest that the emptiest column is costly, if it is mostly blank. One that the model uses comes first."""
        if self.table is None:
            return ""
        rows = np.unique(np.linspace(0, len(self.table) - 1, 2000).astype(np.intp))
        names = self.matrix.predictors if len(self.matrix.missing) else self.known_columns
        blank = self.table.take(rows, names).isna().mean()
        return f" {if_costly(blank.idxmax())}" if blank.max() >= 0.5 else ""

    def require_labels(self, remedy: str) -> None:
        if self.rounds:
            return
        if self.costly is None:
            raise InputError(f"No row has a response yet: {remedy}.")
        blank = [repr(name) for name, cells in self.costly.cells.items() if cells.isna().any() or cells.empty]
        raise InputError(f"No row has all its labels yet: label a batch with {listing(blank) or self.costly.listed}.")

    def require_known_predictors(self) -> None:
        if self.costly is not None:
            raise InputError(
                f"An optimal batch needs every predictor to be known, but labels are to give {self.costly.listed}: "
                "draw a robust batch instead, with robust=True (--robust)."
            )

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
        if self.knows_responses and self.rounds:
            y, levels = self.all_coded
            return y[self.labelled.rows], levels
        return self.response.coded(self.labelled.values, self.labelled.rows)

    @cached_property
    def all_coded(self) -> tuple[Floats, list[str]]:
        """The same for every row of the table, if it `knows_responses`."""
        assert self.costly is not None
        return self.costly.coded(self.labelled.rows)

    @cached_property
    def unavailable(self) -> Ints:
        return union(self.matrix.missing, self.labelled.rows)

    @cached_property
    def _rows_when_drawn(self) -> int:
        """The most rows that the table had when any batch was chosen."""
        sizes = [each.draw.n_rows for each in self.rounds if each.draw.number]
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
    def knows_responses(self) -> bool:
        """Whether only predictors are labelled."""
        return self.costly is not None and self.costly.responses is not None

    @property
    def wanted(self) -> Wanted:
        return Wanted(self.response.column, () if self.costly is None else self.costly.names, self.knows_responses)

    @property
    def known_columns(self) -> list[str]:
        """The table's columns, but for those that are labelled."""
        return [] if self.table is None else [name for name in self.table.columns if name not in self.wanted.columns]

    @property
    def next_round(self) -> int:
        return 1 + max((each.draw.number for each in self.rounds), default=0)

    @property
    def is_about_table(self) -> bool:
        return self.settings.about == "table"

    @property
    def n_unlabelled(self) -> int:
        return len(self.matrix.pool) - len(self.unavailable)


def _about_offset(matrix: ModelMatrix, response: Response) -> list[str]:
    """Note an offset that looks like an exposure whose logarithm was forgotten."""
    names = matrix.encoding.names[len(matrix.names) :]
    if not names or response.name not in ("poisson", "gamma", "cloglog") or re.search(r"(?i)log|ln", names[0]):
        return []
    values = matrix.take(np.setdiff1d(matrix.pool.even_sample(2000), matrix.missing))[:, -1]
    if values.min(initial=1.0) < 0 or values.max(initial=0.0) <= 2:
        return []
    return [
        f"{names[0]} is added on the log scale, but runs from {values.min():.3g} to {values.max():.3g}. If it is an "
        "exposure, such as years at risk, write offset(log(...))."
    ]


def _with_labels_in(table: Table, sample: Sample) -> Sample:
    """Return the sample with the labels that the table's own columns hold."""
    given: Any = None
    rows, probabilities = np.arange(0), sample.settings.probabilities
    if sample.costly is not None:
        rows, given = np.setdiff1d(sample.costly.cells.index, sample.matrix.missing), {}
        rows = rows[sample.costly.complete(rows)[0]]
    elif sample.response.column in table.columns:
        rows, given, response, notes = responses_in(table, sample.response, sample.matrix.missing)
        sample = replace(sample, response=response).noting(*notes)
    if probabilities is None:
        return sample if given is None else sample.with_labels(GIVEN, rows, None, given)
    if sample.costly is None and given is not None:
        places, given = sample.response.read(given, rows)
        rows = rows[places]
    if not len(rows):
        raise InputError(
            "probabilities says how the labels in the table were drawn, but it has none: leave that out, or name "
            "their column on the left of ~. For labels from a list, use label(rows, responses, probabilities=)."
        )
    chances, notes = checked_chances(probabilities, table, rows, np.ones(len(rows), dtype=bool), sample.matrix.n_usable)
    if sample.costly is None:
        notes = [note + sample.about_blank_column() * (len(rows) == sample.matrix.n_usable) for note in notes]
        return sample.noting(*notes).with_values(
            _IN_TABLE, rows, chances, np.ones_like(rows), np.arange(len(rows)), given
        )
    return sample.noting(*notes).with_labels(_IN_TABLE, rows, chances, given)
