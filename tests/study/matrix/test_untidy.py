"""Tables and formulas as people really have them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from tests.patients import patients

TABLE = patients(300)


@pytest.mark.parametrize("formula", [None, "`0` + `1` + `2`", "y ~ . + 1"])
def test_a_column_named_1_is_not_taken_for_the_intercept(formula):
    X = np.random.default_rng(0).standard_normal((50, 3))
    batch = bm.Study(pd.DataFrame(X), formula).select(10)
    assert set(batch.standard_errors.index) == {"Intercept", "0", "1", "2"}
    assert batch.efficiency == pytest.approx(bm.efficiency(np.column_stack([np.ones(50), X]), batch.indices), abs=2e-6)


@pytest.mark.parametrize(
    ("extra", "formula", "note", "n_terms"),
    [
        ({"id": range(300)}, "y ~ . - dose", "'id', which looks like an identifier", 4),
        ({"when": pd.date_range("2020", periods=300)}, "y ~ . + I(age**2)", "holds dates", 6),
        ({"tags": [[1]] * 300}, None, "neither numbers nor text", 5),
        ({"site": ["a", "a", "A ", "b", "b", "c"] * 50}, "site", "'A ' was read as 'a'", 3),
        ({"site": ["a", "b", ""] * 100}, "site", "Skipped 100 rows", 2),
        ({"site": "a"}, "age + site", "'site', with only one category", 2),
        ({}, "y ~ age^2", r"write I\(x\*\*2\)", 2),
    ],
)
def test_what_is_assumed_is_said(extra, formula, note, n_terms):
    with pytest.warns(bm.StudyWarning, match=note):
        study = bm.Study(TABLE.assign(**extra), formula)
    assert len(study.select(20).standard_errors) == n_terms


@pytest.mark.parametrize(
    ("extra", "formula", "message"),
    [
        ({"x": [f"{j % 40}%" for j in range(300)]}, None, "row 0 has '0%'"),
        ({"x": ["<5" if j % 3 else str(j) for j in range(300)]}, None, "row 1 has '<5'"),
        ({"x": ["02139", "10001"] * 150}, None, "text that looks like numbers"),
        ({"x": pd.date_range("2020", periods=300)}, "x", "holds dates or times"),
        ({"Intercept": range(300)}, None, "both called 'Intercept'"),
        ({}, "sqrt(age)", r"Write np.sqrt\("),
    ],
)
def test_what_cannot_be_a_term_is_refused(extra, formula, message):
    with pytest.raises(ValueError, match=message):
        bm.Study(TABLE.assign(**extra), formula)


@pytest.mark.parametrize(("levels", "flags"), [(["-", "+", "++"], ()), (["aa", "Aa", "AA"], ("--keep-case",))])
def test_signs_and_genotypes_are_categories(run, levels, flags):
    TABLE.assign(y=levels * 100).to_csv("t.csv", index=False)
    fit = run("fit", "t.csv", "--formula", "y ~ age", "--family", "ordinal", f"--levels={','.join(levels)}", "--json")
    assert (json.loads(fit.out)["n"], len(json.loads(fit.out)["coefficients"])) == (300, 3)
    chosen = json.loads(run("select", "t.csv", "-n", 9, "--formula", "y", "--json", *flags).out)
    assert (len(chosen["parameters"]), chosen["skipped"]) == (3, 0)


def test_a_point_among_semicolons_is_never_guessed_in_silence(tmp_path):
    (path := tmp_path / "t.csv").write_text("income;k\n3.288;1\n962;2\n")
    with pytest.raises(ValueError, match="point in '3.288' could mark decimals or thousands"):
        bm.read_table(path)
    path.write_text("income;k\n3.288;1,5\n962;2\n")
    with pytest.warns(bm.StudyWarning, match="'3.288' was read as 3288"):
        bm.read_table(path)
    path.write_text("income;k\n3.288;1.5\n962;2\n")
    assert bm.read_table(path)["income"][0] == 3.288


def test_a_reformatted_workbook_loads_but_not_against_other_columns(run):
    TABLE.to_csv("t.csv", index=False)
    run("select", "t.csv", "-n", 20, "-o", "b.csv")
    batch = pd.read_csv("b.csv")
    with pd.ExcelWriter("b.xlsx") as book:
        batch.assign(dose=batch["dose"].map("${:.3f}".format), response=range(20)).to_excel(book, index=False)
        TABLE.to_excel(book, sheet_name="Other")
    assert "20 labelled rows" in run("fit", "t.csv", "--labels", "b.xlsx").out
    TABLE.add_suffix("2").to_csv("other.csv", index=False)
    assert "none of its columns" in run("fit", "other.csv", "--labels", "b.xlsx", status=2).err
    assert "-o c.csv" in run("select", "t.csv", "-n", 20, "-o", "c.xlsx", status=2).err
    assert not Path("c.xlsx").exists()


def test_mixing_kinds_of_batch_and_losing_a_round_are_warned_of():
    start, y = bm.Study(TABLE, "y ~ age"), np.arange(20.0)
    with pytest.warns(bm.StudyWarning, match="Choose a robust batch instead"):
        start.label(start.select(20, robust=True), y).select(20)
    with pytest.warns(bm.StudyWarning, match="not drawn at random"):
        second = start.label(start.select(20), y).select(20, robust=True)
    with pytest.warns(bm.StudyWarning, match="no labels from round 1"):
        start.label(second, y).fit()


@pytest.mark.parametrize("form", ["{}-", "({})", "１．{}"])
def test_numbers_in_a_form_that_is_not_read_never_become_categories(form):
    with pytest.raises(ValueError, match="'x' is mostly numbers, but row"):
        bm.Study(pd.DataFrame({"x": [form.format(j % 20) for j in range(60)]}), "y ~ x")
