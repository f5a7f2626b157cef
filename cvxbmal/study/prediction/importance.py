"""How much each row's label is expected to matter to a weighted fit, if the model holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.kiefer import PREDICTING, Criterion, parse_criterion
from cvxbmal.core.criteria.largest import LargestVariance
from cvxbmal.core.criteria.whitening import whitening_maps
from cvxbmal.core.errors import InputError
from cvxbmal.core.identification import SAMPLE_ROWS, target_rank
from cvxbmal.core.linalg.information import flat, guide_for, sensitivity, transform, triangular_root, weighted
from cvxbmal.core.linalg.rank import RowSpace
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.mapped import MappedPool
from cvxbmal.core.pools.pool import Pool
from cvxbmal.core.pools.scans import pool_root
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.matrix.model_matrix import ModelMatrix
from cvxbmal.study.prediction.imputation import Imputation

_BLOCK_ENTRIES = 1 << 21
# The stand-ins for costly predictors ignore the other terms, but they cover rare rows that a sample would miss.
_STAND_IN_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class TableInformation:
    """The information in a table's rows, at a model's coefficients.

    Attributes:
        standardize: Whether any ridge is on the standardised terms.
        imputation: What is expected of the costly predictors, if there are any.
    """

    matrix: ModelMatrix
    model: Model
    monitor: Monitor
    standardize: bool = True
    imputation: Imputation | None = None

    @cached_property
    def pool(self) -> Pool:
        plain = not self.model.family.is_local and len(self.model.theta) == self.matrix.width
        return self.matrix.pool if plain else MappedPool(self.matrix.pool, self.model.factors)

    @cached_property
    def average(self) -> Floats:
        """A matrix whose Gram matrix is the mean information of a row."""
        known = self.pool.traits.root is not None
        guide = None if known else guide_for(flat(self.pool.take(self.pool.even_sample(1024))))
        root = pool_root(self.pool, self.monitor, guide=guide) / math.sqrt(self.matrix.n_usable)
        if self.imputation is None:
            return root
        X, shares = self.imputation.typical_rows()
        imputed = weighted(self.model.factors(X), shares * (1 - _STAND_IN_SHARE))
        return triangular_root(imputed, math.sqrt(_STAND_IN_SHARE) * root)

    def importance(self, rows: Ints, X: Floats, B: Floats) -> Floats:
        if self.imputation is None:
            return importance([(self.model, B)], X)
        return np.sqrt(self.squared_influence(rows, X, B).sum(axis=0))

    def squared_influence(self, rows: Ints, X: Floats, inverse: Floats) -> Floats:
        """Return the expected square (J, m) of what each row's label would reveal, at a dispersion of 1."""
        if self.imputation is None:
            return squared_influence(self.model, X, inverse)
        return self.imputation.squared_influence(self.model, rows, inverse)

    @property
    def ridge_root(self) -> Floats:
        if not self.matrix.ridge:
            return np.zeros((0, len(self.model.theta)))
        return np.diag(self.matrix.ridge_roots(self.standardize)[[column for _, column in self.model.parameters]])

    def inverse(self, n: float | None = None, whitened: bool = False) -> Floats:
        """Return the inverse of the whole table's information. Any ridge weighs as it does beside n labels, or all.

        It is infinite if the table says nothing about some direction.
        """
        total, P = self.matrix.n_usable, self.model.family.parameter_map(self.matrix.whitener)
        root = triangular_root(self.average, self.ridge_root / math.sqrt(n or total)) @ P
        _, singular, Vt = np.linalg.svd(root)
        if len(singular) < len(P) or singular[-1] <= 1e-7 * singular[0]:
            return np.full(P.shape, np.inf)
        half = (Vt.T if whitened else P @ Vt.T) / singular
        return half @ half.T / total

    def sensitivity_matrix(self, criterion: str | float, G: Floats | None) -> Floats:
        """Return B such that φ_i = ‖F_i B‖² at the whole table's information. Its mean over the table is 1."""
        name, p = parse_criterion(criterion)
        average = self.average
        if self.matrix.ridge:
            average = triangular_root(average, self.ridge_root / math.sqrt(self.matrix.n_usable))
        space = RowSpace.of(average, self.pool.traits.precision)
        G = self.average if name in PREDICTING else np.eye(len(self.model.theta)) if G is None else G
        if not space.contains(G):
            raise InputError("At these coefficients the table holds no information on part of the model: check them.")
        T = whitening_maps(average, space.columns)[0]
        found = Criterion.of(min(p, 8.0), G @ T, target_rank(G, p))
        if name == "G":
            rows = self.pool.take(self.pool.even_sample(SAMPLE_ROWS))
            found = LargestVariance(found.p, flat(rows) @ T, r=rows.shape[1], rank=space.rank)
        return T @ found.at(np.eye(space.rank)).B


def importance(aims: Sequence[tuple[Model, Floats]], X: Floats) -> Floats:
    """Return √φ for rows of X, with φ averaged over models and their sensitivity matrices."""
    return np.sqrt(sum(sensitivity(model.factors(X), B) for model, B in aims) / len(aims))


def squared_influence(model: Model, X: Floats, inverse: Floats) -> Floats:
    """Return each row's expected squared influence (J, m) at a dispersion of 1, given J columns of H⁻¹."""
    step = max(1, _BLOCK_ENTRIES // model.factors(X[:1]).size)
    parts = (transform(model.factors(X[start : start + step]), inverse) for start in range(0, len(X), step))
    return np.hstack([np.square(part).sum(axis=1).T for part in parts])
