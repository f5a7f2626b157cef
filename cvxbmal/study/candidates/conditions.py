"""A grid's conditions: read as a formula's terms are, and judged so that rounding never decides a tie.

Two sides tie if they differ by no more than a change in the last digits of the factors could make them. So a point on
the boundary meets <=, >= and ==, and fails < and >, at any scale.
"""

import ast
import operator
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.core.errors import InputError, suggest
from cvxbmal.study.candidates.axes import Axis, exact
from cvxbmal.study.matrix.factors import Factor, evaluated
from cvxbmal.study.matrix.safety import require_safe
from cvxbmal.study.matrix.terms import Expansion

ROUNDING = 2.0**-45
_TESTS = {
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Eq: operator.eq},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge, ast.NotEq: operator.ne},
}
# A list of up to so many choices is tested by as many equalities.
_MOST_CHOICES = 20
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile", "rank"}


@dataclass(frozen=True, eq=False)
class Code:
    """Part of a condition, as a function of points whose columns are the `axes`.

    Attributes:
        text: The whole condition, as it was typed.
        comparisons: Those between numbers. The code calls them by their places in this list.
    """

    text: str
    code: str
    axes: Sequence[Axis]
    used: tuple[int, ...]
    comparisons: Sequence["Comparison"]

    def __call__(self, points: Floats) -> Any:
        frame = pd.DataFrame({self.axes[j].name: self.axes[j].column(points[:, j]) for j in self.used}, copy=False)
        return evaluated(self.code, frame, {}, self.text, _holds=lambda j: pd.Series(self.comparisons[j].holds(points)))


@dataclass(frozen=True, eq=False)
class Comparison:
    """A test of left − right against 0. If that is linear, `line` has its coefficients and then its constant."""

    test: Any
    left: Code
    right: Code
    line: Any

    @property
    def used(self) -> set[int]:
        return {*self.left.used, *self.right.used}

    @cached_property
    def coefficients(self) -> Floats:
        return self.line.astype(np.float64)

    def gap(self, points: Floats) -> Floats:
        if self.line is not None:
            return points @ self.coefficients[:-1] + self.coefficients[-1]
        return np.asarray(self.left(points), np.float64) - np.asarray(self.right(points), np.float64)

    def rounding(self, points: Floats) -> Floats:
        """Return the largest gap that is a tie."""
        if self.line is not None:
            return ROUNDING * (np.abs(points) @ np.abs(self.coefficients[:-1]) + abs(self.coefficients[-1]))
        left, right = (np.asarray(side(points), np.float64) for side in (self.left, self.right))
        total, moved = ROUNDING * (np.abs(left) + np.abs(right)), points.copy()
        for j in (j for j in self.used if self.left.axes[j].listed is None):
            changes = []
            for factor in (1 - ROUNDING, 1 + ROUNDING):
                moved[:, j] = factor * points[:, j]
                changes.append(np.abs(self.gap(moved) - (left - right)))
            moved[:, j] = points[:, j]
            total = total + np.fmin(*changes)  # a jump is on one side only
        return np.where(np.isfinite(total), total, 0.0)

    def holds(self, points: Floats) -> Bools:
        gap = self.gap(points)
        return self.test(np.where(np.abs(gap) <= self.rounding(points), 0.0, gap), 0.0)


@dataclass(frozen=True, eq=False)
class Condition:
    """What every point must meet. `comparison` is the whole of it, if it is just one."""

    code: Code
    comparison: Comparison | None

    @property
    def linear(self) -> Comparison | None:
        return self.comparison if self.comparison and self.comparison.line is not None else None

    @property
    def is_equality(self) -> bool:
        return self.comparison is not None and self.comparison.test is operator.eq

    def holds(self, points: Floats) -> Bools:
        return self.comparison.holds(points) if self.comparison else np.asarray(self.code(points), bool)


