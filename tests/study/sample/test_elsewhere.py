"""Labels that were drawn elsewhere."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import cvxbmal as bm


def stratified(seed=0, n_rows=3000, each=60):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_rows)
    y = x + 0.5 * x**2 + rng.normal(size=n_rows)
    full = pd.DataFrame({"x": x, "y": y, "stratum": 1 * (y + rng.normal(size=n_rows) > 2.5)})
    rows = np.sort(full.groupby("stratum").sample(each, random_state=seed).index)
    chances = (each / full.stratum.map(full.stratum.value_counts()))[rows]
    return full, full.assign(y=full.y[rows], p=chances), rows


def test_the_fit_is_weighted_least_squares_with_jackknife_errors():
    _, table, rows = stratified()
    fit = bm.Study(table, "y ~ x", probabilities="p").fit()
    other = smf.wls("y ~ x", table.iloc[rows], weights=1 / table.p[rows]).fit(cov_type="HC3")
    np.testing.assert_allclose(fit.coefficients, other.params)
    np.testing.assert_allclose(fit.standard_errors, other.bse, rtol=0.01)
    blank = bm.Study(table.drop(columns="y"), "y ~ x")
    for chances in ("p", table.p[rows[::-1]], table.p[rows].tolist()):
        pd.testing.assert_frame_equal(
            blank.label(rows, table.y[rows], probabilities=chances).fit().to_frame(), fit.to_frame()
        )


@pytest.mark.parametrize("elsewhere", [np.nan, 1.0])
def test_the_next_batch_builds_on_them_whatever_the_column_holds_in_other_rows(elsewhere):
    errors = []
    for seed in range(5):
        full, table, _ = stratified(seed)
        study = bm.Study(table.fillna({"p": elsewhere}), "y ~ 1", "mean", probabilities="p", about="table")
        batch = study.select(120, seed=seed)
        fit = study.label(batch, full.y[batch.indices]).fit()
        assert fit.standard_errors.item() < 0.85 * study.fit().standard_errors.item()
        errors.append((fit.coefficients.item() - full.y.mean()) / fit.standard_errors.item())
    assert abs(np.mean(errors)) < 1.2


def test_equal_chances_are_a_pilot_and_survive_in_the_batch_file(run):
    full = stratified()[0]
    table = full.assign(y=full.y.sample(100, random_state=0))
    table.to_csv("table.csv", index=False)
    assert "--probabilities" in run("fit", "table.csv", "--formula", "y ~ x").out
    run("select", "table.csv", "--formula", "y ~ x", "--probabilities", "equal", "--robust", "-n", 80, "-o", "b.csv")
    lines = pd.read_csv("b.csv")
    lines.assign(y=full.y.to_numpy()[lines.row - 1]).to_csv("b.csv", index=False)
    first = json.loads(run("fit", "table.csv", "--labels", "b.csv", "--json").out)
    assert (first["n"], first["weighted"], first["notes"]) == (180, True, [])
    table.assign(y=table.y.fillna(full.y[lines.row - 1])).to_csv("table.csv", index=False)  # pasted in later
    second = json.loads(run("fit", "table.csv", "--labels", "b.csv", "--json").out)
    assert second["coefficients"] == pytest.approx(first["coefficients"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: 1 / p, "look like weights"),
        (lambda p: 1 / p / (1 / p).mean(), "scaled to average 1"),
        (lambda p: p * 0, "is '0' in row"),
        (lambda p: p.where(p.index != p.first_valid_index()), "is blank in row"),
        (lambda p: p.map("{:.0%}".format), "above 0 and at most 1"),
    ],
)
def test_what_is_no_chance_is_refused(change, message):
    table = stratified()[1]
    with pytest.raises(ValueError, match=message):
        bm.Study(table.assign(p=change(table.p)), "y ~ x", probabilities="p")


def test_a_table_that_is_only_the_sample_is_still_weighted():
    full, table, rows = stratified()
    wanted = bm.Study(table, "y ~ x", probabilities="p").fit().coefficients
    for alone, hint in ((table.iloc[rows], "drawn from 120"), (table.assign(y=full.y, x=full.x[rows]), "--costly x")):
        with pytest.warns(bm.StudyWarning) as warned:
            study = bm.Study(alone, "y ~ x", probabilities="p")
        assert hint in str(warned[-1].message)
        np.testing.assert_allclose(study.fit().coefficients, wanted)


def test_chances_that_do_not_fit_the_table_are_warned_of():
    table = stratified()[1]
    with pytest.warns(bm.StudyWarning, match="stand for 1,500 rows, but they were drawn from 3,000"):
        bm.Study(table.assign(p=2 * table.p), "y ~ x", probabilities="p")
    with pytest.warns(bm.StudyWarning, match="differ from the table by 'x'"):
        bm.Study(table, "y ~ x", probabilities="equal").fit()
