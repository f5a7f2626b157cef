"""A second bound for criterion D, which knows that n rows have rank at most n (Nikolov, 2015; Li and Xie, 2020).

Let the prior be I, and let S be a sample's information, with eigenvalues σ_1 ≥ σ_2 ≥ ... of which at most s are not 0.
For any Θ ≻ 0 with eigenvalues θ_1 ≤ θ_2 ≤ ..., since log x ≤ θ x − 1 − log θ and Σ θ_j σ_j ≤ tr(Θ S),

    log det(I + S)  ≤  tr(Θ S) + Σ_{j ≤ s} (θ_j − 1 − log θ_j).

The right side is linear in the weights, so a scan bounds it. Fractional weights spread over more than s directions, and
the usual bound gives them credit for that. This one does not.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.kiefer import Criterion, Tangent
from cvxbmal.core.linalg.information import times


@dataclass(frozen=True)
class _LinearTangent(Tangent):
    """A tangent that says log Φ(M') ≥ log_floor − tr(Bᵀ M' B) for every sample."""

    def log_bound(self, base: Floats, best_total: float) -> float:
        return self.log_floor - float(np.vdot(self.B, times(base, self.B))) - best_total


@dataclass(frozen=True)
class RankAware(Criterion):
    """A convex function of M = I + S. It is log Φ_0 where S has at most this `rank`, and above it elsewhere."""

    rank: int = 0

    def evaluate(self, M: Floats) -> Tangent:
        values, vectors = np.linalg.eigh(M)
        d, s = len(M), self.rank
        mu = np.maximum(values[::-1] - 1, 0.0) + (np.arange(d) < s)
        # The largest eigenvalues stand alone, and the rest share their sum equally among the places that are left.
        shared = np.cumsum(mu[::-1])[::-1][:s] / (s - np.arange(s))
        alone = int(np.argmax(shared >= mu[:s] * (1 - 1e-14)))
        theta = np.sort(1 / np.append(mu[:alone], np.full(d - alone, shared[alone])))
        floor = self.log_scale + (theta.sum() - np.sum(theta[:s] - 1 - np.log(theta[:s]))) / d
        value = self.log_scale + float(np.log(theta[:s]).sum()) / d
        return _LinearTangent(value, vectors[:, ::-1] * np.sqrt(theta) / math.sqrt(d), float(floor))
