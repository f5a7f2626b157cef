"""Variables that stand for a criterion: each is replaced in the objective by what bounds it.

Each rule is offered one constraint, and says whether it took it.
"""

import math
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.cost import Cost
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import psd_roots
from cvxbmal.cvx.private import Hstack, Vstack
from cvxbmal.cvx.reading.linear import full_constant, linear_form, value_at
from cvxbmal.cvx.reading.matrix import embedded
from cvxbmal.cvx.reading.terms import Term, is_criterion, terms_of
from cvxbmal.cvx.reading.trees import at_most_zero, atoms_of, has, offset_of, summands, total, variables_of
from cvxbmal.cvx.refusals import refusal
from cvxbmal.cvx.rules.reformulation import PrimalDual, Reformulation, Requirement

_NOT_PRESSED = "the objective does not press against it", "Check the signs, or use solver=cp.CLARABEL."


def bounded_criterion(model: Reformulation, constraint: cp.Constraint) -> bool:
    """f(M) ≤ t, or f(M) ≤ a number, which is a requirement."""
    expr = at_most_zero(constraint)
    if expr is None or expr.size != 1 or expr.is_affine() or not all(is_criterion(a) for _, a in atoms_of(expr)[0]):
        return False
    terms, affine = terms_of(expr, constraint)
    if not variables_of(part for _, part in affine):
        model.requirements.append(Requirement(constraint, terms, float(np.sum(offset_of(affine)))))
        return True
    found = _entries(total(affine, ()))
    if found is None or any(has(term.M, found[0]) for term in terms):
        raise refusal(constraint, "a criterion can be bounded by a number, or by a variable of its own")
    t, entry, (slope,), (offset,) = found
    dual = -model.claim(t, entry, constraint).item() / slope
    if not dual > 0:
        raise refusal(constraint, *_NOT_PRESSED)
    terms = [replace(term, cost=Cost(term.cost.degree, dual * term.cost.weight)) for term in terms]
    model.terms += terms
    model.prices.shift += dual * offset

    def undo(answer: PrimalDual) -> None:
        answer.fill(t, entry, -(sum(map(answer.cost_of, terms)) / dual + offset) / slope)
        answer.duals[constraint.id] = np.full(constraint.shape, dual)[()]

    model.undoing.append(undo)
    return True


def schur_complement(model: Reformulation, constraint: cp.Constraint) -> bool:
    """[[M, Gᵀ], [G, Y]] ⪰ 0, with tr(C Y) in the objective, is criterion A for the target √C G."""
    if not isinstance(constraint, cp.PSD) or (found := _blocks(constraint.expr)) is None:
        return False
    scale, blocks = found
    for side in (1, 0):
        M, G, corner = blocks[1 - side][1 - side], full_constant(blocks[side][1 - side]), _entries(blocks[side][side])
        if corner and not has(M, corner[0]) and np.all(corner[2] == 1) and not corner[3].any() and M.variables():
            Y, entries = corner[:2]
            if model.prices.of(Y)[entries].any():
                break
    else:
        return False
    C = model.claim(Y, entries, constraint).reshape(len(G), len(G))
    root = _root((C + C.T) / 2, constraint)
    term = Term(constraint, M, 1.0, Cost(1, len(root)), [root @ G])
    model.terms.append(term)

    def undo(answer: PrimalDual) -> None:
        matrix = answer.matrix_of(term)
        size = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        covariance = G / size @ np.linalg.pinv(matrix / np.outer(size, size), 1e-14, hermitian=True) @ (G / size).T
        answer.fill(Y, entries, (covariance + covariance.T) / 2)
        if term.key in answer.roots:
            stacked = np.vstack([answer.roots[term.key], -root.T][:: 1 if side else -1])
            answer.duals[constraint.id] = stacked @ stacked.T / scale

    model.undoing.append(undo)
    return True


