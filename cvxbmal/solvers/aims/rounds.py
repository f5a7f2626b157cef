"""Solving a program on a large pool: solve on a few rows, score them all, and take in those that would help."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InfeasibleError, UnboundedError
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.scans import scorer
from cvxbmal.solvers.aims import working_rows
from cvxbmal.solvers.aims.path import Found, Path
from cvxbmal.solvers.aims.program import BOUNDED, Dual, Program
from cvxbmal.solvers.aims.restricted import Restricted, narrowed
from cvxbmal.solvers.aims.working_rows import Held

# Correctness: a row with no cap is given one, so many times its weight, which is raised for as long as it is felt.
# After so many rises it stands for no cap, and a fall of this share of the objective's terms is no rounding error.
_HEADROOM, _MOST_RISES, _LEAST_FALL = 1e4, 5, 1e-4

# The rest only tune speed: the bound is always that of all the rows.
# There are at most so many rounds, or so many in a row that gain little.
_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 80, 3
# A round aims to cut the gap to this share, or to its square if that is less. A sample leaves about the second gap.
_GAP_FALL, _SAMPLE_GAP = 0.03, 0.3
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
    essential = np.union1d(essential, working_rows.spanning(program))
    held, size = working_rows.first(program, essential)
    room, best, penalty = _Room(float(held.u.mean())), None, _PENALTY * size
    gap, pruned_at, idle, steps, scans = 1.0, math.inf, 0, 0, 0
    may_iterate = True
    while True:
        is_all = len(held.rows) == np.count_nonzero(program.caps) and revise is None
        aim, caps = max(tol / 2, 0.0 if is_all else min(_GAP_FALL * gap, gap**2)), room.caps(program, held)
        sub = Restricted(program, held.rows, held.factors, held.u, may_iterate)
        found = Path(sub, held.u, caps, size, max(gap, aim), penalty).solved(aim, monitor)
        may_iterate = may_iterate and (found.gap <= aim or found.dual.refutes)
        del sub
        steps, scans, size, scores = (
            steps + found.steps,
            scans + 1,
            found.size,
            all_scores(program, found.dual, monitor),
        )
        if found.dual.refutes:
            room.require_hope(program, found.dual, scores, caps)
        else:
            penalty = _PENALTY * max(size, float(found.dual.multipliers[program.groups == BOUNDED].sum()))
        answer = _answer(program, held, found, scores, revise)
        program, gap = answer.program, _SAMPLE_GAP if held.scale > 1 else _gap(answer, scores)
        monitor.stepped("interior", found.steps, len(held.rows), gap)
        is_better = best is None or answer.gap < 0.9 * best.gap
        idle = 0 if is_better else idle + (is_all or (found.gap > gap / 2 and not found.dual.refutes))
        best = answer if best is None or answer.gap <= best.gap else best
        if best.gap <= tol or monitor.out_of_time or scans == _MOST_ROUNDS:
            break
        if room.is_raised(program, held, found, scores, caps):
            gap, idle = 1.0, 0
        if idle > _MOST_IDLE_ROUNDS:
            break
        if prunes := gap < pruned_at / _PRUNING_FALL and not found.dual.refutes:
            pruned_at = gap if held.scale == 1 else pruned_at
        kept = essential if (prunes or held.scale > 1) and not is_all else held.rows
        held = working_rows.following(program, held, found, scores, kept, max(gap, tol))
        del scores
    return replace(best, steps=steps, scans=scans)


class _Room:
    """The caps that are supplied to rows with none. `unit` is the least weight that they are a multiple of."""

    def __init__(self, unit: float) -> None:
        self._unit, self._values = unit, list[float]()

    def caps(self, program: Program, held: Held) -> Floats:
        own, supplied = held.scale * program.caps[held.rows], _HEADROOM * np.maximum(held.u, self._unit)
        return np.minimum(own if program.most < math.inf else np.where(np.isinf(own), supplied, own), 2 * program.most)

    def is_raised(self, program: Program, held: Held, found: Found, scores: Floats, caps: Floats) -> bool:
        """Raise the caps if they were felt. An objective that then falls as fast as ever has no floor."""
        is_open, values = np.isinf(program.caps[held.rows]) & math.isinf(program.most), self._values
        is_felt = found.u > caps / 4 if not found.dual.refutes else scores[held.rows] > 0
        if not np.any(is_open & is_felt):
            return False
        values.append(program.value(found.aims) if found.gap < math.inf else math.nan)
        if len(values) <= _MOST_RISES:
            self._unit *= _HEADROOM**found.dual.refutes
            return True
        if values[-2] - values[-1] > max((values[-3] - values[-2]) / 2, _LEAST_FALL * found.size):
            raise UnboundedError
        return False

    def require_hope(self, program: Program, dual: Dual, scores: Floats, caps: Floats) -> None:
        """Raise an error if the dual refutes the bounds over the whole pool."""
        least = program.bound(dual, scores, program.caps)
        if least == -math.inf and len(self._values) >= _MOST_RISES:
            least = program.bound(dual, scores, np.where(np.isinf(program.caps), caps.max(), program.caps))
        if least > 0:
            raise RefutedError(dual.multipliers, least)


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


def _answer(program: Program, held: Held, found: Found, scores: Floats, revise: Revise | None) -> Answer:
    aims, is_feasible = found.aims, found.gap < math.inf and held.scale == 1
    value = program.value(aims) if is_feasible else math.inf
    bound = -math.inf if found.dual.refutes else program.bound(found.dual, scores, program.caps, value)
    if revise is not None and (revised := revise(program, held.factors, found.u)) is not program:
        program, sub = revised, Restricted(revised, held.rows, held.factors, found.u)
        point = sub.at(found.u)
        assert point is not None
        aims = sub.aims(point)
    return Answer(program, held.rows, found.u, aims, found.dual, scores[held.rows], bound, found.size, is_feasible)


def _gap(answer: Answer, scores: Floats) -> float:
    """Return the gap, up to 1. Where rows with no cap leave no bound, it is as if the total could only double."""
    if answer.bound > -math.inf or not answer.is_feasible:
        return min(answer.gap, 1.0)
    program = replace(answer.program, most=2 * float(answer.u.sum()))
    return min(1.0, abs(answer.value - program.bound(answer.dual, scores, program.caps)) / answer.size)
