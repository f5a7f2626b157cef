import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import cvxbmal as bm
from cvxbmal.core.names import REGRESSIONS
from tests.patients import FORMULA, matrix, patients, responses

TABLE = patients()
X = matrix(TABLE)
STANDARD = np.column_stack([X[:, 0], (X[:, 1:] - X[:, 1:].mean(axis=0)) / X[:, 1:].std(axis=0)])


def piloted(family, table=TABLE, size=200, **options):
    study, y = bm.Study(table, FORMULA, family, **options), responses(TABLE, family)
    pilot = study.pilot(size)
    return study.label(pilot, y[pilot.indices]), y


@pytest.mark.filterwarnings("ignore:The optimal rows")
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("family", REGRESSIONS)
def test_two_rounds_give_the_standard_errors_that_were_forecast(family, robust):
    study, y = piloted(family)
    batch = study.select(300, "A", robust=robust)
    fit = study.label(batch, y[batch.indices]).fit()
    assert len(np.union1d(batch.indices, study.labelled)) == fit.n == 500
    assert (fit.weighted, len(study.labelled)) == (robust, 200)
    assert batch.efficiency > (0.999 if robust else 0.9)
    np.testing.assert_allclose(fit.standard_errors, batch.standard_errors, rtol=0.2)


def test_a_later_round_is_the_array_problem_for_the_combined_sample():
    study, _ = piloted("logistic")
    batch, theta = study.select(100, "A"), study.fit().coefficients
    scaled = np.linalg.lstsq(STANDARD, X @ theta)[0]
    expected = bm.efficiency(bm.models.logistic(scaled, STANDARD), batch.indices, "A", labelled=study.labelled)
    assert batch.efficiency == pytest.approx(expected, abs=2e-6)
    raw = study.select(100, "A", standardize=False, target=["site", "dose"])
    options = {"labelled": study.labelled, "target": np.eye(5)[2:]}
    assert raw.efficiency == pytest.approx(
        bm.efficiency(bm.models.logistic(theta, X), raw.indices, "A", **options), abs=2e-6
    )


def test_select_with_nothing_to_go_on_draws_a_pilot_and_says_so():
    study = bm.Study(TABLE, FORMULA, "logistic")
    with pytest.warns(bm.StudyWarning, match="random pilot"):
        batch = study.select(50, seed=3)
    assert (batch.kind, batch.efficiency) == ("pilot", None)
    np.testing.assert_array_equal(batch.indices, study.pilot(50, seed=3).indices)
    assert study.select(50, coefficients=[-2, 0.03, 10, 0, 0]).efficiency > 0.99


def test_a_target_function_is_differentiated():
    study, guess = bm.Study(TABLE, "y ~ age", "logistic"), {"age": 0.2, "Intercept": -10}
    pool = bm.models.logistic([-10, 0.2], X[:, :2])
    for median_age in (lambda b: -b["Intercept"] / b["age"], lambda b: -b[0] / b[1]):
        batch = study.select(40, coefficients=guess, target=median_age)
        assert bm.efficiency(pool, batch.indices, target=[-5, -250]) == pytest.approx(batch.efficiency, abs=1e-5)


def test_an_ordinal_design_is_for_the_slopes_and_survives_a_missing_category():
    names, y = np.array(["poor", "fair", "good", "best"]), responses(TABLE, "ordinal")
    study = bm.Study(TABLE, FORMULA, "ordinal", levels=names)
    rows = np.flatnonzero(y != 1)[:150]
    study = study.label(rows, np.char.upper(names[y[rows]]))
    with pytest.warns(bm.StudyWarning, match="response 'fair'"):
        theta = study.fit().coefficients
    assert list(theta.index[4:]) == ["poor|good", "good|best"]
    batch = study.select(100)
    expected = bm.efficiency(bm.models.ordinal(theta, X[:, 1:]), batch.indices, target=np.eye(4, 6), labelled=rows)
    assert batch.efficiency == pytest.approx(expected, abs=2e-6)


@pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")
@pytest.mark.parametrize("family", ["linear", "logistic", "ordinal"])
def test_a_level_absent_from_the_pilot_is_designed_for_and_incomplete_rows_are_not(family):
    table = TABLE.copy()
    table.loc[1400:1403, "site"], table.loc[300:900, "age"] = "rare", np.nan
    study = bm.Study(table.assign(y=pd.Series(responses(TABLE, family)[:200])), "y ~ scale(age) + site", family)
    chosen = study.select(60).indices
    assert set(range(1400, 1404)) <= set(chosen)
    assert table["age"][chosen].notna().all()
    with pytest.raises(ValueError, match=r"say nothing about 'site\[T.rare\]'"):
        study.fit()


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, pd.DataFrame.convert_dtypes, lambda t: t.astype(object), lambda t: t.set_axis(t.index[::-1] * 7)],
)
def test_every_kind_of_frame_gives_the_same_batch(convert):
    expected = piloted("logistic")[0].select(50).indices
    np.testing.assert_array_equal(piloted("logistic", convert(TABLE))[0].select(50).indices, expected)


def test_labels_may_be_words_partial_and_repeated():
    study, y = bm.Study(TABLE, FORMULA, "logistic"), responses(TABLE, "logistic")
    pilot = pickle.loads(pickle.dumps(study.pilot(100)))
    words = np.where(y[pilot.indices], " Yes", "no").astype(object)
    half = study.label(pilot, [*words[:50], *[None, "", np.nan, "NA", pd.NA] * 10])
    assert len(half.labelled) == 50
    whole = half.label(pilot, dict(zip(pilot.indices, y[pilot.indices] == 1, strict=True)))
    pd.testing.assert_series_equal(whole.fit().coefficients, study.label(pilot, words).fit().coefficients)
    with pytest.raises(ValueError, match=f"Row {pilot.indices[0]} has two responses"):
        half.label(pilot, 1 - y[pilot.indices])
    with pytest.raises(ValueError, match=f"Row {pilot.indices[0]} of the batch differs"):
        bm.Study(patients(seed=5), FORMULA, "logistic").label(pilot, words)
    with pytest.raises(ValueError, match="another order"):
        study.label(pilot, pd.Series(words, pilot.indices)[::-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bm.Study(TABLE, FORMULA, "logit"), "Did you mean 'logistic'"),
        (lambda: bm.Study(TABLE, FORMULA, link="probit"), "Only the ordinal"),
        (lambda: bm.Study(TABLE, "age ~ age"), "both sides"),
        (lambda: bm.Study(TABLE, "y + z ~ age"), "one column"),
        (lambda: bm.Study(TABLE, "site ~ age", "ordinal"), "give the levels"),
        (lambda: bm.Study(TABLE, "age ~ dose", "logistic"), "row 0 is '52', but a logistic model needs 0 or 1"),
        (lambda: bm.Study(TABLE, "site ~ dose"), "needs a number"),
        (lambda: bm.Study(TABLE, "dose ~ age").select(5), "already has a response"),
        (lambda: bm.Study(TABLE, FORMULA).fit(), "No row has a response"),
        (lambda: bm.Study(TABLE, FORMULA).label([1, 2], [1.0]), "each of the batch's 2 rows"),
        (lambda: bm.Study(TABLE, FORMULA, "gamma").label([4], [0]), "row 4 is '0'.*above 0"),
        (lambda: bm.Study(TABLE, FORMULA).select(9, coefficients=[1, 2]), "must be 5 numbers"),
        (lambda: bm.Study(TABLE, FORMULA).select(9, coefficients=np.ones(5), target=lambda b: b["x"]), "asks for 'x'"),
        (lambda: bm.Study([1, 2]), "must be a frame"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
