"""Estimating a model from the labelled rows, by weighted maximum likelihood."""

from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError, counted, listing
from cvxbmal.core.linalg.information import triangular_root
from cvxbmal.core.linalg.rank import independent_in_order
from cvxbmal.core.pools.pool import MOST_PARAMETERS
from cvxbmal.core.wide import MOST_DIMENSIONS
from cvxbmal.models.likelihood import Maximum, maximise
from cvxbmal.study.fitting.model import Model, blank_model
from cvxbmal.study.fitting.separation import separating_levels, separating_terms
from cvxbmal.study.matrix.model_matrix import ModelMatrix
from cvxbmal.study.sample.costly import Costly
from cvxbmal.study.sample.sample import Sample

_PRIOR_SD = 2.5
PENALTY = f"a normal prior, with standard deviation {_PRIOR_SD} on each standardised coefficient"


class NoEstimateError(InputError):
    """The labelled rows give no finite estimate. The message is `cause`, then the remedy."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause}: {remedy}")
        self.cause, self.remedy = cause, remedy

    def after(self, sentence: str) -> "NoEstimateError":
        return NoEstimateError(f"{sentence} {self.cause}", self.remedy)


def estimate(
    sample: Sample, weights: Floats, penalised: bool = False, standardize: bool = True
) -> tuple[Model, Maximum]:
    """Return the model at its maximum likelihood. The `Maximum` is for the whitened matrix."""
    matrix, response, data, (y, levels) = sample.matrix, sample.response, sample.labelled, sample.coded
    family, counts = response.family(len(levels)), weights > 0
    if sample.costly is not None:
        _require_seen(sample, sample.costly)
    if family.is_local and np.ptp(y[counts]) == 0 and (response.name != "poisson" or not y[counts].any()):
        raise NoEstimateError(
            f"All {counted(len(y), 'labelled row')} have the same response, so they cannot estimate the model",
            "label a larger pilot, with pilot() or select --pilot."
            if len(y) < matrix.n_usable
            else "check the column of responses.",
        )
    X, parameters = matrix.whitened(data.X), family.parameters(matrix.names, levels)
    P = family.parameter_map(matrix.whitener)
    if len(parameters) > (most := MOST_DIMENSIONS if matrix.ridge else MOST_PARAMETERS):
        raise InputError(f"The model has {len(parameters):,} parameters, and the limit is {most:,}: trim it.")
    penalty = None
    if penalised or matrix.ridge:
        scales = np.hypot(penalised * _prior_scales(matrix) / _PRIOR_SD, matrix.ridge_roots(standardize))
        root = scales[[column for _, column in parameters], None] * P
        penalty = root.T @ root
    else:
        _require_identified(matrix, family.terms(data.X[counts]))
    found = maximise(family, X, y, weights / weights.mean(), penalty)
    if found is None:
        ways = ["label more rows"] * (len(y) < matrix.n_usable)
        if clauses := separating_levels(matrix, response, data.X[counts], y[counts], levels):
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


def model_for_planning(
    sample: Sample, weights: Floats, needs_coefficients: bool = False, standardize: bool = True
) -> tuple[Model | None, list[str]]:
    """Return the model to choose rows at, with any notes. It is None if it needs coefficients and nothing is labelled.

    A model whose information depends on its coefficients always needs them. One with costly predictors needs a fit.
    """
    blank = blank_model(sample)
    needed = needs_coefficients or blank.family.is_local or sample.costly is not None
    if not sample.rounds:
        return None if needed else blank, []
    try:
        model, notes = estimate(sample, weights, False, standardize)[0], []
    except NoEstimateError as error:
        if not needed:
            return blank, []
        try:
            if not blank.family.is_local:
                raise
            model = estimate(sample, weights, True, standardize)[0]
        except NoEstimateError:
            if sample.costly is None:
                raise
            return None, []
        notes = [f"{error.cause}. The batch was designed at a penalised fit ({PENALTY})."]
    return model if model.dispersion > 0 else replace(model, dispersion=blank.dispersion or 1.0), notes


def _require_seen(sample: Sample, costly: Costly) -> None:
    """A mean can do without a group, but not without all but one."""
    name, (y, levels), remedy = sample.response.name, sample.coded, "label another batch"
    unseen = costly.unseen(sample.matrix, sample.labelled.rows)
    if unseen and (name != "mean" or len(sample.matrix.names) == 1):
        raise NoEstimateError(
            f"No label has shown {listing(unseen)} yet, so the model cannot be fitted",
            f"{remedy}, or leave out of the model what does not occur.",
        )
    if name == "multinomial" and (absent := [repr(each) for code, each in enumerate(levels) if code not in y]):
        raise NoEstimateError(f"No labelled row has the response {listing(absent)} yet", f"{remedy}.")


def _require_identified(matrix: ModelMatrix, X: Floats) -> None:
    kept = independent_in_order(triangular_root(X))
    if len(kept) < X.shape[1]:
        lost = listing([repr(name) for j, name in enumerate(matrix.names) if j not in kept], most=4)
        raise NoEstimateError(
            f"The {counted(len(X), 'labelled row')} say{'s' * (len(X) == 1)} nothing about {lost}",
            "label another batch, which will cover what is missing, or drop that from the model.",
        )


def _prior_scales(matrix: ModelMatrix) -> Floats:
    """Return the change in each term that the prior is about: 1 for a 0/1 term, else one standard deviation."""
    scales = matrix.standardiser.diagonal().copy()
    if matrix.has_intercept:
        scales[np.isclose(np.square(matrix.root).sum(axis=0), matrix.root[0], rtol=1e-9, atol=0)] = 1.0
        scales[0] = 0.0
    return scales
