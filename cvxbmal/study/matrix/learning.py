"""What a formula must learn from the whole table before any row can be encoded: scalings, knots and levels.

A table in memory is one block here, and one in pieces is many, so both learn the same.
"""

import ast
import inspect
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.pool import MOST_PARAMETERS
from cvxbmal.core.pools.scans import uniform_by_row
from cvxbmal.core.wide import MOST_DIMENSIONS
from cvxbmal.study.matrix import functions
from cvxbmal.study.matrix.encoding import is_bare, only_bare
from cvxbmal.study.matrix.factors import Factor, States, evaluated
from cvxbmal.study.matrix.formula import columns_in, factors_in
from cvxbmal.study.matrix.functions import Categories
from cvxbmal.study.matrix.layout import Levels
from cvxbmal.study.matrix.terms import Term, is_number, name_of
from cvxbmal.tables.dtypes import is_numeric
from cvxbmal.tables.reading.cells import summed
from cvxbmal.tables.table import Table, stacked

# Knots and polynomial bases need their columns in memory. Past this many cells they come from a sample.
MOST_CELLS = 4_000_000
_SALT = 0xBA515


@dataclass(frozen=True)
class Learner:
    """The passes over a table for one model.

    Attributes:
        rows: The table's complete rows, indexed by position: all of them if `whole`, and otherwise a few.
    """

    table: Table
    terms: Sequence[Term]
    rows: pd.DataFrame
    whole: bool
    monitor: Monitor

    def states(self) -> States:
        states: States = {}
        factors = [factor for factor in factors_in(self.terms) if factor.calls]
        if not factors:
            return states
        # Knots need their columns at hand. A scaling needs only sums, of which a sample gives a first guess.
        calls, rows, all_rows = {call: factor for factor in factors for call in factor.calls}, self.rows, self.whole
        if not (self.whole or all(map(_is_scaling, calls))):
            rows, all_rows = self._gathered(columns_in([tuple(factors)]))
        while calls and not all_rows:
            ready = {call: calls[call] for call in calls if not any(_holds(call, other) for other in calls)}
            for call, factor in ready.items():
                evaluated(f"{call[:-1]}, _state=_states.setdefault({call!r}, {{}}))", rows, states, factor.name)
                del calls[call]
            self._rescale(
                {call: ready[call] for call in ready if _is_scaling(call) and "center" in states[call]}, states
            )
        for factor in factors:
            factor.values(rows, states)
        return states

    def _reduce(self, visit: Any, combine: Any, stage: str, columns: Collection[str]) -> Any:
        """Visit these columns of the rows that are complete in all that the model uses."""

        def complete(rows: range, frame: pd.DataFrame) -> list[Any]:
            lacking = np.logical_or.reduce([pd.isna(cells.array) for _, cells in frame.items()])
            frame = frame[list(columns)].set_axis(rows)
            frame = frame[~lacking] if lacking.any() else frame
            return [visit(frame)] if len(frame) else []

        def merge(parts: list[list[Any]]) -> list[Any]:
            found = [result for part in parts for result in part]
            return [combine(found)] if found else []

        labels = only_bare(self.terms).difference(columns)
        return self.table.reduce(complete, merge, columns_in(self.terms), stage, self.monitor, labels)[0]

    def _gathered(self, columns: list[str]) -> tuple[pd.DataFrame, bool]:
        """Return these columns of the complete rows, or of a sample with the extremes, and whether it is all."""
        share = MOST_CELLS / len(columns) / len(self.table)

        def thinned(frame: pd.DataFrame) -> pd.DataFrame:
            keep = uniform_by_row(frame.index.to_numpy(), _SALT) < share
            for name in (name for name in columns if is_numeric(frame[name])):
                keep[[frame[name].argmin(), frame[name].argmax()]] = True
            return frame[keep]

        return self._reduce(thinned, stacked, "Fixing the transforms", columns), share >= 1

    def _rescale(self, calls: Mapping[str, Factor], states: States) -> None:
        """Move each center() or scale() from a sample's mean and spread to those of the whole table, in one pass."""
        shifts = {call: 0.0 if states[call]["center"] is None else states[call]["center"] for call in calls}

        def bound(call: str, frame: pd.DataFrame) -> dict[str, Any]:
            name, _, arguments = call.partition("(")
            bind = inspect.signature(functions.namespace()[name]).bind
            return evaluated(f"_bind({arguments}", frame, states, calls[call].name, _bind=bind).arguments

        def moments(call: str, frame: pd.DataFrame) -> Floats:
            values = np.asarray(next(iter(bound(call, frame).values())), dtype=np.float64) - shifts[call]
            return np.array([np.full(values.shape[1:], len(values)), values.sum(axis=0), np.square(values).sum(axis=0)])

        sums: Any = calls and self._reduce(
            lambda frame: [moments(call, frame) for call in calls],
            summed,
            "Fixing the transforms",
            columns_in([tuple(calls.values())]),
        )
        for call, (count, total, squares) in zip(calls, sums, strict=True):
            state, options = states[call], bound(call, self.rows)
            if options.get("center", True) is True:
                state["center"], squares = shifts[call] + total / count, squares - total**2 / count
            if not call.startswith("center(") and options.get("scale", options.get("rescale", True)) is True:
                state["scale"] = np.sqrt(squares / (count - state["ddof"]))

    def levels(self, states: States, seen: Mapping[str, pd.Series]) -> Levels:
        """Return the levels of the categorical factors. `seen` has each level of each bare factor, if few."""
        kinds = self._categorical(states)
        given = {factor: pd.Index(list(each.levels)) for factor, each in kinds.items() if each.levels is not None}
        found = {factor: _distinct(each.values) for factor, each in kinds.items() if factor not in given}
        found = found if self.whole else self._completed(found, states, seen)
        return given | {factor: _sorted_levels(each) for factor, each in found.items()}

    def _categorical(self, states: States) -> dict[Factor, Categories]:
        factors = [factor for factor in factors_in(self.terms) if not is_number(factor)]
        values = {f: f.values(self.rows, states) for f in factors if f.code or not is_numeric(self.rows[f.name])}
        return {factor: each for factor, each in values.items() if isinstance(each, Categories)}

    def _completed(
        self, found: dict[Factor, pd.Series], states: States, seen: Mapping[str, pd.Series]
    ) -> dict[Factor, pd.Series]:
        """Add the levels that a few rows may lack. That takes a pass, unless `seen` shows that there are none."""
        all_of = {factor: seen[factor.columns[0]].dropna() for factor in found if is_bare(factor)}
        sure = {
            f: _distinct(_joined([found[f], cells])) for f, cells in all_of.items() if len(found[f]) == cells.nunique()
        }
        unsure = tuple(factor for factor in found if factor not in sure)
        parts = unsure and self._reduce(
            lambda frame: [_distinct(factor.values(frame, states).values) for factor in unsure],
            lambda parts: [_distinct(_joined(each)) for each in zip(*parts, strict=True)],
            "Finding the levels",
            columns_in([unsure]),
        )
        return found | sure | dict(zip(unsure, parts, strict=True))

    def require_row_by_row(self, states: States) -> None:
        """Refuse a term such as I(x - x.mean()), which would mean something else in every block."""
        count = len(self.rows)
        parts = [*np.array_split(np.arange(count), min(3, count)), *np.linspace(0, count - 1, 8).astype(int)[:, None]]
        for factor in (factor for factor in factors_in(self.terms) if not (is_bare(factor) or is_number(factor))):
            whole = _comparable(factor.values(self.rows, states))
            alike = (_same(_comparable(factor.values(self.rows.iloc[part], states)), whole[part]) for part in parts)
            if _SUMMARIES.intersection(_attributes(factor)) or not all(alike):
                raise InputError(
                    f"Term {factor.name!r} depends on other rows, and this table is read in blocks: "
                    "use center() or scale(), or compute the column beforehand."
                )


