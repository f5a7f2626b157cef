"""A grid's factors and their levels. Ends are held as the typed decimals, so 0.1 + 0.2 gives the level 0.3."""

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, whole_number
from cvxbmal.core.errors import InputError, suggest

# Levels that are much closer than this share of their size could not be told apart by a condition.
FINEST = 1e-10


@dataclass(frozen=True, eq=False)
class Axis:
    """One factor. A point holds a number for it: its value, or for a category its place in the list.

    Attributes:
        listed: Its values, unless it is a range.
        steps: Into how many equal parts a range is cut.
        is_set: Whether the user gave its levels, or their number.
        window: The part of a range outside which no level is wanted.
    """

    name: str
    low: Fraction
    high: Fraction
    listed: pd.Index | None = None
    is_number: bool = True
    steps: int = 2
    is_set: bool = True
    window: tuple[float, float] | None = None

    @property
    def is_range(self) -> bool:
        return self.listed is None and self.low < self.high

    @property
    def step(self) -> Fraction:
        return (self.high - self.low) / self.steps

    @property
    def _places(self) -> range:
        if self.window is None or not self.is_range:
            return range(self.steps + 1 if self.is_range else 1)
        first, last = ((Fraction(end) - self.low) / self.step for end in self.window)
        return range(max(0, math.floor(first)), min(self.steps, math.ceil(last)) + 1)

    @property
    def count(self) -> int:
        return self._places.stop - self._places.start if self.listed is None else len(self.listed)

    @cached_property
    def levels(self) -> Floats:
        """In the order given."""
        if self.listed is not None:
            return self.listed.to_numpy(np.float64) if self.is_number else np.arange(float(self.count))
        below = math.lcm(self.low.denominator, self.step.denominator)
        start, step = int(self.low * below), int(self.step * below)
        return np.fromiter(((start + j * step) / below for j in self._places), np.float64)

    def places(self, points: Floats) -> Any:
        """Return numbers that sort the points into the order of its levels."""
        return points if self.listed is None else pd.Index(self.levels).get_indexer(points)

    def column(self, points: Floats) -> Any:
        return points if self.listed is None else self.listed.take(self.places(points))


def exact(number: Any) -> Fraction:
    return Fraction(str(number))


def axes_of(factors: Any, levels: Any) -> list[Axis]:
    if not isinstance(factors, Mapping) or not factors:
        raise InputError(
            "factors must map each name to a tuple (low, high) or a list of values, and have at least one."
        )
    axes = []
    for name, values in factors.items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A factor's name must be text, not {name!r}.")
        count = levels.get(name) if isinstance(levels, Mapping) else levels
        axes.append(_range(name, values, count) if isinstance(values, tuple) else _listed(name, values))
    ranges = [axis.name for axis in axes if axis.listed is None]
    for name in levels if isinstance(levels, Mapping) else ():
        if name not in ranges:
            hint = "Its values are listed already: leave it out." if name in factors else suggest(str(name), factors)
            raise InputError(f"levels names {name!r}, which is not a range. {hint}")
    return axes


def _range(name: str, ends: tuple[Any, ...], count: Any) -> Axis:
    if len(ends) != 2 or not all(isinstance(end, numbers.Real) and not isinstance(end, bool) for end in ends):
        raise InputError(f"A tuple is a range of two numbers, but {name!r} has {ends!r}: for levels, give a list.")
    if not math.isfinite(float(ends[1]) - float(ends[0])):
        raise InputError(f"The range of {name!r} is from {ends[0]} to {ends[1]}: give finite ends.")
    low, high = map(exact, ends)
    if low >= high:
        remedy = "put the lower end first" if low > high else "to hold it fixed, list that one value"
        raise InputError(f"The range of {name!r} is from {ends[0]} to {ends[1]}: {remedy}.")
    if high - low < FINEST / 10 * max(-low, high):
        raise InputError(f"The range of {name!r} is too narrow for numbers of its size: measure it from its lower end.")
    if count is None:
        return Axis(name, low, high, is_set=False)
    return Axis(name, low, high, steps=whole_number(count, "levels", 2) - 1)


def _listed(name: str, values: Any) -> Axis:
    if isinstance(values, str | bytes | Mapping | Set) or not isinstance(values, Iterable):
        raise InputError(f"Factor {name!r} must be a tuple (low, high) or a list of values, not {values!r}.")
    if isinstance(values, range):
        values = pd.RangeIndex(values)
    elif not all(map(pd.api.types.is_scalar, values := values if hasattr(values, "dtype") else list(values))):
        raise InputError(f"Each level of {name!r} must be one number or word: give a flat list.")
    listed = pd.Index(values)
    if listed.empty or listed.hasnans or (listed.dtype.kind == "f" and np.isinf(listed).any()):
        raise InputError(f"Factor {name!r} has no values, or one that is missing or infinite: correct its list.")
    if listed.has_duplicates:
        twice = listed[listed.duplicated()].tolist()[0]
        raise InputError(f"Factor {name!r} lists {twice!r} twice: list it once. To run a setting again, allow repeats.")
    if listed.dtype.kind == "f" or (listed.dtype.kind in "iu" and max(-int(listed.min()), listed.max()) < 2**53):
        return Axis(name, exact(float(listed.min())), exact(float(listed.max())), listed)
    return Axis(name, Fraction(0), Fraction(len(listed) - 1), listed, is_number=False)
