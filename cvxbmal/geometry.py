"""The paper's dual problems: the least ellipsoid around the rows (D1), and its soft-margin form (D2)."""

import math
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from cvxbmal.api import solve_with, solver_name
from cvxbmal.core.arrays import DEFAULT_TOL, Floats, positive_number
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor, Report
from cvxbmal.core.pools.pool import Pool
from cvxbmal.core.pools.scans import all_sensitivities
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution, frozen, warn_if_short
from cvxbmal.progress import running

_TOL = 1e-9


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set of x with xᵀ W x ≤ k.

    Attributes:
        matrix: W, which is the inverse of Σ α_i x_i x_iᵀ.
        multipliers: α, between 0 and the penalty. It is positive only on and outside the boundary.
        slack: ξ, by how much x_iᵀ W x_i exceeds k.
        penalty: λ, or None for D1.
    """

    matrix: Floats
    multipliers: Floats = field(repr=False)
    slack: Floats = field(repr=False)
    penalty: float | None


def ellipsoid(
    X: Pool | ArrayLike,
    penalty: float | None = None,
    n: float | None = None,
    solver: str = "hybrid",
    *,
    progress: bool | Report = False,
) -> Ellipsoid:
    """Solve D1; or D2 at a `penalty`; or the D2 that matches a batch of n rows.

    "clarabel" and "scs" solve the problem as the paper states it. "hybrid" maps from P1-ε, at any N.
    """
    name = solver_name(solver, ("hybrid", "clarabel", "scs"))
    if penalty is not None and n is not None:
        raise InputError("penalty and n each fix the ellipsoid: pass only one of them.")
    penalty = None if penalty is None else positive_number(penalty, "penalty")
    problem = Problem.of(X, 1 if n is None else n)
    with running(None, progress) as monitor:
        if name != "hybrid":
            from cvxbmal.cvx.ellipsoids import solve_dual

            penalty = penalty if n is None else _penalty_of(solve_with(name, problem, _TOL, monitor).threshold)
            W, alpha, xi = solve_dual(problem, penalty, name, monitor)
            return Ellipsoid(frozen(W), frozen(alpha), frozen(xi), penalty)
        solution = solve_with(name, problem, _TOL, monitor) if penalty is None else _match(problem, penalty, monitor)
        warn_if_short(solution, DEFAULT_TOL)
        # Theorem 2: α = λ u, where λ is the threshold. From λ = 1 on no α reaches it, and D2 is D1.
        phi, k = all_sensitivities(problem.pool, solution.B), problem.pool.shape[2]
        level = penalty if penalty is not None and penalty < 1 else problem.region(problem.available()).threshold(phi)
        level = _penalty_of(level)
    return Ellipsoid(
        matrix=frozen(k / level * solution.B @ solution.B.T),
        multipliers=frozen(solution.all_weights(level if penalty is None else min(level, penalty))),
        slack=frozen(k * np.maximum(phi / level - 1, 0.0)),
        penalty=penalty if n is None else level,
    )


def _penalty_of(threshold: float) -> float:
    if threshold <= 0:
        raise InputError("n is more than the number of rows that are not all zero: choose a smaller n.")
    return threshold


def _match(problem: Problem, penalty: float, monitor: Monitor) -> Solution:
    """Solve P1-ε at the n whose threshold is the penalty.

    The threshold falls as n grows, and at a whole n may span an interval. So whole numbers are tried first.
    """
    most = math.ceil(min(1 / penalty, len(problem.pool)))

    @cache
    def solved(n: float) -> Solution:
        return solve_with("hybrid", replace(problem, n=float(n)), _TOL, monitor)

    def excess(n: float) -> float:
        ranked = np.append(np.sort(solved(n).scores)[::-1], 0.0)
        return float(np.clip(penalty, ranked[math.floor(n)], ranked[math.ceil(n) - 1])) - penalty

    if excess(1) <= 0 or excess(most) >= 0:
        return solved(1 if excess(1) <= 0 else most)
    near = round(scipy.optimize.brentq(lambda n: excess(round(n)), 1, most, xtol=0.4))
    if excess(near) == 0:
        return solved(near)
    beyond = near + int(np.sign(excess(near)))
    return solved(scipy.optimize.brentq(excess, near, beyond, xtol=1e-9))
