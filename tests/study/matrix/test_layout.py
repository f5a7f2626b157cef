"""The products that fill a model matrix must be those that formulaic would make."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"x": RNG.random(400), "z": RNG.random(400), "k": RNG.integers(100, 127, 400, np.int8)}
    | {name: RNG.choice(list("abc"), 400) for name in "fgh"}
)
FACTORS = [
    "k",
    "f",
    "C(g, Helmert)",
    "C(h, levels=['c', 'a', 'b'])",
    "poly(x, 2)",
    "bs(z, df=4, include_intercept=True)",
]


@pytest.mark.parametrize("seed", range(6))
def test_random_formulas(seed):
    rng = np.random.default_rng(seed)
    a, b, c, d = rng.choice(FACTORS, 4, replace=False)
    formula = f"{rng.integers(2)} + {a} + {b}{rng.choice([':', '*'])}{c} + {a}:{c}:{d}"
    expected = formulaic.model_matrix(formula, TABLE.astype({"k": float}))
    matrix = bm.Study(TABLE, formula)._sample.matrix
    np.testing.assert_allclose(matrix.take(np.arange(400)), expected[matrix.names], atol=1e-9)
    assert len(matrix.names) == np.linalg.matrix_rank(expected)


def test_rows_that_all_lack_something_are_zero():
    encoding = bm.Study(TABLE, "bs(x, df=4):C(g, Sum) + log(z)")._sample.matrix.encoding
    X, lacking = encoding.matrix(range(3), TABLE[:3].assign(z=np.nan))
    assert (X.shape, X.any(), lacking.all()) == ((3, len(encoding.names)), False, True)
