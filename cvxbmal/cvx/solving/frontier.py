"""Problems that trade information against a linear cost c·w, as searches along the budget b.

The least log Φ within a budget is convex in it. One solve with the multiplier μ bounds it at every other budget:
log Φ(b′) ≥ log Φ(b) − log(1 + μ (b′ − b)), with equality if the problem only scales with the budget. Far below b
the logarithm's argument is nearly 0, and the least error in μ decides it. So a bound allows for that error.
"""

import math
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import TINY
from cvxbmal.core.criteria.cost import Cost
from cvxbmal.core.errors import InfeasibleError, InputError, UnboundedError, UnidentifiedError
from cvxbmal.cvx.refusals import about_weights
from cvxbmal.cvx.solving.designs import DesignSolver
from cvxbmal.cvx.solving.incumbent import Incumbent
from cvxbmal.cvx.solving.programme import cheapest_weights
from cvxbmal.cvx.solving.trade import LEVEL_ROUNDING, Trade

# These only tune speed: the gap that is reached is always reported.
# Each solve aims at this share of `tol`, but no closer than the second.
_INNER_SHARE, _LEAST_GAP = 1e-2, 1e-10
# A price is matched to this share of `tol`, since the duals are right only to about its root.
_OUTER_SHARE = 3e-3
# Within this share of the first budget from the least, the weights have little room, and this share will do.
_THIN, _THIN_SHARE = 1e-4, 0.3
# There are at most so many solves.
_MOST_SOLVES = 60
# Where no multiplier tells how far to go, the spare budget falls or rises by these factors.
_FALL, _RISE = 10.0, 1e4

# Correctness: a budget does not bind if this share of it is unspent. One so many times the first stands for no limit.
_UNSPENT, _ENDLESS = 1e-3, 1e30
# Correctness: a multiplier may be out by this share, and by so many times its design's gap.
_RATE_ERROR, _GAPS_OF_ERROR = 1e-8, 4.0


@dataclass(frozen=True)
class Point:
    """The best design within a budget, what it spends, and the fall in log Φ for each further unit.

    Attributes:
        is_free: Whether it left most of its spare budget, and so is the best at any.
    """

    design: Incumbent
    budget: float
    spent: float
    rate: float
    is_free: bool = False

    @property
    def rates(self) -> tuple[float, float]:
        """The least and the most that `rate` may truly be."""
        error = _RATE_ERROR + _GAPS_OF_ERROR * (self.design.value - self.design.bound)
        return (self.rate / (1 + error), self.rate * (1 + min(error, _ENDLESS))) if self.rate else (0.0, 0.0)


