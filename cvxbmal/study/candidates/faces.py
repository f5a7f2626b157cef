"""Points that lie exactly on a region's faces, edges and corners.

An optimal design lives on the boundary. A lattice that stops short of it by a share h of a range loses about h in
efficiency, where one that reaches it loses about h². So for each set of comparisons that may tie at once, as many
factors are solved for, while the others keep their levels. An equality is a face that every point must lie on.
"""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.study.candidates.conditions import Comparison
from cvxbmal.study.candidates.lattice import Region

# Newton's method starts from so many places along a range: as many as this many starts in all allow, within these ends.
_STARTS_IN_ALL, _LEAST_STARTS, _MOST_STARTS = 2000, 3, 50
# It takes at most so many steps. Its differences, and a step that counts as none, are this share of a range.
_MOST_STEPS, _DIFFERENCE = 40, 1e-7
# An axis that was refined past so many levels, to cross a thin region, gives a face only about the second number.
_MOST_LINES, _FEWER_LINES = 250, 40
# A point on an inequality is rounded, inwards, to a power of ten that is at most this share of a step.
_RESOLUTION = 1 / 500


@dataclass(frozen=True, eq=False)
class Face:
    """Where the region's equalities and these `ties` hold, as found by solving for the `solved` axes."""

    region: Region
    ties: Sequence[Comparison]
    solved: list[int]

    @property
    def equations(self) -> list[Comparison]:
        return [*self.region.dependent.values(), *self.ties]

    @property
    def is_flat(self) -> bool:
        return all(each.line is not None for each in self.ties)

    @property
    def is_solvable(self) -> bool:
        pattern = np.array([[j in each.used for j in self.solved] for each in self.equations])
        if not (pattern.any(axis=0).all() and pattern.any(axis=1).all()):
            return False
        rows = [each.coefficients[self.solved] for each in self.equations if each.line is not None]
        scaled = np.reshape(rows, (len(rows), len(self.solved))) * np.ptp(self.region.ends, axis=0)[self.solved]
        sizes = np.abs(scaled).max(axis=1, keepdims=True)
        return not rows or bool(sizes.all() and np.linalg.matrix_rank(scaled / sizes) == len(rows))

    def points(self) -> Floats:
        """A factor that makes up the rest of an equality has no levels of its own, but for its two ends."""
        region, levels = self.region, self.region.levels(but=self.solved)
        levels |= {j: region.ends[:, j] for j in region.dependent if j in levels}
        for j in (j for j in levels if self.ties and not region.axes[j].is_set and len(levels[j]) > _MOST_LINES):
            levels[j] = np.union1d(levels[j][:: len(levels[j]) // _FEWER_LINES], levels[j][-1])
        points = self.completed(region.walk(levels).points)
        if all(each.test is operator.eq for each in self.ties):
            return points[region.holds(points)]
        return self._rounded(points[region.nearly_holds(points)])

    def completed(self, points: Floats) -> Floats:
        """Return the points with their solved columns filled in: once for each root, inside the region or not."""
        if not (self.solved and len(points)):
            return points
        if self.is_flat:
            points[:, self.solved] = 0.0
            inverse = np.linalg.inv([each.coefficients[self.solved] for each in self.equations])
            points[:, self.solved] = -self._gaps(points) @ inverse.T
        elif len(points := self._roots(points)):
            inverse = np.linalg.pinv(np.nan_to_num(self._slopes(points, self._gaps(points)), posinf=0, neginf=0))
        else:
            return points
        roundings = np.column_stack([each.rounding(points) for each in self.equations])
        errors = (np.abs(inverse) @ roundings[..., None])[..., 0] / (2 * len(self.solved))
        for j, error in zip(self.solved, errors.T, strict=True):
            points[:, j] = _tidied(points[:, j], error, self.region.axes[j].levels)
        return points

    def _gaps(self, points: Floats) -> Floats:
        return np.column_stack([each.gap(points) for each in self.equations])

    def _slopes(self, points: Floats, gaps: Floats) -> Floats:
        slopes = []
        for j in self.solved:
            (low, high), moved = self.region.ends[:, j], points.copy()
            step = max(_DIFFERENCE * (high - low), 1e-13 * max(-low, high))
            moved[:, j] += np.where(2 * points[:, j] < low + high, step, -step)
            slopes.append((self._gaps(moved) - gaps) / (moved[:, j] - points[:, j])[:, None])
        return np.stack(slopes, axis=2)

    def _roots(self, points: Floats) -> Floats:
        """Newton's method. A step that would leave a range stops short of its end, where a log may be infinite."""
        low, high = self.region.ends[:, self.solved]
        count = int(np.clip((_STARTS_IN_ALL / len(points)) ** (1 / len(low)), _LEAST_STARTS, _MOST_STARTS))
        shares = (np.arange(count) + 0.47) / count  # which no symmetry makes special
        picks = itertools.product(shares, repeat=len(low)) if len(low) <= 3 else np.tile(shares, (len(low), 1)).T
        starts = low + (high - low) * np.array(list(picks))
        points, found = np.repeat(points, len(starts), axis=0), [points[:0]]
        points[:, self.solved] = np.tile(starts, (len(points) // len(starts), 1))
        was_near, near = np.zeros(len(points), bool), _DIFFERENCE * (high - low) + 1e-14 * np.maximum(-low, high)
        for _ in range(_MOST_STEPS):
            slopes = self._slopes(points, gaps := self._gaps(points))
            usable = np.isfinite(slopes).all(axis=(1, 2)) & (np.linalg.slogdet(np.nan_to_num(slopes))[0] != 0)
            points, now = points[usable], points[usable][:, self.solved]
            steps = np.linalg.solve(slopes[usable], gaps[usable, :, None])[..., 0]
            is_near = np.all(np.abs(steps) <= near, axis=1)
            share = np.where(is_near, 1.0, 0.9)[:, None]
            points[:, self.solved] = now - np.clip(steps, share * (now - high), share * (now - low))
            done = is_near & was_near[usable]
            found.append(points[done])
            going = ~done & (is_near | np.any(np.abs(points[:, self.solved] - now) > near / 100, axis=1))
            points, was_near = points[going], is_near[going]
            if not len(points):
                break
        return np.concatenate(found)

    def _rounded(self, points: Floats) -> Floats:
        """Return the nearest points of the region that have few digits, or else the points themselves."""
        region, found = self.region, []
        bases = itertools.combinations(self.solved[::-1], len(region.dependent))
        rest = next(face for basis in bases if (face := Face(region, (), list(basis))).is_solvable or not basis)
        free = [j for j in self.solved if j not in rest.solved]
        digits = [-math.floor(math.log10(_RESOLUTION * region.axes[j].step)) for j in free]
        for shifts in itertools.product((0, -1, 1), repeat=len(free)):
            tried = points.copy()
            for j, places, shift in zip(free, digits, shifts, strict=True):
                rounded = np.round(points[:, j] + shift * 10.0**-places, places)
                on_level = np.isin(points[:, j], region.axes[j].levels) & (not shift)
                tried[:, j] = np.where(on_level, points[:, j], rounded)
            tried = rest.completed(tried)
            kept = region.holds(tried)
            found.append(tried[kept])
            if not len(points := points[~kept]):
                break
        return np.concatenate([*found, points[region.holds(points)]])


def _tidied(values: Floats, error: Floats, levels: Floats) -> Floats:
    """Return for each value a level, or else a shorter decimal, if there is one within its rounding error."""
    nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
    size = np.abs(levels).max()
    short = np.round(values, 11 - math.floor(math.log10(size)))
    return np.where(
        np.abs(nearest - values) <= 8 * error, nearest, np.where(np.abs(short - values) <= error, short, values)
    )


def lattice_of(region: Region) -> Floats:
    return Face(region, (), list(region.dependent)).points()


def faces_of(region: Region, comparisons: Sequence[Comparison], n_ties: int) -> Iterator[Face]:
    """Yield the faces on which so many comparisons tie. No factor leaves given levels to meet an inequality."""
    ranges = [j for j, axis in enumerate(region.axes) if axis.is_range]
    others = [each for each in comparisons if each not in region.equalities and each.test is not operator.ne]
    shared = {j for each in region.equalities for j in each.used}
    for ties in itertools.combinations(others, n_ties):
        spare = len(region.dependent) + sum(each.test is operator.eq for each in ties)
        used = shared.union(*(each.used for each in ties))
        movable = [j for j in ranges if j in used and (spare or not region.axes[j].is_set)]
        for solved in itertools.combinations(movable, len(region.dependent) + n_ties):
            face = Face(region, ties, list(solved))
            is_new = bool(ties) or set(solved) != set(region.dependent)
            if is_new and sum(region.axes[j].is_set for j in solved) <= spare and face.is_solvable:
                yield face
