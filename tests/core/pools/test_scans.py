from functools import partial

import numpy as np
import pytest

from cvxbmal.core.criteria.certificate import stretch
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.pool import Pool
from cvxbmal.core.pools.scans import best_rows, checked_sensitivity


@pytest.mark.parametrize(("floor", "step"), [(-1.0, 1), (150.0, 1), (-1.0, 3)])
def test_top_rows_and_their_ceiling(floor, step):
    rng = np.random.default_rng(0)
    factors, B = rng.standard_normal((300_001, 2, 4)), rng.standard_normal((4, 3))
    scores = np.square(factors @ B).sum(axis=(1, 2))
    skip = np.sort(np.argsort(-scores)[:20:2])
    found = best_rows(Pool(factors), partial(checked_sensitivity, B=B), 500, skip, Monitor(), floor=floor, step=step)
    seen = np.setdiff1d(np.arange(0, len(scores), step), skip)
    best = seen[np.argsort(-scores[seen])[:500]]
    assert set(found.rows.indices) == set(best[scores[best] > floor])
    assert found.scores == pytest.approx(scores[found.rows.indices])
    assert found.ceiling >= scores[np.setdiff1d(seen, found.rows.indices)].max()


@pytest.mark.parametrize("entry", [0.0, 1.0])
def test_ties_are_spread_over_the_pool(entry):
    found = best_rows(
        Pool(np.full((200_000, 2), entry)), partial(checked_sensitivity, B=np.eye(2)), 1000, np.arange(0), Monitor()
    )
    assert len(found.rows) == 1000
    assert np.histogram(found.rows.indices, 4, (0, 200_000))[0].min() > 100


def test_stretch_is_the_largest_ratio_of_scores():
    rng = np.random.default_rng(0)
    old, new, rows = rng.standard_normal((2, 2)), rng.standard_normal((2, 2)), rng.standard_normal((10**5, 2))
    largest = (np.square(rows @ new).sum(axis=1) / np.square(rows @ old).sum(axis=1)).max()
    assert largest <= stretch(old, new, 0.0) <= 1.001 * largest
    assert stretch(old[:, :1], new, 0.0) == np.inf
