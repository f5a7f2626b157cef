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
import scipy

from cvxbmal.core.arrays import TINY, Bools, Floats, Ints
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.estimation.estimator import working_table
from cvxbmal.study.estimation.nonresponse import COMPARED_ROWS, p_value
from cvxbmal.study.fitting.likelihood import NoEstimateError, model_for_planning
from cvxbmal.study.fitting.targets import target_of
from cvxbmal.study.prediction.importance import TableInformation
from cvxbmal.study.prediction.residuals import ResidualRatio, residual_ratio
from cvxbmal.study.sample.design import Chances, Design, is_weighted, unweighted, weighted
from cvxbmal.study.sample.rounds import ELSEWHERE, Round
from cvxbmal.study.sample.sample import Sample
from cvxbmal.tables.dtypes import as_floats, is_numeric
from cvxbmal.tables.table import Table

UNIFORM_SHARE = 0.1
"""No row's chance in a round is below this share of the average, unless a quota forces it."""

_LEAST_ROWS = 5
# A regression whose residuals are smaller than this needs no more columns.
_CLOSE = 0.02
_MOST_COLUMNS = 200
# A group from which a round took no row had no chance in it, if so many were to be expected.
_UNSEEN = 12
_DIFFERS = 1e-4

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

    def largest_unseen(self, frame: pd.DataFrame, weights: Floats) -> float:
        """Return how many rows of the table have the commonest value that is not a level, less one labelled row's."""
        unseen = ~self(frame).any(axis=1)
        sums = pd.Series(weights[unseen]).groupby(frame[self.name].to_numpy()[unseen]).agg(["sum", "max"])
        return float(np.max((sums["sum"] - sums["max"]).to_numpy(), initial=0.0))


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
    covers_all = bool(count >= 0.98 * available - 3 * error)
    if len(q) < _LEAST_ROWS or (drawn.is_even and covers_all):
        return partial(_constant, typical)
    P = before.chance(drawn.rows, drawn.X)
    # Rows at the floor, or drawn for certain, only bound the regression.
    low, high = (q <= 1.001 * q.min()) & (q <= 2 * UNIFORM_SHARE * typical), drawn.probabilities >= 0.999
    observed = _Censored(np.log(P + (1 - P) * q), low, high)
    factors, scores = _importances(earlier, before, drawn, observed, monitor)
    importances = partial(_logarithms, [*factors, *scores])
    features = importances(drawn.rows, drawn.X)
    slopes, residuals = observed.exact_fit(features, len(factors)) or observed.fit(features)
    found = _Regression(earlier.table, importances, min(q.min(), UNIFORM_SHARE * typical), slopes)
    if earlier.table is None or (_size(residuals) <= _CLOSE and covers_all):
        return found

    names = earlier.known_columns[-_MOST_COLUMNS:]
    names = _fixed_before(drawn, earlier, names, covers_all) if drawn.draw.kind == ELSEWHERE else names
    frame = earlier.table.take(np.concatenate([drawn.rows, earlier.labelled.rows]), names)
    own, old = frame.iloc[: len(q)], frame.iloc[len(q) :]
    candidates = {column: column(own) for column in _as_regressors(own)}
    columns, slopes = _forward_selection(observed, features, candidates)
    groupings = [each for each in candidates if each.levels is not None]
    supports = [
        each for each in groupings if each in columns or typical * each.largest_unseen(old, before.weights) >= _UNSEEN
    ]
    return replace(found, slopes=slopes, columns=tuple(columns), supports=tuple(supports))


def _fixed_before(drawn: Round, earlier: Sample, names: list[str], covers_all: bool) -> list[str]:
    """Return the columns that do not show which rows were drawn, as a chance that is blank in the others would."""
    assert earlier.table is not None
    rows, n = np.append(drawn.rows, earlier.matrix.random_rows(COMPARED_ROWS)), len(drawn.rows)
    frame = earlier.table.take(rows, names)
    if covers_all:
        return [name for name in names if p_value(frame[name], 1 / drawn.chances) > _DIFFERS]
    others = frame.iloc[n:][~np.isin(frame.index[n:], drawn.rows)]
    return [name for name in names if others[name].isin(frame[name].iloc[:n].dropna()).any()]


def _constant(chance: float, rows: Ints, *_: Floats) -> Floats:
    return np.full(len(rows), chance)


