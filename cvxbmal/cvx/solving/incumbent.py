"""What one solve for the weights gives."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvxbmal.core.arrays import TINY, Floats


@dataclass(frozen=True)
class Incumbent:
    """Weights, with the log of their criterion, and the duals of whatever was minimised.

    Attributes:
        value: What was minimised, which nothing feasible takes below `bound`.
        unit: The change in `value` that makes a gap of 1.
        duals: By the id of each constraint.
        roots: For each term, by its key, H such that the Lagrangian's gradient in its matrix is −H Hᴴ.
        multipliers: Those of the aims.
        is_feasible: False once it is seen to miss a constraint by more than rounding error.
    """

    w: Floats
    log_value: float
    value: float
    bound: float
    unit: float = 1.0
    duals: dict[int, Any] = field(default_factory=dict)
    roots: dict[object, Any] = field(default_factory=dict)
    multipliers: Floats = field(default_factory=lambda: np.zeros(0))
    iterations: int = 0
    scans: int = 0
    is_feasible: bool = True

    @property
    def gap(self) -> float:
        return (
            -math.expm1(float(self.bound - self.value) / max(float(self.unit), TINY))
            if self.value > self.bound
            else 0.0
        )

    def scaled(self, factor: float) -> "Incumbent":
        """Return it with the duals of an objective that rises so many times as fast."""
        duals, roots = self.duals.items(), self.roots.items()
        return replace(
            self, duals={key: factor * y for key, y in duals}, roots={key: math.sqrt(factor) * H for key, H in roots}
        )
