"""A study's data so far, and the steps that can be taken from it. `Study` is its public face."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, Ints, is_member, positive_number
from cvxbmal.core.criteria.kiefer import parse_criterion
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.assist.chances import Reweighting
from cvxbmal.study.assist.columns import Assistant
from cvxbmal.study.assist.prediction import Labelled, Predictor, learnt, shortfall
from cvxbmal.study.estimation.fitting import PENALTY, Model, NoEstimateError, estimate
from cvxbmal.study.estimation.weighting import sampling_weights
from cvxbmal.study.matrix.formula import parse
from cvxbmal.study.matrix.model_matrix import ModelMatrix, model_matrix_of
from cvxbmal.study.responses import Outcome, Values
from cvxbmal.study.rounds import Round, joined, with_round
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.targets import Target, guessed, target_of
from cvxbmal.tables.batches.labels import read_labels
from cvxbmal.tables.batches.layout import GIVEN, Draw, uses_of
from cvxbmal.tables.dtypes import as_text, is_numeric
from cvxbmal.tables.table import Table, stacked


@dataclass(frozen=True, eq=False)
class State:
    """A study's model matrix and its rounds so far.

    Attributes:
        table: None for a resampled design, which has no table behind it.
        notes: What had to be assumed or left out in reading the table and building the model.
    """

    table: Table | None
    matrix: ModelMatrix
    outcome: Outcome
    rounds: tuple[Round, ...] = ()
    notes: tuple[str, ...] = ()
    assistant: Assistant | None = None

    @staticmethod
    def of(
        table: Table,
        formula: str | None,
        outcome: Outcome,
        exclude: Sequence[str],
        monitor: Monitor,
        ridge: float | None = None,
    ) -> "State":
        ridge = positive_number(ridge, "ridge") if ridge is not None and ridge != 0 else 0.0
        notes = list(table.notes)
        parsed = parse(formula, table, exclude, notes)
        if parsed.transform is not None and outcome.is_categorical:
            raise InputError(f"An {outcome.name} model needs a plain column on the left of ~: name it alone.")
        matrix = model_matrix_of(table, parsed, outcome.name == "ordinal", notes, monitor, ridge)
        if outcome.name == "ordinal" and len(matrix.names) < 2:
            raise InputError("An ordinal model needs a predictor: add one to the formula.")
        outcome = replace(outcome, column=parsed.response, transform=parsed.transform, first_row=table.first_row)
        if parsed.response not in table.columns:
            return State(table, matrix, outcome, notes=tuple(notes))
        given = stacked(list(table.scan(lambda rows, frame: frame.set_axis(rows).dropna(), [parsed.response])))
        given = given.iloc[~is_member(given.index.to_numpy(), matrix.missing), 0]
        ranked = isinstance(given.dtype, pd.CategoricalDtype) and (given.cat.ordered or outcome.name == "multinomial")
        if outcome.is_categorical and outcome.levels is None and ranked and len(given.cat.categories) > 1:
            listed = Outcome.of(outcome.name, None, list(given.cat.categories))
            outcome = replace(outcome, levels=listed.levels, keep_case=listed.keep_case)
        rows = given.index.to_numpy(dtype=np.intp)
        if (
            len(rows)
            and not (outcome.is_categorical or is_numeric(given))
            and given.astype(str).str.contains("[$€£¥%]").all()
        ):
            where = f"column {parsed.response!r}"
            given = read_labels(
                list(map(str, given)), (rows + table.first_row).tolist(), table.decimal, "", where, notes
            )
        return State(table, matrix, outcome, notes=tuple(notes)).with_labels(GIVEN, rows, None, given)

    def assisted_by(self, names: str | Sequence[str] | None) -> "State":
        assert self.table is not None
        return replace(self, assistant=Assistant.of(self.table, names, self.outcome.column))

    def with_labels(self, draw: Draw, rows: Ints, probabilities: Floats | None, responses: Any) -> "State":
        """`probabilities` is None for rows that were not drawn at random."""
        places, values = self.outcome.read(responses, rows)
        chances = np.ones(len(values)) if probabilities is None else probabilities[places]
        return self.with_values(draw, rows[places], chances, values, uses_of(rows)[places] if draw.repeats else None)

    def with_values(self, draw: Draw, rows: Ints, chances: Floats, values: Values, uses: Ints | None = None) -> "State":
        """Add responses that have been checked."""
        self.require_predictors(rows)
        new = Round(draw, rows, chances, values, self.matrix.take(rows), np.ones_like(rows) if uses is None else uses)
        return replace(self, rounds=with_round(self.rounds, new, self.outcome))

    def require_predictors(self, rows: Ints) -> None:
        if (lacking := rows[is_member(rows, self.matrix.missing)]).size:
            raise InputError(
                f"Row {lacking[0] + self.outcome.first_row} is in the sample but lacks a predictor: "
                "remove it, or fill that in."
            )

    @cached_property
    def data(self) -> Round:
        empty = Round(
            GIVEN, np.arange(0), np.zeros(0), np.zeros(0), np.zeros((0, len(self.matrix.names))), np.arange(0)
        )
        return joined([empty, *self.rounds])

    @cached_property
    def unavailable(self) -> Ints:
        return np.union1d(self.matrix.missing, self.data.rows)

    @property
    def n_unlabelled(self) -> int:
        return len(self.matrix.pool) - len(self.unavailable)

    @property
    def is_weighted(self) -> bool:
        return any(each.draw.kind == "robust" for each in self.rounds)

    @property
    def can_forecast_a_pilot(self) -> bool:
        """A pilot needs no plan, and gets one only where that needs no coefficients."""
        return not self.outcome.family().is_local

    @property
    def is_sampled(self) -> bool:
        """Whether the labelled rows can stand for the table: all were drawn at random, or the fit is weighted."""
        return self.is_weighted or all(each.is_random for each in self.rounds)

    def weights(self, monitor: Monitor) -> Floats:
        def features(earlier: Sequence[Round], weights: Floats, X: Floats) -> Floats | None:
            before = replace(self, rounds=tuple(earlier))
            with contextlib.suppress(NoEstimateError):
                if (plan := before.plan(monitor, [], "A", weights=weights)) is not None:
                    scores = [
                        plan.importance(*aim)(X) for aim in (("A", plan.G), ("D", before.target(plan.model, "D")))
                    ]
                    if (reweighting := before.reweighting(plan, weights, [])) is not None:
                        scores.append(reweighting(self.data.rows, X))
                    return np.column_stack([np.ones(len(X)), *np.log(np.maximum(scores, 1e-9))])
            return None

        if not self.is_weighted:
            return np.ones(len(self.data.rows))
        return sampling_weights(self.rounds, self.matrix.n_usable, features)

    def predictor(self, model: Model, weights: Floats) -> Predictor | str:
        """Return what the assisting columns predict, or why nothing can be learnt yet."""
        assert self.assistant is not None
        if not self.rounds:
            return "no row is labelled yet"
        y, levels = self.outcome.coded(self.data.values, self.data.rows)
        labelled = Labelled(self.data.rows, self.data.X, y, weights / weights.mean())
        if model.family != self.outcome.family(len(levels)):
            return "the labels lack some of the levels"
        return shortfall(labelled) or learnt(self.assistant, self.matrix, model, labelled)

    def reweighting(self, plan: Plan, weights: Floats, notes: list[str]) -> Reweighting | None:
        """Return how the assisting columns change the chances of the next robust draw, if they do."""
        if self.assistant is None:
            return None
        found = "the model has a ridge" if self.matrix.ridge else self.predictor(plan.model, weights)
        if isinstance(found, Predictor):
            reweighting = Reweighting(found, plan.sensitivity_matrix(plan.criterion, plan.G))
            if reweighting.changes_anything:
                return reweighting
            found = "the labels so far do not show that they predict the response"
        notes.append(f"The assisting columns did not shape this batch, since {found}. `fit` can still use them.")
        return None

    def target(
        self, model: Model, criterion: str | float, target: Target = None, standardize: bool = True
    ) -> Floats | None:
        return target_of(self.matrix, model, parse_criterion(criterion)[0], target, standardize)

    def plan(
        self,
        monitor: Monitor,
        notes: list[str],
        criterion: str | float = "D",
        target: Target = None,
        coefficients: Any = None,
        standardize: bool = True,
        weights: Floats | None = None,
    ) -> Plan | None:
        """Return the next round's problem, or None if it needs coefficients and nothing is labelled.

        `weights` are the labelled rows', if they are already known.
        """
        parse_criterion(criterion)
        weights = self.weights(monitor) if weights is None and coefficients is None else weights
        model = self._model(
            coefficients, self.outcome.family().is_local or callable(target), weights, notes, standardize
        )
        if model is None:
            return None
        G = self.target(model, criterion, target, standardize)
        return Plan(self.matrix, model, self.data.X, self.data.rows, monitor, criterion, G, standardize)

    def blank_model(self) -> Model:
        """Return the model with its names and zero coefficients. It has the given levels, or else two."""
        levels = list(map(as_text, self.outcome.levels or ()))
        family = self.outcome.family(max(2, len(levels)))
        parameters = family.parameters(self.matrix.names, levels or ["first", "second"])
        return Model(family, parameters, np.zeros(len(parameters)))

    def known_names(self) -> list[str]:
        """Return the parameters' names, or just the terms' while the response's categories are unknown."""
        if self.outcome.is_categorical and self.outcome.levels is None:
            return self.matrix.names[self.outcome.name == "ordinal" :]
        return self.blank_model().names

    def _model(
        self, coefficients: Any, needed: bool, weights: Floats | None, notes: list[str], standardize: bool
    ) -> Model | None:
        matrix, outcome, blank = self.matrix, self.outcome, self.blank_model()
        if coefficients is not None:
            if outcome.is_categorical and outcome.levels is None:
                raise InputError(
                    f"To take coefficients, the {outcome.name} model must know its categories: give levels."
                )
            theta = guessed(coefficients, blank.names)
            if outcome.name == "ordinal" and np.any(np.diff(theta[len(matrix.names) - 1 :]) <= 0):
                raise InputError("The thresholds in coefficients must rise: correct them.")
            return replace(blank, theta=theta)
        if not self.rounds or weights is None:
            return None if needed else blank
        try:
            model = estimate(matrix, outcome, self.data, weights, False, standardize)[0]
        except NoEstimateError as error:
            if not needed:
                return blank
            if not blank.family.is_local:
                raise
            model = estimate(matrix, outcome, self.data, weights, True, standardize)[0]
            notes.append(f"{error.cause}. The batch was designed at a penalised fit ({PENALTY}).")
        return model if model.dispersion > 0 else replace(model, dispersion=1.0)
