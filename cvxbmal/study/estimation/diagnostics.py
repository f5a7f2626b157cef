"""Tests of what an unweighted fit assumes: the model's variance, and its truth where optimal rows lie."""

import numpy as np
import scipy

from cvxbmal.core.arrays import TINY, Bools, Floats
from cvxbmal.core.criteria.kiefer import inverse_root
from cvxbmal.core.linalg.information import information
from cvxbmal.models.likelihood import Maximum

ALARM_LEVEL = 0.05
_SPREAD_LEVEL = 0.01


def is_overdispersed(found: Maximum) -> bool:
    return not found.family.has_dispersion and found.dispersion > 1


def is_heteroscedastic(found: Maximum, P: Floats) -> bool:
    """Koenker's test that residuals are larger in the rows that count most for some coefficient.

    It is for a family with a dispersion, whose score is a residual times the row's one factor.
    """
    rows = found.factors[:, 0]
    residuals = np.vecdot(found.scores, found.scores) / np.maximum(np.vecdot(rows, rows), TINY)
    pulls = np.square(rows @ np.linalg.solve(found.expected, P.T))
    varied = pulls[:, pulls.std(axis=0) > 1e-6 * pulls.mean(axis=0)]
    if not (varied.size and residuals.std() > 0):
        return False
    correlations = (residuals - residuals.mean()) @ (varied / varied.std(axis=0)) / residuals.std() / len(rows)
    return bool(scipy.special.ndtr(-np.sqrt(len(rows)) * correlations.max()) * len(correlations) < _SPREAD_LEVEL)


def rows_for_skewness(found: Maximum) -> float:
    """Return how many rows the normal approximation needs, by Cochran's rule: 25 times the squared skewness."""
    rows = found.factors[:, 0]
    residuals = np.vecdot(found.scores, rows) / np.maximum(np.vecdot(rows, rows), TINY)
    size = float(np.sqrt(np.mean(residuals**2)))
    is_exact = size <= 1e-10 * np.abs(found.theta).max()  # what is left is rounding error
    return 0.0 if is_exact else float(25 * np.mean((residuals / size) ** 3) ** 2)


def disagreement(found: Maximum, pilot: Bools) -> float | None:
    """Return the p-value of a score test that the pilot's rows share the coefficients of the combined fit.

    In coordinates where all the information is I and the pilot's is Λ, the pilot's score has variance Λ − Λ².
    """
    whitener = inverse_root(found.expected)
    if whitener is None or not found.dispersion > 0:
        return None
    shares, vectors = np.linalg.eigh(whitener.T @ information(found.factors[pilot]) @ whitener)
    variances, score = shares * (1 - shares), found.scores[pilot].sum(axis=0) @ whitener @ vectors
    used = variances > 1e-6
    statistic = (score[used] ** 2 / variances[used]).sum() / found.dispersion
    return float(scipy.special.chdtrc(used.sum(), statistic)) if used.any() else None
