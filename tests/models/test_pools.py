"""Each model's information, against the expected Hessian of a likelihood written from SciPy's distributions."""

import tracemalloc

import numpy as np
import pytest
import scipy.special
from scipy import stats
from statsmodels.tools.numdiff import approx_hess

import cvxbmal as bm
from tests.reference import matrices_of

X = np.array([[1.0, -0.7], [1.0, 0.2], [1.0, 1.3]])
CDFS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
    "cauchit": stats.cauchy,
}


def binary(link):
    return lambda theta, x: np.array([CDFS[link].sf(x @ theta), CDFS[link].cdf(x @ theta)])


def ordinal(link):
    return lambda theta, x: np.diff([0, *CDFS[link].cdf(theta[2:] - x @ theta[:2]), 1])


def on_a_grid(density, grid):
    return lambda theta, x: density(grid, x @ theta) * (grid[1] - grid[0])


CASES = {
    "linear": (bm.models.linear, [0.3, -0.8], on_a_grid(stats.norm.pdf, np.linspace(-12, 12, 500))),
    "logistic": (bm.models.logistic, [0.3, -0.8], binary("logit")),
    "probit": (bm.models.probit, [0.3, -0.8], binary("probit")),
    "cloglog": (bm.models.cloglog, [0.3, -0.8], binary("cloglog")),
    "poisson": (bm.models.poisson, [0.3, -0.8], lambda theta, x: stats.poisson.pmf(range(40), np.exp(x @ theta))),
    "gamma": (bm.models.gamma, [0.3, -0.8], on_a_grid(stats.gumbel_l.pdf, np.linspace(-30, 4.5, 900))),  # of log y
    "multinomial": (
        bm.models.multinomial,
        [0.3, -0.8, 1.0, 0.5],
        lambda theta, x: scipy.special.softmax([0, *theta.reshape(2, 2) @ x]),
    ),
    **{
        f"ordinal {link}": (
            lambda *a, link=link: bm.models.ordinal(*a, link=link),
            [0.3, -0.8, -1, 0, 1],
            ordinal(link),
        )
        for link in CDFS
    },
}


@pytest.mark.parametrize("name", CASES)
def test_factors_give_the_expected_hessian(name):
    model, theta, probabilities = CASES[name]
    theta = np.array(theta)
    for x, found in zip(X, matrices_of(model(theta, X).take([0, 1, 2])), strict=True):
        hessian = approx_hess(theta, lambda at, x=x: probabilities(theta, x) @ np.log(probabilities(at, x)))
        np.testing.assert_allclose(found, -hessian, atol=3e-6)


@pytest.mark.parametrize("name", [name for name in CASES if name != "poisson"])
def test_the_far_tails_are_finite(name):
    model, theta, _ = CASES[name]
    far = np.column_stack([np.ones(8), [-1e8, -2000, -900, -60, 60, 900, 2000, 1e8]])
    assert np.isfinite(model(theta, far).take(range(8))).all()


def test_the_tails_keep_their_digits():
    rows = np.array([[-30.0], [30.0]])
    expected = 900 * stats.norm.pdf(30) * (stats.norm.pdf(30) / stats.norm.sf(30))
    np.testing.assert_allclose(matrices_of(bm.models.probit([1], rows).take([0, 1])).ravel(), expected, rtol=1e-9)
    two_levels = bm.models.ordinal([1, 0], rows, link="probit").take([0, 1])
    np.testing.assert_allclose(matrices_of(two_levels)[:, 0, 0], expected, rtol=1e-9)


def test_a_million_ordinal_rows_are_never_held_as_factors():
    rows = np.random.default_rng(0).standard_normal((10**6, 4))
    tracemalloc.start()
    pool = bm.models.ordinal([1, -1, 0.5, 0, -2, -1, 0, 1, 2], rows)
    chosen, peak = bm.select(pool, 500, "A", target=np.eye(4, 9)), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert chosen.efficiency > 0.999
    assert peak < 8 * np.prod(pool.shape) / 5


def test_michaelis_menten_has_its_known_design():
    """Half the weight goes on the largest x, and half on K x / (2K + x)."""
    x, theta = np.linspace(0, 10, 1201)[:, None], [2e-6, 1.0]
    by_curve = bm.models.nonlinear(theta, x, lambda t, x: t[0] * x[:, 0] / (t[1] + x[:, 0]))
    by_factors = bm.models.custom(theta, x, lambda t, x: np.hstack([x / (t[1] + x), -t[0] * x / (t[1] + x) ** 2]))
    for pool in (by_curve, by_factors):
        weights = bm.relax(pool, 1, tol=1e-9).weights
        assert weights[-1] == pytest.approx(0.5, abs=1e-4)
        assert 2 * weights[:-1] @ x[:-1, 0] == pytest.approx(10 / 12, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bm.models.logistic([1], X), r"shape \(2,\)"),
        (lambda: bm.models.ordinal([1, 1, 2, 1], X), "rising thresholds"),
        (lambda: bm.models.ordinal([1, 1, 2], X, link="logist"), "Did you mean 'logit'"),
        (lambda: bm.models.multinomial([1, 2, 3], X), "categories − 1"),
        (lambda: bm.models.custom([1], X, lambda t, x: x[0]), "one result for each row"),
        (lambda: bm.select(bm.models.logistic([1, 1], np.vstack([X, [1, np.nan]])), 2), "NaN in row 3, column 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
