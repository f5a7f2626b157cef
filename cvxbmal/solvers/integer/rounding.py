"""From the relaxed weights to n rows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxbmal.core.arrays import Bools, Floats, Ints, largest
from cvxbmal.core.criteria.kiefer import Criterion
from cvxbmal.core.errors import InfeasibleError, InputError, counted
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.linalg.information import information, sensitivity, weighted
from cvxbmal.core.linalg.rank import RowSpace, column_norms
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows
from cvxbmal.core.results import Solution
from cvxbmal.solvers.integer.exchange import Exchange
from cvxbmal.solvers.integer.repair import repaired
from cvxbmal.solvers.integer.starts import draw, shaken, spanning, top_n

_MOST_STARTS = 100
_FRUITLESS_STARTS = 24
_WORK = 6e5
_MOST_INTEGERS = 30_000


@dataclass(frozen=True)
class Sample:
    """Sorted positions in the pool, their factors, their log value, and its allowance for rounding error."""

    indices: Ints
    factors: Floats
    log_value: float
    slack: float


def require_enough_rows(objective: Objective) -> None:
    """Raise an error if no n rows could identify the target, on a count of ranks alone."""
    problem = objective.problem
    known = RowSpace.of(problem.known, problem.pool.traits.precision, column_norms(objective.typical)).rank
    least = math.ceil((objective.target_rank - known) / problem.pool.shape[1])
    if problem.n < least:
        what = counted(objective.target_rank, "parameter" if problem.target is None else "target direction")
        remedy = f" beside the {known} already known" if known else ""
        raise InputError(
            f"n={problem.n:.0f} cannot identify {what}{remedy}: choose at least {least} rows"
            + ("." if known else ", or pass prior= or labelled=.")
        )


def round_to_sample(solution: Solution, tol: float, seed: int, monitor: Monitor) -> Sample:
    """Return n rows within the limits. They are no worse than the n largest weights, if those are within them."""
    objective, rng = solution.objective, np.random.default_rng(seed)
    n = round(objective.problem.n)
    sample = _rounded(solution, *_candidates(solution, n), tol, rng, monitor)
    if sample is None:
        solution = _widened(solution, monitor)
        sample = _rounded(solution, np.arange(0), np.arange(len(solution.u)), tol, rng, monitor)
    if sample is None or math.isinf(sample.log_value):
        # The best M may be singular with the target only nearly in its range. Then every direction must count.
        everything = np.arange(len(solution.u))
        sample = _rounded(solution, everything[:0], everything, tol, rng, monitor, every_direction=True)
    if sample is None or math.isinf(sample.log_value):
        cause = "the time limit" if monitor.out_of_time else f"n={n}"
        enough = " and the constraints" if objective.problem.limits else ""
        raise InputError(
            f"No sample that identifies the target was found within {cause}{enough}: raise it, or pass prior= or "
            f"labelled=." + ("" if enough else f" {counted(len(objective.columns), 'row')} always suffice.")
        )
    return sample


def _rounded(
    solution: Solution,
    fixed: Ints,
    free: Ints,
    tol: float,
    rng: np.random.Generator,
    monitor: Monitor,
    every_direction: bool = False,
) -> Sample | None:
    """Return the `fixed` rows and the best found of the `free`, or None if none were found within the limits."""
    objective, rows, u = solution.objective, solution.rows, solution.u
    problem, support = objective.problem, np.flatnonzero(u)
    n, whitening = round(problem.n), objective.whitening(weighted(rows.factors[support], u[support]))
    base, criterion = whitening.prior + information(whitening.whiten(rows.factors[fixed])), whitening.criterion
    if every_direction:
        criterion = Criterion.of(
            1.0, np.vstack([criterion.K / np.abs(criterion.K).max(), 1e-3 * np.eye(len(base))]), len(base)
        )
    held = np.concatenate([free, fixed])
    region = problem.region(rows.indices[held]).restricted(
        np.arange(len(free)), np.repeat([0.0, 1.0], [len(free), len(fixed)])
    )
    search = Exchange(whitening.whiten(rows.factors[free]), base, criterion, region, solution.multipliers, monitor)
    plain = top_n(u[free], solution.scores[free], n - len(fixed))
    # How far a row is from the threshold, in units of what rounding moves a score by.
    distance = np.abs(solution.scores[free] - solution.threshold) * n * n / len(base)
    good_enough = -np.inf if every_direction else solution.log_bound + tol
    found = _search(search, plain, u[free], distance, good_enough, n <= 12 * len(base) or len(free) <= 100, rng)
    if found is None:
        return None

    def sample(chosen: Bools) -> Sample:
        which = np.concatenate([fixed, free[chosen]])
        taken = rows[which[np.argsort(rows.indices[which])]]
        return Sample(taken.indices, taken.factors, *objective.log_value(taken.factors, np.ones(n)))

    samples = [sample(found)]
    if (every_direction or not samples[0].log_value < search.log_value(plain) - 1e-7) and (found != plain).any():
        samples.append(sample(plain))
    allowed = [each for each in samples if not problem.limits.broken(each.indices).any()]
    return min(allowed, key=lambda each: each.log_value, default=None)


def _candidates(solution: Solution, n: int) -> tuple[Ints, Ints]:
    """Return the rows that are surely chosen, and those in play: the fractional and the near-threshold.

    Rounding moves a sensitivity by a share of about d / n, so a row much further away cannot cross.
    """
    u, excess, problem = solution.u, solution.scores - solution.threshold, solution.objective.problem
    reach = 4 * len(solution.objective.columns) / n * (1 / n if problem.limits else solution.threshold)
    full, empty = np.flatnonzero(u >= 1), np.flatnonzero(u <= 0)
    in_play = (u > 0) & (u < 1)
    for side, distance in ((full, excess[full]), (empty, -excess[empty])):
        least = 64 + 4 * len(problem.limits)
        count = np.clip(np.count_nonzero(distance <= reach), least, min(max(3000, 40 * n), 20_000))
        in_play[side[largest(-distance, int(count))]] = True
    return full[~in_play[full]], np.flatnonzero(in_play)


def _widened(solution: Solution, monitor: Monitor) -> Solution:
    """Return the solution on a sample that meets the limits, sought among as much of the pool as HiGHS can take."""
    problem, held = solution.objective.problem, solution.rows.indices
    others = np.setdiff1d(problem.available(), held)
    whole = len(others) <= _MOST_INTEGERS
    indices = np.concatenate([held, others if whole else others[:: 1 + len(others) // _MOST_INTEGERS]])
    u = np.append(solution.u, np.zeros(len(indices) - len(held)))
    found, proved = repaired(problem.polytope(indices), top_n(u, u, round(problem.n)), np.zeros(len(u)), monitor, True)
    if found is None:
        limits = problem.limits
        named = limits.listed(range(len(limits)))
        if proved and whole:
            raise InfeasibleError(
                f"No sample exists: fractions of rows could have {named}, but no {problem.n:.0f} whole rows do. "
                "Loosen one of these."
            )
        raise InputError(f"No sample with {named} was found, though one may exist: loosen one of these a little.")
    kept = found | (u > 0)
    kept[largest(solution.scores, 2000)] = True
    rows = Rows(indices[kept], problem.pool.take(indices[kept]))
    scores = problem.region(rows.indices).shifted(sensitivity(rows.factors, solution.B), solution.multipliers)
    return replace(solution, rows=rows, u=found[kept].astype(np.float64), scores=scores)


def _search(
    search: Exchange,
    plain: Bools,
    u: Floats,
    distance: Floats,
    good_enough: float,
    small: bool,
    rng: np.random.Generator,
) -> Bools | None:
    """Exchange from the better of two roundings and, where n is small, from many more starts."""

    def within_limits(chosen: Bools, thorough: bool = False) -> Bools | None:
        if not isinstance(search.region, Polytope):
            return chosen
        search.work += 1e4
        return repaired(search.region, chosen, 0.1 + np.where(chosen, u, 1 - u) + distance, search.monitor, thorough)[0]

    size = int(np.count_nonzero(plain))
    start = within_limits(
        min(plain, spanning(search, draw(search, u, size, rng), u), key=search.log_value), thorough=True
    )
    if start is None:
        return None
    best, value = search.improve(start, good_enough, 0.0 if small else 2e-4)
    fruitless = 0
    for attempt in range(_MOST_STARTS if small else 0):
        if value <= good_enough or fruitless == _FRUITLESS_STARTS or search.monitor.out_of_time:
            break
        if search.work > _WORK:
            break
        search.monitor.report("Trying other starts")
        start = within_limits(spanning(search, shaken(best, rng) if attempt % 2 else draw(search, u, size, rng), u))
        found, found_value = (best, value) if start is None else search.improve(start, good_enough)
        fruitless = 0 if found_value < value - 1e-10 else fruitless + 1
        if found_value < value:
            best, value = found, found_value
    return best
