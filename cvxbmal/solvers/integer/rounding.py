"""From the relaxed weights to n rows."""

import math
from dataclasses import replace
from typing import TypeGuard

import numpy as np

from cvxbmal.core.arrays import TINY, Floats, Ints, largest
from cvxbmal.core.errors import InfeasibleError, InputError, UnidentifiedError, counted
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.linalg.information import sensitivity, weighted
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows
from cvxbmal.core.results import Solution
from cvxbmal.solvers.integer.branching import any_sample
from cvxbmal.solvers.integer.exchange import Exchange, kinds_of
from cvxbmal.solvers.integer.repair import repaired
from cvxbmal.solvers.integer.samples import ExactDesign, best_allowed, sample_of
from cvxbmal.solvers.integer.search import Search
from cvxbmal.solvers.integer.starts import rounded
from cvxbmal.solvers.relaxed.subproblem import Subproblem

# Correctness: unless the search beats the largest weights by this much, both are valued exactly and the better is kept.
_CLEAR_GAIN = 1e-7

# The rest only tune speed, and how good a sample is found.
# Rounding moves a sensitivity by a share of about d / n. Rows within this many times that of the threshold are in play.
_REACH = 4
# On each side of it there are at least so many.
_LEAST_IN_PLAY = 64
# There are at most so many, or so many for each row of the sample, up to the last.
_USUAL_IN_PLAY, _IN_PLAY_PER_ROW, _MOST_IN_PLAY = 3000, 40, 20_000
# The search goes on past its first descent with up to so many rows for each parameter, or among so few rows.
_ROWS_PER_PARAMETER, _FEW_IN_PLAY = 12, 100
# Where this share of the rows in hand tie with the threshold, as on a grid, all of a pool of so many numbers is in
# play.
_TIED_SHARE, _TIE, _MOST_ENTRIES = 0.5, 1e-3, 1e6
# HiGHS is given at most so many more rows, to find a sample within the limits, and so many of the best are kept.
_MOST_INTEGERS, _KEPT_ROWS = 30_000, 2000
# Where the target alone gives no nonsingular sample, every other direction counts by this share.
_OTHER_DIRECTIONS = 1e-3


def require_enough_rows(objective: Objective) -> None:
    """Raise an error if no n rows could identify the target, on a count of ranks alone."""
    for part in objective.parts:
        _require_enough(part)


def _require_enough(objective: Objective) -> None:
    problem, known = objective.problem, objective.known_rank
    least = math.ceil((objective.target_rank - known) / problem.pool.shape[1])
    if problem.n < least:
        what = counted(objective.target_rank, "parameter" if problem.target is None else "target direction")
        remedy = f" beside the {known} already known" if known else ""
        raise UnidentifiedError(
            f"n={problem.n:.0f} cannot identify {what}{remedy}: choose at least {least} rows"
            + ("." if known else ", or pass prior= (a number for a ridge) or labelled=.")
        )


def round_to_sample(solution: Solution, tol: float, seed: int, monitor: Monitor) -> ExactDesign:
    """Return n rows within the limits. They are no worse than the n largest weights, if those are within them."""
    objective, rng = solution.objective, np.random.default_rng(seed)
    n = round(objective.problem.n)
    whole = _with_every_row(solution, _size(solution))
    free = np.arange(len(whole.u)) if whole else _in_play(solution, _size(solution))
    sample = _rounded(whole or solution, _without_spare_copies(whole or solution, free, n), tol, rng, monitor)
    wider: Solution | None = solution
    infeasible = False
    if sample is None:
        wider, infeasible = _widened(solution, monitor)
        sample = None if wider is None else _rounded(wider, np.arange(len(wider.u)), tol, rng, monitor)
    if wider is not None and not _identifies(sample):
        # The best M may be singular with the target only nearly in its range. Then every direction must count.
        sample = _rounded(wider, np.arange(len(wider.u)), tol, rng, monitor, every_direction=True)
    if _identifies(sample):
        return sample
    # Both HiGHS and the exchange work to tolerances, so neither has the last word.
    found, exhausted = any_sample(solution, tol, monitor)
    if found is None:
        within_limits = wider is not None or (exhausted and not infeasible)
        raise _none_found(objective, within_limits, exhausted or infeasible, monitor)
    return found


