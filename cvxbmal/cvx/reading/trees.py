"""Taking expressions apart, and rewriting them."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.feasible.limits import dense
from cvxbmal.cvx.private import AddExpression, AffAtom, Inequality, Wrap, with_args
from cvxbmal.cvx.reading.linear import constant, linear_form, scaled

Summand = tuple[float, cp.Expression]
Rule = Callable[[cp.Expression], cp.Expression]


def rewritten(node: Any, rule: Rule) -> Any:
    """Apply a rule to each part of an expression or constraint that varies, from the leaves up. An id is kept."""
    args = [rewritten(arg, rule) if arg.variables() else arg for arg in node.args]
    node = node if all(new is old for new, old in zip(args, node.args, strict=True)) else with_args(node, args)
    return rule(node) if isinstance(node, cp.Expression) else node


def substituted(node: Any, variable: cp.Variable, value: cp.Expression) -> Any:
    return rewritten(node, lambda expr: value if expr is variable else expr) if has(node, variable) else node


def has(node: Any, variable: cp.Variable) -> bool:
    return any(each is variable for each in node.variables())


def variables_of(nodes: Iterable[Any]) -> list[cp.Variable]:
    return list({each.id: each for node in nodes for each in node.variables()}.values())


def summands(expr: cp.Expression, scale: float = 1.0) -> Iterator[Summand]:
    """Yield the terms of a sum, each with the real number that multiplies it."""
    if expr.is_constant():
        yield scale, expr
    elif isinstance(expr, AddExpression | Wrap) or (isinstance(expr, cp.real) and not expr.args[0].is_affine()):
        for arg in expr.args:
            yield from summands(arg, scale)
    elif (found := scaled(expr)) and found[0].size == 1 and np.isrealobj(found[0]) and found[1].size == expr.size:
        yield from summands(found[1], scale * found[0].item())
    else:
        yield scale, expr


def total(parts: Iterable[Summand], shape: tuple[int, ...]) -> cp.Expression:
    found = [part if scale == 1 else scale * part for scale, part in parts]
    if not any(part.shape == shape for part in found):
        found.append(cp.Constant(np.zeros(shape)))
    return sum(found[1:], found[0])


def part_in(expr: cp.Expression, variable: cp.Variable) -> cp.Expression:
    """Return an expression in one variable that changes with it as this affine one does."""
    own = total((each for each in summands(expr) if has(each[1], variable)), expr.shape)
    return rewritten(
        own, lambda e: cp.Constant(np.zeros(e.shape)) if isinstance(e, cp.Variable) and e is not variable else e
    )


def pulled_back(expr: cp.Expression, variable: cp.Variable, multipliers: Any) -> Floats:
    """Return the gradient of ⟨multipliers, expr⟩ in the variable's entries, for an affine expression."""
    slope = linear_form(part_in(expr, variable), variable).matrix(variable.size)
    return np.ravel(dense(np.broadcast_to(multipliers, expr.shape).ravel(order="F") @ slope.conj()))


def atoms_of(expr: cp.Expression) -> tuple[list[tuple[Any, cp.Expression]], list[Summand]]:
    """Split a scalar into atoms that are not affine, with a weight for each entry, and affine summands."""
    atoms: list[tuple[Any, cp.Expression]] = []
    affine = []
    for scale, part in summands(expr):
        if part.is_constant() or part.is_affine():
            affine.append((scale, part))
        elif not isinstance(part, AffAtom):
            atoms.append((scale, part))
        else:  # such as a sum over a stack of atoms
            stand_ins: list[tuple[cp.Variable, cp.Expression]] = []
            outer = _with_stand_ins(part, stand_ins)
            if not outer.is_affine():
                atoms.append((scale, part))
                continue
            atoms += [(pulled_back(outer, new, scale).reshape(new.shape, order="F"), atom) for new, atom in stand_ins]
            for new, _ in stand_ins:
                outer = substituted(outer, new, cp.Constant(np.zeros(new.shape)))
            affine.append((scale, outer))
    return atoms, affine


def _with_stand_ins(expr: cp.Expression, found: list[tuple[cp.Variable, cp.Expression]]) -> cp.Expression:
    if expr.is_affine():
        return expr
    if isinstance(expr, AffAtom):
        return with_args(expr, [_with_stand_ins(arg, found) for arg in expr.args])
    found.append((cp.Variable(expr.shape), expr))
    return found[-1][0]


def offset_of(parts: Iterable[Summand]) -> Any:
    """Return the sum of the constant summands."""
    return sum((scale * constant(part) for scale, part in parts if part.is_constant()), 0.0)


def at_most_zero(constraint: cp.Constraint) -> cp.Expression | None:
    """Return e, if the constraint is e ≤ 0."""
    if isinstance(constraint, cp.NonNeg):
        return -constraint.expr
    return constraint.expr if isinstance(constraint, Inequality | cp.NonPos) else None
