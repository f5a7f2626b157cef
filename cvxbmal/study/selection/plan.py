"""The design problem of one round: a model at known coefficients, on the rows that are still unlabelled."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.any_size import of_any_size
from cvxbmal.core.arrays import Floats, Ints, union
from cvxbmal.core.feasible.limits import Constraints, Limits
from cvxbmal.core.linalg.information import flat, transform, triangular_root
from cvxbmal.core.pools.pool import Pool
from cvxbmal.core.problem import Problem, caps_of
from cvxbmal.core.wide import Ridge
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.matrix.model_matrix import ModelMatrix
from cvxbmal.study.prediction.importance import TableInformation, importance


@dataclass(frozen=True, eq=False)
class Plan:
    """A model at known coefficients, with what is to be estimated and what is labelled already.

    Attributes:
        X: The model matrix of the labelled rows, and of any runs from outside the table.
        used: The position of each use of a row so far.
        repeats: The most uses of each row, those so far included.
        guesses: Models, each with its G, to design for all at once. `model` is then their centre, for forecasts.
        about_table: Whether forecasts are about the table's own fit.
        notes: What the user should know of how the coefficients were found.
    """

    table: TableInformation
    X: Floats
    used: Ints
    criterion: str | float = "D"
    G: Floats | None = None
    repeats: Any = 1
    guesses: tuple[tuple[Model, Floats | None], ...] = ()
    notes: tuple[str, ...] = ()
    about_table: bool = False

    @property
    def matrix(self) -> ModelMatrix:
        return self.table.matrix

    @property
    def model(self) -> Model:
        return self.table.model

    @property
    def pool(self) -> Pool:
        return self.table.pool

    @cached_property
    def scenarios(self) -> list["Plan"]:
        found = [replace(self, table=replace(self.table, model=model), G=G, guesses=()) for model, G in self.guesses]
        return found or [self]

    @cached_property
    def caps(self) -> Floats | None:
        return caps_of(self.repeats, len(self.pool))

    @cached_property
    def unavailable(self) -> Ints:
        """The rows that are used up, or lack a predictor."""
        caps = self.caps
        spent = self.used if caps is None else np.flatnonzero(np.bincount(self.used, minlength=len(caps)) >= caps)
        return union(self.matrix.missing, spent)

    @cached_property
    def known(self) -> Floats:
        return triangular_root(flat(self.model.factors(self.X)), self.table.ridge_root)

    @property
    def is_wide(self) -> bool:
        """Whether it has so few rows that it is solved faster in the space that they span."""
        n_rows, r, k = self.pool.shape
        return bool(self.matrix.ridge and not self.guesses) and (n_rows + len(self.X)) * r < k - 1

    def problem(self, n: int | None, constraints: "Constraints | Limits" = (), in_row_space: bool = False) -> Problem:
        """Return the problem of choosing n rows, or with no n, as many as is best within the constraints."""
        if n is None:
            return of_any_size(self.problem(1, (), in_row_space), constraints)
        if in_row_space:
            problem = self._in_ridge_units(n)
        else:
            parts = [Problem.of(each.pool, n, self.criterion, each.G, repeats=self.repeats) for each in self.scenarios]
            if len(self.X) or self.matrix.ridge:
                parts = [replace(part, known=each.known) for part, each in zip(parts, self.scenarios, strict=True)]
            problem = Problem.across(Pool.scenarios([part.pool for part in parts]), parts)
        return problem.without(np.sort(self.used), self.unavailable).under(constraints)

    def _in_ridge_units(self, n: int) -> Problem:
        """Return the problem for the coefficients on which the ridge is the same."""
        k = len(self.model.theta)
        S = self.model.family.parameter_map(self.matrix.standardiser) if self.table.standardize else np.eye(k)
        P, G = np.linalg.inv(S).astype(np.float64), None if self.G is None or np.array_equal(self.G, S) else self.G
        pool = Pool(transform(self.pool.take(np.arange(len(self.pool))), P))
        pool.traits = replace(pool.traits, labels=self.pool.traits.labels)
        prior, in_hand = (
            Ridge(self.matrix.ridge, self.table.ridge_root.diagonal() > 0),
            flat(self.model.factors(self.X)) @ P,
        )
        return Problem.of(pool, n, self.criterion, None if G is None else G @ P, prior, None, self.repeats, in_hand)

    def importance(self) -> "partial[Floats]":
        """Return √φ at the whole table's information, as a function of X. Its mean square over the table is 1."""
        return partial(importance, [(each.model, each.sensitivity_matrix) for each in self.scenarios])

    @cached_property
    def sensitivity_matrix(self) -> Floats:
        return self.table.sensitivity_matrix(self.criterion, self.G)

    @cached_property
    def census(self) -> Floats:
        """The part of each variance, at a dispersion of 1, that a fit about the table leaves out."""
        is_left_out = self.about_table and self.caps is None
        return self.table.inverse().diagonal() if is_left_out else np.zeros(len(self.model.theta))

    def standard_errors(self, *roots: Floats) -> pd.Series:
        """Return the forecast for the labelled rows and information with these roots. inf where none is possible."""
        P = self.model.family.parameter_map(self.matrix.whitener)
        _, singular, Vt = np.linalg.svd(triangular_root(self.known, *roots) @ P)
        seen, directions = singular > 1e-9 * singular[0], P @ Vt.T
        blind = np.linalg.norm(directions[:, ~seen], axis=1) > 1e-6 * np.linalg.norm(P, axis=1)
        variances = np.square(directions[:, seen] / singular[seen]).sum(axis=1)
        variances = np.maximum(variances - self.census, 0.0)
        return pd.Series(np.sqrt(self.model.dispersion * np.where(blind, np.inf, variances)), self.model.names)

    def random_errors(self, n: float) -> pd.Series:
        """Return the forecast if n more rows are drawn uniformly at random."""
        return self.standard_errors(math.sqrt(n) * self.table.average)
