"""What is expected of a row's score before it is labelled: its mean over the values that the labels may take.

Only this module asks which columns are costly. A score is linear in the outcomes, so those need only their mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxbmal.core.arrays import Floats, Ints, skipping, union
from cvxbmal.core.linalg.information import transform
from cvxbmal.core.pools.scans import uniform_by_row
from cvxbmal.models.family import Family
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.prediction.costly import Column, CostlyModel, Guess
from cvxbmal.study.prediction.predictor import Predictor, predictor_of
from cvxbmal.study.sample.design import Design
from cvxbmal.study.sample.sample import Sample

_BLOCK_ENTRIES = 1 << 20
_TYPICAL_ROWS, _SALT = 5000, 0x7A81E
# For a draw, each category's chance is moved towards its average, lest a prediction be wrongly sure. It moves by half
# the share of the variance that is unexplained, within these bounds.
_LEAST_HEDGE, _MOST_HEDGE = 0.03, 0.25


@dataclass(frozen=True)
class Nodes:
    """The values that some rows may have: model matrices (m, K, k), their chances (m, K), and outcomes (m, K, J)."""

    X: Floats
    chances: Floats
    outcomes: Floats

    @property
    def flat(self) -> Floats:
        return self.X.reshape(-1, self.X.shape[2])

    def scores(self, family: Family, theta: Floats) -> Floats:
        """Return the score (m, K, p) at each."""
        residuals = self.outcomes.reshape(len(X := self.flat), -1) - family.mean(theta, X)
        return np.einsum("ij,ijp->ip", residuals, family.score_map(theta, X)).reshape(*self.chances.shape, -1)

    def mean(self, values: Floats) -> Floats:
        return values[:, 0] if values.shape[1] == 1 else np.einsum("ik,ikp->ip", self.chances, values)


@dataclass(frozen=True, eq=False)
class Imputation:
    """What the labels so far predict of any row.

    Attributes:
        model: The weighted fit to them.
        predictor: Of the response, if that is labelled and there are assisting columns.
        costly: Of the costly predictors, if there are any.
    """

    sample: Sample
    model: Model
    predictor: Predictor | None
    costly: CostlyModel | None
    _last: dict[bytes, Guess] = field(default_factory=dict)

    @property
    def columns(self) -> list[Column]:
        return [] if self.costly is None else self.costly.columns

    @property
    def useless(self) -> str | None:
        """Why it could not improve on the weighted fit, if it could not."""
        if self.sample.knows_responses:
            return next(filter(None, (each.shortfall for each in self.columns)), None)
        if self.predictor is not None and self.predictor.shares.any():
            return None
        return "the labels do not show that they predict the response better than the model does"

    @property
    def width(self) -> int:
        """About how many numbers a row's nodes take."""
        J = self.model.family.outcomes(np.zeros(1)).shape[1]
        return len(self.model.theta) * J * (1 if self.costly is None else self.costly.n_nodes)

    def blocks(self, rows: Ints, hedge: float = 0.0) -> Iterator[tuple[slice, Nodes]]:
        step = max(1, _BLOCK_ENTRIES // self.width)
        spans = [slice(start, start + step) for start in range(0, len(rows), step)]
        if self.costly is None:
            whole = self._nodes(rows, self.sample.matrix.take(rows)[:, None], np.ones((len(rows), 1)))
            return ((span, Nodes(whole.X[span], whole.chances[span], whole.outcomes[span])) for span in spans)
        if (key := rows.tobytes()) not in self._last:
            self._last.clear()
            self._last[key] = self.costly.guess(rows)
        costly, guess = self.costly, self.costly.hedged(self._last[key], hedge)
        return ((span, self._nodes(rows[span], *costly.nodes(rows[span], guess[span]))) for span in spans)

    def surprises(self, rows: Ints) -> Nodes:
        """Return the values that the costly predictors could have in these rows, if their predictions failed."""
        assert self.costly is not None
        return self._nodes(
            rows, *self.costly.nodes(rows, self.costly.hedged(self.costly.guess(rows), 1.0), widened=True)
        )

    def _nodes(self, rows: Ints, X: Floats, chances: Floats) -> Nodes:
        family, assistant, (m, K) = self.model.family, self.sample.assistant, chances.shape
        each, flat = np.repeat(rows, K), X.reshape(m * K, -1)
        if self.sample.knows_responses:
            outcomes = family.outcomes(self.sample.all_coded[0][each])
        elif self.predictor is not None and assistant is not None:
            outcomes = self.predictor(each, flat, assistant.take(each))
        else:
            outcomes = family.mean(self.model.theta, flat)
        return Nodes(X, chances, outcomes.reshape(m, K, -1))

    def some_rows(self, size: int, left_out: Ints) -> tuple[Ints, Floats]:
        """Return about so many usable rows, spread over the table, and how many each stands for."""
        left_out = union(self.sample.matrix.missing, left_out)
        total, costly = len(self.sample.matrix.pool) - len(left_out), self.sample.costly
        if costly is None or costly.boosts is None or size >= total:
            edges = np.arange((size := min(size, total)) + 1) * total // max(size, 1)
            places = edges[:-1] + (uniform_by_row(np.arange(size), _SALT) * np.diff(edges)).astype(np.intp)
            return skipping(places, left_out), np.diff(edges).astype(np.float64)
        chances = np.minimum(costly.boosts * size / costly.boosts.sum(), 1.0)
        chances[left_out] = 0.0
        rows = np.flatnonzero(uniform_by_row(np.arange(len(chances)), _SALT) < chances)
        return rows, 1 / chances[rows]

    def typical_rows(self) -> tuple[Floats, Floats]:
        """Return rows of the model matrix that stand for the whole table, and their shares of it."""
        rows, weights = self.some_rows(_TYPICAL_ROWS, np.arange(0))
        parts = [(nodes.flat, (weights[span, None] * nodes.chances).ravel()) for span, nodes in self.blocks(rows)]
        return np.vstack([X for X, _ in parts]), np.concatenate([each for _, each in parts]) / weights.sum()

    def squared_influence(self, model: Model, rows: Ints, inverse: Floats) -> Floats:
        """Return the variance (J, m) of each row's influence, given J columns of H⁻¹, at a dispersion of 1."""
        found, family = np.empty((len(rows), inverse.shape[1])), model.family
        unexplained = max((1 - each.explained for each in self.columns if each.is_category), default=0.0)
        for span, nodes in self.blocks(rows, float(np.clip(unexplained / 2, _LEAST_HEDGE, _MOST_HEDGE))):
            scores = nodes.scores(family, model.theta) @ inverse
            squares = np.square(scores - nodes.mean(scores)[:, None]) / (
                model.dispersion if family.has_dispersion else 1.0
            )
            if not self.sample.knows_responses:
                own = np.square(transform(model.factors(nodes.flat), inverse)).sum(axis=1)
                squares += self._unexplained * own.reshape(squares.shape)
            found[span] = nodes.mean(squares)
        return found.T

    @cached_property
    def _unexplained(self) -> float:
        """The share of the response's variance about the model that the assisting columns leave."""
        alone, blend = (0.0, 0.0) if self.predictor is None else self.predictor.explained()
        return float(np.clip((1 - blend) / max(1 - alone, 1e-9), _LEAST_HEDGE, 1.0))


def imputation_of(sample: Sample, design: Design, model: Model) -> Imputation | str:
    """Return why not, if a response is to be predicted, and cannot be."""
    found = None if sample.assistant is None or sample.knows_responses else predictor_of(sample, design, model)
    if isinstance(found, str) and sample.costly is None:
        return found
    predictor = None if isinstance(found, str) else found
    return Imputation(sample, model, predictor, None if sample.costly is None else CostlyModel(sample))
