"""The cheapest weights that the linear constraints allow, whatever they tell."""

import heapq
import math
from itertools import count

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InfeasibleError, UnboundedError
from cvxbmal.core.feasible import highs
from cvxbmal.core.feasible.limits import EXACT
from cvxbmal.core.monitor import Monitor
from cvxbmal.cvx.reading.feasible import Feasible
from cvxbmal.cvx.refusals import about_weights
from cvxbmal.cvx.solving.incumbent import Incumbent

# Correctness: each row's bound, or else its largest term, is so many units, which makes HiGHS's tolerances relative.
_UNITS = 2.0**10


def cheapest_weights(prices: Floats, feasible: Feasible, monitor: Monitor) -> Incumbent:
    duals: dict[int, Floats] = {}
    if not feasible.sides:
        w, nu = _by_sorting(prices, feasible)
        bound, duals = float(prices @ w), feasible.duals(-prices - nu, nu, np.zeros(0))
    elif feasible.whole:
        w, bound = _by_branching(prices, feasible, monitor)
    else:
        found = linear_programme(prices, feasible)
        w, bound, multipliers = _point_of(found), found.bound, found.multipliers
        duals = feasible.duals(-prices - multipliers @ feasible.rows[0], multipliers[-1], multipliers[:-1])
    value = float(prices @ w)
    return Incumbent(w, math.nan, value, min(bound, value), float(np.abs(prices) @ w), duals)


def linear_programme(
    prices: Floats, feasible: Feasible, relaxed: bool = False, **options: float
) -> highs.LinearSolution:
    """Return HiGHS's answer in the user's units. It is asked in units in which each row and each weight matters."""
    (A, least, most), whole = feasible.rows, feasible.whole and not relaxed
    lower, reach = np.broadcast_to(feasible.lower, feasible.size), feasible.reach()
    used, sizes = A @ lower, _finite_size(least, most) + abs(A) @ lower
    least, most = least - used, most - used
    if feasible.whole:
        least, most, caps, A = least - EXACT * sizes, most + EXACT * sizes, reach, A * (reach > 0)
    else:  # a cap that a row only implies would take that row's multiplier
        caps = np.maximum(feasible.upper - lower, 0.0)
    if whole:
        unit, sizes = np.ones(feasible.size), _finite_size(least, most)
    else:
        with np.errstate(divide="ignore"):
            unit = np.minimum(
                np.where(reach > 0, reach, np.inf), 1 / _greatest(A / np.where(sizes > 0, sizes, np.inf)[:, None], 0)
            )
        unit[np.isinf(unit)] = np.median(unit[np.isfinite(unit)]) if np.isfinite(unit).any() else 1.0
    sizes = np.maximum(sizes, _greatest(A * unit, 1))
    sizes = np.where(sizes > 0, sizes, 1.0) / _UNITS
    found = highs.minimise(
        prices * unit, caps / unit, A * unit / sizes[:, None], least / sizes, most / sizes, whole, **options
    )
    if found.x is None:
        return found
    w, multipliers = lower + np.minimum(unit * found.x, caps), found.multipliers if whole else found.multipliers / sizes
    return highs.LinearSolution(w, bound=found.bound + float(prices @ lower), multipliers=multipliers)


def _finite_size(least: Floats, most: Floats) -> Floats:
    return np.nan_to_num(np.abs([least, most]), posinf=0.0).max(axis=0)


def _greatest(A: scipy.sparse.sparray, axis: int) -> Floats:
    return np.ravel(abs(scipy.sparse.csr_array(A)).max(axis=axis).toarray())


def _point_of(found: highs.LinearSolution) -> Floats:
    if found.infeasible or found.unbounded:
        raise InfeasibleError if found.infeasible else UnboundedError
    if found.x is None:
        raise about_weights("no weights that meet the linear constraints were found", "Use a conic solver.")
    return found.x


def _by_branching(prices: Floats, feasible: Feasible, monitor: Monitor) -> tuple[Floats, float]:
    """Return whole weights that meet the constraints exactly, and a bound.

    HiGHS may miss a row by a millionth of its largest term, which can be all of its small ones. Then the weight with
    that term is branched on, best bound first.
    """
    order, unsolved = count(), math.inf
    boxes: list[tuple[float, int, Floats, Feasible]] = []

    def add(box: Feasible, bound: float) -> None:
        nonlocal unsolved
        if np.any(box.lower > box.upper):
            return
        found = linear_programme(prices, box, time_limit=min(max(monitor.seconds_left, 1.0), 1e9), mip_rel_gap=0)
        if found.unbounded:
            raise UnboundedError
        if found.x is not None:
            heapq.heappush(boxes, (max(bound, found.bound), next(order), found.x, box))
        elif not found.infeasible:
            unsolved = min(unsolved, bound)

    add(feasible, -math.inf)
    while boxes:
        bound, _, w, box = heapq.heappop(boxes)
        if feasible.violation(w) <= EXACT:
            return w, min(bound, unsolved)
        if monitor.out_of_time:
            unsolved = bound
            break
        terms = np.abs(feasible.rows[0][[feasible.misses(w).argmax()]].toarray()[0]) * (box.reach() > 0)
        if terms.any():
            j = int(terms.argmax())
            for least, most in ((0, w[j] - 1), (w[j], w[j]), (w[j] + 1, math.inf)):
                add(box.narrowed(j, least, most), bound)
    return _point_of(highs.LinearSolution(None, infeasible=unsolved == math.inf)), unsolved


def _by_sorting(prices: Floats, feasible: Feasible) -> tuple[Floats, float]:
    """Fill the cheapest rows first, while that pays or the total is short. Return the sum's multiplier too."""
    w, order = np.broadcast_to(feasible.lower, len(prices)).copy(), np.argsort(prices, kind="stable")
    room = np.maximum(feasible.upper - w, 0.0)[order]
    wanted = float(room[prices[order] < 0].sum())
    extra = min(max(wanted, feasible.least - feasible.floor), feasible.most - feasible.floor)
    if math.isinf(extra):
        raise UnboundedError
    filled = np.cumsum(room)
    w[order] += np.clip(extra - np.append(0.0, filled[:-1]), 0.0, room)
    return w, 0.0 if extra == wanted else -float(prices[order[min(int(np.searchsorted(filled, extra)), len(w) - 1)]])
