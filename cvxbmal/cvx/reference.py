"""The relaxed problem for a conic solver, whitened and in terms of u = n·w so that it is well scaled."""

import math

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.identification import objective_of
from cvxbmal.core.linalg.information import packed_information, stacked
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.pool import parts_of
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution
from cvxbmal.cvx.conic import epigraph, require_small, solve_tightly
from cvxbmal.solvers.relaxed.certify import certify
from cvxbmal.solvers.relaxed.feasibility import with_feasible_rows
from cvxbmal.solvers.relaxed.starts import projected


def solve(problem: Problem, solver: str, tol: float, monitor: Monitor) -> Solution:
    """Return the solver's weights, with a certificate recomputed from them and from its dual matrix."""
    pools, shares = parts_of(problem.pool)
    n_rows, k = len(problem.pool), max(pool.shape[2] for pool in pools)
    require_small(n_rows * len(pools), k, cones=len(pools) * (1 if problem.p in (0, 1, math.inf) else 1 + k // 8))
    objective = objective_of(problem, monitor, whole=True)
    rows = objective.rows
    with_feasible_rows(problem, rows, monitor)
    region, whitenings = problem.region(rows.indices), [part.whitening() for part in objective.parts]
    u, criteria = cp.Variable(len(rows)), [each.criterion for each in whitenings]
    blocks, ties = [cp.Variable((each.size, each.size), symmetric=True) for each in criteria], []
    for M, pool, whitening in zip(blocks, pools, whitenings, strict=True):
        upper, packed = np.triu_indices(M.shape[0]), packed_information(whitening.whiten(pool.take(rows.indices)))
        ties.append(M[upper] == packed.T @ u + whitening.prior[upper])
    cones: list[cp.Constraint]
    if problem.p == 0 and all(each.is_full for each in criteria):
        cost, cones = -sum(share * k / M.shape[0] * cp.log_det(M) for share, M in zip(shares, blocks, strict=True)), []
    else:
        cost, _, cones = epigraph(blocks, criteria, shares)
    if isinstance(region, Polytope):
        low, high = np.isfinite(region.lower), np.isfinite(region.upper)
        cones += [region.A.T[low] @ u >= region.lower[low]] if low.any() else []
        cones += [region.A.T[high] @ u <= region.upper[high]] if high.any() else []
    caps = np.minimum(region.caps, problem.n)
    model = cp.Problem(cp.Minimize(cost), [*ties, cp.sum(u) == problem.n, u >= 0, u <= caps, *cones])
    solve_tightly(model, solver, tol, monitor)

    weights = np.zeros(n_rows)
    weights[rows.indices] = projected(region, u.value, np.zeros(region.n_limits))[0]
    roots = [
        each.T @ _dual_root(tie.dual_value, each.criterion.size) for each, tie in zip(whitenings, ties, strict=True)
    ]
    duals = [stacked(roots) if problem.scenarios else roots[0]] if any(root.any() for root in roots) else []
    return certify(objective, weights, tol, monitor, duals=duals, iterations=model.solver_stats.num_iters or 0)


def _dual_root(packed: Floats, d: int) -> Floats:
    """Return B such that B Bᵀ is the positive part of the multiplier of M."""
    Z = np.zeros((d, d))
    Z[np.triu_indices(d)] = packed
    values, vectors = np.linalg.eigh(Z + Z.T)
    return vectors * np.sqrt(np.maximum(values, 0.0))
