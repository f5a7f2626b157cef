"""The passes made over a whole pool. Each also finds any NaN or infinity in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxbmal.core.arrays import Floats, Ints, is_member
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import Guide, block_root, flat, sensitivity, triangular_root, weighted
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.partitions import reduced
from cvxbmal.core.pools.pool import Pool, require_finite

_JITTER = 2.0**-43
_TINY = 1e-290
# With this many columns, a scan prunes its shortlist often, to hold little.
_WIDE = 100
# With more than this share of its entries filled, a sparse block is multiplied faster as a dense one.
_SPARSE_SHARE = 0.08


@dataclass(frozen=True)
class Rows:
    """Some rows of the pool, in memory: their positions (m,) and factors (m, r, k)."""

    indices: Ints
    factors: Floats

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, which: Ints) -> "Rows":
        return Rows(self.indices[which], self.factors.take(which, axis=0))

    def places(self, indices: Ints) -> Ints:
        """Return where these rows of the pool are held. A row that is not held gets another's place."""
        order = np.argsort(self.indices)
        return order.take(np.searchsorted(self.indices[order], indices), mode="clip")

    @staticmethod
    def join(*parts: "Rows") -> "Rows":
        return Rows(np.concatenate([p.indices for p in parts]), np.concatenate([p.factors for p in parts]))


@dataclass(frozen=True)
class Shortlist:
    """The best rows of a scan, their scores, and a ceiling on the score of every other row."""

    rows: Rows
    scores: Floats
    ceiling: float


def checked_sensitivity(positions: range, factors: Floats, B: Floats) -> Floats:
    with np.errstate(all="ignore"):
        scores = sensitivity(factors, B)
    # A bad entry spoils its row's score, unless B ignores its column and BLAS skips the product.
    if not (scores.max() < np.inf and B.any(axis=-1).all()):
        require_finite(positions, factors)
        if not np.isfinite(scores).all():
            raise InputError(
                f"Row {positions[int(np.isfinite(scores).argmin())]} of pool is so much larger than the "
                "others that its information overflows: correct or remove it."
            )
    return scores


def scorer(pool: Pool, B: Floats) -> Callable[[range, Floats], Floats]:
    """Return the function that gives a block's sensitivities: from the rows as they are stored, if they are sparse."""
    matrix, B = pool.traits.sparse, np.ascontiguousarray(B)
    if matrix is None or matrix.nnz > _SPARSE_SHARE * math.prod(matrix.shape):
        return partial(checked_sensitivity, B=B)

    def score(rows: range, factors: Floats) -> Floats:
        product = matrix[rows.start : rows.stop : rows.step] @ B
        scores = np.einsum("ij,ij->i", product, product)
        return scores if np.isfinite(scores).all() else checked_sensitivity(rows, factors, B)

    return score


def all_sensitivities(pool: Pool, B: Floats) -> Floats:
    """Return ‖F_i B‖² for every row."""
    scores = np.empty(len(pool))
    score = scorer(pool, B)
    for rows, part in pool.scan(lambda rows, factors: (rows, score(rows, factors))):
        scores[rows.start : rows.stop] = part
    return scores


def pool_root(pool: Pool, monitor: Monitor, weights: Floats | None = None, guide: Guide | None = None) -> Floats:
    """Return triangular R with RᵀR = Σ w_i F_iᵀ F_i over the whole pool, w being 1 unless given."""
    if pool.traits.root is not None and weights is None:
        return pool.traits.root

    def measure(rows: range, factors: Floats) -> Floats:
        with np.errstate(all="ignore"):
            root = block_root(
                flat(factors) if weights is None else weighted(factors, weights[rows.start : rows.stop]), guide
            )
        if not np.isfinite(root).all():
            checked_sensitivity(rows, factors, np.eye(len(root)))
        return root

    return reduced(pool.scan, measure, lambda roots: triangular_root(*roots), "Reading the pool", len(pool), monitor)


def best_rows(
    pool: Pool,
    score: Callable[[range, Floats], Floats],
    count: int,
    skip: Ints,
    monitor: Monitor,
    *,
    floor: float = -np.inf,
    step: int = 1,
    width: int = 0,
) -> Shortlist:
    """Return the `count` rows with the largest `score`.

    Rows in the sorted array `skip` are neither returned nor covered by the ceiling. Rows that score
    at most `floor` are not returned, so a good guess at the ceiling saves much copying.
    """
    cut = floor

    def visit(positions: range, factors: Floats) -> tuple[int, Shortlist]:
        scores, ceiling = score(positions, factors), cut  # `cut` may lag, which only lets more rows through
        near = (scores >= ceiling - 2 * _JITTER * abs(ceiling) - _TINY).nonzero()[0]
        rows = Rows(positions.start + near * positions.step, factors[near])
        return positions.stop, Shortlist(rows, scores[near], ceiling)

    def combine(parts: list[tuple[int, Shortlist]]) -> tuple[int, Shortlist]:
        return parts[-1][0], _best_of([part for _, part in parts], count, skip)

    parts, held = [], 0
    for stop, part in pool.scan(visit, step, combine, width):
        parts.append(part)
        held += len(part.rows)
        if held > (3 * count + 20_000 if pool.shape[2] < _WIDE else 1.5 * count):
            parts, held = [_best_of(parts, count, skip)], count
            cut = parts[0].ceiling
        monitor.report("Scanning the pool", min(1.0, stop / len(pool)))
    return _best_of(parts, count, skip)


def _best_of(parts: list[Shortlist], count: int, skip: Ints) -> Shortlist:
    rows, scores = Rows.join(*(part.rows for part in parts)), np.concatenate([part.scores for part in parts])
    allowed = np.flatnonzero(~is_member(rows.indices, skip))
    # Each score is raised in its last digits, so that ties are not all won by the first rows of the pool.
    keys = (scores + uniform_by_row(rows.indices) * (np.abs(scores) * _JITTER + _TINY))[allowed]
    cut = max(part.ceiling for part in parts)
    if len(keys) > count:
        cut = max(cut, float(np.partition(keys, -count - 1)[-count - 1]))
    keep = keys > cut
    keep[np.flatnonzero(keys == cut)[: count - np.count_nonzero(keep)]] = True
    return Shortlist(rows[allowed[keep]], scores[allowed[keep]], cut)


def uniform_by_row(indices: Ints, salt: int = 0) -> Floats:
    """Return a number in [0, 1) for each position, as if random, and however the pool is split (SplitMix64)."""
    mixed = indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(salt)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(multiplier)
    return (mixed >> np.uint64(11)) * 2.0**-53
