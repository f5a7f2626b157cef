import numpy as np
import pytest

import cvxbmal as bm
from cvxbmal.core.linalg.screening import screen_for
from cvxbmal.solvers.relaxed import hybrid


@pytest.mark.parametrize("r", [1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_a_screen_is_a_close_upper_bound_in_any_units(seed, r):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-9, 10, 20)
    factors = (rng.standard_normal((4000, r, 20)) + 5 * seed) * units
    B = np.linalg.inv(np.linalg.qr(factors[:, 0], mode="r"))
    factors[:50] *= np.logspace(-60, 8, 50)[:, None, None]
    exact, ceilings = np.square(factors @ B).sum(axis=(1, 2)), screen_for(B)(factors)
    assert np.all(ceilings >= exact)
    assert np.all(ceilings[50:] <= 1.03 * exact[50:])


def test_there_is_no_screen_where_single_precision_would_cancel():
    rows = np.random.default_rng(0).standard_normal((100, 20)) + 1e6
    assert screen_for(np.linalg.inv(np.linalg.qr(rows, mode="r"))) is None


@pytest.fixture
def pool(monkeypatch):
    monkeypatch.setattr(hybrid, "_MOST_NEAR", 2.0)
    return np.random.default_rng(0).standard_normal((30_000, 16))


@pytest.mark.parametrize("limited", [False, True])
def test_a_screened_scan_changes_nothing(pool, limited, monkeypatch):
    limits = [bm.budget(np.abs(pool[:, 0]), 100)] * limited
    screened = bm.relax(pool, 300, constraints=limits, tol=1e-4)
    monkeypatch.setattr(hybrid, "screen_for", lambda B: None)
    plain = bm.relax(pool, 300, constraints=limits, tol=1e-4)
    assert screened.weights == pytest.approx(plain.weights, abs=1e-6)
    assert screened.bound == pytest.approx(plain.bound, rel=1e-6)


def test_a_screened_scan_finds_a_long_row_and_a_bad_one(pool):
    pool[12_345] *= 1e4
    assert 12_345 in bm.select(pool, 300, tol=1e-2).indices
    pool[12_345, 3] = np.nan
    with pytest.raises(ValueError, match="12345"):
        bm.relax(pool, 300)
