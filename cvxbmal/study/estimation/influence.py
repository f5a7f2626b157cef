"""The influence values of a fit, and those that other labels on the same rows would have had."""

import numpy as np

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.models.family import Family
from cvxbmal.models.likelihood import Maximum
from cvxbmal.study.estimation.variance import Influence

# Responses are nearly constant if this share of them are equal. With fewer labels than this, ties mean little.
_COMMON_SHARE, _LEAST_LABELS = 0.75, 10


def influence_of(
    found: Maximum, X: Floats, y: Floats, theta: Floats, spread: Floats, n_rows: int, predicted: Floats | None = None
) -> Influence:
    """Return the influence values at θ, which is for the whitened X, as `found` is.

    `spread` takes a sum of scores, under weights that average 1, to a change in the user's coefficients.
    `predicted` is each row's outcomes as an assistant predicts them.
    """
    family, used = found.family, found.weights > 0
    X, y, inflation = X[used], y[used], found.inflation()[used, None]
    outcomes, mean = family.outcomes(y), family.mean(theta, X)
    predicted = mean if predicted is None else predicted[used]
    scale = n_rows / len(used)
    moves = family.score_map(theta, X) @ spread.T / scale
    errors, whole = (np.einsum("ij,ijp->ip", outcomes - each, moves) * inflation for each in (predicted, mean))
    residuals, likelihoods, disagrees = _possible_residuals(family, y, mean, predicted)
    return Influence(found.weights[used] * scale, errors, whole, inflation, residuals @ moves, likelihoods, disagrees)


def is_nearly_constant(y: Floats) -> bool:
    """Whether the responses take two values, or mostly one. Their spread then depends on how many differ."""
    counts = np.unique(y[:: 1 + len(y) // 100_000], return_counts=True)[1]
    return len(y) >= _LEAST_LABELS and (len(counts) <= 2 or counts.max() >= _COMMON_SHARE * counts.sum())


def _possible_residuals(family: Family, y: Floats, mean: Floats, predicted: Floats) -> tuple[Floats, Floats, Bools]:
    """Return residuals (n, K, J) that each row could have had, their chances, and whether its own is as large."""
    if (chances := family.chances(mean)) is not None:
        categories = family.outcomes(np.arange(chances.shape[1], dtype=np.float64))
        return categories - predicted[:, None], chances, np.abs(family.outcomes(y) - predicted).max(axis=1) > 0.5
    # An error in an amount is as large as those that were seen, and at least the response's spread about the model.
    deviation = np.maximum(family.deviation(mean)[:, 0], 1e-300)
    residuals, errors = ((y - each[:, 0]) / deviation for each in (mean, predicted))
    sizes = deviation * max(_typical_size(errors), float(residuals.std()))
    if is_nearly_constant(y):
        sizes = np.maximum(sizes, _typical_size(y) or abs(y[0]) or 1.0)
    return sizes[:, None, None], np.ones((len(y), 1)), np.abs(y - predicted[:, 0]) > sizes / 2


def _typical_size(values: Floats) -> float:
    """Return the size-biased mean of the distances from the middle value, which ignores those that are 0."""
    distances = np.abs(values - np.quantile(values, 0.5, method="lower"))
    return float(distances @ distances / distances.sum()) if distances.any() else 0.0
