"""Checks of `method="hybrid"` on chances and strata, made from the pool's rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.verify.evidence import Evidence, Skip
from cvxbmal.verify.forms import by_conic, disagreement, spanning_rows


@dataclass(frozen=True)
class Declared:
    """The least variance · (1/π) + cost · q, where π = earlier + (1 − earlier) q.

    It is under V (1/π) ≤ most, A q ≤ upper and floor ≤ q ≤ cap.
    """

    variance: Floats
    cost: Floats
    V: Floats
    most: Floats
    A: Floats
    upper: Floats
    floor: float
    cap: float = 1.0
    earlier: Any = 0.0

    def problem(self) -> Any:
        """Its first constraint is the one that the objective presses against."""
        import cvxpy  # it takes a second

        cp: Any = cvxpy
        q = cp.Variable(len(self.cost))
        inverse = cp.inv_pos(self.earlier + cp.multiply(1 - self.earlier, q))
        sums = [self.V @ inverse <= self.most, self.A @ q <= self.upper][:: 1 if self.cost.any() else -1]
        cost = self.variance @ inverse + self.cost @ q
        return cp.Problem(cp.Minimize(cost), [*sums, q >= self.floor, q <= self.cap])

    def threshold_form(self, problem: Any) -> Floats:
        """Return the q that the solved problem's duals call for."""
        lam, mu = [each.dual_value for each in problem.constraints[:2]][:: 1 if self.cost.any() else -1]
        worth, price = self.variance + lam @ self.V, self.cost + mu @ self.A
        chances = np.sqrt(worth * (1 - self.earlier) / np.maximum(price, 0.0))
        return np.clip((chances - self.earlier) / (1 - self.earlier), self.floor, self.cap)


def _declarations(X: Floats) -> dict[str, Declared]:
    """Each column gives a variance, whose mean over the rows is about 1. Equal chances of 0.4 meet every limit."""
    (m, k), places = X.shape, np.arange(len(X))
    V, none, prices = X.T**2 + 0.1, np.zeros(m), np.resize([1.0, 2.0, 3.0], m)
    A = np.array([prices, places % 2])
    most, upper, total = V.sum(axis=1) / 0.39, 0.41 * A.sum(axis=1), V.sum(axis=0) / k
    return {
        "chances under a budget": Declared(total, none, V, most, A, upper, 0.1),
        "cheapest chances": Declared(none, prices, V, most, A[1:], upper[1:], 0.1),
        "a later round": Declared(none, prices, V, most, A[1:], upper[1:], 0.0, earlier=places % 4 / 10),
        "strata": Declared(10 * total, none, V, most / 10, A, 20 * upper, 2.0, 12.0),
    }


def _solved(solver: str, e: Evidence) -> list[tuple[Declared, Any]]:
    if solver not in e.allocations:
        declared = _declarations(spanning_rows(e)).values()
        answers = [(each, by_conic(each.problem(), solver, e)) for each in declared]
        # SCS is no witness where it ran out of steps.
        e.allocations[solver] = [each for each in answers if solver != "scs" or each[1].problem.status == "optimal"]
        for _, found in e.allocations[solver]:
            found.problem.solve(method="hybrid")
    if not e.allocations[solver]:
        raise Skip("the conic solver found no solution")
    return e.allocations[solver]


def same_answer(solver: str, e: Evidence) -> float:
    """As for any form, but the dual is also measured against its own size."""
    errors = []
    for _, found in _solved(solver, e):
        share = np.sum(found.problem.constraints[0].dual_value) / np.sum(found.dual)
        errors += [disagreement(found), (share - 1) ** 2]
    return float(np.max(errors))


def threshold_form(e: Evidence) -> float:
    """How far any weight is from clip(√(worth / price), floor, cap) at the duals, as a share of its cap."""
    errors = [
        np.abs(found.problem.variables()[0].value - each.threshold_form(found.problem)) / each.cap
        for each, found in _solved("clarabel", e)
    ]
    return float(np.max(errors))
