"""The one call to HiGHS: linear programmes in whole or real numbers.

Its tolerances are all absolute, so a price that is small beside the unit of cost counts for nothing. The unit is first
taken from the largest price, and then from what the answer spends, until the bound is close beside that.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats

# All of these guard correctness.
# HiGHS takes a coefficient below this for 0, so that what it then proves is about another problem.
_LEAST_COEFFICIENT = 1e-9
# A row with a coefficient above this is scaled down, to keep clear of the 1e15 at which HiGHS refuses the model.
_MOST_COEFFICIENT = 1e12
# The largest price, or what the answer spends, is so many units of cost.
_UNITS = 2.0**14
# HiGHS ends a search in whole numbers within so many units of the best.
_ABSOLUTE_GAP = 1e-6
# A gap within the first share of what is spent is closed. A reduced cost within the second of its terms is 0.
_CLOSED, _CANCELLED = 1e-9, 1e-12
# Rows that repeat each other can leave the simplex method unsure. These are tried in turn: method, tolerance, presolve.
_ATTEMPTS = (("highs-ds", 1e-10, False), ("highs-ipm", 1e-9, True), ("highs-ds", 1e-7, True))


@dataclass(frozen=True)
class LinearSolution:
    """The best point that was found, if any, and whether it was proved that there is none, or no best.

    Attributes:
        bound: A cost that no feasible point is below. In real numbers it is worked out afresh from the multipliers.
        multipliers: In real numbers, each row's, which is positive at its upper bound.
    """

    x: Floats | None
    infeasible: bool = False
    unbounded: bool = False
    bound: float = -math.inf
    multipliers: Floats = field(default_factory=lambda: np.zeros(0))


def minimise(
    costs: Floats, caps: Any, A: Any, lower: Floats, upper: Floats, whole: bool = False, **options: Any
) -> LinearSolution:
    """Minimise costs·x for 0 ≤ x ≤ caps and lower ≤ A x ≤ upper. Costs may be of any sizes.

    A row may be missed by 1e-10, or in whole numbers by 1e-6 and as much again of each coefficient. So the caller gives
    each row in a unit that matters, as `Limits` does, and checks the point. `options` are those of SciPy's `milp`.
    """
    A, caps = scipy.sparse.csr_array(A), np.broadcast_to(np.asarray(caps, dtype=np.float64), len(costs))
    shrink = np.maximum(np.ravel(abs(A).max(axis=1).toarray()) / _MOST_COEFFICIENT, 1.0)
    A, lower, upper = scipy.sparse.csr_array(A / shrink[:, None]), lower / shrink, upper / shrink
    sizes = np.abs(costs[costs != 0]) if costs.any() else np.ones(1)
    solve, size = _in_whole_numbers if whole else _in_real_numbers, float(sizes.max())
    best = LinearSolution(None)
    while True:
        unit = 2.0 ** round(math.log2(size)) / _UNITS
        # Lowering a price that is far too dear to pay keeps the bound true.
        found = solve(np.minimum(costs / unit, _MOST_COEFFICIENT), caps, A, lower, upper, options)
        if found.x is None:
            return found if best.x is None else best
        x = found.x if best.x is None else min(found.x, best.x, key=costs.dot)
        multipliers = found.multipliers if whole else found.multipliers * unit / shrink
        best = LinearSolution(x, bound=max(found.bound * unit, best.bound), multipliers=multipliers)
        spent = float(np.abs(costs) @ x) or float(sizes.min())
        if costs @ x - best.bound <= max(_CLOSED, options.get("mip_rel_gap", 0)) * spent or spent > size / 4:
            return best
        size = spent


def _in_whole_numbers(
    costs: Floats, caps: Floats, A: Any, lower: Floats, upper: Floats, options: dict[str, Any]
) -> LinearSolution:
    found = scipy.optimize.milp(
        costs, integrality=1, bounds=(0, caps), constraints=(A, lower, upper), options={"presolve": False, **options}
    )
    if found.x is None:
        return _verdict(found, A)
    least_in_box = float(costs[costs < 0] @ caps[costs < 0])
    return LinearSolution(np.round(found.x), bound=max(found.mip_dual_bound - _ABSOLUTE_GAP, least_in_box))


def _in_real_numbers(
    costs: Floats, caps: Floats, A: Any, lower: Floats, upper: Floats, options: dict[str, Any]
) -> LinearSolution:
    equal = lower == upper
    high, low = (np.flatnonzero(np.isfinite(side) & ~equal) for side in (upper, lower))
    for method, tolerance, presolve in _ATTEMPTS:
        tolerances = dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), tolerance)
        # The interior-point method can go round for ever. SciPy holds the simplex steps after it to the same limit.
        most_steps = 10_000 + len(costs) if method == "highs-ipm" else None
        found = scipy.optimize.linprog(
            costs,
            scipy.sparse.vstack([A[high], -A[low]]),
            np.concatenate([upper[high], -lower[low]]),
            A[equal],
            upper[equal],
            np.column_stack([np.zeros(len(caps)), caps]),
            method=method,
            options={"presolve": presolve, "maxiter": most_steps, **tolerances, **options},
        )
        if found.status == 0:
            break
    else:
        return _verdict(found, A)
    multipliers, pushes = np.zeros(len(upper)), np.maximum(-found.ineqlin.marginals, 0.0)
    multipliers[equal] = -found.eqlin.marginals
    multipliers[high] += pushes[: len(high)]
    multipliers[low] -= pushes[len(high) :]
    bound = _dual_value(costs, caps, A, np.where(multipliers > 0, upper, lower), multipliers)
    return LinearSolution(np.clip(found.x, 0.0, caps), bound=bound, multipliers=multipliers)


def _dual_value(costs: Floats, caps: Floats, A: Any, sides: Floats, multipliers: Floats) -> float:
    """Return the least of the Lagrangian, which is a bound for any multipliers (Neumaier and Shcherbina, 2004)."""
    reduced, terms = costs + multipliers @ A, np.abs(costs) + np.abs(multipliers) @ abs(A)
    filled, used = reduced < -_CANCELLED * terms, multipliers != 0
    return float(reduced[filled] @ caps[filled] - multipliers[used] @ sides[used])


def _verdict(found: Any, A: Any) -> LinearSolution:
    # SciPy gives a faulty model the same status as an infeasible one. Only the message tells them apart.
    faithful = not np.any((np.abs(A.data) <= _LEAST_COEFFICIENT) & (A.data != 0))
    infeasible, unbounded = (
        found.message.startswith(f"The problem is {word}.") for word in ("infeasible", "unbounded")
    )
    return LinearSolution(None, faithful and infeasible, faithful and unbounded)
