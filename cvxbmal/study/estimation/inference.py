"""From a study's labels to its `Fit`: the estimate, its uncertainty and its notes, put together."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy

from cvxbmal.core.arrays import TINY, Floats
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import information
from cvxbmal.core.monitor import Monitor
from cvxbmal.models.likelihood import Maximum
from cvxbmal.study.estimation import nonresponse, notes
from cvxbmal.study.estimation.clusters import Clustering, clustered
from cvxbmal.study.estimation.diagnostics import disagreement, is_heteroscedastic, is_overdispersed, rows_for_skewness
from cvxbmal.study.estimation.estimator import augmented
from cvxbmal.study.estimation.fit import Fit
from cvxbmal.study.estimation.influence import influence_of, is_nearly_constant
from cvxbmal.study.estimation.intervals import Uncertainty
from cvxbmal.study.estimation.predictions import Predictions
from cvxbmal.study.estimation.variance import Influence, uncertainty_of
from cvxbmal.study.estimation.weighting import design_of
from cvxbmal.study.fitting.likelihood import NoEstimateError, estimate
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.prediction.importance import TableInformation
from cvxbmal.study.prediction.imputation import imputation_of
from cvxbmal.study.sample.design import Design, is_design_based
from cvxbmal.study.sample.groups import groups_of
from cvxbmal.study.sample.sample import Sample

# Where the model's variance is in doubt, it gives way to a sandwich whose interval is wider by this factor.
_CLEARLY_WIDER = 1.05
# A group with fewer rows could have a larger spread than the others, and no test would see it.
_LEAST_TO_TEST = 20


@dataclass(frozen=True)
class Estimate:
    """A model with its uncertainty.

    Attributes:
        influence: What the uncertainty was found from, unless it is the model's own.
        gain: What assisting columns bought, in words, if they were used.
        clustering: What clusters did to the uncertainty, if they count.
    """

    model: Model
    uncertainty: Uncertainty
    influence: Influence | None = None
    gain: str | None = None
    clustering: Clustering | None = None


@dataclass(frozen=True)
class Inference:
    """A fit, with the estimate behind it. Its notes are its `warnings`, followed by any gain and other remarks."""

    fit: Fit
    estimate: Estimate
    predictions: Predictions
    warnings: tuple[str, ...]


def infer(
    whole: Sample, monitor: Monitor, penalised: bool = False, standardize: bool = True, by_chances: bool = False
) -> Inference:
    """With `by_chances`, the labels are weighted as they would be after a robust batch."""
    sample = whole.as_drawn()
    sample.require_labels("label a batch first")
    if penalised and not sample.response.family().is_local:
        raise InputError(f"A penalty is the remedy for separation, which a {sample.response.name} model cannot have.")
    design = design_of(sample, monitor, by_chances)
    try:
        model, found = estimate(sample, design.weights, penalised, standardize)
    except NoEstimateError as error:
        raise error if whole.growth is None else error.after(whole.growth) from None
    if np.isnan(model.dispersion):
        raise NoEstimateError(f"{len(design.weights)} rows leave no residuals to measure error by", "label more.")
    result = _unassisted(sample, design, found, TableInformation(sample.matrix, model, monitor, standardize))
    p_value = _disagreement(sample, design, found)
    warnings = [
        *notes.about_estimate(found, penalised, p_value),
        *notes.about_growth(whole, sample),
        *notes.about_design(sample, design),
        *notes.about_categories(sample),
        *notes.about_skewed_predictors(sample),
        *nonresponse.about_blanks(sample, design),
        *nonresponse.about_skipped(whole),
        *nonresponse.about_drawn_elsewhere(sample),
    ]
    if ridge := sample.matrix.ridge:
        warnings.insert(0, notes.about_ridge(found, ridge, standardize, result.influence is not None))
    if sample.assistant is not None or (sample.knows_responses and sample.n_unlabelled):
        if isinstance(helped := _assisted(sample, design, result, found), Estimate):
            result = helped
        else:
            unused = "assisting columns" if sample.costly is None else "unlabelled rows"
            warnings.append(f"The {unused} were not used, since {helped}.")
    if sample.clusters is not None and not is_design_based(sample, design):
        assert result.influence is not None
        uncertainty, clustering = clustered(sample, found, result.influence, result.uncertainty)
        result = replace(result, uncertainty=uncertainty, clustering=clustering)
        warnings += notes.about_clusters(clustering, model.names)
    remarks = notes.about_given(sample, design.is_weighted)
    if remarks and (sample.costly is not None or any("drawn at random" in note for note in warnings)):
        warnings, remarks = [*warnings, *remarks], []
    if found.penalty is None:
        warnings += notes.about_few_events(sample, design, found)
    if model.family.n_shares:
        result = replace(result, model=replace(result.model, theta=np.clip(result.model.theta.round(15), 0, 1)))
    names, covariance = model.names, result.uncertainty.covariance
    predictions = Predictions(whole, result.model, result.uncertainty)
    fit = Fit(
        coefficients=pd.Series(result.model.theta, names),
        standard_errors=pd.Series(np.sqrt(covariance.diagonal()), names),
        covariance=pd.DataFrame(covariance, names, names),
        n=int(np.count_nonzero(design.weights)),
        weighted=design.is_weighted or result.gain is not None,
        disagreement=p_value,
        notes=(*warnings, *filter(None, [result.gain]), *remarks),
        _uncertainty=result.uncertainty,
        _predictions=predictions,
    )
    return Inference(fit, result, predictions, tuple(warnings))


def inference_so_far(sample: Sample, monitor: Monitor, by_chances: bool = False) -> Inference | None:
    """Return None if there are no labels, or they give no estimate."""
    try:
        return infer(sample, monitor, by_chances=by_chances) if sample.rounds else None
    except NoEstimateError:
        return None


def _unassisted(sample: Sample, design: Design, found: Maximum, table: TableInformation) -> Estimate:
    """Return the estimate with the model's own covariance, unless the design or the responses rule that out."""
    model, family, matrix = table.model, found.family, sample.matrix
    P, spare = family.parameter_map(matrix.whitener), np.count_nonzero(design.weights) - found.effective_parameters

    def by_sandwich() -> Estimate:
        X, spread = matrix.whitened(sample.labelled.X), P @ np.linalg.inv(found.observed)
        influence = influence_of(found, X, sample.coded[0], found.theta, spread, matrix.n_usable)
        result = _by_influence(sample, model, influence, spare)
        if family.has_dispersion or is_overdispersed(found):
            return result
        # A link's scale already allows for few events.
        return replace(result, uncertainty=replace(result.uncertainty, freedom=np.inf))

    ruled_out = design.is_weighted or is_overdispersed(found) or sample.response.name == "mean"
    if ruled_out or sample.clusters is not None or is_design_based(sample, design):
        return by_sandwich()
    by_row = sample.is_about_table and not any(each.draw.repeats for each in sample.rounds)
    covariance = P @ (_less_census(found, table) if by_row else found.covariance()) @ P.T
    own = Estimate(model, Uncertainty(covariance, spare if family.has_dispersion else np.inf))
    if not (family.has_dispersion and _is_spread_in_doubt(sample, design, found, P)):
        return own
    other = by_sandwich()
    theirs, ours = (each.uncertainty.reaches(model.theta)[1] for each in (other, own))
    return other if np.any(theirs > _CLEARLY_WIDER * ours) else own


