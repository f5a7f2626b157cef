"""offset() in a formula, against statsmodels and against the same study with the offset worked in by hand."""

import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm
import statsmodels.formula.api as smf

import cvxbmal as bm

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")


def cohort(n_rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"x": rng.normal(size=n_rows), "g": rng.choice(list("abc"), n_rows), "t": rng.lognormal(0, 0.7, n_rows)}
    )
    eta = 0.4 * table.x - 0.3 * (table.g == "b") + np.log(table.t)
    return table.assign(
        count=rng.poisson(np.exp(eta)),
        event=1 * (rng.random(n_rows) < 1 - np.exp(-np.exp(eta - 1))),
        amount=rng.gamma(4, np.exp(eta) / 4),
        level=eta + rng.normal(size=n_rows),
        grade=np.digitize(eta + rng.logistic(size=n_rows), [-1, 1]),
    )


@pytest.mark.parametrize(
    ("response", "family", "theirs"),
    [
        ("count", "poisson", sm.families.Poisson()),
        ("event", "cloglog", sm.families.Binomial(sm.families.links.CLogLog())),
        ("event", "logistic", sm.families.Binomial()),
        ("amount", "gamma", sm.families.Gamma(sm.families.links.Log())),
        ("level", "linear", sm.families.Gaussian()),
    ],
)
def test_fit_and_predictions_are_statsmodels(response, family, theirs):
    table = cohort()
    fit = bm.Study(table, f"{response} ~ offset(log(t)) + x * g", family).fit()
    other = smf.glm(f"{response} ~ x * g", table, family=theirs, offset=np.log(table.t)).fit(tol=1e-12)
    names = fit.coefficients.index
    assert sorted(names) == sorted(other.params.index)
    np.testing.assert_allclose(fit.coefficients, other.params[names], atol=1e-6)
    np.testing.assert_allclose(fit.standard_errors, other.bse[names], rtol=1e-4)
    new = cohort(20, seed=1)
    wanted = other.get_prediction(new, offset=np.log(new.t)).summary_frame()
    np.testing.assert_allclose(fit.predict(new), wanted[["mean", "mean_ci_lower", "mean_ci_upper"]], 1e-3, 1e-3)
    np.testing.assert_allclose(fit.predict()["mean"], other.fittedvalues, 1e-5, 1e-6)


def test_an_ordinal_fit_maximises_its_likelihood():
    table = cohort()

    def loss(theta):
        cuts = np.array([-np.inf, *theta[1:], np.inf])
        eta = theta[0] * table.x + np.log(table.t) + 30
        return -np.log(
            scipy.special.expit(cuts[table.grade + 1] - eta) - scipy.special.expit(cuts[table.grade] - eta)
        ).sum()

    best = scipy.optimize.minimize(loss, [0, 29, 31], method="Nelder-Mead", options={"xatol": 1e-6}).x
    fit = bm.Study(table, "grade ~ x + offset(log(t) + 30)", "ordinal").fit()
    np.testing.assert_allclose(fit.coefficients, best, atol=1e-4)


def test_offsets_add_up_and_may_repeat_a_term():
    table = cohort()
    plain = bm.Study(table, "count ~ x + offset(log(t))", "poisson").fit().coefficients
    shifted = bm.Study(table, "count ~ offset(x) + x + offset(log(365 * t))", "poisson").fit().coefficients
    np.testing.assert_allclose(shifted, plain - [np.log(365), 1], atol=1e-8)


def test_rows_are_chosen_for_their_exposure():
    table = cohort().drop(columns="count")
    batch = bm.Study(table, "count ~ x + offset(log(t))", "poisson").select(40, coefficients=[0, 0.4])
    factors = (
        np.column_stack([np.ones(len(table)), table.x]) * np.sqrt(table.t * np.exp(0.4 * table.x)).to_numpy()[:, None]
    )
    assert bm.efficiency(factors, batch.indices) > 0.999
    np.testing.assert_allclose(
        batch.standard_errors**2, np.linalg.inv(factors[batch.indices].T @ factors[batch.indices]).diagonal()
    )


def test_an_assisted_study_from_files_finds_the_tables_rate(tmp_path):
    full = cohort(6000)
    full["claims"] = full["count"] + np.random.default_rng(2).binomial(1, 0.1, len(full))
    table, formula = full.drop(columns="count"), "count ~ x + offset(log(t))"
    study = bm.Study(table, formula, "poisson", assist="claims", about="table")
    study.pilot(150).save(path := tmp_path / "pilot.csv")
    lines = pd.read_csv(path)
    lines.assign(count=full["count"].to_numpy()[lines.row - 1]).to_csv(path, index=False)
    study = bm.Study.resume(table, path)
    batch = study.select(300, "A", robust=True)
    fit = study.label(batch, full["count"][batch.indices]).fit()
    census = bm.Study(full, formula, "poisson").fit()
    assert np.all(abs(fit.coefficients - census.coefficients) < 3.5 * fit.standard_errors)
    assert np.all(fit.standard_errors < 2 * census.standard_errors)


def test_an_exposure_without_its_logarithm_is_noted():
    assert "offset(log(...))" in bm.Study(cohort(), "count ~ x + offset(t)", "poisson").notes[0]
    assert not bm.Study(cohort().assign(u=lambda table: np.log(table.t)), "count ~ x + offset(u)", "poisson").notes


def test_a_row_with_no_exposure_is_skipped_or_named():
    table = cohort()
    table.loc[7, "t"] = np.nan
    assert "Skipped 1 row" in bm.Study(table, "count ~ x + offset(log(t))", "poisson").notes[0]
    table.loc[9, "t"] = 0
    with pytest.raises(ValueError, match=r"offset\(log\(t\)\)' is -inf in row 9"):
        bm.Study(table, "count ~ x + offset(log(t))", "poisson")


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("count ~ x * offset(t)", "poisson", "term of its own"),
        ("count ~ I(2 * offset(t))", "poisson", "whole term"),
        ("count ~ offset(t, x)", "poisson", "one argument"),
        ("count ~ x + offset(g)", "poisson", "column of numbers"),
        ("count ~ offset(t) - 1", "poisson", "nothing to estimate"),
        ("count ~ g + offset(t)", "mean", "choose poisson"),
        ("grade ~ x + offset(t)", "multinomial", "ordinary term"),
    ],
)
def test_what_is_no_offset_is_refused(formula, family, message):
    with pytest.raises(ValueError, match=message):
        bm.Study(cohort(50), formula, family)
