"""Φ_p in cones, for every p, and the limits of what a conic solver can be given."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.kiefer import Criterion, log_power_mean
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor

SolverError = cp.SolverError

_MOST_ENTRIES = 2e7
_MOST_CONE_ENTRIES = 1e8


def require_small(n_rows: int, k: int, cones: int = 1) -> None:
    """Refuse a problem whose constraint matrix, or whose blocks for cones of order 2k, would need gigabytes."""
    if n_rows * k * (k + 1) / 2 > _MOST_ENTRIES or cones * (2 * k * k) ** 2 > _MOST_CONE_ENTRIES:
        raise InputError(
            f"{n_rows:,} rows by {k} parameters is too large for a conic solver, which would run out of memory: "
            "use the hybrid, as relax(..., solver='hybrid') or problem.solve(method='hybrid')."
        )


def epigraph(
    blocks: Sequence[cp.Expression], criteria: Sequence[Criterion], weights: Floats
) -> tuple[cp.Expression, float, list[cp.Constraint]]:
    """Return t, a unit, and constraints under which the least unit · t is the scenarios' Φ_p. t is 1 at M = I.

    Only affine atoms and cones appear, since CVXPY does not canonicalise this again.
    """
    p, cones = criteria[0].p, list[cp.Constraint]()
    linear = p == 1 or (len(blocks) == 1 and len(criteria[0].K) == 1)
    logs, parts = np.empty(len(blocks)), []
    for j, (M, criterion) in enumerate(zip(blocks, criteria, strict=True)):
        lengths = np.linalg.norm(criterion.K, axis=1)  # its rows are orthogonal, the longest first
        log_unit = float(log_power_mean(2 * np.log(lengths), p))
        logs[j], shares = criterion.log_scale + log_unit, np.square(lengths) * math.exp(-log_unit)
        V = criterion.K / lengths[:, None]
        parts.append(_variance(M, V, shares, cones) if linear else _precision(M, V, shares, p, cones))
    log_unit = float(log_power_mean(logs, p, weights))
    sizes = np.exp(logs - log_unit)
    if linear:
        return sum(map(cp.multiply, weights * sizes, parts)), math.exp(log_unit), cones
    s, t = _mean_precision(parts, sizes, weights, p, cones), cp.Variable()
    return t, math.exp(log_unit), [*cones, cp.PowCone3D(s, t, cp.Constant(1.0), 0.5)]


def _variance(M: cp.Expression, V: Floats, shares: Floats, cones: list[cp.Constraint]) -> cp.Expression:
    """Return an upper bound on criterion A, and add its cones."""
    S = cp.Variable((len(V), len(V)), symmetric=True)
    cones.append(cp.bmat([[M, V.T], [V, S]]) >> 0)
    return cp.sum(cp.multiply(np.diag(shares / len(V)), S))


def _precision(M: cp.Expression, V: Floats, shares: Floats, p: float, cones: list[cp.Constraint]) -> cp.Expression:
    """Return a lower bound on 1 / Φ_p, and add its cones."""
    s, (q, d) = cp.Variable(), V.shape
    if math.isinf(p) or q == 1:
        cones.append(M >> s * (V.T * shares @ V))
        return s
    C = M if p == 0 and q == d else cp.Variable((q, q), symmetric=True)
    cones += [] if C is M else [M >> V.T @ C @ V]
    cones += _below_geometric_mean(s, C) if p == 0 else _below_power_mean(s, C, shares, p)
    return s


def _mean_precision(
    parts: list[cp.Expression], sizes: Floats, weights: Floats, p: float, cones: list[cp.Constraint]
) -> cp.Expression:
    """Return a lower bound on the weighted mean, with exponent −p, of parts / sizes, and add its cones."""
    if len(parts) == 1:
        return parts[0]
    y, r, s = cp.hstack(parts), cp.Variable(len(parts)), cp.Variable()
    if math.isinf(p):
        cones.append(y >= s * sizes)
    elif p == 0:
        cones += [r[0] == y[0], cp.PowCone3D(y[1:], r[:-1], r[1:], (weights / weights.cumsum())[1:]), r[-1] == s]
    else:
        cones += [cp.PowCone3D(r, y, s * sizes ** (p / (1 + p)), np.full(len(parts), 1 / (1 + p))), weights @ r == s]
    return s


def _below_geometric_mean(s: cp.Variable, C: cp.Expression) -> list[cp.Constraint]:
    """s ≤ det(C)^(1/q), by a triangular factor and a chain of running geometric means."""
    q = C.shape[0]
    diagonal, means = cp.Variable(q), cp.Variable(q)
    R = cp.diag(diagonal) + cp.vec_to_upper_tri(cp.Variable(q * (q - 1) // 2), strict=True)
    return [
        cp.bmat([[cp.diag(diagonal), R], [R.T, C]]) >> 0,
        means[0] == diagonal[0],
        cp.PowCone3D(diagonal[1:], means[:-1], means[1:], 1 / np.arange(2.0, q + 1)),
        means[-1] == s,
    ]


def _below_power_mean(s: cp.Variable, C: cp.Variable, shares: Floats, p: float) -> list[cp.Constraint]:
    """s ≤ (mean of λ^−p)^(−1/p) over the eigenvalues λ of C / √(shares sharesᵀ).

    The sum of the j smallest λ must reach that of y / shares, for each j. Each such condition is
    divided by the size that its terms have at C = I, so that raw units do no harm.
    """
    q = len(shares)
    y, r = cp.Variable(q), cp.Variable(q)
    cones = [
        cp.PowCone3D(r, y, s * shares ** (p / (1 + p)), np.full(q, 1 / (1 + p))),
        cp.sum(r) == q * s,
        cp.sum(cp.multiply(np.diag(shares[-1] / shares), C)) >= (shares[-1] / shares) @ y,
        C >> 0,
    ]
    for j in range(1, q):
        level, Z = cp.Variable(), cp.Variable((q, q), symmetric=True)
        sizes = shares[j - 1] / shares
        small, large = np.sqrt(np.minimum(sizes, 1.0)), np.sqrt(np.maximum(sizes, 1.0))
        lifted = cp.multiply(np.outer(small, small), C) + cp.multiply(1 / np.outer(large, large), Z - level * np.eye(q))
        cones += [Z >> 0, lifted >> 0, j * level - cp.trace(Z) >= sizes[:j] @ y[:j]]
    return cones


def solve_tightly(model: cp.Problem, solver: str, tol: float, monitor: Monitor) -> None:
    """Solve well beyond `tol`, as a certificate to `tol` needs. Its status is not trusted: callers check the answer."""
    monitor.report(f"Solving with {solver}")
    seconds, aim = min(max(monitor.seconds_left, 1e-3), 1e9), min(1e-6, max(1e-11, tol / 1000))
    attempts: list[dict[str, Any]]
    if solver == "scs":
        attempts = [
            {"eps_abs": max(aim, 1e-9), "eps_rel": max(aim, 1e-9), "max_iters": 20_000, "time_limit_secs": seconds}
        ]
    else:
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), aim) | {"time_limit": seconds}
        attempts = [tight, tight | {"max_step_fraction": 0.8}, {"equilibrate_enable": False, "time_limit": seconds}]
    for settings in attempts:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                model.solve(solver=solver.upper(), warm_start=False, **settings)
        except cp.SolverError:
            continue
        if all(variable.value is not None for variable in model.variables()):
            return
    raise cp.SolverError(f"{solver} found no solution of this problem: use solver='hybrid'.")
