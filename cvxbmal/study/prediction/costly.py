"""The distribution of the costly predictors in any row, as a few values with their chances.

Each is predicted from the other terms, any assisting columns, and the response if that is known. Categories take the
combinations that the labels have shown. Numbers are normal about their prediction, on a log scale if they are skewed,
and are shifted by what the categories say of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from cvxbmal.core.arrays import TINY, Bools, Floats, Ints
from cvxbmal.core.criteria.kiefer import inverse_root
from cvxbmal.core.linalg.information import triangular_root
from cvxbmal.models.named import family_named
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.matrix.encoding import Encoding
from cvxbmal.study.matrix.formula import factors_in
from cvxbmal.study.prediction.predictor import Labelled, Predictor, remembered, shortfall
from cvxbmal.study.sample.sample import Sample
from cvxbmal.tables.dtypes import as_floats, is_numeric

# A number with no more values than this is taken as graded.
_MOST_GRADES = 6
_MOST_COMBINATIONS = 12
_SKEWED = 1.0
_EXACT = 0.1
# The points for a normal are spread this much wider than it, and weighted back, so that they reach its tails.
_REACH = 1.4


class Column:
    """One costly predictor, with what predicts it.

    Attributes:
        distinct: Its values in the labelled rows, in order.
        y: The labelled rows' codes if it is a category, and else their numbers on the scale that is predicted.
        is_plain: Whether the model takes it as it is, so that any number will do.
        shortfall: Why the labels are too few to learn it from, if they are.
    """

    def __init__(self, name: str, values: pd.Series, sample: Sample, clues: pd.DataFrame) -> None:
        assert sample.costly is not None
        encoding, rows, ones = sample.matrix.encoding, sample.labelled.rows, np.ones(len(values))
        factors = [factor for factor in factors_in(encoding.terms) if name in factor.columns]
        codes, self.distinct = pd.factorize(values, sort=True)
        self.name, self.is_plain, count = name, all(factor.code is None for factor in factors), len(self.distinct)
        is_named = not is_numeric(values) or (
            count <= _MOST_COMBINATIONS and all(f in encoding.levels for f in factors)
        )
        self.is_category = is_named or count <= _MOST_GRADES
        self._shift: float | None = None
        self.y = codes.astype(np.float64) if self.is_category else self._scaled(as_floats(values))
        kind = (
            "linear" if not self.is_category else "logistic" if count == 2 else "multinomial" if is_named else "ordinal"
        )
        self._family = family_named(kind, None, count)
        # The chances of a draw rest on the clues, so the labels need no weights here.
        labelled = Labelled(rows, ones[:, None], self.y, ones, clues)
        self.average = self._family.outcomes(self.y).mean(axis=0)
        self.shortfall, self._predictor = shortfall(labelled, sample.clusters), None
        if self.shortfall is None and len(clues.columns):
            parts = [np.array([name, *clues.columns]), rows, self.y, np.array(sample.matrix.n_usable)]
            self._predictor = remembered(sample.costly.learnt, parts, partial(self._learnt, sample, labelled))

    def _scaled(self, numbers: Floats) -> Floats:
        if numbers.min() < 0 or (skew := scipy.stats.skew(numbers)) < _SKEWED:
            return numbers
        shift = 0.0 if numbers.min() > 0 else numbers[numbers > 0].min()
        self._shift = shift if abs(scipy.stats.skew(np.log(numbers + shift))) < skew else None
        return numbers if self._shift is None else np.log(numbers + shift)

    def _learnt(self, sample: Sample, labelled: Labelled) -> Predictor:
        family, X, y = self._family, labelled.X, labelled.y
        encoding = Encoding.of([()], {}, {}, pd.DataFrame(), 0)
        matrix = replace(sample.matrix, root=np.ones((1, 1)), encoding=encoding, ridge=0.0)
        theta = family.start(X, y, labelled.weights)
        theta = np.log(self.average[1:] / self.average[0]) if len(self.average) > 1 and not theta.any() else theta
        model = Model(family, family.parameters(matrix.names, [""] * len(self.distinct)), theta)
        return Predictor(matrix, model, labelled, sample.clusters)

    @property
    def explained(self) -> float:
        return 0.0 if self._predictor is None else self._predictor.explained()[1]

    def __call__(self, rows: Ints, clues: pd.DataFrame) -> Floats:
        """Return each category's chance, or the mean."""
        mean = np.tile(self.average, (len(rows), 1))
        if self._predictor is not None:
            mean = self._predictor(rows, np.ones((len(rows), 1)), clues)
        chances = self._family.chances(mean)
        return mean if chances is None else chances / chances.sum(axis=1, keepdims=True)

    def values(self, y: Floats) -> Any:
        """Return the cells for codes or numbers. In a function, a number is the nearest that was seen."""
        if self.is_category:
            return self.distinct.take(y.astype(np.intp))
        seen = self.distinct.to_numpy(dtype=np.float64)
        numbers = y if self._shift is None else np.minimum(np.exp(np.minimum(y, 700.0)) - self._shift, seen[-1])
        return numbers if self.is_plain else self.distinct.take(np.searchsorted((seen[1:] + seen[:-1]) / 2, numbers))


