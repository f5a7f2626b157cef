"""Predicting the response from the terms and the assisting columns, by no more than the labels support.

Each labelled row is predicted by the learners of the other folds, and a cluster stays in one fold. The corrections are
blended to minimise the variance of the assisted estimate, and the blend is shrunk by how clearly it beats the model
alone. At 0, nothing is changed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from cvxbmal.core.arrays import Floats, Ints, is_member
from cvxbmal.core.linalg.information import information, transform
from cvxbmal.core.pools.scans import uniform_by_row
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.matrix.model_matrix import ModelMatrix
from cvxbmal.study.prediction.features import Features
from cvxbmal.study.prediction.learners import N_CORRECTIONS, N_RIDGES, Examples, Learners
from cvxbmal.study.sample.design import Design
from cvxbmal.study.sample.sample import Sample

_LEAST_LABELS = 30
_LEAST_EVENTS = 6
_LEAST_CLUSTERS = 5

_SALT = 0xF01D
_BLOCK_ROWS = 8192
# A blend with this t statistic or less is dropped, and one with twice as much is kept almost whole.
_LEAST_T = 2.0
_MOST_SHARE = 1.3
_MOST_REMEMBERED = 12


@dataclass(frozen=True, eq=False)
class Labelled:
    """The labelled rows: their positions, model matrix, coded responses, sampling weights and assisting columns."""

    rows: Ints
    X: Floats
    y: Floats
    weights: Floats
    frame: pd.DataFrame


def shortfall(labelled: Labelled, clusters: Ints | None) -> str | None:
    """Return why the labels are too few to learn from, if they are."""
    y, least = labelled.y, max(_LEAST_LABELS, 3 * labelled.X.shape[1])
    if clusters is not None and len(np.unique(clusters[labelled.rows])) < _LEAST_CLUSTERS:
        return f"the labels are from too few clusters to learn from ({_LEAST_CLUSTERS} are needed)"
    if len(y) < least:
        return f"{len(y)} labels are too few to learn from ({least} are needed)"
    events = len(y) - int(np.unique(y, return_counts=True)[1].max())
    if events < _LEAST_EVENTS:
        return (
            f"only {events} of the labels differ from the commonest, too few to learn from ({_LEAST_EVENTS} are needed)"
        )
    return None


def shrinkage(pulls: Floats, fit: float) -> float:
    """Return the share of a fitted effect to keep, given its size and each row's pull on it."""
    t_squared = fit**2 / max(float(pulls @ pulls), 1e-300)
    return max(0.0, 1 - (_LEAST_T**2 / t_squared) ** 2) if fit > 0 else 0.0


