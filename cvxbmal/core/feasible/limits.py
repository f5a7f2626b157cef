"""Linear limits on a selection, lower ≤ A u ≤ upper, over the whole pool."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy

from cvxbmal.core.arrays import Bools, Floats, Ints, real_array
from cvxbmal.core.errors import InputError, StudyWarning, listing
from cvxbmal.core.pools.matching import RowLabels, in_row_order, looks_sorted

Constraints: TypeAlias = "scipy.optimize.LinearConstraint | Sequence[scipy.optimize.LinearConstraint]"

MOST_LIMITS = 2000
# A sum of floats is met "exactly" if it is within this share of the limit.
EXACT = 1e-13
# Speed: so many limits are held as a dense matrix, or so many if it would be filled to more than this share.
_MOST_DENSE, _MOST_IF_FILLED, _DENSE_SHARE = 24, 100, 0.3


@dataclass(frozen=True, eq=False)
class Limits:
    """The solvers see each row of A, and its bounds, divided by its `scale`. Their multipliers are for those.

    Attributes:
        parts: The blocks of A, dense or sparse by column, as they were given.
        reach: For a row of mixed signs, whose sum can cancel, its largest scaled coefficient. Otherwise 1.
    """

    sources: Sequence[Any] = ()
    parts: Sequence[Any] = ()
    names: Sequence[str] = ()
    lower: Floats = field(default_factory=lambda: np.zeros(0))
    upper: Floats = field(default_factory=lambda: np.zeros(0))
    scale: Floats = field(default_factory=lambda: np.zeros(0))
    reach: Floats = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def of(constraints: Any, n_rows: int, n: float, labels: RowLabels | None = None) -> "Limits":
        if isinstance(constraints, Limits):
            return constraints
        given = constraints if isinstance(constraints, list | tuple) else [constraints]
        sources = [_matched(source, n_rows, labels) for source in given]
        if constraints is None or not sources:
            return Limits()
        parts, names, sides = [], list[str](), []
        for j, source in enumerate(sources):
            title = getattr(source, "title", f"constraints[{j}]")
            parts.append(A := _matrix(source, title, n_rows))
            names += getattr(source, "names", [f"row {i} of {title}" for i in range(A.shape[0])])
            if len(names) > MOST_LIMITS:
                raise InputError(f"There are more than {MOST_LIMITS:,} limits: merge groups, or drop some.")
            sides.append([*np.broadcast_arrays(source.lb, source.ub, np.zeros(A.shape[0]))[:2], *_extremes(A)])
        lower, upper, least, most, typical = (np.concatenate(side) for side in zip(*sides, strict=True))
        for j in np.flatnonzero(~np.isfinite(least + most) | np.isnan(lower) | np.isnan(upper))[:1]:
            raise InputError(f"There is NaN or infinity in {names[j]}: every coefficient must be a number.")
        # The unit is what one chosen row may use, so that tolerances are relative however skewed the coefficients.
        mixed, sizes = (least < 0) & (most > 0), np.abs([lower, upper])
        bound = np.where(sizes > 0, sizes, np.inf).min(axis=0)
        unit = np.where(mixed, typical, np.minimum(typical, bound / n))
        scale = np.exp2(np.round(np.log2(np.where(least == most, np.minimum(typical, bound), unit))))
        reach = np.where(mixed, np.maximum(most, -least) / scale, 1.0)
        return Limits(sources, parts, names, lower / scale, upper / scale, scale, reach)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def spans(self) -> list[slice]:
        """The limits that each of the `parts` holds."""
        ends = np.cumsum([0, *(part.shape[0] for part in self.parts)]).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def budgets(self) -> list[int]:
        """Which `parts` are one sum of costs, with a most that it may come to."""
        singles = (
            j for j, own in enumerate(self.spans) if len(self.upper[own]) == 1 and np.isfinite(self.upper[own][0])
        )
        return [j for j in singles if self.parts[j].min() >= 0 and not getattr(self.sources[j], "splits", False)]

    def coefficients(self, part: int) -> Floats:
        return dense(self.parts[part])[0]

    def shift(self, multipliers: Floats) -> Floats:
        """Return Aᵀ μ: what the limits charge each of the N rows."""
        groups = np.split(multipliers / self.scale, np.cumsum([part.shape[0] for part in self.parts])[:-1])
        first, *others = (group @ part for group, part in zip(groups, self.parts, strict=True))
        for other in others:
            first += other
        return first

    def of_rows(self, indices: Ints) -> Any:
        """Return the scaled coefficients of these rows (len(indices), m): dense, or sparse if m is large."""
        blocks = [part[:, indices].T for part in self.parts]
        entries = sum(block.nnz if scipy.sparse.issparse(block) else np.count_nonzero(block) for block in blocks)
        filled = entries > _DENSE_SHARE * len(indices) * len(self)
        if len(self) <= (_MOST_IF_FILLED if filled else _MOST_DENSE):
            return np.hstack([dense(block) for block in blocks]) / self.scale
        A = scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], format="csr")
        A.sum_duplicates()
        A.data /= self.scale[A.indices]
        return A

    def use(self, indices: Ints) -> Floats:
        """Return A x for the sample, in the user's units."""
        return np.concatenate([np.zeros(0), *(np.ravel(part[:, indices].sum(axis=1)) for part in self.parts)])

    def broken(self, indices: Ints) -> Bools:
        return self.outside(self.use(indices) / self.scale)

    def outside(self, used: Floats, which: Ints | slice = slice(None)) -> Bools:
        """Return whether each scaled use breaks its limit, by more than rounding error."""
        margin = EXACT * np.maximum(np.abs(used), 1.0)
        return (used < self.lower[which] - margin) | (used > self.upper[which] + margin)

    def beyond_reach(self) -> Ints:
        """Return the rows that alone would break a limit with no negative coefficient, such as a budget."""
        found = [np.arange(0)]
        for part, own in zip(self.parts, self.spans, strict=True):
            upper = (self.upper * self.scale)[own]
            if part.shape[0] == 1 and part.min() >= 0 and part.max() > upper[0] > 0:
                found.append(np.flatnonzero(dense(part)[0] > upper[0] * (1 + EXACT)))
        return np.unique(np.concatenate(found))

    def active(self, used: Floats) -> tuple[Bools, Bools]:
        """Return which lower limits, and which upper ones, this scaled use reaches."""
        margin = 1e-6 * np.maximum(np.abs(used), 1.0)
        return used <= self.lower + margin, used >= self.upper - margin

    def shadow_prices(self, multipliers: Floats, used: Floats) -> Floats:
        """Return the fall in log value for each unit that one limit alone is loosened.

        If every group of a quota binds, their counts fix n, and a constant can be moved between their
        multipliers and the threshold. The price is then the least that each multiplier can be made.
        """
        signed, (low, high) = multipliers / self.scale, self.active(used)
        prices = np.abs(signed)
        for source, rows in zip(self.sources, self.spans, strict=True):
            if getattr(source, "splits", False) and np.all(low[rows] | high[rows]):
                own = signed[rows]
                least, most = (-own[~low[rows]]).max(initial=-np.inf), (-own[~high[rows]]).min(initial=np.inf)
                prices[rows] = np.abs(own + np.clip(-own, least, most))
        return prices

    def listed(self, which: Iterable[int]) -> str:
        return listing([f"{self.names[j]} {self.wording(j)}" for j in which], most=12)

    def wording(self, j: int) -> str:
        """Return the bounds of one limit, such as "at most 30"."""
        lower, upper = self.lower[j] * self.scale[j], self.upper[j] * self.scale[j]
        if np.isfinite(lower) and np.isfinite(upper):
            return f"exactly {amount(lower)}" if lower == upper else f"from {amount(lower)} to {amount(upper)}"
        return f"at least {amount(lower)}" if np.isfinite(lower) else f"at most {amount(upper)}"


