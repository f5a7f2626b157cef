"""From the recognised parts of a CVXPY problem to the engine's, whose weights run from 0 and sum to n."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InfeasibleError
from cvxbmal.core.feasible import highs
from cvxbmal.core.feasible.limits import typical_coefficients
from cvxbmal.core.feasible.named import NamedConstraint
from cvxbmal.core.linalg.information import triangular_root
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.partitions import Combine, Result
from cvxbmal.core.pools.pool import Pool, Traits
from cvxbmal.core.pools.scans import pool_root
from cvxbmal.core.problem import Problem
from cvxbmal.cvx.reading.feasible import Feasible
from cvxbmal.cvx.reading.linear import refusal
from cvxbmal.cvx.reading.matrix import Moments
from cvxbmal.cvx.reading.terms import Goal

_ROUNDING = 1e-12


@dataclass(frozen=True)
class StandardForm:
    """The user's weights are lower + step · u, and the user's M is scale · step times the engine's.

    Attributes:
        padded_sum: Whether rows of zeros were added to take up weight. Then the last limit is on the sum of the others.
    """

    problem: Problem
    lower: Floats
    step: float
    scale: float
    padded_sum: bool

    def log_value(self, engine: float) -> float:
        return engine - math.log(self.step * self.scale)


def standard_form(goal: Goal, moments: Moments, feasible: Feasible, w: cp.Variable, monitor: Monitor) -> StandardForm:
    """Raises `InfeasibleError` if the bounds alone leave no weights."""
    lower, upper, size = feasible.lower, np.maximum(feasible.lower, feasible.upper), w.size
    if feasible.unit is not None:
        factors = moments.pool.take(np.arange(size)) / np.sqrt(feasible.unit)[:, None, None]
        moments = replace(moments, pool=Pool(factors))
    if np.any(lower < 0):
        raise refusal(w, "the weights must not be negative", "Add w >= 0, or use bm.capped_simplex(w, n).")
    floor, ceiling = (float(side.sum() if side.ndim else side * size) for side in (lower, upper))
    # More weight never does harm, so the total is the most allowed, unless a side constraint stops it first.
    total, padded_sum = min(feasible.most, ceiling), bool(feasible.sides) and feasible.least < feasible.most
    crossed = np.any(lower * (1 - _ROUNDING) > feasible.upper)
    if feasible.contradictory or crossed or max(floor, feasible.least) > total + _ROUNDING * abs(total):
        raise InfeasibleError
    total = min(total, floor + _affordable(feasible, size)) if padded_sum else total
    if math.isinf(total):
        raise refusal(w, "nothing limits the total weight", "Add cp.sum(w) == 1, or use bm.capped_simplex(w, n).")
    if total - floor <= _ROUNDING * total:
        raise refusal(w, "the constraints fix every weight", "Loosen them, or set w.value and read the objective.")
    room = np.asarray(upper - lower)
    step = min(float(room.max()), total - floor)
    n = (total - floor) / step
    n = round(n) if abs(n - round(n)) <= _ROUNDING * n else n
    extra = math.ceil(n) + 1 if padded_sum else 0
    n += padded_sum / 2  # some is always left over, so that the sum's multiplier is not shared with the limit on it

    pool = _Padded(moments.pool, extra) if padded_sum else moments.pool
    problem = Problem.of(pool, min(n, len(pool)), goal.p, goal.G, moments.prior / (moments.scale * step))
    if np.any(lower):
        held = pool_root(moments.pool, monitor, np.broadcast_to(lower / step, size))
        problem = replace(problem, known=triangular_root(problem.known, held))
    if room.min() != step or room.max() != step:
        caps = (
            np.append(room / step + np.zeros(size), np.ones(extra))
            if extra or room.ndim
            else np.broadcast_to(room / step, size)
        )
        problem = replace(problem, n=min(n, float(caps.sum())), caps=caps, unavailable=np.flatnonzero(caps == 0))

    def limit(A: Any, least: Any, most: Any, title: str) -> NamedConstraint:
        used, padded = (
            A @ np.broadcast_to(lower, size),
            scipy.sparse.hstack([A, scipy.sparse.csr_array((A.shape[0], extra))]),
        )
        return NamedConstraint(padded, (least - used) / step, (most - used) / step, title, [title] * A.shape[0])

    limits = [
        limit(side.A, side.bound if side.equal else -np.inf, side.bound, "a side constraint") for side in feasible.sides
    ]
    if padded_sum:
        limits.append(limit(scipy.sparse.csr_array(np.ones((1, size))), feasible.least, feasible.most, "the sum"))
    return StandardForm(problem.under(limits), lower, step, moments.scale, padded_sum)


def _affordable(feasible: Feasible, size: int) -> float:
    """Return a little more than the most weight, above the lower bounds, that the side constraints allow."""
    if size > 50_000 and math.isfinite(feasible.most):  # not worth a linear programme
        return math.inf
    lower, upper = (
        np.broadcast_to(side, size) for side in (feasible.lower, np.maximum(feasible.lower, feasible.upper))
    )
    A = scipy.sparse.vstack([side.A for side in feasible.sides], format="csr")
    most = np.concatenate([side.bound for side in feasible.sides]) - A @ lower
    equal = np.concatenate([np.full(len(side.bound), side.equal) for side in feasible.sides])
    # Each row is measured by its typical coefficient, and the weights by what a typical row allows.
    sizes = typical_coefficients(A)
    reaches = np.abs(most / sizes)
    reaches = np.append(reaches, (upper - lower).max())
    reaches = reaches[(reaches > 0) & np.isfinite(reaches)]
    unit = float(reaches.min()) if reaches.size else 1.0
    most = most / sizes / unit
    found = highs.minimise(
        -np.ones(size), (upper - lower) / unit, A / sizes[:, None], np.where(equal, most, -np.inf), most, whole=False
    )
    if found.infeasible:
        raise InfeasibleError
    return math.inf if found.x is None else 1.01 * unit * float(found.x.sum())


class _Padded(Pool):
    """A pool followed by rows of zeros."""

    def __init__(self, source: Pool, extra: int) -> None:
        self._source, self.traits = source, Traits(source.traits.precision, source.traits.error)
        self._shape = (len(source) + extra, *source.shape[1:])

    def scan(
        self,
        visit: Callable[[range, Floats], Result],
        step: int = 1,
        combine: Combine[Result] | None = None,
        width: int = 0,
    ) -> Iterator[Result]:
        yield from self._source.scan(visit, step, combine, width)
        rows = range(len(self._source), len(self))
        yield visit(rows, np.zeros((len(rows), *self.shape[1:])))

    def confirm(self, indices: Ints, factors: Floats | None) -> None:
        real = indices < len(self._source)
        self._source.confirm(indices[real], None if factors is None else factors[real])

    def _read(self, rows: Any) -> Floats:
        factors, real = np.zeros((len(rows), *self.shape[1:])), rows < len(self._source)
        factors[real] = self._source.take(rows[real])
        return factors
