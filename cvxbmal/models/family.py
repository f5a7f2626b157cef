"""What a model must supply to be designed for, fitted and simulated.

X is the model matrix (m, k), θ the parameters, and y the responses: numbers, or codes 0, 1, ... of categories. If the
family has an offset, that is one more column at the end of X.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from cvxbmal.core.arrays import Floats


class Family(ABC):
    """A kind of model: its likelihood, its information and its parameters.

    Attributes:
        is_local: Whether the information depends on θ, so that a design needs a pilot or a guess.
        has_dispersion: Whether the information is known only up to a factor, estimated from residuals.
        n_shares: How many categories have their shares as the parameters.
        has_offset: Whether the last column of X has no parameter, and is added to the linear predictor as it is.
    """

    is_local = True
    has_dispersion = False
    n_shares = 0
    has_offset = False

    def terms(self, X: Floats) -> Floats:
        """Return the columns that have coefficients."""
        return X[:, :-1] if self.has_offset else X

    def linear_predictor(self, beta: Floats, X: Floats) -> Floats:
        return X @ (np.append(beta, 1.0) if self.has_offset else beta)

    @abstractmethod
    def factors(self, theta: Floats, X: Floats) -> Floats:
        """Return F (m, r, p) such that F_iᵀ F_i is row i's expected information."""

    @abstractmethod
    def log_likelihood(self, theta: Floats, X: Floats, y: Floats) -> Floats:
        """Return each row's log likelihood, up to terms free of θ. It is NaN or −inf where θ is not allowed."""

    @abstractmethod
    def derivatives(self, theta: Floats, X: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return each row's score (m, p), and the weighted sum of observed information (p, p)."""

    @abstractmethod
    def start(self, X: Floats, y: Floats, weights: Floats) -> Floats:
        """Return a θ from which to climb the likelihood."""

    @abstractmethod
    def simulate(self, theta: Floats, X: Floats, dispersion: float, rng: np.random.Generator) -> Floats:
        """Return responses drawn from the model."""

    @abstractmethod
    def mean(self, theta: Floats, X: Floats) -> Floats:
        """Return the expectation (m, J) of `outcomes`."""

    @abstractmethod
    def score_map(self, theta: Floats, X: Floats) -> Floats:
        """Return D (m, J, p) such that a row's score is (outcomes − mean)·D. So a score is linear in the outcomes."""

    def outcomes(self, y: Floats) -> Floats:
        """Return the responses as (m, J): one column of numbers, or an indicator of each category."""
        return y[:, None]

    def chances(self, mean: Floats) -> Floats | None:
        """Return the probability of each category at a predicted mean, or None if the response is a number."""
        return None

    def deviation(self, mean: Floats) -> Floats:
        """Return the standard deviation of the outcomes at this mean, up to the dispersion."""
        return np.ones_like(mean)

    def dispersion(self, theta: Floats, X: Floats, y: Floats, weights: Floats, spare: float) -> float:
        return 1.0

    def model_information(self, observed: Floats, expected: Floats) -> Floats:
        """Return the information from which standard errors are conventionally taken."""
        return expected

    def parameter_map(self, T: Floats) -> Floats:
        """Return P such that θ for X·T is the model P·θ for X. T keeps any intercept as it is."""
        return T

    def parameters(self, terms: Sequence[str], levels: Sequence[str]) -> list[tuple[str, int]]:
        """Return each parameter's name, and the column of X that it multiplies."""
        return [(term, column) for column, term in enumerate(terms)]


class Categorical(Family):
    """A family whose response is one of `n_levels` categories. Its factors are each one's score times √probability."""

    n_levels: int

    def outcomes(self, y: Floats) -> Floats:
        return np.eye(self.n_levels)[y.astype(np.intp)]

    def chances(self, mean: Floats) -> Floats:
        positive = np.maximum(mean, 1e-6)
        return positive / positive.sum(axis=1, keepdims=True)

    def score_map(self, theta: Floats, X: Floats) -> Floats:
        return self.factors(theta, X) / np.sqrt(np.maximum(self.mean(theta, X), 1e-200))[:, :, None]
