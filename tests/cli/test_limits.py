import json

import numpy as np
import pandas as pd
import pytest

from tests.patients import patients

TABLE = patients(500).assign(cost=lambda table: (10 + np.abs(table["age"] - 50) * 3).round(2))
SELECT = ("select", "t.csv", "--exclude", "cost", "-n", 60)


def test_the_summary_shows_each_limit_its_use_and_its_price(run):
    TABLE.to_csv("t.csv", index=False)
    limits = ("--formula", "age + dose", "--quota", "site=20:", "--quota", "site=:50", "--budget", "cost=2000")
    shown = run(*SELECT, *limits, "-o", "b.csv").out
    batch = pd.read_csv("b.csv")
    assert batch["site"].value_counts().tolist() == [20, 20, 20]
    assert 1990 < batch["cost"].sum() <= 2000
    assert f"total cost is {batch['cost'].sum():,.0f} (at most 2,000), and binds: loosening it by" in shown
    assert "site 'a' is 20 (at most 50), and does not bind" in shown
    found = json.loads(run(*SELECT, *limits, "--json").out)
    assert found["limits"][-1]["shadow_price"] > 0
    scored = run("score", "t.csv", "--rows", "b.csv", *limits, "--json").out
    assert json.loads(scored)["efficiency"] == pytest.approx(found["efficiency"], abs=2e-6)
    assert "site 'c' is 20" in run(*SELECT, "--quota", "site=20:", "--robust").out


def test_a_budget_with_no_n_buys_the_best_batch_of_any_size(run):
    TABLE.to_csv("t.csv", index=False)
    command = ("select", "t.csv", "--formula", "age + dose", "--quota", "site=5:")
    found = json.loads(run(*command, "--budget", "cost=1000", "--json").out)
    rows = np.array(found["rows"]) - 1
    assert found["kind"] == "optimal"
    assert found["efficiency"] > 0.98
    assert 0 <= 1000 - found["cost"] < TABLE["cost"].drop(rows).min()
    assert found["limits"][-1]["binds"]
    assert "best possible batch within the limits" in run(*command, "--budget", "cost=1000").out
    assert "no batch identifies the parameters" in run(*command[:4], "--budget", "cost=25", status=2).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--quota", "site=30:"], "3 groups of at least 30 need 90 rows, but n is 60"),
        (["--quota", "site=30"], "COL=MIN:MAX"),
        (["--quota", "sit=3:"], "Did you mean 'site'"),
        (["--budget", "cost=-3"], "COL=TOTAL"),
        (["--budget", "site=3"], "site of row 1 is"),
        (["--budget", "cost=3000"], "cost of row 8 is missing"),
        (["--budget", "dose=0.1", "--robust"], "the cheapest 60 rows would come to"),
    ],
)
def test_bad_limits(run, flags, message):
    TABLE.assign(cost=TABLE["cost"].drop(7)).to_csv("t.csv", index=False)
    assert message in run(*SELECT, *flags, status=2).err