@dataclass(frozen=True)
class Guess:
    """For some rows: the chance (m, C) of each combination of categories, and the mean (m, d) of each number."""

    chances: Floats
    means: Floats

    def __getitem__(self, which: Any) -> "Guess":
        return Guess(self.chances[which], self.means[which])


class CostlyModel:
    """What the labels so far say of all the costly predictors together."""

    def __init__(self, sample: Sample) -> None:
        assert sample.costly is not None
        self.sample, self._costly, rows = sample, sample.costly, sample.labelled.rows
        clues = self._clues(rows)
        self.columns = [Column(name, values, sample, clues) for name, values in self._costly.typed(rows).items()]
        self._categories = [each for each in self.columns if each.is_category]
        self._numbers = [each for each in self.columns if not each.is_category]
        codes = np.column_stack([np.zeros(len(rows)), *(each.y for each in self._categories)]).astype(np.intp)
        combinations, self._own, counts = np.unique(codes, axis=0, return_inverse=True, return_counts=True)
        self._combinations, self._lifts, self._shares = combinations[:, 1:], np.ones(len(counts)), counts / len(rows)
        if len(self._categories) > 1:  # some go together more often than their separate chances say
            self._lifts = (counts + 1) / (self.guess(rows).chances.sum(axis=0) + 1)
        self.seen = self.guess(rows)
        surprises = np.eye(len(counts))[self._own] - self.seen.chances
        self._truth = np.reshape([each.y for each in self._numbers], (-1, len(rows))).T
        gram = surprises.T @ surprises + np.eye(len(counts))
        self._shifts = np.linalg.solve(gram, surprises.T @ (self._truth - self.seen.means))
        self._residuals = self._truth - self.seen.means - surprises @ self._shifts
        # A number that is nearly always predicted exactly may yet be wrong by its whole spread, in rows not seen.
        errors, spreads = np.abs(self._residuals), self._truth.std(axis=0)
        typical = np.maximum(np.sqrt(np.mean(errors**2, axis=0)), TINY)
        self._errors = np.where(np.median(errors, axis=0) < _EXACT * spreads, np.maximum(spreads, typical), typical)

    def _clues(self, rows: Ints) -> pd.DataFrame:
        sample, costly, encoding = self.sample, self._costly, self.sample.matrix.encoding
        found: dict[str, pd.Series] = {}
        for source, names in ((costly.clues, sample.matrix.predictors), (sample.assistant, sample.settings.assist)):
            frame = pd.DataFrame() if source is None else source.take(rows).reset_index(drop=True)
            found |= {name: column for name, column in frame.items() if name in names}
        for factor in (f for f in encoding.levels if f.is_declared_category and f.code and "_stored(" in f.code):
            found |= {name: found[name].astype(object) for name in factor.columns if name in found}
        if sample.knows_responses:
            y = pd.Series(sample.all_coded[0][rows])
            found["~"] = y.astype(object) if len(costly.levels) > 2 and sample.response.name != "ordinal" else y
        return pd.DataFrame(found, pd.RangeIndex(len(rows)))

    def guess(self, rows: Ints) -> Guess:
        clues, chances = self._clues(rows), np.tile(self._lifts, (len(rows), 1))
        for column, codes in zip(self._categories, self._combinations.T, strict=True):
            chances *= column(rows, clues)[:, codes]
        means = np.hstack([np.zeros((len(rows), 0)), *(each(rows, clues) for each in self._numbers)])
        return Guess(chances / np.maximum(chances.sum(axis=1, keepdims=True), TINY), means)

    def hedged(self, guess: Guess, share: float) -> Guess:
        """Return the guess with this share of each chance taken from the labelled rows' average."""
        return replace(guess, chances=(1 - share) * guess.chances + share * self._shares)

    @property
    def disagrees(self) -> Bools:
        """Whether each labelled row is far from its prediction."""
        far = np.abs(self._truth - self.seen.means) > self._errors / 2
        return far.any(axis=1) | (self.seen.chances[np.arange(len(self._own)), self._own] < 0.5)

    @cached_property
    def _points(self) -> tuple[Floats, Floats]:
        d = len(self._numbers)
        return _normal_points(d, 2 * d + 4 * (not all(each.is_plain for each in self._numbers)))

    @property
    def n_nodes(self) -> int:
        return min(len(self._lifts), _MOST_COMBINATIONS) * len(self._points[1])

    def nodes(self, rows: Ints, guess: Guess, widened: bool = False) -> tuple[Floats, Floats]:
        """Return the model matrix (m, K, k) at each of the values that a row may have, and their chances (m, K).

        If `widened`, numbers err by as much as an error that has not been seen might.
        """
        (points, weights), m, K = self._points, len(rows), self.n_nodes
        likely = np.argsort(-guess.chances, axis=1, kind="stable")[:, :_MOST_COMBINATIONS]
        chances = (np.take_along_axis(guess.chances, likely, 1)[:, :, None] * weights).reshape(m, K)
        known = self._costly.known
        cells = {
            name: known[name].array.take(np.repeat(rows, K)) for name in self.sample.matrix.predictors if name in known
        }
        for column, codes in zip(self._categories, self._combinations.T, strict=True):
            cells[column.name] = column.values(np.repeat(codes[likely].ravel(), len(weights)))
        if self._numbers:
            root = np.diag(self._errors) if widened else triangular_root(self._residuals / np.sqrt(len(self._own)))
            centres = (guess.means - guess.chances @ self._shifts)[:, None] + self._shifts[likely]
            numbers = (centres[:, :, None] + points[:, : len(root)] @ root).reshape(m * K, -1)
            cells |= {column.name: column.values(y) for column, y in zip(self._numbers, numbers.T, strict=True)}
        frame = pd.DataFrame(cells, pd.RangeIndex(m * K), copy=False)
        encoding = self.sample.matrix.encoding
        X = np.ascontiguousarray(encoding.filled(encoding.evaluated(np.repeat(rows, K), frame))).reshape(m, K, -1)
        if not np.isfinite(X.sum()):  # a function of two columns may not allow every pair
            possible = np.isfinite(X).all(axis=2)
            X[~possible], chances = self.sample.labelled.X[0], np.where(possible, chances, 1e-12)
        return X, chances / chances.sum(axis=1, keepdims=True)


def _normal_points(d: int, half: int) -> tuple[Floats, Floats]:
    """Return mirrored points and their weights, with a standard normal's mean and covariance in d dimensions."""
    if not d:
        return np.zeros((1, 0)), np.ones(1)
    sizes, rng = _REACH * scipy.special.ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half)), np.random.default_rng(0)
    while True:
        points = np.column_stack([rng.permutation(sizes) * rng.choice([-1, 1], half) for _ in range(d)])
        points = np.vstack([points, -points])
        weights = np.exp(-np.square(points).mean(axis=1) * (1 - _REACH**-2) / 2)
        if (whitener := inverse_root(points.T * weights @ points / weights.sum())) is not None:
            return points @ whitener, weights / weights.sum()
