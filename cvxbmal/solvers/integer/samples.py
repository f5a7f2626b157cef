"""A sample of whole rows, valued exactly."""

from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows


@dataclass(frozen=True)
class ExactDesign:
    """Sorted positions in the pool, their factors, their log value, and its allowance for rounding error."""

    indices: Ints
    factors: Floats
    log_value: float
    slack: float


def sample_of(objective: Objective, rows: Rows, counts: Ints) -> ExactDesign:
    """Return the sample with these uses of the rows."""
    used = np.flatnonzero(counts)
    used = used[np.argsort(rows.indices[used])]
    taken = rows[np.repeat(used, counts[used])]
    return ExactDesign(
        taken.indices, taken.factors, *objective.log_value(rows.factors[used], counts[used].astype(np.float64))
    )


def best_allowed(objective: Objective, samples: list[ExactDesign]) -> ExactDesign | None:
    """Return the best of the samples that keep the limits, as judged in the caller's own units."""
    ranked = sorted(samples, key=lambda each: each.log_value)
    return next((each for each in ranked if not objective.problem.limits.broken(each.indices).any()), None)
