"""Spectral projected gradient with a non-monotone line search (Birgin, Martínez and Raydan, 2000)."""

from collections import deque
from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem, spread_of

# These only tune speed: every iterate is feasible, and its gap is computed afresh.
# A step must improve on the worst of this many recent values.
_MEMORY = 10
# The lengths that the line search tries.
_LENGTHS = [0.3**power for power in range(20)]
# The share of the promised gain that a step must deliver, less the rounding noise in a log value.
_ARMIJO, _NOISE = 1e-4, 1e-15
# The most that the step may grow by at once.
_MOST_GROWTH = 1e4


def projected_gradient(
    sub: Subproblem, u: Floats, multipliers: Floats, tol: float, most: int, monitor: Monitor
) -> Iterate | None:
    """Improve u for at most `most` steps, until the gap is within `tol`. None if u is singular."""
    M = sub.information(u)
    tangent = sub.criterion.evaluate(M)
    if tangent is None:
        return None
    best = now = sub.price(u, tangent, multipliers)
    recent = deque([tangent.log_value], maxlen=_MEMORY)
    step = float(u.max() / spread_of(now.scores, now.phi))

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
        change, allowed = sub.information(goal) - M, max(recent) + _NOISE
        for length in _LENGTHS:
            tangent = sub.criterion.evaluate(M + length * change)
            if tangent is not None and tangent.log_value <= allowed - _ARMIJO * length * gain:
                break
        else:
            break
        M = M + length * change
        del change
        last, now = now.phi, sub.price(goal if length == 1 else now.u + length * move, tangent, multipliers)
        recent.append(tangent.log_value)
        best = now if now.gap < best.gap else best
        step = _spectral_step(length * move, last - now.phi, step, long=iterations % 2 == 1)
    return replace(best, iterations=iterations)


def _spectral_step(move: Floats, turn: Floats, last: float, *, long: bool) -> float:
    """Return one of Barzilai and Borwein's two steps. The short one looks only at the rows that moved."""
    curvature = float(move @ turn)
    if not curvature > 0:
        return 2 * last
    if long:
        return min(float(move @ move) / curvature, _MOST_GROWTH * last)
    felt = turn[move != 0]
    felt = felt - felt.mean()
    return min(curvature / max(float(felt @ felt), np.finfo(float).tiny), _MOST_GROWTH * last)
