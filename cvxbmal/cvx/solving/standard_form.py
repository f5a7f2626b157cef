"""From the recognised parts of a CVXPY problem to the engine's, whose weights run from 0 and sum to n."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InfeasibleError
from cvxbmal.core.feasible.named import NamedConstraint
from cvxbmal.core.linalg.information import triangular_root
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.mapped import PaddedPool
from cvxbmal.core.pools.pool import Pool
from cvxbmal.core.pools.scans import pool_root
from cvxbmal.core.problem import Problem
from cvxbmal.cvx.reading.feasible import ROUNDING, Feasible
from cvxbmal.cvx.refusals import about_weights
from cvxbmal.cvx.solving.compound import CompoundCriterion
from cvxbmal.cvx.solving.programme import linear_programme


@dataclass(frozen=True)
class StandardForm:
    """The user's weights are lower + step · u, and each scenario's M is its scale times `step` times the engine's.

    Attributes:
        scale: That of the first scenario. Any difference in the others' is taken into their targets.
        padded_sum: Whether rows of zeros were added to take up weight. Then the last limit is on the sum of the others.
    """

    problem: Problem
    lower: Floats
    step: float
    scale: float
    padded_sum: bool

    def log_value(self, engine: float) -> float:
        return engine - math.log(self.step * self.scale)


def standard_form(criterion: CompoundCriterion, feasible: Feasible, monitor: Monitor) -> StandardForm | None:
    """Return None if the constraints leave only the lower bounds. With whole weights, a step is 1."""
    size, whole = feasible.size, feasible.whole
    lower, upper, floor = feasible.lower, np.maximum(feasible.lower, feasible.upper), feasible.floor
    # More weight never does harm, so the total is the most allowed, unless a side constraint stops it first.
    total, padded_sum = min(feasible.most, feasible.ceiling), bool(feasible.sides) and feasible.least < feasible.most
    total = min(total, _greatest_total(feasible)) if padded_sum else total
    if math.isinf(total):
        raise about_weights("nothing limits the total weight", "Add cp.sum(w) == 1, or use bm.capped_simplex(w, n).")
    total = math.floor(total) if whole else total
    if total - floor <= ROUNDING * total:
        return None
    room = np.asarray(upper - lower)
    step = 1.0 if whole else min(float(room.max()), total - floor)
    n = (total - floor) / step
    n = round(n) if abs(n - round(n)) <= ROUNDING * n else n
    extra = 0 if not padded_sum else 1 if whole else math.ceil(n) + 1
    # Some is always left over, so that the sum's multiplier is not shared with the limit on it.
    n += 0 if whole else padded_sum / 2
    scale, pools, parts = criterion.groups[0][0].moments.scale, [], []
    for (component, *_), G in zip(criterion.groups, criterion.targets, strict=True):
        moments, pool = component.moments, component.moments.pool
        if feasible.unit is not None:
            pool = Pool(pool.take(np.arange(size)) / np.sqrt(feasible.unit)[:, None, None])
        if moments.scale != scale:
            G = (component.target if G is None else G) * math.sqrt(scale / moments.scale)
        pools.append(PaddedPool(pool, extra) if padded_sum else pool)
        part = Problem.of(pools[-1], 1, criterion.p, G, moments.prior / (moments.scale * step))
        if np.any(lower):
            held = pool_root(pool, monitor, np.broadcast_to(lower / step, size))
            part = replace(part, known=triangular_root(part.known, held))
        parts.append(part)
    problem = Problem.across(Pool.scenarios(pools, criterion.shares), parts)
    if room.min() != step or room.max() != step or (whole and extra):
        caps = np.broadcast_to(room / step, size)
        caps = np.append(caps, np.full(extra, n if whole else 1.0)) if extra else caps
        problem = replace(problem, n=min(n, float(caps.sum())), caps=caps, unavailable=np.flatnonzero(caps == 0))
    else:
        problem = replace(problem, n=min(n, len(problem.pool)))

    def limit(A: Any, least: Any, most: Any, title: str) -> NamedConstraint:
        used = A @ np.broadcast_to(lower, size)
        padded = scipy.sparse.hstack([A, scipy.sparse.csr_array((A.shape[0], extra))])
        return NamedConstraint(padded, (least - used) / step, (most - used) / step, title, [title] * A.shape[0])

    limits = [
        limit(side.A, side.bound if side.equal else -np.inf, side.bound, "a side constraint") for side in feasible.sides
    ]
    if padded_sum:
        limits.append(limit(scipy.sparse.csr_array(np.ones((1, size))), feasible.least, feasible.most, "the sum"))
    return StandardForm(problem.under(limits), lower, step, scale, padded_sum)


def _greatest_total(feasible: Feasible) -> float:
    """Return a little more than the most weight that the side constraints allow."""
    if feasible.size > 50_000 and math.isfinite(feasible.most):  # not worth a linear programme
        return math.inf
    found = linear_programme(-np.ones(feasible.size), feasible, relaxed=True)
    if found.infeasible:
        raise InfeasibleError
    return math.inf if found.x is None else feasible.floor + 1.01 * (float(found.x.sum()) - feasible.floor)
