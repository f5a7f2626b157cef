"""What the two interior-point methods share: the bounds on the weights, and the Newton system."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from cvxbmal.core.arrays import TINY, Floats
from cvxbmal.core.feasible.limits import dense
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.linalg.information import triangular_root
from cvxbmal.core.linalg.normal import NormalEquations

# Correctness: each limit is widened by this share, so that the set has an interior even where the limits leave none.
# It is far below the violation that a result may have.
_WIDENING = 1e-10

# The rest only tune speed: a poor step is caught by the gap.
# The least and the most share of the way to the centre that a start is moved.
_LEAST_CENTRING, _MOST_CENTRING = 0.02, 0.5
# A limit's use starts this many times as far from its bounds as a typical weight does.
_LIMIT_MARGIN = 5
# Below this share, an eigenvalue of the equations' Schur complement is that of a redundant limit.
_REDUNDANT = 1e-13
# Where rows tie, the Hessian is singular. This floor on its diagonal only shortens the step along such directions.
_LEAST_DIAGONAL = 1e-20
# Normal equations square the condition number. They need this floor instead, and are solved so many times over.
_PROXIMITY, _REFINEMENTS = 1e-10, 2
# At a kink they run out of digits below this gap, and QR takes over.
_LEAST_KINKED_GAP = 4e-7
# LAPACK's block size for the QR of the scaled features.
_QR_BLOCK = 32


@dataclass(frozen=True)
class Equations:
    """Cᵀ u − [0, s] = right: the total, and for each limit a variable s from 0 to its width."""

    C: Any
    right: Floats
    widths: Floats
    normal: NormalEquations | None = None

    @staticmethod
    def of(region: CappedSimplex) -> "Equations":
        if not isinstance(region, Polytope):
            return Equations(np.ones((len(region.caps), 1)), np.array([region.total]), np.zeros(0))
        # A side with no limit is given one beyond the reach of these rows.
        sizes = abs(region.A)
        far = 1 + np.minimum(region.caps @ sizes, region.total * np.ravel(dense(sizes.max(axis=0))))
        lower, upper = np.maximum(region.lower, -far), np.minimum(region.upper, far)
        lower, upper = (
            lower - _WIDENING * np.maximum(np.abs(lower), 1),
            upper + _WIDENING * np.maximum(np.abs(upper), 1),
        )
        normal = region.normal if region.is_sparse else None
        return Equations(region.equations, np.append(region.total, lower), upper - lower, normal)

    @cached_property
    def n_rows(self) -> int:
        return int(self.C.shape[0])

    @cached_property
    def transposed(self) -> Any:
        return self.C.T

    def left(self, z: Floats) -> Floats:
        """Return the left side for z = [u, s]."""
        left = self.transposed @ z[: self.n_rows]
        left[1:] -= z[self.n_rows :]
        return left

    def charges(self, prices: Floats) -> Floats:
        """Return the transpose of `left`."""
        return np.concatenate([self.C @ prices, -prices[1:]])


@dataclass(frozen=True)
class Interior:
    """A point z = [u, s] that is inside its bounds, though it may not yet meet the equations.

    Attributes:
        slacks: The distances to the lower bounds, then to the upper. All are positive.
        multipliers: Those of the bounds. All are positive.
        prices: The multipliers of the equations.
    """

    equations: Equations
    slacks: Floats
    multipliers: Floats
    prices: Floats

    @staticmethod
    def near(region: CappedSimplex, u: Floats, gap: float) -> "Interior":
        """Return a centred point near u, whose barrier alone leaves about this gap."""
        share, equations = min(_MOST_CENTRING, max(_LEAST_CENTRING, np.sqrt(gap))), Equations.of(region)
        u = (1 - share) * u + share * region.centre()
        margin = np.minimum(equations.widths / 2, _LIMIT_MARGIN * share * np.median(region.caps))
        s = np.clip((u @ equations.C - equations.right)[1:], margin, equations.widths - margin)
        slacks = np.concatenate([u, s, region.caps - u, equations.widths - s])
        return Interior(equations, slacks, 2 * gap / len(slacks) / slacks, np.zeros(len(s) + 1))

    @property
    def u(self) -> Floats:
        return self.slacks[: self.equations.n_rows]

    def limit_multipliers(self, region: CappedSimplex) -> Floats:
        return region.admissible(self.prices[1:]) if isinstance(region, Polytope) else self.prices[1:]

    def newton_system(self, features: Floats, kinked: bool = False) -> Callable[[Floats, Floats | float], "Step"]:
        """Return the Newton step as a function of φ, and of the product wanted of slack and multiplier.

        The Hessian of the objective is features · featuresᵀ. If it is `kinked`, that grows without bound.
        """
        m, half, equations = len(features), len(self.slacks) // 2, self.equations
        ratio = self.multipliers / self.slacks
        diagonal = ratio[:half] + ratio[half:]
        by_qr = equations.normal is None or (kinked and self.slacks @ self.multipliers < _LEAST_KINKED_GAP)
        solve = (_by_qr if by_qr else _by_normal_equations)(equations, features, diagonal)
        residual = equations.right - equations.left(self.slacks[:half])

        def step(phi: Floats, aim: Floats | float) -> Step:
            repulsion = aim / self.slacks
            push = repulsion[:half] - repulsion[half:] - equations.charges(self.prices)
            push[:m] += phi
            move, change = solve(push, residual)
            push -= equations.charges(change)
            slacks, prices = np.concatenate([move, -move]), self.prices + change
            multipliers = repulsion - self.multipliers - ratio * slacks
            return Step(move[:m], slacks, multipliers, prices, float(move @ push), float(prices @ equations.left(move)))

        return step

    def reach(self, step: "Step") -> tuple[float, float]:
        """Return the primal and dual lengths at which the step meets a bound, or 2 if that is later."""
        return (
            1 / max(0.5, float((-step.slacks / self.slacks).max())),
            1 / max(0.5, float((-step.multipliers / self.multipliers).max())),
        )

    def moved(self, step: "Step", primal: float, dual: float) -> "Interior":
        slacks, multipliers = self.slacks + primal * step.slacks, self.multipliers + dual * step.multipliers
        return Interior(self.equations, slacks, multipliers, step.prices)

    def snapped(self, caps: Floats, phi: Floats) -> Floats:
        """Return u with each weight put on a bound if its slack is small beside its multiplier."""
        u, m, half = self.u, len(caps), len(self.slacks) // 2
        scale = max(float(u @ phi), TINY) / u.sum() / u.max()
        active = self.multipliers > scale * self.slacks
        return np.where(active[:m], 0.0, np.where(active[half : half + m], caps, u))


@dataclass(frozen=True)
class Step:
    """A change in the weights, slacks and multipliers, and the new prices.

    Attributes:
        gain: What it promises, to first order, in the Lagrangian.
        charge: What it adds to the Lagrangian by moving towards the equations.
    """

    move: Floats
    slacks: Floats
    multipliers: Floats
    prices: Floats
    gain: float
    charge: float


Solve = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""From the push on z and the residual of the equations, to the changes in z and in the prices."""


