"""Recognising M(w) = prior + Σ w_i M_i in the ways that people write it."""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError
from cvxbmal.core.feasible.limits import dense
from cvxbmal.core.pools.pool import Pool
from cvxbmal.cvx.atoms import Information
from cvxbmal.cvx.reading.linear import full_constant, linear_form, refusal, scaled
from cvxbmal.cvx.private import AddExpression, MulExpression, Promote, Wrap, diag_vec, transpose, without_first_powers


@dataclass(frozen=True)
class Moments:
    """prior + scale · Σ w_i F_iᵀ F_i, over the rows of `pool`."""

    prior: Floats
    scale: float
    pool: Pool


def moments_of(M: cp.Expression, w: cp.Variable) -> Moments:
    if not M.is_affine() or M.is_constant() or M.ndim != 2:
        raise refusal(M, "the matrix must be affine in the weights")
    terms = _Terms(w, np.zeros(M.shape))
    terms.add(without_first_powers(M), 1.0)
    try:
        return terms.moments()
    except InputError as error:
        why = f"each weight must multiply a positive semidefinite matrix ({str(error).partition(':')[0]})"
        raise refusal(M, why) from None


@dataclass
class _Terms:
    """The terms of a sum: constants, pools with a factor for each row, and one matrix for each row."""

    w: cp.Variable
    prior: Floats
    pools: list[tuple[Any, Pool]] = field(default_factory=list)
    matrices: Floats | None = None

    def add(self, expr: cp.Expression, scale: float) -> None:
        product = None if expr.is_constant() else scaled(expr)
        if expr.is_constant():
            self.prior += scale * full_constant(expr)
        elif isinstance(expr, AddExpression | Wrap) and all(a.shape == expr.shape for a in expr.args):
            for arg in expr.args:
                self.add(arg, scale)
        elif product is not None and product[0].size == 1 and product[1].shape == expr.shape:
            self.add(product[1], scale * product[0].item())
        elif product is not None and isinstance(product[1], Promote):  # w[i] * M_i
            self._add_multiple(product[1].args[0], scale * product[0])
        elif not self._add_pool(expr, scale):
            self._add_any(expr, scale)

    def _add_pool(self, expr: cp.Expression, scale: float) -> bool:
        if isinstance(expr, transpose) and expr.args[0].ndim == 2:  # a pool's information is symmetric
            return self._add_pool(expr.args[0], scale)
        found = (expr.args[0], 1.0, expr.pool) if isinstance(expr, Information) else _sandwich(expr)
        if found is None:
            return False
        weights, ratio, pool = found
        form = linear_form(weights, self.w)
        if not form.is_diagonal or np.any((factor := scale * ratio * form.slope) < 0):
            return False
        self.pools.append((factor, pool))
        if np.any(form.offset):
            self.prior += Information(np.broadcast_to(scale * ratio * form.offset, len(pool)), pool).value
        return True

    def _add_multiple(self, weight: cp.Expression, matrix: Floats) -> None:
        form = linear_form(weight, self.w)
        row = scipy.sparse.csr_array(form.matrix(self.w.size))
        self._matrices()[row.indices] += row.data[:, None, None] * matrix
        self.prior += np.sum(form.offset) * matrix

    def _add_any(self, expr: cp.Expression, scale: float) -> None:
        form = linear_form(expr, self.w).times(scale)
        self._matrices()[:] += dense(form.matrix(self.w.size)).T.reshape(-1, *expr.shape)
        self.prior += np.broadcast_to(form.offset, expr.size).reshape(expr.shape, order="F")

    def _matrices(self) -> Floats:
        if self.matrices is None:
            self.matrices = np.zeros((self.w.size, *self.prior.shape))
        return self.matrices

    def moments(self) -> Moments:
        if self.matrices is None and len(self.pools) == 1 and np.ndim(self.pools[0][0]) == 0 and self.pools[0][0]:
            return Moments(self.prior, float(self.pools[0][0]), self.pools[0][1])
        rows = np.arange(self.w.size)
        parts = [pool.take(rows) * np.reshape(np.sqrt(factor), (-1, 1, 1)) for factor, pool in self.pools]
        if self.matrices is None:
            return Moments(self.prior, 1.0, Pool(np.concatenate(parts, axis=1)))
        return Moments(self.prior, 1.0, Pool.from_matrices(sum((part.mT @ part for part in parts), self.matrices)))


def _sandwich(expr: cp.Expression) -> tuple[cp.Expression, Any, Pool] | None:
    """Return (v, c, X) if the expression is Xᵀ diag(c · v) X, with no N × N array."""
    chain = _chain(expr)
    varying = [j for j, link in enumerate(chain) if not link.is_constant()]
    if len(varying) != 1 or any(link.ndim != 2 for link in chain):
        return None
    middle = chain[varying[0]]
    left, right = ([full_constant(link) for link in side] for side in (chain[: varying[0]], chain[varying[0] + 1 :]))
    if isinstance(middle, diag_vec) and middle.k == 0:
        weights = middle.args[0]
    elif (found := _scaled_lines(middle)) is not None:
        weights, matrix, by_row = found
        left, right = (left, [matrix, *right]) if by_row else ([*left, matrix], right)
    else:
        return None
    if not left or not right:
        return None
    Y, X = reduce(np.matmul, left).T, reduce(lambda a, b: b @ a, right[::-1])
    if np.array_equal(Y, X):
        return weights, 1.0, Pool(X)
    squares = np.vecdot(X, X)
    ratio = np.vecdot(X, Y) / np.where(squares > 0, squares, 1.0)
    parallel = np.allclose(ratio[:, None] * X, Y * (squares > 0)[:, None], rtol=1e-13, atol=0)
    return (weights, ratio, Pool(X)) if parallel else None


def _chain(expr: cp.Expression) -> list[cp.Expression]:
    if type(expr) is not MulExpression or expr.is_constant():
        return [expr]
    return [link for arg in expr.args for link in _chain(arg)]


def _scaled_lines(expr: cp.Expression) -> tuple[cp.Expression, Floats, bool] | None:
    """Return (v, A, by_row) if the expression is A with its rows, or else its columns, multiplied by v."""
    if isinstance(expr, transpose):
        found = _scaled_lines(expr.args[0])
        return None if found is None else (found[0], found[1].T, not found[2])
    product = scaled(expr)
    if product is None or product[0].shape != expr.shape:
        return None
    matrix, spread = product
    if isinstance(spread, cp.broadcast_to):
        spread = spread.args[0]
    elif type(spread) is MulExpression:  # CVXPY broadcasts by a product with ones
        vector, ones = sorted(spread.args, key=lambda arg: arg.is_constant())
        if spread.args[0].shape[1:] != (1,) or not ones.is_constant() or np.any(full_constant(ones) != 1):
            return None
        spread = vector
    if spread.shape == (len(matrix), 1):
        return spread, matrix, True
    return (spread, matrix, False) if spread.shape in (matrix.shape[1:], (1, matrix.shape[1])) else None
