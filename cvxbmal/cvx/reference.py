"""The relaxed problem for a conic solver, whitened and in terms of u = n·w so that it is well scaled."""

import math

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.identification import objective_of
from cvxbmal.core.linalg.information import information, packed_information, stacked, transform, weighted
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.pool import parts_of
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution
from cvxbmal.cvx.conic import epigraph, require_small, solve_tightly
from cvxbmal.solvers.aims.largest import with_worse_rows
from cvxbmal.solvers.relaxed.certify import certify
from cvxbmal.solvers.relaxed.feasibility import with_feasible_rows
from cvxbmal.solvers.relaxed.starts import projected

# Speed: under criterion G, a row with less than this share of the largest multiplier is left out of the certificate.
_NO_SHARE = 1e-10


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
    if problem.name == "G":
        everything = [pool.take(np.arange(n_rows)) for pool in pools]
        cost, cones = _largest_variance(
            blocks, [each.whiten(F) for each, F in zip(whitenings, everything, strict=True)]
        )
    elif problem.p == 0 and all(each.is_full for each in criteria):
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
    if problem.name == "G":
        objective, roots = _worst_rows(objective, everything, weights, [cone.dual_value for cone in cones], monitor)
    duals = [stacked(roots) if problem.scenarios else roots[0]] if any(root.any() for root in roots) else []
    return certify(objective, weights, tol, monitor, duals=duals, iterations=model.solver_stats.num_iters or 0)


def _largest_variance(blocks: list[cp.Variable], rows: list[Floats]) -> tuple[cp.Variable, list[cp.Constraint]]:
    """With Y ⪰ M⁻¹, each row's variance is linear in Y. The bounds on the rows come first."""
    t, bounds, cones = cp.Variable(), [], []
    scale = len(rows[0]) / max(np.vdot(factors, factors) for factors in rows)
    for M, factors in zip(blocks, rows, strict=True):
        Y, identity, (a, b) = cp.Variable(M.shape, symmetric=True), np.eye(M.shape[0]), np.triu_indices(M.shape[0])
        bounds.append(packed_information(factors) * (scale * (1 + (a != b))) @ Y[a, b] <= t)
        cones.append(cp.bmat([[M, identity], [identity, Y]]) >> 0)
    return t, bounds + cones


def _worst_rows(
    objective: Objective, rows: list[Floats], u: Floats, multipliers: list[Floats], monitor: Monitor
) -> tuple[Objective, list[Floats]]:
    """Return criterion G on the rows with multipliers and any worse ones, and B for each scenario."""
    least, worst, roots = _NO_SHARE * max(each.max() for each in multipliers[: len(rows)]), [], []
    for part, F, own in zip(objective.parts, rows, multipliers, strict=False):
        kept, T = own >= min(least, own.max()), part.whitening(weighted(F, u)).T
        M = information(transform(F, T), u) + information((part.problem.known @ T)[:, None])
        worst.append(F[kept])
        roots.append(T @ np.linalg.solve(M, (weighted(F[kept], np.maximum(own[kept], 0.0)) @ T).T))
    support = np.flatnonzero(u)
    return with_worse_rows(objective.of_worst(worst), objective.problem.pool.take(support), u[support], monitor), roots


def _dual_root(packed: Floats, d: int) -> Floats:
    """Return B such that B Bᵀ is the positive part of the multiplier of M."""
    Z = np.zeros((d, d))
    Z[np.triu_indices(d)] = packed
    values, vectors = np.linalg.eigh(Z + Z.T)
    return vectors * np.sqrt(np.maximum(values, 0.0))
