"""The relaxed problem on rows that are in memory and whitened."""

from dataclasses import dataclass, replace

import numpy as np

from cvxbmal.core.arrays import TINY, Bools, Floats, Ints
from cvxbmal.core.criteria.certificate import gap
from cvxbmal.core.criteria.kiefer import Criterion, Spectrum, Tangent
from cvxbmal.core.criteria.whitening import Whitening
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows

# Speed: where all rows tie, a first step is scaled as if their scores differed by this share.
_LEAST_SPREAD = 1e-3


@dataclass(frozen=True)
class Subproblem:
    """Minimise the criterion at M = base + Σ u_i M_i, for u in `region`."""

    factors: Floats
    base: Floats
    region: CappedSimplex
    criterion: Criterion

    @staticmethod
    def of(objective: Objective, whitening: Whitening, rows: Rows, scale: float = 1.0) -> "Subproblem":
        region = objective.problem.region(rows.indices, scale)
        return Subproblem(whitening.whiten(rows.factors), whitening.prior, region, whitening.criterion)

    def information(self, u: Floats) -> Floats:
        support = u.nonzero()[0]
        if 2 * len(support) > len(u):
            return self.base + self.criterion.information(self.factors, u)
        return self.base + self.criterion.information(self.factors.take(support, axis=0), u[support])

    @property
    def size(self) -> int:
        return self.criterion.size

    def sensitivity(self, B: Floats) -> Floats:
        return self.criterion.sensitivity(self.factors, B)

    def least_information(self, u: Floats) -> float:
        return self.criterion.least_information(self.information(u))

    def exceeds(self, u: Floats, least: float) -> bool:
        return self.criterion.exceeds(self.information(u), least)

    def with_ridge(self, ridge: float) -> "Subproblem":
        return replace(self, base=self.base + ridge * self.criterion.identity())

    def evaluate(self, u: Floats) -> Tangent | None:
        return self.criterion.evaluate(self.information(u))

    def spectrum(self, u: Floats) -> Spectrum | None:
        whitener = self.criterion.whitener(self.information(u))
        return None if whitener is None else self.criterion.spectrum(whitener)

    def price(self, u: Floats, tangent: Tangent, multipliers: Floats, snapped: Floats | None = None) -> "Iterate":
        """Return the iterate with these weights, this tangent of them, and these multipliers of the limits."""
        return self.repriced(u, u if snapped is None else snapped, tangent, self.sensitivity(tangent.B), multipliers)

    def repriced(self, u: Floats, snapped: Floats, tangent: Tangent, phi: Floats, multipliers: Floats) -> "Iterate":
        scores = self.region.shifted(phi, multipliers)
        level = self.region.threshold(scores)
        best_total = self.region.dual_value(scores, level) + self.region.allowance(multipliers)
        reached = gap(tangent.log_bound(self.base, best_total), tangent.log_value)
        return Iterate(u, snapped, tangent, phi, multipliers, scores, level, reached)

    def restricted(self, free: Ints, u: Floats) -> "Subproblem":
        """Return the problem in which the rows outside `free` keep their weights u."""
        fixed = u.copy()
        fixed[free] = 0.0
        region = self.region.restricted(free, fixed)
        if len(free) == len(u) and np.array_equal(free, np.arange(len(u))):
            return replace(self, region=region)
        base = self.information(fixed) if fixed.any() else self.base
        return Subproblem(self.factors.take(free, axis=0), base, region, self.criterion)


@dataclass(frozen=True)
class Iterate:
    """Feasible weights, the tangent at them, and the gap on the rows of their subproblem.

    Attributes:
        snapped: The same weights, with those that a barrier only just keeps off a bound put on it.
        scores: The sensitivities `phi`, less what the limits charge at the `multipliers`.
        level: The threshold of the scores.
        iterations: How many steps it took to get here.
    """

    u: Floats
    snapped: Floats
    tangent: Tangent
    phi: Floats
    multipliers: Floats
    scores: Floats
    level: float
    gap: float
    iterations: int = 0


def spread_of(scores: Floats, phi: Floats) -> float:
    return max(float(scores.std()), _LEAST_SPREAD * float(phi.max()), TINY)


def fractional(u: Floats, caps: Floats) -> Bools:
    return (u > 0) & (u < caps)
