"""Constraints that bound a criterion become aims, and the variables that stand for criteria are then eliminated.

Each rule is offered one constraint, and says whether it took it.
"""

import math
from functools import partial
from itertools import chain
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.cost import Cost
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import psd_roots
from cvxbmal.cvx.private import Hstack, Vstack, attributes
from cvxbmal.cvx.reading.aims import MOST_AIMS, Aim, combined
from cvxbmal.cvx.reading.linear import full_constant, linear_form, value_at
from cvxbmal.cvx.reading.matrix import embedded
from cvxbmal.cvx.reading.prices import Prices
from cvxbmal.cvx.reading.terms import Term, has_criterion
from cvxbmal.cvx.reading.trees import at_most_zero, has, offset_of, summands, total
from cvxbmal.cvx.refusals import about_weights, described, refusal
from cvxbmal.cvx.rules.reformulation import PrimalDual, Reformulation
from cvxbmal.solvers.aims.program import BOUNDED

_NOT_PRESSED = "the objective does not press against it", "Check the signs, or use solver=cp.CLARABEL."


def bounded_criterion(model: Reformulation, constraint: cp.Constraint) -> bool:
    """An inequality with a criterion in it."""
    if (expr := at_most_zero(constraint)) is None or not has_criterion(expr):
        return False
    model.bound(constraint, expr)
    return True


def least_eigenvalue(model: Reformulation, constraint: cp.Constraint) -> bool:
    """M − t Q ⪰ 0 bounds t by the reciprocal of criterion E for the target √Q. So does M + t Q ⪰ 0 bound −t."""
    if not isinstance(constraint, cp.PSD) or len(variables := constraint.variables()) < 2:
        return False
    parts, shape = list(summands(constraint.expr)), constraint.expr.shape
    scalars = [each for each in variables if each.size == 1]
    t = max(scalars, key=model.is_priced, default=None)
    if t is None or len((own := total((each for each in parts if has(each[1], t)), shape)).variables()) > 1:
        return False
    at_zero = value_at(own, {t: np.zeros(t.shape)})
    Q = at_zero - value_at(own, {t: np.ones(t.shape)})
    sign, M = math.copysign(1.0, np.trace(Q).real), total((each for each in parts if not has(each[1], t)), shape)
    term = Term(constraint, M + at_zero, math.inf, Cost(-1, 1.0), [_root(sign * Q, constraint)])
    model.aims.append(Aim([term], Prices(0.0, {t.id: np.array([sign])})))
    model.undoing.append(lambda answer: answer.duals.update({constraint.id: answer.gradient(term)}))
    return True


def schur_complement(model: Reformulation, constraint: cp.Constraint) -> bool:
    """[[M, Gᵀ], [G, Y]] ⪰ 0 makes tr(C Y) criterion A for the target √C G. A corner of one entry may be anything."""
    if not isinstance(constraint, cp.PSD) or (found := _blocks(constraint.expr)) is None:
        return False
    scale, blocks = found
    for side in sorted((1, 0), key=lambda side: blocks[side][side].size > blocks[1 - side][1 - side].size):
        M, G, corner = blocks[1 - side][1 - side], full_constant(blocks[side][1 - side]), blocks[side][side]
        if not M.variables() or any(has(M, each) for each in corner.variables()) or _is_corner(model, M):
            continue
        if corner.size == 1:
            term = Term(constraint, M, 1.0, Cost(1, 1.0), [G])
            own = Aim([term], sources={(term.key, 0): 1.0})
            model.add([combined([(1.0, own), (-1.0, model.reader.read(corner, constraint)[0])])])
            terms, Y = [(term, np.ones((1, 1)))], None
            break
        if _is_corner(model, corner) and (Y := _entries(corner)) is not None:
            terms = _traces(model, constraint, M, G, *Y)
            break
    else:
        return False

    def undo(answer: PrimalDual) -> None:
        if Y is not None:
            matrix = answer.matrix_of(terms[0][0])
            size = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
            covariance = G / size @ np.linalg.pinv(matrix / np.outer(size, size), 1e-14, hermitian=True) @ (G / size).T
            answer.fill(*Y, (covariance + covariance.T) / 2)
        answer.duals[constraint.id] = np.zeros(constraint.shape)
        for term, root in terms:
            if term.key in answer.roots:
                lower = -root.T * math.sqrt(answer.shares[term.key, 0])
                stacked = np.vstack([answer.roots[term.key], lower][:: 1 if side else -1])
                answer.duals[constraint.id] += stacked @ stacked.T / scale

    model.undoing.append(undo)
    return True


def _is_corner(model: Reformulation, block: cp.Expression) -> bool:
    """Whether the block is a variable that is only priced and bounded, and is not tied to the weights."""
    if (found := _entries(block)) is None:
        return False
    others = [each for each in model.constraints if has(each, found[0]) and len(each.variables()) > 1]
    return sum(at_most_zero(each) is None for each in others) <= 1 and not any(has(t.M, found[0]) for t in model.terms)


