"""No false optimum and no false refusal, where prices and units are far apart or the best design is singular."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from tests.cvx.generated import CRITERIA, FORMS, taking, verdict

WHOLE_PATHS = pytest.mark.parametrize("path", ["enumerated", "searched"])


def line(x, w):
    X = np.column_stack([np.ones(len(x)), x])
    return X.T @ cp.diag(w) @ X


def optimum(objective, constraints=(), path="enumerated"):
    problem = cp.Problem(objective, list(constraints))
    with taking(path):
        problem.solve(method="hybrid")
    assert problem.status == cp.OPTIMAL
    assert problem.solver_stats.extra_stats["bound"] == pytest.approx(problem.value, rel=2e-6, abs=1e-9)
    return problem.value


@pytest.mark.parametrize("form", range(len(FORMS)), ids=[f"{role} {criterion}" for role, criterion in FORMS])
def test_generated_problems(form):
    """Enumeration is quick. The two slower paths take turns, so that each meets every role and every criterion."""
    slower = form, ("searched", "real")[(form + form // len(CRITERIA)) % 2]
    for seed, path in [slower, *((form + turn * len(FORMS), "enumerated") for turn in range(5))]:
        found, seen = verdict(seed, path)
        assert found == "right", f"seed {seed}, {path}: {seen}"


@pytest.mark.parametrize("seed", [1118, 1124, 1186, 1237, 1264, 1539])
def test_a_solve_at_a_far_larger_budget_gives_no_false_bound(seed):
    found, seen = verdict(seed, "real")
    assert found == "right", seen


@WHOLE_PATHS
@pytest.mark.parametrize("dearest", [1e6, 1e8, 1e14])
def test_one_dear_row_does_not_hide_the_other_prices(dearest, path):
    w, hours = cp.Variable(10, boolean=True), np.array([3, 5, 3, 2, 6, 4, 6, 6, 8, 4])
    costs = np.array([dearest, 3.69, 8.33, 1.83, 6.4, 7.56, 2.69, 1.5, 3.47, 6.92])
    assert optimum(cp.Minimize(costs @ w), [hours @ w >= 12], path) == pytest.approx(4.19)


def test_one_dear_row_does_not_hide_the_cheapest_real_weights():
    w, hours = cp.Variable(9), np.array([5, 1, 5, 3, 2, 4, 5, 1, 2])
    costs = np.array([7.43, 1.32, 1e10, 9.98, 6.41, 8.5, 7.35, 7.83, 6.97])
    limits = [w >= 0, w <= 1, hours @ w >= 7, cp.tr_inv(line([5, 10, 10, 10, 9, 10, 7, 7, 3], w)) <= 50]
    assert optimum(cp.Minimize(costs @ w), limits) == pytest.approx(10.156)


@WHOLE_PATHS
def test_a_singular_design_can_be_the_best(path):
    w = cp.Variable(2, boolean=True)
    assert optimum(cp.Maximize(cp.lambda_min(cp.diag(w)) - np.array([1, 2]) @ w), path=path) == 0
    assert not w.value.any()


@WHOLE_PATHS
def test_a_trial_budget_that_allows_no_design_is_not_a_refusal(path):
    w, costs = cp.Variable(6, boolean=True), np.array([767, 95, 18779, 41, 193, 579315])
    limits = [np.array([4, 2, 5, 3, 3, 5]) @ w >= 7, cp.tr_inv(line([0, 0, 0, 0, -1, 1], w)) <= 3.5]
    assert optimum(cp.Minimize(costs @ w), limits, path) == pytest.approx(329)


@WHOLE_PATHS
def test_a_priced_least_eigenvalue_in_far_apart_units(path):
    rows, units = np.random.default_rng(0).integers(-4, 5, (7, 3)), np.array([1e6, 100, 0.1])
    w, costs, X = cp.Variable(7, boolean=True), np.array([1e10, 0.01, 0.05, 0.3, 0.02, 0.2, 0.04]), rows * units

    def value(u):
        M = rows.T * u @ rows
        regular = np.linalg.matrix_rank(M) == 3
        return (1 / np.linalg.eigvalsh(np.linalg.inv(M) / np.outer(units, units))[-1] if regular else 0) - costs @ u

    best = max(map(value, itertools.product((0, 1), repeat=7)))
    assert best > 0
    assert optimum(cp.Maximize(cp.lambda_min(X.T @ cp.diag(w) @ X) - costs @ w), path=path) == pytest.approx(best)


@WHOLE_PATHS
def test_a_budget_that_one_dear_row_nearly_fills(path):
    X, w = np.random.default_rng(0).standard_normal((8, 2)), cp.Variable(8, boolean=True)
    X[0] *= 30
    costs = np.array([1e6, 1.57, 8.45, 6.68, 7.82, 4.19, 9.74, 9.04])
    samples = [list(each) for each in itertools.combinations(range(8), 5) if costs[list(each)].sum() <= 1_000_022.6]
    best = max(np.linalg.slogdet(X[each].T @ X[each])[1] for each in samples)
    limits = [costs @ w <= 1_000_022.6, cp.sum(w) == 5]
    assert optimum(cp.Maximize(cp.log_det(X.T @ cp.diag(w) @ X)), limits, path) == pytest.approx(best)


@pytest.mark.parametrize("path", ["enumerated", "searched", "real"])
def test_a_budget_that_leaves_only_a_singular_design(path):
    w = cp.Variable(4, bounds=[0, 1]) if path == "real" else cp.Variable(4, boolean=True)
    variance = cp.matrix_frac(np.array([1.0, 0]), line([0, 0, 1, -1], w))
    limits = [np.array([1, 1, 2, 2]) @ w <= 2, cp.sum(w) == 2]
    assert optimum(cp.Minimize(variance), limits, path) == pytest.approx(0.5)
    assert w.value == pytest.approx([1, 1, 0, 0])


def test_a_solve_that_stalls_above_the_level_does_not_end_the_search_for_the_cheapest():
    found, seen = verdict(1522, "real")
    assert found == "right", seen


def test_an_interior_point_solve_that_cannot_converge_is_ended():
    found, seen = verdict(1866, "real")
    assert found == "right", seen
