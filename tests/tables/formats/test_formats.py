import bz2
import gzip
import io
import json
import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import cvxbmal as bm
from cvxbmal.tables.reading import decoding
from tests.patients import patients

TABLE = patients(200).assign(dose=lambda table: (table["dose"] - 0.04).round(2))


def ibm(number):
    """The eight bytes of a number in a SAS transport file: a sign, a power of 16, and a fraction."""
    if number == 0:
        return bytes(8)
    power = int(np.floor(np.log2(abs(number)) / 4)) + 1
    return bytes([64 + power + 128 * int(number < 0)]) + int(abs(number) / 16.0**power * 2**56).to_bytes(7)


def write_xport(table, path):
    def header(kind, tail="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{tail}".ljust(80).encode()

    def padded(data):
        return data + b" " * (-len(data) % 80)

    when, fields = "01JAN20:00:00:00", b""
    for j, name in enumerate(table):
        kind = 2 if name == "site" else 1
        labels = (name.ljust(8).encode(), b" " * 40, b" " * 8, 0, 0, 0, b"  ", b" " * 8, 0, 0, 8 * j, b"")
        fields += struct.pack(">hhhh8s40s8shhh2s8shhl52s", kind, 0, 8, j + 1, *labels)
    cells = (cell.ljust(8).encode() if isinstance(cell, str) else ibm(cell) for cell in table.to_numpy().ravel())
    parts = [
        header("LIBRARY"),
        f"{'SAS':8}{'SAS':8}{'SASLIB':8}{'9.4':40}{when}{when:80}".encode(),
        header("MEMBER", "000000000000000001600000000140") + header("DSCRPTR"),
        f"{'SAS':8}{'T':8}{'SASDATA':8}{'9.4':40}{when}{when:80}".encode(),
        header("NAMESTR", f"000000{table.shape[1]:04}" + "0" * 20) + padded(fields),
        header("OBS") + padded(b"".join(cells)),
    ]
    Path(path).write_bytes(b"".join(parts))


def write_folder(table, path):
    Path(path).mkdir()
    Path(path, "_SUCCESS").touch()
    for j in range(20):
        table[10 * j : 10 * j + 10].to_parquet(Path(path, f"part.{j}.parquet"), index=True)


def write_titled_sheet(table, path):
    with pd.ExcelWriter(path) as book:
        table.to_excel(book, index=False, startrow=3, startcol=1)
        book.sheets["Sheet1"]["B1"] = "Trial export"


WRITERS = {
    "t.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "t.tsv.xz": lambda table, path: table.to_csv(path, index=False, sep="\t", encoding="utf-16-le"),
    "t.bz2": lambda table, path: Path(path).write_bytes(bz2.compress(table.to_csv(index=False).encode())),
    "t.xlsx": lambda table, path: table.to_excel(path, index=False),
    "titled.xlsx": write_titled_sheet,
    "t.parquet": lambda table, path: table.to_parquet(path, row_group_size=33),
    "coded.parquet": lambda table, path: table.astype({"site": "category", "age": "Int16"}).to_parquet(path),
    "folder": write_folder,
    "t.dta": lambda table, path: table.to_stata(path, write_index=False),
    "labelled.dta": lambda table, path: table.astype({"site": "category"}).to_stata(
        path, write_index=False, version=118
    ),
    "t.xpt": write_xport,
    "t.npy": lambda table, path: np.save(
        path, table.to_records(index=False, column_dtypes={"site": "U1", "age": ">f8"})
    ),
}


@pytest.mark.filterwarnings("ignore:Skipped 1 line")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table_rows_and_batch(run, name):
    TABLE.to_csv("clean.csv", index=False)
    WRITERS[name](TABLE, name)
    pd.testing.assert_frame_equal(bm.read_table(name).astype({"site": str}), TABLE, check_dtype=False, atol=1e-15)
    expected = json.loads(run("select", "clean.csv", "-n", 20, "--json").out)
    found = json.loads(run("select", name, "-n", 20, "--json", "-o", "b.csv").out)
    assert (found["rows"], found["parameters"]) == (expected["rows"], expected["parameters"])
    pd.read_csv("b.csv").to_excel("b.xlsx", index=False)
    assert json.loads(run("score", "clean.csv", "--rows", "b.xlsx", "--json").out)["rows"] == found["rows"]


def test_standard_input_and_a_plain_array(run, monkeypatch):
    X = TABLE[["age", "dose"]].to_numpy()
    np.save("x.npy", X)
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TABLE[["age", "dose"]].to_csv(index=False).encode())))
    )
    piped, saved = (json.loads(run("select", source, "-n", 20, "--json").out) for source in ("-", "x.npy"))
    assert piped["rows"] == saved["rows"]
    assert saved["parameters"] == ["Intercept", "x1", "x2"]


