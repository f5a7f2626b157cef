"""The capped simplex cut by linear limits: its dual bound, its projection and its linear programme.

For any multipliers μ, max u·φ over this set is at most the capped simplex's maximum of u·(φ − A μ), plus
the most that μ·(Aᵀ u) can be within the limits. So every method of the simplex serves, on shifted scores.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy.linalg import lapack

from cvxbmal.core.arrays import Bools, Floats, Ints, largest
from cvxbmal.core.feasible import highs
from cvxbmal.core.feasible.limits import EXACT
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.linalg.normal import NormalEquations

# In a projection, how freely a limit's use moves beside the weights.
_GIVE = 1e4


@dataclass(frozen=True)
class Polytope(CappedSimplex):
    """Adds lower ≤ Aᵀ u ≤ upper, where A (rows, m) is dense or sparse. `reach` is that of `Limits`."""

    A: Any
    lower: Floats
    upper: Floats
    reach: Floats

    @property
    def n_limits(self) -> int:
        return len(self.lower)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.A, np.ndarray)

    def restricted(self, free: Ints, fixed: Floats) -> "Polytope":
        used, simplex = self.use(fixed), super().restricted(free, fixed)
        return Polytope(simplex.caps, simplex.total, self.A[free], self.lower - used, self.upper - used, self.reach)

    def shifted(self, phi: Floats, multipliers: Floats) -> Floats:
        return phi - self.A @ multipliers

    def admissible(self, multipliers: Floats) -> Floats:
        """Return the multipliers with none that leans on a side that has no limit."""
        return np.where(np.isfinite(np.where(multipliers > 0, self.upper, self.lower)), multipliers, 0.0)

    def allowance(self, multipliers: Floats) -> float:
        bounds = np.where(multipliers > 0, self.upper, np.where(multipliers < 0, self.lower, 0.0))
        rounding = 2 * EXACT * np.abs(multipliers) @ (np.abs(bounds) + self.total * self.reach)
        return float(multipliers @ bounds + rounding)

    def use(self, u: Floats) -> Floats:
        return self._by_limit @ u

    def violation(self, u: Floats) -> float:
        return float(self._misses(u).max(initial=0.0))

    def n_missed(self, u: Floats) -> int:
        return int(np.count_nonzero(self._misses(u) > EXACT))

    def _misses(self, u: Floats) -> Floats:
        used = self.use(u)
        return np.maximum(self.lower - used, used - self.upper) / np.maximum(np.abs(used), 1.0)

    @cached_property
    def _by_limit(self) -> Any:
        return self.A.T

    @cached_property
    def equations(self) -> Any:
        """C = [1, A], so that Cᵀ u is the total and the use of each limit."""
        ones = np.ones((len(self.caps), 1))
        if self.is_sparse:
            return scipy.sparse.hstack([scipy.sparse.csr_array(ones), self.A], format="csr")
        return np.hstack([ones, self.A])

    def nearest(self, point: Floats, guess: Floats, anchor: Floats | None = None) -> tuple[Floats, Floats] | None:
        """Return the nearest u and the limits' multipliers, or None if the set seems empty.

        u is clip(point − C y, 0, caps), and Newton's method finds y. Each limit's use is a variable too, held
        weakly to its value at `anchor`, which makes the dual smooth and moves no point that is already feasible.
        """
        C, caps, m = self.equations, self.caps, self.n_limits
        lower, upper = np.append(self.total, self.lower), np.append(self.total, self.upper)
        shifted = point - self.A @ guess
        plain = CappedSimplex.project(self, shifted)
        home, inside = (plain if anchor is None else anchor) @ C, (plain > 0) & (plain < caps)
        y = np.append((shifted - plain)[inside.argmax()] if inside.any() else self.threshold(shifted) - 1e-9, guess)
        # The point is updated, not recomputed from y, so that a large y costs no digits.
        raw, slack = point - C @ y, home + _GIVE * y
        damping, caution = self._squares / max(1.0, float(np.std(raw / caps))), 0.0
        for _ in range(100 + 4 * m):
            u, used = np.minimum(np.maximum(raw, 0.0), caps), np.minimum(np.maximum(slack, lower), upper)
            residual, loose = self._transposed @ u - used, (slack > lower) & (slack < upper)
            size = float((np.abs(residual) / np.maximum(np.abs(used), 1.0)).max())
            if size <= 1e-13:
                break
            diagonal = _GIVE * loose + (max(caution, 1e-2 * min(size, 1.0)) + 1e-11) * damping
            direction = self._newton_step((raw > 0) & (raw < caps), diagonal, loose, residual)
            change = C @ direction
            length = _root(
                float(direction @ residual),
                np.concatenate([raw, slack]),
                np.concatenate([-change, _GIVE * direction]),
                np.concatenate([np.zeros(len(caps)), lower]),
                np.concatenate([caps, upper]),
                np.concatenate([change * change, _GIVE * direction * direction]),
            )
            if length is None:
                break
            # A long step crossed a flat stretch, and will meet more kinks.
            caution = 1e-3 if length > 3 else caution / 4
            y, raw, slack = y + length * direction, raw - length * change, slack + length * _GIVE * direction
        return (u, self.admissible(y[1:]) * ~loose[1:]) if size <= 1e-10 else None

    def _newton_step(self, moving: Bools, diagonal: Floats, loose: Bools, residual: Floats) -> Floats:
        if self.is_sparse:
            return self.normal.factorised(moving.astype(np.float64), diagonal, apart=loose)(residual)
        rows = self.equations[moving]
        return lapack.dposv(rows.T @ rows + np.diag(diagonal), residual)[1]

    @cached_property
    def normal(self) -> NormalEquations:
        return NormalEquations(self.equations)

    def best_of_each(self, scores: Floats, amounts: Floats, spare: int) -> Ints:
        """Return each limit's highest scorers: those that make up its amount when at their caps, and `spare` more."""
        order = np.argsort(-scores)
        ranked = scipy.sparse.csc_array(self.A[order])
        starts, rows = ranked.indptr, order[ranked.indices]
        filled = np.append(0.0, np.cumsum(np.abs(ranked.data) * self.caps[rows]))
        ends = np.searchsorted(filled, filled[starts[:-1]] + amounts) + spare
        return rows[np.arange(len(rows)) < np.repeat(ends, np.diff(starts))]

    @cached_property
    def _transposed(self) -> Any:
        return self.equations.T

    @cached_property
    def _squares(self) -> Floats:
        return np.maximum(np.ravel((self.equations * self.equations).sum(axis=0)), 1.0)

    def elastic(self, gains: Floats, penalty: float) -> tuple[Floats, Floats, float]:
        """Maximise u·gains − penalty · (how far the limits are missed). Return u, the multipliers, and that miss."""
        m, n_rows, total = self.n_limits, len(gains), min(self.total, self.caps.sum())
        misses = scipy.sparse.eye_array(m + 1, m, k=-1)
        found = highs.minimise(
            np.append(-gains, np.full(2 * m, penalty)),
            np.append(self.caps, np.full(2 * m, np.inf)),
            scipy.sparse.hstack([scipy.sparse.csr_array(self.equations.T), misses, -misses]),
            np.append(total, self.lower),
            np.append(total, self.upper),
        )
        if found.x is None:
            return self.centre(), np.zeros(m), np.inf
        return found.x[:n_rows], found.multipliers[1:], float(found.x[n_rows:].sum())

    def best_multipliers(self, phi: Floats, u: Floats, guess: Floats) -> Floats:
        """Return the μ that makes the bound least. Rows far from the threshold are held at their weights u."""
        free: Bools = np.zeros(len(u), dtype=bool)
        multipliers, best = guess, (self.bound(phi, guess), guess)
        unit = max(float(u @ phi), 1e-300) / self.total
        for attempt in range(30):
            scores = self.shifted(phi, multipliers)
            excess = scores - self.threshold(scores)
            regret = np.where(free, 0.0, np.maximum(u * -excess, (self.caps - u) * excess))
            if attempt and regret.sum() <= 1e-10 * unit * self.total:
                break
            worst = largest(regret, 1000 << min(attempt, 4))
            free[worst[regret[worst] > 0]] = free[largest(-np.abs(excess), 100 + 4 * self.n_limits)] = True
            rows = np.flatnonzero(free)
            multipliers = unit * self.restricted(rows, np.where(free, 0.0, u)).elastic(phi[rows] / unit, 1e5)[1]
            best = min((self.bound(phi, multipliers), multipliers), best, key=lambda pair: pair[0])
        return best[1]


