import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import cvxbmal as bm
from tests.reference import logistic_pool, matrices_of

N = 24
rng = np.random.default_rng(0)
X, OTHER, v = rng.standard_normal((N, 3)), rng.standard_normal((N, 3)), rng.uniform(0.5, 2, N)
EACH, G, T = matrices_of(X), rng.standard_normal((2, 3)), rng.standard_normal((3, 3)) + 2 * np.eye(3)
PRIOR = 0.3 * G.T @ G

MATRICES = {
    "atom": lambda w: bm.information(X, w),
    "atom of factors": lambda w: bm.information(np.stack([X, OTHER], axis=1), w),
    "atom of shifted weights": lambda w: bm.information(X, cp.multiply(v, w) / 2 + 0.01),
    "diag": lambda w: X.T @ cp.diag(w) @ X,
    "diag, nested right": lambda w: X.T @ (cp.diag(w) @ X),
    "diag with variances": lambda w: X.T @ cp.diag(w) @ (v[:, None] * X),
    "diag with a constant diagonal": lambda w: X.T @ np.diag(v) @ cp.diag(w) @ X,
    "multiply rows": lambda w: X.T @ cp.multiply(w[:, None], X),
    "multiply columns": lambda w: cp.multiply(X.T, w) @ X,
    "multiply, transposed": lambda w: cp.multiply(X, cp.reshape(w, (N, 1), order="C")).T @ X,
    "reshape": lambda w: cp.reshape(EACH.reshape(N, 9).T @ w, (3, 3), order="C"),
    "sum": lambda w: sum(w[i] * EACH[i] for i in range(N)),
    "cp.sum": lambda w: cp.sum([EACH[i] * (2 * w[i]) for i in range(N)]),
    "two pools": lambda w: X.T @ cp.diag(w) @ X + 0.5 * bm.information(OTHER, w),
    "some rows": lambda w: X[:20].T @ cp.diag(w[:20]) @ X[:20],
    "reversed": lambda w: bm.information(X, w[::-1]),
    "congruent": lambda w: T.T @ bm.information(X, w) @ T,
    "symmetrised": lambda w: (X.T @ cp.diag(w) @ X + (X.T @ cp.diag(w) @ X).T) / 2,
    "with a prior": lambda w: PRIOR + 3 * (X.T @ cp.diag(w) @ X) / 2,
    "difference": lambda w: 2 * bm.information(X, w) - bm.information(X, w),
}
OBJECTIVES = {
    "log_det": lambda M: cp.Maximize(cp.log_det(M)),
    "log_det, scaled": lambda M: cp.Minimize(4 - cp.log_det(M) / 3),
    "tr_inv": lambda M: cp.Minimize(cp.tr_inv(M)),
    "tr_inv, maximised": lambda M: cp.Maximize(-2 * (cp.tr_inv(M) - 1)),
    "matrix_frac": lambda M: cp.Minimize(cp.matrix_frac(G.T, M)),
    "matrix_frac of vectors": lambda M: cp.Minimize(cp.matrix_frac(G[0], M) + 2 * cp.matrix_frac(G[1], M)),
    "lambda_min": lambda M: cp.Maximize(cp.lambda_min(M) * 2 + 1),
    "lambda_max": lambda M: cp.Minimize(cp.lambda_max(-M)),
    "phi": lambda M: cp.Minimize(bm.phi(M, 2.5, G)),
    "phi, D": lambda M: cp.Minimize(bm.phi(M, 0) / 7),
}
CONSTRAINTS = {
    "capped_simplex": lambda w: bm.capped_simplex(w, 6.5),
    "counts": lambda w: [cp.sum(w) == 6.5, w >= 0, w <= 1],
    "no cap": lambda w: [cp.sum(w) == 1, w >= 0],
    "flipped and scaled": lambda w: [cp.Constant(2) == 2 * cp.sum(w), -3 * w <= 0, 6.5 * w <= 1],
    "at most": lambda w: [np.ones(N) @ w <= 5.5, cp.NonNeg(w), w <= 1, cp.sum(w) >= 2],
    "caps by row": lambda w: [cp.sum(w) == 1, w >= 0, w <= v / 9],
    "floors": lambda w: [cp.sum(w) == 1, w >= v / 100, w <= 0.15],
    "single rows": lambda w: [cp.sum(w) == 1, w >= 0, w <= 0.15, w[3] >= 0.05, w[[4, 9]] <= 0.01],
    "two caps": lambda w: [cp.sum(w) == 1, w >= 0, w <= 0.15, cp.multiply(v, w) <= 0.17],
    "matrix of bounds": lambda w: [cp.sum(w) == 1, scipy.sparse.eye_array(N) @ w >= 0, np.diag(v) @ w <= 0.2],
    "a budget": lambda w: [cp.sum(w) == 1, w >= 0, w <= 0.15, v @ w <= 0.95],
    "groups": lambda w: [cp.sum(w) == 6.5, w >= v / 50, w <= 1, cp.sum(w[:8]) >= 4.2, OTHER.T[:2] @ w == 0.3],
    "a budget and no total": lambda w: [v @ w <= 4, w >= 0, w <= 1],
    "a budget and no cap": lambda w: [v @ w == 4, w >= 0],
    "a budget that stops the total": lambda w: [cp.sum(w) <= 9, v @ w <= 4, w >= 0, w <= 1, cp.sum(w) >= 5.1],
    "a total that stops the budget": lambda w: [cp.sum(w) <= 4.5, v[:12] @ w[:12] <= 1, w >= 0, w <= 1],
    "a budget written backwards": lambda w: [1 - v @ w == 0, w >= 0, w <= 0.1, cp.sum(w[:5]) >= 0.31],
    "coupled sums and a big M": lambda w: [w >= 0, w <= 1e6, cp.sum(w[:12]) <= 1, cp.sum(w[12:]) <= cp.sum(w[:12])],
    "slack total": lambda w: [cp.sum(w) <= 100, w >= 0, w <= v],
}


