"""Whitened coordinates, in which raw units do no harm."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.kiefer import Criterion, Tangent
from cvxbmal.core.linalg.information import times, transform, triangular_root


@dataclass(frozen=True)
class Whitening:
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
        return times(self.known.mT, self.known)

    def tangent_of(self, B: Floats) -> Tangent:
        """Return the tangent with a sensitivity matrix that is in the pool's own coordinates."""
        return Tangent(math.nan, self.inverse @ B, self.criterion.log_floor(self.inverse @ B))

    def whiten(self, factors: Floats) -> Floats:
        return transform(factors, self.T)


def whitening_maps(root: Floats, columns: Ints) -> tuple[Floats, Floats]:
    """Return T, such that root·T has orthonormal columns, and its left inverse. Only `columns` are used."""
    k, d = root.shape[1], len(columns)
    R = triangular_root(root if d == k else root[:, columns])
    if d == k:
        return lapack.dtrtri(R)[0], R
    T, inverse = np.zeros((k, d)), np.zeros((d, k))
    T[columns], inverse[:, columns] = lapack.dtrtri(R)[0], R
    return T, inverse
