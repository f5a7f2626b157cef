"""Trading information against a linear cost in whole numbers, by exact designs under a series of budgets.

This is the ε-constraint method. The best design within a budget bounds every design that spends no more. The budget
first rises until nothing dearer can win, and then falls to just below what each best design spends. Singular designs,
which the engine does not weigh, all have the same criterion, so the cheapest weights of all stand for them.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import TINY
from cvxbmal.core.errors import InfeasibleError, InputError, UnidentifiedError
from cvxbmal.cvx.refusals import about_weights
from cvxbmal.cvx.solving.designs import DesignSolver
from cvxbmal.cvx.solving.incumbent import Incumbent
from cvxbmal.cvx.solving.programme import cheapest_weights
from cvxbmal.cvx.solving.trade import Trade

# Speed: the budget is raised at most so many times. The relaxation only tells how far, for which this gap will do.
_MOST_RISES, _RELAXED_GAP = 12, 0.1
# Correctness: a budget falls by at least this share of what was spent, which rounding error cannot hide.
_LEAST_FALL = 1e-11


class BudgetSweep:
    """Holds the `best` design so far, and the cheapest weights of all as `base`."""

    def __init__(self, solver: DesignSolver, trade: Trade, tol: float, relax: Callable[..., Incumbent]) -> None:
        """`relax` gives the optimum in real numbers, to a gap and under any more constraints."""
        self._relax = relax
        self._solver, self._trade, self._tol = solver, trade, tol
        self._spending = trade.prices @ cp.vec(solver.w, order="F")
        self.base = cheapest_weights(trade.prices, solver.feasible(whole=True), solver.monitor)
        self.best = trade.valued(self.base.w)

    def solved(self) -> Incumbent:
        if self._trade.level is not None and self.best.value < math.inf:
            return replace(self.best, bound=self.base.bound)
        relaxed = self._relaxed()
        self.best = replace(self.best, unit=self.best.unit or relaxed.unit)
        if relaxed.bound == math.inf:
            raise InfeasibleError
        design, dearer = self._rise(float(self._trade.prices @ relaxed.w))
        bound = max(min(dearer, self._fall(design)), relaxed.bound)
        if self.best.value < math.inf:
            return replace(self.best, bound=min(bound, self.best.value))
        if bound == math.inf:
            raise UnidentifiedError("") if self._trade.level is None else InfeasibleError
        raise about_weights(
            "no whole weights that meet the constraints were found", "Loosen them, or raise time_limit."
        )

    def _rise(self, start: float) -> tuple[Incumbent, float]:
        """Return the best design within the last budget, and a bound on all dearer ones."""
        prices, room = self._trade.prices, self._solver.feasible(whole=True).reach()
        step, fullest = float(np.median(np.abs(prices[prices != 0]))), self._solver.feasible(whole=True).lower + room
        dearest = float(prices[prices > 0] @ fullest[prices > 0])
        for rise in range(_MOST_RISES):
            design = self._within(budget := min(max(start, self.base.value) + 2 ** (rise**2) * step, dearest))
            if budget == dearest:
                return design, math.inf
            if self._trade.level is not None and self.best.value < math.inf:
                return design, budget
            bound = self._relaxed(self._spending >= budget).bound
            if self._is_closed(bound) or (self._solver.monitor.out_of_time and self.best.value < math.inf):
                break
        return design, bound

    def _fall(self, design: Incumbent) -> float:
        """Return a bound on all designs within the budget that this one is the best for."""
        prices, bound = self._trade.prices, math.inf
        grain = float(np.abs(prices[prices != 0]).min())
        # Prices that are multiples of the least leave nothing between two multiples.
        grain *= bool(np.all(prices % grain == 0))
        while True:
            floor, spent = float(self._trade.cost(design.bound)), float(prices @ design.w)
            unsolved = math.isinf(design.log_value) or self._solver.monitor.out_of_time
            if unsolved or self._is_closed(floor + self.base.bound):
                return min(bound, floor + self.base.bound)
            step = max(TINY, self._tol * self.best.unit / 4, _LEAST_FALL * float(np.abs(prices) @ design.w))
            budget = min(spent - max(step, grain / 2), self.best.value - floor)
            bound = min(bound, floor + (spent if step < grain / 2 and budget > spent - grain else budget))
            cheaper = self._within(budget)
            design = replace(cheaper, bound=max(cheaper.bound, design.bound))

    def _is_closed(self, bound: float) -> bool:
        return bound >= self.best.value - self._tol * self.best.unit / 2

    def _within(self, budget: float) -> Incumbent:
        """Return the best design within a budget. If none is found, its bound tells whether there may be one."""
        try:
            design = self._solver.whole(self._tol / 4, self._spending <= budget)
        except InputError as error:
            is_proved = isinstance(error, InfeasibleError) or (isinstance(error, UnidentifiedError) and error.proved)
            return Incumbent(self.base.w, math.inf, math.inf, math.inf if is_proved else -math.inf)
        self.best = min(self.best, self._trade.valued(design.w), key=lambda each: each.value)
        return design

    def _relaxed(self, *more: cp.Constraint) -> Incumbent:
        """Return the optimum in real numbers, or if that is not found, weights with the only bound that is known."""
        try:
            found = self._relax(max(self._tol, _RELAXED_GAP), *more)
            return replace(found, bound=min(found.bound, found.value))
        except InfeasibleError:
            return replace(self.base, bound=math.inf)
        except (InputError, cp.SolverError):
            return replace(self.base, bound=-math.inf)
