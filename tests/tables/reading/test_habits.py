"""One table, saved with the habits of people and their programs, reads as the clean one or is refused by cause."""

import csv
import gzip
import io
import json
import random
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import cvxbmal as bm
from cvxbmal.tables import pieces
from cvxbmal.tables.reading import decoding
from tests.tables.formats.test_formats import WRITERS

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "sample": [f"S{j:02}" for j in range(30)],
        "site": RNG.choice(["east", "north", "New York"], 30),
        "age": RNG.integers(20, 80, 30).astype(float),
        "dose": RNG.uniform(5, 15, 30).round(2),
        "y": RNG.normal(0, 9, 30).round(1),
    }
)
UNITS = {"sample": "", "site": "", "age": "years", "dose": "mg", "y": "mmol/L"}
QUESTIONS = {
    "sample": "Sample code",
    "site": "Where were you seen?",
    "age": "How old are you?",
    "dose": "Dose given",
    "y": "Result",
}
ABOVE = [
    [["# instrument: X1", " serial 4"], ["# operator: A"]],
    [["Instrument", "X1"], ["Gain", "2"], []],
    [["Trial export"], []],
    [["Trial export", " March 2024"]],
    [[f"Setting {j}:", str(j)] for j in range(50)],
    [[], []],
]
BELOW = [
    [[], ["Source: clinic register", " 2024"]],
    [["* measured twice"]],
    [["Ages are at entry to the trial."], ["See the protocol"]],
]


def read(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return bm.read_table(path, **options), [str(each.message) for each in caught]


def save(lines, path, form, rng):
    if form == "xlsx":
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append([cell if cell != "" else None for cell in line])
        book.save(stream := io.BytesIO())
        data = stream.getvalue()
    else:
        mark, pad = "," if form == ";" else ".", max(map(len, lines)) * (form != " " and rng.random() < 0.4)
        rows = [[c if isinstance(c, str) else f"{c:g}".replace(".", mark) for c in line] for line in lines]
        csv.writer(text := io.StringIO(), delimiter=form).writerows(row + [""] * (pad - len(row)) for row in rows)
        data = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    wrapper = rng.choice(["", "gzip", "zip"])
    if wrapper == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("data/table", data)
            archive.writestr("__MACOSX/data/._table", "x")
    else:
        path.write_bytes(gzip.compress(data) if wrapper else data)


@pytest.mark.parametrize("seed", range(400))
def test_any_mixture_of_habits(tmp_path, seed):
    rng = random.Random(seed)
    names = rng.sample(["sample", "site"], rng.randrange(3)) + rng.sample(["age", "dose", "y"], rng.randrange(2, 4))
    table, form = CLEAN[names], rng.choice([",", ";", "\t", " ", "xlsx"])
    blanks = form != " "
    above = [] if rng.random() < 0.4 else rng.choice(ABOVE if blanks else [[["#", "by", "hand"], ["#", "x"]], ABOVE[2]])
    units = [[UNITS[name] or "-" * (not blanks) for name in names]]
    second = rng.choice([[], [], units, [[QUESTIONS[name] for name in names]]])
    sums = [table[name].sum().round(2) if name in ("age", "dose", "y") else "" for name in names]
    totals = rng.choice([[], [], [sums], [[sums[0] or "Total", *sums[1:]]]]) if blanks else []
    below = rng.choice([[], *BELOW])
    headed = rng.random() < 0.85 or (len(names) == 2 and any(above))  # a setting is then as good as a header
    lines = [*above, *([names, *second] if headed else []), *table.to_numpy().tolist(), *totals, *below]
    save(lines, tmp_path / "t", form, rng)
    if not headed:
        with pytest.raises(ValueError, match="--no-header"):
            read(tmp_path / "t")
    found, notes = read(tmp_path / "t", header=headed)
    pd.testing.assert_frame_equal(found, table if headed else table.set_axis(found.columns, axis=1), check_dtype=False)
    assert sum(note.startswith("Skipped") for note in notes) == sum(
        map(bool, (any(above), second * headed, totals, below))
    )
    if headed:
        pd.testing.assert_frame_equal(read(tmp_path / "t", header=len(above) + 1)[0], found)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.assign(dose=[*t["dose"][:-1], 1e4], age=[*t["age"][:-1], 999]),
        lambda t: t.assign(sample=[*t["sample"][:-1], "Total"]),
        lambda t: t.assign(site=[*t["site"][:-1], "N"]),
        lambda t: t.set_axis(["country", "region", "2019", "2020", "2021"], axis=1),
        lambda t: t.iloc[:, [0, 2, 3, 4]].set_axis(["spectrum", "1100.5", "1102.5", "1104.5"], axis=1),
        lambda t: t.iloc[:, [0, 3, 4]].set_axis(["well", "0.1", "10"], axis=1),
        lambda t: t.set_axis(["#", "site", "m", "s", "kg"], axis=1),
        lambda t: t.set_axis(["# of visit", "site", "a", "b", "c"], axis=1),
        lambda t: t.assign(sample=[f"#{j}" for j in range(30)]),
        lambda t: pd.concat([t, pd.DataFrame({"sample": ["S30"]})], ignore_index=True),
        lambda t: pd.concat([pd.DataFrame({"sample": ["S99"]}), t], ignore_index=True),
        lambda t: t.assign(age=["unknown", *t["age"][1:].map("{:g}".format)])[["site", "age"]],
        lambda t: pd.DataFrame({"a": [-1, 1, -1, 1, -1, 1, 0], "b": [1, 0, 0, 0, 0, 0, 1], "c": [0, 1, 0, 0, 0, 0, 1]}),
        *(
            lambda t, last=last: t.assign(sample=[*t["sample"][:-1], last])
            for last in ("Source B", "SD", "max", "#2 b")
        ),
        lambda t: pd.DataFrame({"a": [0, 1, 0, 2, 0, 3], "b": [0, 0, 1, 0, 2, 3]}),
        lambda t: pd.DataFrame({"dose": ["control", *"123456"], "time": ["baseline", *"123456"], "age": range(7)}),
        lambda t: pd.DataFrame({"A": list("ABCABCA"), "B": list("AABBCCA"), "C": list("BCAACBC")}),
        lambda t: t[["sample", "site"]],
        lambda t: t[["site"]],
    ],
)
@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_a_table_that_only_looks_odd_keeps_its_rows(tmp_path, change, form):
    table, path = change(CLEAN), tmp_path / f"t.{form}"
    table.to_csv(path, index=False) if form == "csv" else table.to_excel(path, index=False)
    found = read(path)[0]  # in pandas 2, its blank text is None
    pd.testing.assert_frame_equal(found.where(found.notna()), table, check_dtype=False)


