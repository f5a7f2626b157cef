"""Criterion E, as the semidefinite programme: maximise t subject to S = M(u) − t KᵀK ⪰ 0.

The method is Mehrotra's predictor-corrector with Nesterov-Todd scaling. Its dual matrix Z = B Bᵀ
prices the rows and certifies, which no gradient can do where the smallest eigenvalue is repeated.
With scenarios, each matrix is a stack of blocks.
"""

import math
from collections.abc import Iterator

import numpy as np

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
    K, padding = sub.criterion.target_at(spectrum), sub.criterion.padding()  # K is scaled so that t starts near 1
    Q, identity = K.mT @ K, np.eye(sub.size)
    mu = float(point.slacks @ point.multipliers) / len(point.slacks)
    t = 1 - min(_MOST_ROOM, max(_LEAST_ROOM, len(point.u) * mu))
    B = spectrum.U / np.sqrt(1 - t * spectrum.relative())[..., None, :]  # Z ∝ S⁻¹
    B /= np.linalg.norm(K @ B)
    while True:
        M = sub.information(point.u)
        tangent, S_root = sub.criterion.from_dual_matrix(M, B), _root(M + padding - t * Q)
        if tangent is None or S_root is None:
            return
        yield point, sub.price(point.u, tangent, point.limit_multipliers(sub.region) / np.vdot(B, M @ B))

        # R turns both S and Z into diag(scale): Rᵀ S R = R⁻¹ Z R⁻ᵀ.
        _, scale, Vt = np.linalg.svd(S_root.mT @ B)
        R, both = B @ Vt.mT / np.sqrt(scale)[..., None, :], scale[..., None] * identity
        direction = _Direction(point, transform(sub.factors, R), K @ R, scale)
        step, _, dS, dZ = direction(0.0, np.zeros_like(M))
        primal, dual = direction.lengths(step, dS, dZ, 1.0)
        ahead = point.moved(step, primal, dual)
        now = point.slacks @ point.multipliers + np.vdot(scale, scale)
        then = ahead.slacks @ ahead.multipliers + np.vdot(both + primal * dS, both + dual * dZ)
        mu = max(_LEAST_FALL, (then / now) ** 2) * now / (len(point.slacks) + scale.size)
        cross = dS @ dZ
        step, dt, dS, dZ = direction(mu - step.slacks * step.multipliers, mu * identity - (cross + cross.mT) / 2)
        primal, dual = direction.lengths(step, dS, dZ, _TO_BOUND)
        if (Z_root := _root(both + dual * dZ)) is None:
            return
        point, t, B = point.moved(step, primal, dual), t + primal * dt, R @ Z_root


def _root(matrix: Floats) -> Floats | None:
    try:
        return np.asarray(np.linalg.cholesky(matrix), np.float64)
    except np.linalg.LinAlgError:
        return None


class _Direction:
    """Newton's equations at one point, in scaled coordinates, with t and Z eliminated."""

    def __init__(self, point: Interior, factors: Floats, K: Floats, scale: Floats) -> None:
        self._point, self._scale, d = point, scale[..., None], scale.shape[-1]
        self._upper = a, b = np.triu_indices(d)
        self._weights, blocks = np.where(a == b, 1.0, math.sqrt(2)), scale.size // d
        rows = packed_information(factors, blocks) * np.tile(self._weights, blocks)
        self._target = self._packed(K.mT @ K)
        self._dual_target = self._target / (self._target @ self._target)
        self._along = rows @ self._dual_target
        rows -= np.outer(self._along, self._target)
        self._rows = rows
        self._newton = point.newton_system(rows, kinked=True)

    def __call__(self, bound_aim: Floats | float, cone_aim: Floats) -> tuple[Step, float, Floats, Floats]:
        """Return the changes in u, t, S and Z that aim at these products of primal and dual slacks."""
        aim = self._packed(2 * cone_aim / (self._scale + self._scale.mT))
        step = self._newton(self._rows @ aim + self._along, bound_aim)
        excess = (1 - aim @ self._target) / (self._target @ self._target)
        dS = step.move @ self._rows - excess * self._target
        dZ = self._unpacked(aim - dS) - self._scale * np.eye(cone_aim.shape[-1])
        return step, float(excess + step.move @ self._along), self._unpacked(dS), dZ

    def lengths(self, step: Step, dS: Floats, dZ: Floats, share: float) -> tuple[float, float]:
        """Return the primal and dual step lengths that go this share of the way to a boundary."""
        root = np.sqrt(self._scale * self._scale.mT)
        primal, dual = (
            min(1.0, share * reach, share / max(0.5, -np.linalg.eigvalsh(change / root).min()))
            for reach, change in zip(self._point.reach(step), (dS, dZ), strict=True)
        )
        return primal, dual

    def _packed(self, matrix: Floats) -> Floats:
        return (matrix[..., *self._upper] * self._weights).ravel()

    def _unpacked(self, vector: Floats) -> Floats:
        *blocks, d, _ = self._scale.shape
        matrix = np.empty((*blocks, d, d))
        matrix[..., *self._upper] = matrix.mT[..., *self._upper] = vector.reshape(*blocks, -1) / self._weights
        return matrix
