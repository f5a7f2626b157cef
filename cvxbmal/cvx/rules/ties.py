"""A variable that a constraint ties to an expression, as in S == M, is replaced by that expression."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.cvx.private import Equality, attributes
from cvxbmal.cvx.reading.aims import Aim
from cvxbmal.cvx.reading.feasible import is_whole
from cvxbmal.cvx.reading.linear import value_at
from cvxbmal.cvx.reading.matrix import moments_of, unembedded
from cvxbmal.cvx.reading.prices import Prices
from cvxbmal.cvx.reading.trees import at_most_zero, has, pulled_back, substituted, summands, total
from cvxbmal.cvx.rules.reformulation import PrimalDual, Reformulation

# Speed: with more weights than this, a matrix is valued from its rows, since CVXPY would form diag(w).
_MANY_WEIGHTS = 2000


def untie(model: Reformulation) -> bool:
    """Remove one tied variable, and say whether there was one. The weights are the last choice."""
    found = [
        (constraint, scale, part)
        for constraint in model.constraints
        if isinstance(constraint, Equality | cp.Zero | cp.PSD) and len(constraint.variables()) > 1
        for scale, part in summands(constraint.expr)
        if isinstance(part, cp.Variable) and _is_tied(model, constraint, scale, part)
    ]
    if found:
        _replace(model, *min(found, key=lambda each: (each[2].ndim < 2, any(has(t.M, each[2]) for t in model.terms))))
    return bool(found)


def _is_tied(model: Reformulation, constraint: cp.Constraint, scale: float, v: cp.Variable) -> bool:
    once = sum(has(part, v) for _, part in summands(constraint.expr)) == 1
    if not (once and scale and constraint.expr.is_affine()) or v.shape != constraint.expr.shape or is_whole(v):
        return False
    if v.id in model.claimed or not isinstance(constraint, cp.PSD):
        return v.id not in model.claimed
    # S ⪯ M is as good as S == M, if all else only gains from a larger S.
    others = [each for each in model.constraints if each is not constraint and has(each, v)]
    plain = all(isinstance(each, cp.PSD) and _rises_with(each.expr, v) for each in others)
    rewarded = all(_rises_with(term.M, v) for term in model.terms if has(term.M, v))
    return scale < 0 and plain and rewarded and not model.is_priced(v)


def _rises_with(expr: cp.Expression, v: cp.Variable) -> bool:
    return all(part is v and scale > 0 for scale, part in summands(expr) if has(part, v))


def _replace(model: Reformulation, tie: cp.Constraint, scale: float, v: cp.Variable) -> None:
    rest = total(((-own / scale, part) for own, part in summands(tie.expr) if part is not v), v.shape)
    signs = [v >= 0] if attributes(v).keys() & {"nonneg", "pos"} else []
    others, aims = [each for each in model.constraints if each is not tie] + signs, model.aims
    terms = list({term.key: term for term in model.terms if has(term.M, v)}.values())
    matrices = {term.key: substituted(term.M, v, rest) for term in terms}

    def rewrite(aim: Aim) -> Aim:
        prices = Prices(aim.prices.shift, {key: own for key, own in aim.prices.by_id.items() if key != v.id})
        if (own := aim.prices.of(v)).any():
            prices.add([(1.0, cp.sum(cp.multiply(own.reshape(v.shape, order="F"), rest)))])
        return replace(aim, terms=[replace(t, M=matrices.get(t.key, t.M)) for t in aim.terms], prices=prices)

    model.aims, model.constraints = list(map(rewrite, aims)), [substituted(each, v, rest) for each in others]

    def undo(answer: PrimalDual) -> None:
        answer.values[v.id] = _value(rest, answer)
        force: Any = sum(each * aim.prices.of(v) for each, aim in zip(answer.multipliers, aims, strict=False))
        force = force - sum(pulled_back(term.M, v, answer.gradient(term)) for term in terms)
        for each in others:
            if has(each, v) and each.id in answer.duals:
                expr = -each.expr if isinstance(each, cp.PSD) else at_most_zero(each)
                force = force + pulled_back(each.expr if expr is None else expr, v, answer.duals[each.id])
        dual = (force if isinstance(tie, cp.PSD) else -force) / scale
        answer.duals[tie.id] = dual.reshape(v.shape, order="F")[()]

    model.undoing.append(undo)


def _value(expr: cp.Expression, answer: PrimalDual) -> np.ndarray:
    values = {each: answer.values[each.id] for each in expr.variables()}
    if len(values) == 1 and expr.ndim == 2 and expr.shape[0] == expr.shape[1] > 1:
        ((w, weights),) = values.items()
        if w.size > _MANY_WEIGHTS:
            moments = moments_of(expr, w)
            matrix = moments.at(weights.ravel(order="F"))
            return unembedded(matrix) if moments.is_complex else matrix
    return np.array(value_at(expr, values))
