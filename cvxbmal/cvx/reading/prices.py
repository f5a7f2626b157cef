"""The linear part of an objective, as a price for each entry of each variable."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.cvx.private import Sum, Trace, transpose
from cvxbmal.cvx.reading.linear import constant, full_constant, value_at
from cvxbmal.cvx.reading.matrix import paired
from cvxbmal.cvx.reading.trees import Summand, pulled_back


@dataclass
class Prices:
    """shift + Σ prices · variable, over the variables, which go by id."""

    shift: float = 0.0
    by_id: dict[int, Floats] = field(default_factory=dict)

    def of(self, variable: cp.Variable) -> Floats:
        return self.by_id.get(variable.id, np.broadcast_to(0.0, variable.size))

    def add(self, parts: Iterable[Summand]) -> None:
        """Add affine scalars."""
        for scale, part in parts:
            variables = part.variables()
            if not variables:
                self.shift += scale * constant(part).real.item()
            elif len(variables) == 1 and (found := _trace(part, variables[0])) is not None:
                self.by_id[variables[0].id] = self.of(variables[0]) + scale * found[0]
                self.shift += scale * found[1]
            else:
                for each in variables:
                    self.by_id[each.id] = self.of(each) + pulled_back(part, each, scale).real
                self.shift += scale * value_at(part, {each: np.zeros(each.shape) for each in variables}).real.item()


def _trace(expr: cp.Expression, w: cp.Variable) -> tuple[Floats, float] | None:
    """Read tr(C M) for an information matrix M. CVXPY writes the trace of a product A B as the sum of A ∘ Bᵀ."""
    expr = expr.args[0] if isinstance(expr, cp.real) else expr
    if isinstance(expr, Trace):
        return paired(np.eye(expr.args[0].shape[0]), expr.args[0], w)
    if not (isinstance(expr, Sum) and isinstance(product := expr.args[0], cp.multiply) and product.ndim == 2):
        return None
    A, B = product.args
    if isinstance(B, transpose) and (found := paired(np.eye(A.shape[0]), A @ B.args[0], w)) is not None:
        return found
    C, M = (A, B) if A.is_constant() else (B, A)
    return paired(full_constant(C).T, M, w) if M.shape == (M.shape[0], M.shape[0]) else None
