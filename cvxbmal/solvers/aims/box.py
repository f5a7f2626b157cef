"""The linear part of the barrier method: variables z within their caps, and limits on Cᵀ z.

Newton's equations are solved as a projection, by a QR factor where that is needed. So limits that repeat each other or
leave no room are met to the last digits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from cvxbmal.core.arrays import Floats
from cvxbmal.solvers.aims.terms import Curvature

# Correctness: each limit is widened by the first share, so that the set has an interior. It is met within the second.
_WIDENING, _WITHIN = 1e-10, 1e-10
# Speed: LAPACK's block size.
_QR_BLOCK = 32
# Speed: Cholesky's factor, refined once, stands in for QR's above this reciprocal of its condition number.
_WELL_CONDITIONED = 1e-5
# Speed: conjugate gradients end at this share of the step, or after so many products.
_ACCURACY, _MOST_PRODUCTS = 3e-3, 200

Projection = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""From p and r, to x and y with x = p − A y and Aᵀ x = r."""


@dataclass(frozen=True)
class Move:
    """A change in z, in the slacks and in their multipliers, and the limits' new charges.

    Attributes:
        gain: What it promises, to first order, in the Lagrangian.
        debt: What the limits charge for being missed now, which it repays.
    """

    z: Floats
    slacks: Floats
    multipliers: Floats
    charges: Floats
    gain: float
    debt: float


@dataclass(frozen=True)
class Box:
    """A point that is inside its bounds. Each limit's use is a variable too, which Cᵀ z may not yet equal.

    Attributes:
        slacks: How far z and the uses are above their lower bounds, and then how far below their upper ones.
        multipliers: Those of the bounds.
    """

    C: Floats
    lower: Floats
    upper: Floats
    slacks: Floats
    multipliers: Floats
    charges: Floats

    @staticmethod
    def around(z: Floats, caps: Floats, C: Floats, lower: Floats, upper: Floats, room: float, mu: float) -> "Box":
        """Each use starts inside its bounds by the share `room` of its terms. A missing bound is put out of reach."""
        is_idle = ~C.any(axis=0)  # none of these rows is in that limit, so it must come to bear no charge
        lower, upper = np.where(is_idle, -1.0, lower), np.where(is_idle, 1.0, upper)
        terms, used = z @ np.abs(C) + is_idle, z @ C
        far = 2 * caps @ np.abs(C) + terms
        lower, upper = np.maximum(lower, np.minimum(upper, 0) - far), np.minimum(upper, np.maximum(lower, 0) + far)
        lower = lower - _WIDENING * np.where(lower, np.abs(lower), terms)
        upper = upper + _WIDENING * np.where(upper, np.abs(upper), terms)
        margin = np.minimum((upper - lower) / 2, room * terms)
        above, below = (np.clip(each, margin, upper - lower - margin) for each in (used - lower, upper - used))
        slacks = np.concatenate([z, above, caps - z, below])
        return Box(C, lower, upper, slacks, mu / slacks, np.zeros(len(lower)))

    @property
    def z(self) -> Floats:
        return self.slacks[: len(self.C)]

    @property
    def residual(self) -> Floats:
        """Each use less Cᵀ z. The use is measured from its nearer bound, since the other may be far."""
        above, below = self.slacks.reshape(2, -1)[:, len(self.C) :]
        return np.where(above < below, self.lower + above, self.upper - below) - self.z @ self.C

    @property
    def is_within(self) -> bool:
        used = self.z @ self.C
        return bool(np.all(np.maximum(self.lower - used, used - self.upper) <= _WITHIN * (self.z @ np.abs(self.C))))

    def newton_system(self, features: Floats, others: Sequence[Curvature]) -> Callable[[Floats, Floats | float], Move]:
        """Return the step as a function of minus the gradient, and of the product wanted of slack and multiplier.

        The Hessian is features · featuresᵀ and the `others`. Each feature is taken for one more limit, whose use has a
        unit curvature. Of the others only the diagonal is factorised, and conjugate gradients see to the rest.
        """
        (m, count), half, residual = self.C.shape, len(self.slacks) // 2, self.residual
        ratio, width = self.multipliers / self.slacks, count + features.shape[1]
        diagonal = np.append(sum((each.diagonal for each in others), np.zeros(m)), np.zeros(count))
        spread = 1 / np.sqrt(ratio[:half] + ratio[half:] + diagonal)
        A = np.zeros((m + width, width), order="F")
        np.multiply(self.C, spread[:m, None], out=A[:m, :count])
        np.multiply(features, spread[:m, None], out=A[:m, count:])
        np.fill_diagonal(A[m:], -np.append(spread[m:], np.ones(width - count)))
        project, misses = _by_cholesky(A) or _by_qr(A), np.append(residual, np.zeros(width - count))

        def rest(scaled: Floats) -> Floats:
            change, found = spread[:m] * scaled[:m], np.zeros(len(scaled))
            found[:m] = spread[:m] * (sum(each.times(change) for each in others) - diagonal[:m] * change)
            return found

        def move(descent: Floats, aim: Floats | float) -> Move:
            repulsion = aim / self.slacks
            push = repulsion[:half] - repulsion[half:] + np.append(descent - self.C @ self.charges, self.charges)
            scaled, more = project(np.append(spread * push, np.zeros(width - count)), misses)
            if others:
                scaled, more = _by_conjugate_gradients(project, rest, scaled, more)
            change, charges = spread * scaled[:half], self.charges + more[:count]
            slacks = np.concatenate([change, -change])
            multipliers = repulsion - self.multipliers - ratio * slacks
            gain, debt = (
                float(scaled @ (scaled + rest(scaled) if others else scaled)),
                float(np.abs(charges) @ np.abs(residual)),
            )
            return Move(change[:m], slacks, multipliers, charges, gain, debt)

        return move

    def moved(self, move: Move, primal: float, dual: float) -> "Box":
        slacks, multipliers = self.slacks + primal * move.slacks, self.multipliers + dual * move.multipliers
        return replace(self, slacks=slacks, multipliers=multipliers, charges=move.charges)


