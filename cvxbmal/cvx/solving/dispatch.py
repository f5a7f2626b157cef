"""From a problem in its weights to its answer: by one design, a linear programme, several aims, or a search."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.errors import InfeasibleError, InputError, UnidentifiedError
from cvxbmal.core.monitor import Monitor
from cvxbmal.cvx.atoms import Information
from cvxbmal.cvx.reading.aims import Aim, combined
from cvxbmal.cvx.reading.feasible import MOST_VIOLATION, Feasible, is_whole
from cvxbmal.cvx.reading.terms import TAKES
from cvxbmal.cvx.refusals import about_weights, refusal
from cvxbmal.cvx.rules.reformulation import PrimalDual, Reformulation
from cvxbmal.cvx.solving import enumeration
from cvxbmal.cvx.solving.branching import branched
from cvxbmal.cvx.solving.compound import CompoundCriterion, Reader, make_one
from cvxbmal.cvx.solving.designs import DesignSolver
from cvxbmal.cvx.solving.incumbent import Incumbent
from cvxbmal.cvx.solving.programme import cheapest_weights
from cvxbmal.cvx.solving.several import Aims
from cvxbmal.cvx.solving.trade import Trade
from cvxbmal.cvx.solving.whole import BudgetSweep
from cvxbmal.solvers.aims.program import BOUNDED


def solve(model: Reformulation, w: cp.Variable, tol: float, monitor: Monitor, cache: dict[str, Any]) -> PrimalDual:
    """`cache` holds the solution to start from, and is given the new one."""
    reader = Reader(w, monitor)
    kept = _felt(model.aims, reader)
    if not any(aim.terms or aim.prices.of(w).any() for aim in kept):
        raise about_weights("its objective does not depend on the weights", TAKES)
    if not any(aim.terms for aim in kept) and len(kept) > len({aim.group for aim in kept} - {BOUNDED}):
        raise about_weights("it is a linear programme, with no criterion that can bind", "Use solver=cp.HIGHS.")
    case = _Case(kept, model.constraints, reader, tol, cache)
    try:
        found = case.checked(case.solved())
    except InfeasibleError:
        raise
    except InputError as error:
        raise _failure(error, kept) from None
    multipliers = dict(zip(kept, found.multipliers, strict=False))
    current = {term.key: term for term in model.terms}
    answer = PrimalDual(
        value=float(found.value),
        bound=float(found.bound),
        gap=found.gap,
        is_feasible=found.is_feasible,
        values={w.id: found.w.reshape(w.shape, order="F")},
        duals=found.duals,
        iterations=found.iterations,
        scans=found.scans,
        roots=found.roots,
        multipliers=[multipliers.get(aim, 0.0) for aim in model.aims],
        matrix_of=lambda term: reader.matrix(current[term.key], found.w),
        cost_of=lambda term: term.cost.weight * reader.unit_cost(current[term.key], found.w),
    )
    model.share_out(answer)
    return answer


def _felt(aims: list[Aim], reader: Reader) -> list[Aim]:
    """Return the aims less those that can never matter, such as t ≥ 0 under a variance."""
    ranges, kept = {aim: _range(aim, reader) for aim in aims}, list(aims)
    for aim, (least, most) in ranges.items():
        if aim.group == BOUNDED and (least > 0 or (least == 0 and aim.terms)):
            raise InfeasibleError
        rivals = (ranges[each][0] for each in kept if each.group == aim.group and each is not aim)
        if most < math.inf and most <= (0.0 if aim.group == BOUNDED else max(rivals, default=-math.inf)):
            kept.remove(aim)
    return kept


def _range(aim: Aim, reader: Reader) -> tuple[float, float]:
    """Return what the aim would be with all information and with none."""
    if aim.prices.of(reader.w).any():
        return -math.inf, math.inf
    criteria, shift = [reader.criterion(term, aim.is_cone) for term in aim.terms], aim.prices.shift
    if not all(each.groups for each in criteria):
        return -math.inf, -math.inf
    return shift + sum(c.cost.at(-math.inf) for c in criteria), shift + sum(c.cost.at(math.inf) for c in criteria)


class _Case:
    """One problem, and the way in which it is solved. `trade` is there if its criteria make one."""

    def __init__(
        self, aims: list[Aim], constraints: list[cp.Constraint], reader: Reader, tol: float, cache: dict[str, Any]
    ) -> None:
        self._aims, self._constraints, self._reader, self._tol, self._cache = aims, constraints, reader, tol, cache
        self._monitor, self._whole = reader.monitor, is_whole(reader.w)
        self._several, (self._trade, self._shift) = Aims(aims, reader), _trade(aims, reader)
        self._allowed = self._feasible(whole=self._whole)

    def _feasible(self, *more: cp.Constraint, whole: bool = False) -> Feasible:
        return Feasible([*self._constraints, *more], self._reader.w, whole=whole)

    def solved(self) -> Incumbent:
        several, trade, tol, feasible = self._several, self._trade, self._tol, self._allowed
        if self._whole and (designs := enumeration.all_designs(feasible, several.entries)) is not None:
            if (w := enumeration.best_design(designs, several.costs)) is None:
                raise UnidentifiedError("") if len(designs) and not several.has_bounds else InfeasibleError
            return replace(found := several.valued(w), bound=found.value)
        if trade is None:
            return branched(several, feasible, tol, self._monitor) if self._whole else self._relaxed(tol)
        if trade.level == math.inf:
            return self._shifted(cheapest_weights(trade.prices, feasible, self._monitor))
        solver = DesignSolver(
            trade.criterion, self._constraints, self._reader.w, self._monitor, self._cache.get("HYBRID")
        )
        try:
            if trade.level is None and not trade.prices.any():
                found = self._unpriced(solver, trade)
            elif self._whole:
                found = BudgetSweep(solver, trade, tol, self._unshifted).solved()
            else:
                return self._relaxed(tol)
        except UnidentifiedError as error:
            # The least eigenvalue of a singular matrix is 0, so only the price is left. With no price, and rows that do
            # not span, the declaration is more likely at fault.
            in_vain = not (self._whole or trade.prices.any()) and math.isinf(
                trade.criterion.log_value(np.ones(feasible.size))
            )
            if in_vain or math.isinf(trade.cost(math.inf)):
                raise
            found = cheapest_weights(trade.prices, feasible, self._monitor)
            found = replace(found, bound=trade.cost(math.inf) + found.bound if error.proved else -math.inf)
        self._cache["HYBRID"] = solver.last
        return self._shifted(replace(found, iterations=solver.iterations, scans=solver.scans))

    def _relaxed(self, tol: float, *more: cp.Constraint) -> Incumbent:
        return self._several.relaxed(self._feasible(*more), tol, self._monitor)

    def _unshifted(self, tol: float, *more: cp.Constraint) -> Incumbent:
        found = self._relaxed(tol, *more)
        return replace(found, value=found.value - self._shift, bound=found.bound - self._shift)

    def _shifted(self, found: Incumbent) -> Incumbent:
        """Return a trade's answer as the problem's. Each aim that is alone in its group has the multiplier 1."""
        multipliers = np.array([aim.group != BOUNDED for aim in self._aims], dtype=np.float64)
        return replace(found, bound=found.bound + self._shift, multipliers=multipliers)

    def _unpriced(self, solver: DesignSolver, trade: Trade) -> Incumbent:
        design, cost = solver.whole(self._tol) if self._whole else solver.relaxed(self._tol), trade.criterion.cost
        if math.isinf(design.log_value):
            raise UnidentifiedError("", proved=design.bound == math.inf)
        return replace(design, bound=cost.at(design.bound)).scaled(cost.slope(design.log_value))

    def checked(self, found: Incumbent) -> Incumbent:
        """Value the weights afresh in the user's units, and keep only a bound that they do not contradict."""
        own = self._several.valued(found.w)
        unit, is_met = own.unit or found.unit, float(self._allowed.violation(found.w)) <= MOST_VIOLATION
        is_met = is_met and own.is_feasible
        bound = min(found.bound, own.value) if found.bound <= own.value + self._tol * unit else -math.inf
        return replace(found, value=own.value, unit=unit, bound=bound, is_feasible=is_met)