def amount(number: float) -> str:
    return f"{number + 0.0:,.10g}"


def dense(matrix: Any) -> Floats:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _matched(source: Any, n_rows: int, labels: RowLabels | None) -> Any:
    series = getattr(source, "series", None)
    if series is None or len(series) != n_rows:
        return source
    if labels is not None:
        ordered = in_row_order(series, labels, None, "groups" if source.splits else "cost")
        return source if ordered is series else source.remake(ordered)
    if looks_sorted(series):
        warnings.warn(
            f"The Series for {source.title} was sorted, and an array has no index, so it is matched by position. "
            "Pass .sort_index() if the pool was not sorted with it, and .to_numpy() if it was.",
            StudyWarning,
            stacklevel=6,
        )
    return source


def _matrix(source: Any, title: str, n_rows: int) -> Any:
    if not isinstance(source, scipy.optimize.LinearConstraint):
        raise InputError(
            f"{title} is a {type(source).__name__}: use bm.quota, bm.budget or scipy.optimize.LinearConstraint."
        )
    if scipy.sparse.issparse(source.A):
        A = scipy.sparse.csc_array(source.A, dtype=np.float64)
    else:
        A = np.atleast_2d(real_array(source.A, title)).astype(np.float64, copy=False)
    if A.shape[1] != n_rows:
        raise InputError(f"{title} is for {A.shape[1]:,} rows, but there are {n_rows:,}: give one entry for each.")
    return A


def _extremes(A: Any) -> Floats:
    """Return each row's least and greatest coefficient other than 0, and their typical size."""
    if scipy.sparse.issparse(A) and A.nnz and A.data.min() == A.data.max() != 0:
        return np.outer([A.data[0], A.data[0], abs(A.data[0])], np.ones(A.shape[0]))
    if scipy.sparse.issparse(A):
        by_row = A.tocsr()
        A = np.split(by_row.data, by_row.indptr[1:-1])
    found = np.ones((3, len(A)))
    for j, row in enumerate(A):
        if (values := row if row.all() else row[row != 0]).size:
            found[:, j] = values.min(), values.max(), np.median(np.abs(values[:: 1 + len(values) // 1000]))
    return found
