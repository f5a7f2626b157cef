"""Epigraphs, matrix inequalities, ties, graphs, prices, scenarios, and complex and whole weights."""

import itertools
import re
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import cvxbmal as bm
from tests.cvx.forms import assert_solved
from tests.cvx.generated import taking

N, I = 20, np.eye(3)  # noqa: E741
rng = np.random.default_rng(0)
X, OTHER, cost = rng.standard_normal((N, 3)), rng.standard_normal((N, 2)), rng.uniform(0.5, 2, N)
G, Z = rng.standard_normal((2, 3)), X + 1j * rng.standard_normal((N, 3))
EDGES = np.array([np.eye(7)[i] - np.eye(7)[j] for i, j in itertools.combinations(range(7), 2)])[:N]
J = np.ones((7, 7)) / 7


def M(w, rows=X):
    return rows.conj().T @ cp.diag(w) @ rows


def square(k=3, **attributes):
    return cp.Variable((k, k), **attributes or {"symmetric": True})


def scalar(t):
    return cp.reshape(t, (1, 1), order="F")


# Each gives what to minimise, and further constraints. The sign s is 1, or −1 for a near miss.
DESIGNS = {
    "t below the least eigenvalue": lambda w, t, s: (-t, [M(w) >> s * t * I]),
    "t, scaled and shifted": lambda w, t, s: (3 - 2 * t, [2 * M(w) - (s * t + 1) * (I + G.T @ G) >> 0]),
    "t above the largest eigenvalue": lambda w, t, s: (t, [I - s * M(w) << t * I]),
    "t for a target": lambda w, t, s: (-t, [t * (G.T @ G) << M(w), s * t >= 0]),
    "t for two matrices": lambda w, t, s: (-t, [M(w) >> t * I, 3 * M(w, OTHER) + np.eye(2) / 9 >> s * t * np.eye(2)]),
    "t above −log_det": lambda w, t, s: (t, [-cp.log_det(M(w)) <= s * t]),
    "t below log_det": lambda w, t, s: (-t / 2, [3 * t + 1 <= 2 * cp.log_det(M(w) + s * I / 9)]),
    "t below lambda_min": lambda w, t, s: (-t, [cp.NonNeg(cp.lambda_min(M(w) - s * I) - t)]),
    "t beside a criterion": lambda w, t, s: (s * t + cp.tr_inv(M(w)), [cp.matrix_frac(G[0], M(w)) <= t]),
    "a vector of bounds": lambda w, t, s: (
        np.array([1, 2 * s]) @ (u := cp.Variable(2)),
        [cp.matrix_frac(G[j], M(w)) <= u[j] for j in range(2)],
    ),
    "Schur": lambda w, t, s: (cp.trace(Y := square()), [cp.bmat([[M(w), I], [I, s * Y]]) >> 0]),
    "Schur, turned and weighted": lambda w, t, s: (
        cp.trace(np.diag([2, s]) @ (Y := square(2, PSD=True))),
        [2 * cp.bmat([[Y, G], [G.T, M(w)]]) >> 0],
    ),
    "Schur, one for each contrast": lambda w, t, s: (
        cp.sum(u := cp.Variable(3)),
        [cp.bmat([[M(w), I[:, [j]]], [s * I[[j]], scalar(u[j])]]) >> 0 for j in range(3)],
    ),
    "tied": lambda w, t, s: (-cp.log_det(S := square(PSD=True)), [M(w) + s * I / 9 == S]),
    "tied backwards, and twice": lambda w, t, s: (
        cp.tr_inv(S := square()),
        [2 * (R := square()) == S, M(w) - s * R == 0],
    ),
    "tied from above": lambda w, t, s: (-cp.log_det(S := square()), [s * S << M(w), S >> 0]),
    "tied, under t": lambda w, t, s: (-t, [(S := square()) == M(w), S >> s * t * I]),
    "tied counts": lambda w, t, s: (-cp.log_det(M(w)), [(u := cp.Variable(N)) == 8 * w, s * u <= 1]),
    "tied spending": lambda w, t, s: (s * t - cp.log_det(M(w)), [t == cost @ w]),
    "redundant cone": lambda w, t, s: (-cp.log_det(M(w)), [M(w) + s * I >> 0]),
    "matrix_frac, typed afresh": lambda w, t, s: (
        sum(cp.matrix_frac(I[j], M(w) + j * (1 - s) * I) for j in range(3)),
        [],
    ),
    "a stack of matrix_frac": lambda w, t, s: (cp.mean(cp.hstack([cp.matrix_frac(g, M(w)) for g in G])), []),
    "fastest mixing": lambda w, t, s: (cp.lambda_max(np.eye(7) - s * J - M(w, EDGES)), []),
    "connectivity": lambda w, t, s: (-cp.lambda_sum_smallest(M(w, EDGES), 2 + (s < 0)), []),
    "connectivity, under t": lambda w, t, s: (-t, [M(w, EDGES) - t * (np.eye(7) - s * J) >> 0]),
    "resistance": lambda w, t, s: (cp.tr_inv(M(w, EDGES) + s * J), []),
    "trace": lambda w, t, s: (-s * cp.trace(M(w)), []),
    "weighted trace": lambda w, t, s: (cost @ w - cp.trace(s * G.T @ G @ bm.information(X, w)), []),
    "priced log_det": lambda w, t, s: (s * cost @ w - cp.log_det(M(w)), []),
    "dearly priced tr_inv": lambda w, t, s: (s * 300 * cost @ w + cp.tr_inv(M(w)), []),
    "priced lambda_min": lambda w, t, s: (s * cost @ w / 3 - cp.lambda_min(M(w)), []),
    "priced norm": lambda w, t, s: (2 * cp.norm1(cp.multiply(cost, w) - (s < 0) / 9) - cp.log_det(M(w) + I), []),
    "priced trace": lambda w, t, s: (s * cp.trace(M(w)) - cp.log_det(M(w)), []),
    "cheapest above a matrix": lambda w, t, s: (cost @ w, [M(w) >> s * 0.8 * I]),
    "cheapest above two": lambda w, t, s: (cost @ w, [M(w) + I / 5 >> G.T @ G / 3, s * M(w, OTHER) >> np.eye(2)]),
    "cheapest by log_det": lambda w, t, s: (cp.norm1(w) + cost @ w, [cp.log_det(M(w)) >= s * 0.3]),
    "cheapest by tr_inv": lambda w, t, s: (s * cost @ w, [cp.tr_inv(M(w)) <= 3]),
    "cheapest by lambda_min": lambda w, t, s: (cost @ w, [cp.lambda_min(M(w) - I) >= -s * 0.2]),
    "cheapest, out of reach": lambda w, t, s: (cost @ w, [cp.matrix_frac(G[0], M(w)) <= s * 1e-3]),
    "scenarios of log_det": lambda w, t, s: (-cp.log_det(M(w)) / 3 - cp.log_det(2 * M(w, OTHER) + (s < 0)), []),
    "scenarios of tr_inv": lambda w, t, s: (cp.tr_inv(M(w)) + 4 * cp.tr_inv(M(w, OTHER) / 2 + s * np.eye(2) / 9), []),
    "scenarios under t": lambda w, t, s: (
        t + 2 * (u := cp.Variable()),
        [-cp.log_det(M(w)) <= t, -cp.log_det(M(w, OTHER)) <= (u if s > 0 else t), u >= -9],
    ),
    "blocks of information": lambda w, t, s: (
        cp.tr_inv(bm.information(bm.Pool.scenarios([X, OTHER], [1, 9]), w) + (s < 0) * np.ones((5, 5))),
        [],
    ),
    "complex log_det": lambda w, t, s: (-cp.log_det(M(w, Z) + s * I / 9), []),
    "complex, under t": lambda w, t, s: (-t, [M(w, Z) + M(w) >> s * t * I]),
    "complex outer products": lambda w, t, s: (
        -cp.lambda_min(sum(w[i] * np.outer(z, z.conj()) for i, z in enumerate(Z)) + s * M(w, Z)),
        [],
    ),
    "complex matrix_frac": lambda w, t, s: (cp.matrix_frac(Z[0], M(w, Z if s > 0 else X)), []),
    "complex and cheapest": lambda w, t, s: (cost @ w, [M(w, Z) >> s * (I + np.outer(Z[0], Z[0].conj()) / 9)]),
}
LIMITS = {
    "capped": lambda w: [cp.sum(w) == 1, w >= 0, w <= 0.15],
    "norm": lambda w: [cp.norm1(w) <= 2.5, w >= 0, w <= 0.3],
    "side": lambda w: [cp.sum(w) <= 2, w >= 0.01, cost[::-1] @ w <= 1.7, cp.sum(w[:5]) >= 0.4],
}


