"""The least ellipsoid, as people write it."""

import re

import cvxpy as cp
import numpy as np
import pytest

import cvxbmal as bm
from tests.cvx.forms import assert_solved

N = 25
rng = np.random.default_rng(0)
X, r, c = rng.standard_normal((N, 3)) * [1, 2, 0.5] + [3, 0, -1], rng.uniform(0.5, 2, N), np.array([2.0, 1, 0])


def sizes(W):
    return cp.sum(cp.multiply(X @ W, X), axis=1)


# Each gives a penalty and the constraints, for a matrix, a vector and slacks. The sign s is 1, or −1 for a near miss.
FORMS = {
    "a norm for each point": lambda A, b, xi, s: (0, [cp.norm(A @ x + b) <= 1 + (s < 0) * x[0] ** 2 for x in X]),
    "one norm": lambda A, b, xi, s: (0, [cp.norm(A @ X.T + b[:, None], 2 if s > 0 else 1, axis=0) <= 1]),
    "by rows": lambda A, b, xi, s: (0, [2 * cp.norm(X @ A - 3 * b[None] + (s < 0), axis=1) - 5 <= 0]),
    "squares": lambda A, b, xi, s: (0, [cp.sum_squares(A @ x - b * (s if x[1] > 0 else 1)) <= 3 for x in X]),
    "a sum of squares": lambda A, b, xi, s: (0, [cp.sum(cp.square(A @ X.T + b[:, None]), axis=int(s < 0)) <= 1]),
    "the largest": lambda A, b, xi, s: (0, [cp.max(cp.norm(A @ X.T + b[:, None], axis=0)) <= 1, s * A >> 0]),
    "a cone": lambda A, b, xi, s: (0, [cp.SOC(np.ones(N) if s > 0 else r, A @ X.T + b[:, None])]),
    "a fixed centre": lambda A, b, xi, s: (
        0,
        [cp.norm(A @ x - (A @ c if s > 0 else c)) <= e for x, e in zip(X, r, strict=True)],
    ),
    "two sets": lambda A, b, xi, s: (
        0,
        [cp.norm(A @ X[:9].T + b[:, None], axis=0) <= 1, cp.sum_squares(A @ c + b) <= 2 - s],
    ),
    "quad_form": lambda W, b, xi, s: (0, [s * cp.quad_form(x, W) <= 3 for x in X]),
    "products": lambda W, b, xi, s: (0, [(x - c) @ W @ (x - s * c) <= 1 for x in X]),
    "multiply": lambda W, b, xi, s: (0, [r >= sizes(W), s * W.T == W]),
    "a diagonal and a trace": lambda W, b, xi, s: (0, [cp.diag(X @ W @ X.T) <= 3, s * cp.trace(W) <= 0.5]),
    "slacks": lambda W, b, xi, s: (0.13 * cp.sum(xi), [sizes(W) <= 3 + s * xi, xi >= 0]),
    "slacks at a kink": lambda W, b, xi, s: (
        cp.sum(xi) / 9,
        [x @ W @ x <= 3 + xi[i] for i, x in enumerate(X)] + [xi >= (s < 0)],
    ),
    "uneven slacks": lambda W, b, xi, s: (s * r @ xi / 9, [sizes(W) - 2 * xi <= 3, xi >= 0, c @ W @ c <= 0.5]),
    "costly slacks": lambda W, b, xi, s: (9 * cp.sum(xi), [sizes(W) <= 3 + xi, s * xi >= 0]),
    "a hinge": lambda W, b, xi, s: (cp.sum(cp.pos(sizes(W) - s * 3)) / 7, []),
    "slacks and a centre": lambda A, b, xi, s: (
        cp.sum(xi) / 3,
        [cp.norm(A @ X.T + b[:, None], axis=0) ** (2 if s > 0 else 1) <= 1 + xi, xi >= 0],
    ),
}
MATRICES = [{"PSD": True}, {"symmetric": True}, {}]


def declared(form, attributes, sign=1):
    A = cp.Variable((3, 3), **attributes)
    penalty, constraints = FORMS[form](A, cp.Variable(3), cp.Variable(N), sign)
    return cp.Problem(
        cp.Maximize(cp.log_det(A) - penalty) if attributes else cp.Minimize(penalty - 2 * cp.log_det(A) + 1),
        constraints,
    )


@pytest.mark.parametrize("attributes", MATRICES, ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_each_form_has_a_conic_solvers_value_and_duals_that_prove_it(form, attributes):
    assert_solved(declared(form, attributes))


@pytest.mark.parametrize("form", FORMS)
def test_a_near_miss_is_solved_as_stated_or_refused(form):
    problem = declared(form, MATRICES[1], sign=-1)
    try:
        problem.solve(method="hybrid")
    except cp.SolverError as error:
        message = str(error)
    else:
        return assert_solved(problem)
    assert not re.search(r"prior=|target=|var\d|w >= 0", message)
    return None


def test_what_has_no_such_answer_is_refused():
    A, b, flat = cp.Variable((3, 3), PSD=True), cp.Variable(3), X * [1, 1, 0] + 1
    for V, shift, points, message in [
        (A, b, flat, "fewer than 3 dimensions"),
        (cp.Variable((3, 3), diag=True), b, X, "attributes"),
        (A, cp.Variable(3, nonneg=True), X, "attributes"),
    ]:
        with pytest.raises(cp.SolverError, match=message):
            cp.Problem(cp.Maximize(cp.log_det(V)), [cp.norm(V @ x + shift) <= 1 for x in points]).solve(method="hybrid")


@pytest.mark.parametrize("options", [{}, {"penalty": 0.11}, {"n": 6}, {"n": 4.5}], ids=str)
def test_a_fitted_centre_is_a_conic_solvers_and_moves_with_the_points(options):
    ours, theirs = (bm.ellipsoid(X, centre="fit", solver=solver, **options) for solver in ("hybrid", "clarabel"))
    for name in ("matrix", "centre", "multipliers", "slack"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=2e-3)
    moved = bm.ellipsoid(X * [1e-3, 1, 1e4] + 1e5, centre="fit", **options)
    np.testing.assert_allclose((moved.centre - 1e5) / [1e-3, 1, 1e4], ours.centre, atol=1e-4)
    distances = np.einsum("ia,ab,ib->i", X - ours.centre, ours.matrix, X - ours.centre)
    np.testing.assert_allclose(np.maximum(distances - 3, 0), ours.slack, atol=1e-9)


def test_the_least_ellipse_around_a_rectangle():
    corners = np.array([[0, 0], [4, 0], [0, 2], [4, 2], [1, 1]])
    found = bm.ellipsoid(corners, centre="fit")
    np.testing.assert_allclose([*found.matrix, found.centre], [[1 / 4, 0], [0, 1], [2, 1]], atol=1e-6)
    assert bm.ellipsoid(corners).centre.tolist() == [0, 0]
    with pytest.raises(ValueError, match='must be "fit"'):
        bm.ellipsoid(corners, centre=[1, 1])


@pytest.mark.parametrize("length", [cp.norm, cp.abs, cp.norm1, cp.norm_inf, cp.square, cp.sum_squares])
def test_the_least_interval_written_point_by_point(length):
    A, b = cp.Variable((1, 1), PSD=True), cp.Variable(1)
    problem = cp.Problem(cp.Maximize(cp.log_det(A)), [length(A @ x + b) <= 1 for x in np.array([[1.0], [2], [9], [4]])])
    assert_solved(problem)
    problem.solve(method="hybrid")
    assert [A.value.item(), b.value.item()] == pytest.approx([1 / 4, -5 / 4], rel=1e-4)
