import numpy as np
import pytest
import scipy.sparse

from cvxbmal.core.linalg.normal import NormalEquations


def limits(kind, rng, rows=400):
    def groups(count):
        return np.eye(count)[rng.integers(count, size=rows)]

    def windows(width):
        return scipy.sparse.diags([1.0] * width, range(width), (rows - width + 1, rows)).toarray().T

    return {
        "quota": lambda: groups(40),
        "two quotas": lambda: np.hstack([groups(40), groups(30)]),
        "shuffled windows": lambda: rng.permutation(windows(4), axis=1),
        "long windows": lambda: windows(20),
        "broad": lambda: rng.standard_normal((rows, 30)),
    }[kind]()


@pytest.mark.parametrize("width", [0, 5])
@pytest.mark.parametrize("kind", ["quota", "two quotas", "shuffled windows", "long windows", "broad"])
def test_against_a_dense_solve(kind, width):
    rng = np.random.default_rng(0)
    C = np.column_stack([np.ones(400), limits(kind, rng), rng.random(400)])
    weights, features = rng.lognormal(0, 2, 400) * (rng.random(400) < 0.8), rng.standard_normal((400, width))
    diagonal, G = rng.lognormal(0, 1, C.shape[1]), np.hstack([C, features])
    right = rng.standard_normal(G.shape[1])
    solve = NormalEquations(scipy.sparse.csr_array(C)).factorised(weights, diagonal, features if width else None)
    expected = np.linalg.solve(G.T * weights @ G + np.diag(np.append(diagonal, np.ones(width))), right)
    assert solve(right) == pytest.approx(expected, abs=1e-7)


def test_limits_that_add_up_to_the_total_are_still_solved():
    rng = np.random.default_rng(0)
    C = np.column_stack([np.ones(400), limits("quota", rng)])
    right = rng.standard_normal(400) @ C
    found = NormalEquations(scipy.sparse.csr_array(C)).factorised(np.ones(400), np.zeros(41))(right)
    assert C.T @ (C @ found) == pytest.approx(right, abs=1e-8)


def test_the_band_is_found_in_any_order():
    C = limits("shuffled windows", np.random.default_rng(0))
    assert NormalEquations(scipy.sparse.csr_array(C)).cost < 50 * C.shape[1]
