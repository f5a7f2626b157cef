"""Recognising M(w) = prior + Σ w_i M_i in the ways that people write it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError
from cvxbmal.core.feasible.limits import dense
from cvxbmal.core.linalg.information import transform
from cvxbmal.core.pools.pool import Pool, ScenarioPool, parts_of
from cvxbmal.cvx.atoms import Information, diagonal_blocks
from cvxbmal.cvx.private import AddExpression, MulExpression, Promote, Wrap, diag_vec, transpose
from cvxbmal.cvx.reading.linear import full_constant, linear_form, scaled
from cvxbmal.cvx.refusals import refusal


@dataclass(frozen=True)
class Moments:
    """prior + scale · Σ w_i F_iᵀ F_i, over the rows of `pool`.

    A complex matrix A + iB is held as [[A, −B], [B, A]], which has each of its eigenvalues twice.
    """

    prior: Floats
    scale: float
    pool: Pool
    is_complex: bool = False

    def at(self, w: Floats) -> Floats:
        return self.prior + self.scale * Information(w, self.pool).value

    def equals(self, other: "Moments") -> bool:
        if self is other:
            return True
        alike = (self.scale, self.pool.shape) == (other.scale, other.pool.shape)
        if not (alike and np.array_equal(self.prior, other.prior)):
            return False
        ours, theirs = self.pool.traits.origin, other.pool.traits.origin
        arrays = isinstance(ours, np.ndarray) and isinstance(theirs, np.ndarray)
        return self.pool is other.pool or (arrays and np.array_equal(ours, theirs))

    def whole(self) -> "Moments":
        """Return the same matrix, with any scenarios written out as one block-diagonal model."""
        return replace(self, pool=Pool(_factors(self.pool))) if isinstance(self.pool, ScenarioPool) else self

    def blocks(self, sizes: Sequence[int]) -> list["Moments"]:
        """Return the diagonal blocks of these sizes."""
        places, pools = diagonal_blocks(sizes), parts_of(self.pool)[0]
        if [pool.shape[2] for pool in pools] != list(sizes):
            factors = _factors(self.pool)
            pools = [Pool(factors[..., columns]) for _, columns in places]
        return [Moments(self.prior[place], self.scale, pool) for place, pool in zip(places, pools, strict=True)]


def _factors(pool: Pool) -> Floats:
    parts = [part.take(np.arange(len(pool))) for part in parts_of(pool)[0]]
    if len(parts) == 1:
        return parts[0]
    return np.array([scipy.linalg.block_diag(*row) for row in zip(*parts, strict=True)])


def embedded(A: Any) -> Floats:
    """Return complex matrices as real ones of twice the size, which add and multiply alike."""
    return np.block([[A.real, -A.imag], [A.imag, A.real]])


def unembedded(A: Floats) -> Any:
    k = len(A) // 2
    return A[:k, :k] + 1j * A[k:, :k]


def moments_of(M: cp.Expression, w: cp.Variable) -> Moments:
    if not M.is_affine() or M.is_constant() or M.ndim != 2 or M.shape[0] != M.shape[1]:
        raise refusal(M, "the matrix must be affine in the weights")
    terms = _Terms(w, np.zeros(M.shape, complex if M.is_complex() else float))
    try:
        terms.add(M, 1.0)
        return terms.moments()
    except InputError as error:
        cause = str(error).partition(":")[0].replace("of row", "of weight").replace("pool has", "its data has")
        why = f"each weight must multiply a positive semidefinite matrix ({cause})"
        raise refusal(M, why) from None


def paired(C: Any, M: cp.Expression, w: cp.Variable) -> tuple[Floats, float] | None:
    """Return the slope and offset of tr(C M), if M is a sum of pools, with no N × N array."""
    terms = _Terms(w, np.zeros(M.shape, complex if M.is_complex() else float), only_pools=True)
    terms.add(M, 1.0)
    if terms.unread or terms.matrices is not None or not terms.pools:
        return None
    found = terms.moments().whole()
    C = embedded(np.asarray(C)) / 2 if found.is_complex else np.real(C)
    slopes = found.pool.scan(lambda _, factors: np.einsum("ira,ira->i", transform(factors, C), factors))
    return found.scale * np.concatenate(list(slopes)), float(np.vdot(C.T, found.prior))


@dataclass
class _Terms:
    """The terms of a sum: constants, pools with a factor for each row, and one matrix for each row.

    Attributes:
        only_pools: Whether to leave any other term `unread`.
    """

    w: cp.Variable
    prior: Floats
    pools: list[tuple[Any, Pool]] = field(default_factory=list)
    matrices: Floats | None = None
    only_pools: bool = False
    unread: bool = False

    def add(self, expr: cp.Expression, scale: float) -> None:
        product = None if expr.is_constant() else scaled(expr)
        if expr.is_constant():
            self.prior += scale * full_constant(expr)
        elif isinstance(expr, AddExpression | Wrap) and all(a.shape == expr.shape for a in expr.args):
            for arg in expr.args:
                self.add(arg, scale)
        elif (
            product is not None and product[0].size == 1 and np.isrealobj(product[0]) and product[1].shape == expr.shape
        ):
            self.add(product[1], scale * product[0].item())
        elif product is not None and isinstance(product[1], Promote):  # w[i] * M_i
            self._add_multiple(product[1].args[0], scale * product[0])
        elif self._add_pool(expr, scale):
            pass
        elif self.only_pools:
            self.unread = True
        else:
            self._add_any(expr, scale)

    def _add_pool(self, expr: cp.Expression, scale: float) -> bool:
        inner = expr.args[0] if isinstance(expr, cp.conj) else expr
        if isinstance(inner, transpose) and inner.args[0].ndim == 2 and (inner is not expr or expr.is_real()):
            return self._add_pool(inner.args[0], scale)  # a pool's information is Hermitian
        found = (expr.args[0], 1.0, expr.pool) if isinstance(expr, Information) else _sandwich(expr)
        if found is None:
            return False
        weights, ratio, pool = found
        if np.iscomplexobj(self.prior) and expr.is_real():
            pool = Pool(embedded(_factors(pool)))
        form = linear_form(weights, self.w)
        if weights.is_complex() or not form.is_diagonal or np.any((factor := scale * ratio * form.slope) < 0):
            return False
        self.pools.append((factor, pool))
        if np.any(form.offset):
            held = Information(np.broadcast_to(scale * ratio * form.offset, len(pool)), pool).value
            self.prior += unembedded(held) if np.iscomplexobj(self.prior) else held
        return True

    def _add_multiple(self, weight: cp.Expression, matrix: Floats) -> None:
        form = linear_form(weight, self.w)
        row = scipy.sparse.csr_array(form.matrix(self.w.size))
        self._matrices()[row.indices] += row.data[:, None, None] * matrix
        self.prior += np.sum(form.offset) * matrix

    def _add_any(self, expr: cp.Expression, scale: float) -> None:
        form = linear_form(expr, self.w).times(scale)
        self._matrices()[:] += dense(form.matrix(self.w.size)).T.reshape(-1, *expr.shape).mT
        self.prior += np.broadcast_to(form.offset, expr.size).reshape(expr.shape, order="F")

    def _matrices(self) -> Floats:
        if self.matrices is None:
            self.matrices = np.zeros((self.w.size, *self.prior.shape), self.prior.dtype)
        return self.matrices

    def moments(self) -> Moments:
        is_complex = np.iscomplexobj(self.prior)
        prior = embedded(self.prior) if is_complex else self.prior
        if self.matrices is None and len(self.pools) == 1 and np.ndim(self.pools[0][0]) == 0 and self.pools[0][0]:
            return Moments(prior, float(self.pools[0][0]), self.pools[0][1], is_complex)
        parts = [_factors(pool) * np.reshape(np.sqrt(factor), (-1, 1, 1)) for factor, pool in self.pools]
        if self.matrices is None:
            return Moments(prior, 1.0, Pool(np.concatenate(parts, axis=1)), is_complex)
        matrices = sum((part.mT @ part for part in parts), embedded(self.matrices) if is_complex else self.matrices)
        return Moments(prior, 1.0, Pool.from_matrices(matrices), is_complex)


def _sandwich(expr: cp.Expression) -> tuple[cp.Expression, Any, Pool] | None:
    """Return (v, c, X) if the expression is Xᴴ diag(c · v) X, with no N × N array."""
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
    if X.shape != Y.shape:
        return None
    if np.iscomplexobj(X) or np.iscomplexobj(Y):
        # To CVXPY, a product of two imaginary matrices is real.
        factors = np.stack([X.real, X.imag], axis=1) if expr.is_real() else embedded(X[:, None])
        return (weights, 1.0, Pool(factors)) if np.array_equal(Y.conj(), X) else None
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
