"""The rules by which a local search picks its next swap. `Exchange` offers the swaps, and drives them all alike."""

import math
from dataclasses import dataclass, field

import numpy as np

from cvxbmal.core.arrays import Bools, Floats, Ints
from cvxbmal.solvers.integer.tables import SwapTable

# Correctness: a smaller gain in log value may be rounding error, and to take it could cycle.
_LEAST_GAIN = 1e-11
# Correctness: among singular samples noise can pass for gain, so a descent has so many steps, and so many for each use.
_MOST_STEPS, _STEPS_PER_USE = 200, 4

# The rest only tune how good a sample is found.
# A removed row may not return, and an added one may not leave, for a number of steps drawn from these ranges.
_STAY_OUT, _STAY_IN = (2, 12), (1, 4)
# A tabu search ends after so many steps without a new best, unless it is given more.
IDLE_STEPS = 8
# The best value is trusted once it has been reached so many times, so many steps apart, and to within this.
_VISITS, _STEPS_APART, _SAME_VALUE = 3, 20, 1e-8


class Descent:
    """Takes the swap that gains most, for as long as one helps.

    It stops at the log value `good_enough`.

    Attributes:
        counts: The sample as it stands, as the number of uses of each row. `value` is its log value.
        best: The best that it has been.
    """

    only_descends, idle_steps = True, 0

    def __init__(self, counts: Ints, good_enough: float = -np.inf) -> None:
        self.counts, self.value, self.steps = counts.copy(), np.inf, 0
        self.best, self._best_value, self._improved_at = counts, np.inf, 0
        self._good_enough = good_enough

    @property
    def has_arrived(self) -> bool:
        return self._best_value <= self._good_enough

    def has_budget(self, work: float) -> bool:
        return bool(self.steps < _MOST_STEPS + _STEPS_PER_USE * self.counts.sum())

    def is_stuck(self, singular: bool) -> bool:
        return self.steps > self._improved_at

    def revalue(self, value: float) -> None:
        """Replace the value that swaps have added up to by one that was computed afresh."""
        self.value = value
        if self._improved_at == self.steps:
            self._best_value = value

    def may_leave(self, rows: Ints) -> Bools:
        return np.ones(len(rows), dtype=bool)

    def may_enter(self, rows: Ints) -> Bools:
        return np.ones(len(rows), dtype=bool)

    def shuffle(self, rows: Ints) -> None:
        """Put the rows in the order in which they win ties."""

    def choose(self, table: SwapTable, merits: Floats, rows: Ints) -> tuple[int, int]:
        """Return the slot and the place of the next swap in a table on these rows. It may change `merits`."""
        return divmod(int(merits.argmax()), len(rows))

    def accepts(self, value: float) -> bool:
        return value < self.value - _LEAST_GAIN

    def move(self, old: int, new: int, value: float) -> None:
        self.counts[old] -= 1
        self.counts[new] += 1
        self.steps, self.value = self.steps + 1, value
        if value < self._best_value - _LEAST_GAIN:
            self.best, self._best_value, self._improved_at = self.counts.copy(), value, self.steps


class LagrangianDescent(Descent):
    """Of the swaps that help, takes the one that gains most net of what the limits charge for each row."""

    def __init__(self, counts: Ints, good_enough: float, charges: Floats) -> None:
        super().__init__(counts, good_enough)
        self._charges = charges

    def choose(self, table: SwapTable, merits: Floats, rows: Ints) -> tuple[int, int]:
        slots, entering = np.nonzero(table.helps(merits))
        changes, charges = table.changes(merits[slots, entering]), self._charges[rows]
        if not (enough := changes <= -_LEAST_GAIN).any():
            return 0, 0
        best = np.where(enough, changes + charges[entering] - charges[table.slots[slots]], np.inf).argmin()
        return slots[best], entering[best]


