"""The terms of a problem as one criterion of the engine's, over one scenario or several."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import EPS, Floats
from cvxbmal.core.criteria.kiefer import log_power_mean
from cvxbmal.core.linalg.information import triangular_root
from cvxbmal.core.linalg.rank import RowSpace
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.scans import pool_root
from cvxbmal.core.pools.scenarios import parts_of
from cvxbmal.core.survey import target_rank
from cvxbmal.cvx.atoms import diagonal_blocks, tangent_at
from cvxbmal.cvx.reading.matrix import Moments, embedded, moments_of
from cvxbmal.cvx.reading.terms import Cost, Term
from cvxbmal.cvx.refusals import refusal

# Correctness: an eigenvalue of a constant matrix that is within this share of its entries is rounding error.
_NOISE = 1e3 * EPS
# Correctness: a matrix whose transpose differs by more than this share is not symmetric.
_SKEW = 1e-9


@dataclass(frozen=True)
class Piece:
    """One scenario. `G` is None for the identity. `rows` is its place in its term's matrix."""

    term: Term
    moments: Moments
    G: Floats | None
    share: float
    rows: slice

    @property
    def target(self) -> Floats:
        return np.eye(len(self.moments.prior)) if self.G is None else self.G

    def log_value(self, w: Floats, p: float) -> float:
        found = tangent_at(self.moments.at(w), p, self.target, target_rank(self.target, p))
        return math.inf if found is None else found[0]


