"""The calls themselves: what they accept, return and refuse."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from tests.reference import logistic_pool, matrices_of

POOL = logistic_pool(60, 4)


def test_only_the_documented_names_are_public():
    manual = (Path(__file__).parent.parent / "docs" / "python.md").read_text()
    assert [name for name in bm.__all__ if f"`{name}" not in manual] == []


def test_every_form_of_a_pool_gives_the_same_rows(tmp_path):
    whole = np.random.default_rng(0).integers(-100, 100, (30_000, 4))
    np.save(tmp_path / "pool.npy", whole)
    expected = bm.select(whole.astype(float), 100).indices
    for form in (
        whole.astype(np.int8),
        whole.astype(np.float32),
        whole.astype(">f8"),
        np.asfortranarray(whole, dtype=float),
        np.repeat(whole.astype(float), 2, axis=1)[:, ::2],
        whole[:, None, :],
        whole.tolist(),
        pd.DataFrame(whole),
        bm.Pool(whole),
        np.load(tmp_path / "pool.npy", mmap_mode="r"),
    ):
        assert bm.select(form, 100).indices.tolist() == expected.tolist()


def test_matrices_of_mixed_rank():
    factors = np.random.default_rng(0).standard_normal((50, 2, 4)) * [1e-6, 1, 1, 1e6]
    factors[::2, 1] = 0
    pool = bm.Pool.from_matrices(matrices_of(factors))
    assert pool.shape == (50, 2, 4)
    assert bm.relax(pool, 8).value == pytest.approx(bm.relax(factors, 8).value, rel=2e-6)


def test_labelled_rows_count_as_their_prior():
    labelled = bm.relax(POOL, 10, "A", labelled=range(50, 60))
    assert labelled.value == pytest.approx(bm.relax(POOL[:50], 10, "A", prior=POOL[50:].T @ POOL[50:]).value, rel=2e-6)


def test_results_are_frozen_and_readable():
    pool = POOL.copy()
    chosen = bm.select(pool, 12)
    assert (pool == POOL).all()
    assert repr(chosen).startswith("Selection(n=12, efficiency>=0.9")
    assert "status='optimal'" in repr(chosen.relaxation)
    with pytest.raises(dataclasses.FrozenInstanceError):
        chosen.efficiency = 1
    for array in (chosen.indices, chosen.relaxation.weights, chosen.relaxation.sensitivity):
        assert not array.flags.writeable


def test_progress_reaches_a_function():
    stages = []
    bm.select(logistic_pool(50_000, 4), 100, progress=lambda stage, done: stages.append((stage, done)))
    assert ("Scanning the pool", 1.0) in stages


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("row", [0, 54_321, 99_999])
@pytest.mark.parametrize("options", [{}, {"criterion": "I"}, {"target": [1, 0, 0]}, {"labelled": [54_321]}])
def test_a_bad_entry_is_named_wherever_it_is(bad, row, options):
    pool = logistic_pool(100_000, 3)
    pool[row, 2] = bad
    with pytest.raises(ValueError, match=f"in row {row}, column 2"):
        bm.select(pool, 10, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 61}, "n=61 is more than the 60 rows"),
        ({"n": 59, "labelled": [0, 1]}, "58 unlabelled rows"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"n": 0}, "n must be at least 1"),
        ({"n": "7"}, "n must be a whole number"),
        ({"pool": logistic_pool(99, 30), "n": 25}, "n=25 cannot identify 30 parameters: choose at least 30"),
        ({"n": 1, "labelled": [3]}, "choose at least 3 rows"),
        ({"n": 2, "target": [1, 0.3, 0.2, 0.1]}, "No sample that identifies the target was found"),
        ({"pool": POOL[:, 0]}, r"shape \(N, k\).*x\[:, None\]"),
        ({"pool": POOL[:0]}, "no side 0"),
        ({"pool": POOL * 1j}, "real numbers"),
        ({"pool": [[1, 2], [3]]}, "rectangular"),
        ({"pool": np.ma.masked_greater(POOL, 0.5)}, "masked value in row"),
        ({"pool": np.c_[POOL, POOL[:, 1] - POOL[:, 3]]}, "Columns 1, 3 and 4 of pool are collinear"),
        ({"pool": np.c_[POOL, POOL[:, 1] / 3].astype(np.float32)}, "Columns 1 and 4"),
        ({"pool": np.c_[np.ones(50_000), np.arange(50_000), np.full(50_000, 0.1)]}, "Columns 0 and 2"),
        ({"pool": np.c_[POOL, np.zeros(60)]}, "Column 4 of pool is all zero"),
        ({"pool": np.c_[POOL, POOL[:, 0]], "target": np.eye(5)[0]}, "identify the target"),
        ({"pool": np.r_[POOL, [[1e30] * 4]]}, "Row 60 of pool is so much larger"),
        ({"criterion": "D-optimal"}, "Did you mean 'D'"),
        ({"criterion": -1}, "from 0 to inf"),
        ({"criterion": np.nan}, "from 0 to inf"),
        ({"criterion": "I", "target": np.eye(4)}, "sets its own target"),
        ({"target": [1, 0]}, r"shape \(q, 4\)"),
        ({"target": [0, 0, 0, 0]}, "all zero"),
        ({"target": [0, np.nan, 0, 0]}, r"target has NaN or infinity at \[1\]"),
        ({"target": [[1, 0, 0, 0], [2, 0, 0, 0]]}, "only 1 independent"),
        ({"prior": np.eye(3)}, r"shape \(4, 4\)"),
        ({"prior": np.diag([1e9, 1, 1, -1e-9])}, "not positive semidefinite"),
        ({"prior": np.triu(np.ones((4, 4)))}, "not symmetric"),
        ({"labelled": [60]}, "from 0 to 59"),
        ({"labelled": [-1]}, "from 0 to 59"),
        ({"labelled": [4, 4]}, "row 4 more than once"),
        ({"labelled": np.arange(60) < 3}, "not a mask"),
        ({"tol": 0}, "tol must be a positive"),
        ({"time_limit": -1}, "time_limit must be a positive"),
        ({"seed": -1}, "seed must be at least 0"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        bm.select(**{"pool": POOL, "n": 10} | arguments)


def test_bad_samples_and_matrices():
    with pytest.raises(ValueError, match="Row 3 is in both"):
        bm.efficiency(POOL, range(8), labelled=[3])
    with pytest.raises(ValueError, match="indices is empty"):
        bm.efficiency(POOL, [])
    with pytest.raises(ValueError, match="row 1 is not positive semidefinite"):
        bm.Pool.from_matrices([np.eye(2), [[1, 2], [2, 1]]])
