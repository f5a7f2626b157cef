import numpy as np
import pytest

from cvxbmal.core.criteria.kiefer import Criterion, inverse_root
from cvxbmal.core.linalg.information import information, sensitivity
from tests.reference import kiefer


@pytest.mark.parametrize("p", [0, 0.4, 1, 3, 25])
@pytest.mark.parametrize(("rank", "q"), [(1, 4), (2, 2), (3, 1)])
def test_value_gradient_and_hessian_against_finite_differences(p, rank, q):
    rng = np.random.default_rng(0)
    factors, G, u = rng.standard_normal((7, rank, 4)), rng.standard_normal((q, 4)), rng.uniform(0.5, 1, 7)
    criterion, steps = Criterion.of(p, G, q), 1e-4 * np.eye(7)

    def f(u):
        return np.log(kiefer(information(factors, u), G, p))

    tangent = criterion.evaluate(information(factors, u))
    features = criterion.spectrum(inverse_root(information(factors, u))).curvature(factors, p)
    gradient = [(f(u + a) - f(u - a)) / 2e-4 for a in steps]
    hessian = [[(f(u + a + b) - f(u + a - b) - f(u - a + b) + f(u - a - b)) / 4e-8 for a in steps] for b in steps]
    assert tangent.log_value == pytest.approx(f(u))
    assert -sensitivity(factors, tangent.B) == pytest.approx(gradient, abs=1e-7)
    assert features @ features.T == pytest.approx(np.array(hessian), abs=1e-4)


@pytest.mark.parametrize("p", [0, 0.4, 1, 3, np.inf])
@pytest.mark.parametrize("smoothing", [0, 2, 50])
def test_the_floor_holds_at_every_other_matrix(p, smoothing):
    rng = np.random.default_rng(1)
    G, roots = rng.standard_normal((2, 3)), rng.standard_normal((500, 3, 5))
    matrices = roots @ roots.mT
    criterion = Criterion.of(p, G, 2)
    dual = criterion.from_spectrum(criterion.spectrum(inverse_root(matrices[0])), smoothing)
    floors = np.exp(dual.log_floor) / np.einsum("ja,ijk,ka->i", dual.B, matrices, dual.B)
    assert (floors <= kiefer(matrices, G, p) * (1 + 1e-12)).all()


@pytest.mark.parametrize(
    ("p", "q", "rank"), [(0, 70, 1), (0, 50, 2), (1, 70, 1), (1, 50, 1), (3.5, 70, 2), (40, 60, 1)]
)
def test_the_hessian_of_few_wide_rows_matches_finite_differences(p, q, rank):
    rng = np.random.default_rng(0)
    factors, criterion = rng.standard_normal((6, rank, 70)), Criterion.of(p, rng.standard_normal((q, 70)), q)
    M = information(rng.standard_normal((200, 1, 70)))
    features = criterion.spectrum(inverse_root(M)).curvature(factors, p)
    ahead, behind = (
        np.array([sensitivity(factors, criterion.evaluate(M + h * F.T @ F).B) for F in factors]) for h in (1e-5, -1e-5)
    )
    hessian = (behind - ahead) / 2e-5
    np.testing.assert_allclose(features @ features.T, hessian, atol=1e-6 * hessian.max())
