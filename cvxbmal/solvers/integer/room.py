"""Which swaps keep the limits."""

import numpy as np

from cvxbmal.core.arrays import Bools, Floats, Ints, ranges
from cvxbmal.core.feasible.limits import EXACT
from cvxbmal.core.feasible.polytope import Polytope

# Speed: a limit with more than this share of the rows is broad, and is tried on every pair of them.
_BROAD_SHARE = 0.125


class Room:
    """What the limits have left on each side, as swaps are made among some rows of a region.

    Most pairs of rows share no narrow limit. So what a swap breaks is what its two rows would break alone, corrected
    for the few limits that they do share.
    """

    def __init__(self, region: Polytope, counts: Ints, rows: Ints) -> None:
        A, used = region.A[rows], region.use(counts.astype(np.float64))
        margin = EXACT / 4 * np.maximum(np.abs(used), 1.0)
        self._above, self._below = region.upper - used + margin, region.lower - used - margin
        if region.is_sparse:
            places, limits, values = np.repeat(np.arange(len(rows)), np.diff(A.indptr)), A.indices, A.data
        else:
            places, limits = A.nonzero()
            values = A[places, limits]
        sizes = np.bincount(limits, minlength=len(used))
        broad = sizes > _BROAD_SHARE * len(rows)
        self._broad, kept = np.flatnonzero(broad), ~broad[limits]
        self._columns = np.zeros((len(self._broad), len(rows)))
        self._columns[np.searchsorted(self._broad, limits[~kept]), places[~kept]] = values[~kept]
        self._spans = np.ptp(self._columns, axis=1)
        # The entries of the narrow limits are held by row, and again by limit.
        places, self._limits, self._values = places[kept], limits[kept].astype(np.intp), values[kept]
        self._starts, self._sizes = np.searchsorted(places, np.arange(len(rows) + 1)), sizes * ~broad
        order = np.argsort(self._limits)
        self._members, self._amounts, self._ends = places[order], self._values[order], np.cumsum(self._sizes)

    def barred(self, leaving: Ints) -> Bools:
        """Return whether swapping each of these places, for each of the rows, would break a limit."""
        barred = (
            self._by_narrow(leaving) if len(self._values) else np.zeros((len(leaving), len(self._starts) - 1), bool)
        )
        for j, column, span in zip(self._broad, self._columns, self._spans, strict=True):
            if self._above[j] < span:
                barred |= column > (column[leaving] + self._above[j])[:, None]
            if -self._below[j] < span:
                barred |= column < (column[leaving] + self._below[j])[:, None]
        return barred

    def _by_narrow(self, leaving: Ints) -> Bools:
        above, below, size = self._above, self._below, len(self._starts) - 1
        if_added = _outside(self._amounts, below, above, self._sizes)
        lengths = self._starts[leaving + 1] - self._starts[leaving]
        slots, out = np.arange(len(leaving)).repeat(lengths), ranges(self._starts[leaving + 1], lengths)
        limits, values = self._limits[out], self._values[out]
        above, below, sizes = above[limits] + values, below[limits] + values, self._sizes[limits]
        if_removed, into = (above < 0) | (below > 0), ranges(self._ends[limits], sizes)
        together = _outside(self._amounts.take(into), below, above, sizes).astype(np.int16)
        broken = np.add.outer(
            np.bincount(slots[if_removed], minlength=len(leaving)).astype(np.int16),
            np.bincount(self._members[if_added], minlength=size).astype(np.int16),
        )
        pairs = (slots * size).repeat(sizes) + self._members.take(into)
        np.add.at(broken.ravel(), pairs, together - if_added.take(into) - if_removed.repeat(sizes))
        return broken > 0

    def swap(self, old: int, new: int) -> None:
        change = np.zeros(len(self._above))
        change[self._broad] = self._columns[:, new] - self._columns[:, old]
        for row, sign in ((new, 1.0), (old, -1.0)):
            own = slice(self._starts[row], self._starts[row + 1])
            change[self._limits[own]] += sign * self._values[own]
        self._above -= change
        self._below -= change


def _outside(values: Floats, least: Floats, most: Floats, lengths: Ints) -> Bools:
    """Return which values are outside the bounds of their run, for runs of these lengths."""
    return (values > most.repeat(lengths)) | (values < least.repeat(lengths))
