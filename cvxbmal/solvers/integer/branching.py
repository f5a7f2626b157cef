"""Branch and bound, on the same dual bound as the relaxation's.

The root's scores show how far each row's count can stray from where they put it, if a sample is to beat the best in
hand. That cuts a large pool to a short list. The list is then split into boxes of whole numbers, best bound first while
memory allows and otherwise deepest first, until each box is shown to hold nothing better.
"""

import math

import numpy as np

from cvxbmal.core.arrays import TINY, Floats, Ints
from cvxbmal.core.criteria.certificate import gap
from cvxbmal.core.feasible.limits import dense
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.linalg.information import weighted
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.results import Solution
from cvxbmal.solvers.integer.boxes import Boxes, Splitter, Waiting
from cvxbmal.solvers.integer.rounding import Sample, sample_of
from cvxbmal.solvers.relaxed.hybrid import scan_for_best
from cvxbmal.solvers.relaxed.subproblem import Subproblem

# Correctness: boxes are dropped within this share of `tol` of the best sample, and the rest allows for rounding error.
_SHARE_OF_TOL = 0.9

# The rest only tune speed and memory.
# The short list has at most so many rows beyond those needed, and about so many numbers. Others get a bound of their
# own.
_MOST_ROWS, _MOST_ENTRIES = 20_000, 1e7
# Open boxes are taken best first while they hold fewer numbers than this, which take 240 MB.
_MOST_OPEN = 1e7
# The boxes that are worked on together have about so many numbers, within these counts.
_BATCH_ENTRIES, _LEAST_BATCH, _MOST_BATCH = 200_000, 2, 1024


def prove(solution: Solution, best: Sample, tol: float, monitor: Monitor) -> tuple[Sample, float]:
    """Return the best sample found and a log bound on all samples. They are within `tol`, unless time runs out."""
    objective, support = solution.objective, solution.u > 0
    problem, margin = objective.problem, _SHARE_OF_TOL * tol
    if monitor.out_of_time:
        return best, -math.inf
    whitening = objective.whitening(weighted(solution.rows.factors[support], solution.u[support]))
    count = problem.rows_needed + min(_MOST_ROWS, int(_MOST_ENTRIES / math.prod(problem.pool.shape[1:])))
    found = scan_for_best(problem, solution.B, solution.multipliers, count, problem.unavailable, monitor)
    rows, sub = found.rows, Subproblem.of(objective, whitening, found.rows)
    tangent, level = whitening.tangent_of(solution.B), max(sub.region.threshold(found.scores), found.ceiling)
    total = sub.region.dual_value(found.scores, level) + sub.region.allowance(solution.multipliers)

    def bound_after(loss: float) -> float:
        return tangent.log_bound(sub.base, total - loss) - math.log1p(whitening.slack)

    root, caps = bound_after(0.0), np.minimum(np.floor(sub.region.caps), problem.n)
    # A count that strays by one costs the total that row's distance from the threshold.
    room = math.exp(tangent.log_floor - root) * -math.expm1(min(0.0, root - best.log_value + margin))
    excess = found.scores - level
    strays = np.minimum(np.floor(room / np.maximum(np.abs(excess), room / (2 * problem.n) + TINY)), caps)
    low, high = np.where(excess > 0, caps - strays, 0.0), np.where(excess > 0, caps, strays)
    unlisted = (
        math.inf
        if len(rows) == problem.n_available or level - found.ceiling > room
        else bound_after(level - found.ceiling)
    )

    free = np.flatnonzero(high > low)
    twins, firsts = _twins(sub, free)
    spans = np.minimum(np.bincount(twins, (high - low)[free]), problem.n)
    fixed = low.copy()
    part = sub.restricted(free[firsts], np.where(np.isin(np.arange(len(low)), free[firsts]), 0.0, fixed))
    start = np.bincount(twins, np.clip(solution.weights_of(rows.indices[free]) - low[free], 0.0, None))
    own = low[free[firsts]]

    def sample_with(counts: Floats) -> Sample:
        extra, whole = counts - own, fixed.copy()
        for place in np.flatnonzero(extra[twins] > 0):
            whole[free[place]] += (taken := min(extra[twins[place]], (high - low)[free[place]]))
            extra[twins[place]] -= taken
        return sample_of(objective, rows, whole.astype(np.intp))

    def better(candidates: Floats) -> Sample:
        found = best
        for counts in candidates:
            other = sample_with(counts)
            if other.log_value < found.log_value and not problem.limits.broken(other.indices).any():
                found = other
        return found

    if not len(free):
        best = better(own[None]) if fixed.sum() == problem.n else best
        return best, max(root, min(best.log_value - margin, unlisted))
    size = int(np.clip(_BATCH_ENTRIES / (len(firsts) + sub.base.size), _LEAST_BATCH, _MOST_BATCH))
    splitter = Splitter(part, whitening.slack)
    waiting = Waiting(Boxes.root(own, own + spans, own + start, solution.multipliers, root), size)
    while waiting.count and not monitor.out_of_time:
        left = gap(problem.reported(min(waiting.bound, unlisted)), problem.reported(best.log_value))
        monitor.report(f"Proving, gap {left:.2%}, {waiting.count:,} boxes open")
        batch = waiting.take(best_first=waiting.count * len(firsts) < _MOST_OPEN)
        children, candidates = splitter.children(batch, best.log_value - margin, monitor)
        best = better(candidates)
        waiting.add(children)
    return best, max(root, min(best.log_value - margin, waiting.bound, unlisted))


def _twins(sub: Subproblem, free: Ints) -> tuple[Ints, Ints]:
    """Return a label for each row, shared by those that are exactly alike, and the first row of each label."""
    entries = sub.factors[free].reshape(len(free), math.prod(sub.factors.shape[1:]))
    if isinstance(sub.region, Polytope):
        entries = np.hstack([entries, dense(sub.region.A[free])])
    _, firsts, labels = np.unique(entries, axis=0, return_index=True, return_inverse=True)
    return labels.ravel(), firsts
