"""The terms of the aims on some rows: their values, their derivatives, and their tangents.

Derivatives are taken where M is the identity, along each of some `probes`, which are factors like a row's. A
`Derivatives` holds the gradient of each aim that the term is in, and features Ψ such that Ψ Ψᵀ is the Hessian of the
term's part of Σ λ_j f_j.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from cvxbmal.core.arrays import TINY, Floats, Ints
from cvxbmal.core.criteria.cost import Cost
from cvxbmal.core.criteria.kiefer import Criterion
from cvxbmal.core.linalg.information import sensitivity, transform, triangular_root
from cvxbmal.solvers.aims.program import Spectral, Variances

Derivatives = tuple[Floats, Floats]


@dataclass(frozen=True)
class Factor:
    """M = Rᵀ R, and W = R⁻¹."""

    R: Floats
    W: Floats

    @staticmethod
    def of(*blocks: Floats) -> "Factor | None":
        R = triangular_root(*blocks)
        W, singular = lapack.dtrtri(R)
        return None if singular or not np.isfinite(W).all() else Factor(R, W)


@dataclass(frozen=True)
class Tangent:
    """For every M, the term's part of Σ λ_j f_j is at least level − tr(Bᵀ M B). Its terms come to `size`."""

    B: Floats
    level: float
    size: float


@dataclass(frozen=True)
class Contrasts:
    """`Variances`, whitened. Their weighted sum is criterion A. `places` has each row's among the distinct `aims`."""

    matrix: int
    K: Floats
    aims: Ints
    places: Ints

    def values(self, M: Factor) -> Floats:
        J = self.K @ M.W
        return np.bincount(self.places, np.vecdot(J, J)).astype(np.float64, copy=False)

    def _weighted(self, M: Factor, multipliers: Floats) -> Floats:
        return np.sqrt(multipliers[self.aims])[self.places, None] * self.K @ M.W

    def derivatives(self, M: Factor, probes: Floats, multipliers: Floats) -> Derivatives:
        gradients = -np.square(transform(probes, (self.K @ M.W).T)).sum(axis=1)
        if len(self.aims) < len(self.K):
            gradients = np.add.reduceat(gradients, np.searchsorted(self.places, np.arange(len(self.aims))), axis=1)
        J = self._weighted(M, multipliers)
        J = triangular_root(J) if len(J) > J.shape[1] else J
        return gradients, _derivatives(Criterion(1.0, J), Cost(1, len(J)), probes, 1.0)[1]

    def tangent(self, M: Factor, multipliers: Floats) -> Tangent:
        J = self._weighted(M, multipliers)
        return Tangent(M.W @ J.T, 2 * (total := float(np.vdot(J, J))), total)


@dataclass(frozen=True)
class Smooth:
    """A `Spectral` term with a finite p, whitened."""

    matrix: int
    criterion: Criterion
    cost: Cost
    aims: Ints

    def values(self, M: Factor) -> Floats:
        return np.array([self.cost.at(self.criterion.at(M.W).log_value)])

    def derivatives(self, M: Factor, probes: Floats, multipliers: Floats) -> Derivatives:
        whitened = replace(self.criterion, K=self.criterion.K @ M.W)
        if whitened.p == 0 and whitened.is_full:  # its derivatives do not depend on K
            whitened = Criterion(0.0, whitened.identity(), self.criterion.at(M.W).log_value)
        return _derivatives(whitened, self.cost, probes, multipliers[self.aims[0]])

    def tangent(self, M: Factor, multipliers: Floats) -> Tangent:
        found = self.criterion.at(M.W)
        return _tangent(self.cost, multipliers[self.aims[0]], found.log_floor, found.B)


def _derivatives(criterion: Criterion, cost: Cost, probes: Floats, multiplier: float) -> Derivatives:
    spectrum = criterion.spectrum(criterion.identity())
    slope = cost.slope(criterion.log_scale + spectrum.log_mean(criterion.p))
    phi, features = sensitivity(probes, spectrum.directions(criterion.p)), spectrum.curvature(probes, criterion.p)
    features = np.column_stack([features, phi]) if cost.degree else features
    return -slope * phi[:, None], math.sqrt(multiplier * slope) * features


