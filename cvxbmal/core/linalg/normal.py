"""The normal equations (Gᵀ W G + diag) x = b of many sparse limits, where G = [C, F] and F is dense.

Two limits are tied only if they share a row. With the few broad ones set aside as a border, and the rest in reverse
Cuthill-McKee order, the matrix is a band: a diagonal for the groups of one quota, and narrow for limits on neighbours.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy.linalg import lapack

from cvxbmal.core.arrays import TINY, Bools, Floats, Ints, ranges

# Correctness: limits may repeat each other, so the diagonal is raised by the first of these shares that leaves the
# matrix positive definite. Callers refine the solution, or search along it.
_LIFTS = (1e-14, 1e-11, 1e-8, 1e-4, 1.0)

# The rest only tune speed.
# A limit is broad if it has more than this share of the rows, and more than so many.
_BROAD_SHARE, _BROAD_ROWS = 0.125, 32
# A band that is wider than this share of its length is factorised faster as a dense matrix.
_WIDEST = 0.25
# Rows are short if they have up to so many entries, as a root mean square.
_SHORT_ROW = 12

Solve = Callable[[Floats], Floats]


class NormalEquations:
    """The layout for one sparse C (rows, m), which serves for any weights W."""

    def __init__(self, C: Any) -> None:
        self._C, counts = C, np.bincount(C.indices, minlength=C.shape[1])
        self._band, self._width = np.flatnonzero(counts <= max(_BROAD_SHARE * C.shape[0], _BROAD_ROWS)), 0
        if len(self._band):
            narrow = abs(C[:, self._band])
            ties = (narrow.T @ narrow).tocsr()
            order = scipy.sparse.csgraph.reverse_cuthill_mckee(ties, symmetric_mode=True)
            place, ties = np.argsort(order), ties.tocoo()
            self._width = int(np.abs(place[ties.row] - place[ties.col]).max(initial=0))
            if self._width > _WIDEST * len(order):  # as under two quotas: the larger is kept, and the rest is border
                later, earlier = ties.row[ties.row > ties.col], ties.col[ties.row > ties.col]
                order = max((np.setdiff1d(order, tied) for tied in (later, earlier)), key=len)
                order, self._width = order if len(order) > _WIDEST * len(place) else order[:0], 0
            self._band = self._band[order]
        self._border, self._transposed = np.delete(np.arange(C.shape[1]), self._band), C.T

    @property
    def cost(self) -> float:
        """About how many multiplications it takes to factorise."""
        return len(self._band) * (self._width + len(self._border)) ** 2 + len(self._border) ** 3 / 3

    def factorised(
        self, weights: Floats, diagonal: Floats, features: Floats | None = None, apart: Bools | None = None
    ) -> Solve:
        """Return x as a function of b. Limits that are `apart` are so weakly tied that their ties may be left out."""
        (limits, others, values), m = self._gram(weights), len(diagonal)
        border = self._border if apart is None else self._border[~apart[self._border]]
        order = np.concatenate([self._band, border, np.arange(m, m + (0 if features is None else features.shape[1]))])
        length, ends, place = len(self._band), len(self._band) + len(border), np.full(m, -1)
        place[order[:ends]] = np.arange(ends)
        first, second = place[limits], place[others]
        band, side = np.zeros((self._width + 1, length), order="F"), np.zeros((len(order), len(order) - length))
        at = np.flatnonzero((second >= 0) & (second <= first) & (first < length))
        band[first[at] - second[at], second[at]] = values[at]
        at = np.flatnonzero((first >= 0) & (second >= length))
        side[first[at], second[at] - length] = values[at]
        if features is not None:
            root = np.sqrt(weights)[:, None]
            scaled = np.multiply(features, root, order="C")
            side[ends:, len(border) :] = scaled.T @ scaled
            side[:ends, len(border) :] = (self._transposed @ np.multiply(scaled, root, out=scaled))[order[:ends]]
            diagonal = np.append(diagonal, np.ones(features.shape[1]))
        band[0] += diagonal[self._band]
        side[length:].flat[:: side.shape[1] + 1] += diagonal[order[length:]]
        inverse = next(filter(None, (_cholesky(band, side, lift) for lift in _LIFTS)), None)
        left_out = np.flatnonzero(place < 0)

        def solve(right: Floats) -> Floats:
            x = np.zeros(len(right))
            if inverse is not None:
                x[order] = inverse(right[order])
            if len(left_out):
                x[left_out] = (right[:m] - np.bincount(limits, values * x[others], m))[left_out] / diagonal[left_out]
            return x

        return solve

    def _gram(self, weights: Floats) -> tuple[Ints, Ints, Floats]:
        """Return the places and values of the entries of Cᵀ W C."""
        if self._pairs is not None:
            limits, others, products = self._pairs
            return limits, others, products @ weights
        C = self._C[rows := np.flatnonzero(weights)]
        gram = ((C.T * weights[rows]).tocsr() @ C).tocoo()
        return gram.row, gram.col, gram.data

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, Any] | None:
        """Those places, and each row's share of their values. On short rows, SciPy's product is mostly overhead."""
        C, m = self._C, self._C.shape[1]
        lengths = np.diff(C.indptr).astype(np.intp)
        if lengths @ lengths > _SHORT_ROW**2 * len(lengths):
            return None
        counts = lengths.repeat(lengths)
        first, second = np.arange(C.nnz).repeat(counts), ranges(C.indptr[1:].repeat(lengths), counts)
        keys, taken = C.indices[first].astype(np.intp) * m + C.indices[second], np.zeros(m * m, dtype=bool)
        taken[keys] = True
        entries, numbers = np.flatnonzero(taken), np.empty(m * m, dtype=np.int32)
        numbers[entries] = np.arange(len(entries))
        shares = C.data[first] * C.data[second], numbers[keys], np.append(0, np.cumsum(lengths**2))
        return *np.divmod(entries, m), scipy.sparse.csc_array(shares, shape=(len(entries), len(lengths)))


def _cholesky(band: Floats, side: Floats, lift: float) -> Solve | None:
    """Factorise the matrix that starts with this lower band, and whose last columns have `side` above the diagonal."""
    length, band = band.shape[1], band.copy(order="F")
    corner = np.array(side[length:].T, order="F")
    band[0] += lift * band[0] + TINY
    corner.flat[:: len(corner) + 1] += lift * corner.diagonal() + TINY
    band, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
    if failed:
        return None

    def by_band(right: Floats, trans: str = "N") -> Floats:
        if len(band) == 1 or not right.size:
            return (right.T / band[0]).T
        return lapack.dtbtrs(band, right, uplo="L", trans=trans)[0]

    link = by_band(side[:length])
    if length:
        corner -= link.T @ link
    corner, failed = lapack.dpotrf(corner, lower=True, clean=False, overwrite_a=True)

    def inverse(right: Floats) -> Floats:
        start, end = by_band(right[:length]), right[length:]
        if len(end):
            end = lapack.dpotrs(corner, end - start @ link, lower=True)[0]
        return np.concatenate([by_band(start - link @ end, "T"), end])

    return None if failed else inverse