def conic(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.solution.opt_val


def assert_same_as_clarabel(problem, duals=True):
    (w,) = problem.variables()
    value, expected = conic(problem), [constraint.dual_value for constraint in problem.constraints]
    assert problem.solve(method="hybrid", tol=2e-8) == pytest.approx(value, rel=2e-6, abs=2e-6)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(problem.objective.value, rel=1e-9, abs=1e-9)
    assert all(np.max(constraint.violation()) < 1e-9 for constraint in problem.constraints)
    size = max((np.abs(dual).max() for dual in expected), default=0)
    for constraint, dual in zip(problem.constraints, expected, strict=True):
        assert np.shape(constraint.dual_value) == np.shape(dual)
        if duals:
            np.testing.assert_allclose(constraint.dual_value, dual, atol=2e-3 * size)
    assert w.value.shape == w.shape


@pytest.mark.parametrize("spelling", MATRICES)
def test_every_spelling_of_the_matrix(spelling):
    w = cp.Variable(N)
    assert_same_as_clarabel(cp.Problem(OBJECTIVES["log_det"](MATRICES[spelling](w)), bm.capped_simplex(w, 6.5)))


@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_every_objective_under_every_spelling_of_the_constraints(objective, constraints):
    w = cp.Variable(N)
    assert_same_as_clarabel(cp.Problem(OBJECTIVES[objective](bm.information(X, w)), CONSTRAINTS[constraints](w)))


@pytest.mark.parametrize(
    "attributes",
    [{"nonneg": True}, {"bounds": [0, 0.15]}, {"bounds": [v / 100, v / 9]}, {"nonneg": True, "shape": (N, 1)}],
)
def test_bounds_as_attributes(attributes):
    w = cp.Variable(**{"shape": N} | attributes)
    assert_same_as_clarabel(cp.Problem(cp.Maximize(cp.log_det(X.T @ cp.diag(w) @ X)), [cp.sum(w) == 1]))


def test_rows_that_are_forced_in_or_out():
    w = cp.Variable(N)
    constraints = [cp.sum(w) == 6.5, w >= 0, w <= 1, w[:3] == 1, w[10:15] == 0]
    assert_same_as_clarabel(cp.Problem(cp.Minimize(cp.tr_inv(bm.information(X, w))), constraints), duals=False)


@pytest.mark.parametrize("seed", range(60))
def test_a_generated_problem_is_solved_as_stated_or_refused(seed):
    rng, w = np.random.default_rng(seed), cp.Variable(N)
    traps = [
        lambda: cp.norm(w) <= 0.25,
        lambda: w[0] == w[1],
        lambda: v @ w <= 1.1,
        lambda: cp.max(w) <= 0.1,
        lambda: cp.sum(w[:12]) >= 0.7,
        lambda: cp.cumsum(w)[3] <= 0.01,
        lambda: cp.hstack([w[:2], w[5:7]]) <= 0.02,
        lambda: cp.mean(w) <= 1 / N,
        lambda: w <= w[::-1],
        lambda: bm.information(X, w) >> 0.5 * np.eye(3),
    ]

    def pick(choices):
        return choices[list(choices)[rng.integers(len(choices))]]

    constraints = pick(CONSTRAINTS)(w) + [traps[j]() for j in rng.choice(len(traps), rng.integers(3), replace=False)]
    problem = cp.Problem(pick(OBJECTIVES)(pick(MATRICES)(w)), constraints)
    try:
        value = problem.solve(method="hybrid")
    except cp.SolverError as error:
        value = str(error)
    if isinstance(value, str):
        assert any(str(constraint)[:20].split("\n")[0] in value for constraint in constraints[2:])
        assert problem.status is w.value is None
    else:
        assert np.isinf(value) or all(np.max(constraint.violation()) < 1e-8 for constraint in constraints)
        conic(problem)
        assert value == pytest.approx(problem.value, rel=1e-5, abs=1e-5)


def declare(w, objective=None, M=None, constraints=None):
    M = bm.information(X, w) if M is None else M
    objective = cp.Maximize(cp.log_det(M)) if objective is None else objective(M)
    return cp.Problem(objective, bm.capped_simplex(w, 6) if constraints is None else constraints)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda w: declare(w, lambda M: cp.Minimize(cp.log_det(M))), "does not reward information"),
        (lambda w: declare(w, lambda M: cp.Maximize(cp.log_det(M) - cp.norm(w))), "`Pnorm.*not a design criterion"),
        (lambda w: declare(w, lambda M: cp.Minimize(cp.lambda_max(M))), "positive semidefinite"),
        (lambda w: declare(w, lambda M: cp.Minimize(cp.matrix_frac(w[:3], M))), "first argument must be constant"),
        (lambda w: declare(w, M=X.T @ cp.diag(w) @ OTHER), "positive semidefinite"),
        (
            lambda w: declare(w, M=bm.information(X, w) - np.eye(3)),
            "constant part of its matrix is not positive semidefinite",
        ),
        (lambda w: declare(w, M=bm.information(X, cp.sqrt(w))), "must be affine"),
        (lambda w: declare(w, M=bm.information(X[:, [0, 1, 1]], w)), "Columns 1 and 2 of pool are collinear"),
        (lambda w: declare(w, M=bm.information(X, w) + cp.Variable((3, 3))), "one variable"),
        (lambda w: declare(w, constraints=[cp.sum(w) == 1, w <= 0.2]), "Add w >= 0"),
        (lambda w: declare(w, constraints=[w >= 0]), "nothing limits the total"),
        (lambda w: declare(cp.Variable(N, boolean=[(0, 1)])), "boolean in some entries only"),
    ],
)
def test_refusals_name_the_cause(build, message):
    with pytest.raises(cp.SolverError, match=message):
        build(cp.Variable(N)).solve(method="hybrid")


