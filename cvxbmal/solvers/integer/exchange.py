"""Local search: swap one use of a row for a use of another.

A descent takes the best swap for as long as one helps. Tabu search goes on from there with the best swap even if it
loses, but may not undo a recent one, so it walks out of the local optimum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxbmal.core.arrays import TINY, Bools, Floats, Ints, largest
from cvxbmal.core.criteria.kiefer import Criterion, SwapForm
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.integer.tables import Room, SwapTable
from cvxbmal.solvers.relaxed.subproblem import Subproblem

# Correctness: it lets the search compare singular samples, and climb out of them. No reported value includes it.
SEARCH_RIDGE = 1e-10
# Correctness: a smaller gain in log value may be rounding error, and to take it could cycle.
_LEAST_GAIN = 1e-11

# The rest only tune speed, and how good a sample is found.
# Rows whose projections agree to this share are of one kind.
_SAME = 1e-12
# With less whitened information than this in some direction, M is too near singular for a table of swaps.
_LEAST_INFORMATION = 1e-7
# Single swaps jam against a kink, so they first descend the criterion with p lowered to the first of these.
# The second is the most p at which swaps are ranked.
_DESCENT_P, _RANKING_P = 32.0, 128.0
# A table has at most so many uses that may leave, of which so many are of one row.
_MOST_SLOTS, _SLOTS_PER_ROW = 256, 4
# Its entering rows are the best of up to this many pairs, and it has about so many pairs, or at least so many rows.
_MOST_PAIRS, _TABLE_PAIRS, _LEAST_ENTERING = 1 << 22, 12_000, 200
# A table is built afresh after so many swaps, or so many if it leaves rows out, and sooner if it has few rows.
_SWAPS_PER_TABLE, _SWAPS_PER_PART = 200, 25
# A removed row may not return, and an added one may not leave, for a number of steps drawn from these ranges.
_STAY_OUT, _STAY_IN = (2, 12), (1, 4)
# Without a closed form, this many rows are first tried as leaving, against so many times more as entering.
_FIRST_WIDTH, _MOST_WIDTH, _ENTERING_PER_LEAVING, _WIDENING = 16, 64, 8, 4
# The pairs that rank best are then evaluated: at least, at most for each leaving row, and as this work allows for each.
_LEAST_TRIALS, _TRIALS_PER_ROW, _TRIAL_WORK = 4, 32, 100
# The work of a step, of each pair in it, and of each multiplication, in about microseconds for D. A step for A takes
# twice as long but counts the same, since its local optima differ more.
_STEP_WORK, _PAIR_WORK, _FLOP_WORK = 55.0, 0.004, 1e-4
# That of evaluating one matrix, for each of its d³.
_EIGEN_WORK = 5e-3


@dataclass
class _Walk:
    """A sample on its way, the best that it has been, and the step until which each row must stay out or in."""

    counts: Ints
    value: float
    best: Ints
    best_value: float
    out_until: Ints
    in_until: Ints
    rng: np.random.Generator | None
    idle_steps: int
    thrifty: bool
    step: int = 0
    improved_at: int = 0

    def move(self, old: int, new: int, value: float) -> None:
        self.counts[old] -= 1
        self.counts[new] += 1
        self.step, self.value = self.step + 1, value
        if self.rng is not None:
            first, second = self.rng.random(2)
            self.out_until[old] = self.step + _STAY_OUT[0] + int(first * (_STAY_OUT[1] - _STAY_OUT[0]))
            self.in_until[new] = self.step + _STAY_IN[0] + int(second * (_STAY_IN[1] - _STAY_IN[0]))
        if value < self.best_value - _LEAST_GAIN:
            self.best, self.best_value, self.improved_at = self.counts.copy(), value, self.step


class Exchange:
    """A search among the whitened rows of a subproblem. A sample is the number of uses of each row.

    Attributes:
        multipliers: Those of the relaxation. They tell which rows are likely to be worth their charge.
        kinds: A label for each row, shared by rows that are equal.
        work: A rough count of microseconds spent. It depends on the input alone, unlike a clock.
    """

    def __init__(self, sub: Subproblem, multipliers: Floats, monitor: Monitor) -> None:
        self.sub, self.multipliers, self.monitor = sub.with_ridge(SEARCH_RIDGE), multipliers, monitor
        self.caps, self.kinds = np.floor(sub.region.caps).astype(np.intp), kinds_of(sub.factors, sub.region)
        self.work, self._values = 0.0, dict[bytes, float]()
        self._has_copies = self.kinds.max() + 1 < len(self.kinds)

    @cached_property
    def has_tables(self) -> bool:
        """Whether swaps have a closed form. Without one they are found by trial, and no descent is thrifty."""
        criterion = self.sub.criterion
        return self.sub.factors.shape[1] == 1 and criterion.swap_form(criterion.identity()) is not None

    def log_value(self, counts: Ints) -> float:
        if (key := counts.tobytes()) not in self._values:
            M = self.sub.information(counts.astype(np.float64))
            self._values[key] = float(self.sub.criterion.log_values(M[None])[0])
        return self._values[key]

    def descend(
        self, counts: Ints, good_enough: float, least_share: float = 0.0, thrifty: bool = False
    ) -> tuple[Ints, float]:
        """Return a sample at least as good as this one, and its log value.

        Stop at the log value `good_enough`, or when no swap goes `least_share` of the way to it. Of the swaps that
        help, take the one that gains most or, if `thrifty`, that gains most net of its charge under the limits.
        """
        criterion, found = self.sub.criterion, [counts]
        if criterion.is_sharper_than(_DESCENT_P):
            found.append(self._walk(criterion.smoothed(_DESCENT_P), counts, -np.inf, 0.0))
        found.append(self._walk(criterion, found[-1], good_enough, least_share, thrifty=thrifty))
        return min(((each, self.log_value(each)) for each in found[::-1]), key=lambda pair: pair[1])

    def wander(
        self, counts: Ints, good_enough: float, idle_steps: int, most_work: float, rng: np.random.Generator
    ) -> tuple[Ints, float]:
        """Return the best sample of a tabu search, which ends after so many idle steps, or at that work."""
        found = self._walk(self.sub.criterion, counts, good_enough, 0.0, rng, idle_steps, most_work)
        return found, self.log_value(found)

    def _walk(
        self,
        criterion: Criterion,
        counts: Ints,
        good_enough: float,
        least_share: float,
        rng: np.random.Generator | None = None,
        idle_steps: int = 0,
        most_work: float = np.inf,
        thrifty: bool = False,
    ) -> Ints:
        """With no `rng` this is a descent."""
        never, width = np.zeros((2, len(counts)), dtype=np.intp), _FIRST_WIDTH
        walk = _Walk(counts.copy(), np.inf, counts, np.inf, never[0], never[1], rng, idle_steps, thrifty)
        # Among singular samples, noise can pass for gain without end.
        most_steps = np.inf if rng is not None else _SWAPS_PER_TABLE + _SLOTS_PER_ROW * counts.sum()
        while walk.step < most_steps and self.work < most_work and not self.monitor.out_of_time:
            M = self.sub.information(walk.counts.astype(np.float64))
            if (whitener := criterion.whitener(M)) is None:
                break
            tangent, before = criterion.smoothed(_RANKING_P).at(whitener), walk.step
            walk.value = (
                criterion.at(whitener).log_value if criterion.is_sharper_than(_RANKING_P) else tangent.log_value
            )
            if not walk.step or walk.improved_at == walk.step:
                walk.best_value = walk.value
            if walk.best_value <= good_enough or walk.step - walk.improved_at > idle_steps:
                break
            gain = max(_LEAST_GAIN, least_share * (walk.value - good_enough) if least_share else 0.0)
            phi = self.sub.sensitivity(tangent.B)
            self.work += 3 * _STEP_WORK + _FLOP_WORK * self.sub.factors.size * self.sub.size
            regular = self.sub.factors.shape[1] == 1 and criterion.has_information(whitener, _LEAST_INFORMATION)
            if regular and (form := criterion.swap_form(whitener)) is not None:
                self._steps_by_table(form, phi, walk, gain, good_enough)
            else:
                width = self._step_by_trial(criterion, M, whitener, phi, walk, gain, width)
            if walk.step == before:
                break
            self.monitor.report("Exchanging rows")
        return walk.best

    def _sides(self, phi: Floats, walk: _Walk, convex: bool) -> tuple[Ints, Ints]:
        """Return the rows that may leave and those that may enter, one of each kind."""
        inside, outside = np.flatnonzero(walk.counts > 0), np.flatnonzero(walk.counts < self.caps)
        if convex and walk.rng is None and len(inside) and len(outside):  # only a higher sensitivity can then help
            inside, outside = inside[phi[inside] < phi[outside].max()], outside[phi[outside] > phi[inside].min()]
        if self._has_copies and walk.rng is None:
            outside = outside[np.unique(self.kinds[outside], return_index=True)[1]]
        return inside, outside

    def _steps_by_table(self, form: SwapForm, phi: Floats, walk: _Walk, gain: float, good_enough: float) -> None:
        inside, outside = self._sides(phi, walk, convex=True)
        if not (len(inside) and len(outside)):
            return
        scores, uses = (
            self.sub.region.shifted(phi, self.multipliers),
            np.repeat(inside, np.minimum(walk.counts[inside], _SLOTS_PER_ROW)),
        )
        # A descent takes many swaps from one table, so the rows that it starts with must be more.
        leaving = uses[largest(-scores[uses], _MOST_SLOTS)]
        size = max(_LEAST_ENTERING, _TABLE_PAIRS // len(leaving), (walk.rng is None) * 2 * len(leaving))
        outside = outside[largest(scores[outside], _MOST_PAIRS // len(leaving))]
        if partial := len(outside) > 2 * size:
            rows, table, room = self._table(form, leaving, outside, walk)
            merits = self._allowed(table, room, rows, walk)
            if walk.rng is not None:
                merits[:, walk.out_until[rows] > walk.step] = np.inf
            # Each leaving row brings its best partner, so that none is left without one.
            outside = rows[np.union1d(largest(-merits.min(axis=0), size), merits.argmin(axis=1))]
        (rows, table, room), charges = self._table(form, leaving, outside, walk), phi - scores
        most = _SWAPS_PER_PART if partial and walk.rng is not None else _SWAPS_PER_TABLE
        for _ in range(min(most, max(len(rows), walk.idle_steps))):
            merits = self._allowed(table, room, rows, walk)
            slot, new = divmod(int(merits.argmin()), len(rows))
            if walk.thrifty:
                slot, new = _best_for_its_charge(table, merits, charges[rows], gain)
            if walk.rng is not None and (
                merits[slot, new] == np.inf or walk.value + table.change(merits[slot, new]) >= walk.best_value - gain
            ):
                merits[walk.in_until[rows[table.slots]] > walk.step] = merits[:, walk.out_until[rows] > walk.step] = (
                    np.inf
                )
                slot, new = divmod(int(merits.argmin()), len(rows))
            if merits[slot, new] == np.inf or (
                (change := float(table.change(merits[slot, new]))) > -gain and walk.rng is None
            ):
                break
            walk.move(rows[table.slots[slot]], rows[new], walk.value + change)
            if walk.best_value <= good_enough:
                break
            if room is not None:
                room.swap(table.slots[slot], new)
            table.swap(slot, new)

    def _table(self, form: SwapForm, leaving: Ints, entering: Ints, walk: _Walk) -> tuple[Ints, SwapTable, Room | None]:
        rows, region = np.union1d(leaving, entering), self.sub.region
        if walk.rng is not None:  # so that ties are not always won by the same rows
            walk.rng.shuffle(rows)
        order = np.argsort(rows)
        slots, d = order[np.searchsorted(rows[order], leaving)], self.sub.size
        self.work += _STEP_WORK + _FLOP_WORK * len(rows) * d * (d + len(slots))
        table = SwapTable(form, self.sub.factors[rows, 0], slots)
        return rows, table, Room(region, walk.counts, rows) if isinstance(region, Polytope) else None

    def _allowed(self, table: SwapTable, room: Room | None, rows: Ints, walk: _Walk) -> Floats:
        merits = table.merits()
        self.work += (_STEP_WORK + _PAIR_WORK * merits.size) * (1 + (room is not None))
        merits[:, walk.counts[rows] >= self.caps[rows]] = np.inf
        if self._has_copies:
            np.putmask(merits, self.kinds[rows[table.slots], None] == self.kinds[rows], np.inf)
        else:
            merits[np.arange(len(merits)), table.slots] = np.inf
        if room is not None:
            np.putmask(merits, room.barred(table.slots), np.inf)
        return merits

    def _step_by_trial(
        self, criterion: Criterion, M: Floats, whitener: Floats, phi: Floats, walk: _Walk, gain: float, width: int
    ) -> int:
        """Rank pairs to second order, evaluate the best, and widen until a swap helps. Return the next width."""
        sub, guide = self.sub, criterion.smoothed(_RANKING_P)
        inside, outside = self._sides(phi, walk, convex=guide is criterion)
        if walk.rng is not None:
            inside, outside = inside[walk.in_until[inside] <= walk.step], outside[walk.out_until[outside] <= walk.step]
        elif self._has_copies:
            inside = inside[np.unique(self.kinds[inside], return_index=True)[1]]
        scores, trial_work = sub.region.shifted(phi, self.multipliers), _LEAST_TRIALS + _EIGEN_WORK * M.size * sub.size
        while len(inside) and len(outside):
            leaving = inside[largest(-scores[inside], width)]
            entering = outside[largest(scores[outside], _ENTERING_PER_LEAVING * width)]
            both = np.concatenate([leaving, entering])
            features = guide.spectrum(whitener).curvature(sub.factors[both], guide.exponent(np.inf))
            bends, count = np.vecdot(features, features) / 2, len(leaving)
            # A row that fills a missing direction has a vast bend. As a ratio, the bend cannot cancel its gain.
            gains = np.square(phi[entering]) / np.maximum(phi[entering] + bends[count:], TINY)
            changes = (phi[leaving] + bends[:count])[:, None] - gains - features[:count] @ features[count:].T
            barred = self._barred(walk.counts, both, count)
            changes[barred] = np.inf
            trials = max(_LEAST_TRIALS, int(width * min(_TRIALS_PER_ROW, _TRIAL_WORK / trial_work)))
            i, j = np.divmod(largest(-changes.ravel(), trials), len(entering))
            matrices = (
                M + criterion.informations(sub.factors[entering[j]]) - criterion.informations(sub.factors[leaving[i]])
            )
            values = np.where(barred[i, j], np.inf, criterion.log_values(matrices))
            self.work += 2 * _STEP_WORK + changes.size * (_PAIR_WORK + _FLOP_WORK * M.size / 2) + trial_work * len(i)
            best = int(values.argmin())
            if values[best] < (walk.value - gain if walk.rng is None else np.inf):
                walk.move(leaving[i[best]], entering[j[best]], values[best])
                return max(_FIRST_WIDTH, width // 2)
            if trials >= changes.size == len(inside) * len(outside) or width >= _MOST_WIDTH:
                break
            width *= _WIDENING
        return width

    def _barred(self, counts: Ints, rows: Ints, n_leaving: int) -> Bools:
        """Return which swaps of the first rows for the others change nothing, or would break a limit."""
        barred, region = self.kinds[rows[:n_leaving], None] == self.kinds[rows[n_leaving:]], self.sub.region
        if isinstance(region, Polytope):
            barred |= Room(region, counts, rows).barred(np.arange(n_leaving), slice(n_leaving, None))
        return barred


def _best_for_its_charge(table: SwapTable, merits: Floats, charges: Floats, gain: float) -> tuple[int, int]:
    """Return the helpful swap that gains most net of the room that it uses."""
    slots, entering = np.nonzero(table.helps(merits))
    changes = table.change(merits[slots, entering])
    if not (changes <= -gain).any():
        return 0, 0
    best = np.where(changes <= -gain, changes + charges[entering] - charges[table.slots[slots]], np.inf).argmin()
    return slots[best], entering[best]


def kinds_of(factors: Floats, region: CappedSimplex) -> Ints:
    """Label equal rows alike, by one generic projection. A false match could only cost a swap."""
    entries = factors.reshape(len(factors), -1)
    keys = entries @ np.sqrt(np.arange(2.0, entries.shape[1] + 2) + np.pi)
    keys = region.shifted(keys, np.log(np.arange(region.n_limits) + np.pi))
    order = np.argsort(keys)
    kinds = np.empty(len(keys), dtype=np.intp)
    kinds[order] = np.cumsum(np.diff(keys[order], prepend=keys[order[0]]) > _SAME * np.abs(keys[order]))
    return kinds
