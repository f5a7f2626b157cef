"""One factor of a formula: a column, or Python code on columns that means what a user of R or statsmodels meant.

Columns are looked up by name in a mapping, never as Python variables, so no name can hide a function or another column.
"""

import ast
import builtins
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.errors import InputError, suggest
from cvxbmal.study.matrix import functions
from cvxbmal.tables.codes import has_long
from cvxbmal.tables.dtypes import as_floats, is_numeric

States = dict[str, dict[str, Any]]
"""What each call such as scale(x) learnt from the table, by the call's code."""

STRING = r"'(?:\\.|[^'\\])*'" + r'|"(?:\\.|[^"\\])*"'
_BITWISE = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor"}


@dataclass(frozen=True)
class Factor:
    """A column, if there is no `code`, or else Python code on `columns`.

    Attributes:
        name: What people see.
        calls: The code of each call in it that learns from the table, innermost first.
    """

    name: str
    code: str | None = None
    columns: tuple[str, ...] = field(default=(), compare=False)
    calls: tuple[str, ...] = field(default=(), compare=False)

    @staticmethod
    def of_column(name: str) -> "Factor":
        return Factor(name, None, (name,))

    @staticmethod
    def of_code(text: str, quoted: Mapping[str, str], columns: Collection[str] | None) -> "Factor":
        """`quoted` gives the spelling behind each placeholder. With no `columns`, any unknown name is one."""

        def shown(tree: ast.AST) -> str:
            return re.sub(r"\w+", lambda word: quoted.get(word[0], word[0]), ast.unparse(tree))

        tree = ast.parse(text, mode="eval")
        powers = [node for node in ast.walk(tree) if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)]
        if not all(_is_logical(node) or _joins_names(node) for node in powers):
            tree = ast.parse(re.sub(rf"({STRING})|\^", lambda found: found[1] or "**", text), mode="eval")
        name, translator = shown(tree), _Translator(quoted, columns, shown(tree))
        code = ast.unparse(translator.visit(tree))
        return Factor(name, code, tuple(dict.fromkeys(translator.used)), tuple(translator.calls))

    @property
    def is_declared_category(self) -> bool:
        return self.code is not None and self.code.startswith("C(")

    @property
    def is_offset(self) -> bool:
        return self.code is not None and self.code.startswith("_offset(")

    def is_logical(self, frame: pd.DataFrame) -> bool:
        if self.code is None:
            return frame[self.name].dtype.kind == "b"
        body = ast.parse(self.code, mode="eval").body
        return isinstance(
            body.args[0] if isinstance(body, ast.Call) and self.code.startswith("I(") else body, ast.Compare
        )

    def values(self, frame: pd.DataFrame, states: States) -> Any:
        """Return floats, the columns of a basis, or `Categories`, for rows that lack nothing."""
        found = frame[self.name] if self.code is None else evaluated(self.code, frame, states, self.name)
        if isinstance(found, functions.Categories | dict) or np.ndim(found) == 2:
            return found
        if np.ndim(found) != 1 or len(found) != len(frame):
            raise InputError(f"{self.name} does not give one value for each row: correct the formula.")
        column = found if isinstance(found, pd.Series) else pd.Series(np.asarray(found))
        return as_floats(column) if is_numeric(column) else functions.Categories(column)


def evaluated(code: str, frame: pd.DataFrame, states: States, name: str, **more: Any) -> Any:
    def number(column: str) -> pd.Series:
        cells = frame[column]
        if cells.dtype.kind in "iu" and has_long(cells):  # so that the difference of two long numbers keeps its digits
            return pd.Series(np.asarray(cells).astype(np.longdouble), cells.index)
        return pd.Series(as_floats(cells), cells.index, copy=False) if is_numeric(cells) else cells

    def label(column: str) -> pd.Series:
        cells = frame[column]
        short = cells.dtype.kind in "iu" and cells.dtype.itemsize < 8
        return cells.astype(np.int64) if short else number(column) if cells.dtype.kind == "f" else cells

    names = functions.namespace() | {"_number": number, "_label": label, "_stored": frame.__getitem__}
    try:
        with np.errstate(all="ignore"):
            return eval(code, names | {"_states": states} | more)
    except InputError:
        raise
    except Exception as error:  # a formula is Python, and can raise anything
        cause = str(error).partition("\n")[0].rstrip(".")
        hint = functions.hint_for_failure(name, cause)
        raise InputError(f"Cannot evaluate {name} in the formula: {cause}. {hint}".strip()) from None


def _is_logical(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        return type(node.op) in _BITWISE and _is_logical(node.left) and _is_logical(node.right)
    return isinstance(node, ast.Compare) or (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert))


def _joins_names(node: ast.BinOp) -> bool:
    return isinstance(node.left, ast.Name) and isinstance(node.right, ast.Name)


def _call(function: str, *arguments: ast.expr | str) -> ast.Call:
    nodes = [ast.Constant(each) if isinstance(each, str) else each for each in arguments]
    return ast.Call(ast.Name(function), nodes, [])


