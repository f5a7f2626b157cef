import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm


@pytest.fixture
def frame(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 80, 300),
            "body mass": rng.normal(70, 12, 300).round(1),
            "site": rng.choice(["a", "b", "c"], 300),
        }
    )
    frame.to_csv("t.csv", index=False)
    return frame


def matrix(frame):
    return np.column_stack([np.ones(len(frame)), frame.age, frame["body mass"], frame.site == "b", frame.site == "c"])


def facts(run, *arguments):
    return json.loads(run(*arguments, "--json").out)


def test_the_main_job(run, data):
    wine = data("winequality-white.csv")
    shown = run("select", wine, "-n", 500, "--exclude", "quality", "-o", "batch.csv").out
    assert "Chose 500 of the 4,898 rows" in shown
    assert "at least 99.99" in shown
    batch, table = pd.read_csv("batch.csv"), pd.read_csv(wine, sep=";")
    assert batch["response"].isna().all()
    np.testing.assert_array_equal(batch[table.columns], table.iloc[batch["row"] - 1])
    assert facts(run, "score", wine, "--rows", "batch.csv", "--exclude", "quality")["efficiency"] > 0.9999


def test_demo_leaves_nothing_behind(run):
    assert "random rows" in run("demo").out
    assert not list(Path().iterdir())


def test_efficiency_and_worth_match_the_definitions(run, frame):
    found = facts(run, "select", "t.csv", "-n", 30)
    X, rows = matrix(frame), np.array(found["rows"]) - 1
    assert found["parameters"] == ["Intercept", "age", "body mass", "site[T.b]", "site[T.c]"]
    assert found["efficiency"] == pytest.approx(bm.efficiency(X, rows), abs=2e-6)
    assert found["random_rows_worth"] == pytest.approx(
        (np.linalg.det(X[rows].T @ X[rows]) / np.linalg.det(X.T @ X / 300)) ** 0.2
    )


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(("flags", "columns"), [((), range(5)), (("--target", "site", "--target", "age"), [1, 3, 4])])
def test_criterion_and_target(run, frame, standardize, flags, columns):
    units = "--standardize" if standardize else "--no-standardize"
    found = facts(run, "select", "t.csv", "-n", 30, "--criterion", "A", units, *flags)
    X = matrix(frame)
    if standardize:
        X[:, 1:] = (X[:, 1:] - X[:, 1:].mean(axis=0)) / X[:, 1:].std(axis=0)
    expected = bm.efficiency(X, np.array(found["rows"]) - 1, "A", target=np.eye(5)[list(columns)])
    assert found["efficiency"] == pytest.approx(expected, abs=2e-6)


def test_rows_that_lack_a_predictor_are_skipped_and_counted(run, frame):
    frame = frame.astype({"age": float})
    frame.loc[:99, "age"], frame.loc[100:109, "site"] = np.nan, None
    frame.to_csv("t.csv", index=False)
    found = facts(run, "select", "t.csv", "-n", 200, "--formula", "center(age) + I(`body mass`**2)")
    assert found["skipped"] == 100
    assert found["rows"] == list(range(101, 301))
    assert "Skipped 110 rows" in run("select", "t.csv", "-n", 20).err


def test_aliased_and_unfit_columns_are_dropped_with_a_note(run, frame):
    frame.assign(
        months=12 * frame.age, one=1, id=range(300), seen="2020-01-31", name=[f"p{i}" for i in range(300)]
    ).to_csv("t.csv")
    result = run("select", "t.csv", "-n", 20, "--json")
    assert len(json.loads(result.out)["parameters"]) == 5
    for note in (
        "Dropped 'months' and 'one'",
        "'id', which looks like an identifier",
        "'seen', which holds dates",
        "'name'",
    ):
        assert note in result.err


def test_a_category_of_one_row_is_pointed_out(run, frame):
    frame.loc[7, "site"] = "b."
    frame.to_csv("t.csv", index=False)
    assert "only one row has 'b.'" in run("select", "t.csv", "-n", 20).err


