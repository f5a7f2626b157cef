"""Fitting the labelled rows, and testing whether an optimal batch disagrees with the random ones."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy.special

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.core.criteria.kiefer import inverse_root
from cvxbmal.core.errors import InputError, counted, listing
from cvxbmal.core.linalg.information import information, triangular_root
from cvxbmal.core.linalg.rank import independent_in_order
from cvxbmal.core.pools.pool import MOST_PARAMETERS
from cvxbmal.models.family import Family
from cvxbmal.models.likelihood import Maximum, maximise
from cvxbmal.study.estimation.separation import separating_levels, separating_terms
from cvxbmal.study.matrix.model_matrix import Design
from cvxbmal.study.responses import Outcome
from cvxbmal.study.rounds import Round

ALARM_LEVEL = 0.05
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


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates in the table's own units. It prints as a table.

    Attributes:
        coefficients: A Series by term.
        standard_errors: The same.
        covariance: A DataFrame, by term both ways.
        n: How many labelled rows there were.
        weighted: Whether rows were weighted by how they were drawn, with sandwich errors, as after a robust batch.
        disagreement: After an optimal batch, the p-value for its agreeing with the random pilot. Else None.
        notes: What the user should know about it.
    """

    coefficients: pd.Series
    standard_errors: pd.Series
    covariance: pd.DataFrame
    n: int
    weighted: bool
    disagreement: float | None
    notes: tuple[str, ...]
    _freedom: float = field(default=np.inf)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals, as the columns `lower` and `upper`."""
        if not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        half = scipy.special.stdtrit(min(self._freedom, 1e12), (1 + level) / 2) * self.standard_errors
        return pd.DataFrame({"lower": self.coefficients - half, "upper": self.coefficients + half})

    def __repr__(self) -> str:
        table = pd.DataFrame({"estimate": self.coefficients, "std. error": self.standard_errors})
        ends = self.intervals().set_axis(["95% lower", "95% upper"], axis=1)
        return pd.concat([table, ends], axis=1).to_string(float_format="{:.5g}".format)


def estimate(design: Design, outcome: Outcome, data: Round, weights: Floats, penalised: bool) -> tuple[Model, Maximum]:
    """Return the model at its maximum likelihood. The `Maximum` is for the whitened matrix."""
    y, levels = outcome.coded(data.values, data.rows)
    family, counts = outcome.family(len(levels)), weights > 0
    if family.is_local and np.ptp(y[counts]) == 0 and (outcome.name != "poisson" or not y[counts].any()):
        raise NoEstimateError(
            f"All {counted(len(y), 'labelled row')} have the same response, so they cannot estimate the model",
            "label a larger pilot, with pilot() or select --pilot."
            if len(y) < design.n_usable
            else "check the column of responses.",
        )
    X, parameters = data.X @ design.whitener, family.parameters(design.names, levels)
    P = family.parameter_map(design.whitener)
    if len(parameters) > MOST_PARAMETERS:
        raise InputError(
            f"The model has {len(parameters):,} parameters, and the limit is {MOST_PARAMETERS:,}: trim it."
        )
    penalty = None
    if penalised:
        root = _prior_scales(design)[[column for _, column in parameters], None] / _PRIOR_SD * P
        penalty = root.T @ root
    else:
        _require_identified(design, data.X[counts])
    found = maximise(family, X, y, weights / weights.mean(), penalty)
    if found is None:
        ways = ["label more rows"] * (len(y) < design.n_usable)
        if clauses := separating_levels(design, outcome, data.X[counts], y[counts], levels):
            detail, ways = f" ({listing(clauses, most=3)})", [*ways, "merge that level with another"]
        else:
            terms = separating_terms(design, family, X, y, weights / weights.mean(), [name for name, _ in parameters])
            detail = f" (above all {listing(terms, most=4)})" if terms else ""
        ways += ["drop the term", *["ask for a penalised fit (penalize)"] * (not penalised)]
        raise NoEstimateError(
            f"The predictors separate the responses perfectly{detail}, so some coefficients would be infinite",
            f"{', '.join(ways[:-1])}, or {ways[-1]}." if ways[1:] else f"{ways[0]}.",
        )
    return Model(family, parameters, P @ found.theta, found.dispersion), found


def _require_identified(design: Design, X: Floats) -> None:
    kept = independent_in_order(triangular_root(X))
    if len(kept) < X.shape[1]:
        lost = listing([repr(name) for j, name in enumerate(design.names) if j not in kept], most=4)
        raise NoEstimateError(
            f"The {counted(len(X), 'labelled row')} say nothing about {lost}",
            "label another batch, which will cover what is missing, or drop that from the model.",
        )


def _prior_scales(design: Design) -> Floats:
    """Return the change in each term that the prior is about: 1 for a 0/1 term, else one standard deviation."""
    scales = design.standardiser.diagonal().copy()
    if design.has_intercept:
        scales[np.isclose(np.square(design.root).sum(axis=0), design.root[0], rtol=1e-9, atol=0)] = 1.0
        scales[0] = 0.0
    return scales


def disagreement(found: Maximum, pilot: Bools) -> float | None:
    """Return the p-value of a score test that the pilot's rows share the coefficients of the combined fit.

    In coordinates where all the information is I and the pilot's is Λ, the pilot's score has variance Λ − Λ².
    """
    whitener = inverse_root(found.expected)
    if whitener is None or not found.dispersion > 0:
        return None
    shares, vectors = np.linalg.eigh(whitener.T @ information(found.factors[pilot]) @ whitener)
    variances, score = shares * (1 - shares), found.scores[pilot].sum(axis=0) @ whitener @ vectors
    used = variances > 1e-6
    statistic = (score[used] ** 2 / variances[used]).sum() / found.dispersion
    return float(scipy.special.chdtrc(used.sum(), statistic)) if used.any() else None
