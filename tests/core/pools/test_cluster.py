"""Dask pools, on a real cluster of separate processes on loopback."""

import json
import os
import socket

import dask.array
import dask.dataframe
import distributed
import numpy as np
import pytest

import cvxbmal as bm
from cvxbmal.cli import cluster as cluster_option
from tests.patients import FORMULA, patients, responses
from tests.reference import logistic_pool

X = logistic_pool(120_000, 5)


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(processes=True, silence_logs=50, **options) as started:
        yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.mark.parametrize("criterion", ["D", "I"])
def test_an_array_gives_the_certified_value_of_the_run_in_memory(client, criterion):
    ours, expected = (bm.select(pool, 200, criterion) for pool in (dask.array.from_array(X, (7000, 3)), X))
    assert ours.relaxation.value == pytest.approx(expected.relaxation.value, rel=2e-6)
    assert ours.relaxation.bound <= expected.relaxation.value
    assert ours.efficiency == pytest.approx(bm.efficiency(X, ours.indices, criterion), abs=2e-6)
    np.testing.assert_allclose(ours.relaxation.sensitivity, expected.relaxation.sensitivity, rtol=0.05)


def test_models_limits_and_bad_rows(client):
    limits, theta = [bm.quota(np.arange(len(X)) // 40_000, {2: 150})], [1, -1, 0, 2, 1, -1, 1]
    ours, expected = (
        bm.relax(bm.models.ordinal(theta, rows), 200, constraints=limits)
        for rows in (dask.array.from_array(X, (30_000, 5)), X)
    )
    assert ours.value == pytest.approx(expected.value, rel=2e-6)
    bad = X.copy()
    bad[99_999, 2] = np.nan
    with pytest.raises(ValueError, match="NaN in row 99999, column 2"):
        bm.select(dask.array.from_array(bad, (30_000, 5)), 200)


def test_a_worker_lost_in_mid_scan_costs_nothing_but_time(client, tmp_path):
    def fragile(block, block_id=None):
        with (tmp_path / f"visits {block_id[0]}").open("a") as log:
            log.write("x")
        if block_id[0] == 7 and (tmp_path / "visits 7").read_text() == "xx":  # the first visit took the sample
            os._exit(1)
        return block

    before = set(client.run(os.getpid).values())
    found = bm.relax(dask.array.from_array(X, (10_000, 5)).map_blocks(fragile, meta=X[:0]), 200)
    assert found.value == pytest.approx(bm.relax(X, 200).value, rel=2e-6)
    assert found.status == "optimal"
    client.wait_for_workers(2)
    assert len(before - set(client.run(os.getpid).values())) == 1


def test_a_frame_is_a_pool_and_a_table(client):
    table = patients(30_000).sort_values("site", ignore_index=True)
    frame, y = dask.dataframe.from_pandas(table, npartitions=5), responses(table, "logistic")
    values = [bm.relax(pool[["age", "dose"]], 50).value for pool in (frame, table)]
    assert values[0] == pytest.approx(values[1], rel=2e-6)
    batches = []
    for source in (frame, table):
        study = bm.Study(source, FORMULA, "logistic")
        pilot = study.pilot(200)
        batches.append(study.label(pilot, y[pilot.indices]).select(100))
    np.testing.assert_allclose(batches[0].standard_errors, batches[1].standard_errors, rtol=0.01)


@pytest.mark.parametrize("name", ["t.parquet", "t.csv"])
def test_the_command_runs_on_the_cluster(run, cluster, name):
    table = patients(30_000)
    table.to_parquet(name, row_group_size=4000) if name == "t.parquet" else table.to_csv(name, index=False)
    done = cluster.scheduler.n_tasks
    here, there = (
        json.loads(run("select", name, "-n", 100, "--json", *more).out)
        for more in ((), ("--scheduler", cluster.scheduler_address, "-o", "b.csv"))
    )
    assert cluster.scheduler.n_tasks > done
    assert there["random_rows_worth"] / there["efficiency"] == pytest.approx(
        here["random_rows_worth"] / here["efficiency"], rel=1e-5
    )


@pytest.mark.filterwarnings("ignore")
def test_a_scheduler_that_does_not_answer(run, monkeypatch):
    monkeypatch.setattr(cluster_option, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert "dask scheduler" in run("select", "t.csv", "-n", 9, "--scheduler", address, status=2).err