def _size(solution: Solution) -> int:
    """Return about how many rows the sample will have, which is fewer than n if blanks may stand for some."""
    return max(1, round(solution.size))


def _identifies(sample: ExactDesign | None) -> TypeGuard[ExactDesign]:
    return sample is not None and math.isfinite(sample.log_value)


def _none_found(objective: Objective, within_limits: bool, proved: bool, monitor: Monitor) -> InputError:
    n, limits = round(objective.problem.n), objective.problem.limits
    if not within_limits:
        named = limits.listed(range(len(limits)))
        if proved:
            return InfeasibleError(
                f"No sample exists: fractions of rows could have {named}, but no {n} whole rows do. "
                "Loosen one of these."
            )
        return InputError(f"No sample with {named} was found, though one may exist: loosen one of these a little.")
    cause = "the time limit" if monitor.out_of_time and not proved else f"n={n}"
    return UnidentifiedError(
        f"No sample that identifies the target {'exists' if proved else 'was found'} within {cause}"
        f"{' and the constraints' if limits else ''}: raise it, or pass prior= or labelled=."
        + ("" if limits else f" {counted(objective.size, 'row')} always suffice."),
        proved=proved,
    )


def _rounded(
    solution: Solution,
    free: Ints,
    tol: float,
    rng: np.random.Generator,
    monitor: Monitor,
    every_direction: bool = False,
) -> ExactDesign | None:
    """Return the best sample found, or None if none was within the limits. Only `free` rows may change."""
    objective, rows, u = solution.objective, solution.rows, solution.u
    problem, support, fixed = objective.problem, np.flatnonzero(u), np.round(u).astype(np.intp)
    n, fixed[free] = round(problem.n), 0
    held = np.concatenate([free, np.flatnonzero(fixed)])
    sub = Subproblem.of(objective, objective.whitening(weighted(rows.factors[support], u[support])), rows[held])
    sub = sub if len(held) == len(free) else sub.restricted(np.arange(len(free)), fixed[held].astype(np.float64))
    if every_direction:
        sub = replace(sub, criterion=sub.criterion.of_every_direction(_OTHER_DIRECTIONS))
    exchange = Exchange(sub, solution.multipliers, monitor)
    plain = rounded(u[free], solution.scores[free], exchange.caps, n - int(fixed.sum()))
    # How far a row is from the threshold, in units of what rounding moves a score by.
    distance = (
        np.abs(solution.scores[free] - solution.threshold) / _typical_score(solution) * _size(solution) / sub.size
    )
    search = Search(exchange, u[free], distance, -np.inf if every_direction else solution.log_bound + tol, rng)
    found = search.best(plain, thorough=_size(solution) <= _ROWS_PER_PARAMETER * sub.size or len(free) <= _FEW_IN_PLAY)
    if found is None:
        return None

    def sample(counts: Ints) -> ExactDesign:
        return sample_of(objective, rows, fixed + np.bincount(free, counts, len(u)).astype(np.intp))

    samples = [sample(found)]
    if (every_direction or not samples[0].log_value < exchange.log_value(plain) - _CLEAR_GAIN) and (
        found != plain
    ).any():
        samples.append(sample(plain))
    return best_allowed(objective, samples)


