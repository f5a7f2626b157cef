"""What a `margin` asks of each coefficient."""

import numbers
from typing import Any

import numpy as np

from cvxbmal.core.errors import InputError
from cvxbmal.study.fitting.targets import Target, wanted_parameters
from cvxbmal.study.matrix.terms import name_of
from cvxbmal.study.selection.plan import Plan

SUCCESS = 0.8
"""The share of studies that are to meet all their margins without another round."""


def margins_of(margin: Any, target: Target, plan: Plan) -> dict[int, float]:
    """Return the margin of each coefficient that has one, by its place in the model.

    `margin` is one number, or a mapping from terms, in which None stands for every target term that is not named.
    """
    given = dict(margin.items()) if hasattr(margin, "items") else {None: margin}
    if not given:
        raise InputError("margin names no term: give one number for them all, or a number for each by name.")
    if callable(target):
        raise InputError("A margin is for coefficients, and cannot be for a function of them: name the terms instead.")
    aside = "" if len(plan.used) else " For an amount, give sd."
    found: dict[int, float] = {}
    for name, size in sorted(given.items(), key=lambda pair: (pair[0] is not None, pair[0] in plan.model.names)):
        what = "margin" if name is None else f"The margin on {name!r}"
        if isinstance(size, bool) or not isinstance(size, numbers.Real) or not 1e-100 < float(size) < 1e100:
            raise InputError(f"{what} must be a number above 0, in the coefficient's own units, not {size!r}.")
        if not isinstance(name, str | None):
            raise InputError(f"margin must map the names of terms to numbers, but has the key {name!r}.")
        if plan.model.family.n_shares and float(size) >= 1:
            raise InputError(f"{what} is {size:g}, but a share lies between 0 and 1: for 5 points, write 0.05.{aside}")
        found |= dict.fromkeys(
            wanted_parameters(plan.matrix, plan.model, target if name is None else name), float(size)
        )
    return {j: found[j] for j in np.sort(list(found)).tolist()}


def about_origins(plan: Plan, margins: dict[int, float]) -> list[str]:
    """Note a margin on a term whose coefficient is its effect where another term, far from 0 in the table, is 0."""
    matrix, places = plan.matrix, plan.matrix.encoding.places()
    means, columns = matrix.standardiser[0] * matrix.has_intercept, {plan.model.parameters[j][1] for j in margins}
    far = [
        term[0]
        for term, (j, *_) in places.items()
        if len(term) == 1 and term[0] not in matrix.encoding.levels and abs(means[j]) > 2 * matrix.spreads[j]
    ]
    found = [
        (term, other)
        for term in places
        for other in far
        if columns.intersection(places[term]) and other not in term and {*term, other} in map(set, places)
    ]
    return [
        f"With the interaction, the coefficient of {name_of(term)} is its effect where {other.name} is 0, far from any "
        f"row, which takes many labels to estimate. For its effect in the middle, write center({other.name})."
        for term, other in found[:1]
    ]
