"""The tuned solver, which reads a large pool once or twice.

1. Solve on a small sample, and for a very large pool on a thinned scan too, to get a first B.
2. Scan the pool with B. Keep a shortlist of the best rows, and a ceiling on the scores of the rest.
3. Solve on the shortlist.
4. If the ceiling, stretched to the new B, shows that no other row matters, the proof is complete.
   Otherwise go to 2.

Under limits, a score is the sensitivity less what the multipliers charge the row. Nothing else changes.
"""

import math

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.certificate import gap, log_bound, stretch
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows, Shortlist, best_rows, checked_sensitivity
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution, status_of
from cvxbmal.solvers.relaxed.feasibility import with_feasible_rows
from cvxbmal.solvers.relaxed.stage import Stage
from cvxbmal.solvers.relaxed.working_set import tidied

_THINNING = 17  # a prime, so as not to fall in step with a periodic pool
_MOST_SCANS = 50


def solve(
    objective: Objective, sample: Rows, tol: float, monitor: Monitor, earlier: Solution | None = None
) -> Solution:
    """Return weights within `tol` of optimal, or else the best found, with a bound over the whole pool.

    The solution of an `earlier`, like problem takes the place of step 1.
    """
    problem, goal = objective.problem, 0.9 * tol
    n_sampled, sample = len(sample), with_feasible_rows(problem, sample, monitor)
    stage = None if earlier is None else Stage.resumed(objective, sample, earlier, goal, monitor)
    if len(sample) == problem.n_available:
        stage = stage or Stage.first(objective, sample, 1.0, goal, monitor)
        return _finish(stage, _bound(stage, -math.inf), tol, monitor, 0)

    stage, count = stage or _rough_stage(objective, sample, n_sampled, monitor), _shortlist_size(problem)
    bound = -math.inf
    for scans in range(1, _MOST_SCANS + 1):
        found = _scan(stage, n_sampled, count, monitor)
        bound = max(bound, _bound_after_scan(stage, found))
        if scans > 1:
            closed = gap(bound, stage.log_value) <= max(goal, 1.01 * stage.state.gap + stage.frame.slack)
            if closed or monitor.out_of_time:
                break
        scanned, stage = stage, stage.next(found, 1.0, goal, monitor)
        rho = stretch(stage.frame.inverse @ scanned.B, stage.state.evaluation.B, stage.frame.slack)
        if math.isfinite(rho):
            drift = rho * scanned.state.multipliers - stage.state.multipliers
            charge = float(problem.limits.shift(drift).max()) if problem.limits else 0.0
            bound = max(bound, _bound(stage, rho * found.ceiling + charge))
        if gap(bound, stage.log_value) <= goal + stage.frame.slack or monitor.out_of_time:
            break
        if scans == 1:  # B is now nearly right, so the next scan has little to find
            count = max(2 * problem.rows_needed + 2000, count // 8)
    return _finish(stage, bound, tol, monitor, scans)


def _rough_stage(objective: Objective, sample: Rows, n_sampled: int, monitor: Monitor) -> Stage:
    problem = objective.problem
    stage = Stage.first(objective, sample, _cap_scale(problem, len(sample)), 3e-2, monitor)
    if problem.n_available <= 8 * _THINNING * len(sample):
        return stage
    found = _scan(stage, n_sampled, 2 * problem.rows_needed + 2000, monitor, _THINNING)
    return stage.next(found, _cap_scale(problem, problem.n_available // _THINNING), 5e-3, monitor)


def _shortlist_size(problem: Problem) -> int:
    """A long shortlist lowers the ceiling, and often saves a scan. It is held to about 6 MB."""
    n_rows, r, k = problem.pool.shape
    return max(2 * problem.rows_needed + 2000, min(n_rows // 10, 10_000 + n_rows // 40, 750_000 // (r * k)))


def _cap_scale(problem: Problem, seen: int) -> float:
    """Return how many rows of the pool one of `seen` rows should stand for.

    Its full share would put all the weight on a handful of rows, and give a noisy B.
    """
    return max(1.0, min(problem.n_available / seen, problem.n / (8 * problem.pool.shape[2])))


def _scan(stage: Stage, n_sampled: int, count: int, monitor: Monitor, step: int = 1) -> Shortlist:
    """Scan for the best rows that the stage does not keep. The sample tells about where they start."""
    problem = stage.objective.problem
    expected = count * step * n_sampled / problem.n_available
    rank = int(expected + 2 * math.sqrt(expected)) + 8
    floor = -math.inf if rank >= n_sampled else float(np.partition(stage.state.scores[:n_sampled], -rank)[-rank])
    skip = np.sort(np.concatenate([problem.unavailable, stage.rows.indices[stage.kept]]))
    B, charges = stage.B, problem.limits.shift(stage.state.multipliers) if problem.limits else None

    def score(rows: range, factors: Floats) -> Floats:
        phi = checked_sensitivity(rows, factors, B)
        return phi if charges is None else phi - charges[rows.start : rows.stop : rows.step]

    return best_rows(problem.pool, score, count, skip, monitor, floor=floor, step=step)


def _bound(stage: Stage, ceiling: float) -> float:
    """Return the log bound, given that no row outside the stage scores above `ceiling`."""
    return _with_slack(stage, stage.sub.region.maximum(stage.state.scores, ceiling))


def _bound_after_scan(stage: Stage, found: Shortlist) -> float:
    region = stage.objective.problem.simplex(np.concatenate([stage.rows.indices[stage.kept], found.rows.indices]))
    return _with_slack(
        stage, region.maximum(np.concatenate([stage.state.scores[stage.kept], found.scores]), found.ceiling)
    )


def _with_slack(stage: Stage, best_total: float) -> float:
    best_total += stage.sub.region.allowance(stage.state.multipliers)
    return log_bound(stage.state.evaluation, stage.sub.base, best_total) - math.log1p(stage.frame.slack)


def _finish(stage: Stage, bound: float, tol: float, monitor: Monitor, scans: int) -> Solution:
    def log_value(u: Floats) -> float:
        support = np.flatnonzero(u)
        return stage.objective.log_value(stage.rows.factors[support], u[support])[0]

    u = stage.state.u
    value = log_value(u)
    for tidy in tidied(stage.sub, stage.state, tol, monitor):
        tidy_value = log_value(tidy)
        if tidy_value <= value or gap(bound, tidy_value) <= tol:
            u, value = tidy, tidy_value
            break
    if stage.sub.region.violation(u) > 1e-7:
        raise InputError(
            "The constraints' coefficients differ too much in size to be met accurately: drop the largest."
        )
    problem, support = stage.objective.problem, np.flatnonzero(u)
    problem.pool.confirm(stage.rows.indices[support], stage.rows.factors[support])
    return Solution(
        objective=stage.objective,
        rows=stage.rows,
        u=u,
        scores=stage.state.scores,
        multipliers=stage.state.multipliers,
        B=stage.B,
        threshold=stage.state.level,
        log_value=value,
        log_bound=bound,
        slack=stage.frame.slack,
        status=status_of(gap(bound, value), tol, monitor),
        iterations=stage.iterations,
        scans=scans,
    )