def _trade(aims: list[Aim], reader: Reader) -> tuple[Trade | None, float]:
    """Return the problem as one criterion and prices, if it is that, and the constant that is left over."""
    sizes = Counter(aim.group for aim in aims)
    plain = combined((1.0, aim) for aim in aims if aim.group != BOUNDED and sizes[aim.group] == 1)
    others = [aim for aim in aims if aim.group == BOUNDED or sizes[aim.group] > 1]
    prices, shift, terms = plain.prices.of(reader.w), plain.prices.shift, [t for aim in others for t in aim.terms]
    if plain.terms:
        is_one = not others and make_one(plain.terms)
        return Trade(CompoundCriterion.of(plain.terms, reader), prices, None) if is_one else None, shift
    if len({aim.group for aim in others}) > 1 or any(aim.prices.of(reader.w).any() for aim in others):
        return None, shift
    if others and others[0].group != BOUNDED:  # M ⪰ t Q for several M is the worst case of criterion E
        is_one = all(len(aim.terms) == 1 and isinstance(aim.terms[0].source, cp.PSD) for aim in others)
        if is_one and terms[0].cost.degree < 0 and len({(a.prices.shift, a.terms[0].cost) for a in others}) == 1:
            return Trade(CompoundCriterion.of(terms, reader, worst=True), prices, None), shift + others[0].prices.shift
    elif prices.any() and all(aim.is_cone for aim in others):
        cones = CompoundCriterion.of_cones(terms, reader)
        return Trade(cones, prices, cones.cost.level() if others else math.inf), shift
    elif prices.any() and len(others) == 1 and make_one(terms):
        criterion = CompoundCriterion.of(terms, reader)
        cost = replace(criterion.cost, shift=criterion.cost.shift + others[0].prices.shift)
        return Trade(criterion, prices, cost.level()), shift
    return None, shift


def _failure(error: InputError, aims: list[Aim]) -> Exception:
    terms = [term for aim in sorted(aims, key=lambda aim: aim.group == BOUNDED) for term in aim.terms]
    term = terms[0]
    if not isinstance(error, UnidentifiedError):
        return refusal(term.source, f"its data cannot be used ({str(error).partition(':')[0]})")
    if error.proved and not any(aim.terms for aim in aims if aim.group != BOUNDED):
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
