"""Solving a program on a large pool: solve on a few rows, score them all, and take in those that would help."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxbmal.core.arrays import Floats, Ints, largest
from cvxbmal.core.errors import InfeasibleError, UnboundedError
from cvxbmal.core.linalg.rank import spanning_rows
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.scans import scorer
from cvxbmal.solvers.aims.path import Found, Path
from cvxbmal.solvers.aims.program import BOUNDED, Dual, Program
from cvxbmal.solvers.aims.restricted import Restricted, narrowed

# Correctness: a row with no cap is given one, so many times its weight, which is raised for as long as it is felt.
# Bounds that are refuted after so many rises count as refuted, and an objective that still falls then has no floor.
_HEADROOM, _MOST_RISES = 1e4, 5

# The rest only tune speed: the bound is always that of all the rows.
_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 80, 3
# The first rows are so many, and so many more for each parameter. A band of as many is kept around the threshold.
_BAND, _BAND_PER_PARAMETER = 60, 12
# A pool of up to so many bands is held whole.
_FEW_BANDS = 3
# The first round aims at this gap. Later ones cut the last by this factor, or to its square if that is less.
_FIRST_GAP, _GAP_FALL = 0.03, 30.0
# A round starts at a barrier that leaves this share of the last gap, but no more than the second.
_START_SHARE, _MOST_START_GAP = 0.5, 0.3
# Rows are let go each time that the gap has fallen by this factor. In between the set only grows, so it cannot cycle.
_PRUNING_FALL = 2.0
# The first penalty is so many times the objective's terms, or the last multipliers of the bounds.
_PENALTY = 4.0


class RefutedError(InfeasibleError):
    """No weights meet the bounded aims: the sum of those at these multipliers is at least `least`, which is above 0."""

    def __init__(self, multipliers: Floats, least: float) -> None:
        super().__init__("No weights meet all the bounds: loosen one.")
        self.multipliers, self.least = multipliers, least


@dataclass(frozen=True)
class Answer:
    """Weights u on some `rows`, each aim there, and a `bound` on the objective over the whole pool.

    Attributes:
        scores: Those of `rows` at the `dual` that gives the bound.
        size: That of the objective's terms.
        is_feasible: Whether the weights meet every bound and limit.
    """

    program: Program
    rows: Ints
    u: Floats
    aims: Floats
    dual: Dual
    scores: Floats
    bound: float
    size: float
    is_feasible: bool
    steps: int = 0
    scans: int = 0

    @property
    def value(self) -> float:
        return self.program.value(self.aims)

    @property
    def gap(self) -> float:
        return (self.value - self.bound) / self.size if self.is_feasible else math.inf


Revise = Callable[[Program, list[Floats], Floats], Program]
"""Given each matrix's factors and their weights, returns the program with any more aims that matter there, last."""


