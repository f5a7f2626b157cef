import numpy as np
import pytest

import cvxbmal as bm
from cvxbmal.core.criteria.kiefer import Criterion, inverse_root
from cvxbmal.solvers.integer.search import Search
from cvxbmal.solvers.integer.tables import SwapTable
from tests.reference import kiefer, logistic_pool, random_case


@pytest.mark.parametrize("seed", range(25))
def test_never_worse_than_the_largest_weights(seed):
    case = random_case(seed, n_rows=400)
    chosen = case.call(bm.select)
    plain = np.argsort(-chosen.relaxation.weights, kind="stable")[: case.n]
    assert chosen.value <= case.value_of_rows(plain) * (1 + 1e-9)


@pytest.mark.parametrize(("criterion", "least"), [("D", 0.96), ("A", 0.95)])
def test_small_n_on_the_papers_pool(criterion, least):
    assert bm.select(logistic_pool(100_000, 11), 20, criterion).efficiency >= least


def test_the_same_seed_gives_the_same_rows():
    pool = logistic_pool(2000, 6)
    assert bm.select(pool, 7, seed=5).indices.tolist() == bm.select(pool, 7, seed=5).indices.tolist()


@pytest.mark.parametrize(("p", "q"), [(0, 4), (0, 2), (1, 4), (1, 2), (5, 1)])
def test_closed_form_swaps(p, q):
    rng = np.random.default_rng(0)
    inside, outside, G = rng.standard_normal((6, 1, 4)), rng.standard_normal((5, 1, 4)), rng.standard_normal((q, 4))
    M = (inside.mT @ inside).sum(axis=0)
    criterion = Criterion.of(p, G, q)
    rows = np.concatenate([inside, outside])
    table = SwapTable(criterion.swap_form(inverse_root(M)), rows[:, 0], np.arange(6))
    for slot, new in ((0, 6), (3, 9), (0, 0), (2, 10)):
        swapped = M - (rows.mT @ rows)[table.slots, None] + outside.mT @ outside
        found = np.vectorize(table.change)(table.merits()[:, 6:])
        assert found == pytest.approx(np.log(kiefer(swapped, G, p) / kiefer(M, G, p)))
        M = M - rows[table.slots[slot]].T @ rows[table.slots[slot]] + rows[new].T @ rows[new]
        table.swap(slot, new)


def test_spare_copies_of_a_row_are_left_out_of_the_search(monkeypatch):
    sizes, best = [], Search.best
    monkeypatch.setattr(Search, "best", lambda self, *a, **k: sizes.append(len(self.u)) or best(self, *a, **k))
    kinds = np.random.default_rng(0).integers(3, size=30_000)
    chosen = bm.select(np.eye(3)[kinds], 7)
    assert sorted(np.bincount(kinds[chosen.indices])) == [2, 2, 3]
    assert sizes[0] < 3000


@pytest.mark.parametrize("seed", range(4))
def test_the_first_descent_leaves_a_singular_start_under_quotas(seed, monkeypatch):
    monkeypatch.setattr(Search, "_restarted", lambda self, best, size: best)
    treatments, blocks = np.divmod(np.arange(169), 13)
    X = np.hstack([np.eye(13)[treatments], np.eye(13)[blocks, 1:]])
    chosen = bm.select(X, 52, constraints=[bm.quota(blocks, 4, 4)], seed=seed)
    assert np.linalg.matrix_rank(X[chosen.indices]) == 25
