"""The rows that a random batch is drawn from. A large table is first thinned in one scan, so memory stays bounded.

Thinning is by priority sampling (Duffield, Lund and Thorup, 2007). A row's chance is then that of being a candidate,
times that of being drawn from among them, and a sum over the table is a weighted sum over the candidates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.feasible.limits import Limits
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.scans import best_rows, uniform_by_row
from cvxbmal.study.sample.sample import Sample

# Every row's priority is raised by this share of the typical importance, and its cost by this share of the mean.
_LIFT, _COST_LIFT = 0.1, 0.02


@dataclass(frozen=True)
class Candidates:
    """Unlabelled rows in the table's order, with their rows X of the model matrix, and their chances of being here."""

    rows: Ints
    X: Floats
    chances: Floats

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_whole(self) -> bool:
        return bool(np.all(self.chances == 1))


@dataclass(frozen=True)
class Thinning:
    """A way to thin a table that keeps the rows which the best chances would favour.

    Attributes:
        importance: For rows of X, with a mean square of about 1. It makes `width` numbers of each row.
        boosts: A factor on it for each row of the table, from costs and quotas.
    """

    sample: Sample
    importance: Callable[[Floats], Floats]
    width: int
    boosts: Floats | None
    monitor: Monitor

    def __call__(self, count: int, rng: np.random.Generator) -> Candidates:
        salt, importance, boosts = int(rng.integers(2**63)), self.importance, self.boosts
        matrix, unavailable = self.sample.matrix, self.sample.unavailable

        def priority(rows: range, X: Floats) -> Floats:
            sizes = (importance(X[:, 0]) + _LIFT) * (1.0 if boosts is None else boosts[rows.start : rows.stop])
            return sizes / (1 - uniform_by_row(np.arange(rows.start, rows.stop), salt))

        found = best_rows(matrix.pool, priority, count, unavailable, self.monitor, width=self.width)
        sizes, order = found.scores * (1 - uniform_by_row(found.rows.indices, salt)), np.argsort(found.rows.indices)
        rows = found.rows[order]
        return Candidates(rows.indices, rows.factors[:, 0], (sizes / np.maximum(sizes, found.ceiling))[order])


def boosts_for(limits: Limits, cost: Floats | None, sizes: Floats | None = None) -> Floats | None:
    """Return a factor on any `sizes` that favours cheap rows, and gives even a small group of a quota its share."""
    budgets, groups = limits.budgets, np.zeros(len(limits))
    prices = [*([] if cost is None else [cost]), *map(limits.coefficients, budgets)]
    for j, (part, own) in enumerate(zip(limits.parts, limits.spans, strict=True)):
        if j not in budgets and part.min() >= 0:
            needs = np.maximum(limits.lower[own] * limits.scale[own], 0.0)
            shares = 1 / len(needs) + needs / (needs.sum() or 1.0)
            groups[own] = shares * part.shape[1] / np.maximum(np.ravel(part.sum(axis=1)), 1e-9) * limits.scale[own]
    if not (prices or groups.any()):
        return sizes
    price = sum(each / (each.mean() or 1.0) for each in prices) / len(prices) + _COST_LIFT if prices else 1.0
    return (1 + (limits.shift(groups) if groups.any() else 0.0)) / np.sqrt(price) * (1.0 if sizes is None else sizes)
