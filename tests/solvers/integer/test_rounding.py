import itertools

import numpy as np
import pytest
import scipy.sparse

import cvxbmal as bm
from cvxbmal.core.criteria.kiefer import Criterion, inverse_root
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.solvers.integer.room import Room
from cvxbmal.solvers.integer.search import Search
from cvxbmal.solvers.integer.tables import SwapTable
from cvxbmal.solvers.integer.walks import Course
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
        found = np.vectorize(table.change)(table.merits(np.zeros(11))[:, 6:])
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


@pytest.mark.parametrize("sparse", [False, True])
def test_room_bars_just_the_swaps_that_break_a_limit(sparse):
    rng = np.random.default_rng(0)
    A = rng.integers(-2, 4, (80, 30)) * (rng.random((80, 30)) < np.linspace(0.02, 0.2, 30)) / 4
    counts, rows = (np.arange(80) < 20).astype(np.intp), rng.permutation(80)[:60]
    lower, upper = counts @ A - rng.choice([0, 0.5, np.inf], 30), counts @ A + rng.choice([0, 0.5, np.inf], 30)
    region = Polytope(np.ones(80), 20, scipy.sparse.csr_array(A) if sparse else A, lower, upper, np.ones(30))
    room = Room(region, counts, rows)
    for _ in range(5):
        leaving = np.flatnonzero(counts[rows])
        used = counts @ A + A[rows] - A[rows[leaving], None]
        barred = ((used < lower) | (used > upper)).any(axis=2)
        assert np.array_equal(room.barred(leaving), barred)
        slot, new = rng.choice(np.argwhere(~barred & (counts[rows] == 0)))
        room.swap(leaving[slot], new)
        counts[rows[[leaving[slot], new]]] += [-1, 1]


@pytest.mark.parametrize("p", [0, 1])
def test_a_table_stays_true_over_its_whole_life(p):
    rng = np.random.default_rng(0)
    rows, criterion = rng.standard_normal((60, 5)), Criterion.of(p, np.eye(5), 5)

    def table_for(slots):
        return SwapTable(criterion.swap_form(inverse_root(rows[slots].T @ rows[slots])), rows, slots)

    table = table_for(np.arange(8))
    for step in range(200):
        table.swap(step % 8, int(np.argsort(table.merits(np.zeros(60))[step % 8])[-rng.integers(1, 20)]))
    kept, fresh = (np.vectorize(each.change)(each.merits(np.zeros(60))) for each in (table, table_for(table.slots)))
    assert kept == pytest.approx(fresh, abs=1e-6)


def test_the_search_of_a_response_surface_ends_once_its_best_recurs(monkeypatch):
    values, note = [], Course.note
    monkeypatch.setattr(Course, "note", lambda self, value: values.append(value) or note(self, value))
    points = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=5)))
    X = np.column_stack([np.ones(243), points, *map(np.multiply, *points.T[np.array(np.triu_indices(5))])])
    rows = X[bm.select(X, 26).indices]
    assert np.linalg.slogdet(rows.T @ rows)[1] > 53.05  # the mean of AlgDesign's optFederov over 20 seeds
    assert len(values) < 1500


def test_copies_of_a_row_do_not_hold_the_search_in_a_local_optimum():
    points = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=3)))
    X = np.column_stack([np.ones(27), points, *map(np.multiply, *points.T[np.array(np.triu_indices(3))])])
    composite = X[np.isin(np.count_nonzero(points, axis=1), [1, 3])]
    best = np.trace(np.linalg.inv(composite.T @ composite / 14)) / 10
    assert min(bm.select(np.repeat(X, 100, axis=0), 14, "A", seed=seed).value for seed in range(2)) <= best + 1e-9
