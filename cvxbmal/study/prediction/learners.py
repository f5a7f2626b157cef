"""The learners that one fold of labelled rows trains. Each makes a correction to the model's own prediction.

1. The same family of model, with a mild and with a strong ridge on the assisting features.
2. Extra trees on what the mild one leaves, which find steps and interactions.
3. Kernel ridge regression on the same, which finds smooth curves, in the features that the trees found useful.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.models.family import Family
from cvxbmal.models.likelihood import maximise
from cvxbmal.study.prediction.forest import Forest

N_CORRECTIONS = 4
N_RIDGES = 2
"""The first corrections replace the model's prediction, and the others add to it."""

# The ridges on the assisting features, in rows' worth of information for each, and that on the model's own terms.
_RIDGES, _OWN_RIDGE = (2.0, 60.0), 0.05
# With more parameters than this, a ridge is fitted by least squares to the model's residuals.
_MOST_PARAMETERS = 200
_TREES, _LEAF = 24, 2
# If the rows fall into so few cells, every tree finds them all, and more trees add nothing.
_FEW_CELLS = 12
_LANDMARKS, _KERNEL_RIDGE, _BANDWIDTH = 400, 0.15, 3.0


@dataclass(frozen=True)
class Examples:
    """Rows as the learners see them: the whitened model matrix X, the assisting features Z, and plain columns."""

    X: Floats
    Z: Floats
    plain: Floats

    def __getitem__(self, which: Any) -> "Examples":
        return Examples(self.X[which], self.Z[which], self.plain[which])


class Learners:
    """The learners of one fold."""

    def __init__(self, family: Family, rows: Examples, y: Floats, weights: Floats, seed: int) -> None:
        self._family, outcomes = family, family.outcomes(y)
        self._range = outcomes.min(axis=0), outcomes.max(axis=0)
        self._average = np.average(outcomes, axis=0, weights=weights)
        self._own = self._fitted(rows.X, y, weights / weights.mean(), np.zeros(0))
        both, self._ridges = self._both(rows), list[Any]()
        for ridge in _RIDGES:
            theta = self._fitted(both, y, np.ones(len(y)), np.full(rows.Z.shape[1], ridge))
            if theta is None:
                gram = both.T @ both + ridge * np.eye(both.shape[1])
                theta = np.linalg.solve(gram, both.T @ (outcomes - self._mean(self._own, rows.X))).astype(np.float64)
            self._ridges.append(theta)
        first = self._linear(rows)[1]
        residuals, inputs = (outcomes - first) / self._deviation(first), self._inputs(rows, first)
        few = len(np.unique(first, axis=0)) <= _FEW_CELLS
        self._forest = Forest(inputs, residuals, 2 if few else _TREES, _LEAF, seed)
        self._scale = np.sqrt(self._forest.relevance() / _BANDWIDTH) / np.maximum(inputs.std(axis=0), 1e-12)
        landmarks = (inputs * self._scale)[np.random.default_rng(seed).permutation(len(y))[:_LANDMARKS]]
        self._landmarks = np.unique(landmarks, axis=0)
        near, among = self._kernel(inputs * self._scale), self._kernel(self._landmarks)
        gram = near.T @ near + _KERNEL_RIDGE * among + 1e-6 * np.eye(len(among))
        self._dual = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), near.T @ residuals)

    def __call__(self, rows: Examples, wanted: Any = (True,) * N_CORRECTIONS) -> tuple[Floats, Floats]:
        """Return the model's own prediction (m, J), and each learner's (N_CORRECTIONS, m, J) if it is wanted."""
        own, first, second = self._linear(rows)
        inputs, deviation = self._inputs(rows, first), self._deviation(first)
        steps = self._forest(inputs) if wanted[2] else 0.0
        curves = self._kernel(inputs * self._scale) @ self._dual if wanted[3] else 0.0
        return own, np.array([first, second, deviation * steps, deviation * curves])

    def _both(self, rows: Examples) -> Floats:
        """Return the terms, the assisting features, and any offset."""
        k = rows.X.shape[1] - self._family.has_offset
        return np.hstack([rows.X[:, :k], rows.Z, rows.X[:, k:]])

    def _fitted(self, X: Floats, y: Floats, weights: Floats, ridges: Floats) -> Floats | None:
        family, k = self._family, X.shape[1] - self._family.has_offset
        names = family.parameters([""] * k, [""] * len(self._average))
        if len(names) > _MOST_PARAMETERS and len(ridges) and len(self._average) > 1:
            return None
        # The ridge is measured against the information that an average row has about the linear predictor.
        with np.errstate(all="ignore"):
            null = np.column_stack([np.ones(len(y)), X[:, k:]])
            start = family.start(null, y, weights)
            unit = float(np.square(family.factors(start, null.mean(axis=0)[None])).sum()) / max(1, len(start))
            sizes = np.append(np.full(k - len(ridges), _OWN_RIDGE), ridges)
            sizes[0] *= bool(np.ptp(X[:, 0]))
            usable = np.isfinite(unit) and unit > 0
            found = maximise(family, X, y, weights, np.diag(unit * sizes[[j for _, j in names]])) if usable else None
        return None if found is None else found.theta

    def _mean(self, theta: Floats | None, X: Floats) -> Floats:
        if theta is None:
            return np.tile(self._average, (len(X), 1))
        low, high = self._range
        with np.errstate(over="ignore"):
            return np.clip(self._family.mean(theta, X), low - (high - low) / 4, high + (high - low) / 4)

    def _linear(self, rows: Examples) -> list[Floats]:
        own, both = self._mean(self._own, rows.X), self._both(rows)
        return [own, *(own + both @ each if each.ndim == 2 else self._mean(each, both) for each in self._ridges)]

    def _deviation(self, mean: Floats) -> Floats:
        return self._family.deviation(np.maximum(mean, np.abs(self._average) / 20))

    def _inputs(self, rows: Examples, first: Floats) -> Floats:
        summary = first if first.shape[1] == 1 else first @ np.arange(first.shape[1], dtype=float)[:, None]
        return np.hstack([rows.plain, (summary - self._average[0]) / (np.ptp(self._range) or 1.0)])

    def _kernel(self, points: Floats) -> Floats:
        """Matérn's kernel of order 3/2."""
        squares = np.vecdot(points, points)[:, None] + np.vecdot(self._landmarks, self._landmarks)
        distance = np.sqrt(np.maximum(squares - 2 * points @ self._landmarks.T, 0.0))
        return (1 + distance) * np.exp(-distance)