def minimise(program: Program, essential: Ints, tol: float, monitor: Monitor, revise: Revise | None = None) -> Answer:
    """Return weights within `tol` of the best, or the best found. The limits can be met on the `essential` rows."""
    band = _BAND + _BAND_PER_PARAMETER * max(each.size for each in program.matrices)
    essential = np.union1d(essential, _spanning(program))
    rows = _first_rows(program, essential, band)
    factors = [each.problem.pool.take(rows) for each in program.matrices]
    u, size = _first_weights(program, rows, factors)
    unit, rises, penalty = float(u.mean()), 0, _PENALTY * size
    best, gap, pruned_at, idle, steps, scans = None, 1.0, math.inf, 0, 0, 0
    for _ in range(_MOST_ROUNDS):
        is_whole = len(rows) == np.count_nonzero(program.caps) and revise is None
        aim = tol / 2 if is_whole else max(tol / 2, min(gap / _GAP_FALL, gap**2))
        supplied = np.minimum(2 * program.most, _HEADROOM * np.maximum(u, unit))
        caps = np.where(np.isfinite(program.caps[rows]), program.caps[rows], supplied)
        caps = np.minimum(caps, 2 * program.most)
        start = min(_START_SHARE * gap, _MOST_START_GAP)
        path = Path(Restricted(program, rows, factors, u), u, caps, size, max(start, aim), penalty)
        found = path.solved(aim, monitor)
        steps, scans, size, dual = steps + found.steps, scans + 1, found.size, found.dual
        scores = all_scores(program, dual, monitor)
        is_felt = bool(np.any((caps < np.minimum(program.caps[rows], program.most)) & (found.u > caps / 4)))
        if dual.refutes:
            _require_hope(program, dual, scores, caps, rises)
            answer = Answer(program, rows, found.u, found.aims, dual, found.scores, -math.inf, size, False)
            gap, is_felt = 1.0, not (np.delete(scores, rows) > 0).any() or is_felt
        else:
            answer = _answer(program, rows, factors, found, scores, revise)
            program, gap = answer.program, min(answer.gap, _nearly(answer, scores))
            idle = 0 if best is None or answer.gap < best.gap * 0.9 else idle + (found.gap > gap / 2)
            best = answer if best is None or answer.gap <= best.gap else best
            penalty = _PENALTY * max(size, float(dual.multipliers[program.groups[: len(found.aims)] == BOUNDED].sum()))
        monitor.stepped("interior", found.steps, len(rows), gap)
        if best is not None and (best.gap <= tol or (idle > _MOST_IDLE_ROUNDS and not is_felt)):
            break
        if monitor.out_of_time:
            break
        if is_felt:
            unit, rises, gap = unit * _HEADROOM**dual.refutes, rises + 1, 1.0
            if rises > _MOST_RISES + 1:
                if best is not None and best.value < -size / 4:
                    raise UnboundedError
                break
        if prunes := gap < pruned_at / _PRUNING_FALL and not dual.refutes:
            pruned_at = gap
        rows, u = _next_rows(program, rows, found, scores, essential if prunes else rows, band, min(gap, 1.0))
        del scores
        factors = [each.problem.pool.take(rows) for each in program.matrices]
    return replace(best or answer, steps=steps, scans=scans)


def all_scores(program: Program, dual: Dual, monitor: Monitor) -> Floats:
    scores = -program.limits.shift(dual.charges[1:]) if program.limits else np.zeros(len(program.caps))
    scores -= dual.charges[0]
    for aim, prices in program.prices.items():
        scores -= dual.multipliers[aim] * prices
    for matrix, objective in enumerate(program.matrices):
        roots = [B for B, term in zip(dual.roots, program.terms, strict=True) if term.matrix == matrix]
        score = scorer(pool := objective.problem.pool, narrowed(np.hstack(roots)))
        for rows, part in pool.scan(lambda rows, factors, score=score: (rows, score(rows, factors))):  # type: ignore[misc]
            scores[rows.start : rows.stop] += part
            monitor.report("Scanning the pool", rows.stop / len(pool))
    return scores


def _answer(
    program: Program, rows: Ints, factors: list[Floats], found: Found, scores: Floats, revise: Revise | None
) -> Answer:
    aims, value = found.aims, program.value(found.aims) if found.gap < math.inf else math.inf
    bound = program.bound(found.dual, scores, program.caps, value)
    if revise is not None and (revised := revise(program, factors, found.u)) is not program:
        program, sub = revised, Restricted(revised, rows, factors, found.u)
        point = sub.at(found.u)
        assert point is not None
        aims = sub.aims(point)
    return Answer(program, rows, found.u, aims, found.dual, scores[rows], bound, found.size, found.gap < math.inf)


def _nearly(answer: Answer, scores: Floats) -> float:
    """Return about the gap, where rows with no cap leave no bound: as if each could take all the weight there is."""
    if math.isfinite(answer.bound):
        return 1.0
    program = replace(answer.program, most=2 * float(answer.u.sum()))
    return min(1.0, abs(answer.value - program.bound(answer.dual, scores, program.caps)) / answer.size)


def _require_hope(program: Program, dual: Dual, scores: Floats, caps: Floats, rises: int) -> None:
    """Raise an error if the dual refutes the bounds over the whole pool."""
    least = program.bound(dual, scores, program.caps)
    if least == -math.inf and rises >= _MOST_RISES:
        least = program.bound(dual, scores, np.where(np.isinf(program.caps), caps.max(), program.caps))
    if least > 0:
        raise RefutedError(dual.multipliers, least)


