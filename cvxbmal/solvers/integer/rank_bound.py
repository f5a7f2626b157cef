"""Finding the rank-aware bound: gradient steps on the rows in hand, and a scan that covers all the others."""

import math
from dataclasses import replace

import numpy as np

from cvxbmal.core.criteria.rank_aware import RankAware
from cvxbmal.core.linalg.information import times
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.scans import Rows
from cvxbmal.core.results import Solution
from cvxbmal.solvers.integer.samples import ExactDesign
from cvxbmal.solvers.relaxed.hybrid import scan_for_best
from cvxbmal.solvers.relaxed.subproblem import Subproblem
from cvxbmal.solvers.relaxed.working_set import first_order

# These only tune speed and tightness: the bound holds at any weights.
# A prior that is singular is raised by this share of typical information. More information can only lower the bound.
_LIFT = 1e-3
# The steps end within this share of the way from the bound to the sample's value, in at most so many rounds.
_PRECISION, _MOST_ROUNDS = 0.08, 3
# The rows in hand are the support and this many more for each row of the sample, and a scan adds as many again.
_ROWS_PER_ROW = 4


def rank_aware_bound(solution: Solution, sample: ExactDesign, tol: float, monitor: Monitor) -> float:
    """Return the log of a bound on every sample, or −inf where this kind says nothing."""
    objective = solution.objective
    problem, rank = objective.problem, len(sample.indices) * objective.problem.pool.shape[1]
    if rank >= objective.size or sample.log_value - solution.log_bound < tol or monitor.out_of_time:
        return -math.inf
    if (whitening := objective.of_prior(_LIFT)) is None:
        return -math.inf
    criterion = RankAware(0.0, whitening.criterion.K, whitening.criterion.log_scale, rank)
    count = _ROWS_PER_ROW * len(sample.indices)
    everything = len(solution.rows) == problem.n_available
    kept = np.union1d(
        np.flatnonzero(solution.u), np.argsort(-solution.scores)[: len(solution.u) if everything else count]
    )
    rows, multipliers, bound = solution.rows[kept], solution.multipliers, -math.inf
    u = solution.u[kept]
    for _ in range(_MOST_ROUNDS):
        sub = replace(Subproblem.of(objective, whitening, rows), criterion=criterion, base=criterion.identity())
        aim = max(tol, _PRECISION * (sample.log_value - max(bound, solution.log_bound)) / 2)
        state = first_order(sub, u, multipliers, aim, monitor)
        u, multipliers, ceiling, scores = state.u, state.multipliers, -math.inf, state.scores
        if len(rows) < problem.n_available:
            skip = np.union1d(problem.unavailable, rows.indices)
            found = scan_for_best(problem, times(whitening.T, state.tangent.B), multipliers, count, skip, monitor)
            rows, u, ceiling = Rows.join(rows, found.rows), np.append(u, np.zeros(len(found.rows))), found.ceiling
            scores = np.append(scores, found.scores)
        total = problem.simplex(rows.indices).maximum(scores, ceiling) + sub.region.allowance(multipliers)
        bound = max(bound, state.tangent.log_bound(sub.base, total) - whitening.slack * (1 + abs(total)))
        if (
            state.tangent.log_value - bound <= max(2 * aim, _PRECISION * (sample.log_value - bound))
            or monitor.out_of_time
        ):
            break
    return bound
