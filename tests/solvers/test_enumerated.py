"""`select` against enumeration, and on the kinds of problem that invite a false answer or a false refusal."""

import itertools
import warnings

import numpy as np
import pytest

import cvxbmal as bm
from cvxbmal.solvers import selection
from tests.enumeration import SOUND, Case, case_of_any_size, hard_case, verdict


@pytest.mark.parametrize("seed", [*range(60), 1713])
def test_no_answer_and_no_refusal_is_false(seed):
    assert verdict(hard_case(seed)) in SOUND


@pytest.mark.parametrize("seed", range(30))
def test_with_no_n_the_answer_holds_against_batches_of_every_size(seed):
    assert verdict(case_of_any_size(seed)) in SOUND


@pytest.mark.parametrize("exact", [False, True])
def test_a_budget_is_met_beside_one_vast_price(exact):
    X = np.array([[90, 70], [1, 2], [3, -1], [2, 2], [-1, 4], [0, 1], [5, 1], [2, -3]], dtype=float)
    budget = np.array([1e6, 1.57, 8.45, 6.68, 7.82, 4.19, 9.74, 9.04]), 1_000_022.6
    case = Case(X, 5, "D", None, None, np.ones(8, dtype=int), [budget], None, exact)
    assert verdict(case) == "right"
    assert case.select().value == pytest.approx(min(case.values(case.samples())))


@pytest.mark.parametrize(
    ("X", "options"),
    [
        ([[1, 0], [1, 0], [1, 1], [1, -1]], {"target": [1, 0]}),
        (1e6 * np.array([[1, 0, 0], [2, 0, 0], [0, 1, 0], [0, 0, 1]]), {"prior": 0.1}),
    ],
)
def test_a_budget_may_leave_only_a_singular_sample(X, options):
    assert bm.select(X, 2, constraints=[bm.budget([1, 1, 2, 2], 2)], **options).indices.tolist() == [0, 1]


def test_criterion_i_takes_collinear_columns():
    X = np.random.default_rng(0).integers(-9, 10, (9, 2)).astype(float)
    case = Case(np.column_stack([X, X.sum(axis=1)]), 3, "I", None, None, np.ones(9, dtype=int), [], None, True)
    assert verdict(case) == "right"


@pytest.mark.parametrize("unit", [1e3, 1e6, 1e9])
def test_an_exact_search_proves_its_sample_or_warns(unit):
    X = np.random.default_rng(0).standard_normal((8, 20))
    X[:, 0] *= unit
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bm.ConvergenceWarning)
        chosen = bm.select(X, 3, prior=1, exact=True)
    assert bool(caught) == (chosen.efficiency < 1 - 1e-6)
    assert unit > 1e6 or not caught


def test_a_relaxation_that_was_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(selection, "_MANY_PARAMETERS", 100)  # so that a smaller pool stands for a wide one
    relaxation = bm.select(np.random.default_rng(0).standard_normal((20_000, 110)), 3, prior=1).relaxation
    assert relaxation.gap > 0.01
    assert relaxation.status == "stopped_early"


@pytest.mark.parametrize("n", [10, 24])
def test_the_slope_of_a_quadratic_takes_only_the_ends(n):
    x = np.repeat(np.linspace(-1, 1, 21), 50)
    chosen = bm.select(np.vander(x, 3), n, "A", target=[0, 1, 0])
    assert np.abs(x[chosen.indices]).tolist() == [1] * n
    assert chosen.value == pytest.approx(1)


@pytest.mark.parametrize("criterion", "AD")
def test_the_slopes_of_a_surface_take_only_the_corners(criterion):
    a, b = np.repeat(list(itertools.product(np.linspace(-1, 1, 5), repeat=2)), 20, axis=0).T
    X = np.column_stack([a, b, a * b, a * a, b * b, np.ones(len(a))])
    assert np.abs(X[bm.select(X, 10, criterion, target=np.eye(3, 6)).indices, :2]).min() == 1
