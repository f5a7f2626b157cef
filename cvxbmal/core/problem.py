"""One selection problem, with its arguments checked.

Weights are held as u = n·w, so that a chosen row has u = 1 and M = known information + Σ u_i M_i.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import Floats, Ints, finite_array, positive_number, real_array, row_indices, union
from cvxbmal.core.criteria.kiefer import PREDICTING, parse_criterion
from cvxbmal.core.errors import InfeasibleError, InputError, counted
from cvxbmal.core.feasible.limits import Limits
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.feasible.simplex import CappedSimplex, rows_needed
from cvxbmal.core.linalg.information import flat, psd_roots, triangular_root
from cvxbmal.core.pools.pool import Pool, ScenarioPool, as_pool
from cvxbmal.core.wide import Ridge, Unreached, in_row_space, is_wide, require_holdable

# Correctness: a weight that the limits hold below this share of n is no more than their own rounding error.
_NO_WEIGHT = 1e-10


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise Φ_p(G M⁻¹ Gᵀ) over the capped simplex.

    Attributes:
        target: G, or None for all parameters. Criteria I and G derive theirs from the pool. If G is given
            one, it is the largest variance of that one's rows.
        known: A matrix whose Gram matrix is the information in hand: the prior and the labelled rows.
        prior_scale: The root of the prior's diagonal, which sets the rounding error that came with it.
        unavailable: Sorted positions of the rows that may not be picked.
        caps: The most weight each row may take, which may be infinite, or None for 1 each.
        limits: Linear limits on u.
        whole: Whether only whole rows are wanted, so that a row is of no use unless all of it fits the limits.
        unreached: For a pool that was reduced to its row space, the directions that were left out.
        scenarios: For a pool of scenarios, the pool, target and known information of each.
        unpadded: If the batch may be of any size, the problem without the blank row that is this one's last.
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
    unreached: Unreached | None = None
    whole: bool = False
    scenarios: tuple["Problem", ...] = ()
    unpadded: "Problem | None" = None

    @staticmethod
    def of(
        pool: Pool | ArrayLike,
        n: float,
        criterion: str | float = "D",
        target: ArrayLike | None = None,
        prior: ArrayLike | Ridge | None = None,
        labelled: ArrayLike | None = None,
        repeats: Any = 1,
        in_hand: Floats | None = None,
        reduce: bool = True,
    ) -> "Problem":
        """`in_hand` is a root of information from outside the pool. `reduce` allows a move to its row space."""
        pool = as_pool(pool)
        if isinstance(pool, ScenarioPool):
            targets, priors = (
                for_each_scenario(len(pool.pools), *each) for each in ((target, "target"), (prior, "prior"))
            )
            given = zip(pool.pools, targets, priors, strict=True)
            parts = [Problem.of(X, n, criterion, G, P, labelled, repeats, reduce=False) for X, G, P in given]
            return Problem.across(pool, parts)
        n_rows, _, k = pool.shape
        name, p = _criterion_for(criterion, target)
        caps = caps_of(repeats, n_rows)
        used = row_indices([] if labelled is None else labelled, "labelled", n_rows, distinct=caps is None)
        size, G, unreached = _size_of(n), None if target is None else target_matrix(target, k), None
        in_hand = np.zeros((0, k)) if in_hand is None else in_hand
        others = in_hand if G is None else np.vstack([in_hand, G])
        if (ridge := ridge_of(prior, k)) is not None and reduce and is_wide(pool, others, ridge):
            pool, others, ridge, unreached = in_row_space(pool, others, ridge, p, name == "I")
            in_hand = others[: len(in_hand)]
            G, unreached = (
                None if G is None else others[len(in_hand) :],
                unreached if G is None and name != "G" else None,
            )
        require_holdable(pool.shape, ridge is not None)
        root = prior_root(prior, k) if ridge is None else np.diag(np.sqrt(ridge))
        known = np.vstack([in_hand, flat(pool.take(used))]) if len(used) else in_hand
        known = triangular_root(root, known) if len(known) else root
        scale = np.linalg.norm(root, axis=0) * (ridge is None)
        return Problem(pool, size, name, p, G, known, scale, np.arange(0), caps, unreached=unreached).without(used)

    @staticmethod
    def across(pool: Pool, parts: Sequence["Problem"]) -> "Problem":
        """Return the problem of a pool, from those of its scenarios. They differ only in what `parts` keeps."""
        if len(parts) == 1:
            return parts[0]
        return replace(parts[0], pool=pool, known=np.zeros((0, pool.shape[2])), scenarios=tuple(parts))

    @property
    def parts(self) -> list["Problem"]:
        """The problem of each scenario alone."""
        return [
            replace(self, pool=own.pool, target=own.target, known=own.known, prior_scale=own.prior_scale, scenarios=())
            for own in self.scenarios
        ] or [self]

    def without(self, used: Ints, excluded: Ints | None = None) -> "Problem":
        """Return the problem in which these sorted uses count towards the caps, and `excluded` rows are shut."""
        caps, spent = self.caps, used
        if caps is not None:
            caps = np.maximum(caps - np.bincount(used, minlength=len(caps)), 0.0) if len(used) else caps
            spent = np.flatnonzero(caps == 0)
        problem = replace(self, caps=caps, unavailable=spent if excluded is None else union(spent, excluded))
        if self.n > problem.capacity:
            which = "unlabelled row" if len(used) else "row"
            held = (
                counted(problem.n_available, which)
                if caps is None
                else f"{problem.capacity:,.0f} uses left of the rows"
            )
            raise InputError(
                f"n={self.n:.15g} is more than the {held} in the pool: choose a smaller n, or raise repeats."
            )
        return problem

    @property
    def capacity(self) -> float:
        """The most weight that the available rows can take in all."""
        return self.n_available if self.caps is None else float(np.delete(self.caps, self.unavailable).sum())

    def under(self, constraints: Any, any_size: bool = False) -> "Problem":
        """Return the problem with these constraints. Rows that they plainly rule out become unavailable."""
        limits, unavailable = Limits.of(constraints, len(self.pool), self.n, self.pool.traits.labels), self.unavailable
        n = math.nan if any_size else self.n
        for source in limits.sources:
            if hasattr(source, "ruled_out") and (shut := source.ruled_out(n, self.unavailable, self.caps)).size:
                unavailable = union(unavailable, shut)
        problem = replace(self, limits=limits, unavailable=unavailable)
        if limits and (left := problem.capacity) < n * (1 - 1e-12):
            raise InfeasibleError(f"The quotas leave {counted(int(left), 'row')}, but n is {self.n:g}: loosen them.")
        return problem

    def in_whole_rows(self) -> "Problem":
        """Return the problem without the rows that no sample can afford, though a fraction of one might."""
        problem = replace(self, whole=True)
        return problem.excluding(self.limits.beyond_reach()) if self.limits else problem

    def excluding(self, rows: Ints) -> "Problem":
        """Return the problem without these rows, unless too few would be left: the solver then names the conflict."""
        problem = replace(self, unavailable=union(self.unavailable, rows))
        return self if not rows.size or problem.capacity < self.n else problem

    def priced_out(self, multipliers: Floats) -> Ints:
        """Return the rows that these multipliers of the limits prove useless, by reduced-cost fixing.

        The least that any weights can be charged is within `room` of the most that the limits allow. So a row that is
        charged δ more than the threshold has a weight of at most room / δ.
        """
        available, scores = self.available(), -self.limits.shift(multipliers)
        support, weights = self.simplex(available).vertex(scores[available])
        cheapest, limits = available[support], self.polytope(available[support])
        room = weights @ scores[cheapest] + limits.allowance(multipliers)
        least_weight = 1.0 if self.whole else _NO_WEIGHT * self.n
        return available[(scores[cheapest[-1]] - scores[available]) * least_weight > max(room, 0.0)]

    @property
    def n_available(self) -> int:
        return len(self.pool) - len(self.unavailable)

    def available(self) -> Ints:
        return np.delete(np.arange(len(self.pool)), self.unavailable)

    def all_caps(self) -> Floats:
        """Return the most weight that each of the N rows may take. It is not to be changed."""
        caps = np.broadcast_to(1.0 if self.caps is None else self.caps, len(self.pool))
        if len(self.unavailable):
            caps = caps.copy()
            caps[self.unavailable] = 0.0
        return caps

    def per_row(self, log_value: float) -> float:
        """Return Φ for M / n, as the paper has it, from log Φ for M."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.reported(log_value) + np.log(self.n)))

    def reported(self, log_value: float) -> float:
        """Return log Φ for all of the caller's parameters, from that for those which the solvers see."""
        return log_value if self.unreached is None else self.unreached.log_value(log_value)

    def slope(self, log_value: float) -> float:
        """Return the derivative of `reported`."""
        return 1.0 if self.unreached is None else self.unreached.slope(log_value)

    def scaled_weights(self, weights: ArrayLike, name: str) -> Floats:
        """Return u = n·w for a caller's N weights."""
        w = finite_array(weights, name)
        if w.shape != (len(self.pool),):
            raise InputError(f"{name} must have shape ({len(self.pool)},), one weight a row, but has {w.shape}.")
        return self.n * w

    def violation(self, u: Floats) -> float:
        """Return how far N weights are from feasible: in rows for a bound, and relatively for the total or a limit."""
        missed = self.region(np.flatnonzero(u)).violation(u[u != 0])
        return float(max(0.0, -u.min(), (u - self.all_caps()).max(), abs(u.sum() / self.n - 1), missed))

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


