"""From a problem in its weights to its answer: by a design, a linear programme, or a trade between the two."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.errors import InfeasibleError, InputError, UnidentifiedError
from cvxbmal.core.monitor import Monitor
from cvxbmal.cvx.atoms import Information
from cvxbmal.cvx.reading.feasible import MOST_VIOLATION, is_whole
from cvxbmal.cvx.reading.terms import TAKES
from cvxbmal.cvx.refusals import about_weights, refusal
from cvxbmal.cvx.rules.reformulation import PrimalDual, Reformulation
from cvxbmal.cvx.solving import enumeration
from cvxbmal.cvx.solving.compound import CompoundCriterion
from cvxbmal.cvx.solving.designs import DesignSolver
from cvxbmal.cvx.solving.frontier import Frontier
from cvxbmal.cvx.solving.incumbent import Incumbent
from cvxbmal.cvx.solving.programme import cheapest_weights
from cvxbmal.cvx.solving.trade import Trade
from cvxbmal.cvx.solving.whole import BudgetSweep


def solve(model: Reformulation, w: cp.Variable, tol: float, monitor: Monitor, cache: dict[str, Any]) -> PrimalDual:
    """`cache` holds the solution to start from, and is given the new one."""
    prices, criterion = model.prices.of(w), _criterion(model, w, monitor)
    if not (model.terms or prices.any()):
        raise about_weights("its objective does not depend on the weights", TAKES)
    solver = DesignSolver(criterion, model.constraints, w, monitor, cache.get("HYBRID"))
    try:
        level = None if model.terms else criterion.cost.level() if criterion.groups else math.inf
        trade = Trade(criterion, prices, level)
        found = _solved(solver, trade, tol)
    except InfeasibleError:
        raise
    except InputError as error:
        raise _failure(error, model, criterion) from None
    cache["HYBRID"] = solver.last
    found = _checked(found, solver, trade, tol)
    answer = PrimalDual(
        value=float(found.value) + model.prices.shift,
        bound=float(found.bound) + model.prices.shift,
        gap=found.gap,
        is_feasible=found.is_feasible,
        values={w.id: found.w.reshape(w.shape, order="F")},
        duals=found.duals,
        iterations=solver.iterations,
        scans=solver.scans,
        roots=criterion.roots(found.matrices) if found.matrices else {},
        matrix_of=partial(criterion.matrix_of, w=found.w),
        cost_of=partial(criterion.cost_of, w=found.w, log_value=found.log_value),
    )
    for each in model.requirements:
        if isinstance(each.constraint, cp.PSD):
            answer.duals[each.constraint.id] = answer.gradient(each.terms[0])
        else:
            dual = found.strength and found.strength / criterion.cost.slope(found.log_value)
            answer.duals[each.constraint.id] = np.full(each.constraint.shape, dual)[()]
    return answer


def _criterion(model: Reformulation, w: cp.Variable, monitor: Monitor) -> CompoundCriterion:
    """Return the objective's criterion, or else the one that the constraints bound, which may have no components."""
    bounds = [each for each in model.requirements if not isinstance(each.constraint, cp.PSD)]
    cones = CompoundCriterion.of_cones(
        [each.terms[0] for each in model.requirements if isinstance(each.constraint, cp.PSD)], w
    )
    binding = [each.constraint for each in bounds] + [component.term.source for component in cones.components[:1]]
    if len(binding) > (not model.terms):
        why = "a bound on one criterion can go with a linear objective, but not with another criterion"
        raise refusal(binding[-1], why)
    if model.terms:
        return CompoundCriterion.of(model.terms, w, model.worst, monitor)
    if not bounds:
        return cones
    criterion = CompoundCriterion.of(bounds[0].terms, w, False, monitor)
    return replace(criterion, cost=replace(criterion.cost, shift=criterion.cost.shift + bounds[0].shift))


def _solved(solver: DesignSolver, trade: Trade, tol: float) -> Incumbent:
    if trade.level == -math.inf:
        raise InfeasibleError
    whole = is_whole(solver.w)
    if whole and (designs := enumeration.all_designs(solver.feasible(whole=True), trade.criterion.entries)) is not None:
        if (w := enumeration.best_design(designs, trade.prices, trade.costs)) is None:
            raise UnidentifiedError("") if len(designs) and trade.level is None else InfeasibleError
        return replace(found := trade.valued(w), bound=found.value)
    if trade.level == math.inf:
        return cheapest_weights(trade.prices, solver.feasible(whole=whole), solver.monitor)
    try:
        if trade.level is None and not trade.prices.any():
            return _unpriced(solver, trade, tol)
        return BudgetSweep(solver, trade, tol).solved() if whole else Frontier(solver, trade, tol).solved()
    except UnidentifiedError as error:
        # The least eigenvalue of a singular matrix is 0, so only the price is left. With no price, and rows that do not
        # span, the declaration is more likely at fault.
        in_vain = not (whole or trade.prices.any()) and math.isinf(trade.criterion.log_value(np.ones(solver.w.size)))
        if in_vain or math.isinf(trade.cost(math.inf)):
            raise
        base = cheapest_weights(trade.prices, solver.feasible(whole=whole), solver.monitor)
        return replace(base, bound=trade.cost(math.inf) + base.bound if error.proved else -math.inf)


def _unpriced(solver: DesignSolver, trade: Trade, tol: float) -> Incumbent:
    design, cost = solver.whole(tol) if is_whole(solver.w) else solver.relaxed(tol), trade.criterion.cost
    if math.isinf(design.log_value):
        raise UnidentifiedError("", proved=design.bound == math.inf)
    return replace(design, bound=cost.at(design.bound)).with_duals([(cost.slope(design.log_value), design)])


def _checked(found: Incumbent, solver: DesignSolver, trade: Trade, tol: float) -> Incumbent:
    """Value the weights afresh in the user's units, and keep only a bound that they do not contradict."""
    own = trade.valued(found.w)
    unit = own.unit or found.unit
    missed = float(solver.feasible().violation(found.w)) > MOST_VIOLATION
    if trade.level is not None and math.isinf(own.value):
        own, missed = (
            replace(own, value=float(trade.prices @ found.w)),
            missed or own.log_value > trade.level + MOST_VIOLATION,
        )
    bound = min(found.bound, own.value) if found.bound <= own.value + tol * unit else -math.inf
    return replace(found, log_value=own.log_value, value=own.value, unit=unit, bound=bound, is_feasible=not missed)


def _failure(error: InputError, model: Reformulation, criterion: CompoundCriterion) -> Exception:
    term = criterion.components[0].term
    if not isinstance(error, UnidentifiedError):
        return refusal(term.source, f"its data cannot be used ({str(error).partition(':')[0]})")
    if not model.terms and error.proved:
        return InfeasibleError()
    fault = error.fault if Information in term.M.atoms() else error.fault.replace(" of pool", "")
    why = (
        "its matrix is singular for all weights that are allowed"
        if error.proved
        else "no weights were found that make its matrix nonsingular"
    )
    remedy = "Remove dependent columns, allow more weight, or add a small multiple of the identity."
    if term.p == math.inf:
        remedy = f"For a graph's Laplacian, use lambda_sum_smallest(L, 2). Otherwise: {remedy.lower()}"
    return refusal(term.source, why + (f" ({fault})" if fault else ""), remedy)
