"""`family="mean"` and `about="table"`, against pandas, statsmodels and the textbook's formulas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.proportion import proportion_confint

import cvxbmal as bm
from tests.events import Cell, tally
from tests.patients import FORMULA, patients, responses

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"version": RNG.choice([2, 10], 900), "topic": RNG.choice(["law", "art", "tax"], 900)})


@pytest.mark.parametrize("lazy", [False, True])
def test_one_mean_for_each_group_that_occurs_in_order(lazy):
    table = TABLE.assign(y=RNG.normal(size=900)).query("version == 2 or topic != 'law'").reset_index(drop=True)
    fit = bm.Study(dd.from_pandas(table, 3) if lazy else table, "y ~ version + topic", "mean").fit()
    groups = table.groupby(["version", "topic"])["y"]
    assert list(fit.coefficients.index) == [f"version[{a}]:topic[{b}]" for a, b in groups.groups]
    np.testing.assert_allclose(fit.coefficients, groups.mean())
    np.testing.assert_allclose(fit.standard_errors, groups.sem(), rtol=0.01)


@pytest.mark.parametrize(
    ("answers", "levels", "shares"),
    [
        (["Yes", "no", "y", True], None, {"mean": 0.75}),
        (["pass", "fail", "pass", "PASS"], None, {"fail": 0.25, "pass": 0.75}),
        (["pass", "fail", "pass", "pass"], ["pass", "fail"], {"mean": 0.25}),
        (["yes", "no", "unsure", "no"], None, {"no": 0.5, "unsure": 0.25, "yes": 0.25}),
        ([1, 3, 3, 3], [1, 2, 3], {"1": 0.25, "2": 0.0, "3": 0.75}),
        (["wrong"] * 4, None, {"wrong": 1.0}),
        ([1, 3, 3, 3], None, {"mean": 2.5}),
    ],
)
def test_what_the_responses_are(answers, levels, shares):
    study = bm.Study(TABLE, "y ~ 1", "mean", levels=levels)
    assert study.label(study.pilot(40), answers * 10).fit().coefficients.to_dict() == pytest.approx(shares)


def test_a_category_that_no_label_has_may_still_occur():
    study = bm.Study(TABLE, "y ~ 1", "mean", levels=["no", "unsure", "yes"])
    ends = study.label(study.pilot(100), ["yes", "no"] * 50).fit().intervals().loc["unsure"]
    assert 3 / 100 < ends["upper"] < 5 / 100  # the rule of three


def test_equal_amounts_get_an_error_in_their_own_units():
    study = bm.Study(TABLE, "y ~ 1", "mean")
    small, large = (study.label(study.pilot(50), np.full(50, value)).fit() for value in (5e-9, 5e9))
    assert large.standard_errors.item() == pytest.approx(1e18 * small.standard_errors.item())
    assert "may not cover" in large.notes[0]


def test_a_word_among_numbers_is_refused():
    study = bm.Study(TABLE, "y ~ 1", "mean")
    with pytest.raises(ValueError, match="mostly numbers, but that in row .* is '1O'"):
        study.label(study.pilot(4), [3, 5, "1O", 2]).fit()


@pytest.mark.parametrize("yes", [0, 1, 5, 30, 59, 60])
def test_a_share_stays_between_0_and_1_and_is_near_clopper_and_pearsons(yes):
    study = bm.Study(TABLE, "y ~ 1", "mean")
    ends = study.label(study.pilot(60), np.arange(60) < yes).fit().intervals().iloc[0]
    assert 0 <= ends["lower"] <= yes / 60 <= ends["upper"] <= 1
    np.testing.assert_allclose(ends, proportion_confint(yes, 60, method="beta"), atol=0.02)


@pytest.mark.parametrize("cell", [Cell("mean", 60, 0.03), Cell("mean", 100, 0.1, groups=True)], ids=str)
def test_shares_cover_without_a_warning(cell):
    found = tally(cell, 150)
    assert found.covered >= 0.93
    assert not found.warned


def test_a_judge_assists_the_shares_of_several_categories():
    truth = RNG.choice(["good", "bad", "poor"], 900, p=[0.6, 0.2, 0.2])
    table, fits = TABLE.assign(judge=np.where(RNG.random(900) < 0.1, "good", truth)), []
    for assist in (None, "judge"):
        study = bm.Study(table, "y ~ version", "mean", assist=assist, about="table")
        for n in (100, 150):
            batch = study.select(n)
            study = study.label(batch, truth[batch.indices])
        fits.append(study.fit())
    shares = pd.crosstab(truth, table["version"], normalize="columns").to_numpy().ravel()
    assert np.all(np.abs(fits[1].coefficients - shares) < 3 * fits[1].standard_errors)
    assert np.all(fits[1].standard_errors < 0.85 * fits[0].standard_errors)


def test_about_the_table_is_the_finite_population_correction():
    y = RNG.normal(size=900)
    study = bm.Study(TABLE, "y ~ 1", "mean", about="table")
    pilot = study.pilot(600)
    error = study.label(pilot, y[pilot.indices]).fit().standard_errors.item()
    assert error == pytest.approx(y[pilot.indices].std(ddof=1) * np.sqrt(1 / 600 - 1 / 900), rel=2e-3)


@pytest.mark.parametrize("family", ["linear", "logistic", "ordinal"])
def test_errors_about_the_table_reach_zero(family):
    table = patients(500)
    y, fits = responses(table, family), []
    for about in ("table", "population"):
        study = bm.Study(table, FORMULA, family, about=about).label(np.arange(400), y[:400])
        fits += [study.fit(), study.label(np.arange(400, 500), y[400:]).fit()]
    assert not fits[1].standard_errors.any()
    np.testing.assert_allclose(fits[0].standard_errors / fits[2].standard_errors, np.sqrt(1 / 5), rtol=0.25)
