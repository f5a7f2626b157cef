"""From a request to its plan: the coefficients to design at, whether fitted, given, or many guesses at once."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import psd_roots
from cvxbmal.core.monitor import Monitor
from cvxbmal.models.means import Means
from cvxbmal.models.named import BINARY_LINKS
from cvxbmal.study.estimation.estimator import working_table
from cvxbmal.study.estimation.inference import infer
from cvxbmal.study.estimation.weighting import design_of
from cvxbmal.study.fitting.likelihood import NoEstimateError, model_for_planning
from cvxbmal.study.fitting.model import Model, blank_model
from cvxbmal.study.fitting.targets import guessed, target_of, wanted_parameters
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.request import Request

# So many guesses are drawn, in mirrored pairs. More cost time in proportion, and change the batch little.
_DRAWS = 40
_LEAST_SPARE = 5


def plan_for(sample: Sample, request: Request, monitor: Monitor) -> Plan | None:
    """Return the next round's plan, or None for a pilot that needs coefficients to have one."""
    blank, target, standardize = blank_model(sample), request.target, request.standardize
    if sample.costly is not None:
        _require_possible(sample, request)
    guesses, design = _rows_of(request.coefficients, blank.names), None
    if request.kind == "pilot" and (blank.family.is_local or sample.costly is not None):
        model, notes = None, list[str]()
    elif request.coefficients is None:
        design = design_of(sample, monitor)
        model, notes = model_for_planning(sample, design.weights, callable(target), standardize)
    else:
        model, notes = _given(sample, request.coefficients if guesses is None else guesses.mean(axis=0)), []
    model, assumed = _before_labels(sample, request, model)
    notes += assumed
    if model is None:
        if not (callable(target) or sample.response.is_categorical or sample.costly is not None):
            wanted_parameters(sample.matrix, blank, target)  # a typo should not wait a round
        return None

    table = working_table(sample, design, model, monitor, standardize)
    model, models = table.model, []
    if (guesses is not None or request.uncertain) and not (model.family.is_local or callable(target)):
        notes.append(f"The best rows for a {sample.response.name} model do not depend on its coefficients.")
    elif guesses is not None:
        models = [_given(sample, theta, "each row of coefficients") for theta in guesses]
    elif request.uncertain and request.margin is not None and request.kind == "optimal":
        notes.append("A margin allows for the uncertainty of any fit so far already, so uncertain changes nothing.")
    elif request.uncertain:
        models = [replace(model, theta=theta) for theta in _drawn(sample, model, request, monitor)]
        notes.append(f"The batch is for {len(models)} guesses at the coefficients, drawn from the fit's uncertainty.")

    def aim(model: Model) -> Floats | None:
        return target_of(sample.matrix, model, request.criterion, target, standardize)

    labelled = sample.labelled
    return Plan(
        table,
        labelled.X if request.existing is None else np.vstack([labelled.X, request.existing]),
        labelled.rows,
        request.criterion,
        aim(model),
        request.repeats,
        tuple((each, aim(each)) for each in models),
        tuple(notes),
        sample.is_about_table,
    )


def _require_possible(sample: Sample, request: Request) -> None:
    """Refuse what a study with costly predictors cannot do."""
    if request.kind == "optimal" and sample.response.name != "mean":
        sample.require_known_predictors()
    if request.coefficients is not None or request.uncertain:
        raise InputError(
            "With costly predictors, a batch is designed at the fit to the labels so far: leave out "
            f"{'uncertain' if request.uncertain else 'coefficients'}."
        )


