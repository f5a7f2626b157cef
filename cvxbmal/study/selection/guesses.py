"""Designing for many guesses at the coefficients: the user's, or draws from the uncertainty of the fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, whole_number
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import psd_roots
from cvxbmal.core.monitor import Monitor
from cvxbmal.models.cumulative import Cumulative
from cvxbmal.study.estimation.fitting import NoEstimateError
from cvxbmal.study.estimation.inference import fitted
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.targets import Target, guessed
from cvxbmal.study.state import State

# So many guesses are drawn, in mirrored pairs. More cost time in proportion, and change the batch little.
_DRAWS = 40


def plan_for(
    state: State,
    monitor: Monitor,
    notes: list[str],
    criterion: str | float,
    target: Target,
    standardize: bool,
    coefficients: Any = None,
    uncertain: bool = False,
    seed: int = 0,
) -> Plan | None:
    """Return the next round's plan, with a scenario for each guess if there are several."""
    if uncertain and coefficients is not None:
        raise InputError("uncertain draws its own guesses from the fit: leave it out, or leave out coefficients.")
    guesses = _rows_of(coefficients, state.blank_model().names)
    centre = coefficients if guesses is None else guesses.mean(axis=0)
    plan = state.plan(monitor, notes, criterion, target, centre, standardize)
    if plan is None or (guesses is None and not uncertain):
        return plan
    if not (plan.model.family.is_local or callable(target)):
        notes.append(f"The best rows for a {state.outcome.name} model do not depend on its coefficients.")
        return plan
    if guesses is None:
        guesses = _drawn(state, plan, monitor, whole_number(seed, "seed", 0))
        notes.append(f"The batch is for {len(guesses)} guesses at the coefficients, drawn from the fit's uncertainty.")
    elif isinstance(plan.model.family, Cumulative) and np.any(np.diff(guesses[:, len(state.matrix.names) - 1 :]) <= 0):
        raise InputError("The thresholds in each row of coefficients must rise: correct them.")
    models = [replace(plan.model, theta=theta) for theta in guesses]
    return replace(plan, guesses=tuple((each, state.target(each, criterion, target, standardize)) for each in models))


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


def _drawn(state: State, plan: Plan, monitor: Monitor, seed: int) -> Floats:
    """Return normal draws about the plan's coefficients, whose own covariance is the fit's if they are enough."""
    try:
        fit = fitted(state, monitor, False, plan.standardize).fit
    except NoEstimateError:
        if not plan.model.family.is_local:
            raise
        fit = fitted(state, monitor, True, plan.standardize).fit
    root = psd_roots(fit.covariance.to_numpy()[None], "The fit's covariance")[0]
    left, _, right = np.linalg.svd(np.random.default_rng(seed).standard_normal((_DRAWS // 2, len(root))), False)
    steps = np.sqrt(max(_DRAWS // 2, len(root))) * left @ right @ root
    guesses = plan.model.theta + np.vstack([steps, -steps])
    if isinstance(plan.model.family, Cumulative):
        guesses[:, len(state.matrix.names) - 1 :].sort(axis=1)
    return guesses
