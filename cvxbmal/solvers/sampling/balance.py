"""How far a random draw can stray from its mean use of each limit, and a draw that strays little.

Quotas on two groupings can always be met exactly. Any other limit, such as a budget, is held until the last few rows,
and needs a reserve for those. The reserve is about the largest cost among them. So the dearest rows are drawn first,
and the chances of the others are moved to make up the difference. That move has mean 0, so it leaves every chance as it
was.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from cvxbmal.core.arrays import TINY, Bools, Floats, Ints
from cvxbmal.solvers.sampling.cube import cube, is_indicator, is_undecided, is_whole

_BLOCK_ROWS = 8192


@dataclass(frozen=True, eq=False)
class Balance:
    """Limits lower ≤ A u ≤ upper on a sample u, sorted into those that a draw can meet exactly and the rest.

    Attributes:
        A: Sparse rows, of which the first counts the whole sample. A row that only counts has entries of 1.
        lower: Rounded up, for a row that counts. `upper` is likewise rounded down.
        counting: The rows that only count.
        exact: Those of them that fall into two laminar families.
        span: The most rows that must be swapped at once, to change the sample and keep those counts.
    """

    A: Any
    lower: Floats
    upper: Floats
    counting: Bools
    exact: Bools
    span: int

    @staticmethod
    def of(A: Any, lower: Floats, upper: Floats) -> "Balance":
        A = scipy.sparse.csr_array(A)
        A.eliminate_zeros()
        counting, units = is_indicator(A), np.ones(A.shape[0])
        filled = counting & (np.diff(A.indptr) > 0)
        units[filled] = A.data[A.indptr[:-1][filled]]
        A.data = A.data / np.repeat(units, np.diff(A.indptr))
        lower, upper = np.where(units > 0, [lower, upper], [upper, lower]) / units
        lower, upper = np.where(counting, [np.ceil(lower - 1e-9), np.floor(upper + 1e-9)], [lower, upper])
        # Limits that leave no room for a reserve come first.
        sizes = np.diff(A.indptr)
        rows = [j for j in np.lexsort((np.arange(len(sizes)), upper - np.maximum(lower, 0) > 2)) if counting[j] and j]
        families = _laminar_families(A, rows)
        exact = np.isin(np.arange(len(sizes)), [0, *families[0], *families[1]])
        span = min(len(each) + (not each or not A[each].sum(axis=0).all()) for each in families)
        return Balance(A, lower, upper, counting, exact, int(span))

    def prepared(self, chances: Floats) -> "BalancedDraw":
        """Return the draw of these chances that needs the least reserve."""
        undecided, whole = is_undecided(chances), bool(is_whole(chances.sum()))
        none, reserve = np.zeros(len(chances), dtype=bool), self._deviations(undecided, whole)
        best = BalancedDraw(self, chances, none, 0.0, reserve)
        for dear in self._dear_sets(undecided):
            cheap = undecided & ~dear
            if np.all((theirs := self._deviations(cheap, whole)) >= best.reserve):
                break
            ours = self._deviations(dear, False)
            if share := self._share_made_up(chances * cheap, dear, ours):
                found = BalancedDraw(self, chances, dear, share, theirs + (1 - share) * ours * ~self.counting)
                best = min(best, found, key=lambda draw: (draw.reserve / np.maximum(reserve, TINY)).sum())
        return best

    def _deviations(self, rows: Bools, whole: bool) -> Floats:
        """Return the most by which the cube method, on these rows, can miss each total that is not exact.

        It lets the totals go on a face with no more dimensions than they have. The vertex that it ends at is then
        within so many swaps of `span` rows, of one for one if the sample's size is `whole`.
        """
        found, totals = np.zeros(len(self.exact)), self.A[~self.exact][:, rows]
        if 0 in totals.shape:
            return found
        most, least = totals.max(axis=1).toarray().ravel(), totals.min(axis=1).toarray().ravel()
        ranges = most - least if whole else np.maximum(most, 0) - np.minimum(least, 0)
        held = scipy.sparse.vstack([totals, np.full((1, totals.shape[1]), 1.0 * whole)])
        rank = np.linalg.matrix_rank(_correlations((held @ held.T).toarray())[0], hermitian=True) - whole
        found[~self.exact] = np.minimum(rank * self.span * ranges, abs(totals).sum(axis=1))
        return found

    @cached_property
    def _dearness(self) -> Floats:
        """Each row's largest coefficient in a limit that does more than count, over the median of those."""
        priced = abs(self.A[~self.counting])
        if not priced.shape[0]:
            return np.zeros(self.A.shape[1])
        sizes = (scipy.sparse.diags_array(1 / priced.mean(axis=1)) @ priced).max(axis=0).toarray().ravel()
        return sizes / np.median(sizes[sizes > 0])

    @cached_property
    def made_up(self) -> Any:
        """The rows of A whose sums the cheap rows make up. A size with no upper limit is left to go where it will."""
        return (
            scipy.sparse.diags_array(np.append(1.0 * np.isfinite(self.upper[0]), np.ones(len(self.upper) - 1))) @ self.A
        )

    def _dear_sets(self, undecided: Bools) -> Iterator[Bools]:
        """Yield ever fewer of the dearest rows."""
        threshold = 1.0
        while (dear := undecided & (self._dearness > threshold)).any():
            yield dear
            threshold = max(np.sqrt(2) * threshold, self._dearness[dear].min())

    def _share_made_up(self, chances: Floats, dear: Bools, deviations: Floats) -> float:
        """Return how much of the dear rows' deviations these chances can make up, besides all that of the counts."""
        (weights, inverse, fixed), columns = self.correction(chances), self.made_up.T.tocsr()
        sizes = abs(columns[dear]) @ np.abs(fixed).max(axis=1, initial=0)
        counting = self.counting
        if any(
            np.any(np.abs(columns[dear] @ (fixed * part[:, None])) > 1e-7 * sizes[:, None])
            for part in (counting, ~counting)
        ):
            return 0.0
        counts, totals = np.where(self.exact, self.made_up @ dear > 0, deviations) * counting, deviations * ~counting
        effects = [(inverse * each)[:, each > 0] for each in (counts, totals)]
        movable, share = np.flatnonzero(chances), 1.0
        for rows in np.array_split(movable, 1 + len(movable) // _BLOCK_ROWS):
            by_counts, by_totals = (np.abs(columns[rows] @ each).sum(axis=1) for each in effects)
            room = np.minimum(chances[rows], 1 - chances[rows]) / weights[rows] - by_counts
            share = np.min(room / np.maximum(by_totals, 1e-100), initial=share)
        return max(float(share), 0.0)

    def correction(self, chances: Floats) -> tuple[Floats, Floats, Floats]:
        """Return w and K such that adding w · Aᵀ K δ to these chances adds δ to their sums.

        Return also, as columns, the combinations of sums that these rows cannot change.
        """
        weights = np.minimum(chances, 1 - chances) / np.maximum(self._dearness, 1.0)
        gram, units = _correlations((self.made_up * weights @ self.made_up.T).toarray())
        values, vectors = np.linalg.eigh(gram)
        seen, vectors = values > 1e-10, units[:, None] * vectors
        return weights, vectors[:, seen] / values[seen] @ vectors[:, seen].T, vectors[:, ~seen]


@dataclass(frozen=True, eq=False)
class BalancedDraw:
    """A draw whose use of each limit is within `reserve` of its mean, or for an exact one, its mean rounded.

    The `dear` rows are drawn first, and the others make up this `share` of what that does to the totals.
    """

    balance: Balance
    chances: Floats
    dear: Bools
    share: float
    reserve: Floats

    @property
    def binding(self) -> Bools:
        """Which limits leave the chances no room beyond about their reserve."""
        use, balance = self.balance.A @ self.chances, self.balance
        return np.minimum(balance.upper - use, use - balance.lower) <= 1.5 * self.reserve + 1e-6 * np.abs(use)

    def __call__(self, order: Ints, rng: np.random.Generator) -> Bools:
        A, exact, x = self.balance.A, self.balance.exact, self.chances.copy()
        if self.dear.any():
            weights, inverse, _ = self.balance.correction(x * (is_undecided(x) & ~self.dear))
            x[self.dear] = cube(x * self.dear, order, A[exact], A[~exact], rng)[self.dear]
            x += weights * (
                inverse
                @ (np.where(self.balance.counting, 1.0, self.share) * (A @ (self.chances - x)))
                @ self.balance.made_up
            )
        return cube(x, order, A[exact], A[~exact], rng)


def _laminar_families(A: Any, rows: list[int]) -> tuple[list[int], list[int]]:
    """Deal these sets into two families, in each of which any two are disjoint or nested. Some may fit in neither."""
    overlaps = (A[rows] @ A[rows].T).toarray() if rows else np.zeros((0, 0))
    crossing = (overlaps > 0) & (overlaps < np.minimum.outer(overlaps.diagonal(), overlaps.diagonal()))
    first, second = list[int](), list[int]()
    for j in range(len(rows)):
        for family in (first, second):
            if not crossing[j, family].any():
                family.append(j)
                break
    return [rows[j] for j in first], [rows[j] for j in second]


def _correlations(gram: Floats) -> tuple[Floats, Floats]:
    units = 1 / np.sqrt(np.where(gram.diagonal() > TINY, gram.diagonal(), 1.0))
    return gram * np.outer(units, units), units