def test_a_folders_names_are_columns(tmp_path):
    TABLE.to_parquet(tmp_path / "t", partition_cols=["site"])
    assert bm.read_table(tmp_path / "t")["site"].tolist() == sorted(TABLE["site"])


def test_a_workbook_with_several_sheets_needs_one_named(run):
    with pd.ExcelWriter("t.xlsx") as book:
        TABLE.assign(id=[f"{j:04}" for j in range(200)], dose=["12 mg", *TABLE["dose"][1:]]).to_excel(
            book, sheet_name="Data", index=False
        )
        pd.DataFrame({"note": ["hello"]}).to_excel(book, sheet_name="About")
    assert "'Data' and 'About': pass --sheet" in run("select", "t.xlsx", "-n", 9, status=2).err
    assert "Did you mean 'Data'" in run("select", "t.xlsx", "-n", 9, "--sheet", "dat", status=2).err
    assert "row 1 has '12 mg'" in run("select", "t.xlsx", "-n", 9, "--sheet", "Data", status=2).err
    run("select", "t.xlsx", "-n", 9, "--sheet", "Data", "--exclude", "dose", "-o", "b.csv")
    batch = pd.read_csv("b.csv", dtype={"id": str})
    assert batch["id"].tolist() == [f"{row - 1:04}" for row in batch["row"]]


def test_another_code_page(tmp_path):
    (tmp_path / "t.csv").write_bytes("x,city\n1,Łódź\n2,Kraków\n".encode("cp1250"))
    assert bm.read_table(tmp_path / "t.csv", encoding="cp1250")["city"][0] == "Łódź"
    with pytest.warns(bm.StudyWarning, match="--encoding"):
        bm.read_table(tmp_path / "t.csv")


@pytest.mark.parametrize("size", [64, 97, 256])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_chunks_may_end_anywhere(tmp_path, monkeypatch, size, encoding):
    table = pd.DataFrame({"x": np.arange(100.0), "text": ['é "two"\r\nlines, €', "plain"] * 50})
    table.to_csv(tmp_path / "t.csv", index=False, encoding=encoding, lineterminator="\r\n")
    monkeypatch.setattr(decoding, "CHUNK_BYTES", size)
    pd.testing.assert_frame_equal(bm.read_table(tmp_path / "t.csv"), table)
    with (tmp_path / "t.csv").open("a", encoding=encoding) as file:
        file.write("1,2,3\r\n")
    with pytest.raises(ValueError, match="Row 101 of .* has 3 cells"):
        bm.read_table(tmp_path / "t.csv")


@pytest.mark.parametrize("name", ["t.csv.gz", "t.xlsx", "t.parquet", "t.dta", "t.xpt", "t.npy"])
def test_a_file_that_was_cut_short_gets_one_message(run, name):
    WRITERS[name](TABLE, name)
    Path(name).write_bytes(Path(name).read_bytes()[:500])
    assert name in run("select", name, "-n", 20, status=2).err


