"""Local search: swap one use of a row for a use of another.

Where swaps have a closed form they come from a table, and otherwise the likeliest are tried. A walk chooses among them.
"""

from functools import cached_property

import numpy as np

from cvxbmal.core.arrays import TINY, Bools, Floats, Ints, largest
from cvxbmal.core.criteria.kiefer import Criterion, SwapForm
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.integer.room import Room
from cvxbmal.solvers.integer.tables import SwapTable
from cvxbmal.solvers.integer.walks import Descent
from cvxbmal.solvers.relaxed.subproblem import Subproblem

# Correctness: it lets the search compare singular samples, and climb out of them. No reported value includes it.
_RIDGE = 1e-10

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
# They are ranked so many pairs at a time, which stay in the cache.
_PAIRS_AT_ONCE = 1 << 18
# A table is built afresh after so many swaps, or so many if it leaves rows out, and sooner if it has few rows.
_SWAPS_PER_TABLE, _SWAPS_PER_PART = 200, 25
# Without a closed form, this many rows are first tried as leaving, against so many times more as entering.
_FIRST_WIDTH, _MOST_WIDTH, _ENTERING_PER_LEAVING, _WIDENING = 16, 64, 8, 4
# The pairs that rank best are then evaluated: at least, at most for each leaving row, and as this work allows for each.
_LEAST_TRIALS, _TRIALS_PER_ROW, _TRIAL_WORK = 4, 32, 100
# The work of a step, of each pair in it, and of each multiplication, in about microseconds for D. A step for A takes
# twice as long but counts the same, since its local optima differ more.
_STEP_WORK, _PAIR_WORK, _FLOP_WORK = 55.0, 0.004, 1e-4
# That of evaluating one matrix, for each of its d³.
_EIGEN_WORK = 5e-3


