"""From a study's labels to its `Fit`: the estimate, its uncertainty and its notes, put together."""

import numpy as np
import pandas as pd

from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.estimation import notes
from cvxbmal.study.estimation.fit import Fit
from cvxbmal.study.estimation.fitting import Model, NoEstimateError, estimate
from cvxbmal.study.estimation.uncertainty import disagreement, uncertainty_of
from cvxbmal.study.state import State


def fitted(state: State, monitor: Monitor, penalised: bool = False) -> tuple[Fit, Model]:
    matrix, outcome, data = state.matrix, state.outcome, state.data
    if not state.rounds:
        raise InputError("No row has a response yet: label a batch first.")
    if penalised and not outcome.family().is_local:
        raise InputError(f"A penalty is the remedy for separation, which a {outcome.name} model cannot have.")
    weights = state.weights(monitor)
    model, found = estimate(matrix, outcome, data, weights, penalised)
    if np.isnan(model.dispersion):
        raise NoEstimateError(f"{len(data.rows)} rows leave no residuals to measure error by", "label more.")
    kinds = np.repeat([each.draw.kind for each in state.rounds], [len(each.rows) for each in state.rounds])
    testable = not state.is_weighted and not penalised and {"pilot", "optimal"} <= set(kinds)
    p_value = disagreement(found, kinds == "pilot") if testable else None
    spread = uncertainty_of(found, model.family.parameter_map(matrix.whitener), state.is_weighted)
    said = [*notes.about_estimate(found, penalised, p_value), *notes.about_labels(state.rounds, data, outcome)]
    fit = Fit(
        coefficients=pd.Series(model.theta, model.names),
        standard_errors=pd.Series(np.sqrt(spread.covariance.diagonal()), model.names),
        covariance=pd.DataFrame(spread.covariance, model.names, model.names),
        n=int(np.count_nonzero(weights)),
        weighted=state.is_weighted,
        disagreement=p_value,
        notes=tuple(said),
        _freedom=spread.freedom,
    )
    return fit, model
