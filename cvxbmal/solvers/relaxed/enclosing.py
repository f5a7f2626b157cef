"""The least ellipsoid around the rows (D1), or around most of them (D2), from the D-optimal weights.

By Theorem 2, the multipliers are α = λ u, where λ is the threshold of the design u. With a free centre the design is
for the rows (1, x), whose sensitivities are a constant more than the distances from their weighted mean.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError, UnidentifiedError
from cvxbmal.core.identification import objective_of
from cvxbmal.core.linalg.information import triangular_root
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.mapped import MappedPool
from cvxbmal.core.pools.pool import Pool, require_one_model
from cvxbmal.core.pools.scans import all_sensitivities
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution
from cvxbmal.solvers.relaxed import hybrid

# Speed: points are first centred on the mean of so many, which keeps the digits of those far from the origin.
_CENTRING_ROWS = 1000


@dataclass(frozen=True)
class Enclosure:
    """The x with ‖(x − centre) root‖² ≤ k, which minimises −log det W + Σ λ_i ξ_i for W = root rootᵀ.

    Attributes:
        excess: For each row, ‖(x − centre) root‖² − k.
        level: The penalty that it is best for.
        bound: The dual value, which no ellipsoid's cost is below.
    """

    root: Floats
    centre: Floats
    multipliers: Floats
    excess: Floats
    level: float
    bound: float
    solution: Solution


class Points:
    """The rows to be enclosed, and the design problem that is dual to that."""

    def __init__(self, pool: Pool, free: bool, caps: Floats | None = None) -> None:
        """`caps` scale the penalty row by row. The least is 1, and an infinite one keeps its row inside."""
        self.k, self.free, self.origin = require_one_model(pool, "An ellipsoid").shape[2], free, np.zeros(pool.shape[2])
        if free and pool.shape[1] > 1:
            raise InputError("A centre can be fitted to rows (N, k), but not to factors: leave centre out.")
        if free:
            self.origin = pool.take(pool.even_sample(_CENTRING_ROWS))[:, 0].mean(axis=0)
            pool = MappedPool(pool, partial(_lifted, self.origin))
        self.problem = replace(Problem.of(pool, 1), caps=caps)

    def of_size(self, n: float) -> Problem:
        return Problem.of(self.problem.pool, n) if self.problem.caps is None else replace(self.problem, n=float(n))

    def distances(self, phi: Floats | float, n: float) -> Floats:
        """Return the squared distances that go with these sensitivities, scaled so that Σ u d = 1."""
        return np.asarray(((self.k + 1) * phi - 1 / n) / self.k if self.free else phi)

    def solved(self, n: float, tol: float, monitor: Monitor) -> Solution:
        try:
            return hybrid.minimise(objective_of(self.of_size(n), monitor), tol, monitor)
        except UnidentifiedError:
            flat = "in a flat" if self.free else "in a subspace"
            raise UnidentifiedError(
                f"The rows lie {flat} of fewer than {self.k} dimensions, so an ellipsoid around them can be as thin "
                "as any: remove the collinear columns."
            ) from None

    def enclosed(self, penalty: float | None, n: float | None, tol: float, monitor: Monitor) -> Enclosure:
        """Solve D1; or D2 at a `penalty`; or the D2 that matches n rows."""
        # From λ = 1 on no α reaches its cap, and D2 is D1.
        soft = penalty if penalty is not None and penalty < 1 else None
        solution = self.solved(n or 1, tol, monitor) if soft is None else self._matched(soft, tol, monitor)
        problem, k, B = solution.objective.problem, self.k, solution.B
        squares, centre = all_sensitivities(problem.pool, B), np.zeros(k)
        if self.free:
            R = triangular_root(np.roll(B, -1, axis=0).T)
            centre = self.origin - scipy.linalg.solve_triangular(R[:k, :k], R[:k, k])
            squares -= R[k, k] ** 2
            squares *= (k + 1) / k
            B = R[:k, :k].T * math.sqrt((k + 1) / k)
        level = soft or positive_level(problem.region(problem.available()).threshold(squares) if n else squares.max())
        squares *= k / level
        squares -= k
        price = level if penalty is None else min(level, penalty)
        log_det = -(k + self.free) * solution.log_value - self.free * math.log(problem.n) + k * math.log(price)
        bound = log_det + k - k * price * problem.n
        return Enclosure(B * math.sqrt(k / level), centre, solution.all_weights(price), squares, level, bound, solution)

    def _matched(self, penalty: float, tol: float, monitor: Monitor) -> Solution:
        """Solve at the n whose threshold is the penalty.

        The threshold falls as n grows, and at a whole n may span an interval. So whole numbers are tried first.
        """
        caps = self.problem.caps
        most = min(1 / penalty, self.problem.capacity)
        solved = cache(partial(self.solved, tol=tol, monitor=monitor))

        def excess(n: float) -> float:
            if caps is not None:
                return float(self.distances(solved(n).threshold, n)) - penalty
            ranked = np.append(self.distances(np.sort(solved(n).scores)[::-1], n), 0.0)
            return float(np.clip(penalty, ranked[math.floor(n)], ranked[math.ceil(n) - 1])) - penalty

        most = math.ceil(most) if caps is None else most
        if excess(1) <= 0 or excess(most) >= 0:
            return solved(1 if excess(1) <= 0 else most)
        if caps is not None:
            return solved(scipy.optimize.brentq(excess, 1, most, xtol=1e-9))
        near = round(scipy.optimize.brentq(lambda n: excess(round(n)), 1, most, xtol=0.4))
        if excess(near) == 0:
            return solved(near)
        return solved(scipy.optimize.brentq(excess, near, near + int(np.sign(excess(near))), xtol=1e-9))


def positive_level(threshold: float) -> float:
    if threshold <= 0:
        raise InputError("n is more than the number of rows that are not all zero: choose a smaller n.")
    return float(threshold)


def _lifted(origin: Floats, rows: Floats) -> Floats:
    lifted = np.empty((len(rows), len(origin) + 1))
    lifted[:, 0] = 1.0
    np.subtract(rows, origin, out=lifted[:, 1:])
    return lifted
