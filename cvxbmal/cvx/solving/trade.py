"""The objective of a problem in its weights, and its value in the user's own units."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.cvx.solving.compound import CompoundCriterion
from cvxbmal.cvx.solving.incumbent import Incumbent

# Correctness: a bound on log Φ is met to within this much, which allows for rounding error.
LEVEL_ROUNDING = 1e-10


@dataclass(frozen=True)
class Trade:
    """Minimise the criterion's cost plus prices·w; or, given a `level`, prices·w where log Φ is at most that."""

    criterion: CompoundCriterion
    prices: Floats
    level: float | None

    def cost(self, log_value: Any) -> Any:
        """Return the criterion's part of the objective, which is infinite where it misses its level."""
        if self.level is None:
            return self.criterion.cost.at(log_value)
        return np.where(log_value <= self.level + LEVEL_ROUNDING, 0.0, math.inf)

    def unit(self, w: Floats, log_value: float) -> float:
        """Return the change in the objective that makes a gap of 1: the larger of its two parts."""
        slope = self.criterion.cost.slope(log_value) if self.level is None and log_value < math.inf else 0.0
        return max(slope, float(np.abs(self.prices) @ w))

    def valued(self, w: Floats) -> Incumbent:
        """Return the weights with their value, worked out from the user's data, and no bound."""
        log_value = self.criterion.log_value(w)
        value = float(self.cost(log_value) + self.prices @ w)
        return Incumbent(w, log_value, value, -math.inf, self.unit(w, log_value))
