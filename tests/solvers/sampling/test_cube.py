"""A draw keeps every chance and every limit, by simulation."""

import numpy as np
import pytest

from cvxbmal.solvers.sampling.balance import Balance


def limits(kind, rng, N):
    def grouping(levels):
        return rng.integers(levels, size=N) == np.arange(levels)[:, None]

    cost = rng.lognormal(0, 1, (1, N))
    return {
        "size": [],
        "two groupings": [grouping(3), grouping(4)],
        "three groupings": [grouping(2), grouping(3), grouping(3)],
        "budget": [cost],
        "one dear row": [np.where(np.arange(N) == 0, 12.0, 1 + rng.random(N))[None]],
        "everything": [grouping(3), grouping(2), cost, rng.normal(size=(1, N))],
    }[kind]


KINDS = ["size", "two groupings", "three groupings", "budget", "one dear row", "everything"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("whole", [False, True])
def test_chances_and_limits_are_kept(kind, whole):
    rng, N, draws = np.random.default_rng(KINDS.index(kind)), 80, 150
    A, chances = np.vstack([np.ones(N), *limits(kind, rng, N)]), rng.uniform(0.05, 0.7, N)
    chances[1:3] = 0, 1
    chances[3:] *= 1 + whole * (round(chances.sum()) - chances.sum()) / chances[3:].sum()
    balance = Balance.of(A, np.full(len(A), -np.inf), np.full(len(A), 1e9))
    draw = balance.prepared(chances)
    samples = np.array([draw(rng.permutation(N), rng) for _ in range(draws)])

    misses = np.abs((samples - chances) @ A.T).max(axis=0)
    assert np.all(misses < np.where(balance.exact, 1, draw.reserve))
    assert misses[0] < 1e-9 or not whole
    assert balance.exact.all() == (kind in KINDS[:2])
    assert (samples[:, 1:3] == [0, 1]).all()
    z = (samples.mean(axis=0) - chances)[chances % 1 > 0] / np.sqrt((chances * (1 - chances))[chances % 1 > 0] / draws)
    assert np.abs(z).max() < 4.2
    assert np.mean(z**2) < 1.55


def test_the_reserve_is_far_less_than_the_dearest_row():
    rng = np.random.default_rng(0)
    cost = rng.lognormal(0, 1, 5000)
    chances = 400 * cost**-0.5 / (cost**-0.5).sum()
    draw = Balance.of(cost ** [[0], [1]], np.zeros(2), np.full(2, np.inf)).prepared(np.minimum(chances, 1))
    assert draw.reserve[1] < 0.15 * cost.max()
    assert all(abs((draw(rng.permutation(5000), rng) - draw.chances) @ cost) < draw.reserve[1] for _ in range(20))


def test_neighbours_are_seldom_drawn_together():
    rng = np.random.default_rng(0)
    draw = Balance.of(np.ones((1, 4000)), np.zeros(1), np.full(1, np.inf)).prepared(np.full(4000, 0.05))
    by_tenth = np.array([draw(np.arange(4000), rng).reshape(10, -1).sum(axis=1) for _ in range(20)])
    assert np.all(by_tenth == 20)
