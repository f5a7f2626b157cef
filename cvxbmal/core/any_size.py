"""A problem whose limits decide how many rows are chosen, as one of a fixed size.

A blank row is added, which has no information and uses no limit: the slack variable of Σ u ≤ n. With n the most rows
that the limits could allow, every batch of any size is a sample of n, once it is made up with blanks. The solvers see
M undivided by n, so they compare batches of all sizes fairly, and their bounds hold for all.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InfeasibleError, InputError
from cvxbmal.core.feasible.limits import Limits
from cvxbmal.core.pools.mapped import PaddedPool
from cvxbmal.core.pools.pool import ScenarioPool
from cvxbmal.core.problem import Problem

# Correctness: the most rows are overstated by this share, so that rounding error in a sum of costs loses none.
_ROUNDING = 1e-9


def of_any_size(problem: Problem, constraints: Any) -> Problem:
    """Return the problem of the best batch within these constraints, whatever n this one has."""
    limited = problem.under(constraints, any_size=True)
    limited = replace(limited, unavailable=np.union1d(limited.unavailable, limited.limits.beyond_reach()))
    if (most := _most_rows(limited)) < 1:
        named = limited.limits.listed(range(len(limited.limits)))
        raise InfeasibleError(f"With {named}, not one row can be chosen: raise the budget, or loosen a limit.")
    return padded(limited, most)


def padded(problem: Problem, n: int) -> Problem:
    """Return the problem of choosing at most n rows. Its last row is the blank."""
    parts = [replace(part, pool=PaddedPool(part.pool, 1)) for part in problem.scenarios]
    if isinstance(pool := problem.pool, ScenarioPool):
        pool = ScenarioPool([part.pool for part in parts], pool.weights)
    else:
        pool = PaddedPool(pool, 1)
    caps, limits = np.append(problem.all_caps(), n), _padded_limits(problem.limits, len(pool), n)
    return replace(problem, pool=pool, n=n, caps=caps, limits=limits, scenarios=tuple(parts), unpadded=problem)


def _padded_limits(limits: Limits, n_rows: int, n: int) -> Limits:
    """They are plain constraints, since the groups of a quota do not hold the blank."""
    constraints = []
    for part, own in zip(limits.parts, limits.spans, strict=True):
        blank = np.zeros((part.shape[0], 1))
        A = scipy.sparse.hstack([part, blank]) if scipy.sparse.issparse(part) else np.hstack([part, blank])
        lower, upper = (side[own] * limits.scale[own] for side in (limits.lower, limits.upper))
        constraints.append(scipy.optimize.LinearConstraint(A, lower, upper))
    return replace(Limits.of(constraints, n_rows, n), names=limits.names)


def _most_rows(problem: Problem) -> int:
    """Return a size that no batch exceeds: the least that one constraint allows, or that the sum of all does."""
    limits, caps = problem.limits, problem.all_caps()
    sources = np.repeat(np.arange(len(limits.parts)), [part.shape[0] for part in limits.parts])
    capping = np.isfinite(limits.upper) & np.array([part.min() >= 0 for part in limits.parts], dtype=bool)[sources]
    if not capping.any():
        raise InputError("Nothing limits the size of the batch: give n, or a budget among the constraints.")
    # A quota's groups count alike. Between constraints, each counts by the share of it that a row uses.
    upper = np.where(capping, limits.upper, 0.0)
    own = [np.where(capping & (sources == j), limits.scale, 0.0) for j in np.unique(sources[capping])]
    together = np.sum([each / (each @ upper if each @ upper > 0 else 1.0) for each in own], axis=0)
    costs = limits.shift(together)
    for row in np.flatnonzero((costs == 0) & (np.isinf(caps) if limits.budgets else caps > 0))[:1]:
        raise InputError(
            f"Nothing limits the size of the batch, since row {row} uses up no budget or quota"
            + (
                " and may be repeated without end: give n, a cost above 0, or a finite number of repeats."
                if np.isinf(caps[row])
                else ": give n, or a budget among the constraints."
            )
        )
    return int(min(_most_affordable(limits.shift(each), caps, float(each @ upper)) for each in [*own, together]))


def _most_affordable(costs: Floats, caps: Floats, total: float) -> float:
    """Return how many uses the total buys, cheapest first."""
    free, priced = float(caps[costs == 0].sum()), np.flatnonzero((costs > 0) & (caps > 0))
    order, total = priced[np.argsort(costs[priced])], max(total, 0.0) * (1 + _ROUNDING)
    costs = costs[order]
    uses = np.minimum(caps[order], np.floor(total / costs))
    left = total - np.append(0.0, np.cumsum(uses * costs)[:-1])
    return free + float(np.clip(np.floor(left / costs), 0.0, uses).sum())
