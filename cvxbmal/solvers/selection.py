"""From a problem to a sample and its proof: relax, round, and bound."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from cvxbmal.core.arrays import DEFAULT_TOL
from cvxbmal.core.errors import ConvergenceWarning, floor_to
from cvxbmal.core.identification import objective_of
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution, warn_if_short
from cvxbmal.solvers.aims import largest
from cvxbmal.solvers.integer.branching import prove
from cvxbmal.solvers.integer.rank_bound import rank_aware_bound
from cvxbmal.solvers.integer.rounding import require_enough_rows, round_to_sample
from cvxbmal.solvers.integer.samples import ExactDesign
from cvxbmal.solvers.relaxed import hybrid

# These only tune speed. They apply where no `tol` is given, and the gap that was reached is always reported.
# With up to so many parameters and limits, the usual tolerance costs little.
_FEW_PARAMETERS, _FEW_LIMITS = 32, 50
# With more, rounding loses about (d / n)² or more, and the first gap is this share of that, within these ends.
_SHARE_OF_GUESS, _LEAST_GAP, _MOST_GAP = 0.04, 3e-5, 1e-3
# With fewer rows than parameters it loses far more.
_GAP_IF_WIDE = 1e-2
# With so many parameters as well, the weights of D spread over far more rows than can be held, and the rank-aware bound
# is the one that counts. The relaxation then ends at this gap, or after so many scans.
_MANY_PARAMETERS, _GAP_IF_THIN, _SCANS_IF_THIN = 500, 5e-2, 1
# Under a kinked criterion rounding loses about d / n, and the first gap is this share of that, up to the second.
_KINKED_P, _SHARE_IF_KINKED, _MOST_IF_KINKED = 16.0, 0.05, 5e-3
# If the gap then proves to be over this share of the whole loss, it is closed to the second.
_MOST_OF_LOSS, _SHARE_OF_LOSS = 0.5, 0.1
# For the largest of many variances, the gap is this share of d / n, and the search is run at most so many times:
# always, with up to so many rows for each parameter.
_SHARE_IF_LARGEST, _MOST_SEARCHES, _RUGGED = 0.02, 5, 4
# A pool of up to so many numbers then has so many batches of branch and bound.
_SMALL_POOL, _BRIEF_PROOF = 250, 40


@dataclass(frozen=True)
class Proved:
    """A sample, the relaxation behind it, and the best log bound on any sample."""

    sample: ExactDesign
    solution: Solution
    log_bound: float
    tol: float

    @property
    def efficiency(self) -> float:
        return self.solution.efficiency(self.sample.log_value, self.sample.slack, self.log_bound)


def best_sample(problem: Problem, tol: float | None, seed: int, monitor: Monitor, exact: bool = False) -> Proved:
    objective = objective_of(problem.in_whole_rows(), monitor)
    require_enough_rows(objective)
    gap = tol or (DEFAULT_TOL if exact else _first_gap(objective))
    if problem.name == "G":
        return _least_largest(objective, gap, tol or DEFAULT_TOL, seed, monitor, exact)
    if tol is None and not exact and _weights_spread_thin(objective):
        solution = _rough_solution(objective, gap, monitor)
    else:
        solution = hybrid.minimise(objective, gap, monitor)
    sample = round_to_sample(solution, tol or DEFAULT_TOL, seed, monitor)
    found = _bounded(solution, sample, gap, tol is None, monitor)
    if exact and found.efficiency < 1 - gap:
        sample, bound = prove(found.solution, sample, gap, monitor)
        found = Proved(sample, found.solution, max(bound, found.log_bound), gap)
    problem.pool.confirm(sample.indices, sample.factors)
    return found


def proof_for(problem: Problem, rows: Rows, monitor: Monitor) -> Proved:
    """Return the proof for a sample that was chosen elsewhere."""
    objective = objective_of(problem.in_whole_rows(), monitor)
    solution = relaxed(objective, gap := _first_gap(objective), monitor)
    solution, sample = revalued(solution, ExactDesign(rows.indices, rows.factors, math.nan, 0.0), monitor)
    return _bounded(solution, sample, gap, problem.name != "G", monitor)


def relaxed(objective: Objective, tol: float, monitor: Monitor, earlier: Solution | None = None) -> Solution:
    if objective.problem.name == "G":
        return largest.minimise(objective, tol, monitor)
    return hybrid.minimise(objective, tol, monitor, earlier)


def revalued(solution: Solution, sample: ExactDesign, monitor: Monitor) -> tuple[Solution, ExactDesign]:
    """Value a sample afresh. Under criterion G, the solution's objective gains the rows that it serves worst."""
    ones = np.ones(len(sample.indices))
    objective = largest.with_worse_rows(solution.objective, sample.factors, ones, monitor)
    sample = ExactDesign(sample.indices, sample.factors, *objective.log_value(sample.factors, ones))
    return solution if objective is solution.objective else replace(solution, objective=objective), sample


