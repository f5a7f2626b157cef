"""`to_frame`, `derive` and `predict` against statsmodels, and what the command makes of them."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import cvxbmal as bm
from tests.glms import GLMS
from tests.patients import FORMULA, matrix, patients, responses

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

TABLE, NEW = patients(600), patients(40, seed=5).set_axis(range(100, 140))
X = matrix(TABLE)


def fitted(family, formula=FORMULA):
    y = responses(TABLE, family)
    return y, bm.Study(TABLE.assign(y=y), formula, family).fit()


@pytest.mark.parametrize("family", GLMS)
def test_frames_and_predictions_match_statsmodels(family):
    y, fit = fitted(family)
    with warnings.catch_warnings(action="ignore"):
        theirs = sm.GLM(y, X, GLMS[family]).fit(tol=1e-13, use_t=family in ("linear", "gamma"))
    np.testing.assert_allclose(
        fit.to_frame(), np.column_stack([theirs.params, theirs.bse, theirs.conf_int(), theirs.pvalues]), rtol=1e-4
    )
    for ours, rows in ((fit.predict(), X), (fit.predict(NEW), matrix(NEW))):
        ends = theirs.t_test(rows).conf_int()
        np.testing.assert_allclose(ours["mean"], theirs.predict(rows), rtol=1e-6)
        np.testing.assert_allclose(ours[["lower", "upper"]], GLMS[family].link.inverse(ends), rtol=1e-5, atol=1e-6)
    assert fit.predict(NEW).index.equals(NEW.index)


def test_categories_get_their_probabilities():
    y, fit = fitted("multinomial")
    assert list(fit.predict().columns) == ["0", "1", "2", "3"]
    np.testing.assert_allclose(fit.predict(), sm.MNLogit(y, X).fit(disp=False).predict(X), atol=1e-6)
    theirs = OrderedModel(y, X[:, 1:], distr="logit").fit(method="newton", disp=False)
    np.testing.assert_allclose(fitted("ordinal")[1].predict(NEW), theirs.predict(matrix(NEW)[:, 1:]), atol=1e-4)


def test_a_weighted_fit_predicts_with_its_own_intervals():
    y, study = responses(TABLE, "logistic"), bm.Study(TABLE, "y ~ site", "mean")
    batch = study.select(90)
    fit = study.label(batch, y[batch.indices]).fit()
    rates = fit.to_frame().loc[[f"site[{site}]" for site in TABLE["site"]], ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(fit.predict(), rates)
    np.testing.assert_allclose(fit.derive(lambda b: b["site[b]"]).intervals(), fit.intervals().iloc[[1]], rtol=1e-6)

    study = bm.Study(TABLE, "y ~ age")
    batch = study.select(40, robust=True)
    fit = study.label(batch, responses(TABLE, "linear")[batch.indices]).fit()
    at_60 = fit.derive(lambda b: b["Intercept"] + 60 * b["age"]).to_frame()[["estimate", "lower", "upper"]]
    np.testing.assert_allclose(fit.predict({"age": [60]}), at_60, rtol=1e-4)


def test_derive_is_the_delta_method():
    _, fit = fitted("logistic", "y ~ age")
    (a, b), found = (
        fit.coefficients,
        fit.derive(lambda b: {"half": -b["Intercept"] / b["age"], "odds": np.exp(b["age"])}),
    )
    G = np.array([[-1 / b, a / b**2], [0, np.exp(b)]])
    assert found.coefficients.to_dict() == pytest.approx({"half": -a / b, "odds": np.exp(b)})
    np.testing.assert_allclose(found.covariance, G @ fit.covariance.to_numpy() @ G.T, rtol=1e-6)
    pd.testing.assert_frame_equal(fit.derive(lambda b: b).to_frame(), fit.to_frame(), rtol=1e-6)


def test_predict_uses_the_studys_encoding_and_blanks_incomplete_rows():
    table = TABLE.assign(y=responses(TABLE, "linear"), age=TABLE["age"].mask(TABLE.index == 3))
    fit = bm.Study(table, "y ~ scale(age) + poly(dose, 2) + site").fit()
    assert fit.predict().isna().any(axis=1).tolist() == (TABLE.index == 3).tolist()
    pd.testing.assert_frame_equal(fit.predict(table[:6]), fit.predict()[:6])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.predict(NEW.assign(site="z")), ValueError, "site is 'z', but its levels are"),
        (lambda fit: fit.predict(NEW.drop(columns="dose")), ValueError, "no column 'dose'"),
        (lambda fit: fit.derive(lambda b: b["weight"]), ValueError, "asks for 'weight'"),
        (lambda fit: fit.derive(lambda b: np.log(b["Intercept"])), ValueError, "function at the coefficients"),
        (lambda fit: fit.derive(lambda b: b["age"]).predict(), ValueError, "derived"),
        (lambda fit: pickle.loads(pickle.dumps(fit)).predict(), ValueError, "unpickled"),
        (lambda fit: fit.params, AttributeError, "use coefficients"),
        (lambda fit: fit.bse, AttributeError, "use standard_errors"),
        (lambda fit: fit.conf_int(), AttributeError, "use intervals"),
        (lambda fit: fit.summary(), AttributeError, "use to_frame"),
    ],
)
def test_errors_name_the_remedy(call, error, message):
    with pytest.raises(error, match=message):
        call(fitted("linear")[1])


def test_alpha_in_place_of_a_level_is_kept_and_questioned():
    fit = fitted("linear")[1]
    with pytest.warns(bm.StudyWarning, match=r"intervals\(0.95\)"):
        ends = fit.intervals(0.05)
    np.testing.assert_allclose(ends["upper"] - fit.coefficients, 0.0627 * fit.standard_errors, rtol=1e-3)


def test_the_command_prints_ratios_and_writes_predictions(run):
    y, fit = fitted("logistic")
    TABLE.assign(y=y).to_csv("t.csv", index=False)
    model = ["fit", "t.csv", "--formula", FORMULA, "--family", "logistic"]
    assert f"{np.exp(fit.coefficients['site[T.b]']):.4g}" in run(*model, "-o", "p.csv").out.split("odds ratio")[1]
    assert json.loads(run(*model, "-o", "p.parquet", "--json").out)["p_values"] == pytest.approx(
        fit.to_frame()["p_value"].to_dict()
    )
    for written in (pd.read_csv("p.csv"), pd.read_parquet("p.parquet")):
        np.testing.assert_allclose(written, np.column_stack([TABLE.index + 1, fit.predict()]), rtol=1e-9)
    for name, message in (("t.csv", "is an input"), ("p.xlsx", "CSV or Parquet")):
        assert message in run(*model, "-o", name, "--force", status=2).err
    assert "already exists" in run(*model, "-o", "p.csv", status=2).err


def test_users_text_stays_text(run):
    levels = np.array(["=1+1", "<script>alert(1)</script>", "$x$"])
    TABLE.assign(y=levels[responses(TABLE, "multinomial") % 3], site=levels[np.arange(600) % 3]).to_csv(
        "t.csv", index=False
    )
    run("fit", "t.csv", "--formula", "y ~ site", "--family", "multinomial", "-o", "p.csv", "--report", "r.html")
    assert "'=1+1" in pd.read_csv("p.csv").columns
    page = Path("r.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
