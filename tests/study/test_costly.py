"""Costly predictors: against a calibration estimator worked by hand, and against the fit to the whole table."""

import json

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from cvxbmal.study.prediction.costly import _normal_points

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")


def cohort(n_rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    age, kind = rng.normal(size=n_rows), rng.choice(["low", "mid", "top"], n_rows, p=[0.5, 0.3, 0.2])
    marker = np.exp(0.5 * age + 0.7 * rng.normal(size=n_rows))
    eta = 0.5 * np.log(marker) + 0.6 * (kind == "top") + 0.3 * age
    return pd.DataFrame({"age": age, "kind": kind, "marker": marker, "years": rng.uniform(1, 3, n_rows)}).assign(
        proxy=marker * rng.lognormal(0, 0.2, n_rows),
        flag=(kind == "top") ^ (rng.random(n_rows) < 0.05),
        top=kind == "top",
        amount=eta + rng.normal(size=n_rows),
        event=np.where(eta + rng.logistic(size=n_rows) > 1.5, "yes", "no"),
        count=rng.poisson(np.exp(eta)),
        size=rng.gamma(3, np.exp(eta)),
        grade=np.digitize(eta + rng.logistic(size=n_rows), [-1, 1]),
    )


def piloted(full, formula, family, costly, n=100, **options):
    study = bm.Study(full.drop(columns=costly), formula, family, costly=costly, **options)
    pilot = study.pilot(n)
    return study.label(pilot, full.iloc[pilot.indices])


@pytest.mark.parametrize(
    ("formula", "family", "costly"),
    [
        ("amount ~ log(marker) * top + age", "linear", ["marker", "top"]),
        ("event ~ top + age", "logistic", ["top"]),
        ("count ~ age + offset(log(marker))", "poisson", ["marker"]),
        ("size ~ I(marker > 1) + age", "gamma", ["marker"]),
        ("grade ~ top + age", "ordinal", ["top"]),
        ("grade ~ top", "multinomial", ["top"]),
    ],
)
def test_two_rounds_find_the_tables_fit_better_than_random_rows(formula, family, costly):
    full = cohort()
    study = piloted(full, formula, family, costly, 60, assist=["proxy", "flag"], about="table")
    batch = study.select(140, "A", robust=True)
    fit, census = study.label(batch, full.iloc[batch.indices]).fit(), bm.Study(full, formula, family).fit()
    assert list(fit.coefficients.index) == list(census.coefficients.index)
    assert np.all(abs(fit.coefficients - census.coefficients) < 3.5 * fit.standard_errors)
    assert np.median(fit.standard_errors / census.standard_errors) < 0.9 * np.sqrt(1500 / 200 - 1)
    assert 0.3 < np.median(fit.standard_errors / batch.standard_errors) < 2.5


def test_a_judges_sensitivity_is_the_post_stratified_one():
    full = cohort(4000)
    study = piloted(full, "flag ~ top", "mean", ["top"], 600, about="table")
    shares, sizes = full.iloc[study.labelled].groupby("flag")["top"].mean(), full["flag"].value_counts()
    positives, negatives = shares * sizes, (1 - shares) * sizes
    wanted = [negatives[True] / negatives.sum(), positives[True] / positives.sum()]
    np.testing.assert_allclose(study.fit().coefficients, wanted, atol=0.004)


def test_the_response_may_be_labelled_too_and_in_parts():
    full = cohort()
    study = bm.Study(full.drop(columns=["top", "event"]), "event ~ top + age", "logistic", costly="top", assist="flag")
    pilot = study.pilot(120)
    labels = full.iloc[pilot.indices][["top", "event"]]
    halfway = study.label(pilot, labels.assign(event=None))
    assert not len(halfway.labelled)
    whole = halfway.label(pilot, labels.assign(top=None))
    plain = bm.Study(labels.join(full["age"]), "event ~ top + age", "logistic")
    np.testing.assert_allclose(whole.fit().coefficients, plain.fit().coefficients, atol=1e-7)
    assert len(whole.select(50, robust=True)) == 50
    with pytest.raises(ValueError, match="two values of 'top'"):
        whole.label(pilot, labels.assign(top=~labels["top"]))
    with pytest.raises(ValueError, match="no column 'event'"):
        study.label(pilot, labels[["top"]])


def test_a_rare_response_is_favoured_before_any_label_and_limits_hold():
    full = cohort()
    study = bm.Study(full.drop(columns="top"), "event ~ top + age", "logistic", costly="top")
    old = full["age"] > 1
    batch = study.select(100, robust=True, constraints=bm.quota(old, at_least=30))
    assert 40 <= (full["event"][batch.indices] == "yes").sum() <= 60
    assert old[batch.indices].sum() >= 30
    assert study.label(batch, full["top"][batch.indices]).fit().weighted


def test_batch_files_go_round_by_the_command(run):
    full = cohort()
    full.drop(columns=["kind", "marker"]).to_csv("cohort.csv", index=False)

    def fill(path):
        lines = pd.read_csv(path)
        assert list(lines)[-2:] == ["kind", "marker"]
        assert lines[["kind", "marker"]].isna().all(axis=None)
        lines[["kind", "marker"]] = full[["kind", "marker"]].to_numpy()[lines["row"] - 1]
        lines.loc[0, "kind"] = lines.loc[0, "kind"].upper() + " "
        lines.to_csv(path, index=False)
        return lines

    model = ["--formula", "amount ~ kind + marker", "--costly", "kind", "--costly", "marker"]
    assert "--robust" in run("select", "cohort.csv", "-n", 60, *model, status=2).err
    run("select", "cohort.csv", "-n", 60, *model, "--robust", "--blind", "-o", "one.csv")
    assert "no labels yet" in run("fit", "cohort.csv", "--labels", "one.csv", status=2).err
    assert "amount" not in fill("one.csv")
    run("select", "cohort.csv", "--margin", "marker=0.1", "--labels", "one.csv", "-o", "two.csv", "--report", "a.html")
    assert "amount" in fill("two.csv")
    labels = ["--labels", "one.csv", "--labels", "two.csv"]
    found = json.loads(run("fit", "cohort.csv", *labels, "--json", "-o", "predicted.csv").out)
    assert len(found["coefficients"]) == 4
    assert found["upper"]["marker"] - found["coefficients"]["marker"] < 0.15
    assert pd.read_csv("predicted.csv")["mean"].notna().sum() == found["n"]
    assert "--costly kind" in run("fit", "cohort.csv", *labels, *model[:2], status=2).err


def test_a_category_that_no_label_has_shown_is_named():
    full = cohort()
    table = full.assign(kind=pd.Categorical([None] * len(full), ["low", "mid", "top"]))
    rows = np.flatnonzero(full["kind"] != "top")[:50]
    study = bm.Study(table, "amount ~ kind + age", costly="kind").label(rows, full["kind"][rows])
    with pytest.raises(ValueError, match="No label has shown kind as 'top'"):
        study.fit()
    assert len(study.select(20, robust=True)) == 20
    with pytest.raises(ValueError, match="top as anything but '0'"):
        bm.Study(full.drop(columns="top"), "amount ~ top", costly="top").label(rows, full["top"][rows]).fit()


def test_a_mean_leaves_out_a_group_that_cannot_occur():
    full = cohort().assign(old=lambda table: (table["age"] > 0) | table["top"])
    with pytest.warns(bm.StudyWarning, match=r"group 'top\[True\]:old\[False\]'"):
        fit = piloted(full, "amount ~ top + old", "mean", ["top"]).fit()
    assert np.all(abs(fit.coefficients - full.groupby(["top", "old"])["amount"].mean().array) < 3 * fit.standard_errors)


def test_a_slope_that_rests_on_a_few_extreme_labels_is_warned_of():
    full = cohort().assign(marker=lambda table: table["marker"] ** 2)
    for term, warned in (("marker", True), ("log(marker)", False)):
        notes = piloted(full, f"amount ~ {term}", "linear", ["marker"], 25).fit().notes
        assert any("extreme values of 'marker'" in note for note in notes) == warned


def test_labels_that_show_other_rows_are_refused():
    full = cohort().assign(id=np.arange(1500) + 900)
    study = bm.Study(full.drop(columns="marker"), "amount ~ marker", costly="marker")
    labels = full.iloc[(pilot := study.pilot(20)).indices][["id", "marker"]]
    assert len(study.label(pilot, labels.reset_index(drop=True)).labelled) == 20
    with pytest.raises(ValueError, match="merging on 'id'"):
        study.label(pilot, labels[::-1].reset_index(drop=True))
    with pytest.raises(ValueError, match="blank would bias"):
        study.label(pilot, ["<0.1", *labels["marker"][1:]])


def test_a_bad_label_is_shown_in_its_own_row():
    full = cohort()
    rows, labels = np.arange(700, 740), full["marker"].to_numpy(copy=True)[700:740]
    labels[5] = 0.0
    with pytest.raises(ValueError, match="-inf in row 705"):
        bm.Study(full.drop(columns="marker"), "amount ~ log(marker)", costly="marker").label(rows, labels)


def test_labels_in_the_table_need_their_chances_to_use_the_other_rows():
    full = cohort()
    table = full.assign(marker=full["marker"].iloc[::10])
    with pytest.raises(ValueError, match="--costly marker"):
        bm.Study(table, "amount ~ marker + age").select(10)
    with pytest.raises(ValueError, match="--costly marker"):
        bm.Study(table.assign(marker=np.nan), "amount ~ marker + age")
    with pytest.warns(bm.StudyWarning, match="probabilities"):
        alone = bm.Study(table, "amount ~ marker + age", costly="marker").fit()
    helped = bm.Study(table, "amount ~ marker + age", costly="marker", probabilities="equal", assist="proxy").fit()
    assert helped.standard_errors["age"] < 0.6 * alone.standard_errors["age"]


def test_an_evaluation_compares_with_random_rows():
    found = bm.evaluate(cohort(600), "amount ~ top + age", 90, costly="top", replicates=4, workers=1).summary
    assert list(found["method"]) == ["random", "robust"]
    assert found["mse_ratio"][1] < 1


@pytest.mark.parametrize("d", [1, 2, 5])
def test_the_points_have_a_normals_first_three_moments(d):
    points, weights = _normal_points(d, 2 * d)
    np.testing.assert_allclose(points.T * weights @ points, np.eye(d), atol=1e-9)
    np.testing.assert_allclose([weights @ points, weights @ points**3], 0, atol=1e-9)
