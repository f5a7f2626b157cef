"""One stage of the tuned solver: whiten the rows held so far, and solve on them."""

from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats, Ints, largest
from cvxbmal.core.criteria.whitening import Whitening
from cvxbmal.core.linalg.information import flat, times, weighted
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows, Shortlist
from cvxbmal.core.results import Solution
from cvxbmal.solvers.relaxed.crowded import solve_crowded
from cvxbmal.solvers.relaxed.starts import initial_weights, projected, suits_equal_weights
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem, fractional
from cvxbmal.solvers.relaxed.working_set import solve_in_memory

# These only tune speed.
# How many rows just below the threshold are kept for the next stage, since the next B may lift them.
_NEAR_ROWS = 1000
# How many of the best rows, and of those that carry most of M, shape the next stage's whitening.
_SHAPING_ROWS = 256
# The last weights are a good start if the new rows could raise their total sensitivity by less than this factor.
_STILL_GOOD = 1.05
# Earlier weights are of no use if their whitened M has an eigenvalue below this.
_LEAST_INFORMATION = 1e-6


@dataclass(frozen=True)
class Stage:
    """The solution on some rows, of which the first are always the objective's sample.

    Attributes:
        kept: Sorted positions among `rows` that the next stage retains. The set only grows.
        scale: What the caps were multiplied by, so that these rows could stand for the whole pool.
    """

    objective: Objective
    rows: Rows
    whitening: Whitening
    sub: Subproblem
    state: Iterate
    kept: Ints
    scale: float
    iterations: int

    @property
    def B(self) -> Floats:
        return times(self.whitening.T, self.state.tangent.B)

    @property
    def log_value(self) -> float:
        return self.state.tangent.log_value

    @staticmethod
    def first(objective: Objective, sample: Rows, scale: float, tol: float, monitor: Monitor) -> "Stage":
        whitening = objective.whitening()
        sub = Subproblem.of(objective, whitening, sample, scale)
        # The whitening makes a typical design the identity, so this is the paper's start, from uniform weights.
        phi = sub.sensitivity(sub.criterion.smoothed(1.0).at(sub.criterion.identity()).B)
        # Equal weights stay spread over every row that ties, which only a caller who rounds them will not mind.
        warm = objective.problem.whole and suits_equal_weights(sub, phi)
        u, multipliers = sub.region.centre() * warm, np.zeros(sub.region.n_limits)
        start = Start(objective, sample, whitening, sub, u, warm, multipliers, phi, len(sample), scale, 0)
        return start.solved(tol, monitor)

    @staticmethod
    def resumed(objective: Objective, sample: Rows, earlier: Solution, tol: float, monitor: Monitor) -> "Stage | None":
        """Start from the solution of a like problem. None if it is of no use here."""
        problem = objective.problem
        near = earlier.u > 0
        near[largest(earlier.scores, problem.rows_needed + _NEAR_ROWS)] = True
        near &= earlier.rows.indices < len(problem.pool)
        new = np.setdiff1d(earlier.rows.indices[near], np.concatenate([sample.indices, problem.unavailable]))
        rows = Rows.join(sample, Rows(new, problem.pool.take(new)))
        start = earlier.weights_of(rows.indices) * (problem.n / earlier.u.sum())
        whitening = objective.whitening(weighted(rows.factors[start > 0], start[start > 0]))
        sub = Subproblem.of(objective, whitening, rows, 1.0)
        start, multipliers = projected(sub.region, start, np.zeros(sub.region.n_limits))
        if not sub.exceeds(start, _LEAST_INFORMATION):
            return None
        state = solve_in_memory(sub, start, 0 * multipliers, start, tol, monitor)
        return Stage(objective, rows, whitening, sub, state, np.arange(len(rows)), 1.0, state.iterations)

    def joined(self, found: Shortlist, scale: float) -> "Start":
        """Return the start of the stage that holds the kept rows and those just found."""
        needed = self.objective.problem.rows_needed
        rows = Rows.join(self.rows[self.kept], found.rows)
        scores, multipliers = np.concatenate([self.state.scores[self.kept], found.scores]), self.state.multipliers
        start = np.concatenate([self.state.u[self.kept], np.zeros(len(found.rows))])
        # An outlier with a fractional weight has an ordinary sensitivity, yet can dominate M.
        partial = np.flatnonzero(fractional(self.state.u, self.sub.region.caps)[self.kept])
        share = start[partial] * np.square(self.sub.factors[self.kept[partial]]).sum(axis=(1, 2))
        shaping = np.union1d(largest(scores, min(needed, _SHAPING_ROWS)), partial[largest(share, _SHAPING_ROWS)])
        whitening = self.objective.whitening(flat(rows.factors[shaping]))
        sub = Subproblem.of(self.objective, whitening, rows, scale)
        phi = sub.region.shifted(scores, -multipliers)
        warm = scale == self.scale and self.state.snapped is self.state.u and sub.evaluate(start) is not None
        warm = warm and sub.region.bound(phi, multipliers) <= _STILL_GOOD * float(start @ phi)
        return Start(
            self.objective, rows, whitening, sub, start, warm, multipliers, phi, len(self.kept), scale, self.iterations
        )


@dataclass(frozen=True)
class Start:
    """A stage that is yet to be solved. It holds nothing of the last one, whose memory can then be freed.

    Attributes:
        u: The last weights, if any. They are `warm` if they are feasible, nonsingular and still good.
    """

    objective: Objective
    rows: Rows
    whitening: Whitening
    sub: Subproblem
    u: Floats
    warm: bool
    multipliers: Floats
    phi: Floats
    n_kept: int
    scale: float
    iterations: int

    def solved(self, tol: float, monitor: Monitor) -> Stage:
        sub, start = self.sub, (self.u, self.multipliers)
        state = solve_crowded(sub, *start, self.phi, tol, monitor)
        if state is None:
            start = (
                start if self.warm else initial_weights(sub, self.whitening, self.phi, self.multipliers, self.n_kept)
            )
            state = solve_in_memory(sub, *start, self.phi, tol, monitor)
        kept = state.u > 0
        kept[: self.n_kept] = kept[largest(state.scores, self.objective.problem.rows_needed + _NEAR_ROWS)] = True
        iterations = self.iterations + state.iterations
        return Stage(
            self.objective, self.rows, self.whitening, self.sub, state, np.flatnonzero(kept), self.scale, iterations
        )
