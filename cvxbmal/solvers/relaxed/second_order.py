"""The driver of the interior-point methods."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.relaxed.interior import Interior
from cvxbmal.solvers.relaxed.newton import EASY_P, mehrotra_path, newton_path
from cvxbmal.solvers.relaxed.semidefinite import semidefinite_path
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem

# Correctness: an iterate counts only within the first share of its limits, and past the second it is projected back.
_NEARLY_FEASIBLE, _FEASIBLE = 1e-7, 1e-9

# The rest only tune speed.
# The path is left after so many steps, or after so many that stay infeasible.
_MOST_STEPS, _MOST_INFEASIBLE_STEPS = 250, 72
# Multipliers that leave this much gap are growing without end, as they do where the limits cannot be met.
_DIVERGED = 1e4
# It is also left after so many steps in a row that do not cut the gap to this share.
_MOST_IDLE_STEPS, _PROGRESS = 12, 0.9
# The most gap that the first barrier leaves.
_MOST_START_GAP = 0.3
# A row with this leverage keeps its weight, however small that is.
_ESSENTIAL_LEVERAGE = 0.5


def interior_point(sub: Subproblem, start: Floats, gap: float, tol: float, monitor: Monitor) -> Iterate | None:
    """Solve to `tol` from weights whose gap is about `gap`, or return the best point reached.

    Return None if no feasible weights are nonsingular, or if there is no room to move.
    """
    region = sub.region
    if not region.has_room:
        return None
    if region.is_sparse:  # among many limits a start near the bounds jams, and the centre is the quicker
        point = Interior.near(region, region.centre(), 1.0)
    else:
        point = Interior.near(region, start, min(_MOST_START_GAP, max(gap, tol)))
    spectrum = sub.spectrum(point.u)
    if spectrum is None:
        return None
    if sub.criterion.is_like_e(tol):
        path = semidefinite_path(sub, point, spectrum)
    elif region.is_sparse and not sub.criterion.is_sharper_than(EASY_P):
        path = mehrotra_path(sub, point, spectrum, tol)
    else:
        path = newton_path(sub, point, spectrum, tol)
    if (best := _best_on(path, region, tol, monitor)) is None:
        return None
    best = replace(best, snapped=np.where(_leaned_on(sub, best), best.u, best.snapped))
    return best if region.violation(best.u) <= _FEASIBLE else _feasible(sub, best)


def _best_on(
    path: Iterator[tuple[Interior, Iterate]], region: CappedSimplex, tol: float, monitor: Monitor
) -> Iterate | None:
    """Follow the path for as long as that pays, and return its best feasible iterate."""
    best, idle = None, 0
    for steps, (point, state) in enumerate(path):
        if steps > _MOST_STEPS or (monitor.out_of_time and steps):
            break
        if max(region.violation(state.u), abs(state.u.sum() / region.total - 1)) > _NEARLY_FEASIBLE:
            if steps > _MOST_INFEASIBLE_STEPS or not point.slacks @ point.multipliers < _DIVERGED:
                break
            continue
        converging = point.slacks @ point.multipliers > tol
        idle = 0 if converging or best is None or state.gap < _PROGRESS * best.gap else idle + 1
        if best is None or state.gap < best.gap:
            best = replace(state, u=np.minimum(state.u, region.caps), snapped=point.snapped(region.caps, state.phi))
        best = replace(best, iterations=steps)
        if best.gap <= tol or idle > _MOST_IDLE_STEPS:
            break
    return best


def _leaned_on(sub: Subproblem, state: Iterate) -> Bools:
    """Return the rows whose weight looks like 0, but which are so long that it still carries much of M."""
    whitener = sub.criterion.whitener(sub.information(state.u))
    if whitener is None:
        return np.zeros(len(state.u), dtype=bool)
    return (state.snapped == 0) & (state.u * sub.sensitivity(whitener) > _ESSENTIAL_LEVERAGE)


def _feasible(sub: Subproblem, state: Iterate) -> Iterate | None:
    """Where the limits leave no interior, the method ends just outside them."""
    found = sub.region.nearest(state.u, 0 * state.multipliers)
    tangent = found and sub.criterion.from_dual_matrix(sub.information(found[0]), state.tangent.B)
    if found is None or tangent is None:
        return None
    return replace(sub.price(found[0], tangent, state.multipliers, state.snapped), iterations=state.iterations)
