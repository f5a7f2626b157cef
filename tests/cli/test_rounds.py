import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from tests.patients import FORMULA, patients, responses

TABLE = patients(800)
Y = responses(TABLE, "logistic")
MODEL = ("t.csv", "--formula", FORMULA, "--family", "logistic")


@pytest.fixture(autouse=True)
def table(run):
    TABLE.to_csv("t.csv", index=False)


def fill(path, column="y", **saving):
    batch = pd.read_csv(path)
    batch[column] = np.where(Y[batch["row"] - 1], "yes", "No")
    batch.sort_values("age").to_csv(path, index=False, **saving)
    return batch


@pytest.mark.filterwarnings("ignore:The optimal rows")
@pytest.mark.parametrize("flags", [(), ("--robust",)])
def test_the_commands_do_what_the_study_does_even_through_a_spreadsheet(run, flags):
    assert "random pilot" in run("select", *MODEL, "-n", 100, "-o", "1.csv").err
    fill("1.csv", sep=";", decimal=",", encoding="utf-16", float_format="%.9g")
    chosen = json.loads(run("select", *MODEL, "-n", 150, "--labels", "1.csv", "-o", "2.csv", "--json", *flags).out)
    fill("2.csv")
    found = json.loads(run("fit", *MODEL, "--labels", "2.csv", "--labels", "1.csv", "--json").out)

    study = bm.Study("t.csv", FORMULA, "logistic")
    pilot = study.pilot(100)
    study = study.label(pilot, Y[pilot.indices])
    batch = study.select(150, robust=bool(flags))
    fit = study.label(batch, Y[batch.indices]).fit()
    assert chosen["rows"] == (batch.indices + 1).tolist()
    assert chosen["efficiency"] == pytest.approx(batch.efficiency or 0) or chosen["efficiency"] is batch.efficiency
    assert found["coefficients"] == pytest.approx(fit.coefficients.to_dict())
    assert found["standard_errors"] == pytest.approx(fit.standard_errors.to_dict())

    pd.concat([pd.read_csv("1.csv", sep=";", decimal=",", encoding="utf-16"), pd.read_csv("2.csv")]).to_csv(
        "all.csv", index=False
    )
    assert json.loads(run("fit", *MODEL, "--labels", "all.csv", "--json").out)["coefficients"] == pytest.approx(
        found["coefficients"]
    )


def test_partly_filled_batches_and_responses_in_the_table(run):
    TABLE.assign(y=pd.Series(Y[:60])).to_csv("t.csv", index=False)
    assert "60 rows already" in run("select", *MODEL, "-n", 50, "-o", "1.csv").out
    assert "no responses yet" in run("fit", *MODEL, "--labels", "1.csv", status=2).err
    batch = fill("1.csv")
    batch.assign(y=batch["y"][:30]).to_csv("1.csv", index=False)
    shown = run("fit", *MODEL, "--labels", "1.csv")
    assert "90 labelled rows" in shown.out
    assert "20 rows of 1.csv had no response" in shown.err
    assert "at least 99" in run("score", *MODEL, "--rows", "1.csv").out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b.assign(y="maybe"), r"2.csv: The response in row \d+ is 'maybe'"),
        (lambda b: b.assign(y=b["y"].map({"yes": 0, "No": 1})), r"Row \d+ has two responses"),
        (lambda b: b.assign(age=b["age"] + 1), r"does not match t.csv: in row \d+, 'age'"),
        (lambda b: b.assign(cvxbmal="checked"), r"cell of row \d+ has been changed"),
        (lambda b: b.assign(cvxbmal="v2 anything"), "format 2, which is newer"),
        (lambda b: b.drop(columns="y"), "no column 'y'"),
    ],
)
def test_bad_batches_are_refused_by_row(run, change, message):
    run("select", *MODEL, "-n", 50, "-o", "1.csv")
    change(fill("1.csv")).to_csv("2.csv", index=False)
    assert re.search(message, run("fit", *MODEL, "--labels", "1.csv", "--labels", "2.csv", status=2).err)