def _typical_score(solution: Solution) -> float:
    """Return about a chosen row's sensitivity: 1 / n, unless a prior or a few rows carry most of the criterion."""
    support = np.flatnonzero(solution.u)
    phi = sensitivity(solution.rows.factors[support[:: 1 + len(support) // _LEAST_IN_PLAY]], solution.B)
    return max(min(1 / _size(solution), 2 * float(np.median(phi))), TINY**0.5)


def _in_play(solution: Solution, n: int) -> Ints:
    """Return the rows with fractional weights, and those near enough to the threshold to cross it."""
    u, excess, problem = solution.u, solution.scores - solution.threshold, solution.objective.problem
    reach = _REACH * solution.objective.size / n * (_typical_score(solution) if problem.limits else solution.threshold)
    caps = problem.simplex(solution.rows.indices).caps
    full, empty, in_play = np.flatnonzero(u >= caps), np.flatnonzero(u <= 0), (u > 0) & (u < caps)
    most = min(max(_USUAL_IN_PLAY, _IN_PLAY_PER_ROW * n), _MOST_IN_PLAY)
    for side, distance in ((full, excess[full]), (empty, -excess[empty])):
        count = int(np.clip(np.count_nonzero(distance <= reach), _LEAST_IN_PLAY, most))
        in_play[side[largest(-distance, count)]] = True
    return np.flatnonzero(in_play)


def _without_spare_copies(solution: Solution, free: Ints, n: int) -> Ints:
    """Return these rows, less the unweighted copies of a row past the n that a sample could use."""
    if len(free) <= max(_FEW_IN_PLAY, _ROWS_PER_PARAMETER * n):
        return free
    rows = solution.rows[free]
    kinds = kinds_of(rows.factors, solution.objective.problem.region(rows.indices))
    order = np.lexsort((-solution.u[free], kinds))
    copy_number = np.arange(len(free)) - np.searchsorted(kinds[order], kinds[order])
    return free[np.sort(order[(copy_number < n) | (solution.u[free][order] > 0)])]


def _with_every_row(solution: Solution, n: int) -> Solution | None:
    """Return the solution on the whole pool, if that is small and its scores do not tell the rows apart."""
    problem, held = solution.objective.problem, solution.rows.indices
    tied = np.mean(np.abs(solution.scores - solution.threshold) < _TIE * _typical_score(solution)) > _TIED_SHARE
    if not tied or n > _ROWS_PER_PARAMETER * solution.objective.size or math.prod(problem.pool.shape) > _MOST_ENTRIES:
        return None
    if len(held) == problem.n_available:
        return solution
    indices = np.concatenate([held, np.setdiff1d(problem.available(), held)])
    return _on_rows(solution, indices, np.append(solution.u, np.zeros(len(indices) - len(held))))


def _on_rows(solution: Solution, indices: Ints, u: Floats) -> Solution:
    problem = solution.objective.problem
    rows = Rows(indices, problem.pool.take(indices))
    scores = problem.region(indices).shifted(sensitivity(rows.factors, solution.B), solution.multipliers)
    return replace(solution, rows=rows, u=u, scores=scores)


def _widened(solution: Solution, monitor: Monitor) -> tuple[Solution | None, bool]:
    """Return the solution on a sample that meets the limits, or else None and whether HiGHS holds that none exists."""
    problem, held = solution.objective.problem, solution.rows.indices
    others = np.setdiff1d(problem.available(), held)
    whole = len(others) <= _MOST_INTEGERS
    indices = np.concatenate([held, others if whole else others[:: 1 + len(others) // _MOST_INTEGERS]])
    u = np.append(solution.u, np.zeros(len(indices) - len(held)))
    region: Polytope = problem.polytope(indices)
    start = rounded(u, u, np.floor(region.caps).astype(np.intp), round(problem.n))
    found, proved = repaired(region, start, u, np.zeros(len(u)), monitor, thorough=True)
    if found is None:
        return None, proved and whole
    kept = (found > 0) | (u > 0)
    kept[largest(solution.scores, _KEPT_ROWS)] = True
    return _on_rows(solution, indices[kept], found[kept].astype(np.float64)), False
