"""A random draw of exactly n rows, with inclusion probabilities that are optimised and known.

The variance of a weighted fit is about Σ φ_i / π_i, where π_i is row i's chance over all rounds and φ_i its
sensitivity at the whole pool's information. Its minimum has π ∝ √φ between a floor and 1.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import scipy.spatial

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.scans import Rows, best_rows, uniform_by_row
from cvxbmal.study.design import Design

_UNIFORM_SHARE = 0.1
_CANDIDATES_PER_ROW = 16
_LEAST_CANDIDATES = 50_000


def robust_draw(
    design: Design,
    importance: Callable[[Floats], Floats],
    width: int,
    n: int,
    unavailable: Ints,
    labelled_share: float,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Rows, Floats]:
    """Return n rows in order, and their probabilities.

    `importance` gives √φ for rows of X, scaled to a mean square of 1, and makes `width` numbers of each.
    """
    rows, scores, first = _candidates(design, importance, width, n, unavailable, rng, monitor)
    floor = _UNIFORM_SHARE * n / (len(design.pool) - len(unavailable))
    second = _second_chances(scores, first, n, floor, labelled_share)
    order = _spread_order(rows.factors[:, 0] @ design.whitener, len(rows) // n, rng)
    chosen = _systematic(second, order, n, rng)
    chosen = chosen[np.argsort(rows.indices[chosen])]
    return rows[chosen], first[chosen] * second[chosen]


def _candidates(
    design: Design,
    importance: Callable[[Floats], Floats],
    width: int,
    n: int,
    unavailable: Ints,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Rows, Floats, Floats]:
    """Thin a large pool in one scan, by priority sampling (Duffield, Lund and Thorup, 2007).

    Return the rows that are left, their importance, and the chance that each had of being left.
    """
    salt = int(rng.integers(2**63))

    def luck(indices: Ints) -> Floats:
        return 1 - uniform_by_row(indices, salt)

    def priority(rows: range, X: Floats) -> Floats:
        return (importance(X[:, 0]) + 0.1) / luck(np.arange(rows.start, rows.stop))

    count = max(_LEAST_CANDIDATES, _CANDIDATES_PER_ROW * n)
    found = best_rows(design.pool, priority, count, unavailable, monitor, width=width)
    sizes = found.scores * luck(found.rows.indices)
    return found.rows, np.maximum(sizes - 0.1, 1e-9), sizes / np.maximum(sizes, found.ceiling)


def _second_chances(scores: Floats, first: Floats, n: int, floor: float, share: float) -> Floats:
    """Return chances that sum to n, and that top each row up from `share` to a multiple of its score."""

    def chances(log_scale: float) -> Floats:
        return np.minimum(np.maximum((np.exp(log_scale) * scores - share) / (1 - share), floor) / first, 1.0)

    if n >= len(scores):
        return np.ones(len(scores))
    return chances(scipy.optimize.brentq(lambda log_scale: chances(log_scale).sum() - n, -60, 60, xtol=1e-13))


def _spread_order(whitened: Floats, leaf: int, rng: np.random.Generator) -> Ints:
    """Return an order in which neighbours are alike, so that a systematic draw is spread over the predictors."""
    shuffle = rng.permutation(len(whitened))
    tree = scipy.spatial.cKDTree(np.tanh(whitened[shuffle] / 1.5), max(4, leaf))
    return shuffle[tree.indices]


def _systematic(chances: Floats, order: Ints, n: int, rng: np.random.Generator) -> Ints:
    """Lay the chances end to end, and take the rows under n evenly spaced marks."""
    sure, open_ = order[chances[order] >= 1], order[chances[order] < 1]
    if len(sure) >= n:
        return sure[:n]
    ends = np.cumsum(chances[open_])
    marks = (np.arange(n - len(sure)) + rng.random()) * (ends[-1] / (n - len(sure)))
    steps = np.arange(len(marks))
    hit = np.maximum.accumulate(np.searchsorted(ends, marks) - steps)  # rounding must not give a row twice
    return np.concatenate([sure, open_[np.minimum(hit, len(open_) - len(marks)) + steps]])