def _spanning(program: Program) -> Ints:
    """Return a few rows that keep every matrix nonsingular."""
    found = []
    for objective in program.matrices:
        sample = objective.rows
        found.append(sample.indices[spanning_rows(objective.whitening().whiten(sample.factors), np.zeros(0))])
    return np.concatenate(found)


def _first_rows(program: Program, essential: Ints, band: int) -> Ints:
    """Return an even sample with room for twice the least total, or all the rows if they are few."""
    if np.count_nonzero(program.caps) <= _FEW_BANDS * band + len(essential):
        return np.flatnonzero(program.caps)
    available, count = np.flatnonzero(program.caps), 2 * band
    while True:
        rows = available[np.unique(np.random.default_rng(0).integers(len(available), size=count))]
        if count > len(available):
            return available
        if program.caps[rows].sum() >= 1.5 * program.least:
            return np.union1d(rows, essential)
        count += count // 2


def _first_weights(program: Program, rows: Ints, factors: list[Floats]) -> tuple[Floats, float]:
    """Return weights that spend alike, at the scale that suits the aims best, and the size of the objective there."""
    prices, caps = (
        sum((np.abs(each[rows]) for each in program.prices.values()), np.zeros(len(rows))),
        program.caps[rows],
    )
    shape = 1 / np.maximum(prices, np.median(prices) or prices.max() or 1.0)
    shape, sub = shape / shape.sum(), Restricted(program, rows, factors, np.zeros(len(rows)))

    def weights(total: float) -> Floats:
        return np.minimum(total * shape, caps * 0.7)

    def rank(total: float) -> tuple[float, float]:
        if not program.least <= total <= program.most or (point := sub.at(weights(total))) is None:
            return math.inf, math.inf
        return max(program.miss(aims := sub.aims(point)), 0.0), program.value(aims)

    total = program.most if program.most < math.inf else max(program.least, 1.0)
    best = rank(total)
    for factor in (1 / 8, 8):
        for _ in range(20):
            if not (found := rank(total * factor)) < (0.99 * best[0] if best[0] else 0.0, best[1]):
                break
            total, best = total * factor, found
    if (point := sub.at(u := weights(total))) is None:
        raise np.linalg.LinAlgError("The starting weights are singular.")
    aims, cones = sub.aims(point), [point.matrices[cone.matrix].W for cone in sub.cones]
    worst = [aims[j] == aims[program.groups == group].max() for j, group in enumerate(program.groups)]
    return u, sub.dual(point, np.array(worst, dtype=float), np.zeros(sub.C.shape[1]), cones)[2]


def _next_rows(
    program: Program, rows: Ints, found: Found, scores: Floats, kept: Ints, band: int, gap: float
) -> tuple[Ints, Floats]:
    """Return the rows for the next round, and weights for them that are as far from their bounds as the gap is wide."""
    own, caps = scores[rows], program.caps[rows]
    typical = found.size / float(found.u.sum())
    is_used = found.u * typical > -own * np.minimum(caps, found.u.max())
    used = int(np.count_nonzero(is_used))
    scores[rows] = -math.inf
    scores[program.caps == 0] = -math.inf
    gaining = np.flatnonzero(scores > 0)
    count = band + min(len(gaining), used)
    if len(gaining) > count:  # the very best are often all alike, so some are taken from among all that would help
        new = np.append(gaining[largest(scores[gaining], count)], gaining[:: 1 + 2 * len(gaining) // band])
    else:
        scores[rows[~is_used]] = own[~is_used]
        new = largest(scores, count)
        new = new[scores[new] > -math.inf]
    scores[rows] = own
    chosen = np.union1d(np.union1d(rows[is_used], kept), new)
    u, (_, old, at) = np.zeros(len(chosen)), np.intersect1d(rows, chosen, True, True)
    u[at], caps = found.u[old], program.caps[chosen]
    # On the central path, a weight times its distance from the threshold is the barrier.
    barrier = min(_START_SHARE * gap, _MOST_START_GAP) * found.size / len(chosen)
    margin = np.minimum(barrier / np.maximum(np.abs(scores[chosen]), math.sqrt(gap) * typical), caps / 4)
    return chosen, np.clip(u, margin, caps - margin)
