"""The cheapest sample that meets several bounds, against enumeration, a conic solver and Neyman's allocation."""

import cvxpy as cp
import numpy as np
import pytest

import cvxbmal as bm
from cvxbmal.core.errors import InfeasibleError, InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.problem import Problem
from cvxbmal.solvers.cheapest import UnreachableError, cheapest_sample
from tests.solvers.aims.drawn import cheapest


def solved(pool, G, bounds, costs=None, constraints=(), **options):
    return cheapest_sample(Problem.of(pool, 1, **options), constraints, G, bounds, costs, 0, Monitor())


@pytest.mark.parametrize("seed", range(6))
def test_small_problems_against_enumeration(seed):
    assert cheapest(seed) > 0.99


def test_the_relaxed_cost_and_its_multipliers_are_a_conic_solvers():
    rng = np.random.default_rng(0)
    X, costs, bounds = rng.standard_normal((500, 3)), rng.lognormal(size=500), np.array([0.02, 0.03, 0.5])
    found, w = solved(X, np.eye(3), bounds, costs), cp.Variable(500, bounds=[0, 1])
    limits = [cp.matrix_frac(g, bm.information(X, w)) <= most for g, most in zip(np.eye(3), bounds, strict=True)]
    least = cp.Problem(cp.Minimize(costs @ w), limits).solve(solver=cp.CLARABEL)
    assert [found.relaxed, found.bound] == pytest.approx([least, least], rel=1e-4)
    assert found.multipliers == pytest.approx(bounds * np.ravel([each.dual_value for each in limits]), abs=1e-2)
    assert np.all(np.linalg.inv(X[found.indices].T @ X[found.indices]).diagonal() <= bounds)
    assert found.efficiency > 0.97


def test_a_difference_of_two_means_takes_neymans_allocation():
    found = solved(np.eye(2), [[1, -1]], [0.05], np.array([1.0, 4.0]), repeats=np.inf)
    assert np.bincount(found.indices).tolist() == [60, 30]
    assert found.efficiency == 1


def test_every_scenario_meets_the_bounds():
    found = solved(bm.Pool.scenarios([np.diag([1, 0.5]), np.diag([0.5, 1])]), np.eye(2), [1, 0.5], repeats=20)
    assert np.bincount(found.indices).tolist() == [4, 8]


def test_what_is_known_may_be_enough():
    assert not len(solved(np.eye(2), np.eye(2), [1, 1], prior=1.0).indices)


@pytest.mark.parametrize("repeats", [[50, 3], [np.inf, 3]])
def test_a_bound_that_cannot_be_met_is_named(repeats):
    with pytest.raises(UnreachableError) as caught:
        solved(np.eye(2), np.eye(2), [0.1, 0.1], repeats=repeats)
    assert caught.value.which == [1]
    assert 3.33 < caught.value.factor <= 10 / 3


def test_limits_that_conflict_and_rows_that_are_free_without_end():
    with pytest.raises(InfeasibleError, match="no batch of any size"):
        solved(np.eye(2), np.eye(2), [1, 1], None, [bm.quota([0, 1], 2), bm.budget([1, 1], 3)], repeats=5)
    with pytest.raises(InputError, match="Row 0 is free"):
        solved(np.eye(2), np.eye(2), [1, 1], np.array([0.0, 1]), repeats=np.inf)
