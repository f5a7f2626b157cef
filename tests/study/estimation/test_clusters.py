"""Clustered rows, against statsmodels and by simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import cvxbmal as bm
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.estimation.weighting import design_of
from cvxbmal.study.fitting.likelihood import estimate
from cvxbmal.study.prediction.predictor import predictor_of

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")


def visits(n_rows, n_sites, seed=0):
    rng = np.random.default_rng(seed)
    site = rng.integers(0, n_sites, n_rows)
    table = pd.DataFrame({"site": site, "x": rng.normal(size=n_rows), "dose": rng.normal(size=n_sites)[site]})
    eta = 0.5 * table.x + 0.7 * rng.normal(size=n_sites)[site]
    y = eta + rng.normal(size=n_rows)
    return table.assign(y=y, event=1 * (y > 0), count=rng.poisson(np.exp(eta)), guess=y + rng.normal(size=n_rows) / 2)


@pytest.mark.parametrize("n_sites", [20, 300])
@pytest.mark.parametrize(
    ("response", "family", "theirs"),
    [("y", "linear", sm.families.Gaussian()), ("event", "logistic", sm.families.Binomial())],
)
def test_the_covariance_is_mancl_and_derouens(response, family, theirs, n_sites):
    table, formula = visits(900, n_sites), f"{response} ~ x + dose"
    fit = bm.Study(table, formula, family, cluster="site").fit()
    other = smf.gee(formula, "site", table, family=theirs).fit(cov_type="bias_reduced")
    np.testing.assert_allclose(fit.coefficients, other.params, atol=1e-6)
    np.testing.assert_allclose(fit.covariance, other.cov_params(), rtol=1e-4, atol=1e-8)


def test_intervals_cover_with_fifteen_clusters():
    fits = (bm.Study(visits(150, 15, seed), "y ~ x + dose", cluster="site").fit().intervals() for seed in range(60))
    covered = np.mean([pd.Series([0, 0.5, 0], each.index).between(each.lower, each.upper) for each in fits], axis=0)
    assert covered.min() > 0.88


def test_clusters_of_one_row_change_an_assisted_fit_little():
    full = visits(1500, 10).assign(own=range(1500))
    errors = []
    for cluster in (None, "own"):
        study = bm.Study(full.drop(columns="y"), "y ~ x", assist="guess", cluster=cluster)
        pilot = study.pilot(150)
        errors.append(study.label(pilot, full.y[pilot.indices]).fit().standard_errors)
    np.testing.assert_allclose(*errors, rtol=0.03)


def test_a_clusters_labels_do_not_change_its_own_predictions():
    full, found = visits(600, 12), []
    for shift in (0.0, 5.0):
        study = bm.Study(full.drop(columns="y"), "y ~ x", assist="guess", cluster="site")
        pilot = study.pilot(120)
        sample = study.label(pilot, (full.y + shift * (full.site == 3))[pilot.indices])._sample
        design = design_of(sample, Monitor())
        found.append(predictor_of(sample, design, estimate(sample, design.weights)[0]).unaided[:, 0])
    inside = full.site[pilot.indices].to_numpy() == 3
    np.testing.assert_allclose(found[0][inside], found[1][inside], atol=1e-9)
    assert not np.allclose(found[0][~inside], found[1][~inside], atol=0.01)


@pytest.mark.parametrize("robust", [True, False])
def test_forecasts_allow_for_clusters(robust):
    full = visits(4000, 40)
    study = bm.Study(full.drop(columns="y"), "y ~ x + dose", cluster="site")
    pilot = study.pilot(200)
    assert "take them to be independent" in pilot.notes[0]
    study = study.label(pilot, full.y[pilot.indices])
    batch = study.select(400, "A", robust=robust)
    ratios = study.label(batch, full.y[batch.indices]).fit().standard_errors / batch.standard_errors
    assert ratios.between(0.6, 1.6).all()


def test_too_few_clusters_and_blank_ones_are_named():
    table = visits(300, 6)
    with pytest.warns(bm.StudyWarning, match="only 6 clusters"):
        bm.Study(table, "y ~ x", cluster="site").fit()
    with pytest.warns(bm.StudyWarning, match="One or two clusters"):
        means = bm.Study(table, "y ~ site", "mean", cluster="site").fit()
    assert np.all(means.standard_errors > 0.9 * table.groupby("site").y.sem().to_numpy())
    with pytest.raises(ValueError, match="all from one cluster"):
        bm.Study(table.assign(site=1), "y ~ x", cluster="site").fit()
    with pytest.raises(ValueError, match="blank in 1 row, the first being row 4"):
        bm.Study(table.assign(site=table.site.drop(4)), "y ~ x", cluster="site")


def test_about_the_table_only_the_draw_counts():
    full = visits(900, 20)
    table = full.assign(y=full.y.iloc[::5])
    found = [bm.Study(table, "y ~ x", about="table", probabilities="equal", cluster=c).fit() for c in (None, "site")]
    pd.testing.assert_frame_equal(*(each.to_frame() for each in found))


def test_an_evaluation_resamples_whole_clusters():
    found = bm.evaluate(visits(600, 30), "y ~ dose", 200, cluster="site", replicates=15, workers=1).summary
    assert found["coverage"][0] > 0.8
    assert found["mse_ratio"][2] > 0.7  # choosing rows cannot remove the clusters' own luck
