"""Several aims, or one beside prices, as a program of the engine's. Its weights start from their lower bounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.cost import Cost
from cvxbmal.core.errors import InfeasibleError, UnidentifiedError
from cvxbmal.core.feasible.limits import EXACT, Limits
from cvxbmal.core.identification import objective_of
from cvxbmal.core.linalg.information import triangular_root
from cvxbmal.core.linalg.rank import unit_rows
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.pool import Pool
from cvxbmal.core.pools.scans import pool_root
from cvxbmal.core.problem import Problem
from cvxbmal.cvx.reading.aims import Aim
from cvxbmal.cvx.reading.feasible import MOST_VIOLATION, ROUNDING, Feasible
from cvxbmal.cvx.reading.matrix import Moments
from cvxbmal.cvx.refusals import about_weights
from cvxbmal.cvx.solving.compound import Component, CompoundCriterion, Reader, roots_by_term
from cvxbmal.cvx.solving.incumbent import Incumbent
from cvxbmal.cvx.solving.programme import cheapest_weights
from cvxbmal.cvx.solving.trade import LEVEL_ROUNDING
from cvxbmal.solvers.aims import rounds
from cvxbmal.solvers.aims.program import BOUNDED, Program, Spectral, Variances, objective_value

# The solver aims at this share of `tol`, since the duals are less exact than the value.
_INNER_SHARE = 0.1
# Weights that the constraints fix are given this share of room, so that the solver can find their duals.
_LEAST_ROOM = 1e-12
# Where nothing need be spent, the gap is a share of this share of the least that a weight can spend.
_NO_SIZE = 1e-6
# Speed: the limits are first tried on an even sample of so many rows beyond those needed.
_SAMPLE = 200


@dataclass(frozen=True)
class _Part:
    """A component, and its part of an aim: the `cost` of the mean of Φ_p over `targets`."""

    aim: int
    component: Component
    criterion: CompoundCriterion
    targets: list[Floats]
    shares: Floats
    weight: float

    @property
    def is_linear(self) -> bool:
        """Whether it is a sum of variances."""
        is_mean = self.criterion.p == 1 or len(self.targets[0]) == 1
        return is_mean and len(self.targets) == 1 and self.criterion.cost.degree == 1


class Aims:
    """The aims of a problem in its weights, in the user's units.

    Attributes:
        criteria: For each aim, one for each of its terms.
        prices: By aim, for those that have any.
        groups: As a `Program` numbers them.
    """

    def __init__(self, aims: list[Aim], reader: Reader) -> None:
        self._reader, self.shifts = reader, np.array([aim.prices.shift for aim in aims])
        self.criteria = [[reader.criterion(term, aim.is_cone) for term in aim.terms] for aim in aims]
        self.prices = {j: prices for j, aim in enumerate(aims) if (prices := aim.prices.of(reader.w)).any()}
        self.groups = np.unique([BOUNDED, *(aim.group for aim in aims)], return_inverse=True)[1][1:] - 1
        self._is_constant = not any(aim.terms or j in self.prices for j, aim in enumerate(aims) if aim.group != BOUNDED)
        self._parts = [part for j, own in enumerate(self.criteria) for each in own for part in _parts(j, each)]

    @property
    def entries(self) -> int:
        """How many numbers it takes to value one design."""
        return sum(each.entries for own in self.criteria for each in own)

    @property
    def has_bounds(self) -> bool:
        return BOUNDED in self.groups

    def values(self, designs: Floats) -> tuple[Floats, Floats]:
        """Return each aim at each design, and the size of its terms."""
        values, sizes = np.tile(self.shifts, (len(designs), 1)), np.zeros((len(designs), len(self.shifts)))
        for j, prices in self.prices.items():
            values[:, j] += designs @ prices
            sizes[:, j] += designs @ np.abs(prices)
        for j, own in enumerate(self.criteria):
            for criterion in own:
                logs = criterion.log_values(designs)
                values[:, j] += criterion.cost.at(logs)
                sizes[:, j] += np.nan_to_num(criterion.cost.slope(logs), posinf=0.0)
        return values, sizes

    def costs(self, designs: Floats, share: float = LEVEL_ROUNDING) -> Floats:
        """Return the objective, which is infinite where a bound is missed by more than this share of its terms."""
        values, sizes = self.values(designs)
        is_met = np.all((values <= share * sizes)[:, self.groups == BOUNDED], axis=1)
        return np.where(is_met, objective_value(values, self.groups), math.inf)

    def valued(self, w: Floats) -> Incumbent:
        """Return the weights with their value, worked out from the user's data, and no bound."""
        (values,), (sizes,) = self.values(w[None])
        worst = [np.where(self.groups == group, values, -math.inf).argmax() for group in range(self.groups.max() + 1)]
        is_met = bool(np.all((values <= MOST_VIOLATION * sizes)[self.groups == BOUNDED]))
        return Incumbent(
            w, math.nan, float(values[worst].sum()), -math.inf, float(sizes[worst].sum()), is_feasible=is_met
        )

    def relaxed(self, feasible: Feasible, tol: float, monitor: Monitor) -> Incumbent:
        """Return the best real weights."""
        lower, reach = np.broadcast_to(feasible.lower, feasible.size), feasible.reach()
        reach[reach <= ROUNDING * lower] = 0.0
        caps = np.minimum(np.maximum(feasible.upper - lower, 0.0), 2 * reach)
        if np.isinf(caps).any() and not self.prices and not self._is_constant:
            raise about_weights(
                "nothing limits the total weight", "Add cp.sum(w) == 1, or use bm.capped_simplex(w, n)."
            )
        if feasible.floor + caps.sum() < feasible.least * (1 - ROUNDING):
            raise InfeasibleError
        if is_fixed := not caps.any():
            if feasible.violation(lower) > EXACT or not self.valued(lower).is_feasible:
                raise InfeasibleError
            caps, essential = np.full(len(caps), _LEAST_ROOM * (lower.max() or 1.0)), np.arange(0)
        else:
            essential = _essential(feasible, caps, monitor)
        program, scales = self._program(lower, caps, monitor)
        program = program if is_fixed else _limited(program, feasible, lower)
        answer = rounds.minimise(program, essential, _INNER_SHARE * tol, monitor)
        w, dual = lower.copy(), answer.dual
        w[answer.rows] += 0.0 if is_fixed else answer.u
        found, surplus = (
            self.valued(np.minimum(w, np.maximum(lower, feasible.upper))),
            rounds.all_scores(program, dual, monitor),
        )
        if (
            found.unit < program.least_size and not self._is_constant
        ):  # the best is to spend nothing, which a barrier never quite does
            free = np.all([self.prices[j] == 0 for j in self.prices if self.groups[j] != BOUNDED], axis=0)
            other = self.valued(np.where(free, found.w, lower))
            is_allowed = other.is_feasible and feasible.violation(other.w) <= EXACT
            found = other if is_allowed and other.value <= found.value else found
        if math.isinf(found.value) and not feasible.whole:
            raise UnidentifiedError("", proved=is_fixed)
        multipliers = dual.charges[1:] / program.limits.scale
        if feasible.whole:
            duals = {}
        elif np.any((reach == 0) & (feasible.upper > lower)) or is_fixed:
            # The solver did not see which limits pin those weights. The tangent's linear programme tells.
            gains = surplus + dual.charges[0] + (program.limits.shift(dual.charges[1:]) if program.limits else 0.0)
            duals = cheapest_weights(-gains, feasible, monitor).duals
        else:
            duals = feasible.duals(surplus, dual.charges[0], multipliers)
        return replace(
            found,
            bound=found.value if is_fixed or self._is_constant else answer.bound,
            unit=max(found.unit, answer.size),
            duals=duals,
            roots=self._roots(dual.roots),
            multipliers=dual.multipliers / scales,
            iterations=answer.steps,
            scans=answer.scans,
        )

    @cached_property
    def _matrices(self) -> tuple[list[Moments], list[int]]:
        """The distinct matrices, and that of each part."""
        distinct, places = list[Moments](), []
        for part in self._parts:
            own = part.component.moments
            places.append(next((s for s, each in enumerate(distinct) if each.equals(own)), len(distinct)))
            distinct += [own] * (places[-1] == len(distinct))
        return distinct, places

    @cached_property
    def _layout(self) -> list[list[int]]:
        """The parts in each of the program's terms. All the sums of variances on one matrix make one."""
        found: dict[tuple[bool, int], list[int]] = {}
        for j, (part, matrix) in enumerate(zip(self._parts, self._matrices[1], strict=True)):
            found.setdefault((True, matrix) if part.is_linear else (False, j), []).append(j)
        return list(found.values())

    def _program(self, lower: Floats, caps: Floats, monitor: Monitor) -> tuple[Program, Floats]:
        """Return the program, and what each aim was divided by: a bounded one becomes a share of its terms."""
        offsets = self.shifts + [sum(each.cost.shift for each in own) for own in self.criteria]
        scales = np.abs(offsets)
        for j, own in enumerate(self.criteria):
            logarithmic = sum(each.cost.weight for each in own if not each.cost.degree)
            scales[j] = logarithmic or scales[j]
        for j, row in self.prices.items():
            offsets[j] += row @ lower
            scales[j] = scales[j] or np.median(np.abs(row[row != 0])) * min(np.median(caps[caps > 0]), 1.0)
        scales = np.where((self.groups == BOUNDED) & (scales > 0), scales, 1.0)
        terms = [self._term(members, scales) for members in self._layout]
        matrices = [self._objective(s, lower, caps, monitor) for s in range(len(self._matrices[0]))]
        prices = {j: own / scales[j] for j, own in self.prices.items()}
        # An optimum of exactly 0 has no size of its own, and is measured against the least that a weight can spend.
        spent = [np.abs(own) * np.minimum(caps, 1.0) for j, own in prices.items() if self.groups[j] != BOUNDED]
        least = min((float(each.min(where=each > 0, initial=math.inf)) for each in spent), default=math.inf)
        least_size = _NO_SIZE * least if least < math.inf else float(self._is_constant)
        return Program(
            matrices, terms, offsets / scales, self.groups, caps, prices=prices, least_size=least_size
        ), scales

    def _term(self, members: list[int], scales: Floats) -> Variances | Spectral:
        parts, matrix = [self._parts[j] for j in members], self._matrices[1][members[0]]
        root, first = math.sqrt(parts[0].component.moments.scale), parts[0]
        if first.is_linear:
            rows = [
                G * math.sqrt(part.weight / scales[part.aim] / len(G)) / root for part in parts for G in part.targets
            ]
            return Variances(matrix, np.vstack(rows), np.repeat([part.aim for part in parts], list(map(len, rows))))
        p, cost = first.criterion.p, Cost(first.criterion.cost.degree, first.weight / scales[first.aim])
        return Spectral(matrix, [G / root for G in first.targets], first.shares, p, cost, np.array([first.aim]))

    def _objective(self, matrix: int, lower: Floats, caps: Floats, monitor: Monitor) -> Objective:
        moments, places = self._matrices[0][matrix], self._matrices[1]
        parts = [part for part, place in zip(self._parts, places, strict=True) if place == matrix]
        G = unit_rows(np.vstack([G for part in parts for G in part.targets]))
        problem = Problem.of(moments.pool, 1, 1.0, G, moments.prior / moments.scale)
        if lower.any():
            problem = replace(problem, known=triangular_root(problem.known, pool_root(moments.pool, monitor, lower)))
        try:
            return objective_of(replace(problem, unavailable=np.flatnonzero(caps == 0)), monitor)
        except UnidentifiedError:
            if all(self.groups[part.aim] == BOUNDED and part.aim not in self.prices for part in parts):
                raise InfeasibleError from None
            raise

    def _roots(self, matrices: Sequence[Floats]) -> dict[object, Any]:
        """Return each term's root. Those of a variance that is in several aims are parallel, and add in squares."""
        found: dict[tuple[object, Any], tuple[Component, Floats]] = {}
        for members, B in zip(self._layout, matrices, strict=True):
            ends = np.cumsum([len(self._parts[j].targets[0]) for j in members])[:-1]
            for j, own in zip(members, np.split(B, ends, axis=1), strict=True):
                component = (part := self._parts[j]).component
                own, key = own / math.sqrt(component.moments.scale), (component.term.key, component.rows.start)
                if key in found:
                    other = found[key][1]
                    own = np.copysign(np.hypot(own, other), own + other) if part.is_linear else np.hstack([own, other])
                found[key] = component, own
        return roots_by_term(found.values())


