"""The largest of several variances in reciprocals of the weights, as an allocation with one more weight.

A bound on a maximum is one on each of its entries. To minimise their ceiling t, write t = T − 1 / e for any T above the
best t. Each bound is then a sum of reciprocals, and the least e gives the least t. A bound on e gives one on t.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.errors import InfeasibleError
from cvxbmal.core.monitor import Monitor
from cvxbmal.cvx.reading.linear import value_at
from cvxbmal.cvx.reading.reciprocals import has_reciprocal, is_reciprocal
from cvxbmal.cvx.reading.trees import at_most_zero, has, offset_of, substituted, summands, total
from cvxbmal.cvx.rules.allocating import Allocating
from cvxbmal.cvx.rules.normalising import check_attributes
from cvxbmal.cvx.rules.reformulation import PrimalDual
from cvxbmal.cvx.solving import allotting

# Correctness: T is raised by this factor while nothing is below it. After so many tries, nothing is.
_RISE, _MOST_TRIES = 1e3, 10


def solve(problem: cp.Problem, cost: cp.Expression, tol: float, monitor: Monitor, cache: dict[str, Any]) -> PrimalDual:
    """Solve any problem in reciprocals, with or without maxima."""
    split = {each.id: _entrywise(each) for each in problem.constraints}
    constraints = [each for own in split.values() for each in own]
    (scale, part), *others = [each for each in summands(cost) if not each[1].is_constant()] or [(0.0, cost)]
    if not others and scale > 0 and isinstance(part, cp.max | cp.maximum):
        constraints += _entrywise(part <= (part := cp.Variable()))
    bounded = [each for each in constraints if has(each, part) and has_reciprocal(each)]
    if others or scale <= 0 or not bounded or any(_is_inverted(part, each) for each in bounded):
        answer = allotting.solve(Allocating(cp.Problem(cp.Minimize(cost), constraints), cost), tol, monitor, cache)
    else:
        answer, shift = _least_ceiling(part, constraints, bounded, tol, monitor), float(offset_of(summands(cost)))
        duals = {key: scale * dual for key, dual in answer.duals.items()}
        answer = replace(answer, value=scale * answer.value + shift, bound=scale * answer.bound + shift, duals=duals)
    for each in problem.constraints:
        if split[each.id][0] is not each:
            answer.duals[each.id] = np.full(each.shape, sum(np.sum(answer.duals[own.id]) for own in split[each.id]))[()]
    return answer


def _entrywise(constraint: cp.Constraint) -> list[cp.Constraint]:
    """Return a scalar bound on a maximum of variances as bounds on its arguments."""
    expr = at_most_zero(constraint)
    parts = list(summands(expr)) if expr is not None and expr.size == 1 and has_reciprocal(expr) else []
    for j, (scale, part) in enumerate(parts):
        if scale > 0 and isinstance(part, cp.max | cp.maximum) and not part.is_constant():
            rest = total(parts[:j] + parts[j + 1 :], ())
            return [each for arg in part.args for each in _entrywise(scale * arg + rest <= 0)]
    return [constraint]


def _is_inverted(t: cp.Variable, node: Any) -> bool:
    return has(node, t) if is_reciprocal(node) else any(_is_inverted(t, arg) for arg in node.args)


def _least_ceiling(
    t: cp.Variable, constraints: list[cp.Constraint], bounded: list[cp.Constraint], tol: float, monitor: Monitor
) -> PrimalDual:
    """Each solve is accurate to a share of T − t, so T is moved until that is about the size of t."""
    e, ones = cp.Variable(t.shape, nonneg=True), {v: np.ones(v.shape) for each in bounded for v in each.variables()}
    with np.errstate(all="ignore"):
        sizes = np.concatenate([np.ravel(value_at(each.expr, ones | {t: np.zeros(t.shape)})) for each in bounded])
    level, room, answer = 0.0, 2 * float(np.abs(sizes).max(where=np.isfinite(sizes), initial=0.0)) or 1.0, None
    for _ in range(_MOST_TRIES):
        ceiling = (T := level + room) - room * cp.inv_pos(e)
        problem = cp.Problem(cp.Minimize(e), [substituted(each, t, ceiling) for each in constraints])
        try:
            found = allotting.solve(Allocating(problem, e), tol / 10, monitor, {})
        except InfeasibleError:
            room *= _RISE
            continue
        least = found.values.pop(e.id).item()
        level, bound = T - room / least, T - room / found.bound if found.bound > 0 else -np.inf
        # The solve's own gap and tolerance are shares of T − t, which is why a wide room does not count as closed.
        error = max(level - bound, tol / 100 * room / least)
        duals = {key: dual * room / least**2 for key, dual in found.duals.items()}
        values = found.values | {t.id: np.full(t.shape, level)}
        answer = replace(found, value=level, bound=bound, gap=error / (abs(level) or room), values=values, duals=duals)
        if answer.gap <= tol or monitor.out_of_time:
            break
        room = max(abs(level), room / least / _RISE)
    if answer is None:
        raise InfeasibleError
    check_attributes([t], answer)
    return answer
