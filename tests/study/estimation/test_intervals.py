"""Intervals cover where labels are few and errors are fewer, and are no wider than they need be elsewhere."""

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.estimation.inference import infer
from tests.events import Cell, table_for, tally

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")


def fitted(table, n, family="linear", formula="y ~ 1", seed=0, **options):
    study = bm.Study(table.drop(columns="y"), formula, family, **options)
    pilot = study.pilot(n, seed)
    return study.label(pilot, table["y"].to_numpy()[pilot.indices])


def test_a_judge_who_is_seldom_contradicted():
    helped, plain = (
        tally(Cell("share", 50, 0.7, wrong), 60, table_for(Cell("", 0, 0.7, wrong), size=4000))
        for wrong in (0.03, None)
    )
    assert helped.covered >= 0.93
    assert helped.half_width < 0.8 * plain.half_width


@pytest.mark.parametrize(
    "cell", [Cell("share", 60, 0.97), Cell("share", 30, 0.1), Cell("share", 200, 0.03, groups=True)], ids=str
)
def test_nearly_constant_labels(cell):
    assert tally(cell, 200).covered >= 0.93


def test_labels_that_all_agree_with_the_judge_are_not_worth_the_table():
    table = table_for(Cell("share", 0, 0.3, 0.0))
    fit = fitted(table, 50, assist="judge").fit()
    # By the rule of three, the judge may still be wrong in 3 rows of 50.
    assert 3 / 50 < (fit.intervals()["upper"] - fit.coefficients).item() < 6 / 50
    assert 100 < int(fit.notes[-1].split("worth about ")[1].split()[0].replace(",", "")) < 500


def test_an_amount_that_the_assistant_has_never_yet_missed():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"judge": rng.normal(100, 20, 5000)})
    table["y"] = table["judge"] + 40 * (rng.random(5000) < 0.02)
    ends = [fitted(table, 60, seed=seed, assist="judge").fit().intervals().iloc[0] for seed in range(12)]
    assert all(lower < table["y"].mean() < upper for lower, upper in ends)


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_thirty_disagreements_need_no_allowance(family):
    study = fitted(table_for(Cell("share", 0, 0.4, 0.1, True)), 320, family, assist="judge")
    found = infer(study._sample, Monitor())
    seen = found.estimate.influence
    assert 28 <= seen.disagrees.sum() <= 40
    plain = 1.96 * np.sqrt(seen.sandwich()[0].item())
    assert plain <= (found.fit.intervals()["upper"] - found.fit.coefficients).item() <= 1.05 * plain


def test_a_handful_of_events_gets_a_warning_with_a_number():
    table = pd.DataFrame({"y": np.arange(2000) % 40 == 0})
    study = bm.Study(table.drop(columns="y").assign(x=1), "y ~ 1", "logistic").label(
        np.arange(100), table["y"][:100].to_numpy()
    )
    with pytest.warns(bm.StudyWarning, match="Only 3 of the 100 labelled rows .* about 230 more labels"):
        study.fit()


def test_an_ordinal_model_of_thresholds_alone_gives_the_cumulative_shares():
    y = np.repeat([0, 1, 2], [20, 30, 50])
    fit = bm.Study(pd.DataFrame({"y": y}), "y ~ 1", "ordinal").fit()
    np.testing.assert_allclose(fit.coefficients, np.log([0.2 / 0.8, 1.0]), atol=1e-7)
    assert len(bm.Study(pd.DataFrame({"y": np.append(y, [np.nan] * 50)}), "y ~ 1", "ordinal").select(5)) == 5
