"""Recognising an objective as an increasing function of Φ_p(G M⁻¹ Gᵀ)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.cvx.atoms import Phi
from cvxbmal.cvx.reading.linear import constant, full_constant, refusal, scaled
from cvxbmal.cvx.private import AddExpression, MatrixFrac

_TAKES = "It takes one log_det, tr_inv, matrix_frac, lambda_min, lambda_max(-M) or bm.phi; else use solver=cp.CLARABEL."


@dataclass(frozen=True)
class Goal:
    """Minimise `cost`(log Φ_p(G M⁻¹ Gᵀ)). The user's objective is `sign` times that.

    Attributes:
        slope: The derivative of `cost`, which is positive.
    """

    M: cp.Expression
    p: float
    G: Floats | None
    sign: float
    cost: Callable[[float], float]
    slope: Callable[[float], float]


def goal_of(objective: cp.Minimize | cp.Maximize) -> Goal:
    sign = -1.0 if isinstance(objective, cp.Maximize) else 1.0
    terms = list(_terms(objective.expr, sign))
    shift = sum(scale * constant(term).item() for scale, term in terms if term.is_constant())
    terms = [(scale, term) for scale, term in terms if not term.is_constant()]
    if not terms:
        raise refusal(objective, "it does not depend on the weights", _TAKES)
    for scale, term in terms:
        if not isinstance(term, cp.log_det | cp.tr_inv | MatrixFrac | cp.lambda_max | Phi):
            raise refusal(term, "it is not a design criterion", _TAKES)
        if not (scale < 0 if isinstance(term, cp.log_det) else scale > 0):
            raise refusal(objective, "it does not reward information", "Check its sign, and Minimize or Maximize.")

    def power(M: cp.Expression, p: float, G: Floats | None, factor: float, degree: int = 1) -> Goal:
        def slope(x: float) -> float:
            return factor * math.exp(degree * x)

        return Goal(M, p, G, sign, lambda x: shift + degree * slope(x), slope)

    scale, atom = terms[0]
    M = atom.args[-1]
    if all(isinstance(term, cp.tr_inv | MatrixFrac) and term.args[-1] is M for _, term in terms):
        G = np.concatenate([math.sqrt(scale) * _contrasts(term) for scale, term in terms])
        return power(M, 1.0, G, len(G))
    if len(terms) > 1:
        raise refusal(objective, "it adds several criteria", _TAKES)
    if isinstance(atom, cp.log_det):
        weight = -scale * M.shape[0]
        return Goal(M, 0.0, None, sign, lambda x: shift + weight * x, lambda _: weight)
    return power(M, atom.p, atom.G, scale) if isinstance(atom, Phi) else power(-M, math.inf, None, scale, -1)


def _terms(expr: cp.Expression, scale: float) -> Iterator[tuple[float, cp.Expression]]:
    if expr.is_constant():
        yield scale, expr
    elif isinstance(expr, AddExpression):
        for arg in expr.args:
            yield from _terms(arg, scale)
    elif (product := scaled(expr)) is not None:
        yield from _terms(product[1], scale * product[0].item())
    else:
        yield scale, expr


def _contrasts(atom: cp.Expression) -> Floats:
    """Return G such that the atom is tr(G M⁻¹ Gᵀ)."""
    if isinstance(atom, cp.tr_inv):
        return np.eye(atom.args[0].shape[0])
    if not atom.args[0].is_constant():
        raise refusal(atom, "its first argument must be constant")
    return np.atleast_2d(full_constant(atom.args[0]).T)
