"""From a study's labels to its `Fit`: the estimate, its uncertainty and its notes, put together."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import information
from cvxbmal.core.monitor import Monitor
from cvxbmal.models.likelihood import Maximum
from cvxbmal.study.estimation import nonresponse, notes
from cvxbmal.study.estimation.diagnostics import disagreement, is_heteroscedastic, is_overdispersed
from cvxbmal.study.estimation.estimator import augmented
from cvxbmal.study.estimation.fit import Fit
from cvxbmal.study.estimation.influence import influence_of, is_nearly_constant
from cvxbmal.study.estimation.variance import Influence, Uncertainty, uncertainty_of
from cvxbmal.study.estimation.weighting import design_of
from cvxbmal.study.fitting.likelihood import NoEstimateError, estimate
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.prediction.predictor import predictor_of
from cvxbmal.study.sample.design import Design
from cvxbmal.study.sample.sample import Sample

# Where the model's variance is in doubt, it gives way to a sandwich that is larger by this factor.
_CLEARLY_LARGER = 1.1


@dataclass(frozen=True)
class Estimate:
    """A model with its uncertainty.

    Attributes:
        influence: What the uncertainty was found from, unless it is the model's own.
        gain: What assisting columns bought, in words, if they were used.
    """

    model: Model
    uncertainty: Uncertainty
    influence: Influence | None = None
    gain: str | None = None


@dataclass(frozen=True)
class Inference:
    """A fit, with the estimate behind it. Its notes are its `warnings`, followed by any gain from assistance."""

    fit: Fit
    estimate: Estimate
    warnings: tuple[str, ...]


def infer(sample: Sample, monitor: Monitor, penalised: bool = False, standardize: bool = True) -> Inference:
    if not sample.rounds:
        raise InputError("No row has a response yet: label a batch first.")
    if penalised and not sample.response.family().is_local:
        raise InputError(f"A penalty is the remedy for separation, which a {sample.response.name} model cannot have.")
    design = design_of(sample, monitor)
    model, found = estimate(sample, design.weights, penalised, standardize)
    if np.isnan(model.dispersion):
        raise NoEstimateError(f"{len(design.weights)} rows leave no residuals to measure error by", "label more.")
    result, p_value = _unassisted(sample, design, model, found), _disagreement(sample, design, found)
    warnings = [
        *notes.about_estimate(found, penalised, p_value),
        *notes.about_design(sample, design),
        *notes.about_categories(sample),
        *nonresponse.about_blanks(sample, design),
        *nonresponse.about_skipped(sample),
    ]
    if ridge := sample.matrix.ridge:
        warnings.insert(0, notes.about_ridge(found, ridge, standardize, result.influence is not None))
    if sample.assistant is not None:
        if isinstance(helped := _assisted(sample, design, result, found), Estimate):
            result = helped
        else:
            warnings.append(f"The assisting columns were not used, since {helped}.")
    if found.penalty is None:
        warnings += notes.about_few_events(sample, design)
    names, covariance = model.names, result.uncertainty.covariance
    fit = Fit(
        coefficients=pd.Series(result.model.theta, names),
        standard_errors=pd.Series(np.sqrt(covariance.diagonal()), names),
        covariance=pd.DataFrame(covariance, names, names),
        n=int(np.count_nonzero(design.weights)),
        weighted=design.is_weighted or result.gain is not None,
        disagreement=p_value,
        notes=(*warnings, *filter(None, [result.gain])),
        _freedom=result.uncertainty.freedom,
    )
    return Inference(fit, result, tuple(warnings))


def _unassisted(sample: Sample, design: Design, model: Model, found: Maximum) -> Estimate:
    """Return the estimate with the model's own covariance, unless the design or the responses rule that out."""
    family, matrix, y = model.family, sample.matrix, sample.coded[0]
    P, spare = family.parameter_map(matrix.whitener), np.count_nonzero(design.weights) - found.effective_parameters
    own = Estimate(model, Uncertainty(P @ found.covariance() @ P.T, spare if family.has_dispersion else np.inf))
    ruled_out = design.is_weighted or is_overdispersed(found)
    in_doubt = family.has_dispersion and (is_nearly_constant(y) or (design.is_random and is_heteroscedastic(found, P)))
    if not (ruled_out or in_doubt):
        return own
    spread = P @ np.linalg.inv(found.observed)
    influence = influence_of(found, sample.labelled.X @ matrix.whitener, y, found.theta, spread, matrix.n_usable)
    uncertainty = uncertainty_of(influence, max(spare, 1.0))
    if not (family.has_dispersion or is_overdispersed(found)):  # a link's scale already allows for few events
        uncertainty = replace(uncertainty, freedom=np.inf)
    larger = uncertainty.covariance.diagonal() > _CLEARLY_LARGER * own.uncertainty.covariance.diagonal()
    return Estimate(model, uncertainty, influence) if ruled_out or larger.any() else own


def _assisted(sample: Sample, design: Design, plain: Estimate, found: Maximum) -> Estimate | str:
    """Return the assisted estimate, or why there is none."""
    if not sample.n_unlabelled:
        return "every row is labelled"
    if sample.matrix.ridge:
        return "the fit has a ridge"
    if not design.is_random:
        return "some labelled rows were not drawn at random, and have no chances to weight by. Use robust batches"
    if isinstance(predictor := predictor_of(sample, design, plain.model), str):
        return predictor
    if not predictor.shares.any():
        return "the labels do not show that they predict the response better than the model does"
    if (solved := augmented(predictor, found)) is None:
        return "the assisted equations have no solution near the weighted fit"
    model, influence = solved
    spare = max(len(influence.weights) - len(model.theta), 1)
    uncertainty = uncertainty_of(influence, spare)
    alone = information(influence.whole[:, None], influence.weights**2)
    worths = (_worth(sample, model, influence, each) for each in (uncertainty.covariance, alone))
    return Estimate(model, uncertainty, influence, notes.about_assistance(predictor, *worths))


def _worth(sample: Sample, model: Model, influence: Influence, covariance: Floats) -> float:
    """Return how many labels drawn uniformly at random, and fitted without assistance, would be as precise."""
    S, total = model.family.parameter_map(sample.matrix.standardiser), sample.matrix.n_usable
    census = information(influence.whole[:, None], influence.weights)
    return float(total * min(1.0, np.trace(S @ census @ S.T) / max(np.trace(S @ covariance @ S.T), 1e-300)))


def _disagreement(sample: Sample, design: Design, found: Maximum) -> float | None:
    kinds = [each.draw.kind for each in sample.rounds]
    if design.is_weighted or found.penalty is not None or not {"pilot", "optimal"} <= set(kinds):
        return None
    return disagreement(found, np.repeat(kinds, [len(each.rows) for each in sample.rounds]) == "pilot")
