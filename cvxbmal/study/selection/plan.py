"""The design problem of one round: a model at known coefficients, on the rows that are still unlabelled."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.kiefer import Criterion, parse_criterion
from cvxbmal.core.criteria.whitening import whitening_maps
from cvxbmal.core.errors import InputError
from cvxbmal.core.feasible.limits import Constraints, Limits
from cvxbmal.core.linalg.information import flat, guide_for, information, sensitivity, transform, triangular_root
from cvxbmal.core.linalg.rank import RowSpace
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.mapped import MappedPool
from cvxbmal.core.pools.pool import Pool
from cvxbmal.core.pools.scans import pool_root
from cvxbmal.core.problem import Problem, caps_of
from cvxbmal.core.survey import target_rank
from cvxbmal.core.wide import Ridge
from cvxbmal.models.cumulative import Cumulative
from cvxbmal.study.estimation.fitting import Model
from cvxbmal.study.matrix.model_matrix import ModelMatrix


@dataclass(frozen=True, eq=False)
class Plan:
    """A model at known coefficients, with what is to be estimated and what is labelled already.

    Attributes:
        X: The model matrix of the labelled rows, and of any runs from outside the table.
        used: The position of each use of a row so far.
        standardize: Whether any ridge is on the standardised terms.
        repeats: The most uses of each row, those so far included.
        guesses: Models, each with its G, to design for all at once. `model` is then their centre, for forecasts.
    """

    matrix: ModelMatrix
    model: Model
    X: Floats
    used: Ints
    monitor: Monitor
    criterion: str | float = "D"
    G: Floats | None = None
    standardize: bool = True
    repeats: Any = 1
    guesses: tuple[tuple[Model, Floats | None], ...] = ()

    @cached_property
    def scenarios(self) -> list["Plan"]:
        return [replace(self, model=model, G=G, guesses=()) for model, G in self.guesses] or [self]

    @cached_property
    def caps(self) -> Floats | None:
        return caps_of(self.repeats, len(self.pool))

    @cached_property
    def unavailable(self) -> Ints:
        """The rows that are used up, or lack a predictor."""
        caps = self.caps
        spent = self.used if caps is None else np.flatnonzero(np.bincount(self.used, minlength=len(caps)) >= caps)
        return np.union1d(self.matrix.missing, spent)

    @cached_property
    def pool(self) -> Pool:
        return (
            MappedPool(self.matrix.pool, partial(_factors, self.model))
            if self.model.family.is_local
            else self.matrix.pool
        )

    def factors(self, X: Floats) -> Floats:
        return _factors(self.model, X)

    @cached_property
    def known(self) -> Floats:
        return triangular_root(flat(self.factors(self.X)), self._ridge_root)

    @property
    def _ridge_root(self) -> Floats:
        if not self.matrix.ridge:
            return np.zeros((0, len(self.model.theta)))
        return np.diag(self.matrix.ridge_roots(self.standardize)[[column for _, column in self.model.parameters]])

    @property
    def is_wide(self) -> bool:
        """Whether it has so few rows that it is solved faster in the space that they span."""
        n_rows, r, k = self.pool.shape
        return bool(self.matrix.ridge and not self.guesses) and (n_rows + len(self.X)) * r < k - 1

    def problem(self, n: int, constraints: "Constraints | Limits" = (), in_row_space: bool = False) -> Problem:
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
        S = self.model.family.parameter_map(self.matrix.standardiser) if self.standardize else np.eye(k)
        P, G = np.linalg.inv(S).astype(np.float64), None if self.G is None or np.array_equal(self.G, S) else self.G
        pool = Pool(transform(self.pool.take(np.arange(len(self.pool))), P))
        pool.traits = replace(pool.traits, labels=self.pool.traits.labels)
        prior, in_hand = Ridge(self.matrix.ridge, self._ridge_root.diagonal() > 0), flat(self.factors(self.X)) @ P
        return Problem.of(pool, n, self.criterion, None if G is None else G @ P, prior, None, self.repeats, in_hand)

    @cached_property
    def average(self) -> Floats:
        """A matrix whose Gram matrix is the mean information of a row."""
        known = self.pool.traits.root is not None
        guide = None if known else guide_for(flat(self.pool.take(self.pool.even_sample(1024))))
        return pool_root(self.pool, self.monitor, guide=guide) / math.sqrt(self.matrix.n_usable)

    def importance(self, criterion: str | float, G: Floats | None) -> "partial[Floats]":
        """Return √φ at the whole pool's information, as a function of X. Its mean square over the pool is 1."""
        aims = [
            (each.model, each.sensitivity_matrix(criterion, each.G if self.guesses else G)) for each in self.scenarios
        ]
        return partial(_importance, aims)

    def sensitivity_matrix(self, criterion: str | float, G: Floats | None) -> Floats:
        name, p = parse_criterion(criterion)
        average = (
            triangular_root(self.average, self._ridge_root / math.sqrt(self.matrix.n_usable))
            if self.matrix.ridge
            else self.average
        )
        space = RowSpace.of(average, self.pool.traits.precision)
        G = self.average if name == "I" else np.eye(len(self.model.theta)) if G is None else G
        if not space.contains(G):
            raise InputError("At these coefficients the table holds no information on part of the model: check them.")
        T = whitening_maps(average, space.columns)[0]
        B = Criterion.of(min(p, 8.0), G @ T, target_rank(G, p)).at(np.eye(space.rank)).B
        return T @ B

    def standard_errors(self, *roots: Floats) -> pd.Series:
        """Return the forecast for the labelled rows and information with these roots. inf where none is possible."""
        P = self.model.family.parameter_map(self.matrix.whitener)
        _, singular, Vt = np.linalg.svd(triangular_root(self.known, *roots) @ P)
        seen, directions = singular > 1e-9 * singular[0], P @ Vt.T
        blind = np.linalg.norm(directions[:, ~seen], axis=1) > 1e-6 * np.linalg.norm(P, axis=1)
        return self._series(np.where(blind, np.inf, np.square(directions[:, seen] / singular[seen]).sum(axis=1)))

    def random_errors(self, n: float) -> pd.Series:
        """Return the forecast if n more rows are drawn uniformly at random."""
        return self.standard_errors(math.sqrt(n) * self.average)

    def weighted_errors(self, X: Floats, weights: Floats, left: Floats | float = 1.0) -> pd.Series:
        """Return the forecast for a weighted fit to the rows X, of whose variance an assistant leaves these shares."""
        P = self.model.family.parameter_map(self.matrix.whitener)
        factors = transform(self.factors(X), P)
        bread = information(factors, weights)
        if self.matrix.ridge:
            bread += weights.mean() * information((self._ridge_root @ P)[:, None])
        if np.linalg.cond(bread) > 1e13:
            return self._series(np.full(len(P), np.inf))
        spread = P @ np.linalg.inv(bread)
        return self._series(
            np.vecdot(
                spread @ information(factors, weights**2 - weights * np.maximum(weights - 1, 0.0) * (1 - left)), spread
            )
        )

    def _series(self, variances: Floats) -> pd.Series:
        return pd.Series(np.sqrt(self.model.dispersion * variances), self.model.names)


def _factors(model: Model, X: Floats) -> Floats:
    factors = model.family.factors(model.theta, X) if len(X) else np.zeros((0, 1, len(model.theta)))
    if isinstance(model.family, Cumulative):  # a row that lacks a predictor is zero, and must say nothing
        factors[X[:, 0] == 0] = 0.0
    return factors


def _importance(aims: list[tuple[Model, Floats]], X: Floats) -> Floats:
    return np.sqrt(sum(sensitivity(_factors(model, X), B) for model, B in aims) / len(aims))
