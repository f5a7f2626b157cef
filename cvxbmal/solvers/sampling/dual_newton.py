"""Optimum allocation, by Newton's method on the dual.

The dual is a concave function of one multiplier for each constraint, and each evaluation is one scan of the rows. It
has kinks where a row has no variance, since that row then jumps from its floor to its cap. A logarithmic barrier, which
keeps the closed form, smooths those and is driven to 0. Many rows start from the multipliers of a sample of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from cvxbmal.core.allocation import Allocation, Allotment, reciprocal
from cvxbmal.core.arrays import TINY, Floats
from cvxbmal.core.feasible.limits import dense
from cvxbmal.core.monitor import Monitor

# The barrier's share of the objective: at the start, where answers begin to be checked, and at the end.
_FIRST_SHARE, _CHECKED_SHARE, _LAST_SHARE = 1e-2, 1e-5, 1e-10
# While the gap stays open, the share is lowered further, as far as this.
_ROUNDING_SHARE = 1e-15
_MOST_STEPS, _MOST_WARM_STEPS, _MOST_TRIALS = 300, 12, 60
# These only tune speed: the size of the sample, and of a block that stays in cache.
_SAMPLE_ROWS, _BLOCK_ROWS = 2500, 8192


def allocate(problem: Allocation, monitor: Monitor, tol: float = 1e-9, start: Floats | None = None) -> Allotment:
    """Return the best x found, to a relative gap of `tol` if time allows. `start` guesses the multipliers."""
    if start is None and len(problem) > 4 * _SAMPLE_ROWS:
        rough = allocate(_sampled(problem), monitor, 1e-4)
        start = None if rough.x is None else rough.multipliers
    if start is not None:
        found = _ascend(problem, start, min(tol, _CHECKED_SHARE) / 3, tol, _MOST_WARM_STEPS, monitor)
        if found.is_infeasible or _gap(found) <= tol:
            return found
    return _ascend(problem, np.zeros(len(problem.sides[0])), _FIRST_SHARE, tol, _MOST_STEPS, monitor)


def _gap(found: Allotment) -> float:
    return np.inf if found.x is None else (found.value - found.bound) / max(abs(found.value), TINY)


def _ascend(problem: Allocation, y: Floats, share: float, tol: float, most_steps: int, monitor: Monitor) -> Allotment:
    """Follow the barrier down from this share of the objective. It is lowered whenever the dual is near its top."""
    best, last, N = Allotment(None, y, np.inf, -np.inf, 0), max(min(tol, _CHECKED_SHARE), _LAST_SHARE), len(problem)
    middle = np.sqrt(np.maximum(problem.floor, 1e-6 * problem.cap) * problem.cap)
    point, idle = _Point.at(problem, y, share * _size(problem, problem.threshold_form(y) if y.any() else middle) / N), 0
    for step in range(1, most_steps + 1):
        direction, limits, gain = point.newton_step()
        size = _size(problem, point.x)
        share, centred = point.barrier * N / size, gain <= max(0.1 * N * point.barrier, 1e-14 * size)
        if centred and share <= _CHECKED_SHARE:
            before, best = best, _improved(best, point, direction)
            idle = idle + 1 if share <= last and _gap(best) >= _gap(before) / 2 else 0
            if (_gap(best) <= tol and share <= last) or idle > 8:
                break
            # If the value is small beside its terms, the barrier itself may hold the gap open.
            if idle and best.value - best.bound <= 2 * N * point.barrier:
                last = max(last / 100, _ROUNDING_SHARE)
        length, point = np.abs(point.y).max(initial=0.0), point.along(direction, limits, gain)
        if best.x is None and np.abs(point.y).max(initial=0.0) > 1.2 * length and problem.refutes(point.y):
            return Allotment(None, point.y, np.inf, np.inf, step)
        if monitor.out_of_time or length > 1e80:
            break
        if centred and share > last:
            point = replace(point, barrier=max(min(share, 1.0) / 100, last / 3) * size / N)
    return replace(best if best.bound > -np.inf else _improved(best, point, 0 * y), steps=step)


def _size(problem: Allocation, x: Floats) -> float:
    return float(problem.variance @ reciprocal(x) + np.abs(problem.cost) @ x) or 1.0


def _improved(best: Allotment, point: "_Point", direction: Floats) -> Allotment:
    """Return the better bound, and the better x. Moving x as the step predicts meets linear limits to rounding."""
    problem, y = point.problem, point.y + direction
    if (bound := problem.bound(y)) > best.bound:
        best = replace(best, multipliers=y, bound=bound)
    da, db = problem.charges(direction)
    x = np.clip(point.x - point.responses * point.is_free * (db - da / point.x**2), problem.floor, problem.cap)
    if problem.violations(x).max(initial=0.0) <= problem.tolerance and (
        value := problem.value(x)
    ) <= best.value + 1e-12 * abs(value):
        best = replace(best, x=x, value=value)
    return best


@dataclass(frozen=True, eq=False)
class _Point:
    """Multipliers y, with the coefficients a and b that they give each row."""

    problem: Allocation
    y: Floats
    a: Floats
    b: Floats
    barrier: float

    @staticmethod
    def at(problem: Allocation, y: Floats, barrier: float) -> "_Point":
        return _Point(problem, y, *problem.coefficients(y), barrier)

    @cached_property
    def x(self) -> Floats:
        return np.maximum(self.problem.minimiser(self.a, self.b, self.barrier), 1e-100)

    @cached_property
    def is_free(self) -> Any:
        return (self.x > self.problem.floor) & (self.x < self.problem.cap)

    @cached_property
    def responses(self) -> Floats:
        """−dx/db. A row at a bound responds a little, by how near it is to leaving, to give the Hessian full rank."""
        x, pull = self.x, self.a / self.x + self.barrier
        stuck = np.abs(self.b * x - pull) * ~self.is_free
        return x * x / (2 * pull - self.barrier + 1e7 * stuck)

    def newton_step(self) -> tuple[Floats, Floats, float]:
        """Return the step in y, the side of each constraint that it aims at, and the dual's slope along it."""
        (lower, upper), use, y = self.problem.sides, self.problem.use(np.minimum(self.x, self.problem.cap)), self.y
        signs = np.where(y != 0, np.sign(y), 1.0 * (use > upper) - (use < lower))
        limits = np.where(signs > 0, upper, np.where(signs < 0, lower, 0.0))
        moves, curvature, direction = np.flatnonzero(signs), self._curvature(), np.zeros(len(y))
        if len(moves):
            units = signs[moves] / np.sqrt(
                np.maximum(curvature.diagonal(), 1e-45 * np.abs(use - limits) + 1e-200)[moves]
            )
            scaled = curvature[np.ix_(moves, moves)] * units * units[:, None] + 1e-11 * np.eye(len(moves))
            step, zeroed = _bounded_step(scaled, units * (use - limits)[moves], y[moves] / units)
            direction[moves] = np.where(zeroed, -y[moves], units * step)
        return direction, limits, float(direction @ (use - limits))

    def _curvature(self) -> Floats:
        """Return minus the dual's Hessian."""
        V, A, roots = self.problem.V, self.problem.A, np.sqrt(self.responses)
        slopes = -roots / self.x**2
        if scipy.sparse.issparse(V) or scipy.sparse.issparse(A):
            first, second = (_columns_scaled(*pair) for pair in ((V, slopes), (A, roots)))
            across = dense(second @ first.T)
            return np.block([[dense(first @ first.T), across.T], [across, dense(second @ second.T)]])
        blocks = (np.vstack([V[:, span] * slopes[span], A[:, span] * roots[span]]) for span in _spans(len(roots)))
        return sum((block @ block.T for block in blocks), np.zeros((len(self.y),) * 2))

    def along(self, direction: Floats, limits: Floats, gain: float) -> "_Point":
        """Return a point on this ray where the dual is no lower, and nearly level if the signs of y allow."""
        problem, (da, db), toll = self.problem, self.problem.charges(direction), float(direction @ limits)
        shrinks = np.sign(direction) * self.y < 0
        longest = float(np.min(-self.y[shrinks] / direction[shrinks], initial=1e30))
        found, low, high, t = self, 0.0, np.inf, 1.0
        for _ in range(_MOST_TRIALS):
            y = np.where(shrinks & (t * np.abs(direction) >= np.abs(self.y)), 0.0, self.y + t * direction)
            trial = _Point.at(problem, y, self.barrier)
            slope = float(da @ (1 / trial.x) + db @ trial.x) - toll
            if abs(slope) <= 0.3 * gain and (slope >= 0 or trial.rise_from(self, limits) >= 0):
                return trial
            if slope >= 0:
                found, low = trial, t
            else:
                high = t
            if low >= longest or high - low <= 1e-12 * low or gain <= 0:
                break
            # Scales may be far out, so the bracket is found and narrowed in logarithms.
            t = min(max(3 * t, t * t), longest) if high == np.inf else np.sqrt(low * high) if low else t * min(t, 0.5)
            if t < 1e-100:
                break
        return found

    def rise_from(self, other: "_Point", limits: Floats) -> float:
        """Return how much higher the smoothed dual is here, plus what rounding may hide."""
        here, there = (each.a / each.x + each.b * each.x for each in (self, other))
        rise = (here - there).sum() - self.barrier * np.log(self.x / other.x).sum() - (self.y - other.y) @ limits
        return float(rise + 1e-14 * (np.abs(there).sum() + np.abs(other.y * limits).sum()))


