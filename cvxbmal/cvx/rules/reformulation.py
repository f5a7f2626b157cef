"""A problem on its way to having one variable, and the answer on its way back."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Ints
from cvxbmal.cvx.private import attributes
from cvxbmal.cvx.reading.aims import Aim, AimReader
from cvxbmal.cvx.reading.terms import Term
from cvxbmal.cvx.reading.trees import at_most_zero, has
from cvxbmal.cvx.refusals import CONIC, about_weights, described


@dataclass
class PrimalDual:
    """The answer to a minimisation. Values and duals go by id.

    Attributes:
        bound: A value that nothing feasible can go below.
        gap: Their distance, as a share of the criterion or of the linear cost, whichever is larger.
        is_feasible: Whether the values meet the constraints, to within rounding error.
        roots: For each term, by its key, H such that the Lagrangian's gradient in its matrix is −H Hᴴ.
        multipliers: Those of the aims. `shares` sums them by source.
        matrix_of: Gives the value of a term's matrix.
        cost_of: Gives the value of a term.
    """

    value: float
    bound: float
    gap: float
    values: dict[int, Any]
    duals: dict[int, Any]
    is_feasible: bool = True
    iterations: int = 0
    scans: int = 0
    roots: dict[object, Any] = field(default_factory=dict)
    multipliers: list[float] = field(default_factory=list)
    shares: defaultdict[tuple[Hashable, int], float] = field(default_factory=lambda: defaultdict(float))
    matrix_of: Callable[[Term], Any] = field(default=lambda _: None)
    cost_of: Callable[[Term], float] = field(default=lambda _: np.nan)

    def gradient(self, term: Term) -> Any:
        """Return minus the Lagrangian's gradient in the term's matrix."""
        root = self.roots.get(term.key, np.zeros((term.M.shape[0], 0)))
        return root @ root.conj().T

    def value_of(self, aim: Aim) -> float:
        spent = sum(
            prices @ np.ravel(self.values[key], "F") for key, prices in aim.prices.by_id.items() if prices.any()
        )
        return float(aim.prices.shift + spent + sum(map(self.cost_of, aim.terms)))

    def fill(self, variable: cp.Variable, entries: Ints, values: Any) -> None:
        flat = np.array(self.values.get(variable.id, np.zeros(variable.shape))).ravel(order="F")
        flat[entries] = np.ravel(values, order="F")
        self.values[variable.id] = flat.reshape(variable.shape, order="F")


@dataclass
class Reformulation:
    """Minimise the sum over the groups of `aims` of each one's largest, under the bounded aims and `constraints`.

    Attributes:
        claimed: The ids of the variables that stood for criteria, and have been removed.
        taken: The constraints that have become aims.
        undoing: For each rewrite, in order, what gives an answer the values and duals that it removed.
    """

    constraints: list[cp.Constraint]
    aims: list[Aim] = field(default_factory=list)
    reader: AimReader = field(default_factory=AimReader)
    groups: Iterator[int] = field(default_factory=count)
    claimed: set[int] = field(default_factory=set)
    taken: list[cp.Constraint] = field(default_factory=list)
    undoing: list[Callable[[PrimalDual], None]] = field(default_factory=list)

    @property
    def terms(self) -> list[Term]:
        return [term for aim in self.aims for term in aim.terms]

    def is_priced(self, variable: cp.Variable) -> bool:
        return any(aim.prices.of(variable).any() for aim in self.aims)

    def add(self, aims: Iterable[Aim]) -> None:
        """Add aims that have just been read, with those that bound any maxima in them."""
        self.aims += [*aims, *self.reader.bounds]
        self.reader.bounds.clear()

    def bound(self, constraint: cp.Constraint, expr: cp.Expression) -> None:
        """Take the constraint that an expression is at most 0. An entry with no finite bound is left out."""
        aims = enumerate(self.reader.read(expr, constraint))
        self.add(replace(aim, sources={(constraint.id, j): 1.0}) for j, aim in aims if aim.prices.shift != -np.inf)
        self.taken.append(constraint)

    def claim(self, variable: cp.Variable) -> None:
        """Make aims of the inequalities on a variable that is about to be removed."""
        if attributes(variable).keys() & {"boolean", "integer"} or variable.is_complex():
            why = f"a variable that stands for a criterion ({described(variable)}) must be real and continuous"
            raise about_weights(why, CONIC)
        self.claimed.add(variable.id)
        for constraint in [each for each in self.constraints if has(each, variable)]:
            if (expr := at_most_zero(constraint)) is not None:
                self.constraints = [each for each in self.constraints if each is not constraint]
                self.bound(constraint, expr)

    def share_out(self, answer: PrimalDual) -> None:
        """Give the aims' multipliers to the constraints that they came from."""
        for aim, multiplier in zip(self.aims, answer.multipliers, strict=True):
            for source, share in aim.sources.items():
                answer.shares[source] += multiplier * share
            if aim.is_cone:
                answer.duals[aim.terms[0].source.id] = answer.gradient(aim.terms[0])
        for each in self.taken:
            answer.duals[each.id] = np.reshape([answer.shares[each.id, j] for j in range(each.size)], each.shape, "F")[
                ()
            ]
