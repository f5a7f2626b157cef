"""Optimum allocation: how large a chance each row should have, or how many rows each stratum should give.

    minimise    Σ (variance_i / x_i + cost_i x_i) + offset
    subject to  V (1/x) ≤ most,  lower ≤ A x ≤ upper,  floor ≤ x ≤ cap.

Given multipliers λ on the variances and μ on the limits, the Lagrangian is Σ (a_i / x_i + b_i x_i) plus a constant,
with a = variance + Vᵀλ and b = cost + Aᵀμ. Each row is then solved alone, by x = clip(√(a / b), floor, cap). The value
there is a lower bound for any multipliers, and that is the certificate. Neyman's and Bethel's allocations are special
cases.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxbmal.core.arrays import TINY, Floats

FEASIBLE = 1e-10
"""A constraint holds if it is met to this share of the terms in its sum."""


@dataclass(frozen=True, eq=False)
class Allocation:
    """The problem above. V and A are dense or sparse, with a column for each row. Multipliers y are λ and then μ.

    `variance`, V and `floor` have no negative entry, and `cap` is finite. An answer's `violations` are at most
    `tolerance`.
    """

    variance: Floats
    cost: Floats
    V: Any
    most: Floats
    A: Any
    lower: Floats
    upper: Floats
    floor: Floats
    cap: Floats
    offset: float = 0.0
    tolerance: float = FEASIBLE

    def __len__(self) -> int:
        return len(self.cost)

    @cached_property
    def sides(self) -> tuple[Floats, Floats]:
        """The least and the most that `use` may be."""
        return np.append(np.full(len(self.most), -np.inf), self.lower), np.append(self.most, self.upper)

    @cached_property
    def _magnitudes(self) -> Any:
        return self.A if not self.A.shape[0] or self.A.min() >= 0 else abs(self.A)

    def value(self, x: Floats) -> float:
        return float(self.variance @ reciprocal(x) + self.cost @ x) + self.offset

    def use(self, x: Floats) -> Floats:
        return np.append(self.V @ reciprocal(x), self.A @ x)

    def violations(self, x: Floats) -> Floats:
        """Return how far each constraint is broken, as a share of the terms in its sum."""
        (lower, upper), use = self.sides, self.use(x)
        sizes = use if self._magnitudes is self.A else np.append(use[: len(self.most)], self._magnitudes @ x)
        return np.maximum(np.maximum(lower - use, use - upper), 0.0) / np.maximum(sizes, TINY)

    def charges(self, y: Floats) -> tuple[Floats, Floats]:
        """Return Vᵀλ and Aᵀμ."""
        return y[: len(self.most)] @ self.V, y[len(self.most) :] @ self.A

    def coefficients(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the Lagrangian's a and b."""
        a, b = self.charges(y)
        return self.variance + a, self.cost + b

    def minimiser(self, a: Floats, b: Floats, barrier: float = 0.0) -> Floats:
        """Return the x that minimises a / x + b x − barrier · log x, row by row."""
        b = np.maximum(b, 0.0)
        with np.errstate(all="ignore"):
            x = (barrier / 2 + np.sqrt(barrier**2 / 4 + a * b)) / b
        return np.maximum(np.fmin(x, self.cap, out=x), self.floor, out=x)

    def threshold_form(self, y: Floats) -> Floats:
        return self.minimiser(*self.coefficients(y))

    def bound(self, y: Floats) -> float:
        """Return the dual function: no x that meets the constraints has a smaller value."""
        return self._least(*self.coefficients(y), y)[0] + self.offset

    def refutes(self, y: Floats) -> bool:
        """Whether the constraints, summed with these multipliers, are broken by every x (Farkas)."""
        least, size = self._least(*self.charges(y), y)
        return least > 2 * FEASIBLE * size

    def _least(self, a: Floats, b: Floats, y: Floats) -> tuple[float, float]:
        x, (lower, upper) = self.minimiser(a, b), self.sides
        limits, spread = y * np.where(y > 0, upper, np.where(y < 0, lower, 0.0)), float(a @ reciprocal(x))
        return spread + float(b @ x - limits.sum()), spread + float(np.abs(b) @ x + np.abs(limits).sum())


def reciprocal(x: Floats) -> Floats:
    """Return 1 / x, kept finite so that a row with no variance may have x = 0."""
    return 1 / np.maximum(x, 1e-150)


@dataclass(frozen=True)
class Allotment:
    """An answer to an `Allocation`.

    Attributes:
        x: None if no x was found that meets the constraints.
        bound: A lower bound on the value, from the `multipliers`. It is infinite if they prove that there is no x.
    """

    x: Floats | None
    multipliers: Floats
    value: float
    bound: float
    steps: int

    @property
    def is_infeasible(self) -> bool:
        return self.bound == np.inf