class _Translator(ast.NodeTransformer):
    """Turns a user's code into ours, and refuses what Python would read differently from its author."""

    def __init__(self, quoted: Mapping[str, str], columns: Collection[str] | None, name: str) -> None:
        self._quoted, self._columns, self._name = quoted, columns, name
        self._lookup, self._local = "_number", set[str]()
        self.used: list[str] = []
        self.calls: list[str] = []

    def visit_Expression(self, node: ast.Expression) -> ast.AST:
        for inner in ast.walk(node):
            if isinstance(inner, ast.arg):
                self._local.add(inner.arg)
            elif isinstance(inner, ast.Name) and isinstance(inner.ctx, ast.Store):
                self._local.add(inner.id)
        body = node.body
        if isinstance(body, ast.Call) and ast.unparse(body.func) == "offset" and self._columns is not None:
            if len(body.args) != 1 or body.keywords:
                raise InputError(f"{self._name} must have one argument, as in offset(log(years)): correct it.")
            return ast.Expression(_call("_offset", self.visit(body.args[0])))
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self._quoted:
            return self._column(self._quoted[name].strip("`") if self._quoted[name][0] == "`" else self._quoted[name])
        if name in self._local or (name not in (self._columns or ()) and _is_known(name) and self._columns is not None):
            return node
        return self._column(name)

    def _column(self, name: str) -> ast.AST:
        if self._columns is not None and name not in self._columns:
            hint = functions.SPELLINGS.get(name) or suggest(name, self._columns)
            raise InputError(f"The table has no column {name!r}, which the formula uses in {self._name}. {hint}")
        self.used.append(name)
        return _call(self._lookup, name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        base = ast.unparse(node.value)
        if base in ("np", "contr") and (
            hasattr(functions.namespace()[base], node.attr) or base not in (self._columns or ())
        ):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        called, first = ast.unparse(node.func), node.args[0] if node.args else None
        if called == "Q" and isinstance(first, ast.Constant) and isinstance(first.value, str):
            return self._column(first.value)
        functions.require_known(self._quoted.get(called, called), len(node.args), self._columns or ())
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        visit = self._option if called == "C" or called.endswith(".astype") else self.visit
        for j, argument in enumerate(node.args):
            node.args[j] = self._categories(argument) if (called, j) == ("C", 0) else visit(argument)
        for keyword in node.keywords:
            keyword.value = visit(keyword.value)
        return self._stateful(node) if called in functions.LEARNING else node

    def _stateful(self, node: ast.Call) -> ast.Call:
        """Give a call such as scale(x) a place to keep what it learns."""
        node.args[:1] = [_call("_real", each) for each in node.args[:1]]
        self.calls.append(key := ast.unparse(node))
        state = ast.Call(ast.Attribute(ast.Name("_states"), "setdefault"), [ast.Constant(key), ast.Dict([], [])], [])
        node.keywords.append(ast.keyword("_state", state))
        return node

    def _categories(self, node: ast.expr) -> ast.expr:
        """Categories keep the spelling that they have in the table: 2 and not 2.0."""
        bare = isinstance(node, ast.Name) or ast.unparse(node).startswith("Q(")
        return self._visit_with("_stored" if bare else "_label", node)

    def _visit_with(self, lookup: str, node: ast.expr) -> ast.expr:
        outer, self._lookup = self._lookup, lookup
        node, self._lookup = self.visit(node), outer
        return node

    def _option(self, node: ast.expr) -> ast.expr:
        """In C(g, Sum) and x.astype(int), the name is never a column's."""
        return node if isinstance(node, ast.Name) and _is_known(node.id) else self.visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        inner = [each for each in node.comparators[:-1] if isinstance(each, ast.BinOp) and type(each.op) in _BITWISE]
        # The tree does not show brackets, but a bracketed operand starts after the comparison or ends before it.
        ends = [
            side
            for side, bare in (
                (node.left, node.left.col_offset == node.col_offset),
                (node.comparators[-1], node.comparators[-1].end_col_offset == node.end_col_offset),
            )
            if bare
            and isinstance(side, ast.BinOp)
            and type(side.op) in _BITWISE
            and not (side is node.left and isinstance(side.right, ast.Constant))
        ]
        if inner or ends or len(node.ops) > 1:
            raise InputError(
                f"In {self._name}, & and | bind more tightly than a comparison, and comparisons cannot be chained: "
                "bracket each one, as in I((x > 1) & (x < 2))."
            )
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and _joins_names(node):  # only the columns' types can tell which is meant
            return _call("_caret", self._visit_with("_stored", node.left), self._visit_with("_stored", node.right))
        left, right = self.visit(node.left), self.visit(node.right)
        if type(node.op) in _BITWISE:
            return _call("_bitwise", _BITWISE[type(node.op)], left, right)
        return ast.BinOp(_call("_countable", left), node.op, _call("_countable", right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.operand, ast.Constant):
            return node
        if isinstance(node.op, ast.Invert | ast.Not):
            return ast.Compare(self.visit(node.operand), [ast.Eq()], [ast.Constant(0)])
        return ast.UnaryOp(node.op, _call("_countable", self.visit(node.operand)))


def _is_known(name: str) -> bool:
    return name in functions.namespace() or hasattr(builtins, name)