def _is_scaling(call: str) -> bool:
    return call.partition("(")[0] in functions.SCALINGS


def _holds(call: str, other: str) -> bool:
    """Whether the `other` call is among the arguments of this one."""
    return f"{other[:-1]}, _state=" in call


# These depend on other rows even where a trial on some rows cannot show it, as when a median is the same in each.
_SUMMARIES = {"mean", "median", "quantile", "percentile", "std", "var", "rank", "shift", "diff", "cumsum"}


def _attributes(factor: Factor) -> set[str]:
    calls = (node for node in ast.walk(ast.parse(factor.code or "")) if isinstance(node, ast.Call))
    by_row = [call for call in calls if not any(keyword.arg == "axis" for keyword in call.keywords)]
    return {
        call.func.attr for call in by_row if isinstance(call.func, ast.Attribute) and "_number" in ast.unparse(call)
    }


def _distinct(values: pd.Series) -> pd.Series:
    return values.dropna().drop_duplicates().head(100 * MOST_PARAMETERS)


def _sorted_levels(distinct: pd.Series) -> pd.Index:
    """Levels have no gaps, so integers take NumPy's type. pandas matches some of its own by way of floats."""
    return pd.Categorical(np.asarray(distinct) if distinct.dtype.kind in "iu" else distinct).categories


def _joined(parts: Sequence[pd.Series]) -> pd.Series:
    return stacked([part.to_frame("level") for part in parts])["level"]


def _comparable(values: Any) -> Any:
    if isinstance(values, Categories):
        return values.values.to_numpy(dtype=object)
    return np.column_stack(list(values.values())) if isinstance(values, dict) else np.asarray(values, dtype=np.float64)


def _same(first: Any, second: Any) -> bool:
    if first.dtype.kind == "O":
        return bool(pd.Series(first).equals(pd.Series(second)))
    return first.shape == second.shape and np.allclose(first, second, 1e-10, 1e-12, equal_nan=True)


def require_small(terms: Sequence[Term], levels: Levels, most: int = MOST_PARAMETERS) -> int:
    """Refuse too large a model before any of it is built. Return about its size."""
    sizes = {term: math.prod(max(1, len(levels.get(factor, "ab")) - 1) for factor in term) for term in terms}
    if (size := sum(sizes.values())) > most:
        largest = max(sizes, key=sizes.__getitem__)
        blame = f", {sizes[largest]:,} of them from {name_of(largest)!r}" if sizes[largest] > 1 else ""
        raise InputError(
            f"The model has about {size:,} parameters{blame}, and the limit is {most:,}: leave out or regroup terms."
            + f" With a ridge it is {MOST_DIMENSIONS:,}." * (most < size <= MOST_DIMENSIONS)
        )
    return size