@pytest.mark.parametrize(
    ("content", "names", "note"),
    [
        ('"a" "b"\n"1" "x \\"y\\"" 2\n"2" "z" NA\n', ["Unnamed: 1", "a", "b"], None),
        ("a\tb\nr1\tx\t2\nr2\tz\t3\n", ["Unnamed: 1", "a", "b"], None),
        ("# a b\n1.0e+00 2.0e+00\n3.0e+00 4.5e+00\n", ["a", "b"], None),
        ("# a,b\n1.0,2.0\n3.0,4.5\n", ["a", "b"], None),
        ("   a     b\n 1,5  12,25\n13,5   2,75\n", ["a", "b"], None),
        ("a,b\n1,2\n# checked\n3,4\n", ["a", "b"], "1 comment line"),
        ("a,b\n1,2\na,b\n3,4\n", ["a", "b"], "1 repeat of the header"),
        ("a,b\n1,2,\n3,4,\n", ["a", "b"], None),
        ("Patient,,Assay,\nsite,age,dose,y\ns,1,2,3\ne,4,5,6\n", ["site", "age", "dose", "y"], "1 line above"),
        (
            "id,Day 1,,Day 2,\n,x,y,x,y\np1,1,2,3,4\np2,5,6,7,9\n",
            ["id", "Day 1 x", "Day 1 y", "Day 2 x", "Day 2 y"],
            "above",
        ),
        ('q,r\nWhy?,Who?\n"{""ImportId"":""1""}","{""ImportId"":""2""}"\nu,v\nw,x\n', ["q", "r"], "2 lines below"),
        ("id,v\n1,2\n2,4\nTotal,6\nMean,3\n", ["id", "v"], "2 rows at the end"),
    ],
)
def test_other_programs_habits(tmp_path, content, names, note):
    (tmp_path / "t").write_text(content)
    found, notes = read(tmp_path / "t")
    assert (list(found), len(found), found.iloc[:, -1].dtype.kind == "f" or names == ["q", "r"]) == (names, 2, True)
    assert note in "".join(notes) if note else not notes


def test_the_ends_of_a_file_that_is_read_in_pieces(tmp_path, monkeypatch):
    table = pd.concat([CLEAN] * 200, ignore_index=True)
    sums = ",".join(f"{total:.2f}" for total in table.iloc[:, 2:].sum())
    (tmp_path / "t").write_text(f"# export\n{table.to_csv(index=False)},,{sums}\n\nSource: the register\n")
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 20_000)
    monkeypatch.setattr(pieces, "MOST_BYTES_IN_MEMORY", 50_000)
    pd.testing.assert_frame_equal(read(tmp_path / "t")[0], table)


MORE = {
    "t.jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "t.feather": lambda table, path: table.to_feather(path),
    "t.sav": lambda table, path: pyreadstat.write_sav(
        table.assign(site=pd.factorize(table["site"], sort=True)[0]),
        str(path),
        variable_value_labels={"site": dict(enumerate(sorted(set(table["site"]))))},
    ),
    **{name: WRITERS[name] for name in ("t.xlsx", "t.parquet", "t.dta", "t.xpt")},
}


