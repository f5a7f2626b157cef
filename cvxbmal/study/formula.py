"""Reading a formula: its response, its terms, and the columns that they use."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from cvxbmal.core.errors import InputError
from cvxbmal.core.pool import MOST_PARAMETERS
from cvxbmal.study.columns import holds_dates, is_numeric, stray_word, unfit_as_predictor, words
from cvxbmal.tables.table import Table

# formulaic cannot tell a column named 1 from the intercept, unless it is looked up by this code.
ONE = "Q('1')"
_DOT = re.compile(r"(?<![\w.`')\]])\.(?![\w.`'])")
_INTERCEPT = Term([Factor("1", eval_method="literal")])


@dataclass(frozen=True)
class Parsed:
    """Attributes:
    response: The response's column, which the table need not have yet.
    transform: The left-hand side, if it is a function of that column.
    terms: The right-hand side, or None for the default model.
    predictors: The columns that it uses, or that the default model may.
    implicit: Those of them that only a dot brings in.
    """

    response: str | None
    transform: SimpleFormula | None
    terms: SimpleFormula | None
    predictors: list[str]
    implicit: frozenset[str] = frozenset()


def parse(text: str | None, table: Table, exclude: Sequence[str], notes: list[str]) -> Parsed:
    """A right-hand side that is absent, or a lone dot, is the default model."""
    table.require_columns(exclude)
    columns = [name for name in table.columns if name not in exclude]
    if text is None:
        return Parsed(None, None, None, columns)
    if not isinstance(text, str):
        raise InputError(f"formula must be text such as 'y ~ age + site', not {text!r}.")
    is_default = re.search(r"(^|~)\s*\.\s*$", text)
    spelled = re.sub(r"\.\s*$", "1", text) if is_default else text.replace("`1`", ONE)
    if "1" in columns:  # a dot would lose it among the intercepts
        spelled = _DOT.sub(f"(. + {ONE})", spelled)
    formula = _formula(spelled, [name for name in columns if name != "1"], text)
    terms, left = getattr(formula, "rhs", formula), getattr(formula, "lhs", None)
    if not isinstance(terms, SimpleFormula):
        raise InputError(f"The formula {text!r} has several parts: write one, as response ~ terms.")
    response, transform = (None, None) if left is None else _response(left, table, notes)
    if is_default:
        return Parsed(response, transform, None, [name for name in columns if name != response])
    used = {name for term in terms for factor in term.factors for name in variables_in(factor, table.columns)}
    table.require_columns(sorted(used))
    if response in used:
        raise InputError(f"Column {response!r} is on both sides of the formula: remove it from the right.")
    if clash := sorted(used.intersection(exclude)):
        raise InputError(f"Column {clash[0]!r} is both in the formula and excluded: remove it from one.")
    outside = re.sub(r"`[^`]*`", "x", text)
    while (shorter := re.sub(r"\w*\([^()]*\)|{[^{}]*}", "#", outside)) != outside:
        outside = shorter
    if re.search(r"\w\s*(\^|\*\*)", outside):
        notes.append("In a formula, x^2 and x**2 mean only x. For its square, write I(x**2).")
    implicit = frozenset(name for name in used if not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))
    return Parsed(response, transform, terms, [name for name in columns if name in used], implicit)


def _formula(text: str, columns: Sequence[str], shown: str) -> object:
    try:
        return Formula.from_spec(text, context={"__formulaic_variables_available__": list(columns)})
    except (FormulaicError, SyntaxError, ValueError) as error:
        raise InputError(
            f"Cannot read the formula {shown!r}: {first_line(error)} Put backticks around a name with spaces."
        ) from None


def _response(left: object, table: Table, notes: list[str]) -> tuple[str, SimpleFormula | None]:
    factors = [factor for term in left for factor in term.factors] if isinstance(left, SimpleFormula) else []
    names = {name for factor in factors for name in variables_in(factor, None)}
    if len(factors) != 1 or len(names) != 1:
        raise InputError(f"The left of ~ must be one column, or a function of one, not {str(left)!r}.")
    name = names.pop()
    if name not in table.columns and (near := difflib.get_close_matches(name, table.columns, 1, 0.75)):
        notes.append(f"The table has no column {name!r}, so no row has a response yet. Did you mean {near[0]!r}?")
    return name, None if factors[0].eval_method is Factor.EvalMethod.LOOKUP else left


def variables_in(factor: Factor, known: Sequence[str] | None) -> set[str]:
    """Return the columns that a factor names. In Python code, a bare name counts only if it is `known`."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return {factor.expr} if factor.eval_method is Factor.EvalMethod.LOOKUP else set()
    # formulaic's own list misses quoted names and the arguments of transforms that keep state.
    quoted = re.findall(r"`([^`]*)`|Q\(\s*['\"](.*?)['\"]\s*\)", factor.expr)
    rest = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", factor.expr)
    bare = set(re.findall(r"(?<![\w.])([^\W\d]\w*)(?!\w|\s*\(|\s*=[^=])", rest))
    return {first or second for first, second in quoted} | (bare - {"np"} if known is None else bare & set(known))


