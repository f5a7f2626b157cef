"""`margin=` against textbook sample sizes, a conic solver, and the intervals that studies then get."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from cvxbmal.study.selection.random import drawing

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

RNG, N = np.random.default_rng(0), 6000
TABLE = pd.DataFrame(
    {"version": RNG.choice([2, 10], N, p=[0.8, 0.2]), "x": RNG.normal(size=N), "cost": RNG.lognormal(size=N)}
)
OK = RNG.random(N) < np.where(TABLE["version"] == 2, 0.6, 0.85)
Y = (TABLE["x"] + RNG.normal(size=N) * (1 + TABLE["x"].abs())).to_numpy()


def labelled(study, batch, y):
    return study.label(batch, y[batch.indices])


def reach(fit):
    return fit.intervals().sub(fit.coefficients, axis=0).abs().max(axis=1)


@pytest.mark.parametrize(
    ("about", "options", "textbook"),
    [("population", {}, 384.1), ("table", {}, 384.1 / (1 + 384.1 / N)), ("population", {"sd": 1.0}, 1536.6)],
)
def test_the_textbook_size_before_any_labels(about, options, textbook):
    batch = bm.Study(TABLE, "ok ~ 1", "mean", about=about).select(margin=0.05, **options)
    assert textbook <= len(batch) <= textbook + 6  # Student's t and the correction for leverage take a few more
    assert batch.margins.item() == pytest.approx(0.05, rel=1e-6)
    assert any("one half" in note for note in batch.notes) == (not options)


def test_the_cheapest_chances_against_a_conic_solver():
    table = TABLE[:1500]
    X, cost = np.column_stack([np.ones(1500), table["x"]]), table["cost"].to_numpy()
    batch = bm.Study(table, "y ~ x").select(margin={"Intercept": 0.12, "x": 0.11}, sd=1, robust=True, cost="cost")
    p, V = cp.Variable(1500), np.square(np.linalg.pinv(X)) / batch.standard_errors.to_numpy()[:, None] ** 2
    best = cp.Problem(cp.Minimize(cost @ p), [p <= 1, V @ cp.inv_pos(p) <= 1]).solve("CLARABEL")
    assert batch.cost == pytest.approx(best, rel=0.04)
    assert np.corrcoef(batch.probabilities, p.value[batch.indices])[0, 1] > 0.999
    assert batch.efficiency > 0.9999


@pytest.mark.parametrize(
    ("formula", "family", "y", "margin"), [("y ~ version", "mean", OK, 0.06), ("y ~ x", "linear", Y, {"x": 0.2})]
)
def test_most_studies_meet_their_margin_in_one_round_and_all_in_a_few(formula, family, y, margin):
    start, first = bm.Study(TABLE, formula, family), []
    for seed in range(25):
        study, rounds = labelled(start, start.pilot(200, seed), y), 0
        while len(batch := study.select(margin=margin, robust=True, seed=seed)):
            study, rounds = labelled(study, batch, y), rounds + 1
        assert rounds <= 4
        assert "already" in batch.notes[0]
        assert (reach(study.fit()) / pd.Series(margin, batch.margins.index)).max() <= 1
        first.append(rounds == 1)
    assert np.mean(first) >= 0.7


def test_the_range_of_n_holds_the_batch():
    study = bm.Study(TABLE, "y ~ x")
    batch = labelled(study, study.pilot(100), Y).select(margin=0.25, robust=True)
    low, high = (int(batch.notes[-1].split(word)[1].split()[0].replace(",", "")) for word in (" from ", " to "))
    assert low < len(batch) <= high


@pytest.mark.parametrize("limits", [(), bm.budget(TABLE["cost"], 200)])
def test_a_margin_out_of_reach_gets_the_best_that_is_not(limits):
    study = bm.Study(TABLE, "ok ~ version", "mean")
    with pytest.raises(ValueError, match="total cost at most 200" if limits else "about='table'") as error:
        study.select(margin=0.01, constraints=limits)
    best = float(str(error.value).split("The best is ")[1].split(",")[0])
    assert study.select(margin=best, constraints=limits).margins.max() <= best
    with pytest.raises(ValueError, match="cannot be reached"):
        study.select(margin=0.98 * best, constraints=limits)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        *(("mean", {"margin": bad}, "above 0") for bad in (0, -1, np.nan, np.inf, "0.1", True)),
        ("mean", {"margin": {}}, "names no term"),
        ("mean", {"margin": {"versoin": 0.1}}, "Did you mean 'version'"),
        ("mean", {"margin": 0.1, "n": 50}, "takes the place of n"),
        ("mean", {}, "give n"),
        ("mean", {"margin": 0.1, "cost": "x"}, "x of row .* is negative"),
        ("mean", {"margin": 0.1, "cost": "price"}, "no column 'price'"),
        ("mean", {"margin": 0.1, "cost": [1, 2]}, "each of the 6,000 rows"),
        ("mean", {"margin": 0.1, "cost": np.zeros(N)}, "cost is 0"),
        ("mean", {"margin": 0.1, "sd": 0}, "sd"),
        ("linear", {"margin": 0.1, "robust": True}, "give a guess as sd"),
        ("logistic", {"margin": 0.1, "robust": True, "sd": 1}, "leave out sd"),
        ("poisson", {"margin": 0.1, "robust": True}, "label a pilot first"),
    ],
)
def test_bad_requests(family, options, message):
    with pytest.raises(ValueError, match=message):
        bm.Study(TABLE, "y ~ version", family).select(**options)


def test_a_thinned_table_knows_what_the_whole_of_it_could_reach(monkeypatch):
    study, messages = bm.Study(TABLE, "ok ~ 1", "mean"), []
    for candidates in (N, 500):
        monkeypatch.setattr(drawing, "_LEAST_CANDIDATES", candidates)
        assert len(study.select(margin=0.02)) == pytest.approx(1.96**2 / 4 / 0.02**2, rel=0.02)
        with pytest.raises(ValueError, match="cannot be reached") as error:
            study.select(margin=0.001)
        messages.append(float(str(error.value).split("The best is ")[1].split(",")[0]))
    assert messages == pytest.approx([1.96 * 0.5 / N**0.5] * 2, rel=0.05)


def test_a_loose_margin_is_not_refused_and_still_reaches_every_group():
    study = bm.Study(TABLE, "ok ~ version", "mean")
    assert study.select(margin=0.4, constraints=bm.quota(TABLE["version"], at_most=10)).margins.max() <= 0.4
    assert TABLE["version"][study.select(margin=0.9).indices].value_counts().min() >= 4


@pytest.mark.parametrize(("family", "y"), [("linear", Y), ("gamma", np.exp(Y / 3)), ("poisson", 3 * OK)])
def test_a_group_that_the_pilot_missed_gets_its_rows(family, y):
    table = TABLE.assign(rare=TABLE.index % 100 == 0)
    study = bm.Study(table, "y ~ rare", family)
    study = labelled(study, study.pilot(40, constraints=bm.quota(table["rare"], at_most={True: 0})), y)
    assert table["rare"][study.select(margin=2, robust=True).indices].sum() >= 3


def test_the_commands(run):
    TABLE.to_csv("t.csv", index=False)
    model = ["t.csv", "--formula", "ok ~ version", "--family", "mean"]

    def fill(path):
        batch = pd.read_csv(path)
        batch.assign(ok=np.where(OK[batch["row"] - 1], "yes", "no")).to_csv(path, index=False)

    run("select", *model, "--pilot", "-n", 150, "--quota", "version=75:", "-o", "1.csv")
    fill("1.csv")
    asked = ["select", *model, "--labels", "1.csv", "--margin", 0.06, "--margin", "version[10]=0.05", "--cost", "cost"]
    assert "More labels" in run(*asked, "-o", "2.csv", "--report", "2.html").out
    assert "What other margins would cost" in Path("2.html").read_text()
    facts = json.loads(run(*asked, "--json").out)
    assert facts["margins"] == pytest.approx({"version[2]": 0.06, "version[10]": 0.05}, rel=1e-6)
    assert facts["cost"] == pytest.approx(pd.read_csv("2.csv")["cost"].sum())
    assert pd.DataFrame(facts["margin_costs"])["cost"].is_monotonic_increasing
    fill("2.csv")
    done = run("select", *model, "--labels", "1.csv", "--labels", "2.csv", "--margin", 0.08, "-o", "3.csv")
    assert "nothing more to label" in done.out
    for bad in ("5%", "0", "1e-6", "5"):
        run("select", *model, "--labels", "1.csv", "--margin", bad, "-o", "3.csv", status=2)
    assert not Path("3.csv").exists()
