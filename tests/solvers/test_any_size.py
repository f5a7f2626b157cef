"""A budget with no n. tests/solvers/test_enumerated.py holds it to enumeration on small, hard problems."""

import dask.array as da
import numpy as np
import pytest

import cvxbmal as bm

RNG = np.random.default_rng(0)
X, COST, GROUPS = RNG.standard_normal((20_000, 4)), RNG.lognormal(0, 1, 20_000), RNG.integers(3, size=20_000)


def test_no_size_beats_the_bound_and_the_value_is_per_chosen_row():
    limits = [bm.budget(COST, 3), bm.quota(GROUPS, at_least=12)]
    chosen = bm.select(X, None, "I", labelled=[0, 1], constraints=limits)
    rows, n = X[[0, 1, *chosen.indices]], len(chosen.indices)
    assert chosen.value == pytest.approx(n * np.trace(np.linalg.solve(rows.T @ rows, X.T @ X)) / X.size, rel=1e-9)
    assert chosen.efficiency > 0.98
    for size in (n - 1, n, n + 1):
        fixed = bm.relax(X, size, "I", labelled=[0, 1], constraints=limits)
        assert 1 - 1e-9 <= (fixed.value / size) / (chosen.relaxation.bound / n) < 1.02


def test_every_free_row_is_bought_and_no_other_fits():
    cost = np.where(np.arange(len(X)) % 50, COST, 0.0)
    small = X * np.where(cost == 0, 1e-4, 1.0)[:, None]  # so that the free rows gain less than the tolerance
    rows = bm.select(small, constraints=bm.budget(cost, 20)).indices
    assert 0 <= 20 - cost[rows].sum() < np.delete(cost, rows).min()


def test_rows_that_do_not_bear_on_the_target_are_not_bought():
    chosen = bm.select(np.eye(3)[GROUPS[:30]], None, "A", target=[1, 0, 0], constraints=bm.budget(np.ones(30), 25))
    assert chosen.indices.tolist() == np.flatnonzero(GROUPS[:30] == 0).tolist()


def test_equal_costs_give_the_proof_of_a_fixed_size_and_a_price_for_the_budget():
    chosen = bm.select(X, constraints=bm.budget(np.full(len(X), 3.0), 62), repeats=np.inf)
    assert len(chosen.indices) == 20
    assert chosen.efficiency == pytest.approx(bm.select(X, 20, repeats=np.inf).efficiency, abs=1e-3)
    # With repeats, the variance is in inverse proportion to the budget.
    assert chosen.relaxation.shadow_prices == pytest.approx([1 / 62], rel=1e-3)


def test_quotas_alone_may_limit_the_size_and_each_has_a_price():
    chosen = bm.select(X, constraints=bm.quota(GROUPS, at_most=30), repeats=np.inf)
    assert np.bincount(GROUPS[chosen.indices]).tolist() == [30] * 3
    assert chosen.relaxation.shadow_prices.sum() == pytest.approx(1 / 30, rel=1e-3)


def test_scenarios_in_pieces_give_the_batch_that_they_do_in_memory():
    def chosen(rows):
        pools = [bm.models.logistic(guess, rows) for guess in np.eye(2, 4)]
        return bm.select(bm.Pool.scenarios(pools), constraints=bm.budget(COST, 20))

    streamed, held = chosen(da.from_array(X, chunks=7000)), chosen(X)
    assert streamed.indices.tolist() == held.indices.tolist()
    assert streamed.efficiency > 0.999
    assert streamed.relaxation.weights.shape == streamed.relaxation.sensitivity.shape == (len(X),)


def test_a_budget_that_buys_nearly_the_cheapest_rows_is_solved_to_the_tolerance():
    cost = np.random.default_rng(4).uniform(1, 3, len(X))
    assert bm.select(X * [1, 1, 1, 0.2], None, "A", constraints=bm.budget(cost, 60)).relaxation.status == "optimal"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Nothing limits the size of the batch: give n"),
        ({"constraints": bm.quota(GROUPS, at_least=3)}, "Nothing limits the size"),
        ({"constraints": bm.quota(GROUPS, at_most={0: 9})}, "uses up no budget or quota"),
        ({"constraints": bm.budget(COST * (GROUPS > 0), 9), "repeats": np.inf}, "repeated without end"),
        ({"constraints": bm.budget(COST, 0), "prior": 1}, "total cost at most 0, not one row can be chosen"),
        ({"constraints": bm.budget(COST + 1, 4)}, "total cost at most 4, no batch identifies the parameters: raise"),
        ({"constraints": [bm.budget(COST, 9), bm.quota(GROUPS, 500)]}, "no batch of any size has total cost at most 9"),
    ],
)
def test_a_refusal_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        bm.select(X, **options)


def test_collinear_columns_are_not_blamed_on_the_budget():
    with pytest.raises(ValueError, match="Columns 1 and 2 of pool are collinear"):
        bm.select(X[:, [0, 1, 1]], constraints=bm.budget(COST, 20))