def conditions_of(where: Any, axes: Sequence[Axis]) -> tuple[list[Axis], list[Condition], list[Comparison]]:
    """Return the axes that `where` uses, the conditions on points with those columns, and the comparisons in them."""
    texts = [] if where is None else list(where) if isinstance(where, list | tuple) else [where]
    parsed = [(text, factor) for text in texts for factor in _parsed(text, [axis.name for axis in axes])]
    used = [axis for axis in axes if any(axis.name in factor.columns for _, factor in parsed)]
    conditions, comparisons = [], list[Comparison]()
    for text, factor in parsed:
        reader = _Reader(text, used, comparisons)
        for part in _conjuncts(ast.parse(factor.code or "", mode="eval").body):
            code = reader.code(node := reader.visit(part))
            if not code.used or reader.kind(code) != "b":
                raise InputError(
                    f"The condition {text!r} is not true or false of a setting: compare, as in a + b <= 1."
                )
            conditions.append(Condition(code, comparisons[-1] if _called(node) == "_holds" else None))
    return used, conditions, comparisons


def _parsed(text: Any, names: list[str]) -> Iterator[Factor]:
    """Yield it as a formula's term, of which nothing has been evaluated. A chain such as 1 < x < 2 gives several."""
    if not isinstance(text, str):
        raise InputError(f"where must be text such as 'a + b <= 1', or a list of such, not {text!r}.")
    code, quoted = Expansion(" ".join(text.splitlines()), names, ()).as_code()
    try:
        factors = [Factor.of_code(link, quoted, None) for link in _links(code.strip())]
    except (SyntaxError, RecursionError):
        raise InputError(
            f"Cannot read the condition {text!r}. Write it as in a + 2 * b <= 1, with == for equality, & and | "
            "between bracketed comparisons, and backticks around a name with spaces."
        ) from None
    for factor in factors:
        tree = _Logic().visit(ast.parse(factor.code or "", mode="eval"))
        factor = replace(factor, code=ast.unparse(tree))
        try:
            require_safe(factor, "where")
        except InputError:
            raise InputError(f"The condition {text!r} does more than compute on factors: use arithmetic.") from None
        for name in (name for name in factor.columns if name not in names):
            hint = suggest(name, names) + " A level needs quotes." * ("=" in text.replace("<=", "").replace(">=", ""))
            raise InputError(f"The condition {text!r} uses {name!r}, which is no factor. {hint}")
        methods = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        if factor.calls or methods & _SUMMARIES or "lag" in map(_called, ast.walk(tree)):
            raise InputError(
                f"The condition {text!r} depends on other rows, and must judge each setting alone: write the number "
                "itself. For the greater of two factors, write np.maximum(a, b)."
            )
        yield factor


def _links(code: str) -> list[str]:
    body = ast.parse(code, mode="eval").body
    sides = [body.left, *body.comparators] if isinstance(body, ast.Compare) else []
    if len(sides) < 3 or "&" in code or "|" in code:
        return [code]
    assert isinstance(body, ast.Compare)
    names = [ast.Name(f"({ast.get_source_segment(code, side)})") for side in sides]
    return [ast.unparse(ast.Compare(names[j], [op], [names[j + 1]])) for j, op in enumerate(body.ops)]


def _called(node: ast.AST) -> str:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def _conjuncts(node: Any) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd):
        return _conjuncts(node.left) + _conjuncts(node.right)
    return [node]


