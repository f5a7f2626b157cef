"""Random batches under limits: true chances, limits that hold in every draw, and a certificate that CVXPY confirms."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from cvxbmal.study.selection.random import drawing
from tests.patients import patients

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")


def costed(n_rows):
    rng = np.random.default_rng(1)
    return patients(n_rows).assign(cost=rng.lognormal(0, 0.5, n_rows), sex=rng.choice(["f", "m"], n_rows))


@pytest.mark.parametrize(("kind", "n"), [("pilot", 20), ("robust", None)])
def test_every_draw_meets_its_limits_with_the_chances_that_it_states(kind, n):
    table, draws = costed(60), 80
    limits = [bm.quota(table["site"], {"a": 9}, {"b": 3}), bm.quota(table["sex"], 9), bm.budget(table["cost"], 24)]
    study, stated = bm.Study(table, "y ~ age"), np.full((draws, 60), np.nan)
    for seed, chances in enumerate(stated):
        options = {"constraints": limits, "seed": seed}
        batch = study.pilot(n, **options) if kind == "pilot" else study.select(n, robust=True, **options)
        chances[batch.indices] = batch.probabilities
        assert len(batch) == (n or len(batch))
        assert batch.cost == pytest.approx(table["cost"][batch.indices].sum())
    drawn = np.isfinite(stated)
    assert all(np.all((each.lb <= drawn @ each.A.T) & (drawn @ each.A.T <= each.ub)) for each in limits)
    seen = drawn.any(axis=0)
    p = np.nanmax(stated[:, seen], axis=0)
    np.testing.assert_allclose(np.nanmin(stated[:, seen], axis=0), p, rtol=1e-6)
    assert np.all(np.abs(drawn[:, seen].mean(axis=0) - p) <= 4 * np.sqrt(p * (1 - p) / draws) + 1 / draws)


@pytest.mark.parametrize("about", ["population", "table"])
@pytest.mark.parametrize("budget", [np.inf, 70])
def test_the_certificate_and_the_forecast_against_a_conic_solver(about, budget):
    table, n = costed(400), 80
    X = np.column_stack([np.ones(400), table["age"], table["dose"]])
    v = np.square(X @ np.linalg.inv(X.T @ X)[:, 1])
    limits = [bm.quota(table["site"], {"a": 40}), bm.budget(table["cost"], budget)]
    study = bm.Study(table, "y ~ age + dose", about=about)
    batch = study.select(n, "A", robust=True, target="age", constraints=limits)

    p = cp.Variable(400)
    rules = [p <= 1, p >= 0.1 * 0.1, cp.sum(p) == n, cp.sum(p[table["site"] == "a"]) >= 40]
    rules += [table["cost"].to_numpy() @ p <= min(budget, 1e4)]
    best = cp.Problem(cp.Minimize(v / v.sum() @ cp.inv_pos(p) - (about == "table")), rules).solve("CLARABEL") * v.sum()
    assert batch.efficiency == pytest.approx(best / batch.standard_errors["age"] ** 2, abs=2e-3)
    assert batch.efficiency > (0.9999 if budget == np.inf else 0.95)


def test_a_later_round_tops_up_the_chances_of_the_first():
    table = pd.DataFrame({"x": np.random.default_rng(0).standard_t(5, 2000)})
    study = bm.Study(table, "y ~ x")
    pilot = study.pilot(100)
    batch = study.label(pilot, np.random.default_rng(1).normal(size=100)).select(300, robust=True)
    roots = np.sqrt(1 + ((table["x"] - table["x"].mean()) / table["x"].std(ddof=0)) ** 2)[batch.indices]
    shares = ((0.05 + 0.95 * batch.probabilities) / roots)[batch.probabilities < 1]
    np.testing.assert_allclose(shares, shares.iloc[0], rtol=1e-6)


def test_a_thinned_table_reaches_a_tiny_group_and_keeps_its_certificate(monkeypatch):
    table = costed(30_000).assign(rare=lambda t: t.index % 500 == 0)
    study, limits = bm.Study(table, "y ~ age"), [bm.quota(table["rare"], at_most=50), bm.budget(table["cost"], 110)]
    whole = study.select(100, robust=True, constraints=limits)
    monkeypatch.setattr(drawing, "_LEAST_CANDIDATES", 3000)
    thinned = study.select(100, robust=True, constraints=limits)
    assert table["rare"][thinned.indices].sum() == 50
    assert thinned.efficiency > 0.98
    np.testing.assert_allclose(thinned.standard_errors, whole.standard_errors, rtol=0.04)


def test_rows_that_no_batch_could_hold_are_left_out_with_a_note():
    table = costed(300)
    cost = table["cost"].mask(table.index < 3, 1e9)
    with pytest.warns(bm.StudyWarning, match="leave 3 rows no chance"):
        batch = bm.Study(table, "y ~ age").select(robust=True, constraints=bm.budget(cost, 100))
    assert 95 < batch.cost <= 100


TABLE = costed(300)
EXACTLY = [bm.quota(column, 20, 20) for column in (TABLE["sex"], TABLE["age"] > 50, TABLE["dose"] > 0.04)]


@pytest.mark.parametrize(
    ("n", "limits", "message"),
    [
        (40, EXACTLY, "cannot all hold in every random draw: dose"),
        (40, [bm.budget(TABLE["cost"], 5)], "the cheapest 40 rows would come to"),
        (None, [bm.budget(TABLE["cost"], 0.01)], "the cheapest 1 row would"),
        (
            None,
            [bm.quota(TABLE["sex"], 40), bm.budget(TABLE["cost"], 30)],
            "together: sex .* and total cost at most 30",
        ),
        (None, [bm.quota(TABLE["sex"], 10)], "give n"),
    ],
)
def test_limits_that_conflict_are_named(n, limits, message):
    with pytest.raises(ValueError, match=message):
        bm.Study(TABLE, "y ~ age").select(n, robust=True, constraints=limits)
