"""Labels that come back from a spreadsheet, in any locale."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"age": RNG.integers(20, 80, 40), "bmi": RNG.uniform(20, 35, 40).round(1), "smoker": RNG.random(40) < 0.5}
)
FIT = ("fit", "t.csv", "--formula", "y ~ age", "--labels", "b.csv")


@pytest.fixture
def batch(run):
    TABLE.to_csv("t.csv", index=False)
    run("select", "t.csv", "-n", 24, "--pilot", "--formula", "y ~ age", "-o", "b.csv")
    return pd.read_csv("b.csv").assign(y=lambda b: (1.001 + 0.021 * b["age"]).round(3))


def slope(run, *arguments):
    found = json.loads(run(*arguments, "--json").out)
    return round(found["coefficients"]["age"], 6), found["n"], " ".join(found["notes"])


@pytest.mark.parametrize("separator", [";", ",", "\t"])
def test_a_decimal_comma_is_read_if_anything_settles_it_and_else_quoted(run, batch, separator):
    batch.assign(smoker=np.where(batch["smoker"], "WAHR", "FALSCH")).to_csv(
        "b.csv", sep=separator, decimal=",", index=False
    )
    assert slope(run, *FIT)[:2] == (0.021, 24)
    texts = batch["y"].map(lambda y: f"{y:.3f}".replace(".", ","))
    batch.assign(y=texts).to_csv("b.csv", sep=separator, index=False)
    assert all(f"{text!r} in row" in run(*FIT, status=2).err for text in texts[::23])
    assert (slope(run, *FIT, "--decimal", ",")[0], slope(run, *FIT, "--decimal", ".")[0]) == (0.021, 21)
    batch.assign(y=[texts[0], *batch["y"][1:]]).to_csv("b.csv", sep=separator, index=False)
    assert f"{texts[0]!r} in row {batch['row'][0]}" in run(*FIT, status=2).err
    assert slope(run, *FIT[:-1], "b.csv", "--decimal", ".")[1] == 24


def test_a_typed_number_beside_a_text_keeps_its_value(run, batch):
    batch.assign(y=[f"{batch['y'][0]:.3f}".replace(".", ","), *batch["y"][1:]]).to_excel("b.xlsx", index=False)
    assert slope(run, *FIT[:-1], "b.xlsx", "--decimal", ",")[:2] == (0.021, 24)


def test_percentages(run, batch):
    texts = (100 * batch["y"]).map("{:.1f}%".format)
    batch.assign(y=texts).to_csv("b.csv", index=False)
    assert slope(run, *FIT)[0] == 0.021
    batch.assign(y=["41", *texts[1:]]).to_csv("b.csv", index=False)
    assert "but not '41' in row" in run(*FIT, status=2).err


def test_added_columns_are_not_taken_for_the_response(run, batch):
    unnamed = ("fit", "t.csv", "--formula", "~ age", "--labels", "b.csv")
    batch.drop(columns="y").assign(plate=1, conc=batch["y"]).to_csv("b.csv", index=False)
    assert "any of 'plate' and 'conc'" in run(*unnamed, status=2).err
    batch.drop(columns="y").assign(reader="AB", conc=batch["y"]).to_csv("b.csv", index=False)
    assert slope(run, *unnamed)[0] == 0.021
    batch.assign(y="", result=batch["y"]).to_csv("b.csv", index=False)
    assert "column 'y', and save it. If they are in 'result'" in run(*FIT, status=2).err


def test_pasted_batches_remarks_and_other_sheets(run, batch):
    text = batch[:10].to_csv(index=False) + batch[10:].iloc[:, [0, 6, 5, 4, 3, 2, 1]].assign(note="ok").to_csv(
        index=False
    )
    Path("b.csv").write_text(f"Round 1\n{text}Read by AB\n")
    assert slope(run, *FIT)[:2] == (0.021, 24)
    Path("b.csv").write_text(batch.to_csv(index=False) + ",,,,,,24\n")
    assert "Line 26 of b.csv has no row number" in run(*FIT, status=2).err
    with pd.ExcelWriter("b.xlsx") as book:
        pd.DataFrame({"How": ["Fill in y"]}).to_excel(book, sheet_name="Help")
        batch[:14].to_excel(book, sheet_name="A", index=False)
        batch[14:].to_excel(book, sheet_name="B", index=False)
    assert "Only sheet 'A' of b.xlsx was read, and not 'Help' and 'B'" in slope(run, *FIT[:-1], "b.xlsx")[2]


def test_words(run, batch):
    def fit(cells, family, *more, **status):
        batch.assign(y=np.resize(cells, 24)).to_csv("b.csv", index=False)
        return run(*FIT, "--family", family, *more, **status)

    assert len({fit(cells, "logistic").out for cells in ([1, 0], ["VRAI", "FAUX"], ["ja", "nein"], ["+", "-"])}) == 1
    assert "24 labelled rows" in fit(["++", "-", "+"], "multinomial").out
    assert "only one row has 'sever'" in fit(["sever", *["mild", "severe"] * 12], "multinomial").err
    err = fit(["unknown", "maybe", "2", *["yes", "no"] * 12], "logistic", status=2).err
    assert all(word in err for word in ("'unknown'", "'maybe'", "'2'", "A blank"))


def test_a_locale_that_spoiled_the_numbers_is_named(run):
    TABLE.assign(od=1.033).to_csv("t.csv", index=False)
    run("select", "t.csv", "-n", 9, "--formula", "y ~ age", "-o", "b.csv")
    pd.read_csv("b.csv").assign(od=1033, y=1).to_csv("b.csv", index=False, sep=";")
    assert "locale" in run(*FIT, status=2).err


def test_a_released_batch_that_counts_units_and_totals_as_rows_still_loads(run):
    """These lines are stored user data. They must never be edited to make this test pass."""
    Path("t.csv").write_text("g,x,z\n,mg,years\na,1,30\nb,2,41\na,3,52\nb,4,63\na,5,20\nTotal,15,206\n")
    Path("b.csv").write_text(
        "row,g,x,z,cvxbmal,y\n1,,mg,years,v1 optimal round=1 size=5,\n2,a,1,30,v1 optimal round=1 size=5,2\n"
        "4,a,3,52,v1 optimal round=1 size=5,6\n5,b,4,63,v1 optimal round=1 size=5,8\n7,Total,15,206,v1 optimal "
        "round=1 size=5,\n"
    )
    found = json.loads(run("fit", "t.csv", "--formula", "y ~ x", "--labels", "b.csv", "--json").out)
    assert (found["n"], found["coefficients"]["x"]) == (3, pytest.approx(2))


@pytest.mark.parametrize(("cell", "others"), [("(8.21)", "1.5"), ("5$3", "1.5"), ("€7.20", "$1.5"), ("1.285", "720")])
def test_one_odd_label_is_quoted(run, batch, cell, others):
    batch.assign(y=[cell, *[others] * 23]).to_csv("b.csv", index=False, sep=";")
    assert repr(cell) in run(*FIT, status=2).err