class Frontier:
    """The best designs at any budget. `base` is the cheapest that the constraints allow."""

    def __init__(self, solver: DesignSolver, trade: Trade, tol: float, *more: cp.Constraint) -> None:
        self._solver, self._trade, self._tol, self._more = solver, trade, tol, more
        self._inner, feasible = max(_INNER_SHARE * tol, _LEAST_GAP), solver.feasible(*more)
        base = cheapest_weights(trade.prices, feasible, solver.monitor)
        self.base = replace(base, log_value=trade.criterion.log_value(base.w))
        total = next((each for each in (feasible.most, feasible.ceiling / 2) if 0 < each < math.inf), 1.0)
        self._first = base.value + float(np.abs(trade.prices).mean()) * total
        reach, sizes = feasible.reach(), np.abs(trade.prices)
        self._is_bounded, sizes = math.isfinite(reach.max()), sizes * np.where(np.isfinite(reach), reach, total)
        # An optimum of exactly 0 has no size of its own, and is measured against the least that a weight can spend.
        self._least_unit = float(sizes[sizes > 0].min()) if sizes.any() else TINY

    def solved(self) -> Incumbent:
        level = self._trade.level
        return self._priced(self._trade.criterion.cost) if level is None else self._cheapest(level)

    def _at(self, budget: float) -> Point | None:
        """Return the best design within the budget, if the engine finds any."""
        try:
            return self._point(budget)
        except InputError as error:
            if isinstance(error, UnidentifiedError) and budget == self._first:
                raise
            return None

    def _point(self, budget: float) -> Point:
        prices = self._trade.prices
        limit = prices @ cp.vec(self._solver.w, order="F") <= budget
        design = self._solver.relaxed(self._inner, *self._more, limit)
        if math.isinf(design.log_value):
            raise UnidentifiedError("")
        spent, rate = float(prices @ design.w), max(float(design.duals.pop(limit.id)), 0.0)
        if budget - spent > _UNSPENT * (budget - self.base.value) and rate * (budget - spent) <= 2 * self._inner:
            is_free = budget >= self._first and 2 * (spent - self.base.value) < budget - self.base.value
            return Point(design, spent, spent, 0.0 if is_free else rate, is_free)
        return Point(design, budget, spent, rate)

    def _within_reach(self, last: float, wanted: float) -> float:
        least = self.base.value
        if wanted == math.inf:
            return least + (last - least) * _RISE
        return wanted if wanted > least else least + (last - least) / _FALL

    def _is_endless(self, budget: float) -> bool:
        return budget - self.base.value > _ENDLESS * (self._first - self.base.value)

    def _priced(self, cost: Cost) -> Incumbent:
        """Minimise cost(log Φ) + c·w. At the best budget, a further unit lowers the cost by 1."""
        base, budget, monitor = self.base, self._first, self._solver.monitor
        best, value = base, cost.at(base.log_value) + base.value
        sides: dict[bool, tuple[Point, float]] = {}  # the nearest point with too much budget, and with too little
        bound, near, unit = -math.inf, -math.inf, self._least_unit
        for count in range(_MOST_SOLVES):
            if (point := self._at(budget)) is None:
                break
            design, worth = point.design, cost.slope(point.design.log_value) * point.rate
            if cost.at(design.log_value) + point.spent < value:
                best, value = design, cost.at(design.log_value) + point.spent
            sides[worth > 1] = point, worth
            own = min(_least_of_bound(point, rate, cost, base.bound)[0] for rate in point.rates)
            budget = _least_of_bound(point, point.rate, cost, base.bound)[1]
            if len(sides) == 2:
                crossing, budget = _between(sides[True], sides[False], cost, secant=count % 2 == 0)
                own = max(own, crossing)
            errors = (cost.slope(p.design.log_value) * (p.design.value - p.design.bound) for p, _ in sides.values())
            near, bound = max(near, own), max(bound, own - 2 * max(errors))
            thin = point.budget - base.value < _THIN * (self._first - base.value)
            unit = self._trade.unit(best.w, best.log_value) or self._least_unit
            if value - near <= (_THIN_SHARE if thin else _OUTER_SHARE) * self._tol * unit:
                break
            if monitor.out_of_time or any(budget == each.budget for each, _ in sides.values()):
                break
            if self._is_endless(budget := self._within_reach(point.budget, budget)) and cost.degree < 0:
                if self._is_bounded:
                    break
                raise UnboundedError
        found = replace(best, value=value, bound=bound, unit=unit)
        return found.with_duals(_mixed(sides, base, cost) if sides else [(1.0, base)])

    def _cheapest(self, level: float) -> Incumbent:
        """Minimise c·w where log Φ ≤ level, by Newton's method on 1 / Φ, which is concave in the budget."""
        base, budget, bound = self.base, self._first, self.base.bound
        points: dict[float, Point] = {}
        if self._trade.cost(base.log_value) == 0:
            return base

        def miss(point: Point) -> float:
            return point.design.log_value - level if self._trade.cost(point.design.log_value) else 0.0

        while len(points) < _MOST_SOLVES and budget not in points and (point := self._at(budget)) is not None:
            points[budget], design = point, point.design
            best = min(points.values(), key=lambda each: (miss(each), each.spent))
            if point.is_free or self._is_endless(budget):
                if self._trade.cost(design.bound) and miss(best):
                    raise InfeasibleError
                if miss(best):
                    break
            if min(point.rates):
                growth = math.expm1(min(design.bound - level - LEVEL_ROUNDING, 300))
                bound = max(bound, point.budget + min(growth / rate for rate in point.rates))
            closed = best.spent - bound <= self._tol * self._trade.unit(best.design.w, level) / 4
            if not miss(best) and (closed or self._solver.monitor.out_of_time):
                break
            shortfall = design.log_value - level + 2 * max(self._inner, design.gap)
            step = math.expm1(min(shortfall, 30)) / point.rate if point.rate else math.copysign(math.inf, shortfall)
            budget = self._within_reach(budget if step > 0 else point.budget, point.budget + step)
            if not miss(best) and not bound < budget < best.spent:
                # A solve that only stalled above the level says nothing of the budgets below it.
                stalled = (each.spent for each in points.values() if each.design.bound <= level and not each.rate)
                top = min([best.spent, *stalled])
                budget = bound + (top - bound) / (2 if bound > base.value else _FALL)
        if not points or miss(best) > self._tol:
            raise about_weights("no weights were found that reach the precision", "Loosen it, or raise time_limit.")
        parts = [(1 / best.rate, best.design)] if best.rate and bound > base.value else [(1.0, base)]
        return replace(best.design, value=best.spent, bound=bound).with_duals(parts)


def _least_of_bound(point: Point, rate: float, cost: Cost, least: float) -> tuple[float, float]:
    """Return the least total that one point's bound allows at this rate, and the budget at which it is."""
    worth = cost.slope(point.design.log_value) * rate
    if cost.degree < 0 and worth > 1:
        return -math.inf, math.inf
    growth = 0.0 if cost.degree < 0 else worth ** (1 / (1 + cost.degree))
    budget = max(least, point.budget + (growth - 1) / rate) if rate else least
    growth = max(1 + rate * (budget - point.budget), TINY)
    return cost.at(point.design.log_value - math.log(growth)) + budget, budget


def _between(low: tuple[Point, float], high: tuple[Point, float], cost: Cost, secant: bool) -> tuple[float, float]:
    """Return the total where two tangents cross, and a next budget: there, which finds a kink, or by the secant."""
    (a, steep), (b, flat) = low, high
    first, second = (cost.at(each.design.log_value) + each.budget for each in (a, b))
    width = b.budget - a.budget
    crossing = min(max((first - second + (1 - flat) * width) / (steep - flat), 0.0), max(width, 0.0))
    share = math.log(steep) / math.log(steep / flat) if flat else 0.5
    return first + (1 - steep) * crossing, a.budget + (share * width if secant else crossing)


def _mixed(sides: dict[bool, tuple[Point, float]], base: Incumbent, cost: Cost) -> list[tuple[float, Incumbent]]:
    """Return the mixture of duals in which the budget's multiplier is 1."""
    found = [(cost.slope(point.design.log_value), point.design, worth) for point, worth in sides.values()]
    if len(found) == 1:
        slope, design, worth = found[0]
        return [(slope / worth, design)] if worth > 1 else [(slope, design), (1 - worth, base)]
    (slope, design, worth), (other_slope, other, other_worth) = found
    share = (1 - other_worth) / (worth - other_worth)
    return [(share * slope, design), ((1 - share) * other_slope, other)]
