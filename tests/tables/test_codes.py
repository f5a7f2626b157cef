"""Every digit of a long code is kept, whatever holds the table."""

import json
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cvxbmal as bm
from cvxbmal.tables import pieces
from cvxbmal.tables.batches.copies import same_cells
from cvxbmal.tables.batches.layout import as_arrow
from cvxbmal.tables.reading import decoding

X = np.random.default_rng(0).normal(size=90).round(3).tolist()


def typed(codes):
    largest = max(filter(None, codes))
    return pa.array(codes, pa.int64() if largest < 2**63 else pa.uint64() if largest < 2**64 else pa.decimal128(38))


def text(codes, path, separator=","):
    lines = (f"{x}{separator}{'' if code is None else code}\n" for x, code in zip(X, codes, strict=True))
    path.write_text(f"x{separator}site\n" + "".join(lines))
    return path


def json_lines(codes, path):
    path.write_text("".join(json.dumps({"x": x, "site": code}) + "\n" for x, code in zip(X, codes, strict=True)))
    return path


def parquet(cells, path):
    pq.write_table(pa.table({"x": X, "site": cells}), path, row_group_size=10)
    return path


def sheet(codes, path):
    pd.DataFrame({"x": X, "site": [code and str(code) for code in codes]}).to_excel(
        path := path.with_suffix(".xlsx"), index=False
    )
    return path


def objects(codes):
    return pd.DataFrame({"x": X, "site": pd.Series(codes, dtype=object)})


SOURCES = {
    "csv": text,
    "semicolons": lambda codes, path: text(codes, path, "; "),
    "json": json_lines,
    "parquet": lambda codes, path: parquet(typed(codes), path),
    "decimal parquet": lambda codes, path: parquet(pa.array(codes, pa.decimal128(38)), path),
    "sheet": sheet,
    "objects": lambda codes, _: objects(codes),
    "nan among objects": lambda codes, _: objects([code or np.nan for code in codes]),
    "decimals": lambda codes, _: objects([code and Decimal(code) for code in codes]),
    "mapping": lambda codes, _: {"x": X, "site": codes},
    "arrow": lambda codes, _: pa.table({"x": X, "site": typed(codes)}),
    "polars": lambda codes, _: pl.from_arrow(pa.table({"x": X, "site": typed(codes)})),
    "read first": lambda codes, path: bm.read_table(text(codes, path)),
}
NULLABLE = {
    "nullable": lambda codes, _: pd.DataFrame({"x": X, "site": pd.array(codes, "UInt64")}),
    "arrow in pandas": lambda codes, _: pd.DataFrame({"x": X, "site": pd.arrays.ArrowExtensionArray(typed(codes))}),
    "dask": lambda codes, _: dd.from_pandas(pd.DataFrame({"x": X, "site": pd.array(codes, "UInt64")}), 3),
}


def require_levels(source, codes):
    known = [j for j, code in enumerate(codes) if code is not None]
    means = {code: float(j) for j, code in enumerate(sorted({codes[j] for j in known}))}
    fit = bm.Study(source, "y ~ C(site)").label(known, [means[codes[j]] for j in known]).fit()
    assert list(fit.coefficients.index[1:]) == [f"C(site)[T.{code}]" for code in list(means)[1:]]
    np.testing.assert_allclose(fit.coefficients, list(means.values()), atol=1e-9)


@pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")
@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize(
    ("name", "base"),
    [(name, base) for name in SOURCES | NULLABLE for base in (123456789012345670, 10**19 + 70)]
    + [(name, 10**24 + 70) for name in SOURCES],
)
def test_codes_that_differ_in_their_last_digit_are_levels(tmp_path, name, base, gap):
    codes = [None if gap and j == 40 else base + j % 3 for j in range(90)]
    require_levels((SOURCES | NULLABLE)[name](codes, tmp_path / "t"), codes)


@pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")
@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("name", ["csv", "parquet", "nullable"])
def test_a_block_may_have_only_short_codes(tmp_path, monkeypatch, name, gap, in_memory):
    codes = [None if gap and j % 25 == 3 else 7 if j < 50 else 123456789012345670 + j % 3 for j in range(90)]
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 40)
    monkeypatch.setattr(pieces, "BLOCK_ROWS", 10)
    monkeypatch.setattr(pieces, "MOST_BYTES_IN_MEMORY", 10**9 if in_memory else 100)
    require_levels((SOURCES | NULLABLE)[name](codes, tmp_path / "t"), codes)


def test_a_quota_tells_long_codes_apart(run, tmp_path):
    codes = [123456789012345670 + (j < 10) + (j < 5) for j in range(90)]
    text(codes, tmp_path / "t.csv")
    rows = json.loads(run("select", "t.csv", "-n", 12, "--formula", "x", "--quota", "site=4:", "--json").out)["rows"]
    assert np.unique([codes[row - 1] for row in rows], return_counts=True)[1].tolist() == [4, 4, 4]


def test_large_amounts_stay_numbers(tmp_path):
    amounts = [3**j for j in range(90)]
    np.testing.assert_allclose(bm.read_table(text(amounts, tmp_path / "t"))["site"], np.array(amounts, float), 1e-15)


def test_codes_that_arrive_as_floats_get_a_note():
    with pytest.warns(bm.StudyWarning, match="long codes may have merged"):
        bm.Study(pd.DataFrame({"site": [1.2e17, 1.3e17] * 5}), "C(site)")


def test_a_batchs_copy_of_a_code_may_be_rounded_but_not_another():
    copies = ["123456789012345671", "123456789012346000", "1.23457E+17", "123456789012345664", "123456789012345672"]
    assert same_cells(as_arrow(copies[:1] * 5), as_arrow(copies), ".").tolist() == [True] * 4 + [False]
