"""The worst of several criteria, several bounded, and one optimised while others are bounded."""

import cvxpy as cp
import numpy as np
import pytest

import cvxbmal as bm
from tests.cvx.forms import assert_solved
from tests.cvx.several import verdict

N, I = 16, np.eye(3)  # noqa: E741
rng = np.random.default_rng(0)
X, OTHER, cost = rng.standard_normal((N, 3)), rng.standard_normal((N, 2)), rng.uniform(0.5, 2, N)
Z = X + 1j * X[::-1]


def M(w, rows=X):
    return rows.conj().T @ cp.diag(w) @ rows


def variances(w):
    return cp.hstack([cp.matrix_frac(g, M(w)) for g in I])


def scalar(t):
    return cp.reshape(t, (1, 1), order="F")


def covariance(w):
    Y = cp.Variable((3, 3), symmetric=True)
    return Y, cp.bmat([[M(w), I], [I, Y]]) >> 0


# Each gives what to minimise, and further constraints.
AIMS = {
    "criterion G": lambda w, t: (cp.max(cp.hstack([cp.matrix_frac(x, M(w)) for x in X[:6]])), []),
    "the worst model": lambda w, t: (-cp.minimum(cp.log_det(M(w)) / 3, cp.log_det(M(w, OTHER)) / 2 + 0.2), []),
    "mixed kinds": lambda w, t: (cp.maximum(cp.tr_inv(M(w)), 3 - cp.lambda_min(M(w, OTHER)), bm.phi(M(w), 3) * 2), []),
    "a sum of mixed kinds": lambda w, t: (cp.tr_inv(M(w)) - cp.log_det(M(w, OTHER)) - cp.lambda_min(M(w)), []),
    "a sum of maxima": lambda w, t: (cp.sum(cp.max(cp.vstack([variances(w), variances(w)[::-1] / 1.1]), axis=0)), []),
    "nested": lambda w, t: (cp.maximum(cp.max(variances(w)) + cost @ w, cp.tr_inv(M(w, OTHER)), 0.1), []),
    "a hinge": lambda w, t: (cost @ w + cp.sum(cp.pos(3 * variances(w) - 2.4)), []),
    "one variable under several": lambda w, t: (t, [variances(w) <= 2 * t + cost[:3] / 9, cost @ w / 3 <= t]),
    "a limit on the variable": lambda w, t: (cost @ w + t / 9, [cp.tr_inv(M(w)) <= t, t <= 2.6, t >= -1]),
    "a floor under the variable": lambda w, t: (cost @ w + t, [cp.NonNeg(t - 3), cp.tr_inv(M(w)) <= t]),
    "a variable of one sign": lambda w, t: (cost @ w + (u := cp.Variable(nonneg=True)), [-cp.log_det(M(w)) <= u]),
    "a chain of variables": lambda w, t: (
        t,
        [variances(w) <= (u := cp.Variable(3)), cp.sum(u[:2]) <= t, 2 * u[2] <= t],
    ),
    "a cone and a criterion": lambda w, t: (-t, [M(w) >> t * I, cp.log_det(M(w, OTHER)) >= t]),
    "Schur, under one t": lambda w, t: (t, [cp.bmat([[M(w), g[:, None]], [g[None], scalar(t)]]) >> 0 for g in I]),
    "Schur, by its diagonal": lambda w, t: (cp.max(cp.diag((found := covariance(w))[0])), [found[1]]),
    "Schur, bounded": lambda w, t: (cost @ w, [cp.diag((found := covariance(w))[0]) <= [1, 0.9, 1.1], found[1]]),
    "several bounded": lambda w, t: (cost @ w, [variances(w) <= [1, 0.9, 1.1], cp.log_det(M(w, OTHER)) >= -0.3]),
    "a bounded maximum": lambda w, t: (-cp.log_det(M(w, OTHER)), [cp.max(variances(w)) + cost @ w / 9 <= 1.1]),
    "above a matrix": lambda w, t: (cp.matrix_frac(I[0], M(w)), [M(w) >> 0.9 * I, M(w, OTHER) >> 0]),
    "tied": lambda w, t: (
        cp.tr_inv(S := cp.Variable((3, 3), PSD=True)),
        [M(w) == S, cp.log_det(S) >= t / 9, t >= cost @ w],
    ),
    "complex": lambda w, t: (-cp.minimum(cp.log_det(M(w, Z)) / 2, cp.lambda_min(M(w, Z))), []),
    "scenarios": lambda w, t: (cost @ w + bm.phi(bm.information(bm.Pool.scenarios([X, OTHER], [1, 3]), w), 0), []),
    "out of reach": lambda w, t: (cp.tr_inv(M(w)), [cp.log_det(M(w, OTHER)) >= 9]),
    "in conflict": lambda w, t: (0, [cp.matrix_frac(I[0], M(w)) <= 0.5, cp.matrix_frac(I[1], M(w)) <= 0.5]),
    "only feasible": lambda w, t: (0, [variances(w) <= 1]),
}


