"""The pieces from which a design problem is declared: `information`, `capped_simplex` and `phi`."""

import itertools
import math
from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np
import scipy
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import EPS, Floats, positive_number
from cvxbmal.core.criteria.kiefer import Criterion, log_power_mean, parse_criterion
from cvxbmal.core.criteria.scenarios import log_shares
from cvxbmal.core.errors import InputError
from cvxbmal.core.identification import target_rank
from cvxbmal.core.linalg.information import flat
from cvxbmal.core.linalg.rank import unit_rows
from cvxbmal.core.pools.pool import Pool, ScenarioPool, as_pool, parts_of
from cvxbmal.core.problem import for_each_scenario, target_matrix
from cvxbmal.cvx.conic import epigraph, require_small
from cvxbmal.cvx.private import ConvexAtom, SymmetricAtom, as_expression


def information(pool: Pool | ArrayLike, w: cp.Expression) -> cp.Expression:
    """Return M(w) = Σ w_i F_iᵀ F_i. It is affine in w, and holds the pool without reading or copying it.

    For scenarios it has a diagonal block for each. `phi` gives the blocks their weights, and CVXPY's own atoms do not.
    """
    return Information(w, as_pool(pool))


def capped_simplex(w: cp.Expression, n: float | cp.Expression) -> list[cp.Constraint]:
    """Return the constraints [Σ w = 1, w ≥ 0, w ≤ 1/n]. n may be a Parameter."""
    if not isinstance(n, cp.Expression) and positive_number(n, "n") < 1:
        raise InputError(f"n must be at least 1, not {n!r}: it is a number of rows.")
    return [cp.sum(w) == 1, w >= 0, n * w <= 1 if isinstance(n, cp.Expression) else w <= 1 / n]


def phi(M: cp.Expression, p: str | float, target: ArrayLike | None = None) -> cp.Expression:
    """Return Φ_p(G M⁻¹ Gᵀ), which is convex in M. p runs from 0 ("D") through 1 ("A") to inf ("E")."""
    name, exponent = parse_criterion(p)
    if name == "G":
        raise InputError("Criterion G depends on the pool: take cp.max of cp.matrix_frac over its rows, or call relax.")
    if name == "I":
        raise InputError("Criterion I depends on the pool: pass p=1 and a target G with GᵀG its mean information.")
    M = as_expression(M)
    if M.ndim != 2 or M.shape[0] != M.shape[1]:
        raise InputError(f"M must be a square matrix, but has shape {M.shape}.")
    pools, weights = next(_scenarios_in(M), ([], np.ones(1)))
    sizes = [pool.shape[2] for pool in pools] or [M.shape[0]]
    given = for_each_scenario(len(sizes), target, "target")
    targets = [np.eye(k) if G is None else target_matrix(G, k) for k, G in zip(sizes, given, strict=True)]
    return Phi(M, exponent, targets, weights)


def _scenarios_in(M: cp.Expression) -> Iterator[tuple[Sequence[Pool], Floats]]:
    """Yield the scenarios of each term of M that has some."""
    if isinstance(M, Information) and isinstance(M.pool, ScenarioPool):
        yield parts_of(M.pool)
    for arg in M.args:
        if arg.shape == M.shape:
            yield from _scenarios_in(arg)


def diagonal_blocks(sizes: Sequence[int]) -> list[tuple[slice, slice]]:
    return [(slice(end - k, end),) * 2 for k, end in zip(sizes, itertools.accumulate(sizes), strict=True)]


