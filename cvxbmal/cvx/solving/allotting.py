"""Solving a declared allocation. The solver needs caps, so any that are missing are supplied, and raised while felt."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvxbmal.core.allocation import FEASIBLE, Allocation, Allotment
from cvxbmal.core.arrays import TINY, Floats
from cvxbmal.core.errors import InfeasibleError, UnboundedError
from cvxbmal.core.monitor import Monitor
from cvxbmal.cvx.refusals import about_weights
from cvxbmal.cvx.rules.allocating import Allocating
from cvxbmal.cvx.rules.reformulation import PrimalDual
from cvxbmal.solvers.sampling.dual_newton import allocate

# Correctness: supplied caps are so many times the data's scale, in turn. The last stands for no cap.
_CAPS = (1e2, 1e6, 1e12, 1e18, 1e24)
# The solver aims at this share of `tol`, since the duals are less exact than the value.
_INNER_SHARE = 1e-2
# Where a shift makes x far larger than the weights, a limit on x must be met this closely to hold for them.
_TIGHT = 1e-14


def solve(reading: Allocating, tol: float, monitor: Monitor, cache: dict[str, Any]) -> PrimalDual:
    """`cache` holds the multipliers to start from, and is given the new ones."""
    capped, found = _allotted(reading.problem, _INNER_SHARE * tol, monitor, cache.get("HYBRID"))
    cache["HYBRID"], answer = found.multipliers, reading.answer(capped, found, tol)
    monitor.stepped("Newton", found.steps, len(capped), answer.gap)
    if found.x is not None and not answer.is_feasible:
        tight = replace(reading.problem, tolerance=_TIGHT)
        again = reading.answer(*_allotted(tight, _INNER_SHARE * tol, monitor, found.multipliers), tol)
        return again if again.is_feasible else answer
    return answer


def _allotted(problem: Allocation, tol: float, monitor: Monitor, start: Floats | None) -> tuple[Allocation, Allotment]:
    """Return the problem with finite caps, and its answer, whose bound holds without them."""
    is_open, start = np.isinf(problem.cap), _usable(start, problem)
    scale, answers, steps = _scale(problem) if is_open.any() else 0.0, [], 0
    for factor in _CAPS:
        capped = replace(problem, cap=np.where(is_open, factor * scale, problem.cap))
        found = allocate(capped, monitor, tol, start)
        steps += found.steps
        if found.is_infeasible:
            endless = replace(problem, cap=np.where(is_open, _CAPS[-1] * scale, problem.cap))
            if factor == _CAPS[-1] or not is_open.any() or endless.refutes(found.multipliers):
                raise InfeasibleError
            continue
        loss = _loss(capped, found.multipliers, is_open)
        found, allowed = replace(found, bound=found.bound - loss, steps=steps), tol * abs(found.value)
        if found.value - found.bound > allowed:
            # If no constraint is felt, as with a constant objective, multipliers of exactly 0 do better.
            y = np.zeros(len(found.multipliers))
            if (bound := capped.bound(y) - _loss(capped, y, is_open)) > found.bound:
                found = replace(found, multipliers=y, bound=bound)
        answers.append((capped, found))
        is_unfelt = found.x is not None and min(loss, found.value - found.bound) <= allowed
        if is_unfelt or monitor.out_of_time or not is_open.any():
            break
    else:
        _require_optimum([each.value for _, each in answers if each.x is not None])
    return min(reversed(answers), key=lambda each: (each[1].x is None, each[1].value - each[1].bound))


def _require_optimum(values: list[float]) -> None:
    """`values` are those under caps that rise without end."""
    if len(values) > 1 and values[-1] < 1e3 * values[-2] < 0:
        raise UnboundedError
    if len(values) > 1 and 0 <= values[-1] < values[-2] / 1e3:
        raise about_weights("nothing limits the weights, so it has no optimum", "Add a cost, or cp.sum(w) <= n.")


def _usable(start: Floats | None, problem: Allocation) -> Floats | None:
    """Return an earlier solve's multipliers, unless new parameters have changed which constraints there are."""
    lower, upper = problem.sides
    if start is None or start.shape != lower.shape:
        return None
    return np.where(np.isfinite(np.where(start > 0, upper, lower)), start, 0.0)


def _scale(problem: Allocation) -> float:
    """Return the largest size of x that any bound, constraint or trade against cost suggests."""
    sides = np.nan_to_num(np.abs([problem.lower, problem.upper]), posinf=0.0).max(axis=0)
    priced = problem.cost > 0
    sizes = (
        problem.floor,
        problem.V.sum(axis=1) / problem.most,
        sides * len(problem) / np.maximum(abs(problem.A).sum(axis=1), TINY),
        np.sqrt(problem.variance[priced] / problem.cost[priced]),
    )
    return float(np.concatenate(sizes).max()) or 1.0


def _loss(capped: Allocation, y: Floats, is_open: Any) -> float:
    """Return how far the dual function falls when the supplied caps are taken away."""
    if not is_open.any():
        return 0.0
    a, b = capped.coefficients(y)
    terms = np.abs(capped.cost) + np.abs(y[len(capped.most) :]) @ abs(capped.A)
    if np.any(is_open & (b < -FEASIBLE * terms)):
        return np.inf
    held = is_open & (capped.minimiser(a, b) >= capped.cap)
    a, b, cap = a[held], np.maximum(b[held], 0.0), capped.cap[held]
    return float(np.sum(a / cap + b * cap - 2 * np.sqrt(a * b)))
