"""Several aims in whole numbers, by branch and bound on their relaxation.

It dives towards the nearer whole number until a box is closed, and then takes the box with the least bound.
"""

import heapq
import math
from dataclasses import replace
from itertools import count

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InfeasibleError, UnidentifiedError
from cvxbmal.core.feasible.limits import EXACT
from cvxbmal.core.monitor import Monitor
from cvxbmal.cvx.reading.feasible import Feasible
from cvxbmal.cvx.refusals import about_weights
from cvxbmal.cvx.solving.incumbent import Incumbent
from cvxbmal.cvx.solving.several import Aims


def branched(aims: Aims, feasible: Feasible, tol: float, monitor: Monitor) -> Incumbent:
    best, cutoff, closed, order, is_singular = None, math.inf, math.inf, count(), False
    boxes: list[tuple[float, int, Feasible]] = []
    diving: tuple[float, Feasible] | None = -math.inf, feasible
    while diving or boxes:
        bound, box = diving or heapq.heappop(boxes)[::2]
        diving, room = None, box.reach()
        if bound >= cutoff or (monitor.out_of_time and box is not feasible):
            closed = min(closed, bound)
            continue
        w = np.broadcast_to(box.lower, box.size)
        try:
            if room.any():
                relaxed = aims.relaxed(box, tol, monitor)
                w, bound = relaxed.w, max(bound, relaxed.bound)
        except InfeasibleError:
            continue
        except UnidentifiedError:
            # A least eigenvalue that is 0 throughout the box leaves the objective finite, and the box to be split.
            if math.isinf(aims.values((w + np.minimum(room, 1.0))[None])[0].max()):
                is_singular = True
                continue
        designs = _roundings(w)
        costs = np.where(feasible.violation(designs) <= EXACT, aims.costs(designs), math.inf)
        if costs.min() < (math.inf if best is None else best.value):
            best = aims.valued(designs[costs.argmin()])
            cutoff = best.value - tol * best.unit / 2
        if room.any():
            j = int(np.where(room > 0, np.abs(w - np.round(w)), -1.0).argmax())
            lowest = np.broadcast_to(box.lower, box.size)[j]
            cut = min(math.floor(w[j]), lowest + room[j] - 1)
            halves = [box.narrowed(j, 0, cut), box.narrowed(j, cut + 1, math.inf)][:: 1 if w[j] - cut < 0.5 else -1]
            diving = bound, halves[0]
            heapq.heappush(boxes, (bound, next(order), halves[1]))
    if best is not None:
        return replace(best, bound=min(closed, best.value))
    if closed < math.inf:
        raise about_weights(
            "no whole weights that meet the constraints were found", "Loosen them, or raise time_limit."
        )
    raise UnidentifiedError("") if is_singular and not aims.has_bounds else InfeasibleError


def _roundings(w: Floats) -> Floats:
    """Return the weights with their largest remainders rounded up: as many as keep the total, and one more or fewer."""
    whole = np.floor(w)
    ranks = np.argsort(np.argsort(whole - w, kind="stable"))
    return whole + ((ranks < round((w - whole).sum()) + np.arange(-1, 2)[:, None]) & (w > whole))
