"""What one solve for the weights gives."""

import math
from collections.abc import Sequence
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
        matrices: For each scenario, B such that the Lagrangian's gradient in its M is −B Bᵀ.
        strength: The Lagrangian's derivative in log Φ.
        is_feasible: False once it is seen to miss a constraint by more than rounding error.
    """

    w: Floats
    log_value: float
    value: float
    bound: float
    unit: float = 1.0
    duals: dict[int, Any] = field(default_factory=dict)
    matrices: list[Floats] = field(default_factory=list)
    strength: float = 0.0
    is_feasible: bool = True

    @property
    def gap(self) -> float:
        return (
            -math.expm1(float(self.bound - self.value) / max(float(self.unit), TINY))
            if self.value > self.bound
            else 0.0
        )

    def with_duals(self, parts: Sequence[tuple[float, "Incumbent"]]) -> "Incumbent":
        """Return this one with the weighted sum of the others' duals."""
        ids = {key for _, part in parts for key in part.duals}
        scaled = [[np.sqrt(weight) * B for B in part.matrices] for weight, part in parts if part.matrices]
        return replace(
            self,
            duals={key: sum(weight * part.duals.get(key, 0.0) for weight, part in parts) for key in ids},
            matrices=[np.hstack(each) for each in zip(*scaled, strict=True)],
            strength=sum(weight * part.strength for weight, part in parts),
        )