class Information(SymmetricAtom):
    def __init__(self, w: cp.Expression | Floats, pool: Pool) -> None:
        if (shape := as_expression(w).shape) != (len(pool),):
            raise InputError(f"w must have shape ({len(pool)},), one weight a row, but has {shape}.")
        self.pool = pool
        super().__init__(w, sum(part.shape[2] for part in parts_of(pool)[0]), pool)

    def written(self, weights: str) -> str:
        return f"information({self.pool!r}, {weights})"

    def matrix_at(self, w: Floats) -> Floats:
        def visit(rows: range, factors: Floats) -> Floats:
            weights = w[rows.start : rows.stop]
            used = factors[weights != 0]
            return flat(used * weights[weights != 0, None, None]).T @ flat(used)

        blocks = [sum(pool.scan(visit), np.zeros(pool.shape[2:] * 2)) for pool in parts_of(self.pool)[0]]
        M = scipy.linalg.block_diag(*blocks)
        return (M + M.T) / 2

    def coefficients(self) -> Floats:
        n_rows, pools = len(self.pool), parts_of(self.pool)[0]
        require_small(n_rows, self.shape[0], cones=0)
        operator = np.zeros((*self.shape, n_rows))
        for pool, block in zip(pools, diagonal_blocks([pool.shape[2] for pool in pools]), strict=True):
            factors = pool.take(np.arange(n_rows))
            operator[block] = np.einsum("ira,irb->abi", factors, factors)
        return operator.reshape(-1, n_rows)


class Phi(ConvexAtom):
    """Φ_p of a matrix, or its weighted mean over diagonal blocks. Each has one of the `targets`."""

    def __init__(self, M: cp.Expression, p: float, targets: list[Floats], weights: Floats) -> None:
        self.p, self.targets, self.weights = p, targets, weights
        self.ranks, self.blocks = [target_rank(G, p) for G in targets], diagonal_blocks([G.shape[1] for G in targets])
        super().__init__(M, p, targets, weights)

    def written(self, matrix: str) -> str:
        return f"phi({matrix}, {self.p:g})"

    def in_cones(self, M: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        criteria = [Criterion.of(self.p, G, rank) for G, rank in zip(self.targets, self.ranks, strict=True)]
        t, unit, cones = epigraph(
            [M] if len(criteria) == 1 else [M[block] for block in self.blocks], criteria, self.weights
        )
        return unit * t, cones

    def value_and_gradient(self, M: Floats) -> tuple[float, Floats | None]:
        log_value, roots = tangent([M[block] for block in self.blocks], self.p, self.targets, self.weights)
        if not roots:
            return math.inf, None
        B, value = scipy.linalg.block_diag(*roots), math.exp(log_value)
        return value, -value * (B @ B.T)


def tangent(
    matrices: Sequence[Floats], p: float, targets: Sequence[Floats], weights: Floats
) -> tuple[float, list[Floats]]:
    """Return log Φ over scenarios, and if it is finite, for each a B such that its gradient in that M is −B Bᵀ."""
    found = [each for M, G in zip(matrices, targets, strict=True) if (each := _tangent_at(M, p, G)) is not None]
    if len(found) < len(matrices):
        return math.inf, []
    logs = np.array([log_value for log_value, _ in found])
    roots = np.exp(log_shares(logs, p, weights) / 2)
    return float(log_power_mean(logs, p, weights)), [root * B for root, (_, B) in zip(roots, found, strict=True)]


def _tangent_at(M: Floats, p: float, G: Floats) -> tuple[float, Floats] | None:
    """Return log Φ and the sensitivity matrix. A singular M will do, if the target lies in its range."""
    M, rank = (M + M.T) / 2, target_rank(G, p)
    if np.linalg.eigvalsh(M)[0] < -1e-6 * np.abs(M).max():
        return None
    scale = np.sqrt(np.where(M.diagonal() != 0, np.abs(M.diagonal()), 1.0))
    values, vectors = np.linalg.eigh(M / np.outer(scale, scale))
    kept = values > 8 * len(M) * EPS
    if kept.sum() < rank or np.abs(unit_rows(G / scale) @ vectors[:, ~kept]).max(initial=0.0) > 1e-6:
        return None
    T = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    found = Criterion.of(p, G @ T, rank).at(np.eye(T.shape[1]))
    return found.log_value, T @ found.B
