"""Branch and bound, on the same dual bound as the relaxation's.

The root's scores show how far each row's count can stray from where they put it, if a sample is to beat the best in
hand. That cuts a large pool to a short list. The list is then split into boxes of whole numbers, best bound first while
memory allows and otherwise deepest first, until each box is shown to hold nothing better.
"""

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from cvxbmal.core.arrays import TINY, Floats, Ints
from cvxbmal.core.criteria.certificate import gap
from cvxbmal.core.feasible.limits import dense
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.linalg.information import weighted
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.results import Solution
from cvxbmal.solvers.integer.boxes import Boxes, Brancher, Waiting
from cvxbmal.solvers.integer.samples import ExactDesign, best_allowed, sample_of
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
# Where rounding found no sample, so many batches are searched for one.
_RESCUE_BATCHES = 50


def prove(
    solution: Solution, best: ExactDesign, tol: float, monitor: Monitor, most_batches: int | None = None
) -> tuple[ExactDesign, float]:
    """Return the best sample found and a log bound on all samples. They are within `tol`, unless it is cut short."""
    return deque(islice(_search(solution, best, tol, monitor), most_batches), maxlen=1)[0]


def any_sample(solution: Solution, tol: float, monitor: Monitor) -> tuple[ExactDesign | None, bool]:
    """Search briefly for a sample that identifies the target. If none is found, say whether none exists."""
    nothing = ExactDesign(np.arange(0), solution.rows.factors[:0], math.inf, 0.0)
    best, bound = prove(solution, nothing, tol, monitor, _RESCUE_BATCHES)
    return None if best is nothing else best, bound == math.inf


def _search(solution: Solution, best: ExactDesign, tol: float, monitor: Monitor) -> Iterator[tuple[ExactDesign, float]]:
    """Yield the best sample and the log bound on all: at the start, at the root, and after each batch of boxes."""
    yield best, -math.inf
    if monitor.out_of_time:
        return
    margin, reported = _SHARE_OF_TOL * tol, solution.objective.problem.reported
    root = _Root(solution, best.log_value - margin, monitor)
    if not root.size:
        best = root.better(best, root.box.low)
        yield best, max(root.bound, min(best.log_value - margin, root.unlisted))
        return
    size = int(np.clip(_BATCH_ENTRIES / (root.size + root.sub.base.size), _LEAST_BATCH, _MOST_BATCH))
    brancher, waiting = Brancher(root.sub, root.slack), Waiting(root.box, size)
    while True:
        bound = max(root.bound, min(best.log_value - margin, waiting.bound, root.unlisted))
        yield best, bound
        if not waiting.count or monitor.out_of_time:
            return
        monitor.report(
            f"Proving, gap {gap(reported(bound), reported(best.log_value)):.2%}, {waiting.count:,} boxes open"
        )
        batch = waiting.take(best_first=math.isfinite(best.log_value) and waiting.count * root.size < _MOST_OPEN)
        children, candidates = brancher.children(batch, best.log_value - margin, monitor)
        best = root.better(best, candidates)
        waiting.add(children)


class _Root:
    """The short list of rows whose counts are in doubt, for a sample whose log value is below the cutoff.

    Attributes:
        sub: The problem on those rows, of which there are `size` once equal ones are merged.
        box: The counts that they may have.
        bound: The log bound on all samples.
        unlisted: That on the samples with a row that is not on the list.
    """

    def __init__(self, solution: Solution, cutoff: float, monitor: Monitor) -> None:
        objective, problem, support = solution.objective, solution.objective.problem, solution.u > 0
        whitening = objective.whitening(weighted(solution.rows.factors[support], solution.u[support]))
        count = problem.rows_needed + min(_MOST_ROWS, int(_MOST_ENTRIES / math.prod(problem.pool.shape[1:])))
        found = scan_for_best(problem, solution.B, solution.multipliers, count, problem.unavailable, monitor)
        self._objective, self._rows, self.slack = objective, found.rows, whitening.slack
        sub = Subproblem.of(objective, whitening, found.rows)
        tangent, level = whitening.tangent_of(solution.B), max(sub.region.threshold(found.scores), found.ceiling)
        total = sub.region.dual_value(found.scores, level) + sub.region.allowance(solution.multipliers)

        def bound_after(loss: float) -> float:
            return tangent.log_bound(sub.base, total - loss) - math.log1p(self.slack)

        # Reduced-cost fixing: each unit that a count moves costs the total that row's distance from the threshold.
        self.bound, caps = bound_after(0.0), np.minimum(np.floor(sub.region.caps), problem.n)
        room = math.exp(tangent.log_floor - self.bound) * -math.expm1(min(0.0, self.bound - cutoff))
        excess, listed = found.scores - level, len(found.rows) == problem.n_available or level - found.ceiling > room
        leeway = np.minimum(np.floor(room / np.maximum(np.abs(excess), room / (2 * problem.n) + TINY)), caps)
        self.unlisted = math.inf if listed else bound_after(level - found.ceiling)

        self._low, self._free = np.where(excess > 0, caps - leeway, 0.0), np.flatnonzero(leeway)
        self._leeway, (self._twins, firsts) = leeway[self._free], _twins(sub, self._free)
        self.size, self.sub = len(firsts), sub.restricted(self._free[firsts], self._low)
        own, spans = self._low[self._free[firsts]], np.minimum(np.bincount(self._twins, self._leeway), problem.n)
        above = np.maximum(solution.weights_of(found.rows.indices[self._free]) - self._low[self._free], 0.0)
        self.box = Boxes.root(own, own + spans, own + np.bincount(self._twins, above), solution.multipliers, self.bound)

    def better(self, best: ExactDesign, candidates: Floats) -> ExactDesign:
        """Return the best of this sample and those with the counts in each row of `candidates`."""
        whole = (counts for counts in map(self._unmerged, candidates) if counts.sum() == self._objective.problem.n)
        samples = (sample_of(self._objective, self._rows, counts) for counts in whole)
        return best_allowed(self._objective, [each for each in samples if each.log_value < best.log_value]) or best

    def _unmerged(self, merged: Floats) -> Ints:
        extra, counts = merged - self.box.low[0], self._low.copy()
        for place in np.flatnonzero(extra[self._twins] > 0):
            taken = min(extra[self._twins[place]], self._leeway[place])
            counts[self._free[place]] += taken
            extra[self._twins[place]] -= taken
        return counts.astype(np.intp)


def _twins(sub: Subproblem, free: Ints) -> tuple[Ints, Ints]:
    """Return a label for each row, shared by those that are exactly alike, and the first row of each label.

    The exchange's `kinds_of` is far quicker, but it may match rows that differ, which would break a proof.
    """
    entries = sub.factors[free].reshape(len(free), math.prod(sub.factors.shape[1:]))
    if isinstance(sub.region, Polytope):
        entries = np.hstack([entries, dense(sub.region.A[free])])
    _, firsts, labels = np.unique(entries, axis=0, return_index=True, return_inverse=True)
    return labels.ravel(), firsts