def _root(start: float, values: Floats, rates: Floats, low: Floats, high: Floats, slopes: Floats) -> float | None:
    """Return the t at which a falling function of t reaches 0 from `start`, or None if it never does.

    It falls by the sum of the `slopes` of those `values` + t · `rates` that are between their bounds.
    """
    with np.errstate(all="ignore"):
        first, second = (low - values) / rates, (high - values) / rates
    enter, leave = np.maximum(np.minimum(first, second), 0.0), np.maximum(first, second)
    counts = (leave > enter) & (rates != 0)
    enter, leave, slopes = enter[counts], np.minimum(leave[counts], 1e30), slopes[counts]
    if not start > 0 or not slopes.size:
        return None
    times = np.concatenate([enter, leave])
    order = np.argsort(times)
    times, steepness = times[order], np.cumsum(np.concatenate([slopes, -slopes])[order])[:-1]
    steepness[steepness < 1e-14 * slopes.max()] = 0.0
    fallen = np.cumsum(steepness * np.diff(times))
    if fallen[-1] < start / 2:  # where the set has no interior it falls by exactly `start`, but for rounding
        return None
    j = int(np.searchsorted(fallen, min(start, fallen[-1]) * (1 - 1e-9)))
    return float(min(times[j + 1], times[j] + (start - (fallen[j - 1] if j else 0.0)) / steepness[j]))
