"""The relaxed problem on rows that are in memory and whitened."""

from dataclasses import dataclass

from cvxbmal.core.arrays import Bools, Floats, Ints
from cvxbmal.core.criteria.certificate import gap, log_bound
from cvxbmal.core.criteria.kiefer import Criterion, Evaluation, Spectrum, inverse_root
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.linalg.information import information, sensitivity
from cvxbmal.core.objective import Frame, Objective
from cvxbmal.core.pools.scans import Rows


@dataclass(frozen=True)
class Subproblem:
    """Minimise the criterion at M = base + Σ u_i M_i, for u in `region`."""

    factors: Floats
    base: Floats
    region: CappedSimplex
    criterion: Criterion

    @staticmethod
    def of(objective: Objective, frame: Frame, rows: Rows, scale: float = 1.0) -> "Subproblem":
        region = objective.problem.region(rows.indices, scale)
        return Subproblem(frame.whiten(rows.factors), frame.prior, region, frame.criterion)

    def information(self, u: Floats) -> Floats:
        support = u.nonzero()[0]
        if 2 * len(support) > len(u):
            return self.base + information(self.factors, u)
        return self.base + information(self.factors.take(support, axis=0), u[support])

    def evaluate(self, u: Floats) -> Evaluation | None:
        return self.criterion.evaluate(self.information(u))

    def spectrum(self, u: Floats) -> Spectrum | None:
        whitener = inverse_root(self.information(u))
        return None if whitener is None else self.criterion.spectrum(whitener)

    def price(self, u: Floats, evaluation: Evaluation, multipliers: Floats, crisp: Floats | None = None) -> "Iterate":
        """Return the iterate with these weights, this evaluation of them, and these multipliers of the limits."""
        return self.repriced(
            u, u if crisp is None else crisp, evaluation, sensitivity(self.factors, evaluation.B), multipliers
        )

    def repriced(self, u: Floats, crisp: Floats, evaluation: Evaluation, phi: Floats, multipliers: Floats) -> "Iterate":
        scores = self.region.shifted(phi, multipliers)
        level = self.region.threshold(scores)
        best_total = self.region.dual_value(scores, level) + self.region.allowance(multipliers)
        reached = gap(log_bound(evaluation, self.base, best_total), evaluation.log_value)
        return Iterate(u, crisp, evaluation, phi, multipliers, scores, level, reached)

    def restricted(self, free: Ints, u: Floats) -> "Subproblem":
        """Return the problem in which the rows outside `free` keep their weights u."""
        fixed = u.copy()
        fixed[free] = 0.0
        region = self.region.restricted(free, fixed)
        return Subproblem(self.factors.take(free, axis=0), self.information(fixed), region, self.criterion)


@dataclass(frozen=True)
class Iterate:
    """Feasible weights, the evaluation at them, and the gap on the rows of their subproblem.

    Attributes:
        crisp: The same weights, with those that a barrier only just keeps off a bound put on it.
        scores: The sensitivities `phi`, less what the limits charge at the `multipliers`.
        level: The threshold of the scores.
        iterations: How many steps it took to get here.
    """

    u: Floats
    crisp: Floats
    evaluation: Evaluation
    phi: Floats
    multipliers: Floats
    scores: Floats
    level: float
    gap: float
    iterations: int = 0


def fractional(u: Floats, caps: Floats) -> Bools:
    return (u > 0) & (u < caps)