def declared(design, limits, sign=1):
    w = cp.Variable(N)
    objective, more = DESIGNS[design](w, cp.Variable(), sign)
    return cp.Problem(cp.Minimize(objective), limits(w) + more)


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("design", DESIGNS)
def test_each_form_has_a_conic_solvers_value_and_duals_that_prove_it(design, limits):
    assert_solved(declared(design, LIMITS[limits]))


@pytest.mark.parametrize("design", [name for name in DESIGNS if re.search("priced [ltn]|cheapest", name)])
def test_prices_alone_can_limit_the_weights(design):
    assert_solved(declared(design, lambda w: [w >= 0]))


@pytest.mark.parametrize("design", DESIGNS)
def test_a_near_miss_is_solved_as_stated_or_refused_in_its_own_terms(design):
    limits = list(LIMITS.values())[list(DESIGNS).index(design) % 3]
    problem = declared(design, limits, sign=-1)
    try:
        problem.solve(method="hybrid")
    except cp.SolverError as error:
        message = str(error)
    else:
        return assert_solved(problem)
    assert not re.search(r"prior=|target=|var\d", message)
    assert all(each.value is None for each in problem.variables())
    return None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda w, t: (-cp.log_det(M(w) - I / 10), []), "constant part of its matrix is not positive semidefinite"),
        (lambda w, t: (-cp.lambda_min(M(w, EDGES)), []), "singular for all weights.*lambda_sum_smallest"),
        (lambda w, t: (-cp.log_det(cp.bmat([[M(w), X.T @ w[:, None]], [w[None] @ X, np.eye(1)]])), []), "semidefinite"),
        (lambda w, t: (cp.min(cp.hstack([cp.tr_inv(M(w)), cp.tr_inv(M(w, OTHER))])), []), "not convex"),
        (lambda w, t: (cp.tr_inv(M(w)), [cp.log_det(M(w)) <= 1]), "does not reward information"),
        (lambda w, t: (-t, [cp.tr_inv(M(w)) <= t]), "nothing presses a variable"),
        (lambda w, t: (u := cp.Variable(bounds=[9, 99]), [cp.tr_inv(M(w) * 9) <= u]), "attributes of a variable"),
    ],
)
def test_what_is_refused_is_told_in_the_problems_terms(build, message):
    w = cp.Variable(N)
    objective, more = build(w, cp.Variable())
    with pytest.raises(cp.SolverError, match=message) as error:
        cp.Problem(cp.Minimize(objective), LIMITS["capped"](w) + more).solve(method="HYBRID")
    assert not re.search(r"prior=|target=|var\d", str(error.value))


