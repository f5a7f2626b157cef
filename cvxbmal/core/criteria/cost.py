"""What a criterion counts for in an objective or a constraint."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Cost:
    """shift + weight · f(Φ), where f is log Φ, Φ or −1/Φ, as `degree` is 0, 1 or −1. Each rises with Φ."""

    degree: int
    weight: float
    shift: float = 0.0

    def at(self, log_value: Any) -> Any:
        return self.shift + (self.degree * self.slope(log_value) if self.degree else self.weight * log_value)

    def slope(self, log_value: Any) -> Any:
        """Return the derivative in log Φ."""
        with np.errstate(over="ignore"):
            return self.weight * np.exp(self.degree * log_value) if self.degree else self.weight

    def level(self) -> float:
        """Return the most log Φ at which the cost is not above 0."""
        if not self.degree:
            return -self.shift / self.weight
        power = -self.degree * self.shift / self.weight
        return self.degree * (math.log(power) if power > 0 else -math.inf)
