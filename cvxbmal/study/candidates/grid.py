"""`grid`: how many levels each range gets, and the frame of candidates."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError, announce, listing
from cvxbmal.study.candidates.axes import FINEST, Axis, axes_of
from cvxbmal.study.candidates.conditions import Comparison, conditions_of
from cvxbmal.study.candidates.faces import faces_of, lattice_of
from cvxbmal.study.candidates.lattice import Region, extremes

# The most numbers in a grid, which take 800 MB, and how many times as many may be tried on the way.
_MOST_CELLS, _MOST_TRIED = 10**8, 4
# The steps across one, two and three ranges. Each number of steps is even, for a centre, and gives short decimals.
_FINE_STEPS, _COARSE_STEPS = {1: 100, 2: 40, 3: 20}, (2, 4, 8, 10, 20)
# Default levels give at most so many rows if they can: for up to three ranges, and for more.
_MOST_FINE, _MOST_COARSE = 1_000_000, 20_000
# Steps are shortened, at most so many times, until the region spans this share of them, and fills this share of a box.
_MOST_REFINEMENTS, _LEAST_SPAN, _LEAST_FILL = 12, 0.7, 0.25
# With more than three ranges, faces are left out beyond so many of one kind, or so many settings to try on them.
# A setting on a curved face counts as so many.
_MOST_FACES, _MOST_ON_FACES, _CURVED_EFFORT = 1000, 2_000_000, 10


def grid(
    factors: Mapping[str, Any],
    where: str | Sequence[str] | None = None,
    levels: int | Mapping[str, int] | None = None,
) -> pd.DataFrame:
    """Return a frame of candidate settings for an experiment. The last factor varies fastest.

    Args:
        factors: For each name, a tuple (low, high) or a list of values.
        where: A condition in a formula's language, such as "heat + 2 * time <= 100", or a list of them. An equality
            such as "a + b + c == 1" gives a mixture's lattice.
        levels: How many evenly spaced values each range gets, or a number for each of some ranges. By default there
            are enough for a quadratic in up to three of them, and points on the conditions' boundary are added.
    """
    found = candidates(factors, where, levels)
    announce(found.notes)
    return found.frame


@dataclass(frozen=True)
class Candidates:
    """A grid, the axes that it was made from, and how many of its rows are on a boundary between their levels."""

    frame: pd.DataFrame
    axes: list[Axis]
    n_added: int
    notes: list[str]


@dataclass(frozen=True)
class _Layout:
    """A region, which is crossed with the `free` axes that no condition uses."""

    region: Region
    free: Sequence[Axis]
    comparisons: Sequence[Comparison]

    @property
    def axes(self) -> list[Axis]:
        return [*self.region.axes, *self.free]

    @property
    def dimension(self) -> int:
        return sum(axis.is_range for axis in self.axes) - len(self.region.dependent)

    @property
    def copies(self) -> int:
        return math.prod(axis.count for axis in self.free)

    @property
    def most_rows(self) -> int:
        return _MOST_CELLS // len(self.axes)

    def with_axes(self, axes: Sequence[Axis]) -> "_Layout":
        count = len(self.region.axes)
        return replace(self, region=replace(self.region, axes=axes[:count]), free=axes[count:])

    def with_steps(self, steps: int, even_if_set: bool = False) -> "_Layout":
        return self.with_axes([a if a.is_set and not even_if_set else replace(a, steps=steps) for a in self.axes])

    def size(self) -> tuple[int, int]:
        """Return about how many rows its lattice has, and how many settings must be tried to find them."""
        region = self.region
        if any(axis.count > _MOST_CELLS // 10 for axis in region.axes):
            return (box := math.prod(axis.count for axis in region.axes)) * self.copies, box
        found = region.walk(region.levels(but=region.dependent), sampled=True)
        return round(min(found.size, 1e300)) * self.copies, round(min(found.work, 1e300))

    def fits(self, rows: int) -> bool:
        size, work = self.size()
        return size <= min(rows, self.most_rows) and work <= _MOST_TRIED * min(max(rows, _MOST_FINE), self.most_rows)

    def points(self) -> tuple[Floats, int]:
        """Return the region's points, and how many of them, the first, are on its lattice."""
        region, few = self.region, self.dimension <= max(_FINE_STEPS)
        found, work = [lattice_of(region)], self.size()[1]
        for n_ties in range(region.is_regular, max(_FINE_STEPS) + 1):
            faces = list(itertools.islice(faces_of(region, self.comparisons, n_ties), None if few else _MOST_FACES + 1))
            effort = work * sum(1 if face.is_flat else _CURVED_EFFORT for face in faces)
            if not few and (len(faces) > _MOST_FACES or (n_ties and effort > _MOST_ON_FACES)):
                break
            for face in faces:
                found.append(face.points())
                if (size := sum(map(len, found)) * self.copies) > _MOST_TRIED * self.most_rows:
                    raise self.too_large(size)
        if not any(map(len, found[1:])):
            return found[0], len(found[0])
        points = np.concatenate(found)
        units = [float(axis.step) * 1e-7 if axis.is_range else 0.0 for axis in region.axes]
        keys = {
            j: np.rint((x - x[0]) / unit) if unit else x
            for j, (x, unit) in enumerate(zip(points.T, units, strict=True))
        }
        return points[~pd.DataFrame(keys).duplicated().to_numpy()], len(found[0])

    def too_large(self, size: int) -> InputError:
        remedy, most = "Use fewer factors or shorter lists", max(a.steps if a.is_range else 0 for a in self.axes)
        for steps in (steps for steps in (100, 20, 10, 4, 2, 1) if steps < most):
            if (fewer := self.with_steps(steps, even_if_set=True)).fits(self.most_rows):
                remedy = f"Use fewer levels, such as levels={steps + 1} (--levels {steps + 1}) for "
                remedy += f"{self._spelt(fewer.size()[0])} rows, or fewer factors"
                break
        gigabytes = Decimal(8 * size * len(self.axes)) / 10**9
        return InputError(
            f"The grid is too large: it would take {self._spelt(size)} rows, and "
            f"{gigabytes:{',.1f' if gigabytes < 10**6 else '.1e'}} GB. The limit at this width is "
            f"{self.most_rows:,} rows. {remedy}."
        )

    def _spelt(self, size: int) -> str:
        if size >= 10**15:
            return f"about {Decimal(size):.0e}"
        return f"about {round(size, 2 - len(str(size))):,}" if self.region.axes else f"{size:,}"


