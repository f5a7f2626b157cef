"""Many sparse limits, against Clarabel and against linear programmes."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import cvxbmal as bm
from cvxbmal.solvers.relaxed import crowded, stage


def limits_of(kind, X, rng):
    rows = len(X)
    groups, cost = np.argsort(np.argsort(np.abs(X[:, 1]))) * 30 // rows, rng.lognormal(0, 1.5, rows)
    windows = scipy.sparse.diags([1.0] * 3, range(3), (rows - 2, rows))
    signed = scipy.sparse.random(40, rows, 0.05, random_state=rng, data_rvs=rng.standard_normal)
    return [
        bm.budget(cost, 50),
        *{
            "at least": [bm.quota(groups, at_least=1)],
            "at most": [bm.quota(groups, at_most=3)],
            "two exact": [bm.quota(groups, 2, 2), bm.quota(rng.permutation(groups), 2, 2)],
            "spacing": [scipy.optimize.LinearConstraint(windows, ub=1)],
            "signed": [scipy.optimize.LinearConstraint(signed, -0.5, 0.5)],
        }[kind],
    ]


def stacked(limits):
    sides = (np.concatenate([np.broadcast_to(getattr(c, side), c.A.shape[0]) for c in limits]) for side in ("lb", "ub"))
    return scipy.sparse.vstack([scipy.sparse.csr_array(c.A) for c in limits]).tocsr(), *sides


@pytest.fixture
def no_projections(monkeypatch):
    monkeypatch.setattr(crowded, "_pays", lambda sub, pressing: True)
    monkeypatch.setattr(stage, "solve_in_memory", lambda *_: pytest.fail("The interior-point method gave up."))


@pytest.mark.usefixtures("no_projections")
@pytest.mark.parametrize("criterion", ["D", "E"])
@pytest.mark.parametrize("kind", ["at least", "at most", "two exact", "spacing", "signed"])
def test_against_clarabel(kind, criterion):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 3))
    A, lower, upper = stacked(limits := limits_of(kind, X, rng))
    found, u = bm.relax(X, 60, criterion, constraints=limits), cp.Variable(300, nonneg=True)
    M = cp.reshape((X[:, :, None] * X[:, None]).reshape(300, 9).T @ u / 60, (3, 3), order="C")
    low, high = np.isfinite(lower), np.isfinite(upper)
    sides = [A[low] @ u >= lower[low]] * int(low.any()) + [A[high] @ u <= upper[high], cp.sum(u) == 60, u <= 1]
    best = cp.Problem(cp.Maximize(cp.log_det(M) if criterion == "D" else cp.lambda_min(M)), sides).solve("CLARABEL")
    best = np.exp(-best / 3) if criterion == "D" else 1 / best
    assert found.bound <= best * (1 + 1e-7)
    assert found.value == pytest.approx(best, rel=2e-6)
    assert np.all(np.abs(np.clip(used := A @ found.weights * 60, lower, upper) - used) < 1e-6)


@pytest.mark.usefixtures("no_projections")
@pytest.mark.parametrize("kind", ["at least", "at most", "two exact"])
def test_rows_that_were_never_in_hand_are_covered(kind):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((8000, 4)) * rng.lognormal(0, 0.3, (8000, 1))
    A, lower, upper = stacked(limits := limits_of(kind, X, rng))
    chosen = bm.select(X, 60, "A", constraints=limits, tol=1e-7)
    inverse = np.linalg.inv(X.T * chosen.relaxation.weights @ X)
    slopes = np.square(X @ inverse).sum(axis=1) / np.trace(inverse) / 60
    total = (np.ones(8000), 60, 60)
    steepest = scipy.optimize.milp(-slopes * 1e3, bounds=(0, 1), constraints=[(A, lower, upper), total])
    assert -steepest.fun / 1e3 == pytest.approx(1, abs=1e-4)
    used = A[:, chosen.indices].sum(axis=1)
    assert np.all((lower <= used) & (used <= upper))
    assert chosen.efficiency > 0.98