@pytest.mark.parametrize(
    ("content", "weights"),
    [
        (
            b"row,x,site,cvxbmal,y\r\n1,1,a,v1 robust round=1 size=4 p=0.6292640138,\r\n"
            b"4,4,b,v1 robust round=1 size=4 p=0.3791953988,\r\n6,7,b,v1 robust round=1 size=4 p=0.4584248835,\r\n"
            b"7,8,a,v1 robust round=1 size=4 p=0.5505118404,\r\n",
            1 / np.array([0.6292640138, 0.3791953988, 0.4584248835, 0.5505118404]),
        ),
        (
            b"row,x,site,cvxbmal,y\r\n1,1,a,v2 optimal round=1 size=4 use=1,\r\n"
            b"1,1,a,v2 optimal round=1 size=4 use=2,\r\n"
            b"8,9,b,v2 optimal round=1 size=4 use=1,\r\n8,9,b,v2 optimal round=1 size=4 use=2,\r\n",
            np.ones(4),
        ),
    ],
    ids=["format 1", "format 2"],
)
@pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")
def test_files_that_the_releases_wrote_open_in_python(tmp_path, content, weights):
    """These bytes are what each release's `select -o` wrote. They must never be edited to make this test pass."""
    y = [2, 3, 7, 5]
    (path := tmp_path / "b.csv").write_bytes(content.replace(b",\r", b",%d\r") % tuple(y))
    table = pd.DataFrame({"x": [1, 2, 3, 4, 5, 7, 8, 9], "site": list("abababab")})
    fit = bm.Study(table, "y ~ 1").label(path).fit()
    assert (fit.n, fit.coefficients.item()) == (4, pytest.approx(np.average(y, weights=weights)))


def test_format_2_as_released_still_loads(run):
    """These lines are stored user data. They must never be edited to make this test pass."""
    Path("old.csv").write_text("x\n1\n2\n3\n")
    Path("1.csv").write_bytes(
        b"row,x,cvxbmal,y\r\n1,1,v2 optimal round=1 size=3 use=1,2\r\n"
        b"1,1,v2 optimal round=1 size=3 use=2,4\r\n3,3,v2 optimal round=1 size=3 use=1,9\r\n"
    )
    fit = json.loads(run("fit", "old.csv", "--formula", "y ~ x", "--json", "--labels", "1.csv").out)
    assert (fit["n"], fit["coefficients"]) == (3, pytest.approx({"Intercept": 0, "x": 3}, abs=1e-9))


def test_format_1_as_released_still_loads(run):
    """These lines are stored user data. They must never be edited to make this test pass."""
    Path("old.csv").write_text("x,row,y\n" + "".join(f"{x},r{x},\n" for x in range(1, 9)))
    Path("1.csv").write_bytes(
        b"row,x,row (table),cvxbmal,y\r\n"
        b"2,2,r2,v1 pilot round=1 size=2 p=0.25,1\r\n5,5,r5,v1 pilot round=1 size=2 p=0.25,4\r\n"
    )
    Path("2.csv").write_bytes(
        b"row,x,row (table),y,cvxbmal,response\r\n"
        b"1,1,r1,,v1 optimal round=2 size=2,2\r\n8,8,r8,,v1 optimal round=2 size=2,9\r\n"
    )
    Path("3.csv").write_bytes(b"row,x,row (table),cvxbmal,y\r\n3,3,r3,v1 robust round=2 size=1 p=0.5,7\r\n")
    model = ("fit", "old.csv", "--formula", "y ~ 1", "--json", "--labels", "1.csv", "--labels")
    assert json.loads(run(*model, "2.csv").out)["coefficients"] == {"Intercept": pytest.approx(4)}
    weighted = json.loads(run(*model, "3.csv").out)
    assert (weighted["weighted"], weighted["coefficients"]) == (
        True,
        {"Intercept": pytest.approx(22 / 7)},
    )  # weights 3:3:1


def test_a_labelled_batch_is_never_written_over(run):
    run("select", *MODEL, "-n", 50, "-o", "1.csv")
    assert (
        "never written to"
        in run("select", *MODEL, "-n", 9, "--labels", "1.csv", "-o", "1.csv", "--force", status=2).err
    )


@pytest.mark.parametrize("flags", [(), ("--robust",), ("--pilot",)])
def test_the_report_stands_alone_and_keeps_text_as_text(run, flags):
    hostile = "<script>$\\frac{$</script>"
    TABLE.assign(**{hostile: np.where(Y, hostile, '"><img src=x>')}).to_csv("t.csv", index=False)
    found = json.loads(run("select", "t.csv", "-n", 40, "--report", "page.html", "--json", *flags).out)
    page = Path("page.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert set(re.findall(r'src="(\w+)', page)) == {"data"}
    assert f"{found['standard_errors']['age']:#.3g}" in page
    assert ("With more or fewer rows" in page) == (flags != ("--pilot",))


def test_evaluate(run):
    TABLE.assign(y=Y).to_csv("t.csv", index=False)
    arguments = ("evaluate", *MODEL, "-n", 150, "-B", 5, "--workers", 1)
    assert "robust" in run(*arguments, "--terms").out
    found = json.loads(run(*arguments, "--simulate", "--json").out)
    assert [row["method"] for row in found["summary"]] == ["random", "optimal", "robust"]
    assert "share" in run(*arguments, "--pilot", 30, status=2).err
