import numpy as np
import pytest

import cvxbmal as bm
from tests.reference import Case, factor_pool, logistic_pool

X = logistic_pool(1500, 4)


@pytest.mark.parametrize("algorithm", [bm.paper.algorithm2, bm.paper.algorithm3])
@pytest.mark.parametrize("criterion", ["D", "A", 0.5, 3])
@pytest.mark.parametrize("options", [{}, {"target": np.eye(4)[1:3], "prior": np.eye(4)}])
def test_the_algorithms_reach_the_conic_optimum(algorithm, criterion, options):
    run = algorithm(X[:300], 40.5, criterion, **options)
    best = bm.relax(X[:300], 40.5, criterion, solver="clarabel", tol=1e-5, **options).value
    assert run.relaxation.value == pytest.approx(best, rel=2e-6) == run.history[-1].value
    assert run.history[-1].excess < 1e-6 <= run.history[-2].excess


def test_a_boost_is_the_papers_newton_step():
    case, run = Case(X, 100, "A"), bm.paper.algorithm3(X, 100, "A", v=0.5, v0=1e-2, r=0.99)

    def steepest(w):
        scores = np.square(X @ np.linalg.inv(X.T * w @ X)).sum(axis=1)
        return (scores >= np.sort(scores)[-100]) / 100

    w = steepest(np.ones(1500))
    for iteration in run.history:
        assert iteration.value == pytest.approx(case.value(w), rel=1e-4)
        low, mid, high = (case.value(w + h * (steepest(w) - w)) for h in (-1e-4, 0, 1e-4))
        w = w + min(0.99, 1e-4 * (low - high) / 2 / (low - 2 * mid + high)) * (steepest(w) - w)
    assert [iteration.step for iteration in run.history] == ["start"] + ["boost"] * (len(run.history) - 1)


def test_algorithm_1_descends_from_any_start():
    run = bm.paper.algorithm1(X, 100, start=np.arange(1500) % 15 // 14 / 100)
    values = [iteration.value for iteration in run.history]
    assert values == sorted(values, reverse=True)
    assert values[0] > 1.5 * values[-1] == pytest.approx(1.5 * bm.relax(X, 100, solver="paper").value, rel=2e-6)


def test_ties_do_not_stop_the_algorithm_though_they_defeat_top_n():
    pool = factor_pool(*np.random.default_rng(0).integers(0, [[3], [4]], (2, 3000)))
    assert bm.paper.algorithm3(pool, 60).relaxation.value == pytest.approx(bm.relax(pool, 60).value, rel=2e-6)
    with pytest.raises(ValueError, match="singular sample"):
        bm.paper.exchange(pool, 60)


def test_backward_deletes_what_the_plain_loop_does():
    rows = list(range(1500))
    while len(rows) > 30:
        del rows[np.vecdot(X[rows] @ np.linalg.inv(X[rows].T @ X[rows]), X[rows]).argmin()]
    assert bm.paper.backward(X, 30).tolist() == rows


def test_exchange_and_top_n_are_nearly_optimal():
    assert bm.efficiency(X, bm.paper.exchange(X, 200)) > 0.998
    assert bm.efficiency(X, bm.paper.top_n(bm.relax(X, 200).weights, 200)) > 0.999
    assert bm.paper.top_n([0.1, 0.5, 0.0, 0.4], 2).tolist() == [1, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bm.relax(X, 10, "E", solver="paper"), "leave out E"),
        (lambda: bm.paper.algorithm1(X, 10, start=np.ones(1500)), "sum to 1"),
        (lambda: bm.paper.algorithm1(X, 1, start=np.eye(1500)[0]), "singular"),
        (lambda: bm.paper.algorithm3(X, 10, r=1), "below 1"),
        (lambda: bm.paper.backward(X, 3), "cannot identify"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
