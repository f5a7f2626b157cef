"""Rows on which the limits can be met, or the proof that there are none."""

import numpy as np

from cvxbmal.core.arrays import Floats, Ints, largest
from cvxbmal.core.errors import InfeasibleError, InputError
from cvxbmal.core.feasible.limits import amount
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.scans import Rows
from cvxbmal.core.problem import Problem

# Correctness: rows count as meeting the limits if they miss them by no more than this share.
_MOST_VIOLATION = 1e-11
# Correctness: one limit is blamed alone only if it is out of reach by more than this share.
_CLEAR_MISS = 1e-9
# Speed: each round adds this many rows beyond those needed, for at most so many rounds.
_EXTRA_ROWS, _MOST_ROUNDS = 500, 200
# Wording: a limit with a smaller multiplier is no part of a conflict, and at most so many are tried alone.
_LEAST_MULTIPLIER, _MOST_TRIED = 1e-9, 20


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
    for _ in range(_MOST_ROUNDS):
        monitor.report("Looking for rows that meet the limits")
        u, multipliers, miss = region.elastic(np.zeros(len(rows)), 1.0)
        if miss < np.inf and region.violation(u) <= _MOST_VIOLATION:
            return rows[u > 0]
        scores = -limits.shift(multipliers)[available]
        if whole.maximum(scores) + region.allowance(multipliers) < 0:  # yet every feasible u would make this 0 or more
            raise InfeasibleError(_conflict(problem, multipliers))
        others = np.delete(np.arange(len(available)), np.searchsorted(available, rows))
        if not others.size:
            break
        order = np.random.default_rng(0).permutation(others)  # so that ties do not favour one group
        rows = np.concatenate([rows, available[order[largest(scores[order], problem.rows_needed + _EXTRA_ROWS)]]])
        region = problem.polytope(rows)
    raise InputError("The limits are so nearly impossible that no way to meet them was found: loosen one a little.")


def _conflict(problem: Problem, multipliers: Floats) -> str:
    limits, available = problem.limits, problem.available()
    involved, whole = np.flatnonzero(np.abs(multipliers) > _LEAST_MULTIPLIER).tolist(), problem.simplex(available)
    for j in involved[:_MOST_TRIED]:
        alone = np.sign(multipliers) * (np.arange(len(limits)) == j)
        sign, best = alone[j], -whole.maximum(-limits.shift(alone)[available])
        if best - _CLEAR_MISS * abs(best) > sign * (limits.upper[j] if sign > 0 else limits.lower[j]):
            return (
                f"No sample exists: {limits.names[j]} must be {limits.wording(j)}, but the "
                f"{'least' if sign > 0 else 'most'} that {amount(problem.n)} rows can give is "
                f"{amount(sign * best * limits.scale[j])}. Loosen it, or change n."
            )
    named = limits.listed(involved)
    return f"No sample exists: {amount(problem.n)} rows cannot have {named} all at once. Loosen one, or change n."
