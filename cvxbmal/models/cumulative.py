"""The paper's cumulative link model: P(y ≤ j) = F(θ_j − z·β).

The parameters are β, then the thresholds. X is z after a column of ones, whose place the thresholds take.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg

from cvxbmal.core.arrays import Floats
from cvxbmal.models.family import Categorical
from cvxbmal.models.links import Link


@dataclass(frozen=True)
class Cumulative(Categorical):
    link: Link
    n_levels: int
    has_offset: bool = False

    def _cuts(self, theta: Floats, X: Floats) -> Floats:
        """Return θ_j − z·β, with shape (m, J − 1)."""
        slopes = len(theta) - self.n_levels + 1
        return theta[slopes:] - self.linear_predictor(theta[:slopes], X[:, 1:])[:, None]

    def _logs(self, cuts: Floats) -> tuple[Floats, Floats]:
        """Return log π_j for the J categories, and log f at their J + 1 edges."""
        below = _padded(self.link.log_cdf(cuts), -np.inf, 0.0)
        above = _padded(self.link.log_sf(cuts), 0.0, -np.inf)
        # A difference of two probabilities is taken in whichever tail keeps them small.
        left = below[:, 1:] < above[:, :-1]
        larger, smaller = np.where(left, below[:, 1:], above[:, :-1]), np.where(left, below[:, :-1], above[:, 1:])
        share = np.maximum(-np.expm1(np.minimum(smaller - larger, 0.0)), 1e-300)
        return larger + np.log(share), _padded(self.link.log_pdf(cuts), -np.inf, -np.inf)

    def factors(self, theta: Floats, X: Floats) -> Floats:
        """The paper's x_j / √π_j, with the sign of its β block mended."""
        log_pi, log_f = self._logs(self._cuts(theta, X))
        upper, lower = np.exp(log_f[:, 1:] - log_pi / 2), np.exp(log_f[:, :-1] - log_pi / 2)
        Z, j = self.terms(X)[:, 1:], np.arange(self.n_levels - 1)
        slopes = Z.shape[1]
        F = np.zeros((len(X), self.n_levels, len(theta)))
        np.multiply((lower - upper)[:, :, None], Z[:, None], out=F[:, :, :slopes])
        F[:, j, slopes + j], F[:, j + 1, slopes + j] = upper[:, :-1], -lower[:, 1:]
        return F

    def mean(self, theta: Floats, X: Floats) -> Floats:
        return np.exp(self._logs(self._cuts(theta, X))[0])

    def log_likelihood(self, theta: Floats, X: Floats, y: Floats) -> Floats:
        if np.any(np.diff(theta[1 - self.n_levels :]) <= 0):
            return np.full(len(y), -np.inf)
        return self._logs(self._cuts(theta, X))[0][np.arange(len(y)), y.astype(np.intp)]

    def derivatives(self, theta: Floats, X: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        cuts, rows, code = self._cuts(theta, X), np.arange(len(y)), y.astype(np.intp)
        (log_pi, log_f), slope = self._logs(cuts), _padded(self.link.slope(cuts), 0.0, 0.0)
        edges = np.eye(self.n_levels + 1)[:, 1:-1]
        scores, bend = np.zeros((len(y), len(theta))), np.zeros((len(theta), len(theta)))
        for sign, edge in ((1, code + 1), (-1, code)):
            gradient = np.hstack([-self.terms(X)[:, 1:], edges[edge]])
            ratio = sign * np.exp(log_f[rows, edge] - log_pi[rows, code])
            scores += ratio[:, None] * gradient
            bend += gradient.T * (weights * ratio * slope[rows, edge]) @ gradient
        return scores, scores.T * weights @ scores - bend

    def start(self, X: Floats, y: Floats, weights: Floats) -> Floats:
        shares = np.cumsum(np.bincount(y.astype(np.intp), weights, self.n_levels))[:-1] / weights.sum()
        Z = self.terms(X)
        absorbed = np.linalg.lstsq(Z, X[:, -1])[0] if self.has_offset else np.zeros(Z.shape[1])
        return np.concatenate([-absorbed[1:], self.link.quantile(shares) + absorbed[0] * Z[0, 0]])

    def simulate(self, theta: Floats, X: Floats, dispersion: float, rng: np.random.Generator) -> Floats:
        below = np.exp(self.link.log_cdf(self._cuts(theta, X)))
        return (rng.random((len(X), 1)) > below).sum(axis=1).astype(np.float64)

    def model_information(self, observed: Floats, expected: Floats) -> Floats:
        return observed

    def parameter_map(self, T: Floats) -> Floats:
        P = scipy.linalg.block_diag(T[1:, 1:], np.eye(self.n_levels - 1))
        P[len(T) - 1 :, : len(T) - 1] = -T[0, 1:]
        return P

    def parameters(self, terms: Sequence[str], levels: Sequence[str]) -> list[tuple[str, int]]:
        return super().parameters(terms, levels)[1:] + [(f"{low}|{high}", 0) for low, high in pairwise(levels)]


def _padded(values: Floats, first: float, last: float) -> Floats:
    padded = np.empty((len(values), values.shape[1] + 2))
    padded[:, 0], padded[:, 1:-1], padded[:, -1] = first, values, last
    return padded
