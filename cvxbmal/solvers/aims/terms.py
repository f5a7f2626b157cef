"""The terms of the aims on some rows: their values, their derivatives, and their tangents.

Derivatives are taken where M is the identity, along each of some `probes`, which are factors like a row's. A
`Derivatives` holds the gradient of each aim that the term is in, and the Hessian of the term's part of Σ λ_j f_j,
which is the sum of some `Curvature`s and of Ψ Ψᵀ for a few features Ψ.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from cvxbmal.core.arrays import TINY, Floats, Ints
from cvxbmal.core.criteria.cost import Cost
from cvxbmal.core.criteria.kiefer import Criterion, Spectrum, log_power_mean
from cvxbmal.core.criteria.scenarios import log_shares
from cvxbmal.core.identification import target_rank
from cvxbmal.core.linalg.information import flat, sensitivity, transform, triangular_root
from cvxbmal.solvers.aims.program import Spectral, Variances


@dataclass(frozen=True)
class Curvature:
    """`weight` times the Hessian of log Φ_p along the probes: as features, or as a product, which needs none."""

    spectrum: Spectrum
    p: float
    probes: Floats
    weight: float = 1.0

    @staticmethod
    def of(criterion: Criterion, probes: Floats, weight: float) -> "Curvature":
        if criterion.p == 0 and criterion.is_full:  # its derivatives do not depend on K
            return Curvature(Spectrum(criterion.identity(), np.zeros(criterion.size)), 0.0, probes, weight)
        return Curvature(criterion.spectrum(criterion.identity()), criterion.p, probes, weight)

    @cached_property
    def phi(self) -> Floats:
        return sensitivity(self.probes, self.spectrum.directions(self.p))

    @property
    def features(self) -> Floats:
        return math.sqrt(self.weight) * self.spectrum.curvature(self.probes, self.p)

    @cached_property
    def _turned(self) -> tuple[Floats, Floats]:
        return transform(self.probes, self.spectrum.U), self.weight * self.spectrum.divided_differences(self.p)

    @property
    def diagonal(self) -> Floats:
        """About the diagonal, and no less."""
        squares = np.square(self._turned[0]).sum(axis=1)
        return np.vecdot(squares @ self._turned[1], squares)

    def times(self, change: Floats) -> Floats:
        Y, gamma = self._turned
        images = transform(Y, gamma * (flat(Y * change[:, None, None]).T @ flat(Y)))
        return np.einsum("ira,ira->i", images, Y) - self.weight * self.p * (self.phi @ change) * self.phi


Derivatives = tuple[Floats, list[Curvature], Floats]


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
        found = Curvature.of(Criterion(1.0, J), probes, float(np.vdot(J, J)))
        return gradients, [found], math.sqrt(found.weight) * found.phi[:, None]

    def tangent(self, M: Factor, multipliers: Floats) -> Tangent:
        J = self._weighted(M, multipliers)
        return Tangent(M.W @ J.T, 2 * (total := float(np.vdot(J, J))), total)


@dataclass(frozen=True)
class Smooth:
    """A `Spectral` term with a finite p, whitened. Each of its `criteria` has a part ρ of the gradient."""

    matrix: int
    criteria: list[Criterion]
    shares: Floats
    cost: Cost
    aims: Ints

    def _at(self, M: Factor) -> tuple[float, Floats, list[Floats]]:
        """Return log Φ, each ρ, and each sensitivity matrix."""
        found, p = [each.at(M.W) for each in self.criteria], self.criteria[0].p
        if len(found) == 1:
            return found[0].log_value, self.shares, [found[0].B]
        logs = np.array([each.log_value for each in found])
        return (
            float(log_power_mean(logs, p, self.shares)),
            np.exp(log_shares(logs, p, self.shares)),
            [each.B for each in found],
        )

    def values(self, M: Factor) -> Floats:
        return np.array([self.cost.at(self._at(M)[0])])

    def derivatives(self, M: Factor, probes: Floats, multipliers: Floats) -> Derivatives:
        log_value, rho, _ = self._at(M)
        slope = self.cost.slope(log_value)
        weight = multipliers[self.aims[0]] * slope
        found = [
            Curvature.of(replace(c, K=c.K @ M.W), probes, weight * share)
            for c, share in zip(self.criteria, rho, strict=True)
        ]
        own = np.column_stack([each.phi for each in found])
        phi = own @ rho[:, None]
        features = [own[:, :0]] + [np.sqrt(found[0].p * rho) * (own - phi)] * (len(rho) > 1) + [phi] * self.cost.degree
        return -slope * phi, found, math.sqrt(weight) * np.hstack(features)

    def tangent(self, M: Factor, multipliers: Floats) -> Tangent:
        log_value, rho, roots = self._at(M)
        B = np.hstack([math.sqrt(share) * each for share, each in zip(rho, roots, strict=True)])
        return _tangent(self.cost, multipliers[self.aims[0]], log_value, B)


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

    def derivatives(self, probes: Floats, B: Floats) -> tuple[Floats, Floats]:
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
        return Cone(term.matrix, np.vstack(term.targets) @ T, term.cost, term.aims)
    criteria = [Criterion.of(term.p, G @ T, target_rank(G, term.p)) for G in term.targets]
    return Smooth(term.matrix, criteria, term.shares, term.cost, term.aims)
