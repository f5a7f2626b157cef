"""Bounding and splitting many boxes low ≤ u ≤ high at once, as the rows of a few arrays.

The dual bound holds at any weights and multipliers, so no box is solved accurately. Projected gradient steps go on only
until its bound passes the best sample, or its value is so low that it must be split.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from cvxbmal.core.arrays import EPS, TINY, Bools, Floats, Ints
from cvxbmal.core.feasible.limits import EXACT, dense
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.relaxed.subproblem import Subproblem

# Correctness: it keeps a singular box's M invertible. The tangent there is as true a bound as any other.
_RIDGE = 1e-8
# Correctness: a bound is lowered by this many rounding errors for each unit of the size of its dual matrix.
_ROUNDINGS = 64

# The rest only tune speed.
# A box gets at most so many steps before it is split.
_MOST_STEPS = 30
# Steps follow a criterion with at most this p.
_SMOOTH_P = 30.0
# A step may grow by at most this factor.
_MOST_GROWTH = 4.0
# A projection takes at most so many Newton steps, and ends when the total is met to within this.
_PROJECTION_STEPS, _TOTAL_MISS = 12, 1e-6
# Each row's information is tabulated if that takes at most so many numbers.
_MOST_TABULATED = 2e7
# A multiplier moves by this share of its Newton step, in which a row at a bound counts for this much.
_DUAL_STEP, _RESTING = 0.2, 0.3
# A move changes a typical row's charge by at most this share of a chosen row's sensitivity.
_MOST_DUAL_MOVE = 0.002


@dataclass(frozen=True)
class Boxes:
    """Boxes, each with the weights, multipliers and step that it starts from, and a log bound on its samples."""

    low: Floats
    high: Floats
    u: Floats
    multipliers: Floats
    step: Floats
    bound: Floats

    @staticmethod
    def root(low: Floats, high: Floats, u: Floats, multipliers: Floats, bound: float) -> "Boxes":
        return Boxes(low[None], high[None], u[None], multipliers[None], np.zeros(1), np.array([bound]))

    def __len__(self) -> int:
        return len(self.bound)

    def __getitem__(self, which: Ints | Bools | slice) -> "Boxes":
        return Boxes(*(getattr(self, each.name)[which] for each in fields(self)))

    @staticmethod
    def joined(parts: list["Boxes"]) -> "Boxes":
        return Boxes(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(Boxes)))


class Waiting:
    """The open boxes, in bundles of like bounds, so that the best bundle is a batch of the best boxes."""

    def __init__(self, root: Boxes, size: int) -> None:
        self._bundles, self._size, self.count = [root], size, 1

    @property
    def bound(self) -> float:
        return min((float(each.bound[0]) for each in self._bundles), default=np.inf)

    def take(self, best_first: bool) -> Boxes:
        if best_first:
            self._bundles.sort(key=lambda each: -each.bound[0])
        parts = [self._bundles.pop()]
        while self._bundles and sum(map(len, parts)) < self._size:
            parts.append(self._bundles.pop())
        self.count -= sum(map(len, parts))
        return Boxes.joined(parts)

    def add(self, boxes: Boxes) -> None:
        order, size = np.argsort(boxes.bound), max(1, self._size // 4)
        self._bundles += [boxes[order[start : start + size]] for start in range(0, len(boxes), size)][::-1]
        self.count += len(boxes)


class Brancher:
    """Bounds and splits the boxes of one subproblem."""

    def __init__(self, sub: Subproblem, slack: float) -> None:
        self._sub, self._slack, self._total = sub.with_ridge(_RIDGE), slack, round(sub.region.total)
        self._base, m, region = sub.base, len(sub.factors), sub.region
        tabulated = m * sub.base.size <= _MOST_TABULATED
        self._table = sub.criterion.informations(sub.factors).reshape(m, -1) if tabulated else None
        self._region = region if isinstance(region, Polytope) else None
        self._A = np.zeros((m, 0)) if self._region is None else dense(self._region.A)
        self._least_spread = np.maximum(self._A.var(axis=0), EPS)

    def children(self, boxes: Boxes, cutoff: float, monitor: Monitor) -> tuple[Boxes, Floats]:
        """Return what is left of the boxes, each cut in two, and any whole samples met that seem to beat the cutoff."""
        boxes = boxes[(boxes.bound < cutoff) & self._may_hold_a_sample(boxes)]
        boxes = replace(boxes, u=self._projected(boxes.u, boxes))
        undecided, leaves, last = [boxes[:0]], [boxes.low[:0]], None
        for steps in range(1, _MOST_STEPS + 1):
            if not len(boxes):
                break
            boxes, values, ascent = self._priced(boxes, cutoff)
            alive = (boxes.bound < cutoff) & self._may_hold_a_sample(boxes)
            least, most = (side.sum(axis=1) == self._total for side in (boxes.low, boxes.high))
            leaves += [boxes.low[alive & least], boxes.high[alive & most & ~least]]
            alive &= ~(least | most)
            hopeless = (values < cutoff) | (steps == _MOST_STEPS) | monitor.out_of_time
            boxes = replace(boxes, step=self._step(boxes, ascent, last))
            undecided.append(boxes[alive & hopeless])
            going = alive & ~hopeless
            boxes, last = boxes[going], (boxes.u[going], ascent[going])
            boxes = replace(boxes, u=self._projected(boxes.u + boxes.step[:, None] * last[1], boxes))
        boxes = Boxes.joined(undecided)
        whole = np.clip(np.round(boxes.u), boxes.low, boxes.high)
        return self._halves(boxes), self._promising(
            np.concatenate([*leaves, whole[whole.sum(axis=1) == self._total]]), cutoff
        )

    def _matrices(self, u: Floats) -> Floats:
        if self._table is None:
            return np.array([self._sub.information(each) for each in u])
        return self._sub.base + (u @ self._table).reshape(len(u), *self._base.shape)

    def _priced(self, boxes: Boxes, cutoff: float) -> tuple[Boxes, Floats, Floats]:
        """Return the boxes with the bounds and the narrowing that their tangents give, their values, and the ascent."""
        sub, low, high, multipliers = self._sub, boxes.low, boxes.high, boxes.multipliers
        values, duals, floors = sub.criterion.tangents(self._matrices(boxes.u), _SMOOTH_P)
        flat = duals.reshape(len(boxes), -1)
        if self._table is None:
            scores = np.array([sub.criterion.paired(sub.factors, dual) for dual in duals])
        else:
            scores = flat @ self._table.T
        totals = flat @ self._base.ravel() + _ROUNDINGS * EPS * np.abs(flat).sum(axis=1)
        if (region := self._region) is not None:
            rate, used = np.maximum(self._dual_rates(boxes, scores), TINY), boxes.u @ self._A
            pushed = multipliers + rate * used
            wanted = pushed - np.clip(pushed, rate * region.lower, rate * region.upper)
            # One wild step of the weights must not throw the multipliers, which take long to come back.
            most = _MOST_DUAL_MOVE / max(self._total, 1) / np.sqrt(self._least_spread)
            multipliers = region.admissible(multipliers + np.clip(wanted - multipliers, -most, most))
            sides = np.where(multipliers > 0, region.upper, np.where(multipliers < 0, region.lower, 0.0))
            scores -= multipliers @ self._A.T
            totals += np.vecdot(multipliers, sides) + 2 * EXACT * np.abs(multipliers) @ (
                self._total * np.abs(self._A).max(axis=0) + 1
            )
            values = values + np.vecdot(multipliers, used - sides)

        order = np.argsort(np.where(high > low, -scores, np.inf), axis=1)
        filled = np.cumsum(np.take_along_axis(high - low, order, axis=1), axis=1)
        last = np.argmax(filled >= (self._total - low.sum(axis=1))[:, None], axis=1)
        everyone = np.arange(len(boxes))
        excess = scores - (level := scores[everyone, order[everyone, last]])[:, None]
        totals += level * self._total + np.vecdot(np.where(excess > 0, high, low), excess)
        with np.errstate(all="ignore"):
            bounds = np.where(totals > 0, floors - np.log(totals) - self._slack, np.inf)
            leeway = np.floor((totals * -np.expm1(np.minimum(bounds - cutoff, 0.0)))[:, None] / (np.abs(excess) + TINY))
        low, high = (
            np.where(excess > 0, np.maximum(low, high - leeway), low),
            np.where(excess < 0, np.minimum(high, low + leeway), high),
        )
        return Boxes(low, high, boxes.u, multipliers, boxes.step, np.maximum(boxes.bound, bounds)), values, excess

    def _dual_rates(self, boxes: Boxes, scores: Floats) -> Floats:
        """Return how far each multiplier moves for a unit of miss: a share of what the free rows would need."""
        curvature = self._sub.size * np.square(np.vecdot(boxes.u, scores) / max(self._total, 1))
        free = (boxes.high > boxes.low) * (_RESTING + ((boxes.u > boxes.low) & (boxes.u < boxes.high)))
        spread = free @ np.square(self._A) - np.square(free @ self._A) / (free.sum(axis=1, keepdims=True) + TINY)
        return _DUAL_STEP * curvature[:, None] / np.maximum(spread, self._least_spread)

    def _step(self, boxes: Boxes, ascent: Floats, last: tuple[Floats, Floats] | None) -> Floats:
        """Return Barzilai and Borwein's step, or at first one that the curvature suggests."""
        if last is None:
            return np.where(boxes.step > 0, boxes.step, max(self._total, 1) ** 2 / self._sub.size / 2)
        move = boxes.u - last[0]
        curvature = np.vecdot(move, last[1] - ascent)
        step = np.minimum(np.vecdot(move, move) / np.maximum(curvature, TINY**0.5), _MOST_GROWTH * boxes.step)
        return np.where(curvature > 0, step, boxes.step)

    def _projected(self, points: Floats, boxes: Boxes) -> Floats:
        """Return the nearest weights in each box that have the total, by Newton's method within a bracket.

        `CappedSimplex.project` takes one point to the last digit. Here a thousand share each step, and may miss the
        total a little, since a bound holds at any weights.
        """
        low, high, shift = boxes.low, boxes.high, np.zeros(len(boxes))
        least, most = (points - high).min(axis=1, initial=0.0), (points - low).max(axis=1, initial=0.0)
        for _ in range(_PROJECTION_STEPS):
            moved = points - shift[:, None]
            u = np.minimum(np.maximum(moved, low), high)
            excess = u.sum(axis=1) - self._total
            if np.abs(excess).max(initial=0.0) < _TOTAL_MISS:
                break
            least, most = np.where(excess > 0, shift, least), np.where(excess < 0, shift, most)
            guess = shift + excess / np.maximum(np.count_nonzero(u == moved, axis=1), 1)
            shift = np.where((guess >= least) & (guess <= most), guess, (least + most) / 2)
        return u

    def _may_hold_a_sample(self, boxes: Boxes) -> Bools:
        left, spans = self._total - boxes.low.sum(axis=1), boxes.high - boxes.low
        possible = (left >= 0) & (spans.sum(axis=1) >= left)
        if (region := self._region) is not None:
            used, margin = boxes.low @ self._A, EXACT * (1 + np.abs(self._A).max(axis=0) * self._total)
            rise = np.minimum(spans @ np.maximum(self._A, 0), left[:, None] * np.maximum(self._A.max(axis=0), 0))
            fall = np.minimum(spans @ np.maximum(-self._A, 0), left[:, None] * np.maximum(-self._A.min(axis=0), 0))
            possible &= np.all((used - fall <= region.upper + margin) & (used + rise >= region.lower - margin), axis=1)
        return possible

    def _halves(self, boxes: Boxes) -> Boxes:
        """Cut each box across the weight whose two halves promise to lose most."""
        u, everyone = np.clip(boxes.u, boxes.low, boxes.high), np.arange(len(boxes))
        part = u - np.floor(u)
        row = np.where(boxes.high > boxes.low, part * part * (1 - part) + EPS * (u - boxes.low), -1.0).argmax(axis=1)
        cut = np.minimum(np.floor(u[everyone, row]), boxes.high[everyone, row] - 1)
        high, low = boxes.high.copy(), boxes.low.copy()
        high[everyone, row], low[everyone, row] = cut, cut + 1
        return Boxes.joined([replace(boxes, high=high), replace(boxes, low=low)])

    def _promising(self, samples: Floats, cutoff: float) -> Floats:
        if self._region is not None:
            samples = samples[[self._region.violation(each) <= 2 * EXACT for each in samples]]
        if not len(samples):
            return samples
        values = self._sub.criterion.tangents(self._matrices(samples), _SMOOTH_P)[0]
        order = np.argsort(values)
        return samples[order[values[order] < cutoff + self._slack]]
