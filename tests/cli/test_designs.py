"""Ridges, repeats, runs already made and the exact search, at the command line."""

import itertools
import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cvxbmal.cli import charts
from cvxbmal.solvers.integer import boxes

GRID = pd.DataFrame(itertools.product([-1, 0, 1], [-1, 0, 1], "ab"), columns=["t", "p", "kind"])
MODEL = ("--formula", "y ~ t + p + I(t**2) + kind")


def terms(runs):
    return np.column_stack([np.ones(len(runs)), runs["t"], runs["p"], runs["t"] ** 2, runs["kind"] == "b"])


def test_each_use_has_a_line_and_a_response_of_its_own(run):
    GRID.to_csv("grid.csv", index=False)
    assert (
        "30 runs"
        in run("select", "grid.csv", "-n", 30, *MODEL, "--repeats", "any", "-o", "b.csv", "--report", "r.html").out
    )
    batch = pd.read_csv("b.csv")
    batch["y"] = np.random.default_rng(0).standard_normal(30)
    batch.sample(frac=1, random_state=0).to_csv("b.csv", index=False)
    fit = json.loads(run("fit", "grid.csv", *MODEL, "--labels", "b.csv", "--json").out)
    expected = np.linalg.lstsq(terms(batch), batch["y"])[0]
    assert fit["n"] == 30
    assert sorted(fit["coefficients"].values()) == pytest.approx(sorted(expected))
    assert json.loads(run("score", "grid.csv", *MODEL, "--rows", "b.csv", "--json").out)["efficiency"] > 0.99
    assert "cannot take repeats" in run("select", "grid.csv", "-n", 9, *MODEL, "--repeats", 2, "--robust", status=2).err


def test_existing_runs_count_and_a_design_from_elsewhere_is_scored(run):
    GRID.to_csv("grid.csv", index=False)
    made = pd.DataFrame({"kind": list("aaab"), "p": [1, 1, -1, 0.5], "t": [0.5, 0.5, -1, 1]})
    made.to_csv("made.csv", index=False)
    found = json.loads(run("select", "grid.csv", "-n", 3, *MODEL, "--existing", "made.csv", "--exact", "--json").out)

    def volume(rows):
        X = terms(pd.concat([made, GRID.iloc[list(rows)]]))
        return np.linalg.det(X.T @ X)

    assert volume(np.array(found["rows"]) - 1) == pytest.approx(max(map(volume, itertools.combinations(range(18), 3))))
    assert found["efficiency"] > 0.99999
    pd.concat([made, GRID[::3]]).to_csv("design.csv", index=False)
    assert 0.3 < json.loads(run("score", "grid.csv", *MODEL, "--rows", "design.csv", "--json").out)["efficiency"] < 0.95
    made.assign(kind="c").to_csv("made.csv", index=False)
    assert "kind is 'c'" in run("select", "grid.csv", "-n", 3, *MODEL, "--existing", "made.csv", status=2).err


@pytest.mark.filterwarnings("always::cvxbmal.ConvergenceWarning")
def test_ctrl_c_ends_an_exact_search_with_the_best_so_far(run, monkeypatch):
    pd.DataFrame(np.random.default_rng(0).random((300, 20))).add_prefix("x").to_csv("t.csv", index=False)
    children, before = boxes.Brancher.children, signal.getsignal(signal.SIGINT)

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return children(*arguments)

    monkeypatch.setattr(boxes.Brancher, "children", interrupted)
    found = run("select", "t.csv", "-n", 28, "--exact", "-o", "b.csv")
    assert "stopped before the sample was proved best" in found.err
    assert len(Path("b.csv").read_text().splitlines()) == 29
    assert signal.getsignal(signal.SIGINT) is before


def test_a_ridge_allows_more_terms_than_rows_and_the_fit_says_so(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((40, 60))).add_prefix("x")
    table.to_csv("t.csv", index=False)
    assert "--ridge" in run("select", "t.csv", "-n", 12, "--formula", "y ~ .", status=2).err
    run("select", "t.csv", "-n", 12, "--formula", "y ~ .", "--ridge", 2, "-o", "b.csv", "--report", "r.html")
    batch = pd.read_csv("b.csv").assign(y=rng.standard_normal(12))
    batch.to_csv("b.csv", index=False)
    found = run("fit", "t.csv", "--formula", "y ~ .", "--ridge", 2, "--no-standardize", "--labels", "b.csv", "--json")
    X = np.column_stack([np.ones(12), batch[table.columns]])
    expected = np.linalg.solve(X.T @ X + np.diag([0] + [2] * 60), X.T @ batch["y"])
    assert list(json.loads(found.out)["coefficients"].values()) == pytest.approx(expected, abs=1e-8)
    assert "shrunk" in found.err


def test_the_report_has_the_variances_and_correlations_of_the_coded_design(run, monkeypatch):
    drawn = {}
    monkeypatch.setattr(charts, "growth", lambda *_: "")
    monkeypatch.setattr(charts, "spread", lambda *_: "")
    for name in ("design_space", "correlations"):
        draw = getattr(charts, name)
        monkeypatch.setattr(charts, name, lambda x, *more, name=name, draw=draw: draw(drawn.setdefault(name, x), *more))
    raw = GRID.assign(t=1000 + 5 * GRID["t"], p=3 + GRID["p"] / 100).replace("b", "b<i>")
    raw.to_csv("grid.csv", index=False)
    raw[:2].to_csv("made.csv", index=False)
    options = ("--formula", "y ~ I(t**2) + t * p + kind", "--existing", "made.csv", "--report", "r.html", "--json")
    rows = [0, 1, *(row - 1 for row in json.loads(run("select", "grid.csv", "-n", 7, *options).out)["rows"])]
    t, p, kind = GRID["t"], GRID["p"], 2.0 * (GRID["kind"] == "b") - 1
    coded = np.column_stack([t**2, t, p, kind, t * p, t * kind, p * kind])
    X = np.column_stack([np.ones(18), coded[:, :5]])
    assert drawn["design_space"] == pytest.approx(np.diag(X @ np.linalg.solve(X[rows].T @ X[rows], X.T)), rel=1e-6)
    assert drawn["correlations"].to_numpy() == pytest.approx(np.corrcoef(coded[rows].T), abs=1e-6)
    page = Path("r.html").read_text(encoding="utf-8")
    assert "Fraction of design space" in page
    assert "<i>" not in page