@dataclass(frozen=True)
class Measure:
    """The `cost` of (Σ share · Φ^p)^(1/p) over `pieces`. Each of the `groups` has one M, and is solved as one piece."""

    p: float
    cost: Cost
    groups: list[list[Piece]]

    @staticmethod
    def of(terms: Sequence[Term], w: cp.Variable, worst: bool, monitor: Monitor) -> "Measure":
        if worst and not all(isinstance(term.source, cp.PSD) and term.cost.degree < 0 for term in terms):
            raise refusal(terms[-1].source, "the objective adds several criteria of different kinds")
        pieces = [piece for term in terms for piece in _pieces(term, w, monitor)]
        p, degree, weight = terms[0].p, terms[0].cost.degree, sum(term.cost.weight for term in terms)
        if len(terms) > 1 and not worst:
            linear = all(t.cost.degree == 1 and (t.p == 1 or [len(G) for G in t.targets or ()] == [1]) for t in terms)
            if not linear and any(term.cost.degree for term in terms):
                kinds = "Only terms in log_det add up, or else in tr_inv and matrix_frac: use solver=cp.CLARABEL."
                raise refusal(terms[-1].source, "it is one of several criteria that do not make one", kinds)
            p = 1.0 if linear else 0.0
        pieces = [replace(each, share=each.share * each.term.cost.weight / weight) for each in pieces]
        lift = max(map(_least_lift, pieces)) if degree < 0 else 0.0
        pieces = [_lifted(piece, lift) for piece in pieces]
        weight = 1.0 if worst else weight
        return Measure(
            p, Cost(degree, weight, weight * lift), _grouped(pieces) if p == 1 else [[each] for each in pieces]
        )

    @staticmethod
    def of_cones(terms: Sequence[Term], w: cp.Variable) -> "Measure":
        """Return a measure whose cost is at most 0 where every M ⪰ 0. One that always is makes no piece."""
        pieces = []
        for term in terms:
            moments = moments_of(term.M, w).whole()
            held, wanted = _signed_roots(moments.prior, term)
            if len(wanted):
                pieces.append(Piece(term, replace(moments, prior=held.T @ held), wanted, 1.0, slice(None)))
        return Measure(math.inf, Cost(-1, 1.0, 1.0), [[replace(each, share=1 / len(pieces))] for each in pieces])

    @property
    def pieces(self) -> list[Piece]:
        return [piece for group in self.groups for piece in group]

    @property
    def shares(self) -> Floats:
        return np.array([sum(piece.share for piece in group) for group in self.groups])

    @property
    def targets(self) -> list[Floats | None]:
        return [group[0].G if len(group) == 1 else np.vstack(_scaled_targets(group)) for group in self.groups]

    def log_value(self, w: Floats) -> float:
        logs = np.array([piece.log_value(w, self.p) for piece in self.pieces])
        shares = np.array([piece.share for piece in self.pieces])
        return math.inf if np.isinf(logs).any() else float(log_power_mean(logs, self.p, shares))

    def cost_of(self, term: Term, w: Floats, log_value: float) -> float:
        """Return one term's part of the cost, or all of it if only the worst counts."""
        own = [piece for piece in self.pieces if piece.term.key is term.key]
        if self.cost.degree < 0 or len(own) == len(self.pieces):
            return self.cost.at(log_value)
        return sum(
            replace(self.cost, weight=self.cost.weight * each.share).at(each.log_value(w, self.p)) for each in own
        )

    def matrix_of(self, term: Term, w: Floats) -> Floats:
        return scipy.linalg.block_diag(*(each.moments.at(w) for each in self.pieces if each.term.key is term.key))

    def roots(self, matrices: Sequence[Floats]) -> dict[object, Any]:
        """Share each group's sensitivity matrix among its terms. Under A, a term gets a multiple of M⁻¹ Gᵀ."""
        found: dict[object, list[Any]] = {}
        for group, B in zip(self.groups, matrices, strict=True):
            parts = [B]
            if self.p == 1:
                targets = _scaled_targets(group)
                left, _, right = np.linalg.svd(np.vstack(targets) @ B, full_matrices=False)
                parts = np.split(B @ (left @ right).T, np.cumsum([len(G) for G in targets])[:-1], axis=1)
            for piece, part in zip(group, parts, strict=True):
                part = part[: len(part) // 2] + 1j * part[len(part) // 2 :] if piece.moments.is_complex else part
                root = np.zeros((piece.term.M.shape[0], part.shape[1]), part.dtype)
                root[piece.rows] = part
                found.setdefault(piece.term.key, []).append(root)
        return {key: np.hstack(roots) for key, roots in found.items()}


def _pieces(term: Term, w: cp.Variable, monitor: Monitor) -> list[Piece]:
    moments, targets, shares = moments_of(term.M, w), term.targets or [None], term.shares
    sizes = [pool.shape[2] for pool in parts_of(moments.pool)[0]]
    if len(targets) > 1:
        sizes = [np.shape(G)[1] for G in targets]
    elif len(sizes) > 1 and term.targets is None and not term.nulls and _is_block_diagonal(moments.prior, sizes):
        targets, shares = [None] * len(sizes), np.array(sizes) / sum(sizes)
    else:
        moments, G = moments.whole(), targets[0]
        if np.iscomplexobj(G) and not moments.is_complex:
            moments = moments_of(term.M + 1j * np.zeros(term.M.shape), w)
        G = embedded(G) if G is not None and moments.is_complex else G
        return [Piece(term, moments, _beyond_nulls(term, moments, monitor) if term.nulls else G, 1.0, slice(None))]
    parts = zip(moments.blocks(sizes), targets, shares, diagonal_blocks(sizes), strict=True)
    return [Piece(term, block, G, share, rows) for block, G, share, (rows, _) in parts]


def _is_block_diagonal(matrix: Floats, sizes: list[int]) -> bool:
    return np.count_nonzero(matrix) == sum(np.count_nonzero(matrix[block]) for block in diagonal_blocks(sizes))


def _beyond_nulls(term: Term, moments: Moments, monitor: Monitor) -> Floats:
    """Return an orthonormal basis of all but the directions in which M is always 0, as a Laplacian is in that of 1."""
    root = triangular_root(pool_root(moments.pool, monitor), *_signed_roots(moments.prior, term))
    space = RowSpace.of(root, moments.pool.traits.precision)
    if len(root) - space.rank != term.nulls * (1 + moments.is_complex) or len(_signed_roots(moments.prior, term)[1]):
        raise refusal(term.source, "of the eigenvalues that it sums, all but one must be 0 whatever the weights")
    return scipy.linalg.null_space((space.null / space.scale[:, None]).T, rcond=0.0).T


def _signed_roots(prior: Floats, term: Term) -> tuple[Floats, Floats]:
    """Return P and N with PᵀP − NᵀN = prior."""
    size = np.sqrt(np.abs(prior.diagonal()))
    graded = np.all(np.abs(prior) <= 2 * np.outer(size, size))  # as a definite matrix in raw units is
    size = np.where(graded & (size > 0), size, size.max() or 1.0)
    unit = prior / np.outer(size, size)
    if not np.isfinite(unit).all() or np.abs(unit - unit.T).max() > _SKEW * max(1.0, np.abs(unit).max()):
        raise refusal(term.source, "the constant part of its matrix must be finite and symmetric", "Correct it.")
    values, vectors = np.linalg.eigh(unit)
    roots, noise = np.sqrt(np.abs(values))[:, None] * vectors.T * size, _NOISE * np.abs(values).max()
    return roots[values > noise], roots[values < -noise]


def _least_lift(piece: Piece) -> float:
    """Under E, M + c GᵀG only has its value raised by c. Return a c that leaves its constant part semidefinite."""
    wanted = _signed_roots(piece.moments.prior, piece.term)[1]
    if not len(wanted):
        return 0.0
    inverse = np.linalg.pinv(piece.target)
    return max(0.0, -float(np.linalg.eigvalsh(inverse.T @ piece.moments.prior @ inverse)[0]))


def _lifted(piece: Piece, lift: float) -> Piece:
    prior = piece.moments.prior
    if lift:
        values, vectors = np.linalg.eigh(prior + lift * piece.target.T @ piece.target)
        values[np.abs(values) < _NOISE * len(prior) * np.abs(prior).max()] = 0.0
        prior = vectors * values @ vectors.T
    held, wanted = _signed_roots(prior, piece.term)
    if np.square(wanted).sum() > _SKEW * np.square(held).sum():
        raise refusal(piece.term.source, "the constant part of its matrix is not positive semidefinite")
    return replace(piece, moments=replace(piece.moments, prior=held.T @ held if lift else prior))


def _grouped(pieces: list[Piece]) -> list[list[Piece]]:
    groups: list[list[Piece]] = []
    for piece in pieces:
        if (group := next((each for each in groups if each[0].moments.equals(piece.moments)), None)) is None:
            groups.append(group := [])
        group.append(piece)
    return groups


def _scaled_targets(group: list[Piece]) -> list[Floats]:
    """Return the rows of the one target whose criterion A is the weighted mean of theirs."""
    scale = sum(len(each.target) for each in group) / sum(each.share for each in group)
    return [math.sqrt(scale * each.share / len(each.target)) * each.target for each in group]
