"""Rows on which the limits can be met, or the proof that there are none."""

import numpy as np

from cvxbmal.core.arrays import Floats, Ints, largest
from cvxbmal.core.errors import InfeasibleError, InputError, listing
from cvxbmal.core.feasible.limits import amount
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.scans import Rows
from cvxbmal.core.problem import Problem


def with_feasible_rows(problem: Problem, sample: Rows, monitor: Monitor) -> Rows:
    """Return the sample, followed by any other rows that it needs to meet the limits."""
    if not problem.limits:
        return sample
    extra = np.setdiff1d(feasible_rows(problem, sample.indices, monitor), sample.indices)
    return Rows.join(sample, Rows(extra, problem.pool.take(extra))) if len(extra) else sample


def feasible_rows(problem: Problem, rows: Ints, monitor: Monitor) -> Ints:
    """Generate columns: minimise the miss on some rows, and let its multipliers pick more from the whole pool."""
    limits = problem.limits
    for j in np.flatnonzero((limits.lower > limits.upper) | np.isposinf(limits.lower) | np.isneginf(limits.upper))[:1]:
        raise InfeasibleError(f"Nothing can be {limits.wording(j)}, as {limits.names[j]} asks: correct its bounds.")
    region = problem.polytope(rows)
    if region.nearest(region.centre(), np.zeros(len(limits))) is not None:
        return rows
    available = problem.available()
    whole = problem.simplex(available)
    for _ in range(200):
        monitor.report("Looking for rows that meet the limits")
        u, multipliers, miss = region.elastic(np.zeros(len(rows)), 1.0)
        if miss < np.inf and region.violation(u) <= 1e-11:
            return rows[u > 0]
        scores = -limits.shift(multipliers)[available]
        if whole.maximum(scores) + region.allowance(multipliers) < 0:  # yet every feasible u would make this 0 or more
            raise InfeasibleError(_conflict(problem, multipliers))
        others = np.delete(np.arange(len(available)), np.searchsorted(available, rows))
        if not others.size:
            break
        order = np.random.default_rng(0).permutation(others)  # so that ties do not favour one group
        rows = np.concatenate([rows, available[order[largest(scores[order], problem.rows_needed + 500)]]])
        region = problem.polytope(rows)
    raise InputError("The limits are so nearly impossible that no way to meet them was found: loosen one a little.")


def _conflict(problem: Problem, multipliers: Floats) -> str:
    limits, available = problem.limits, problem.available()
    involved, whole = np.flatnonzero(np.abs(multipliers) > 1e-9).tolist(), problem.simplex(available)
    for j in involved[:20]:
        alone = np.sign(multipliers) * (np.arange(len(limits)) == j)
        sign, best = alone[j], -whole.maximum(-limits.shift(alone)[available])
        if best - 1e-9 * abs(best) > sign * (limits.upper[j] if sign > 0 else limits.lower[j]):
            return (
                f"No sample exists: {limits.names[j]} must be {limits.wording(j)}, but the "
                f"{'least' if sign > 0 else 'most'} that {amount(problem.n)} rows can give is "
                f"{amount(sign * best * limits.scale[j])}. Loosen it, or change n."
            )
    named = listing([f"{limits.names[j]} {limits.wording(j)}" for j in involved], most=12)
    return f"No sample exists: {amount(problem.n)} rows cannot have {named} all at once. Loosen one, or change n."