@pytest.mark.parametrize("name", AIMS)
def test_each_form_has_a_conic_solvers_value_and_duals_that_prove_it(name):
    w = cp.Variable(N)
    objective, more = AIMS[name](w, cp.Variable())
    assert_solved(cp.Problem(cp.Minimize(objective), bm.capped_simplex(w, 6) + more))


@pytest.mark.parametrize(
    ("seed", "path"),
    [*((seed, "real") for seed in range(5)), *((seed, "enumerated") for seed in range(5)), (2, "searched")],
)
def test_generated_problems_in_varied_units(seed, path):
    found, seen = verdict(seed, path)
    assert found == "right", seen


def test_a_large_pool_gives_the_value_of_its_rows_that_matter():
    rows = np.random.default_rng(0).standard_normal((20_000, 3))

    def declared(rows):
        w = cp.Variable(len(rows))
        M = bm.information(rows, w)
        return cp.Problem(cp.Maximize(cp.log_det(M)), [*bm.capped_simplex(w, 20), cp.matrix_frac(I[0], M) <= 0.1]), w

    problem, w = declared(rows)
    value, longest = problem.solve(method="hybrid"), np.argsort(-np.square(rows).sum(axis=1))[:300]
    assert problem.status == cp.OPTIMAL
    assert value == pytest.approx(declared(rows[np.union1d(longest, np.flatnonzero(w.value))])[0].solve(cp.CLARABEL))


def test_a_time_limit_is_not_called_optimal():
    w = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(cp.max(variances(w))), bm.capped_simplex(w, 6))
    best = problem.solve(method="hybrid")
    with pytest.warns(bm.ConvergenceWarning, match="time limit"):
        problem.solve(method="hybrid", time_limit=1e-9)
    assert problem.status == cp.USER_LIMIT
    assert problem.solver_stats.extra_stats["bound"] <= best


V = np.random.default_rng(1).lognormal(size=(3, N))
CHANCES = {
    "max": lambda p, t, v: (2 * cp.max(v @ (cp.inv_pos(p) - 1)) + 1, []),
    "maximum": lambda p, t, v: (cp.maximum(v[0] @ cp.inv_pos(p), v[1] @ p**-1 + 3), [v[2] @ cp.inv_pos(p) <= 90]),
    "epigraph": lambda p, t, v: (t, [v @ cp.inv_pos(p) <= t * np.array([1, 2, 1.1]), t >= 0]),
    "a bounded max": lambda p, t, v: (cost @ p, [cp.max(v @ cp.inv_pos(p)) <= 90]),
    "out of reach": lambda p, t, v: (cp.max(v @ cp.inv_pos(p)), [cp.sum(p) >= 7]),
}


@pytest.mark.parametrize("name", CHANCES)
def test_the_largest_of_several_variances_in_chances(name):
    p = cp.Variable(N)
    objective, more = CHANCES[name](p, cp.Variable(), V)
    assert_solved(cp.Problem(cp.Minimize(objective), [p >= 0.01, p <= 1, cp.sum(p) <= 6, *more]))


@pytest.mark.parametrize(("unit", "total"), [(1e-9, 1e6), (1e9, 1e-6)])
def test_the_largest_variance_scales_with_its_units(unit, total):
    def least(unit, total):
        p = cp.Variable(N, nonneg=True)
        return cp.Problem(cp.Minimize(cp.max(unit * V @ cp.inv_pos(p))), [cp.sum(p) == total]).solve(method="hybrid")

    assert least(unit, total) * total / unit == pytest.approx(least(1, 1), rel=1e-5)


def test_many_limits_that_no_row_in_hand_is_in():
    rng, w = np.random.default_rng(1), cp.Variable(900, bounds=[0, 1])
    rows, prices = rng.standard_normal((900, 2)), rng.lognormal(size=900)
    limits = [cp.tr_inv(bm.information(rows, w)) <= 0.05, cp.sum(cp.reshape(w, (6, 150), order="F"), axis=0) <= 1.5]
    problem = cp.Problem(cp.Minimize(prices @ w), limits)
    assert problem.solve(cp.CLARABEL) == pytest.approx(problem.solve(method="hybrid"), rel=1e-5)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("levels", [0, 20])
def test_with_many_parameters_the_cheapest_design_is_the_best_for_what_it_spends(levels):
    """Numeric columns take conjugate gradients, and a category takes a few rows for all."""
    rng, w = np.random.default_rng(2), cp.Variable(300, bounds=[0, 1])
    rows = np.column_stack([np.eye(20)[np.arange(300) % 20, :levels], rng.standard_normal((300, 1 if levels else 26))])
    prices, variance = rng.lognormal(size=300), cp.tr_inv(bm.information(rows, w))
    level = 2 * np.trace(np.linalg.inv(rows.T @ rows))
    spent = cp.Problem(cp.Minimize(prices @ w), [variance <= level]).solve(method="hybrid")
    assert cp.Problem(cp.Minimize(variance), [prices @ w <= spent]).solve(method="hybrid") == pytest.approx(
        level, rel=1e-5
    )
