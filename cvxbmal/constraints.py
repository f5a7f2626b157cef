"""Quotas and budgets, as linear constraints on the 0/1 selection vector."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import Floats, Ints, is_member, real_array, with_gaps
from cvxbmal.core.errors import InfeasibleError, InputError, counted, suggest
from cvxbmal.core.feasible.limits import MOST_LIMITS, amount
from cvxbmal.core.feasible.named import NamedConstraint
from cvxbmal.core.pools.matching import computed

Count = float | Mapping[Any, float] | None


def quota(groups: ArrayLike, at_least: Count = None, at_most: Count = None) -> scipy.optimize.LinearConstraint:
    """Limit how many of the new rows come from each group.

    Args:
        groups: Each row's group. The constraint has a row for each group, in sorted order.
        at_least: A number for every group, or a mapping for some.
        at_most: The same.
    """
    return _of_column(partial(quota_on, at_least=at_least, at_most=at_most), groups, "group")


def budget(cost: ArrayLike, total: float) -> scipy.optimize.LinearConstraint:
    """Limit the sum of `cost`, which has an entry for each row, over the new rows."""
    return _of_column(partial(budget_on, total=total), cost, "cost")


def _of_column(make: Callable[..., NamedConstraint], values: Any, default: str) -> NamedConstraint:
    """Make the constraint. If the values have an index, it can be matched to the rows once the pool is known."""
    values, name = computed(values), getattr(values, "name", None)
    remake = partial(make, column=name if isinstance(name, str) and name else default, first_row=0)
    constraint = remake(values)
    if hasattr(values, "iloc"):
        constraint.series, constraint.remake = values.copy(), remake
    return constraint


class Quota(NamedConstraint):
    """`codes` gives each row's group, or −1 where that is missing."""

    splits = True

    def __init__(
        self, codes: Ints, lower: Floats, upper: Floats, column: str, names: list[str], first_row: int
    ) -> None:
        known = codes >= 0
        starts = np.concatenate([[0], np.cumsum(known)])
        A = scipy.sparse.csc_array((np.ones(starts[-1]), codes[known], starts), shape=(len(names), len(codes)))
        super().__init__(A, lower, upper, f"the quota on {column}", names)
        self.codes, self._first_row = codes, first_row
        self._sizes, self._ungrouped = np.bincount(codes[known], minlength=len(names)), np.flatnonzero(~known)

    def ruled_out(self, n: float, unavailable: Ints, caps: Floats | None = None) -> Ints:
        for row in self._ungrouped[~is_member(self._ungrouped, unavailable)][:1]:
            raise InputError(
                f"Row {row + self._first_row} has no group for {self.title}: give it one, such as 'other'."
            )
        sizes = self._sizes - np.bincount(self.codes[unavailable] + 1, minlength=len(self.names) + 1)[1:]
        if caps is not None:
            codes, uses = np.delete(self.codes, unavailable), np.fmin(np.delete(caps, unavailable), np.ceil(n))
            sizes = np.bincount(codes, uses, len(self.names))
        least, most = np.maximum(self.lb, 0), np.minimum(self.ub, sizes)
        for j in np.flatnonzero(least > most)[:1]:
            fault = (
                f"at most {amount(most[j])}"
                if self.ub[j] < sizes[j]
                else f"has only {counted(int(sizes[j]), 'row')} to give"
            )
            raise InfeasibleError(f"{self.names[j]} needs at least {amount(least[j])}, but {fault}: lower its quota.")
        if least.sum() > n:
            needy = least[least > 0]
            each = f" of at least {amount(needy[0])}" if np.ptp(needy) == 0 else ""
            raise InfeasibleError(
                f"In {self.title}, {counted(len(needy), 'group')}{each} need{'s' * (len(needy) == 1)} "
                f"{amount(least.sum())} rows, but n is {amount(n)}: lower the quota, or raise n."
            )
        if most.sum() < n:
            each = f" of at most {amount(self.ub[0])}" if np.all(self.ub == self.ub[0]) else ""
            raise InfeasibleError(
                f"In {self.title}, {counted(len(most), 'group')}{each} can give {amount(most.sum())} rows, "
                f"but n is {amount(n)}: raise the quota, or lower n."
            )
        shut = ((least if least.sum() == n else most) == 0) & (sizes > 0)
        return np.flatnonzero(shut[self.codes]) if shut.any() else np.arange(0)


def quota_on(groups: Any, at_least: Count, at_most: Count, column: str, first_row: int) -> Quota:
    import pandas as pd  # slow to import, and not needed without a quota

    if at_least is None and at_most is None:
        raise InputError("A quota needs at_least, at_most or both.")
    groups = with_gaps(groups)
    if np.ndim(groups) != 1:
        raise InputError(f"groups must have one entry for each row, but has shape {np.shape(groups)}.")
    codes, found = pd.factorize(groups if isinstance(groups, pd.Series) else pd.Series(np.asarray(groups)), sort=True)
    levels = found.tolist()
    if not 0 < len(levels) <= MOST_LIMITS:
        raise InputError(f"A quota on {column} has {len(levels):,} groups, but takes 1 to {MOST_LIMITS:,}: regroup it.")
    names = [
        f"{column} {level!r}" if isinstance(level, str) else f"{column} {str(level).removesuffix('.0')}"
        for level in levels
    ]
    lower, upper = _counts(at_least, levels, -np.inf, "at_least"), _counts(at_most, levels, np.inf, "at_most")
    return Quota(codes, lower, upper, column, names, first_row)


def _counts(given: Count, levels: list[Any], default: float, name: str) -> Floats:
    counts = dict.fromkeys(levels, default)
    pairs = () if given is None else given.items() if hasattr(given, "items") else ((level, given) for level in levels)
    for level, count in pairs:
        if level not in counts:
            raise InputError(f"{name} names the unknown group {level!r}. {suggest(str(level), map(str, levels))}")
        if isinstance(count, bool) or not isinstance(count, numbers.Real) or not float(count) >= 0:
            raise InputError(f"{name} must be a number of rows, or a mapping from group to one, not {count!r}.")
        counts[level] = float(count)
    return np.array(list(counts.values()))


def checked_costs(cost: ArrayLike, column: str, first_row: int) -> Floats:
    costs = real_array(with_gaps(cost), column).astype(np.float64)
    if costs.ndim != 1:
        raise InputError(f"cost must have one entry for each row, but has shape {costs.shape}.")
    for row in np.flatnonzero(~(costs >= 0) | np.isinf(costs))[:1]:
        fault = (
            "missing" if np.isnan(costs[row]) else f"{'negative' if costs[row] < 0 else 'infinite'} ({costs[row]:g})"
        )
        raise InputError(f"The {column} of row {row + first_row} is {fault}: give every row a cost of 0 or more.")
    return costs


def budget_on(cost: ArrayLike, total: float, column: str, first_row: int) -> NamedConstraint:
    costs = checked_costs(cost, column, first_row)
    if isinstance(total, bool) or not isinstance(total, numbers.Real) or not float(total) >= 0:
        raise InputError(f"A budget's total must be a number, 0 or more, not {total!r}.")
    title = f"the budget on {column}"
    return NamedConstraint(costs[None], np.array([-np.inf]), np.array([total], dtype=float), title, [f"total {column}"])
