"""Designs whose answers are in the literature."""

import numpy as np
import pytest

import cvxbmal as bm

GRID = np.linspace(-1, 1, 21)


def boyd_pool():
    """Boyd and Vandenberghe, Convex Optimization, section 7.5."""
    a, b = np.linspace(3 * np.pi / 4, np.pi, 10), np.linspace(0, -np.pi / 2, 10)
    return np.vstack([3 * np.c_[np.cos(a), np.sin(a)], 1.5 * np.c_[np.cos(b), np.sin(b)]])


@pytest.mark.parametrize(
    ("criterion", "support", "weights", "value"),
    [
        ("D", [0, 9], [0.5, 0.5], (81 / 8) ** -0.5),
        ("A", [0, 9, 19], [0.2966, 0.3780, 0.3254], 0.849528 / 2),
        ("E", [9, 19], [0.2, 0.8], 1 / 1.8),
    ],
)
def test_boyd_and_vandenberghe(criterion, support, weights, value):
    found = bm.relax(boyd_pool(), 1, criterion)
    assert found.weights[support] == pytest.approx(weights, abs=2e-4)
    assert found.value == pytest.approx(value, rel=2e-6)


@pytest.mark.parametrize(("criterion", "end"), [("D", 1 / 3), ("A", 0.25), ("E", 0.2)])
def test_quadratic_regression(criterion, end):
    weights = bm.relax(np.vander(GRID, 3), 1, criterion).weights
    assert weights[[0, 10, 20]] == pytest.approx([end, 1 - 2 * end, end], abs=1e-4)


def test_wynns_quadrilateral():
    pool = [[1, 2, 2], [1, -1, 1], [1, 1, -1], [1, -1, -1]]
    assert bm.relax(pool, 1).weights == pytest.approx(np.array([10, 9, 9, 4]) / 32, abs=1e-5)


def test_two_parameter_logistic():
    x = np.linspace(-5, 5, 50_001)
    weights = bm.relax(np.c_[np.ones_like(x), x] / np.cosh(x / 2)[:, None], 1).weights
    assert weights[x > 0].sum() == pytest.approx(0.5, abs=1e-4)
    assert weights @ np.abs(x) == pytest.approx(1.5434, abs=1e-3)
    assert weights @ (np.abs(x) - 1.5434) ** 2 < 1e-4


@pytest.mark.parametrize(("k", "n", "determinant"), [(2, 10, 66), (3, 9, 63.85176)])
def test_exact_designs_without_repeats(k, n, determinant):
    pool = np.vander(GRID, k)
    rows = pool[bm.select(pool, n).indices]
    assert np.linalg.det(rows.T @ rows) == pytest.approx(determinant, rel=1e-7)


@pytest.mark.parametrize("criterion", ["D", "A", "E", 2.5])
def test_slope_of_a_quadratic_has_a_singular_design(criterion):
    found = bm.relax(np.vander(GRID, 3), 1, criterion, target=[0, 1, 0])
    assert np.flatnonzero(found.weights).tolist() == [0, 20]
    assert found.value == pytest.approx(1)
    assert 1 - 1e-6 <= found.bound <= 1
    assert bm.select(np.vander(GRID, 3), 2, criterion, target=[0, 1, 0]).indices.tolist() == [0, 20]


def test_prediction_at_a_row_needs_only_that_row():
    pool = np.vander(GRID, 4)
    assert bm.relax(pool, 1, target=pool[13]).weights[13] == pytest.approx(1, abs=1e-5)
    chosen = bm.select(pool, 1, target=pool[13])
    assert chosen.indices.tolist() == [13]
    assert chosen.efficiency == pytest.approx(1, abs=2e-6)
