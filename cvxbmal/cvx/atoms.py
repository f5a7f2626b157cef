"""The pieces from which a design problem is declared: `information`, `capped_simplex` and `phi`."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import EPS, Floats, positive_number
from cvxbmal.core.criteria.kiefer import Criterion, log_power_mean, parse_criterion
from cvxbmal.core.criteria.scenarios import log_shares
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import flat
from cvxbmal.core.linalg.rank import unit_rows
from cvxbmal.core.pools.pool import Pool, as_pool
from cvxbmal.core.pools.scenarios import ScenarioPool, parts_of
from cvxbmal.core.problem import for_each_scenario, target_matrix
from cvxbmal.core.survey import target_rank
from cvxbmal.cvx.conic import epigraph, require_small
from cvxbmal.cvx.private import AffAtom, Atom, linear_operator, register_conic_atom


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
    if name == "I":
        raise InputError("Criterion I depends on the pool: pass p=1 and a target G with GᵀG its mean information.")
    M = Atom.cast_to_const(M)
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


class Information(AffAtom):
    _allow_complex = False

    def __init__(self, w: cp.Expression, pool: Pool) -> None:
        self.pool = pool
        super().__init__(w)

    def validate_arguments(self) -> None:
        super().validate_arguments()
        if self.args[0].shape != (len(self.pool),):
            raise InputError(f"w must have shape ({len(self.pool)},), one weight a row, but has {self.args[0].shape}.")

    def get_data(self) -> list[Any]:
        return [self.pool]

    def name(self) -> str:
        return f"information({self.pool!r}, {self.args[0].name()})"

    def shape_from_args(self) -> tuple[int, int]:
        side = sum(pool.shape[2] for pool in parts_of(self.pool)[0])
        return side, side

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_symmetric(self) -> bool:
        return True

    def is_hermitian(self) -> bool:
        return True

    def is_psd(self) -> bool:
        return self.args[0].is_nonneg()

    def is_nsd(self) -> bool:
        return self.args[0].is_nonpos()

    def numeric(self, values: list[Floats]) -> Floats:
        w = np.asarray(values[0])

        def visit(rows: range, factors: Floats) -> Floats:
            weights = w[rows.start : rows.stop]
            used = factors[weights != 0]
            return flat(used * weights[weights != 0, None, None]).T @ flat(used)

        blocks = [sum(pool.scan(visit), np.zeros(pool.shape[2:] * 2)) for pool in parts_of(self.pool)[0]]
        M = scipy.linalg.block_diag(*blocks)
        return (M + M.T) / 2

    def graph_implementation(self, arg_objs: list[Any], shape: tuple[int, ...], data: Any = None) -> tuple[Any, Any]:
        n_rows, pools = len(self.pool), parts_of(self.pool)[0]
        require_small(n_rows, shape[0], cones=0)
        operator = np.zeros((*shape, n_rows))
        for pool, block in zip(pools, diagonal_blocks([pool.shape[2] for pool in pools]), strict=True):
            factors = pool.take(np.arange(n_rows))
            operator[block] = np.einsum("ira,irb->abi", factors, factors)
        return linear_operator(operator.reshape(-1, n_rows), arg_objs[0], shape), []


class Phi(Atom):
    """Φ_p of a matrix, or its weighted mean over diagonal blocks. Each has one of the `targets`."""

    def __init__(self, M: cp.Expression, p: float, targets: list[Floats], weights: Floats) -> None:
        self.p, self.targets, self.weights = p, targets, weights
        self.ranks, self.blocks = [target_rank(G, p) for G in targets], diagonal_blocks([G.shape[1] for G in targets])
        super().__init__(M)

    def get_data(self) -> list[Any]:
        return [self.p, self.targets, self.weights]

    def name(self) -> str:
        return f"phi({self.args[0].name()}, {self.p:g})"

    def shape_from_args(self) -> tuple[()]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Floats]) -> float:
        found = self._evaluate(values[0])
        return math.inf if found is None else found[0]

    def _grad(self, values: list[Floats]) -> list[Any]:
        found = self._evaluate(values[0])
        return [None if found is None else scipy.sparse.csc_array(-found[0] * (found[1] @ found[1].T).reshape(-1, 1))]

    def _domain(self) -> list[cp.Constraint]:
        return [self.args[0] >> 0]

    def _evaluate(self, M: Floats) -> tuple[float, Floats] | None:
        """Return the value and sensitivity matrix."""
        parts = zip(self.blocks, self.targets, self.ranks, strict=True)
        found = [each for block, G, rank in parts if (each := tangent_at(M[block], self.p, G, rank)) is not None]
        if len(found) < len(self.blocks):
            return None
        logs = np.array([log_value for log_value, _ in found])
        roots = np.exp(log_shares(logs, self.p, self.weights) / 2)
        B = scipy.linalg.block_diag(*(root * B for root, (_, B) in zip(roots, found, strict=True)))
        return math.exp(log_power_mean(logs, self.p, self.weights)), B


def tangent_at(M: Floats, p: float, G: Floats, rank: int) -> tuple[float, Floats] | None:
    """Return log Φ and the sensitivity matrix. A singular M will do, if the target lies in its range."""
    M = (M + M.T) / 2
    if np.linalg.eigvalsh(M)[0] < -1e-6 * np.abs(M).max():
        return None
    scale = np.sqrt(np.where(M.diagonal() != 0, np.abs(M.diagonal()), 1.0))
    values, vectors = np.linalg.eigh(M / np.outer(scale, scale))
    kept = values > 8 * len(M) * EPS
    if kept.sum() < rank or np.abs(unit_rows(G / scale) @ vectors[:, ~kept]).max(initial=0.0) > 1e-6:
        return None
    T = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    tangent = Criterion.of(p, G @ T, rank).at(np.eye(T.shape[1]))
    return tangent.log_value, T @ tangent.B


def _canonicalise(atom: Phi, args: list[cp.Expression], solver_context: Any = None) -> tuple[Any, list[Any]]:
    criteria = [Criterion.of(atom.p, G, rank) for G, rank in zip(atom.targets, atom.ranks, strict=True)]
    blocks = args if len(criteria) == 1 else [args[0][block] for block in atom.blocks]
    t, unit, cones = epigraph(blocks, criteria, atom.weights)
    return unit * t, cones


register_conic_atom(Phi, _canonicalise)
