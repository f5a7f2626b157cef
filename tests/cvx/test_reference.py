import warnings

import numpy as np
import pytest

import cvxbmal as bm
from tests.reference import Case, random_case


@pytest.mark.parametrize(("solver", "accuracy"), [("clarabel", 2e-6), ("scs", 1e-3)])
@pytest.mark.parametrize("seed", range(25))
def test_the_reference_agrees_with_the_hybrid_and_certifies_its_own_weights(seed, solver, accuracy):
    case = random_case(seed)
    reference, hybrid = case.call(bm.relax, solver=solver, tol=accuracy), case.call(bm.relax)
    assert reference.bound <= hybrid.value
    assert hybrid.bound <= reference.value == pytest.approx(hybrid.value, rel=accuracy + 1e-6)
    assert reference.weights.sum() == pytest.approx(1)
    assert 0 <= reference.weights.min() <= reference.weights.max() <= 1 / case.n + 1e-15
    assert reference.value == pytest.approx(case.value(reference.weights), rel=1e-4)


@pytest.mark.parametrize("criterion", ["D", "A", "E", "I", 0.5, 3])
def test_raw_units(criterion):
    case = Case(np.vander(np.linspace(1990, 2020, 120), 4, increasing=True), 12, criterion)
    assert case.call(bm.relax, solver="clarabel", tol=1e-5).value == pytest.approx(
        case.call(bm.relax, tol=1e-5).value, rel=1e-5
    )


def test_a_solver_that_is_cut_short_still_gives_a_true_bound():
    case = random_case(3, n_rows=2000)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cut = case.call(bm.relax, solver="scs", time_limit=1e-9, tol=1e-12)
    assert "the bound still holds" in str(caught[-1].message)
    assert cut.bound <= case.call(bm.relax).value <= cut.value * (1 + 1e-6)


@pytest.mark.parametrize("shape", [(10**8, 11), (300, 200)])
def test_too_large_a_problem_is_refused_at_once(shape):
    with pytest.raises(ValueError, match="too large for a conic solver.*solver='hybrid'"):
        bm.relax(np.broadcast_to(1.0, shape), 250, solver="clarabel")


def test_an_unknown_solver():
    with pytest.raises(ValueError, match="Did you mean 'clarabel'"):
        bm.relax(np.eye(3), 1, solver="clarable")
