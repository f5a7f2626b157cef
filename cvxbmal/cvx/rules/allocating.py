"""From any spelling of a problem in reciprocals of the weights to an `Allocation`, and from its answer back."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.allocation import Allocation, Allotment, reciprocal
from cvxbmal.core.arrays import TINY, Floats
from cvxbmal.core.errors import InfeasibleError
from cvxbmal.core.feasible.limits import dense
from cvxbmal.cvx.private import attributes
from cvxbmal.cvx.reading.feasible import MOST_VIOLATION, ROUNDING, Feasible
from cvxbmal.cvx.reading.linear import linear_form, require_finite
from cvxbmal.cvx.reading.prices import Prices
from cvxbmal.cvx.reading.reciprocals import Reciprocals, has_reciprocal, is_reciprocal
from cvxbmal.cvx.reading.trees import at_most_zero, has, rewritten, summands
from cvxbmal.cvx.refusals import about_weights, refusal
from cvxbmal.cvx.rules import spellings
from cvxbmal.cvx.rules.reformulation import PrimalDual

_NOT_CONVEX = "a reciprocal has a negative weight, so the problem is not convex", "Check its signs and its data."
# Speed: rows of which at least this share is not 0 are held as a dense matrix.
_DENSE_SHARE = 0.1


class Allocating:
    """A problem that is linear in its weights w and in z = 1 / x, where x = sign · w + shift is not negative.

    Attributes:
        limits: The constraints on w.
        variances: Those on z.
    """

    def __init__(self, problem: cp.Problem, cost: cp.Expression) -> None:
        self._variables, self._signed = problem.variables(), list[cp.Variable]()
        w, self._parts = _stacked(self._variables)
        linear = [self._plain(each) for each in problem.constraints if not has_reciprocal(each)]
        self.limits = Feasible(linear, w, for_design=False)
        self._reader = reader = Reciprocals(w, np.maximum(-self.limits.lower, self.limits.upper))
        self._read_objective(cost, problem.objective)
        bounded = [self._bounded(each) for each in problem.constraints if has_reciprocal(each)]
        self.variances = Feasible(bounded, reader.z, for_design=False)

        # A weight that is in no reciprocal is measured from one of its bounds.
        lower, upper, self._is_inverted = self.limits.lower, self.limits.upper, reader.sign != 0
        self.sign, self.shift = reader.sign, reader.shift
        if not self._is_inverted.all():
            self.sign = np.where(self._is_inverted, self.sign, np.where(lower > -np.inf, 1.0, -1.0))
            self.shift = np.where(
                self._is_inverted, self.shift, np.where(lower > -np.inf, np.maximum(-lower, 0), upper)
            )
            if np.isinf(self.shift).any():
                raise about_weights("a weight that is in no reciprocal has no bound", "Add w >= 0.")
        if self._signed and np.any((lower < 0) & ((self.sign < 0) | (self.shift > 0))):
            raise about_weights("it has the absolute value of weights that may be negative", "Add w >= 0.")
        self._floor = np.where(self.sign > 0, lower, -upper) + self.shift
        self._cap = np.where(self.sign > 0, upper, -lower) + self.shift

    def _plain(self, node: Any) -> Any:
        def rule(expr: cp.Expression) -> cp.Expression:
            expr = self._parts.get(expr.id, expr) if isinstance(expr, cp.Variable) else spellings.first_power(expr)
            return self._reader.in_z(expr) if is_reciprocal(expr) else spellings.absolute_value(expr, self._signed)

        return rewritten(node, rule)

    def _read_objective(self, cost: cp.Expression, source: Any) -> None:
        if not (cost := self._plain(cost)).is_affine():
            raise refusal(source, "beside weighted reciprocals, an objective can have only linear costs")
        prices = Prices()
        with np.errstate(invalid="ignore"):
            prices.add(summands(cost))
        self._variance, self._prices, self._constant = (
            prices.of(self._reader.z),
            prices.of(self._reader.w),
            prices.shift,
        )
        require_finite(source, self._variance, self._prices, self._constant)
        if self._variance.min() < 0:
            raise refusal(source, *_NOT_CONVEX)

    def _bounded(self, source: cp.Constraint) -> cp.Constraint:
        """Return a constraint on reciprocals as one on z."""
        expr = at_most_zero(constraint := self._plain(source))
        if expr is None or not expr.is_affine():
            raise refusal(source, "a constraint on reciprocals must bound a weighted sum of them from above")
        if has(expr, self._reader.w):
            raise refusal(source, "it mixes reciprocals with linear terms, and they can be bounded only by constants")
        require_finite(source, slope := linear_form(expr, self._reader.z).slope)
        if np.min(slope) < 0:
            raise refusal(source, *_NOT_CONVEX)
        return constraint

    @cached_property
    def problem(self) -> Allocation:
        """The problem in x. Unlike the solver's, its caps may be infinite."""
        (V, _, most), (A, lower, upper) = _rows(self.variances), _rows(self.limits)
        floor = np.maximum(self._floor, 0.0)
        with np.errstate(divide="ignore"):
            floor = np.maximum(floor, 1 / np.abs(self.variances.upper))
        needed = (self._cap == 0) @ V.T
        if np.any(floor * (1 - ROUNDING) > self._cap) or np.isinf(floor).any() or np.any((most <= 0) | (needed > 0)):
            raise InfeasibleError
        if self._variance[self._cap == 0].any():
            raise about_weights("its objective is infinite for all weights that are allowed", "Allow more weight.")
        if self.sign.min() < 0:
            A = A @ scipy.sparse.diags_array(self.sign)
        cost, moved, cap = self._prices * self.sign, A @ self.shift, np.maximum(self._cap, floor)
        offset = -float(cost @ self.shift)
        return Allocation(self._variance, cost, V, most, A, lower + moved, upper + moved, floor, cap, offset)

    def answer(self, solved: Allocation, found: Allotment, tol: float) -> PrimalDual:
        """Value the weights afresh in the user's units, and keep only a bound that they do not contradict."""
        x = solved.threshold_form(found.multipliers) if found.x is None else found.x
        w = np.clip(self.sign * (x - self.shift), self.limits.lower, self.limits.upper)
        z = reciprocal(self.sign * w + self.shift) * self._is_inverted
        missed = max(self.limits.violation(w), self.variances.violation(z)) > MOST_VIOLATION
        missed = missed or np.any(z > self.variances.upper * (1 + MOST_VIOLATION))
        spread = float(self._variance @ z)
        # A weight of 0 has no size of its own, and is measured against what rounding leaves of x.
        sizes = np.maximum(np.abs(w), 1e-6 * np.abs(self.shift) + 1e-50)
        value, unit = spread + float(self._prices @ w), spread + float(np.abs(self._prices) @ sizes)
        bound = min(found.bound, value) if found.bound <= value + tol * unit else found.bound if missed else -np.inf
        parts = np.split(w, np.cumsum([each.size for each in self._variables])[:-1])
        return PrimalDual(
            value=value + self._constant,
            bound=bound + self._constant,
            gap=max(value - bound, 0.0) / max(unit, TINY),
            values={v.id: part.reshape(v.shape, order="F") for v, part in zip(self._variables, parts, strict=True)},
            duals=self._duals(solved, found.multipliers),
            is_feasible=not missed,
            iterations=found.steps,
            scans=found.steps,
        )

    def _duals(self, solved: Allocation, y: Floats) -> dict[int, Any]:
        """What is left of the Lagrangian's gradient in a row is borne by the bound that holds the row."""
        a, b = solved.coefficients(y)
        x = solved.minimiser(a, b)
        force = a * reciprocal(x) ** 2 - b
        down, up = np.minimum(force, 0.0) * (x <= solved.floor), np.maximum(force, 0.0) * (x >= self._cap)
        is_own, (on_z, on_w) = self._floor >= solved.floor, np.split(y, [len(solved.most)])
        return _duals_of(self.limits, self.sign * (up + down * is_own), on_w) | _duals_of(
            self.variances, -down * ~is_own * x**2, on_z
        )


