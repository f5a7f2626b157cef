"""Reading `inv_pos` and `power(·, -1)` of the weights as linear expressions of one new variable."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InfeasibleError
from cvxbmal.cvx.private import Power
from cvxbmal.cvx.reading.feasible import ROUNDING
from cvxbmal.cvx.reading.linear import linear_form, require_finite
from cvxbmal.cvx.refusals import refusal

# Correctness: an entry that its weight can change by less than this share, as for an earlier chance of 1 − 1e-16, is
# constant. In x, that weight would be lost to rounding.
_FLAT = 1e-9


def is_reciprocal(node: Any) -> bool:
    return isinstance(node, Power) and node.p.value == -1 and not node.is_constant()


def has_reciprocal(node: Any) -> bool:
    return is_reciprocal(node) or any(map(has_reciprocal, node.args))


class Reciprocals:
    """z = 1 / x, where x = sign · w + shift. The sign is 0 for a weight that has not been seen in a reciprocal."""

    def __init__(self, w: cp.Variable, largest: Floats) -> None:
        """`largest` is the most that the size of each weight can be."""
        self.w, self.z, self._largest = w, cp.Variable(w.size, nonneg=True), np.broadcast_to(largest, w.size)
        self.sign, self.shift = np.zeros(w.size), np.zeros(w.size)
        self._known: dict[int, tuple[cp.Expression, cp.Expression]] = {}

    def in_z(self, expr: cp.Expression) -> cp.Expression:
        """Return a reciprocal as an affine expression of z."""
        if id(inner := expr.args[0]) not in self._known:
            self._known[id(inner)] = inner, self._read(expr)  # holding it keeps its id from being used again
        return self._known[id(inner)][1]

    def _read(self, atom: cp.Expression) -> cp.Expression:
        columns, slopes, offsets = self._entries(atom)
        largest = self._largest if columns is None else self._largest[columns]
        with np.errstate(invalid="ignore"):
            varies = (slopes != 0) & ~(np.abs(slopes) * largest < _FLAT * offsets)
        if np.any(offsets[~varies] <= 0):
            raise InfeasibleError
        found = self.z if columns is None else self.z[columns]
        factors = varies / np.where(varies, np.abs(slopes), 1.0)
        seen = varies if columns is None else columns[varies]
        sign, shift = np.sign(slopes[varies]), (offsets * factors)[varies]
        is_new = self.sign[seen] == 0
        self.sign[seen] = np.where(is_new, sign, self.sign[seen])
        self.shift[seen] = np.where(is_new, shift, self.shift[seen])
        if np.any(self.sign[seen] != sign) or np.any(np.abs(self.shift[seen] - shift) > ROUNDING * np.abs(shift)):
            raise refusal(atom, "a weight must be shifted by the same amount in all of its reciprocals")
        if np.any(factors != 1):
            found = cp.multiply(factors, found)
        if not varies.all():
            found = found + ~varies / np.where(varies, 1.0, offsets)
        return found if found.shape == atom.shape else cp.reshape(found, atom.shape, order="F")

    def _entries(self, atom: cp.Expression) -> tuple[Any, Floats, Floats]:
        """Return the weight that each entry of the argument follows (None if its own), the slopes and the offsets."""
        inner, why = atom.args[0], "each entry of a reciprocal must be of one weight, scaled or shifted by constants"
        if not inner.is_affine() or any(each is not self.w for each in inner.variables()):
            raise refusal(atom, why)
        form, columns = linear_form(inner, self.w), None
        if form.is_diagonal:
            slopes = np.broadcast_to(form.slope, inner.size)
        else:
            A = scipy.sparse.csr_array(form.slope, copy=True)
            A.eliminate_zeros()
            if (counts := np.diff(A.indptr)).max() > 1:
                raise refusal(atom, why)
            columns, slopes = np.zeros(inner.size, np.intp), np.zeros(inner.size)
            columns[counts > 0], slopes[counts > 0] = A.indices, A.data
        require_finite(atom, slopes, form.offset)
        return columns, slopes, np.broadcast_to(form.offset, inner.size)
