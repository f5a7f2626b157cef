"""The bound never overstates. The truth comes from enumeration, exact arithmetic, or a plain full pass."""

import itertools
import math
import warnings
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxbmal as bm
from tests.reference import Case, logistic_pool, random_case

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.sampled_from([0.9, 0.1, 1e-3, 1e-6, 1e-15]), st.sampled_from([None, 0]))
def test_against_enumeration_at_any_tolerance_or_time_limit(seed, tol, time_limit):
    case = random_case(seed)
    with warnings.catch_warnings(action="ignore", category=bm.ConvergenceWarning):
        chosen = case.call(bm.select, tol=tol, time_limit=time_limit)
    best = case.best_value()
    assert chosen.value == pytest.approx(case.value_of_rows(chosen.indices), rel=1e-9)
    assert chosen.relaxation.bound <= best * (1 + 1e-12)
    assert 0 < chosen.efficiency <= min(1, best / chosen.value * (1 + 1e-12))


@given(SEEDS)
def test_any_sample_is_scored_no_higher_than_it_deserves(seed):
    case = random_case(seed)
    rows = np.random.default_rng(seed).choice(case.available, case.n, replace=False)
    found = bm.efficiency(case.pool, rows, case.criterion, **case.options)
    assert found <= case.best_value() / case.value_of_rows(rows) * (1 + 1e-9)


def test_the_true_optimum_is_nearly_always_found():
    cases = [random_case(seed) for seed in range(100)]
    assert sum(case.call(bm.select).value <= case.best_value() * (1 + 1e-9) for case in cases) >= 95


@pytest.mark.parametrize("seed", range(30))
def test_a_scanned_pool_has_feasible_weights_and_the_stated_value(seed):
    case = random_case(seed, n_rows=25_000)
    case.n += 0.37 * (seed % 2)
    found = case.call(bm.relax)
    assert found.weights.sum() == pytest.approx(1, abs=1e-12)
    assert found.weights.min() >= 0
    assert found.weights.max() <= 1 / case.n
    assert found.value == pytest.approx(case.value(found.weights), rel=1e-7)
    assert found.gap == pytest.approx(1 - found.bound / found.value, abs=1e-12)
    assert found.gap <= 1e-6


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-6])
@pytest.mark.parametrize("n_rows", [100_000, 700_000])
def test_the_bound_covers_rows_that_were_never_kept(criterion, tol, n_rows):
    pool, n = logistic_pool(n_rows, 4), 300
    found = bm.relax(pool, n, criterion, tol=tol)
    exact = bm.relax(pool, n, criterion, tol=1e-8)
    inverse = np.linalg.inv(pool.T * exact.weights @ pool)
    kernel = inverse / 4 if criterion == "D" else inverse @ inverse / np.trace(inverse)
    phi = exact.value * np.einsum("ij,ij->i", pool @ kernel, pool)
    assert np.sort(phi)[-n:].mean() <= exact.value * (1 + 1e-6)
    np.testing.assert_allclose(exact.sensitivity, phi, rtol=1e-4, atol=1e-9)
    assert exact.threshold == pytest.approx(np.sort(phi)[-n], rel=1e-4)
    assert found.bound <= exact.value


@pytest.mark.parametrize("criterion", ["D", "A", "E"])
def test_a_time_limit_warns_and_still_bounds(criterion):
    pool = logistic_pool(60_000, 6)
    with pytest.warns(bm.ConvergenceWarning, match="time limit"):
        hurried = bm.select(pool, 200, criterion, time_limit=0)
    assert hurried.relaxation.status == "time_limit"
    assert len(set(hurried.indices)) == 200
    assert hurried.relaxation.value == pytest.approx(Case(pool, 200, criterion).value(hurried.relaxation.weights))
    assert 0 < hurried.relaxation.bound <= bm.relax(pool, 200, criterion).value


def test_an_unreachable_tolerance_warns():
    with pytest.warns(bm.ConvergenceWarning, match="bound still holds"):
        assert bm.relax(logistic_pool(300, 4), 20, tol=1e-16).status == "stalled"


def exact_value(rows, criterion):
    """D or A for integer rows, by Gauss-Jordan elimination in fractions."""
    k = len(rows[0])
    table = [
        [Fraction(sum(row[a] * row[b] for row in rows), len(rows)) for b in range(k)] + [int(a == b) for b in range(k)]
        for a in range(k)
    ]
    determinant = Fraction(1)
    for a in range(k):
        determinant *= table[a][a]
        table[a] = [entry / table[a][a] for entry in table[a]]
        for b in set(range(k)) - {a}:
            table[b] = [x - table[b][a] * y for x, y in zip(table[b], table[a], strict=True)]
    if criterion == "D":
        return math.exp(-math.log(determinant) / k)
    return float(sum(table[a][k + a] for a in range(k)) / k)


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize(("degree", "n"), [(3, 4), (3, 6), (3, 9), (4, 5), (4, 9)])
def test_raw_powers_of_the_year(criterion, degree, n):
    pool = [[year**power for power in range(degree + 1)] for year in range(1988, 2024, 4)]
    values = {rows: exact_value([pool[i] for i in rows], criterion) for rows in itertools.combinations(range(9), n)}
    with warnings.catch_warnings(action="ignore" if degree == 4 else "error"):
        chosen = bm.select(pool, n, criterion)
    best, reached = min(values.values()), values[tuple(chosen.indices)]
    assert reached == pytest.approx(best, rel=1e-9)
    assert chosen.value == pytest.approx(reached, rel=1e-5)
    assert chosen.relaxation.bound <= best
    assert 0.8 < chosen.efficiency <= best / reached


def test_small_p_needs_every_eigenvalue_of_a_graded_covariance():
    pool = logistic_pool(40, 4)
    scales = np.array([1e-9, 1, 1e9, 1e18])
    assert bm.relax(pool * scales, 10, 1e-9).value == pytest.approx(bm.relax(pool, 10).value * 1e-9, rel=1e-5)
