"""The tuned solver, which reads a large pool once or twice.

1. Solve on a small sample, and for a very large pool on a thinned scan too, to get a first B.
2. Scan the pool with B. Keep a shortlist of the best rows, and a ceiling on the scores of the rest.
3. Solve on the shortlist.
4. If the ceiling, stretched to the new B, shows that no other row matters, the proof is complete.
   Otherwise go to 2.

Under limits, a score is the sensitivity less what the multipliers charge the row. Nothing else changes.
"""

import math
from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.certificate import gap, stretch
from cvxbmal.core.errors import InputError, UnidentifiedError
from cvxbmal.core.identification import objective_of
from cvxbmal.core.linalg.information import sensitivity
from cvxbmal.core.linalg.screening import screen_for
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows, Shortlist, best_rows, scorer
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution, status_of
from cvxbmal.solvers.relaxed.feasibility import with_feasible_rows
from cvxbmal.solvers.relaxed.stage import Stage
from cvxbmal.solvers.relaxed.starts import ShutOutError
from cvxbmal.solvers.relaxed.working_set import tidied

# Correctness: weights that miss a limit by more than this share are refused, not returned.
_MOST_VIOLATION = 1e-7

# The rest only tune speed: the bound holds whatever they are.
# The share of `tol` that is aimed at, which leaves room for rounding error.
_AIM = 0.9
# A thinned scan reads every so many rows. It is a prime, so as not to fall in step with a periodic pool.
_THINNING = 17
# It is made if it reads at least this many times the rows of the sample.
_LEAST_THINNED = 8
# The gaps to which the sample and the thinned scan are solved. They give only a first B.
_SAMPLE_GAP, _THINNED_GAP = 3e-2, 5e-3
# After so many scans the solver settles for what it has. It gives up after so many reductions, and one a parameter.
_MOST_SCANS, _MOST_REDUCTIONS = 50, 10
# With more parameters than this, to stretch a ceiling costs as much as a scan, and hardly ever saves one.
_MOST_STRETCHED = 500
# A scan that leaves the gap within this multiple of that on the rows in hand found nothing that matters.
_NOTHING_FOUND = 1.01
# A shortlist has at least twice the rows needed, and this many more.
_EXTRA_ROWS = 2000
# The first may have this share of a small pool, or these rows and this share of a large one, up to about 6 MB.
_SMALL_POOL_SHARE, _BASE_ROWS, _LARGE_POOL_SHARE, _SHORTLIST_ENTRIES = 0.1, 10_000, 0.025, 750_000
# Later ones are this many times shorter.
_SHORTENING = 8
# A sample's weight is spread over at least this many rows for each parameter, and one for each limit.
_ROWS_PER_PARAMETER = 8
# The guess at a scan's cut is lowered by this many ranks in the sample, beyond two standard deviations.
_RANK_MARGIN = 8
# A scan is screened if under the first share of the sample is above that cut, or short of it by the second share of φ.
_MOST_NEAR, _NEAR_SHARE = 0.1, 0.02


def minimise(
    objective: Objective, tol: float, monitor: Monitor, earlier: Solution | None = None, most_scans: int = _MOST_SCANS
) -> Solution:
    """Return weights within `tol` of optimal, or else the best found, with a bound over the whole pool.

    The solution of an `earlier`, like problem takes the place of step 1. If the limits make every M singular, the
    solution's objective is that of the rows which they leave: the target may need no others.
    """
    for _ in range(objective.size + _MOST_REDUCTIONS):
        try:
            return _minimise(objective, tol, monitor, earlier, most_scans)
        except ShutOutError as error:
            if (reduced := _reduced(objective, error, monitor)) is None:
                break
            objective, earlier = reduced, None
    raise UnidentifiedError(
        "The constraints shut out all the rows that identify some parameter: loosen them, or drop that term."
    )


def _reduced(objective: Objective, error: ShutOutError, monitor: Monitor) -> Objective | None:
    """A step of facial reduction: drop the rows that are shut out, or else fetch the rows most likely not to be."""
    problem, held = objective.problem, objective.rows
    if (smaller := problem.excluding(problem.priced_out(error.multipliers))) is not problem:
        try:
            return objective_of(smaller, monitor)
        except UnidentifiedError:
            return None
    if len(held) == problem.n_available:
        return None
    skip = np.union1d(problem.unavailable, held.indices)
    found = scan_for_best(problem, error.B, error.multipliers, _least_shortlist(problem), skip, monitor)
    return replace(objective, rows=Rows.join(held, found.rows))


