"""A fit knows how its rows were drawn, and which of them never came back."""

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"site": np.repeat(["big", "small"], [9000, 1000]), "x": RNG.normal(size=10_000)})
Y = 1.0 * (RNG.random(10_000) < np.where(TABLE["site"] == "big", 0.96, 0.36))


def labelled(study, batch, y=Y):
    return study.label(batch, y[batch.indices])


def test_a_pilot_under_a_quota_is_weighted():
    study = bm.Study(TABLE, "y ~ 1", "logistic")
    batch = study.select(100, robust=True, constraints=bm.quota(TABLE["site"], at_least=50))
    fit = labelled(study, batch).fit()
    by_site = pd.Series(Y[batch.indices]).groupby(TABLE["site"].to_numpy()[batch.indices]).mean()
    assert fit.weighted
    assert 1 / (1 + np.exp(-fit.coefficients.item())) == pytest.approx(by_site @ [0.9, 0.1])


def test_blanks_at_the_end_of_a_sorted_table_are_noticed():
    table = TABLE.assign(version=np.repeat([1, 2], 5000))
    study = bm.Study(table, "y ~ 1")
    pilot = study.pilot(600)
    notes = study.label(pilot, np.where(np.arange(600) < 350, Y[pilot.indices], np.nan)).fit().notes
    assert "differ from the rest by" in notes[0]
    assert "'version'" in notes[0]


def test_blanks_that_no_test_can_see_get_their_bounds():
    study = bm.Study(TABLE, "y ~ 1")
    pilot = study.pilot(500)
    y = np.where(np.random.default_rng(1).permutation(500) < 400, Y[pilot.indices], np.nan)
    assumed, bounds = study.label(pilot, y).fit().notes
    assert "blank at random" in assumed
    assert f"{np.nansum(y) / 500:.1%}, and if all yes, {(np.nansum(y) + 100) / 500:.1%}" in bounds


def test_no_worth_is_claimed_for_rows_that_the_fit_would_ignore():
    study = bm.Study(TABLE, "y ~ x")
    study = labelled(study, study.select(100, robust=True))
    with pytest.warns(bm.StudyWarning, match="Do not label these rows"):
        assert study.select(250).efficiency is None


def test_a_full_table_is_fitted_whole_whatever_was_drawn():
    batch = bm.Study(TABLE, "y ~ x").select(100, robust=True)
    full = bm.Study(TABLE.assign(y=Y), "y ~ x")
    np.testing.assert_allclose(labelled(full, batch).fit().standard_errors, full.fit().standard_errors)


@pytest.mark.parametrize("by_response", [False, True])
def test_skipped_rows_whose_responses_differ_are_noticed(by_response):
    rng = np.random.default_rng(2)
    y = TABLE["x"] + rng.normal(size=10_000)
    known = rng.random(10_000) < (0.04 * y**2 + 0.02 if by_response else 0.1)
    notes = bm.Study(TABLE.assign(y=y, x=TABLE["x"].where(known)), "y ~ x").fit().notes
    assert any("lack a predictor differ" in note for note in notes) == by_response
