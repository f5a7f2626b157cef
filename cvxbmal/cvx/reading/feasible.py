"""Recognising constraints as bounds on weights, on their sum or on other linear forms, and giving their duals."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InfeasibleError
from cvxbmal.core.feasible.limits import EXACT, MOST_LIMITS
from cvxbmal.cvx.private import Equality, Inequality, as_expression, attributes
from cvxbmal.cvx.reading.linear import AffineMap, constant, entries, linear_form, require_finite
from cvxbmal.cvx.refusals import about_weights, refusal

_SENSES = {Inequality: 1.0, Equality: 1.0, cp.Zero: 1.0, cp.NonPos: 1.0, cp.NonNeg: -1.0}
_EVERY = slice(None)
# Correctness: bounds that cross by less than the first share meet. One within the second of a whole number is it.
ROUNDING, _WHOLE = 1e-12, 1e-9
# Correctness: weights that miss a constraint by more than this share of its terms are not called optimal.
MOST_VIOLATION = 1e-8
# Correctness: weights whose reaches differ by more than this factor are each measured in a unit of their own.
_MOST_SPREAD = 1e4


@dataclass(frozen=True)
class _Bounds:
    """Some entries of one constraint, each slope · x + offset ≤ 0 or = 0, x being one weight or the sum.

    Attributes:
        constraint: None for an attribute of the variable, which has no dual.
        entries: Their places in the constraint.
        columns: Which x each is about.
    """

    constraint: cp.Constraint | None
    entries: Any
    columns: Any
    slope: Any
    offset: Any
    equal: bool

    def side(self, sign: int) -> Any:
        """Return the upper bounds (sign 1) or the lower ones (sign −1), infinite where there are none."""
        return np.where(self.equal | (sign * self.slope > 0), -self.offset / self.slope, sign * np.inf)


@dataclass(frozen=True)
class SideConstraints:
    """Some entries of one constraint: A w ≤ bound, or A w = bound."""

    constraint: cp.Constraint
    entries: Any
    A: Any
    bound: Floats
    equal: bool


class Feasible:
    """lower ≤ w ≤ upper, least ≤ Σ w ≤ most, and `sides`. A bound that all weights share is held as one number.

    If `unit` is not None, all of these are about unit · w. `whole` rounds the bounds inwards. Only `for_design` must
    the weights have no negative bound, and every side constraint be sparse.
    """

    def __init__(
        self, constraints: list[cp.Constraint], w: cp.Variable, *, whole: bool = False, for_design: bool = True
    ) -> None:
        self._constraints, self.size, self.whole, self._for_design = constraints, w.size, whole, for_design
        self._singles: list[_Bounds] = list(_attribute_bounds(w))
        self._sums: list[_Bounds] = []
        self.sides: list[SideConstraints] = []
        self.unit: Floats | None = None
        self._contradictory = False
        for constraint in constraints:
            self._read(constraint, w)
        self._find_bounds()
        if for_design and np.any(self.lower < 0):
            raise about_weights("the weights must not be negative", "Add w >= 0, or use bm.capped_simplex(w, n).")
        self._require_room()

    def _require_room(self) -> None:
        total = min(self.most, self.ceiling)
        crossed = np.any(self.lower * (1 - ROUNDING * np.sign(self.lower)) > self.upper)
        if self._contradictory or crossed or max(self.floor, self.least) > total + ROUNDING * abs(total):
            raise InfeasibleError

    def _find_bounds(self) -> None:
        self.lower, self.upper = (_tightest(self._singles, sign, self.size) for sign in (-1, 1))
        self.least, self.most = (_tightest(self._sums, sign, 1).item() for sign in (-1, 1))
        if self.whole:
            self.lower, self.upper = np.asarray(np.ceil(self.lower - _WHOLE)), np.asarray(np.floor(self.upper + _WHOLE))
            self.least, self.most = float(np.ceil(self.least - _WHOLE)), float(np.floor(self.most + _WHOLE))
        self.floor, self.ceiling = (
            float(side.sum() if side.ndim else side * self.size)
            for side in (self.lower, np.maximum(self.lower, self.upper))
        )

    @cached_property
    def rows(self) -> tuple[Any, Floats, Floats]:
        """A, and the least and most of A w: for the side constraints, and last for the sum."""
        A = scipy.sparse.vstack([*(side.A for side in self.sides), scipy.sparse.csr_array(np.ones((1, self.size)))])
        return A.tocsr(), *self.ranges

    @property
    def ranges(self) -> tuple[Floats, Floats]:
        least = np.concatenate([*(np.where(side.equal, side.bound, -np.inf) for side in self.sides), [self.least]])
        return least, np.concatenate([*(side.bound for side in self.sides), [self.most]])

    def misses(self, w: Floats) -> Floats:
        """Return by what share of its terms each of the `rows` is missed, for a design or a stack of them."""
        total, amounts = w.sum(axis=-1, keepdims=True), np.abs(w)
        excess, terms = [np.maximum(self.least - total, total - self.most)], [amounts.sum(axis=-1, keepdims=True)]
        for side in reversed(self.sides):
            over = w @ side.A.T - side.bound
            excess.insert(0, np.abs(over) if side.equal else over)
            terms.insert(0, amounts @ abs(side.A).T + np.abs(side.bound))
        sizes = np.concatenate(terms, axis=-1)
        return np.concatenate(excess, axis=-1) / np.where(sizes > 0, sizes, 1.0)

    def violation(self, w: Floats) -> Any:
        return self.misses(w).max(axis=-1)

    def reach(self) -> Floats:
        """Return how far each weight can rise from its lower bound, as far as any one constraint tells."""
        lower = np.broadcast_to(self.lower, self.size)
        room = np.maximum(np.minimum(self.upper - lower, self.most - self.floor), 0.0)
        for side in self.sides:
            for sign in (1.0, -1.0)[: 1 + side.equal]:
                A = (sign * side.A).tocoo()
                least = np.bincount(A.row, A.data * np.where(A.data > 0, lower[A.col], (lower + room)[A.col]))
                spare, rises = sign * side.bound - least, A.data > 0
                spare = np.maximum(spare + EXACT * (np.abs(least) + np.abs(side.bound)) if self.whole else spare, 0.0)
                np.minimum.at(room, A.col[rises], spare[A.row[rises]] / A.data[rises])
        return np.floor(room) if self.whole else room

    def narrowed(self, j: int, least: float, most: float) -> "Feasible":
        """Return the part in which weight j is also within these bounds."""
        part = copy.copy(self)
        is_j = np.arange(self.size) == j
        part.lower = np.maximum(self.lower, np.where(is_j, least, 0.0))
        part.upper, part.floor = np.minimum(self.upper, np.where(is_j, most, np.inf)), float(part.lower.sum())
        return part

    def equilibrate(self) -> None:
        """Measure the weights in units that suit the engine. No constraint's dual depends on those units.

        With a budget c·w and no limit on Σ w, the weights become c_i w_i, so that the budget is their sum. If some can
        then rise far less than others, as a row that costs a million budgets can, each becomes a share of its reach.
        """
        if not self._sums and (budget := next(filter(self._is_budget, self.sides), None)) is not None:
            self.sides = [side for side in self.sides if side is not budget]
            self._change_units(np.abs(budget.A.toarray()[0]))
            sign = np.sign(budget.A.data[:1])
            self._sums.append(_Bounds(budget.constraint, budget.entries, [0], sign, -budget.bound, budget.equal))
            self._find_bounds()
            self._require_room()
        if self.sides or self.unit is not None:
            reach = self.reach()
            usable = np.isfinite(reach) & (reach > 0)
            if usable.any() and reach[usable].max() > _MOST_SPREAD * reach[usable].min():
                self._change_units(
                    1 / np.where(usable, reach, np.where(reach > 0, reach[usable].max(), reach[usable].min()))
                )
                self._find_bounds()

    def _is_budget(self, side: SideConstraints) -> bool:
        one_sign = side.A.data.min() > 0 or (side.equal and side.A.data.max() < 0)
        return side.A.shape[0] == 1 and side.A.nnz == self.size and one_sign

    def _change_units(self, unit: Floats) -> None:
        """Take unit · w for the weights. Bounds on the old sum become side constraints."""
        for each in self._sums:
            assert each.constraint is not None
            if np.isfinite(each.offset).all():
                A = scipy.sparse.csr_array(np.outer(each.slope, np.ones(self.size)))
                self.sides.append(SideConstraints(each.constraint, each.entries, A, -each.offset, each.equal))
        self._singles = [replace(each, slope=each.slope / unit[each.columns]) for each in self._singles]
        self._sums, self.sides = [], [replace(side, A=(side.A / unit).tocsr()) for side in self.sides]
        self.unit = unit if self.unit is None else unit * self.unit

    def _read(self, constraint: cp.Constraint, w: cp.Variable) -> None:
        if type(constraint) not in _SENSES or not constraint.expr.is_affine() or constraint.expr.is_complex():
            raise refusal(constraint, "only real, linear constraints on the weights are supported", verbatim=True)
        expr, equal = constraint.expr, isinstance(constraint, Equality | cp.Zero)
        if expr.is_constant():
            form = AffineMap(scipy.sparse.csr_array((expr.size, w.size)), constant(expr).ravel(order="F"))
        else:
            form = linear_form(expr, w)
            form = AffineMap(form.slope.real, form.offset.real)
        form = form.times(-1.0) if _SENSES[type(constraint)] < 0 else form
        if np.isnan(form.offset).any():
            raise refusal(constraint, "it holds NaN", "Correct its data.")
        require_finite(constraint, form.slope)
        if form.is_diagonal and np.all(form.slope):
            self._singles.append(_Bounds(constraint, _EVERY, _EVERY, form.slope, form.offset, equal))
            return
        A, offset = form.matrix(w.size), np.broadcast_to(form.offset, expr.size)
        if isinstance(A, np.ndarray) and len(A) == 1 and (A.strides[1] == 0 or A.min() == A.max()) and A[0, 0]:
            self._sums.append(_Bounds(constraint, [0], [0], A[:, 0], offset, equal))
            return
        stays_dense = isinstance(A, np.ndarray) and not self._for_design
        if stays_dense and np.isfinite(offset).all() and all(np.count_nonzero(row) > 1 for row in A):
            self._add_side(SideConstraints(constraint, _EVERY, A, -offset, equal))
            return
        A = scipy.sparse.csr_array(A, copy=True)
        A.eliminate_zeros()
        counts = np.diff(A.indptr)
        self._contradictory |= bool(np.any((np.abs(offset) if equal else offset)[counts == 0] > 1e-12))
        single = np.flatnonzero(counts == 1)
        first = A.indptr[single]
        self._singles.append(_Bounds(constraint, single, A.indices[first], A.data[first], offset[single], equal))
        general = counts > 1
        for entry in np.flatnonzero(general & (counts == w.size)):
            if not np.ptp(row := A.data[A.indptr[entry] : A.indptr[entry + 1]]):
                self._sums.append(_Bounds(constraint, [entry], [0], row[:1], offset[[entry]], equal))
                general[entry] = False
        self._contradictory |= bool(np.any(np.isinf(offset[general]) & (equal | (offset[general] > 0))))
        if (entries := np.flatnonzero(general & np.isfinite(offset))).size:
            self._add_side(SideConstraints(constraint, entries, A[entries], -offset[entries], equal))

    def _add_side(self, side: SideConstraints) -> None:
        self.sides.append(side)
        if sum(len(each.bound) for each in self.sides) >= MOST_LIMITS:
            raise refusal(side.constraint, f"it brings the rows of side constraints to {MOST_LIMITS:,} or more")

    def duals(self, surplus: Floats, nu: float, multipliers: Floats) -> dict[int, Any]:
        """Return each constraint's dual, given the multipliers of the sum and `sides`, and what is left of −∇F."""
        duals = {constraint.id: np.zeros(constraint.size) for constraint in self._constraints}
        _share(self._singles, surplus, self.lower, self.upper, duals)
        _share(self._sums, np.array([nu]), np.array(self.least), np.array(self.most), duals)
        for side in self.sides:
            duals[side.constraint.id][side.entries], multipliers = np.split(multipliers, [len(side.bound)])
        return {c.id: duals[c.id].reshape(c.shape, order="F") if c.shape else duals[c.id][0] for c in self._constraints}


