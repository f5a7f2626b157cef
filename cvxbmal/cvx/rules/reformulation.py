"""A problem on its way to having one variable, and the answer on its way back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.cvx.private import attributes
from cvxbmal.cvx.reading.prices import Prices
from cvxbmal.cvx.reading.terms import Term
from cvxbmal.cvx.refusals import refusal


@dataclass
class PrimalDual:
    """The answer to a minimisation. Values and duals go by id.

    Attributes:
        bound: A value that nothing feasible can go below.
        gap: Their distance, as a share of the criterion or of the linear cost, whichever is larger.
        is_feasible: Whether the values meet the constraints, to within rounding error.
        roots: For each term, by its key, H such that the Lagrangian's gradient in its matrix is −H Hᴴ.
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
    matrix_of: Callable[[Term], Any] = field(default=lambda _: None)
    cost_of: Callable[[Term], float] = field(default=lambda _: np.nan)

    def gradient(self, term: Term) -> Any:
        """Return minus the Lagrangian's gradient in the term's matrix."""
        root = self.roots.get(term.key, np.zeros((term.M.shape[0], 0)))
        return root @ root.conj().T

    def fill(self, variable: cp.Variable, entries: Ints, values: Any) -> None:
        flat = np.array(self.values.get(variable.id, np.zeros(variable.shape))).ravel(order="F")
        flat[entries] = np.ravel(values, order="F")
        self.values[variable.id] = flat.reshape(variable.shape, order="F")


@dataclass(frozen=True)
class Requirement:
    """A constraint that the sum of some terms and a number is at most 0. For M ⪰ 0, its one term has no cost yet."""

    constraint: cp.Constraint
    terms: list[Term]
    shift: float = 0.0


@dataclass
class Reformulation:
    """Minimise the sum of `terms` and `prices`, under `constraints` and `requirements`.

    Attributes:
        worst: Whether only the largest of the terms counts.
        claimed: For each variable that stands for a criterion, by id, which of its entries have been removed.
        undoing: For each rewrite, in order, what gives an answer the values and duals that it removed.
    """

    terms: list[Term]
    prices: Prices
    constraints: list[cp.Constraint]
    requirements: list[Requirement] = field(default_factory=list)
    worst: bool = False
    claimed: dict[int, Floats] = field(default_factory=dict)
    undoing: list[Callable[[PrimalDual], None]] = field(default_factory=list)

    @property
    def all_terms(self) -> list[Term]:
        return self.terms + [term for each in self.requirements for term in each.terms]

    def claim(self, variable: cp.Variable, entries: Ints, constraint: cp.Constraint) -> Floats:
        """Take these entries out of the objective, and return their prices."""
        claimed = self.claimed.setdefault(variable.id, np.zeros(variable.size))
        np.add.at(claimed, entries, 1)
        if claimed.max() > 1:
            raise refusal(constraint, "it makes the objective the worst of several criteria")
        if attributes(variable).keys() & {"boolean", "integer"} or variable.is_complex():
            raise refusal(constraint, "the variable that stands for the criterion must be real and continuous")
        return self.prices.of(variable)[entries]
