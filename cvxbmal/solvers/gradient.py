"""Spectral projected gradient with a non-monotone line search (Birgin, Martínez and Raydan, 2000)."""

from collections import deque

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.information import sensitivity
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.subproblem import Iterate, Subproblem

_MEMORY = 10


def projected_gradient(sub: Subproblem, u: Floats, tol: float, most: int, monitor: Monitor) -> Iterate | None:
    """Improve u for at most `most` steps, until the gap is within `tol`. None if u is singular."""
    M = sub.information(u)
    evaluation = sub.criterion.evaluate(M)
    if evaluation is None:
        return None
    phi = sensitivity(sub.factors, evaluation.B)
    best = Iterate(u, u, evaluation, sub.gap(evaluation, phi), 0)
    recent = deque([evaluation.log_value], maxlen=_MEMORY)
    level = sub.region.threshold(phi)
    step = float(u.max() / max(phi.std(), 1e-3 * phi.max(), 1e-300))

    iterations = 0
    while iterations < most and best.gap > tol and not monitor.out_of_time:
        iterations += 1
        # A constant added to φ does not move the projection. Taking it out keeps the digits that do.
        goal = sub.region.project(u + step * (phi - level))
        move = goal - u
        gain = float(move @ (phi - level))
        if not gain > 0:
            break
        # M is linear in u, so the line search costs nothing that grows with the number of rows.
        change, length, allowed = sub.information(goal) - M, 1.0, max(recent) + 1e-15
        while length > 1e-10:
            evaluation = sub.criterion.evaluate(M + length * change)
            if evaluation is not None and evaluation.log_value <= allowed - 1e-4 * length * gain:
                break
            length *= 0.3
        else:
            break
        u, M = goal if length == 1 else u + length * move, M + length * change
        previous, phi = phi, sensitivity(sub.factors, evaluation.B)
        level = sub.region.threshold(phi)
        recent.append(evaluation.log_value)
        gap = sub.gap(evaluation, phi)
        if gap < best.gap:
            best = Iterate(u, u, evaluation, gap, 0)
        step = _spectral_step(length * move, previous - phi, step, long=iterations % 2 == 1)
    return Iterate(best.u, best.u, best.evaluation, best.gap, iterations)


def _spectral_step(move: Floats, turn: Floats, last: float, *, long: bool) -> float:
    """Return one of Barzilai and Borwein's two steps. The short one looks only at the rows that moved."""
    curvature = float(move @ turn)
    if not curvature > 0:
        return 2 * last
    if long:
        return min(float(move @ move) / curvature, 1e4 * last)
    felt = turn[move != 0]
    felt = felt - felt.mean()
    return min(curvature / max(float(felt @ felt), np.finfo(float).tiny), 1e4 * last)
