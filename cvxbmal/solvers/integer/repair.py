"""The least change that makes a sample meet its limits, by HiGHS."""

from dataclasses import dataclass

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats, Ints, largest
from cvxbmal.core.feasible import highs
from cvxbmal.core.feasible.limits import EXACT
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.monitor import Monitor

# Correctness: HiGHS lets a limit be missed by about 1e-6, and a count too, which a large coefficient magnifies. So a
# limit that it missed is drawn in by that miss and this much, and then by so many times more, at most so often.
_MARGIN, _MARGIN_GROWTH, _ATTEMPTS = 3e-6, 10, 6
# Correctness: a limit whose bounds are closer than this is an equation, and cannot be drawn in.
_LEAST_WIDTH = 1e-3

# The rest only tune speed, or when the search gives up and says so.
# At first this many rows on each side may change, and one more for each limit. Then so many times more.
_FIRST_WIDTH, _WIDENING = 12, 6
# Past so many limits, only those that are missed count, and the fractional weights.
_MANY_LIMITS = 150
# The nodes that HiGHS may visit on some of the rows, and on all of them.
_FEW_NODES, _MOST_NODES = 50, 20_000
# Any repair within this relative gap of the cheapest will do, since the exchange follows.
_GAP = 0.9
# But many quotas leave the exchange few swaps. With at most so many limits that are not counts, a closer gap is cheap.
_FEW_SUMS, _GAP_UNDER_QUOTAS = 2, 0.3
# The seconds that one call may take: a sample must be found even at the time limit, but not long after it.
_LEAST_SECONDS, _MOST_SECONDS, _GRACE_SECONDS = 0.25, 60.0, 1.0


def meets(region: Polytope, counts: Ints) -> bool:
    return counts.sum() == round(region.total) and region.violation(counts.astype(np.float64)) <= EXACT / 2


def repaired(
    region: Polytope, counts: Ints, u: Floats, costs: Floats, monitor: Monitor, thorough: bool
) -> tuple[Ints | None, bool]:
    """Return a sample within the limits that is near this one. A change costs more, the further it leads from u.

    Only the cheapest rows may change at first. If `thorough`, more are let in until all are.
    If there is no sample, return None, and whether it was proved that these rows hold none.
    """
    if meets(region, counts):
        return counts, False
    rooms = np.array([counts, np.floor(region.caps).astype(np.intp) - counts])
    sides = np.where(rooms > 0, costs + np.clip([u - counts + 1, counts + 1 - u], 0.0, 1.0), np.inf)
    in_doubt = 2 * region.n_missed(counts.astype(np.float64)) + int(np.count_nonzero(u % 1))
    width = _FIRST_WIDTH + min(region.n_limits, max(in_doubt, _MANY_LIMITS))
    while True:
        free = np.zeros(rooms.shape, dtype=bool)
        for side, prices in zip(free, sides, strict=True):
            side[largest(-prices, width)] = True
        whole, (adding, rows) = bool(free[rooms > 0].all()), np.nonzero(free & (rooms > 0))
        moves = _Moves(rows, 2 * adding - 1, rooms[adding, rows], sides[adding, rows])
        found, proved = _solved(region, counts, moves, monitor, _MOST_NODES if whole and thorough else _FEW_NODES)
        if found is not None or whole or not thorough or monitor.seconds_left < -_GRACE_SECONDS:
            return found, proved and whole
        width *= _WIDENING


@dataclass(frozen=True)
class _Moves:
    """The changes that are open: to which rows, in which direction, how many times, and at what cost each."""

    rows: Ints
    signs: Ints
    rooms: Ints
    costs: Floats


def _solved(region: Polytope, counts: Ints, moves: _Moves, monitor: Monitor, nodes: int) -> tuple[Ints | None, bool]:
    """Moves with the same effect on the limits are one class. Each variable is how many of a class are made.

    Classes are told by a projection, as in `kinds_of`, but with no tolerance: a budget may turn on a last digit.
    """
    lower, upper = (np.append(round(region.total), side) for side in (region.lower, region.upper))
    C = scipy.sparse.csr_array(region.equations)
    changes, used = C[moves.rows].T * moves.signs.astype(np.float64), counts.astype(np.float64) @ C
    keys = np.random.default_rng(0).standard_normal(len(lower)) @ changes
    order = np.lexsort((moves.costs, keys))
    _, firsts, classes = np.unique(keys[order], return_index=True, return_inverse=True)
    rooms, cheapest = moves.rooms[order], order[firsts]
    before = np.cumsum(rooms) - rooms
    before, sizes = before - before[firsts][classes], np.bincount(classes, rooms)
    changes, margin = scipy.sparse.csc_array(changes)[:, cheapest], np.zeros(len(lower))
    quotas = region.is_sparse and len(np.unique(changes.indices[changes.data % 1 != 0])) <= _FEW_SUMS
    for attempt in range(_ATTEMPTS):
        found = highs.minimise(
            moves.costs[cheapest],
            sizes,
            changes,
            lower - used + margin,
            upper - used - margin,
            whole=True,
            node_limit=nodes,
            mip_rel_gap=_GAP_UNDER_QUOTAS if quotas else _GAP,
            time_limit=float(np.clip(monitor.seconds_left, _LEAST_SECONDS, _MOST_SECONDS)),
        )
        if found.x is None:
            return None, found.infeasible and attempt == 0
        made = np.clip(np.round(found.x)[classes] - before, 0, rooms) * moves.signs[order]
        sample = counts + np.bincount(moves.rows[order], made, len(counts)).astype(np.intp)
        if meets(region, sample):
            return sample, False
        now = sample.astype(float) @ C
        miss = np.maximum(now - upper, lower - now)
        if not (missed := (miss > 0) & (upper - lower > _LEAST_WIDTH)).any():
            break
        margin[missed] = np.maximum(_MARGIN_GROWTH * margin, miss + _MARGIN)[missed]
    return None, False
