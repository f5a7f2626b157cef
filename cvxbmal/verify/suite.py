"""The seeded problems that `cvxbmal crosscheck` runs when it is given no table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxbmal.constraints import budget, quota
from cvxbmal.core.pools.pool import Pool


def problems(seed: int) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield a description of each problem, and the arguments of `crosscheck` for it."""
    rng = np.random.default_rng(seed)
    rows = np.column_stack([np.ones(150), rng.standard_normal((150, 3))])
    root = rng.standard_normal((2, 4))
    groups, cost = np.arange(150) % 3, np.exp(np.abs(rows[:, 1]))
    settings: dict[str, dict[str, Any]] = {
        "rows": {"pool": rows, "n": 20},
        "no cap": {"pool": rows[:60], "n": 1},
        "fractional n": {"pool": rows, "n": 12.5},
        "rank 2": {"pool": rng.standard_normal((80, 2, 4)), "n": 10},
        "ties": {"pool": rows[rng.integers(0, 9, 120)], "n": 30},
        "raw units": {"pool": rows * [1, 1e3, 1e-2, 10] + [0, 5e3, 0, 0], "n": 20},
        "target": {"pool": rows, "n": 20, "target": rng.standard_normal((2, 4))},
        "prior": {"pool": rows, "n": 15, "prior": 10 * root.T @ root},
        "scenarios": {
            "pool": Pool.scenarios([rows[:60, :3], np.tanh(rows[:60, :2]), rows[:60, 1:]], [3, 2, 1]),
            "n": 8,
        },
        "enumerable": {"pool": rows[:11, :3], "n": 4},
        "enumerable, with repeats": {"pool": rows[:7, :3], "n": 5, "repeats": [1, 2, 3, 1, 2, np.inf, 2]},
        "quota": {"pool": rows, "n": 20, "constraints": [quota(groups, {0: 12}, {1: 3})]},
        "quota that fixes every count": {"pool": rows, "n": 21, "constraints": [quota(groups, 7)]},
        "quotas and a budget": {
            "pool": rows,
            "n": 20,
            "constraints": [quota(groups, 6), quota(rows[:, 2] > 0, at_most={True: 6}), budget(cost, 45)],
        },
        "enumerable, with a budget": {
            "pool": rows[:11, :3],
            "n": 4,
            "constraints": [budget(cost[:11], 4 * np.median(cost[:11]))],
        },
    }
    for name, arguments in settings.items():
        for criterion in ("D", "A", "E", "I", 0.5, 3.0):
            if criterion != "I" or "target" not in arguments:
                label = criterion if isinstance(criterion, str) else f"p = {criterion:g}"
                yield f"{name}, {label}", arguments | {"criterion": criterion}
    for name in ("no cap", "rank 2", "prior", "scenarios", "enumerable, with repeats", "quotas and a budget"):
        yield f"{name}, G", settings[name] | {"criterion": "G"}
    grid = np.vander(np.linspace(-1, 1, 21), 3, increasing=True)
    yield "singular optimum, one contrast", {"pool": grid, "n": 1, "criterion": "A", "target": [0, 1, 0]}
    yield "50,000 rows, A", {"pool": rng.standard_normal((50_000, 5)), "n": 200, "criterion": "A"}
