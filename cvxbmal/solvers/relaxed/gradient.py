"""Spectral projected gradient with a non-monotone line search (Birgin, Martínez and Raydan, 2000)."""

from collections import deque
from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem

_MEMORY = 10
_LENGTHS = [0.3**power for power in range(20)]


def projected_gradient(
    sub: Subproblem, u: Floats, multipliers: Floats, tol: float, most: int, monitor: Monitor
) -> Iterate | None:
    """Improve u for at most `most` steps, until the gap is within `tol`. None if u is singular."""
    M = sub.information(u)
    evaluation = sub.criterion.evaluate(M)
    if evaluation is None:
        return None
    best = now = sub.price(u, evaluation, multipliers)
    recent = deque([evaluation.log_value], maxlen=_MEMORY)
    step = float(u.max() / max(now.scores.std(), 1e-3 * now.phi.max(), 1e-300))

    iterations = 0
    while iterations < most and best.gap > tol and not monitor.out_of_time:
        iterations += 1
        # A constant added to φ does not move the projection. Taking it out keeps the digits that do.
        ascent = now.phi - now.level
        projected = sub.region.nearest(now.u + step * ascent, step * now.multipliers, now.u)
        if projected is None:
            break
        goal, multipliers = projected[0], projected[1] / step
        move = goal - now.u
        gain = float(move @ ascent)
        if not gain > 0:
            break
        # M is linear in u, so the line search costs nothing that grows with the number of rows.
        change, allowed = sub.information(goal) - M, max(recent) + 1e-15
        for length in _LENGTHS:
            evaluation = sub.criterion.evaluate(M + length * change)
            if evaluation is not None and evaluation.log_value <= allowed - 1e-4 * length * gain:
                break
        else:
            break
        M = M + length * change
        last, now = now, sub.price(goal if length == 1 else now.u + length * move, evaluation, multipliers)
        recent.append(evaluation.log_value)
        best = now if now.gap < best.gap else best
        step = _spectral_step(length * move, last.phi - now.phi, step, long=iterations % 2 == 1)
    return replace(best, iterations=iterations)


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
