"""The functions that a formula may call, and how to spell those of R that it may not."""

import builtins
import operator
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.errors import InputError, suggest

SCALINGS = ("center", "scale", "standardize")
LEARNING = (*SCALINGS, "poly", "bs", "cr", "cs", "cc")
"""The functions that learn something from the whole table, and then apply it to each row."""

SPELLINGS = {
    **dict.fromkeys(["factor", "as.factor", "ordered", "as.character"], "Write C(...)."),
    **dict.fromkeys(["as.numeric", "as.integer", "as.double"], "Write I(...)."),
    "exposure": "Write offset(log(...)).",
    "offset": "An offset is a whole term, on the right of ~: add it alone, as in y ~ x + offset(log(years)).",
    **dict.fromkeys(["s", "te", "ns", "rcs"], "For a spline, write bs(x, df=4) or cr(x, df=4)."),
    **dict.fromkeys(["TRUE", "T"], "Write True."),
    **dict.fromkeys(["FALSE", "F"], "Write False."),
    "relevel": "Write C(g, contr.treatment(base='level')).",
    "ifelse": "Write np.where(test, a, b).",
    "pmax": "Write np.maximum(a, b).",
    "pmin": "Write np.minimum(a, b).",
    "cut": "Write C(np.digitize(x, [10, 20])).",
    "interaction": "Write a:b.",
    "ln": "Write log(...).",
    "sd": "Write x.std(), or scale(x).",
    "c": "Write a list, as in [1, 2].",
    "pi": "Write np.pi.",
    "cbind": "Give one row for each trial, and one column of responses.",
}


@dataclass(frozen=True)
class Categories:
    """The values of a factor that is categorical, with the other arguments of C(...), if it was called."""

    values: pd.Series
    contrasts: Any = None
    levels: Any = None
    options: dict[str, Any] = field(default_factory=dict)


@cache
def namespace() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    def declared(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Categories:
        values = data if isinstance(data, pd.Series) else pd.Series(np.asarray(data))
        return Categories(values, contrasts, levels, options)

    ours = {"C": declared, "exp10": lambda x: 10.0**x}  # formulaic's exp10 is the tenth power
    return (
        TRANSFORMS
        | ours
        | {"_bitwise": _bitwise, "_countable": _countable, "_real": _real, "_caret": _caret, "_offset": _offset}
    )


def require_known(called: str, n_arguments: int, columns: Collection[str]) -> None:
    """Refuse a function that formulas lack, or one that would overwrite an argument that was meant as a base."""
    head, _, rest = called.partition(".")
    function = getattr(np, rest, None) if head == "np" else namespace().get(called)
    if isinstance(function, np.ufunc) and n_arguments > function.nin:
        hint = " For another base, write I(log(x) / log(2))." if function is np.log else ""
        raise InputError(f"In a formula, {called}() takes {function.nin}, not {n_arguments}, arguments.{hint}")
    if function is not None or hasattr(builtins, called) or (not called.isidentifier() and called not in SPELLINGS):
        return
    raise InputError(f"The formula uses {called!r}, which is not a function that it knows. {_hint(called, columns)}")


def _hint(called: str, columns: Collection[str]) -> str:
    if called in SPELLINGS:
        return SPELLINGS[called]
    if hasattr(np, called):
        return f"Write np.{called}(...)."
    if called in columns:
        return f"For an interaction, write {called}:(...)."
    return suggest(called, [name for name in namespace() if not name.startswith("_")])


def hint_for_failure(factor: str, cause: str) -> str:
    if "truth value" in cause:
        return "Write & and | for and and or, and np.maximum and np.minimum for max and min."
    return "For the polynomial, write poly(x, 2)." if factor.startswith("poly(") else ""


def _countable(values: Any) -> Any:
    """NumPy adds True and True to get True."""
    return values.astype(np.int64) if getattr(values, "dtype", None) == np.dtype(bool) else values


def _real(values: Any) -> Any:
    return values.astype(np.float64) if isinstance(values, pd.Series) and values.dtype.kind in "biu" else values


def _offset(*parts: Any) -> Any:
    if any(isinstance(each, Categories | dict) or np.asarray(each).dtype.kind not in "biuf" for each in parts):
        raise ValueError("an offset must be one column of numbers")
    return sum(np.asarray(each, dtype=np.float64) for each in parts)


def _caret(left: pd.Series, right: pd.Series) -> pd.Series:
    return left ^ right if left.dtype.kind == right.dtype.kind == "b" else left.astype(np.float64) ** right


def _bitwise(name: str, *sides: Any) -> Any:
    whole = []
    for side in sides:
        if np.asarray(side).dtype.kind == "f":
            if np.any(side % 1):
                raise ValueError("& and | need comparisons, true or false, or whole numbers on both sides")
            side = side.astype(np.int64)
        whole.append(side)
    return getattr(operator, f"__{name}__")(*whole)