def _parts(aim: int, criterion: CompoundCriterion) -> list[_Part]:
    """Scenarios whose costs add up stay apart. Others become the blocks of one matrix."""
    components, weight = criterion.components, criterion.cost.weight
    if len(components) == 1 or (criterion.p, criterion.cost.degree) in ((0, 0), (1, 1)):
        return [_Part(aim, each, criterion, [each.target], np.ones(1), weight * each.share) for each in components]
    pool = Pool.scenarios([each.moments.pool for each in components])
    prior = scipy.linalg.block_diag(*(each.moments.prior for each in components))
    whole = replace(
        components[0], moments=replace(components[0].moments, prior=prior, pool=pool).whole(), rows=slice(None)
    )
    G, ends = (
        scipy.linalg.block_diag(*(each.target for each in components)),
        np.cumsum([len(c.target) for c in components]),
    )
    return [_Part(aim, whole, criterion, np.split(G, ends[:-1]), np.array([c.share for c in components]), weight)]


def _limited(program: Program, feasible: Feasible, lower: Floats) -> Program:
    constraints = [
        scipy.optimize.LinearConstraint(
            side.A, side.bound - side.A @ lower if side.equal else -np.inf, side.bound - side.A @ lower
        )
        for side in feasible.sides
    ]
    least, most = feasible.least - feasible.floor, feasible.most - feasible.floor
    return replace(program, least=least, most=most, limits=Limits.of(constraints, feasible.size, 1.0))


def _essential(feasible: Feasible, caps: Floats, monitor: Monitor) -> Ints:
    """Return rows on which the linear constraints can be met: an even sample if even weights on it do."""
    if not feasible.sides:
        return np.arange(0)
    w, total = np.broadcast_to(feasible.lower, feasible.size).copy(), max(feasible.least - feasible.floor, 0.0)
    available = np.flatnonzero(caps)
    rows = (
        available[:: max(1, int(len(available) / (_SAMPLE + total / np.median(caps[available]))))]
        if total
        else available[:0]
    )
    w[rows] += np.minimum(total / max(len(rows), 1), caps[rows])
    if feasible.violation(w) <= EXACT:
        return rows
    return np.flatnonzero((cheapest_weights(np.ones(feasible.size), feasible, monitor).w > feasible.lower) & (caps > 0))
