"""The best weights for a criterion under linear constraints, by the engine."""

import math
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InfeasibleError
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.scans import all_sensitivities
from cvxbmal.core.results import Solution
from cvxbmal.core.survey import survey
from cvxbmal.cvx.reading.feasible import ROUNDING, Feasible
from cvxbmal.cvx.solving.measure import Measure
from cvxbmal.cvx.solving.outcome import Outcome
from cvxbmal.cvx.solving.standard_form import FixedWeightsError, StandardForm, standard_form
from cvxbmal.solvers.relaxed import hybrid
from cvxbmal.solvers.selection import best_sample


@dataclass
class Designer:
    """Solves for the least log Φ, as often as it is asked. Each solve starts from the `last`, and is counted."""

    measure: Measure
    constraints: list[cp.Constraint]
    w: cp.Variable
    monitor: Monitor
    last: Solution | None = None
    iterations: int = 0
    scans: int = 0

    def relaxed(self, tol: float, *more: cp.Constraint) -> Outcome:
        feasible, size = Feasible([*self.constraints, *more], self.w, rescale=True), self.w.size
        form = standard_form(self.measure, feasible, size, False, self.monitor)
        self.last = solution = hybrid.solve(*survey(form.problem, self.monitor), tol, self.monitor, self.last)
        self._count(solution)
        weights, limits = solution.all_weights(form.step)[:size], form.problem.limits
        if np.any(form.lower):
            weights += form.lower
        price = 1 / form.step
        multipliers = price * solution.multipliers / limits.scale
        nu = price * solution.threshold if form.padded_sum or weights.sum() >= feasible.most * (1 - 1e-9) else 0.0
        surplus = all_sensitivities(form.problem.pool, solution.B * math.sqrt(price))
        surplus -= nu + price * limits.shift(solution.multipliers) if limits else nu
        moments = [group[0].moments for group in self.measure.groups]
        blocks = zip(solution.B.reshape(len(moments), *solution.B.shape[-2:]), moments, strict=True)
        return replace(
            _outcome(
                form,
                weights if feasible.unit is None else weights / feasible.unit,
                solution.log_value,
                solution.log_bound,
            ),
            duals=feasible.duals(surplus[:size], nu + multipliers[-1] if form.padded_sum else nu, multipliers),
            matrices=[B[: len(each.prior)] * math.sqrt(price / each.scale) for B, each in blocks],
            strength=1.0,
        )

    def whole(self, tol: float, *more: cp.Constraint) -> Outcome:
        feasible, size = Feasible([*self.constraints, *more], self.w, whole=True), self.w.size
        try:
            form = standard_form(self.measure, feasible, size, True, self.monitor)
        except FixedWeightsError:
            w = np.broadcast_to(feasible.lower, size).copy()
            for side in feasible.sides:
                excess = side.A @ w - side.bound
                if np.any((np.abs(excess) if side.equal else excess) > ROUNDING * (abs(side.A) @ w)):
                    raise InfeasibleError from None
            log_value = self.measure.log_value(w)
            return Outcome(w, log_value, log_value, log_value)
        found = best_sample(form.problem, tol, 0, self.monitor, exact=True)
        self._count(found.solution)
        w = form.lower + np.bincount(found.sample.indices, minlength=size)[:size]
        return _outcome(form, w, found.sample.log_value, found.sample.log_value + math.log(found.efficiency))

    def _count(self, solution: Solution) -> None:
        self.iterations, self.scans = self.iterations + solution.iterations, self.scans + solution.scans


def _outcome(form: StandardForm, w: Floats, log_value: float, log_bound: float) -> Outcome:
    return Outcome(w, form.log_value(log_value), form.log_value(log_value), form.log_value(min(log_bound, log_value)))