def test_complex_rows_under_tr_inv_which_no_conic_solver_takes():
    w = cp.Variable(N, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.tr_inv(M(w, Z))), [cp.sum(w) == 1])
    assert_solved(problem, cp.Problem(cp.Minimize(cp.matrix_frac(I, M(w, Z))), [cp.sum(w) == 1]))


FIXED = {
    "a budget": lambda w: [w >= 0.5, cost @ w <= cost.sum() / 2],
    "a total": lambda w: [w >= 0.5, cp.sum(w) <= N / 2, cost @ w <= 100],
    "equal bounds": lambda w: [w == cost],
}


@pytest.mark.parametrize(("design", "limits"), list(zip(DESIGNS, itertools.cycle(FIXED))))
def test_weights_that_the_constraints_fix_are_an_answer(design, limits):
    assert_solved(declared(design, FIXED[limits]))


def test_a_budget_of_nothing_leaves_the_prior():
    w = cp.Variable(N, nonneg=True)
    assert_solved(cp.Problem(cp.Maximize(cp.log_det(M(w) + 2 * I)), [cost @ w <= 0]))
    assert cp.Problem(cp.Maximize(cp.lambda_min(M(w))), [cost @ w <= 0]).solve(method="hybrid") == 0


@pytest.mark.parametrize("kind", ["boolean", "nonneg"])
def test_an_infinite_budget_is_no_limit(kind):
    w = cp.Variable(8, **{kind: True})
    values = [
        cp.Problem(cp.Minimize(cost[:8] @ w - cp.log_det(M(w, X[:8]))), limits).solve(method="hybrid")
        for limits in ([], [cost[:8] @ w <= np.inf], [cost[:8] @ w <= -np.inf])
    ]
    assert values[1:] == pytest.approx([values[0], np.inf])


def test_imaginary_rows_make_a_real_matrix():
    w = cp.Variable(N)
    problem, plain = (
        cp.Problem(cp.Maximize(cp.log_det(S)), bm.capped_simplex(w, 6))
        for S in (-1j * X.T @ cp.diag(w) @ (1j * X), M(w))
    )
    assert_solved(problem, plain)


