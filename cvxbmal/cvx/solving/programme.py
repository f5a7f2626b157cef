"""The cheapest weights that the linear constraints allow, whatever they tell."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from cvxbmal.core.arrays import TINY, Floats
from cvxbmal.core.errors import InfeasibleError
from cvxbmal.core.feasible import highs
from cvxbmal.core.feasible.limits import typical_coefficients
from cvxbmal.core.monitor import Monitor
from cvxbmal.cvx.reading.feasible import Feasible
from cvxbmal.cvx.refusals import about_weights
from cvxbmal.cvx.solving.outcome import Outcome


class UnboundedError(Exception):
    """The objective can fall without end."""


@dataclass(frozen=True)
class Programme:
    """The side constraints, as least ≤ A x ≤ most and 0 ≤ x ≤ caps, for the weights lower + unit · x.

    Each row was divided by its typical coefficient, in `sizes`. The unit is what a typical row allows.
    """

    A: Any
    least: Floats
    most: Floats
    caps: Floats
    unit: float
    sizes: Floats

    @staticmethod
    def of(feasible: Feasible, size: int, with_sum: bool = False, whole: bool = False) -> "Programme":
        lower, sides = np.broadcast_to(feasible.lower, size), feasible.sides
        room = np.maximum(feasible.upper - lower, 0.0)
        A = scipy.sparse.vstack([*(side.A for side in sides), np.ones((int(with_sum), size))], format="csr")
        most = np.concatenate([*(side.bound for side in sides), [feasible.most] * with_sum])
        least = np.concatenate([*(np.where(s.equal, s.bound, -np.inf) for s in sides), [feasible.least] * with_sum])
        sizes = typical_coefficients(A)
        least, most = ((side - A @ lower) / sizes for side in (least, most))
        reaches = np.append(np.abs(most), room.max())
        reaches = reaches[(reaches > 0) & np.isfinite(reaches)]
        unit = float(reaches.min()) if reaches.size and not whole else 1.0
        return Programme(
            scipy.sparse.csr_array(A / sizes[:, None]), least / unit, most / unit, room / unit, unit, sizes
        )


def cheapest_weights(prices: Floats, feasible: Feasible, whole: bool, monitor: Monitor) -> Outcome:
    size, multipliers, slack = len(prices), np.zeros(0), 0.0
    if not feasible.sides:
        w, nu = _by_sorting(prices, feasible)
    else:
        programme = Programme.of(feasible, size, True, whole)
        problem = prices, programme.caps, programme.A, programme.least, programme.most
        seconds = min(max(monitor.seconds_left, 1.0), 1e9)
        found = (
            highs.minimise(*problem, whole, time_limit=seconds, mip_rel_gap=0) if whole else highs.minimise(*problem)
        )
        if found.infeasible or found.unbounded:
            raise InfeasibleError if found.infeasible else UnboundedError
        if found.x is None:
            raise about_weights("no weights that meet the linear constraints were found", "Use a conic solver.")
        w, slack = (
            feasible.lower + programme.unit * found.x,
            programme.unit * max(float(prices @ found.x) - found.bound, 0.0),
        )
        *rest, nu = np.zeros(len(programme.sizes)) if whole else found.multipliers / programme.sizes
        multipliers = np.array(rest)
    charges = multipliers @ scipy.sparse.vstack([side.A for side in feasible.sides]) if feasible.sides else 0.0
    value, duals = float(prices @ w), feasible.duals(-prices - nu - charges, nu, multipliers)
    return Outcome(w, math.nan, value, value - slack, max(float(np.abs(prices) @ w), TINY), duals)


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