class Exchange:
    """A search among the whitened rows of a subproblem. A sample is the number of uses of each row.

    Attributes:
        multipliers: Those of the relaxation. They tell which rows are likely to be worth their charge.
        kinds: A label for each row, shared by rows that are equal.
        work: A rough count of microseconds spent. It depends on the input alone, unlike a clock.
    """

    def __init__(self, sub: Subproblem, multipliers: Floats, monitor: Monitor) -> None:
        self.sub, self.multipliers, self.monitor = sub.with_ridge(_RIDGE), multipliers, monitor
        self.caps, self.kinds = np.floor(sub.region.caps).astype(np.intp), kinds_of(sub.factors, sub.region)
        self.work, self._values, self._width = 0.0, dict[bytes, float](), _FIRST_WIDTH
        self.has_copies, self._has_repeats = bool(self.kinds.max() + 1 < len(self.kinds)), bool(self.caps.max() > 1)

    @cached_property
    def has_tables(self) -> bool:
        """Whether swaps have a closed form. Without one they are found by trial."""
        criterion = self.sub.criterion
        return self.sub.factors.shape[1] == 1 and criterion.swap_form(criterion.identity()) is not None

    def log_value(self, counts: Ints) -> float:
        if (key := counts.tobytes()) not in self._values:
            M = self.sub.information(counts.astype(np.float64))
            self._values[key] = float(self.sub.criterion.log_values(M[None])[0])
        return self._values[key]

    def smoothed(self, counts: Ints) -> Ints:
        """Return where a descent should start. Single swaps jam against a kink, so they first descend without it."""
        if not self.sub.criterion.is_sharper_than(_DESCENT_P):
            return counts
        return self.run(Descent(counts), self.sub.criterion.smoothed(_DESCENT_P))

    def run(self, walk: Descent, criterion: Criterion | None = None) -> Ints:
        """Offer swaps to the walk until it ends, and return the best sample on its way."""
        criterion, sub, self._width = criterion or self.sub.criterion, self.sub, _FIRST_WIDTH
        guide = criterion.smoothed(_RANKING_P)
        while walk.has_budget(self.work) and not self.monitor.out_of_time:
            M, before = sub.information(walk.counts.astype(np.float64)), walk.steps
            if (whitener := criterion.whitener(M)) is None:
                break
            tangent, regular = guide.at(whitener), criterion.has_information(whitener, _LEAST_INFORMATION)
            walk.revalue((criterion.at(whitener) if criterion.is_sharper_than(_RANKING_P) else tangent).log_value)
            if walk.has_arrived or walk.is_stuck(singular=not (regular or criterion.is_full)):
                break
            phi = sub.sensitivity(tangent.B)
            self.work += 3 * _STEP_WORK + _FLOP_WORK * sub.factors.size * sub.size
            if regular and sub.factors.shape[1] == 1 and (form := criterion.swap_form(whitener)) is not None:
                self._steps_by_table(form, phi, walk)
            else:
                self._step_by_trial(criterion, M, whitener, phi, walk)
            if walk.steps == before:
                break
            self.monitor.report("Exchanging rows")
        return walk.best

    def _sides(self, phi: Floats, walk: Descent, convex: bool) -> tuple[Ints, Ints]:
        """Return the rows that may leave and those that may enter."""
        inside, outside = np.flatnonzero(walk.counts > 0), np.flatnonzero(walk.counts < self.caps)
        if not (walk.only_descends and len(inside) and len(outside)):
            return inside, outside
        if convex:  # only a higher sensitivity can then help
            inside, outside = inside[phi[inside] < phi[outside].max()], outside[phi[outside] > phi[inside].min()]
        return inside, self._one_of_each_kind(outside)

    def _one_of_each_kind(self, rows: Ints) -> Ints:
        return rows[np.unique(self.kinds[rows], return_index=True)[1]] if self.has_copies else rows

    def _steps_by_table(self, form: SwapForm, phi: Floats, walk: Descent) -> None:
        inside, outside = self._sides(phi, walk, convex=True)
        if not (len(inside) and len(outside)):
            return
        leaving, entering, most = self._shortlist(form, phi, inside, outside, walk)
        rows, table, room = self._table(form, leaving, entering, walk)
        closed = self._closed(rows, walk)
        for _ in range(min(most, max(len(rows), walk.idle_steps))):
            slot, new = walk.choose(table, merits := self._allowed(table, room, rows, closed), rows)
            old, value = table.slots.item(slot), walk.value + table.change(merits.item(slot, new))
            if value == np.inf:
                return
            if singular := table.makes_singular(slot, new):
                uses = np.bincount(rows[[old, new]], [-1, 1], len(walk.counts)).astype(np.intp)
                value = self.log_value(walk.counts + uses)
            if not walk.accepts(value):
                return
            walk.move(rows.item(old), added := rows.item(new), value)
            if singular or walk.has_arrived:
                return
            closed[old], closed[new] = 0.0, -np.inf if walk.counts.item(added) >= self.caps.item(added) else 0.0
            if room is not None:
                room.swap(old, new)
            table.swap(slot, new)

    def _shortlist(
        self, form: SwapForm, phi: Floats, inside: Ints, outside: Ints, walk: Descent
    ) -> tuple[Ints, Ints, int]:
        """Return the uses that may leave a table, the rows that may enter it, and how many swaps it is good for."""
        scores = self.sub.region.shifted(phi, self.multipliers)
        uses = np.repeat(inside, np.minimum(walk.counts[inside], _SLOTS_PER_ROW))
        leaving = uses[largest(-scores[uses], _MOST_SLOTS)]
        outside = outside[largest(scores[outside], _MOST_PAIRS // len(leaving))]
        # A descent takes many swaps from one table, so the rows that it starts with must be more.
        size = max(_LEAST_ENTERING, _TABLE_PAIRS // len(leaving), walk.only_descends * 2 * len(leaving))
        if len(outside) <= 2 * size:
            return leaving, outside, _SWAPS_PER_TABLE
        parts = np.array_split(outside, -(-len(outside) * len(leaving) // _PAIRS_AT_ONCE))
        rows, merits, partners, best = zip(*(self._ranked(form, leaving, part, walk) for part in parts), strict=True)
        # Each leaving row brings its best partner, so that none is left without one.
        partners_of_all = np.array(partners)[np.argmax(best, axis=0), np.arange(len(leaving))]
        entering = np.union1d(np.concatenate(rows)[largest(np.concatenate(merits), size)], partners_of_all)
        return leaving, entering, _SWAPS_PER_TABLE if walk.only_descends else _SWAPS_PER_PART

    def _ranked(
        self, form: SwapForm, leaving: Ints, entering: Ints, walk: Descent
    ) -> tuple[Ints, Floats, Ints, Floats]:
        """Return a table's rows and the best merit of each, and then each leaving row's best partner and its merit."""
        rows, table, room = self._table(form, leaving, entering, walk)
        merits = self._allowed(table, room, rows, np.where(walk.may_enter(rows), self._closed(rows, walk), -np.inf))
        best = merits.argmax(axis=1)
        return rows, merits.max(axis=0), rows[best], merits[np.arange(len(best)), best]

    def _table(
        self, form: SwapForm, leaving: Ints, entering: Ints, walk: Descent
    ) -> tuple[Ints, SwapTable, Room | None]:
        rows, region = np.union1d(leaving, entering), self.sub.region
        walk.shuffle(rows)
        order = np.argsort(rows)
        slots, d = order[np.searchsorted(rows[order], leaving)], self.sub.size
        self.work += _STEP_WORK + _FLOP_WORK * len(rows) * d * (d + len(slots))
        table = SwapTable(form, self.sub.factors[rows, 0], slots)
        return rows, table, Room(region, walk.counts, rows) if isinstance(region, Polytope) else None

    def _closed(self, rows: Ints, walk: Descent) -> Floats:
        return np.where(walk.counts[rows] >= self.caps[rows], -np.inf, 0.0)

    def _allowed(self, table: SwapTable, room: Room | None, rows: Ints, closed: Floats) -> Floats:
        merits = table.merits(closed)
        self.work += (_STEP_WORK + _PAIR_WORK * merits.size) * (1 + (room is not None))
        if self.has_copies:
            np.putmask(merits, self.kinds[rows[table.slots], None] == self.kinds[rows], -np.inf)
        elif self._has_repeats:
            merits[np.arange(len(merits)), table.slots] = -np.inf
        if room is not None:
            np.putmask(merits, room.barred(table.slots), -np.inf)
        return merits

    def _step_by_trial(self, criterion: Criterion, M: Floats, whitener: Floats, phi: Floats, walk: Descent) -> None:
        """Evaluate the swaps that rank best, among ever more rows, until the walk accepts one."""
        sub, guide = self.sub, criterion.smoothed(_RANKING_P)
        inside, outside = self._sides(phi, walk, convex=guide is criterion)
        inside, outside = inside[walk.may_leave(inside)], outside[walk.may_enter(outside)]
        inside = self._one_of_each_kind(inside) if walk.only_descends else inside
        scores, trial_work = sub.region.shifted(phi, self.multipliers), _LEAST_TRIALS + _EIGEN_WORK * M.size * sub.size
        while len(inside) and len(outside):
            leaving = inside[largest(-scores[inside], self._width)]
            entering = outside[largest(scores[outside], _ENTERING_PER_LEAVING * self._width)]
            changes = self._estimated_changes(guide, whitener, phi, leaving, entering)
            changes[barred := self._barred(walk.counts, leaving, entering)] = np.inf
            trials = max(_LEAST_TRIALS, int(self._width * min(_TRIALS_PER_ROW, _TRIAL_WORK / trial_work)))
            i, j = np.divmod(largest(-changes.ravel(), trials), len(entering))
            gained, lost = (criterion.informations(sub.factors[rows]) for rows in (entering[j], leaving[i]))
            values = np.where(barred[i, j], np.inf, criterion.log_values(M + gained - lost))
            self.work += 2 * _STEP_WORK + changes.size * (_PAIR_WORK + _FLOP_WORK * M.size / 2) + trial_work * len(i)
            if walk.accepts(values[best := int(values.argmin())]):
                walk.move(leaving[i[best]], entering[j[best]], values[best])
                self._width = max(_FIRST_WIDTH, self._width // 2)
                return
            if trials >= changes.size == len(inside) * len(outside) or self._width >= _MOST_WIDTH:
                return
            self._width *= _WIDENING

    def _estimated_changes(
        self, guide: Criterion, whitener: Floats, phi: Floats, leaving: Ints, entering: Ints
    ) -> Floats:
        """Return the change in log value for each swap, to second order."""
        factors = self.sub.factors[np.concatenate([leaving, entering])]
        out, into = np.split(guide.spectrum(whitener).curvature(factors, guide.exponent(np.inf)), [len(leaving)])
        # A row that fills a missing direction has a vast curvature. As a ratio, that cannot cancel its gain.
        gains = np.square(phi[entering]) / np.maximum(phi[entering] + np.vecdot(into, into) / 2, TINY)
        return (phi[leaving] + np.vecdot(out, out) / 2)[:, None] - gains - out @ into.T

    def _barred(self, counts: Ints, leaving: Ints, entering: Ints) -> Bools:
        """Return which swaps change nothing, or would break a limit."""
        barred, region = self.kinds[leaving, None] == self.kinds[entering], self.sub.region
        if isinstance(region, Polytope):
            room = Room(region, counts, np.concatenate([leaving, entering]))
            barred |= room.barred(np.arange(len(leaving)))[:, len(leaving) :]
        return barred


def kinds_of(factors: Floats, region: CappedSimplex) -> Ints:
    """Label equal rows alike, by one generic projection. A false match could only cost a swap."""
    entries = factors.reshape(len(factors), -1)
    keys = entries @ np.sqrt(np.arange(2.0, entries.shape[1] + 2) + np.pi)
    keys = region.shifted(keys, np.log(np.arange(region.n_limits) + np.pi))
    order = np.argsort(keys)
    kinds = np.empty(len(keys), dtype=np.intp)
    kinds[order] = np.cumsum(np.diff(keys[order], prepend=keys[order[0]]) > _SAME * np.abs(keys[order]))
    return kinds
