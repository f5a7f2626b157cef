"""A table that is read in pieces must give what the same table gives in memory."""

import json
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from cvxbmal.tables import pieces
from cvxbmal.tables.reading import decoding
from tests.patients import patients, responses

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

TABLE = patients(60_000).sort_values("age", ignore_index=True)
TABLE.loc[50_000:50_002, "site"] = "rare"
TABLE.loc[59_000:59_100, "site"] = " B"
TABLE.loc[[50_000, *range(100, 60_000, 37)], "dose"] = np.nan
TABLE = TABLE.assign(
    twice=2 * TABLE["age"], id=np.arange(60_000), y=pd.Series(responses(TABLE.fillna(0), "ordinal"))[::200]
)
TABLE["name"] = "p" + TABLE["id"].astype(str)


@pytest.fixture
def small_memory(monkeypatch):
    def shrink():
        monkeypatch.setattr(pieces, "MOST_BYTES_IN_MEMORY", 10**5)
        monkeypatch.setattr(decoding, "CHUNK_BYTES", 200_000)
        monkeypatch.setattr(pieces, "PIECE_ROWS", 5000)

    return shrink


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("t.csv", ["--formula", "y ~ ."]),
        ("t.parquet", ["--formula", "y ~ .", "--criterion", "I", "--quota", "site=2:", "--budget", "age=4000"]),
        ("t.parquet", ["--formula", "y ~ scale(age) * center(dose) + C(site)", "--criterion", "A", "--no-standardize"]),
        ("t.csv", ["--formula", "y ~ age + log(dose) + site", "--family", "ordinal", "--criterion", "A"]),
        ("t.parquet", ["--formula", "age + dose", "--robust"]),
    ],
)
def test_the_command_gives_the_same_answer_from_pieces(run, small_memory, name, model):
    TABLE.to_csv(name, index=False) if name == "t.csv" else TABLE.to_parquet(name, row_group_size=5000)
    arguments = ("select", name, "-n", 100, *model, "--json")
    whole = json.loads(run(*arguments).out)
    small_memory()
    pieced = json.loads(run(*arguments, "-o", "b.csv").out)
    assert (pieced["parameters"], pieced["skipped"]) == (whole["parameters"], whole["skipped"])
    assert len(pieced["notes"]) == len(whole["notes"])
    assert pieced["standard_errors"] == pytest.approx(whole["standard_errors"], rel=0.03)
    np.testing.assert_allclose(pd.read_csv("b.csv")["dose"], TABLE["dose"][np.array(pieced["rows"]) - 1])
    if "--robust" not in model:
        assert pieced["efficiency"] == pytest.approx(whole["efficiency"], abs=1e-3)
        scored = json.loads(run("score", name, "--rows", "b.csv", *model, "--json").out)
        assert scored["efficiency"] == pytest.approx(pieced["efficiency"], abs=1e-5)


def test_scaling_is_that_of_the_whole_table(tmp_path, small_memory):
    TABLE.to_parquet(tmp_path / "t.parquet", row_group_size=5000)
    formula = "y ~ scale(age):center(dose) + scale(log(dose)) + bs(twice, knots=[100])"
    whole = bm.Study(tmp_path / "t.parquet", formula).fit()
    small_memory()
    pd.testing.assert_series_equal(bm.Study(tmp_path / "t.parquet", formula).fit().coefficients, whole.coefficients)
    with pytest.raises(ValueError, match="depends on other rows"):
        bm.Study(tmp_path / "t.parquet", "y ~ I(age - age.mean())")


@pytest.mark.parametrize(("cell", "message"), [("old", "row 55001 has 'old'"), ("inf", "is inf in row 55001")])
def test_a_bad_cell_far_down_is_quoted(run, small_memory, cell, message):
    table = TABLE[["age", "id"]].astype(str)
    table.loc[55_000, "age"] = cell
    table.to_csv("t.csv", index=False)
    small_memory()
    assert message in run("select", "t.csv", "-n", 20, status=2).err


def test_a_memory_map_is_not_copied(tmp_path, small_memory):
    X = np.random.default_rng(0).standard_normal((3_000_000, 4))
    np.save(tmp_path / "x.npy", X)
    small_memory()
    tracemalloc.start()
    batch = bm.Study(np.load(tmp_path / "x.npy", mmap_mode="r")).select(200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2
    assert bm.efficiency(np.column_stack([np.ones(len(X)), X]), batch.indices) == pytest.approx(
        batch.efficiency, abs=1e-5
    )


def test_an_interrupt_leaves_nothing_behind(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    command = [sys.executable, "-m", "cvxbmal", "select", "-", "-n", "9", "-o", tmp_path / "b.csv"]
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not list(scratch.glob("*/*")) and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stderr.read().strip()) == (130, b"Interrupted.")
    assert list(Path(tmp_path).rglob("*")) == [scratch]
