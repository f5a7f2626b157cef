"""The terms of a problem as one compound criterion of the engine's, over one scenario or several."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import EPS, TINY, Floats
from cvxbmal.core.criteria.cost import Cost
from cvxbmal.core.criteria.kiefer import Criterion, log_power_mean
from cvxbmal.core.identification import target_rank
from cvxbmal.core.linalg.information import triangular_root, weighted
from cvxbmal.core.linalg.rank import RowSpace, rank_tolerance
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.pool import parts_of
from cvxbmal.core.pools.scans import pool_root
from cvxbmal.cvx.atoms import diagonal_blocks
from cvxbmal.cvx.reading.matrix import Moments, embedded, moments_of
from cvxbmal.cvx.reading.terms import Term
from cvxbmal.cvx.refusals import refusal

# Correctness: an eigenvalue of a constant matrix that is within this share of its entries is rounding error.
_NOISE = 1e3 * EPS
# Correctness: a matrix whose transpose differs by more than this share is not symmetric.
_SKEW = 1e-9
# Correctness: a target lies in the range of a singular matrix if no more than this share of it is outside.
_OUTSIDE = 1e-8


@dataclass(frozen=True)
class Component:
    """One scenario. `G` is None for the identity. `rows` is its place in its term's matrix."""

    term: Term
    moments: Moments
    G: Floats | None
    share: float
    rows: slice

    @property
    def target(self) -> Floats:
        return np.eye(len(self.moments.prior)) if self.G is None else self.G

    @cached_property
    def prior_root(self) -> Floats:
        return _signed_roots(self.moments.prior, self.term)[0]

    def log_values(self, designs: Floats, p: float) -> Floats:
        """Return log Φ for a design in each row. It works on roots of M, which keep the digits that M itself loses."""
        pool, used = self.moments.pool, np.flatnonzero(designs.any(axis=0))
        weights, k = self.moments.scale * designs[:, used], len(self.moments.prior)
        if len(designs) > 1:
            rows = (np.sqrt(weights)[..., None, None] * pool.take(used)).reshape(len(designs), -1, k)
        elif 0 < 2 * len(used) <= len(pool):
            rows = weighted(pool.take(used), weights[0])[None]
        else:
            rows = pool_root(pool, Monitor(), self.moments.scale * designs[0])[None]
        known = np.vstack([self.prior_root, np.zeros((k, k))])
        roots = np.concatenate([rows, np.broadcast_to(known, (len(designs), *known.shape))], axis=1)
        return _log_values(roots, p, self.target, pool.traits.precision)


