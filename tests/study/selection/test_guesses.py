import json

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.selection.planning import plan_for
from cvxbmal.study.selection.request import Request
from tests.patients import FORMULA, patients, responses

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

DOSES = pd.DataFrame({"x": np.linspace(-5, 5, 201)})
GUESSES = pd.DataFrame({"x": [4.0, 5, 4, 5], "Intercept": [-2, -2.5, -6, -7.5]})
X = np.column_stack([np.ones(201), DOSES["x"]])


def piloted(family, n=60):
    table = patients(2000)
    study = bm.Study(table, FORMULA, family)
    pilot = study.pilot(n)
    return study.label(pilot, responses(table, family)[pilot.indices])


def test_a_frame_of_guesses_is_a_pool_of_scenarios():
    study = bm.Study(DOSES, "y ~ x", "logistic").label([90, 130], [0, 1])
    batch = study.select(20, coefficients=GUESSES, repeats=9)
    pool = bm.Pool.scenarios([bm.models.logistic([a, b], X) for b, a in GUESSES.to_numpy()])
    assert batch.efficiency == pytest.approx(
        bm.efficiency(pool, batch.indices, labelled=[90, 130], repeats=9), abs=1e-5
    )
    assert batch.efficiency > 0.995
    local = study.select(20, coefficients=GUESSES.mean(), repeats=9)
    assert bm.efficiency(pool, local.indices, labelled=[90, 130], repeats=9) < 0.97
    assert (
        study.select(20, coefficients=GUESSES[:1]).indices.tolist()
        == study.select(20, coefficients=[-2, 4]).indices.tolist()
    )


def test_a_function_target_is_differentiated_at_each_guess():
    batch = bm.Study(DOSES, "y ~ x", "logistic").select(12, "A", coefficients=GUESSES, target=lambda c: -c[0] / c[1])
    pool = bm.Pool.scenarios([bm.models.logistic([a, b], X) for b, a in GUESSES.to_numpy()])
    targets = [[[-1 / b, a / b**2]] for b, a in GUESSES.to_numpy()]
    assert batch.efficiency == pytest.approx(bm.efficiency(pool, batch.indices, "A", target=targets), abs=1e-5)


def test_guesses_have_the_mean_and_covariance_of_the_fit():
    study = piloted("poisson")
    plan = plan_for(study._sample, Request(uncertain=True), Monitor())
    guesses, fit = np.array([model.theta for model, _ in plan.guesses]), study.fit()
    np.testing.assert_allclose(guesses.mean(axis=0), fit.coefficients, rtol=1e-8)
    np.testing.assert_allclose(np.cov(guesses.T, bias=True), fit.covariance, rtol=1e-6)


@pytest.mark.parametrize(("family", "n"), [("logistic", 8), ("poisson", 60), ("ordinal", 40), ("multinomial", 90)])
def test_an_uncertain_batch_is_certified_and_repeatable(family, n):
    study = piloted(family, n)
    batch = study.select(300, uncertain=True, seed=1)
    assert batch.efficiency > 0.99
    assert any("40 guesses" in note for note in batch.notes)
    assert batch.indices.tolist() == study.select(300, uncertain=True, seed=1).indices.tolist()
    assert batch.indices.tolist() != study.select(300).indices.tolist()
    assert study.select(50, robust=True, uncertain=True).probabilities.min() > 0


def test_where_guesses_cannot_be_used_it_says_so():
    assert "do not depend on its coefficients" in piloted("linear").select(9, uncertain=True).notes[0]
    study = bm.Study(DOSES, "y ~ x", "logistic")
    assert study.select(9, uncertain=True).kind == "pilot"
    for options, message in [
        ({"coefficients": GUESSES, "uncertain": True}, "leave it out"),
        ({"coefficients": GUESSES.rename(columns={"x": "dose"})}, "check 'dose'"),
        ({"coefficients": GUESSES[:0]}, "no rows"),
        ({"coefficients": GUESSES.where(GUESSES < 5)}, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            study.select(9, **options)


def test_the_command(run):
    table = patients(1000)
    table.assign(y=np.where(np.arange(1000) < 50, responses(table, "logistic"), np.nan)).to_csv("t.csv", index=False)
    found = run("select", "t.csv", "-n", 200, "--formula", FORMULA, "--family", "logistic", "--uncertain", "--json")
    assert "40 guesses" in found.err
    assert json.loads(found.out)["efficiency"] > 0.999