def _by_conjugate_gradients(
    project: Projection, rest: Callable[[Floats], Floats], x: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """From the solution of x + A y = p, return that of x + rest(x) + A y = p. Aᵀ x stays as it is."""
    zero, direction, last = np.zeros(len(y)), np.zeros(len(x)), np.inf
    residual, more = project(-rest(x), zero)
    for _ in range(_MOST_PRODUCTS):
        y = y + more
        if (size := float(residual @ residual)) <= _ACCURACY**2 * float(x @ x):
            break
        direction, last = residual + size / last * direction, size
        image = direction + rest(direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        x = x + size / curvature * direction
        residual, more = project(residual - size / curvature * image, zero)
    return x, y


def _by_cholesky(A: Floats) -> Projection | None:
    gram = A.T @ A
    R, failed = lapack.dpotrf(gram)
    if failed or not lapack.dtrcon(R / np.sqrt(gram.diagonal()))[0] > _WELL_CONDITIONED:
        return None

    def project(p: Floats, r: Floats) -> tuple[Floats, Floats]:
        x = p - A @ (y := lapack.dpotrs(R, p @ A - r)[0])
        more = lapack.dpotrs(R, x @ A - r)[0]
        return x - A @ more, y + more

    return project


def _by_qr(A: Floats) -> Projection:
    width = A.shape[1]
    packed, blocks, _ = lapack.dgeqrt(min(width, _QR_BLOCK), A, overwrite_a=True)
    R = np.asfortranarray(packed[:width])

    def project(p: Floats, r: Floats) -> tuple[Floats, Floats]:
        turned, wanted = lapack.dgemqrt(packed, blocks, p[:, None], trans="T")[0], lapack.dtrtrs(R, r, trans=1)[0]
        y = lapack.dtrtrs(R, turned[:width, 0] - wanted)[0]
        turned[:width, 0] = wanted
        return lapack.dgemqrt(packed, blocks, turned)[0][:, 0], y

    return project