@dataclass(frozen=True)
class CompoundCriterion:
    """The `cost` of (Σ share · Φ^p)^(1/p) over `components`. Each of the `groups` shares one M."""

    p: float
    cost: Cost
    groups: list[list[Component]]

    @staticmethod
    def of(terms: Sequence[Term], reader: "Reader", worst: bool = False) -> "CompoundCriterion":
        """Return the sum of terms that `make_one`, or the `worst` of some in criterion E that have one weight."""
        components = [component for term in terms for component in _components(term, reader)]
        p, degree, weight = terms[0].p, terms[0].cost.degree, sum(term.cost.weight for term in terms)
        p = float(degree) if len(terms) > 1 and not worst else p
        components = [replace(each, share=each.share * each.term.cost.weight / weight) for each in components]
        lift = max(map(_least_lift, components)) if degree < 0 else 0.0
        components = [_lifted(component, lift) for component in components]
        weight = terms[0].cost.weight if worst else weight
        return CompoundCriterion(
            p, Cost(degree, weight, weight * lift), _grouped(components) if p == 1 else [[each] for each in components]
        )

    @staticmethod
    def of_cones(terms: Sequence[Term], reader: "Reader") -> "CompoundCriterion":
        """Return a criterion whose cost is at most 0 where every M ⪰ 0. One that always is makes no component."""
        components = []
        for term in terms:
            moments = reader.moments(term.M).whole()
            held, wanted = _signed_roots(moments.prior, term)
            if len(wanted):
                components.append(Component(term, replace(moments, prior=held.T @ held), wanted, 1.0, slice(None)))
        return CompoundCriterion(
            math.inf, Cost(-1, 1.0, 1.0), [[replace(each, share=1 / len(components))] for each in components]
        )

    @property
    def components(self) -> list[Component]:
        return [component for group in self.groups for component in group]

    @property
    def shares(self) -> Floats:
        return np.array([sum(component.share for component in group) for group in self.groups])

    @property
    def targets(self) -> list[Floats | None]:
        return [group[0].G if len(group) == 1 else np.vstack(_scaled_targets(group)) for group in self.groups]

    @property
    def entries(self) -> int:
        """How many numbers it takes to value one design."""
        return sum(math.prod(each.moments.pool.shape) + 2 * each.moments.prior.size for each in self.components)

    def log_value(self, w: Floats) -> float:
        return float(self.log_values(w[None])[0])

    def log_values(self, designs: Floats) -> Floats:
        """Return log Φ for a design in each row. With no components there is nothing to miss."""
        if not self.groups:
            return np.full(len(designs), -np.inf)
        logs = np.column_stack([each.log_values(designs, self.p) for each in self.components])
        finite, shares = np.asarray(np.isfinite(logs).all(axis=1)), np.array([each.share for each in self.components])
        return np.where(finite, log_power_mean(np.where(finite[:, None], logs, 0.0), self.p, shares), np.inf)

    def roots(self, matrices: Sequence[Floats]) -> dict[object, Any]:
        """Share each group's sensitivity matrix among its terms. Under A, a term gets a multiple of M⁻¹ Gᵀ."""
        found: list[tuple[Component, Floats]] = []
        for group, B in zip(self.groups, matrices, strict=True):
            parts = [B]
            if self.p == 1:
                targets = _scaled_targets(group)
                left, _, right = np.linalg.svd(np.vstack(targets) @ B, full_matrices=False)
                parts = np.split(B @ (left @ right).T, np.cumsum([len(G) for G in targets])[:-1], axis=1)
            found += zip(group, parts, strict=True)
        return roots_by_term(found)


def make_one(terms: Sequence[Term]) -> bool:
    """Whether the sum of these terms is one criterion: they are all logarithms, or all sums of variances."""
    linear = all(t.cost.degree == 1 and (t.p == 1 or [len(G) for G in t.targets or ()] == [1]) for t in terms)
    return len(terms) == 1 or linear or not any(term.cost.degree for term in terms)


