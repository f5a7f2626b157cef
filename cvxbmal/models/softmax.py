"""The multinomial logit. The first category is the baseline, and each other has its own k coefficients in turn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.core.linalg.information import information
from cvxbmal.models.family import Categorical


@dataclass(frozen=True)
class Multinomial(Categorical):
    n_levels: int

    def _log_probabilities(self, theta: Floats, X: Floats) -> Floats:
        eta = np.column_stack([np.zeros(len(X)), X @ theta.reshape(-1, X.shape[1]).T])
        return scipy.special.log_softmax(eta, axis=1)

    def factors(self, theta: Floats, X: Floats) -> Floats:
        """The score that each category would give, times the root of its probability."""
        logs = self._log_probabilities(theta, X)
        residuals = (np.eye(self.n_levels)[:, 1:] - np.exp(logs[:, None, 1:])) * np.exp(logs / 2)[:, :, None]
        return (residuals[..., None] * X[:, None, None]).reshape(len(X), self.n_levels, len(theta))

    def mean(self, theta: Floats, X: Floats) -> Floats:
        return np.exp(self._log_probabilities(theta, X))

    def log_likelihood(self, theta: Floats, X: Floats, y: Floats) -> Floats:
        return self._log_probabilities(theta, X)[np.arange(len(y)), y.astype(np.intp)]

    def derivatives(self, theta: Floats, X: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        residuals = (np.eye(self.n_levels)[y.astype(np.intp)] - np.exp(self._log_probabilities(theta, X)))[:, 1:]
        scores = (residuals[:, :, None] * X[:, None]).reshape(len(X), -1)
        blocks = [slice(start, start + 512) for start in range(0, len(X), 512)]
        return scores, np.sum([information(self.factors(theta, X[rows]), weights[rows]) for rows in blocks], axis=0)

    def start(self, X: Floats, y: Floats, weights: Floats) -> Floats:
        return np.zeros((self.n_levels - 1) * X.shape[1])

    def simulate(self, theta: Floats, X: Floats, dispersion: float, rng: np.random.Generator) -> Floats:
        logs = self._log_probabilities(theta, X)
        return (logs + rng.gumbel(size=logs.shape)).argmax(axis=1).astype(np.float64)

    def parameter_map(self, T: Floats) -> Floats:
        return np.kron(np.eye(self.n_levels - 1), T).astype(np.float64)

    def parameters(self, terms: Sequence[str], levels: Sequence[str]) -> list[tuple[str, int]]:
        return [(f"{level}: {term}", column) for level in levels[1:] for column, term in enumerate(terms)]
