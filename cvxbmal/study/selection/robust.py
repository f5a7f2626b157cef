"""A random draw of exactly n rows, with inclusion probabilities that are optimised and known.

The variance of a weighted fit is about Σ φ_i / π_i, where π_i is row i's chance over all rounds and φ_i its
sensitivity at the whole pool's information. Its minimum has π ∝ √φ between a floor and 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.scans import Rows, best_rows, uniform_by_row
from cvxbmal.study.estimation.weighting import UNIFORM_SHARE
from cvxbmal.study.matrix.model_matrix import ModelMatrix
from cvxbmal.study.sample.design import Design

if TYPE_CHECKING:
    from cvxbmal.constraints import Quota

_LIFT = 0.1
_CANDIDATES_PER_ROW = 16
_LEAST_CANDIDATES = 50_000
_MORE_IF_REWEIGHTED = 3


@dataclass(frozen=True)
class RandomDraw:
    """A draw of rows with unequal, known chances.

    Attributes:
        importance: √φ for rows of X, scaled to a mean square of 1. It makes `width` numbers of each row.
        earlier: The design so far, which gives the chance that each row has had already.
        reweighting: A factor on the importance, given rows' positions and X. It is too dear to compute for every
            row, so a large pool is first thinned without it.
    """

    matrix: ModelMatrix
    unavailable: Ints
    quota: "Quota | None"
    monitor: Monitor
    importance: Callable[[Floats], Floats]
    width: int = 0
    earlier: Design | None = None
    reweighting: Callable[[Ints, Floats], Floats] | None = None

    def draw(self, n: int, rng: np.random.Generator, spread: bool = True) -> tuple[Rows, Floats]:
        """Return n rows in order, and their probabilities."""
        count = max(_LEAST_CANDIDATES, _CANDIDATES_PER_ROW * n) * (
            1 if self.reweighting is None else _MORE_IF_REWEIGHTED
        )
        least, most = (np.zeros(1), np.full(1, n)) if self.quota is None else self.quota.whole_counts(n)
        while True:
            rows, scores, first = self._candidates(count, n, least, rng)
            groups = np.zeros(len(rows), dtype=np.intp) if self.quota is None else self.quota.codes[rows.indices]
            present = np.minimum(most, np.bincount(groups, minlength=len(least)))
            if np.all(present >= least) and present.sum() >= n:
                break
            if count >= len(self.matrix.pool):
                raise InputError("No whole numbers of rows meet the quota: loosen it.")
            count *= 8
        if self.reweighting is not None:
            scores = scores * self.reweighting(rows.indices, rows.factors[:, 0])
        had = np.zeros(len(rows)) if self.earlier is None else self.earlier.chance(rows.indices, rows.factors[:, 0])
        second = self._second_chances(scores, np.minimum(had, 1 - 1e-9), first, groups, n, least, present)
        whitened = rows.factors[:, 0] @ self.matrix.whitener
        order = _spread_order(whitened, len(rows) // n, rng) if spread else rng.permutation(len(rows))
        # Each group's chances stand together, so it gets their sum rounded up or down, which is within its quota.
        chosen = _systematic(second, order[np.argsort(groups[order], kind="stable")], n, rng)
        chosen = chosen[np.argsort(rows.indices[chosen])]
        return rows[chosen], first[chosen] * second[chosen]

    def _candidates(self, count: int, n: int, least: Floats, rng: np.random.Generator) -> tuple[Rows, Floats, Floats]:
        """Thin a large pool in one scan, by priority sampling (Duffield, Lund and Thorup, 2007).

        Return the rows that are left, their importance, and the chance that each had of being left.
        """
        salt, importance, pool = int(rng.integers(2**63)), self.importance, self.matrix.pool
        codes = None if self.quota is None else self.quota.codes
        boosts = (
            None
            if codes is None
            else np.maximum(1.0, least / n * len(pool) / np.maximum(np.bincount(codes + 1)[1:], 1))
        )

        def luck(indices: Ints) -> Floats:
            draws = 1 - uniform_by_row(indices, salt)
            return draws if boosts is None or codes is None else draws / boosts[codes[indices]]

        def priority(rows: range, X: Floats) -> Floats:
            return (importance(X[:, 0]) + _LIFT) / luck(np.arange(rows.start, rows.stop))

        found = best_rows(pool, priority, count, self.unavailable, self.monitor, width=self.width)
        sizes = found.scores * (1 - uniform_by_row(found.rows.indices, salt))
        scores = np.maximum(found.scores * luck(found.rows.indices) - _LIFT, 1e-9)
        return found.rows, scores, sizes / np.maximum(sizes, found.ceiling)

    def _second_chances(
        self, scores: Floats, had: Floats, first: Floats, groups: Ints, n: int, least: Floats, most: Floats
    ) -> Floats:
        """Return chances that sum to n, and that top each row up from the labelled share to a multiple of its score.

        The multiple is the same in every group, but for those whose quota would then be broken.
        """
        floor = UNIFORM_SHARE * n / (len(self.matrix.pool) - len(self.unavailable))

        def chances(log_scale: float, rows: Ints | slice = slice(None)) -> Floats:
            scale = np.exp(log_scale)
            wanted = np.maximum((scale * scores[rows] - had[rows]) / (1 - had[rows]), min(floor, scale))
            return np.minimum(wanted / first[rows], 1.0)

        def counts(log_scale: float) -> Floats:
            return np.clip(np.bincount(groups, chances(log_scale), len(least)), least, most)

        common = _solve(counts, n)
        found, wanted = chances(common), counts(common)
        for group in np.flatnonzero(wanted != np.bincount(groups, found, len(least))):
            rows = np.flatnonzero(groups == group)
            found[rows] = chances(_solve(partial(chances, rows=rows), wanted[group]), rows)
        return found


def _solve(parts: Callable[[float], Floats], total: float) -> float:
    """Return the log scale at which the parts, which rise with it, sum to `total`."""

    def excess(log_scale: float) -> float:
        return float(parts(log_scale).sum()) - total

    low, high = (-12.0, 3.0) if excess(-12.0) < 0 < excess(3.0) else (-200.0, 200.0)
    if excess(high) <= 0 or excess(low) >= 0:
        return high if excess(high) <= 0 else low
    return scipy.optimize.brentq(excess, low, high, xtol=1e-14, maxiter=500)


def _spread_order(whitened: Floats, leaf: int, rng: np.random.Generator) -> Ints:
    """Return an order in which neighbours are alike, so that a systematic draw is spread over the predictors."""
    shuffle = rng.permutation(len(whitened))
    tree = scipy.spatial.cKDTree(np.tanh(whitened[shuffle] / 1.5), max(4, leaf))
    return shuffle[tree.indices]


def _systematic(chances: Floats, order: Ints, n: int, rng: np.random.Generator) -> Ints:
    """Lay the chances end to end, and take the rows under n evenly spaced marks."""
    sure, open_ = order[chances[order] >= 1], order[(chances[order] < 1) & (chances[order] > 1e-50)]
    if len(sure) >= n:
        return sure[:n]
    ends = np.cumsum(chances[open_])
    marks = (np.arange(n - len(sure)) + rng.random()) * (ends[-1] / (n - len(sure)))
    steps = np.arange(len(marks))
    hit = np.maximum.accumulate(np.searchsorted(ends, marks) - steps)  # rounding must not give a row twice
    return np.concatenate([sure, open_[np.minimum(hit, len(open_) - len(marks)) + steps]])
