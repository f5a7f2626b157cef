"""From a study's labels to its `Fit`: the estimate, its uncertainty and its notes, put together."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.models.likelihood import Maximum
from cvxbmal.study.assist.estimator import assisted
from cvxbmal.study.estimation import notes
from cvxbmal.study.estimation.fit import Fit
from cvxbmal.study.estimation.fitting import Model, NoEstimateError, estimate
from cvxbmal.study.estimation.uncertainty import Uncertainty, disagreement, uncertainty_of
from cvxbmal.study.state import State


class Fitted(NamedTuple):
    """A fit, with its model. Its notes are its `warnings`, followed by the `gains` from any assisting columns."""

    fit: Fit
    model: Model
    warnings: list[str]
    gains: list[str]


def fitted(state: State, monitor: Monitor, penalised: bool = False, standardize: bool = True) -> Fitted:
    matrix, outcome, data = state.matrix, state.outcome, state.data
    if not state.rounds:
        raise InputError("No row has a response yet: label a batch first.")
    if penalised and not outcome.family().is_local:
        raise InputError(f"A penalty is the remedy for separation, which a {outcome.name} model cannot have.")
    weights = state.weights(monitor)
    model, found = estimate(matrix, outcome, data, weights, penalised, standardize)
    if np.isnan(model.dispersion):
        raise NoEstimateError(f"{len(data.rows)} rows leave no residuals to measure error by", "label more.")
    kinds = np.repeat([each.draw.kind for each in state.rounds], [len(each.rows) for each in state.rounds])
    testable = not state.is_weighted and found.penalty is None and {"pilot", "optimal"} <= set(kinds)
    p_value = disagreement(found, kinds == "pilot") if testable else None
    spread = uncertainty_of(found, model.family.parameter_map(matrix.whitener), state.is_weighted)
    said = [*notes.about_estimate(found, penalised, p_value), *notes.about_labels(state.rounds, data, outcome)]
    if matrix.ridge:
        said.insert(0, notes.about_ridge(found, matrix.ridge, standardize, state.is_weighted))
    gains: list[str] = []
    if state.assistant is not None:
        model, spread = _with_assistance(state, model, found, spread, weights, said, gains)
    fit = Fit(
        coefficients=pd.Series(model.theta, model.names),
        standard_errors=pd.Series(np.sqrt(spread.covariance.diagonal()), model.names),
        covariance=pd.DataFrame(spread.covariance, model.names, model.names),
        n=int(np.count_nonzero(weights)),
        weighted=state.is_weighted or bool(gains),
        disagreement=p_value,
        notes=(*said, *gains),
        _freedom=spread.freedom,
    )
    return Fitted(fit, model, said, gains)


def _with_assistance(
    state: State, model: Model, found: Maximum, spread: Uncertainty, weights: Floats, said: list[str], gains: list[str]
) -> tuple[Model, Uncertainty]:
    """Return the assisted estimate, or else the one given, with the reason."""
    if len(weights) == state.matrix.n_usable:
        why = "every row is labelled"
    elif state.matrix.ridge:
        why = "the fit has a ridge"
    elif not state.is_sampled:
        why = "some labelled rows were not drawn at random, and have no chances to weight by. Use robust batches"
    elif isinstance(predictor := state.predictor(model, weights), str):
        why = predictor
    elif not predictor.shares.any():
        why = "the labels do not show that they predict the response better than the model does"
    elif (result := assisted(predictor, found)) is None:
        why = "the assisted equations have no solution near the weighted fit"
    else:
        gains.append(notes.about_assistance(predictor, result))
        return result.model, result.uncertainty
    said.append(f"The assisting columns were not used, since {why}.")
    return model, spread
