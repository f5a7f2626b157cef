"""Saying why a model has no finite estimate: which level, or which terms, separate the responses."""

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import counted
from cvxbmal.models.family import Family
from cvxbmal.models.likelihood import maximise
from cvxbmal.study.matrix.model_matrix import ModelMatrix
from cvxbmal.study.sample.groups import groups_of
from cvxbmal.study.sample.responses import Response


def separating_levels(matrix: ModelMatrix, response: Response, X: Floats, y: Floats, levels: list[str]) -> list[str]:
    """Return a clause for each level, or else each cell of an interaction, whose rows all have one extreme response."""
    found: dict[bool, list[str]] = {False: [], True: []}
    for term, where, rows in groups_of(matrix, X):
        seen = np.unique(y[rows])
        if response.name == "multinomial" and len(seen) < len(levels):
            what = f"have the response {levels[int(np.setdiff1d(np.arange(len(levels)), seen)[0])]!r} nowhere"
        elif len(seen) == 1 and (seen[0] == 0 or (seen[0] == y.max() and response.name != "poisson")):
            what = "all have the same response"
        else:
            continue
        found[len(term) > 1].append(f"the {counted(int(rows.sum()), 'labelled row')} in which {where} {what}")
    return found[False] or found[True]


def separating_terms(
    matrix: ModelMatrix, family: Family, X: Floats, y: Floats, weights: Floats, names: list[str]
) -> list[str]:
    """Return the parameters that keep growing as a small penalty on them is eased. X is whitened."""
    size = len(names)
    tight, loose = (maximise(family, X, y, weights, strength * np.eye(size)) for strength in (1e-1, 1e-3))
    if tight is None or loose is None:
        return []
    scales = family.parameter_map(matrix.standardiser).diagonal()
    growth = np.abs(scales * (family.parameter_map(matrix.whitener) @ (loose.theta - tight.theta)))
    growth[[name.endswith("Intercept") or "|" in name for name in names]] = 0.0
    return [repr(names[j]) for j in np.argsort(-growth) if growth[j] > 0.2 * growth.max()]
