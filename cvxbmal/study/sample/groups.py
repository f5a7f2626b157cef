"""The groups of labelled rows that the model gives a coefficient of their own, named for messages."""

from collections.abc import Iterator

import numpy as np

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.core.errors import listing
from cvxbmal.study.matrix.model_matrix import ModelMatrix
from cvxbmal.study.matrix.terms import Term, name_of
from cvxbmal.tables.dtypes import as_text

# A term whose first rows show more patterns than it has columns is a number, and is looked at no further.
_TRIAL_ROWS = 2000


def groups_of(matrix: ModelMatrix, X: Floats) -> Iterator[tuple[Term, str, Bools]]:
    """Yield each level of a term, or cell of an interaction: the term, a clause that names it, and its rows of X."""
    for term, columns in matrix.encoding.places().items():
        if len(np.unique(X[:_TRIAL_ROWS, columns], axis=0)) > len(columns) + 1:
            continue
        keys = (X[:, columns] * np.sqrt(np.arange(len(columns)) + np.pi)).sum(axis=1)
        _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
        for group, first in enumerate(firsts if len(firsts) <= len(columns) + 1 else ()):
            yield term, _clause(matrix, term, columns, X[first, columns]), groups == group


def _clause(matrix: ModelMatrix, term: Term, columns: list[int], pattern: Floats) -> str:
    names = [matrix.names[j] for j, value in zip(columns, pattern, strict=True) if value == 1]
    levels = matrix.encoding.levels.get(term[0]) if len(term) == 1 else None
    if levels is not None and (len(names) == 1 or not pattern.any()):
        marked = [level for level in levels if any(name.endswith((f"[T.{level}]", f"[{level}]")) for name in names)]
        return f"{term[0].name} is {as_text((marked or levels)[0])!r}"
    if not matrix.has_intercept and len(names) == 1:
        return f"{names[0]} holds"
    if len(columns) == 1:
        return f"{name_of(term)} is {as_text(pattern[0])}"
    return f"{listing(names) or name_of(term)} holds"
