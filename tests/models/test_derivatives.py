"""Numerical derivatives, against exact ones, at any offset and scale."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxbmal as bm


def peak(b, X):
    return b[0] * np.exp(-(((X[:, 0] - b[1]) / b[2]) ** 2) / 2)


def exact(b, X):
    z, height = (X[:, 0] - b[1]) / b[2], peak(b, X)
    return np.column_stack([height / b[0], height * z / b[2], height * z * z / b[2]])


@given(st.sampled_from([0, 1e-9, 1, -50, 2_460_015, 1.7e9]), st.integers(-12, 12), st.integers(-12, 12))
def test_a_peak_anywhere_and_of_any_size(place, width, height):
    b = np.array([10.0**height, place * 10.0**width, 2 * 10.0**width])
    X = (b[1] + b[2] * np.linspace(-7.5, 7.5, 601))[:, None]
    found, expected = bm.models.nonlinear(b, X, peak).take(np.arange(601))[:, 0], exact(b, X)
    assert np.all(np.abs(found - expected) <= 1e-8 * np.abs(expected).max(axis=0))


def test_the_certificate_is_that_of_the_exact_derivative():
    b, X = np.array([1, 2_460_015, 2]), 2_460_015 + np.linspace(-15, 15, 601)[:, None]
    chosen = bm.select(bm.models.nonlinear(b, X, peak), 9)
    assert bm.efficiency(exact(b, X), chosen.indices) == pytest.approx(chosen.efficiency, abs=1e-5)


@pytest.mark.parametrize(
    ("mean", "b", "slopes"),
    [
        (lambda b, x: np.sin(b[0] * x + b[1]), [300.0, 0], lambda x: [x * np.cos(300 * x), np.cos(300 * x)]),
        (lambda b, x: np.sqrt(b[0]) * x + 1e6 * b[1], [1e-8, 1], lambda x: [x / 2e-4, 1e6 + 0 * x]),
        (
            lambda b, x: b[0] * np.maximum(x - b[1], 0),
            [2, 4.003],
            lambda x: [np.maximum(x - 4.003, 0), -2.0 * (x > 4.003)],
        ),
        (lambda b, x: 1e5 + np.exp(-b[0] * x) + b[1] * x, [0, 1e-20], lambda x: [-x, x]),
    ],
)
def test_waves_edges_kinks_and_zeros(mean, b, slopes):
    x = np.linspace(0, 10, 101)
    found = bm.models.nonlinear(b, x[:, None], lambda b, X: mean(b, X[:, 0])).take(np.arange(101))[:, 0]
    expected = np.column_stack(slopes(x))
    assert np.all(np.abs(found - expected) <= 1e-3 * np.abs(expected).max(axis=0))


def test_a_peak_that_falls_between_the_trial_rows():
    b, X = np.array([1, 50_003.3, 0.2]), np.arange(100_000.0)[:, None]
    rows = np.arange(50_000, 50_007)
    np.testing.assert_allclose(bm.models.nonlinear(b, X, peak).take(rows)[:, 0], exact(b, X[rows]), atol=1e-7)


@pytest.mark.parametrize(
    "mean",
    [
        lambda b, X: b[0] * X[:, 0] / (b[1] + b[2] * X[:, 0]),
        lambda b, X: b[0] * np.exp(b[1] + b[2] * X[:, 0] / 9),
        lambda b, X: 1e4 + (b[0] * b[1] * X[:, 0]) ** b[2],
    ],
)
@pytest.mark.parametrize("b", [[1, 2, 3], [0.013, 7.7, 0.41]])
def test_coefficients_that_act_as_fewer_are_refused(mean, b):
    with pytest.raises(ValueError, match="no sample can identify"):
        bm.select(bm.models.nonlinear(b, np.linspace(0.1, 10, 200)[:, None], mean), 9)


def test_a_function_target_far_from_zero():
    study = bm.Study(pd.DataFrame({"x": np.linspace(-1, 1, 201)}), "y ~ x + I(x**2)")
    guess = [2_460_015, 1, 1]

    def chosen(target, criterion="A"):
        return study.select(12, criterion, target=target, coefficients=guess).standard_errors

    curved = chosen(lambda b: np.tanh(b["Intercept"] - 2_460_015) + b["x"] / 3)
    assert curved.to_numpy() == pytest.approx(chosen(lambda b: b["Intercept"] + b["x"] / 3).to_numpy())
    with pytest.raises(ValueError, match="only 1 independent"):
        chosen(lambda b: [np.exp(b[1] / b[2]), 1e3 + np.log(b[2] / b[1])], "D")
