"""Reading constraints that keep points inside an ellipsoid, whose matrix is the variable V.

They are either linear in V, as xᵀ V x ≤ r is, or bound the length of V x + b, where V is the root of the matrix.
"""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError
from cvxbmal.core.feasible.limits import dense
from cvxbmal.core.pools.pool import Pool
from cvxbmal.cvx.private import Pnorm, Power, Sum
from cvxbmal.cvx.reading.linear import constant, linear_form, value_at
from cvxbmal.cvx.reading.trees import has, part_in, summands, total, variables_of
from cvxbmal.cvx.refusals import refusal

# Correctness: two ways to compute a product agree to this share of the sizes in it.
_SAME = 1e-12
NOT_INSIDE = "it does not keep points inside an ellipsoid, as norm(A @ x + b) <= 1 or x @ W @ x <= 1 would"


@dataclass(frozen=True)
class Containment:
    """For each entry i of a constraint: scale · size_i^(power/2) ≤ limit_i + give_i · slack[entries_i].

    Attributes:
        factors: (m, r, k). The size is tr(F V Fᵀ), or if `is_root`, ‖V x + lean · b‖² for the one row x of F.
        transposed: Whether x multiplies V from the left, which matters if V is not symmetric.
    """

    factors: Floats
    limit: Floats
    is_root: bool = False
    power: int = 2
    scale: float = 1.0
    shift: cp.Variable | None = None
    lean: Any = 0.0
    transposed: bool = False
    slack: cp.Variable | None = None
    entries: Ints | None = None
    give: Any = 0.0


def containment_of(expr: cp.Expression, V: cp.Variable, source: Any) -> Containment:
    """Read expr ≤ 0."""
    parts = list(summands(expr))
    curved = [each for each in parts if not each[1].is_affine()]
    rest = total((each for each in parts if each[1].is_affine()), ())
    if not curved:
        found = Containment(_quadratic_forms(part_in(expr, V), V, source), np.zeros(0))
    elif len(curved) == 1 and curved[0][0] > 0 and not has(rest, V):
        found = replace(_lengths(curved[0][1], V, source), scale=curved[0][0])
    else:
        raise refusal(source, NOT_INSIDE)
    count, others = len(found.factors), [each for each in variables_of([rest]) if each is not V]
    limit = -np.ravel(value_at(rest, {each: np.zeros(each.shape) for each in rest.variables()}), order="F")
    if len(others) > 1 or rest.size not in (1, count) or expr.size not in (1, count) or np.any(~(limit > 0)):
        raise refusal(source, NOT_INSIDE)
    found = replace(found, limit=np.broadcast_to(limit, count))
    if not others:
        return found
    slack = others[0]
    A = scipy.sparse.csr_array(linear_form(part_in(rest, slack), slack).matrix(slack.size), copy=True)
    A.eliminate_zeros()
    if A.shape[0] != count or np.any(np.diff(A.indptr) != 1) or A.data.max() > 0 or found.power != 2:
        raise refusal(source, "each point's squared distance, and not its norm, may have a slack of its own")
    return replace(found, slack=slack, entries=A.indices, give=-A.data)


def _quadratic_forms(expr: cp.Expression, V: cp.Variable, source: Any) -> Floats:
    matrices = dense(linear_form(expr, V).matrix(V.size)).reshape(-1, *V.shape)
    if V.is_symmetric():
        matrices = (matrices + matrices.mT) / 2
    diagonals = np.einsum("ijj->ij", matrices)
    top, everyone = diagonals.argmax(axis=1), np.arange(len(matrices))
    rows = (
        matrices[everyone, top]
        / np.sqrt(np.where(diagonals[everyone, top] > 0, diagonals[everyone, top], 1.0))[:, None]
    )
    if np.allclose(rows[:, :, None] * rows[:, None], matrices, rtol=_SAME, atol=0):
        return rows[:, None]
    try:
        return Pool.from_matrices(matrices).take(everyone)
    except InputError:
        raise refusal(source, NOT_INSIDE) from None


def _lengths(atom: cp.Expression, V: cp.Variable, source: Any) -> Containment:
    """Find x and b's multiple from the values at a few V and b, and confirm them at random ones."""
    vectors, axis, power = _vectors(atom, source)
    k, shifts = V.shape[0], [each for each in vectors.variables() if each is not V]
    b = shifts[0] if len(shifts) == 1 and shifts[0].size == k else None
    along = vectors.size if axis is None else vectors.shape[axis]
    if not vectors.is_affine() or vectors.ndim > 2 or along != k or len(shifts) > (b is not None):
        raise refusal(source, NOT_INSIDE)

    def at(matrix: Floats, shift: Floats) -> Floats:
        values = value_at(vectors, {V: matrix} | ({} if b is None else {b: shift.reshape(b.shape)}))
        return (values if axis is None else np.moveaxis(values, axis, -1)).reshape(-1, k)

    X, lean = at(np.eye(k), np.zeros(k)), at(np.zeros((k, k)), np.ones(k))[:, 0]
    rng = np.random.default_rng(0)
    matrix, shift = rng.standard_normal((k, k)), rng.standard_normal(k) * (np.abs(X).max() or 1.0)
    matrix = matrix + matrix.T if V.is_symmetric() else matrix
    found, margin = at(matrix, shift), _SAME * (np.abs(X).sum(axis=1) + np.abs(lean) * np.abs(shift).max())[:, None] * k
    for transposed in (False, True):
        if np.all(np.abs(X @ (matrix if transposed else matrix.T) + np.outer(lean, shift) - found) <= margin):
            return Containment(X[:, None], np.zeros(0), True, power, 1.0, b, lean, transposed)
    raise refusal(source, NOT_INSIDE)


def _vectors(atom: cp.Expression, source: Any) -> tuple[cp.Expression, int | None, int]:
    """Return the vectors whose lengths the atom is, the axis along which they lie, and the power of the length."""
    inner = atom.args[0]
    if isinstance(atom, cp.max) and atom.size == 1:
        return _vectors(inner, source)
    if isinstance(atom, Pnorm) and atom.p == 2:
        return inner, atom.axis, 1
    if isinstance(atom, cp.abs) or (isinstance(atom, cp.norm1 | cp.norm_inf | Pnorm) and atom.size == inner.size):
        return cp.reshape(inner, (1, inner.size), order="F"), 0, 1  # in one dimension every norm is the same
    if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant() and constant(atom.args[1]) == 1:
        return inner, atom.axis, 2
    if isinstance(atom, Power) and atom.p.value == 2:
        vectors, axis, power = _vectors(cp.abs(inner) if inner.is_affine() else inner, source)
        if power == 1:
            return vectors, axis, 2
    if isinstance(atom, Sum) and isinstance(inner, Power) and inner.p.value == 2:
        return inner.args[0], atom.axis, 2
    raise refusal(source, NOT_INSIDE)