def roots_by_term(parts: Iterable[tuple[Component, Floats]]) -> dict[object, Any]:
    """Return, for each term's key, the root in its own matrix that those of its components make."""
    found: dict[object, list[Any]] = {}
    for component, B in parts:
        part = B[: len(B) // 2] + 1j * B[len(B) // 2 :] if component.moments.is_complex else B
        root = np.zeros((component.term.M.shape[0], part.shape[1]), part.dtype)
        root[component.rows] = part
        found.setdefault(component.term.key, []).append(root)
    return {key: np.hstack(roots) for key, roots in found.items()}


class Reader:
    """Reads terms in the weights w, each only once."""

    def __init__(self, w: cp.Variable, monitor: Monitor) -> None:
        self.w, self.monitor = w, monitor
        self._moments: dict[int, tuple[cp.Expression, Moments]] = {}  # holding M keeps its id from being used again
        self._criteria: dict[Term, CompoundCriterion] = {}

    def moments(self, M: cp.Expression) -> Moments:
        if id(M) not in self._moments:
            self._moments[id(M)] = M, moments_of(M, self.w)
        return self._moments[id(M)][1]

    def criterion(self, term: Term, is_cone: bool = False) -> CompoundCriterion:
        if term not in self._criteria:
            self._criteria[term] = (CompoundCriterion.of_cones if is_cone else CompoundCriterion.of)([term], self)
        return self._criteria[term]

    def unit_cost(self, term: Term, w: Floats) -> float:
        criterion = self.criterion(term)
        return float(criterion.cost.at(criterion.log_value(w)) / term.cost.weight)

    def matrix(self, term: Term, w: Floats) -> Floats:
        return scipy.linalg.block_diag(*(each.moments.at(w) for each in self.criterion(term).components))


def _log_values(roots: Floats, p: float, G: Floats, precision: float) -> Floats:
    """Return log Φ_p(G M⁻ Gᵀ) for each M = RᵀR, which is infinite unless G lies in its range."""
    norms = np.linalg.norm(roots, axis=1)
    unit = np.where(norms.any(axis=0), norms.max(axis=0), 1.0)
    criterion = Criterion.of(p, G / unit, target_rank(G, p))
    scale = np.where(norms > 0, norms, unit)
    _, singular, right = np.linalg.svd(roots / scale[:, None], full_matrices=False)
    kept, K = singular > rank_tolerance(precision), criterion.K * (unit / scale)[:, None] @ right.mT
    outside = np.linalg.norm(K * ~kept[:, None], axis=2) > _OUTSIDE * np.linalg.norm(K, axis=2)
    unseen = (norms == 0) & G.any(axis=0)
    estimable = ~(outside.any(axis=1) | unseen.any(axis=1)) & (kept.sum(axis=1) >= K.shape[1])
    deviations = np.linalg.svd(K / np.where(kept, singular, np.inf)[:, None], compute_uv=False)
    logs = log_power_mean(2 * np.log(np.maximum(deviations, TINY)), p)
    return np.where(estimable, criterion.log_scale + logs, np.inf)


def _components(term: Term, reader: Reader) -> list[Component]:
    moments, targets, shares = reader.moments(term.M), term.targets or [None], term.shares
    sizes = [pool.shape[2] for pool in parts_of(moments.pool)[0]]
    if len(targets) > 1:
        sizes = [np.shape(G)[1] for G in targets]
    elif len(sizes) > 1 and term.targets is None and not term.nulls and _is_block_diagonal(moments.prior, sizes):
        targets, shares = [None] * len(sizes), np.array(sizes) / sum(sizes)
    else:
        moments, G = moments.whole(), targets[0]
        if np.iscomplexobj(G) and not moments.is_complex:
            moments = reader.moments(term.M + 1j * np.zeros(term.M.shape))
        G = embedded(G) if G is not None and moments.is_complex else G
        return [
            Component(
                term, moments, _beyond_nulls(term, moments, reader.monitor) if term.nulls else G, 1.0, slice(None)
            )
        ]
    parts = zip(moments.blocks(sizes), targets, shares, diagonal_blocks(sizes), strict=True)
    return [Component(term, block, G, share, rows) for block, G, share, (rows, _) in parts]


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


def _least_lift(component: Component) -> float:
    """Under E, M + c GᵀG only has its value raised by c. Return a c that leaves its constant part semidefinite."""
    wanted = _signed_roots(component.moments.prior, component.term)[1]
    if not len(wanted):
        return 0.0
    inverse = np.linalg.pinv(component.target)
    return max(0.0, -float(np.linalg.eigvalsh(inverse.T @ component.moments.prior @ inverse)[0]))


def _lifted(component: Component, lift: float) -> Component:
    prior = component.moments.prior
    if lift:
        values, vectors = np.linalg.eigh(prior + lift * component.target.T @ component.target)
        values[np.abs(values) < _NOISE * len(prior) * np.abs(prior).max()] = 0.0
        prior = vectors * values @ vectors.T
    held, wanted = _signed_roots(prior, component.term)
    if np.square(wanted).sum() > _SKEW * np.square(held).sum():
        raise refusal(component.term.source, "the constant part of its matrix is not positive semidefinite")
    return replace(component, moments=replace(component.moments, prior=held.T @ held if lift else prior))


def _grouped(components: list[Component]) -> list[list[Component]]:
    groups: list[list[Component]] = []
    for component in components:
        if (group := next((each for each in groups if each[0].moments.equals(component.moments)), None)) is None:
            groups.append(group := [])
        group.append(component)
    return groups


def _scaled_targets(group: list[Component]) -> list[Floats]:
    """Return the rows of the one target whose criterion A is the weighted mean of theirs."""
    scale = sum(len(each.target) for each in group) / sum(each.share for each in group)
    return [math.sqrt(scale * each.share / len(each.target)) * each.target for each in group]