def _traces(
    model: Reformulation, constraint: cp.Constraint, M: cp.Expression, G: Floats, Y: cp.Variable, entries: Ints
) -> list[tuple[Term, Floats]]:
    """Replace tr(C Y) by its criterion in every aim. Return each such term, and its √C."""
    model.claim(Y)
    terms = []
    for place, aim in enumerate(model.aims):
        if (C := aim.prices.of(Y)[entries].reshape(len(G), len(G))).any():
            root = _root((C + C.T) / 2, constraint)
            terms.append((term := Term(constraint, M, 1.0, Cost(1, len(root)), [root @ G]), root))
            model.aims[place] = combined([(1.0, aim), (1.0, Aim([term], sources={(term.key, 0): 1.0}))], aim.group)
            del model.aims[place].prices.by_id[Y.id]
    if not terms:
        raise refusal(constraint, *_NOT_PRESSED)
    return terms


def eliminate(model: Reformulation, t: cp.Variable) -> None:
    """Replace each entry of t by the largest of what bounds it from below, as Fourier and Motzkin do."""
    model.claim(t)
    for sign, names in ((-1.0, {"nonneg", "pos"}), (1.0, {"nonpos", "neg"})):
        if attributes(t).keys() & names:
            model.add(model.reader.read(sign * t, t))
    for entry in range(t.size):
        slopes = {aim: float(aim.prices.of(t)[entry]) for aim in model.aims if aim.prices.of(t)[entry]}
        # An entry that is wanted large is measured downwards.
        pressed = [slope for aim, slope in slopes.items() if aim.group != BOUNDED]
        sign = math.copysign(
            1.0, next(chain(pressed, (-slopes[aim] for aim in sorted(slopes, key=lambda aim: not aim.terms))), 1.0)
        )
        floors = [_without(aim, t, entry, -sign * slope) for aim, slope in slopes.items() if sign * slope < 0]
        uses = {aim: sign * slope for aim, slope in slopes.items() if sign * slope > 0}
        is_idle = not pressed and not any(aim.terms for aim in slopes)
        if not (floors or not uses) or not (uses or is_idle) or any(sign * slope < 0 for slope in pressed):
            why = f"nothing presses a variable ({described(t)}) against what bounds it"
            raise about_weights(why, "Check the signs, or use solver=cp.CLARABEL.")
        model.aims = [new for aim in model.aims for new in _replaced(model, aim, t, entry, floors, uses, slopes)]
        if len(model.aims) > MOST_AIMS:
            raise about_weights(f"it makes more than {MOST_AIMS:,} aims", "Use solver=cp.CLARABEL.")
        model.undoing.append(partial(_fill, t, entry, sign, floors))


def _without(aim: Aim, t: cp.Variable, entry: int, divisor: float = 1.0) -> Aim:
    found = combined([(1 / divisor, aim)], aim.group)
    found.prices.by_id[t.id][entry] = 0.0
    return found


def _replaced(
    model: Reformulation,
    aim: Aim,
    t: cp.Variable,
    entry: int,
    floors: list[Aim],
    uses: dict[Aim, float],
    slopes: dict[Aim, float],
) -> list[Aim]:
    """An aim that is alone in its group gains a group beside it, so that a sum of maxima makes no product of them."""
    if aim not in uses:
        return [] if aim in slopes else [aim]
    rest, is_alone = _without(aim, t, entry), sum(each.group == aim.group for each in model.aims) == 1
    if aim.group == BOUNDED or not is_alone or len(floors) == 1:
        return [combined([(1.0, rest), (uses[aim], floor)], aim.group) for floor in floors]
    group = next(model.groups)
    return [rest, *(combined([(uses[aim], floor)], group) for floor in floors)]


def _fill(t: cp.Variable, entry: int, sign: float, floors: list[Aim], answer: PrimalDual) -> None:
    answer.fill(t, np.array([entry]), sign * max(map(answer.value_of, floors), default=0.0))


def _root(Q: Any, constraint: cp.Constraint) -> Any:
    """Return G with Gᴴ G = Q."""
    try:
        root = psd_roots((embedded(Q) if np.iscomplexobj(Q) else Q)[None], "")[0]
    except InputError:
        raise refusal(constraint, *_NOT_PRESSED) from None
    if not root.any():
        raise refusal(constraint, *_NOT_PRESSED)
    return (root[:, : len(Q)] - 1j * root[:, len(Q) :]) / math.sqrt(2) if np.iscomplexobj(Q) else root


def _entries(expr: cp.Expression) -> tuple[cp.Variable, Ints] | None:
    """Return a variable and its entries, if the expression only lists them all."""
    if len(variables := expr.variables()) != 1 or not expr.is_affine() or not expr.is_real():
        return None
    if (v := variables[0]).size != expr.size:
        return None
    form = linear_form(expr, v)
    A = scipy.sparse.csr_array(form.matrix(v.size), copy=True)
    A.eliminate_zeros()
    return None if np.any(np.diff(A.indptr) != 1) or np.any(A.data != 1) or np.any(form.offset) else (v, A.indices)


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
