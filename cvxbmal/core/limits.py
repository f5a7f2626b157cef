"""Linear limits on a selection, lower ≤ A u ≤ upper, over the whole pool."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

from cvxbmal.core.arrays import Bools, Floats, Ints, real_array
from cvxbmal.core.errors import InputError

Constraints = scipy.optimize.LinearConstraint | Sequence[scipy.optimize.LinearConstraint]

MOST_LIMITS = 2000
# A sum of floats is met "exactly" if it is within this share of the limit.
EXACT = 1e-13
_MOST_DENSE = 24


class NamedConstraint(scipy.optimize.LinearConstraint):
    """A constraint whose rows have names for messages."""

    def __init__(self, A: Any, lower: Floats, upper: Floats, title: str, names: list[str]) -> None:
        super().__init__(A, lower, upper)
        self.title, self.names = title, names

    def ruled_out(self, n: float, unavailable: Ints) -> Ints:
        """Return the rows that no selection can have, or raise an error if plainly there is no selection."""
        return np.arange(0)


@dataclass(frozen=True, eq=False)
class Limits:
    """The solvers see each row of A, and its bounds, divided by its `scale`. Their multipliers are for those.

    Attributes:
        parts: The blocks of A, dense or sparse by column, as they were given.
        reach: The largest coefficient of each row, once scaled.
    """

    sources: Sequence[Any] = ()
    parts: Sequence[Any] = ()
    names: Sequence[str] = ()
    lower: Floats = field(default_factory=lambda: np.zeros(0))
    upper: Floats = field(default_factory=lambda: np.zeros(0))
    scale: Floats = field(default_factory=lambda: np.zeros(0))
    reach: Floats = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def of(constraints: Any, n_rows: int) -> "Limits":
        sources = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
        if constraints is None or not sources:
            return Limits()
        parts, names, sides = [], list[str](), []
        for j, source in enumerate(sources):
            title = getattr(source, "title", f"constraints[{j}]")
            parts.append(A := _matrix(source, title, n_rows))
            names += getattr(source, "names", [f"row {i} of {title}" for i in range(A.shape[0])])
            if len(names) > MOST_LIMITS:
                raise InputError(f"There are more than {MOST_LIMITS:,} limits: merge groups, or drop some.")
            sides.append([*np.broadcast_arrays(source.lb, source.ub, np.zeros(A.shape[0]))[:2], *_sizes(A)])
        lower, upper, scale, reach = (np.concatenate(side) for side in zip(*sides, strict=True))
        for j in np.flatnonzero(~np.isfinite(scale) | np.isnan(lower) | np.isnan(upper))[:1]:
            raise InputError(f"There is NaN or infinity in {names[j]}: every coefficient must be a number.")
        return Limits(sources, parts, names, lower / scale, upper / scale, scale, reach / scale)

    def __len__(self) -> int:
        return len(self.names)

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
        if len(self) <= _MOST_DENSE:
            return np.hstack([dense(block) for block in blocks]) / self.scale
        return (scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks]) / self.scale).tocsr()

    def use(self, indices: Ints) -> Floats:
        """Return A x for the sample, in the user's units."""
        return np.concatenate([np.zeros(0), *(np.ravel(part[:, indices].sum(axis=1)) for part in self.parts)])

    def broken(self, indices: Ints) -> Bools:
        used = self.use(indices) / self.scale
        margin = EXACT * np.maximum(np.abs(used), 1.0)
        return (used < self.lower - margin) | (used > self.upper + margin)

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


def _sizes(A: Any) -> tuple[Floats, Floats]:
    """Return a power of 2 near each row's typical coefficient, and a bound on its largest."""
    if scipy.sparse.issparse(A):
        sizes = np.abs(A.data)
        if sizes.size and sizes.min() == sizes.max() > 0:
            means = largest = np.full(A.shape[0], sizes[0])
        else:
            sums, counts = (np.bincount(A.indices, weights, A.shape[0]) for weights in (sizes, None))
            means, largest = sums / np.maximum(counts, 1), np.ravel(dense(abs(A).max(axis=1)))
    else:
        sizes = np.abs(A)
        means, largest = sizes.sum(axis=1) / np.maximum(np.count_nonzero(sizes, axis=1), 1), sizes.max(axis=1)
    return np.exp2(np.round(np.log2(np.where(means == 0, 1.0, means)))), largest
