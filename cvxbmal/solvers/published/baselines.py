"""The two methods that the paper compares itself with, for criterion D on whitened rows X."""

import numpy as np

from cvxbmal.core.arrays import Floats, Ints, largest
from cvxbmal.core.criteria.kiefer import inverse_root
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import sensitivity
from cvxbmal.core.monitor import Monitor

# Speed: the shortlist has at least this many rows, or this many times the root of those that are left.
_SHORTLIST, _SHORTLIST_PER_ROOT = 1024, 8
# Correctness: a swap must raise the determinant by more than this share, or rounding could make the exchange cycle.
_LEAST_GAIN = 1e-12
# Correctness: a whitened sample whose inverse root has a larger entry than this is singular.
_MOST_INVERSE = 1e6


def backward(X: Floats, n: int, monitor: Monitor) -> Ints:
    """From all rows, delete the one of least leverage until n remain.

    A deletion only raises leverages. So those of a shortlist are kept up to date, by Sherman and
    Morrison's formula, and the least of them is the least of all until it passes the shortlist's edge.
    """
    alive = np.arange(len(X))
    while len(alive) > n:
        monitor.report("Deleting rows", (len(X) - len(alive)) / (len(X) - n))
        rows = X[alive]
        whitener = _whitener(rows.T @ rows)
        leverage = sensitivity(rows[:, None], whitener)
        low = largest(-leverage, max(_SHORTLIST, int(_SHORTLIST_PER_ROOT * np.sqrt(len(alive)))))
        Y, scores, inverse = rows[low] @ whitener, leverage[low], np.eye(len(whitener))
        edge = scores.max()
        for _ in range(min(len(low), len(alive) - n)):
            j = scores.argmin()
            if scores[j] > edge:
                break
            lifted = inverse @ Y[j] / np.sqrt(1 - scores[j])
            inverse += np.outer(lifted, lifted)
            scores += np.square(Y @ lifted)
            scores[j] = np.inf
        alive = np.delete(alive, low[np.isinf(scores)])
    return alive


def exchange(X: Floats, n: int, v: float, monitor: Monitor) -> Ints:
    """Swap the sample's row of least leverage for the outsider of most, until that gains nothing.

    The start, and the stopping rule with precision v, are those of Algorithm 1.
    """
    chosen = largest(sensitivity(X[:, None], _whitener(X.T @ X)), n)
    while n < len(X):
        whitener = _whitener(X[chosen].T @ X[chosen])
        leverage = sensitivity(X[:, None], whitener)
        if np.partition(leverage, -n)[-n:].sum() < X.shape[1] * (1 + v):
            break
        weakest = leverage[chosen].argmin()
        leverage[chosen] = -np.inf
        out, into = X[chosen[weakest]] @ whitener, X[leverage.argmax()] @ whitener
        if (1 - out @ out) * (1 + into @ into) + (out @ into) ** 2 <= 1 + _LEAST_GAIN:  # the ratio of determinants
            break
        chosen[weakest] = leverage.argmax()
        monitor.report("Exchanging rows")
    return np.sort(chosen)


def _whitener(M: Floats) -> Floats:
    whitener = inverse_root(M)
    if whitener is None or np.abs(whitener).max() > _MOST_INVERSE:
        raise InputError("This baseline reached a singular sample, as it does where rows tie: use select instead.")
    return whitener
