"""Assisted studies estimate the table's own fit, honestly, whatever the assisting columns are worth."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import cvxbmal as bm
from cvxbmal.core.names import REGRESSIONS
from cvxbmal.models.named import family_named
from cvxbmal.study.estimation import estimator
from cvxbmal.study.prediction.predictor import Predictor
from tests.patients import FORMULA, matrix, patients, responses

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

TABLE = patients(4000)
RNG = np.random.default_rng(5)


def studied(table, y, family="linear", sizes=(90, 210), seed=0, formula=FORMULA, **options):
    study = bm.Study(table, formula, family, **options)
    for number, n in enumerate(sizes):
        batch = study.select(n, "A", robust=True, seed=seed) if number else study.pilot(n, seed)
        study = study.label(batch, y[batch.indices])
    return study


def predictor(study):
    return list(study._sample.assistant.learnt.values())[-1]


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_score_is_linear_in_the_outcomes(name):
    family, X, y = (
        family_named(name, None, 4),
        matrix(TABLE[:50]) / [1, 50, 0.04, 1, 1],
        responses(TABLE[:50], name) * 1.0,
    )
    theta = family.start(X, y, np.ones(50)) + RNG.normal(0, 0.05)
    scores = np.einsum("ij,ijp->ip", family.outcomes(y) - family.mean(theta, X), family.score_map(theta, X))
    np.testing.assert_allclose(scores, family.derivatives(theta, X, y, np.ones(50))[0], atol=1e-10)


@pytest.mark.parametrize("family", REGRESSIONS)
def test_a_perfect_assistant_nearly_gives_the_whole_tables_fit(family):
    y = responses(TABLE, family, bend=0.2)
    truth = bm.Study(TABLE.assign(y=y), FORMULA, family).fit()
    plain = studied(TABLE, y, family).fit()
    fit = studied(TABLE.assign(z=y.astype(str) if family == "multinomial" else y), y, family, assist="z").fit()
    assert np.abs((fit.coefficients - truth.coefficients) / plain.standard_errors).max() < 0.6
    assert (fit.standard_errors < 0.6 * plain.standard_errors).all()
    assert "labels are worth about" in fit.notes[-1]


def test_the_estimate_is_the_fit_to_the_pseudo_response():
    y = responses(TABLE, "logistic")
    study = studied(TABLE.assign(z=y + RNG.standard_normal(4000)), y, "logistic", [300], assist="z")
    fit, rows, everything = study.fit(), study.labelled, np.arange(4000)
    guess = predictor(study)(everything, matrix(TABLE), study._sample.assistant.take(everything))[:, 0]
    guess[rows] += 4000 / 300 * (y[rows] - guess[rows])
    np.testing.assert_allclose(
        matrix(TABLE).T @ (guess - sm.families.links.Logit().inverse(matrix(TABLE) @ fit.coefficients)), 0, atol=1e-2
    )


def test_no_row_is_predicted_by_a_learner_that_saw_it(monkeypatch):
    y, table = responses(TABLE, "linear"), TABLE.assign(z=RNG.standard_normal(4000))
    monkeypatch.setattr(Predictor, "_blend", lambda *_: np.array([0.5, 0.5, 1, 1]))
    (study := studied(table, y, sizes=[100], assist="z")).fit()
    row = study.labelled[7]
    (other := studied(table, y + 50 * (np.arange(4000) == row), sizes=[100], assist="z")).fit()
    change = np.abs(predictor(other).held_out - predictor(study).held_out)[:, 0]
    assert change[7] < 1e-9 < np.median(change)


@pytest.mark.parametrize("kind", ["useless", "biased", "wrong for one site"])
def test_intervals_cover_whatever_the_assistant(kind):
    y, rng = responses(TABLE, "linear", bend=0.4), np.random.default_rng(0)
    noise, age = rng.standard_normal(4000), (TABLE["age"] - 50) / 12
    z = {"useless": noise, "biased": y + 3 + age + noise / 2}.get(
        kind, np.where(TABLE["site"] == "c", -y, y) + noise / 3
    )
    truth, covered, errors = bm.Study(TABLE.assign(y=y), FORMULA).fit().coefficients, [], []
    for seed in range(16):
        ours, plain = (studied(TABLE.assign(z=z), y, sizes=(60, 100), seed=seed, assist=a).fit() for a in ("z", None))
        covered.append(truth.between(*ours.intervals().to_numpy().T))
        errors.append([np.square((fit.coefficients - truth) / plain.standard_errors).sum() for fit in (ours, plain)])
    assert np.mean(covered) >= 0.9
    assert np.divide(*np.mean(errors, axis=0)) < (1.25 if kind == "useless" else 0.7)


def test_blanks_categories_quotas_rounds_and_storage(monkeypatch):
    y = responses(TABLE, "logistic")
    table = TABLE.assign(
        word=np.where(RNG.random(4000) < 0.3, None, np.where(y ^ (RNG.random(4000) < 0.1), "yes", "no")),
        chance=np.where(RNG.random(4000) < 0.3, np.nan, (y + 2 * RNG.random(4000)) / 3),
        day=pd.date_range("2020", periods=4000),
        nothing=np.nan,
    )
    options = {"family": "logistic", "sizes": (80, 60, 60), "assist": ["word", "chance", "day", "nothing", "age"]}
    study = studied(table, y, **options)
    fit, lazy = study.fit(), studied(dd.from_pandas(table, 3), y, **options).fit()
    assert (fit.n, study.notes) == (200, ())
    assert lazy.coefficients.to_numpy() == pytest.approx(fit.coefficients.to_numpy(), rel=1e-3)
    assert studied(table, y, **options).fit().coefficients.equals(fit.coefficients)
    batch = study.select(60, robust=True, constraints=bm.quota(table["site"], {"c": 40}))
    assert (table["site"][batch.indices] == "c").sum() == 40
    monkeypatch.setattr(estimator, "_MOST_ENTRIES", 5 * 1000)  # a sample stands for the table, and its error counts
    sampled = study.fit()
    assert (sampled.standard_errors > 0.98 * fit.standard_errors).all()
    assert (abs(sampled.coefficients - fit.coefficients) < 2 * sampled.standard_errors).all()


def test_it_falls_back_and_says_why():
    y = responses(TABLE, "linear")
    table = TABLE.assign(z=y)
    few = studied(table, y, sizes=(10, 10), assist="z").fit()
    assert "20 labels are too few" in few.notes[0]
    assert few.coefficients.equals(studied(table, y, sizes=(10, 10)).fit().coefficients)
    rare = np.arange(4000) % 70 == 0
    assert (
        "differ from the commonest"
        in studied(table, rare, "logistic", [200], formula="y ~ age", assist="z").fit().notes[0]
    )
    study = bm.Study(table, FORMULA, assist="z")
    batch = study.select(50)
    assert "no chances to weight by" in batch.notes[0]
    assert "not drawn at random" in study.label(batch, y[batch.indices]).fit().notes[0]
    for assist, message in (("y", "is the response"), ("zz", "Did you mean 'z'"), (y, "names of columns")):
        with pytest.raises(ValueError, match=message):
            bm.Study(table, FORMULA, assist=assist)


def test_the_commands_and_the_report(run):
    y = responses(TABLE, "linear")
    (table := TABLE.assign(z=y + RNG.standard_normal(4000) / 3)).to_csv("t.csv", index=False)
    model, labels = ("t.csv", "--formula", FORMULA), []
    for name, flags in (("1.csv", ["--pilot"]), ("2.csv", ["--robust", "--assist", "z", "--report", "r.html"])):
        shown = run("select", *model, "-n", 100, "--criterion", "A", "-o", name, *labels, *flags).out
        batch = pd.read_csv(name)
        batch.assign(y=y[batch["row"] - 1]).to_csv(name, index=False)
        labels += ["--labels", name]
    assert "Assisted:" in shown
    assert "A robust batch, unassisted" in Path("r.html").read_text()
    found = json.loads(run("fit", *model, *labels, "--assist", "z", "--json").out)
    assert found["coefficients"] == pytest.approx(
        studied(table, y, sizes=(100, 100), assist="z").fit().coefficients.to_dict(), rel=0.02
    )
    summary = bm.evaluate(table.assign(y=y), FORMULA, 150, assist="z", replicates=6, workers=1).summary.set_index(
        "method"
    )
    assert summary["mse_ratio"]["assisted"] < summary["mse_ratio"]["robust"] / 2
