"""Which products of the factors' columns make up each term, and what they are called.

formulaic knows the rules of contrasts and of marginality. It is asked once, about stand-ins for the factors.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError
from cvxbmal.study.matrix.factors import Factor
from cvxbmal.study.matrix.functions import Categories
from cvxbmal.study.matrix.terms import Term, is_number

Levels = dict[Factor, pd.Index]

# formulaic knows each factor only by its number, between two characters that Unicode keeps for private use.
_ALIAS = "\ue000{}\ue001"


@dataclass(frozen=True)
class Coding:
    """The columns that one factor brings to a product. With none of the last three, it is a single number.

    Attributes:
        place: Its place among the factors.
        marked: For indicators, the level that each marks, as a column.
        contrasts: For other categories, each column's value at each level.
        picked: For a basis, which of its columns.
    """

    place: int
    names: Sequence[str]
    marked: Any = None
    contrasts: Any = None
    picked: Any = None

    def columns(self, values: Any) -> Any:
        """Return them as the rows of an array, given numbers (m,), a basis (q, m) or codes (m,)."""
        if self.marked is not None:
            return values == self.marked
        if self.contrasts is not None:
            return self.contrasts.take(values, axis=1)
        return values[None] if self.picked is None else values[self.picked]


@dataclass(frozen=True)
class Product:
    """Every product of one column from each factor, of which the first varies fastest. With none it is constant."""

    codings: Sequence[Coding] = ()
    scale: float = 1.0

    @property
    def names(self) -> list[str]:
        choices = itertools.product(*(coding.names for coding in reversed(self.codings)))
        return [":".join(reversed(each)) for each in choices] if self.codings else ["Intercept"]

    @property
    def width(self) -> int:
        return math.prod(len(coding.names) for coding in self.codings)

    def fill(self, out: Floats, values: Sequence[Any]) -> None:
        """Write the columns into the rows of `out`."""
        parts = [coding.columns(values[coding.place]) for coding in self.codings]
        out[:] = reduce(_crossed, parts) if parts else 1.0
        if self.scale != 1:
            out *= self.scale


def _crossed(first: Any, second: Any) -> Floats:
    return np.multiply(second[:, None], first, dtype=np.float64).reshape(len(second) * len(first), first.shape[1])


def products_of(terms: Sequence[Term], levels: Levels, found: Mapping[Factor, Any]) -> list[list[Product]]:
    """Return each term's products. `found` has each factor in order, with its values in some rows if it is code."""
    factors = list(found)

    @cache
    def coding(factor: Factor, reduced: bool) -> Coding:
        place, values, known = factors.index(factor), found[factor], levels.get(factor)
        if known is not None and getattr(values, "contrasts", None) is None:
            names = [f"{factor.name}[{'T.' * reduced}{level}]" for level in known[reduced:]]
            return Coding(
                place, names, np.arange(reduced, len(known), dtype=np.min_scalar_type(-1 - len(known)))[:, None]
            )
        if known is None and not is_basis(values):
            return Coding(place, [factor.name])
        matrix = _by_formulaic(
            [()] * reduced + [(factor,)], levels, {factor: values}, 1 if known is None else len(known)
        )
        names = [name.replace(_ALIAS.format(0), factor.name) for name in matrix.model_spec.column_names[reduced:]]
        columns = np.array(matrix, dtype=np.float64).T[reduced:]
        if known is None:
            return Coding(place, names, picked=columns[:, 0].astype(np.intp))
        return Coding(place, names, contrasts=np.ascontiguousarray(columns))

    if terms[:1] == [()] and all(len(term) == 1 and term[0].code is None for term in terms[1:]):
        return [[Product([coding(factor, True) for factor in term])] for term in terms]  # which spares a slow import
    aliased = {_ALIAS.format(j): factor for j, factor in enumerate(factors)}
    return [
        [
            Product([coding(aliased[each.factor.expr], each.reduced) for each in scoped.factors], scoped.scale)
            for scoped in term.scoped_terms
        ]
        for term in _by_formulaic(terms, levels, found, 1).model_spec.structure
    ]


def is_basis(values: Any) -> bool:
    return isinstance(values, dict) or np.ndim(values) == 2


def _by_formulaic(terms: Sequence[Term], levels: Levels, found: Mapping[Factor, Any], n_rows: int) -> Any:
    """Return the matrix of so many rows of stand-ins."""
    from formulaic import SimpleFormula
    from formulaic.parser import types

    aliases = {factor: _ALIAS.format(j) for j, factor in enumerate(found)}

    def theirs(factor: Factor) -> Any:
        name, method = (factor.name, "literal") if is_number(factor) else (aliases[factor], "lookup")
        return types.Factor(name, eval_method=method)

    one = types.Factor("1", eval_method="literal")
    formula = SimpleFormula([types.Term(list(map(theirs, term)) or [one]) for term in terms])
    try:
        context = {aliases[factor]: _stand_in(values, levels.get(factor), n_rows) for factor, values in found.items()}
        with np.errstate(all="ignore"):
            return formula.get_model_matrix(
                pd.DataFrame(index=range(n_rows)), context=context, output="numpy", na_action="ignore"
            )
    except Exception as error:  # contrasts are the user's, and can raise anything
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"Cannot evaluate the formula: {cause}. Check the arguments of C(...).") from None


def _stand_in(values: Any, levels: pd.Index | None, n_rows: int) -> Any:
    """Return a factor's first levels, or for a basis a row that holds the number of each column."""
    from formulaic import FactorValues
    from formulaic.transforms import C

    if levels is not None:
        each = pd.Series(pd.Categorical.from_codes(np.arange(n_rows), levels))
        return C(each, values.contrasts, **values.options) if isinstance(values, Categories) else C(each)
    if not is_basis(values):
        return np.zeros(n_rows)
    names = list(values) if isinstance(values, dict | pd.DataFrame) else None
    row = np.arange(np.shape(values)[1])[None] if names is None else {key: np.array([j]) for j, key in enumerate(names)}
    return FactorValues(row, metadata=getattr(values, "__formulaic_metadata__", None))
