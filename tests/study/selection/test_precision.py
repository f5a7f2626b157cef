"""Optimal batches for a margin, against enumeration and against the intervals that `fit` then gives."""

import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import cvxbmal as bm

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")


def half_widths(X, sd):
    spare = len(X) - X.shape[1]
    if spare < 1 or np.linalg.matrix_rank(X) < X.shape[1]:
        return np.full(X.shape[1], np.inf)
    return scipy.stats.t.ppf(0.975, spare) * sd * np.sqrt(np.linalg.inv(X.T @ X).diagonal())


def against_enumeration(seed):
    """Return the batch's cost over the least, and its lower bound over the least."""
    rng = np.random.default_rng(seed)
    repeats = 1 + (seed % 3 == 2)
    size, unit = (9, 6)[repeats - 1], 10.0 ** rng.integers(-4, 5)
    table = pd.DataFrame({"a": unit * rng.standard_normal(size), "b": rng.standard_normal(size)})
    X, costs = np.column_stack([np.ones(size), table]), rng.lognormal(0, 1.5, size) if seed % 2 else None
    groups, most = np.arange(size) % 2, 4 if seed % 5 == 0 else size * repeats
    counts = np.array(list(itertools.product(range(repeats + 1), repeat=size)))
    counts = counts[np.maximum(counts @ groups, counts @ (1 - groups)) <= most]
    widths = np.array([half_widths(np.repeat(X, each, axis=0), 0.3)[1:] for each in counts])
    wanted = widths[widths[:, 0].argmin()] * rng.uniform(1.05, 3, 2)
    least = (counts @ (np.ones(size) if costs is None else costs))[np.all(widths <= wanted, axis=1)].min()
    batch = bm.Study(table, "y ~ a + b").select(
        margin=dict(zip("ab", wanted, strict=True)),
        sd=0.3,
        cost=costs,
        repeats=repeats,
        constraints=[bm.quota(groups, at_most=most)] * (most == 4),
    )
    assert batch.margins.to_numpy() == pytest.approx(half_widths(X[batch.indices], 0.3))
    assert np.all(batch.margins[["a", "b"]] <= wanted)
    return batch.cost / least, batch.efficiency * batch.cost / least


def test_no_batch_is_cheaper_than_the_bound():
    dearer, bounds = np.transpose([against_enumeration(seed) for seed in (0, 2, 3)])
    assert dearer.min() >= 1 - 1e-9
    assert np.median(dearer) < 1.01
    assert 0.5 < np.median(bounds) <= bounds.max() <= 1 + 1e-9


@pytest.mark.parametrize("about", ["population", "table"])
def test_the_margin_is_that_of_the_fit(about):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.standard_normal(60)})
    study = bm.Study(table, "y ~ x", about=about)
    batch = study.select(margin={"x": 0.7}, sd=2)
    X = np.column_stack([np.ones(len(batch)), table["x"][batch.indices]])
    noise = (draw := rng.standard_normal(len(X))) - X @ np.linalg.lstsq(X, draw)[0]
    study = study.label(batch, X @ [1, 2] + noise * 2 * math.sqrt(len(X) - 2) / np.linalg.norm(noise))
    assert np.ptp(study.fit().intervals().to_numpy(), axis=1) / 2 == pytest.approx(batch.margins.to_numpy())
    assert 0.66 < batch.margins["x"] <= 0.7
    assert not len(study.select(margin={"x": 0.7}))
    more = study.select(margin={"x": 0.64})
    assert len(more)
    assert not set(more.indices) & set(batch.indices)
    assert "uncertain" in more.notes[0]


def test_a_margin_on_one_term_still_gives_a_model_that_can_be_fitted():
    doses = bm.grid({"x": (-1, 1)}, levels=5)
    batch = bm.Study(doses, "y ~ x + I(x**2)").select(margin={"x": 0.5}, sd=1, repeats=math.inf)
    assert half_widths(np.vander(doses["x"][batch.indices], 3), 1)[1] <= 0.5
    assert len(batch) == 19  # nine at each end and one between, since 18 at the ends would reach 0.502


def test_a_logistic_margin_at_given_coefficients():
    doses = bm.grid({"x": (-4, 4)}, levels=81)
    study = bm.Study(doses, "y ~ x", "logistic")
    batch = study.select(margin={"x": 0.3}, coefficients=[0, 1], repeats=math.inf)
    # The slope's best design has half its runs at each of ±2.399, where each gives information 0.4392.
    assert len(batch) - (1.96 / 0.3) ** 2 / 0.4392 == pytest.approx(0.5, abs=0.6)
    assert batch.efficiency > 0.98


def test_the_command_and_its_refusals(run):
    bm.grid({"x": (0, 4), "price": [1, 3]}, levels=5).to_csv("t.csv", index=False)
    asked = ("select", "t.csv", "--formula", "y ~ x", "--sd", 1, "--margin")
    found = json.loads(run(*asked, "x=0.4", "--cost", "price", "--repeats", 4, "--json").out)
    table = pd.read_csv("t.csv").iloc[np.array(found["rows"]) - 1]
    assert (found["kind"], found["cost"]) == ("optimal", table["price"].sum())
    assert found["margins"]["x"] == pytest.approx(half_widths(np.vander(table["x"], 2), 1)[0])
    assert "fewest rows" in run(*asked, "x=0.8", "--report", "r.html").out
    assert "0.1 on 'x' cannot be reached" in run(*asked, "x=0.1", status=2).err
    study = bm.Study("t.csv", "y ~ x")
    with pytest.raises(ValueError, match="earlier batch was robust"):
        study.label(study.select(5, robust=True), [1, 3, 2, 5, 4]).select(margin=0.01)


def test_a_margin_on_an_effect_far_from_the_rows_is_noted():
    table = bm.grid({"heat": (150, 200), "resin": ["A", "B"]}, levels=3)
    with pytest.warns(bm.StudyWarning, match=r"center\(heat\)"):
        bm.Study(table, "y ~ heat * resin").select(margin={"resin": 5}, sd=1, repeats=np.inf)
    assert not bm.Study(table, "y ~ center(heat) * resin").select(margin={"resin": 1}, sd=1, repeats=np.inf).notes
