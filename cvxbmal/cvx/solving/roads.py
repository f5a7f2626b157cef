"""Which road a problem in its weights takes: a design, a linear programme, or a trade between the two."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InfeasibleError, InputError, UnidentifiedError
from cvxbmal.core.monitor import Monitor
from cvxbmal.cvx.atoms import Information
from cvxbmal.cvx.reading.feasible import Feasible, is_whole
from cvxbmal.cvx.reading.terms import TAKES
from cvxbmal.cvx.refusals import about_weights, refusal
from cvxbmal.cvx.rules.model import Answer, Model
from cvxbmal.cvx.solving.designs import Designer
from cvxbmal.cvx.solving.frontier import Frontier
from cvxbmal.cvx.solving.measure import Measure
from cvxbmal.cvx.solving.outcome import Outcome
from cvxbmal.cvx.solving.programme import cheapest_weights
from cvxbmal.cvx.solving.standard_form import FixedWeightsError
from cvxbmal.cvx.solving.whole import whole_trade


def solve(model: Model, w: cp.Variable, tol: float, monitor: Monitor, cache: dict[str, Any]) -> Answer:
    """`cache` holds the solution to start from, and is given the new one."""
    prices, measure = model.prices.of(w), _measure(model, w, monitor)
    if not (model.terms or prices.any()):
        raise about_weights("its objective does not depend on the weights", TAKES)
    designer = Designer(measure, model.constraints, w, monitor, cache.get("HYBRID"))
    try:
        found = _solved(designer, prices, bool(model.terms), tol)
    except InfeasibleError:
        raise
    except FixedWeightsError:
        raise about_weights("the constraints fix every weight", "Loosen them, or set w.value.") from None
    except InputError as error:
        raise _failure(error, model, measure) from None
    cache["HYBRID"] = designer.last
    answer = Answer(
        value=found.value + model.prices.shift,
        bound=found.bound + model.prices.shift,
        gap=found.gap,
        values={w.id: found.w.reshape(w.shape, order="F")},
        duals=found.duals,
        iterations=designer.iterations,
        scans=designer.scans,
        roots=measure.roots(found.matrices) if found.matrices else {},
        matrix_of=partial(measure.matrix_of, w=found.w),
        cost_of=partial(measure.cost_of, w=found.w, log_value=found.log_value),
    )
    for each in model.requirements:
        if isinstance(each.constraint, cp.PSD):
            answer.duals[each.constraint.id] = answer.gradient(each.terms[0])
        else:
            dual = found.strength and found.strength / measure.cost.slope(found.log_value)
            answer.duals[each.constraint.id] = np.full(each.constraint.shape, dual)[()]
    return answer


def _measure(model: Model, w: cp.Variable, monitor: Monitor) -> Measure:
    """Return the objective's criterion, or else the one that the constraints bound, which may have no pieces."""
    bounds = [each for each in model.requirements if not isinstance(each.constraint, cp.PSD)]
    cones = Measure.of_cones([each.terms[0] for each in model.requirements if isinstance(each.constraint, cp.PSD)], w)
    binding = [each.constraint for each in bounds] + [piece.term.source for piece in cones.pieces[:1]]
    if len(binding) > (not model.terms):
        why = "a bound on one criterion can go with a linear objective, but not with another criterion"
        raise refusal(binding[-1], why)
    if model.terms:
        return Measure.of(model.terms, w, model.worst, monitor)
    if not bounds:
        return cones
    measure = Measure.of(bounds[0].terms, w, False, monitor)
    return replace(measure, cost=replace(measure.cost, shift=measure.cost.shift + bounds[0].shift))


def _solved(designer: Designer, prices: Floats, in_objective: bool, tol: float) -> Outcome:
    cost, whole = designer.measure.cost, is_whole(designer.w)
    if in_objective and not prices.any():
        design = designer.whole(tol) if whole else designer.relaxed(tol)
        if math.isinf(design.log_value):
            raise UnidentifiedError("")
        slope, value, bound = cost.slope(design.value), cost.at(design.value), cost.at(design.bound)
        return replace(design, value=value, bound=bound, unit=slope).with_duals([(slope, design)])
    level = math.inf if in_objective or not designer.measure.groups else cost.level()
    if not in_objective and level == math.inf:
        return cheapest_weights(
            prices, Feasible(designer.constraints, designer.w, whole=whole), whole, designer.monitor
        )
    if level == -math.inf:
        raise InfeasibleError

    def relax(*more: cp.Constraint) -> Outcome:
        frontier = Frontier(designer, prices, tol, *more)
        return frontier.priced(cost) if in_objective else frontier.cheapest(level)

    if not whole:
        return relax()
    return whole_trade(
        designer, prices, cost.at if in_objective else lambda x: 0.0 if x <= level + 1e-12 else math.inf, relax, tol
    )


def _failure(error: InputError, model: Model, measure: Measure) -> Exception:
    term = measure.pieces[0].term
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
