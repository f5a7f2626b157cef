"""From a block of a table to its rows of the model matrix, with levels and scaling that are already fixed."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Bools, Floats, Ints
from cvxbmal.core.errors import InputError, listing
from cvxbmal.study.matrix.factors import Factor, States
from cvxbmal.study.matrix.formula import columns_in, factors_in
from cvxbmal.study.matrix.functions import Categories
from cvxbmal.study.matrix.terms import Term, is_number, name_of
from cvxbmal.tables.codes import places_among
from cvxbmal.tables.dtypes import as_floats, as_text

Levels = dict[Factor, pd.Index]

# formulaic knows each factor only by its number, between two characters that Unicode keeps for private use.
_ALIAS = "\ue000{}\ue001"


@dataclass(frozen=True)
class Encoding:
    """The map from a table's rows to the model matrix.

    Attributes:
        spec: formulaic's record of the contrasts and their products. It is None for an intercept and main effects,
            which are filled in several times faster without it.
        all_names: The name of each column of the matrix.
        spans: For each term, its columns.
        kept: The columns that are wanted, if not all in order.
    """

    terms: Sequence[Term]
    states: States
    levels: Levels
    first_row: int
    spec: Any = None
    all_names: Sequence[str] = ()
    spans: Sequence[Sequence[int]] = ()
    kept: list[int] | None = None

    @staticmethod
    def of(terms: Sequence[Term], states: States, levels: Levels, rows: pd.DataFrame, first_row: int) -> "Encoding":
        """Lay out the matrix. `rows` are some that lack nothing."""
        encoding, factors = Encoding(terms, states, levels, first_row), factors_in(terms)
        if terms[:1] == [()] and all(len(term) == 1 and term[0].code is None for term in terms[1:]):
            groups = [["Intercept"], *(_main_effect_names(factor, levels.get(factor)) for factor in factors)]
            ends = np.cumsum([len(group) for group in groups]).tolist()
            names, spans = [name for group in groups for name in group], list(map(range, [0, *ends], ends))
        else:
            encoding = replace(encoding, spec=encoding._by_formulaic(_aliased(terms), rows).model_spec)
            pattern, spec = _ALIAS.format(r"(\d+)"), encoding.spec
            names = [re.sub(pattern, lambda found: factors[int(found[1])].name, name) for name in spec.column_names]
            spans = list(spec.term_indices.values())
        if not names:
            raise InputError("The formula has no terms: name at least one column.")
        for name in pd.Index(names)[pd.Index(names).duplicated()][:1]:
            raise InputError(f"Two terms of the model are both called {name!r}: rename the column of that name.")
        return replace(encoding, all_names=names, spans=spans)

    def as_groups(self) -> "Encoding":
        """Return the encoding of one term that marks groups, with each column named for its group."""
        parts = [
            [f"{factor.name}[{as_text(level)}]" for level in self.levels[factor]] for factor in self.terms[0][::-1]
        ]
        return replace(self, all_names=[":".join(each) or "mean" for each in itertools.product(*parts)])

    @property
    def names(self) -> list[str]:
        return list(self.all_names) if self.kept is None else [self.all_names[j] for j in self.kept]

    @property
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
        empty = np.zeros((0, len(self.names))), np.zeros(0, dtype=bool)
        return next(self.matrices(rows, frame, max(1, len(frame))), empty)

    def matrices(self, rows: Any, frame: pd.DataFrame, size: int) -> Iterator[tuple[Floats, Bools]]:
        """Yield `matrix` for each `size` rows in turn."""
        sources = None if self.spec is not None else [self._source(term[0], frame, rows) for term in self.terms[1:]]
        for start in range(0, len(frame), size):
            span = slice(start, min(start + size, len(frame)))
            X = None if sources is None else self._filled(sources, span)
            with np.errstate(all="ignore"):
                complete = X is not None and np.isfinite(X.sum())
            lacking = np.zeros(span.stop - start, dtype=bool)
            if X is None or not complete:
                lacking = frame.iloc[span][self.columns].isna().any(axis=1).to_numpy()
                X = self._checked(X, rows[span], frame.iloc[span], lacking)
            yield X if self.kept is None else X[:, self.kept], lacking

    def unchecked(self, frame: pd.DataFrame, moved: pd.DataFrame) -> Floats:
        """Return the matrix of complete rows, with categories taken from `frame` and numbers from `moved`."""
        if self.spec is None:
            sources = [self._source(term[0], moved, frame.index) for term in self.terms[1:]]
            X = self._filled(sources, slice(0, len(frame)))
        else:
            X = np.asarray(self._by_formulaic(self.spec, frame, moved), dtype=np.float64)
        return X if self.kept is None else X[:, self.kept]

    def _checked(self, X: Floats | None, rows: Any, frame: pd.DataFrame, lacking: Bools) -> Floats:
        if X is None:
            X = np.zeros((len(frame), len(self.all_names)))
            if not lacking.all():
                X[~lacking] = self._by_formulaic(self.spec, frame.set_axis(rows)[~lacking])
        X[lacking] = 0.0
        if not np.isfinite(X).all():
            row, column = np.argwhere(~np.isfinite(X))[0]
            raise InputError(
                f"Term {self.all_names[column]!r} is {X[row, column]} in row {rows[row] + self.first_row}: "
                "correct or blank that cell, or change the formula."
            )
        return X

    def _source(self, factor: Factor, frame: pd.DataFrame, rows: Any) -> tuple[Any, int | None]:
        """Return a main effect's numbers, or its codes and how many levels they have."""
        column = frame[factor.name]
        if factor not in self.levels:
            return as_floats(column), None
        codes = places_among(self.levels[factor], column)
        if codes.min(initial=0) < 0:  # a level may be unknown because it occurs only in rows that lack something
            complete = frame[self.columns].notna().all(axis=1).to_numpy()
            self._codes(factor, column[complete], np.asarray(rows)[complete])
        return codes, len(self.levels[factor])

    def _codes(self, factor: Factor, values: pd.Series, rows: Any) -> Ints:
        levels = self.levels[factor]
        codes = places_among(levels, values)
        for j in np.flatnonzero(codes < 0)[:1]:
            raise InputError(
                f"In row {rows[j] + self.first_row}, {factor.name} is {as_text(values.iloc[j])!r}, but its levels are "
                f"{listing([repr(as_text(level)) for level in levels])}: correct the cell or the formula."
            )
        return codes

    def _filled(self, sources: list[tuple[Any, int | None]], span: slice) -> Floats:
        columns, j = np.empty((len(self.all_names), span.stop - span.start)), 1
        columns[0] = 1.0
        for values, n_levels in sources:
            if n_levels is None:
                columns[j] = values[span]
            else:
                columns[j : j + n_levels - 1] = values[span] == np.arange(1, n_levels)[:, None]
                columns[0, values[span] < 0] = np.nan
            j += 1 if n_levels is None else n_levels - 1
        return columns.T

    def _by_formulaic(self, formula: Any, frame: pd.DataFrame, moved: pd.DataFrame | None = None) -> Any:
        from formulaic.transforms import C

        context, rows, frame = {}, frame.index, frame.reset_index(drop=True)
        for j, factor in enumerate(factors_in(self.terms)):
            if is_number(factor):
                continue
            source = frame if moved is None or factor in self.levels else moved.reset_index(drop=True)
            values = factor.values(source, self.states)
            if isinstance(values, Categories):
                coded = pd.Categorical.from_codes(self._codes(factor, values.values, rows), self.levels[factor])
                values = C(pd.Series(coded), values.contrasts, **values.options)
            context[_ALIAS.format(j)] = values
        options = {} if formula is self.spec else {"output": "numpy", "na_action": "ignore"}
        try:
            with np.errstate(all="ignore"):
                return formula.get_model_matrix(pd.DataFrame(index=frame.index), context=context, **options)
        except Exception as error:  # contrasts are the user's, and can raise anything
            cause = str(error).partition("\n")[0].rstrip(".")
            raise InputError(f"Cannot evaluate the formula: {cause}. Check the arguments of C(...).") from None


def _main_effect_names(factor: Factor, levels: pd.Index | None) -> list[str]:
    return [factor.name] if levels is None else [f"{factor.name}[T.{level}]" for level in levels[1:]]


def _aliased(terms: Sequence[Term]) -> Any:
    from formulaic import SimpleFormula
    from formulaic.parser import types

    aliases = {
        factor: types.Factor(factor.name, eval_method="literal")
        if is_number(factor)
        else types.Factor(_ALIAS.format(j), eval_method="lookup")
        for j, factor in enumerate(factors_in(terms))
    }
    one = types.Factor("1", eval_method="literal")
    return SimpleFormula([types.Term([aliases[factor] for factor in term] or [one]) for term in terms])