def coded_factors(terms: SimpleFormula | None) -> list[Factor]:
    """Return the factors that are Python code, such as log(x) or C(site)."""
    return [f for term in terms or () for f in term.factors if f.eval_method is Factor.EvalMethod.PYTHON]


def with_intercept(terms: SimpleFormula) -> SimpleFormula:
    return SimpleFormula([_INTERCEPT, *(term for term in terms if term != _INTERCEPT)])


def settled_formula(parsed: Parsed, frame: pd.DataFrame, notes: list[str]) -> SimpleFormula:
    """Return the terms, less any on a column that was not named and is unfit. No header is parsed or evaluated."""
    unfit = set()
    for name in (name for name in frame.columns if parsed.terms is None or name in parsed.implicit):
        if reason := unfit_as_predictor(name, frame[name]):
            notes.append(f"Left out column {name!r}, which {reason}.")
            unfit.add(name)
    if parsed.terms is not None:
        return SimpleFormula([term for term in parsed.terms if not unfit & {factor.expr for factor in term.factors}])
    if unfit == set(frame.columns):
        raise InputError("No column is left to be a predictor: exclude fewer, or name some in a formula.")
    factors = (
        Factor(ONE, eval_method="python") if name == "1" else Factor(name, eval_method="lookup")
        for name in frame.columns
        if name not in unfit
    )
    return SimpleFormula([_INTERCEPT, *(Term([factor]) for factor in factors)])


def columns_in(terms: SimpleFormula, columns: Sequence[str]) -> list[str]:
    used = {name for term in terms for factor in term.factors for name in variables_in(factor, columns)}
    return [name for name in columns if name in used]


def check_columns(frame: pd.DataFrame, formula: SimpleFormula, first_row: int) -> float:
    """Refuse a numeric column with a word in it, and too large a model. Return about its size."""
    as_category = {
        name: factor.expr
        for factor in coded_factors(formula)
        if factor.expr.startswith("C(")
        for name in variables_in(factor, frame.columns)
    }
    plain = {factor.expr for term in formula for factor in term.factors}
    for name, column in frame.items():
        if name in plain and holds_dates(column):
            raise InputError(
                f"Column {name!r} holds dates or times: make it a number, such as the days since the start, "
                f"or write C(`{name}`) to give each its own term."
            )
        if name not in as_category and (row := stray_word(column)) is not None:
            where = f"row {frame.index[row] + first_row} has {column.iloc[row]!r}"
            fault, remedy = (f"mostly numbers, but {where}", "correct or blank such cells")
            if not words(column).size:
                fault, remedy = f"text that looks like numbers ({where})", "make them plain numbers"
            raise InputError(
                f"Column {name!r} is {fault}: {remedy}, or write C(`{name}`) in a formula to treat it as categories."
            )
    levels = {name: frame[name].nunique() for name in frame.columns if not is_numeric(frame[name])}
    levels |= {expr: frame[name].nunique() for name, expr in as_category.items() if expr.count("(") == 1}
    sizes = {term: np.prod([max(1.0, levels.get(f.expr, 2) - 1) for f in term.factors]) for term in formula}
    if sum(sizes.values()) > MOST_PARAMETERS:
        largest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"The model has about {sum(sizes.values()):,.0f} parameters, {sizes[largest]:,.0f} of them from "
            f"{str(largest)!r}, and the limit is {MOST_PARAMETERS:,}: leave out or regroup such terms."
        )
    return float(sum(sizes.values()))


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".") + "."