def is_whole(w: cp.Variable) -> bool:
    return any(attributes(w).get(name) is True for name in ("boolean", "integer"))


def _attribute_bounds(w: cp.Variable) -> list[_Bounds]:
    declared = attributes(w)
    known = ("nonneg", "pos", "bounds", *(name for name in ("boolean", "integer") if declared.get(name) is True))
    for name in [name for name in declared if name not in known][:1]:
        only = " in some entries only" * (name in ("boolean", "integer"))
        raise about_weights(f"the weights are {name}{only}", "Make them a plain vector, or use a conic solver.")
    nonneg = declared.keys() & {"nonneg", "pos", "boolean"}
    found = [_Bounds(None, _EVERY, _EVERY, -1.0, 0.0, False)] if nonneg else []
    found += [_Bounds(None, _EVERY, _EVERY, 1.0, -1.0, False)] if "boolean" in declared else []
    for sign, bound in zip((-1.0, 1.0), w.bounds or (), strict=False):
        if bound is not None:
            value = entries(constant(as_expression(bound)), w)
            found.append(_Bounds(None, _EVERY, _EVERY, sign, -sign * value, False))
    return found


def _tightest(groups: list[_Bounds], sign: int, size: int) -> Floats:
    tighter, best = np.minimum if sign > 0 else np.maximum, np.array(sign * np.inf)
    for group in groups:
        if group.columns is _EVERY:
            best = np.asarray(tighter(best, group.side(sign)))
        elif len(group.columns):
            best = best if best.ndim else np.full(size, best)
            tighter.at(best, group.columns, group.side(sign))
    return best


def _share(groups: list[_Bounds], force: Floats, lower: Floats, upper: Floats, duals: dict[int, Any]) -> None:
    """Give each multiplier to the first of the tightest bounds that could bear it."""
    for sign, tightest in ((-1, lower), (1, upper)):
        left = np.maximum(force, 0.0) if sign > 0 else np.minimum(force, 0.0)
        for group in groups:
            bound = group.side(sign)
            binds = np.isfinite(bound) & (bound == (tightest[group.columns] if tightest.ndim else tightest))
            if group.constraint is None or not binds.any():
                continue
            if group.columns is _EVERY and binds.all():
                left /= group.slope
                duals[group.constraint.id] = left + duals[group.constraint.id] if group.equal else left
                break
            columns = np.arange(len(left))[group.columns]
            chosen = np.flatnonzero(np.broadcast_to(binds, len(columns)))
            chosen = chosen[np.unique(columns[chosen], return_index=True)[1]]
            entries = np.arange(group.constraint.size)[group.entries][chosen]
            duals[group.constraint.id][entries] += (left[columns] / group.slope)[chosen]
            left[columns[chosen]] = 0.0
