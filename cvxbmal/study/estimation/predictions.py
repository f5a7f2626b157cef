"""A fitted model's prediction for each row of a table, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, is_member
from cvxbmal.core.errors import InputError
from cvxbmal.models.family import Categorical
from cvxbmal.models.glm import Glm
from cvxbmal.study.estimation.intervals import Uncertainty
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.sample.runs import matrix_of_table
from cvxbmal.study.sample.sample import Sample

_ENDS = ("mean", "lower", "upper")
_BLOCK_ROWS = 1 << 15


@dataclass(frozen=True, eq=False)
class Predictions:
    """The mean and its 95% interval, or each category's probability. A row that lacks a predictor gets NaN."""

    sample: Sample
    model: Model
    uncertainty: Uncertainty

    @cached_property
    def columns(self) -> list[str]:
        family = self.model.family
        return self.sample.coded[1] if isinstance(family, Categorical) or family.n_shares > 1 else list(_ENDS)

    @property
    def notes(self) -> list[str]:
        if self.sample.costly is None or not self.sample.n_unlabelled:
            return []
        return [f"Only the labelled rows have a prediction, since the others lack {self.sample.costly.listed}."]

    def blocks(self) -> Iterator[tuple[range, Floats]]:
        """Yield the positions of the study's own rows, and their values of each of the `columns` (J, m)."""
        missing = self.sample.matrix.missing
        if self.sample.costly is not None:
            missing = np.setdiff1d(np.arange(len(self.sample.matrix.pool)), self.sample.labelled.rows)
        for rows, values in self.sample.matrix.pool.scan(lambda rows, X: (rows, self._at(X[:, 0]))):
            values[:, is_member(np.arange(rows.start, rows.stop), missing) if len(missing) else []] = np.nan
            yield rows, values

    def frame(self, source: Any = None) -> tuple[pd.DataFrame, list[str]]:
        """Return the predictions for the study's table or another, with that table's index, and any notes."""
        if source is None:
            table, values, notes = self.sample.table, np.hstack([part for _, part in self.blocks()]), self.notes
        else:
            table, X, lacking, notes = matrix_of_table(source, self.sample, "table")
            for row in np.flatnonzero(~(X.any(axis=1) | lacking) & (self.sample.response.name == "mean"))[:1]:
                raise InputError(f"Row {row} of table is in a group that the study's table lacks: leave it out.")
            values = np.hstack([self._at(X[start : start + _BLOCK_ROWS]) for start in range(0, len(X), _BLOCK_ROWS)])
            values[:, lacking] = np.nan
        return pd.DataFrame(values.T, None if table is None else table.labels.index(), self.columns), notes

    def _at(self, X: Floats) -> Floats:
        family, theta = self.model.family, self.model.theta
        if self.columns != list(_ENDS) or isinstance(family, Categorical):
            return np.clip(family.mean(theta, X).T, 0.0, 1.0)
        if not isinstance(family, Glm):  # it is a mean
            below, above = self.uncertainty.reaches(theta)
            return np.array([theta, theta - below, theta + above]) @ X.T
        # The interval is on the link's scale, and the link's inverse keeps its order.
        eta, half = family.linear_predictor(theta, X), self.uncertainty.half_widths(family.terms(X))
        with np.errstate(over="ignore"):
            return np.array([family.inverse_link(each) for each in (eta, eta - half, eta + half)])
