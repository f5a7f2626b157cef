"""The paper's dual problems: the largest log_det(V) that keeps points inside an ellipsoid, or pays for them."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.kiefer import graded_svd
from cvxbmal.core.errors import UnidentifiedError
from cvxbmal.core.linalg.information import sensitivity, transform
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.pool import Pool
from cvxbmal.cvx.private import Equality
from cvxbmal.cvx.reading.feasible import Feasible, is_whole
from cvxbmal.cvx.reading.linear import constant, value_at
from cvxbmal.cvx.reading.points import NOT_INSIDE, Containment, containment_of
from cvxbmal.cvx.reading.prices import Prices
from cvxbmal.cvx.reading.trees import at_most_zero, atoms_of, has, offset_of, summands, variables_of
from cvxbmal.cvx.refusals import about_weights, refusal
from cvxbmal.cvx.rules.normalising import check_attributes
from cvxbmal.cvx.rules.reformulation import PrimalDual
from cvxbmal.solvers.relaxed.enclosing import Enclosure, Points

# Correctness: ratios that agree to this share are equal.
_SAME = 1e-12
# Speed: the design is solved to this share of `tol`, since the matrix is right only to about the root of the gap.
_INNER_SHARE, _LEAST_GAP = 1e-3, 1e-10


@dataclass(frozen=True)
class Enclosing:
    """Minimise prices − weight · log_det(V) + `hinges`, each a weight times the positive part of a constraint."""

    V: cp.Variable
    weight: float
    prices: Prices
    hinges: list[tuple[Any, Containment]]
    constraints: list[tuple[cp.Constraint, Containment]]
    others: list[cp.Constraint]
    variables: list[cp.Variable]

    @staticmethod
    def of(problem: cp.Problem, cost: cp.Expression) -> "Enclosing | None":
        """Return None unless the objective has the log_det of a variable that is not tied to weights."""
        atoms, affine = atoms_of(cost)
        volumes = [(float(scale), atom.args[0]) for scale, atom in atoms if isinstance(atom, cp.log_det)]
        if len(volumes) != 1 or volumes[0][0] >= 0 or not isinstance(V := volumes[0][1], cp.Variable):
            return None
        ties = (c for c in problem.constraints if isinstance(c, Equality | cp.Zero | cp.PSD) and has(c, V))
        if any(len(each.variables()) > 1 for each in ties):
            return None
        if any(leaf.is_complex() for leaf in (*problem.variables(), *problem.constants(), *problem.parameters())):
            raise about_weights("the points of an ellipsoid must be real", "Use solver=cp.CLARABEL instead.")
        found = Enclosing(V, -volumes[0][0], Prices(), [], [], [], problem.variables())
        found.prices.add(affine)
        for scale, atom in atoms:
            if not isinstance(atom, cp.log_det):
                inside = containment_of(_positive_part(atom), V, atom)
                found.hinges.append((np.ravel(scale, order="F"), inside))
                if inside.slack is not None or inside.power != 2 or atom.size != len(inside.limit):
                    raise refusal(atom, "only each point's squared distance may be penalised")
        for constraint in problem.constraints:
            if not has(constraint, V) or _only_definite(constraint, V):
                found.others.append(constraint)
            else:
                found.constraints.append((constraint, containment_of(_at_most_zero(constraint), V, constraint)))
        return found

    def solve(self, tol: float, monitor: Monitor) -> PrimalDual:
        """Rows are scaled so that each is inside at a size of k, and the objective so that log det W has weight 1."""
        containments, k = [each for _, each in (*self.constraints, *self.hinges)], self.V.shape[0]
        (shift, lean), is_root = self._centre(containments), containments[0].is_root
        weight, slacks = self.weight / (1 + is_root), self._slacks(shift)
        rows, penalties = _scaled_rows(containments), self._penalties() / (k * weight)
        found = _enclosure(rows, shift is not None, penalties, max(_INNER_SHARE * tol, _LEAST_GAP), monitor)

        # The value and the slacks are those of the matrix as it is handed back, with all of its rounding error.
        V, hard = _matrix(found.root, is_root), np.isinf(penalties)
        sizes = sensitivity(rows - found.centre, V) if is_root else np.vecdot(transform(rows, V), rows).sum(axis=1)
        spill = max(1.0, float(sizes[hard].max(initial=0.0)) / k)
        V, outside = V / spill ** (1 / (1 + is_root)), np.maximum(sizes / spill - k, 0.0)
        cost = float(penalties[~hard] @ outside[~hard]) - (1 + is_root) * _log_det(V)
        values = {self.V.id: V} | {each.id: np.zeros(each.shape) for each in slacks}
        if shift is not None:
            values[shift.id] = (-V @ found.centre / (lean * math.sqrt(k))).reshape(shift.shape)
        answer = PrimalDual(
            value=self.prices.shift + weight * cost,
            bound=self.prices.shift + weight * min(cost, found.bound),
            gap=-math.expm1(-abs(cost - found.bound) / k),
            values=values,
            duals={},
            iterations=found.solution.iterations,
            scans=found.solution.scans,
        )
        self._recover(answer, weight * k * found.multipliers, outside / k, slacks)
        check_attributes(self.variables, answer)
        return answer

    def _penalties(self) -> Floats:
        """Return what each point pays to be outside by as much as its limit, which is infinite if it may not be."""
        charges = [
            each.limit * (np.inf if each.slack is None else self.prices.of(each.slack)[each.entries] / each.give)
            for _, each in self.constraints
        ]
        penalties = np.concatenate([*charges, *(scale * each.limit for scale, each in self.hinges)])
        if not penalties.min() > 0:
            raise about_weights("a point can leave the ellipsoid at no cost", "Give each slack a positive penalty.")
        return penalties

    def _centre(self, containments: list[Containment]) -> tuple[cp.Variable | None, float]:
        """Return the variable that moves the centre, if any, and its multiple for a radius of 1."""
        kinds = {
            (each.is_root, each.transposed, None if each.shift is None else each.shift.id) for each in containments
        }
        if len(kinds) != 1:
            why = "its constraints are not all about one ellipsoid" if kinds else "no point limits the ellipsoid"
            raise about_weights(why, "Use solver=cp.CLARABEL instead.")
        if (shift := containments[0].shift) is None:
            return None, 0.0
        leans = np.concatenate(
            [np.abs(each.lean) / (each.limit / each.scale) ** (1 / each.power) for each in containments]
        )
        if not leans.min() > leans.max() * (1 - _SAME):
            raise about_weights("with a free centre, all points must have the same radius", "Use a conic solver.")
        return shift, float(leans[0])

    def _slacks(self, shift: cp.Variable | None) -> dict[cp.Variable, Feasible]:
        """Return the bounds of each slack variable, which must be 0 alone, with each entry serving one point."""
        slacks = variables_of(each.slack for _, each in self.constraints if each.slack is not None)
        for variable in self.variables:
            is_slack = any(variable is each for each in slacks)
            if is_slack == (variable is self.V or variable is shift) or (
                not is_slack and self.prices.of(variable).any()
            ):
                raise about_weights("beside the ellipsoid, it may only have priced slacks", "Use a conic solver.")
        found = {}
        for constraint in self.others:
            if len(constraint.variables()) != 1 or (shift is not None and has(constraint, shift)):
                raise refusal(constraint, NOT_INSIDE)
        for slack in slacks:
            used = np.concatenate([each.entries for _, each in self.constraints if each.slack is slack])
            why = "each slack must serve one point, and only be at least 0"
            try:
                bounds = found[slack] = Feasible([each for each in self.others if has(each, slack)], slack)
            except cp.SolverError:
                raise about_weights(why, "Use a conic solver.") from None
            plain = (
                not (bounds.sides or bounds.lower.any())
                and np.isinf([bounds.least, bounds.most, bounds.upper.min()]).all()
            )
            if not plain or is_whole(slack) or not np.array_equal(np.sort(used), np.arange(slack.size)):
                raise about_weights(why, "Use a conic solver.")
        return found

    def _recover(
        self, answer: PrimalDual, multipliers: Floats, outside: Floats, slacks: dict[cp.Variable, Feasible]
    ) -> None:
        """Give the slacks and duals, from those for a size of 1."""
        forces, start = {each: -self.prices.of(each) for each in slacks}, 0
        for constraint, inside in self.constraints:
            rows = slice(start, start := start + len(inside.limit))
            dual = multipliers[rows] * 2 / inside.power / inside.limit
            if inside.slack is not None and inside.entries is not None:
                answer.fill(inside.slack, inside.entries, outside[rows] * inside.limit / inside.give)
                forces[inside.slack][inside.entries] += dual * inside.give
            if isinstance(constraint, cp.SOC):
                vectors = value_at(
                    constraint.args[1], {each: answer.values[each.id] for each in constraint.variables()}
                )
                pull = dual / inside.limit
                answer.duals[constraint.id] = [dual, -vectors * (pull[:, None] if constraint.axis else pull)]
            else:
                dual = dual.sum() if constraint.size == 1 else dual
                answer.duals[constraint.id] = np.reshape(dual, constraint.shape, order="F")[()]
        answer.duals |= {each.id: np.zeros(each.shape) for each in self.others}
        for slack, bounds in slacks.items():
            answer.duals |= bounds.duals(forces[slack], 0.0, np.zeros(0))


def _scaled_rows(containments: list[Containment]) -> Floats:
    rank, rows = max(each.factors.shape[1] for each in containments), []
    for each in containments:
        (_, r, k), size = each.factors.shape, (each.limit / each.scale) ** (2 / each.power)
        factors = each.factors * (np.where(np.asarray(each.lean) < 0, -1.0, 1.0) * np.sqrt(k / size))[:, None, None]
        rows.append(factors if r == rank else np.pad(factors, [(0, 0), (0, rank - r), (0, 0)]))
    return np.concatenate(rows)


def _enclosure(rows: Floats, is_free: bool, penalties: Floats, tol: float, monitor: Monitor) -> Enclosure:
    least = float(penalties.min())
    points = Points(Pool(rows), is_free, None if penalties.max() <= least * (1 + _SAME) else penalties / least)
    try:
        return points.enclosed(least if least < math.inf else None, None, tol, monitor)
    except UnidentifiedError as error:
        raise about_weights("it has no optimum", str(error)) from None


def _matrix(root: Floats, is_root: bool) -> Floats:
    """Return W = root rootᵀ, or its symmetric root."""
    if is_root:
        singular, vectors = graded_svd(root.T)
        root = vectors * np.sqrt(singular)
    return root @ root.T


def _log_det(V: Floats) -> float:
    size = np.sqrt(V.diagonal())
    sign, value = np.linalg.slogdet(V / np.outer(size, size))
    return float(value + 2 * np.log(size).sum()) if sign > 0 else -math.inf


def _positive_part(atom: cp.Expression) -> cp.Expression:
    if isinstance(atom, cp.maximum) and len(atom.args) == 2:
        expr, zero = sorted(atom.args, key=lambda arg: arg.is_constant())
        if zero.is_constant() and not constant(zero).any():
            return expr
    raise refusal(atom, "beside log_det, the objective of an ellipsoid may only penalise the points outside it")


def _at_most_zero(constraint: cp.Constraint) -> cp.Expression:
    if isinstance(constraint, cp.SOC):
        radii, vectors = constraint.args
        return cp.norm(vectors, 2, axis=constraint.axis if vectors.ndim > 1 else None) - radii
    if (expr := at_most_zero(constraint)) is None:
        raise refusal(constraint, NOT_INSIDE)
    return expr


def _only_definite(constraint: cp.Constraint, V: cp.Variable) -> bool:
    """Whether it is V ⪰ 0 or V == Vᵀ, which the answer meets anyway."""
    if len(constraint.variables()) > 1 or not isinstance(constraint, cp.PSD | Equality):
        return False
    if isinstance(constraint, Equality):
        matrix = np.random.default_rng(0).standard_normal(V.shape)
        return constraint.expr.is_affine() and not value_at(constraint.expr, {V: matrix + matrix.T}).any()
    parts = list(summands(constraint.expr))
    return not np.any(offset_of(parts)) and all(
        part.is_constant() or (part is V and scale > 0) for scale, part in parts
    )
