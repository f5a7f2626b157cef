"""A program on some of its rows, which are in memory and whitened."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy
from scipy.linalg import lapack

from cvxbmal.core.arrays import EPS, TINY, Floats, Ints
from cvxbmal.core.feasible.limits import dense
from cvxbmal.core.linalg.information import packed_information, sensitivity, transform, triangular_root, weighted
from cvxbmal.solvers.aims.program import BOUNDED, Dual, Program
from cvxbmal.solvers.aims.terms import Cone, Factor, whitened

# Speed: a basis pays if it cuts the number of features by this factor.
_LEAST_SAVING = 1.5
# Speed: so many rows for each parameter are tested for whether they are of few kinds.
_KINDS_PER_PARAMETER = 10
# Speed: between these numbers of entries in M, it pays to look for so many times fewer rows that span the information
# of all, to this share. The certificate does not rest on them.
_MANY_ENTRIES, _MOST_ENTRIES, _FEW_KINDS, _DEPENDENT = 100, 6000, 1.5, 1e-14
# Speed: a Newton step takes about so many products with the Hessian, each with this overhead for a row.
_PRODUCTS, _PRODUCT_OVERHEAD = 100, 300


@dataclass(frozen=True)
class Point:
    """Weights, the factor of each matrix, and each aim less its terms in criterion E."""

    u: Floats
    matrices: list[Factor]
    smooth: Floats


class Restricted:
    """`factors` has each matrix's for these `rows`, in the pool's own coordinates.

    Attributes:
        C: A column of ones for the total, and one for each limit.
        prices: A row for each of the aims that are `priced`.
    """

    def __init__(
        self, program: Program, rows: Ints, factors: list[Floats], u: Floats, may_iterate: bool = False
    ) -> None:
        self._may_iterate = may_iterate
        self.program, self.rows, limits = program, rows, program.limits
        self.whitenings = [each.whitening(weighted(F, u)) for each, F in zip(program.matrices, factors, strict=True)]
        self.factors = [each.whiten(F) for each, F in zip(self.whitenings, factors, strict=True)]
        self.terms = [whitened(term, self.whitenings[term.matrix].T) for term in program.terms]
        self.cones = [term for term in self.terms if isinstance(term, Cone)]
        self.C = np.column_stack([np.ones(len(rows)), *([dense(limits.of_rows(rows))] if limits else [])])
        self.priced = np.array(list(program.prices), dtype=np.intp)
        self.prices = np.array([each[rows] for each in program.prices.values()]).reshape(-1, len(rows))

    def at(self, u: Floats) -> Point | None:
        """Return None if a matrix is singular."""
        found = (Factor.of(weighted(F, u), each.known) for F, each in zip(self.factors, self.whitenings, strict=True))
        if len(matrices := [M for M in found if M is not None]) < len(self.factors):
            return None
        aims = self.program.offsets.copy()
        aims[self.priced] += self.prices @ u
        for term in self.terms:
            if not isinstance(term, Cone):
                aims[term.aims] += term.values(matrices[term.matrix])
        return Point(u, matrices, aims) if np.isfinite(aims).all() else None

    def aims(self, point: Point) -> Floats:
        aims = point.smooth.copy()
        for cone in self.cones:
            aims[cone.aims] += cone.values(point.matrices[cone.matrix])
        return aims

    def probes(self, point: Point) -> tuple[list[Floats], list[Floats] | None]:
        """Return the probes for each matrix, and if they are not the rows, how much of each is in each row.

        With far fewer entries in the matrices than rows and features, the probes are a basis for those.
        """
        pairs = zip(self.factors, point.matrices, strict=True)
        if self._few_kinds is not None:
            probes = [transform(F[rows], M.W) for (F, M), (rows, _) in zip(pairs, self._few_kinds, strict=True)]
            return probes, [mix for _, mix in self._few_kinds]
        rows = [transform(F, M.W) for F, M in pairs]
        if self.by_products or not self._has_many_rows:
            return rows, None
        return [_basis(Y.shape[2]) for Y in rows], [_in_basis(Y) for Y in rows]

    @cached_property
    def by_products(self) -> bool:
        """Whether the matrices are so large that conjugate gradients cost less than to factorise the Hessian."""
        entries = sum(math.comb(F.shape[2] + 1, 2) for F in self.factors)
        work = _PRODUCTS * len(self.terms) * max(F[0].size * F.shape[2] + _PRODUCT_OVERHEAD for F in self.factors)
        is_large = entries * min(entries, 3 * len(self.rows)) > work
        return self._may_iterate and is_large and not self.cones and self._few_kinds is None

    @cached_property
    def _few_kinds(self) -> list[tuple[Ints, Floats]] | None:
        """For each matrix, rows whose information spans that of all, if they are few, as they are for categories."""
        found = []
        for F in self.factors:
            if not _MANY_ENTRIES < math.comb(F.shape[2] + 1, 2) < _MOST_ENTRIES:
                return None
            if not _may_be_few(F):
                return None
            packed = packed_information(F)
            _, order, rank, _ = lapack.dpstrf(gram := packed.T @ packed, tol=_DEPENDENT * gram.max())
            if not 0 < _FEW_KINDS * rank < min(packed.shape):
                return None
            packed = packed[:, order[:rank] - 1]
            rows = scipy.linalg.qr(packed.T, mode="r", pivoting=True)[1][:rank]
            found.append((rows, np.linalg.solve(packed[rows].T, packed.T).T))
        return found

    @cached_property
    def _has_many_rows(self) -> bool:
        entries = [math.comb(F.shape[2] + 1, 2) for F in self.factors]
        features = sum(entries[term.matrix] for term in self.terms) + len(self.program.offsets)
        return sum(entries) + len(self.priced) < min(len(self.rows), features / _LEAST_SAVING)

    def dual(
        self, point: Point, multipliers: Floats, charges: Floats, cones: list[Floats], refutes: bool = False
    ) -> tuple[Dual, Floats, float]:
        """Return the dual with the tangents at this point, its scores, and the size of the objective's terms."""
        program, groups, (lower, upper) = self.program, self.program.groups, self.program.sides
        totals = np.append(np.bincount(groups[groups != BOUNDED], multipliers[groups != BOUNDED]), 1.0)
        own = np.where(groups == BOUNDED, 0.0, multipliers / totals[groups])
        multipliers = np.where(groups == BOUNDED, multipliers, own * (not refutes))
        sides = np.where(charges > 0, upper, lower)
        charges, sides = np.where(np.isfinite(sides), charges, 0.0), np.nan_to_num(sides, posinf=0.0, neginf=0.0)
        level = float(multipliers @ program.offsets - charges @ sides)
        level -= 8 * EPS * float(multipliers @ np.abs(program.offsets) + np.abs(charges) @ np.abs(sides))
        scores = -multipliers[self.priced] @ self.prices - self.C @ charges
        size, roots, duals = float(own[self.priced] @ np.abs(self.prices) @ point.u), [], iter(cones)
        for term in self.terms:
            M, whitening = point.matrices[term.matrix], self.whitenings[term.matrix]
            extra = (next(duals),) if isinstance(term, Cone) else ()
            found = term.tangent(M, multipliers, *extra)
            level += found.level - float(np.square(whitening.known @ found.B).sum()) - whitening.slack * found.size
            scores += sensitivity(self.factors[term.matrix], narrowed(found.B))
            size += term.tangent(M, own, *extra).size
            roots.append(whitening.T @ found.B)
        return Dual(multipliers, charges, roots, level, refutes), scores, max(size, program.least_size, TINY)


def _may_be_few(factors: Floats) -> bool:
    """Whether the informations of a few rows already depend on each other, which is quick to tell."""
    some = factors[:: 1 + len(factors) // (_KINDS_PER_PARAMETER * factors.shape[2]), 0]
    kernel = np.square(some @ some.T)
    return bool(lapack.dpstrf(kernel, tol=_DEPENDENT * kernel.max())[2] < len(some))


def narrowed(B: Floats) -> Floats:
    """Return a root of B Bᵀ that is no wider than it is tall."""
    return triangular_root(B.T).T if B.shape[1] > len(B) else B


@cache
def _basis(d: int) -> Floats:
    """Return the probes e_a and e_a + e_b, in the order of the upper triangle."""
    a, b = np.triu_indices(d)
    return np.maximum(np.eye(d)[a], np.eye(d)[b])[:, None]


def _in_basis(factors: Floats) -> Floats:
    """Return the multiple of each probe's information that makes up each row's."""
    d, packed = factors.shape[2], packed_information(factors)
    diagonal = np.arange(d) * (2 * d + 1 - np.arange(d)) // 2
    packed[:, diagonal] = (factors * (2 * factors - factors @ np.ones((d, 1)))).sum(axis=1)
    return packed
