"""Starting weights that are nonsingular, even where the best rows are all alike."""

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.information import flat
from cvxbmal.core.rank import spanning_rows
from cvxbmal.solvers.subproblem import Subproblem

_GOLDEN = (5**0.5 - 1) / 2


def cold_start(sub: Subproblem, phi: Floats, among: int) -> Floats:
    """Return nonsingular weights: nearly all on the best rows by `phi`, and a little on some of the first `among`."""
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
