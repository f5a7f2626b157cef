"""A problem with several aims, and its certificate.

Aim j is f_j(u) = offset_j + prices_j · u + its criteria, each of some matrix M = known + Σ u_i M_i. Aims stand in
groups. The objective is the sum over the groups of each one's largest aim, and a `BOUNDED` aim may not exceed 0.

Take multipliers λ ≥ 0 that sum to 1 in each group. The objective is at least Σ λ_j f_j wherever the bounds hold, and
each criterion is at least its tangent, which is linear in u. So one score for each row bounds the objective from below.
If the same sum over the bounded aims alone is above 0 for all weights, none meet them (Farkas).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.cost import Cost
from cvxbmal.core.feasible.limits import Limits
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.objective import Objective

BOUNDED = -1
FEASIBLE = 1e-9
"""A bounded aim, which is to be given as a share of its terms, is met if it is at most this."""


@dataclass(frozen=True)
class Variances:
    """Each row g of G adds gᵀ M⁻¹ g to its own one of the `aims`."""

    matrix: int
    G: Floats
    aims: Ints


@dataclass(frozen=True)
class Spectral:
    """Adds to the one aim in `aims` the `cost` of Φ_p(G M⁻¹ Gᵀ), or of its power mean over several `targets` G."""

    matrix: int
    targets: Sequence[Floats]
    shares: Floats
    p: float
    cost: Cost
    aims: Ints


@dataclass(frozen=True, eq=False)
class Program:
    """The weights are 0 ≤ u ≤ caps, with least ≤ Σ u ≤ most, and within the limits.

    Attributes:
        matrices: For each M, its pool, its known information, and a sample that spans it.
        prices: By aim, for those that have any.
        caps: One for each row, which may be 0 or infinite.
        least_size: What the gap is a share of, if the objective's terms come to less.
    """

    matrices: Sequence[Objective]
    terms: Sequence[Variances | Spectral]
    offsets: Floats
    groups: Ints
    caps: Floats
    least: float = -math.inf
    most: float = math.inf
    limits: Limits = field(default_factory=Limits)
    prices: Mapping[int, Floats] = field(default_factory=dict)
    least_size: float = 0.0

    @property
    def sides(self) -> tuple[Floats, Floats]:
        """The least and the most of the total, and then of each limit's use."""
        return np.append(self.least, self.limits.lower), np.append(self.most, self.limits.upper)

    def value(self, aims: Floats) -> float:
        return float(objective_value(aims, self.groups))

    def miss(self, aims: Floats) -> float:
        return float(aims[self.groups == BOUNDED].max(initial=-math.inf))

    def bound(
        self, dual: "Dual", scores: Floats, caps: Floats, value: float = math.inf, rows: Ints | None = None
    ) -> float:
        """Return the dual's bound, given the scores and caps of all rows or of some.

        If the objective is only a cost, no weights that beat a `value` in hand can spend more than that.
        """
        gaining = np.flatnonzero((scores > 0) & (caps > 0))
        scores, caps = scores[gaining], caps[gaining]
        gained = _most_gained(scores, caps, self.most)
        if value < math.inf and self._cost is not None:
            costs = self.prices[self._cost][gaining if rows is None else rows[gaining]]
            free, total = costs == 0, value - self.offsets[self._cost]
            bought = _most_gained(scores[~free] / costs[~free], caps[~free] * costs[~free], total)
            gained = min(gained, float(caps[free] @ scores[free]) + bought)
        return min(dual.level - gained, value)

    @cached_property
    def _cost(self) -> int | None:
        """The objective's one aim, if that has no criterion and no negative price."""
        aim, *others = np.flatnonzero(self.groups != BOUNDED).tolist()
        is_linear = not others and not any(np.any(term.aims == aim) for term in self.terms)
        return aim if is_linear and aim in self.prices and self.prices[aim].min() >= 0 else None


@dataclass(frozen=True)
class Dual:
    """Multipliers and tangents. For all weights, Σ λ_j f_j plus what the limits charge is at least level − u · scores.

    A row's score is Σ ‖F_i B‖² over the `roots`, less its prices at λ and its charges.

    Attributes:
        multipliers: λ.
        charges: The multipliers of the total, and then of the limits.
        roots: For each term, B such that the Lagrangian's gradient in its matrix is −B Bᵀ.
        level: Already lowered by an allowance for rounding error.
        refutes: Whether the objective is left out, so that a bound above 0 proves that the aims cannot be met.
    """

    multipliers: Floats
    charges: Floats
    roots: Sequence[Floats]
    level: float
    refutes: bool


def objective_value(aims: Floats, groups: Ints) -> Floats:
    """Return the sum of each group's largest aim, along the last axis."""
    return np.sum([aims[..., groups == group].max(axis=-1) for group in range(groups.max() + 1)], axis=0)


def _most_gained(gains: Floats, caps: Floats, total: float) -> float:
    return CappedSimplex.of(caps, total).maximum(gains) if caps.sum() > total > 0 else float(caps @ gains)
