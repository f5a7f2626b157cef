"""Time pools on disk and on a cluster: python benchmarks/large.py [parquet] [csv] [cluster]

It needs cvxbmal[dask], Linux, 3 GB of temporary disk, and about ten minutes. Files are read from the page cache.
"""

import contextlib
import importlib
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from harness import Report, timed

import cvxbmal as bm
from cvxbmal.cli.main import main


def million(seed: int) -> pa.Table:
    return pa.table(
        {f"x{j}": column for j, column in enumerate(np.random.default_rng(seed).standard_normal((10, 10**6)))}
    )


def peak_megabytes() -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def command(path: Path, repeats: int = 3) -> dict[str, float]:
    """Run the whole command in a fresh process, and time it from the end of its imports."""
    os.sync()  # or the writing of the file would take a share of the cores
    runs = [json.loads(subprocess.check_output([sys.executable, __file__, "--run", path])) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run["seconds"])[repeats // 2]


def run_here(path: str) -> None:
    importlib.import_module("cvxbmal.cli.select")  # which the command loads only once it is called
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()) as shown:
        main(["select", path, "-n", "1000", "-o", f"{path}.batch.csv", "--force", "--json"])
    efficiency = json.loads(shown.getvalue())["efficiency"]
    print(json.dumps({"seconds": time.perf_counter() - start, "peak": peak_megabytes(), "efficiency": efficiency}))


def parquet(report: Report, folder: Path) -> None:
    path = folder / "pool.parquet"
    with pyarrow.parquet.ParquetWriter(path, million(0).schema) as writer:
        for seed in range(30):
            writer.write_table(million(seed))
    with pyarrow.parquet.ParquetFile(path) as file:
        bare, _ = timed(lambda: sum(len(file.read_row_group(j)) for j in range(file.num_row_groups)), 3)
    run = command(path)
    report.row(
        "Parquet, 3e7 rows by 10",
        f"{run['seconds']:.1f} s, {run['seconds'] / bare:.1f} bare reads, peak {run['peak']:.0f} MiB, "
        f"efficiency {run['efficiency']:.6f}",
        "6 reads, 1 GiB, 0.9999",
        run["seconds"] <= 6 * bare and run["peak"] < 1024 and run["efficiency"] >= 0.9999,
    )
    path.unlink()


def csv(report: Report, folder: Path) -> None:
    path = folder / "pool.csv"
    with pyarrow.csv.CSVWriter(path, million(0).schema) as writer:
        writer.write_table(million(0))
    bare, run = timed(lambda: len(pd.read_csv(path)), 3)[0], command(path, 7)
    measured = (
        f"{run['seconds']:.1f} s, {run['seconds'] / bare:.1f} times `pandas.read_csv`, peak {run['peak']:.0f} MiB"
    )
    report.row("CSV, 1e6 rows by 10", measured, "3 times", run["seconds"] <= 3 * bare)
    with pyarrow.csv.CSVWriter(path, million(0).schema) as writer:
        for seed in range(6):
            writer.write_table(million(seed))
    run = command(path, 1)
    report.row("CSV, 6e6 rows by 10, streamed", f"{run['seconds']:.1f} s, peak {run['peak']:.0f} MiB")


def cluster(report: Report, _: Path) -> None:
    import dask.array
    import distributed

    peaks = {}
    for workers, n_rows in ((1, 10**8), (2, 10**8), (2, 10**9)):
        with distributed.Client(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as client:
            pool = dask.array.random.default_rng(0).standard_normal((n_rows, 10), chunks=(10**6, 10))
            generating = timed(lambda pool=pool: pool[: 10**7].sum().compute(), 3)[0] * n_rows / 10**7
            seconds, chosen = timed(lambda pool=pool: bm.select(pool, 1000), 1)
            peaks[n_rows] = max(client.run(peak_megabytes).values())
        report.row(
            f"{n_rows:.0e} generated rows by 10, Dask workers: {workers}",
            f"{seconds:.0f} s, {seconds / generating:.1f} times generating them, efficiency {chosen.efficiency:.6f}, "
            f"peak {peaks[n_rows]:.0f} MiB a worker",
            *(("memory as at 1e8", peaks[n_rows] < 1.2 * peaks[10**8]) if n_rows == 10**9 else ()),
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        run_here(sys.argv[2])
        sys.exit()
    report = Report()
    with tempfile.TemporaryDirectory() as name:
        for case in (parquet, csv, cluster):
            if case.__name__ in sys.argv or len(sys.argv) == 1:
                case(report, Path(name))
    report.exit()
