"""An optimal batch for a budget, with no n."""

import itertools

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm


def test_a_budget_alone_buys_the_best_of_all_batches_beside_the_labelled_rows():
    rng = np.random.default_rng(0)
    x, z, cost = rng.standard_normal((3, 12))
    table = pd.DataFrame({"x": x, "z": z, "y": np.where(np.arange(12) < 2, x + z, np.nan)})
    X, cost = np.column_stack([np.ones(12), x, z]), np.exp(cost)
    batches = [rows for size in range(1, 11) for rows in map(list, itertools.combinations(range(2, 12), size))]
    best = max(
        (rows for rows in batches if cost[rows].sum() <= 4),
        key=lambda rows: np.linalg.det(X[[0, 1, *rows]].T @ X[[0, 1, *rows]]),
    )
    batch = bm.Study(table, "y ~ x + z").select(constraints=bm.budget(cost, 4), exact=True)
    assert (batch.kind, batch.indices.tolist()) == ("optimal", best)
    assert batch.efficiency == pytest.approx(1, abs=2e-6)
    assert batch.cost == pytest.approx(cost[best].sum())
