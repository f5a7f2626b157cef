"""Which rows a round holds, and the weights that it starts from. All of this only tunes speed."""

import math
from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import TINY, Floats, Ints, largest
from cvxbmal.core.errors import UnidentifiedError
from cvxbmal.core.linalg.information import information
from cvxbmal.core.linalg.rank import spanning_rows
from cvxbmal.solvers.aims.path import Found
from cvxbmal.solvers.aims.program import Program
from cvxbmal.solvers.aims.restricted import Restricted

# A band of so many rows, and so many more for each parameter, is held beyond those with weight.
_BAND, _BAND_PER_PARAMETER = 60, 8
# The first round holds so many bands, and room for this multiple of the least total. A smaller pool is held whole.
_FIRST_BANDS, _FIRST_ROOM = 4, 1.5
# Its weight is spread over at least so many rows for each parameter.
_ROWS_PER_PARAMETER = 6
# A round takes in at most so many rows for each that has weight.
_GROWTH = 2
# The first total is sought in at most so many steps of this factor, with no weight above this share of its cap.
_MOST_SCALINGS, _SCALING, _FULLEST = 20, 8.0, 0.7
# A few of a sample's rows span it well enough if, as many times over as it has rows, they have this much information.
_WELL_SPANNED = 1e-2
# The cut for the best rows is guessed from so many scores, and lowered by so many ranks.
_RANKED, _RANK_MARGIN = 5000, 10


@dataclass(frozen=True)
class Held:
    """Sorted rows, their factors in each matrix, and their weights. Each row stands for `scale` like it."""

    rows: Ints
    factors: list[Floats]
    u: Floats
    scale: float = 1.0


def _band(program: Program) -> int:
    return _BAND + _BAND_PER_PARAMETER * max(each.size for each in program.matrices)


def _factors(program: Program, rows: Ints) -> list[Floats]:
    return [each.problem.pool.take(rows) for each in program.matrices]


