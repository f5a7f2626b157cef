import cvxpy as cp
import numpy as np
import pytest

import cvxbmal as bm
from tests.reference import kiefer, logistic_pool, matrices_of

EXPONENTS = [0, 0.3, 1, 2, 8, np.inf]
TARGETS = [None, np.array([[1.0, 2, 0], [0, 1, -1]]), np.array([0.0, 1, 1])]
FACTORS = np.random.default_rng(0).standard_normal((30, 2, 3))


def test_information_is_the_weighted_sum_even_for_negative_weights():
    w = cp.Variable(30, value=np.linspace(-1, 2, 30))
    M = bm.information(FACTORS, w)
    np.testing.assert_allclose(M.value, np.tensordot(w.value, matrices_of(FACTORS), 1))
    np.testing.assert_allclose(M.grad[w].toarray(), matrices_of(FACTORS).reshape(30, 9))


def test_information_makes_no_false_claims():
    free, positive = (bm.information(FACTORS, cp.Variable(30, nonneg=sign)) for sign in (False, True))
    assert (free.is_affine(), free.is_psd(), positive.is_psd(), positive.is_nonneg()) == (True, False, True, False)
    assert not cp.sum(bm.information(FACTORS, cp.square(cp.Variable(30)))).is_convex()


def test_information_is_lazy_and_too_large_a_compile_is_refused():
    pool = np.broadcast_to(np.ones(11), (10**8, 11))
    assert bm.information(pool, cp.Variable(10**8)).shape == (11, 11)
    w = cp.Variable(400_000)
    with pytest.raises(ValueError, match="too large for a conic solver.*hybrid"):
        cp.Problem(cp.Maximize(cp.log_det(bm.information(pool[:400_000], w)))).solve(solver=cp.SCS)


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("p", EXPONENTS)
def test_phi_solves_to_the_value_of_the_definition(p, target, solver):
    w = cp.Variable(30)
    problem = cp.Problem(cp.Minimize(bm.phi(bm.information(FACTORS, w), p, target)), bm.capped_simplex(w, 6))
    problem.solve(solver=solver)
    G = np.eye(3) if target is None else np.atleast_2d(target)
    assert problem.value == pytest.approx(kiefer(np.tensordot(w.value, matrices_of(FACTORS), 1), G, p))
    best = bm.relax(FACTORS, 6, p, target=target).value
    assert problem.solution.opt_val == pytest.approx(best, rel=2e-6 if solver == cp.CLARABEL else 2e-3)


@pytest.mark.parametrize("p", EXPONENTS[:-1])
def test_phi_has_the_gradient_of_its_value(p):
    w = cp.Variable(30, value=np.linspace(1, 2, 30))
    value = bm.phi(bm.information(FACTORS, w), p, TARGETS[1])
    before, slope = value.value, value.grad[w].toarray()[4, 0]
    w.value = w.value + 1e-6 * np.eye(30)[4]
    assert (value.value - before) / 1e-6 == pytest.approx(slope, rel=1e-4)


def test_phi_of_a_singular_or_indefinite_matrix():
    M = np.diag([2.0, 0.0])
    assert bm.phi(M, 1, [1, 0]).value == pytest.approx(0.5)
    assert bm.phi(M, 1).value == bm.phi(M, 1, [1, 1]).value == bm.phi(np.diag([1.0, -1]), 0).value == np.inf


def test_the_atoms_compose_with_others():
    X, w = logistic_pool(40, 3), cp.Variable(40)
    M, spelled = bm.information(X, w), X.T @ cp.diag(w) @ X
    values = [
        cp.Problem(
            cp.Minimize(trace + cp.lambda_sum_largest(matrix, 2) + cp.norm(w) - cp.sum(cp.entr(w))),
            [*bm.capped_simplex(w, 5), bm.phi(matrix, "E") <= 30, matrix[0, 1] <= 0],
        ).solve(solver=cp.CLARABEL)
        for matrix, trace in ((M, 3 * bm.phi(M, "A")), (spelled, cp.tr_inv(spelled)))
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bm.information(FACTORS, cp.Variable(29)), r"shape \(30,\)"),
        (lambda: bm.capped_simplex(cp.Variable(3), 0.5), "at least 1"),
        (lambda: bm.phi(cp.Variable((2, 3)), 1), "square"),
        (lambda: bm.phi(np.eye(2), -1), "criterion must be"),
        (lambda: bm.phi(np.eye(2), "I"), "depends on the pool"),
        (lambda: bm.phi(np.eye(2), 0, [[1, 0], [2, 0]]), "only 1 independent"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
