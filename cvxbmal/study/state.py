"""A study's data so far, and the steps that can be taken from it. `Study` is its public face."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, Ints, is_member
from cvxbmal.core.criteria.kiefer import parse_criterion
from cvxbmal.core.errors import InputError, listing
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.estimation.fitting import ALARM_LEVEL, PENALTY, Fit, Model, NoEstimateError, disagreement, estimate
from cvxbmal.study.estimation.weighting import sampling_weights
from cvxbmal.study.matrix.formula import parse
from cvxbmal.study.matrix.model_matrix import Design, build_design
from cvxbmal.study.responses import Outcome, Values
from cvxbmal.study.rounds import Round, joined, with_round
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.targets import Target, guessed, target_of
from cvxbmal.tables.batches.layout import GIVEN, Draw
from cvxbmal.tables.dtypes import as_text
from cvxbmal.tables.table import Table, stacked


@dataclass(frozen=True, eq=False)
class State:
    """Attributes:
    table: None for a resampled design, which has no table behind it.
    notes: What had to be assumed or left out in reading the table and building the model.
    """

    table: Table | None
    design: Design
    outcome: Outcome
    rounds: tuple[Round, ...] = ()
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(table: Table, formula: str | None, outcome: Outcome, exclude: Sequence[str], monitor: Monitor) -> "State":
        notes = list(table.notes)
        parsed = parse(formula, table, exclude, notes)
        if parsed.transform is not None and outcome.is_categorical:
            raise InputError(f"An {outcome.name} model needs a plain column on the left of ~: name it alone.")
        design = build_design(table, parsed, outcome.name == "ordinal", notes, monitor)
        if outcome.name == "ordinal" and len(design.names) < 2:
            raise InputError("An ordinal model needs a predictor: add one to the formula.")
        outcome = replace(outcome, column=parsed.response, transform=parsed.transform, first_row=table.first_row)
        if parsed.response not in table.columns:
            return State(table, design, outcome, notes=tuple(notes))
        given = stacked(list(table.scan(lambda rows, frame: frame.set_axis(rows).dropna(), [parsed.response])))
        given = given.iloc[~is_member(given.index.to_numpy(), design.missing), 0]
        ranked = isinstance(given.dtype, pd.CategoricalDtype) and (given.cat.ordered or outcome.name == "multinomial")
        if outcome.is_categorical and outcome.levels is None and ranked and len(given.cat.categories) > 1:
            listed = Outcome.of(outcome.name, None, list(given.cat.categories))
            outcome = replace(outcome, levels=listed.levels, keep_case=listed.keep_case)
        rows = given.index.to_numpy(dtype=np.intp)
        return State(table, design, outcome, notes=tuple(notes)).with_labels(GIVEN, rows, None, given)

    def with_labels(self, draw: Draw, rows: Ints, probabilities: Floats | None, responses: Any) -> "State":
        """`probabilities` is None for rows that were not drawn at random."""
        places, values = self.outcome.read(responses, rows)
        chances = np.ones(len(values)) if probabilities is None else probabilities[places]
        return self.with_values(draw, rows[places], chances, values)

    def with_values(self, draw: Draw, rows: Ints, chances: Floats, values: Values) -> "State":
        """Add responses that have been checked."""
        self.require_predictors(rows)
        new = Round(draw, rows, chances, values, self.design.take(rows))
        return replace(self, rounds=with_round(self.rounds, new, self.outcome))

    def require_predictors(self, rows: Ints) -> None:
        if (lacking := rows[is_member(rows, self.design.missing)]).size:
            raise InputError(
                f"Row {lacking[0] + self.outcome.first_row} is in the sample but lacks a predictor: "
                "remove it, or fill that in."
            )

    @cached_property
    def data(self) -> Round:
        empty = Round(GIVEN, np.arange(0), np.zeros(0), np.zeros(0), np.zeros((0, len(self.design.names))))
        return joined([empty, *self.rounds])

    @cached_property
    def unavailable(self) -> Ints:
        return np.sort(np.concatenate([self.design.missing, self.data.rows]))

    @property
    def is_weighted(self) -> bool:
        return any(each.draw.kind == "robust" for each in self.rounds)

    def weights(self, monitor: Monitor) -> Floats:
        def features(earlier: Sequence[Round], weights: Floats, X: Floats) -> Floats | None:
            before = replace(self, rounds=tuple(earlier))
            with contextlib.suppress(NoEstimateError):
                if (plan := before.plan(monitor, [], "A", weights=weights)) is not None:
                    scores = [
                        plan.importance(*aim)(X) for aim in (("A", plan.G), ("D", before.target(plan.model, "D")))
                    ]
                    return np.column_stack([np.ones(len(X)), *np.log(np.maximum(scores, 1e-9))])
            return None

        if not self.is_weighted:
            return np.ones(len(self.data.rows))
        return sampling_weights(self.rounds, self.design.n_usable, features)

    def target(
        self, model: Model, criterion: str | float, target: Target = None, standardize: bool = True
    ) -> Floats | None:
        return target_of(self.design, model, parse_criterion(criterion)[0], target, standardize)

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
        model = self._model(coefficients, self.outcome.family().is_local or callable(target), weights, notes)
        if model is None:
            return None
        G = self.target(model, criterion, target, standardize)
        return Plan(self.design, model, self.data.X, self.unavailable, monitor, criterion, G)

    def blank_model(self) -> Model:
        """Return the model with its names and zero coefficients. It has the given levels, or else two."""
        levels = list(map(as_text, self.outcome.levels or ()))
        family = self.outcome.family(max(2, len(levels)))
        parameters = family.parameters(self.design.names, levels or ["first", "second"])
        return Model(family, parameters, np.zeros(len(parameters)))

    def known_names(self) -> list[str]:
        """Return the parameters' names, or just the terms' while the response's categories are unknown."""
        if self.outcome.is_categorical and self.outcome.levels is None:
            return self.design.names[self.outcome.name == "ordinal" :]
        return self.blank_model().names

    def _model(self, coefficients: Any, needed: bool, weights: Floats | None, notes: list[str]) -> Model | None:
        design, outcome, blank = self.design, self.outcome, self.blank_model()
        if coefficients is not None:
            if outcome.is_categorical and outcome.levels is None:
                raise InputError(
                    f"To take coefficients, the {outcome.name} model must know its categories: give levels."
                )
            theta = guessed(coefficients, blank.names)
            if outcome.name == "ordinal" and np.any(np.diff(theta[len(design.names) - 1 :]) <= 0):
                raise InputError("The thresholds in coefficients must rise: correct them.")
            return replace(blank, theta=theta)
        if not self.rounds or weights is None:
            return None if needed else blank
        try:
            model = estimate(design, outcome, self.data, weights, penalised=False)[0]
        except NoEstimateError as error:
            if not needed:
                return blank
            if not blank.family.is_local:
                raise
            model = estimate(design, outcome, self.data, weights, penalised=True)[0]
            notes.append(f"{error.cause}. The batch was designed at a penalised fit ({PENALTY}).")
        return model if model.dispersion > 0 else replace(model, dispersion=1.0)

    def fit(self, monitor: Monitor, penalised: bool = False) -> tuple[Fit, Model]:
        design, outcome, data = self.design, self.outcome, self.data
        if not self.rounds:
            raise InputError("No row has a response yet: label a batch first.")
        if penalised and not outcome.family().is_local:
            raise InputError(f"A penalty is the remedy for separation, which a {outcome.name} model cannot have.")
        weights = self.weights(monitor)
        model, found = estimate(design, outcome, data, weights, penalised)
        if np.isnan(model.dispersion):
            raise NoEstimateError(f"{len(data.rows)} rows leave no residuals to measure error by", "label more.")
        kinds = np.repeat([each.draw.kind for each in self.rounds], [len(each.rows) for each in self.rounds])
        testable = not self.is_weighted and not penalised and {"pilot", "optimal"} <= set(kinds)
        p_value = disagreement(found, kinds == "pilot") if testable else None

        notes = [f"The fit is penalised ({PENALTY}), so it is shrunk towards 0."] if penalised else []
        if p_value is not None and p_value < ALARM_LEVEL:
            notes.append(
                f"The optimal rows and the random pilot disagree about the coefficients (p = {p_value:.2g}). The model "
                "probably fails at the edges of the data, where optimal rows lie, so these estimates may be far from "
                "what the whole table would give. Improve the model, or draw the next batch with the robust option."
            )
        if unused := np.count_nonzero(weights == 0):
            notes.append(f"A weighted fit cannot use the {unused:,} optimal rows chosen after the last random batch.")
        numbers = {each.draw.number for each in self.rounds}
        if absent_rounds := sorted(set(range(1, min(max(numbers), 100))) - numbers):
            notes.append(f"There are no labels from round {listing(absent_rounds)}: pass every round's.")
        if outcome.name == "multinomial" and outcome.levels is None:
            codes, seen = outcome.coded(data.values, data.rows)
            for code in np.flatnonzero(np.bincount(codes.astype(np.intp)) == 1)[:3]:
                row = data.rows[codes == code][0] + outcome.first_row
                notes.append(
                    f"Among the responses, only one row has {seen[code]!r}: check row {row} for a typing error."
                )
        if outcome.is_categorical and outcome.levels is not None:
            seen = outcome.coded(data.values, data.rows)[1]
            if absent := [repr(as_text(level)) for level in outcome.levels if as_text(level) not in seen]:
                notes.append(f"No labelled row has the response {listing(absent)}, so it has no parameters.")

        if overdispersed := not model.family.has_dispersion and model.dispersion > 1:
            notes.append(
                f"The counts are overdispersed: their variance is about {model.dispersion:.3g} times a Poisson's. "
                "The standard errors are of the sandwich form, which allows for that."
            )

        P = model.family.parameter_map(design.whitener)
        covariance = P @ (found.sandwich() if self.is_weighted or overdispersed else found.covariance()) @ P.T
        fit = Fit(
            coefficients=pd.Series(model.theta, model.names),
            standard_errors=pd.Series(np.sqrt(covariance.diagonal()), model.names),
            covariance=pd.DataFrame(covariance, model.names, model.names),
            n=int(np.count_nonzero(weights)),
            weighted=self.is_weighted,
            disagreement=p_value,
            notes=tuple(notes),
            _freedom=len(data.rows) - len(P) if model.family.has_dispersion or overdispersed else np.inf,
        )
        return fit, model