def _size_of(n: float) -> float:
    if (size := positive_number(n, "n")) < 1:
        raise InputError(f"n must be at least 1, not {size:g}: it is a number of rows.")
    return size


def _criterion_for(criterion: str | float, target: ArrayLike | None) -> tuple[str, float]:
    name, p = parse_criterion(criterion)
    if name in PREDICTING and target is not None:
        raise InputError(f"Criterion {name} sets its own target, the pool's predictions: use A with a target.")
    return name, p


def for_each_scenario(count: int, given: Any, name: str) -> list[Any]:
    """Return a target or prior for each scenario, from one that they share or from a list of matrices."""
    several = len(given) and np.ndim(given[0]) == 2 if isinstance(given, list | tuple) else np.ndim(given) == 3
    if count == 1:
        return [given]
    if several and len(given) != count:
        raise InputError(f"{name} has {len(given)} matrices for {count} scenarios: give one for all, or one for each.")
    return list(given) if several else [given] * count


def caps_of(repeats: Any, n_rows: int) -> Floats | None:
    """Return how many times each row may be used, or None for once each."""
    caps = real_array(repeats, "repeats")
    if (
        caps.dtype.kind == "b"
        or caps.shape not in ((), (n_rows,))
        or not np.all((caps >= (caps.ndim == 0)) & (caps == np.floor(caps)))
    ):
        raise InputError(
            f"repeats must be a whole number from 1, math.inf, or one such number or 0 for each of {n_rows:,} rows."
        )
    return None if np.all(caps == 1) else np.broadcast_to(caps.astype(np.float64), n_rows)


def ridge_of(prior: Any, k: int) -> Floats | None:
    """Return the diagonal of a prior that is a number, or that of a `Ridge`."""
    if isinstance(prior, Ridge):
        return np.where(prior.penalised, prior.size, 0.0)
    if prior is None or np.ndim(prior):
        return None
    if isinstance(prior, bool) or (size := float(finite_array(prior, "prior"))) < 0:
        raise InputError(f"prior must be a matrix, or a number from 0 for that times the identity, not {prior!r}.")
    return np.full(k, size) if size else None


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


def prior_root(prior: Any, k: int) -> Floats:
    """Return a matrix whose Gram matrix is the prior."""
    if prior is None or not np.ndim(prior):
        return np.zeros((0, k))
    matrix = finite_array(prior, "prior")
    if matrix.shape != (k, k):
        raise InputError(f"prior must have shape ({k}, {k}) to match the pool, but has {matrix.shape}.")
    return psd_roots(matrix[None], "prior")[0]
