"""Generalised linear models, whose likelihood depends on θ only through η = x·θ."""

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.models.family import Family
from cvxbmal.models.links import Link

# Overdispersion counts if it is significant at this level, and would widen intervals by 5% or more.
_DISPERSION_LEVEL = 0.005
_LEAST_OVERDISPERSION = 1.1
# Rows with a mean below this are nearly all 0, and must not blind the test with the variance of their rare 1s.
_LEAST_MEAN = 0.02


@dataclass(frozen=True)
class Glm(Family):
    has_offset: bool = field(default=False, kw_only=True)

    @abstractmethod
    def _loss(self, eta: Floats, y: Floats) -> Floats:
        """Return minus the log likelihood."""

    @abstractmethod
    def _slopes(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the first derivative of the log likelihood in η, and minus the second."""

    @abstractmethod
    def _link(self, mean: Floats) -> Floats:
        """Return the η that gives this mean."""

    @abstractmethod
    def inverse_link(self, eta: Floats) -> Floats:
        """Return the mean at this η."""

    def mean(self, theta: Floats, X: Floats) -> Floats:
        return self.inverse_link(self.linear_predictor(theta, X))[:, None]

    def score_map(self, theta: Floats, X: Floats) -> Floats:
        return (self._score_per_unit(self.linear_predictor(theta, X))[:, None] * self.terms(X))[:, None]

    def _score_per_unit(self, eta: Floats) -> Floats:
        """Return the derivative in y of the score for η. It is 1 under a canonical link."""
        return np.ones_like(eta)

    def _log_weight(self, eta: Floats) -> Floats:
        """Return the log of the expected information about η."""
        return np.zeros_like(eta)

    def factors(self, theta: Floats, X: Floats) -> Floats:
        if not self.is_local:
            return self.terms(X)[:, None]
        return (self.terms(X) * np.exp(self._log_weight(self.linear_predictor(theta, X)) / 2)[:, None])[:, None]

    def log_likelihood(self, theta: Floats, X: Floats, y: Floats) -> Floats:
        return -self._loss(self.linear_predictor(theta, X), y)

    def derivatives(self, theta: Floats, X: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        (first, second), X = self._slopes(self.linear_predictor(theta, X), y), self.terms(X)
        return X * first[:, None], X.T * (weights * second) @ X

    def start(self, X: Floats, y: Floats, weights: Floats) -> Floats:
        level = self._link(np.full(len(y), np.average(y, weights=weights)))
        level, X = level - X[:, -1] * self.has_offset, self.terms(X)
        return np.linalg.lstsq(X.T @ X, X.T @ level)[0].astype(np.float64)

    def dispersion(self, theta: Floats, X: Floats, y: Floats, weights: Floats, spare: float) -> float:
        """Pearson's estimate, on `spare` degrees of freedom."""
        if not self.has_dispersion:
            return 1.0
        squares = np.average(self._slopes(self.linear_predictor(theta, X), y)[0] ** 2, weights=weights)
        return float(squares * len(y) / spare) if spare > 0 else np.nan


class Linear(Glm):
    is_local, has_dispersion = False, True

    def _loss(self, eta: Floats, y: Floats) -> Floats:
        return (y - eta) ** 2 / 2

    def _slopes(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        return y - eta, np.ones_like(eta)

    def _link(self, mean: Floats) -> Floats:
        return mean

    def inverse_link(self, eta: Floats) -> Floats:
        return eta

    def simulate(self, theta: Floats, X: Floats, dispersion: float, rng: np.random.Generator) -> Floats:
        return rng.normal(self.linear_predictor(theta, X), np.sqrt(dispersion))


@dataclass(frozen=True)
class Binary(Glm):
    link: Link

    def _log_weight(self, eta: Floats) -> Floats:
        return 2 * self.link.log_pdf(eta) - self.link.log_cdf(eta) - self.link.log_sf(eta)

    def _loss(self, eta: Floats, y: Floats) -> Floats:
        return -np.where(y > 0, self.link.log_cdf(eta), self.link.log_sf(eta))

    def _slopes(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        first = (2 * y - 1) * np.exp(self.link.log_pdf(eta) + self._loss(eta, y))
        return first, first * (first - self.link.slope(eta))

    def _link(self, mean: Floats) -> Floats:
        return self.link.quantile(mean)

    def inverse_link(self, eta: Floats) -> Floats:
        return np.exp(self.link.log_cdf(eta))

    def _score_per_unit(self, eta: Floats) -> Floats:
        return np.exp(self._log_weight(eta) - self.link.log_pdf(eta))

    def chances(self, mean: Floats) -> Floats:
        return np.clip(np.hstack([1 - mean, mean]), 1e-6, 1 - 1e-6)

    def simulate(self, theta: Floats, X: Floats, dispersion: float, rng: np.random.Generator) -> Floats:
        return (rng.random(len(X)) < np.exp(self.link.log_cdf(self.linear_predictor(theta, X)))).astype(np.float64)


class Poisson(Glm):
    def _log_weight(self, eta: Floats) -> Floats:
        return eta

    def _loss(self, eta: Floats, y: Floats) -> Floats:
        return np.exp(eta) - y * eta

    def _slopes(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        return y - np.exp(eta), np.exp(eta)

    def _link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def inverse_link(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def deviation(self, mean: Floats) -> Floats:
        return np.sqrt(mean)

    def simulate(self, theta: Floats, X: Floats, dispersion: float, rng: np.random.Generator) -> Floats:
        return rng.poisson(np.exp(self.linear_predictor(theta, X))).astype(np.float64)

    def dispersion(self, theta: Floats, X: Floats, y: Floats, weights: Floats, spare: float) -> float:
        """Pearson's estimate where it is clearly above 1, and otherwise 1.

        A squared Pearson residual has variance 2 + 1/μ, so the test is against a χ² with that spread.
        """
        mean, shares = np.maximum(np.exp(self.linear_predictor(theta, X)), 1e-12), weights / weights.sum()
        if spare < 1:
            return 1.0
        found = float(shares @ ((y - mean) ** 2 / mean)) * len(y) / spare
        freedom = 2 * spare / len(y) / float(shares**2 @ (2 + 1 / np.maximum(mean, _LEAST_MEAN)))
        clear = found > _LEAST_OVERDISPERSION and scipy.special.chdtrc(freedom, freedom * found) < _DISPERSION_LEVEL
        return found if clear else 1.0


class Gamma(Glm):
    """With the log link, under which the information does not depend on θ."""

    is_local, has_dispersion = False, True

    def _loss(self, eta: Floats, y: Floats) -> Floats:
        return y * np.exp(-eta) + eta

    def _slopes(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        return y * np.exp(-eta) - 1, y * np.exp(-eta)

    def _link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def inverse_link(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def _score_per_unit(self, eta: Floats) -> Floats:
        return np.exp(-eta)

    def deviation(self, mean: Floats) -> Floats:
        return mean

    def simulate(self, theta: Floats, X: Floats, dispersion: float, rng: np.random.Generator) -> Floats:
        return rng.gamma(1 / dispersion, dispersion * np.exp(self.linear_predictor(theta, X)))
