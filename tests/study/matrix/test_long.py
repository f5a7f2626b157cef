"""A long table is judged by its first rows and read few times. It must give what the whole of it would."""

import os
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import cvxbmal as bm
from cvxbmal.core.pools import partitions
from cvxbmal.study.matrix import model_matrix, streaming
from cvxbmal.tables import pieces
from cvxbmal.tables.reading import decoding

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

N = 6000
WRITERS = {
    "frame": None,
    "groups.parquet": lambda table, path: table.to_parquet(path, row_group_size=700),
    "one.parquet": lambda table, path: table.to_parquet(path),
    "plain.parquet": lambda table, path: table.to_parquet(path, row_group_size=250, use_dictionary=False),
    "t.feather": lambda table, path: table.to_feather(path, chunksize=300),
    "t.csv.gz": lambda table, path: table.to_csv(path, index=False, na_rep="NA"),
}


def misleading():
    """Its first rows lack most levels, one column and every gap, and have few values of an identifier."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "x": rng.standard_normal(N),
            "time": 1.7e9 + np.sort(rng.random(N)) * 1e6,
            "late": np.where(np.arange(N) < 600, np.nan, rng.standard_normal(N)),
            "site": np.sort(rng.choice(["m", "c", "x", "k"], N))[::-1],
            "year": np.sort(rng.integers(2019, 2023, N)),
            "ward_id": np.arange(N) // 200,
            "name": [f"p{j}" for j in range(N)],
            "constant": 3.0,
        }
    )
    table.loc[[3000, 4000, 4001, 5000, 5500], "site"] = ["lone", "twice", "twice", "lost", "M"]
    table.loc[[4000, 5000, *range(2000, N, 91)], "x"] = np.nan
    return table.assign(sum=table["x"] + table["year"])


@pytest.fixture
def shrink(monkeypatch):
    def shrunk(kept=True):
        monkeypatch.setattr(model_matrix, "LONG", 1000)
        monkeypatch.setattr(streaming, "SAMPLE_ROWS", 500)
        monkeypatch.setattr(partitions, "_LONG_PIECE", 1000)
        monkeypatch.setattr(pieces, "BLOCK_ROWS", 700)
        monkeypatch.setattr(pieces, "PIECE_ROWS", 1400)
        monkeypatch.setattr(pieces, "MOST_BYTES_IN_MEMORY", 10**8 if kept else 1000)
        monkeypatch.setattr(decoding, "CHUNK_BYTES", 100_000)

    return shrunk


def stored(table, folder, name):
    return table if WRITERS[name] is None else WRITERS[name](table, folder / name) or folder / name


@cache
def of_the_whole(formula):
    return bm.Study(misleading(), formula)


@pytest.mark.parametrize(
    ("name", "formula", "kept"),
    [
        ("frame", None, True),
        ("groups.parquet", None, True),
        ("plain.parquet", None, False),
        ("t.csv.gz", None, False),
        ("t.feather", "x * site + C(year, Sum)", True),
        ("one.parquet", "scale(time) + scale(center(x)**2) + C(site):log(year)", False),
    ],
)
def test_it_gives_the_model_of_the_whole(tmp_path, shrink, name, formula, kept):
    whole = of_the_whole(formula)
    shrink(kept)
    long = bm.Study(stored(misleading(), tmp_path, name), formula)
    ours, theirs = long._sample.matrix, whole._sample.matrix
    assert ours.names == theirs.names
    assert [note[:25] for note in long.notes] == [note[:25] for note in whole.notes]
    assert [note for note in long.notes if " row" in note] == [note for note in whole.notes if " row" in note]
    np.testing.assert_array_equal(ours.missing, theirs.missing)
    X = theirs.take(np.arange(N))
    np.testing.assert_allclose(ours.take(np.arange(N)[::-1]), X[::-1], atol=1e-9)
    np.testing.assert_allclose(np.vstack(list(ours.pool.scan(lambda _, block: block[:, 0]))), X, atol=1e-9)
    white = X @ ours.whitener
    np.testing.assert_allclose(white.T @ white / ours.n_usable, np.eye(X.shape[1]), atol=1e-7)


def test_rounding_is_judged_on_rows_from_all_over(shrink):
    shrink()
    a, b = (np.geomspace(1e-3, 1e3, N) * np.random.default_rng(0).random((2, N))).astype(np.float32)
    assert bm.Study(pd.DataFrame({"a": a, "b": b, "sum": a + b}))._sample.matrix.names == ["Intercept", "a", "b"]


def test_a_file_gives_the_rows_that_its_frame_does(tmp_path, shrink):
    shrink()
    expected = bm.Study(table := misleading(), "x + time + site").select(60)
    found = bm.Study(stored(table, tmp_path, "groups.parquet"), "x + time + site").select(60)
    np.testing.assert_array_equal(found.indices, expected.indices)


@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize("name", ["groups.parquet", "one.parquet"])
def test_a_thinned_scan_gives_rows_with_their_own_positions(tmp_path, shrink, name, kept):
    shrink(kept)
    pool = bm.Study(stored(table := misleading(), tmp_path, name), "time")._sample.matrix.pool
    rows, values = map(np.concatenate, zip(*pool.scan(lambda rows, block: (rows, block[:, 0, 1]), 17), strict=True))
    np.testing.assert_array_equal(values, table["time"][rows])
    assert len(rows) == pytest.approx(N / 17, rel=0.2)


@pytest.mark.parametrize(("kept", "reads"), [(True, 1), (False, 3)])
def test_its_numbers_are_read_once_if_they_fit(tmp_path, shrink, monkeypatch, kept, reads):
    shrink(kept)
    path, counts, blocks = stored(misleading(), tmp_path, "groups.parquet"), [], pieces.ParquetPiece.blocks

    def counted(piece, columns):
        for block in blocks(piece, columns):
            counts.append(len(block) * ("x" in columns))
            yield block

    monkeypatch.setattr(pieces.ParquetPiece, "blocks", counted)
    pool = bm.Study(path, "x + time")._sample.matrix.pool
    assert len(list(pool.scan(lambda *_: None))) == len(list(pool.scan(lambda *_: None)))
    assert sum(counts) // N == reads


def test_a_file_that_was_kept_may_be_deleted_but_not_changed(tmp_path, shrink):
    shrink()
    study = bm.Study(path := stored(table := misleading(), tmp_path, "one.parquet"), "x + site")
    expected = study.select(20).indices
    table[::-1].to_parquet(path)
    os.utime(path, (1, 1))
    with pytest.raises(ValueError, match="changed while it was in use"):
        study.select(20)
    path.unlink()
    np.testing.assert_array_equal(study.select(20).indices, expected)


def test_dictionaries_may_differ_between_row_groups(tmp_path, shrink):
    shrink(kept=False)
    x, sites = np.random.default_rng(0).standard_normal(3000), [["b", "a"], [" a", None], ["c", "NA", "b"]]
    parts = [
        pa.table({"x": x[j::3], "site": pa.array(np.resize(each, 1000), pa.string())}) for j, each in enumerate(sites)
    ]
    pyarrow.parquet.write_table(pa.concat_tables(parts), tmp_path / "t.parquet", row_group_size=1000)
    matrix = bm.Study(tmp_path / "t.parquet")._sample.matrix
    assert matrix.names == ["Intercept", "x", "site[T.b]", "site[T.c]"]
    assert sum(matrix.pool.scan(lambda _, X: X[:, 0].sum(axis=0)))[[0, 2, 3]].tolist() == [2167, 833, 334]
