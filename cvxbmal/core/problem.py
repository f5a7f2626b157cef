"""One selection problem, with its arguments checked.

Weights are held as u = n·w, so that a chosen row has u = 1 and M = known information + Σ u_i M_i.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import Floats, Ints, finite_array, positive_number, row_indices
from cvxbmal.core.criteria.kiefer import parse_criterion
from cvxbmal.core.errors import InfeasibleError, InputError, counted
from cvxbmal.core.feasible.limits import Limits
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.feasible.simplex import CappedSimplex, rows_needed
from cvxbmal.core.linalg.information import flat, psd_roots, triangular_root
from cvxbmal.core.pools.pool import Pool, as_pool


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise Φ_p(G M⁻¹ Gᵀ) over the capped simplex.

    Attributes:
        target: G, or None for all parameters. Criterion I derives its own from the pool.
        known: A matrix whose Gram matrix is the information in hand: the prior and the labelled rows.
        prior_scale: The root of the prior's diagonal, which sets the rounding error that came with it.
        unavailable: Sorted positions of the rows that may not be picked.
        caps: The most weight each row may take, which may be infinite, or None for 1 each.
        limits: Linear limits on u.
    """

    pool: Pool
    n: float
    name: str
    p: float
    target: Floats | None
    known: Floats
    prior_scale: Floats
    unavailable: Ints
    caps: Floats | None = None
    limits: Limits = field(default_factory=Limits)

    @staticmethod
    def of(
        pool: Pool | ArrayLike,
        n: float,
        criterion: str | float = "D",
        target: ArrayLike | None = None,
        prior: ArrayLike | None = None,
        labelled: ArrayLike | None = None,
    ) -> "Problem":
        pool = as_pool(pool)
        n_rows, _, k = pool.shape
        name, p = parse_criterion(criterion)
        if name == "I" and target is not None:
            raise InputError("Criterion I sets its own target, the pool's predictions: use A with a target.")
        used = row_indices([] if labelled is None else labelled, "labelled", n_rows)
        size = positive_number(n, "n")
        if size < 1:
            raise InputError(f"n must be at least 1, not {size:g}: it is a number of rows.")
        if size > n_rows - len(used):
            which = "unlabelled row" if len(used) else "row"
            raise InputError(
                f"n={size:.15g} is more than the {counted(n_rows - len(used), which)} in the pool: choose a smaller n."
            )
        root = prior_root(prior, k)
        known = triangular_root(root, flat(pool.take(used))) if len(used) else root
        G = None if target is None else target_matrix(target, k)
        return Problem(pool, size, name, p, G, known, np.linalg.norm(root, axis=0), used)

    def under(self, constraints: Any) -> "Problem":
        """Return the problem with these constraints. Rows that they plainly rule out become unavailable."""
        limits, unavailable = Limits.of(constraints, len(self.pool), self.n, self.pool.traits.labels), self.unavailable
        for source in limits.sources:
            if hasattr(source, "ruled_out") and (shut := source.ruled_out(self.n, self.unavailable)).size:
                unavailable = np.union1d(unavailable, shut)
        if (left := len(self.pool) - len(unavailable)) < self.n:
            raise InfeasibleError(f"The quotas leave {counted(left, 'row')}, but n is {self.n:g}: loosen them.")
        return replace(self, limits=limits, unavailable=unavailable)

    def in_whole_rows(self) -> "Problem":
        """Return the problem without the rows that no sample can afford, though a fraction of one might."""
        if not self.limits or not (dear := self.limits.beyond_reach()).size:
            return self
        unavailable = np.union1d(self.unavailable, dear)
        return self if len(self.pool) - len(unavailable) < self.n else replace(self, unavailable=unavailable)

    @property
    def n_available(self) -> int:
        return len(self.pool) - len(self.unavailable)

    def available(self) -> Ints:
        return np.delete(np.arange(len(self.pool)), self.unavailable)

    def per_row(self, log_value: float) -> float:
        """Return Φ for M / n, as the paper has it, from log Φ for M."""
        with np.errstate(over="ignore"):
            return float(np.exp(log_value + np.log(self.n)))

    def scaled_weights(self, weights: ArrayLike, name: str) -> Floats:
        """Return u = n·w for a caller's N weights."""
        w = finite_array(weights, name)
        if w.shape != (len(self.pool),):
            raise InputError(f"{name} must have shape ({len(self.pool)},), one weight a row, but has {w.shape}.")
        return self.n * w

    def violation(self, u: Floats) -> float:
        """Return how far N weights are from feasible: in rows for a bound, and relatively for the total or a limit."""
        caps = np.ones(len(u)) if self.caps is None else self.caps.copy()
        caps[self.unavailable] = 0.0
        missed = self.region(np.flatnonzero(u)).violation(u[u != 0])
        return float(max(0.0, -u.min(), (u - caps).max(), abs(u.sum() / self.n - 1), missed))

    @cached_property
    def rows_needed(self) -> int:
        """How many available rows are sure to hold the total weight n."""
        return int(np.ceil(self.n)) if self.caps is None else rows_needed(self.caps[self.caps > 0], self.n)

    def region(self, indices: Ints, scale: float = 1.0) -> CappedSimplex:
        """Return the feasible weights on these rows alone, with each standing for `scale` like it."""
        return self.polytope(indices, scale) if self.limits else self.simplex(indices, scale)

    def simplex(self, indices: Ints, scale: float = 1.0) -> CappedSimplex:
        return CappedSimplex.of(
            np.full(len(indices), scale) if self.caps is None else self.caps[indices] * scale, self.n
        )

    def polytope(self, indices: Ints, scale: float = 1.0) -> Polytope:
        limits, caps = self.limits, self.simplex(indices, scale).caps
        return Polytope(caps, self.n, limits.of_rows(indices), limits.lower, limits.upper, limits.reach)


def target_matrix(target: ArrayLike, k: int) -> Floats:
    """Return the target as a (q, k) matrix."""
    given = finite_array(target, "target")
    G = np.atleast_2d(given)
    if G.ndim != 2 or G.shape[1] != k or not len(G):
        raise InputError(
            f"target must have shape (q, {k}), or ({k},) for one contrast, to match the pool's "
            f"{counted(k, 'parameter')}, but has {given.shape}."
        )
    if not G.any():
        raise InputError("target is all zero: give the combination of parameters to estimate.")
    return G


def prior_root(prior: ArrayLike | None, k: int) -> Floats:
    """Return a matrix whose Gram matrix is the prior."""
    if prior is None:
        return np.zeros((0, k))
    matrix = finite_array(prior, "prior")
    if matrix.shape != (k, k):
        raise InputError(f"prior must have shape ({k}, {k}) to match the pool, but has {matrix.shape}.")
    return psd_roots(matrix[None], "prior")[0]