def _is_spread_in_doubt(sample: Sample, design: Design, found: Maximum, P: Floats) -> bool:
    """Whether one variance for all rows may fail: responses are nearly constant, or a random sample cannot show it."""
    if is_nearly_constant(sample.coded[0]):
        return True
    skewed = len(found.weights) < rows_for_skewness(found)
    small = (rows.sum() < _LEAST_TO_TEST for *_, rows in groups_of(sample.matrix, sample.labelled.X))
    return design.is_random and (is_heteroscedastic(found, P) or skewed or (not sample.matrix.ridge and any(small)))


def _by_influence(sample: Sample, model: Model, influence: Influence, spare: float) -> Estimate:
    influence, shares = replace(influence, about_table=sample.is_about_table), model.family.n_shares
    spare += len(model.theta) - len(sample.matrix.names) if shares else 0
    return Estimate(model, uncertainty_of(influence, max(spare, 1.0), bool(shares)), influence)


def _less_census(found: Maximum, table: TableInformation) -> Floats:
    """Return the whitened covariance about the table's own fit, if the model holds.

    The fit to all rows is efficient, so it is uncorrelated with the difference between the two fits (Hausman, 1978).
    """
    ours, census = np.linalg.inv(found.expected), table.inverse(whitened=True)
    values, vectors = scipy.linalg.eigh(np.where(np.isfinite(census), census, 0.0), ours)
    kept = ours @ (vectors * np.sqrt(np.maximum(1 - values, 0.0))) @ vectors.T
    return kept @ found.covariance() @ kept.T


def _assisted(sample: Sample, design: Design, plain: Estimate, found: Maximum) -> Estimate | str:
    """Return the assisted estimate, or why there is none."""
    if not sample.n_unlabelled:
        return "every row is labelled"
    if sample.matrix.ridge:
        return "the fit has a ridge"
    if not design.is_random:
        return "some labelled rows were not drawn at random, and have no chances to weight by. Use robust batches"
    if isinstance(imputation := imputation_of(sample, design, plain.model), str):
        return imputation
    if reason := imputation.useless:
        return reason
    if (solved := augmented(imputation, found)) is None:
        return "the assisted equations have no solution near the weighted fit"
    model, influence = solved
    result = _by_influence(sample, model, influence, len(influence.weights) - len(model.theta))
    alone = _by_influence(sample, model, replace(influence, errors=influence.whole, imputed=None), np.inf)
    worths = (_worth(sample, model, influence, each.uncertainty.covariance) for each in (result, alone))
    return replace(result, gain=notes.about_assistance(imputation, *worths))


def _worth(sample: Sample, model: Model, influence: Influence, covariance: Floats) -> float:
    """Return how many labels drawn uniformly at random, and fitted without assistance, would be as precise."""
    S, total = model.family.parameter_map(sample.matrix.standardiser), sample.matrix.n_usable
    census, ours = (
        np.trace(S @ each @ S.T) for each in (information(influence.whole[:, None], influence.weights), covariance)
    )
    return float(total * min(1.0, census / max(ours + census * sample.is_about_table, TINY)))


def _disagreement(sample: Sample, design: Design, found: Maximum) -> float | None:
    kinds = ["pilot" if each.is_random else each.draw.kind for each in sample.rounds]
    if (
        design.is_weighted
        or found.penalty is not None
        or sample.clusters is not None
        or not {"pilot", "optimal"} <= set(kinds)
    ):
        return None
    return disagreement(found, np.repeat(kinds, [len(each.rows) for each in sample.rounds]) == "pilot")
