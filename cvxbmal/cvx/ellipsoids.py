"""D1 and D2 as the paper states them, in whitened coordinates."""

import math
import warnings

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.whitening import whitening_maps
from cvxbmal.core.errors import ConvergenceWarning
from cvxbmal.core.identification import objective_of
from cvxbmal.core.linalg.information import flat, information, packed_information
from cvxbmal.core.monitor import Monitor
from cvxbmal.cvx.conic import require_small, solve_tightly
from cvxbmal.solvers.relaxed.enclosing import Points


def solve_dual(points: Points, penalty: float | None, solver: str, monitor: Monitor) -> tuple[Floats, ...]:
    """Return W, α, ξ and the centre for D2, or for D1 if there is no penalty. α is the dual of xᵀ W x ≤ k + ξ."""
    n_rows, k = len(points.problem.pool), points.k
    require_small(n_rows, k)
    factors = objective_of(points.problem, monitor, whole=True).rows.factors[..., -k:]
    total = 1.0 if penalty is None else min(1.0, penalty * n_rows)  # about Σ α
    T, back = whitening_maps(flat(factors) * math.sqrt(total / n_rows), np.arange(k))
    factors, (a, b) = factors @ T, np.triu_indices(k)

    V, shift, xi = cp.Variable((k, k), symmetric=True), cp.Variable((1, k)), cp.Variable(n_rows, nonneg=True)
    if points.free:  # it is convex in V = √W
        forms, cost = cp.sum(cp.square(factors[:, 0] @ V + shift), axis=1), -2 * cp.log_det(V)
    else:
        forms, cost = packed_information(factors) * np.where(a == b, 1.0, 2.0) @ V[a, b], -cp.log_det(V)
    inside = forms <= k if penalty is None else forms <= k + xi
    cost = cost if penalty is None else cost + penalty * cp.sum(xi)
    solve_tightly(cp.Problem(cp.Minimize(cost), [inside]), solver, 1e-8, monitor)

    W, centre = (
        (V.value @ V.value, -np.linalg.solve(V.value, shift.value[0])) if points.free else (V.value, np.zeros(k))
    )
    alpha = np.clip(inside.dual_value, 0.0, penalty)
    if (error := np.abs(information(factors - centre, alpha) @ W - np.eye(k)).max()) > 1e-3:
        message = f"{solver} stopped with W and M(α)⁻¹ apart by {error:.0e}: use solver='hybrid'."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    slack = np.zeros(n_rows) if penalty is None else np.maximum(xi.value, 0.0)
    return T @ W @ T.T, alpha, slack, points.origin + centre @ back
