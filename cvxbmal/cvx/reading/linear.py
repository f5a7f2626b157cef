"""Reading the coefficients of an affine expression of w. Entries are counted in CVXPY's order, by column."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.cvx import private
from cvxbmal.cvx.private import AddExpression, DivExpression, MulExpression, NegExpression, Promote, Sum
from cvxbmal.cvx.refusals import refusal

# A product with a constant matrix is written out if that takes at most so many numbers.
_MOST_WRITTEN_OUT = 100_000


@dataclass(frozen=True)
class AffineMap:
    """slope · w + offset.

    Attributes:
        slope: A matrix, dense or sparse; or, if entry i depends on w_i alone, a vector or a number.
        offset: A vector or a number.
    """

    slope: Any
    offset: Any = 0.0

    @property
    def is_diagonal(self) -> bool:
        return np.ndim(self.slope) < 2

    def matrix(self, size: int) -> Any:
        if not self.is_diagonal:
            return self.slope
        return scipy.sparse.diags_array(np.broadcast_to(self.slope, size), format="csr")

    def times(self, factor: Any) -> "AffineMap":
        """Return the form with each entry multiplied by a number, or by its own entry of a vector."""
        rowwise = factor if self.is_diagonal or np.ndim(factor) == 0 else factor[:, None]
        slope = self.slope * rowwise
        return AffineMap(slope.tocsr() if scipy.sparse.issparse(slope) else slope, self.offset * factor)

    def under(self, left: Any, size: int) -> "AffineMap":
        """Return left @ this form."""
        offset = left @ np.broadcast_to(self.offset, left.shape[1]) if np.any(self.offset) else 0.0
        if np.ndim(self.slope) == 0:
            return AffineMap(left if self.slope == 1 else left * self.slope, offset)
        if self.is_diagonal and isinstance(left, np.ndarray):
            return AffineMap(left * self.slope, offset)
        return AffineMap(left @ self.matrix(size), offset)

    def plus(self, other: "AffineMap", size: int) -> "AffineMap":
        alike = self.is_diagonal and other.is_diagonal
        slope = self.slope + other.slope if alike else self.matrix(size) + other.matrix(size)
        return AffineMap(slope, self.offset + other.offset)


def constant(expr: cp.Expression, *, sparse: bool = False) -> Any:
    """Return the value of a constant expression, as one number if it only repeats a number."""
    while isinstance(expr, Promote):
        expr = expr.args[0]
    if isinstance(expr, NegExpression):
        return -constant(expr.args[0], sparse=sparse)
    value = expr.value
    if scipy.sparse.issparse(value):
        return scipy.sparse.csr_array(value) if sparse else value.toarray()
    return np.asarray(value, dtype=np.complex128 if np.iscomplexobj(value) else np.float64)


def full_constant(expr: cp.Expression, *, sparse: bool = False) -> Any:
    value = constant(expr, sparse=sparse)
    return value if value.shape == expr.shape else np.broadcast_to(value, expr.shape)


def require_finite(source: Any, *data: Any) -> None:
    for each in data:
        if np.iscomplexobj(each) or not np.isfinite(each.data if scipy.sparse.issparse(each) else each).all():
            raise refusal(source, "it holds a number that is not finite and real", "Correct its data.")


def scaled(expr: cp.Expression) -> tuple[Any, cp.Expression] | None:
    """Return (c, e) if the expression is the entrywise product of a constant c and e."""
    if isinstance(expr, NegExpression):
        return np.float64(-1), expr.args[0]
    if isinstance(expr, DivExpression) and expr.args[1].is_constant():
        return 1 / constant(expr.args[1]), expr.args[0]
    if isinstance(expr, cp.multiply):
        for factor, rest in (expr.args, expr.args[::-1]):
            if factor.is_constant():
                return constant(factor), rest
    return None


def linear_form(expr: cp.Expression, w: cp.Variable) -> AffineMap:
    """Common spellings are read directly, in time linear in their data. CVXPY differentiates the rest."""
    if expr is w:
        return AffineMap(1.0)
    varying = [arg for arg in expr.args if not arg.is_constant()]
    if isinstance(expr, AddExpression) and {arg.size for arg in varying} == {expr.size}:
        form = reduce(lambda left, right: left.plus(right, w.size), (linear_form(arg, w) for arg in varying))
        shifts = (entries(constant(arg), expr) for arg in expr.args if arg.is_constant())
        return AffineMap(form.slope, sum(shifts, form.offset))
    if len(varying) == 1:
        inner = varying[0]
        if (product := scaled(expr)) is not None and inner.size == expr.size:
            return linear_form(inner, w).times(entries(product[0], expr))
        if isinstance(expr, Sum) and expr.size == 1:
            return linear_form(inner, w).under(np.broadcast_to(1.0, (1, inner.size)), w.size)
        if isinstance(expr, Sum) and inner.ndim == 2 and expr.axis in (0, 1):
            places = np.arange(inner.size)
            totals = np.divmod(places, inner.shape[0])[expr.axis]
            return linear_form(inner, w).under(scipy.sparse.csr_array((np.ones(inner.size), (totals, places))), w.size)
        if type(expr) is MulExpression and (left := _multiplier(expr, inner)) is not None:
            return linear_form(inner, w).under(left, w.size)
        if isinstance(expr, private.REARRANGING):
            return _rearranged(expr, linear_form(inner, w), w.size)
    return _differentiated(expr, w)


def entries(value: Floats, expr: cp.Expression) -> Any:
    """Return a constant as one number, or broadcast to `expr` and listed in CVXPY's order."""
    return value.item() if value.size == 1 else np.broadcast_to(value, expr.shape).ravel(order="F")


