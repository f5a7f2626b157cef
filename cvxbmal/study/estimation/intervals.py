"""Confidence intervals, from estimates and their uncertainty."""

from dataclasses import dataclass

import numpy as np
import scipy

from cvxbmal.core.arrays import TINY, Floats

LEVEL = 0.95
"""The level of a margin, and of an interval unless another is asked for."""


@dataclass(frozen=True)
class Uncertainty:
    """A covariance in the user's units, and what else its intervals need.

    Attributes:
        freedom: The degrees of freedom: one number, or one for each parameter.
        seen: For shares only, each one's variance without the allowance for missed errors.
    """

    covariance: Floats
    freedom: Floats | float
    seen: Floats | None = None

    def reaches(self, estimates: Floats, level: float = LEVEL) -> tuple[Floats, Floats]:
        return reaches(estimates, self.covariance.diagonal(), self.freedom, self.seen, level)


def reaches(
    estimates: Floats, variances: Floats, freedom: Floats | float, seen: Floats | None, level: float = LEVEL
) -> tuple[Floats, Floats]:
    """Return how far each interval reaches below its estimate, and how far above. It is Student's, but for a share.

    A share's variance falls towards 0 and 1, so on that side its interval is Wilson's, which stays inside them. On the
    other side it is the longer of two that each allow for few events: Student's, and Wilson's from the variance seen.
    """
    half = scipy.special.stdtrit(np.minimum(freedom, 1e12), (1 + level) / 2) * np.sqrt(variances)
    if seen is None:
        return half, half
    p = np.clip(np.minimum(estimates, 1 - estimates), 0.0, 0.5)
    plain = scipy.special.ndtri((1 + level) / 2) * np.sqrt(seen)
    near = np.minimum(-_wilson(p, half**2 / np.maximum(p * (1 - p), TINY), -1), p)
    far = np.minimum(np.maximum(half, _wilson(p, plain**2 / np.maximum(p * (1 - p), np.sqrt(seen) + TINY), 1)), 1 - p)
    return np.where(estimates <= 0.5, near, far), np.where(estimates <= 0.5, far, near)


def _wilson(p: Floats, k: Floats, sign: int) -> Floats:
    """Return θ − p for a root of (θ − p)² = k θ (1 − θ)."""
    k = np.minimum(k, 1e12)
    return (k * (0.5 - p) + sign * np.sqrt(k * p * (1 - p) + k * k / 4)) / (1 + k)
