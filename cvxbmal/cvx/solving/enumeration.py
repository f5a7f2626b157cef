"""Small problems in whole numbers, by valuing every design that the constraints allow."""

import math
from collections.abc import Callable

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.feasible.limits import EXACT
from cvxbmal.cvx.reading.feasible import Feasible

# These only tune speed and memory. At most so many designs are listed, of at most so many weights.
MOST_DESIGNS, _MOST_WEIGHTS = 2**16, 40
# Their roots have at most so many entries in all, and are valued so many designs at a time.
_MOST_ENTRIES, _BATCH = 1e7, 2048


def all_designs(feasible: Feasible, entries: int) -> Floats | None:
    """Return every allowed design as a row, or None if there are too many for roots with so many `entries` each.

    One weight is chosen at a time, and a choice is dropped as soon as the rest cannot bring it within the constraints.
    """
    most = min(MOST_DESIGNS, _MOST_ENTRIES / max(entries, 1))
    if feasible.size > _MOST_WEIGHTS:
        return None
    room, designs = feasible.reach(), np.broadcast_to(feasible.lower, (1, feasible.size))
    if room.max() >= most:
        return None
    A, least, greatest = feasible.rows
    A = A.toarray()
    margin = EXACT * np.abs(A) @ (feasible.lower + room)
    for j in range(feasible.size):
        if len(designs) * (room[j] + 1) * (feasible.size + len(A)) > _MOST_ENTRIES:
            return None
        steps = np.outer(np.arange(room[j] + 1), np.arange(feasible.size) == j)
        designs, rest = (designs[:, None] + steps).reshape(-1, feasible.size), A[:, j + 1 :] * room[j + 1 :]
        used, falls, rises = designs @ A.T, np.minimum(rest, 0).sum(axis=1), np.maximum(rest, 0).sum(axis=1)
        designs = designs[np.all((used + falls <= greatest + margin) & (used + rises >= least - margin), axis=1)]
        if len(designs) > most:
            return None
    return designs[feasible.violation(designs) <= EXACT]


def best_design(designs: Floats, costs: Callable[[Floats], Floats]) -> Floats | None:
    """Return the design of least cost, if that is finite."""
    totals = np.concatenate([[], *(costs(designs[start : start + _BATCH]) for start in range(0, len(designs), _BATCH))])
    return designs[totals.argmin()] if totals.min(initial=math.inf) < math.inf else None
