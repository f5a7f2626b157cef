import numpy as np
import pytest

import cvxbmal as bm
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.estimation.weighting import design_of
from cvxbmal.study.selection.random import drawing
from tests.patients import FORMULA, patients, responses

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")


@pytest.mark.parametrize("thinned", [False, True])
def test_a_draw_has_n_rows_and_the_probabilities_that_it_states(thinned, monkeypatch):
    if thinned:
        monkeypatch.setattr(drawing, "_LEAST_CANDIDATES", 0)
        monkeypatch.setattr(drawing, "_CANDIDATES_PER_ROW", 2)
        monkeypatch.setattr(drawing, "_THINNING_LOSS", 1)
    study, totals = bm.Study(patients(40), "age + dose"), np.zeros((600, 40))
    for seed, total in enumerate(totals):
        batch = study.select(8, robust=True, seed=seed)
        assert len(set(batch.indices)) == 8
        total[batch.indices] = 1 / batch.probabilities
    assert np.all(np.abs(totals.mean(axis=0) - 1) <= 4 * totals.std(axis=0) / np.sqrt(600) + 1e-9)


def test_probabilities_follow_the_root_of_leverage():
    x = np.random.default_rng(0).standard_t(5, 3000)
    batch = bm.Study({"x": x}, "x").select(100, robust=True)
    roots = np.sqrt(1 + ((x - x.mean()) / x.std()) ** 2)
    np.testing.assert_allclose(batch.probabilities, 100 * roots[batch.indices] / roots.sum())


@pytest.mark.parametrize(
    "kinds", [("pilot", "robust", "robust"), ("optimal", "robust", "pilot"), ("pilot", "optimal", "robust")]
)
def test_weights_are_unbiased_over_several_partly_filled_rounds(kinds):
    table = patients(300)
    y, start = responses(table, "linear", bend=1), bm.Study(table, "y ~ age")
    values, totals = np.column_stack([np.ones(300), (table["age"] - 50) ** 2, y]), []
    for seed in range(150):
        study, rng = start, np.random.default_rng(seed)
        for kind in kinds:
            batch = study.pilot(40, seed) if kind == "pilot" else study.select(40, robust=kind == "robust", seed=seed)
            study = study.label(batch, np.where(rng.permutation(40) < 32, y[batch.indices], np.nan))
        totals.append(design_of(study._sample, Monitor()).weights @ values[study._sample.labelled.rows])
    assert np.all(np.abs(np.mean(totals, axis=0) - values.sum(axis=0)) < 3.5 * np.std(totals, axis=0) / np.sqrt(150))


def test_many_rounds_stay_near_the_size_of_the_table():
    table = patients(2000)
    y, study = responses(table, "linear"), bm.Study(table, FORMULA)
    for _ in range(25):
        batch = study.select(20, robust=True)
        study = study.label(batch, y[batch.indices])
    assert design_of(study._sample, Monitor()).weights.sum() == pytest.approx(2000, rel=0.05)


def test_under_a_wrong_model_robust_beats_random_and_covers_where_optimal_does_not():
    table = patients(2000)
    found = bm.evaluate(table.assign(y=responses(table, "linear", bend=1)), FORMULA, 200, replicates=100, workers=1)
    figures = found.summary.set_index("method")
    assert figures["mse_ratio"]["robust"] < 0.9 < figures["mse_ratio"]["random"] == 1 < figures["mse_ratio"]["optimal"]
    assert figures["coverage"]["optimal"] < 0.85 < 0.92 < figures["coverage"]["robust"]
    assert figures["variance_ratio"]["optimal"] < figures["mse_ratio"]["optimal"]
    assert figures["alarms"]["optimal"] > 0.9
    assert 0.02 < figures["mse_ratio_error"]["robust"] < 0.15
    assert len(found.terms) == 3 * 5


def test_an_evaluation_does_not_depend_on_the_workers():
    table = patients(500)
    table["y"] = np.array(["low", "mid", "high", "top"])[responses(table, "ordinal")]
    options = {"levels": ["low", "mid", "high", "top"], "pilot": [0.3, 0.6], "replicates": 4, "simulate": True}
    one, two = (bm.evaluate(table, FORMULA, [100, 150], "ordinal", workers=count, **options) for count in (1, 2))
    assert one.summary.equals(two.summary)
    assert len(one.summary) == 12