def _multiplier(expr: cp.Expression, inner: cp.Expression) -> Any:
    """Return A such that the product is A @ vec(inner), if it is an outer one, or `inner` is a vector or small."""
    first, second = expr.args
    other = second if inner is first else first
    vectors = ((inner.size,), (1, inner.size) if inner is first else (inner.size, 1))
    if other.ndim not in (1, 2):
        return None
    if first.ndim == second.ndim == 2 and first.shape[1] == 1 and inner.size > 1:  # as CVXPY broadcasts a vector
        factors = full_constant(other).reshape(-1, 1), scipy.sparse.eye_array(inner.size)
        return scipy.sparse.kron(*(factors if inner is first else factors[::-1]), format="csr")
    if inner.shape not in vectors:
        if inner.ndim != 2 or inner.size * expr.size > _MOST_WRITTEN_OUT:
            return None
        A, (rows, columns) = full_constant(other), inner.shape
        return np.kron(A.reshape(columns, -1).T, np.eye(rows)) if inner is first else np.kron(np.eye(columns), A)
    A = full_constant(other, sparse=True)
    return A.reshape(inner.size, -1).T if inner is first else A.reshape(-1, inner.size)


def _rearranged(expr: cp.Expression, form: AffineMap, size: int) -> AffineMap:
    inner = expr.args[0]
    places = np.arange(inner.size)
    taken = np.ravel(private.applied(expr, places.reshape(inner.shape, order="F")), order="F").astype(np.intp)
    if np.array_equal(taken, places):
        return form
    return AffineMap(form.matrix(size)[taken], form.offset if np.ndim(form.offset) == 0 else form.offset[taken])


def _differentiated(expr: cp.Expression, w: cp.Variable) -> AffineMap:
    if _widest(expr) > 5e7:
        raise refusal(expr, "it is too large to read in this spelling", "Write M as bm.information(pool, w).")
    with private.at({w: np.zeros(w.shape)}):
        offset = constant(expr).ravel(order="F")
        if not any(leaf.is_complex() for leaf in (*expr.constants(), *expr.parameters())):
            gradient = expr.grad.get(w, 0.0)
        else:  # CVXPY cannot differentiate these
            gradient = np.array([value_at(expr, {w: unit}).ravel(order="F") - offset for unit in _units(w)])
    if not scipy.sparse.issparse(gradient):
        gradient = np.broadcast_to(gradient, (w.size, expr.size))
    return AffineMap(scipy.sparse.csr_array(gradient.T), offset)


def _units(w: cp.Variable) -> Iterator[Floats]:
    return ((np.arange(w.size) == j).reshape(w.shape, order="F") * 1.0 for j in range(w.size))


def value_at(expr: cp.Expression, values: Mapping[cp.Variable, Any]) -> Any:
    """Return the value of an expression, given those of its variables, whatever their attributes allow."""
    with private.at(values):
        return full_constant(expr)


def _widest(expr: cp.Expression) -> int:
    return max([expr.size, *(_widest(arg) for arg in expr.args if not arg.is_constant())])