def test_limits_are_refused_at_once(run):
    pd.DataFrame({"a": np.arange(9000) % 150, "b": np.arange(9000) % 149}).to_csv("t.csv", index=False)
    assert "limit is 2,000" in run("select", "t.csv", "-n", 20, "--formula", "C(a) * C(b)", status=2).err
    Path("wide.csv").write_text(",".join(f"c{j}" for j in range(20_001)) + "\n" + "1," * 20_000 + "1\n")
    assert "limit is 20,000" in run("select", "wide.csv", "-n", 1, status=2).err
    with pytest.raises(ValueError, match="not transposed"):
        bm.select(np.broadcast_to(1.0, (5, 10**6)), 2)


@pytest.mark.parametrize("width", [1, 8, 23, 72, 90])
@pytest.mark.parametrize("count", [1, 7, 100])
def test_blank_cells_at_the_end_of_a_transport_file_are_not_padding(tmp_path, count, width):
    table = pd.DataFrame({"x": np.arange(count) + 0.5, "note": ["a" * width] + [""] * (count - 1)})
    pyreadstat.write_xport(table, str(tmp_path / "t.xpt"), file_format_version=5)
    assert bm.read_table(tmp_path / "t.xpt")["x"].tolist() == table["x"].tolist()


def test_a_transport_file_must_hold_one_whole_table(tmp_path):
    write_xport(TABLE, tmp_path / "t.xpt")
    content = (tmp_path / "t.xpt").read_bytes()
    for changed, message in {content + content[240:]: "several data sets", content[:-163]: "middle of a row"}.items():
        (tmp_path / "t.xpt").write_bytes(changed)
        with pytest.raises(ValueError, match=message):
            bm.read_table(tmp_path / "t.xpt")


@pytest.mark.parametrize("version", [114, 118, "spss"])
def test_each_column_keeps_the_labels_that_tell_its_values_apart(tmp_path, version):
    table = pd.DataFrame({name: [1, 2, 3, 2] for name in ("arm", "twice", "ends", "spare")})
    labels = {
        "arm": {1: "placebo", 2: "low", 3: "high"},
        "twice": {1: "no", 2: "yes", 3: "yes"},
        "ends": {1: "never", 3: "always"},
        "spare": {1: "a", 2: "b", 3: "c", 8: "unknown", 9: "unknown"},
    }
    if version == "spss":
        pyreadstat.write_sav(table, str(tmp_path / "t"), variable_value_labels=labels)
    else:
        table.to_stata(tmp_path / "t", write_index=False, value_labels=labels, version=version)
    with pytest.warns(bm.StudyWarning, match="read as they are stored") as caught:
        found = bm.read_table(tmp_path / "t")
    assert found.to_dict("list") == table.to_dict("list") | {
        "arm": ["placebo", "low", "high", "low"],
        "spare": ["a", "b", "c", "b"],
    }
    assert list(found["arm"].cat.categories) == ["placebo", "low", "high"]
    assert "1 (never) and 3 (always)" in str(caught[-1].message)


def test_json_lines_with_other_line_ends_or_a_remark_are_never_taken_for_csv(tmp_path):
    lines = [f'{{"a":{j},"b":"x"}}' for j in range(5)]
    (tmp_path / "t").write_bytes("\r".join(lines).encode())
    assert bm.read_table(tmp_path / "t").to_dict("list") == {"a": [0, 1, 2, 3, 4], "b": ["x"] * 5}
    for remark in ("// exported today", "# exported today", "```json"):
        (tmp_path / "t").write_text("\n".join([remark, *lines]))
        with pytest.raises(ValueError, match="Line 1 of .* is not a JSON object"):
            bm.read_table(tmp_path / "t")


def test_the_empty_cells_before_a_stray_one_count_towards_the_limit(tmp_path, monkeypatch):
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as writer:
        TABLE.to_excel(writer, sheet_name="data", index=False)
        writer.sheets["data"]["ZZ5000"] = "stray"
    monkeypatch.setattr("cvxbmal.tables.reading.unpacking.FREE_BYTES", 1 << 20)
    with pytest.raises(ValueError, match="unpacks to over 1 MiB"):
        bm.read_table(tmp_path / "t.xlsx")
