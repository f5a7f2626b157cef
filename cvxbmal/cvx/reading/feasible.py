"""Recognising constraints as bounds on weights, on their sum or on other linear forms, and giving their duals."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InfeasibleError
from cvxbmal.core.feasible.limits import MOST_LIMITS
from cvxbmal.cvx.private import Equality, Inequality
from cvxbmal.cvx.reading.linear import Linear, constant, entries, linear_form
from cvxbmal.cvx.refusals import about_weights, refusal

_SENSES = {Inequality: 1.0, Equality: 1.0, cp.Zero: 1.0, cp.NonPos: 1.0, cp.NonNeg: -1.0}
_EVERY = slice(None)
# Correctness: bounds that cross by less than the first share meet. One within the second of a whole number is it.
ROUNDING, _WHOLE = 1e-12, 1e-9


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
class Sides:
    """Some entries of one constraint: A w ≤ bound, or A w = bound."""

    constraint: cp.Constraint
    entries: Any
    A: Any
    bound: Floats
    equal: bool


class Feasible:
    """lower ≤ w ≤ upper, least ≤ Σ w ≤ most, and `sides`. A bound that all weights share is held as one number.

    If `unit` is not None, all of these are about unit · w. That needs `rescale`. `whole` rounds the bounds inwards.
    """

    def __init__(
        self, constraints: list[cp.Constraint], w: cp.Variable, *, rescale: bool = False, whole: bool = False
    ) -> None:
        self._constraints = constraints
        self._singles: list[_Bounds] = list(_attribute_bounds(w))
        self._sums: list[_Bounds] = []
        self.sides: list[Sides] = []
        self.contradictory = False
        for constraint in constraints:
            self._read(constraint, w)
        self.unit = None if self._sums or not rescale else self._spend_instead(w.size)
        self.lower, self.upper = (_tightest(self._singles, sign, w.size) for sign in (-1, 1))
        self.least, self.most = (_tightest(self._sums, sign, 1).item() for sign in (-1, 1))
        if whole:
            self.lower, self.upper = np.asarray(np.ceil(self.lower - _WHOLE)), np.asarray(np.floor(self.upper + _WHOLE))
            self.least, self.most = float(np.ceil(self.least - _WHOLE)), float(np.floor(self.most + _WHOLE))
        if np.any(self.lower < 0):
            raise about_weights("the weights must not be negative", "Add w >= 0, or use bm.capped_simplex(w, n).")
        self.floor, self.ceiling = (
            float(side.sum() if side.ndim else side * w.size)
            for side in (self.lower, np.maximum(self.lower, self.upper))
        )
        total, crossed = min(self.most, self.ceiling), np.any(self.lower * (1 - ROUNDING) > self.upper)
        if self.contradictory or crossed or max(self.floor, self.least) > total + ROUNDING * abs(total):
            raise InfeasibleError

    def _spend_instead(self, size: int) -> Floats | None:
        """With a budget c·w and no limit on Σ w, take c_i w_i as the weights, so that the budget is their sum.

        Return c if there is such a budget. No constraint's dual depends on the variable that it is written in.
        """
        for side in self.sides:
            if (
                side.A.shape[0] == 1
                and side.A.nnz == size
                and (side.A.data.min() > 0 or (side.equal and side.A.data.max() < 0))
            ):
                unit, sign = np.abs(side.A.toarray()[0]), np.sign(side.A.data[:1])
                self._sums.append(_Bounds(side.constraint, side.entries, [0], sign, -side.bound, side.equal))
                self._singles = [replace(each, slope=each.slope / unit[each.columns]) for each in self._singles]
                self.sides = [replace(other, A=(other.A / unit).tocsr()) for other in self.sides if other is not side]
                return unit
        return None

    def _read(self, constraint: cp.Constraint, w: cp.Variable) -> None:
        if type(constraint) not in _SENSES or not constraint.expr.is_affine() or constraint.expr.is_complex():
            raise refusal(constraint, "only real, linear constraints on the weights are supported", verbatim=True)
        expr, equal = constraint.expr, isinstance(constraint, Equality | cp.Zero)
        if expr.is_constant():
            form = Linear(scipy.sparse.csr_array((expr.size, w.size)), constant(expr).ravel(order="F"))
        else:
            form = linear_form(expr, w)
            form = Linear(form.slope.real, form.offset.real)
        form = form.times(-1.0) if _SENSES[type(constraint)] < 0 else form
        if np.isnan(form.offset).any():
            raise refusal(constraint, "it holds NaN", "Correct its data.")
        if form.is_diagonal and np.all(form.slope):
            self._singles.append(_Bounds(constraint, _EVERY, _EVERY, form.slope, form.offset, equal))
            return
        A, offset = form.matrix(w.size), np.broadcast_to(form.offset, expr.size)
        if isinstance(A, np.ndarray) and len(A) == 1 and (A.strides[1] == 0 or A.min() == A.max()) and A[0, 0]:
            self._sums.append(_Bounds(constraint, [0], [0], A[:, 0], offset, equal))
            return
        A = scipy.sparse.csr_array(A, copy=True)
        A.eliminate_zeros()
        counts = np.diff(A.indptr)
        self.contradictory |= bool(np.any((np.abs(offset) if equal else offset)[counts == 0] > 1e-12))
        single = np.flatnonzero(counts == 1)
        first = A.indptr[single]
        self._singles.append(_Bounds(constraint, single, A.indices[first], A.data[first], offset[single], equal))
        general = counts > 1
        for entry in np.flatnonzero(general & (counts == w.size)):
            if not np.ptp(row := A.data[A.indptr[entry] : A.indptr[entry + 1]]):
                self._sums.append(_Bounds(constraint, [entry], [0], row[:1], offset[[entry]], equal))
                general[entry] = False
        if (entries := np.flatnonzero(general)).size:
            self.sides.append(Sides(constraint, entries, A[entries], -offset[entries], equal))
        if sum(len(side.bound) for side in self.sides) >= MOST_LIMITS:
            raise refusal(constraint, f"it brings the rows of side constraints to {MOST_LIMITS:,} or more")

    def duals(self, surplus: Floats, nu: float, multipliers: Floats) -> dict[int, Any]:
        """Return each constraint's dual, given the multipliers of the sum and `sides`, and what is left of −∇F."""
        duals = {constraint.id: np.zeros(constraint.size) for constraint in self._constraints}
        _share(self._singles, surplus, self.lower, self.upper, duals)
        _share(self._sums, np.array([nu]), np.array(self.least), np.array(self.most), duals)
        for side in self.sides:
            duals[side.constraint.id][side.entries], multipliers = np.split(multipliers, [len(side.bound)])
        return {c.id: duals[c.id].reshape(c.shape, order="F") if c.shape else duals[c.id][0] for c in self._constraints}


def is_whole(w: cp.Variable) -> bool:
    return w.attributes["boolean"] is True or w.attributes["integer"] is True


def _attribute_bounds(w: cp.Variable) -> list[_Bounds]:
    known = ("nonneg", "pos", "bounds", *(name for name in ("boolean", "integer") if w.attributes[name] is True))
    for name in [name for name, value in w.attributes.items() if value and name not in known][:1]:
        only = " in some entries only" * (name in ("boolean", "integer"))
        raise about_weights(f"the weights are {name}{only}", "Make them a plain vector, or use a conic solver.")
    nonneg = w.attributes["nonneg"] or w.attributes["pos"] or w.attributes["boolean"]
    found = [_Bounds(None, _EVERY, _EVERY, -1.0, 0.0, False)] if nonneg else []
    found += [_Bounds(None, _EVERY, _EVERY, 1.0, -1.0, False)] if w.attributes["boolean"] else []
    for sign, bound in zip((-1.0, 1.0), w.bounds or (), strict=False):
        if bound is not None:
            value = entries(constant(cp.Expression.cast_to_const(bound)), w)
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
