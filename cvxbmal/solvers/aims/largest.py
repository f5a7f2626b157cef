"""The relaxed problem of the largest variance. For criterion G each row of the pool is an aim, and few of them bind.

The worst over some of the rows is no more than that over all, so its bound holds. A scan finds any rows that are worse.
"""

import math
from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Floats, largest
from cvxbmal.core.criteria.certificate import gap
from cvxbmal.core.errors import UnidentifiedError
from cvxbmal.core.feasible.limits import EXACT
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.linalg.information import flat, sensitivity, stacked
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows, best_rows, scorer
from cvxbmal.core.results import Solution, status_of
from cvxbmal.solvers.aims import rounds
from cvxbmal.solvers.aims.program import Program, Variances
from cvxbmal.solvers.aims.working_rows import best_scores
from cvxbmal.solvers.relaxed.feasibility import feasible_rows

# Correctness: a row is worse than the aims in hand only by more than this share, which is above rounding error.
_WORSE = 1e-12
# Correctness: a weight below this share of n is no more than the room that the solver gives the limits.
_NO_WEIGHT = 1e-9

# The rest only tune speed.
# A scan finds so many rows, of which so many become aims, and so many more for each parameter.
_FOUND, _NEW_AIMS, _AIMS_PER_PARAMETER = 1000, 40, 10
# An aim with less than this share of the multipliers is kept for the search only if its variance is among the largest.
_NO_SHARE = 1e-5
# The limits are first tried on so many rows beyond those needed.
_EXTRA_ROWS = 200
# With up to so many rows for each parameter, the solution holds so many more for the search.
_ROWS_PER_PARAMETER, _SEARCHED_ROWS = 12, 2000


