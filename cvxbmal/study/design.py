"""The model matrix of a table, with transforms and category levels fixed on all its rows."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError, counted, listing, suggest
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pool import Pool
from cvxbmal.core.rank import independent_in_order
from cvxbmal.core.scans import pool_root
from cvxbmal.study.columns import is_numeric, require_columns, stray_word, unfit_as_predictor

MOST_PARAMETERS = 2000


@dataclass(frozen=True)
class Design:
    """The rows of a table that have every predictor, as a matrix with independent columns.

    Attributes:
        rows: The position in the table of each row of X.
        terms: For each term of the formula, its columns of X.
        notes: What was left out, and why.
    """

    X: Floats
    rows: Ints
    names: list[str]
    terms: dict[str, list[int]]
    notes: list[str]

    def columns_of(self, wanted: Sequence[str]) -> list[int]:
        """Return the columns that these names stand for. A name is a column's, or a whole term's."""
        choices = {name: [j] for j, name in enumerate(self.names)} | self.terms
        for name in wanted:
            if name.strip("`") not in choices:
                raise InputError(f"The model has no term {name!r}. {suggest(name, choices)}")
        return list(dict.fromkeys(j for name in wanted for j in choices[name.strip("`")]))

    def standardiser(self) -> Floats:
        """Return S such that S β are the coefficients of the terms scaled to variance 1.

        The terms are also centred if there is an intercept to take up their means.
        """
        spread, mean = self.X.std(axis=0), self.X.mean(axis=0)
        S = np.diag(spread)
        for intercept in np.flatnonzero(np.ptp(self.X, axis=0) == 0):
            S[intercept] = mean
        return S


def parse_formula(text: str, columns: Sequence[str]) -> Any:
    """Parse a formula, in which a dot stands for `columns`."""
    try:
        return Formula.from_spec(text, context={"__formulaic_variables_available__": list(columns)})
    except (FormulaicError, SyntaxError, ValueError) as error:
        raise InputError(
            f"Cannot read the formula {text!r}: {_first_line(error)} Put backticks around a name with spaces."
        ) from None


def default_formula(frame: pd.DataFrame, columns: Sequence[str], notes: list[str]) -> SimpleFormula:
    """Return an intercept and every column fit to be a predictor. No header is parsed or evaluated."""
    terms = [Term([Factor("1", eval_method="literal")])]
    for name in columns:
        if reason := unfit_as_predictor(name, frame[name]):
            notes.append(f"Left out column {name!r}, which {reason}. Name it in a formula to use it.")
        else:
            terms.append(Term([Factor(name, eval_method="lookup")]))
    if len(terms) == 1:
        raise InputError("No column is left to be a predictor: exclude fewer, or name some in a formula.")
    return SimpleFormula(terms)


def predictors_of(formula: SimpleFormula, frame: pd.DataFrame) -> list[str]:
    """Return the columns that the formula uses, all of which must exist."""
    names = set()
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            names.add(factor.expr)
        else:
            names.update(_variables_in(factor, frame))
    require_columns(sorted(names), frame)
    return [name for name in frame.columns if name in names]


def _variables_in(factor: Factor, frame: pd.DataFrame) -> set[str]:
    # formulaic's own list misses quoted names and the arguments of transforms that keep state.
    quoted = re.findall(r"`([^`]*)`|Q\(\s*['\"](.*?)['\"]\s*\)", factor.expr)
    rest = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", factor.expr)
    bare = re.findall(r"(?<![\w.])([^\W\d]\w*)(?!\w|\s*\(|\s*=[^=])", rest)
    return {first or second for first, second in quoted} | {name for name in bare if name in frame.columns}


def build_design(frame: pd.DataFrame, formula: SimpleFormula, notes: list[str], first_row: int = 0) -> Design:
    """Evaluate a right-hand side on the table. Messages count rows from `first_row`."""
    used = predictors_of(formula, frame)
    _check_columns(frame, formula, used, first_row)
    missing = frame[used].isna()
    rows = np.flatnonzero(~missing.any(axis=1).to_numpy())
    if len(rows) < len(frame):
        worst = missing.sum().sort_values(ascending=False)
        where = listing([f"{count:,} in {name!r}" for name, count in worst.items() if count], most=3)
        if not len(rows):
            raise InputError(f"Every row lacks a predictor ({where}): leave the emptiest columns out.")
        notes.append(f"Skipped {counted(len(frame) - len(rows), 'row')} with a missing predictor ({where}).")

    X, names, terms = _materialise(frame[used].iloc[rows], formula, frame)
    if not np.isfinite(X).all():
        row, column = np.argwhere(~np.isfinite(X))[0]
        raise InputError(
            f"Term {names[column]!r} is {X[row, column]} in row {rows[row] + first_row}: "
            "correct or blank that cell, or change the formula."
        )
    if len(rows) < len(names):
        raise InputError(
            f"The table's {counted(len(rows), 'usable row')} cannot identify {len(names)} parameters: "
            "use a smaller model."
        )
    kept = independent_in_order(pool_root(Pool(X), Monitor()))
    if not kept:
        raise InputError("Every term of the model is zero on this table: change the formula.")
    if len(kept) < len(names):
        aliased = [repr(name) for j, name in enumerate(names) if j not in kept]
        notes.append(f"Dropped {listing(aliased)}: constant, or collinear with earlier terms.")
        terms = {term: new for term, old in terms.items() if (new := [kept.index(j) for j in old if j in kept])}
        X, names = X[:, kept], [names[j] for j in kept]
    return Design(np.ascontiguousarray(X), rows, names, terms, notes)


def _check_columns(frame: pd.DataFrame, formula: SimpleFormula, used: list[str], first_row: int) -> None:
    """Refuse a numeric column with a word in it, and a model too large to build."""
    as_category = {
        name: factor.expr
        for term in formula
        for factor in term.factors
        if factor.eval_method is Factor.EvalMethod.PYTHON and factor.expr.startswith("C(")
        for name in _variables_in(factor, frame)
    }
    for name in used:
        if name not in as_category and (row := stray_word(frame[name])) is not None:
            raise InputError(
                f"Column {name!r} is mostly numbers, but row {row + first_row} has {frame[name].iloc[row]!r}: "
                f"correct or blank that cell, or write C(`{name}`) in a formula to treat it as categories."
            )
    levels = {name: frame[name].nunique() for name in used if not is_numeric(frame[name])}
    levels |= {expr: frame[name].nunique() for name, expr in as_category.items() if expr.count("(") == 1}
    sizes = {term: np.prod([max(1.0, levels.get(f.expr, 2) - 1) for f in term.factors]) for term in formula}
    if sum(sizes.values()) > MOST_PARAMETERS:
        largest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"The model has about {sum(sizes.values()):,.0f} parameters, {sizes[largest]:,.0f} of them from "
            f"{str(largest)!r}, and the limit is {MOST_PARAMETERS:,}: leave out or regroup such terms."
        )


def _materialise(
    data: pd.DataFrame, formula: SimpleFormula, frame: pd.DataFrame
) -> tuple[Floats, list[str], dict[str, list[int]]]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            matrix = formula.get_model_matrix(data, context={}, output="numpy", na_action="ignore")
            X = np.asarray(matrix, dtype=np.float64)
    except Exception as error:  # a formula is Python, and can raise anything
        if unknown := re.search(r"name '(\w+)' is not defined", str(error)):
            require_columns([unknown[1]], frame)
        raise InputError(f"Cannot evaluate the formula: {_first_line(error)}") from None
    if not X.shape[1]:
        raise InputError("The formula has no terms: name at least one column.")
    spec = matrix.model_spec
    terms = {":".join(f.expr for f in term.factors): list(at) for term, at in spec.term_indices.items() if at}
    terms.pop("1", None)
    return X, list(spec.column_names), terms


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".") + "."