class Predictor:
    """What has been learnt from one set of labels.

    Attributes:
        shares: The share of each learner's correction in the blend.
        held_out: The blend for each labelled row, by learners that never saw it.
        unaided: The model's own prediction of each, likewise.
    """

    def __init__(self, matrix: ModelMatrix, model: Model, labelled: Labelled, clusters: Ints | None) -> None:
        self.matrix, self.model, self.labelled, self._clusters = matrix, model, labelled, clusters
        frame, n, family = labelled.frame, len(labelled.y), model.family
        self._features = Features.of(frame)
        self.examples = examples = self.examples_of(labelled.X, frame)
        self._seen, places = np.unique(self._units(labelled.rows), return_inverse=True)
        count = min(10 if n <= 800 else 5, len(self._seen))
        self._fold_of = np.argsort(np.argsort(uniform_by_row(self._seen, _SALT))) % count
        folds = self._fold_of[places]
        self.outcomes, self._folds = family.outcomes(labelled.y), []
        self.unaided, found = np.empty_like(self.outcomes), np.empty((N_CORRECTIONS, *self.outcomes.shape))
        for fold in range(count):
            out = folds == fold
            self._folds.append(Learners(family, examples[~out], labelled.y[~out], labelled.weights[~out] + 1e-9, fold))
            self.unaided[out], found[:, out] = self._folds[-1](examples[out])
        self.shares = self._blend(found)
        self.held_out = self._blended(family.mean(model.theta, labelled.X), found)

    def _units(self, rows: Ints) -> Ints:
        """Return what must stay together in one fold."""
        return rows if self._clusters is None else self._clusters[rows]

    def examples_of(self, X: Floats, frame: pd.DataFrame) -> Examples:
        Z, standard = self._features(frame), self.matrix.standardiser
        own = (self.model.family.terms(X) - standard[0] * self.matrix.has_intercept) / standard.diagonal()
        return Examples(self.matrix.whitened(X), Z, np.hstack([own, Z[:, : self._features.n_plain]]))

    def _blended(self, own: Floats, found: Floats) -> Floats:
        return (1 - self.shares[:N_RIDGES].sum()) * own + np.tensordot(self.shares, found, 1)

    def _blend(self, found: Floats) -> Floats:
        model, (X, weights) = self.model, (self.labelled.X, self.labelled.weights)
        family, P = model.family, model.family.parameter_map(self.matrix.whitener)
        bread = np.linalg.pinv(information(transform(family.factors(model.theta, X), P), weights), hermitian=True)
        # How an error in predicting each outcome moves the standardised coefficients.
        moves = family.score_map(model.theta, X) @ (P @ bread @ (family.parameter_map(self.matrix.standardiser) @ P).T)
        moves = np.linalg.qr(moves.mT)[1].mT * weights[:, None, None]
        size = np.linalg.norm(moves, axis=(1, 2))
        moves *= (np.minimum(size, np.quantile(size, 0.95)) / np.maximum(size, 1e-300))[:, None, None]
        corrections = found - self.unaided * (np.arange(N_CORRECTIONS) < N_RIDGES)[:, None, None]
        A, b = (
            np.einsum("lij,ijq->iql", corrections, moves),
            np.einsum("ij,ijq->iq", self.outcomes - self.unaided, moves),
        )
        if not (np.isfinite(A).all() and b.any()):
            return np.zeros(N_CORRECTIONS)
        unit = np.linalg.norm(b)
        shares = scipy.optimize.lsq_linear(
            A.reshape(-1, N_CORRECTIONS) / unit, b.ravel() / unit, (0, _MOST_SHARE), "bvls"
        ).x
        fit = A @ shares
        return shares * shrinkage(np.vecdot(fit, b - fit), float(np.vdot(fit, fit)))

    def __call__(self, rows: Ints, X: Floats, frame: pd.DataFrame) -> Floats:
        """Return the blend for any rows. Each is predicted by some of the folds that did not see it or its cluster."""
        found, count = self.model.family.mean(self.model.theta, X), len(self._folds)
        copies = int(np.clip(12 * len(self.outcomes) // self.matrix.n_usable, 1, count))
        first, seen = (uniform_by_row(rows, _SALT) * count).astype(np.intp), is_member(self._units(rows), self._seen)
        first[seen] = self._fold_of[np.searchsorted(self._seen, self._units(rows[seen]))]
        each = np.where(seen, 1, copies)
        for start in range(0, len(rows) if self.shares.any() else 0, _BLOCK_ROWS * count // copies):
            span = slice(start, start + _BLOCK_ROWS * count // copies)
            examples, total = self.examples_of(X[span], frame.iloc[span]), np.zeros((N_CORRECTIONS, *found[span].shape))
            for fold, learners in enumerate(self._folds):
                if (mine := (fold - first[span]) % count < each[span]).any():
                    total[:, mine] += learners(examples[mine], self.shares > 0)[1]
            found[span] = self._blended(found[span], total / each[span, None])
        return found

    def explained(self) -> tuple[float, float]:
        """Return the share of the response's variance that the model predicts on new rows, and that the blend does."""
        weights = self.labelled.weights
        centre = np.average(self.outcomes, axis=0, weights=weights)
        total, alone, blend = (
            weights @ np.square(self.outcomes - each).sum(axis=1) for each in (centre, self.unaided, self.held_out)
        )
        return max(0.0, 1 - alone / total), max(0.0, 1 - blend / total)


def predictor_of(sample: Sample, design: Design, model: Model) -> Predictor | str:
    """Return what the assisting columns predict, or why nothing can be learnt yet."""
    assistant, matrix = sample.assistant, sample.matrix
    assert assistant is not None
    if not sample.rounds:
        return "no row is labelled yet"
    y, levels = sample.coded
    rows, weights = sample.labelled.rows, design.weights / design.weights.mean()
    labelled = Labelled(rows, sample.labelled.X, y, weights, assistant.take(rows))
    if model.family != sample.response.family(len(levels)):
        return "the labels lack some of the levels"
    if reason := shortfall(labelled, sample.clusters):
        return reason
    parts = [weights.astype(np.float32), model.theta.astype(np.float32), rows, y, np.array(matrix.n_usable)]
    return remembered(assistant.learnt, parts, lambda: Predictor(matrix, model, labelled, sample.clusters))


def remembered(learnt: dict[bytes, Predictor], parts: list[np.ndarray], learn: Callable[[], Predictor]) -> Predictor:
    """Return what was learnt from these parts before, if that was lately."""
    if (key := b"".join(part.tobytes() for part in parts)) not in learnt:
        for old in list(learnt)[:-_MOST_REMEMBERED]:
            learnt.pop(old, None)
        learnt[key] = learn()
    return learnt[key]
