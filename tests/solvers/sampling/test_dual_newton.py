"""Optimum allocation against Clarabel, published answers and its own bound."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from cvxbmal.core.allocation import Allocation
from cvxbmal.core.feasible.limits import dense
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.sampling.dual_newton import allocate
from tests.allocations import awkward

CAPS, NONE = np.array([100.0, 90, 70, 80]), (np.zeros((0, 4)), np.zeros(0))


def test_the_published_allocations_of_stratallo():
    sizes, n = np.array([3000.0, 4000, 5000, 2000]), np.full(1, 190.0)
    neyman = Allocation((sizes * [48, 79, 76, 16]) ** 2, 0 * CAPS, *NONE, np.ones((1, 4)), n, n, 0 * CAPS, CAPS)
    np.testing.assert_allclose(allocate(neyman, Monitor()).x, [35.121951, 77.073171, 70, 7.804878], rtol=1e-7)
    cost, most = np.array([0.5, 0.6, 0.6, 0.3]), np.full(1, 1_070_000.0)
    cheapest = Allocation(0 * CAPS, cost, sizes[None] ** 2, most, *NONE, NONE[1], 0 * CAPS, CAPS)
    np.testing.assert_allclose(allocate(cheapest, Monitor()).x, [40.39682, 49.16944, 61.46181, 34.76805], rtol=2e-7)


@pytest.mark.parametrize("orders", [0, 12])
def test_awkward_problems_are_solved_and_certified(orders):
    for seed in range(60):
        problem = awkward(seed, orders)
        found = allocate(problem, Monitor())
        assert problem.violations(found.x).max() < 1e-9
        assert np.all((problem.floor <= found.x) & (found.x <= problem.cap))
        assert found.bound == pytest.approx(problem.value(found.x), rel=1e-6)


def test_clarabel_agrees():
    problems = [each for each in map(awkward, range(40)) if each.cap.max() <= 100 and each.floor.all()]
    assert len(problems) > 10
    for each in problems:
        x, A = cp.Variable(len(each)), dense(each.A)
        low, high = np.isfinite(each.lower), np.isfinite(each.upper)
        limits = [x >= each.floor, x <= each.cap, A[high] @ x <= each.upper[high]]
        limits += [row @ x >= least for row, least in zip(A[low], each.lower[low], strict=True)]
        limits += [row @ cp.inv_pos(x) <= most for row, most in zip(each.V, each.most, strict=True)]
        theirs = cp.Problem(cp.Minimize(each.variance @ cp.inv_pos(x) + each.cost @ x), limits).solve("CLARABEL")
        assert allocate(each, Monitor()).value == pytest.approx(theirs, rel=1e-4)


@pytest.mark.parametrize("short", [1e-6, 0.5])
def test_a_bound_that_a_census_would_miss_is_refuted(short):
    for problem in (each for each in map(awkward, range(30)) if len(each.most) and each.V[0].any()):
        most = np.append((1 - short) * problem.V[0] @ (1 / problem.cap), problem.most[1:])
        assert allocate(replace(problem, most=most), Monitor()).is_infeasible


def test_many_rows_start_from_a_sample():
    rng, N = np.random.default_rng(0), 30_000
    V, A = rng.chisquare(1, (3, N)), 1.0 * (rng.integers(3, size=N) == np.arange(3)[:, None])
    quotas = A, np.array([400.0, 0, 0]), np.array([np.inf, 200, np.inf])
    problem = Allocation(np.zeros(N), rng.lognormal(size=N), V, np.full(3, N * 40.0), *quotas, np.zeros(N), np.ones(N))
    found = allocate(problem, Monitor())
    assert found.steps <= 8
    assert found.bound == pytest.approx(found.value, rel=1e-8)
    np.testing.assert_allclose(found.x, problem.threshold_form(found.multipliers), rtol=1e-5)
