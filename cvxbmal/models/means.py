"""The mean of a response in each group, on its own scale. X marks the groups, and the fit is least squares."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.models.family import Family

YES = "yes"
"""The one category whose share needs no name."""

# A few labels that all agree do not show that a category cannot occur.
_LEAST_CHANCE = 0.01


@dataclass(frozen=True)
class Means(Family):
    """`n_shares` is 0 for an amount, 1 for the share of yes, and otherwise the number of categories."""

    n_shares: int = 0
    is_local, has_dispersion = False, True

    @property
    def _width(self) -> int:
        return max(self.n_shares, 1)

    def outcomes(self, y: Floats) -> Floats:
        return np.eye(self._width)[y.astype(np.intp)] if self._width > 1 else y[:, None]

    def mean(self, theta: Floats, X: Floats) -> Floats:
        return X @ theta.reshape(self._width, -1).T

    def chances(self, mean: Floats) -> Floats | None:
        if not self.n_shares:
            return None
        chances = np.maximum(mean if self._width > 1 else np.hstack([1 - mean, mean]), _LEAST_CHANCE)
        return chances / chances.sum(axis=1, keepdims=True)

    def factors(self, theta: Floats, X: Floats) -> Floats:
        return (np.eye(self._width)[:, :, None] * X[:, None, None]).reshape(len(X), self._width, len(theta))

    def score_map(self, theta: Floats, X: Floats) -> Floats:
        return self.factors(theta, X)

    def log_likelihood(self, theta: Floats, X: Floats, y: Floats) -> Floats:
        return -np.square(self.outcomes(y) - self.mean(theta, X)).sum(axis=1) / 2

    def derivatives(self, theta: Floats, X: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        scores = (self.outcomes(y) - self.mean(theta, X))[:, :, None] * X[:, None]
        return scores.reshape(len(X), len(theta)), self.parameter_map(X.T * weights @ X)

    def start(self, X: Floats, y: Floats, weights: Floats) -> Floats:
        return np.zeros(self._width * X.shape[1])

    def dispersion(self, theta: Floats, X: Floats, y: Floats, weights: Floats, spare: float) -> float:
        spare = len(y) - (len(y) - spare) / self._width
        squares = -2 * np.average(self.log_likelihood(theta, X, y), weights=weights) / self._width
        return float(squares * len(y) / spare) if spare > 0 else np.nan

    def simulate(self, theta: Floats, X: Floats, dispersion: float, rng: np.random.Generator) -> Floats:
        mean = self.mean(theta, X)
        if not self.n_shares:
            return rng.normal(mean[:, 0], np.sqrt(dispersion))
        below = mean.cumsum(axis=1)[:, :-1] if self._width > 1 else 1 - mean
        return (rng.random((len(X), 1)) > below).sum(axis=1).astype(np.float64)

    def parameter_map(self, T: Floats) -> Floats:
        return np.kron(np.eye(self._width), T).astype(np.float64)

    def parameters(self, terms: Sequence[str], levels: Sequence[str]) -> list[tuple[str, int]]:
        if list(levels) in ([], [YES]):
            return super().parameters(terms, levels)
        alone = len(terms) == 1 and "[" not in terms[0]
        return [(level if alone else f"{level}: {term}", j) for level in levels for j, term in enumerate(terms)]
