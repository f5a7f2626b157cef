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

    def transformed(self, G: Floats) -> "Uncertainty":
        """Return that of G θ. A row that only picks out one share keeps that share's kind of interval."""
        picks = self.seen is not None and np.all((np.count_nonzero(G, axis=1) == 1) & np.isclose(G.sum(axis=1), 1))
        seen = G**2 @ self.seen if picks and self.seen is not None else None
        return Uncertainty(G @ self.covariance @ G.T, 1 / np.maximum(self._inverse_freedom(G), 1e-12), seen)

    def half_widths(self, G: Floats) -> Floats:
        """Return the half-width of Student's interval for each entry of G θ, quickly, for any number of them."""
        inverse = self._inverse_freedom(G)
        knots = np.linspace(
            np.min(1 / np.asarray(self.freedom)), np.max(1 / np.asarray(self.freedom)), 64 if np.ndim(inverse) else 1
        )
        quantiles = np.interp(inverse, knots, _student(1 / np.maximum(knots, 1e-12), LEVEL))
        return quantiles * np.sqrt(np.maximum(np.einsum("ij,ij->i", G @ self.covariance, G), 0.0))

    def _inverse_freedom(self, G: Floats) -> Floats | float:
        """The mean of 1 / freedom, weighted by the parameters' parts in each variance. It errs on the wide side."""
        if not np.ndim(self.freedom):
            return 1 / self.freedom
        squares, variances = G * G, self.covariance.diagonal()
        return squares @ (variances / self.freedom) / np.maximum(squares @ variances, TINY)

    def p_values(self, estimates: Floats) -> Floats:
        """Return two-sided p-values against 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.abs(estimates) / np.sqrt(self.covariance.diagonal())
        return 2 * scipy.special.stdtr(np.minimum(self.freedom, 1e12), -t)


def reaches(
    estimates: Floats, variances: Floats, freedom: Floats | float, seen: Floats | None, level: float = LEVEL
) -> tuple[Floats, Floats]:
    """Return how far each interval reaches below its estimate, and how far above. It is Student's, but for a share.

    A share's variance falls towards 0 and 1, so on that side its interval is Wilson's, which stays inside them. On the
    other side it is the longer of two that each allow for few events: Student's, and Wilson's from the variance seen.
    """
    half = _student(freedom, level) * np.sqrt(variances)
    if seen is None:
        return half, half
    p = np.clip(np.minimum(estimates, 1 - estimates), 0.0, 0.5)
    plain = scipy.special.ndtri((1 + level) / 2) * np.sqrt(seen)
    near = np.minimum(-_wilson(p, half**2 / np.maximum(p * (1 - p), TINY), -1), p)
    far = np.minimum(np.maximum(half, _wilson(p, plain**2 / np.maximum(p * (1 - p), np.sqrt(seen) + TINY), 1)), 1 - p)
    return np.where(estimates <= 0.5, near, far), np.where(estimates <= 0.5, far, near)


def _student(freedom: Floats | float, level: float) -> Floats:
    return scipy.special.stdtrit(np.minimum(freedom, 1e12), (1 + level) / 2)


def _wilson(p: Floats, k: Floats, sign: int) -> Floats:
    """Return θ − p for a root of (θ − p)² = k θ (1 − θ)."""
    k = np.minimum(k, 1e12)
    return (k * (0.5 - p) + sign * np.sqrt(k * p * (1 - p) + k * k / 4)) / (1 + k)
