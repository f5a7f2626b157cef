"""`OptimalBatch`: optimal design as a query strategy of scikit-activeml."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.api import select
from cvxbmal.core.arrays import Floats, Ints, positive_number, whole_number
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.kernel import kernel_features

try:
    from skactiveml.base import SingleAnnotatorPoolQueryStrategy
    from skactiveml.utils import MISSING_LABEL, is_labeled
except ImportError as error:
    raise ImportError("cvxbmal.activeml needs scikit-activeml: pip install 'cvxbmal[activeml]'") from error

__all__ = ["OptimalBatch"]


class OptimalBatch(SingleAnnotatorPoolQueryStrategy):
    """Choose the batch that, with the rows already labelled, best estimates a ridge regression on features of X.

    It needs no classifier, and does not look at the labels' values. Scale the columns of X first, as for any method
    that uses distances.

    Args:
        criterion: As for `cvxbmal.select`. The default is the mean variance of prediction over all rows.
        kernel: "rbf" for the leading features of a Gaussian kernel, or "linear" for an intercept and the columns of X.
        ridge: The prior information on each feature.
        n_features: How many features of the kernel to keep.
    """

    def __init__(
        self,
        criterion: str | float = "I",
        kernel: str = "rbf",
        ridge: float = 0.1,
        n_features: int = 100,
        missing_label: Any = MISSING_LABEL,
        random_state: Any = None,
    ) -> None:
        super().__init__(missing_label=missing_label, random_state=random_state)
        self.criterion, self.kernel, self.ridge, self.n_features = criterion, kernel, ridge, n_features

    def query(
        self,
        X: ArrayLike,
        y: ArrayLike,
        candidates: ArrayLike | None = None,
        batch_size: int = 1,
        return_utilities: bool = False,
    ) -> Ints | tuple[Ints, Floats]:
        """Return the positions of the batch: in X, or in `candidates` if those are rows and not positions.

        Row j of the utilities is for the batch's j-th pick, and is NaN where that could not be made. It is the share
        of the variance of prediction that each row would remove, or 1 more than that for the row that is picked.
        """
        rows, y, candidates, batch_size, return_utilities = self._validate_data(
            X, y, candidates, batch_size, return_utilities, reset=True
        )
        offered, places = self._transform_candidates(candidates, rows, y)
        labelled, n_rows = np.flatnonzero(is_labeled(y, self.missing_label_)), len(rows)
        seed = int(self.random_state_.randint(2**31 - 1))
        features = self._features(np.vstack([rows, offered]) if places is None else rows, seed)
        eligible = n_rows + np.arange(len(offered)) if places is None else places
        caps = np.bincount(np.concatenate([eligible, labelled]), minlength=len(features))
        ridge, batch = positive_number(self.ridge, "ridge"), eligible[:0]
        if batch_size:
            batch = select(
                features, batch_size, self.criterion, prior=ridge, labelled=labelled, repeats=caps, seed=seed
            ).indices
        batch, utilities = _in_turn(features, labelled, eligible, batch, ridge, return_utilities)
        if places is None:
            batch, utilities = batch - n_rows, utilities[:, n_rows:]
        return (batch, utilities) if return_utilities else batch

    def _features(self, X: Any, seed: int) -> Floats:
        X = np.asarray(X, dtype=np.float64).reshape(len(X), -1)
        if self.kernel == "linear":
            return np.column_stack([np.ones(len(X)), X - X.mean(axis=0)])
        if self.kernel != "rbf":
            raise InputError(f"kernel must be 'rbf' or 'linear', not {self.kernel!r}.")
        return kernel_features(X, whole_number(self.n_features, "n_features", 1), np.random.default_rng(seed))


def _in_turn(
    features: Floats, labelled: Ints, eligible: Ints, batch: Ints, ridge: float, for_all: bool
) -> tuple[Ints, Floats]:
    """Return the batch with its most useful rows first, and if `for_all`, the utilities at each turn."""
    covariance = np.linalg.inv(features[labelled].T @ features[labelled] + ridge * np.eye(features.shape[1]))
    scored, moment = np.unique(eligible) if for_all else batch, features.T @ features
    rows, order = features[scored], np.zeros(len(batch), dtype=np.intp)
    images = rows @ covariance
    pulled, total = images @ moment, float(np.vdot(moment, covariance)) or 1.0
    utilities, waiting = np.full((len(batch) * for_all, len(features)), np.nan), np.isin(scored, batch)
    for turn in range(len(batch)):
        sizes = 1 + np.vecdot(images, rows)
        gains = np.vecdot(pulled, images) / sizes / total
        best = int(np.where(waiting, gains, -np.inf).argmax())
        order[turn], waiting[best] = scored[best], False
        if for_all:
            utilities[turn, scored] = gains + (scored == scored[best])
            utilities[turn, order[:turn]] = np.nan
        shares = images @ rows[best] / sizes[best]
        images, pulled = images - np.outer(shares, images[best]), pulled - np.outer(shares, pulled[best])
    return order, utilities
