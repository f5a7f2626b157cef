"""Allocation problems that are feasible by construction, and awkward by design."""

import numpy as np
import scipy.sparse

from cvxbmal.core.allocation import Allocation


def awkward(seed, orders=0):
    """Rows with no variance, tied costs, redundant quotas, equalities, and units over so many orders of magnitude."""
    rng = np.random.default_rng(seed)
    N, J, groups = rng.choice([3, 8, 40, 300]), rng.integers(0, 5), rng.integers(0, 5)
    cap = rng.choice([np.ones(N), rng.uniform(1, 100, N), np.full(N, 1e9)])
    inside = np.minimum(cap, 100) * rng.uniform(0.02, rng.choice([0.1, 1.0]), N)
    floor = inside * rng.choice([0, 0.1, 0.9])

    def sizes(*shape):
        spread = rng.choice([0, 1, 3]) + orders / 4 * rng.random()
        return rng.lognormal(0, spread, shape) * (rng.random(shape) < rng.choice([1, 1, 0.5]))

    V, by_cost = sizes(J, N), J and rng.random() < 0.6
    A = np.vstack([np.ones(N), sizes(N), rng.integers(max(groups, 1), size=N) == np.arange(groups)[:, None]])
    use, slack = A @ inside, rng.choice([0, 0.01, 0.5, np.inf], (2, len(A)))
    slack[1, 0] = min(slack[1, 0], 10)
    units, variance_units = (10.0 ** rng.uniform(-orders / 2, orders / 2, count) for count in (len(A), J))
    unit = 10.0 ** rng.uniform(-orders / 2, orders / 2)
    return Allocation(
        np.zeros(N) if by_cost else (sizes(N) + np.eye(N)[0]) * unit,
        (sizes(N) + 0.01) * unit if by_cost or rng.random() < 0.2 else np.zeros(N),
        V * variance_units[:, None],
        V @ (1 / inside) * rng.choice([1.001, 1.5, 10], J) * variance_units,
        (scipy.sparse.csr_array if seed % 3 == 0 else np.asarray)(A * units[:, None]),
        (use - slack[0] * (use + 1e-3)) * units,
        (use + slack[1] * (use + 1e-3)) * units,
        floor,
        cap,
    )
