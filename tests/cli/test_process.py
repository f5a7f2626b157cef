"""The command leaves files, and the process, as they should be, and no ordinary input ends in a traceback."""

import itertools
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.patients import patients

COMMAND = [sys.executable, "-m", "cvxbmal"]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_mode(run, mode):
    patients(50).to_csv("t.csv", index=False)
    Path("b.csv").touch()
    Path("b.csv").chmod(mode)
    run("select", "t.csv", "-n", 9, "-o", "b.csv", "--force")
    assert Path("b.csv").stat().st_mode & 0o777 == mode


def test_names_that_the_system_refuses(run):
    patients(50).to_csv("t.csv", index=False)
    Path("loop").symlink_to("loop")
    for arguments in (("t.csv", "-o", "b" * 300), ("t.csv", "--report", "loop"), ("t" * 300, "-o", "t.csv", "--force")):
        run("select", *arguments, "-n", 9, status=2)
    assert sorted(os.listdir()) == ["loop", "t.csv"]


def test_a_report_of_huge_numbers_from_a_notebook_and_an_oddly_named_file(tmp_path):
    table = tmp_path / os.fsdecode(b"caf\xe9.csv")
    patients(50).assign(dose=lambda t: t["dose"] * 1e31).to_csv(table, index=False)
    arguments = ["select", table, "-n", "9", "-o", tmp_path / "b.csv", "--report", tmp_path / "r.html"]
    subprocess.run([*COMMAND, *arguments], env=os.environ | {"MPLBACKEND": "inline"}, check=True, capture_output=True)
    assert "<h1>Chose 9" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_failed_report_does_not_cost_the_batch(run, monkeypatch):
    patients(50).to_csv("t.csv", index=False)
    monkeypatch.setattr("cvxbmal.cli.report.page", lambda *_: 1 / 0)
    assert "batch is in b.csv" in run("select", "t.csv", "-n", 9, "-o", "b.csv", "--report", "r.html", status=2).err
    assert len(pd.read_csv("b.csv")) == 9


def test_a_signal_to_end_leaves_nothing_behind(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([*COMMAND, "select", "-", "-n", "9"], stdin=subprocess.PIPE, env=environment) as process:
        while not list(tmp_path.glob("*/*")) and process.poll() is None:
            time.sleep(0.02)
        process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM
    assert not list(tmp_path.iterdir())


def test_ctrl_c_while_the_libraries_load():
    script = """
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, what: event == "import" and what[0] == "numpy" and signal.raise_signal(signal.SIGINT))
sys.argv = ["cvxbmal", "demo"]
runpy.run_module("cvxbmal", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr.strip()) == (130, "Interrupted.")


@pytest.mark.parametrize("arguments", [["--version"], ["select", "--help"]])
def test_help_loads_no_numerical_library(arguments):
    script = f"import sys; from cvxbmal.cli.main import main; main({arguments}); sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_worth_is_where_the_median_random_sample_matches(run):
    table = pd.DataFrame(itertools.product("abcdef", "abcdef", "abcde", "ab"), columns=list("abcd"))
    table.to_csv("t.csv", index=False)
    found = json.loads(run("select", "t.csv", "-n", 120, "--formula", "(a+b+c)**2 + d", "--json").out)
    cells = [table[first] + table[second] for first, second in ("ab", "ac", "bc", "dd")]
    X = np.hstack([pd.get_dummies(cell, dtype=float) for cell in cells])
    X = np.linalg.svd(X, full_matrices=False)[0][:, : len(found["parameters"])]
    rng, size = np.random.default_rng(1), round(found["random_rows_worth"])
    draws = (X[rows] for rows in [np.array(found["rows"]) - 1, *(rng.permutation(360)[:size] for _ in range(200))])
    ours, *random = (np.linalg.slogdet(rows.T @ rows)[1] for rows in draws)
    assert 0.25 < np.mean(np.array(random) > ours) < 0.75
