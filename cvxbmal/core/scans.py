"""The passes made over a whole pool. Each also finds any NaN or infinity in it."""

from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats, Ints, is_member
from cvxbmal.core.errors import InputError
from cvxbmal.core.information import flat, information, sensitivity, transform, triangular_root
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pool import Pool, require_finite


@dataclass(frozen=True)
class Rows:
    """Some rows of the pool, in memory: their positions (m,) and factors (m, r, k)."""

    indices: Ints
    factors: Floats

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, which: Ints) -> "Rows":
        return Rows(self.indices[which], self.factors.take(which, axis=0))

    @staticmethod
    def join(*parts: "Rows") -> "Rows":
        return Rows(np.concatenate([p.indices for p in parts]), np.concatenate([p.factors for p in parts]))


@dataclass(frozen=True)
class Shortlist:
    """The best rows of a scan, their scores, and a ceiling on the score of every other row."""

    rows: Rows
    scores: Floats
    ceiling: float


def _checked_sensitivity(positions: range, factors: Floats, B: Floats) -> Floats:
    with np.errstate(all="ignore"):
        scores = sensitivity(factors, B)
    # A bad entry spoils its row's score, unless B ignores its column and BLAS skips the product.
    if not (scores.max() < np.inf and B.any(axis=1).all()):
        require_finite(positions, factors)
        if not np.isfinite(scores).all():
            raise InputError(
                f"Row {positions[int(np.isfinite(scores).argmin())]} of pool is so much larger than the "
                "others that its information overflows: correct or remove it."
            )
    return scores


def all_sensitivities(pool: Pool, B: Floats) -> Floats:
    """Return ‖F_i B‖² for every row."""
    scores = np.empty(len(pool))
    for rows, part in pool.scan(lambda rows, factors: (rows, _checked_sensitivity(rows, factors, B))):
        scores[rows.start : rows.stop] = part
    return scores


def pool_root(pool: Pool, monitor: Monitor, weights: Floats | None = None) -> Floats:
    """Return triangular R with RᵀR = Σ w_i F_iᵀ F_i over the whole pool, w being 1 unless given."""

    def visit(rows: range, factors: Floats) -> tuple[range, Floats]:
        require_finite(rows, factors)
        if weights is not None:
            factors = factors * np.sqrt(weights[rows.start : rows.stop])[:, None, None]
        return rows, triangular_root(flat(factors))

    root = np.zeros((0, pool.shape[2]))
    for rows, part in pool.scan(visit):
        root = triangular_root(root, part)
        monitor.report("Reading the pool", rows.stop / len(pool))
    return root


def whitened_information(pool: Pool, T: Floats, monitor: Monitor) -> Floats:
    """Return Tᵀ (Σ F_iᵀ F_i) T over the whole pool. It is several times faster than `pool_root`."""

    def visit(rows: range, factors: Floats) -> tuple[range, Floats]:
        with np.errstate(all="ignore"):
            part = information(transform(factors, T))
        if not np.isfinite(part).all():
            _checked_sensitivity(rows, factors, T)
        return rows, part

    total = np.zeros((T.shape[1], T.shape[1]))
    for rows, part in pool.scan(visit):
        total += part
        monitor.report("Reading the pool", rows.stop / len(pool))
    return total


def top_rows(
    pool: Pool, B: Floats, count: int, skip: Ints, monitor: Monitor, *, floor: float = -1.0, step: int = 1
) -> Shortlist:
    """Return the `count` rows with the largest ‖F_i B‖².

    Rows in the sorted array `skip` are neither returned nor covered by the ceiling. Rows that score
    at most `floor` are not returned, so a good guess at the ceiling saves much copying.
    """
    cut = floor

    def visit(positions: range, factors: Floats) -> tuple[int, Rows, Floats]:
        scores = _checked_sensitivity(positions, factors, B)
        # `cut` may lag behind the loop below, which only lets more rows through.
        near = (scores >= cut * (1 - 2 * _JITTER) - _TINY).nonzero()[0]
        return positions.stop, Rows(positions.start + near * step, factors[near]), scores[near]

    def best(parts: list[tuple[Rows, Floats]]) -> tuple[Rows, Floats]:
        nonlocal cut
        rows, scores = Rows.join(*(part[0] for part in parts)), np.concatenate([part[1] for part in parts])
        keys = _spread_ties(scores, rows.indices)
        keys[is_member(rows.indices, skip)] = -np.inf
        if len(keys) > count:
            cut = max(cut, float(np.partition(keys, -count - 1)[-count - 1]))
        keep = keys > cut
        keep[np.flatnonzero(keys == cut)[: count - np.count_nonzero(keep)]] = True
        return rows[np.flatnonzero(keep)], scores[keep]

    parts, held = [], 0
    for stop, rows, scores in pool.scan(visit, step):
        parts.append((rows, scores))
        held += len(rows)
        if held > 3 * count + 20_000:
            parts, held = [best(parts)], count
        monitor.report("Scanning the pool", min(1.0, stop / len(pool)))
    rows, scores = best(parts)
    return Shortlist(rows, scores, max(cut, 0.0))


_JITTER = 2.0**-43
_TINY = 1e-290


def _spread_ties(scores: Floats, indices: Ints) -> Floats:
    """Raise each score in its last digits, so that ties are not all won by the first rows of the pool."""
    mixed = indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return scores + (mixed >> np.uint64(11)) * 2.0**-53 * (scores * _JITTER + _TINY)