def test_an_objective_that_falls_without_end_is_unbounded():
    w = cp.Variable(N, nonneg=True)
    for objective in (cp.trace(M(w)), cp.log_det(M(w)) - (cost - 1) @ w):
        problem = cp.Problem(cp.Maximize(objective))
        assert (problem.solve(method="hybrid"), problem.status) == (np.inf, cp.UNBOUNDED)


def log_det(u):
    sign, value = np.linalg.slogdet(X[:8].T * u @ X[:8])
    return value if np.count_nonzero(u) >= 3 else -np.inf * abs(sign or 1)


def least(u):
    return np.linalg.eigvalsh(X[:8].T * u @ X[:8])[0]


WHOLE = {
    "a total": (lambda w, S: (-cp.log_det(S), [cp.sum(w) == 4]), lambda u: (-log_det(u), u.sum() == 4)),
    "at most": (lambda w, S: (-cp.lambda_min(S), [cp.sum(w) <= 4.5]), lambda u: (-least(u), u.sum() <= 4)),
    "a budget": (
        lambda w, S: (-cp.log_det(S), [cost[:8] @ w <= 5, w[2] >= 0.5]),
        lambda u: (-log_det(u), cost[:8] @ u <= 5 and u[2]),
    ),
    "fewest": (lambda w, S: (cp.sum(w), [S >> 1.5 * I]), lambda u: (u.sum(), least(u) >= 1.5)),
    "cheapest": (lambda w, S: (cost[:8] @ w, [cp.log_det(S) >= 2.5]), lambda u: (cost[:8] @ u, log_det(u) >= 2.5)),
    "out of reach": (lambda w, S: (cp.sum(w), [S >> 50 * I]), lambda u: (u.sum(), least(u) >= 50)),
    "priced": (
        lambda w, S: (0.6 * cost[:8] @ w - cp.log_det(S), []),
        lambda u: (0.6 * cost[:8] @ u - log_det(u), True),
    ),
    "linear": (
        lambda w, S: (-cp.trace(S), [cost[:8] @ w <= 4]),
        lambda u: (-np.square(X[:8]).sum(axis=1) @ u, cost[:8] @ u <= 4),
    ),
}


@pytest.mark.parametrize("most", [1, 2])
@pytest.mark.parametrize("case", WHOLE)
def test_whole_weights_match_enumeration(case, most):
    declare, judge = WHOLE[case]
    w = cp.Variable(8, boolean=True) if most == 1 else cp.Variable(8, integer=True)
    objective, constraints = declare(w, M(w, X[:8]))
    problem = cp.Problem(cp.Minimize(objective), [*constraints, w >= 0, w <= most + 0.5])
    judged = map(judge, np.array(list(itertools.product(range(most + 1), repeat=8))))
    best = min((value for value, allowed in judged if allowed), default=np.inf)
    with taking("searched"):
        assert problem.solve(method="hybrid") == pytest.approx(best, rel=1e-6)
    assert problem.status == (cp.OPTIMAL if best < np.inf else cp.INFEASIBLE)
    if best < np.inf:
        assert judge(w.value)[0] == pytest.approx(best, rel=1e-6)
        assert np.array_equal(w.value, np.round(w.value))
        assert all(each.dual_value is None for each in problem.constraints)


def test_whole_weights_are_not_called_optimal_without_a_proof():
    rows, w = np.random.default_rng(0).random((300, 25)), cp.Variable(300, boolean=True)
    problem = cp.Problem(cp.Maximize(cp.log_det(M(w, rows))), [cp.sum(w) == 30])
    with pytest.warns(bm.ConvergenceWarning, match="time limit"):
        value = problem.solve(method="hybrid", time_limit=0.5)
    assert (problem.status, w.value.sum()) == (cp.USER_LIMIT, 30)
    assert problem.solver_stats.extra_stats["bound"] > value


@pytest.mark.parametrize("design", ["tied", "Schur", "t above −log_det", "trace", "t below the least eigenvalue"])
def test_no_form_makes_a_square_array(design, monkeypatch):
    rows, w = np.random.default_rng(0).standard_normal((30_000, 3)), cp.Variable(30_000)
    monkeypatch.setattr(M, "__defaults__", (rows,))
    objective, more = DESIGNS[design](w, cp.Variable(), 1)
    problem = cp.Problem(cp.Minimize(objective), bm.capped_simplex(w, 50) + more)
    tracemalloc.start()
    problem.solve(method="hybrid")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.status == cp.OPTIMAL
    assert peak < 40 * rows.nbytes