def _before_labels(sample: Sample, request: Request, model: Model | None) -> tuple[Model | None, list[str]]:
    """Return the model with what must be assumed of it while no label says otherwise, and notes on that."""
    blank, name, sd = blank_model(sample), sample.response.name, request.sd
    if sd is not None and not blank.family.has_dispersion:
        raise InputError(f"The {name} family's variance follows from its coefficients: leave out sd.")
    if model is None and request.margin is not None:
        if sample.costly is not None:
            pilot = "a larger pilot" if sample.rounds else "a pilot"
            raise InputError(f"A margin needs a fit with {sample.costly.listed} in it: label {pilot} first.")
        if name not in BINARY_LINKS:
            raise InputError(
                f"A margin for the {name} family needs coefficients: label a pilot first, or give a guess."
            )
        return blank, [
            "Nothing is labelled yet, so every row's chance of yes is taken to be about one half. That is the best "
            "case, so expect to need another round."
        ]
    if model is None or not blank.family.has_dispersion:
        return model, []
    if len(sample.labelled.rows) > len(sample.matrix.names) and model.theta.any():
        return model, ["The labels so far give the standard deviation, so sd was not used."] * (sd is not None)
    if (
        sample.rounds
        and request.margin is not None
        and not blank.family.n_shares
        and sd is None
        and (variance := _residual_variance(sample))
    ):
        return replace(model, dispersion=variance), []
    if sd is not None:
        family = Means() if name == "mean" and sample.response.levels is None else model.family
        return replace(model, family=family, dispersion=sd**2), []
    if request.margin is not None and name != "mean":
        raise InputError(
            "A margin needs the residual standard deviation: give a guess as sd, or label more rows first."
        )
    note = (
        "Nothing is labelled yet, so the response is taken to be a share of one half, which needs the most labels. For "
        "an amount, give its standard deviation as sd."
    )
    return model, [note] * (request.margin is not None and not sample.rounds)


def _residual_variance(sample: Sample) -> float:
    """Return the dispersion, roughly, from labels that cannot identify every coefficient, or 0 if they are too few."""
    y = np.log(sample.coded[0]) if sample.response.name == "gamma" else sample.coded[0]
    X, k = sample.matrix.whitened(sample.labelled.X), len(sample.matrix.names)
    X, y = X[:, :k], y - X[:, k:].sum(axis=1)
    theta, _, rank, _ = np.linalg.lstsq(X, y, 1e-9)
    return float(np.square(y - X @ theta).sum() / (len(y) - rank)) if len(y) >= rank + _LEAST_SPARE else 0.0


def _given(sample: Sample, coefficients: Any, where: str = "coefficients") -> Model:
    blank, response = blank_model(sample), sample.response
    if response.is_categorical and response.levels is None:
        raise InputError(f"To take coefficients, the {response.name} model must know its categories: give levels.")
    theta = guessed(coefficients, blank.names)
    if response.name == "ordinal" and np.any(np.diff(theta[len(sample.matrix.names) - 1 :]) <= 0):
        raise InputError(f"The thresholds in {where} must rise: correct them.")
    return replace(blank, theta=theta)


def _rows_of(coefficients: Any, names: list[str]) -> Floats | None:
    """Return the guesses of a frame or a matrix with a column for each coefficient. None if it is one guess."""
    if hasattr(coefficients, "columns") and hasattr(coefficients, "to_pandas"):
        coefficients = coefficients.to_pandas()
    shape = np.shape(coefficients) if isinstance(coefficients, pd.DataFrame | np.ndarray) else ()
    if len(shape) != 2 or (shape[0] * shape[1] == len(names) and shape[0] > 1):
        return None
    if not shape[0]:
        raise InputError("coefficients has no rows: give one guess in each.")
    return np.array([guessed(row, names) for _, row in pd.DataFrame(coefficients).iterrows()])


def _drawn(sample: Sample, model: Model, request: Request, monitor: Monitor) -> Floats:
    """Return normal draws about the model's coefficients, whose own covariance is the fit's if they are enough."""
    try:
        fit = infer(sample, monitor, False, request.standardize).fit
    except NoEstimateError:
        if not model.family.is_local:
            raise
        fit = infer(sample, monitor, True, request.standardize).fit
    root = psd_roots(fit.covariance.to_numpy()[None], "The fit's covariance")[0]
    normals = np.random.default_rng(request.seed).standard_normal((_DRAWS // 2, len(root)))
    left, _, right = np.linalg.svd(normals, full_matrices=False)
    steps = np.sqrt(max(_DRAWS // 2, len(root))) * left @ right @ root
    guesses = model.theta + np.vstack([steps, -steps])
    if sample.response.name == "ordinal":
        guesses[:, len(sample.matrix.names) - 1 :].sort(axis=1)
    return guesses