class _Logic(ast.NodeTransformer):
    """Spells each way to join conditions with & and |, which work on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        joined, *others = map(self.visit, node.values)
        for other in others:
            joined = ast.BinOp(joined, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), other)
        return joined

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.ops[0], ast.In | ast.NotIn):
            return node
        among = _among(node.left, node.comparators[0])
        return among if isinstance(node.ops[0], ast.In) else ast.UnaryOp(ast.Invert(), among)

    def visit_Call(self, node: Any) -> ast.AST:
        self.generic_visit(node)
        if _called(node) == "_countable" and _is_arithmetic(node.args[0]):
            return node.args[0]
        if _called(node) == "I" and len(node.args) == 1:
            return node.args[0]
        if _called(node) == "_bitwise" and all(map(_is_logical, node.args[1:])):
            join = {"and": ast.BitAnd(), "or": ast.BitOr(), "xor": ast.BitXor()}[node.args[0].value]
            return ast.BinOp(node.args[1], join, node.args[2])
        if getattr(node.func, "attr", "") == "isin" and len(node.args) == 1:
            return _among(node.func.value, node.args[0])
        if getattr(node.func, "attr", "") == "between" and len(node.args) == 2 and not node.keywords:
            ends = zip((ast.GtE(), ast.LtE()), node.args, strict=True)
            low, high = (ast.Compare(node.func.value, [op], [end]) for op, end in ends)
            return ast.BinOp(low, ast.BitAnd(), high)
        return node


def _among(value: ast.expr, choices: ast.expr) -> ast.expr:
    tests: list[ast.expr] = [ast.Compare(deepcopy(value), [ast.Eq()], [each]) for each in getattr(choices, "elts", ())]
    if not 0 < len(tests) <= _MOST_CHOICES:
        return ast.Call(ast.Attribute(value, "isin"), [choices], [])
    return reduce(lambda left, right: ast.BinOp(left, ast.BitOr(), right), tests)


def _is_arithmetic(node: ast.AST) -> bool:
    """Whether it is sure not to give true or false."""
    return (isinstance(node, ast.BinOp | ast.UnaryOp | ast.Constant) and not _is_logical(node)) or _called(
        node
    ) == "_number"


def _is_logical(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) or isinstance(
        getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert
    )


@dataclass
class _Reader(ast.NodeTransformer):
    """Moves each comparison between numbers into a list, and leaves a call to it."""

    text: str
    axes: Sequence[Axis]
    comparisons: list[Comparison]

    def code(self, node: ast.AST) -> Code:
        names, used = [axis.name for axis in self.axes], set()
        for each in ast.walk(node):
            first = getattr(each.args[0], "value", None) if isinstance(each, ast.Call) and each.args else None
            if _called(each) == "_holds" and isinstance(first, int):
                used |= self.comparisons[first].used
            elif _called(each) in ("_number", "_label", "_stored"):
                used.add(names.index(str(first)))
        return Code(self.text, ast.unparse(node), self.axes, tuple(sorted(used)), self.comparisons)

    def kind(self, code: Code) -> str:
        """Return the kind of NumPy type that it gives."""
        found = np.asarray(code(np.array([[float(axis.low) for axis in self.axes]] * 3)))
        return found.dtype.kind if found.shape in ((), (3,)) else "O"

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides = [node.left, node.comparators[0]]
        left, right = map(self.code, sides)
        if type(node.ops[0]) not in _TESTS or not {self.kind(left), self.kind(right)} <= set("biuf"):
            for column, word in (sides, sides[::-1]):
                self._require_level(column, word)
            return node
        if not left.used + right.used or any(self._is_long(j) for j in left.used + right.used):
            return node
        line = self._line(ast.BinOp(sides[0], ast.Sub(), sides[1]))
        self.comparisons.append(Comparison(_TESTS[type(node.ops[0])], left, right, line))
        return ast.Call(ast.Name("_holds"), [ast.Constant(len(self.comparisons) - 1)], [])

    def _is_long(self, j: int) -> bool:
        """Whether it lists whole numbers with more digits than a float has, which are compared as they stand."""
        listed = self.axes[j].listed
        return listed is not None and not self.axes[j].is_number and listed.dtype.kind in "iu"

    def _require_level(self, column: ast.expr, word: ast.expr) -> None:
        if _called(column) == "_number" and isinstance(word, ast.Constant):
            axis = self.axes[self.code(column).used[0]]
            if axis.listed is None or axis.is_number or word.value not in axis.listed:
                hint = "Write a number without quotes." if axis.is_number else ""
                hint = hint or suggest(str(word.value), map(str, () if axis.listed is None else axis.listed))
                raise InputError(f"In {self.text!r}, {word.value!r} is not a level of {axis.name!r}. {hint}")

    def _line(self, node: ast.expr) -> Any:
        """Return exact coefficients and a constant, or None if it is not linear."""
        line, code = np.full(len(self.axes) + 1, Fraction(0)), self.code(node)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            op = ast.Sub() if isinstance(node.op, ast.USub) else ast.Add()
            return self._line(ast.BinOp(ast.Constant(0), op, node.operand))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Div):
            if (left := self._line(node.left)) is None or (right := self._line(node.right)) is None:
                return None
            if isinstance(node.op, ast.Add | ast.Sub):
                return left + right if isinstance(node.op, ast.Add) else left - right
            if isinstance(node.op, ast.Div):
                return None if right[:-1].any() or not right[-1] else left / right[-1]
            return right * left[-1] if not left[:-1].any() else None if right[:-1].any() else left * right[-1]
        if _called(node) == "_number" and self.axes[code.used[0]].is_number:
            line[code.used[0]] = Fraction(1)
            return line
        if code.used or not np.isfinite(number := float(code(np.zeros((0, len(self.axes)))))):
            return None
        line[-1] = exact(number)
        return line
