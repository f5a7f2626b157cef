import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.preprocessing import scale

import cvxbmal as bm
from cvxbmal.core.linalg.kernel import kernel_features

classifier = pytest.importorskip("skactiveml.classifier")
from cvxbmal.activeml import OptimalBatch  # noqa: E402

X, TRUTH = load_wine(return_X_y=True)
X = scale(X)


@pytest.mark.parametrize("missing", [np.nan, -1, "?"])
def test_a_loop_of_queries_trains_a_good_classifier(missing):
    truth = TRUTH.astype(str) if missing == "?" else TRUTH
    y, strategy = np.full(len(X), missing), clone(OptimalBatch(missing_label=missing, random_state=0))
    asked = []
    for _ in range(3):
        asked += (batch := strategy.query(X, y, batch_size=5)).tolist()
        y[batch] = truth[batch]
    model = classifier.SklearnClassifier(LogisticRegression(), classes=np.unique(truth), missing_label=missing)
    assert len(set(asked)) == 15
    assert np.mean(model.fit(X, y).predict(X) == truth) > 0.9


@pytest.mark.parametrize("candidates", [None, np.arange(3, 60, 2), X[:40] + 0.1])
def test_utilities_keep_the_conventions(candidates):
    y = np.where(np.arange(len(X)) < 5, TRUTH, np.nan)
    batch, utilities = OptimalBatch(random_state=0).query(X, y, candidates, batch_size=4, return_utilities=True)
    offered = np.arange(5, len(X)) if candidates is None else candidates if candidates.ndim == 1 else np.arange(40)
    assert utilities.shape == (4, 40 if np.ndim(candidates) == 2 else len(X))
    assert np.nanargmax(utilities, axis=1).tolist() == batch.tolist()
    for turn, row in enumerate(utilities):
        assert set(np.flatnonzero(np.isfinite(row))) == set(offered) - set(batch[:turn])
    assert batch.tolist() == OptimalBatch(random_state=0).query(X, y, candidates, batch_size=4).tolist()


def test_the_linear_design_counts_labelled_rows():
    y = np.where(np.arange(30) < 6, 0.0, np.nan)
    batch = OptimalBatch("D", "linear").query(X[:30, :3], y, batch_size=3)
    pool = np.c_[np.ones(30), X[:30, :3] - X[:30, :3].mean(axis=0)]
    assert sorted(batch) == bm.select(pool, 3, prior=0.1, labelled=range(6), exact=True).indices.tolist()


def test_a_batch_is_cut_to_what_is_left():
    with pytest.warns(UserWarning, match="batch_size"):
        assert sorted(OptimalBatch().query(X[:4], [0, np.nan, np.nan, 1], batch_size=3)) == [1, 2]


@pytest.mark.parametrize("n_rows", [200, 1500])
def test_kernel_features_give_the_kernel(n_rows):
    rng = np.random.default_rng(0)
    points = rng.random((n_rows, 2))
    squares, features = euclidean_distances(points, squared=True), kernel_features(points, 100, rng)
    assert np.abs(features @ features.T - np.exp(-squares / np.median(squares[squares > 0]))).max() < 0.02
