"""The forecast variance of each coefficient, as a function of the chances.

Row i adds v_ij (1/π_i − 1) to the variance of coefficient j, where v_ij is the expected square of its influence. The
model says how v varies from row to row, and an assistant how much of it is left. For a margin or a mean, the labels so
far then set each coefficient's scale, so that the forecast holds where the model does not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxbmal.core.arrays import TINY, Floats, Ints
from cvxbmal.core.linalg.information import information, transform
from cvxbmal.study.estimation.inference import Estimate
from cvxbmal.study.estimation.variance import Influence, missed_errors
from cvxbmal.study.prediction.importance import squared_influence
from cvxbmal.study.prediction.residuals import ResidualRatio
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
        left: The factor by which an assistant changes each row's v.
    """

    estimate: Estimate
    influence: Influence
    expected: Floats
    left: Floats

    @staticmethod
    def of(
        found: Estimate, sample: Sample, plan: Plan, design: Design, ratio: ResidualRatio | None
    ) -> "Calibration | None":
        """Return None if the weighted estimate is not of the plan's coefficients."""
        if found.influence is None or found.model.names != plan.model.names:
            return None
        rows, X = sample.labelled.rows[design.weights > 0], sample.labelled.X[design.weights > 0]
        P = plan.model.family.parameter_map(sample.matrix.whitener)
        whitened = information(transform(plan.model.factors(X), P), found.influence.weights)
        expected = squared_influence(plan.model, X, P @ np.linalg.pinv(whitened, hermitian=True) @ P.T)
        return Calibration(found, found.influence, expected, share_left(ratio, rows, X))

    @cached_property
    def _missed(self) -> tuple[Floats, Floats]:
        """The allowance for missed errors, and its variance, in units of the expected variance."""
        allowance, variance = missed_errors(self.influence)
        unit = np.maximum(self.expected * self.left @ self.influence.squared_weights, TINY)
        return _MISSED_SHARE * allowance.diagonal() / unit, _MISSED_SHARE * variance / unit / unit

    def drawn(self, rarity: Floats | float = 1.0) -> Scale:
        """Return the factor on what the draws add to each variance, if 1/π at the labelled rows follows `rarity`."""
        return self._scale(self.influence.errors, self.expected * self.left, self.influence.weights * rarity, 1.0)

    @cached_property
    def census(self) -> Scale:
        """The factor on each variance in a fit to all rows, or in any fit with no assistant."""
        return self._scale(self.influence.whole, self.expected, self.influence.weights, self.mean_left)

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
        return self.expected * self.left @ weights / np.maximum(self.expected @ weights, TINY)


def share_left(ratio: ResidualRatio | None, rows: Ints, X: Floats) -> Floats:
    """Return the share of each row's v that an assistant leaves."""
    return np.ones(len(rows)) if ratio is None else ratio.unexplained * ratio(rows, X) ** 2
