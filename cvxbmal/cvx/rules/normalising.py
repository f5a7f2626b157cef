"""From any spelling of a design problem to one in its weights alone."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.criteria.cost import Cost
from cvxbmal.core.errors import listing
from cvxbmal.core.feasible.limits import dense
from cvxbmal.cvx.private import attributes, has_one_dual, with_args
from cvxbmal.cvx.reading.aims import MOST_AIMS, Aim
from cvxbmal.cvx.reading.linear import value_at
from cvxbmal.cvx.reading.terms import TAKES, Term
from cvxbmal.cvx.reading.trees import at_most_zero, rewritten, variables_of
from cvxbmal.cvx.refusals import about_weights, described, refusal
from cvxbmal.cvx.rules import epigraphs, spellings
from cvxbmal.cvx.rules.reformulation import PrimalDual, Reformulation
from cvxbmal.cvx.rules.ties import untie

# Correctness: what was set aside must hold to within this share of the values in it.
_HOLDS = 1e-9


def normalised(problem: cp.Problem, cost: cp.Expression) -> tuple[Reformulation, cp.Variable]:
    """Return the problem of minimising `cost`, and its weights."""
    signed: list[cp.Variable] = []

    def plain(node: Any) -> Any:
        return rewritten(node, lambda expr: spellings.absolute_value(spellings.first_power(expr), signed))

    model = Reformulation([plain(each) for each in problem.constraints])
    model.add([replace(model.reader.read(plain(cost), problem.objective)[0], group=next(model.groups))])
    for rule in (epigraphs.bounded_criterion, epigraphs.schur_complement, epigraphs.least_eigenvalue):
        for constraint in list(model.constraints):
            if rule(model, constraint):
                model.constraints = [each for each in model.constraints if each is not constraint]
    model.reader.stand_ins[:0] = _stand_ins(model, problem)
    while model.reader.stand_ins:
        epigraphs.eliminate(model, model.reader.stand_ins.pop())
    _set_aside(model)
    tied = [each for each in problem.variables() if each.id not in model.claimed]
    while untie(model):
        pass
    w = _weights(model, problem, variables_of([*model.constraints, *(term.M for term in model.terms)]) or tied)
    if any(each is not w for each in signed):
        raise about_weights("it has the absolute value of a variable other than the weights", "Use a conic solver.")
    for cone in [each for each in model.constraints if isinstance(each, cp.PSD)]:
        model.aims.append(Aim([Term(cone, cone.expr, math.inf, Cost(-1, 1.0))], is_cone=True))
    model.constraints = [each for each in model.constraints if not isinstance(each, cp.PSD)]
    model.undoing.insert(0, partial(check_attributes, [each for each in problem.variables() if each is not w]))
    return model, w


def _stand_ins(model: Reformulation, problem: cp.Problem) -> list[cp.Variable]:
    """Return the variables that stand for criteria: those in no matrix and no equation, and no larger than the aims."""
    fixed = [each for each in model.constraints if at_most_zero(each) is None] + [term.M for term in model.terms]
    others = {each.id for each in variables_of(fixed)} | model.claimed
    return [each for each in problem.variables() if each.id not in others and each.size <= MOST_AIMS] if others else []


def _weights(model: Reformulation, problem: cp.Problem, left: list[cp.Variable]) -> cp.Variable:
    """Return the one variable that is left. One that is only priced is left too."""
    left = variables_of([*left, *filter(model.is_priced, problem.variables())])
    if not left:
        raise refusal(problem.objective, "it does not depend on any weights", TAKES)
    if len(left) > 1 or left[0].id in model.claimed:
        raise about_weights(
            "there must be one variable, the weights, beside any that only stand for a criterion or are tied to an "
            f"expression, but it has {listing([described(each) for each in left])}",
            "Write M out in the weights, or use solver=cp.CLARABEL.",
        )
    return left[0]


def _set_aside(model: Reformulation) -> None:
    """Leave out constraints on removed variables alone, such as Y ⪰ 0. If they hold anyway, the optimum is the same."""
    aside = [c for c in model.constraints if c.variables() and all(v.id in model.claimed for v in c.variables())]
    model.constraints = [each for each in model.constraints if not any(each is other for other in aside)]

    def check(answer: PrimalDual) -> None:
        for constraint in aside:
            values = {each: answer.values[each.id] for each in constraint.variables()}
            args = [cp.Constant(value_at(arg, values)) for arg in constraint.args]
            size = max(np.abs(arg.value).max() for arg in args)
            if not has_one_dual(constraint) or _violation(with_args(constraint, args)) > _HOLDS * size:
                raise refusal(constraint, "it limits the variable that stands for the criterion")
            answer.duals[constraint.id] = np.zeros(constraint.shape)[()]

    model.undoing.insert(0, check)


def _violation(constraint: cp.Constraint) -> float:
    """`violation()` fails on a scalar NonNeg or NonPos, so those are first written as inequalities."""
    expr = at_most_zero(constraint)
    return float(np.max((constraint if expr is None else expr <= 0).violation()))


def check_attributes(removed: list[cp.Variable], answer: PrimalDual) -> None:
    for variable in removed:
        value = np.asarray(answer.values[variable.id])
        allowed = _projected(variable, value)
        if np.abs(allowed - value).max() > _HOLDS * np.abs(value).max():
            why = f"the attributes of a variable ({described(variable)}) limit the weights"
            raise about_weights(why, "Write them as constraints, or use solver=cp.CLARABEL.")
        answer.values[variable.id] = allowed


def _projected(variable: cp.Variable, value: Any) -> Any:
    """CVXPY projects on only one attribute at a time."""
    for name, setting in attributes(variable).items():
        value = dense(cp.Variable(variable.shape, **{name: setting}).project(value))
    return np.asarray(value if variable.is_complex() else np.real(value))
