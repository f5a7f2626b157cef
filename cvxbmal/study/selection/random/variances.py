"""The forecast variance of each coefficient, as a function of the chances.

Row i adds v_ij (1/π_i − 1) to the variance of coefficient j, where v_ij is the expected square of its influence. The
model says how v varies from row to row, and an assistant how much of it is left. For a margin or a mean, the labels so
far then set each coefficient's scale, so that the forecast holds where the model does not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxbmal.core.arrays import TINY, Floats, Ints
from cvxbmal.core.linalg.information import information, transform
from cvxbmal.study.estimation.inference import Estimate
from cvxbmal.study.estimation.variance import Influence, missed_errors
from cvxbmal.study.prediction.importance import squared_influence
from cvxbmal.study.sample.design import Design
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.selection.plan import Plan

# A forecast takes its own upper quantile, so it needs only this share of an interval's made-up disagreements.
_MISSED_SHARE = 0.25


@dataclass(frozen=True)
class Scale:
    """A factor on each coefficient's variance, and its standard error."""

    factor: Floats
    error: Floats

    def __getitem__(self, terms: Ints) -> "Scale":
        return Scale(self.factor[terms], self.error[terms])


@dataclass(frozen=True, eq=False)
class Calibration:
    """The labelled rows' squared influence on each coefficient, beside what was expected of it.

    Attributes:
        estimate: The weighted fit so far.
        expected: v (p, n) at the labelled rows, from their own information, and without any assistant.
        revealed: The same of what is left once all that is known has been used.
        of_census: The variances of a fit to all rows, at a dispersion of 1.
    """

    estimate: Estimate
    influence: Influence
    expected: Floats
    revealed: Floats
    of_census: Floats

    @staticmethod
    def of(
        found: Estimate, sample: Sample, plan: Plan, design: Design, left: Callable[[Ints, Floats], Floats]
    ) -> "Calibration | None":
        """Return None if the weighted estimate is not of the plan's coefficients."""
        if found.influence is None or found.model.names != plan.model.names:
            return None
        rows, X = sample.labelled.rows[design.weights > 0], sample.labelled.X[design.weights > 0]
        P = plan.model.family.parameter_map(sample.matrix.whitener)
        whitened = information(transform(plan.model.factors(X), P), found.influence.weights)
        expected = squared_influence(plan.model, X, P @ np.linalg.pinv(whitened, hermitian=True) @ P.T)
        table, inverse = plan.table, plan.table.inverse()
        revealed = expected * left(rows, X) if table.imputation is None else table.squared_influence(rows, X, inverse)
        return Calibration(found, found.influence, expected, revealed, inverse.diagonal())

    @cached_property
    def _missed(self) -> tuple[Floats, Floats]:
        """The allowance for missed errors, and its variance, in units of the expected variance."""
        allowance, variance = missed_errors(self.influence)
        unit = np.maximum(self.revealed @ self.influence.squared_weights, TINY)
        return _MISSED_SHARE * allowance.diagonal() / unit, _MISSED_SHARE * variance / unit / unit

    def drawn(self, rarity: Floats | float = 1.0) -> Scale:
        """Return the factor on what the draws add to each variance, if 1/π at the labelled rows follows `rarity`."""
        return self._scale(self.influence.errors, self.revealed, self.influence.weights * rarity, 1.0)

    @cached_property
    def census(self) -> Scale:
        """The factor on each variance in a fit to all rows, or in any fit with no assistant."""
        influence = self.influence
        if (imputed := influence.imputed) is None:
            return self._scale(influence.whole, self.expected, influence.weights, self.mean_left)
        terms = influence.weights[:, None] * ((imputed.own + influence.errors) ** 2 - imputed.own**2)
        total = np.square(imputed.own).sum(axis=0) + imputed.weights @ imputed.values**2 + terms.sum(axis=0)
        missed, missed_variance = self._missed
        variance = len(terms) * terms.var(axis=0) / self.of_census**2 + missed_variance * self.mean_left**2
        return Scale(np.maximum(total / self.of_census + missed * self.mean_left, TINY), np.sqrt(variance))

    def _scale(self, values: Floats, expected: Floats, weights: Floats, left: Floats | float) -> Scale:
        """Return the ratio of two sums over the table: of the squared values, and of what was expected of them."""
        seen, expected, (missed, missed_variance) = values.T**2 * weights, expected * weights, self._missed
        seen, expected = (each / np.maximum(expected.sum(axis=1, keepdims=True), TINY) for each in (seen, expected))
        ratios = seen.sum(axis=1)
        variance = np.square(seen - ratios[:, None] * expected).sum(axis=1) + missed_variance * left**2
        return Scale(np.maximum(ratios + missed * left, TINY), np.sqrt(variance))

    @cached_property
    def mean_left(self) -> Floats:
        weights = self.influence.weights
        return self.revealed @ weights / np.maximum(self.expected @ weights, TINY)
