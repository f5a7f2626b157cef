"""How the assisting columns change each row's importance in a robust draw.

An assisted fit errs only by what the prediction misses. So a row's importance is the root of the expected squared
influence of y − ŷ, in place of that of y less the model's mean. This module gives the ratio of the two.
"""

from typing import Any

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.prediction.forest import Forest
from cvxbmal.study.prediction.predictor import Predictor, predictor_of, shrinkage
from cvxbmal.study.sample.assistant import Assistant
from cvxbmal.study.sample.design import Design
from cvxbmal.study.sample.sample import Sample

# Every row keeps this share of its unassisted squared importance, against a prediction that is wrongly sure of itself.
_KEPT_SHARE = 0.27
# It keeps more where the errors that were seen are few beside this many, which could lie anywhere.
_UNSEEN_ERRORS = 4
_TREES, _LEAF = 40, 5
_BLOCK_ROWS = 8192


class ResidualRatio:
    """The factor on each row's importance. Over the table, it leaves the mean squared importance about as it was.

    Attributes:
        unexplained: The share of the unassisted variance that is left, if the predictions are as good as they seem.
    """

    def __init__(self, predictor: Predictor, assistant: Assistant, B: Floats) -> None:
        """`B` is the sensitivity matrix of the plan's criterion."""
        self._predictor, self._assistant, self._B, self._slope = predictor, assistant, B, 0.0
        self._forest: Forest | None = None
        labelled, model = predictor.labelled, predictor.model
        if model.family.chances(predictor.outcomes) is None:
            self._learn_spread()
        ours, theirs = self._squares(labelled.X, predictor.held_out)
        ours *= self._spread(None if self._forest is None else self._forest.held_out[:, 0]) ** 2
        self._unit = float(labelled.weights @ ours / (labelled.weights @ theirs))
        moves = model.family.score_map(model.theta, labelled.X) @ B
        after, before = (
            labelled.weights @ np.square(np.einsum("ij,ijq->iq", predictor.outcomes - each, moves)).sum(axis=1)
            for each in (predictor.held_out, predictor.unaided)
        )
        self.unexplained = min(1.0, float(after / before)) if predictor.shares.any() else 1.0
        self._kept = max(_KEPT_SHARE, 1 / (1 + self.unexplained * len(labelled.y) / _UNSEEN_ERRORS))

    @property
    def changes_anything(self) -> bool:
        return bool(self._slope or self._predictor.shares.any())

    def __call__(self, rows: Ints, X: Floats) -> Floats:
        predictor, ratios = self._predictor, np.ones(len(rows))
        if not self.changes_anything:
            return ratios
        frame = self._assistant.take(rows)
        predicted = predictor(rows, X, frame)
        for span in (slice(start, start + _BLOCK_ROWS) for start in range(0, len(rows), _BLOCK_ROWS)):
            ours, theirs = self._squares(X[span], predicted[span])
            if self._slope and self._forest is not None:
                examples = predictor.examples_of(X[span], frame.iloc[span])
                sizes = self._forest(self._inputs(examples, predicted[span]))[:, 0]
                _, here, there = np.intersect1d(rows[span], predictor.labelled.rows, return_indices=True)
                sizes[here] = self._forest.held_out[there, 0]
                ours *= self._spread(sizes) ** 2
            ratios[span] = ours / np.maximum(theirs, 1e-300) / self._unit
        return np.sqrt(self._kept + (1 - self._kept) * np.minimum(ratios, 1e4))

    def _squares(self, X: Floats, predicted: Floats) -> tuple[Floats, Floats]:
        """Return each row's expected squared influence if the prediction is its true mean, and if the model's is."""
        family, theta = self._predictor.model.family, self._predictor.model.theta
        moves = family.score_map(theta, X) @ self._B

        def square(mean: Floats) -> Floats:
            if (chances := family.chances(mean)) is None:
                return np.square(self._deviation(mean)[:, :, None] * moves).sum(axis=(1, 2))
            chances = chances[:, -moves.shape[1] :]  # a binary response is the indicator of its second category
            centre = np.einsum("ij,ijq->iq", chances, moves)
            return np.maximum(np.vecdot(chances, np.vecdot(moves, moves)) - np.vecdot(centre, centre), 0.0)

        return square(predicted), square(family.mean(theta, X))

    def _deviation(self, mean: Floats) -> Floats:
        predictor = self._predictor
        return predictor.model.family.deviation(np.maximum(mean, np.abs(predictor.outcomes.mean()) / 20))

    def _learn_spread(self) -> None:
        """Learn where the residuals of a number are large. A row is judged only by trees that did not see it."""
        predictor = self._predictor
        sizes = (np.abs(predictor.outcomes - predictor.held_out) / self._deviation(predictor.held_out))[:, 0]
        sizes /= sizes.mean() or 1.0
        forest = Forest(
            self._inputs(predictor.examples, predictor.held_out), sizes[:, None], _TREES, _LEAF, 0, halved=True
        )
        guess = forest.held_out[:, 0] - 1
        slope = float(np.clip(guess @ (sizes - 1) / max(float(guess @ guess), 1e-300), 0.0, 1.2))
        fit = slope * guess
        self._forest, self._slope = forest, slope * shrinkage(fit * (sizes - 1 - fit), float(fit @ fit))

    def _spread(self, sizes: Floats | None) -> Any:
        return 1.0 if sizes is None else np.maximum(1 + self._slope * (sizes - 1), 0.0)

    def _inputs(self, examples: Any, predicted: Floats) -> Floats:
        outcomes = self._predictor.outcomes
        return np.hstack([examples.plain, (predicted - outcomes.mean()) / (outcomes.std() or 1.0)])


def residual_ratio(sample: Sample, design: Design, model: Model, B: Floats) -> ResidualRatio | str | None:
    """Return how any assisting columns change each row's importance, or why they do not."""
    if sample.assistant is None or sample.knows_responses:
        return None
    found = "the model has a ridge" if sample.matrix.ridge else predictor_of(sample, design, model)
    if isinstance(found, str):
        return found
    ratio = ResidualRatio(found, sample.assistant, B)
    return ratio if ratio.changes_anything else "the labels so far do not show that they predict the response"
