"""A lazy table gives what the computed one does, or is refused if it does not stay the same."""

import itertools
import warnings

import dask
import dask.array
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxbmal as bm
from cvxbmal.study.matrix import learning
from cvxbmal.tables import pieces

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.standard_normal((40_000, 3)) * np.repeat([1, 3], 20_000)[:, None], columns=list("abc"))
TERMS = [
    *("x", "g", "k", "C(k)", "x:g", "I(k**2)", "C(x > 2.5)", "C(k // 40)", "log(k + 1):flag", "C(g, Sum)"),
    *("scale(x, ddof=0)", "scale(np.maximum(x, 1))", "scale(center(k))", "standardize(k):x", "scale(x, center=False)"),
    *("poly(x, 2)", "bs(x, df=5)", "cr(k, df=3)"),
]


def matrix(study):
    matrix = study._sample.matrix
    return pd.DataFrame(matrix.take(np.arange(len(matrix.pool))), columns=matrix.names)


@settings(max_examples=25)
@given(
    st.integers(0, 1000),
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.sampled_from(["int8", "Int8", "float32", "float64"]),
    st.sampled_from(["object", "category", "string"]),
)
def test_every_road_gives_the_same_model_matrix(tmp_path_factory, seed, terms, number, text):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("t") / "t.parquet"
    words = ["a", "b", "c", None] if text == "category" else ["a", "a", "A", "b", "c", "", " ", None]
    table = pd.DataFrame(
        {
            "x": np.where(rng.random(600) < 0.05, np.nan, np.sort(rng.standard_normal(600) * 1.5)),
            "k": pd.Series(rng.integers(0, 100, 600)).astype(number),
            "g": pd.Series([*rng.choice(words, 599), "rare"]).astype(text),
            "flag": rng.random(600) < 0.5,
        }
    )
    table.to_parquet(path, row_group_size=100)
    formula = " + ".join(terms)
    expected, from_file = matrix(bm.Study(table, formula)), matrix(bm.Study(path, formula))
    pd.testing.assert_frame_equal(matrix(bm.Study(dd.from_pandas(table, 4), formula)), expected)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "MOST_BYTES_IN_MEMORY", 10)
        patch.setattr(pieces, "PIECE_ROWS", 100)
        pd.testing.assert_frame_equal(matrix(bm.Study(path, formula)), from_file)
    np.testing.assert_allclose(from_file, expected, atol=1e-9)


def test_scalings_are_exact_where_the_table_is_too_long_to_gather(monkeypatch):
    formula = (
        "scale(a, ddof=0) + scale(np.maximum(b, 1)) + scale(center(c)**2) + scale(c, center=False) + center(a * b)"
    )
    expected = matrix(bm.Study(TABLE, formula))
    monkeypatch.setattr(learning, "MOST_CELLS", 600)
    pd.testing.assert_frame_equal(matrix(bm.Study(dd.from_pandas(TABLE, 4), formula)), expected)


@pytest.mark.parametrize("term", ["I(a / a.max())", "I(a > a.median())", "C(np.sign(a - a.mean()))", "I(a.rank())"])
def test_a_term_that_depends_on_other_rows_is_refused(term):
    with pytest.raises(ValueError, match="depends on other rows"):
        bm.Study(dd.from_pandas(TABLE, 4), term)


def test_partitions_that_dask_fuses(tmp_path):
    dd.from_pandas(TABLE.assign(**{f"w{j}": 0.0 for j in range(8)}), 16).to_parquet(tmp_path, write_index=False)
    lazy, X = dd.read_parquet(tmp_path, columns=["a", "b"]), TABLE[["a", "b"]].to_numpy()
    batch, chosen = bm.Study(lazy).select(40), bm.select(lazy, 40)
    assert bm.efficiency(np.column_stack([np.ones(len(X)), X]), batch.indices) == pytest.approx(batch.efficiency, 1e-5)
    assert bm.efficiency(X, chosen.indices) == pytest.approx(chosen.efficiency, 1e-5)


def test_a_shuffled_frame_must_be_persisted():
    lazy = dd.from_pandas(TABLE.assign(k=np.arange(40_000) % 50), 6).shuffle("k", shuffle_method="disk")
    with pytest.raises(ValueError, match="persist"):
        bm.Study(lazy, "a + b")
    fixed = lazy.persist()
    batch, X = bm.Study(fixed, "a + b").select(40), fixed.compute()[["a", "b"]].assign(one=1)
    assert bm.efficiency(X, batch.indices) == pytest.approx(batch.efficiency, 1e-5)


@pytest.mark.parametrize(
    "change", [lambda x, j: np.roll(x, j, axis=0), lambda x, j: x * (1 + 1e-6 * j), lambda x, j: x[j:]]
)
def test_rows_that_change_between_passes_are_noticed(change):
    passes, X = itertools.count(), TABLE.to_numpy()
    piece = dask.delayed(lambda: change(X, next(passes)), pure=False)()
    array = dask.array.from_delayed(piece, X.shape, float)
    frame = dd.from_delayed([dask.delayed(pd.DataFrame)(piece, columns=list("abc"))], meta=TABLE[:0])
    for call in (
        lambda: bm.select(array, 40),
        lambda: bm.relax(bm.models.logistic([1, 0, 0], array[:2000]), 40),
        lambda: bm.Study(frame).select(40),
    ):
        with pytest.raises(ValueError, match="persist"):
            call()


def test_a_model_whose_rows_depend_on_their_company_is_noticed():
    with pytest.raises(ValueError, match="rows changed"):
        bm.select(bm.models.custom([0], TABLE, lambda _, X: X - X.mean(axis=0)), 40)


def test_a_file_that_is_written_again_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "MOST_BYTES_IN_MEMORY", 10)
    TABLE.to_parquet(tmp_path / "t")
    study = bm.Study(tmp_path / "t")
    TABLE[::-1].to_parquet(tmp_path / "t")
    with pytest.raises(ValueError, match="changed while it was in use"):
        study.select(40)


def test_threads_leave_the_warning_filters_alone(monkeypatch):
    monkeypatch.setattr(pieces, "MOST_BYTES_IN_MEMORY", 10)
    before = list(warnings.filters)
    bm.Study(dd.from_pandas(TABLE.assign(g=np.where(TABLE["b"] > 0, "u", "v")), 20), "a * g").select(40)
    assert warnings.filters == before
