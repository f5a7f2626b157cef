import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import cvxbmal as bm
from cvxbmal.core.names import REGRESSIONS
from cvxbmal.models.likelihood import maximise
from cvxbmal.models.named import family_named
from cvxbmal.study.estimation.influence import influence_of
from tests.glms import GLMS
from tests.patients import FORMULA, matrix, patients, responses

TABLE = patients(600)
X = matrix(TABLE)


def fitted(family, **options):
    y = responses(TABLE, family)
    return y, bm.Study(TABLE.assign(y=y), FORMULA, family, **options).fit()


@pytest.mark.parametrize("family", GLMS)
def test_glms_match_statsmodels(family):
    (y, fit), names = fitted(family), ["Intercept", "age", "dose", "site[T.b]", "site[T.c]"]
    theirs = sm.GLM(y, X, GLMS[family]).fit(tol=1e-13)
    assert list(fit.coefficients.index) == names
    np.testing.assert_allclose(fit.coefficients, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(fit.standard_errors, theirs.bse, rtol=1e-6)
    if family == "linear":
        np.testing.assert_allclose(fit.intervals(0.9), sm.OLS(y, X).fit().conf_int(0.1))


@pytest.mark.parametrize(
    ("link", "distribution"),
    [
        ("logit", "logit"),
        ("probit", "probit"),
        ("cloglog", stats.gumbel_l),
        ("loglog", stats.gumbel_r),
        ("cauchit", stats.cauchy),
    ],
)
def test_ordinal_matches_statsmodels(link, distribution):
    (y, fit), scale = fitted("ordinal", link=link), X[:, 1:].std(axis=0)
    model = OrderedModel(y, X[:, 1:] / scale, distr=distribution)
    theirs = model.fit(method="bfgs", gtol=1e-7, maxiter=500, disp=False)
    assert list(fit.coefficients.index[4:]) == ["0|1", "1|2", "2|3"]
    np.testing.assert_allclose(fit.coefficients[:4] * scale, theirs.params[:4], atol=1e-4)
    np.testing.assert_allclose(fit.coefficients[4:], model.transform_threshold_params(theirs.params)[1:-1], atol=1e-3)
    np.testing.assert_allclose(fit.standard_errors[:4] * scale, theirs.bse[:4], rtol=1e-3)


def test_multinomial_matches_statsmodels():
    y, fit = fitted("multinomial")
    theirs = sm.MNLogit(y, X).fit(disp=False)
    assert fit.coefficients["2: age"] == pytest.approx(theirs.params[1, 1])
    np.testing.assert_allclose(fit.coefficients, theirs.params.T.ravel(), rtol=1e-6)
    np.testing.assert_allclose(fit.standard_errors, theirs.bse.T.ravel(), rtol=1e-6)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_whole_weight_is_that_many_copies(name):
    y, weights = responses(TABLE, name).astype(float), np.random.default_rng(0).integers(1, 4, 600)
    family, copies = family_named(name, None, 4), np.repeat(np.arange(600), weights)
    weighted, repeated = maximise(family, X, y, weights * 1.0), maximise(family, X[copies], y[copies], copies * 0.0 + 1)
    np.testing.assert_allclose(weighted.theta, repeated.theta, rtol=1e-7)
    np.testing.assert_allclose(weighted.observed, repeated.observed, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", GLMS)
def test_weighted_fits_and_sandwiches_match_statsmodels(name):
    y, weights = responses(TABLE, name).astype(float), np.random.default_rng(0).uniform(0.2, 3, 600)
    ours = maximise(family_named(name), X, y, weights)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = sm.GLM(y, X, GLMS[name], var_weights=weights).fit(tol=1e-13, cov_type="HC0")
    np.testing.assert_allclose(ours.theta, theirs.params, rtol=1e-6)
    found = influence_of(ours, X, y, ours.theta, np.linalg.inv(ours.observed), 60_000)
    errors = np.sqrt(found.sandwich()[0].diagonal())
    assert np.all((theirs.bse < errors) & (errors < 1.05 * theirs.bse))
    if name == "linear":
        np.testing.assert_allclose(errors, sm.WLS(y, X, weights).fit(cov_type="HC3").bse)


def test_raw_units_and_a_transformed_response():
    year = np.linspace(1990, 2020, 200)
    y = np.exp(1e-3 * (year - 2000) ** 3 / 10 + 1e-6 * np.sin(year * 99))
    fit = bm.Study({"year": year, "y": y}, "log(y) ~ year + I(year**2) + I(year**3)").fit()
    assert fit.coefficients.iloc[3] == pytest.approx(1e-4, rel=1e-5)


@pytest.mark.parametrize("family", ["logistic", "probit", "cloglog", "ordinal", "multinomial", "poisson"])
def test_separation_gets_a_remedy_and_never_garbage(family):
    y = np.where(TABLE["site"] == "c", 0, responses(TABLE, family)).astype(float)
    study = bm.Study(TABLE.assign(y=pd.Series(y[:200])), FORMULA, family)
    with pytest.raises(ValueError, match="separate the responses.*penalize"):
        study.fit()
    with pytest.warns(bm.StudyWarning, match="penalised"):
        assert study.fit(penalize=True).coefficients.filter(like="site").abs().max() < 8
    with pytest.warns(bm.StudyWarning, match="designed at a penalised fit"):
        assert study.select(50).efficiency > 0.98


def test_a_pilot_with_one_class_asks_for_a_larger_one():
    study = bm.Study(TABLE, FORMULA, "logistic")
    study = study.label(study.pilot(30), ["no"] * 30)
    for step in (study.fit, lambda: study.select(10)):
        with pytest.raises(ValueError, match="same response.*larger pilot"):
            step()
    assert not np.isin(study.pilot(500).indices, study.labelled).any()


@pytest.mark.parametrize(("bend", "least", "most"), [(0.0, 0, 6), (0.5, 36, 40)])
def test_the_disagreement_test_warns_of_a_wrong_model_and_seldom_of_a_right_one(bend, least, most):
    table, alarms = patients(), 0
    study = bm.Study(table, FORMULA)
    for seed in range(40):
        y, pilot = responses(table, "linear", seed, bend), study.pilot(60, seed)
        first = study.label(pilot, y[pilot.indices])
        batch = first.select(140)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = first.label(batch, y[batch.indices]).fit()
        assert (fit.disagreement < 0.05) == any("disagree" in str(each.message) for each in caught)
        alarms += len(caught)
    assert least <= alarms <= most


def test_overdispersed_counts_get_intervals_that_cover():
    rng, covered, alarms = np.random.default_rng(0), [], 0
    x = rng.standard_normal(400)
    start, mean = bm.Study({"x": x}, "y ~ x", "poisson"), np.exp(4 + 0.3 * x)
    for _ in range(100):
        with pytest.warns(bm.StudyWarning, match="overdispersed"):
            ends = start.label(range(400), rng.poisson(mean * rng.gamma(2, 0.5, 400))).fit().intervals()
        covered.append((ends["lower"] <= [4, 0.3]) & (ends["upper"] >= [4, 0.3]))
        with warnings.catch_warnings(action="ignore"):
            alarms += sum(len(start.label(range(400), rng.poisson(mean / less)).fit().notes) for less in (1, 300))
    assert np.mean(covered, axis=0).min() >= 0.9
    assert alarms <= 5


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("family", ["logistic", "poisson", "ordinal", "multinomial"])
def test_separation_names_the_level_and_a_remedy_that_applies(family, level):
    table = patients(400)
    study = bm.Study(table.assign(y=np.where(table["site"] == level, 0, responses(table, family))), FORMULA, family)
    with pytest.raises(ValueError, match=f"in which site is '{level}'.*merge that level") as caught:
        study.fit()
    assert "label more" not in str(caught.value)


def test_separation_by_a_number_names_the_term():
    table = patients(400)
    with pytest.raises(ValueError, match=r"above all 'age'\)"):
        bm.Study(table.assign(y=table["age"] > 50), FORMULA, "logistic").fit()
