"""scikit-learn's extremely randomised trees, averaged. Its own forest is three times slower on few rows."""

import numpy as np

from cvxbmal.core.arrays import Floats

_FEATURE_SHARE = 0.7
# Splits of equal gain are common in small nodes. Targets are cut to this many bits, so that their sums are exact and
# the seed breaks such ties, where otherwise the last digits of a processor would.
_TARGET_BITS = 16


class Forest:
    """Trees fitted to targets (n, J).

    Attributes:
        held_out: If `halved`, each tree sees half of the rows, and this is each row's prediction by the other trees.
    """

    def __init__(self, inputs: Floats, targets: Floats, count: int, leaf: int, seed: int, halved: bool = False) -> None:
        from sklearn import config_context
        from sklearn.tree import ExtraTreeRegressor

        inputs, state, self._trees = _single(inputs), np.random.RandomState(seed), []
        step = np.ldexp(1.0, np.frexp(np.abs(targets).max())[1] - _TARGET_BITS)
        targets = np.round(targets / step) * step
        self.held_out, seen = np.zeros_like(targets), np.ones(len(inputs), dtype=bool)
        with config_context(skip_parameter_validation=True):
            for j in range(count):
                if halved:  # each split serves two trees, so that every row is held out equally often
                    seen = ~seen if j % 2 else state.permutation(len(inputs)) % 2 == 0
                tree = ExtraTreeRegressor(min_samples_leaf=leaf, max_features=_FEATURE_SHARE, random_state=state)
                self._trees.append(tree.fit(inputs[seen], targets[seen], check_input=False).tree_)
                if halved:
                    self.held_out[~seen] += (
                        self._trees[-1].predict(inputs[~seen]).reshape(-1, targets.shape[1]) * 2 / count
                    )

    def __call__(self, inputs: Floats) -> Floats:
        inputs = _single(inputs)
        return np.mean([tree.predict(inputs).reshape(len(inputs), -1) for tree in self._trees], axis=0)

    def relevance(self) -> Floats:
        """Return each input's share of what the trees explain."""
        gains = np.sum([tree.compute_feature_importances(normalize=False) for tree in self._trees], axis=0)
        gains = np.maximum(gains, 1e-300)
        return gains / gains.sum()


def _single(inputs: Floats) -> Floats:
    return np.ascontiguousarray(inputs, dtype=np.float32)
