"""Finding the rank-aware bound: gradient steps on the rows in hand, and a scan that covers all the others."""

import math
from dataclasses import replace

import numpy as np

from cvxbmal.core.criteria.rank_aware import RankAware, RankAwareTrace
from cvxbmal.core.linalg.information import times
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.scans import Rows
from cvxbmal.core.results import Solution
from cvxbmal.solvers.integer.samples import ExactDesign
from cvxbmal.solvers.relaxed.gradient import projected_gradient
from cvxbmal.solvers.relaxed.hybrid import scan_for_best
from cvxbmal.solvers.relaxed.subproblem import Subproblem
from cvxbmal.solvers.relaxed.working_set import first_order

# These only tune speed and tightness: the bound holds at any weights.
# A prior that is singular is raised by this share of typical information. More information can only lower the bound.
_LIFT = 1e-3
# The steps end within this share of the way from the bound to the sample's value, in at most so many rounds.
_PRECISION, _PRECISION_OF_TRACE, _MOST_ROUNDS = 0.08, 0.02, 3
# For A and I a round has steps in P, as many as cost a few in the weights, and then those: at most so many of each.
_MOST_REFITS, _MOST_STEPS = 10, 8
# With more parameters than this, those cost more than the search did, and are not spent on less than this loss.
_MANY_PARAMETERS, _SMALL_LOSS = 256, 0.1
# The rows in hand are the support and this many more for each row of the sample, and a scan adds as many again.
_ROWS_PER_ROW = 4


def rank_aware_bound(solution: Solution, sample: ExactDesign, tol: float, monitor: Monitor) -> float:
    """Return the log of a bound on every sample, or −inf where this kind says nothing."""
    objective = solution.objective
    problem, rank = objective.problem, len(sample.indices) * objective.problem.pool.shape[1]
    is_known = problem.p == 1 or (problem.p == 0 and objective.target_rank == objective.size)
    if not is_known or rank >= objective.target_rank or sample.log_value - solution.log_bound < tol:
        return -math.inf
    if monitor.out_of_time or (whitening := objective.of_prior(_LIFT)) is None:
        return -math.inf
    K, log_scale, base = whitening.criterion.K, whitening.criterion.log_scale, whitening.criterion.identity()
    criterion: RankAware | RankAwareTrace = RankAware(0.0, K, log_scale, rank)
    bound, precision = -math.inf, _PRECISION
    if problem.p == 1:
        criterion = RankAwareTrace(1.0, K, log_scale, rank=rank, P=base)
        bound, precision = criterion.log_tail(whitening.slack), _PRECISION_OF_TRACE
        if len(base) > _MANY_PARAMETERS and sample.log_value - max(bound, solution.log_bound) < _SMALL_LOSS:
            return bound
    count = _ROWS_PER_ROW * len(sample.indices)
    everything = len(solution.rows) == problem.n_available
    kept = np.union1d(
        np.flatnonzero(solution.u), np.argsort(-solution.scores)[: len(solution.u) if everything else count]
    )
    rows, multipliers, u = solution.rows[kept], solution.multipliers, solution.u[kept]
    for _ in range(_MOST_ROUNDS):
        sub = replace(Subproblem.of(objective, whitening, rows), criterion=criterion, base=base)
        aim = max(tol, precision * (sample.log_value - max(bound, solution.log_bound)) / 2)
        if isinstance(criterion, RankAwareTrace):
            S = criterion.information(sub.factors, u)
            for _ in range(min(max(len(rows) // (2 * len(S)), 1), _MOST_REFITS)):
                criterion = criterion.refitted(S)
            sub = replace(sub, criterion=criterion, base=criterion.P)
            state = projected_gradient(sub, u, multipliers, aim, _MOST_STEPS, monitor)
        else:
            state = first_order(sub, u, multipliers, aim, monitor)
        if state is None:
            break
        u, multipliers, tangent, ceiling, scores = state.u, state.multipliers, state.tangent, -math.inf, state.scores
        if len(rows) < problem.n_available:
            skip = np.union1d(problem.unavailable, rows.indices)
            found = scan_for_best(problem, times(whitening.T, tangent.B), multipliers, count, skip, monitor)
            rows, u, ceiling = Rows.join(rows, found.rows), np.append(u, np.zeros(len(found.rows))), found.ceiling
            scores = np.append(scores, found.scores)
        total = problem.simplex(rows.indices).maximum(scores, ceiling) + sub.region.allowance(multipliers)
        if isinstance(criterion, RankAwareTrace):
            tangent = criterion.for_any_sample(tangent, whitening.slack)
        error = whitening.slack * (1 + abs(total))
        bound = max(bound, tangent.log_bound(base, total + error))
        if tangent.log_value - bound <= max(2 * aim, precision * (sample.log_value - bound)) or monitor.out_of_time:
            break
    return bound