def test_text_stays_text(run, frame):
    header = "__import__('os').mkdir('evaluated')"
    frame.assign(
        **{header: frame.age**2, "row": "007", "=note": np.where(frame.age > 50, "=1+1", "\x1b[31m@x")}
    ).to_csv("t.csv", index=False)
    result = run("select", "t.csv", "-n", 20, "-o", "b.csv", "--target", "=note")
    batch = pd.read_csv("b.csv", dtype=str)
    assert not Path("evaluated").exists()
    assert "\x1b" not in result.out + result.err
    assert "'=1+1" in set(batch["'=note"])
    assert set(batch["row (table)"]) == {"007"}
    assert facts(run, "score", "t.csv", "--rows", "b.csv")["rows"] == batch["row"].astype(int).tolist()


def test_a_batch_survives_a_spreadsheet_but_not_another_table(run, frame):
    chosen = facts(run, "select", "t.csv", "-n", 20, "-o", "b.csv")
    pd.read_csv("b.csv").sort_values("age").to_csv("b.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    assert facts(run, "score", "t.csv", "--rows", "b.csv")["efficiency"] == pytest.approx(chosen["efficiency"])
    frame[::-1].to_csv("other.csv", index=False)
    assert "does not match" in run("score", "other.csv", "--rows", "b.csv", status=2).err


@pytest.mark.parametrize(
    ("content", "message"),
    [("row\n0\n", "rows 1 to 300"), ("row\n2\n2\n", "more than once"), ("x\n1\n", "no 'row' column")],
)
def test_bad_lists_of_rows(run, frame, content, message):
    Path("rows.csv").write_text(content)
    assert message in run("score", "t.csv", "--rows", "rows.csv", status=2).err


def test_a_singular_sample_scores_zero(run, frame):
    Path("rows.csv").write_text("row\n1\n2\n")
    assert "Efficiency: 0." in run("score", "t.csv", "--rows", "rows.csv").out


def test_nothing_is_overwritten_by_accident(run, frame, monkeypatch):
    Path("b.csv").write_text("labels")
    Path("link.csv").symlink_to("t.csv")
    assert "--force" in run("select", "t.csv", "-n", 20, "-o", "b.csv", status=2).err
    assert "never written to" in run("select", "t.csv", "-n", 20, "-o", "link.csv", "--force", status=2).err

    def full_disk(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full_disk)
        assert "No space" in run("select", "t.csv", "-n", 20, "-o", "b.csv", "--force", status=2).err
    assert Path("b.csv").read_text() == "labels"
    assert {path.name for path in Path().iterdir()} == {"t.csv", "b.csv", "link.csv"}
    run("select", "t.csv", "-n", 20, "-o", "b.csv", "--force")
    assert len(pd.read_csv("b.csv")) == 20


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-n", 301], "more than the 300 rows"),
        (["-n", 4], "cannot identify 5 parameters"),
        (["-n", "many"], "'many'"),
        (["--exclude", "agee"], "Did you mean 'age'"),
        (["--formula", "age + sit"], "Did you mean 'site'"),
        (["--formula", "log(agee)"], "Did you mean 'age'"),
        (["--formula", "age +"], "Cannot read the formula"),
        (["--formula", "body mass"], "backticks"),
        (["--formula", "log(age - 200)"], "is nan in row 1:"),
        (["--formula", "age", "--exclude", "age"], "both in the formula and excluded"),
        (["--target", "sites"], "Did you mean 'site'"),
        (["--criterion", "Dopt"], "Did you mean 'D'"),
        (["-o", "nowhere/b.csv"], "no folder"),
    ],
)
def test_bad_options(run, frame, flags, message):
    assert message in run("select", "t.csv", "-n", 20, *flags, status=2).err


@pytest.mark.parametrize(("cell", "message"), [("old", "row 42 has 'old'"), ("inf", "is inf in row 42")])
def test_a_bad_cell_is_quoted_with_its_row(run, frame, cell, message):
    frame = frame.astype(str)
    frame.loc[41, "age"] = cell
    frame.to_csv("t.csv", index=False)
    assert message in run("select", "t.csv", "-n", 20, status=2).err


def test_a_missing_table(run):
    assert "Cannot read absent.csv" in run("select", "absent.csv", "-n", 20, status=2).err