def _minimise(
    objective: Objective, tol: float, monitor: Monitor, earlier: Solution | None, most_scans: int
) -> Solution:
    problem, goal = objective.problem, _AIM * tol
    n_sampled, sample = len(objective.rows), with_feasible_rows(problem, objective.rows, monitor)
    stage = None if earlier is None else Stage.resumed(objective, sample, earlier, goal, monitor)
    if len(sample) == problem.n_available:
        stage = stage or Stage.first(objective, sample, 1.0, goal, monitor)
        return _finish(stage, _bound(stage, -math.inf), tol, monitor, 0)

    stage, count = stage or _rough_stage(objective, sample, n_sampled, monitor), _shortlist_size(problem)
    bound = -math.inf
    for scans in range(1, most_scans + 1):
        found = _scan(stage, n_sampled, count, monitor)
        bound = max(bound, _bound_after_scan(stage, found))
        if scans > 1:
            closed = gap(bound, stage.log_value) <= max(goal, _NOTHING_FOUND * stage.state.gap + stage.whitening.slack)
            if closed or scans == most_scans or monitor.out_of_time:
                break
        start, ceiling, B, multipliers = stage.joined(found, 1.0), found.ceiling, stage.B, stage.state.multipliers
        del stage, found  # in a wide pool, they are a third of the memory
        stage = start.solved(goal, monitor)
        if math.isfinite(rho := _stretch(B, stage)):
            drift = rho * multipliers - stage.state.multipliers
            charge = float(problem.limits.shift(drift).max()) if problem.limits else 0.0
            bound = max(bound, _bound(stage, rho * ceiling + charge))
        if gap(bound, stage.log_value) <= goal + stage.whitening.slack or monitor.out_of_time:
            break
        if scans == 1:  # B is now nearly right, so the next scan has little to find
            count = max(_least_shortlist(problem), count // _SHORTENING)
    return _finish(stage, bound, tol, monitor, scans)


def _stretch(scanned: Floats, stage: Stage) -> float:
    if stage.sub.size > _MOST_STRETCHED:
        return math.inf
    return stretch(stage.whitening.inverse @ scanned, stage.state.tangent.B, stage.whitening.slack)


def _rough_stage(objective: Objective, sample: Rows, n_sampled: int, monitor: Monitor) -> Stage:
    problem = objective.problem
    stage = Stage.first(objective, sample, _cap_scale(objective, len(sample)), _SAMPLE_GAP, monitor)
    if problem.n_available <= _LEAST_THINNED * _THINNING * len(sample):
        return stage
    found = _scan(stage, n_sampled, _least_shortlist(problem), monitor, _THINNING)
    return stage.joined(found, _cap_scale(objective, problem.n_available // _THINNING)).solved(_THINNED_GAP, monitor)


def _shortlist_size(problem: Problem) -> int:
    """A long shortlist lowers the ceiling, and often saves a scan."""
    n_rows, r, k = problem.pool.shape
    size = min(_SMALL_POOL_SHARE * n_rows, _BASE_ROWS + _LARGE_POOL_SHARE * n_rows, _SHORTLIST_ENTRIES / (r * k))
    return max(_least_shortlist(problem), int(size))


def _least_shortlist(problem: Problem) -> int:
    return 2 * problem.rows_needed + _EXTRA_ROWS


def _cap_scale(objective: Objective, seen: int) -> float:
    """Return how many rows of the pool one of `seen` rows should stand for.

    Its full share would put all the weight on a handful of rows, and give a noisy B.
    """
    problem = objective.problem
    least_rows = max(_ROWS_PER_PARAMETER * objective.size, len(problem.limits))
    return max(1.0, min(problem.n_available / seen, problem.n / least_rows))


def _scan(stage: Stage, n_sampled: int, count: int, monitor: Monitor, step: int = 1) -> Shortlist:
    """Scan for the best rows that the stage does not keep. The sample tells about where they start."""
    problem = stage.objective.problem
    expected = count * step * n_sampled / problem.n_available
    rank = int(expected + 2 * math.sqrt(expected)) + _RANK_MARGIN
    floor = -math.inf if rank >= n_sampled else float(np.partition(stage.state.scores[:n_sampled], -rank)[-rank])
    skip = np.sort(np.concatenate([problem.unavailable, stage.rows.indices[stage.kept]]))
    near = np.mean((stage.state.scores + _NEAR_SHARE * stage.state.phi)[:n_sampled] >= floor)
    screened = bool(near < _MOST_NEAR) and problem.pool.traits.sparse is None
    return scan_for_best(problem, stage.B, stage.state.multipliers, count, skip, monitor, floor, step, screened)


def scan_for_best(
    problem: Problem,
    B: Floats,
    multipliers: Floats,
    count: int,
    skip: Ints,
    monitor: Monitor,
    floor: float = -math.inf,
    step: int = 1,
    screened: bool = False,
) -> Shortlist:
    """Return the rows whose sensitivity, less what the limits charge them, is highest, and above `floor`.

    If `screened`, rows that single precision shows to be below the floor are not scored exactly.
    """
    phi, charges = scorer(problem.pool, B), problem.limits.shift(multipliers) if problem.limits else None
    screen = screen_for(B) if screened else None

    def score(rows: range, factors: Floats) -> Floats:
        if screen is None or not (scores := screen(factors)).max() < np.inf:
            scores = phi(rows, factors)
            return scores if charges is None else scores - charges[rows.start : rows.stop : rows.step]
        charged = np.zeros(len(rows)) if charges is None else charges[rows.start : rows.stop : rows.step]
        scores -= charged
        near = np.flatnonzero(scores >= floor)
        scores.fill(-np.inf)
        scores[near] = sensitivity(factors[near], B) - charged[near]
        return scores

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
    return stage.state.tangent.log_bound(stage.sub.base, best_total) - math.log1p(stage.whitening.slack)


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
    if stage.sub.region.violation(u) > _MOST_VIOLATION:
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
        slack=stage.whitening.slack,
        status=status_of(gap(bound, value), tol, monitor),
        iterations=stage.iterations,
        scans=scans,
    )