@dataclass(frozen=True)
class _Censored:
    """The logarithms of a round's total chances, and which of them are at their floor or their cap."""

    logs: Floats
    low: Bools
    high: Bools

    def fit(self, features: Floats) -> tuple[Floats, Floats]:
        """Return least-squares slopes and the residuals. A censored row counts only if it is contradicted."""
        used = np.ones(len(self.logs), dtype=bool)
        for _ in range(6):
            slopes = np.linalg.lstsq(features[used], self.logs[used], 1e-9)[0].astype(np.float64)
            residuals = self.logs - features @ slopes
            now = ~((self.low & (residuals > 1e-6)) | (self.high & (residuals < -1e-6)))
            if np.array_equal(now, used) or np.count_nonzero(now) < _LEAST_ROWS:
                break
            used = now
        return slopes, residuals * now

    def exact_fit(self, features: Floats, n_factors: int) -> tuple[Floats, Floats] | None:
        """Return the fit in which the factors and just one importance have a slope of 1, if that leaves nothing.

        A small round could not otherwise tell that importance from the others.
        """
        for j in range(1 + n_factors, features.shape[1]):
            slopes = np.isin(np.arange(features.shape[1]), [*range(1, 1 + n_factors), j]).astype(np.float64)
            slopes[:1], residuals = replace(self, logs=self.logs - features @ slopes).fit(features[:, :1])
            if _size(residuals) <= _CLOSE / 10:
                return slopes, residuals
        return None


def _size(residuals: Floats) -> float:
    return max(float(np.sqrt(np.mean(np.square(residuals)))), 1e-6)


def _forward_selection(
    observed: _Censored, features: Floats, candidates: dict[_Column, Floats]
) -> tuple[list[_Column], Floats]:
    """Add the column that explains most, while that pays twice Schwarz's penalty. Return those, and all the slopes."""
    (slopes, residuals), chosen, n = observed.fit(features), list[_Column](), len(features)

    def gain(column: _Column, after: Floats) -> float:
        return n * np.log(_size(residuals) / _size(after)) - candidates[column].shape[1] * np.log(n)

    def promise(column: _Column) -> float:
        block = candidates[column] - (candidates[column].mean() if column.levels is None else 0.0)
        return gain(column, residuals - block @ (residuals @ block / np.maximum(np.square(block).sum(axis=0), TINY)))

    while _size(residuals) > _CLOSE and (left := [each for each in candidates if each not in chosen]):
        trials = {
            each: observed.fit(np.hstack([features, candidates[each]])) for each in sorted(left, key=promise)[-3:]
        }
        best = max(trials, key=lambda each: gain(each, trials[each][1]))
        if gain(best, trials[best][1]) <= 0:
            break
        (slopes, residuals), features = trials[best], np.hstack([features, candidates[best]])
        chosen.append(best)
    return chosen, slopes


def _importances(
    earlier: Sample, before: Design, drawn: Round, observed: _Censored, monitor: Monitor
) -> tuple[list[Features], list[Features]]:
    """Return any assistant's factor, and the importances that a robust draw could then have multiplied it by."""
    scores, factors = list[Features](), list[Features]()
    if earlier.costly is not None and (boosts := earlier.costly.boosts) is not None:
        scores.append(lambda rows, _: boosts[rows])
    with contextlib.suppress(NoEstimateError):
        if drawn.draw.kind != ELSEWHERE and (model := model_for_planning(earlier, before.weights)[0]) is not None:
            table = working_table(earlier, before, model, monitor)
            matrices = [table.sensitivity_matrix(name, target_of(earlier.matrix, model, name)) for name in "AD"]
            ratio = residual_ratio(earlier, before, model, matrices[0]) if earlier.costly is None else None
            factors += [ratio] if isinstance(ratio, ResidualRatio) else []
            if not earlier.matrix.ridge and len(model.theta) <= _MOST_COLUMNS:
                wanted = np.exp(observed.logs - _logarithms(factors, drawn.rows, drawn.X)[:, 1:].sum(axis=1))
                free = ~(observed.low | observed.high)
                matrices += _mixture(table, drawn[np.flatnonzero(free)], wanted[free])
            scores += [partial(table.importance, B=B) for B in matrices]
    return factors, scores


def _logarithms(scores: list[Features], rows: Ints, X: Floats) -> Floats:
    return np.log(np.fmax([np.full(len(X), np.e), *(each(rows, X) for each in scores)], 1e-9)).T


def _mixture(table: TableInformation, drawn: Round, wanted: Floats) -> list[Floats]:
    """Return the sensitivity matrix of the mixture of coefficients whose importance here is nearest `wanted`."""
    if len(wanted) < 2 or not np.isfinite(inverse := table.inverse()).all():
        return []
    parts = table.squared_influence(drawn.rows, drawn.X, inverse).T / wanted[:, None] ** 2
    units = np.maximum(parts.mean(axis=0), TINY)
    weights = scipy.optimize.nnls(parts / units, np.ones(len(wanted)), maxiter=100 * len(units))[0] / units
    return [(inverse * np.sqrt(weights))[:, weights > 0] / wanted.mean()] if weights.any() else []


def _as_regressors(frame: pd.DataFrame) -> list[_Column]:
    found = []
    for name, column in frame.items():
        if column.notna().all() and column.nunique() <= len(column) // 2:
            found.append(_Column(name, pd.Index(column.unique())))
        if is_numeric(column) and column.nunique() > 2 and column.between(0, np.inf, "neither").all():
            found.append(_Column(name))
    return found
