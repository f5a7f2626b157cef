"""Inputs that break other design tools."""

import itertools

import numpy as np
import pytest

import cvxbmal as bm
from tests.reference import Case, factor_pool, logistic_pool


def test_full_quadratic_on_a_grid_under_a():
    x = np.array(list(itertools.product(np.linspace(-1, 1, 11), repeat=3)))
    pool = np.column_stack([np.ones(len(x)), x, x**2, x * np.roll(x, 1, axis=1)])
    found = bm.relax(pool, 1, "A")
    inverse = np.linalg.inv(pool.T * found.weights @ pool)
    assert np.square(pool @ inverse).sum(axis=1).max() <= np.trace(inverse) * (1 + 1e-5)


def test_two_by_two_factorial():
    pool = [[1, a, b] for a in (-1, 1) for b in (-1, 1)]
    assert bm.relax(pool, 1, "A").weights == pytest.approx([0.25] * 4, abs=1e-6)


def test_a_repeated_column_is_no_obstacle_to_an_estimable_target():
    pool = logistic_pool(30_000, 4)
    doubled = bm.select(np.c_[pool, pool[:, 1]], 50, "A", target=[[0, 1, 0, 0, 1], [0, 0, 1, 0, 0]])
    plain = bm.relax(pool, 50, "A", target=np.eye(4)[1:3])
    assert doubled.relaxation.value == pytest.approx(plain.value, rel=2e-6)


@pytest.mark.parametrize("seed", range(20))
def test_n_barely_above_k_is_full_rank(seed):
    rng = np.random.default_rng(seed)
    pool = factor_pool(rng.integers(0, 4, 300), rng.integers(0, 3, 300), rng.integers(0, 3, 300))
    chosen = bm.select(pool, 8 + seed % 2, "DAEI"[seed // 2 % 4], seed=seed)
    assert np.linalg.matrix_rank(pool[chosen.indices]) == 8


def test_two_hundred_parameters_at_any_scale():
    pool = np.random.default_rng(0).standard_normal((700, 200))
    large, small = (bm.select(pool * scale, 500).efficiency for scale in (1e6, 1e-6))
    assert 0.95 < large <= 1
    assert small == pytest.approx(large, abs=1e-3)


@pytest.mark.parametrize("scale", [1e-4, 1e-120, 1e120])
def test_scaling_a_column_leaves_d_alone(scale):
    pool = logistic_pool(20_000, 5)
    chosen = bm.select(pool, 100)
    pool[:, 2] *= scale
    assert bm.efficiency(pool, chosen.indices) == pytest.approx(chosen.efficiency, abs=2e-6)
    assert bm.select(pool, 100).efficiency == pytest.approx(chosen.efficiency, abs=2e-4)


@pytest.mark.parametrize("criterion", ["D", "A", "E"])
@pytest.mark.parametrize("share", [0.8, 1.0])
def test_equal_and_zero_rows_when_most_are_wanted(criterion, share):
    pool = np.repeat(np.vstack([np.eye(3), np.zeros((3, 3))]), 100, axis=0)
    chosen = bm.select(pool, int(share * 600), criterion)
    assert len(set(chosen.indices)) == share * 600
    assert set(range(300)) <= set(chosen.indices)


def test_a_large_pool_that_is_nearly_all_zero():
    pool = np.zeros((100_000, 3))
    pool[[5, 70_001, 99_999]] = np.eye(3)
    chosen = bm.select(pool, 50)
    assert {5, 70_001, 99_999} < set(chosen.indices)
    assert chosen.efficiency == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("n_rows", [200, 40_000])
def test_labelled_rows_that_are_singular_alone(n_rows):
    pool = logistic_pool(n_rows, 5)
    labelled = np.argsort(-np.square(pool).sum(axis=1))[:3]
    case = Case(pool, 2, labelled=labelled)
    chosen = case.call(bm.select)
    assert not set(chosen.indices) & set(labelled)
    assert not chosen.relaxation.weights[labelled].any()
    assert chosen.value == pytest.approx(case.value_of_rows(chosen.indices))


def test_eight_five_level_factors():
    assert bm.select(factor_pool(*np.indices((5,) * 8).reshape(8, -1)), 400).efficiency >= 0.998


@pytest.mark.parametrize("criterion", ["D", "A", "E", "I"])
def test_two_factors_full_of_ties(criterion):
    rng = np.random.default_rng(0)
    pool = factor_pool(rng.integers(0, 3, 20_000), rng.integers(0, 4, 20_000))
    assert bm.select(pool, 120, criterion).efficiency > (0.99999 if criterion == "D" else 0.995)


@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("criterion", ["D", "A", "I"])
def test_a_level_that_only_one_row_has(level, criterion):
    rng = np.random.default_rng(1)
    codes = rng.choice([other for other in range(4) if other != level], 150_000)
    codes[91_234] = level
    pool = np.c_[factor_pool(codes), rng.standard_normal(len(codes))]
    assert 91_234 in bm.select(pool, 40, criterion).indices


def test_a_sorted_pool_is_as_good_and_as_cheap_as_a_shuffled_one():
    rng = np.random.default_rng(2)
    pool = np.c_[factor_pool(np.sort(rng.integers(0, 5, 200_000))), np.linspace(0, 1, 200_000), rng.random(200_000)]
    ordered, shuffled = bm.select(pool, 200), bm.select(rng.permutation(pool), 200)
    assert ordered.value == pytest.approx(shuffled.value, rel=1e-4)
    assert ordered.relaxation._solution.scans <= shuffled.relaxation._solution.scans + 1


def test_a_sample_chosen_elsewhere():
    case = Case(logistic_pool(500, 4), 20, "A")
    expected = case.call(bm.relax).value / case.value_of_rows(np.arange(20))
    assert bm.efficiency(case.pool, range(20), "A") == pytest.approx(expected, rel=2e-6)
    assert bm.efficiency(case.pool, [1, 2, 3], "A") == 0
    assert bm.efficiency(np.repeat(case.pool, 10, axis=0), range(30), "A") == 0


@pytest.mark.parametrize("criterion", ["D", "A", "E", "I"])
@pytest.mark.parametrize("size", [1e4, 1e7])
def test_an_outlier_that_the_first_sample_misses(criterion, size):
    pool = logistic_pool(50_000, 4)
    pool[31_415] *= size
    chosen = bm.select(pool, 60, criterion)
    assert 31_415 in chosen.indices
    assert chosen.efficiency > 0.97


def test_a_target_with_dependent_rows():
    differences = [[0, 1, -1, 0], [0, 1, 0, -1], [0, 0, 1, -1], [0, 1, 0, 0], [0, 0, 1, 0]]
    for criterion in ("A", "E", 2):
        case = Case(logistic_pool(14, 4), 6, criterion, np.array(differences, dtype=float))
        assert case.call(bm.select).value == pytest.approx(case.best_value())


@pytest.mark.parametrize("criterion", ["D", "E", 40])
def test_the_whole_pool_is_fully_efficient(criterion):
    assert bm.select(logistic_pool(24, 3), 24, criterion).efficiency == pytest.approx(1)
