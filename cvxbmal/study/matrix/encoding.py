"""From a block of a table to its rows of the model matrix, with levels and scaling that are already fixed."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Bools, Floats, Ints
from cvxbmal.core.errors import InputError, listing
from cvxbmal.study.matrix.factors import Factor, States
from cvxbmal.study.matrix.formula import columns_in, factors_in
from cvxbmal.study.matrix.layout import Levels, Product, is_basis, products_of
from cvxbmal.study.matrix.terms import Term, is_number, name_of
from cvxbmal.tables.codes import places_among
from cvxbmal.tables.dtypes import as_floats, as_text


@dataclass(frozen=True)
class FactorValues:
    """Some rows' factors, from which their matrix is quickly made, and which take far less memory than it may.

    Attributes:
        values: Each factor's numbers (m,), basis (q, m) or codes (m,). Numbers may be views of the table's own.
        lacking: Which rows lack a predictor.
        gaps: How many cells each column lacks, if any.
    """

    values: list[Any]
    lacking: Bools
    gaps: dict[str, int]

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in (*self.values, self.lacking))


@dataclass(frozen=True)
class Encoding:
    """The map from a table's rows to the model matrix.

    Attributes:
        products: The columns of the matrix, in groups.
        all_names: The name of each column.
        spans: For each term, its columns.
        kept: The columns that are wanted, if not all in order.
        complete: The table's columns that are known to have no gaps.
    """

    terms: Sequence[Term]
    states: States
    levels: Levels
    first_row: int
    products: Sequence[Product]
    all_names: Sequence[str]
    spans: Sequence[Sequence[int]]
    kept: list[int] | None = None
    complete: frozenset[str] = frozenset()

    @staticmethod
    def of(terms: Sequence[Term], states: States, levels: Levels, rows: pd.DataFrame, first_row: int) -> "Encoding":
        """Lay out the matrix. `rows` are some that lack nothing."""
        found = {factor: factor.code and factor.values(rows, states) for factor in _variables(terms)}
        by_term = products_of(terms, levels, found)
        products = [product for each in by_term for product in each if product.width]
        ends = np.cumsum([sum(product.width for product in each) for each in by_term], dtype=int).tolist()
        if not (names := [name for product in products for name in product.names]):
            raise InputError("The formula has no terms: name at least one column.")
        for name in pd.Index(names)[pd.Index(names).duplicated()][:1]:
            raise InputError(f"Two terms of the model are both called {name!r}: rename the column of that name.")
        return Encoding(terms, states, levels, first_row, products, names, list(map(range, [0, *ends], ends)))

    def as_groups(self) -> "Encoding":
        """Return the encoding of one term that marks groups, with each column named for its group."""
        parts = [
            [f"{factor.name}[{as_text(level)}]" for level in self.levels[factor]] for factor in self.terms[0][::-1]
        ]
        return replace(self, all_names=[":".join(each) or "mean" for each in itertools.product(*parts)])

    @property
    def names(self) -> list[str]:
        return list(self.all_names) if self.kept is None else [self.all_names[j] for j in self.kept]

    @cached_property
    def columns(self) -> list[str]:
        """The table's columns that it reads."""
        return columns_in(self.terms)

    def places(self) -> dict[Term, list[int]]:
        """Return the columns of each term that has any, but for the intercept."""
        new = {old: j for j, old in enumerate(range(len(self.all_names)) if self.kept is None else self.kept)}
        found = {term: [new[j] for j in span if j in new] for term, span in zip(self.terms, self.spans, strict=True)}
        return {term: columns for term, columns in found.items() if term and columns and not term[0].is_offset}

    @property
    def offset(self) -> list[int]:
        """The offset's place among all the columns, if there is one."""
        return [span[0] for term, span in zip(self.terms, self.spans, strict=True) if term and term[0].is_offset]

    def empty_terms(self) -> list[str]:
        return [name_of(term) for term, span in zip(self.terms, self.spans, strict=True) if not span]

    def matrix(self, rows: Any, frame: pd.DataFrame) -> tuple[Floats, Bools]:
        """Return the matrix of the block at positions `rows`, and which rows lack a predictor: they are zero."""
        found = self.evaluated(rows, frame)
        return self.checked(rows, self.filled(found)), found.lacking

    def checked(self, rows: Any, X: Floats) -> Floats:
        """Return the matrix of the rows at these positions, unless it has a number that is not finite."""
        with np.errstate(all="ignore"):
            is_finite = np.isfinite(X.sum())
        for row, column in () if is_finite else np.argwhere(~np.isfinite(X))[:1]:
            raise InputError(
                f"Term {self.names[column]!r} is {X[row, column]} in row {rows[row] + self.first_row}: "
                "correct or blank that cell, or change the formula."
            )
        return X

    def evaluated(self, rows: Any, frame: pd.DataFrame, moved: pd.DataFrame | None = None) -> FactorValues:
        """Return the factors of the block at positions `rows`. Any numbers are taken from `moved`, if it is given."""
        columns = {name: _cells(frame[name]) for name in self.columns}
        lacking, gaps = np.zeros(len(frame), dtype=bool), {}
        for name, cells in columns.items():
            if name not in self.complete and _has_gaps(cells):
                gaps[name] = int(np.count_nonzero(blank := np.asarray(pd.isna(cells))))
                lacking |= blank
        complete, values = None, list[Any]()
        for factor in _variables(self.terms):
            source = frame if moved is None or factor in self.levels else moved
            if is_bare(factor) and factor in self.levels:
                values.append(self._codes(factor, frame[factor.columns[0]], rows, lacking))
            elif is_bare(factor):
                cells = columns[factor.name] if source is frame else _cells(source[factor.name])
                values.append(cells if isinstance(cells, np.ndarray) else as_floats(cells))
            else:
                complete = np.flatnonzero(~lacking) if gaps and complete is None else complete
                values.append(self._computed(factor, source, rows, complete))
        return FactorValues(values, lacking, gaps)

    def _computed(self, factor: Factor, frame: pd.DataFrame, rows: Any, complete: Ints | None) -> Any:
        """Run the factor's code, but only on the `complete` rows if some are not."""
        used = frame[list(factor.columns)].reset_index(drop=True)
        if complete is not None:
            if not len(complete):
                return np.zeros((*self._heights.get(factor, ()), len(frame)), dtype=np.int8)
            used, rows = used.take(complete).reset_index(drop=True), np.asarray(rows)[complete]
        found = factor.values(used, self.states)
        if factor in self.levels:
            found = self._codes(factor, found.values, rows, np.False_)
        elif is_basis(found):
            try:
                found = np.array(list(found.values()) if isinstance(found, dict) else np.transpose(found), np.float64)
            except (TypeError, ValueError):
                raise InputError(f"{factor.name} does not give columns of numbers: correct the formula.") from None
        if complete is None:
            return found
        spread = np.zeros((*found.shape[:-1], len(frame)), found.dtype)
        spread[..., complete] = found
        return spread

    @cached_property
    def _heights(self) -> dict[Factor, tuple[int]]:
        """How many columns of each basis are enough."""
        factors, heights = _variables(self.terms), dict[Factor, tuple[int]]()
        for coding in (each for product in self.products for each in product.codings if each.picked is not None):
            factor = factors[coding.place]
            heights[factor] = max(heights.get(factor, (0,)), (coding.picked.max() + 1,))
        return heights

    def _codes(self, factor: Factor, values: pd.Series, rows: Any, lacking: Any) -> Ints:
        """A level may be unknown because it occurs only in rows that lack something."""
        codes = places_among(levels := self.levels[factor], values)
        for j in np.flatnonzero((codes < 0) & ~lacking)[:1] if codes.min(initial=0) < 0 else ():
            raise InputError(
                f"In row {rows[j] + self.first_row}, {factor.name} is {as_text(values.iloc[j])!r}, but its levels are "
                f"{listing([repr(as_text(level)) for level in levels])}: correct the cell or the formula."
            )
        return codes

    def filled(self, found: FactorValues, at: slice | Ints = slice(None)) -> Floats:
        """Return the matrix of these rows among those `found`. It is not checked."""
        values, lacking = [each[..., at] for each in found.values], found.lacking[at]
        columns, start = np.empty((len(self.all_names), len(lacking))), 0
        with np.errstate(all="ignore"):
            for product, width in zip(self.products, self._widths, strict=True):
                product.fill(columns[start : (start := start + width)], values)
        if found.gaps:
            columns[:, np.flatnonzero(lacking)] = 0.0
        return (columns if self.kept is None else columns[self.kept]).T

    @cached_property
    def _widths(self) -> list[int]:
        return [product.width for product in self.products]


def is_bare(factor: Factor) -> bool:
    """Whether it is a column as it stands, or C(...) of one."""
    if factor.code is None or len(factor.columns) != 1:
        return factor.code is None
    name = repr(factor.columns[0])
    return factor.code.startswith((f"C(_stored({name}))", f"C(_stored({name}), ")) and factor.code.count(name) == 1


def only_bare(terms: Sequence[Term]) -> frozenset[str]:
    """Return the columns that no code reads, so that text in them need only be told apart."""
    return frozenset(columns_in(terms)) - set(columns_in([(f,) for f in factors_in(terms) if not is_bare(f)]))


def _variables(terms: Sequence[Term]) -> list[Factor]:
    return [factor for factor in factors_in(terms) if not is_number(factor)]


def _has_gaps(cells: Any) -> bool:
    if isinstance(cells, np.ndarray):
        return cells.dtype.kind == "f" and bool(np.isnan(cells.max(initial=0)))
    return bool(cells.array.isna().any())


def _cells(column: pd.Series) -> Any:
    """Return plain numbers in an array, with which NumPy is quicker than pandas."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf" else column