@pytest.mark.parametrize(("objective", "value"), [("log_det", -np.inf), ("tr_inv", np.inf)])
def test_an_infeasible_problem_leaves_no_stale_answer(objective, value):
    w, n = cp.Variable(N), cp.Parameter(value=6)
    problem = cp.Problem(OBJECTIVES[objective](bm.information(X, w)), bm.capped_simplex(w, n))
    problem.solve(method="hybrid")
    assert cp.Problem(problem.objective, [*problem.constraints, v @ w <= 0.1]).solve(method="hybrid") == value
    n.value = N + 1
    assert problem.solve(method="hybrid") == value
    assert (problem.status, w.value, problem.constraints[0].dual_value) == (cp.INFEASIBLE, None, None)


@pytest.mark.parametrize("size", [3000, 40_000])
def test_parameters_are_read_at_each_solve_and_a_warm_start_saves_steps(size):
    pool, w = logistic_pool(size, 5), cp.Variable(size)
    cap, prior = cp.Parameter(nonneg=True), cp.Parameter((5, 5), PSD=True, value=np.zeros((5, 5)))
    problem = cp.Problem(cp.Minimize(bm.phi(bm.information(pool, w) + prior, 1)), [cp.sum(w) == 1, w >= 0, w <= cap])
    with pytest.raises(cp.error.ParameterError):
        problem.solve(method="hybrid")
    for n, known in ((100, 0.0), (400, 0.01), (50, 0.01), (50, 0.010001)):
        cap.value, prior.value = 1 / n, known * np.eye(5)
        expected = bm.relax(pool, n, "A", prior=n * prior.value).value
        assert problem.solve(method="hybrid") == pytest.approx(expected, rel=2e-6)
    warm = problem.solver_stats.num_iters
    problem.solve(method="hybrid", warm_start=False)
    assert warm < problem.solver_stats.num_iters / 2