def _tangent(cost: Cost, multiplier: float, log_floor: float, B: Floats) -> Tangent:
    """Φ is at least floor / x, where x = tr(Bᵀ M B). The cost of that is convex in x, and this is its tangent at 1."""
    slope = multiplier * cost.slope(log_floor)
    return Tangent(math.sqrt(slope) * B, multiplier * cost.at(log_floor) + slope, slope)


@dataclass(frozen=True)
class Cone:
    """A term in criterion E, whitened. It has a variable τ of its own for 1 / Φ, with S = M − τ KᵀK ⪰ 0.

    The multiplier of S is Z = B Bᵀ. Steps are those of Helmberg, Kojima and Monteiro.
    """

    matrix: int
    K: Floats
    cost: Cost
    aims: Ints

    def least_information(self, M: Factor) -> float:
        return 1 / float(np.linalg.norm(self.K @ M.W, 2)) ** 2

    def values(self, M: Factor) -> Floats:
        return np.array([self.cost.at(-math.log(self.least_information(M)))])

    def slack(self, M: Factor, tau: float) -> "Slack | None":
        J = self.K @ M.W
        _, singular, Vt = np.linalg.svd(J)
        values = np.ones(len(Vt))
        values[: len(singular)] -= tau * singular**2
        return Slack(M, J, Vt.T, values) if values[0] > 0 else None

    def tangent(self, M: Factor, multipliers: Floats, B: Floats) -> Tangent:
        B = B / np.linalg.norm(M.R @ B)
        return _tangent(self.cost, multipliers[self.aims[0]], 2 * math.log(np.linalg.norm(self.K @ B) + TINY), B)


@dataclass(frozen=True)
class Slack:
    """A cone's S where M is the identity and K is J: its eigenvectors V, and their `values`."""

    M: Factor
    J: Floats
    V: Floats
    values: Floats

    @property
    def log_det(self) -> float:
        return float(np.log(self.values).sum() + 2 * np.log(np.abs(self.M.R.diagonal())).sum())

    @cached_property
    def whitener(self) -> Floats:
        return self.V / np.sqrt(self.values)

    def central(self, mu: float) -> Floats:
        """Return B for Z = μ S⁻¹."""
        return math.sqrt(mu) * self.M.W @ self.whitener

    def derivatives(self, probes: Floats, B: Floats) -> Derivatives:
        """Return the gradient of log det S and the features. Each has a last row for τ."""
        own = self.M.R @ B
        left, along = transform(probes, self.whitener), self.J @ self.whitener
        features = (left.mT @ transform(probes, own)).reshape(len(probes), -1)
        gradient = np.append(np.square(left).sum(axis=(1, 2)), -np.vdot(along, along))
        return gradient, np.vstack([features, -(along.T @ self.J @ own).ravel()])

    def step(self, change: Floats, rise: float, B: Floats, mu: float) -> tuple[Floats, float, float]:
        """For this change in whitened M and rise in τ, return B⁻¹ dZ B⁻ᵀ, and how fast S and Z fall at most."""
        dS = self.whitener.T @ (change - rise * self.J.T @ self.J) @ self.whitener
        scaled = np.sqrt(self.values)[:, None] * self.V.T @ self.M.R @ B
        inverse = np.linalg.inv(scaled)
        turned = inverse @ dS @ scaled
        dZ = mu * inverse @ inverse.T - (turned + turned.T) / 2 - np.eye(len(B))
        return dZ, -float(np.linalg.eigvalsh(dS)[0]), -float(np.linalg.eigvalsh(dZ)[0])


def whitened(term: Variances | Spectral, T: Floats) -> Contrasts | Smooth | Cone:
    if isinstance(term, Variances):
        return Contrasts(term.matrix, term.G @ T, *np.unique(term.aims, return_inverse=True))
    if math.isinf(term.p):
        return Cone(term.matrix, term.G @ T, term.cost, term.aims)
    return Smooth(term.matrix, Criterion.of(term.p, term.G @ T, term.rank), term.cost, term.aims)
