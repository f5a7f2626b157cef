"""How many random rows a batch is worth: the size at which half of all random samples would do as well.

A random sample is worse than as many rows of average information, and far worse where it may lack a level. So the size
is found by drawing samples, unless the two agree.
"""

import bisect
import math

import numpy as np

from cvxbmal.core.arrays import Floats, skipping
from cvxbmal.core.linalg.information import information
from cvxbmal.core.objective import Objective
from cvxbmal.study.selection.plan import Plan

_MOST_DRAWS, _LEAST_DRAWS = 51, 3
# If so many all agree with the average, no more are drawn.
_FIRST_DRAWS = 7
# About how many multiplications the draws may take in all.
_WORK = 3e8
_MOST_ROWS, _MOST_GAIN = 20_000, 10**6
# Within this share the draws only confirm the average, which has no noise.
_AGREEMENT = 0.12


def random_rows_worth(plan: Plan, objective: Objective, factors: Floats) -> float:
    reached = objective.log_value(factors, np.ones(len(factors)))[0]
    available = len(plan.pool) - len(plan.unavailable)
    average = _by_average(plan, objective, reached, available if plan.caps is None else _MOST_GAIN * len(factors))
    held, rng = plan.pool.traits.held, np.random.default_rng(0)
    if held is None:
        rows = skipping(rng.choice(available, min(available, _MOST_ROWS), replace=False), plan.unavailable)
    else:
        rows = np.setdiff1d(held, plan.unavailable)
    _, r, k = plan.pool.shape
    draws = min(_MOST_DRAWS, int(_WORK / (k * k * (4 * average * r + 15 * k))))
    if (
        plan.caps is not None
        or not 0 < average < available
        or draws < _LEAST_DRAWS
        or (len(rows) < available and 5 * average > len(rows))
    ):
        return average
    whitening = objective.whitening()
    whitened = whitening.whiten(plan.pool.take(rows))

    def size_that_matches() -> float:
        order = rng.permutation(len(rows))

        def suffices(size: int) -> bool:
            found = whitening.criterion.evaluate(whitening.prior + information(whitened[order[:size]]))
            return found is not None and found.log_value <= reached

        low, high = 1, math.ceil(1.3 * average)
        while high < len(rows) and not suffices(high):
            low, high = high, 2 * high
        sizes = range(low, min(high, len(rows)), max(1, high // 500))
        return [*sizes, min(high, len(rows))][bisect.bisect(sizes, False, key=suffices)]

    def agrees(size: float) -> bool:
        return abs(size / average - 1) < _AGREEMENT

    sizes = [size_that_matches() for _ in range(min(draws, _FIRST_DRAWS))]
    if not all(map(agrees, sizes)):
        sizes += [size_that_matches() for _ in range(draws - len(sizes))]
    if agrees(found := float(np.median(sizes))):
        return average
    # Rows that stand for a larger table have their own luck, which the average of all its rows does not share.
    return found if len(rows) == available else max(found, average)


def _by_average(plan: Plan, objective: Objective, reached: float, most: int) -> float:
    """Return the m for which m more rows of average information reach this log value."""

    def shortfall(log_rows: float) -> float:
        return objective.log_value(plan.table.average[None], np.array([math.exp(log_rows)]))[0] - reached

    low, high = math.log(1e-2), math.log(most)
    above, below = shortfall(low), shortfall(high)
    if below >= 0 or above <= 0:
        return float(most) if below >= 0 else 0.0
    # The log value is nearly straight in the log of the rows, so false position needs few steps.
    for _ in range(40):
        middle = (low + high) / 2 if math.isinf(above) else (low * below - high * above) / (below - above)
        if abs(found := shortfall(middle)) < 1e-8:
            break
        low, above = (high, below) if found * below < 0 else (low, above / 2)
        high, below = middle, found
    return math.exp(middle)
