"""Saying why a model has no finite estimate: which level, or which terms, separate the responses."""

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import counted, listing
from cvxbmal.models.family import Family
from cvxbmal.models.likelihood import maximise
from cvxbmal.study.matrix.model_matrix import ModelMatrix
from cvxbmal.study.matrix.terms import name_of
from cvxbmal.study.responses import Outcome
from cvxbmal.tables.dtypes import as_text


def separating_levels(matrix: ModelMatrix, outcome: Outcome, X: Floats, y: Floats, levels: list[str]) -> list[str]:
    """Return a clause for each level, or cell of an interaction, whose rows all have one extreme response."""
    found: list[str] = []
    encoding = matrix.encoding
    for term, columns in encoding.places().items():
        patterns, groups = np.unique(X[:, columns], axis=0, return_inverse=True)
        if len(patterns) > len(columns) + 1 or (found and len(term) > 1):
            continue
        for group, pattern in enumerate(patterns):
            seen = np.unique(y[groups.ravel() == group])
            if outcome.name == "multinomial" and len(seen) < len(levels):
                what = f"have the response {levels[int(np.setdiff1d(np.arange(len(levels)), seen)[0])]!r} nowhere"
            elif len(seen) == 1 and (seen[0] == 0 or (seen[0] == y.max() and outcome.name != "poisson")):
                what = "all have the same response"
            else:
                continue
            rows = counted(int(np.count_nonzero(groups == group)), "labelled row")
            names = [matrix.names[j] for j, value in zip(columns, pattern, strict=True) if value == 1]
            if len(term) == 1 and term[0] in encoding.levels and (len(names) == 1 or not pattern.any()):
                own = encoding.levels[term[0]]
                marked = [
                    level for level in own if any(name.endswith((f"[T.{level}]", f"[{level}]")) for name in names)
                ]
                where = f"{term[0].name} is {as_text((marked or own)[0])!r}"
            else:
                where = (
                    f"{name_of(term)} is {as_text(pattern[0])}"
                    if len(columns) == 1
                    else f"{listing(names) or name_of(term)} holds"
                )
            found.append(f"the {rows} in which {where} {what}")
    return found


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
