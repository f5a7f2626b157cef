"""Whitened coordinates, in which raw units do no harm, and values computed in them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cvxbmal.core.arrays import EPS, Floats, Ints
from cvxbmal.core.criteria.kiefer import Criterion
from cvxbmal.core.linalg.information import transform, triangular_root, weighted
from cvxbmal.core.linalg.rank import RowSpace, column_norms, unit_rows
from cvxbmal.core.problem import Problem


@dataclass(frozen=True)
class Frame:
    """The change of parameters θ = T θ̃ that makes one information matrix the identity.

    Attributes:
        T: (k, d), where d is that matrix's rank.
        inverse: (d, k), a left inverse of T.
        criterion: The criterion in these coordinates. Its values are those of the original.
        known: The problem's `known`, in these coordinates.
        slack: An allowance for the relative rounding error of a value or bound computed here.
    """

    T: Floats
    inverse: Floats
    criterion: Criterion
    known: Floats
    slack: float

    @property
    def prior(self) -> Floats:
        return self.known.T @ self.known

    def whiten(self, factors: Floats) -> Floats:
        return transform(factors, self.T)


def whitening(root: Floats, columns: Ints) -> tuple[Floats, Floats]:
    """Return T, such that root·T has orthonormal columns, and its left inverse. Only `columns` are used."""
    k, d = root.shape[1], len(columns)
    R = triangular_root(root[:, columns])
    T, inverse = np.zeros((k, d)), np.zeros((d, k))
    T[columns], inverse[:, columns] = lapack.dtrtri(R)[0], R
    return T, inverse


@dataclass(frozen=True)
class Objective:
    """A problem's criterion, once the pool has been seen to identify its target.

    Attributes:
        G: The target, of rank `target_rank`.
        columns: Independent columns of the pool. Any others add nothing to an estimable target.
        typical: A matrix whose Gram matrix is the information of n typical rows. It spans the pool.
    """

    problem: Problem
    G: Floats
    target_rank: int
    columns: Ints
    typical: Floats

    def frame(self, *rows: Floats) -> Frame:
        """Return coordinates suited to designs made of typical rows and of these (each (m, k))."""
        return self._frame(triangular_root(self.problem.known, self.typical, *rows), self.columns)

    def log_value(self, factors: Floats, u: Floats) -> tuple[float, float]:
        """Return log Φ(G M⁻ Gᵀ) for M = known + Σ u_i M_i, and its slack. It is inf if M misses the target.

        The design is whitened by its own QR factor, so no Gram matrix is formed or inverted.
        """
        root = triangular_root(self.problem.known, weighted(factors, u))
        space = RowSpace.of(root, self.problem.pool.traits.precision, column_norms(self.typical))
        if space.rank < self.target_rank or not space.contains(self.G):
            return math.inf, 0.0
        frame = self._frame(root, space.columns)
        return frame.criterion.at(np.eye(space.rank)).log_value, frame.slack

    def _frame(self, root: Floats, columns: Ints) -> Frame:
        problem, k = self.problem, root.shape[1]
        T, inverse = whitening(root, columns)
        K = self.G @ T
        # Errors in rows and in the target grow with the condition number; those in a prior, which
        # arrives as a Gram matrix, grow with its square.
        condition = float(np.linalg.norm(column_norms(root)[:, None] * T))
        if problem.p < 1 and len(K) == self.target_rank < len(columns):
            condition += float(np.linalg.cond(unit_rows(K)))
        prior_condition = float(np.square(problem.prior_scale[:, None] * T).sum())
        slack = EPS * (256 + 4 * math.sqrt(k) * condition + 8 * k * prior_condition)
        slack += 2 * problem.pool.traits.error * condition / math.sqrt(len(columns))
        return Frame(T, inverse, Criterion.of(problem.p, K, self.target_rank), problem.known @ T, slack)
