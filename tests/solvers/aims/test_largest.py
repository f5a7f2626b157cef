"""Criterion G, against enumeration, a conic solver, and Kiefer and Wolfowitz's theorem."""

import json

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from tests.solvers.aims.drawn import largest_variance

X = np.random.default_rng(0).standard_normal((300, 4))


def largest(pool, rows, prior=0.0):
    inverse = np.linalg.inv(pool[rows].T @ pool[rows] + prior * np.eye(pool.shape[1]))
    return len(rows) * np.vecdot(pool @ inverse, pool).max()


@pytest.mark.parametrize("seed", [*range(6), 27])
def test_small_pools_against_enumeration(seed):
    assert largest_variance(seed) > 0.99


def test_with_no_caps_it_is_criterion_d_and_its_value_is_the_number_of_parameters():
    cubic = np.vander(np.linspace(-1, 1, 2001), 4)
    found = bm.relax(cubic, 1, "G")
    assert [found.bound, found.value] == pytest.approx([4, 4], rel=2e-6)
    assert found.weights[[0, -1]] == pytest.approx([0.25, 0.25], abs=1e-4)


def test_with_caps_it_beats_d_and_agrees_with_a_conic_solver():
    found, d = bm.select(X, 30, "G"), bm.select(X, 30)
    assert found.value == pytest.approx(largest(X, found.indices))
    assert found.value < 0.9 * largest(X, d.indices)
    best = bm.relax(X, 30, "G", solver="clarabel")
    assert best.status == "optimal"
    assert bm.efficiency(X, d.indices, "G") == pytest.approx(best.value / largest(X, d.indices), rel=2e-3)


def test_a_large_pool_is_judged_on_all_its_rows_though_some_may_not_be_chosen():
    pool, repeats = np.random.default_rng(1).standard_normal((40_000, 3)), np.ones(40_000)
    pool[777], repeats[777] = [9, 0, 0], 0
    found = bm.select(pool, 100, "G", repeats=repeats)
    assert found.value == pytest.approx(largest(pool, found.indices))
    assert found.efficiency > 0.98


def test_collinear_columns_wide_pools_scenarios_and_any_size():
    assert bm.relax(X[:50, [0, 1, 1]], 1, "G").value == pytest.approx(2, rel=2e-6)
    wide = bm.select(X[:40].T, 2, "G", prior=0.5)
    assert wide.value == pytest.approx(largest(X[:40].T, wide.indices, 0.5))
    both = bm.select(bm.Pool.scenarios([X[:60, :2], X[:60, 1:]]), 8, "G")
    assert both.value == pytest.approx(max(largest(X[:60, :2], both.indices), largest(X[:60, 1:], both.indices)))
    bought = bm.select(X[:80], None, "G", constraints=[bm.budget(1 + X[:80, 0] ** 2, 30)])
    assert bought.value == pytest.approx(largest(X[:80], bought.indices))


def test_it_takes_no_target():
    with pytest.raises(ValueError, match="Criterion G sets its own target"):
        bm.select(X, 30, "G", target=[1, 0, 0, 0])


def test_in_a_study_and_on_the_command_line(run):
    table = pd.DataFrame({"x": np.linspace(-1, 1, 21)})
    batch = bm.Study(table, "~ x + I(x**2)").select(6, criterion="G", repeats=6)
    assert batch.indices.tolist() == [0, 0, 10, 10, 20, 20]
    assert batch.efficiency > 0.999
    assert len(bm.Study(table, "~ x").select(6, criterion="G", robust=True)) == 6
    table.to_csv("t.csv", index=False)
    assert json.loads(run("select", "t.csv", "-n", 4, "--criterion", "G", "--json").out)["criterion"] == "G"
