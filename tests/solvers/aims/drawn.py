"""Seeded small problems with several variances, and judges that list every sample and share no code with the solver."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.optimize

import cvxbmal as bm
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.problem import Problem
from cvxbmal.solvers.cheapest import cheapest_sample


@dataclass
class Case:
    """The solver sees `rows` times `units`. `counts` lists every sample within the caps and the limits."""

    rows: np.ndarray
    units: np.ndarray
    prior: np.ndarray
    cap: int
    constraints: list
    counts: np.ndarray

    @property
    def arguments(self):
        return {"prior": np.diag(self.prior * self.units**2), "repeats": self.cap}

    def variances(self, counts, F):
        """Return tr(F_j M⁻ F_jᵀ) for each sample and each F_j, which is infinite if that cannot be estimated."""
        M = np.einsum("si,ira,irb->sab", counts, self.rows, self.rows) + np.diag(self.prior)
        values, vectors = np.linalg.eigh(M)
        kept, parts = values > 1e-11 * values[:, -1:], np.square(np.einsum("jra,sab->sjrb", F, vectors)).sum(axis=2)
        found = np.einsum("sjb,sb->sj", parts, kept / np.where(kept, values, 1.0))
        return np.where(np.einsum("sjb,sb->sj", parts, ~kept) > 1e-14 * parts.sum(axis=2), np.inf, found)


def drawn(rng):
    cap, k, r = int(rng.choice([1, 1, 2])), rng.integers(1, 5), rng.choice([1, 1, 1, 2])
    size = rng.integers(5, 13 if cap == 1 else 9)
    rows = np.zeros((size, r, k))
    while np.linalg.matrix_rank(rows.reshape(-1, k)) < k:
        rows = rng.standard_normal(rows.shape) if rng.random() < 0.6 else rng.integers(-2, 3, rows.shape) * 1.0
    units = 10 ** rng.uniform(-5, 5, k) if rng.random() < 0.5 else np.ones(k)
    prior = rng.choice([0.0, 0.1, 1.0], k) if rng.random() < 0.3 else np.zeros(k)
    counts, constraints = np.array(list(itertools.product(range(cap + 1), repeat=size)), dtype=float), []
    if rng.random() < 0.3:
        constraints.append(bm.quota(np.arange(size) % 2, {0: rng.integers(3)}, {1: rng.integers(1, 4)}))
    if rng.random() < 0.2:
        constraints.append(bm.budget(hours := rng.uniform(1, 5, size), hours.sum() * rng.uniform(0.4, 0.9)))
    if rng.random() < 0.1:
        constraints.append(scipy.optimize.LinearConstraint([np.arange(size) < 3], 2, 2))
    for each in constraints:
        used = counts @ each.A.T
        counts = counts[np.all((used >= each.lb) & (used <= each.ub), axis=1)]
    return Case(rows, units, prior, cap, constraints, counts)


def largest_variance(seed):
    """Return the best value of criterion G over the one found, and check all that is claimed of it."""
    case = drawn(rng := np.random.default_rng([seed, 0]))
    n = int(rng.integers(1, len(case.rows)))
    best = n * case.variances(case.counts[case.counts.sum(axis=1) == n], case.rows).max(axis=1).min(initial=np.inf)
    try:
        found = bm.select(case.rows * case.units, n, "G", constraints=case.constraints, **case.arguments)
    except InputError:
        assert best == np.inf
        return 1.0
    counts = np.bincount(found.indices, minlength=len(case.rows))
    assert (case.counts == counts).all(axis=1).any()
    np.testing.assert_allclose(found.value, n * case.variances(counts[None], case.rows).max(), rtol=1e-8)
    assert max(found.relaxation.bound, found.efficiency * found.value) <= best * (1 + 1e-9)
    return best / found.value


def cheapest(seed):
    """Return the least cost over that of the sample found, and check all that is claimed of it."""
    case = drawn(rng := np.random.default_rng([seed, 1]))
    size, _, k = case.rows.shape
    costs = [None, rng.integers(0, 4, size) * 1.0, rng.lognormal(size=size), 10 ** rng.uniform(-3, 6, size)][seed % 4]
    prices = np.ones(size) if costs is None else costs
    G = np.eye(k)[: rng.integers(1, k + 1)] if rng.random() < 0.6 else rng.standard_normal((rng.integers(1, 6), k))
    bounds = case.variances(np.full((1, size), case.cap), G[:, None])[0] * rng.uniform(0.95, rng.choice([2, 8]), len(G))
    meeting = (case.variances(case.counts, G[:, None]) <= bounds).all(axis=1)
    best = (case.counts[meeting] @ prices).min(initial=np.inf)
    problem = Problem.of(case.rows * case.units, 1, **case.arguments)
    try:
        found = cheapest_sample(problem, case.constraints, G * case.units, bounds, costs, 0, Monitor())
    except InputError:
        assert best == np.inf
        return 1.0
    counts = np.bincount(found.indices, minlength=size)
    assert (case.counts[meeting] == counts).all(axis=1).any()
    np.testing.assert_allclose(found.variances, case.variances(counts[None], G[:, None])[0], rtol=1e-8)
    np.testing.assert_allclose(found.cost, counts @ prices)
    assert found.bound <= best * (1 + 1e-9)
    return best / found.cost if found.cost else 1.0