def minimise(objective: Objective, tol: float, monitor: Monitor) -> Solution:
    """Return weights within `tol` of the best. The solution's objective has every row that is worst at them."""
    problem, held = objective.problem, objective.rows.indices
    essential = held[-1:] if problem.unpadded is None else np.array([len(problem.pool) - 1])
    if problem.limits:
        tried = np.union1d(held[:: max(1, len(held) // (2 * problem.rows_needed + _EXTRA_ROWS))], essential)
        essential = np.union1d(feasible_rows(problem, tried, monitor), essential)

    def revise(program: Program, factors: list[Floats], u: Floats) -> Program:
        nonlocal objective
        before, objective = objective, _with_worse_rows(objective, factors, u, monitor)
        return program if objective is before else _program(objective)

    answer = rounds.minimise(_program(objective), essential, 0.9 * tol, monitor, revise if _is_g(objective) else None)
    if problem.n <= _ROWS_PER_PARAMETER * objective.size and len(answer.rows) < problem.n_available:
        answer = _widened(answer, monitor)
    return _solution(objective, answer, tol, monitor)


def with_worse_rows(objective: Objective, factors: Floats, u: Floats, monitor: Monitor) -> Objective:
    """Return the objective whose value at this design is the largest variance over the pool. It may be the same one."""
    if not _is_g(objective):
        return objective
    return _with_worse_rows(objective, objective.split(factors), u, monitor)


def _is_g(objective: Objective) -> bool:
    return objective.problem.name == "G" and objective.problem.target is None


def _with_worse_rows(objective: Objective, factors: list[Floats], u: Floats, monitor: Monitor) -> Objective:
    designs = [part.design_whitening(F, u) for part, F in zip(objective.parts, factors, strict=True)]
    if len(whiteners := [each.T for each in designs if each is not None]) < len(designs):
        return objective
    worst, count = _worst(objective), _aims_wanted(objective)
    floor = (1 + _WORSE) * max(sensitivity(F, T).max() for F, T in zip(worst, whiteners, strict=True))
    found = []
    for part, T in zip(objective.parts, whiteners, strict=True):
        pool = part.problem.pool
        worse = best_rows(pool, scorer(pool, T), max(_FOUND, 2 * count), np.arange(0), monitor, floor=floor)
        order = np.unique(worse.rows.factors, axis=0, return_index=True)[1] if len(worse.rows) else np.arange(0)
        order = order[np.argsort(-worse.scores[order])]
        # The very worst are often all alike, so some are taken from among the rest.
        order = np.append(order[:count], order[count :: 1 + 2 * len(order) // count])
        found.append(worse.rows.factors[order])
    if not any(map(len, found)):
        return objective
    return objective.of_worst([np.concatenate([F, new[:, : F.shape[1]]]) for F, new in zip(worst, found, strict=True)])


def _worst(objective: Objective) -> list[Floats]:
    return [part.worst for part in objective.parts if part.worst is not None]


def _aims_wanted(objective: Objective) -> int:
    return _NEW_AIMS + _AIMS_PER_PARAMETER * objective.size


def variances_of(objective: Objective) -> list[Variances]:
    """Return each scenario's variances, as aims that are numbered in turn."""
    worst = _worst(objective)
    starts = np.cumsum([0, *map(len, worst)])
    return [Variances(s, flat(F), starts[s] + np.repeat(np.arange(len(F)), F.shape[1])) for s, F in enumerate(worst)]


def _program(objective: Objective) -> Program:
    problem, count = objective.problem, sum(map(len, _worst(objective)))
    terms, groups = variances_of(objective), np.zeros(count, np.intp)
    return Program(
        objective.parts, terms, np.zeros(count), groups, problem.all_caps(), problem.n, problem.n, problem.limits
    )


def _widened(answer: rounds.Answer, monitor: Monitor) -> rounds.Answer:
    """A small sample may be best served by rows that are far from the threshold, so the search is given more."""
    scores = rounds.all_scores(answer.program, answer.dual, monitor)
    scores[answer.rows] = scores[answer.program.caps == 0] = -math.inf
    more = best_scores(scores, _SEARCHED_ROWS)
    rows, scores = np.append(answer.rows, more), np.append(answer.scores, scores[more])
    return replace(answer, rows=rows, u=np.append(answer.u, np.zeros(len(more))), scores=scores)


def _solution(objective: Objective, answer: rounds.Answer, tol: float, monitor: Monitor) -> Solution:
    """The dual's level is 2 V less a total that grows with M. Scaling B makes the most of it, which is V² / total."""
    problem, dual, size = objective.problem, answer.dual, answer.size
    rows, region = Rows(answer.rows, problem.pool.take(answer.rows)), problem.region(answer.rows)
    log_bound = 2 * math.log(size) - math.log(2 * size - answer.bound) if answer.bound < 2 * size else -math.inf
    scores, multipliers = (answer.scores + dual.charges[0]) / size, dual.charges[1:] / size
    u, held = answer.u.copy(), np.flatnonzero(answer.u)
    u[held] = (region.restricted(held, 0 * u).nearest(u[held], 0 * multipliers) or (u[held],))[0]
    if math.isinf(objective.log_value(rows.factors, np.where(u > _NO_WEIGHT * problem.n, u, 0.0))[0]):
        raise UnidentifiedError(
            "The constraints shut out all the rows that identify some parameter: loosen them, or drop that term."
        )
    value, slack = objective.log_value(rows.factors, u)
    if (tidy := _snapped(region, u, answer.scores / size)) is not None:
        if gap(log_bound, objective.log_value(rows.factors, tidy)[0]) <= tol:
            objective = with_worse_rows(objective, rows.factors, tidy, monitor)
        if gap(log_bound, (other := objective.log_value(rows.factors, tidy))[0]) <= tol:
            u, (value, slack) = tidy, other
    support = np.flatnonzero(u)
    problem.pool.confirm(rows.indices[support], rows.factors[support])
    objective, B = _pruned(objective, answer, rows.factors, u)
    status = status_of(gap(log_bound, value), tol, monitor)
    threshold = region.threshold(scores)
    return Solution(
        objective,
        rows,
        u,
        scores,
        multipliers,
        B,
        threshold,
        value,
        log_bound,
        slack,
        status,
        answer.steps,
        answer.scans,
    )


def _snapped(region: CappedSimplex, u: Floats, excess: Floats) -> Floats | None:
    """Return the weights with exact zeros and caps, which a barrier never gives."""
    push = excess * region.total * min(u.max(), region.caps.min())
    tidy = np.where(u <= np.maximum(-push, 0.0), 0.0, np.where(region.caps - u < push, region.caps, u))
    free = np.flatnonzero((tidy == u) & (u > 0))
    tidy[free] = 0.0
    if not (part := region.restricted(free, tidy)).has_room:
        return tidy if abs(tidy.sum() / region.total - 1) + region.violation(tidy) <= EXACT else None
    if (found := part.nearest(u[free], np.zeros(region.n_limits))) is None:
        return None
    tidy[free] = found[0]
    return tidy


def _pruned(objective: Objective, answer: rounds.Answer, factors: Floats, u: Floats) -> tuple[Objective, Floats]:
    """Return the objective with only the aims that a search is likely to feel, and B with a column for each."""
    worst, roots = [], []
    for part, F, B, term in zip(
        objective.parts, _worst(objective), answer.dual.roots, variances_of(objective), strict=True
    ):
        B = np.pad(B, [(0, 0), (0, len(term.G) - B.shape[1])]).reshape(len(B), len(F), -1) / math.sqrt(answer.size)
        if _is_g(objective):
            own = part.design_whitening(objective.split(factors)[term.matrix], u)
            assert own is not None
            variances = sensitivity(F, own.T)
            kept = np.einsum("jra,ajr->j", F, B) ** 2 > _NO_SHARE * variances
            kept[largest(variances, _aims_wanted(objective))] = True
            F, B = F[kept], B[:, kept]
        worst.append(F)
        roots.append(B.reshape(len(B), -1))
    return objective.of_worst(worst), stacked(roots) if objective.problem.scenarios else roots[0]
