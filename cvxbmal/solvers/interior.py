"""What the two interior-point methods share: the bounds on the weights, and the Newton system."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cvxbmal.core.arrays import Floats
from cvxbmal.core.information import triangular_root
from cvxbmal.core.simplex import CappedSimplex


@dataclass(frozen=True)
class Interior:
    """The distances to the bounds, [u, caps − u], and their multipliers. All are positive."""

    slacks: Floats
    multipliers: Floats

    @staticmethod
    def near(region: CappedSimplex, u: Floats, gap: float) -> "Interior":
        """Return a centred point near u, whose barrier alone leaves about this gap."""
        share = min(0.5, max(0.02, np.sqrt(gap)))
        u = (1 - share) * u + share * region.centre()
        slacks = np.concatenate([u, region.caps - u])
        return Interior(slacks, gap / len(u) / slacks)

    @property
    def u(self) -> Floats:
        return self.slacks[: len(self.slacks) // 2]

    def newton_system(self, features: Floats) -> Callable[[Floats, Floats | float], "Step"]:
        """Return the Newton step as a function of φ, and of the product wanted of slack and multiplier.

        The Hessian of the objective is features · featuresᵀ.
        """
        m = len(features)
        ratio = self.multipliers / self.slacks
        inverse = _factorise(features, ratio[:m] + ratio[m:])
        spread = inverse(np.ones(m))

        def step(phi: Floats, aim: Floats | float) -> Step:
            repulsion = aim / self.slacks
            push = phi + repulsion[:m] - repulsion[m:]
            push -= (push @ spread) / spread.sum()  # the multiplier of Σ u = total
            move = inverse(push)
            move -= spread * (move.sum() / spread.sum())
            slacks = np.concatenate([move, -move])
            return Step(move, slacks, repulsion - self.multipliers - ratio * slacks, float(move @ push))

        return step

    def reach(self, step: "Step") -> tuple[float, float]:
        """Return the primal and dual lengths at which the step meets a bound, or 2 if that is later."""
        return (
            1 / max(0.5, float((-step.slacks / self.slacks).max())),
            1 / max(0.5, float((-step.multipliers / self.multipliers).max())),
        )

    def moved(self, step: "Step", primal: float, dual: float) -> "Interior":
        return Interior(self.slacks + primal * step.slacks, self.multipliers + dual * step.multipliers)

    def crisp(self, caps: Floats, phi: Floats) -> Floats:
        """Return u with each weight put on a bound if its slack is small beside its multiplier."""
        u, m = self.u, len(caps)
        scale = max(float(u @ phi), 1e-300) / u.sum() / u.max()
        active = self.multipliers > scale * self.slacks
        return np.where(active[:m], 0.0, np.where(active[m:], caps, u))


@dataclass(frozen=True)
class Step:
    """A change in the weights, slacks and multipliers, and the gain it promises to first order."""

    move: Floats
    slacks: Floats
    multipliers: Floats
    gain: float


def _factorise(features: Floats, diagonal: Floats) -> Callable[[Floats], Floats]:
    """Return the inverse of diag(diagonal) + features · featuresᵀ, as a function.

    The diagonal tends to 0 on fractional weights, where Woodbury's identity would cancel badly.
    With the scaled features as Q R, the matrix is Q (I + R Rᵀ) Qᵀ, and nothing cancels.
    """
    m, width = features.shape
    # Where rows tie, the Hessian is singular. This floor only shortens the step along such directions.
    root = np.sqrt(np.maximum(diagonal, 1e-20 * np.einsum("ij,ij->i", features, features)))
    scaled, size = features / root[:, None], min(m, width)
    if m <= width:
        factor, failed = lapack.dpotrf(scaled @ scaled.T + np.eye(m))
        if not failed and np.abs(scaled).max() < 1e5:
            return lambda right: lapack.dpotrs(factor, right / root)[0] / root
    packed, blocks, _ = lapack.dgeqrt(min(size, 32), scaled, overwrite_a=True)
    factor = triangular_root(np.triu(packed[:size]).T, np.eye(size))

    def inverse(right: Floats) -> Floats:
        turned = lapack.dgemqrt(packed[:, :size], blocks, (right / root)[:, None], trans="T")[0]
        turned[:size] = lapack.dpotrs(factor, turned[:size])[0]
        return lapack.dgemqrt(packed[:, :size], blocks, turned)[0][:, 0] / root

    return inverse
