"""The relaxation under many sparse limits, where one projection costs as much as a whole interior-point solve.

That method runs on the likeliest rows, and its multipliers price the rest. It need not start within the limits, so
nothing is projected on the way.
"""

from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Bools, Floats, largest
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.relaxed.second_order import interior_point
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem

# These only tune speed: the gap is always that of all the rows.
# Up to so many rows are all taken at once.
_FEW_ROWS = 2500
# Each limit brings rows for this multiple of its use, and so many more. So many others come for their scores alone.
_SURPLUS, _SPARE_EACH, _SPARE = 1.25, 2, 150
# If those cannot meet the limits, there are so many times more to spare, and the rows in use are kept.
_WIDENING = 4
# The rows are chosen afresh in so many rounds, and only added to in the rest.
_FRESH_ROUNDS, _MOST_ROUNDS = 2, 12
# The first round has the wrong rows, so it aims only at cutting the gap by this factor.
_FIRST_FALL = 100
# A projection takes so many factorisations, and so many multiplications for each limit that presses.
_PROJECTION_STEPS, _PROJECTION_COST = 15, 1e6
# Criteria other than D take more gradient steps, so that each counts for so much more.
_IF_NOT_D = 6


def solve_crowded(
    sub: Subproblem, u: Floats, multipliers: Floats, phi: Floats, tol: float, monitor: Monitor
) -> Iterate | None:
    """Solve to `tol`, with u as a hint that may be 0. Return None if this fails, or if projections would cost less."""
    region = sub.region
    if not (isinstance(region, Polytope) and region.is_sparse):
        return None
    scores, free, nothing = region.shifted(phi, multipliers), np.zeros(len(u), dtype=bool), np.zeros(len(u))
    gap, best, iterations, spread = 1 - float(u @ phi) / region.bound(phi, multipliers), None, 0, 1
    for round_ in range(_MOST_ROUNDS):
        wanted = _likeliest(region, u, scores, spread)
        free = wanted if round_ < _FRESH_ROUNDS and spread == 1 else wanted | free | (u > 0)
        rows = np.flatnonzero(free)
        part = sub.restricted(rows, nothing)
        if round_ == 0 and not _pays(part, region.n_missed(region.corner(phi))):
            return None
        aim = max(tol / 2, gap / _FIRST_FALL if best is None and not free.all() else 0.0)
        if (step := interior_point(part, u[rows], 1.0, aim, monitor)) is None:
            if spread > 1 or free.all() or monitor.out_of_time:
                break
            spread = _WIDENING
            continue
        weights, u = nothing.copy(), nothing.copy()
        weights[rows], u[rows], iterations = step.u, step.snapped, iterations + step.iterations
        state = sub.price(weights, step.tangent, step.multipliers, u)
        monitor.stepped("interior", step.iterations, len(rows), state.gap)
        best, scores = state if best is None or state.gap < best.gap else best, state.scores
        if best.gap <= tol or monitor.out_of_time or step.gap > max(aim, state.gap / 2):
            break
    if best is None or (best.gap > tol and not monitor.out_of_time):
        return None
    return replace(best, iterations=iterations)


def _likeliest(region: Polytope, u: Floats, scores: Floats, spread: int) -> Bools:
    """Return the best rows of all, and the best of each limit, whose multiplier would else be loose."""
    if len(u) <= _FEW_ROWS:
        return np.ones(len(u), dtype=bool)
    free, use = np.zeros(len(u), dtype=bool), region.use(u if u.any() else region.centre())
    amounts = _SURPLUS * np.abs(np.clip(use, region.lower, region.upper))
    free[largest(scores, region.rows_needed)] = True
    free[region.best_of_each(scores, amounts, spread * _SPARE_EACH)] = True
    free[largest(np.where(free, -np.inf, scores), spread * _SPARE)] = True
    return free


def _pays(sub: Subproblem, pressing: int) -> bool:
    """Whether a Newton step costs less than a projection, when so many limits press."""
    region = sub.region
    assert isinstance(region, Polytope)
    factorising, rows = region.normal.cost, len(sub.factors)
    projection = _PROJECTION_COST * pressing * (_IF_NOT_D if sub.criterion.is_sharper_than(0) else 1)
    projection += _PROJECTION_STEPS * factorising * min(1.0, 2 * pressing / region.n_limits) ** 3
    return rows * sub.criterion.n_features**2 + factorising < projection
