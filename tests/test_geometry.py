import numpy as np
import pytest

import cvxbmal as bm

X = np.random.default_rng(0).standard_normal((100, 2)) @ [[1e3, 0.5], [0, 0.01]]


def assert_kkt(found, rows, tolerance):
    forms = np.einsum("ij,jk,ik->i", rows, found.matrix, rows) - rows.shape[1]
    alpha, root = found.multipliers, np.linalg.cholesky(found.matrix)
    np.testing.assert_allclose((rows @ root).T * alpha @ (rows @ root), np.eye(len(root)), atol=tolerance)
    np.testing.assert_allclose(found.slack, np.maximum(forms, 0), atol=tolerance)
    assert np.abs(alpha * (found.slack - forms)).max() < tolerance
    assert 0 <= alpha.min() <= alpha.max() <= (found.penalty or np.inf)
    assert (found.slack * ((found.penalty or 2) - alpha)).max() < tolerance


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("options", [{}, *({"penalty": p} for p in (1e-4, 0.02, 0.057, 0.3, 5)), {"n": 10.5}])
def test_the_hybrid_and_the_stated_problem_agree(options, solver):
    ours, theirs = bm.ellipsoid(X, **options), bm.ellipsoid(X, solver=solver, **options)
    assert_kkt(ours, X, 1e-5)
    assert_kkt(theirs, X, 1e-3)
    np.testing.assert_allclose(ours.matrix, theirs.matrix, rtol=2e-3)
    assert (ours.penalty or 0) == pytest.approx(theirs.penalty or 0, rel=1e-3)


def test_the_ellipse_of_a_rectangle_passes_through_its_corners():
    np.testing.assert_allclose(bm.ellipsoid([[2, 1], [2, -1], [1, 0]]).matrix, np.diag([0.25, 1]), atol=1e-6)


def test_a_batch_size_and_its_penalty_give_one_ellipsoid_at_large_n():
    rows = np.random.default_rng(1).standard_normal((60_000, 4))
    by_size = bm.ellipsoid(rows, n=300)
    assert_kkt(by_size, rows, 1e-5)
    assert np.count_nonzero(by_size.slack > 1e-4) <= 300 <= np.count_nonzero(by_size.multipliers)
    np.testing.assert_allclose(bm.ellipsoid(rows, by_size.penalty).matrix, by_size.matrix, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"penalty": 1, "n": 3}, "only one"), ({"penalty": 0}, "positive"), ({"solver": "paper"}, "Unknown solver")],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        bm.ellipsoid(X, **options)
