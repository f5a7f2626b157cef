"""The best weights for a criterion under linear constraints, by the engine."""

import math
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InfeasibleError
from cvxbmal.core.feasible.limits import EXACT
from cvxbmal.core.identification import objective_of
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.scans import all_sensitivities
from cvxbmal.core.results import Solution
from cvxbmal.cvx.atoms import tangent
from cvxbmal.cvx.reading.feasible import Feasible
from cvxbmal.cvx.solving.compound import CompoundCriterion
from cvxbmal.cvx.solving.incumbent import Incumbent
from cvxbmal.cvx.solving.programme import cheapest_weights
from cvxbmal.cvx.solving.standard_form import StandardForm, standard_form
from cvxbmal.solvers.relaxed import hybrid
from cvxbmal.solvers.selection import best_sample


@dataclass
class DesignSolver:
    """Solves for the least log Φ, as often as it is asked. Each solve starts from the `last`, and is counted."""

    criterion: CompoundCriterion
    constraints: list[cp.Constraint]
    w: cp.Variable
    monitor: Monitor
    last: Solution | None = None
    iterations: int = 0
    scans: int = 0

    def feasible(self, *more: cp.Constraint, whole: bool = False) -> Feasible:
        return Feasible([*self.constraints, *more], self.w, whole=whole)

    def relaxed(self, tol: float) -> Incumbent:
        feasible, size = self.feasible(), self.w.size
        lower, upper = feasible.lower, np.maximum(feasible.lower, feasible.upper)
        feasible.equilibrate()
        if (form := standard_form(self.criterion, feasible, self.monitor)) is None:
            return self._only_design(self.feasible())
        self.last = solution = hybrid.minimise(objective_of(form.problem, self.monitor), tol, self.monitor, self.last)
        self._count(solution)
        weights, limits = solution.all_weights(form.step)[:size], form.problem.limits
        if np.any(form.lower):
            weights += form.lower
        price = 1 / form.step
        multipliers = price * solution.multipliers / limits.scale
        nu = price * solution.threshold if form.padded_sum or weights.sum() >= feasible.most * (1 - 1e-9) else 0.0
        surplus = all_sensitivities(form.problem.pool, solution.B * math.sqrt(price))
        surplus -= nu + price * limits.shift(solution.multipliers) if limits else nu
        moments = [group[0].moments for group in self.criterion.groups]
        blocks = zip(solution.B.reshape(len(moments), *solution.B.shape[-2:]), moments, strict=True)
        if feasible.unit is not None:
            weights /= feasible.unit
        return replace(
            _incumbent(form, np.clip(weights, lower, upper, out=weights), solution.log_value, solution.log_bound),
            duals=feasible.duals(surplus[:size], nu + multipliers[-1] if form.padded_sum else nu, multipliers),
            roots=self.criterion.roots([B[: len(each.prior)] * math.sqrt(price / each.scale) for B, each in blocks]),
        )

    def whole(self, tol: float, *more: cp.Constraint) -> Incumbent:
        feasible, size = self.feasible(*more, whole=True), self.w.size
        if (form := standard_form(self.criterion, feasible, self.monitor)) is None:
            return self._only_design(feasible)
        found = best_sample(form.problem, tol, 0, self.monitor, exact=True)
        self._count(found.solution)
        w = form.lower + np.bincount(found.sample.indices, minlength=size)[:size]
        bound = found.sample.log_value + math.log(found.efficiency) if found.efficiency else found.log_bound
        return _incumbent(form, w, found.sample.log_value, bound)

    def _only_design(self, feasible: Feasible) -> Incumbent:
        """The constraints leave only the lower bounds. The duals there are those of the tangent's linear programme."""
        w, criterion = np.broadcast_to(feasible.lower, feasible.size).copy(), self.criterion
        if feasible.violation(w) > EXACT:
            raise InfeasibleError
        found = Incumbent(w, log_value := criterion.log_value(w), log_value, log_value)
        if feasible.whole or math.isinf(log_value):
            return found
        moments = [group[0].moments for group in criterion.groups]
        targets = [g[0].target if G is None else G for g, G in zip(criterion.groups, criterion.targets, strict=True)]
        roots = tangent([each.at(w) for each in moments], criterion.p, targets, criterion.shares)[1]
        gains = np.zeros(len(w))
        for each, B in zip(moments, roots, strict=False):
            gains += each.scale * all_sensitivities(each.pool, B)
        best = cheapest_weights(-gains, feasible, self.monitor)
        bound = log_value + min(best.bound + float(gains @ w), 0.0)
        return replace(found, bound=bound, duals=best.duals, roots=criterion.roots(roots) if roots else {})

    def _count(self, solution: Solution) -> None:
        self.iterations, self.scans = self.iterations + solution.iterations, self.scans + solution.scans


def _incumbent(form: StandardForm, w: Floats, log_value: float, log_bound: float) -> Incumbent:
    return Incumbent(w, form.log_value(log_value), form.log_value(log_value), form.log_value(min(log_bound, log_value)))
