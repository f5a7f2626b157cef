"""Starting weights that are nonsingular, even where the best rows are all alike."""

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.linalg.information import flat, sensitivity
from cvxbmal.core.linalg.rank import spanning_rows
from cvxbmal.solvers.relaxed.subproblem import Subproblem

_GOLDEN = (5**0.5 - 1) / 2


def cold_start(sub: Subproblem, phi: Floats, multipliers: Floats, among: int) -> tuple[Floats, Floats]:
    """Return feasible, nonsingular weights that are nearly all on the best rows by `phi`, and their multipliers."""
    if not sub.region.n_limits:
        return _anchored(sub, phi, among), multipliers
    region = sub.region
    step = 30 * region.caps.max() / max(float(phi.std()), 1e-3 * float(phi.max()), 1e-300)
    u, multipliers = projected(region, step * phi, step * multipliers)
    # While some direction has little information, move weight to the rows that have most of it.
    for _ in range(len(sub.base) + 2):
        values, vectors = np.linalg.eigh(sub.information(u))
        if values[0] > 1e-3:
            break
        weak = np.sqrt(sensitivity(sub.factors, vectors[:, values <= max(1e-10, 10 * values[0])]))
        weak /= max(weak.max(), 1e-300)
        if values[0] < 1e-9 and isinstance(region, Polytope):  # only the linear programme is sure to find any
            other = projected(region, region.elastic(weak * weak, 1e3)[0], 0 * multipliers)[0]
        else:
            other = projected(region, u + region.caps.max() * weak, 0 * multipliers)[0]
        u = (u + other) / 2
    if np.linalg.eigvalsh(sub.information(u))[0] < 1e-11:
        raise UnidentifiedError
    return u, multipliers / step


class UnidentifiedError(InputError):
    def __str__(self) -> str:
        return "The constraints shut out all the rows that identify some parameter: loosen them, or drop that term."


def projected(region: CappedSimplex, point: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """Return the nearest feasible weights and their multipliers, or failing that a vertex in that direction."""
    found = region.nearest(point, guess)
    if found is None and isinstance(region, Polytope) and region.violation(region.project(point)) > 1e-8:
        size = max(float(np.abs(point).max()), 1e-300)
        u, multipliers, _ = region.elastic(point / size, 1e5)
        return u, size * multipliers
    return found or (region.project(point), guess)


def _anchored(sub: Subproblem, phi: Floats, among: int) -> Floats:
    """Fill the best rows, and put a little weight on some of the first `among`."""
    region, anchors = sub.region, _anchors(sub, among)
    support, weights = region.vertex(phi)
    u = np.zeros(len(phi))
    u[support] = weights
    u[anchors] = np.maximum(u[anchors], np.minimum(region.caps[anchors], 0.05 * region.total / len(anchors)))
    # The weakest of the best rows make room, so that the others stay at their caps.
    excess = u.sum() - region.total
    givers = support[::-1]
    spare = np.where(np.isin(givers, anchors), 0.5, 1.0) * u[givers]
    u[givers] -= np.clip(excess - (np.cumsum(spare) - spare), 0.0, spare)
    return u


def _anchors(sub: Subproblem, among: int) -> Ints:
    """Return a few of the first `among` rows, spread evenly, that span what all the rows do."""
    d = len(sub.base)
    spread = np.unique((np.arange(min(among, 40 + 4 * d)) * _GOLDEN % 1 * among).astype(np.intp))
    singular = np.linalg.svd(flat(sub.factors[spread]), compute_uv=False)
    if len(singular) == d and singular[-1] > 1e-2 * singular[0]:
        return spread
    return np.union1d(spread, spanning_rows(sub.factors, np.zeros((0, d))))
