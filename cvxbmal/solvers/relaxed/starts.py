"""Starting weights that are nonsingular, even where the best rows are all alike."""

import numpy as np

from cvxbmal.core.arrays import TINY, Floats, Ints
from cvxbmal.core.criteria.whitening import Whitening
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.solvers.relaxed.subproblem import Subproblem, spread_of

# Correctness: with less whitened information than this in some direction, the limits leave the model unidentified.
_NO_INFORMATION = 1e-11
# Correctness: a point that misses the limits by more than this share is not used as if it met them.
_MOST_VIOLATION = 1e-8

# The rest only tune speed, through the quality of the start.
# A small grid has up to so many rows, and at least so many for each φ that differs by the last share.
_SMALL_GRID, _ROWS_PER_ORBIT, _SAME = 1000, 8, 1e-9
# The first projection moves a row that is one deviation of φ above the rest by this many caps.
_FIRST_STEP = 30
# Under so many limits it moves this much, since a longer projection meets more kinks than it saves.
_MANY_LIMITS, _FIRST_STEP_IF_MANY = 100, 1.5
# A start should have this much whitened information in every direction. Below the second, it has none to speak of.
_ENOUGH_INFORMATION, _HARDLY_ANY = 1e-3, 1e-9
# Directions within this factor of the weakest are strengthened together.
_WEAK_BAND = 10
# What a linear programme charges for missing a limit, beside gains of at most 1.
_MILD_PENALTY, _STRICT_PENALTY = 1e3, 1e5
# The share of the weight that goes to rows which keep M nonsingular.
_ANCHOR_SHARE = 0.05
# There are this many of them, and this many more for each parameter.
_ANCHORS, _ANCHORS_PER_PARAMETER = 40, 4
# They suffice if their least information is this share of their most.
_WELL_SPREAD = 1e-4
# Its multiples fall evenly between 0 and 1, in step with no period.
_GOLDEN = (5**0.5 - 1) / 2


class ShutOutError(Exception):
    """On the rows in hand, the limits allow no information in the directions B. These multipliers show it."""

    def __init__(self, B: Floats, multipliers: Floats) -> None:
        super().__init__()
        self.B, self.multipliers = B, multipliers


def initial_weights(
    sub: Subproblem, whitening: Whitening, phi: Floats, multipliers: Floats, among: int
) -> tuple[Floats, Floats]:
    """Return feasible, nonsingular weights that are nearly all on the best rows by `phi`, and their multipliers."""
    if not isinstance(region := sub.region, Polytope):
        return anchored(sub, phi, among), multipliers
    step = (
        (_FIRST_STEP if region.n_limits < _MANY_LIMITS else _FIRST_STEP_IF_MANY)
        * region.caps.max()
        / spread_of(phi, phi)
    )
    u, multipliers = projected(region, step * phi, step * multipliers)
    # While some direction has little information, move weight to the rows that have most of it.
    for _ in range(sub.size + 2):
        if (least := sub.least_information(u)) > _ENOUGH_INFORMATION:
            break
        most = max(_HARDLY_ANY / _WEAK_BAND, _WEAK_BAND * least)
        weak = np.sqrt(sub.sensitivity(sub.criterion.weak_directions(sub.information(u), most)))
        weak /= max(weak.max(), TINY)
        if least < _HARDLY_ANY:  # only the linear programme is sure to find any
            other = projected(region, region.elastic(weak * weak, _MILD_PENALTY)[0], 0 * multipliers)[0]
        else:
            other = projected(region, u + region.caps.max() * weak, 0 * multipliers)[0]
        u = (u + other) / 2
    if not sub.exceeds(u, _NO_INFORMATION):
        B = sub.criterion.weak_directions(sub.information(u), _HARDLY_ANY)
        size = max(float((gains := sub.sensitivity(B)).max()), TINY)
        raise ShutOutError(whitening.T @ B, size * region.elastic(gains / size, _STRICT_PENALTY)[1])
    return u, multipliers / step


def suits_equal_weights(sub: Subproblem, phi: Floats) -> bool:
    """Whether the rows are a small grid, whose symmetry gradient steps would keep, and so need fewer."""
    if sub.region.n_limits or not sub.criterion.is_full or len(phi) > _SMALL_GRID:
        return False
    return _ROWS_PER_ORBIT * int(np.count_nonzero(np.diff(np.sort(phi)) > _SAME * phi.max())) < len(phi)


def projected(region: CappedSimplex, point: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """Return the nearest feasible weights and their multipliers, or failing that a vertex in that direction."""
    found = region.nearest(point, guess)
    if found is None and isinstance(region, Polytope) and region.violation(region.project(point)) > _MOST_VIOLATION:
        size = max(float(np.abs(point).max()), TINY)
        u, multipliers, _ = region.elastic(point / size, _STRICT_PENALTY)
        return u, size * multipliers
    return found or (region.project(point), guess)


def anchored(sub: Subproblem, phi: Floats, among: int) -> Floats:
    """Fill the best rows, and put a little weight on some of the first `among`."""
    region, anchors = sub.region, _anchors(sub, among)
    support, u = region.vertex(phi)[0], region.corner(phi)
    u[anchors] = np.maximum(u[anchors], np.minimum(region.caps[anchors], _ANCHOR_SHARE * region.total / len(anchors)))
    # The weakest of the best rows make room, so that the others stay at their caps.
    excess = u.sum() - region.total
    givers = support[::-1]
    giveable = np.where(np.isin(givers, anchors), 0.5, 1.0) * u[givers]
    u[givers] -= np.clip(excess - (np.cumsum(giveable) - giveable), 0.0, giveable)
    return u


def _anchors(sub: Subproblem, among: int) -> Ints:
    """Return a few of the first `among` rows, spread evenly, that span what all the rows do."""
    count = min(among, _ANCHORS + _ANCHORS_PER_PARAMETER * sub.size)
    spread = np.unique((np.arange(count) * _GOLDEN % 1 * among).astype(np.intp))
    M = sub.criterion.information(sub.factors[spread], np.ones(len(spread)))
    if sub.criterion.exceeds(sub.base + M, _WELL_SPREAD * M.max()):
        return spread
    return np.union1d(spread, sub.criterion.spanning_rows(sub.factors, sub.base, _ENOUGH_INFORMATION))
