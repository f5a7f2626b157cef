"""Linear programmes whose prices span twelve orders of magnitude, against enumeration and sorting."""

import itertools

import numpy as np
import pytest

from cvxbmal.core.feasible import highs

POINTS = np.array(list(itertools.product((0.0, 1.0), repeat=9)))


@pytest.mark.parametrize("seed", range(25))
def test_the_cheapest_cover(seed):
    rng = np.random.default_rng(seed)
    costs, hours = rng.uniform(1, 10, 9) * 10.0 ** rng.integers(-9, 9), rng.integers(1, 9, 9).astype(float)
    costs[:3] *= 10 ** rng.uniform(0, 12, 3)
    problem = costs, 1.0, hours[None], np.array([12.0]), np.array([np.inf])
    order = np.argsort(costs / hours)
    fractions = np.clip((12 - np.cumsum(hours[order])) / hours[order] + 1, 0, 1)
    for whole, best in ((True, (POINTS @ costs)[POINTS @ hours >= 12].min()), (False, fractions @ costs[order])):
        found = highs.minimise(*problem, whole, **{"mip_rel_gap": 0} if whole else {})
        assert [costs @ found.x, found.bound] == pytest.approx([best, best], rel=1e-8, abs=0)


def test_what_has_no_optimum_says_why():
    row, one = np.ones((1, 2)), np.ones(1)
    assert highs.minimise(np.ones(2), 1.0, row, 3 * one, np.inf * one).infeasible
    assert highs.minimise(-np.ones(2), np.inf, row, one, np.inf * one).unbounded
