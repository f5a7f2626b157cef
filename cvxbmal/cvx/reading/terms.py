"""Recognising an atom as an increasing function of Φ_p(G M⁻¹ Gᵀ)."""

import math
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.cost import Cost
from cvxbmal.cvx.atoms import Phi
from cvxbmal.cvx.private import MatrixFrac
from cvxbmal.cvx.reading.linear import full_constant
from cvxbmal.cvx.refusals import refusal

TAKES = (
    "It takes log_det, tr_inv, matrix_frac, lambda_min, lambda_sum_smallest, bm.phi, their sums, max and min, and "
    "weighted sums of inv_pos; else use solver=cp.CLARABEL."
)


@dataclass(frozen=True, eq=False)
class Term:
    """A `cost` of Φ_p(G M⁻¹ Gᵀ).

    Attributes:
        source: What the user wrote, for errors to quote.
        targets: G for each diagonal block of M, whose `shares` weigh them. None is one identity.
        nulls: How many of M's least eigenvalues, which must always be 0, are passed over.
        key: What tells this term from others, however M is rewritten.
    """

    source: Any
    M: cp.Expression
    p: float
    cost: Cost
    targets: list[Any] | None = None
    shares: Floats = field(default_factory=lambda: np.ones(1))
    nulls: int = 0
    key: object = field(default_factory=object)


def is_criterion(atom: cp.Expression) -> bool:
    return isinstance(atom, cp.log_det | cp.tr_inv | MatrixFrac | cp.lambda_max | Phi) and atom.size == 1


def has_criterion(expr: cp.Expression) -> bool:
    return not expr.is_constant() and (is_criterion(expr) or any(map(has_criterion, expr.args)))


def term_of(atom: cp.Expression) -> Term:
    """Return the term that equals the atom. For log_det, which is wanted large, its weight is negative."""
    M = atom.args[-1]
    if isinstance(atom, cp.log_det):
        return Term(atom, M, 0.0, Cost(0, -M.shape[0]))
    if isinstance(atom, Phi):
        return Term(atom, M, atom.p, Cost(1, 1.0), atom.targets, atom.weights)
    if isinstance(atom, cp.lambda_max):  # lambda_sum_largest is a kind of it
        if (count := getattr(atom, "k", 1)) != int(count):
            raise refusal(atom, "it must sum a whole number of eigenvalues")
        return Term(atom, -M, math.inf, Cost(-1, 1.0), nulls=min(int(count), M.shape[0]) - 1)
    if isinstance(atom, cp.tr_inv):
        return Term(atom, M, 1.0, Cost(1, M.shape[0]))
    if not atom.args[0].is_constant():
        raise refusal(atom, "its first argument must be constant")
    G = np.atleast_2d(full_constant(atom.args[0]).conj().T)
    return Term(atom, M, 1.0, Cost(1, len(G)), [G])