def _stacked(variables: list[cp.Variable]) -> tuple[cp.Variable, dict[int, cp.Expression]]:
    """Return one variable that holds them all and, if there are several, its part for each, by id."""
    if any(attributes(each).keys() & {"boolean", "integer"} for each in variables):
        raise about_weights("it has reciprocals of whole numbers", "Solve it for real weights, and round those.")
    if len(variables) == 1:
        return variables[0], {}
    own, ends = [Feasible([], each, for_design=False) for each in variables], np.cumsum([v.size for v in variables])
    lower = np.concatenate([np.broadcast_to(each.lower, each.size) for each in own])
    upper = np.concatenate([np.broadcast_to(each.upper, each.size) for each in own])
    w = cp.Variable(len(lower), bounds=[lower, upper])
    return w, {v.id: cp.reshape(w[end - v.size : end], v.shape, "F") for v, end in zip(variables, ends, strict=True)}


def _limits_sum(feasible: Feasible) -> bool:
    return feasible.least > -np.inf or feasible.most < np.inf


def _rows(feasible: Feasible) -> tuple[Any, Floats, Floats]:
    """Return `feasible.rows` in the quicker format, and without the sum if nothing limits that."""
    blocks = [side.A for side in feasible.sides] + [np.ones((int(_limits_sum(feasible)), feasible.size))]
    count, (least, most) = sum(each.shape[0] for each in blocks), feasible.ranges
    if sum(each.size for each in blocks) >= _DENSE_SHARE * count * feasible.size:
        return np.concatenate([dense(each) for each in blocks]), least[:count], most[:count]
    return scipy.sparse.vstack([scipy.sparse.csr_array(each) for each in blocks], "csr"), least[:count], most[:count]


def _duals_of(feasible: Feasible, surplus: Floats, multipliers: Floats) -> dict[int, Any]:
    return feasible.duals(surplus, multipliers[-1] if _limits_sum(feasible) else 0.0, multipliers)