def candidates(factors: Any, where: Any, levels: Any) -> Candidates:
    axes = axes_of(factors, levels)
    with np.errstate(all="ignore"):
        used, conditions, comparisons = conditions_of(where, axes)
        region = Region(used, conditions)
        _require_possible(region)
        if not (region.is_regular and all(axis.is_set for axis in used)):
            region = region.narrowed()
        layout = _Layout(region, [axis for axis in axes if axis not in used], comparisons)
        layout, notes = _with_default_steps(layout)
        if not layout.fits(layout.most_rows):
            size, work = layout.size()
            raise layout.too_large(size if size > layout.most_rows else work)
        layout, points, n_lattice, notes = (layout, *layout.points(), notes) if notes else _filled(layout)
    if not len(points):
        texts = [repr(text) for text in dict.fromkeys(each.code.text for each in conditions)]
        more = ", or use more levels" * any(axis.is_range and axis.is_set for axis in used)
        tiny = " If the region is tiny, narrow the ranges to it." * any(not each.linear for each in conditions)
        raise InputError(f"No setting meets {listing(texts)}: loosen the conditions or widen the ranges{more}.{tiny}")
    if len(points) * layout.copies > layout.most_rows:
        raise layout.too_large(len(points) * layout.copies)
    by_name = {axis.name: axis for axis in layout.axes}
    axes = [by_name[axis.name] for axis in axes]
    return Candidates(_frame(layout, points, axes), axes, (len(points) - n_lattice) * layout.copies, notes)


def _require_possible(region: Region) -> None:
    for condition in region.conditions:
        if linear := condition.linear:
            least, most = extremes(linear, region.axes)
            if not any(linear.test(gap, 0) for gap in (least, min(max(0, least), most), most)):
                corners = np.where(np.outer([1, -1], linear.coefficients[:-1]) > 0, region.ends[0], region.ends[1])
                if not linear.holds(corners).any():
                    raise InputError(
                        f"No setting meets {condition.code.text!r}. Within the ranges, its left side less its right "
                        f"runs from {float(least):g} to {float(most):g}: loosen it, or widen the ranges."
                    )


