"""The design of a sample, with each round's chances recovered at the rows that it did not draw.

A row's chance in all rounds together is a power of its importance, over a price that depends on its cost and its
quotas. So its logarithm is regressed on the importances that the round could have used, and then on whichever of the
table's columns explain what is left.
"""

import contextlib
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Bools, Floats, Ints
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.fitting.likelihood import NoEstimateError, model_for_planning
from cvxbmal.study.fitting.targets import target_of
from cvxbmal.study.prediction.importance import TableInformation, importance
from cvxbmal.study.prediction.residuals import ResidualRatio, residual_ratio
from cvxbmal.study.sample.design import Chances, Design, is_weighted, unweighted, weighted
from cvxbmal.study.sample.rounds import Round
from cvxbmal.study.sample.sample import Sample
from cvxbmal.tables.dtypes import as_floats, is_numeric
from cvxbmal.tables.table import Table

UNIFORM_SHARE = 0.1
"""No row's chance in a round is below this share of the average, unless a quota forces it."""

_LEAST_ROWS = 10
# A regression whose residuals are smaller than this needs no more columns.
_CLOSE = 0.02
_MOST_COLUMNS = 200
# A group from which a round took no row had no chance in it, if so many were to be expected.
_UNSEEN = 7

_designs: "weakref.WeakKeyDictionary[Sample, Design]" = weakref.WeakKeyDictionary()
Features = Callable[[Ints, Floats], Floats]


def design_of(sample: Sample, monitor: Monitor, by_chances: bool = False) -> Design:
    """With `by_chances`, the labels are weighted even if a fit to them alone would not be."""
    if not (by_chances or is_weighted(sample)):
        return unweighted(sample)
    if sample not in _designs:
        _designs[sample] = weighted(sample, partial(_recovered, monitor=monitor))
    return _designs[sample]


@dataclass(frozen=True, eq=False)
class _Column:
    """A column of the table as regressors: an indicator of each of its `levels`, or else its logarithm."""

    name: str
    levels: pd.Index | None = None

    def __call__(self, frame: pd.DataFrame) -> Floats:
        if self.levels is None:
            return np.log(np.fmax(as_floats(frame[self.name]), 1e-300))[:, None]
        return 1.0 * (self.levels.get_indexer(frame[self.name])[:, None] == np.arange(len(self.levels)))


@dataclass(frozen=True)
class _Regression:
    """A round's chances at any rows.

    Attributes:
        supports: Columns outside whose levels the round drew nothing.
    """

    table: Table | None
    importances: Features
    floor: float
    slopes: Floats
    columns: tuple[_Column, ...] = ()
    supports: tuple[_Column, ...] = ()

    def __call__(self, rows: Ints, X: Floats, P: Floats) -> Floats:
        names = list(dict.fromkeys(column.name for column in (*self.columns, *self.supports)))
        frame = self.table.take(rows, names) if names and self.table is not None else pd.DataFrame()
        features = np.hstack([self.importances(rows, X), *(column(frame) for column in self.columns)])
        q = np.clip((np.exp(np.minimum(features @ self.slopes, 0.0)) - P) / np.maximum(1 - P, 1e-12), self.floor, 1.0)
        for column in self.supports:
            q *= column(frame).any(axis=1)
        return q


