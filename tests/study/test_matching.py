"""What carries an index is matched by it or refused, and a batch belongs to one table only."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import cvxbmal as bm
from cvxbmal.tables.batches.copies import same_cells

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.standard_normal(200), "cost": RNG.uniform(1, 20, 200), "g": RNG.choice(list("ab"), 200)})
INDEXES = {"shuffled": RNG.permutation(200), "ids": [f"p{j}" for j in RNG.permutation(200)], "gaps": np.arange(200) * 3}


@pytest.mark.parametrize("index", INDEXES)
def test_responses_are_matched_by_their_index(index):
    table = TABLE.set_axis(INDEXES[index])
    study, y = bm.Study(table, "y ~ x"), 2 * table["x"].rename("y")
    batch = study.select(20)
    ours = y.iloc[batch.indices]
    for given in (ours, ours.sort_index(), ours[::-1], ours.reset_index(drop=True)):
        assert study.label(batch, given).fit().coefficients["x"] == pytest.approx(2)
    with pytest.raises(ValueError, match="index"):
        study.label(batch, y.iloc[batch.indices - 1])


def test_positions_that_could_be_labels_are_refused():
    table = TABLE.set_axis(INDEXES["shuffled"])
    study = bm.Study(table, "y ~ x")
    with pytest.raises(ValueError, match="index"):
        study.label(batch := study.select(20), table["x"].rename("y").loc[batch.indices])


@pytest.mark.parametrize("index", [range(200), *INDEXES.values()], ids=["plain", *INDEXES])
def test_costs_and_groups_are_matched_by_their_index(index):
    table = TABLE.set_axis(index)
    limits = [bm.budget(table["cost"].sort_values(), 60), bm.quota(table["g"].sort_values(), at_most={"a": 2})]
    study, pool = bm.Study(table, "x"), table[["x", "cost"]]
    rows = study.select(12, constraints=limits).indices
    assert table["cost"].iloc[rows].sum() <= 60
    assert (table["g"].iloc[rows] == "a").sum() <= 2
    assert table["cost"].iloc[bm.select(pool, 12, constraints=limits[0]).indices].sum() <= 60
    assert (table["g"].iloc[study.select(12, robust=True, constraints=limits[1:]).indices] == "a").sum() <= 2


def test_a_series_that_could_be_either_is_refused_or_warned_of():
    other = bm.budget((2 * TABLE["cost"]).sort_values().rename("price"), 120)
    with pytest.raises(ValueError, match="index of cost lists the table's rows in another order"):
        bm.Study(TABLE, "x").select(12, constraints=other)
    with pytest.warns(bm.StudyWarning, match="matched by position"):
        bm.select(TABLE[["x"]].to_numpy(), 12, constraints=other)


@pytest.mark.parametrize(
    "make",
    [
        lambda v: np.ma.masked_equal([x or "-999" for x in v], "-999"),
        pa.array,
        lambda v: pa.chunked_array([v]),
        pl.Series,
    ],
)
def test_masks_and_nulls_are_missing(make):
    study, classes = bm.Study(TABLE, "y ~ x", "multinomial"), ["a", "b", None, "c"] * 10
    labelled = study.label(np.arange(40), make(classes))
    assert (len(labelled.labelled), len(labelled.fit().coefficients)) == (30, 4)
    with pytest.raises(ValueError, match="Row 2 has no group"):
        study.select(9, constraints=bm.quota(make(classes * 5), 1))


def test_a_masked_number_is_not_fitted():
    y = np.ma.masked_equal(np.where(np.arange(20) % 4, 2 * TABLE["x"][:20], -999), -999)
    for given in (y, list(y)):
        assert bm.Study(TABLE, "y ~ x").label(np.arange(20), given).fit().coefficients["x"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("was", "now", "same"),
    [
        ("20240000", "20240001", False),
        ("20240000", "20,240,000", True),
        ("007", "7", True),
        ("12345678901234567", "12345678901234500", True),
        ("12345678901234567", "1.23457E+16", True),
        ("0.12345", "0,12", True),
        ("0.12345", "0.13", False),
        ("2460015.25", "2460016.25", False),
        ("38.1%", "0.381", True),
        ("0.381", "38%", False),
        ("TRUE", "WAHR", True),
        ("TRUE", "FAUX", False),
        *(("2024-03-05", now, True) for now in ("3/5/2024", "05.03.24", "5-Mar-24", "45356", "2024-03-05T00:00:00")),
        *(("2024-03-05", now, False) for now in ("3/6/2024", "2024-05-03", "5-Apr-24", "45357", "2023-03-05")),
        ("2024-03-05 14:30:15", "3/5/2024 2:30 PM", True),
        ("2024-03-05 14:30:15", "3/5/2024 2:30 AM", False),
        ("05MAR2024", "2024-03-05", True),
        ("9:05", "09:05:00", True),
        ("9:05", "09:06:00", False),
        ("1-2", "02-Jan", True),
        ("MARCH1", "1-Mar", True),
        ("1-2", "03-Jan", False),
    ],
)
def test_a_copy_may_change_its_looks_but_not_its_value(was, now, same):
    assert same_cells(pa.chunked_array([[was]]), pa.chunked_array([[now]]), ".").tolist() == [same]


@pytest.mark.parametrize("key", [20240000 + np.arange(200), pd.date_range("2020", periods=200)], ids=["id", "date"])
def test_a_sorted_table_is_noticed_by_its_key_alone(run, key):
    table = pd.DataFrame({"id": key, "x": np.linspace(-1, 1, 200)})
    table.to_csv("t.csv", index=False)
    run("select", "t.csv", "-n", 10, "--formula", "y ~ x", "-o", "b.csv")
    batch = pd.read_csv("b.csv")
    batch.assign(y=2 * batch["x"]).drop(columns="x").to_csv("b.csv", index=False)
    run("fit", "t.csv", "--formula", "y ~ x", "--labels", "b.csv")
    table[::-1].to_csv("t.csv", index=False)
    assert "does not match" in run("fit", "t.csv", "--formula", "y ~ x", "--labels", "b.csv", status=2).err


@pytest.mark.parametrize("chosen_with", [(), ("--formula", "y ~ X + Y")])
def test_a_predictor_is_not_the_response_for_its_case(run, chosen_with):
    pd.DataFrame({"X": TABLE["x"], "Y": TABLE["cost"]}).to_csv("t.csv", index=False)
    run("select", "t.csv", "-n", 20, "-o", "b.csv", *chosen_with)
    assert "no responses yet" in run("fit", "t.csv", "--formula", "y ~ X", "--labels", "b.csv", status=2).err
    batch = pd.read_csv("b.csv")
    batch[batch.columns[-1]] = 2 * batch["X"] - batch["Y"]
    batch.to_csv("b.csv", index=False)
    found = json.loads(run("fit", "t.csv", "--formula", "y ~ X + Y", "--labels", "b.csv", "--json").out)
    assert found["coefficients"] == pytest.approx({"Intercept": 0, "X": 2, "Y": -1}, abs=1e-9)


def test_a_nul_and_a_long_id_make_the_round_trip(run):
    TABLE.assign(note="a\0b").to_parquet("t.parquet")
    TABLE.assign(id=12345678901235400 + 1000 * np.arange(200)).to_excel("t.xlsx", index=False)
    for name in ("t.parquet", "t.xlsx"):
        run("select", name, "-n", 200, "--formula", "x", "-o", "b.csv", "--force")
        run("score", name, "--formula", "x", "--rows", "b.csv")
    assert ",12345678901235400," in Path("b.csv").read_text()