def _with_default_steps(layout: _Layout) -> tuple[_Layout, list[str]]:
    """Return it with the most steps that keep its size in bounds, and a note if they are too few for the promise."""
    if all(axis.is_set or not axis.is_range for axis in layout.axes):
        return layout, []
    fine = _FINE_STEPS.get(max(layout.dimension, 1))
    if fine and layout.with_steps(fine).fits(_MOST_FINE):
        return layout.with_steps(fine), []
    most = _MOST_FINE if fine else _MOST_COARSE
    steps = max([2, *itertools.takewhile(lambda steps: layout.with_steps(steps).fits(most), _COARSE_STEPS)])
    return layout.with_steps(steps), [
        f"With {len(layout.axes)} factors, each range gets only {steps + 1} levels, to keep the grid small. A finer "
        "one may hold a better design: pass levels= (--levels) to choose."
    ]


def _filled(layout: _Layout) -> tuple[_Layout, Floats, int, list[str]]:
    """Return it with steps that are short enough for what the conditions leave, and then its points and any note."""
    points, n_lattice = layout.points()
    for _ in range(_MOST_REFINEMENTS):
        axes, growth = layout.axes, _growth(layout, points, n_lattice)
        for j, factor in growth.items():
            step = float(axes[j].step)
            window = (points[:, j].min() - step, points[:, j].max() + step) if len(points) else None
            axes[j] = replace(axes[j], steps=_round_number(factor * axes[j].steps), window=window)
        if not growth or not (finer := layout.with_axes(axes)).fits(_MOST_FINE):
            note = "The conditions leave a region too thin to fill evenly: make its narrow direction a factor."
            return layout, points, n_lattice, [note] * bool(growth)
        if len((found := finer.points())[0]) <= len(points) > 0:
            break
        layout, (points, n_lattice) = finer, found
    return layout, points, n_lattice, []


def _growth(layout: _Layout, points: Floats, n_lattice: int) -> dict[int, float]:
    """Return how many times as many steps some axes need: where the region is short, or slants thinly, or is sparse."""
    region, axes, wanted = layout.region, layout.axes, _FINE_STEPS.get(layout.dimension)
    ranges = [j for j, axis in enumerate(region.axes) if axis.is_range and j not in region.dependent]
    movable = [j for j in ranges if not axes[j].is_set and axes[j].step > FINEST * np.abs(region.ends[:, j]).max()]
    if not (wanted and movable):
        return {}
    if not len(points):
        return {j: 2.0 for j in movable if axes[j].steps < 100 * wanted}
    spans = {j: span for j in movable if (span := float(np.ptp(points[:, j])) / float(axes[j].step))}
    short = {j: _LEAST_SPAN * wanted / span for j, span in spans.items() if span < _LEAST_SPAN * wanted}
    if short or not spans or any(each.is_equality and not each.linear for each in region.conditions):
        return short
    lists, chords = [j for j, axis in enumerate(region.axes) if not axis.is_range], {}
    for j in spans:
        lines = pd.Series(points[:, j]).groupby(
            [np.zeros(len(points)), *(points[:, i] for i in ranges + lists if i != j)]
        )
        chords[j] = (lines.max() - lines.min()).max() / float(axes[j].step)
    if 0 < max(chords.values()) < _LEAST_SPAN * wanted:
        shortest, j = min((chord, j) for j, chord in chords.items() if chord)
        return {j: _LEAST_SPAN * wanted / shortest}
    box = math.prod(wanted if j in spans else axes[j].count for j in ranges if j in spans or j not in movable)
    return dict.fromkeys(spans, 2.0) if n_lattice < _LEAST_FILL * box * len(np.unique(points[:, lists], axis=0)) else {}


def _round_number(least: float) -> int:
    unit = 10 ** math.floor(math.log10(least))
    return next(unit * digit for digit in (1, 2, 4, 5, 8, 10) if unit * digit >= least)


def _frame(layout: _Layout, points: Floats, axes: list[Axis]) -> pd.DataFrame:
    """Return the points crossed with the free axes, in the order of `axes` and of their levels."""
    held, shape = layout.region.axes, [len(points), *(axis.count for axis in layout.free)]
    order = np.lexsort([axis.places(points[:, j]) for j, axis in enumerate(held)][::-1]) if held else slice(None)
    columns = {}
    for j, axis in enumerate(layout.axes):
        values, place = (points[order, j] + 0.0, 0) if j < len(held) else (axis.levels, j - len(held) + 1)
        columns[axis.name] = np.tile(np.repeat(values, math.prod(shape[place + 1 :])), math.prod(shape[:place]))
    if axes != layout.axes:
        order = np.lexsort([axis.places(columns[axis.name]) for axis in axes[::-1]])
        columns = {name: columns.pop(name)[order] for name in list(columns)}
    return pd.DataFrame({axis.name: axis.column(columns.pop(axis.name)) for axis in axes}, copy=False)
