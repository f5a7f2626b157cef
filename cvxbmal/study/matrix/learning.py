"""What a formula must learn from the whole table before any row can be encoded: scalings, knots and levels.

A table in memory is one block here, and one in pieces is many, so both learn the same.
"""

import ast
import inspect
import math
from collections.abc import Sequence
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
from cvxbmal.study.matrix.encoding import Levels
from cvxbmal.study.matrix.factors import Factor, States, evaluated
from cvxbmal.study.matrix.formula import columns_in, factors_in
from cvxbmal.study.matrix.functions import Categories
from cvxbmal.study.matrix.terms import Term, is_number, name_of
from cvxbmal.tables.dtypes import is_numeric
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
        rows, all_rows = (self.rows, True) if self.whole else self._gathered(columns_in([tuple(factors)]))
        for factor in factors:
            for call in () if all_rows else factor.calls:
                if call not in states:
                    evaluated(f"{call[:-1]}, _state=_states.setdefault({call!r}, {{}}))", rows, states, factor.name)
                    self._rescale(call, factor, states)
            factor.values(rows, states)
        return states

    def _reduce(self, visit: Any, combine: Any, stage: str) -> Any:
        def complete(rows: range, frame: pd.DataFrame) -> list[Any]:
            frame = frame.set_axis(rows).dropna()
            return [visit(frame)] if len(frame) else []

        def merge(parts: list[list[Any]]) -> list[Any]:
            found = [result for part in parts for result in part]
            return [combine(found)] if found else []

        return self.table.reduce(complete, merge, columns_in(self.terms), stage, self.monitor)[0]

    def _gathered(self, columns: list[str]) -> tuple[pd.DataFrame, bool]:
        """Return these columns of the complete rows, or of a sample with the extremes, and whether it is all."""
        share = MOST_CELLS / len(columns) / len(self.table)

        def thinned(frame: pd.DataFrame) -> pd.DataFrame:
            keep = uniform_by_row(frame.index.to_numpy(), _SALT) < share
            for name in (name for name in columns if is_numeric(frame[name])):
                keep[[frame[name].argmin(), frame[name].argmax()]] = True
            return frame.loc[keep, columns]

        return self._reduce(thinned, stacked, "Fixing the transforms"), share >= 1

    def _rescale(self, call: str, factor: Factor, states: States) -> None:
        """Move a center() or scale() from a sample's mean and spread to those of the whole table."""
        name, _, arguments = call.partition("(")
        if name not in functions.SCALINGS or "center" not in (state := states[call]):
            return

        def bound(frame: pd.DataFrame) -> dict[str, Any]:
            bind = inspect.signature(functions.namespace()[name]).bind
            return evaluated(f"_bind({arguments}", frame, states, factor.name, _bind=bind).arguments

        def moments(frame: pd.DataFrame) -> Floats:
            values = np.asarray(next(iter(bound(frame).values())), dtype=np.float64) - shift
            return np.array([np.ones_like(values).sum(axis=0), values.sum(axis=0), np.square(values).sum(axis=0)])

        options, shift = bound(self.rows), 0.0 if state["center"] is None else state["center"]
        count, total, squares = self._reduce(moments, sum, "Fixing the transforms")
        if options.get("center", True) is True:
            state["center"], squares = shift + total / count, squares - total**2 / count
        if name != "center" and options.get("scale", options.get("rescale", True)) is True:
            state["scale"] = np.sqrt(squares / (count - state["ddof"]))

    def levels(self, states: States, seen: pd.DataFrame) -> Levels:
        """Return the levels of the categorical factors. `seen` has a row for each text of each column, if few."""
        kinds = self._categorical(states)
        given = {factor: pd.Index(list(each.levels)) for factor, each in kinds.items() if each.levels is not None}
        found = {factor: _distinct(each.values) for factor, each in kinds.items() if factor not in given}
        found = found if self.whole else self._completed(found, states, seen)
        return given | {factor: _sorted_levels(each) for factor, each in found.items()}

    def _categorical(self, states: States) -> dict[Factor, Categories]:
        factors = [factor for factor in factors_in(self.terms) if not is_number(factor)]
        values = {f: f.values(self.rows, states) for f in factors if f.code or not is_numeric(self.rows[f.name])}
        return {factor: each for factor, each in values.items() if isinstance(each, Categories)}

    def _completed(self, found: dict[Factor, pd.Series], states: States, seen: pd.DataFrame) -> dict[Factor, pd.Series]:
        """Add the levels that a few rows may lack. That takes a pass, unless `seen` shows that there are none."""
        unsure = [factor for factor in found if factor.code or found[factor].nunique() < seen[factor.name].nunique()]
        if not unsure:
            return {factor: _distinct(_joined([each, seen[factor.name].dropna()])) for factor, each in found.items()}
        parts = self._reduce(
            lambda frame: [_distinct(factor.values(frame, states).values) for factor in unsure],
            lambda parts: [_distinct(_joined(each)) for each in zip(*parts, strict=True)],
            "Finding the levels",
        )
        return found | dict(zip(unsure, parts, strict=True))

    def require_row_by_row(self, states: States) -> None:
        """Refuse a term such as I(x - x.mean()), which would mean something else in every block."""
        count = len(self.rows)
        parts = [*np.array_split(np.arange(count), min(3, count)), *np.linspace(0, count - 1, 8).astype(int)[:, None]]
        for factor in (factor for factor in factors_in(self.terms) if factor.code and not is_number(factor)):
            whole = _comparable(factor.values(self.rows, states))
            alike = (_same(_comparable(factor.values(self.rows.iloc[part], states)), whole[part]) for part in parts)
            if _SUMMARIES.intersection(_attributes(factor)) or not all(alike):
                raise InputError(
                    f"Term {factor.name!r} depends on other rows, and this table is read in blocks: "
                    "use center() or scale(), or compute the column beforehand."
                )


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
