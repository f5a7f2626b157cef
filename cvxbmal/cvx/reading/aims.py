"""Reading an expression as aims: sums of criteria and linear terms, one for each of its entries.

A maximum or minimum is read as a new variable, and aims that bound it. So every spelling of "the worst of" is one.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.feasible.limits import dense
from cvxbmal.cvx.private import AffAtom, Hstack, with_args
from cvxbmal.cvx.reading.linear import entries, linear_form, value_at
from cvxbmal.cvx.reading.prices import Prices
from cvxbmal.cvx.reading.terms import TAKES, Term, is_criterion, term_of
from cvxbmal.cvx.reading.trees import part_in, summands
from cvxbmal.cvx.refusals import refusal
from cvxbmal.solvers.aims.program import BOUNDED

MOST_AIMS = 5000
# Their prices are at most so many numbers.
_MOST_PRICES = 3e7


@dataclass(frozen=True, eq=False)
class Aim:
    """The sum of some terms and prices. It is at most 0 if it is `BOUNDED`, and otherwise counts in its `group`.

    Attributes:
        sources: How much of its multiplier goes to the dual of each constraint, by its id and entry.
        is_cone: Whether it stands for M ⪰ 0, so that its one term has no cost yet.
    """

    terms: list[Term] = field(default_factory=list)
    prices: Prices = field(default_factory=Prices)
    group: int = BOUNDED
    sources: dict[tuple[Hashable, int], float] = field(default_factory=dict)
    is_cone: bool = False


def combined(parts: Iterable[tuple[float, Aim]], group: int = BOUNDED) -> Aim:
    """Return the weighted sum of some aims."""
    found = Aim(group=group)
    for scale, aim in parts:
        if scale:
            found.terms.extend(replace(t, cost=replace(t.cost, weight=scale * t.cost.weight)) for t in aim.terms)
            found.prices.shift += scale * aim.prices.shift
            for key, prices in aim.prices.by_id.items():
                found.prices.by_id[key] = found.prices.by_id.get(key, 0.0) + scale * prices
            for source, share in aim.sources.items():
                found.sources[source] = found.sources.get(source, 0.0) + scale * share
    return found


@dataclass
class AimReader:
    """Holds a variable for each maximum or minimum that it has read, and the aims that are their `bounds`."""

    stand_ins: list[cp.Variable] = field(default_factory=list)
    bounds: list[Aim] = field(default_factory=list)

    def read(self, expr: cp.Expression, whole: Any) -> list[Aim]:
        """Return an aim for each entry of what is to be small. `whole` is where it stands."""
        first, found = len(self.bounds), self._entries(expr)
        if len(self.bounds) > first and not expr.is_convex():
            raise refusal(whole, "it is not convex", "Check its signs, and which of max and min it needs.")
        if any(term.cost.weight < 0 for aim in found + self.bounds[first:] for term in aim.terms):
            raise refusal(whole, "it does not reward information", "Check its sign, and Minimize or Maximize.")
        return found

    def _entries(self, expr: cp.Expression) -> list[Aim]:
        if expr.size > MOST_AIMS:
            raise refusal(expr, f"it makes more than {MOST_AIMS:,} aims")
        parts = []
        for scale, part in summands(expr):
            own = _affine(part) if part.is_constant() or part.is_affine() else self._atom(part)
            parts.append([(scale, own[j]) for j in _spread(part, expr)])
        return list(map(combined, zip(*parts, strict=True)))

    def _atom(self, atom: cp.Expression) -> list[Aim]:
        if is_criterion(atom):
            return [Aim([term_of(atom)])]
        if isinstance(atom, cp.max | cp.min | cp.maximum | cp.minimum):
            return self._extreme(atom)
        if isinstance(atom, Hstack) and atom.ndim == 1:
            return [aim for arg in atom.args for aim in self._entries(arg)]
        args = [arg if arg.is_constant() else cp.Variable(arg.shape) for arg in atom.args]
        if not isinstance(atom, AffAtom) or not (outer := with_args(atom, args)).is_affine() or outer.is_complex():
            raise refusal(atom, "it is not a design criterion", TAKES)
        inner = {new.id: self._entries(old) for new, old in zip(args, atom.args, strict=True) if new is not old}
        return [
            combined([(1.0, Aim(prices=Prices(own.shift))), *_pairs(own, inner)])
            for own in (each.prices for each in _affine(outer))
        ]

    def _extreme(self, atom: cp.Expression) -> list[Aim]:
        self.stand_ins.append(stand_in := cp.Variable(atom.shape))
        own, sign = _affine(stand_in), 1.0 if isinstance(atom, cp.max | cp.maximum) else -1.0
        for arg in atom.args:
            if isinstance(atom, cp.maximum | cp.minimum):
                pairs = zip(_spread(arg, atom), range(atom.size), strict=True)
            else:
                axes = np.arange(arg.ndim) if atom.axis is None else np.atleast_1d(atom.axis) % arg.ndim
                places = np.arange(atom.size).reshape(np.where(np.isin(range(arg.ndim), axes), 1, arg.shape), order="F")
                pairs = zip(range(arg.size), np.broadcast_to(places, arg.shape).ravel(order="F"), strict=True)
            inner = self._entries(arg)
            self.bounds += [combined([(sign, inner[j]), (-sign, own[place])]) for j, place in pairs]
        return own


def _pairs(prices: Prices, aims: dict[int, list[Aim]]) -> list[tuple[float, Aim]]:
    return [(float(row[j]), aims[key][j]) for key, row in prices.by_id.items() for j in np.flatnonzero(row)]


def _spread(part: cp.Expression, whole: cp.Expression) -> list[int]:
    """Return the entry of the part that broadcasting puts at each entry of the whole."""
    if part.size == whole.size:
        return list(range(part.size))
    return np.broadcast_to(entries(np.arange(part.size).reshape(part.shape, order="F"), whole), whole.size).tolist()


def _affine(expr: cp.Expression) -> list[Aim]:
    if expr.is_complex() and expr.size > 1:
        raise refusal(expr, "it is not real")
    if expr.size == 1:
        (aim := Aim()).prices.add([(1.0, expr)])
        return [aim]
    variables = expr.variables()
    if expr.size * sum(each.size for each in variables) > _MOST_PRICES:
        raise refusal(expr, "it makes too many aims of too many weights")
    slopes = {v.id: dense(linear_form(part_in(expr, v), v).matrix(v.size)) for v in variables}
    shifts = value_at(expr, {v: np.zeros(v.shape) for v in variables}).ravel(order="F")
    return [
        Aim(prices=Prices(float(shift), {key: A[j] for key, A in slopes.items()})) for j, shift in enumerate(shifts)
    ]