def _bounded_step(H: Floats, g: Floats, room: Floats) -> tuple[Floats, Any]:
    """Return the d ≥ −room that minimises dᵀH d / 2 − g·d, and where it is at that bound."""
    root, step = np.linalg.cholesky(H), -room
    target = root.T @ room + scipy.linalg.solve_triangular(root, g, lower=True)
    free = scipy.optimize.nnls(root.T, target / max(np.abs(target).max(), TINY), maxiter=30 * len(g))[0] > 0
    # The step is solved for again, since it may be tiny beside the room.
    step[free] = np.linalg.solve(H[np.ix_(free, free)], g[free] - H[np.ix_(free, ~free)] @ step[~free])
    return np.maximum(step, -room), step <= -room


def _columns_scaled(matrix: Any, factors: Floats) -> Any:
    return matrix @ scipy.sparse.diags_array(factors) if scipy.sparse.issparse(matrix) else matrix * factors


def _spans(count: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK_ROWS) for start in range(0, count, _BLOCK_ROWS))


def _sampled(problem: Allocation) -> Allocation:
    """Return the problem on a weighted sample of the rows, which favours those with a large part in any sum."""
    variances, N = [problem.variance[None], problem.V], len(problem)
    parts = [*(each**0.5 for each in variances), np.abs(problem.cost[None]) ** 0.5, abs(problem.A) ** 0.5]
    shares = sum(((1 / np.maximum(each @ np.ones(N), TINY)) @ each for each in parts), np.full(N, 1 / N))
    chances = np.minimum(max(_SAMPLE_ROWS, N / 40) * shares / shares.sum(), 1.0)
    rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0.0))
    weights = 1 / chances[rows]
    return replace(
        problem,
        variance=problem.variance[rows] * weights,
        cost=problem.cost[rows] * weights,
        V=_columns_scaled(problem.V[:, rows], weights),
        A=_columns_scaled(problem.A[:, rows], weights),
        floor=problem.floor[rows],
        cap=problem.cap[rows],
    )
