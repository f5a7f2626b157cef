"""The triangular root of a long matrix's products, for little more than the cost of its Gram matrix.

A Gram matrix squares the condition number, so the columns are first whitened by a sample of the rows (Cholesky QR with
a preconditioner). A block for which that is still not safe gets Householder's QR, which takes several times as long.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cvxbmal.core.arrays import Floats
from cvxbmal.core.linalg.information import information, transform, triangular_root
from cvxbmal.core.linalg.rank import column_norms

# All of these guard correctness.
# A column of the sample with less than the first share of its length left over is not whitened. Its remainder is
# measured in the second share, so that the square root of a rounding error in it is again a rounding error.
_DEPENDENT, _UNIT_OF_REMAINDER = 1e-6, 1e-8
# With a reciprocal condition number above this, columns need no whitening.
_WHITE_ENOUGH = 2e-2
# The sample's rows are among the table's, so the rounding errors of a block cannot swamp any direction if its whitened
# columns have mean squares below this. Nor can they if its own condition number is below it.
_MODERATE = 1e6
# Squares of lengths between this and its reciprocal neither overflow nor vanish.
_LEAST_LENGTH = 1e-100


@dataclass(frozen=True)
class Preconditioner:
    """T, which whitens a sample of rows, and its inverse R.

    Attributes:
        only_scales: Whether T is diagonal, so that it can be applied to a Gram matrix in place of the rows.
        moderate: The largest mean square of a column of X·T that is safe whatever the other columns are.
    """

    T: Floats
    R: Floats
    only_scales: bool
    moderate: float

    @staticmethod
    def of(sample: Floats) -> "Preconditioner":
        k, root = sample.shape[1], triangular_root(sample) / np.sqrt(len(sample))
        lengths = np.clip(np.nan_to_num(column_norms(root)), _LEAST_LENGTH, 1 / _LEAST_LENGTH)
        root, unit = root / lengths, _UNIT_OF_REMAINDER * np.eye(k)
        if (rcond := lapack.dtrcon(root)[0]) > _WHITE_ENOUGH and np.allclose(column_norms(root), 1):
            return Preconditioner(np.diag(1 / lengths), np.diag(lengths), True, _MODERATE * rcond**2)
        dependent = np.abs(triangular_root(root, unit).diagonal()) < _DEPENDENT
        order, rank = np.argsort(dependent, kind="stable"), k - np.count_nonzero(dependent)
        R, back = np.vstack([triangular_root(root[:, order])[:rank], unit[rank:]]), np.argsort(order)
        if not (rank and np.isfinite(R).all() and np.linalg.cond(R[:rank, :rank]) < 1 / _DEPENDENT):
            return Preconditioner(np.diag(1 / lengths), np.diag(lengths), True, 0.0)
        return Preconditioner(lapack.dtrtri(R)[0][back] / lengths[:, None], R[:, back] * lengths, False, _MODERATE)

    def root(self, blocks: Iterable[Floats]) -> Floats | None:
        """Return a square matrix with the Gram matrix of these rows, or None if it may not be accurate."""
        gram, count = np.zeros_like(self.T), 0
        with np.errstate(all="ignore"):
            for X in blocks:
                gram += information(X[:, None] if self.only_scales else transform(X[:, None], self.T))
                count += len(X)
            gram *= np.outer(self.T.diagonal(), self.T.diagonal()) if self.only_scales else 1.0
        if not np.isfinite(gram).all() or np.any((gram.diagonal() == 0) & (self.moderate == 0)):
            return None
        lengths = np.sqrt(gram.diagonal())
        used = np.flatnonzero(lengths)
        values, vectors = np.linalg.eigh(gram[np.ix_(used, used)] / np.outer(lengths[used], lengths[used]))
        if gram.diagonal().max() > self.moderate * count and values[0] * _MODERATE < values[-1]:
            return None
        root = np.zeros_like(gram)
        root[: len(used), used] = np.sqrt(values.clip(0))[:, None] * vectors.T * lengths[used]
        return root @ self.R
