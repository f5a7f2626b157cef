"""D1 and D2 as the paper states them, in whitened coordinates."""

import math
import warnings

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import ConvergenceWarning
from cvxbmal.core.linalg.information import information, packed_information
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.problem import Problem
from cvxbmal.core.survey import survey
from cvxbmal.cvx.conic import require_small, solve_tightly


def solve_dual(problem: Problem, penalty: float | None, solver: str, monitor: Monitor) -> tuple[Floats, Floats, Floats]:
    """Return W, α and ξ for D2, or for D1 if there is no penalty. α is the dual of xᵀ W x ≤ k + ξ."""
    n_rows, _, k = problem.pool.shape
    require_small(n_rows, k)
    objective, rows = survey(problem, monitor, whole=True)
    total = 1.0 if penalty is None else min(1.0, penalty * n_rows)  # about Σ α
    T = objective.whitening().T * math.sqrt(problem.n / total)
    factors, (a, b) = rows.factors @ T, np.triu_indices(k)

    W, xi = cp.Variable((k, k), symmetric=True), cp.Variable(n_rows, nonneg=True)
    forms = packed_information(factors) * np.where(a == b, 1.0, 2.0) @ W[a, b]
    inside = forms <= k if penalty is None else forms <= k + xi
    cost = -cp.log_det(W) if penalty is None else -cp.log_det(W) + penalty * cp.sum(xi)
    solve_tightly(cp.Problem(cp.Minimize(cost), [inside]), solver, 1e-8, monitor)

    alpha = np.clip(inside.dual_value, 0.0, penalty)
    if (error := np.abs(information(factors, alpha) @ W.value - np.eye(k)).max()) > 1e-3:
        message = f"{solver} stopped with W and M(α)⁻¹ apart by {error:.0e}: use solver='hybrid'."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return T @ W.value @ T.T, alpha, np.zeros(n_rows) if penalty is None else np.maximum(xi.value, 0.0)
