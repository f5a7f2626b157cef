"""Responses as people write them, and as a family takes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError, listing
from cvxbmal.models.family import Family
from cvxbmal.models.means import YES
from cvxbmal.models.named import BINARY_LINKS, NUMERIC, family_named
from cvxbmal.study.matrix.factors import Factor
from cvxbmal.study.matrix.functions import Categories
from cvxbmal.tables.dtypes import as_text
from cvxbmal.tables.reading.cells import FALSE, MISSING_MARKS, TRUE, folded, is_sign

Level = float | str
Values = NDArray[Any]
"""Responses: floats, or objects if some are text."""

_WORDS = {
    **dict.fromkeys(
        [0.0, "no", "n", "false", "f", "negative", "neg", "-", "nein", "non", "nee", "nej", "não", *FALSE], 0.0
    ),
    **dict.fromkeys(
        [1.0, "yes", "y", "true", "t", "positive", "pos", "+", "ja", "oui", "sí", "si", "sì", "sim", *TRUE], 1.0
    ),
}
_MOST_LEVELS = 100
_MOST_LISTED = 50


@dataclass(frozen=True)
class Response:
    """How a study's responses are read.

    Attributes:
        name: The family's.
        levels: The categories in order, where they were given.
        column: The response's name, if the formula has one.
        transform: The left-hand side, if it is a function of that column.
        first_row: The number that messages give the table's first row.
        keep_case: Whether categories that differ only by case are different.
    """

    name: str
    link: str | None = None
    levels: tuple[Level, ...] | None = None
    column: str | None = None
    transform: Factor | None = None
    first_row: int = 0
    keep_case: bool = False
    has_offset: bool = False

    def __post_init__(self) -> None:
        if self.has_offset and self.name in ("mean", "multinomial"):
            remedy = (
                "for a rate per unit of time, choose poisson" if self.name == "mean" else "make it an ordinary term"
            )
            raise InputError(f"The {self.name} family has no one linear predictor to add an offset to: {remedy}.")

    @property
    def is_categorical(self) -> bool:
        """Whether the responses can only be categories. Those of a mean with no levels show what they are."""
        return self.name in ("ordinal", "multinomial") or (self.name == "mean" and self.levels is not None)

    @property
    def _is_open(self) -> bool:
        return self.name == "mean" and self.levels is None

    def family(self, n_levels: int = 2) -> Family:
        return family_named(self.name, self.link, n_levels, self.has_offset)

    def read(self, responses: Any, rows: Ints) -> tuple[Ints, Values]:
        """Return the places of the responses that are not blank, and those responses, checked."""
        given = np.asarray(responses)
        if given.dtype.kind in "biuf":
            values = given.astype(np.float64)
        else:
            dash = "-" in (self.levels or ()) or any(map(is_sign, responses))
            values = np.array([value_of(cell, dash) for cell in responses], dtype=object)
        places = np.flatnonzero(pd.notna(values))
        codes, distinct = pd.factorize(values[places])
        if (self.name in NUMERIC or self._is_open) and distinct.dtype.kind == "f":
            meant = np.where(self._allows(distinct), distinct, np.nan)
        else:
            meanings = [self._meaning(value) for value in distinct]
            meant = np.array(meanings, dtype=object if any(isinstance(each, str) for each in meanings) else np.float64)
        if (wrong := places[pd.isna(meant)[codes]]).size:
            found: dict[str, list[int]] = {}
            for j in wrong[1:]:
                found.setdefault(as_text(values[j]), []).append(rows[j] + self.first_row)
            others = [f"{text!r} (row{'s' * (len(at) > 1)} {listing(at, 20)})" for text, at in found.items()]
            more = f" Likewise {listing(others, _MOST_LISTED)}." if others else ""
            first = f"row {rows[wrong[0]] + self.first_row} is {as_text(values[wrong[0]])!r}"
            raise InputError(f"The response in {first}, but {self._wanted()}{more} A blank leaves a row unlabelled.")
        return places, meant[codes]

    def _allows(self, numbers: Any) -> Any:
        if self.transform is not None or self.name in ("linear", "mean"):
            return np.isfinite(numbers)
        return np.isfinite(numbers) & (numbers > 0 if self.name == "gamma" else numbers >= 0)

    def _meaning(self, value: float | str) -> float | str:
        """Return the response as it is kept, or NaN if the family does not allow it."""
        keys = None if self.levels is None else list(map(self._key, self.levels))
        if self.name in BINARY_LINKS and self.transform is None:
            return (_WORDS if keys is None else {keys[0]: 0.0, keys[1]: 1.0}).get(self._key(value), math.nan)
        if self._is_open and isinstance(value, str) and self.transform is None:
            return value
        if not self.is_categorical:
            return value if isinstance(value, float) and self._allows(value) else math.nan
        if self.levels is not None and keys is not None:
            return self.levels[keys.index(self._key(value))] if self._key(value) in keys else math.nan
        return math.nan if self.name == "ordinal" and isinstance(value, str) else value

    def differ(self, first: Values, second: Values) -> Ints:
        """Return the places where two lists of responses disagree."""
        key = answer_of if self._is_open else self._key
        return np.flatnonzero([key(a) != key(b) for a, b in zip(first, second, strict=True)])

    def _key(self, value: float | str) -> float | str:
        return (
            folded(value)
            if isinstance(value, str) and not (self.keep_case and (self.is_categorical or self._is_open))
            else value
        )

    def _wanted(self) -> str:
        if self.levels is not None:
            return f"the levels are {listing([repr(as_text(level)) for level in self.levels], 20)}: correct it."
        if self.name in BINARY_LINKS:
            return f"a {self.name} model needs 0 or 1, or yes or no: correct it, or give the two levels."
        if self.name == "ordinal":
            return "text has no order of its own: give the levels, lowest first."
        kind = {"poisson": "a count", "gamma": "a number above 0"}.get(self.name, "a number")
        return f"a {self.name} model needs {kind}: correct or blank it, or choose another family."

    def coded(self, values: Values, rows: Ints) -> tuple[Floats, list[str]]:
        """Return the responses as the family takes them, and the names of the categories among them."""
        if self.name == "mean":
            return self._coded_for_means(values, rows)
        return self._categories(values) if self.is_categorical else (self._numbers(values, rows), [])

    def _numbers(self, values: Values, rows: Ints) -> Floats:
        return values.astype(np.float64) if self.transform is None else self._transformed(self.transform, values, rows)

    def _coded_for_means(self, values: Values, rows: Ints) -> tuple[Floats, list[str]]:
        """The names are of the categories whose shares are wanted: none for an amount, and one for yes and no."""
        if self.levels is not None:
            codes, names = pd.Index(self.levels, object).get_indexer(values), list(map(as_text, self.levels))
            return codes.astype(np.float64), [YES] if len(names) == 2 else names
        codes, distinct = pd.factorize(values)
        answers = distinct if distinct.dtype.kind == "f" else np.array([*map(answer_of, distinct)], dtype=object)
        if distinct.dtype.kind == "f" or all(isinstance(each, float) for each in answers):
            y = self._numbers(answers[codes], rows)
            return y, [YES] * bool(np.isin(y, (0, 1)).all())
        is_word = np.array([isinstance(each, str) for each in distinct])[codes]
        if is_word.mean() < 0.5:
            raise InputError(
                f"The responses are mostly numbers, but that in row {rows[is_word][0] + self.first_row} is "
                f"{values[is_word][0]!r}: correct or blank it, or give the levels if they are categories."
            )
        ranks, names = self._categories(values)
        return ranks + (len(names) == 1), names

    def _categories(self, values: Values) -> tuple[Floats, list[str]]:
        codes, distinct = pd.factorize(values)
        spelled = {self._key(value): value for value in distinct[::-1]}
        order = sorted(spelled, key=lambda key: (isinstance(key, str), key))
        if self.levels is not None:
            order = [key for key in map(self._key, self.levels) if key in spelled]
        if len(order) > _MOST_LEVELS:
            raise InputError(
                f"The response has {len(order):,} categories, and the limit is {_MOST_LEVELS}: group them."
            )
        ranks = np.array([order.index(self._key(value)) for value in distinct], dtype=np.float64)
        return ranks[codes], [as_text(spelled[key]) for key in order]

    def _transformed(self, transform: Factor, values: Values, rows: Ints) -> Floats:
        found = transform.values(pd.DataFrame({self.column: values}), {})
        if isinstance(found, Categories) and found.values.nunique() == 2:
            found = pd.Categorical(found.values, found.levels).codes
        if isinstance(found, Categories | dict) or np.size(found) != len(values):
            raise InputError(f"{transform.name} must give one number for each response: correct the left of ~.")
        y = np.asarray(found, dtype=np.float64).ravel()
        if not np.isfinite(y).all():
            j = np.isfinite(y).argmin()
            raise InputError(f"{transform.name} is {y[j]} in row {rows[j] + self.first_row}: correct that response.")
        return Response(self.name, self.link, None, first_row=self.first_row).read(y, rows)[1]


def checked_levels(levels: Sequence[object], family: str) -> tuple[tuple[Level, ...], bool]:
    """Return the levels as they are kept, and whether some differ only by case."""
    given = tuple(value_of(level, dash=True) for level in ([] if isinstance(levels, str) else levels))
    if family in NUMERIC:
        raise InputError(f"The {family} family has no levels: leave them out.")
    binary = family in BINARY_LINKS
    if len(set(given)) < max(2, len(given)) or any(map(pd.isna, given)) or (binary and len(given) != 2):
        count = "two different responses, failure first" if binary else "different responses, in order"
        raise InputError(f"levels must be a list of {count}, not {levels!r}.")
    return given, len({folded(str(level)) for level in given}) < len(given)


def answer_of(value: float | str) -> float | str:
    """Return 1 for a yes and 0 for a no, however they are spelt."""
    return _WORDS.get(folded(value), folded(value)) if isinstance(value, str) else value


def value_of(cell: object, dash: bool) -> float | str:
    if (
        cell is np.ma.masked
        or pd.isna(cell)
        or (isinstance(cell, str) and folded(cell) in MISSING_MARKS and not (dash and cell.strip() == "-"))
    ):
        return math.nan
    try:
        return float(cell if not isinstance(cell, str) or "_" not in cell else "")  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return str(cell).strip()
