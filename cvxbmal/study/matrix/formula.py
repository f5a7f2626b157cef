"""Reading a formula: its response, its terms, and the columns that they use."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from cvxbmal.core.errors import InputError
from cvxbmal.study.matrix.columns import doubt_about, stray_word, unfit_as_predictor, words
from cvxbmal.study.matrix.factors import Factor
from cvxbmal.study.matrix.terms import Expansion, Term, is_number, name_of
from cvxbmal.tables.dates import holds_dates
from cvxbmal.tables.table import Table


@dataclass(frozen=True)
class Formula:
    """A model's two sides.

    Attributes:
        response: The response's column, which the table need not have yet.
        transform: The left-hand side, if it is a function of that column.
        implicit: The columns that only a dot, or the default model, brings in.
        notes: What in its text may not mean what was meant.
        grouped: Whether its one term marks groups, which each get a column and no baseline.
    """

    response: str | None
    transform: Factor | None
    terms: list[Term]
    implicit: frozenset[str]
    notes: Sequence[str] = ()
    grouped: bool = False

    @property
    def has_offset(self) -> bool:
        return any(factor.is_offset for factor in factors_in(self.terms))


def parse(text: str | None, table: Table, exclude: Sequence[str], aside: Sequence[str] = ()) -> Formula:
    """A right-hand side that is absent, or a lone dot, is the default model. It lacks the columns that are `aside`."""
    table.require_columns(exclude)
    columns = [name for name in table.columns if name not in exclude and name not in aside]
    if text is None:
        return Formula(None, None, _main_effects(columns), frozenset(columns))
    if not isinstance(text, str):
        raise InputError(f"formula must be text such as 'y ~ age + site', not {text!r}.")
    expansion = Expansion(text, dict.fromkeys(table.columns), columns)
    left, right = expansion.sides()
    factor = None if left is None else expansion.response(left)
    response = None if factor is None else factor.columns[0]
    expansion.dotted = columns = [name for name in columns if name != response]
    terms = _main_effects(columns) if re.search(r"(^|~)\s*\.\s*$", text) else _with_one_offset(expansion.terms(right))
    used = columns_in(terms)
    table.require_columns(used)
    if response in used:
        raise InputError(f"Column {response!r} is on both sides of the formula: remove it from the right.")
    if clash := sorted(set(used).intersection(exclude)):
        raise InputError(f"Column {clash[0]!r} is both in the formula and excluded: remove it from one.")
    transform = factor if factor is not None and factor.code else None
    return Formula(
        response, transform, terms, frozenset(used) - expansion.named, _misspelt(response, table) + expansion.notes
    )


def _with_one_offset(terms: list[Term]) -> list[Term]:
    """Return the terms with their offsets added up."""
    offsets = [term for term in terms if any(factor.is_offset for factor in term)]
    for term in (term for term in offsets if len(term) > 1 or not term[0].columns):
        raise InputError(
            f"{name_of(term)} is no offset: that is a term of its own, with a column in it and any arithmetic inside, "
            "as in offset(2 * log(years))."
        )
    if len(offsets) < 2:
        return terms
    parts = factors_in(offsets)
    total = Factor(
        " + ".join(each.name for each in parts),
        f"_offset({', '.join(str(each.code) for each in parts)})",
        tuple(columns_in(offsets)),
        tuple(call for each in parts for call in each.calls),
    )
    return [(total,) if term == offsets[0] else term for term in terms if term not in offsets[1:]]


def by_group(formula: Formula, overall: bool) -> Formula:
    """Return the formula whose columns mark each combination of its factors, all taken as categories."""

    def as_category(factor: Factor) -> Factor:
        code = factor.code or f"_stored({factor.name!r})"
        return factor if factor.is_declared_category else replace(factor, code=f"C({code})")

    factors = [] if overall else [as_category(factor) for factor in factors_in(formula.terms) if not is_number(factor)]
    # formulaic varies the first factor fastest, and people expect that of the last.
    return replace(formula, terms=[tuple(reversed(factors))], implicit=frozenset(), grouped=True)


def _misspelt(response: str | None, table: Table) -> list[str]:
    if response is None or response in table.columns:
        return []
    return [
        f"The table has no column {response!r}, so no row has a response yet. Did you mean {near!r}?"
        for near in difflib.get_close_matches(response, table.columns, 1, 0.75)
    ]


def _main_effects(columns: Sequence[str]) -> list[Term]:
    if not columns:
        raise InputError("No column is left to be a predictor: exclude fewer, or name some in a formula.")
    return [(), *((Factor.of_column(name),) for name in columns)]


def factors_in(terms: Sequence[Term]) -> list[Factor]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def columns_in(terms: Sequence[Term]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors_in(terms) for name in factor.columns))


def usable_terms(formula: Formula, table: Table, seen: Mapping[str, pd.Series]) -> tuple[list[Term], list[str]]:
    """Return the terms, less any on a column that was not named and is unfit to be a predictor."""
    unfit, notes = set(), []
    for name in (name for name in seen if name in formula.implicit):
        if reason := table.unfit.get(name) or unfit_as_predictor(
            name, seen[name], name == table.columns[0] and len(seen) > 1
        ):
            notes.append(f"Left out column {name!r}, which {reason}.")
            unfit.add(name)
        elif len(seen) > 1 and (doubt := doubt_about(name, seen[name])):
            notes.append(f"Column {name!r} is a predictor, though it {doubt}. If it only labels the rows, exclude it.")
    if unfit:
        _main_effects([name for name in seen if name not in unfit])
    return [term for term in formula.terms if unfit.isdisjoint(columns_in([term]))], notes


def check_columns(seen: Mapping[str, pd.Series], terms: Sequence[Term], first_row: int) -> None:
    """Refuse a date as a term, and a column of numbers with a word in it."""
    factors = factors_in(terms)
    as_category = {name for factor in factors if factor.is_declared_category for name in factor.columns}
    bare = {factor.name for factor in factors if factor.code is None}
    for name, column in seen.items():
        if name in bare and holds_dates(column):
            raise InputError(
                f"Column {name!r} holds dates or times: make it a number, such as the days since the start, "
                f"or write C(`{name}`) to give each its own term."
            )
        if name not in as_category and (row := stray_word(column)) is not None:
            where = f"row {column.index[row] + first_row} has {column.iloc[row]!r}"
            fault, remedy = (f"mostly numbers, but {where}", "correct or blank such cells")
            if not words(column).size:
                fault, remedy = (
                    f"text that looks like numbers ({where})",
                    "make them plain numbers (--decimal , reads decimal commas)",
                )
            raise InputError(
                f"Column {name!r} is {fault}: {remedy}, or write C(`{name}`) in a formula to treat it as categories."
            )


def about_logicals(frame: pd.DataFrame, terms: Sequence[Term]) -> list[str]:
    """Return a note for true and false where R would make two categories of them, and we make a 0 and a 1."""
    present = {frozenset(term) for term in terms}
    odd = [f for term in terms for f in term if frozenset(term) - {f} not in present and f.is_logical(frame)]
    return [
        f"{factor.name} counts as 0 or 1, so rows where it is false get no coefficient of their own. "
        "For one each, as in R, write it inside C(...)."
        for factor in odd[:1]
    ]
