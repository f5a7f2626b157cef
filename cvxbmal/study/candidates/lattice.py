"""The combinations of levels that meet some conditions, found without making those that cannot.

Factors are added one at a time. Linear conditions give each partial setting the interval in which its next factor must
lie, so a mixture of many components costs about as much as its own points do. The same walk, on a sample of the partial
settings at each stage, tells a grid's size before it is made (Knuth, 1975).
"""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.study.candidates.axes import FINEST, Axis
from cvxbmal.study.candidates.conditions import ROUNDING, Comparison, Condition

_SIGNS = {operator.le: [1], operator.lt: [1], operator.ge: [-1], operator.gt: [-1], operator.eq: [1, -1]}
_BLOCK_ENTRIES, _SAMPLE = 1 << 20, 10_000


@dataclass(frozen=True)
class Walk:
    """Settings that were found, or a sample of them.

    Attributes:
        size: How many there are. It is an estimate if it is more than are held.
        work: The most partial settings that one stage had to try.
    """

    points: Floats
    size: float
    work: float


@dataclass(frozen=True, eq=False)
class Region:
    """Conditions, and the axes that they use."""

    axes: Sequence[Axis]
    conditions: Sequence[Condition]

    @cached_property
    def ends(self) -> Floats:
        return np.array([[axis.low for axis in self.axes], [axis.high for axis in self.axes]], np.float64)

    @cached_property
    def equalities(self) -> list[Comparison]:
        return [each.linear for each in self.conditions if each.linear and each.is_equality]

    @cached_property
    def dependent(self) -> dict[int, Comparison]:
        """For each independent equality, the factor that makes up the rest: its widest, by Gauss's elimination."""
        found, pivots = {}, dict[int, Any]()
        for equality in self.equalities:
            line = equality.line
            for j, pivot in pivots.items():
                line = line - line[j] * pivot
            ranges = [(j, axis) for j, axis in enumerate(self.axes) if axis.is_range and line[j]]
            if ranges:
                *_, j = max((not axis.is_set, abs(line[j]) * (axis.high - axis.low), j) for j, axis in ranges)
                found[j], pivots[j] = equality, line / line[j]
        return found

    @property
    def is_regular(self) -> bool:
        """Whether each equality trades a step of one factor for a step of any other, as on a simplex lattice."""
        seen = set[int]()
        for equality in self.equalities:
            terms = [(c, axis) for c, axis in zip(equality.line, self.axes, strict=False) if c]
            steps = {abs(c) * axis.step if axis.is_range else 0 for c, axis in terms}
            rest = equality.line[-1] + sum(c * axis.low for c, axis in terms)
            if len(steps) != 1 or 0 in steps or rest % steps.pop() or seen & equality.used:
                return False
            seen |= equality.used
        return True

    def narrowed(self) -> "Region":
        """Return it with each range cut to what the linear conditions leave, so that its levels span just that.

        An inequality cuts only a range whose levels are ours to choose, by much, and at round numbers.
        """
        axes = list(self.axes)
        for linear in [each.linear for each in self.conditions if each.linear and each.linear.test in _SIGNS] * 2:
            signs, (least, most) = _SIGNS[linear.test], extremes(linear, axes)
            below, above = (-least if 1 in signs else most - least), (most if -1 in signs else most - least)
            for j, (c, axis) in enumerate(zip(linear.line, axes, strict=False)):
                if not (c and axis.is_range and min(below, above) >= 0):
                    continue
                up, down = (below / c, above / c) if c > 0 else (-above / c, -below / c)
                low, high = max(axis.low, axis.high - down), min(axis.high, axis.low + up)
                if len(signs) == 2:
                    axes[j] = replace(axis, low=low, high=high)
                elif not axis.is_set and FINEST * max(-low, high) < high - low < (axis.high - axis.low) / 4:
                    unit = Fraction(10) ** math.floor(math.log10((high - low) / 4))
                    low, high = math.floor(low / unit) * unit, math.ceil(high / unit) * unit
                    axes[j] = replace(axis, low=max(axis.low, low), high=min(axis.high, high))
        return replace(self, axes=axes)

    def holds(self, points: Floats) -> Bools:
        kept = np.all((points >= self.ends[0]) & (points <= self.ends[1]), axis=1)
        for condition in self.conditions:
            if kept.any():
                kept[kept] = condition.holds(points[kept])
        return kept

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        """A and b, with A x ≤ b for every point that meets the linear conditions, or ties."""
        linear = [each.linear for each in self.conditions if each.linear]
        lines = [sign * each.coefficients for each in linear for sign in _SIGNS.get(each.test, ())]
        A, b = np.hsplit(np.reshape(lines, (len(lines), len(self.axes) + 1)), [-1])
        return A, 4 * ROUNDING * (np.abs(A) @ np.abs(self.ends).max(axis=0) + np.abs(b[:, 0])) - b[:, 0]

    def nearly_holds(self, points: Floats) -> Bools:
        A, b = self._limits
        return np.all(points @ A.T <= b, axis=1)

    def walk(self, levels: Mapping[int, Floats], sampled: bool = False) -> Walk:
        """Return the combinations of these axes' levels that the others, which are left at 0, may yet complete."""
        (A, b), k = self._limits, len(self.axes)
        least, left = np.minimum(A * self.ends[0], A * self.ends[1]), np.ones(k, bool)
        points, weight, work, rng = np.zeros((1, k)), 1.0, 1.0, np.random.default_rng(0)
        for j, unsorted in levels.items():
            left[j], values, c = False, np.sort(unsorted), A[:, j]
            room = b - least[:, left].sum(axis=1) - points @ A.T
            first = np.searchsorted(values, (room[:, c < 0] / c[c < 0]).max(axis=1, initial=-np.inf))
            last = np.searchsorted(values, (room[:, c > 0] / c[c > 0]).min(axis=1, initial=np.inf), "right")
            stops = np.cumsum(np.maximum(last - first, 0))
            total, step = int(stops[-1]) if len(stops) else 0, max(1, _BLOCK_ENTRIES // k)
            work = max(work, weight * total)
            blocks = (np.arange(start, min(start + step, total)) for start in range(0, total, step))
            if sampled and total > _SAMPLE:
                blocks, weight = (rng.integers(total, size=_SAMPLE) for _ in range(1)), weight * total / _SAMPLE
            due = [each for each in self.conditions if j in each.code.used and not left[list(each.code.used)].any()]
            found = [points[:0]]
            for places in blocks:
                rows = np.searchsorted(stops, places, "right")
                block = points[rows]
                block[:, j] = values[last[rows] - (stops[rows] - places)]
                for condition in due:
                    block = block[condition.holds(block)] if len(block) else block
                found.append(block)
            points = np.concatenate(found)
        return Walk(points, weight * len(points), work)

    def levels(self, but: Any) -> dict[int, Floats]:
        return {j: axis.levels for j, axis in enumerate(self.axes) if j not in but}


def extremes(comparison: Comparison, axes: Sequence[Axis]) -> tuple[Fraction, Fraction]:
    """Return the least and the greatest gap of a linear comparison, within the ranges."""
    terms = [(c * axis.low, c * axis.high) for c, axis in zip(comparison.line, axes, strict=False)]
    return comparison.line[-1] + sum(map(min, terms)), comparison.line[-1] + sum(map(max, terms))
