"""Spellings of affine expressions that CVXPY does not treat as such."""

import cvxpy as cp
import numpy as np

from cvxbmal.cvx.private import Pnorm, Power
from cvxbmal.cvx.reading.linear import linear_form


def first_power(expr: cp.Expression) -> cp.Expression:
    """e**1 is e. CVXPY calls it affine, but cannot differentiate it at 0."""
    return expr.args[0] if isinstance(expr, Power) and expr.p.value == 1 else expr


def absolute_value(expr: cp.Expression, signed: list[cp.Variable]) -> cp.Expression:
    """|c ∘ w| is |c| ∘ w, and its 1-norm is its sum, if w ≥ 0. `signed` gathers the variables that must be so."""
    is_norm = isinstance(expr, cp.norm1) or (isinstance(expr, Pnorm) and expr.p == 1)
    if not (isinstance(expr, cp.abs) or (is_norm and expr.size == 1)):
        return expr
    inner, variables = expr.args[0], expr.variables()
    if len(variables) != 1 or not inner.is_affine() or not inner.is_real():
        return expr
    form = linear_form(inner, variables[0])
    if np.any(form.offset) or np.min(form.slope) < 0 < np.max(form.slope):
        return expr
    signed += variables
    inner = -inner if np.min(form.slope) < 0 else inner
    return cp.reshape(cp.sum(inner), expr.shape, order="F") if is_norm else inner