def _least_largest(objective: Objective, gap: float, tol: float, seed: int, monitor: Monitor, exact: bool) -> Proved:
    """A search sees only some of the variances, so it is run again whenever its sample proves to have a larger one.

    Swaps jam against so many kinks. A small problem is therefore branched on for a while, even if it is not `exact`.
    """
    solution, best, bound = largest.minimise(objective, gap, monitor), None, -math.inf
    problem = objective.problem
    is_small = problem.n_available * objective.size <= _SMALL_POOL
    is_rugged = problem.n <= _RUGGED * objective.size and problem.target is None and not is_small
    for turn in range(_MOST_SEARCHES):
        seen = round_to_sample(solution, tol, seed + turn, monitor)
        solution, sample = revalued(solution, seen, monitor)
        best = sample if best is None or sample.log_value < best.log_value else best
        loss = seen.log_value - solution.log_bound
        is_settled = best.log_value - seen.log_value <= _SHARE_OF_LOSS * loss and not (is_rugged and loss > gap)
        if is_settled or monitor.out_of_time:
            break
    assert best is not None
    while (exact or is_small) and best.log_value - max(bound, solution.log_bound) > tol:
        seen, bound = prove(solution, best, tol, monitor, None if exact else _BRIEF_PROOF)
        before, (solution, sample) = solution, revalued(solution, seen, monitor)
        best = sample if sample.log_value < best.log_value else best
        if solution is before:
            break
    problem.pool.confirm(best.indices, best.factors)
    return Proved(best, solution, bound, gap)


def _first_gap(objective: Objective) -> float:
    problem = objective.problem
    if problem.name == "G":
        return min(_SHARE_IF_LARGEST * objective.size / problem.n, _MOST_GAP)
    if objective.size <= _FEW_PARAMETERS and len(problem.limits) <= _FEW_LIMITS:
        return DEFAULT_TOL
    if problem.n * problem.pool.shape[1] < objective.size:
        return _GAP_IF_WIDE
    if problem.p > _KINKED_P:
        return min(_SHARE_IF_KINKED * objective.size / problem.n, _MOST_IF_KINKED)
    return min(max(_SHARE_OF_GUESS * (objective.size / problem.n) ** 2, _LEAST_GAP), _MOST_GAP)


def _weights_spread_thin(objective: Objective) -> bool:
    problem = objective.problem
    wide = objective.size > max(_MANY_PARAMETERS, problem.n * problem.pool.shape[1])
    return wide and problem.p == 0 and len(objective.rows) < problem.n_available


def _rough_solution(objective: Objective, gap: float, monitor: Monitor) -> Solution:
    """Return weights that only point the search to its rows."""
    solution = hybrid.minimise(objective, _GAP_IF_THIN, monitor, most_scans=_SCANS_IF_THIN)
    if solution.gap <= gap:
        return solution
    return replace(solution, status="time_limit" if monitor.out_of_time else "stopped_early")


def _bounded(solution: Solution, sample: ExactDesign, gap: float, free: bool, monitor: Monitor) -> Proved:
    """`free` is whether the gap may be changed."""
    if math.isinf(sample.log_value):
        return Proved(sample, solution, -math.inf, gap)
    other = rank_aware_bound(solution, sample, DEFAULT_TOL if free else gap, monitor)
    bound = max(solution.log_bound, other)
    loss, short = sample.log_value - bound, solution.log_value - bound
    if free and gap > DEFAULT_TOL and short > max(_MOST_OF_LOSS * loss, DEFAULT_TOL) and not monitor.out_of_time:
        aim = max(_SHARE_OF_LOSS * (loss - short), DEFAULT_TOL)
        closer = hybrid.minimise(solution.objective, aim, monitor, solution)
        solution = max(solution, closer, key=lambda each: (each.gap <= gap, each.log_bound))
        if solution.gap <= gap:
            solution = replace(solution, status="optimal")
        elif solution.status == "optimal":  # the aim can be above the gap only after a rough solution
            solution = replace(solution, status="stopped_early")
    return Proved(sample, solution, other, gap)


def warn_if_unproved(found: Proved, exact: bool, stacklevel: int) -> None:
    if not exact:
        warn_if_short(found.solution, found.tol, stacklevel + 1)
    elif found.efficiency < 1 - found.tol:
        if found.sample.slack > found.tol / 20:
            cause, remedy = "Rounding error in these columns kept the sample from being", "rescale them, or raise tol"
        else:
            cause, remedy = "The search stopped before the sample was", "raise time_limit or tol to finish"
        least = floor_to(found.efficiency, 6)
        message = f"{cause} proved best. Its efficiency of at least {least:.6f} still holds: {remedy}."
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
