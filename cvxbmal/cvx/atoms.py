"""The pieces from which a design problem is declared: `information`, `capped_simplex` and `phi`."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import EPS, Floats, positive_number
from cvxbmal.core.criteria.kiefer import Criterion, parse_criterion
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import flat
from cvxbmal.core.linalg.rank import unit_rows
from cvxbmal.core.pools.pool import Pool, as_pool
from cvxbmal.core.problem import target_matrix
from cvxbmal.core.survey import target_rank
from cvxbmal.cvx.conic import epigraph, require_small
from cvxbmal.cvx.private import AffAtom, Atom, linear_operator, register_conic_atom


def information(pool: Pool | ArrayLike, w: cp.Expression) -> cp.Expression:
    """Return M(w) = Σ w_i F_iᵀ F_i. It is affine in w, and holds the pool without reading or copying it."""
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
    G = np.eye(M.shape[0]) if target is None else target_matrix(target, M.shape[0])
    return Phi(M, exponent, G)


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
        return self.pool.shape[2], self.pool.shape[2]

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

        M = sum(self.pool.scan(visit), np.zeros(self.shape))
        return (M + M.T) / 2

    def graph_implementation(self, arg_objs: list[Any], shape: tuple[int, ...], data: Any = None) -> tuple[Any, Any]:
        n_rows, _, k = self.pool.shape
        require_small(n_rows, k, cones=0)
        factors = self.pool.take(np.arange(n_rows))
        return linear_operator(np.einsum("ira,irb->abi", factors, factors).reshape(k * k, -1), arg_objs[0], shape), []


class Phi(Atom):
    def __init__(self, M: cp.Expression, p: float, G: Floats) -> None:
        self.p, self.G, self.rank = p, G, target_rank(G, p)
        super().__init__(M)

    def get_data(self) -> list[Any]:
        return [self.p, self.G]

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
        """Return the value and sensitivity matrix. A singular M will do, if the target lies in its range."""
        M = (M + M.T) / 2
        if np.linalg.eigvalsh(M)[0] < -1e-6 * np.abs(M).max():
            return None
        scale = np.sqrt(np.where(M.diagonal() != 0, np.abs(M.diagonal()), 1.0))
        values, vectors = np.linalg.eigh(M / np.outer(scale, scale))
        kept = values > 8 * len(M) * EPS
        if kept.sum() < self.rank or np.abs(unit_rows(self.G / scale) @ vectors[:, ~kept]).max(initial=0.0) > 1e-6:
            return None
        T = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
        tangent = Criterion.of(self.p, self.G @ T, self.rank).at(np.eye(T.shape[1]))
        return math.exp(tangent.log_value), T @ tangent.B


def _canonicalise(atom: Phi, args: list[cp.Expression], solver_context: Any = None) -> tuple[Any, list[Any]]:
    t, unit, cones = epigraph(args[0], Criterion.of(atom.p, atom.G, atom.rank))
    return unit * t, cones


register_conic_atom(Phi, _canonicalise)
