"""Pools with more columns than rows. Under a ridge, they are solved in the space that their rows span.

A ridge is the same in every basis, so the rows may be replaced by any others with the same inner products. In every
direction that they leave out, the variance is 1/λ whatever is chosen.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from cvxbmal.core.arrays import DEFAULT_TOL, EPS, Bools, Floats
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import flat
from cvxbmal.core.pools.pool import Pool
from cvxbmal.core.threads import ordered_map

# The solvers hold about twenty matrices of this side, which take 4 GB.
MOST_DIMENSIONS = 5000
_BLOCK_ENTRIES = 1 << 22
# Speed: up to this many columns, a problem is quick to solve in all of them.
_FEW_COLUMNS = 500


@dataclass(frozen=True, eq=False)
class Ridge:
    """A prior of this `size` on each `penalised` parameter, and none on the others."""

    size: float
    penalised: Bools


@dataclass(frozen=True)
class Unreached:
    """The variances that were left out: this `share` of all k, each with this log. Φ_p is a power mean over both."""

    share: float
    log_variance: float
    p: float

    def log_value(self, inner: float) -> float:
        if self.p == 0 or math.isinf(inner):
            return (1 - self.share) * inner + self.share * self.log_variance if math.isfinite(inner) else inner
        p, top = min(self.p, 1e200), max(inner, self.log_variance)
        parts = (1 - self.share) * math.expm1(p * (inner - top)) + self.share * math.expm1(
            p * (self.log_variance - top)
        )
        return top + math.log1p(parts) / p

    def slope(self, inner: float) -> float:
        return (1 - self.share) * math.exp(
            min(min(self.p, 1e200) * (inner - self.log_value(inner)), -math.log1p(-self.share))
        )


def is_wide(pool: Pool, others: Floats, ridge: Floats) -> bool:
    """Whether to solve in the row space. A pool that is small enough stays as it is, if the move would lose digits."""
    n_rows, r, k = pool.shape
    if (size := n_rows * r + len(others)) >= min(int(np.count_nonzero(ridge)), MOST_DIMENSIONS):
        return False
    if k > _FEW_COLUMNS:
        return True
    longest = np.square(pool.take(np.arange(n_rows))[..., ridge > 0]).sum(axis=2).max()
    return _gram_error(size, longest, ridge.max()) < DEFAULT_TOL / 100


def _gram_error(size: int, longest: float, ridge: float) -> float:
    """Return the rounding error in the inner products of so many rows, of this squared length, beside the ridge."""
    return float(16 * EPS * math.sqrt(size) * longest / ridge)


def require_holdable(shape: tuple[int, int, int], has_ridge: bool) -> None:
    n_rows, _, k = shape
    if k > MOST_DIMENSIONS:
        remedy = (
            "use fewer columns or rows"
            if has_ridge or n_rows > MOST_DIMENSIONS
            else "pass a number as prior=, for a ridge"
        )
        raise InputError(
            f"pool has {k:,} columns, and matrices of that side would take {160e-9 * k * k:,.0f} GB. The limit is "
            f"{MOST_DIMENSIONS:,} columns, or as many rows under a ridge: check that it is not transposed, or {remedy}."
        )


def in_row_space(
    pool: Pool, others: Floats, ridge: Floats, p: float, predicts: bool
) -> tuple[Pool, Floats, Floats, Unreached]:
    """Return the pool, some other rows and the ridge in coordinates that span them, and what those leave out."""
    (n_rows, r, k), size, free = pool.shape, float(ridge.max()), np.flatnonzero(ridge == 0)
    # The others are scaled like the pool's rows, so that neither is lost in the other's rounding.
    first = flat(pool.take(pool.even_sample(8)))
    lengths = np.linalg.norm(others, axis=1) / (np.linalg.norm(first, axis=1).max() or 1.0)
    G = others / np.where(lengths > 0, lengths, 1.0)[:, None]
    step = max(1, _BLOCK_ENTRIES // (r * k))
    starts = [*range(0, n_rows, step), *[n_rows] * bool(len(G))]

    def block(start: int) -> Floats:
        return G.copy() if start == n_rows else flat(pool.take(np.arange(start, min(start + step, n_rows))))

    def products(start: int) -> tuple[Floats, Floats]:
        rows = block(start)
        unpenalised, rows[:, free] = rows[:, free], 0.0
        return unpenalised, np.hstack(
            [rows @ (rows if other == start else block(other)).T for other in starts if other <= start]
        )

    gram, kept, at = np.zeros((n_rows * r + len(G),) * 2, order="F"), [], 0
    for unpenalised, part in ordered_map(products, starts, least_each=1):
        gram[at : (at := at + len(part)), : part.shape[1]] = part
        kept.append(unpenalised)
    largest = float(gram.diagonal().max())
    factor, order, rank, _ = lapack.dpstrf(gram, tol=8 * EPS * largest, lower=True, overwrite_a=True)
    rank = max(1, rank)
    rows = np.hstack([np.concatenate(kept), np.tril(factor)[np.argsort(order), :rank]])
    reduced, d = Pool(rows[: n_rows * r].reshape(n_rows, r, -1)), rows.shape[1]
    error = _gram_error(len(gram), largest, size)
    reduced.traits = replace(reduced.traits, labels=pool.traits.labels, slack=error + pool.traits.error)
    ridge = np.append(np.zeros(len(free)), np.full(rank, size))
    unreached = Unreached(1 - d / k, -math.inf if predicts else -math.log(size), p)
    return reduced, rows[n_rows * r :] * lengths[:, None], ridge, unreached
