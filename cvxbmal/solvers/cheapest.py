"""The cheapest sample in which each of several variances gᵀ M⁻¹ g is at most its bound.

The relaxed problem gives the lower bound on the cost. Whole rows come from a series of budgets: within each, the search
makes the largest ratio of a variance to its bound small, and the budget suffices if that is at most 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from cvxbmal.core.any_size import of_any_size
from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InfeasibleError, InputError, UnidentifiedError
from cvxbmal.core.feasible import highs
from cvxbmal.core.feasible.limits import Limits
from cvxbmal.core.identification import objective_of
from cvxbmal.core.linalg.information import sensitivity
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.pool import Pool, parts_of
from cvxbmal.core.pools.scans import Rows, uniform_by_row
from cvxbmal.core.problem import Problem, for_each_scenario
from cvxbmal.solvers.aims import rounds
from cvxbmal.solvers.aims.largest import variances_of
from cvxbmal.solvers.aims.program import BOUNDED, Program
from cvxbmal.solvers.aims.working_rows import best_scores
from cvxbmal.solvers.selection import best_sample

# Correctness: a variance that is within this share of its bound meets it, since nothing finer is computed.
_ROUNDING = 1e-12
# Wording: a conflict is measured to this gap, with no more than so many uses of a row. A bound whose multiplier is
# less than this share of the largest is no part of it.
_CONFLICT_GAP, _ENDLESS, _NO_SHARE = 1e-4, 1e9, 1e-2

# The rest only tune speed, and how cheap a sample is found.
# The relaxation is solved to this gap.
_GAP = 1e-5
# Of a large pool, the search has so many of the best rows, and a draw by the weights of so many times their total.
_SEARCHED_ROWS, _OVERDRAWN = 1000, 4
# At most so many budgets are tried once one suffices, and the search ends within this share of one that did not.
_MOST_BUDGETS, _NEAR_ENOUGH = 8, 1e-3
# Until one suffices, at most so many are tried, each so many times further above the bound.
_MOST_RISES, _RISE = 12, 3.0
# So many of the dearest rows are tried for whether the sample can do without them.
_TRIED_WITHOUT = 20
# The weights rounded up are the first sample, unless that adds so many rows.
_MOST_SPARE = 50


class UnreachableError(InfeasibleError):
    """No sample has all of the variances `which` below `factor` times their bounds."""

    def __init__(self, which: Sequence[int], factor: float) -> None:
        super().__init__(
            "No sample is precise enough, even with every row that is allowed: "
            "ask for less precision, or allow more rows or repeats."
        )
        self.which, self.factor = list(which), factor


@dataclass(frozen=True)
class Cheapest:
    """A sample that meets every bound, and a `bound` on the cost of all that do.

    Attributes:
        relaxed: The least cost with fractions of rows.
        variances: The sample's, each in its worst scenario.
        multipliers: The fall in `relaxed` for each unit that the log of a bound rises.
    """

    indices: Ints
    factors: Floats
    cost: float
    bound: float
    relaxed: float
    variances: Floats
    multipliers: Floats

    @property
    def efficiency(self) -> float:
        return min(1.0, self.bound / self.cost) if self.cost else 1.0


def cheapest_sample(
    problem: Problem,
    constraints: Any,
    contrasts: ArrayLike,
    bounds: ArrayLike,
    costs: Floats | None,
    seed: int,
    monitor: Monitor,
) -> Cheapest:
    """Return the sample for the pool, known information and caps of a problem that has no limits yet.

    `contrasts` (J, k) and `bounds` (J,) may be given for each scenario. With no `costs`, every row costs 1.
    """
    parts = problem.parts
    given = [np.atleast_2d(G) for G in for_each_scenario(len(parts), contrasts, "contrasts")]
    bounds = np.broadcast_to(np.asarray(bounds, dtype=np.float64), (len(parts), len(given[0])))
    if not np.all((bounds > 0) & (bounds < np.inf)):
        raise InputError("Each bound on a variance must be a number above 0.")
    targets = [G / np.sqrt(own)[:, None] for G, own in zip(given, bounds, strict=True)]
    parts = [replace(part, n=1, name="G", p=math.inf, target=G) for part, G in zip(parts, targets, strict=True)]
    problem = Problem.across(problem.pool, parts).under(constraints, any_size=True)
    problem = replace(problem, unavailable=np.union1d(problem.unavailable, problem.limits.beyond_reach()))
    search = _Search(_objective(problem, monitor), np.ones(len(problem.pool)) if costs is None else costs, monitor)
    rows, relaxed, multipliers = Rows(np.arange(0), problem.pool.take(np.arange(0))), 0.0, np.zeros(bounds.size)
    if not search.meets(rows):
        answer = search.relaxed()
        rows, relaxed, multipliers = search.best(answer, seed), answer.value, answer.dual.multipliers[:-1]
        problem.pool.confirm(rows.indices, rows.factors)
    variances, cost = (search.ratios(rows) * bounds).max(axis=0), search.cost(rows)
    multipliers = multipliers.reshape(bounds.shape).sum(axis=0)
    return Cheapest(rows.indices, rows.factors, cost, min(search.bound, cost), relaxed, variances, multipliers)


def _objective(problem: Problem, monitor: Monitor) -> Objective:
    """With no row left to choose, the known information may still do, so the pool is looked at as if all were."""
    if problem.n_available:
        return objective_of(problem, monitor)
    objective = objective_of(replace(problem, unavailable=np.arange(0), caps=None), monitor)
    return replace(objective, problem=problem)


class _Search:
    """The objective's criterion is the largest ratio of a variance to its bound. No sample costs less than `bound`."""

    def __init__(self, objective: Objective, costs: Floats, monitor: Monitor) -> None:
        self._objective, self._problem, self._costs, self._monitor = objective, objective.problem, costs, monitor
        self._caps, self.bound = self._problem.all_caps(), 0.0
        self._essential = np.arange(0)
        self._grain = float(np.all(costs == np.round(costs)) and costs.max() < 2**31)
        self._grain *= float(np.gcd.reduce(costs.astype(np.intp))) if self._grain else 0.0

    def cost(self, rows: Rows) -> float:
        return float(self._costs[rows.indices].sum())

    def ratios(self, rows: Rows) -> Floats:
        """Return each variance over its bound, with a row for each scenario."""
        found = []
        for part, factors in zip(self._objective.parts, self._objective.split(rows.factors), strict=True):
            whitening = part.design_whitening(factors, np.ones(len(rows)))
            found.append(
                np.full(len(part.G), np.inf) if whitening is None else sensitivity(part.G[:, None], whitening.T)
            )
        return np.array(found)

    def meets(self, rows: Rows) -> bool:
        return not self._problem.limits.broken(rows.indices).any() and bool(self.ratios(rows).max() <= 1 + _ROUNDING)

    def relaxed(self) -> rounds.Answer:
        for row in np.flatnonzero((self._costs == 0) & np.isinf(self._caps))[:1]:
            raise InputError(
                f"Row {row} is free and may be repeated without end: give it a cost above 0, or limit the repeats."
            )
        count = len(self._objective.parts) * len(self._objective.G)
        if not self._caps.any():
            ratios = self.ratios(Rows(np.arange(0), self._objective.rows.factors[:0])).max(axis=0)
            raise UnreachableError(np.flatnonzero(ratios > 1).tolist(), float(ratios.max()))
        program = Program(
            self._objective.parts,
            variances_of(self._objective),
            offsets=np.append(np.full(count, -1.0), 0.0),
            groups=np.append(np.full(count, BOUNDED), 0),
            caps=self._caps,
            limits=self._problem.limits,
            prices={count: self._costs},
            least_size=float(self._costs.min(where=self._costs > 0, initial=self._costs.max() or 1.0)),
        )
        self._essential = essential = self._within_limits()
        try:
            answer = rounds.minimise(program, essential, _GAP, self._monitor)
        except rounds.RefutedError as error:
            raise self._unreachable(program, essential, error) from None
        self._raise_bound(answer.bound)
        return answer

    def _unreachable(self, program: Program, essential: Ints, error: rounds.RefutedError) -> UnreachableError:
        """The least that the largest ratio can be tells best which bounds conflict, and by how much."""
        count, caps = len(program.offsets) - 1, np.minimum(self._caps, _ENDLESS)
        worst = Program(
            program.matrices, program.terms, np.zeros(count), np.zeros(count, np.intp), caps, limits=program.limits
        )
        answer = rounds.minimise(worst, essential, _CONFLICT_GAP, self._monitor)
        shares = answer.dual.multipliers.reshape(-1, len(self._objective.G)).sum(axis=0)
        factor = max(answer.bound, 1 + error.least / float(error.multipliers.sum()))
        return UnreachableError(np.flatnonzero(shares > _NO_SHARE * shares.max()).tolist(), factor)

    def _raise_bound(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = self._grain * math.ceil(bound / self._grain * (1 - 1e-9)) if self._grain else bound

    def _within_limits(self) -> Ints:
        """Return some rows on which the limits can be met, from ever larger samples."""
        limits, available = self._problem.limits, self._problem.available()
        if not limits.broken(np.arange(0)).any():
            return np.arange(0)
        order, size = np.random.default_rng(0).permutation(available), _SEARCHED_ROWS
        while True:
            rows = order[:size]
            found = highs.minimise(
                np.ones(len(rows)), self._caps[rows], limits.of_rows(rows).T, limits.lower, limits.upper
            )
            if found.x is not None:
                return rows[found.x > 0]
            if size >= len(order):
                named = limits.listed(range(len(limits)))
                raise InfeasibleError(f"No sample exists: no batch of any size has {named}. Loosen one of these.")
            size *= 8

    def best(self, answer: rounds.Answer, seed: int) -> Rows:
        """Return the cheapest sample that is found."""
        held = self._rows_to_search(answer)
        counts = np.minimum(np.ceil(answer.u - 1e-4), self._caps[answer.rows]).astype(np.intp)
        start = Rows(rows := np.repeat(answer.rows, counts), self._problem.pool.take(rows))
        best = self._trimmed(start) if len(start) < answer.u.sum() + _MOST_SPARE and self.meets(start) else None
        typical = float(self._costs[answer.rows] @ answer.u / answer.u.sum()) or answer.program.least_size
        failed, tries, rises = self.bound - (self._grain or _ROUNDING * self.bound), 0, 0
        most = float(self._costs[held.indices] @ np.minimum(self._caps[held.indices], _ENDLESS))
        while best is None or (tries < _MOST_BUDGETS and not self._monitor.out_of_time):
            if best is None:
                budget = min(max(self.bound, answer.value) + typical * (_RISE**rises - 1 / 2), most)
                if (rises := rises + 1) > _MOST_RISES or failed >= most:
                    if self.meets(start):
                        return self._trimmed(start)
                    raise self._none_found(self.bound >= most and len(held) == self._problem.n_available)
            else:
                cost, tries = self.cost(best), tries + 1
                if cost - max(failed, self.bound - self._grain) <= max(
                    self._grain, _NEAR_ENOUGH * min(cost, 100 * typical)
                ):
                    break
                budget = (failed + cost) / 2
            budget = self._grain * math.ceil(budget / self._grain - 0.5) if self._grain else budget
            if (found := self._within(budget, held, seed)) is None:
                failed = budget
            else:
                best = self._trimmed(found)
        return best

    def _none_found(self, is_proved: bool) -> InputError:
        if is_proved:
            return UnreachableError(range(len(self._objective.G)), 1.0)
        return InputError(
            "Fractions of rows could be precise enough within the constraints, but no whole rows were found that are: "
            "ask for a little less precision, or loosen a constraint."
        )

    def _rows_to_search(self, answer: rounds.Answer) -> Rows:
        rows = self._problem.available()
        if len(rows) > 2 * _SEARCHED_ROWS:  # where rows tie, the weight is spread over far more than a sample needs
            likely = answer.rows[_OVERDRAWN * answer.u > uniform_by_row(answer.rows)]
            scores = rounds.all_scores(answer.program, answer.dual, self._monitor)
            scores[self._problem.unavailable] = -math.inf
            rows = np.unique(np.concatenate([likely, self._essential, best_scores(scores, _SEARCHED_ROWS)]))
        return Rows(rows, self._problem.pool.take(rows))

    def _within(self, budget: float, held: Rows, seed: int) -> Rows | None:
        """Return a sample of these rows that meets the bounds within the budget, if one is found."""
        try:
            found = best_sample(self._budgeted(budget, held), None, seed, self._monitor)
            is_hopeless = max(found.log_bound, found.solution.log_bound) > _ROUNDING
            if self.meets(rows := held[found.sample.indices[found.sample.indices < len(held)]]):
                return rows
        except InputError as error:
            is_hopeless = isinstance(error, InfeasibleError) or (isinstance(error, UnidentifiedError) and error.proved)
        if is_hopeless and len(held) == self._problem.n_available:
            self._raise_bound(budget + self._grain / 2)
        return None

    def _budgeted(self, budget: float, held: Rows) -> Problem:
        problem, limits, costs = self._problem, self._problem.limits, self._costs[held.indices]
        caps = None if problem.caps is None else problem.caps[held.indices]
        problem = replace(problem, caps=caps, unavailable=np.arange(0), limits=Limits())
        pools = [Pool(factors) for factors in self._objective.split(held.factors)]
        for pool, own in zip(pools, problem.parts, strict=True):
            pool.traits = replace(pool.traits, precision=own.pool.traits.precision)
        parts = [replace(part, pool=pool) for part, pool in zip(problem.parts, pools, strict=True)]
        problem = Problem.across(Pool.scenarios(pools, parts_of(problem.pool)[1]), parts)
        if not limits and costs.min() == costs.max() > 0 and budget >= costs[0]:
            return replace(problem, n=min(math.floor(budget / costs[0] * (1 + _ROUNDING)), problem.capacity))
        constraints = [scipy.optimize.LinearConstraint(costs[None], -np.inf, budget)]
        if limits:
            constraints.append(
                scipy.optimize.LinearConstraint(limits.of_rows(held.indices).T, limits.lower, limits.upper)
            )
        return of_any_size(problem, constraints)

    def _trimmed(self, rows: Rows) -> Rows:
        """Return the sample less any rows that it can do without, the dearest first."""
        while len(rows) and not self._monitor.out_of_time:
            ratios, costs = self.ratios(rows), self._costs[rows.indices]
            harm = np.zeros(len(rows))
            for part, factors, own in zip(
                self._objective.parts, self._objective.split(rows.factors), ratios, strict=True
            ):
                whitening = part.design_whitening(factors, np.ones(len(rows)))
                assert whitening is not None
                rises = np.square(whitening.whiten(factors) @ (part.G @ whitening.T).T).sum(axis=1)
                harm = np.maximum(harm, (own + rises).max(axis=1))
            spare = np.flatnonzero(harm <= 1 + _ROUNDING)  # by convexity, no other can go
            spare = spare[np.unique(rows.indices[spare], return_index=True)[1]]
            order = spare[np.lexsort((harm[spare], -costs[spare]))][:_TRIED_WITHOUT]
            fewer = (rows[np.delete(np.arange(len(rows)), j)] for j in order)
            if (found := next(filter(self.meets, fewer), None)) is None:
                break
            rows = found
        return rows
