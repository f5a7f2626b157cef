"""What the formula in a batch file may do. A typed formula is its user's own Python, but a file comes from others.

It may only compute on columns. So everything is refused but arithmetic, and the functions and methods listed here, of
which none reads or writes a file, imports a module, or calls a function by its name.
"""

import ast

import numpy as np

from cvxbmal.core.errors import InputError
from cvxbmal.study.matrix import functions
from cvxbmal.study.matrix.factors import Factor

_NODES = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Attribute, ast.Constant, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice),
)
_LOOKUPS = ("_number", "_label", "_stored")
_NAMES = {*_LOOKUPS, "_states", "abs", "bool", "float", "int", "max", "min", "round", "str"}
_NUMPY = {
    *("where", "select", "clip", "digitize", "isin", "interp", "round", "nan_to_num", "sinc"),
    *("mean", "median", "std", "var", "min", "max", "quantile", "percentile", "pi", "e", "inf", "nan"),
    *("float32", "float64", "int32", "int64"),
}
_METHODS = {
    *("abs", "astype", "between", "clip", "fillna", "isin", "isna", "notna", "map", "mask", "round", "where"),
    *("mean", "median", "std", "var", "min", "max", "sum", "quantile", "rank", "setdefault"),
    *("str", "lower", "upper", "strip", "len", "startswith", "endswith"),
    *("dt", "year", "quarter", "month", "day", "dayofweek", "dayofyear", "weekday", "hour", "days"),
}
_LARGEST_POWER = 100


def require_safe(factor: Factor, source: str) -> None:
    """Refuse a factor that does anything else. Nothing of it has been evaluated yet."""
    for node in ast.walk(ast.parse(factor.code or "0", mode="eval")):
        if not _is_allowed(node):
            raise InputError(
                f"The formula in {source} has the term {factor.name!r}, which does more than compute on columns. Code "
                "from a file is never run: if you trust it, give the model yourself."
            )


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Name):
        return node.id in _NAMES or node.id in functions.namespace()
    if isinstance(node, ast.Attribute):
        base = ast.unparse(node.value)
        if base == "np":
            return node.attr in _NUMPY or (
                not node.attr.startswith("_") and isinstance(vars(np).get(node.attr), np.ufunc)
            )
        return not node.attr.startswith("_") if base == "contr" else node.attr in _METHODS
    if isinstance(node, ast.BinOp) and not _reads_a_column(node):
        return _is_modest(node)
    return isinstance(node, _NODES) and not (isinstance(node, ast.keyword) and node.arg in (None, "out", "inplace"))


def _is_modest(node: ast.BinOp) -> bool:
    """Whether arithmetic on constants is quick, as 9**9**9 and [0] * 10**12 are not."""
    values = [
        each.value if isinstance(each, ast.Constant) else None
        for each in ast.walk(node)
        if isinstance(each, ast.Constant | ast.List | ast.Tuple)
    ]
    numbers = [abs(value) for value in values if isinstance(value, int | float)]
    grows = isinstance(node.op, ast.Pow | ast.LShift)
    return len(numbers) == len(values) and not (
        grows and (len(numbers) > 2 or max(numbers, default=0) > _LARGEST_POWER)
    )


def _reads_a_column(node: ast.AST) -> bool:
    return any(isinstance(each, ast.Name) and each.id in _LOOKUPS for each in ast.walk(node))
