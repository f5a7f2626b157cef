"""A study's target, as the Jacobian G that the engine takes."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import EPS, Floats, finite_array
from cvxbmal.core.criteria.kiefer import PREDICTING, parse_criterion
from cvxbmal.core.errors import InputError, listing
from cvxbmal.core.linalg.rank import column_norms, unit_rows
from cvxbmal.models.cumulative import Cumulative
from cvxbmal.models.jacobian import ROUGH, Function, derivative
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.matrix.model_matrix import ModelMatrix

Target = str | Sequence[str] | Callable[[pd.Series], Any] | None


class _Coefficients(pd.Series):
    """A Series by name, which also takes a position."""

    def __getitem__(self, key: Any) -> Any:
        return self.iloc[key] if isinstance(key, int | np.integer) else super().__getitem__(key)


def wanted_parameters(matrix: ModelMatrix, model: Model, target: str | Sequence[str] | None) -> list[int]:
    """Return the parameters that the names stand for. By default they are all but an ordinal model's thresholds."""
    if target is None:
        slopes = len(matrix.names) - 1
        return list(range(slopes if slopes and isinstance(model.family, Cumulative) else len(model.names)))
    names, wanted = [target] if isinstance(target, str) else list(target), []
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("target must be the names of terms, or a function of the coefficients.")
    for name in names:
        if name in model.names:
            wanted.append(model.names.index(name))
        else:
            columns = matrix.columns_of(name, model.names)
            wanted += [j for j, (_, column) in enumerate(model.parameters) if column in columns]
    return list(dict.fromkeys(wanted))


def target_of(
    matrix: ModelMatrix, model: Model, criterion: str | float, target: Target = None, standardize: bool = True
) -> Floats | None:
    """Return G, or None where all parameters count and their units do not."""
    criterion = parse_criterion(criterion)[0]
    if criterion in PREDICTING and target is not None:
        raise InputError(
            f"Criterion {criterion} sets its own target, the table's predictions: use criterion A with a target."
        )
    S = model.family.parameter_map(matrix.standardiser)
    if callable(target):
        return _jacobian(by_name(target, model.names, "target"), model.theta, S)
    wanted = wanted_parameters(matrix, model, target)
    if criterion in PREDICTING or (criterion == "D" and len(wanted) == len(S)):
        return None
    return (S if standardize else np.eye(len(S)))[wanted]


def by_name(function: Callable[[pd.Series], Any], names: list[str], what: str) -> Callable[[Floats], Any]:
    """Return a user's function of the Series of coefficients, as one of an array. Messages call it `what`."""

    def call(theta: Floats) -> Any:
        try:
            return function(_Coefficients(theta, names))
        except (KeyError, IndexError, AttributeError) as error:
            raise InputError(f"{what} asks for {error}, but the coefficients are {listing(names, 20)}.") from None

    return call


def gradients(function: Function, theta: Floats, what: str) -> tuple[Floats, Floats]:
    """Return the Jacobian, and each entry's relative error."""
    with np.errstate(all="ignore"):
        count = finite_array(function(theta), f"{what} at the coefficients").size

    def value(i: int, at: Floats) -> Any:
        return np.ravel(function(at))[i]

    found = [[derivative(partial(value, i), theta, j) for j in range(len(theta))] for i in range(count)]
    G = finite_array([[each.values[0] for each in row] for row in found], f"The derivative of {what}")
    errors = np.array([[each.error for each in row] for row in found])
    G[errors > ROUGH] = 0.0  # a derivative of 0 has no relative accuracy
    return G, errors


def _jacobian(function: Function, theta: Floats, S: Floats) -> Floats:
    """Return the Jacobian. Rows that are dependent but for its error are made exactly so, for the rank test."""
    G, errors = gradients(function, theta, "target")
    scaled = np.linalg.solve(S.T, G.T).T.astype(np.float64)
    lengths = column_norms(scaled.T)
    left, singular, _ = np.linalg.svd(unit_rows(scaled), full_matrices=False)
    real = singular > 10 * np.sqrt(G.size) * errors[errors <= ROUGH].max(initial=EPS) * singular[0]
    if real.all() or not lengths.all():
        return G
    return lengths[:, None] * (left[:, real] @ (left[:, real].T @ (G / lengths[:, None])))


def guessed(coefficients: Any, names: list[str]) -> Floats:
    """Return a user's coefficients, which are by name or in the order of `names`."""
    if isinstance(coefficients, pd.Series) and pd.api.types.is_integer_dtype(coefficients.index):
        coefficients = coefficients.to_numpy()
    if isinstance(coefficients, Mapping | pd.Series):
        if odd := sorted(map(str, set(coefficients.keys()) ^ set(names))):
            raise InputError(f"coefficients must name exactly {listing(names, 30)}: check {odd[0]!r}.")
        coefficients = [coefficients[name] for name in names]
    theta = finite_array(coefficients, "coefficients").ravel()
    if len(theta) != len(names):
        raise InputError(f"coefficients must be {len(names)} numbers, for {listing(names, 30)}, not {len(theta)}.")
    return theta
