"""Weighted maximum likelihood by Newton's method, and the covariance of its estimate. X should be whitened."""

from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.kiefer import inverse_root
from cvxbmal.core.linalg.information import information, transform
from cvxbmal.models.family import Family

_MOST_STEPS = 80


@dataclass(frozen=True)
class Maximum:
    """The estimate, and what inference needs from the rows there. Both informations include any penalty."""

    family: Family
    theta: Floats
    weights: Floats
    scores: Floats
    factors: Floats
    observed: Floats
    expected: Floats
    dispersion: float
    penalty: Floats | None
    effective_parameters: float

    def covariance(self) -> Floats:
        """The usual covariance, which is right if the model is and the weights are 1."""
        return self.dispersion * np.linalg.inv(self.family.model_information(self.observed, self.expected))

    def inflation(self) -> Floats:
        """A row pulls the fit towards itself, so its score is divided by 1 − leverage, as in the jackknife."""
        whitener = np.linalg.cholesky(np.linalg.inv(self.expected)).astype(np.float64)
        scores = self.scores @ whitener
        along = np.square(np.einsum("irk,ik->ir", transform(self.factors, whitener), scores)).sum(axis=1)
        return 1 / np.maximum(1 - self.weights * along / np.maximum(np.vecdot(scores, scores), 1e-300), 0.05)


def maximise(family: Family, X: Floats, y: Floats, weights: Floats, penalty: Floats | None = None) -> Maximum | None:
    """Maximise Σ weight · log likelihood − θᵀ·penalty·θ / 2, or return None if no finite θ does.

    Under separation the likelihood levels off while the steps stay long. So it is the step that must vanish.
    """
    theta = family.start(X, y, weights)
    ridge = np.zeros((len(theta), len(theta))) if penalty is None else penalty

    def height(theta: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(weights @ family.log_likelihood(theta, X, y) - theta @ ridge @ theta / 2)

    now = height(theta)
    for steps in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            scores, observed = family.derivatives(theta, X, y, weights)
        if not np.isfinite(observed).all():
            return None
        whitener = inverse_root(observed + ridge)
        if whitener is None:  # not every likelihood is concave
            whitener = inverse_root(information(family.factors(theta, X), weights) + ridge)
        if whitener is None or np.abs(whitener).max() > 1e6:
            return None
        step = whitener @ ((weights @ scores - ridge @ theta) @ whitener)
        if steps and np.abs(step).max() <= 1e-9 * (1 + np.abs(theta).max()):
            theta, factors = theta + step, family.factors(theta, X)
            expected = information(factors, weights) + ridge
            used = len(theta) - (0.0 if penalty is None else float(np.trace(np.linalg.solve(expected, penalty))))
            dispersion = family.dispersion(theta, X, y, weights, len(y) - used)
            return Maximum(
                family, theta, weights, scores, factors, observed + ridge, expected, dispersion, penalty, used
            )
        for _ in range(50):
            if (then := height(theta + step)) >= now - 1e-11 * abs(now):
                break
            step /= 2
        else:
            return None
        theta, now = theta + step, then
    return None
