"""Ridges, more columns than rows, sparse pools, and the bound that knows a sample's rank."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import cvxbmal as bm
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.problem import Problem
from cvxbmal.solvers.selection import best_sample


def log_det(rows, prior):
    return np.linalg.slogdet(rows.T @ rows + prior)[1]


@pytest.mark.parametrize("seed", range(24))
def test_the_rank_aware_bound_is_never_beaten(seed):
    rng = np.random.default_rng(seed)
    n_rows, k, n = rng.integers(7, 12), rng.integers(5, 14), rng.integers(1, 5)
    X, root = rng.standard_normal((n_rows, k)) * rng.lognormal(0, 1, (n_rows, 1)), rng.standard_normal((k, k))
    size = 10.0 ** rng.uniform(-3, 1)
    prior = size * (root.T @ root if seed % 2 else np.eye(k))
    labelled = [0] * (seed % 3 == 0)
    chosen = bm.select(X, n, prior=prior if seed % 2 else size, labelled=labelled)
    samples = itertools.combinations(range(len(labelled), n_rows), n)
    best = max(log_det(X[[*labelled, *sample]], prior) for sample in samples)
    assert chosen.efficiency <= np.exp((log_det(X[[*labelled, *chosen.indices]], prior) - best) / k) + 1e-9


def test_the_rank_aware_bound_is_the_tighter_one_for_few_rows():
    X = np.random.default_rng(0).standard_normal((300, 40))
    found = best_sample(Problem.of(X, 10, prior=0.01), None, 0, Monitor())
    assert found.efficiency > 0.9
    assert found.solution.efficiency(found.sample.log_value, 0.0) < 0.1


def trace_case(seed):
    """Return the certificate for A or I of the best sample, by enumeration, before it is capped at 1."""
    rng = np.random.default_rng(seed)
    n_rows, k, n, r = rng.integers(6, 10), rng.integers(6, 13), rng.integers(1, 4), 1 + (seed % 7 == 0)
    F = rng.standard_normal((n_rows, r, k)) * rng.lognormal(0, 1, (n_rows, 1, 1)) * rng.lognormal(0, seed % 4, k)
    root = rng.standard_normal((k, k))[: k - (seed % 5 == 0 and n > 1)]
    size, repeats = 10.0 ** rng.uniform(-4, 1), 1 + (seed % 4 == 1)
    root = np.sqrt(size) * (root if seed % 2 else np.eye(k))
    G = [F.reshape(-1, k) / np.sqrt(n_rows), np.eye(k), rng.standard_normal((k - 1, k))][seed % 3]
    costs = rng.uniform(1, 2, n_rows) * (seed % 6 < 2)
    problem = Problem.of(
        F, n, "IAA"[seed % 3], G if seed % 3 == 2 else None, root.T @ root if seed % 2 else size, repeats=repeats
    ).under([bm.budget(costs, total := np.sort(costs)[1 : n + 1].sum())] * bool(costs.any()))
    found = best_sample(problem, None, 0, Monitor())

    def trace(rows):
        R = np.linalg.qr(np.vstack([root, *F[list(rows)]]), mode="r")
        return np.square(scipy.linalg.solve_triangular(R, G.T, trans="T")).sum()

    samples = itertools.combinations(np.repeat(range(n_rows), repeats), n)
    best = min(trace(rows) for rows in samples if costs[list(rows)].sum() <= total + 1e-12)
    value, bound = (problem.reported(each) for each in (found.sample.log_value, found.log_bound))
    return np.exp(bound - value) * trace(found.sample.indices) / best


def test_the_bound_for_a_and_i_is_never_beaten_and_is_often_nearly_met():
    ratios = [trace_case(seed) for seed in range(21)]
    assert max(ratios) <= 1 + 1e-9
    assert np.quantile(ratios, 0.8) > 0.9


@pytest.mark.parametrize("ridge", [0.01, 3.0])
def test_the_bound_for_i_beats_both_the_tail_and_the_usual_one(ridge):
    X = np.random.default_rng(0).standard_normal((200, 24)) / np.arange(1, 25) ** 0.5
    chosen = bm.select(X, 12, "I", prior=ridge)
    tail = np.linalg.eigvalsh(X.T @ X / 200)[:12].sum() / ridge / 24
    assert chosen.efficiency > 1.01 * max(tail, chosen.relaxation.bound) / chosen.value


@pytest.mark.parametrize("criterion", ["D", "A", "E", "I", 2.5])
@pytest.mark.parametrize("targeted", [False, True])
def test_the_row_space_gives_what_the_full_prior_does(criterion, targeted):
    rng = np.random.default_rng(1)
    X, target = rng.standard_normal((12, 30)), rng.standard_normal((2, 30)) if targeted and criterion != "I" else None
    reduced, full = (bm.relax(X, 4, criterion, prior=p, target=target, labelled=[3]) for p in (0.3, 0.3 * np.eye(30)))
    assert reduced.value == pytest.approx(full.value, rel=1e-5)
    assert reduced.bound <= full.value * (1 + 1e-9)


def test_a_pool_far_wider_than_the_limit_is_solved_under_a_ridge():
    X = np.random.default_rng(0).standard_normal((10, 20_000))
    gram, chosen = X @ X.T + np.eye(10), bm.select(X, 3, prior=1.0, exact=True)
    best = max(itertools.combinations(range(10), 3), key=lambda rows: np.linalg.det(gram[np.ix_(rows, rows)]))
    assert chosen.efficiency > 0.9999
    assert np.linalg.slogdet(gram[np.ix_(best, best)])[1] - log_det(X[chosen.indices].T, np.eye(3)) < 20_000 * 1e-6
    with pytest.raises(ValueError, match="ridge"):
        bm.select(X, 3)


@pytest.mark.parametrize("form", [scipy.sparse.csr_matrix, scipy.sparse.csc_array, scipy.sparse.coo_array])
@pytest.mark.parametrize(("shape", "criterion"), [((3000, 12), "D"), ((3000, 12), "I"), ((25, 80), "A")])
def test_a_sparse_pool_gives_what_its_dense_form_does(form, shape, criterion):
    rng = np.random.default_rng(2)
    X = rng.standard_normal(shape) * (rng.random(shape) < 0.2)
    sparse, dense = (bm.select(pool, 20, criterion, prior=0.5) for pool in (form(X), X))
    assert sparse.relaxation.value == pytest.approx(dense.relaxation.value, rel=1e-5)
    assert sparse.value == pytest.approx(dense.value, rel=2e-3)
