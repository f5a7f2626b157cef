"""From the relaxed weights to n rows."""

import math
from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Bools, Floats, Ints, largest
from cvxbmal.core.errors import InputError, counted
from cvxbmal.core.frame import Objective
from cvxbmal.core.information import information, triangular_root, weighted
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.rank import RowSpace, column_norms, spanning_rows
from cvxbmal.core.results import Solution
from cvxbmal.solvers.exchange import Exchange

_MOST_STARTS = 100
_FRUITLESS_STARTS = 24
_WORK = 6e5


@dataclass(frozen=True)
class Sample:
    """Sorted positions in the pool, their log value, and its allowance for rounding error."""

    indices: Ints
    log_value: float
    slack: float


def require_enough_rows(objective: Objective) -> None:
    """Raise an error if no n rows could identify the target, on a count of ranks alone."""
    problem = objective.problem
    known = RowSpace.of(problem.known, problem.pool._precision, column_norms(objective.typical)).rank
    least = math.ceil((objective.target_rank - known) / problem.pool.shape[1])
    if problem.n < least:
        what = counted(objective.target_rank, "parameter" if problem.target is None else "target direction")
        remedy = f" beside the {known} already known" if known else ""
        raise InputError(
            f"n={problem.n:.0f} cannot identify {what}{remedy}: choose at least {least} rows"
            + ("." if known else ", or pass prior= or labelled=.")
        )


def top_n(u: Floats, phi: Floats, n: int) -> Bools:
    """Return the paper's rounding: the n largest weights, with ties going to the higher sensitivity."""
    chosen = np.zeros(len(u), dtype=bool)
    chosen[np.lexsort((-phi, -u))[:n]] = True
    return chosen


def round_to_sample(solution: Solution, tol: float, seed: int, monitor: Monitor) -> Sample:
    """Return n rows that are no worse than the n largest weights."""
    objective, rows, u, phi = solution.objective, solution.rows, solution.u, solution.phi
    n = round(objective.problem.n)
    fixed, free = _candidates(u, phi, solution.threshold, n, len(objective.columns))
    support = np.flatnonzero(u)
    frame = objective.frame(weighted(rows.factors[support], u[support]))
    base = frame.prior + information(frame.whiten(rows.factors[fixed]))
    search = Exchange(frame.whiten(rows.factors[free]), base, frame.criterion, monitor)
    plain = top_n(u[free], phi[free], n - len(fixed))
    small = n <= 12 * len(base) or len(free) <= 100
    found = _search(search, plain, u[free], solution.log_bound + tol, small, np.random.default_rng(seed))

    def sample(chosen: Bools) -> Sample:
        which = np.concatenate([fixed, free[chosen]])
        return Sample(np.sort(rows.indices[which]), *objective.log_value(rows.factors[which], np.ones(n)))

    best = sample(found)
    if not best.log_value < search.log_value(plain) - 1e-7 and (found != plain).any():
        best = min(best, sample(plain), key=lambda candidate: candidate.log_value)
    if math.isinf(best.log_value):
        cause = "the time limit" if monitor.out_of_time else f"n={n}"
        raise InputError(
            f"No sample that identifies the target was found within {cause}: raise it, or pass prior= or "
            f"labelled=. {counted(len(objective.columns), 'row')} always suffice."
        )
    return best


def _candidates(u: Floats, phi: Floats, threshold: float, n: int, d: int) -> tuple[Ints, Ints]:
    """Return the rows that are surely chosen, and those in play: the fractional and the near-threshold.

    Rounding moves a sensitivity by a share of about d / n, so a row much further away cannot cross.
    """
    reach = 4 * d / n * threshold
    full, empty = np.flatnonzero(u >= 1), np.flatnonzero(u <= 0)
    in_play = (u > 0) & (u < 1)
    for side, distance in ((full, phi[full] - threshold), (empty, threshold - phi[empty])):
        count = np.clip(np.count_nonzero(distance <= reach), 64, min(max(3000, 40 * n), 20_000))
        in_play[side[largest(-distance, int(count))]] = True
    return full[~in_play[full]], np.flatnonzero(in_play)


def _search(
    search: Exchange, plain: Bools, u: Floats, good_enough: float, small: bool, rng: np.random.Generator
) -> Bools:
    """Exchange from the better of two roundings and, where n is small, from many more starts."""
    size = int(np.count_nonzero(plain))
    start = min(plain, _spanning(search, _draw(search, u, size, rng), u), key=search.log_value)
    best, value = search.improve(start, good_enough, 0.0 if small else 2e-4)
    fruitless = 0
    for attempt in range(_MOST_STARTS if small else 0):
        if value <= good_enough or fruitless == _FRUITLESS_STARTS or search.monitor.out_of_time:
            break
        if search.work > _WORK:
            break
        search.monitor.report("Trying other starts")
        start = _shaken(best, rng) if attempt % 2 else _draw(search, u, size, rng)
        found, found_value = search.improve(_spanning(search, start, u), good_enough)
        fruitless = 0 if found_value < value - 1e-10 else fruitless + 1
        if found_value < value:
            best, value = found, found_value
    return best


def _draw(search: Exchange, u: Floats, size: int, rng: np.random.Generator) -> Bools:
    """Draw with inclusion probabilities u. Equal rows stand together, so each kind gets its share."""
    order = np.argsort(rng.permutation(len(u))[search.kinds], kind="stable")
    hits = np.diff(np.floor(np.cumsum(u[order]) + rng.random()), prepend=0.0) > 0
    priority = u.copy()
    priority[order[hits]] += 2
    return top_n(priority, u, size)


def _shaken(chosen: Bools, rng: np.random.Generator) -> Bools:
    """Return the sample with a few of its rows swapped at random."""
    inside, outside = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    count = min(len(inside), len(outside), int(rng.integers(2, 4 + len(inside) // 3)))
    shaken = chosen.copy()
    shaken[rng.choice(inside, count, replace=False)] = False
    shaken[rng.choice(outside, count, replace=False)] = True
    return shaken


def _spanning(search: Exchange, chosen: Bools, u: Floats) -> Bools:
    """Return the sample if it is nonsingular, or else one that spans the most and shares the rest."""
    if np.linalg.eigvalsh(search.information(chosen))[0] > 1e-8:
        return chosen
    values, vectors = np.linalg.eigh(search.base)
    known = triangular_root(vectors.T[values > 1e-8])
    preference = np.sqrt(np.where(chosen, 1.0, 1e-3 * (u + 1e-3)))
    priority = chosen.astype(float)
    essential = spanning_rows(search.factors * preference[:, None, None], known)
    priority[essential] = 2 + np.arange(len(essential))[::-1]
    return top_n(priority, u, int(np.count_nonzero(chosen)))