def spanning(program: Program) -> Ints:
    """Return a few rows that keep every matrix nonsingular."""
    found = []
    for objective in program.matrices:
        sample, whitening = objective.rows, objective.whitening()
        for step in (1 + len(sample) // _band(program), 1):
            factors = whitening.whiten(sample.factors[::step])
            rows = spanning_rows(factors, np.zeros(0)) if factors.any() else np.arange(0)
            if whitening.criterion.exceeds(whitening.prior + information(factors[rows]) * len(sample), _WELL_SPANNED):
                break
        found.append(sample.indices[::step][rows])
    return np.concatenate(found)


def first(program: Program, essential: Ints) -> tuple[Held, float]:
    """Return an even sample with weights to start from, and the size of the objective's terms there."""
    caps, count, available = program.caps, _FIRST_BANDS * _band(program), np.count_nonzero(program.caps)
    while count + len(essential) < available:
        rows = np.random.default_rng(0).integers(len(caps), size=count * len(caps) // available)
        rows = np.union1d(rows[caps[rows] > 0], essential)
        if caps[rows].sum() >= _FIRST_ROOM * program.least:
            break
        count += count // 2
    else:
        rows = np.flatnonzero(caps)
    sub = Restricted(program, rows, factors := _factors(program, rows), np.zeros(len(rows)))
    u, scale = _first_weights(sub, share := available / len(rows)), 1.0
    if share > 1:  # at its full share, all the weight would go to a handful of rows
        spread = _ROWS_PER_PARAMETER * max(each.size for each in program.matrices)
        u = _first_weights(sub, scale := max(1.0, min(share, u.sum() / np.median(caps[rows]) / spread)))
    if (point := sub.at(u)) is None:
        raise UnidentifiedError("", proved=False)
    aims, roots = sub.aims(point), [point.matrices[cone.matrix].W for cone in sub.cones]
    tops = np.array([aims[program.groups == group].max() for group in range(program.groups.max() + 1)])
    size = sub.dual(point, 1.0 * (aims == tops[program.groups]), np.zeros(sub.C.shape[1]), roots)[2]
    return Held(rows, factors, u, scale), size


def _first_weights(sub: Restricted, scale: float) -> Floats:
    """Return weights that spend alike, at the total that misses the bounds least and then suits the objective best."""
    program, prices, caps = sub.program, np.abs(sub.prices).sum(axis=0), _FULLEST * scale * sub.program.caps[sub.rows]
    shape = 1 / np.maximum(prices, np.median(prices) or prices.max() or 1.0)
    shape, (lower, upper) = shape / shape.sum(), program.sides
    wanted = np.maximum(np.maximum(lower, -upper), 0.0) / np.maximum(shape @ np.abs(sub.C), TINY**0.5)
    least = min(float(wanted.max()), program.most)

    def rank(total: float) -> tuple[float, float]:
        if not least <= total <= program.most or (point := sub.at(np.minimum(total * shape, caps))) is None:
            return math.inf, math.inf
        return max(program.miss(aims := sub.aims(point)), 0.0), program.value(aims)

    start = program.most if program.most < math.inf else max(least, 1.0)
    for factor in (1 / _SCALING, _SCALING):
        total, best = start, rank(start)
        for _ in range(_MOST_SCALINGS):
            if not (found := rank(total * factor)) < (0.99 * best[0], best[1]):
                start = total  # if it never turns, the objective has no scale of its own
                break
            total, best = total * factor, found
    return np.minimum(start * shape, caps)


def following(program: Program, held: Held, found: Found, scores: Floats, kept: Ints, gap: float) -> Held:
    """Return the rows that have weight, those `kept`, and the best of the rest. It changes `scores`."""
    rows, band, typical = held.rows, _band(program), found.size / float(found.u.sum())
    own, caps = scores[rows], program.caps[rows]
    is_used = found.u * typical > -own * np.minimum(caps * held.scale, found.u.max())
    filled = found.u / caps  # where rows tie, a barrier spreads the weight over all of them
    count = band + _GROWTH * int(min(np.maximum(filled, 1.0)[is_used].sum(), filled.sum() + band / 2))
    if held.scale == 1:
        kept = np.union1d(kept, rows[is_used])
        scores[rows[is_used]] = -math.inf
    scores[program.caps == 0] = -math.inf
    helping = int(np.count_nonzero(scores > 0))
    new = best_scores(scores, count if held.scale > 1 else min(count, band + helping))
    if helping > count:  # the very best are often all alike, so some are taken from among all that would help
        even = np.arange(0, len(scores), 1 + 2 * helping // count)
        new = np.append(new, even[scores[even] > 0])
    scores[rows] = own
    chosen = np.union1d(kept, new)
    if program.caps[chosen].sum() <= program.least:
        chosen = np.union1d(chosen, rows)
    u, caps = np.full(len(chosen), found.u.sum() / len(chosen) * (held.scale > 1)), program.caps[chosen]
    if held.scale == 1:
        _, before, now = np.intersect1d(rows, chosen, True, True)
        u[now] = found.u[before]
    # On the central path, a weight times its distance from the threshold is the barrier.
    margin = gap * found.size / len(chosen) / np.maximum(np.abs(scores[chosen]), math.sqrt(gap) * typical)
    margin = np.minimum(margin, caps / 4)
    return Held(chosen, _factors(program, chosen), np.clip(u, margin, caps - margin))


def best_scores(scores: Floats, count: int) -> Ints:
    """Return the rows with the largest finite scores. A sample tells about where they start, which saves memory."""
    sample = np.sort(scores[:: (step := 1 + len(scores) // _RANKED)])
    rank = 2 * count // step + _RANK_MARGIN
    rows = np.flatnonzero(scores >= sample[-rank]) if rank < len(sample) else np.arange(0)
    rows = rows if len(rows) >= count else np.arange(len(scores))
    rows = rows[largest(scores[rows], count)]
    return rows[scores[rows] > -math.inf]
