"""From a block of a table to its rows of the model matrix, with levels and scaling that are already fixed."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import DataMismatchWarning

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.core.errors import InputError
from cvxbmal.study.columns import is_numeric
from cvxbmal.study.formula import ONE, coded_factors, first_line


class UnknownNameError(InputError):
    """Python code in a formula used this name, which is neither a column nor a function."""

    def __str__(self) -> str:
        return f"The formula uses {self.args[0]!r}, which is not a column or a function that formulas know."


@dataclass(frozen=True)
class Encoding:
    """Attributes:
    spec: formulaic's record of the levels and transforms.
    names: The name of each column of the matrix.
    terms: For each term of the formula, its columns.
    direct: For a model of main effects alone, each term's predictor (None for the intercept) and its
        levels (None for a number). It is filled in several times faster than formulaic could.
    kept: The columns that are wanted, if not all.
    """

    spec: Any
    names: list[str]
    terms: dict[str, list[int]]
    direct: list[tuple[str | None, pd.Index | None]] | None
    first_row: int
    kept: list[int] | None = None

    @staticmethod
    def of(formula: SimpleFormula, frame: pd.DataFrame, first_row: int) -> "Encoding":
        """Fix the levels and transforms on complete rows."""
        if not coded_factors(formula):  # only the levels matter
            texts = [frame[name].reset_index(drop=True) for name in frame.columns if not is_numeric(frame[name])]
            frame = frame.iloc[np.unique(np.concatenate([[0], *(text.drop_duplicates().index for text in texts)]))]
        spec = evaluated(formula, frame).model_spec
        if not spec.column_names:
            raise InputError("The formula has no terms: name at least one column.")
        terms = {":".join(f.expr for f in term.factors): list(at) for term, at in spec.term_indices.items() if at}
        terms.pop("1", None)
        names = [name.replace(ONE, "1") for name in spec.column_names]
        for name in pd.Index(names)[pd.Index(names).duplicated()][:1]:
            raise InputError(f"Two terms of the model are both called {name!r}: rename the column of that name.")
        return Encoding(spec, names, terms, _direct(formula, spec, frame), first_row)

    def keeping(self, kept: list[int]) -> "Encoding":
        terms = {term: new for term, old in self.terms.items() if (new := [kept.index(j) for j in old if j in kept])}
        return replace(self, names=[self.names[j] for j in kept], terms=terms, kept=kept)

    def matrix(self, rows: Any, frame: pd.DataFrame) -> tuple[Floats, Bools]:
        """Return the matrix of the block at positions `rows`, and which rows lack a predictor: they are zero."""
        empty = np.zeros((0, len(self.names))), np.zeros(0, dtype=bool)
        return next(self.matrices(rows, frame, max(1, len(frame))), empty)

    def matrices(self, rows: Any, frame: pd.DataFrame, size: int) -> Iterator[tuple[Floats, Bools]]:
        """Yield `matrix` for each `size` rows in turn."""
        sources = [_source(frame, *term) for term in self.direct or ()]
        for start in range(0, len(frame), size):
            span = slice(start, min(start + size, len(frame)))
            X = self._filled(sources, span) if sources else None
            with np.errstate(all="ignore"):
                complete = X is not None and np.isfinite(X.sum())
            lacking = np.zeros(span.stop - start, dtype=bool)
            if X is None or not complete:
                lacking = frame.iloc[span].isna().any(axis=1).to_numpy()
                X = self._checked(X, rows[span], frame.iloc[span], lacking)
            yield X if self.kept is None else X[:, self.kept], lacking

    def _checked(self, X: Floats | None, rows: Any, frame: pd.DataFrame, lacking: Bools) -> Floats:
        if X is None:
            X = np.zeros((len(frame), len(self.spec.column_names)))
            if not lacking.all():
                X[~lacking] = evaluated(self.spec, frame[~lacking])
        X[lacking] = 0.0
        if not np.isfinite(X).all():
            row, column = np.argwhere(~np.isfinite(X))[0]
            raise InputError(
                f"Term {self.spec.column_names[column]!r} is {X[row, column]} in row {rows[row] + self.first_row}: "
                "correct or blank that cell, or change the formula."
            )
        return X

    def _filled(self, sources: list[tuple[Any, int | None]], span: slice) -> Floats:
        columns, j = np.empty((len(self.spec.column_names), span.stop - span.start)), 0
        for values, n_levels in sources:
            if n_levels is None:
                columns[j] = values[span]
            else:
                columns[j : j + n_levels - 1] = values[span] == np.arange(1, n_levels)[:, None]
                columns[j, values[span] < 0] = np.nan
            j += 1 if n_levels is None else n_levels - 1
        return columns.T


def _source(frame: pd.DataFrame, name: str | None, levels: pd.Index | None) -> tuple[Any, int | None]:
    """Return a term's numbers, or its codes and how many levels they have."""
    if name is None:
        return np.broadcast_to(1.0, len(frame)), None
    return (
        (frame[name].to_numpy(dtype=np.float64), None)
        if levels is None
        else (levels.get_indexer(frame[name]), len(levels))
    )


def _direct(formula: SimpleFormula, spec: Any, frame: pd.DataFrame) -> list[tuple[str | None, pd.Index | None]] | None:
    if coded_factors(formula) or spec.column_names[0] != "Intercept":
        return None
    direct: list[tuple[str | None, pd.Index | None]] = [(None, None)]
    for term, columns in list(spec.term_indices.items())[1:]:
        name = term.factors[0].expr
        levels = spec.encoder_state.get(name, (None, {}))[1].get("categories")
        if len(term.factors) > 1 or name not in frame or len(columns) != (1 if levels is None else len(levels) - 1):
            return None
        if not columns:
            return None
        direct.append((name, None if levels is None else pd.Index(levels)))
    return direct


def evaluated(formula: Any, frame: pd.DataFrame) -> Any:
    """Return formulaic's matrix for a formula or a spec. No names but the table's and formulaic's are in scope."""
    options = {"output": "numpy", "na_action": "ignore"} if isinstance(formula, SimpleFormula) else {}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = formula.get_model_matrix(frame.reset_index(drop=True), context={}, **options)
            np.asarray(matrix, dtype=np.float64)
    except Exception as error:  # a formula is Python, and can raise anything
        if unknown := re.search(r"name '(\w+)' is not defined", str(error)):
            raise UnknownNameError(unknown[1]) from None
        hint = " For a power, write ** and not ^." if "xor" in str(error) else ""
        raise InputError(f"Cannot evaluate the formula: {first_line(error)}{hint}") from None
    return matrix