def _recovered(earlier: Sample, before: Design, drawn: Round, monitor: Monitor) -> Chances:
    q, available = drawn.chances, earlier.matrix.n_usable - np.count_nonzero(before.weights)
    typical, (count, error) = len(q) / available, drawn.rows_stood_for()
    covers_all = count >= 0.98 * available - 3 * error
    if len(q) < _LEAST_ROWS or (drawn.is_even and covers_all):
        return partial(_constant, typical)
    P, importances = before.chance(drawn.rows, drawn.X), _importances(earlier, before, monitor)
    features, logs = importances(drawn.rows, drawn.X), np.log(P + (1 - P) * q)
    # Rows at the floor, or drawn for certain, only bound the regression.
    low, high = (q <= 1.001 * q.min()) & (q <= 2 * UNIFORM_SHARE * typical), drawn.probabilities >= 0.999
    slopes, misfit = _censored_fit(features, logs, low, high)
    found = _Regression(earlier.table, importances, min(q.min(), UNIFORM_SHARE * typical), slopes)
    if earlier.table is None or (misfit <= _CLOSE and covers_all):
        return found

    names = [name for name in earlier.table.columns if name != earlier.response.column][-_MOST_COLUMNS:]
    frame = earlier.table.take(np.concatenate([drawn.rows, earlier.labelled.rows]), names)
    own, old = frame.iloc[: len(q)], frame.iloc[len(q) :]
    candidates = {column: column(own) for column in _as_regressors(own)}
    left = list(candidates)
    while misfit > _CLOSE and left:
        trials = [_censored_fit(np.hstack([features, candidates[each]]), logs, low, high) for each in left]
        # Twice Schwarz's penalty, since many columns are tried.
        sizes = np.array([candidates[each].shape[1] for each in left])
        gains = len(q) * np.log(misfit / np.array([each[1] for each in trials])) - sizes * np.log(len(q))
        if gains.max() <= 0:
            break
        (slopes, misfit), best = trials[gains.argmax()], left.pop(gains.argmax())
        features = np.hstack([features, candidates[best]])
        found = replace(found, slopes=slopes, columns=(*found.columns, best))
    groupings = [each for each in candidates if each.levels is not None]
    unseen = [each for each in groupings if typical * before.weights @ ~each(old).any(axis=1) >= _UNSEEN]
    return replace(found, supports=(*unseen, *(each for each in found.columns if each.levels is not None)))


def _constant(chance: float, rows: Ints, *_: Floats) -> Floats:
    return np.full(len(rows), chance)


def _importances(earlier: Sample, before: Design, monitor: Monitor) -> Features:
    """Return a constant, and the logarithms of the importances that a robust draw could have used at that time."""
    scores: list[Features] = []
    with contextlib.suppress(NoEstimateError):
        if (model := model_for_planning(earlier, before.weights)[0]) is not None:
            table = TableInformation(earlier.matrix, model, monitor)
            A, D = (table.sensitivity_matrix(name, target_of(earlier.matrix, model, name)) for name in "AD")
            scores = [lambda _, X: importance([(model, A)], X), lambda _, X: importance([(model, D)], X)]
            if isinstance(ratio := residual_ratio(earlier, before, model, A), ResidualRatio):
                scores.append(ratio)
    return lambda rows, X: np.log(np.fmax([np.full(len(X), np.e), *(each(rows, X) for each in scores)], 1e-9)).T


def _as_regressors(frame: pd.DataFrame) -> list[_Column]:
    found = []
    for name, column in frame.items():
        if column.notna().all() and column.nunique() <= len(column) // 2:
            found.append(_Column(name, pd.Index(column.unique())))
        if is_numeric(column) and column.nunique() > 2 and column.between(0, np.inf, "neither").all():
            found.append(_Column(name))
    return found


def _censored_fit(features: Floats, logs: Floats, low: Bools, high: Bools) -> tuple[Floats, float]:
    """Return least-squares slopes and the size of the residuals. A censored row counts only if it is contradicted."""
    used = np.ones(len(logs), dtype=bool)
    for _ in range(6):
        slopes = np.linalg.lstsq(features[used], logs[used], 1e-9)[0].astype(np.float64)
        residuals = logs - features @ slopes
        now = ~((low & (residuals > 1e-6)) | (high & (residuals < -1e-6)))
        if np.array_equal(now, used) or np.count_nonzero(now) < _LEAST_ROWS:
            break
        used = now
    return slopes, max(float(np.sqrt(np.mean(np.square(residuals * now)))), 1e-6)
