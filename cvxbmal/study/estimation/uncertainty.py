"""How far an estimate can be trusted: its covariance, and whether an optimal batch disagrees with the pilot."""

from dataclasses import dataclass

import numpy as np
import scipy

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.core.criteria.kiefer import inverse_root
from cvxbmal.core.linalg.information import information
from cvxbmal.models.likelihood import Maximum

ALARM_LEVEL = 0.05


@dataclass(frozen=True)
class Uncertainty:
    """A covariance in the user's units, and the degrees of freedom of its intervals: one number, or one a parameter."""

    covariance: Floats
    freedom: Floats | float


def is_overdispersed(found: Maximum) -> bool:
    return not found.family.has_dispersion and found.dispersion > 1


def uncertainty_of(found: Maximum, P: Floats, weighted: bool) -> Uncertainty:
    """`P` takes the whitened parameters to the user's."""
    covariance = found.sandwich() if weighted or is_overdispersed(found) else found.covariance()
    estimated = found.family.has_dispersion or is_overdispersed(found)
    return Uncertainty(P @ covariance @ P.T, len(found.weights) - found.effective_parameters if estimated else np.inf)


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
