"""A batch file carries its study, in Python and on the command line, through whatever people do to it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from tests.patients import patients, responses

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

TABLE = patients(900)
Y = responses(TABLE, "logistic")
TABLE["the judge"] = np.where(np.arange(900) % 9, Y, 1 - Y)
MODEL = ["--formula", 'y ~ age + I(site == "b")', "--family", "logistic", "--assist", "the judge"]
CELL = "cvxbmal study"


def fill(path, y=Y):
    batch = pd.read_csv(path)
    batch = batch.assign(y=y[batch["row"] - 1])
    batch.to_csv(path, index=False)
    return batch


def fit_of(run, *arguments):
    return json.loads(run("fit", "t.csv", *arguments, "--json").out)


@pytest.fixture
def pilot(run):
    TABLE.to_csv("t.csv", index=False)
    run("select", "t.csv", *MODEL, "--robust", "-n", 80, "-o", "1.csv")
    return fill("1.csv")


def test_the_model_is_named_once_and_python_agrees(run, pilot):
    second = run("select", "t.csv", "--labels", "1.csv", "-n", 100, "-o", "2.csv")
    assert "robust batch" in second.out
    assert "forecast std. error" in second.out
    assert "--blind" in second.err
    fill("2.csv")
    labels = ["--labels", "1.csv", "--labels", "2.csv"]
    found = fit_of(run, *labels)
    assert found == fit_of(run, *labels, *MODEL)

    study = bm.Study.resume("t.csv", ["1.csv"])
    study.select(100).save("3.csv")
    assert fill("3.csv").equals(pd.read_csv("2.csv"))
    assert study.label("3.csv").fit().standard_errors.to_dict() == pytest.approx(found["standard_errors"])
    assert bm.Study.resume(TABLE, ["2.csv", "1.csv"]).fit().coefficients.to_dict() == pytest.approx(
        found["coefficients"]
    )


def test_a_given_model_wins_and_each_change_is_named(run, pilot):
    result = run("select", "t.csv", "--labels", "1.csv", "-n", 20, "--formula", "y ~ age", "-o", "2.csv")
    assert "Chose 20" in result.out
    for words in (
        "changes it to formula 'y ~ age'",
        "family 'logistic'",
        "assist 'the judge', but the model given here leaves",
        "--robust",
    ):
        assert words in result.err
    fill("2.csv")
    assert (
        "different studies: one has formula"
        in run("fit", "t.csv", "--labels", "1.csv", "--labels", "2.csv", status=2).err
    )
    assert "family 'logistic'" in " ".join(bm.Study(TABLE, "y ~ age").label("1.csv").notes)


def test_it_survives_sorting_splitting_locales_and_workbooks(run, pilot):
    expected = fit_of(run, "--labels", "1.csv")["coefficients"]
    shuffled = pilot.sample(frac=1, random_state=0)
    shuffled[:30].to_csv("a.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    shuffled[30:].iloc[:, ::-1].to_excel("b.xlsx", index=False)
    assert fit_of(run, "--labels", "a.csv", "--labels", "b.xlsx")["coefficients"] == pytest.approx(expected)
    pilot.drop(columns=CELL).to_csv("old.csv", index=False)
    assert fit_of(run, "--labels", "old.csv", *MODEL)["coefficients"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="make the Study yourself"):
        bm.Study.resume(TABLE, "old.csv")


def test_every_setting_comes_back(tmp_path):
    table = TABLE.rename(columns={"dose": 'dosé "µg", a=b'})
    options = {
        "link": "probit",
        "levels": ["low", 2, "très haut"],
        "exclude": ['dosé "µg", a=b'],
        "ridge": 0.125,
        "about": "table",
    }
    study = bm.Study(table, "y ~ .", "ordinal", **options)
    study.select(60, standardize=False).save(path := tmp_path / "1.csv")
    fill(path, np.array(options["levels"])[responses(TABLE, "ordinal") % 3])
    pd.testing.assert_frame_equal(
        bm.Study.resume(table, path).fit().to_frame(), study.label(path).fit(standardize=False).to_frame()
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(age + open('made', 'w').write('x'))",
        "I(age + __import__('os').mkdir('made'))",
        "I(age.to_csv('made'))",
        "I(age.agg('to_csv', path_or_buf='made'))",
        "I(np.save('made', age))",
        "I(np.ctypeslib.os.mkdir('made') + age)",
        "I(age.map(lambda x: eval('1')))",
        "I(age + 9**9**9)",
    ],
)
def test_nothing_in_a_file_is_run(run, pilot, term):
    pilot.assign(**{CELL: f"v3 rows=900 formula={json.dumps(f'y ~ {term}')}"}).to_csv("bad.csv", index=False)
    assert "never run" in run("fit", "t.csv", "--labels", "bad.csv", status=2).err
    assert not list(Path().glob("made*"))


def test_ordinary_formulas_are_allowed_in_files(tmp_path):
    formula = "y ~ bs(age, df=4) + log(dose + 1/3) + C(site, contr.treatment(base='b'))"
    formula += " + I(np.where(age > 50, dose**2, 0)) + I(site.isin(['a']) * age)"
    study = bm.Study(TABLE, formula)
    study.select(40).save(path := tmp_path / "1.csv")
    fill(path, responses(TABLE, "linear"))
    assert bm.Study.resume(TABLE, path).fit().coefficients.equals(study.label(path).fit().coefficients)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("v3 rows=900 formula=y ~ age", "has been changed"),
        ("v4 x", "newer"),
        ("v3 rows=900 colour=red", "upgrade"),
        ("v3 rows=900 ridge=x", "cannot be used"),
    ],
)
def test_damaged_settings(run, pilot, cell, message):
    pilot.assign(**{CELL: cell}).to_csv("bad.csv", index=False)
    assert message in run("fit", "t.csv", "--labels", "bad.csv", status=2).err


def test_a_blind_file_holds_the_same_batch(run, pilot):
    result = run("select", "t.csv", *MODEL, "--robust", "-n", 80, "-o", "2.csv", "--blind", "--hide", "dose")
    blind = fill("2.csv")
    assert "--blind" not in result.err
    assert abs(blind["row"].corr(pd.Series(range(80)))) < 0.4
    assert blind.sort_values("row", ignore_index=True).equals(pilot.drop(columns=["dose", "the judge"]))
    assert "no column 'dos'" in run("select", "t.csv", "-n", 9, "-o", "3.csv", "--hide", "dos", status=2).err


def test_save_replaces_only_an_unfilled_batch(tmp_path):
    batch = bm.Study(TABLE, "y ~ age").pilot(10)
    batch.save(path := tmp_path / "1.csv")
    batch.save(path, hide="age")
    assert "age" not in fill(path)
    with pytest.raises(ValueError, match="may hold labels"):
        batch.save(path)


def test_a_table_that_has_grown(tmp_path):
    table = pd.DataFrame({"late": np.arange(6000) >= 3000})
    y = 1 * (np.random.default_rng(0).random(6000) < np.where(table["late"], 0.9, 0.2))
    table["judge"] = np.where(np.arange(6000) % 10, y, 1 - y)
    bm.Study(table[:3000], "y ~ 1", "mean", assist="judge").pilot(300).save(path := tmp_path / "1.csv")
    fill(path, y)
    study = bm.Study.resume(table, path)
    assert "the fit is about the 3,000 earlier rows" in study.fit().notes[0]
    assert study.fit().coefficients.item() == pytest.approx(0.2, abs=0.06)
    batch = study.select(margin=0.05)
    fit = study.label(batch, y[batch.indices]).fit()
    assert np.mean(batch.indices >= 3000) > 0.8
    assert not any("grown" in note for note in fit.notes)
    assert fit.coefficients.item() == pytest.approx(y.mean(), abs=0.06)
