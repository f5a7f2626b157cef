"""Repeats, textbook designs, and the exact search against enumeration."""

import itertools
import math

import numpy as np
import pytest

import cvxbmal as bm
from cvxbmal.solvers.integer.boxes import Brancher

LINE = np.vander(np.linspace(-1, 1, 21), 2, increasing=True)


def grid(*levels):
    return np.array(list(itertools.product(*map(range, levels))))


def main_effects(points):
    return np.column_stack([np.ones(len(points)), *(c == level for c in points.T for level in range(1, c.max() + 1))])


def quadratic(points, squares=True):
    pairs = (itertools.combinations_with_replacement if squares else itertools.combinations)(points.T, 2)
    return np.column_stack([np.ones(len(points)), points, *(a * b for a, b in pairs)])


def value(rows, prior, p, target):
    M = rows.T @ rows + prior
    if np.linalg.cond(M) > 1e11:
        return np.inf
    variances = np.linalg.eigvalsh(target @ np.linalg.solve(M, target.T))
    return (
        np.exp(np.log(variances).mean()) if p == 0 else variances.max() if p > 99 else np.mean(variances**p) ** (1 / p)
    )


@pytest.mark.parametrize("seed", range(60))
def test_the_exact_search_finds_the_enumerated_best(seed):
    rng, p = np.random.default_rng(seed), [0, 1, math.inf, 0.5, 3][seed % 5]
    k, n_rows, n = 3, 9, int(rng.integers(3, 6))
    X = rng.standard_normal((n_rows, k)) if seed % 4 else rng.integers(-1, 2, (n_rows, k)) + np.eye(n_rows, k) * 2
    caps = rng.integers(1, 4, n_rows) if seed % 2 else np.ones(n_rows, dtype=int)
    target, prior = rng.standard_normal((2, k)) if seed % 7 < 2 else np.eye(k), 0.1 * (seed % 7 < 3)
    cost, groups = rng.uniform(1, 3, n_rows), np.arange(n_rows) % 2
    limited = seed % 3 == 0
    limits = [bm.budget(cost, n * np.sort(cost)[5]), bm.quota(groups, at_least=1)] * limited
    best = min(
        value(X[rows], prior * np.eye(k), p, target)
        for rows in map(list, itertools.combinations_with_replacement(range(n_rows), n))
        if np.all(np.bincount(rows, minlength=n_rows) <= caps)
        and (not limited or (cost[rows].sum() <= n * np.sort(cost)[5] and len(set(groups[rows])) == 2))
    )
    chosen = bm.select(X, n, p, target=target, prior=prior, repeats=caps, constraints=limits, exact=True)
    assert value(X[chosen.indices], prior * np.eye(k), p, target) == pytest.approx(best, rel=1e-5)
    assert chosen.efficiency > 1 - 1e-5


@pytest.mark.parametrize("criterion", ["D", "A", "E"])
@pytest.mark.parametrize("seed", range(6))
def test_the_search_itself_improves_a_poor_start(criterion, seed, monkeypatch):
    X = np.random.default_rng(seed).standard_normal((16, 4))
    best = bm.select(X, 5, criterion, exact=True)
    monkeypatch.setattr("cvxbmal.solvers.integer.search.Search.best", lambda _, plain, thorough: plain)
    assert bm.select(X, 5, criterion, exact=True).value == pytest.approx(best.value, rel=1e-5)


def test_a_search_that_is_cut_short_warns_and_keeps_a_true_bound():
    X = np.random.default_rng(0).random((200, 20))
    with pytest.warns(bm.ConvergenceWarning, match="proved best"):
        chosen = bm.select(X, 25, "A", exact=True, time_limit=1)
    assert chosen.efficiency <= bm.select(X, 25, "A").value / chosen.value
    assert len(chosen.indices) == 25


@pytest.mark.parametrize("n", [10, 30])
def test_a_line_is_measured_at_its_ends(n):
    chosen = bm.select(LINE, n, repeats=math.inf)
    assert chosen.indices.tolist() == [0] * (n // 2) + [20] * (n // 2)
    assert bm.efficiency(LINE, chosen.indices, repeats=math.inf) > 1 - 1e-5


def test_labelled_uses_count_towards_the_caps():
    assert bm.select(LINE, 3, repeats=2, labelled=[0, 0, 20]).indices.tolist() == [1, 19, 20]
    with pytest.raises(ValueError, match="repeats"):
        bm.efficiency(LINE, [0, 0, 0, 20], repeats=2)


@pytest.mark.parametrize("seed", range(3))
def test_the_face_centred_design_is_found(seed):
    X = quadratic(grid(3, 3, 3) - 1.0)
    rows = X[bm.select(X, 14, seed=seed).indices]
    assert np.linalg.det(rows.T @ rows) == pytest.approx(131_072_000)


@pytest.mark.parametrize(("treatments", "blocks", "size"), [(9, 12, 3), (13, 13, 4)])
def test_incomplete_blocks_are_balanced(treatments, blocks, size):
    points = grid(treatments, blocks)
    chosen = bm.select(main_effects(points), blocks * size, constraints=[bm.quota(points[:, 1], size, size)])
    incidence = np.bincount(chosen.indices, minlength=len(points)).reshape(treatments, blocks)
    assert set((incidence @ incidence.T)[np.triu_indices(treatments, 1)]) == {1}


@pytest.mark.parametrize(("levels", "n"), [((5,) * 4, 25), ((7,) * 3, 49)])
def test_latin_squares_are_found(levels, n):
    points = grid(*levels)
    runs = points[bm.select(main_effects(points), n).indices]
    assert all(len(set(zip(a, b, strict=True))) == n for a, b in itertools.combinations(runs.T, 2))


def test_a_budget_does_not_stall_the_proof(monkeypatch):
    x, y = np.random.default_rng(0).random((2, 120))
    modes = np.column_stack([np.cos(np.pi * i * x) * np.cos(np.pi * j * y) for i in range(3) for j in range(3 - i)])
    children, count = Brancher.children, itertools.count()

    def counted(*arguments):
        assert next(count) < 500
        return children(*arguments)

    monkeypatch.setattr(Brancher, "children", counted)
    chosen = bm.select(modes, 10, constraints=[bm.budget(1 + 4 * np.hypot(x, y), 35)], exact=True, tol=0.015)
    assert chosen.efficiency >= 0.985
