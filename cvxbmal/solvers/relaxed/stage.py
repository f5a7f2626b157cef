"""One stage of the tuned solver: whiten the rows held so far, and solve on them."""

from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats, Ints, largest
from cvxbmal.core.linalg.information import flat, sensitivity, weighted
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Frame, Objective
from cvxbmal.core.pools.scans import Rows, Shortlist
from cvxbmal.core.results import Solution
from cvxbmal.solvers.relaxed.starts import cold_start, projected
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem, fractional
from cvxbmal.solvers.relaxed.working_set import solve_in_memory


@dataclass(frozen=True)
class Stage:
    """The solution on some rows, of which the first are always the survey's sample.

    Attributes:
        kept: Sorted positions among `rows` that the next stage retains. The set only grows.
        scale: What the caps were multiplied by, so that these rows could stand for the whole pool.
    """

    objective: Objective
    rows: Rows
    frame: Frame
    sub: Subproblem
    state: Iterate
    kept: Ints
    scale: float
    iterations: int

    @property
    def B(self) -> Floats:
        return self.frame.T @ self.state.evaluation.B

    @property
    def log_value(self) -> float:
        return self.state.evaluation.log_value

    @staticmethod
    def first(objective: Objective, sample: Rows, scale: float, tol: float, monitor: Monitor) -> "Stage":
        frame = objective.frame()
        sub = Subproblem.of(objective, frame, sample, scale)
        # The frame makes a typical design the identity, so this is the paper's start, from uniform weights.
        phi = sensitivity(sub.factors, frame.criterion.smoothed(1.0).at(np.eye(len(sub.base))).B)
        start = cold_start(sub, phi, np.zeros(sub.region.n_limits), len(sample))
        state = solve_in_memory(sub, *start, phi, tol, monitor)
        return Stage(objective, sample, frame, sub, state, np.arange(len(sample)), scale, state.iterations)

    @staticmethod
    def resumed(objective: Objective, sample: Rows, earlier: Solution, tol: float, monitor: Monitor) -> "Stage | None":
        """Start from the solution of a like problem. None if it is of no use here."""
        problem = objective.problem
        near = earlier.u > 0
        near[largest(earlier.scores, problem.rows_needed + 1000)] = True
        near &= earlier.rows.indices < len(problem.pool)
        new = np.setdiff1d(earlier.rows.indices[near], np.concatenate([sample.indices, problem.unavailable]))
        rows = Rows.join(sample, Rows(new, problem.pool.take(new)))
        start = earlier.weights_of(rows.indices) * (problem.n / earlier.u.sum())
        frame = objective.frame(weighted(rows.factors[start > 0], start[start > 0]))
        sub = Subproblem.of(objective, frame, rows, 1.0)
        start, multipliers = projected(sub.region, start, np.zeros(sub.region.n_limits))
        if np.linalg.eigvalsh(sub.information(start))[0] < 1e-6:
            return None
        state = solve_in_memory(sub, start, 0 * multipliers, start, tol, monitor)
        return Stage(objective, rows, frame, sub, state, np.arange(len(rows)), 1.0, state.iterations)

    def next(self, found: Shortlist, scale: float, tol: float, monitor: Monitor) -> "Stage":
        """Return the stage that holds the kept rows and those just found."""
        needed = self.objective.problem.rows_needed
        rows = Rows.join(self.rows[self.kept], found.rows)
        scores, multipliers = np.concatenate([self.state.scores[self.kept], found.scores]), self.state.multipliers
        start = np.concatenate([self.state.u[self.kept], np.zeros(len(found.rows))])
        # An outlier with a fractional weight has an ordinary sensitivity, yet can dominate M.
        partial = np.flatnonzero(fractional(self.state.u, self.sub.region.caps)[self.kept])
        share = start[partial] * np.square(self.sub.factors[self.kept[partial]]).sum(axis=(1, 2))
        shaping = np.union1d(largest(scores, min(needed, 256)), partial[largest(share, 256)])
        frame = self.objective.frame(flat(rows.factors[shaping]))
        sub = Subproblem.of(self.objective, frame, rows, scale)
        phi = sub.region.shifted(scores, -multipliers)
        warm = scale == self.scale and self.state.crisp is self.state.u and sub.evaluate(start) is not None
        if not warm or sub.region.bound(phi, multipliers) > 1.05 * float(start @ phi):
            start, multipliers = cold_start(sub, phi, multipliers, len(self.kept))
        state = solve_in_memory(sub, start, multipliers, phi, tol, monitor)
        kept = state.u > 0
        kept[: len(self.kept)] = kept[largest(state.scores, needed + 1000)] = True
        iterations = self.iterations + state.iterations
        return Stage(self.objective, rows, frame, sub, state, np.flatnonzero(kept), scale, iterations)
