import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from cvxbmal.core.feasible.simplex import CappedSimplex


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1e-3, 1, 1e3]))
def test_oracle_and_projection_against_a_linear_programme(seed, equal_caps, spread):
    rng = np.random.default_rng(seed)
    caps = np.ones(12) if equal_caps else rng.uniform(0.1, 2, 12)
    region = CappedSimplex(caps, rng.uniform(0.05, 1) * caps.sum())
    scores = rng.standard_normal(12).round(1) * spread

    def best(c):
        return -scipy.optimize.linprog(-c, A_eq=[np.ones(12)], b_eq=[region.total], bounds=np.c_[0 * caps, caps]).fun

    support, weights = region.vertex(scores)
    assert region.maximum(scores) == pytest.approx(best(scores), abs=1e-9)
    assert weights @ scores[support] == pytest.approx(best(scores), abs=1e-9)
    nearest = region.project(scores)
    assert nearest.sum() == pytest.approx(region.total, abs=1e-10)
    assert ((nearest >= 0) & (nearest <= caps)).all()
    assert best(scores - nearest) == pytest.approx((scores - nearest) @ nearest, abs=1e-6)
