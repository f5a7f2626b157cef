"""The relaxed problem for a conic solver, whitened and in terms of u = n·w so that it is well scaled."""

import math

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.linalg.information import packed_information
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution
from cvxbmal.core.survey import survey
from cvxbmal.cvx.conic import epigraph, require_small, solve_tightly
from cvxbmal.solvers.relaxed.certify import certify
from cvxbmal.solvers.relaxed.feasibility import with_feasible_rows
from cvxbmal.solvers.relaxed.starts import projected


def solve(problem: Problem, solver: str, tol: float, monitor: Monitor) -> Solution:
    """Return the solver's weights, with a certificate recomputed from them and from its dual matrix."""
    n_rows, _, k = problem.pool.shape
    require_small(n_rows, k, cones=1 if problem.p in (0, 1, math.inf) else 1 + k // 8)
    objective, rows = survey(problem, monitor, whole=True)
    with_feasible_rows(problem, rows, monitor)
    whitening, region = objective.whitening(), problem.region(rows.indices)
    d, criterion = len(whitening.prior), whitening.criterion
    u, M, upper = cp.Variable(len(rows)), cp.Variable((d, d), symmetric=True), np.triu_indices(d)
    tie = M[upper] == packed_information(whitening.whiten(rows.factors)).T @ u + whitening.prior[upper]
    cost, _, cones = (-cp.log_det(M), 1.0, []) if criterion.p == 0 and criterion.is_full else epigraph(M, criterion)
    if isinstance(region, Polytope):
        low, high = np.isfinite(region.lower), np.isfinite(region.upper)
        cones += [region.A.T[low] @ u >= region.lower[low]] if low.any() else []
        cones += [region.A.T[high] @ u <= region.upper[high]] if high.any() else []
    model = cp.Problem(cp.Minimize(cost), [tie, cp.sum(u) == problem.n, u >= 0, u <= region.caps, *cones])
    solve_tightly(model, solver, tol, monitor)

    weights = np.zeros(n_rows)
    weights[rows.indices] = projected(region, u.value, np.zeros(region.n_limits))[0]
    duals = [whitening.T @ B for B in _dual_root(tie.dual_value, d)]
    return certify(objective, weights, tol, monitor, duals=duals, iterations=model.solver_stats.num_iters or 0)


def _dual_root(packed: Floats, d: int) -> list[Floats]:
    """Return B, if there is one, such that B Bᵀ is the positive part of the multiplier of M."""
    Z = np.zeros((d, d))
    Z[np.triu_indices(d)] = packed
    values, vectors = np.linalg.eigh(Z + Z.T)
    return [vectors * np.sqrt(np.maximum(values, 0.0))] if values[-1] > 0 else []