@dataclass
class Course:
    """The rules that the tabu searches of one problem share, and how often they have reached their best value.

    Attributes:
        idle_steps: A search ends after so many steps without a new best of its own.
        most_work: All end when the exchange has done this much.
        least_steps: After so many in all, they also end once the best value keeps coming back.
    """

    most_work: float
    idle_steps: int = IDLE_STEPS
    least_steps: float = math.inf
    stay_out: tuple[int, int] = _STAY_OUT
    stay_in: tuple[int, int] = _STAY_IN
    _best: float = field(default=math.inf, init=False)
    _steps: int = field(default=0, init=False)
    _visits: list[int] = field(default_factory=list, init=False)

    def note(self, value: float) -> None:
        self._steps += 1
        if value < self._best - _SAME_VALUE:
            self._best, self._visits = value, [self._steps]
        elif value < self._best + _SAME_VALUE and self._steps >= self._visits[-1] + _STEPS_APART:
            self._visits.append(self._steps)

    @property
    def is_settled(self) -> bool:
        return self._steps >= self.least_steps and len(self._visits) >= _VISITS


class TabuSearch(Descent):
    """Takes the best swap even if it loses, but may not undo a recent one, so it walks out of a local optimum.

    Where some rows are equal, their `kinds` keep a copy from undoing it instead.
    """

    only_descends = False

    def __init__(
        self, counts: Ints, good_enough: float, course: Course, rng: np.random.Generator, kinds: Ints | None
    ) -> None:
        super().__init__(counts, good_enough)
        self.idle_steps, self._course, self._rng, self._kinds = course.idle_steps, course, rng, kinds
        self._out_until, self._in_until = np.zeros((2, len(counts)), dtype=np.intp)

    @property
    def has_arrived(self) -> bool:
        return self._best_value <= self._good_enough or self._course.is_settled

    def has_budget(self, work: float) -> bool:
        return work < self._course.most_work

    def is_stuck(self, singular: bool) -> bool:
        """Swaps from a singular sample are slow to find and mostly tie, so a new start is then worth more."""
        return self.steps - self._improved_at > (IDLE_STEPS if singular else self.idle_steps)

    def may_leave(self, rows: Ints) -> Bools:
        return self._in_until[rows] <= self.steps

    def may_enter(self, rows: Ints) -> Bools:
        return self._out_until[rows] <= self.steps

    def shuffle(self, rows: Ints) -> None:
        self._rng.shuffle(rows)

    def choose(self, table: SwapTable, merits: Floats, rows: Ints) -> tuple[int, int]:
        """A swap that is tabu is allowed if it gives a new best: Glover's aspiration criterion."""
        slot, new = divmod(int(merits.argmax()), len(rows))
        if self.value + table.change(merits.item(slot, new)) < self._best_value - _LEAST_GAIN:
            return slot, new
        if self._out_until.item(rows.item(new)) > self.steps:
            merits.T[self._out_until.take(rows) > self.steps] = -np.inf
            slot, new = divmod(int(merits.argmax()), len(rows))
        if self._in_until.item(rows.item(table.slots.item(slot))) > self.steps:
            merits[self._in_until.take(rows.take(table.slots)) > self.steps] = -np.inf
            merits.T[self._out_until.take(rows) > self.steps] = -np.inf
            slot, new = divmod(int(merits.argmax()), len(rows))
        return slot, new

    def accepts(self, value: float) -> bool:
        return value < np.inf

    def move(self, old: int, new: int, value: float) -> None:
        super().move(old, new, value)
        course, random = self._course, self._rng.random
        course.note(value)
        (least_out, most_out), (least_in, most_in) = course.stay_out, course.stay_in
        gone, come = (old, new) if (kinds := self._kinds) is None else (kinds == kinds[old], kinds == kinds[new])
        self._out_until[gone] = self.steps + least_out + int(random() * (most_out - least_out))
        self._in_until[come] = self.steps + least_in + int(random() * (most_in - least_in))
