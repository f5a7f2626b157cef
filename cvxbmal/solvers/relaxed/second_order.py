"""The driver of the two interior-point methods."""

import math
from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.core.criteria.kiefer import inverse_root
from cvxbmal.core.linalg.information import sensitivity
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.relaxed.interior import Interior
from cvxbmal.solvers.relaxed.newton import newton_path
from cvxbmal.solvers.relaxed.semidefinite import semidefinite_path
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem

_MOST_STEPS = 250
_PATIENCE = 12
_NEARLY_FEASIBLE = 1e-7
_ESSENTIAL_LEVERAGE = 0.5


def interior_point(sub: Subproblem, start: Floats, gap: float, tol: float, monitor: Monitor) -> Iterate | None:
    """Solve to `tol` from weights whose gap is about `gap`, or return the best point reached.

    Return None if no feasible weights are nonsingular, or if there is no room to move.
    """
    region, p = sub.region, sub.criterion.p
    if not region.has_room:
        return None
    point = Interior.near(region, start, min(0.3, max(gap, tol, 1e-3 if p > 16 else 0.0)))
    spectrum = sub.spectrum(point.u)
    if spectrum is None:
        return None
    if math.log(len(spectrum.logs) + 1) < p * tol / 4:  # Φ_p is within q^(1/p) of E
        path = semidefinite_path(sub, point, spectrum)
    else:
        path = newton_path(sub, point, spectrum, tol)

    best, idle = None, 0
    for steps, (point, state) in enumerate(path):
        if steps > _MOST_STEPS or (monitor.out_of_time and steps):
            break
        if max(region.violation(state.u), abs(state.u.sum() / region.total - 1)) > _NEARLY_FEASIBLE:
            if steps > 6 * _PATIENCE:
                break
            continue
        converging = point.slacks @ point.multipliers > tol
        idle = 0 if converging or best is None or state.gap < 0.9 * best.gap else idle + 1
        if best is None or state.gap < best.gap:
            best = replace(state, u=np.minimum(state.u, region.caps), crisp=point.crisp(region.caps, state.phi))
        best = replace(best, iterations=steps)
        if best.gap <= tol or idle > _PATIENCE:
            break
    if best is None:
        return None
    best = replace(best, crisp=np.where(_leaned_on(sub, best), best.u, best.crisp))
    return best if region.violation(best.u) <= 1e-9 else _feasible(sub, best)


def _leaned_on(sub: Subproblem, state: Iterate) -> Bools:
    """Return the rows whose weight looks like 0, but which are so long that it still carries much of M."""
    whitener = inverse_root(sub.information(state.u))
    if whitener is None:
        return np.zeros(len(state.u), dtype=bool)
    return (state.crisp == 0) & (state.u * sensitivity(sub.factors, whitener) > _ESSENTIAL_LEVERAGE)


def _feasible(sub: Subproblem, state: Iterate) -> Iterate | None:
    """Where the limits leave no interior, the method ends just outside them."""
    found = sub.region.nearest(state.u, 0 * state.multipliers)
    evaluation = found and sub.criterion.from_dual_matrix(sub.information(found[0]), state.evaluation.B)
    if found is None or evaluation is None:
        return None
    return replace(sub.price(found[0], evaluation, state.multipliers, state.crisp), iterations=state.iterations)