def test_the_certificate_and_the_log(capsys):
    problem = declare(cp.Variable(N))
    best = conic(problem)
    value = problem.solve(method="hybrid", verbose=True, tol=1e-2)
    stats = problem.solver_stats
    assert value - 1e-8 <= best <= stats.extra_stats["bound"]
    assert stats.extra_stats["gap"] == pytest.approx(-np.expm1((value - stats.extra_stats["bound"]) / 3))
    assert stats.solver_name == "HYBRID"
    assert f"{stats.num_iters}  gradient" in capsys.readouterr().out
    with pytest.warns(bm.ConvergenceWarning):
        problem.solve(method="hybrid", time_limit=0, warm_start=False)
    assert problem.status == cp.USER_LIMIT
    assert problem.solver_stats.extra_stats["bound"] >= best


def test_the_diag_spelling_makes_no_square_array():
    pool, w = logistic_pool(100_000, 5), cp.Variable(100_000)
    tracemalloc.start()
    problem = cp.Problem(cp.Maximize(cp.log_det(pool.T @ cp.diag(w) @ pool)), bm.capped_simplex(w, 500))
    value, peak = problem.solve(method="hybrid"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value == pytest.approx(-5 * np.log(bm.relax(pool, 500).value), abs=1e-5)
    assert peak < 20 * pool.nbytes


@pytest.mark.parametrize("seed", range(6))
def test_a_budget_on_wildly_skewed_costs_is_the_plain_problem_in_money(seed):
    cost, w = np.random.default_rng(seed).lognormal(0, 4, N), cp.Variable(N, nonneg=True)
    value = declare(w, constraints=[cost @ w <= 1]).solve(method="hybrid")
    assert cost @ w.value == pytest.approx(1, rel=1e-12)
    assert value == pytest.approx(-3 * np.log(bm.relax(X / np.sqrt(cost)[:, None], 1).value), abs=1e-5)


def test_a_weight_that_takes_the_whole_total_leaves_the_dual_to_the_sum():
    w = cp.Variable(3)
    M = bm.information([[1.0], [2.0], [3.0]], w)
    assert_same_as_clarabel(declare(w, M=M, constraints=[cp.sum(w) <= 1, w >= 0, w[0] + w[1] <= 0.5]))


@pytest.mark.parametrize(
    ("constraints", "status"),
    [
        (lambda w: [cp.sum(w) == 1, w <= 0.3, w[0] >= 0.1 * 3], cp.OPTIMAL),
        (lambda w: [w >= 0.1, w <= 1, v @ w <= 1], cp.INFEASIBLE),
        (lambda w: [cp.sum(w) <= 1, v @ w <= -1], cp.INFEASIBLE),
    ],
)
def test_infeasible_means_beyond_rounding_error(constraints, status):
    w = cp.Variable(N, nonneg=True)
    problem = declare(w, constraints=constraints(w))
    problem.solve(method="hybrid")
    assert problem.status == status


@pytest.mark.parametrize("limited", [True, False])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_the_value_does_not_depend_on_the_scale_of_the_limits(limited, unit):
    rng = np.random.default_rng(0)
    rows, cost, w = rng.standard_normal((40, 3)), rng.uniform(1, 3, 40), cp.Variable(40, nonneg=True)

    def problem(s, unit):
        others = cp.sum(w) <= 8 * unit if limited else s * cost[::-1] @ w <= 9 * s * unit
        M = rows.T @ cp.diag(w) @ rows / unit
        return cp.Problem(cp.Maximize(cp.log_det(M)), [others, s * cost @ w <= 9 * s * unit])

    expected = problem(1, 1).solve(solver=cp.CLARABEL)
    for s in (1e-30, 1e-10, 1, 1e15, 1e30):
        assert problem(s, unit).solve(method="hybrid") == pytest.approx(expected, abs=1e-5)


def test_a_first_power_is_the_weights_themselves():
    rows, w = np.random.default_rng(0).standard_normal((40, 3)), cp.Variable(40)
    values = [
        cp.Problem(cp.Maximize(cp.log_det(rows.T @ cp.diag(v) @ rows)), [cp.sum(v) == 1, w >= 0]).solve(method="hybrid")
        for v in (w, w**1, (w**1 + w) / 2)
    ]
    assert values == pytest.approx([values[0]] * 3, abs=1e-5)
