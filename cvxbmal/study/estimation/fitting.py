"""Estimating a model from the labelled rows, by weighted maximum likelihood."""

from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError, counted, listing
from cvxbmal.core.linalg.information import triangular_root
from cvxbmal.core.linalg.rank import independent_in_order
from cvxbmal.core.pools.pool import MOST_PARAMETERS
from cvxbmal.core.wide import MOST_DIMENSIONS
from cvxbmal.models.family import Family
from cvxbmal.models.likelihood import Maximum, maximise
from cvxbmal.study.estimation.separation import separating_levels, separating_terms
from cvxbmal.study.matrix.model_matrix import ModelMatrix
from cvxbmal.study.responses import Outcome
from cvxbmal.study.rounds import Round

_PRIOR_SD = 2.5
PENALTY = f"a normal prior, with standard deviation {_PRIOR_SD} on each standardised coefficient"


class NoEstimateError(InputError):
    """The labelled rows give no finite estimate. The message is `cause`, then the remedy."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause}: {remedy}")
        self.cause = cause


@dataclass(frozen=True)
class Model:
    """A family with coefficients θ in the user's units. `parameters` gives each one's name and column of X."""

    family: Family
    parameters: list[tuple[str, int]]
    theta: Floats
    dispersion: float = 1.0

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.parameters]


def estimate(
    matrix: ModelMatrix, outcome: Outcome, data: Round, weights: Floats, penalised: bool, standardize: bool = True
) -> tuple[Model, Maximum]:
    """Return the model at its maximum likelihood. The `Maximum` is for the whitened matrix."""
    y, levels = outcome.coded(data.values, data.rows)
    family, counts = outcome.family(len(levels)), weights > 0
    if family.is_local and np.ptp(y[counts]) == 0 and (outcome.name != "poisson" or not y[counts].any()):
        raise NoEstimateError(
            f"All {counted(len(y), 'labelled row')} have the same response, so they cannot estimate the model",
            "label a larger pilot, with pilot() or select --pilot."
            if len(y) < matrix.n_usable
            else "check the column of responses.",
        )
    X, parameters = data.X @ matrix.whitener, family.parameters(matrix.names, levels)
    P = family.parameter_map(matrix.whitener)
    if len(parameters) > (most := MOST_DIMENSIONS if matrix.ridge else MOST_PARAMETERS):
        raise InputError(f"The model has {len(parameters):,} parameters, and the limit is {most:,}: trim it.")
    penalty = None
    if penalised or matrix.ridge:
        scales = np.hypot(penalised * _prior_scales(matrix) / _PRIOR_SD, matrix.ridge_roots(standardize))
        root = scales[[column for _, column in parameters], None] * P
        penalty = root.T @ root
    else:
        _require_identified(matrix, data.X[counts])
    found = maximise(family, X, y, weights / weights.mean(), penalty)
    if found is None:
        ways = ["label more rows"] * (len(y) < matrix.n_usable)
        if clauses := separating_levels(matrix, outcome, data.X[counts], y[counts], levels):
            detail, ways = f" ({listing(clauses, most=3)})", [*ways, "merge that level with another"]
        else:
            terms = separating_terms(matrix, family, X, y, weights / weights.mean(), [name for name, _ in parameters])
            detail = f" (above all {listing(terms, most=4)})" if terms else ""
        ways += ["drop the term", *["ask for a penalised fit (penalize)"] * (not penalised)]
        raise NoEstimateError(
            f"The predictors separate the responses perfectly{detail}, so some coefficients would be infinite",
            f"{', '.join(ways[:-1])}, or {ways[-1]}." if ways[1:] else f"{ways[0]}.",
        )
    return Model(family, parameters, P @ found.theta, found.dispersion), found


def _require_identified(matrix: ModelMatrix, X: Floats) -> None:
    kept = independent_in_order(triangular_root(X))
    if len(kept) < X.shape[1]:
        lost = listing([repr(name) for j, name in enumerate(matrix.names) if j not in kept], most=4)
        raise NoEstimateError(
            f"The {counted(len(X), 'labelled row')} say nothing about {lost}",
            "label another batch, which will cover what is missing, or drop that from the model.",
        )


def _prior_scales(matrix: ModelMatrix) -> Floats:
    """Return the change in each term that the prior is about: 1 for a 0/1 term, else one standard deviation."""
    scales = matrix.standardiser.diagonal().copy()
    if matrix.has_intercept:
        scales[np.isclose(np.square(matrix.root).sum(axis=0), matrix.root[0], rtol=1e-9, atol=0)] = 1.0
        scales[0] = 0.0
    return scales
