"""The capped simplex {u : 0 ≤ u ≤ caps, Σ u = total}: its linear oracle and its projection."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxbmal.core.arrays import EPS, Floats, Ints, largest


@dataclass(frozen=True)
class CappedSimplex:
    """With u = n·w, the paper's Ω_ε has caps of 1 and a total of n.

    It is the case of `Polytope` with no limits, and so with an empty array of multipliers.
    """

    caps: Floats
    total: float

    @staticmethod
    def of(caps: Floats, total: float) -> "CappedSimplex":
        """A row may have no cap. It gets one that no weight can reach, so that it never bears a multiplier."""
        return CappedSimplex(np.minimum(caps, 2 * total), total)

    @property
    def n_limits(self) -> int:
        return 0

    @property
    def is_sparse(self) -> bool:
        """Whether the limits are so many that they are held as a sparse matrix."""
        return False

    def shifted(self, phi: Floats, multipliers: Floats) -> Floats:
        """Return the scores: φ less what the limits charge each row."""
        return phi

    def allowance(self, multipliers: Floats) -> float:
        """Return the most that the limits can charge any feasible u in all."""
        return 0.0

    def bound(self, phi: Floats, multipliers: Floats) -> float:
        """Return a bound on u·φ."""
        return self.maximum(self.shifted(phi, multipliers)) + self.allowance(multipliers)

    def best_multipliers(self, phi: Floats, u: Floats, guess: Floats) -> Floats:
        return guess

    def violation(self, u: Floats) -> float:
        """Return the largest share by which a limit is missed."""
        return 0.0

    def nearest(self, point: Floats, guess: Floats, anchor: Floats | None = None) -> tuple[Floats, Floats] | None:
        """Return the nearest feasible u, and the multipliers of that projection."""
        return self.project(point), guess

    def restricted(self, free: Ints, fixed: Floats) -> "CappedSimplex":
        """Return what is left for the `free` rows, once the others have taken the weights `fixed`."""
        return CappedSimplex(self.caps[free], max(0.0, self.total - float(fixed.sum())))

    @property
    def has_room(self) -> bool:
        return bool(0 < self.total < self.caps.sum() * (1 - 1e-12))

    def centre(self) -> Floats:
        return self.caps * min(1.0, self.total / self.caps.sum())

    @cached_property
    def rows_needed(self) -> int:
        """How many rows are sure to hold the total, whichever they are."""
        return rows_needed(self.caps, self.total)

    @cached_property
    def _equal_caps(self) -> bool:
        return bool(self.caps.min() == self.caps.max())

    def threshold(self, scores: Floats) -> float:
        """Return the score at which the best rows, each filled to its cap, use up the total."""
        if self._equal_caps:
            return float(np.partition(scores, -self.rows_needed)[-self.rows_needed])
        order, _ = self.vertex(scores)
        return float(scores[order[-1]])

    def vertex(self, scores: Floats) -> tuple[Ints, Floats]:
        """Return the support and weights of the u that maximises u·scores: the paper's SG measure."""
        best = largest(scores, self.rows_needed)
        best = best[np.argsort(-scores[best], kind="stable")]
        caps = self.caps[best]
        weights = np.minimum(self.total - (np.cumsum(caps) - caps), caps)
        return best[weights > 0], weights[weights > 0]

    def corner(self, scores: Floats) -> Floats:
        """Return the weights of `vertex`, for all rows."""
        support, weights = self.vertex(scores)
        u = np.zeros(len(scores))
        u[support] = weights
        return u

    def maximum(self, scores: Floats, ceiling: float = -np.inf) -> float:
        """Return the maximum of u·scores, or a bound on it if unseen rows may score up to `ceiling`."""
        return self.dual_value(scores, max(self.threshold(scores), ceiling))

    def dual_value(self, scores: Floats, c: float) -> float:
        """Return a bound on u·scores that holds for any c, and is attained when c is the threshold."""
        return c * self.total + float(self.caps @ np.maximum(scores - c, 0.0))

    def project(self, point: Floats) -> Floats:
        """Return the nearest u of the simplex, which is clip(point − θ, 0, caps) for the θ that gives the total."""
        caps, total = self.caps, self.total
        low, high, shift = -np.inf, np.inf, 0.0
        for _ in range(200):
            u = np.minimum(np.maximum(point - shift, 0.0), caps)
            excess = u.sum() - total
            if abs(excess) <= 8 * EPS * total:
                break
            low, high = (shift, high) if excess > 0 else (low, shift)
            # The sum is piecewise linear in θ: take Newton's step if it stays in the bracket.
            moving = np.count_nonzero(u) - np.count_nonzero(u == caps)
            guess = shift + excess / moving if moving else np.nan
            if guess == shift:
                break
            if not low < guess < high:
                low, high = max(low, (point - caps).min()), min(high, point.max())
                guess = (low + high) / 2
                if not low < guess < high:
                    break
            shift = guess
        return u


def rows_needed(caps: Floats, total: float) -> int:
    if caps.min() == caps.max():
        count = int(np.ceil(total / caps[0]))
    else:
        count = int(np.searchsorted(np.cumsum(np.sort(caps)), total)) + 1
    return max(1, min(count, len(caps)))
