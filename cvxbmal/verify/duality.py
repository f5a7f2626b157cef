"""The paper's geometry. D1 and D2 come from Clarabel, and α = λ·n·w from the weights under audit."""

import numpy as np

from cvxbmal.api import solve_with
from cvxbmal.core.arrays import Floats
from cvxbmal.core.linalg.information import information, sensitivity
from cvxbmal.core.problem import Problem
from cvxbmal.verify.evidence import Evidence
from cvxbmal.verify.optimality import complementarity


def hard_duality(e: Evidence) -> float:
    """max log |M(w)| = min −log |W|, per parameter. P1 has no cap, so for n > 1 it is solved afresh."""
    W = e.hard.matrix
    w = e.u[e.open] if e.problem.n == 1 else solve_with("hybrid", Problem.of(e.rows, 1), 1e-8, e.monitor).all_weights()
    return abs(_log_det(information(e.rows, w)) + _log_det(W)) / len(W)


def soft_duality(e: Evidence) -> float:
    """The values of P2 and D2 are equal, per parameter."""
    dual = -_log_det(e.soft.matrix) + e.hybrid.threshold * float(e.soft.slack.sum())
    return abs(_p2(e, _alpha(e)) - dual) / len(e.M)


def inverse(e: Evidence) -> float:
    """W = M(α)⁻¹, which is also the first KKT condition."""
    root = np.linalg.cholesky(e.soft.matrix)
    return float(np.linalg.norm(root.T @ information(e.rows, _alpha(e)) @ root - np.eye(len(root))) / len(root) ** 0.5)


def kkt(e: Evidence) -> float:
    """The other KKT conditions of D2, with μ = λ − α: signs, feasibility and complementary slackness."""
    alpha, xi, k = _alpha(e), e.soft.slack, len(e.M)
    mu = e.hybrid.threshold - alpha
    root: Floats = np.linalg.cholesky(e.soft.matrix).astype(np.float64)
    room = k + xi - sensitivity(e.rows, root)
    return float(max(-mu.min(), -xi.min(), -room.min() / k, np.abs(mu * xi).max() / k, np.abs(alpha * room).max() / k))


def soft_trichotomy(e: Evidence) -> float:
    """Theorem 1, on the multipliers that Clarabel found."""
    alpha, penalty = e.soft.multipliers, e.hybrid.threshold
    leverage = sensitivity(e.rows, np.linalg.cholesky(np.linalg.inv(information(e.rows, alpha))))
    return complementarity(alpha / penalty, leverage * penalty / len(e.M), penalty)


def normalised_solves_capped(e: Evidence) -> float:
    """Theorem 2: α / Σ α is as good as the weights for P1-ε, at an ε = λ / Σ α that is 1/n."""
    alpha = e.soft.multipliers
    apart = _log_det(information(e.rows, alpha / alpha.sum())) - _log_det(
        information(e.rows, e.u[e.open] / e.problem.n)
    )
    return max(abs(apart) / len(e.M), abs(e.hybrid.threshold / alpha.sum() * e.problem.n - 1))


def capped_solves_penalised(e: Evidence) -> float:
    """Theorem 2's converse: the weights, rescaled, are as good for P2 as Clarabel's multipliers."""
    return abs(_p2(e, _alpha(e)) - _p2(e, e.soft.multipliers)) / len(e.M)


def _alpha(e: Evidence) -> Floats:
    return e.hybrid.threshold * e.u[e.open]


def _p2(e: Evidence, alpha: Floats) -> float:
    return _log_det(information(e.rows, alpha)) + len(e.M) * (1 - float(alpha.sum()))


def _log_det(M: Floats) -> float:
    return float(np.linalg.slogdet(M)[1])
