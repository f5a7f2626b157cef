"""The least change that makes a sample meet its limits, by HiGHS."""

import numpy as np
import scipy

from cvxbmal.core.arrays import Bools, Floats, Ints, largest
from cvxbmal.core.feasible import highs
from cvxbmal.core.feasible.limits import EXACT
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.monitor import Monitor

# Correctness: HiGHS lets a limit be missed by about 1e-6, so one that it missed is drawn in by each of these in turn.
_MARGINS = (0.0, 3e-6, 3e-5, 3e-4)
# Correctness: a limit whose bounds are closer than this is an equation, and cannot be drawn in.
_LEAST_WIDTH = 1e-3

# The rest only tune speed, or when the search gives up and says so.
# At first this many rows on each side may change, and one more for each limit. Then so many times more.
_FIRST_WIDTH, _WIDENING = 12, 6
# The nodes that HiGHS may visit on some of the rows, and on all of them.
_FEW_NODES, _MOST_NODES = 50, 20_000
# Any repair within this relative gap of the cheapest will do, since the exchange follows.
_GAP = 0.9
# The seconds that one call may take: a sample must be found even at the time limit, but not long after it.
_LEAST_SECONDS, _MOST_SECONDS, _GRACE_SECONDS = 0.25, 60.0, 1.0


def meets(region: Polytope, chosen: Bools) -> bool:
    return np.count_nonzero(chosen) == round(region.total) and region.violation(chosen.astype(float)) <= EXACT / 2


def repaired(
    region: Polytope, chosen: Bools, costs: Floats, monitor: Monitor, thorough: bool
) -> tuple[Bools | None, bool]:
    """Return a sample within the limits, at a low total of `costs` for the rows that change.

    Only the cheapest rows may change at first. If `thorough`, more are let in until all are.
    If there is no sample, return None, and whether it was proved that these rows hold none.
    """
    if meets(region, chosen):
        return chosen, False
    width, sides = _FIRST_WIDTH + region.n_limits, [np.where(side, costs, np.inf) for side in (chosen, ~chosen)]
    while True:
        free = np.unique(np.concatenate([*(largest(-side, width) for side in sides), *map(region.bordering, sides)]))
        fixed, whole = chosen.copy(), len(free) == len(chosen)
        fixed[free] = False
        found, proved = _solved(
            region, fixed, free, chosen[free], costs[free], monitor, _MOST_NODES if whole and thorough else _FEW_NODES
        )
        if found is not None or whole or not thorough or monitor.seconds_left < -_GRACE_SECONDS:
            return found, proved and whole
        width *= _WIDENING


def _solved(
    region: Polytope, fixed: Bools, free: Ints, chosen: Bools, costs: Floats, monitor: Monitor, nodes: int
) -> tuple[Bools | None, bool]:
    """Rows on the same side with the same coefficients are one class. Each variable is how many of a class change."""
    lower, upper = (np.append(round(region.total), side) for side in (region.lower, region.upper))
    C, sample = scipy.sparse.csr_array(region.equations), fixed.copy()
    sample[free] = chosen
    changes, used = C[free].T * np.where(chosen, -1.0, 1.0), sample.astype(float) @ C
    keys = np.random.default_rng(0).standard_normal(len(lower)) @ changes
    order = np.lexsort((costs, keys))
    _, firsts, sizes = np.unique(keys[order], return_index=True, return_counts=True)
    ranks, cheapest = np.arange(len(order)) - np.repeat(firsts, sizes), order[firsts]
    changes, margin = scipy.sparse.csc_array(changes)[:, cheapest], np.zeros(len(lower))
    missed = np.zeros(len(lower), dtype=bool)
    for attempt, size in enumerate(_MARGINS):
        margin[missed] = size
        found = highs.minimise(
            costs[cheapest],
            sizes,
            changes,
            lower - used + margin,
            upper - used - margin,
            whole=True,
            node_limit=nodes,
            mip_rel_gap=_GAP,
            time_limit=float(np.clip(monitor.seconds_left, _LEAST_SECONDS, _MOST_SECONDS)),
        )
        if found.x is None:
            return None, found.infeasible and attempt == 0
        sample[free[order]] = chosen[order] ^ (ranks < np.repeat(np.round(found.x), sizes))
        if meets(region, sample):
            return sample, False
        now = sample.astype(float) @ C
        missed = ((now > upper) | (now < lower)) & (upper - lower > _LEAST_WIDTH)
    return None, False