def _by_qr(equations: Equations, features: Floats, diagonal: Floats) -> Solve:
    """Eliminate z, and then solve for a few prices."""
    m, half = len(features), len(diagonal)
    inverse = _factorise(features, diagonal[:m])
    # How z moves with each price, and so how the left side does.
    spread = np.vstack([inverse(dense(equations.C)), -np.eye(half - m, half - m + 1, 1) / diagonal[m:, None]])
    schur = equations.transposed @ spread[:m] + np.diag(np.append(0.0, 1 / diagonal[m:]))
    root = np.sqrt(np.abs(schur.diagonal()))
    schur = np.linalg.pinv(schur / np.outer(root, root), _REDUNDANT, hermitian=True) / np.outer(root, root)

    def solve(push: Floats, residual: Floats) -> tuple[Floats, Floats]:
        change = schur @ (push @ spread - residual)
        push = push - equations.charges(change)
        move = np.concatenate([inverse(push[:m, None])[:, 0], push[m:] / diagonal[m:]])
        return move - spread @ (schur @ (equations.left(move) - residual)), change

    return solve


def _by_normal_equations(equations: Equations, features: Floats, diagonal: Floats) -> Solve:
    """Take each feature for one more limit, with a quadratic charge. That keeps many limits sparse."""
    assert equations.normal is not None
    m, count = len(features), len(equations.right)
    weights = 1 / diagonal
    weights[:m] = 1 / (diagonal[:m] + _PROXIMITY * np.einsum("ij,ij->i", features, features))
    inverse = equations.normal.factorised(weights[:m], np.append(0.0, weights[m:]), features)

    def solve(push: Floats, residual: Floats) -> tuple[Floats, Floats]:
        move, changes = weights * push, np.zeros(count + features.shape[1])
        for _ in range(_REFINEMENTS):
            more = inverse(np.concatenate([equations.left(move) - residual, move[:m] @ features - changes[count:]]))
            charges = equations.charges(more[:count])
            charges[:m] += features @ more[count:]
            move, changes = move - weights * charges, changes + more
        return move, changes[:count]

    return solve


def _factorise(features: Floats, diagonal: Floats) -> Callable[[Floats], Floats]:
    """Return the inverse of diag(diagonal) + features · featuresᵀ, as a function of a matrix.

    The diagonal tends to 0 on fractional weights, where Woodbury's identity would cancel badly.
    With the scaled features as Q R, the matrix is Q (I + R Rᵀ) Qᵀ, and nothing cancels.
    """
    m, width = features.shape
    root = np.sqrt(np.maximum(diagonal, _LEAST_DIAGONAL * np.einsum("ij,ij->i", features, features)))
    scaled, size = features / root[:, None], min(m, width)
    packed, blocks, _ = lapack.dgeqrt(min(size, _QR_BLOCK), scaled, overwrite_a=True)
    factor = triangular_root(np.triu(packed[:size]).T, np.eye(size))

    def inverse(right: Floats) -> Floats:
        turned = lapack.dgemqrt(packed[:, :size], blocks, right / root[:, None], trans="T")[0]
        turned[:size] = lapack.dpotrs(factor, turned[:size])[0]
        return lapack.dgemqrt(packed[:, :size], blocks, turned)[0] / root[:, None]

    return inverse