def least_eigenvalue(model: Reformulation, constraint: cp.Constraint) -> bool:
    """M − t Q ⪰ 0, with t rewarded, is criterion E for the target √Q. Several with one t make the worst case."""
    if not isinstance(constraint, cp.PSD) or len(constraint.variables()) < 2:
        return False
    parts, shape = list(summands(constraint.expr)), constraint.expr.shape
    t = next((each for each in constraint.variables() if each.size == 1 and model.prices.of(each).any()), None)
    if t is None or len((own := total((each for each in parts if has(each[1], t)), shape)).variables()) > 1:
        return False
    at_zero, price = value_at(own, {t: np.zeros(t.shape)}), model.prices.of(t).item()
    G = _root((value_at(own, {t: np.ones(t.shape)}) - at_zero) / price, constraint)
    M = total((each for each in parts if not has(each[1], t)), shape) + at_zero
    term = Term(constraint, M, math.inf, Cost(-1, 1.0), [G])
    if any(has(other.source, t) and isinstance(other.source, cp.PSD) for other in model.terms):
        model.worst = True
    else:
        model.claim(t, np.zeros(1, np.intp), constraint)
    model.terms.append(term)

    def undo(answer: PrimalDual) -> None:
        answer.fill(t, np.zeros(1, np.intp), answer.cost_of(term) / price)
        answer.duals[constraint.id] = answer.gradient(term)

    model.undoing.append(undo)
    return True


def _root(Q: Any, constraint: cp.Constraint) -> Any:
    """Return G with Gᴴ G = Q."""
    try:
        root = psd_roots((embedded(Q) if np.iscomplexobj(Q) else Q)[None], "")[0]
    except InputError:
        raise refusal(constraint, *_NOT_PRESSED) from None
    if not root.any():
        raise refusal(constraint, *_NOT_PRESSED)
    return (root[:, : len(Q)] - 1j * root[:, len(Q) :]) / math.sqrt(2) if np.iscomplexobj(Q) else root


def _entries(expr: cp.Expression) -> tuple[cp.Variable, Ints, Floats, Floats] | None:
    """Return (v, entries, slopes, offsets) if each entry of the expression follows one entry of a variable."""
    if len(variables := expr.variables()) != 1 or not expr.is_affine() or not expr.is_real():
        return None
    if (expr.size > 1 or variables[0].ndim > 1) and variables[0].size != expr.size:
        return None
    form = linear_form(expr, variables[0])
    A = scipy.sparse.csr_array(form.matrix(variables[0].size), copy=True)
    A.eliminate_zeros()
    if np.any(np.diff(A.indptr) != 1):
        return None
    return variables[0], A.indices, A.data, np.broadcast_to(form.offset, expr.size)


def _blocks(expr: cp.Expression) -> tuple[float, list[list[cp.Expression]]] | None:
    """Return c > 0 and the blocks, if the expression is c [[A, Gᵀ], [G, B]] for a constant G."""
    parts = list(summands(expr))
    varying = [each for each in parts if not each[1].is_constant()]
    if len(varying) != 1 or np.any(offset_of(parts)) or varying[0][0] <= 0 or not expr.is_real():
        return None
    scale, stack = varying[0]
    inner = {Vstack: Hstack, Hstack: Vstack}.get(type(stack))
    if len(stack.args) != 2 or any(type(line) is not inner or len(line.args) != 2 for line in stack.args):
        return None
    (A, upper), (lower, B) = (line.args for line in stack.args)
    upper, lower = (upper, lower) if inner is Hstack else (lower, upper)
    if not (
        upper.is_constant() and lower.is_constant() and upper.shape == (A.shape[0], B.shape[0]) == lower.shape[::-1]
    ):
        return None
    return (scale, [[A, upper], [lower, B]]) if np.array_equal(full_constant(upper).T, full_constant(lower)) else None


RULES = (bounded_criterion, schur_complement, least_eigenvalue)
