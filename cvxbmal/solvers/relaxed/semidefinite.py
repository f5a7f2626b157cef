"""Criterion E, as the semidefinite programme: maximise t subject to S = M(u) − t KᵀK ⪰ 0.

The method is Mehrotra's predictor-corrector with Nesterov-Todd scaling. Its dual matrix Z = B Bᵀ
prices the rows and certifies, which no gradient can do where the smallest eigenvalue is repeated.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.kiefer import Spectrum
from cvxbmal.core.linalg.information import packed_information, transform
from cvxbmal.solvers.relaxed.interior import Interior, Step
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem

# These only tune speed: any dual matrix gives a true bound.
# t starts below its limit by at least the first share, and at most the second.
_LEAST_ROOM, _MOST_ROOM = 0.02, 0.5
# One step lowers the barrier to no less than this share.
_LEAST_FALL = 1e-3
# A step goes this share of the way to a boundary.
_TO_BOUND = 0.95


def semidefinite_path(sub: Subproblem, point: Interior, spectrum: Spectrum) -> Iterator[tuple[Interior, Iterate]]:
    """Yield points on the way to the optimum, each with its iterate."""
    K = sub.criterion.target_at(spectrum)  # so that t starts near 1
    d, Q = K.shape[1], K.T @ K
    mu = float(point.slacks @ point.multipliers) / len(point.slacks)
    t = 1 - min(_MOST_ROOM, max(_LEAST_ROOM, len(point.u) * mu))
    eigenvalues = np.append(np.exp(spectrum.logs - spectrum.logs[0]), np.zeros(d - len(K)))
    B = spectrum.U / np.sqrt(1 - t * eigenvalues)  # Z ∝ S⁻¹
    B /= np.linalg.norm(K @ B)
    while True:
        M = sub.information(point.u)
        tangent = sub.criterion.from_dual_matrix(M, B)
        S_root, failed = lapack.dpotrf(M - t * Q)
        if tangent is None or failed:
            return
        yield point, sub.price(point.u, tangent, point.limit_multipliers(sub.region) / np.vdot(B, M @ B))

        # R turns both S and Z into diag(scale): Rᵀ S R = R⁻¹ Z R⁻ᵀ.
        _, scale, Vt = np.linalg.svd(S_root @ B)
        R = B @ Vt.T / np.sqrt(scale)
        direction = _Direction(point, transform(sub.factors, R), K @ R, scale)
        step, _, dS, dZ = direction(0.0, np.zeros((d, d)))
        primal, dual = direction.lengths(step, dS, dZ, 1.0)
        ahead = point.moved(step, primal, dual)
        now = point.slacks @ point.multipliers + scale @ scale
        then = ahead.slacks @ ahead.multipliers + np.vdot(np.diag(scale) + primal * dS, np.diag(scale) + dual * dZ)
        mu = max(_LEAST_FALL, (then / now) ** 2) * now / (len(point.slacks) + d)
        cross = dS @ dZ
        step, dt, dS, dZ = direction(mu - step.slacks * step.multipliers, mu * np.eye(d) - (cross + cross.T) / 2)
        primal, dual = direction.lengths(step, dS, dZ, _TO_BOUND)
        Z_root, failed = lapack.dpotrf(np.diag(scale) + dual * dZ)
        if failed:
            return
        point, t, B = point.moved(step, primal, dual), t + primal * dt, R @ Z_root.T


class _Direction:
    """Newton's equations at one point, in scaled coordinates, with t and Z eliminated."""

    def __init__(self, point: Interior, factors: Floats, K: Floats, scale: Floats) -> None:
        self._point, self._scale = point, scale
        self._upper = a, b = np.triu_indices(len(scale))
        self._weights = np.where(a == b, 1.0, math.sqrt(2))
        rows = packed_information(factors) * self._weights
        self._target = self._packed(K.T @ K)
        self._dual_target = self._target / (self._target @ self._target)
        self._along = rows @ self._dual_target
        rows -= np.outer(self._along, self._target)
        self._rows = rows
        self._newton = point.newton_system(rows)

    def __call__(self, bound_aim: Floats | float, cone_aim: Floats) -> tuple[Step, float, Floats, Floats]:
        """Return the changes in u, t, S and Z that aim at these products of primal and dual slacks."""
        aim = self._packed(2 * cone_aim / np.add.outer(self._scale, self._scale))
        step = self._newton(self._rows @ aim + self._along, bound_aim)
        excess = (1 - aim @ self._target) / (self._target @ self._target)
        dS = step.move @ self._rows - excess * self._target
        dZ = self._unpacked(aim - dS) - np.diag(self._scale)
        return step, float(excess + step.move @ self._along), self._unpacked(dS), dZ

    def lengths(self, step: Step, dS: Floats, dZ: Floats, share: float) -> tuple[float, float]:
        """Return the primal and dual step lengths that go this share of the way to a boundary."""
        root = np.sqrt(np.outer(self._scale, self._scale))
        primal, dual = (
            min(1.0, share * reach, share / max(0.5, -np.linalg.eigvalsh(change / root)[0]))
            for reach, change in zip(self._point.reach(step), (dS, dZ), strict=True)
        )
        return primal, dual

    def _packed(self, matrix: Floats) -> Floats:
        return matrix[self._upper] * self._weights

    def _unpacked(self, vector: Floats) -> Floats:
        matrix = np.empty((len(self._scale), len(self._scale)))
        matrix[self._upper] = matrix.T[self._upper] = vector / self._weights
        return matrix
