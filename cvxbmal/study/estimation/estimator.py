"""The assisted estimate: augmented weighting, which is also called prediction-powered inference.

With s the score, which is linear in the outcomes, and ω the sampling weights, it solves

    Σ over all rows of s(θ; x, ŷ)  +  Σ over labelled rows of ω (s(θ; x, y) − s(θ; x, ŷ))  =  0.

The second sum is unbiased for the error of the first, so however poor ŷ is, this estimates the fit to the whole table.
In a large table the first sum is taken over an even sample, and its error is counted.
"""

from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Floats, skipping
from cvxbmal.core.linalg.information import information
from cvxbmal.models.likelihood import Maximum
from cvxbmal.study.estimation.influence import influence_of
from cvxbmal.study.estimation.variance import Influence
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.prediction.predictor import Predictor

# The first sum has at least so many rows for each label, and so many in all, within this many numbers.
_ROWS_PER_LABEL, _LEAST_ROWS, _MOST_ENTRIES = 150, 200_000, 2e7
_BLOCK_ENTRIES = 1 << 19
_MOST_STEPS = 40


def augmented(predictor: Predictor, found: Maximum) -> tuple[Model, Influence] | None:
    """Move the weighted estimate `found` to the assisted one. Return None if the equations have no root near it."""
    matrix, labelled, family = predictor.matrix, predictor.labelled, found.family
    n, total, p = len(labelled.y), matrix.n_usable, len(found.theta)
    size = int(min(total, max(_LEAST_ROWS, _ROWS_PER_LABEL * n), _MOST_ENTRIES / p / predictor.outcomes.shape[1]))
    edges = np.arange(size + 1) * total // size
    rows = skipping(np.random.default_rng(0).integers(edges[:-1], edges[1:]), matrix.missing)
    X = matrix.take(rows)
    predicted = predictor(rows, X, predictor.assistant.take(rows))
    X, ours, missed = matrix.whitened(X), matrix.whitened(labelled.X), predictor.outcomes - predictor.held_out
    # Everything is scaled as `found` is, with weights that average 1.
    weights, share, ridge = found.weights, n / size, np.zeros((p, p)) if found.penalty is None else found.penalty
    step_rows = max(1, _BLOCK_ENTRIES // (p * missed.shape[1]))
    spans = [slice(start, start + step_rows) for start in range(0, size, step_rows)]

    def scores(theta: Floats, X: Floats, residuals: Floats) -> Floats:
        return np.einsum("ij,ijp->ip", residuals, family.score_map(theta, X))

    def imputed(theta: Floats, span: slice) -> Floats:
        return scores(theta, X[span], predicted[span] - family.mean(theta, X[span]))

    def slope(theta: Floats) -> Floats:
        """The table's expected information, and the labelled rows' estimate of how the observed differs from it."""
        expected = share * sum(information(family.factors(theta, X[span])) for span in spans) + ridge
        excess = family.derivatives(theta, ours, labelled.y, weights)[1] - information(
            family.factors(theta, ours), weights
        )
        return expected + excess if np.linalg.eigvalsh(expected / 2 + excess)[0] > 0 else expected

    theta, bread = found.theta, slope(found.theta)
    with np.errstate(all="ignore"):
        for steps in range(_MOST_STEPS):
            gradient = share * sum(imputed(theta, span).sum(axis=0) for span in spans) - ridge @ theta
            gradient += weights @ scores(theta, ours, missed)
            if not np.isfinite(gradient).all() or np.linalg.cond(bread) > 1e12:
                return None
            step = np.linalg.solve(bread, gradient)
            length = float(np.sqrt(abs(step @ gradient) / n / found.dispersion)) if found.dispersion > 0 else 0.0
            theta = theta + step / max(1.0, 2 * length)
            if length < 1e-6:
                break
            bread = slope(theta) if length > 0.01 or steps % 3 == 2 else bread
        else:
            return None

    P = family.parameter_map(matrix.whitener)
    spread = P @ np.linalg.inv(bread)
    influence = influence_of(found, ours, labelled.y, theta, spread, total, predictor.held_out)
    if size < total:
        parts = (imputed(theta, span) @ spread.T for span in spans)
        influence = replace(influence, imputation=share**2 * (1 - size / total) * sum(part.T @ part for part in parts))
    return replace(predictor.model, theta=P @ theta), influence
