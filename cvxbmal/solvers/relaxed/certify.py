"""The certificate of weights from anywhere, recomputed over the whole pool."""

import math
from collections.abc import Sequence

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.certificate import gap
from cvxbmal.core.criteria.kiefer import Tangent
from cvxbmal.core.linalg.information import weighted
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows, all_sensitivities
from cvxbmal.core.results import Solution, status_of


def certify(
    objective: Objective,
    u: Floats,
    tol: float,
    monitor: Monitor,
    *,
    duals: Sequence[Floats] = (),
    gradient: bool = True,
    iterations: int = 0,
) -> Solution:
    """Return the solution with these N weights, and the best bound from their gradient or from `duals`.

    Each dual is a matrix B in the pool's coordinates. A poor one gives a weak bound, never a wrong one.
    """
    problem, support = objective.problem, np.flatnonzero(u)
    rows, available = Rows(support, problem.pool.take(support)), problem.available()
    whitening = objective.whitening(weighted(rows.factors, u[support]))
    M = whitening.prior + whitening.criterion.information(whitening.whiten(rows.factors), u[support])
    log_value = objective.log_value(rows.factors, u[support])[0]
    candidates = [whitening.inverse @ B for B in duals]
    if gradient or not candidates:
        candidates.append((whitening.criterion.evaluate(M) or whitening.criterion.at(whitening.criterion.identity())).B)
    region = problem.region(available)

    def solution(B: Floats) -> Solution:
        B = B / math.sqrt(np.vdot(B, M @ B) or 1.0)
        phi = all_sensitivities(problem.pool, whitening.T @ B)
        multipliers = region.best_multipliers(phi[available], u[available], np.zeros(region.n_limits))
        scores = phi - problem.limits.shift(multipliers) if problem.limits else phi
        best_total = region.maximum(scores[available]) + region.allowance(multipliers)
        dual = Tangent(log_value, B, whitening.criterion.log_floor(B))
        bound = dual.log_bound(whitening.prior, best_total) - math.log1p(whitening.slack)
        return Solution(
            objective=objective,
            rows=rows,
            u=u[support],
            scores=scores[support],
            multipliers=multipliers,
            B=whitening.T @ B,
            threshold=region.threshold(scores[available]),
            log_value=log_value,
            log_bound=bound,
            slack=whitening.slack,
            status=status_of(gap(bound, log_value), tol, monitor),
            iterations=iterations,
        )

    return max(map(solution, candidates), key=lambda found: found.log_bound)
