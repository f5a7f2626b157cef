"""Second bounds, which know that n rows have rank at most s = n·r. Fractional weights spread over more directions than
that, and the usual bound gives them credit for it. Let the prior be I, and let S be a sample's information.

**D** (Nikolov, 2015; Li and Xie, 2020). S has eigenvalues σ_1 ≥ σ_2 ≥ ... of which at most s are not 0. For any Θ ≻ 0
with eigenvalues θ_1 ≤ θ_2 ≤ ..., since log x ≤ θ x − 1 − log θ and Σ θ_j σ_j ≤ tr(Θ S),

    log det(I + S)  ≤  tr(Θ S) + Σ_{j ≤ s} (θ_j − 1 − log θ_j).

**A and I.** Let P project on to the range of S. What the sample explains of the prior's variance ‖K‖² is the parallel
sum of P and S: the least over B of ‖P (Kᵀ − B)‖² + tr(Bᵀ S B). P has rank s, so with σ_j the singular values of
Kᵀ − B, for any B,

    tr(K (I + S)⁻¹ Kᵀ)  ≥  2 tr(K B) − ‖B‖² + Σ_{j > s} σ_j² − tr(Bᵀ S B).

Without the sum this is the usual bound, and with B = 0 it is the tail of K's spectrum. The best B beats both.

Each right side is linear in the weights, so a scan bounds it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from cvxbmal.core.arrays import EPS, TINY, Floats
from cvxbmal.core.criteria.kiefer import Criterion, Tangent, inverse_root
from cvxbmal.core.linalg.information import times

# This only tunes tightness. P keeps this much of every direction, which smooths the kink where P and S both vanish.
_LEAST_SHARE = 0.03


@dataclass(frozen=True)
class _LinearTangent(Tangent):
    """A tangent that says log Φ(M') ≥ log_floor − tr(Bᵀ M' B) for every sample."""

    def log_bound(self, base: Floats, best_total: float) -> float:
        return self.log_floor - float(np.vdot(self.B, times(base, self.B))) - best_total


@dataclass(frozen=True)
class _TraceTangent(Tangent):
    """A tangent that says Φ ≥ exp(log_value) (floor − tr(Bᵀ S B)). Its `log_floor` is not used."""

    floor: float

    def log_bound(self, base: Floats, best_total: float) -> float:
        return self.log_value + math.log(self.floor - best_total) if self.floor > best_total else -math.inf


@dataclass(frozen=True)
class RankAware(Criterion):
    """A convex function of M = I + S. It is log Φ_0 where S has at most this `rank`, and above it elsewhere."""

    rank: int = 0

    def evaluate(self, M: Floats) -> Tangent:
        values, vectors = np.linalg.eigh(M)
        d, s = len(M), self.rank
        mu = np.maximum(values[::-1] - 1, 0.0) + (np.arange(d) < s)
        alone, shared = _shared(mu, s)
        theta = np.sort(1 / np.append(mu[:alone], np.full(d - alone, shared)))
        floor = self.log_scale + (theta.sum() - np.sum(theta[:s] - 1 - np.log(theta[:s]))) / d
        value = self.log_scale + float(np.log(theta[:s]).sum()) / d
        return _LinearTangent(value, vectors[:, ::-1] * np.sqrt(theta) / math.sqrt(d), float(floor))


@dataclass(frozen=True, kw_only=True)
class RankAwareTrace(Criterion):
    """Criterion A as a function of M = P + S, where 0 ≺ P ⪯ I has trace `rank`, and stands in for the projection.

    Its value, ‖K‖² less the parallel sum, is convex in P and S together, and B = M⁻¹ P Kᵀ is best at its minimum.
    """

    rank: int
    P: Floats

    @cached_property
    def _reached(self) -> Floats:
        return self.P @ self.K.T

    def _in_logs(self, trace: float) -> float:
        return self.log_scale + math.log(trace / len(self.K)) if trace > 0 else -math.inf

    def evaluate(self, M: Floats) -> Tangent | None:
        """Its tangent holds only for this P. `for_any_sample` makes one that is a proof."""
        if (whitener := inverse_root(M)) is None:
            return None
        J = times(whitener.T, self._reached)
        trace = max(float(np.vdot(self.K.T, self.K.T - self._reached)), 0.0) + float(np.vdot(J, J))
        B = times(whitener, J) / math.sqrt(trace)
        return _TraceTangent(self._in_logs(trace), B, math.nan, 1 + float(np.vdot(B, (M - self.P) @ B)))

    def for_any_sample(self, tangent: Tangent, slack: float) -> Tangent:
        """Return the tangent with the same B that holds for every sample, given the relative error in K."""
        K = self.K.T * math.exp((self._in_logs(1.0) - tangent.log_value) / 2)
        B, error = tangent.B, slack + 4 * len(K) * EPS
        singular = scipy.linalg.svdvals(K - B, check_finite=False)
        tail = float(np.square(np.maximum(singular[self.rank :] - error * np.linalg.norm(K), 0.0)).sum())
        size = float(np.vdot(B, B) + 2 * np.abs(K * B).sum()) + tail
        floor = float(2 * np.vdot(K, B) - np.vdot(B, B)) + tail - error * size
        return _TraceTangent(tangent.log_value, B, math.nan, floor)

    def log_tail(self, slack: float) -> float:
        """Return the log of the bound for B = 0, which needs no scan."""
        return self.for_any_sample(Tangent(self.log_scale, 0 * self.K.T, math.nan), slack).log_bound(self.P, 0.0)

    def refitted(self, S: Floats) -> "RankAwareTrace":
        """Return it with a better P for this S, by a step of majorisation: the least tr(H P⁻¹), for H = P R Rᵀ P."""
        if (whitener := inverse_root(self.P + S)) is None:
            return self
        half = self._reached - self.P @ times(whitener, times(whitener.T, self._reached))
        values, vectors = np.linalg.eigh(half @ half.T)
        roots = np.sqrt(np.maximum(values[::-1], EPS * values[-1] + TINY))
        shares = np.minimum(roots / _shared(roots, self.rank)[1], 1.0)
        return replace(self, P=vectors * np.maximum(shares[::-1], _LEAST_SHARE) @ vectors.T)


def _shared(values: Floats, places: int) -> tuple[int, float]:
    """Return how many of these falling values fill a place alone, and the rest's sum for each place that is left."""
    shared = np.cumsum(values[::-1])[::-1][:places] / (places - np.arange(places))
    alone = int(np.argmax(shared >= values[:places] * (1 - 1e-14)))
    return alone, float(shared[alone])