@pytest.mark.parametrize("name", MORE)
def test_any_format_may_be_wrapped(tmp_path, name):
    table = CLEAN.drop(columns="sample")
    MORE[name](table, tmp_path / name)
    (tmp_path / "gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    with zipfile.ZipFile(tmp_path / "zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / name, name)
    for each in (name, "gz", "zip"):
        pd.testing.assert_frame_equal(bm.read_table(tmp_path / each).astype({"site": str}), table, check_dtype=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps([{"a": 1}, {"a": 2}]).encode(), "is JSON"),
        (CLEAN.to_json().encode(), "is JSON"),
        (CLEAN.to_json(indent=2).encode(), "is JSON"),
        (b'{"a": 1}\n{"a": \n', "Line 2 of .* is not a JSON object"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "R data"),
        (b"HEADER RECORD*******LIBV8   HEADER RECORD", "only version 5"),
        (b"SQLite format 3\0", "SQLite"),
        (b"\x80\x04\x95", "pickle"),
        (b"<!DOCTYPE html><table>", "HTML"),
        (b"$FL2@(#) IBM SPSS", r"cvxbmal\[spss\]"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, monkeypatch, content, message):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        bm.read_table(tmp_path / "t")


@pytest.mark.parametrize(
    ("name", "values", "said"),
    [
        ("instant", range(1, 31), "Left out column 'instant', which only counts the rows"),
        ("MRN", RNG.permutation(30) * 77 + 10**6, "Left out column 'MRN'"),
        ("patient_id", 1001 + np.arange(30) // 2, "Left out column 'patient_id'"),
        ("code", RNG.permutation(30) + 500, "'code' is a predictor, though it numbers the rows"),
        ("visit", ["05JAN2020", "7FEB2020"] * 15, "holds dates"),
        ("visit", ["Jan 5, 2020", "March 12, 2021"] * 15, "holds dates"),
        ("visit", [20200105, 20211231] * 15, "holds dates"),
        ("weeks", range(1, 31), None),
        ("index", RNG.integers(0, 20, 30), None),
    ],
)
def test_columns_that_only_label_the_rows(run, name, values, said):
    pd.DataFrame({name: values, "dose": CLEAN["dose"]}).to_csv("t.csv", index=False)
    err = run("select", "t.csv", "-n", 9).err
    assert said in err if said else not err


def test_dressed_numbers_and_error_cells(run):
    price, share = (CLEAN["dose"] * 100).round(), CLEAN["age"] + 0.5
    dressed = {
        "price": price.map("${:,.2f}".format),
        "share": share.map("{}%".format),
        "y": ["#DIV/0!", *CLEAN["y"][1:]],
    }
    pd.DataFrame(dressed).to_csv("t.csv", index=False)
    found, notes = read("t.csv")
    np.testing.assert_allclose(found, np.column_stack([price, share / 100, [np.nan, *CLEAN["y"][1:]]]))
    assert len(notes) == 2
    Path("t.csv").write_text('od,k\n2.024,1\n"1,055",2\n1.2,3\n')
    assert "'1,055' could be 1055 or a fraction" in run("select", "t.csv", "-n", 3, status=2).err


@pytest.mark.parametrize(
    "summary",
    [
        lambda t: t.describe(),
        lambda t: t.agg(["mean", "std", "sem"]).set_axis(["Mean", "SD", "SEM"]),
        lambda t: t.agg(["sum", "mean"]).set_axis(["", ""]),
        lambda t: t.agg(["mean", "std"]).set_axis(["", ""]),
        lambda t: t.agg(["mean"]).set_axis(["Keskiarvo"]),
    ],
)
def test_a_block_of_summaries_is_skipped_once_its_first_row_is_proved(tmp_path, summary):
    table = CLEAN.drop(columns="site").set_index("sample")
    (tmp_path / "t").write_text(table.to_csv() + summary(table).round(3).to_csv(header=False))
    pd.testing.assert_frame_equal(read(tmp_path / "t")[0], table.reset_index())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: [*lines, "", "Summary,,,", "north,10,3.2,1.1", "south,12,3.1,1.4"], "second table"),
        (lambda lines: ["Ctrl,45,13.2,8.1", *lines[1:]], "--no-header"),
        (lambda lines: ["Ctrl,unknown,3.1,1.4", *lines[1:]], "--no-header"),
        (lambda _: ["a\tb", "900\t1", "1.000\t2", "1.100\t4"], "'1.000' could mark decimals or thousands"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, change, message):
    (tmp_path / "t").write_text("\n".join(change(CLEAN.drop(columns="site").to_csv(index=False).splitlines())))
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "t")
