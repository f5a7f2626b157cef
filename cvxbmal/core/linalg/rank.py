"""Which parameters some rows identify, judged in a way that does not depend on the columns' units."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from cvxbmal.core.arrays import EPS, Floats, Ints
from cvxbmal.core.linalg.information import flat, is_triangular

_MANY_COLUMNS = 100
# A column with less than this share of its length outside the span of others is a combination of them. It is well
# above `rank_tolerance`, so that the columns which pass this test pass that one too.
DEPENDENT = 100 * 512 * EPS


def rank_tolerance(precision: float) -> float:
    """Return the share of the largest singular value below which another is taken for rounding noise."""
    return max(512 * EPS, 2 * precision)


def column_norms(matrix: Floats) -> Floats:
    largest = np.abs(matrix).max(axis=0, initial=0.0)  # so that no square overflows or vanishes
    scaled = matrix / np.where(largest > 0, largest, 1.0)
    return largest * np.sqrt(np.einsum("ij,ij->j", scaled, scaled))


def unit_rows(matrix: Floats) -> Floats:
    norms = column_norms(matrix.T)
    return matrix / np.where(norms > 0, norms, 1.0)[:, None]


@dataclass(frozen=True)
class RowSpace:
    """The row space of a matrix, once each column is divided by `scale`.

    Attributes:
        null: An orthonormal basis (k, k − rank) of the directions that the rows say nothing about.
        columns: `rank` independent columns, in order.
        blur: How far rounding may have turned `null`.
    """

    scale: Floats
    null: Floats
    columns: Ints
    blur: float

    @staticmethod
    def of(root: Floats, precision: float, least_scale: Floats | float = 0.0) -> "RowSpace":
        scale = np.maximum(column_norms(root), least_scale)
        scale[scale == 0] = 1.0
        k, tolerance = len(scale), rank_tolerance(precision)
        if root.shape == (k, k) and k > _MANY_COLUMNS and _is_well_conditioned(root / scale, tolerance):
            return RowSpace(scale, np.zeros((k, 0)), np.arange(k), 0.0)
        singular = np.linalg.svd(root / scale, compute_uv=False)
        rank = int(np.count_nonzero(singular > tolerance * singular.max(initial=0.0)))
        if rank == k:
            return RowSpace(scale, np.zeros((k, 0)), np.arange(k), 0.0)
        if rank == 0:
            return RowSpace(scale, np.eye(k), np.arange(0), 0.0)
        Vt = np.linalg.svd(root / scale)[2]
        pivots = scipy.linalg.qr(Vt[:rank], mode="r", pivoting=True)[1]
        blur = min(4 * tolerance * singular[0] / singular[rank - 1], np.sqrt(tolerance))
        return RowSpace(scale, Vt[rank:].T, np.sort(pivots[:rank]).astype(np.intp), blur)

    @property
    def rank(self) -> int:
        return len(self.columns)

    def contains(self, G: Floats) -> bool:
        """Whether G θ can be estimated from the rows."""
        return bool(np.abs(unit_rows(G / self.scale) @ self.null).max(initial=0.0) <= self.blur)

    def dependent_columns(self) -> Ints:
        """Return the columns that take part in some linear dependence."""
        return np.flatnonzero(np.linalg.norm(self.null, axis=1) > 10 * self.blur)


def _is_well_conditioned(root: Floats, tolerance: float) -> bool:
    """Whether a triangular root surely has full rank. Its inverse costs far less than its singular values."""
    inverse, failed = scipy.linalg.lapack.dtrtri(root)
    with np.errstate(all="ignore"):
        return (
            not failed and is_triangular(root) and bool(np.linalg.norm(root) * np.linalg.norm(inverse) < 1 / tolerance)
        )


def spanning_rows(factors: Floats, known: Floats) -> Ints:
    """Return few rows that, with `known`, span all that the whitened `factors` do; the longest first."""
    m, r, d = factors.shape
    residual = flat(factors)
    floor = 1e-9 * np.abs(residual).max()
    if len(known):
        _, singular, Vt = np.linalg.svd(known)
        residual = residual @ Vt[np.count_nonzero(singular > floor) :].T
    if r == 1 and residual.size:
        R, order = scipy.linalg.qr(residual.T, mode="r", pivoting=True)
        return order[: np.count_nonzero(np.abs(R.diagonal()) > floor)].astype(np.intp)
    chosen: list[int] = []
    while residual.shape[1] and len(chosen) < d:
        lengths = np.square(residual).reshape(m, -1).sum(axis=1)
        best = int(lengths.argmax())
        _, singular, Vt = np.linalg.svd(residual[best * r : (best + 1) * r])
        gained = np.count_nonzero(singular > floor)
        if not gained:
            break
        chosen.append(best)
        residual = residual @ Vt[gained:].T
    return np.array(chosen, dtype=np.intp)


def independent_in_order(root: Floats) -> list[int]:
    """Return the columns that are not combinations of earlier ones, so that an intercept is kept."""
    columns = unit_rows(root.T)
    basis = np.zeros_like(columns)
    kept: list[int] = []
    for j, column in enumerate(columns):
        for _ in range(2):  # Gram-Schmidt needs the second round to be accurate
            column = column - (basis @ column) @ basis
        if (length := np.linalg.norm(column)) > DEPENDENT:
            basis[len(kept)] = column / length
            kept.append(j)
    return kept
