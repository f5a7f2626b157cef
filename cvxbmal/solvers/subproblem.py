"""The relaxed problem on rows that are in memory and whitened."""

from dataclasses import dataclass

from cvxbmal.core.arrays import Bools, Floats, Ints
from cvxbmal.core.certificate import gap, log_bound
from cvxbmal.core.criteria import Criterion, Evaluation, Spectrum, inverse_root
from cvxbmal.core.information import information
from cvxbmal.core.simplex import CappedSimplex


@dataclass(frozen=True)
class Subproblem:
    """Minimise the criterion at M = base + Σ u_i M_i, for u in `region`."""

    factors: Floats
    base: Floats
    region: CappedSimplex
    criterion: Criterion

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

    def gap(self, evaluation: Evaluation, phi: Floats) -> float:
        """Return the gap on these rows alone, where `phi` holds their sensitivities."""
        return gap(log_bound(evaluation, self.base, self.region.maximum(phi)), evaluation.log_value)

    def restricted(self, free: Ints, u: Floats) -> "Subproblem":
        """Return the problem in which the rows outside `free` keep their weights u."""
        fixed = u.copy()
        fixed[free] = 0.0
        region = self.region.restricted(free, fixed)
        return Subproblem(self.factors.take(free, axis=0), self.information(fixed), region, self.criterion)


@dataclass(frozen=True)
class Iterate:
    """Feasible weights, and the evaluation at them.

    Attributes:
        crisp: The same weights, with those that a barrier only just keeps off a bound put on it.
    """

    u: Floats
    crisp: Floats
    evaluation: Evaluation
    gap: float
    iterations: int


def fractional(u: Floats, caps: Floats) -> Bools:
    return (u > 0) & (u < caps)
