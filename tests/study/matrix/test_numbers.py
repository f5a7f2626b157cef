"""Collinearity is judged at the precision that the numbers came with, and columns of any type are read or left out."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest

import cvxbmal as bm
from tests.patients import patients

RNG = np.random.default_rng(0)


def terms(study):
    return list(study.select(30).standard_errors.index)


@pytest.mark.parametrize("form", ["frame", "widened", "csv", "parquet", "array"])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (100, 1), (0, 1e9)])
def test_a_float32_sum_is_dropped(form, offset, unit, tmp_path):
    a, b = (offset + unit * RNG.standard_normal((2, 500))).astype(np.float32)
    table = pd.DataFrame({"x1": a, "x2": b, "x3": a + b})
    table.to_csv(tmp_path / "csv", index=False)
    table.to_parquet(tmp_path / "parquet")
    source = {"frame": table, "widened": table.astype(float), "array": table.to_numpy()}.get(form, tmp_path / form)
    with pytest.warns(bm.StudyWarning, match="Dropped 'x3'"):
        study = bm.Study(source)
    assert terms(study) == ["Intercept", "x1", "x2"]


def test_a_frame_as_a_pool_keeps_its_coarsest_precision():
    a, b = RNG.standard_normal((2, 500)).astype(np.float32)
    with pytest.raises(ValueError, match="collinear"):
        bm.select(pd.DataFrame({"one": 1, "a": a, "b": b, "c": a + b}), 9)


@pytest.mark.parametrize(
    "rounded", [lambda x: x.round(3), lambda x: (100 * x).round(), lambda x: x.map("{:.4g}".format).astype(float)]
)
def test_shares_that_sum_to_1_but_for_rounding_get_a_note(rounded):
    shares = rounded(pd.DataFrame(RNG.dirichlet([2, 2, 2], 300), columns=list("abc")))
    with pytest.warns(bm.StudyWarning, match="'c' is collinear with 'a' and 'b' but for the rounding"):
        bm.Study(shares)


def test_small_real_effects_and_exact_settings_are_kept_in_silence():
    a, b, c = RNG.standard_normal((3, 500))
    assert len(terms(bm.Study({"a": a, "b": b, "c": a + b + 1e-8 * c}))) == 4
    assert len(terms(bm.Study(pd.DataFrame({"a": a, "b": b, "c": a + b + 1e-5 * c}).astype(np.float32)))) == 4
    year = RNG.uniform(2019, 2021, 500).astype(np.float32)
    assert len(terms(bm.Study({"year": year}, "year + I(year**2) + I(year > 2020)"))) == 4
    grid = {"x": RNG.choice([10.1, 10.2], 500), "z": RNG.choice([10.1, 10.2, 10.3], 500)}
    assert len(terms(bm.Study(grid, "x * z + I(z**2)"))) == 5


def test_pandas_extension_types(tmp_path):
    table = patients(300).astype({"site": "category"})
    table.to_parquet(tmp_path / "t")
    assert terms(bm.Study(pd.read_parquet(tmp_path / "t", dtype_backend="pyarrow"))) == terms(bm.Study(table))
    (dated := table.assign(month=pd.period_range("2020-01", periods=300, freq="M"))).to_parquet(tmp_path / "t")
    for source in (dated, tmp_path / "t"):
        with pytest.warns(bm.StudyWarning, match="'month', which holds dates"):
            assert terms(bm.Study(source)) == terms(bm.Study(table))


@pytest.mark.parametrize(
    "odd",
    [
        pa.array([2**31 - 1, 0, 1] * 100, pa.int32()).cast(pa.date32()),
        pa.array([2**63 - 1, 0, 1] * 100).cast(pa.timestamp("us")),
        pa.array(range(1, 301)).cast(pa.time64("ns")),
        pa.array([datetime.time(j % 3) for j in range(300)]),
        pa.array([b"\xff", b"a"] * 150),
        pa.array([[1, 2], [3]] * 150),
        pa.array([{"a": 1}] * 300),
    ],
    ids=lambda odd: str(odd.type),
)
def test_a_column_that_no_model_can_use_is_left_out(run, odd):
    table = pa.table(patients(300)).append_column("odd", odd)
    pyarrow.parquet.write_table(table, "t.parquet")
    assert "Left out column 'odd'" in run("select", "t.parquet", "-n", 20, "-o", "b.csv").err
    run("score", "t.parquet", "--rows", "b.csv")
    for source in (table, pl.from_arrow(table), table.to_pandas(types_mapper=pd.ArrowDtype)):
        with pytest.warns(bm.StudyWarning, match="Left out column 'odd'"):
            assert len(terms(bm.Study(source))) == 5


def test_a_stored_index_is_no_predictor_unless_it_is_named(tmp_path):
    patients(300).set_axis(pd.Index(RNG.standard_normal(300), name="key")).to_parquet(tmp_path / "t")
    with pytest.warns(bm.StudyWarning, match="'key', which was the index"):
        assert len(terms(bm.Study(tmp_path / "t"))) == 5
    assert terms(bm.Study(tmp_path / "t", "key")) == ["Intercept", "key"]


def test_a_folder_whose_files_differ_in_order_and_coding(tmp_path):
    table = patients(300)
    table[:100].astype({"site": "category", "age": "int8"}).to_parquet(tmp_path / "0.parquet", index=False)
    table[100:].iloc[:, ::-1].to_parquet(tmp_path / "1.parquet", index=False)
    pd.testing.assert_frame_equal(bm.read_table(tmp_path), table, check_dtype=False)


@pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")
def test_nhanes_is_the_same_from_stata_and_dask(data, tmp_path):
    table, formula = pd.read_csv(data("nhanes-gout.csv")), "~ age + I(age**2) + waist + uric_acid"
    table.astype({"age": "int8"}).to_stata(tmp_path / "t.dta", write_index=False)
    table.to_parquet(tmp_path / "t.parquet", row_group_size=3000)
    lazy = pytest.importorskip("dask.dataframe").read_parquet(tmp_path / "t.parquet", split_row_groups=True)
    found = [bm.Study(each, formula).select(500).efficiency for each in (table, tmp_path / "t.dta", lazy)]
    assert min(found) > 0.9999
    assert np.ptp(found) < 1e-5
