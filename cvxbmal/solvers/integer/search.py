"""The course of the search for a good sample: its starts, and its budget of work, which a seed alone fixes."""

from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.solvers.integer.exchange import Exchange
from cvxbmal.solvers.integer.repair import repaired
from cvxbmal.solvers.integer.starts import draw, perturbed, spanning
from cvxbmal.solvers.integer.walks import Course, Descent, LagrangianDescent, TabuSearch

# These only tune speed, and how good a sample is found. Work is in about microseconds.
# Under limits there is no second descent if the first ends this near the bound.
_NEAR_ENOUGH = 3e-4
# The most work in all, and that of one repair.
_WORK, _REPAIR_WORK = 9e4, 1e4
# On a grid, better samples are rare but real. It has so many distinct rows for each use within this distance of the
# threshold, and so many rows for each distance that differs in two decimals.
_TIES_PER_USE, _TIE, _ROWS_PER_DISTANCE = 1.5, 0.05, 4
# The search then gets so much more work for each such row, up to the next number.
_WORK_PER_TIE, _MOST_TIES = 200.0, 1000
# It ends after so many starts in a row that gain nothing: elsewhere, and on a grid.
_FRUITLESS_STARTS, _GRID_FRUITLESS_STARTS = 12, 40
# Off a grid, a start that ends at the best sample again counts as so many more. It is even, so that starts alternate.
_MORE_IF_FOUND_AGAIN = 2
# On a grid, a tabu search may take so many steps without a new best for each use, and at least the second number.
_GRID_IDLE_STEPS_PER_USE, _GRID_IDLE_STEPS = 20, 200
# A response surface, told by weights that keep its symmetry, has few good local optima for D, far apart.
# Its searches keep a row out for longer.
_SURFACE_STAY_OUT, _SURFACE_STAY_IN = (5, 25), (0, 2)
# They take at least so many steps in all, and so many for each pair of a use and a row that ties. One search may
# idle for those steps over the last number.
_LEAST_STEPS, _STEPS_PER_PAIR, _SURFACE_SEARCHES = 300, 0.03, 3
# What a repair pays for any change, beside the distance of the row from the threshold.
_LEAST_COST = 0.1
# A start is fruitful if it lowers the log value by more than this.
_LEAST_GAIN = 1e-10


@dataclass(frozen=True)
class Search:
    """A search from the relaxed weights u.

    Attributes:
        distance: How far each row is from the threshold, in units of what rounding moves a score by.
        good_enough: The log value at which the bound is reached.
    """

    exchange: Exchange
    u: Floats
    distance: Floats
    good_enough: float
    rng: np.random.Generator

    def best(self, plain: Ints, thorough: bool) -> Ints | None:
        """Descend from the better of two roundings. If `thorough`, go on by tabu search, from many starts."""
        size = int(plain.sum())
        start = self._within_limits(min(plain, self._drawn(size), key=self.exchange.log_value), thorough=True)
        if start is None:
            return None
        best = self._descended(start, with_charges=True)
        return self._restarted(best, size) if thorough and size else best

    def _descended(self, start: Ints, with_charges: bool = False) -> Ints:
        """Under limits the greatest gains may squander room and then jam, so a descent `with_charges` can do better."""
        exchange, near = self.exchange, self.good_enough + _NEAR_ENOUGH
        smooth = exchange.smoothed(start)
        best = min(exchange.run(Descent(smooth, self.good_enough)), smooth, start, key=exchange.log_value)
        if with_charges and exchange.multipliers.any() and exchange.log_value(best) > near and exchange.has_tables:
            charges = -exchange.sub.region.shifted(np.zeros(len(start)), exchange.multipliers)
            other = exchange.run(LagrangianDescent(start, self.good_enough, charges))
            return min(best, other, key=exchange.log_value)
        return best

    def _restarted(self, best: Ints, size: int) -> Ints:
        """Run tabu searches: from the best sample, and then in turn from one near it and from a fresh draw."""
        exchange, ties = self.exchange, self._ties(size)
        course, patience = self._course(ties, size), _GRID_FRUITLESS_STARTS if ties else _FRUITLESS_STARTS
        kinds = exchange.kinds if exchange.has_copies else None
        start: Ints | None = best
        value, fruitless = exchange.log_value(best), 0
        while value > self.good_enough and exchange.work < course.most_work and fruitless < patience:
            fruitless += 1
            if start is not None:
                found = exchange.run(TabuSearch(start, self.good_enough, course, self.rng, kinds))
                if exchange.log_value(found) < value - _LEAST_GAIN:
                    best = found if course.is_settled else self._descended(found)
                    value, fruitless = exchange.log_value(best), 0
                elif not ties and exchange.log_value(found) < value + _LEAST_GAIN:
                    fruitless += _MORE_IF_FOUND_AGAIN
            if value <= self.good_enough or course.is_settled or exchange.monitor.out_of_time:
                break
            start = self._within_limits(self._near(best) if fruitless % 2 else self._drawn(size))
        return best

    def _course(self, ties: int, size: int) -> Course:
        """Where equal weights are best, an orthogonal array may reach the bound, however often a worse one recurs."""
        exchange, work = self.exchange, _WORK + _WORK_PER_TIE * min(ties, _MOST_TIES)
        if not ties:
            return Course(work)
        region, criterion, weights = exchange.sub.region, exchange.sub.criterion, self.u[self.u > 0]
        balanced = criterion.log_values(exchange.sub.information(region.centre())[None])[0]
        symmetric = _ROWS_PER_DISTANCE * len(np.unique(np.round(weights, 8))) < len(weights)
        plain = exchange.has_tables and not (region.n_limits or exchange.has_copies or criterion.is_sharper_than(0))
        if balanced < self.good_enough + _NEAR_ENOUGH or not (symmetric and plain):
            return Course(work, max(_GRID_IDLE_STEPS, _GRID_IDLE_STEPS_PER_USE * size))
        least = max(_LEAST_STEPS, _STEPS_PER_PAIR * size * ties)
        return Course(work, round(least / _SURFACE_SEARCHES), least, _SURFACE_STAY_OUT, _SURFACE_STAY_IN)

    def _ties(self, size: int) -> int:
        """Return how many distinct rows tie with the threshold if the pool is like a grid, and otherwise 0."""
        ties = len(np.unique(self.exchange.kinds[self.distance < _TIE]))
        few_distances = _ROWS_PER_DISTANCE * len(np.unique(np.round(self.distance, 2))) < len(self.u)
        return ties if few_distances and ties > max(_TIES_PER_USE * size, 1) else 0

    def _drawn(self, size: int) -> Ints:
        return spanning(self.exchange, draw(self.exchange, self.u, size, self.rng), self.u)

    def _near(self, counts: Ints) -> Ints:
        return spanning(self.exchange, perturbed(counts, self.exchange.caps, self.rng), self.u)

    def _within_limits(self, counts: Ints, thorough: bool = False) -> Ints | None:
        exchange = self.exchange
        if not isinstance(region := exchange.sub.region, Polytope):
            return counts
        exchange.work += _REPAIR_WORK
        return repaired(region, counts, self.u, _LEAST_COST + self.distance, exchange.monitor, thorough)[0]
