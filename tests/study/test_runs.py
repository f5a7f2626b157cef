"""Ridges, repeats and runs that were already made."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

import cvxbmal as bm

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

GRID = pd.DataFrame(itertools.product([-1, 0, 1], repeat=2), columns=["a", "b"])
QUADRATIC = "y ~ a * b + I(a**2) + I(b**2)"


def wide_table(n_rows=30, k=50):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, k)) * rng.uniform(0.5, 20, k) + rng.uniform(-9, 9, k)
    return pd.DataFrame(X).add_prefix("x"), X[:, :4].sum(axis=1) + rng.standard_normal(n_rows)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("n_rows", [30, 80])
def test_a_ridge_fit_is_scikit_learns(n_rows, standardize):
    table, y = wide_table(n_rows)
    study = bm.Study(table, ridge=3.0)
    batch = study.select(12, standardize=standardize)
    fit = study.label(batch, y[batch.indices]).fit(standardize=standardize)
    scale = table.std(ddof=0).to_numpy() if standardize else 1.0
    theirs = Ridge(alpha=3.0).fit(table.to_numpy()[batch.indices] / scale, y[batch.indices])
    assert np.allclose(fit.coefficients, np.r_[theirs.intercept_, theirs.coef_ / scale], rtol=1e-6, atol=1e-8)
    assert "shrunk" in fit.notes[0]
    assert np.isfinite(fit.intervals()).all().all()


def test_a_logistic_ridge_fit_is_scikit_learns():
    table, y = wide_table()
    study = bm.Study(table, family="logistic", ridge=2.0)
    pilot = study.pilot(14)
    study = study.label(pilot, y[pilot.indices] > np.median(y))
    scale = table.std(ddof=0).to_numpy()
    centred = (table - table.mean()).to_numpy()[pilot.indices] / scale
    theirs = LogisticRegression(C=0.5, tol=1e-10).fit(centred, y[pilot.indices] > np.median(y))
    assert np.allclose(study.fit().coefficients[1:] * scale, theirs.coef_[0], atol=1e-5)
    assert len(study.select(5)) == len(study.select(5, robust=True)) == 5


@pytest.mark.parametrize("criterion", ["D", "A", "I"])
def test_a_wide_study_finds_the_enumerated_best(criterion):
    table, y = wide_table(9, 14)
    Z = np.c_[np.ones(9), (table - table.mean()) / table.std(ddof=0)]

    def cost(rows):
        covariance = np.linalg.inv(Z[[0, *rows]].T @ Z[[0, *rows]] + 0.5 * np.diag(np.arange(15) > 0))
        return {"D": np.linalg.det(covariance), "A": covariance.trace(), "I": (Z @ covariance @ Z.T).trace()}[criterion]

    batch = bm.Study(table, ridge=0.5).label([0], y[:1]).select(3, criterion, exact=True)
    assert cost(batch.indices) == pytest.approx(min(map(cost, itertools.combinations(range(1, 9), 3))), rel=1e-5)


def test_too_few_rows_suggest_a_ridge():
    with pytest.raises(ValueError, match="ridge"):
        bm.Study(wide_table()[0])
    with pytest.raises(ValueError, match="ridge"):
        bm.Study(wide_table(80)[0]).select(10)


def test_every_use_of_a_row_is_fitted_in_every_round():
    study, rng = bm.Study(pd.DataFrame({"x": [-1.0, 0.0, 1.0]})), np.random.default_rng(0)
    y = rng.standard_normal(10)
    first = study.select(6, repeats=math.inf)
    study = study.label(first, [None, *y[1:6]]).label(first, y[:6])
    second = study.select(4, repeats=4)
    assert first.indices.tolist() == [0, 0, 0, 2, 2, 2]
    assert second.indices.tolist() == [0, 1, 1, 2]
    fit = study.label(second, y[6:]).fit()
    assert fit.n == 10
    assert np.allclose(fit.coefficients, np.polyfit(np.r_[first.indices, second.indices] - 1.0, y, 1)[::-1])


def test_a_robust_batch_refuses_repeats():
    with pytest.raises(ValueError, match=r"drawn at random.*repeats"):
        bm.Study(GRID).select(4, robust=True, repeats=2)


def test_existing_corners_are_augmented():
    corners = GRID[(GRID.abs() == 1).all(axis=1)]
    runs = pd.concat([corners, GRID.iloc[bm.Study(GRID, QUADRATIC).select(4, existing=corners).indices]])
    X = np.c_[np.ones(8), runs, runs**2, runs.a * runs.b]
    assert np.linalg.det(X.T @ X) == pytest.approx(2304)


def test_existing_runs_use_the_levels_and_scaling_of_the_table():
    table = pd.DataFrame(itertools.product(["1", "2", "new"], [0.0, 1.0, 5.0]), columns=["g", "x"])
    study = bm.Study(table, "y ~ C(g) + scale(x)")
    batch = study.select(2, existing=pd.DataFrame({"x": [0, 5, 0, 5], "g": [1, 1, 2, 2]}))
    assert batch.indices.tolist() == [6, 8]
    assert np.allclose(batch.standard_errors, study.label([0, 2, 3, 5], [0, 0, 0, 0]).select(2).standard_errors)


@pytest.mark.parametrize(
    ("runs", "named"),
    [({"g": ["z"], "x": [1]}, "'z'"), ({"g": ["a"]}, "'x'"), ({"g": ["a"], "x": ["hot"]}, "'hot'")],
)
def test_a_faulty_run_is_named(runs, named):
    study = bm.Study(pd.DataFrame({"g": list("abab"), "x": [0, 1, 2, 4]}))
    with pytest.raises(ValueError, match=named):
        study.select(3, existing=pd.DataFrame(runs))
